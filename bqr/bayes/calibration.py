"""From the raw posterior to one whose intervals hold: the infinitesimal jackknife.

The raw posterior knows nothing of clusters or of estimated weights. If resample b turned the loss into
L_b, with every weight estimated anew, the posterior mean would move by −cov(θ, L_b(θ))/σ to first order.
L_b is linear in its weights, so all the moves are one matrix product, with no more sampling. Their
covariance is the calibrated covariance. A problem whose weights are frozen at its own solution is no guide
away from it, and the first-order move can be several times too long; there the solution's move is taken.

That covariance is itself an estimate, so it is widened as Student's t widens a normal interval. Two
things limit its degrees of freedom: the number of clusters, and the number of rows close enough to the
fitted plane to shape the posterior, on which its curvature rests. They combine as in Satterthwaite's rule.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from bqr.bayes.likelihood import Likelihood
from frequentist import Model
from frequentist.compiled import Floats
from frequentist.inference.resampling import Options

_BLOCK_CELLS = 100_000


class Response(NamedTuple):
    """How one tau's posterior mean moves with each row's `w` and `a`."""

    to_w: Floats  # (terms, rows)
    to_a: Floats
    near_rows: float  # the effective number of rows whose side of the plane is in doubt


class Calibration(NamedTuple):
    stretch: Floats  # takes deviations from the posterior mean to calibrated ones; NaN if it cannot be found
    df: float
    failed: int


def response(likelihood: Likelihood, draws: Floats) -> Response:
    problem, centred = (
        likelihood.problem,
        (draws - draws.mean(axis=0)).T / (len(draws) * (likelihood.sigma or 1)),
    )
    n, step = len(problem.y), max(1, _BLOCK_CELLS // len(draws))
    to_w, to_a, doubt = np.empty((len(centred), n)), np.empty((len(centred), n)), np.empty(n)
    for first in range(0, n, step):
        rows = slice(first, first + step)
        r = problem.residuals(draws, rows)
        above = np.mean(r > 0, axis=0)
        to_a[:, rows], doubt[rows] = centred @ r, problem.w[rows] * above * (1 - above)
        to_w[:, rows] = -centred @ np.maximum(r, 0, out=r)
    return Response(to_w, to_a, float(doubt.sum() ** 2 / (doubt @ doubt)) if doubt.any() else np.inf)


def _moves(model: Model, taus: Floats, responses: Sequence[Response | None], weights: Floats) -> Floats:
    """The moves up to a constant; NaN for a resample that fails, or that has lost a level of a factor."""
    xt = model.design.rows.xt
    out = np.full((len(weights), len(taus), len(xt)), np.nan)
    for b, each in enumerate(weights):
        checked = None
        for t, (problem, to) in enumerate(zip(model._resampled_problems(taus, each), responses, strict=True)):
            if problem.converged and to is None:
                out[b, t] = problem.solve_whitened()
            elif problem.converged and to and np.isfinite(problem.w).all():
                if checked is None or not np.array_equal(checked, problem.w):
                    checked, spans = (
                        problem.w,
                        np.linalg.eigvalsh((xt * problem.w) @ xt.T)[0] > 1e-10 * len(each),
                    )
                out[b, t] = to.to_w @ problem.w + to.to_a @ problem.a if spans else np.nan
    return out


def _power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** power @ vectors.T


def _transport(source: Floats, target: Floats) -> Floats:
    """The symmetric matrix that turns covariance `source` into `target` while moving the draws least."""
    root, inverse_root = _power(source, 0.5), _power(source, -0.5)
    return inverse_root @ _power(root @ target @ root, 0.5) @ inverse_root


def calibrate(
    model: Model, taus: Floats, likelihoods: Sequence[Likelihood], draws: Sequence[Floats], options: Options
) -> list[Calibration]:
    """For each tau, from its raw draws of the whitened coefficients, (draws, terms)."""
    responses = [
        None if each.problem.local else response(each, draws[t]) for t, each in enumerate(likelihoods)
    ]
    moves = model._bootstrap(partial(_moves, model, taus, responses), options)
    (p, n), clusters = model.design.rows.xt.shape, model.design.clusters.count
    found = []
    for t, likelihood in enumerate(likelihoods):
        kept = moves[np.isfinite(moves[:, t]).all(axis=1), t]
        df = 1 / (1 / (clusters - 1) + (1 / to.near_rows if (to := responses[t]) else 0))
        stretch = np.eye(p) if likelihood.sigma == 0 else np.full((p, p), np.nan)
        if likelihood.sigma > 0 and len(kept) > p:
            factor = clusters / (clusters - 1) * (n - 1) / (n - p) * (stdtrit(df, 0.975) / ndtri(0.975)) ** 2
            raw, target = (np.atleast_2d(np.cov(each.T / likelihood.unit)) for each in (draws[t], kept))
            stretch = _transport(raw, factor * target)
        found.append(Calibration(stretch, df, len(moves) - len(kept)))
    return found
