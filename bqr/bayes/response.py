"""How the posterior mean responds to the weights of the rows: the infinitesimal jackknife.

If the loss became L_b, the posterior mean would move by −cov(θ, L_b(θ))/σ to first order (Ji, Lee &
Rabe-Hesketh, arXiv 2407.09772). L_b is linear in its w and a, so one pass over the draws serves every resample.

Two things depart from the plain formula.

- Integration by parts gives cov(θ, ∇ log p) = −I for any posterior p. The draws miss that by nearly the same
  factor as they miss the covariances above, so it is divided out. This removes most of their Monte Carlo error.
- Powell's loss bends downwards where a fitted quantile meets its limit. Under heavy censoring those bends cancel
  much of a move, and the intervals are too short. The move is also the posterior covariance times the mean score,
  but for those bends, and that form errs the other way. With limits, the mean of the two is taken.
"""

from typing import NamedTuple

import numpy as np

from bqr.bayes.likelihood import Likelihood
from frequentist.compiled import Floats

_BLOCK_CELLS = 50_000  # draws × rows held at once
_MOST_BATCHES = 16
_DRAWS_PER_TERM = 20  # in a batch, for its covariances to mean something
_FAR_FROM_IDENTITY = 0.5  # beyond which the draws are too poor for a correction of the first order


class Response(NamedTuple):
    """How one tau's posterior mean moves with each row's `w` and `a`."""

    to_w: Floats  # (terms, rows)
    to_a: Floats
    near_rows: float  # the effective number of rows whose side of the plane is in doubt
    mc_error: Floats  # that the draws leave in each term's standard deviation, relative to it
    strayed: bool = False  # some draws left for where a limit makes the likelihood flat


class _Moments(NamedTuple):
    """Means over some draws. Those that are products are with θ, less its mean over all the draws."""

    with_hinge: Floats  # (terms, rows): max(r, 0)
    with_residual: Floats  # (terms, rows)
    with_gradient: Floats  # (terms, terms): of the log posterior
    with_itself: Floats
    above: Floats  # (rows,): r > 0
    within: Floats  # the fitted quantile is within the limits
    above_within: Floats


def _moments(likelihood: Likelihood, draws: Floats, mean: Floats) -> _Moments:
    problem = likelihood.problem
    xt = problem.design.rows.xt
    centred = (draws - mean).T / len(draws)
    with_hinge, with_residual = np.empty((2, *xt.shape))
    above, within, above_within = np.ones((3, xt.shape[1]))
    gradient = (likelihood.mode - draws) / (likelihood.weak_sd * likelihood.unit) ** 2
    step = max(1, _BLOCK_CELLS // len(draws))
    for first in range(0, xt.shape[1], step):
        rows = slice(first, first + step)
        r = problem.residuals(draws, rows)
        at_mean = problem.residuals(mean, rows)
        is_above = r > 0
        score = problem.w[rows] * is_above - problem.a[rows]
        above[rows] = is_above.mean(axis=0)
        if problem.limits is not None:
            fitted = draws @ xt[:, rows]
            is_within = (fitted > problem.limits[0][rows]) & (fitted < problem.limits[1][rows])
            score *= is_within
            within[rows] = is_within.mean(axis=0)
            above_within[rows] = np.mean(is_above & is_within, axis=0)
        gradient += score @ xt[:, rows].T / likelihood.sigma
        with_residual[:, rows] = centred @ (r - at_mean)
        with_hinge[:, rows] = centred @ (np.maximum(r, 0) - np.maximum(at_mean, 0))
    return _Moments(
        with_hinge=with_hinge,
        with_residual=with_residual,
        with_gradient=centred @ gradient,
        with_itself=centred @ (draws - mean),
        above=above,
        within=within,
        above_within=above_within,
    )


def _derivatives(likelihood: Likelihood, moments: _Moments) -> tuple[Floats, Floats]:
    """Of the posterior mean, by each row's w and by its a."""
    problem = likelihood.problem
    to_w = -moments.with_hinge
    to_a = moments.with_residual
    if problem.limits is not None:
        by_score = moments.with_itself @ problem.design.rows.xt
        to_w = (to_w + by_score * moments.above_within) / 2
        to_a = (to_a - by_score * moments.within) / 2
    identity = np.eye(len(to_w))
    is_close = np.abs(np.linalg.eigvals(moments.with_gradient + identity)).max() < _FAR_FROM_IDENTITY
    correction = np.linalg.inv(-moments.with_gradient) if is_close else identity
    return correction @ to_w / likelihood.sigma, correction @ to_a / likelihood.sigma


def _term_spreads(likelihood: Likelihood, moments: _Moments) -> Floats:
    """Each term's jackknife standard deviation, were the weights known."""
    problem = likelihood.problem
    to_w, to_a = _derivatives(likelihood, moments)
    influences = problem.design.clusters.totals(to_w * problem.w + to_a * problem.a)
    return (problem.design.unwhiten @ influences).std(axis=1)


def _near_rows(likelihood: Likelihood, above: Floats) -> float:
    problem = likelihood.problem
    lower, upper = problem.limits or (-np.inf, np.inf)
    doubt = problem.w * above * (1 - above) * (problem.y > lower) * (problem.y < upper)
    return float(doubt.sum() ** 2 / (doubt @ doubt)) if doubt.any() else np.inf


def find_response(likelihood: Likelihood, draws: Floats) -> Response:
    """From the raw draws, (draws, terms), chain after chain. Batches of them give the Monte Carlo error."""
    mean = draws.mean(axis=0)
    count = int(np.clip(len(draws) // (_DRAWS_PER_TERM * len(mean)), 2, _MOST_BATCHES))
    total = _Moments(*np.zeros(len(_Moments._fields)))
    spreads = []
    for batch in np.array_split(draws, count):
        moments = _moments(likelihood, batch, mean)
        spreads.append(_term_spreads(likelihood, moments))
        share = len(batch) / len(draws)
        total = _Moments(*(so_far + share * new for so_far, new in zip(total, moments, strict=True)))
    with np.errstate(invalid="ignore"):
        scatter = np.nan_to_num(np.std(spreads, axis=0, ddof=1) / np.mean(spreads, axis=0))
    to_w, to_a = _derivatives(likelihood, total)
    # Batches that differ by more than their mean are no noise: one of them has been somewhere else.
    strayed = likelihood.problem.limits is not None and bool(scatter.max() > 1)
    return Response(to_w, to_a, _near_rows(likelihood, total.above), scatter / np.sqrt(count), strayed)
