"""Ji, Peng, Li & Lynn (2014), Statistica Sinica 24: quantile regression under dependent censoring.

The event time and the dependent censoring time each follow a quantile regression, and a known copula
joins them. Algorithm A of section 2.3 solves each margin's path given the other's, in turn, from Peng &
Huang's estimate. Algorithm B gives the censoring time constant slopes, and starts from a rank fit.

Departures from the printed text, beside those of `ji_path`:

- By default nothing is truncated, and the other margin's survival is held flat past its last identified
  point, as a Kaplan-Meier curve is. Under (2.10) each margin's range caps the other's, and both can
  shrink to nothing.
- The convergence rule is our own, as the paper's is in an online appendix. Paths have converged when
  they move by under 0.5% of the standard deviation of y on average, or come back that close to an earlier
  round in a cycle that is no wider than 5%. Failing that, which is nearly always the far tail's doing,
  an estimate still counts as converged if it stayed within 1% over the cycle or the last six rounds.
- Step B2(d) is a scalar equation, and the indicator under its integral is taken at α⁽⁰⁾(u).
- If the censoring time's path ends before τ_b, the range [τ_a, τ_b] of step B2(b) shrinks in proportion.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import NO, Flags, Floats, kernel
from frequentist.estimators.ji_grid import Grid, fitted_quantiles, path_change
from frequentist.estimators.ji_path import Margin, Memo, Path, drawn_rows, new_memo, trace
from frequentist.solver.linear import add_scaled, assign, distance, multiply
from frequentist.solver.screening import Rows

_MOST_ROUNDS = 30
_TOLERANCE = 0.005
_WIDEST_CYCLE = 0.05
_STEADY = 0.01
_LAST_ROUNDS = 6


class TwoMargins(NamedTuple):
    event: Margin
    censoring: Margin
    grid: Grid
    coupled: bool  # False when the margins do not depend on each other
    truncate: bool
    aft: bool
    slopes: Floats  # Algorithm B's start, with 0 in the intercept's place
    aft_low: float
    aft_high: float
    scale: float


class Solution(NamedTuple):
    event: Path
    censoring: Path
    rounds: int
    converged: Flags  # (2, taus): for the event time and the censoring time


@kernel
def _with_slopes(data: TwoMargins, u: Floats, slopes: Floats, beta: Floats, capped: bool) -> Path:
    """Steps B2(c) and (d): the path of the censoring time's intercept, given its slopes and the event's path."""
    xt, y, events, event_rows, _, first, jump = data.censoring
    p, n = xt.shape
    offset, residual, observed = np.empty(n), np.empty(n), np.empty(events.size)
    multiply(xt, slopes, offset)
    for i in range(n):
        residual[i] = y[i] - offset[i]
    for s in range(events.size):
        observed[s] = residual[events[s]]
    rows = Rows(event_rows.xt[:1], np.ones(events.size), np.ones(1))
    scalar = Margin(xt[:1], residual, events, rows, observed, first, jump)
    memo = new_memo(data.grid.output.size, rows.tilt.size, events.size)
    found = trace(
        scalar,
        u,
        fitted_quantiles(xt, beta, offset, data.grid),
        data.grid,
        capped,
        data.grid.output.size,
        memo,
        NO,
    )
    path, at_taus = np.empty((found.beta.shape[0], p)), np.empty((found.at_taus.shape[0], p))
    for full, intercepts in ((path, found.beta), (at_taus, found.at_taus)):
        for j in range(full.shape[0]):
            for k in range(p):
                full[j, k] = intercepts[j, 0] * (k == 0) + slopes[k]
    return Path(path, at_taus, found.held, found.w, found.exposure)


@kernel
def _censoring_step(data: TwoMargins, u: Floats, beta: Floats, capped: bool, memo: Memo) -> Path:
    """Step A2 or B2."""
    grid, xt = data.grid, data.event.xt
    most = max(1, int(data.aft_high / grid.step + 1e-9)) if data.aft else grid.output.size
    free = trace(
        data.censoring, u, fitted_quantiles(xt, beta, np.zeros(u.size), grid), grid, capped, most, memo, NO
    )
    if not data.aft:
        return free
    last = free.beta.shape[0]
    slopes = data.slopes.copy()
    if last > 0:
        first = max(int(np.ceil(last * data.aft_low / data.aft_high - 1e-9)) - 1, 0)
        slopes = np.zeros(slopes.size)
        for j in range(first, last):
            add_scaled(slopes[1:], 1 / (last - first), free.beta[j, 1:])
    return _with_slopes(data, u, slopes, beta, capped)


@kernel
def estimate(data: TwoMargins, u: Floats, keep_exposure: bool) -> Solution:
    """Algorithm A or B with case weights `u`."""
    xt, grid = data.event.xt, data.grid
    nothing, zeros = np.empty((0, xt.shape[0])), np.zeros(u.size)
    own = new_memo(grid.output.size, xt.shape[0], data.event.events.size)
    others = new_memo(grid.output.size, xt.shape[0], data.censoring.events.size)
    if data.aft and data.coupled:
        alpha = _with_slopes(data, u, data.slopes, nothing, NO)
    else:
        alpha = _censoring_step(data, u, nothing, NO, others)
    other = fitted_quantiles(xt, alpha.beta if data.coupled else nothing, zeros, grid)
    beta = trace(data.event, u, other, grid, data.truncate, grid.output.size, own, keep_exposure)
    converged = np.ones((2, grid.outputs), np.bool_)
    if not data.coupled:
        return Solution(beta, alpha, 1, converged)
    history, since = [(beta, alpha)], -1
    while since < 0 and len(history) < _MOST_ROUNDS:
        alpha = _censoring_step(data, u, beta.beta, data.truncate, others)
        other = fitted_quantiles(xt, alpha.beta, zeros, grid)
        beta = trace(data.event, u, other, grid, data.truncate, grid.output.size, own, keep_exposure)
        for earlier, (old_beta, old_alpha) in enumerate(history):
            change = max(
                path_change(beta.beta, old_beta.beta, grid), path_change(alpha.beta, old_alpha.beta, grid)
            )
            if change <= _TOLERANCE * data.scale:
                since = earlier
        history.append((beta, alpha))
    width = 0.0 if since >= 0 else np.inf
    for earlier in range(since + 1 if since >= 0 else len(history) - _LAST_ROUNDS, len(history)):
        old_beta, old_alpha = history[earlier]
        common = min(beta.beta.shape[0], old_beta.beta.shape[0])
        width = max(width, path_change(beta.beta[:common], old_beta.beta[:common], grid))
        for t in range(grid.outputs):
            converged[0, t] &= distance(beta.at_taus[t], old_beta.at_taus[t]) <= _STEADY * data.scale
            converged[1, t] &= distance(alpha.at_taus[t], old_alpha.at_taus[t]) <= _STEADY * data.scale
    for t in range(grid.outputs if width <= _WIDEST_CYCLE * data.scale else 0):
        converged[0, t] = converged[1, t] = True
    return Solution(beta, alpha, len(history), converged)


@kernel
def refit(data: TwoMargins, weights: Floats) -> Floats:
    """Both margins' estimates, (resamples, 2, taus, terms); NaN for a resample that does not converge."""
    out = np.full((weights.shape[0], 2, data.grid.outputs, data.slopes.size), np.nan)
    for b in range(weights.shape[0]):
        event, u = drawn_rows(data.event, weights[b])
        found = estimate(TwoMargins(event, drawn_rows(data.censoring, weights[b])[0], *data[2:]), u, NO)
        for margin, path in enumerate((found.event, found.censoring)):
            for t in range(data.grid.outputs):
                if found.converged[margin, t]:
                    assign(out[b, margin, t], path.at_taus[t])
    return out
