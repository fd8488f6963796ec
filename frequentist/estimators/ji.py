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
- Steps B2(a) and (b) can give way to the equation of `ji_rank`.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import NO, Flags, Floats, kernel
from frequentist.estimators.ji_aft import average_slopes, intercept_path, on_residuals, with_slopes
from frequentist.estimators.ji_grid import Grid, fitted_quantiles, path_change, points_up_to
from frequentist.estimators.ji_path import Margin, Memo, Path, drawn_rows, new_memo, trace
from frequentist.estimators.ji_rank import RankEquation, rank_slopes
from frequentist.solver.linear import assign, distance

# How the censoring time's slopes are found.
FREE = 0  # Algorithm A: at each tau
AVERAGED = 1  # Algorithm B as printed
RANKED = 2  # Algorithm B with the rank equation

_MOST_ROUNDS = 30
_LAST_ROUNDS = 6
# In standard deviations of y; see the convergence rule above.
_TOLERANCE = 0.005
_WIDEST_CYCLE = 0.05
_STEADY = 0.01


class CensoringModel(NamedTuple):
    """What is assumed of the censoring time. Algorithm A uses `slopes` alone."""

    slopes: int  # FREE, AVERAGED or RANKED
    constant: Floats  # the coefficients that fit 1 in every row
    start: Floats  # the Gehan slopes under AVERAGED; RANKED finds its own from here
    low: float  # τ_a
    high: float  # τ_b


class TwoMargins(NamedTuple):
    event: Margin
    censoring: Margin
    grid: Grid
    coupled: bool  # False when the margins do not depend on each other
    truncate: bool
    model: CensoringModel
    scale: float  # the standard deviation of y


class Solution(NamedTuple):
    event: Path
    censoring: Path
    rounds: int
    converged: Flags  # (2, taus): for the event time and the censoring time
    from_start: bool  # whether the censoring time's slopes are still Gehan's, as its free path is empty


@kernel
def _quantiles(data: TwoMargins, path: Floats) -> Floats:
    return fitted_quantiles(data.event.xt, path, np.zeros(data.event.y.size), data.grid)


@kernel
def _no_quantiles(data: TwoMargins) -> Floats:
    return _quantiles(data, np.empty((0, data.event.xt.shape[0])))


@kernel
def _given_slopes(data: TwoMargins, u: Floats, other: Floats, capped: bool, slopes: Floats) -> Path:
    """Steps B2(c) and (d)."""
    residuals, shifted = on_residuals(data.censoring, other, slopes)
    intercepts = intercept_path(residuals, u, shifted, data.grid, capped)
    return with_slopes(intercepts, slopes, data.model.constant)


@kernel
def _censoring_step(
    data: TwoMargins, u: Floats, other: Floats, capped: bool, memo: Memo, slopes: Floats
) -> tuple[Path, bool]:
    """Step A2 or B2, and whether it fell back on Gehan's slopes. Algorithm B updates `slopes` in place."""
    grid, model = data.grid, data.model
    if model.slopes == FREE:
        return trace(data.censoring, u, other, grid, capped, grid.output.size, memo, NO), False
    from_start = False
    if model.slopes == RANKED:
        assign(slopes, rank_slopes(RankEquation(data.censoring, u, other, grid, capped), slopes, data.scale))
    else:
        most = max(1, points_up_to(grid, model.high))
        free = trace(data.censoring, u, other, grid, capped, most, memo, NO).beta
        from_start = free.shape[0] == 0
        if from_start:
            assign(slopes, model.start)
        else:
            assign(slopes, average_slopes(free, grid.points, model.low / model.high, model.constant))
    return _given_slopes(data, u, other, capped, slopes), from_start


@kernel
def _last_return(history: list[tuple[Path, Path]], grid: Grid, scale: float) -> int:
    """The latest earlier round to which the newest has come back, or -1."""
    beta, alpha = history[-1]
    for earlier in range(len(history) - 2, -1, -1):
        old_beta, old_alpha = history[earlier]
        change = max(
            path_change(beta.beta, old_beta.beta, grid), path_change(alpha.beta, old_alpha.beta, grid)
        )
        if change <= _TOLERANCE * scale:
            return earlier
    return -1


