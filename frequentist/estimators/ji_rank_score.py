"""The left side of the rank equation of `ji_rank`, at given slopes γ.

ψ needs the residuals' survival function. That is the path of `ji_path` with no covariate, which takes no simplex.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats, Ints, kernel
from frequentist.estimators.ji_grid import Grid
from frequentist.estimators.ji_margin import MarginRows, event_weight, longest_move
from frequentist.estimators.ji_quantiles import Quantiles
from frequentist.estimators.ji_risk import tolerance_at, weight_at_risk
from frequentist.estimators.ji_search import ROWS_AHEAD, announce, quantiles_below
from frequentist.linking import apart, inner
from frequentist.solver.linear import add_scaled, dot, multiply
from frequentist.solver.steps import step

_LEAST_HAZARD = 1e-14  # below this, a difference of two logarithms is rounding
_LEVEL = 3e-14  # of the events' weight: as in the solver, a smaller slope is rounding
_ONE = np.uint64(1)
_SAME_RESIDUAL = 1e-12  # relative to the spread of y


class RankEquation(NamedTuple):
    """What is held fixed while the slopes are sought."""

    margin: MarginRows  # the censoring time's
    u: Floats
    other: Quantiles  # the event time's; those of an empty path give Gehan's equation
    grid: Grid
    capped: bool  # whether rows past the end of the event time's path are left out, as in (2.10)


class _Ranked(NamedTuple):
    """The rows in the order of their residuals."""

    rows: Ints
    xt: Floats
    residuals: Floats
    offset: Floats  # x'γ
    u: Floats
    on_plane: Floats  # as in `MarginRows`
    w: Floats  # uδ, unless the event is past its cap
    cap: Floats  # the row's last quantile of the event time, less the offset


@inner
@kernel
def _rank(
    margin: MarginRows, u: Floats, offset: Floats, order: Ints, other: Quantiles, capped: bool
) -> _Ranked:
    p, n = margin.xt.shape
    out = _Ranked(
        rows=order,
        xt=np.empty((p, n)),
        residuals=np.empty(n),
        offset=np.empty(n),
        u=np.empty(n),
        on_plane=np.empty(n),
        w=np.zeros(n),
        cap=np.zeros(n),
    )
    for i in range(n):
        row = order[i]
        for k in range(p):
            out.xt[k, i] = margin.xt[k, row]
        out.residuals[i] = margin.y[row] - offset[row]
        out.offset[i] = offset[row]
        out.u[i] = u[row]
        out.on_plane[i] = margin.on_plane[row]
        if capped:
            out.cap[i] = other.table[row, other.reached] - offset[row]
        if margin.on_plane[row] < 1:
            truncated = capped and other.reached > 0
            out.w[i] = event_weight(u[row], out.residuals[i], out.cap[i], truncated, margin.jump)
    return out


@step
def _exposures(
    ranked: _Ranked, equation: RankEquation, beta: Floats, behind: Floats, ahead: Floats, passed: Ints
) -> tuple[float, float]:
    """The sums of `ji_risk.expose` for the hazards `behind` and `ahead`. The rows at risk are the last ones."""
    intercept = beta[0]
    tolerance = tolerance_at(equation.margin, beta)
    total_behind = 0.0
    total_ahead = 0.0
    left = np.uint64(ranked.u.size)
    while left > 0 and ranked.residuals[left - _ONE] >= intercept - tolerance:
        left -= _ONE
        soon = left - min(left, ROWS_AHEAD)
        announce(equation.other.table, ranked.rows[soon], passed[soon])
        if equation.capped and intercept > ranked.cap[left] + tolerance:
            continue
        weight = weight_at_risk(
            ranked.residuals[left], intercept, tolerance, ranked.u[left], ranked.on_plane[left]
        )
        time = intercept + ranked.offset[left] + tolerance  # at a tied time, the event comes first
        cell = quantiles_below(equation.other.table, ranked.rows[left], time, passed[left])
        passed[left] = cell
        total_behind += weight * behind[np.uint64(cell)]
        total_ahead += weight * ahead[np.uint64(cell)]
    return total_behind, total_ahead


@step
def _trace_intercepts(
    ranked: _Ranked, equation: RankEquation, longest: float, passed: Ints, out: Floats
) -> int:
    """Fill `out` with the intercepts of `ji_aft.trace_residuals` at the grid points, and count them.

    With no covariate, the root is the first event at which the events' weight reaches the exposure.
    """
    grid = equation.grid
    w = ranked.w
    right_end = 0.5 if grid.fine else 0.0
    everyone = 0.0
    events = 0.0
    for i in range(w.size):
        everyone += ranked.u[i]
        events += w[i]
    level = _LEVEL * events

    reached = 0
    exposure = 0.0
    ahead = everyone * grid.hazard[_on_grid_from(grid, 0), 0]
    at = 0  # the root's row
    before = 0.0  # the weight of the events before it
    stop = _on_grid_from(grid, 0)
    while stop < grid.on_grid.size:
        needed = exposure + ahead - level
        while at > 0 and before >= needed:
            at -= 1
            before -= w[at]
        while at < w.size and (before + w[at] < needed or w[at] == 0):
            before += w[at]
            at += 1
        if at == w.size or (reached > 0 and abs(ranked.residuals[at] - out[reached - 1]) > longest):
            break
        out[reached] = ranked.residuals[at]
        following = _on_grid_from(grid, stop + 1)
        next_hazard = grid.hazard[min(following, grid.on_grid.size - 1)]
        exposure += (1 - right_end) * ahead
        behind, ahead = _exposures(
            ranked, equation, out[reached : reached + 1], grid.hazard[stop], next_hazard, passed
        )
        exposure += right_end * behind
        reached += 1
        stop = following
    return reached


@step
def _on_grid_from(grid: Grid, stop: int) -> int:
    while stop < grid.on_grid.size and not grid.on_grid[stop]:
        stop += 1
    return stop


@step
def _own_stops(ordered: Floats, intercepts: Floats, grid: Grid, tolerance: float, stops: Ints) -> None:
    """For rising residuals, the stop whose step holds their own level: for an event, the middle of its jump."""
    points = grid.points
    on_grid = grid.on_grid
    last = intercepts.shape[0]
    below = 0  # grid points whose quantile is under the residual
    up_to = 0  # or equal to it
    point = 1
    stop = 0
    for i in range(ordered.size):
        while below < last and intercepts[below] < ordered[i] - tolerance:
            below += 1
        while up_to < last and intercepts[up_to] <= ordered[i] + tolerance:
            up_to += 1
        level = (points[below] + points[min(up_to + 1, points.size - 1)]) / 2
        while points[point] < level or not on_grid[stop]:
            point += on_grid[stop]
            stop += 1
        stops[i] = stop


@step
def _add_events(
    xt: Floats,
    ordered: Floats,
    weight: Floats,
    counted: Floats,
    start: int,
    end: int,
    totals: Floats,
    out: Floats,
) -> None:
    """Add counted · (x − the mean x of its risk set, by `weight`) to `out`, for the rows from `start` to `end`.

    The rows are in the order of their residuals, `ordered`. `totals` is room for one number a term.
    """
    p = xt.shape[0]
    total = 0.0
    for later in range(np.uint64(end), np.uint64(weight.size)):
        total += weight[later]
    for k in range(p):
        totals[k] = dot(weight[end:], xt[k, end:])
    waiting = 0.0  # tied events share a risk set
    for i in range(end - 1, start - 1, -1):
        total += weight[i]
        waiting += counted[i]
        for k in range(p):
            totals[k] += weight[i] * xt[k, i]
            out[k] += counted[i] * xt[k, i]
        if waiting > 0 and (i == start or ordered[i - 1] < ordered[i]):
            add_scaled(out, -waiting / total, totals)
            waiting = 0.0


@step
def _count_events(ranked: _Ranked, counted: Floats) -> None:
    """counted = u δ R."""
    everyone = 0.0
    for i in range(counted.size):
        everyone += ranked.u[i]
    remaining = everyone
    at_risk = everyone
    for i in range(counted.size):
        if i > 0 and ranked.residuals[i] > ranked.residuals[i - 1]:
            at_risk = remaining
        remaining -= ranked.u[i]
        counted[i] = ranked.w[i] * at_risk / everyone


@step
def _sort_rows(y: Floats, offset: Floats, order: Ints) -> None:
    """Put `order` in the order of the residuals by Shell's sort, which is quick if it nearly is already."""
    gap = order.size
    while gap > 1:
        gap = gap // 3 + 1
        for i in range(gap, order.size):
            row = order[i]
            residual = y[row] - offset[row]
            at = i
            while at >= gap and y[order[at - gap]] - offset[order[at - gap]] > residual:
                order[at] = order[at - gap]
                at -= gap
            order[at] = row


