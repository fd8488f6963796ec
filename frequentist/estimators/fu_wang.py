"""Fu & Wang (2012), Computational Statistics & Data Analysis 56, section 3: induced smoothing.

The equations of `fu_wang_equations` are step functions of β. Each sign is replaced by its mean when β has a
normal error with covariance Γ,

    S̃ = τ − 1 + Φ((y − x'β) / σ),    σ² = x'Γx.

A Newton step on the smoothed equations moves β, their sandwich D̃⁻¹ V D̃⁻ᵀ is the next Γ, and the two are
iterated to a fixed point.

Departures from the printed text:

- Γ starts from the scale of the residuals, since I/N depends on the units.
- Steps are limited and Γ is damped, because the plain iteration can collapse Γ and diverge.
- δ̂ and cov(S_i) come from unsmoothed signs, which are step functions of β. They are frozen when a
  pattern of signs returns.
- Γ is both the bandwidth and the answer, so on tied or sparse data it can shrink onto a few points and
  give standard errors that are far too small. That shows when doubling the bandwidth makes one of them
  grow by over 60%. The bandwidth is then held at a bootstrap covariance of the independence estimate:
  condition A4 allows any matrix of that order.
- Resamples hold the sample's bandwidth, and freeze the signs as soon as β is within a quarter of a standard error of
  a root. Further changes of sign only move it about at that scale. One that sets out from the sample's estimate goes
  on to a tenth, as it would otherwise stop short, and the standard errors would be up to 2% too small.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from frequentist.compiled import Floats, Ints, kernel
from frequentist.estimators.fu_wang_data import RepeatedData
from frequentist.estimators.fu_wang_equations import INDEPENDENCE, sandwich_of
from frequentist.estimators.fu_wang_newton import (
    CLOSE,
    FOLLOWING,
    FROZEN,
    MOST_STEPS,
    SINGULAR,
    Work,
    find_move,
    follow_signs,
    in_standard_errors,
    next_damping,
    start_work,
)
from frequentist.estimators.fu_wang_signs import any_within, row_sharpness
from frequentist.solver.linear import add_scaled, find_residuals, inverse, invert_into, product
from frequentist.solver.screening import tie_tolerance
from frequentist.solver.steps import part, step

_SLOW_FROM = 60  # the step from which Γ is damped further, as it is probably oscillating
_TOLERANCE = 1e-6  # of a standard error
_COLLAPSE = 1e-9  # of the starting variance: a Γ this small has shrunk onto a few points
_SPIKE = 1.6  # the growth of a standard error, on doubling the bandwidth, that shows the same
_LEAST_VARIANCE = 0.01  # of a held bandwidth: a sandwich below this has collapsed all the same

# For resamples.
_CLOSE_FROM_OWN_START = 0.25  # standard errors
_LAST_MOVE = 1e-4  # standard errors: what is left after a Newton move this short is far shorter still
_SAME_WAY = 0.8  # the cosine between two moves, from which the second may be twice as long


class Smoothed(NamedTuple):
    beta: Floats
    covariance: Floats
    bandwidth: Floats  # the Γ that smooths the signs
    steps: int
    settled: bool


@part
def _compare(precision: Floats, sandwich: Floats) -> tuple[float, float]:
    """The mean eigenvalue of Γ⁻¹ · sandwich, and the sum of its eigenvalues' squared distances from 1."""
    p = precision.shape[0]
    relative = product(precision, sandwich)
    growth = 0.0
    change = 0.0
    for j in range(p):
        growth += relative[j, j] / p
        for k in range(p):
            change += (relative[j, k] - (j == k)) * (relative[k, j] - (j == k))
    return growth, abs(change)


@step
def _collapsed(precision: Floats, first: Floats) -> bool:
    """Whether Γ has shrunk to nothing beside its `first` value, or is no longer a covariance."""
    sharpness = 0.0
    for j in range(first.shape[0]):
        sharpness += precision[j, j] * first[j, j]
    return not 0 < sharpness < 1 / _COLLAPSE


