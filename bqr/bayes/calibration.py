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
from frequentist.inference.resampling import Options, resample_clusters

_BLOCK_CELLS = 100_000  # draws × rows held at once
_SINGULAR = 1e-10  # the least eigenvalue of the weighted covariates, for each row; 1 with no weights
_LEAST_EIGENVALUE = 1e-14  # of the largest, so that a power of a singular matrix is finite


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
    """−cov(θ, ∂L/∂w_i)/σ and the same for a_i, over the raw draws, a block of rows at a time."""
    problem = likelihood.problem
    centred = (draws - draws.mean(axis=0)).T / (len(draws) * (likelihood.sigma or 1))
    n = len(problem.y)
    to_w, to_a = np.empty((2, len(centred), n))
    doubt = np.empty(n)
    step = max(1, _BLOCK_CELLS // len(draws))
    for first in range(0, n, step):
        rows = slice(first, first + step)
        residuals = problem.residuals(draws, rows)
        above = np.mean(residuals > 0, axis=0)
        doubt[rows] = problem.w[rows] * above * (1 - above)
        to_a[:, rows] = centred @ residuals
        to_w[:, rows] = -centred @ np.maximum(residuals, 0, out=residuals)
    near_rows = float(doubt.sum() ** 2 / (doubt @ doubt)) if doubt.any() else np.inf
    return Response(to_w, to_a, near_rows)


def _spans_the_terms(xt: Floats, w: Floats) -> bool:
    """False if the rows with weight do not determine every term, as when a level of a factor is lost."""
    return bool(np.isfinite(w).all() and np.linalg.eigvalsh((xt * w) @ xt.T)[0] > _SINGULAR * len(w))


def _moves(model: Model, taus: Floats, responses: Sequence[Response | None], weights: Floats) -> Floats:
    """The moves of the posterior mean, up to a constant, (resamples, taus, terms); NaN for a failure."""
    xt = model.design.rows.xt
    out = np.full((len(weights), len(taus), len(xt)), np.nan)
    for b, each in enumerate(weights):
        checked = None  # the taus often share their w, which is then checked once
        for t, problem in enumerate(model.resampled_problems(taus, each)):
            if not problem.converged:
                continue
            linear = responses[t]
            if linear is None:
                out[b, t] = problem.solve_whitened()
                continue
            if checked is None or not np.array_equal(checked, problem.w):
                checked = problem.w
                usable = _spans_the_terms(xt, problem.w)
            if usable:
                out[b, t] = linear.to_w @ problem.w + linear.to_a @ problem.a
    return out


def _power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, _LEAST_EIGENVALUE * values[-1]) ** power @ vectors.T


def _transport(source: Floats, target: Floats) -> Floats:
    """The symmetric matrix that turns covariance `source` into `target` while moving the draws least."""
    root = _power(source, 0.5)
    inverse_root = _power(source, -0.5)
    return inverse_root @ _power(root @ target @ root, 0.5) @ inverse_root


def degrees_of_freedom(clusters: int, near_rows: float) -> float:
    return 1 / (1 / (clusters - 1) + 1 / near_rows)


def small_sample_factor(clusters: int, rows: int, terms: int, df: float) -> float:
    """The usual correction of a cluster-robust covariance, times the squared ratio of t to z at 95%."""
    return clusters / (clusters - 1) * (rows - 1) / (rows - terms) * (stdtrit(df, 0.975) / ndtri(0.975)) ** 2


def calibrate(
    model: Model, taus: Floats, likelihoods: Sequence[Likelihood], draws: Sequence[Floats], options: Options
) -> list[Calibration]:
    """For each tau, from its raw draws of the whitened coefficients, (draws, terms)."""
    responses = [
        None if each.problem.local else response(each, draws[t]) for t, each in enumerate(likelihoods)
    ]
    clusters = model.design.clusters
    terms, rows = model.design.rows.xt.shape
    moves = resample_clusters(partial(_moves, model, taus, responses), clusters, options)
    found = []
    for t, (likelihood, linear) in enumerate(zip(likelihoods, responses, strict=True)):
        kept = moves[np.isfinite(moves[:, t]).all(axis=1), t]
        df = degrees_of_freedom(clusters.count, np.inf if linear is None else linear.near_rows)
        if likelihood.sigma == 0:  # a perfect fit, whose posterior is a point
            stretch: Floats = np.eye(terms)
        elif len(kept) <= terms:
            stretch = np.full((terms, terms), np.nan)
        else:
            raw = np.atleast_2d(np.cov(draws[t].T / likelihood.unit))
            target = np.atleast_2d(np.cov(kept.T / likelihood.unit))
            stretch = _transport(raw, small_sample_factor(clusters.count, rows, terms, df) * target)
        found.append(Calibration(stretch, df, failed=len(moves) - len(kept)))
    return found