@kernel
def _judge(history: list[tuple[Path, Path]], returned_to: int, grid: Grid, scale: float) -> Flags:
    """Which estimates have converged: all, after a narrow cycle; otherwise those that stayed steady."""
    beta, alpha = history[-1]
    cycled = returned_to >= 0
    steady = np.ones((2, grid.outputs), np.bool_)
    width = 0.0
    for earlier in range(returned_to + 1 if cycled else len(history) - _LAST_ROUNDS, len(history)):
        old_beta, old_alpha = history[earlier]
        common = min(beta.beta.shape[0], old_beta.beta.shape[0])
        width = max(width, path_change(beta.beta[:common], old_beta.beta[:common], grid))
        for t in range(grid.outputs):
            steady[0, t] &= distance(beta.at_taus[t], old_beta.at_taus[t]) <= _STEADY * scale
            steady[1, t] &= distance(alpha.at_taus[t], old_alpha.at_taus[t]) <= _STEADY * scale
    if cycled and width <= _WIDEST_CYCLE * scale:
        return np.ones((2, grid.outputs), np.bool_)
    return steady


@kernel
def estimate(data: TwoMargins, u: Floats, keep_exposure: bool) -> Solution:
    """Algorithm A or B with case weights `u`."""
    grid, model = data.grid, data.model
    stops, terms = grid.output.size, data.event.xt.shape[0]
    event_memo = new_memo(stops, terms, data.event.events.size)
    censoring_memo = new_memo(stops, terms, data.censoring.events.size)
    nothing = _no_quantiles(data)

    # Step 0: the censoring time as if it were independent.
    slopes = model.start.copy()
    if model.slopes == AVERAGED and data.coupled:
        alpha, from_start = _given_slopes(data, u, nothing, NO, slopes), True
    else:
        alpha, from_start = _censoring_step(data, u, nothing, NO, censoring_memo, slopes)
    other = _quantiles(data, alpha.beta) if data.coupled else nothing
    beta = trace(data.event, u, other, grid, data.truncate, stops, event_memo, keep_exposure)
    if not data.coupled:
        return Solution(beta, alpha, 1, np.ones((2, grid.outputs), np.bool_), from_start)

    # Steps 2 and 1 in turn.
    history = [(beta, alpha)]
    returned_to = -1
    while returned_to < 0 and len(history) < _MOST_ROUNDS:
        other = _quantiles(data, beta.beta)
        alpha, from_start = _censoring_step(data, u, other, data.truncate, censoring_memo, slopes)
        other = _quantiles(data, alpha.beta)
        beta = trace(data.event, u, other, grid, data.truncate, stops, event_memo, keep_exposure)
        history.append((beta, alpha))
        returned_to = _last_return(history, grid, data.scale)
    return Solution(beta, alpha, len(history), _judge(history, returned_to, grid, data.scale), from_start)


@kernel
def _with_own_start(data: TwoMargins, u: Floats) -> TwoMargins:
    """Step B0 under these weights."""
    model = data.model
    equation = RankEquation(data.censoring, u, _no_quantiles(data), data.grid, NO)
    start = rank_slopes(equation, np.zeros(model.start.size), data.scale)
    restarted = CensoringModel(model.slopes, model.constant, start, model.low, model.high)
    return TwoMargins(*data[:5], restarted, data.scale)


@kernel
def _refit(data: TwoMargins, weights: Floats, restart: bool) -> Floats:
    out = np.full((weights.shape[0], 2, data.grid.outputs, data.event.xt.shape[0]), np.nan)
    for b in range(weights.shape[0]):
        event, u = drawn_rows(data.event, weights[b])
        censoring, _ = drawn_rows(data.censoring, weights[b])
        drawn = TwoMargins(event, censoring, *data[2:])
        if restart and data.model.slopes == AVERAGED:
            drawn = _with_own_start(drawn, u)
        found = estimate(drawn, u, NO)
        for margin, path in enumerate((found.event, found.censoring)):
            for t in range(data.grid.outputs):
                if found.converged[margin, t]:
                    beta = path.at_taus[t]
                    assign(out[b, margin, t], np.full(beta.size, np.inf) if np.isnan(beta[0]) else beta)
    return out


def refit(data: TwoMargins, weights: Floats, restart: bool = True) -> Floats:
    """Both margins' estimates, (resamples, 2, taus, terms); NaN for a resample that does not converge.

    They are infinite at a tau that its path does not reach.

    Each resample of Algorithm B starts from its own Gehan slopes. Without `restart`, those of AVERAGED start
    from the whole sample's.
    """
    # A kernel that was itself sent to a Dask worker would be compiled there anew, not read from the cache.
    return _refit(data, weights, restart)