@step
def _move_bandwidth(gamma: Floats, sandwich: Floats, growth: float, turn: int) -> None:
    """Move Γ half way to the sandwich, or less if that would more than treble it."""
    share = 0.5 * min(1.0, 4 / growth) * (1.0 if turn < _SLOW_FROM else 0.4)
    for j in range(gamma.shape[0]):
        for k in range(gamma.shape[0]):
            gamma[j, k] += share * (sandwich[j, k] - gamma[j, k])


@kernel
def smooth(
    data: RepeatedData,
    u: Floats,
    tau: float,
    method: int,
    start: Floats,
    bandwidth: Floats,
    adapt: bool,
    steps: int,
) -> Smoothed:
    """Steps 1 to 3 of section 3, from β = `start` and Γ = `bandwidth`.

    `u` is each row's own weight times its subject's in the resample. Γ moves only if `adapt`; when it is held, a
    row with y = x'β counts as half a row below the fit. Under `INDEPENDENCE`, β stays at `start`.
    """
    work = start_work(data, u)
    xt, y, move = work.data.xt, work.data.y, work.move
    signs = FOLLOWING
    damping = 1.0

    # Step 1.
    beta = start.copy()
    gamma = bandwidth.copy()
    precision = sandwich = gamma
    for turn in range(steps):
        # Step 2: the Newton move and the sandwich.
        if signs == FOLLOWING:
            signs = follow_signs(work, beta, 1.0 if adapt else 0.5, tau, method, turn)
        else:
            find_residuals(xt, y, beta, work.residuals)
        if signs == SINGULAR:
            break
        if adapt or turn == 0:
            row_sharpness(xt, gamma, work.sharpness)
            precision = inverse(gamma)
        find_move(work, tau, True)
        length = 0.0 if method == INDEPENDENCE else np.sqrt(abs(in_standard_errors(move, precision, move)))
        growth = change = 0.0
        if adapt or length < _TOLERANCE:
            sandwich = sandwich_of(work.equations, work.bread)
            growth, change = _compare(precision, sandwich)

        # Step 3: stop when neither β nor Γ would move.
        if not np.isfinite(length + growth) or _collapsed(precision, bandwidth):
            break
        if length**2 + adapt * change < _TOLERANCE**2:
            return Smoothed(beta, sandwich, gamma, turn + 1, True)

        # β moves by at most one standard error.
        damping = next_damping(damping, in_standard_errors(work.last_move, precision, move) < 0)
        if adapt:
            _move_bandwidth(gamma, sandwich, growth, turn)
        elif length < CLOSE and (
            signs == FROZEN or not any_within(work.residuals, work.sharpness, 2 * length)
        ):
            damping = 1.0  # the equations can no longer change, so there is nothing to damp
        if method != INDEPENDENCE:
            add_scaled(beta, damping / max(length, 1.0), move)
    else:
        turn = steps
    return Smoothed(beta, sandwich, gamma, turn, False)


def estimate(
    data: RepeatedData, tau: float, method: int, start: Floats, resampled: Callable[[], Floats]
) -> tuple[Smoothed, bool]:
    """The smoothed estimate from the independence estimate `start`, and whether the bandwidth had to be held.

    `resampled` gives bootstrap draws of the independence estimate, and is called only in that case.
    """
    identity = np.eye(len(start))

    def run(beta: Floats, bandwidth: Floats, *, adapt: bool, steps: int = MOST_STEPS) -> Smoothed:
        return smooth(data, data.weights, tau, method, beta, np.ascontiguousarray(bandwidth), adapt, steps)

    distances = np.abs(data.y - start @ data.xt)
    distances = distances[distances > tie_tolerance(start)]
    if not len(distances):  # a perfect fit
        return Smoothed(start, 0 * identity, 0 * identity, steps=0, settled=True), False
    variance = 16 * np.median(distances) ** 2 * tau * (1 - tau) / len(data.y)  # about right for normal errors

    found = run(start, variance * identity, adapt=True)
    if found.settled:
        doubled = run(found.beta, 4 * found.bandwidth, adapt=True, steps=1)
        growth = inverse(found.bandwidth) @ doubled.covariance
        if np.isfinite(growth).all() and np.linalg.eigvals(growth).real.max() < _SPIKE**2:
            return found, False

    draws = resampled()
    draws = draws[np.isfinite(draws[:, 0])]
    held = np.atleast_2d(np.cov(draws.T)) if len(draws) > len(start) else 0 * identity
    if np.linalg.eigvalsh(held)[0] <= _COLLAPSE * variance:
        return found._replace(settled=False), False
    found = run(start, held, adapt=False)
    sound = found.settled and np.linalg.eigvals(inverse(held) @ found.covariance).real.min() > _LEAST_VARIANCE
    return found._replace(settled=bool(sound)), True