@apart
@kernel
def score_into(equation: RankEquation, slopes: Floats, order: Ints, out: Floats) -> None:
    """out = the rank equation's sum, in which the events within one step of the grid share their ψ.

    `order` lists the rows, and is left in the order of their residuals.
    """
    margin, u, other, grid, capped = equation
    offset = np.empty(u.size)
    multiply(margin.xt, slopes, offset)  # unlike a matrix product, it rounds equal rows alike
    _sort_rows(margin.y, offset, order)
    ranked = _rank(margin, u, offset, order, other, capped)
    residuals = ranked.residuals
    p, n = ranked.xt.shape
    passed = np.zeros(n, np.int64)
    intercepts = np.empty(grid.points.size)
    reached = 0
    if other.reached > 0:
        longest = longest_move(margin.jump, residuals)
        reached = _trace_intercepts(ranked, equation, longest, passed, intercepts)
    tolerance = _SAME_RESIDUAL * margin.jump
    stops = np.empty(n, np.int64)
    _own_stops(residuals, intercepts[:reached], grid, tolerance, stops)
    counted = np.empty(n)
    _count_events(ranked, counted)

    for k in range(p):
        out[k] = 0.0
    totals = np.empty(p)
    weight = np.empty(n)
    end = 0
    while end < n:
        start = end
        events = 0.0
        centre = 0.0
        while end < n and stops[end] == stops[start]:
            events += counted[end]
            centre += counted[end] * residuals[end]
            end += 1
        if events == 0:
            continue
        centre = centre / events + tolerance  # at a tied time, the event comes before the censoring
        hazard = grid.hazard[stops[start]]
        for i in range(np.uint64(start), np.uint64(n)):
            soon = min(i + ROWS_AHEAD, np.uint64(n - 1))
            announce(other.table, order[soon], passed[soon])
            cell = quantiles_below(other.table, order[i], centre + ranked.offset[i], passed[i])
            passed[i] = cell
            left_out = capped and cell == other.reached
            weight[i] = ranked.u[i] * max(0.0 if left_out else hazard[np.uint64(cell)], _LEAST_HAZARD)
        _add_events(ranked.xt, residuals, weight, counted, start, end, totals, out)