@step
def _settle_resample(
    work: Work, tau: float, method: int, precision: Floats, close: float, beta: Floats
) -> bool:
    """Move `beta` to a root under a held bandwidth, and return whether one was found.

    The signs are frozen this `close` to it, and one D̃ serves for as far.
    """
    move = work.move
    signs = FOLLOWING
    damping = 1.0
    length = np.inf
    since_slope = np.inf  # how far β has moved since D̃ was worked out
    for turn in range(MOST_STEPS):
        new_slope = since_slope > close
        if signs == FOLLOWING:
            signs = follow_signs(work, beta, 0.5, tau, method, turn)
        else:
            find_residuals(work.data.xt, work.data.y, beta, work.residuals)
        if signs == SINGULAR:
            return False
        find_move(work, tau, new_slope)
        last_length = length
        length = np.sqrt(abs(in_standard_errors(move, precision, move)))
        if not np.isfinite(length):
            return False

        agreement = in_standard_errors(work.last_move, precision, move) if turn > 0 else 0.0
        damping = next_damping(damping, agreement < 0)
        if length < close:
            signs = FROZEN
            damping = 1.0
        longest = 2.0 if agreement > _SAME_WAY * length * last_length else 1.0
        share = damping * min(1.0, longest / length)
        add_scaled(beta, share, move)
        if length < _LAST_MOVE:
            return True
        since_slope = share * length + (0.0 if new_slope else since_slope)
    return False


@kernel
def _refit_each(
    data: RepeatedData,
    taus: Floats,
    methods: Ints,
    bandwidths: Floats,
    weights: Floats,
    close: float,
    betas: Floats,
) -> None:
    """Turn the starts in `betas`, (resamples, taus, terms), into the answers of `refit`."""
    sharpness = np.empty((taus.size, data.y.size))
    precisions = np.empty(bandwidths.shape)
    for t in range(taus.size):
        row_sharpness(data.xt, bandwidths[t], sharpness[t])
        invert_into(bandwidths[t].copy(), precisions[t])
    for b in range(weights.shape[0]):
        work = start_work(data, weights[b])
        for t in range(taus.size):
            beta = betas[b, t]
            for i in range(work.u.size):
                work.sharpness[i] = sharpness[t, np.uint64(work.data.by_visit[i])]
            has_start = np.isfinite(beta[0])
            if not (has_start and _settle_resample(work, taus[t], methods[t], precisions[t], close, beta)):
                beta.fill(np.nan)


def refit(
    data: RepeatedData,
    taus: ArrayLike,
    methods: ArrayLike,
    starts: Floats,
    bandwidths: Floats,
    weights: Floats,
    own_starts: bool = False,
) -> Floats:
    """The smoothed estimates for each row of `weights`; NaN where one does not settle.

    Args:
        data: The sample.
        taus: One tau, or several.
        methods: The estimator at each: `WEIGHTED` or `COMBINED`.
        starts: (resamples, terms), or (resamples, taus, terms). The answer has the same shape.
        bandwidths: The sample's Γ at each tau.
        weights: By resample, the case weights.
        own_starts: Whether the starts are the resamples' own, and not the sample's estimate.
    """
    terms = len(data.xt)
    betas = np.array(starts, order="C").reshape(len(weights), -1, terms)
    _refit_each(
        data=data,
        taus=np.array(taus, float, ndmin=1),
        methods=np.array(methods, np.int64, ndmin=1),
        bandwidths=np.array(bandwidths, order="C", ndmin=3),
        weights=weights,
        close=_CLOSE_FROM_OWN_START if own_starts else CLOSE,
        betas=betas,
    )
    return betas.reshape(starts.shape)
