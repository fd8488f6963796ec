"""A rank equation for the slopes γ of Algorithm B, which allows for the dependence.

Ji et al. average the slopes of the censoring time's free path. That path is short or empty just where
Algorithm B is needed. This equation needs no such path. With the residuals e = y − x'γ, it is

    Σ_i u_i δ_i R(e_i) { x_i − Σ_j u_j ψ_j(e_i) I(e_j ≥ e_i) x_j / Σ_j u_j ψ_j(e_i) I(e_j ≥ e_i) } = 0.

R(e) is the share of the rows at risk at e. ψ_j(e) is φ₂ of (2.8), taken at the residuals' survival at e and at
row j's event-time survival at e + x_j'γ. The row's hazard of being censored dependently at e is proportional
to it, so at the true γ the sum is a martingale. Under independence ψ is the same in every row, and the
equation is Gehan's (Jin, Lin, Wei & Ying 2003).

Gehan's sum is the gradient of a convex loss, and this one is nearly so. It is solved as if it were, by BFGS
with a line search that looks at slopes alone.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats, Ints, kernel, vector_kernel
from frequentist.estimators.ji_aft import intercept_path, on_residuals
from frequentist.estimators.ji_grid import Grid
from frequentist.estimators.ji_path import Margin
from frequentist.solver.linear import add_scaled, dot, multiply

_SOLVED = 3e-4  # the score per event that counts as 0: with 1,000 events, about 2% of its standard error
_SHORTEST_MOVE = 1e-3  # standard deviations of y: the score is a step function, and need not reach 0
_MOST_MOVES = 50
_MOST_TRIALS = 8  # in one line search
_LEAST_HAZARD = 1e-14  # below this, a difference of two logarithms is rounding
_SAME_RESIDUAL = 1e-12  # relative to the spread of y


class RankEquation(NamedTuple):
    """What is held fixed while the slopes are sought."""

    margin: Margin  # the censoring time's
    u: Floats
    other: Floats  # the event time's `fitted_quantiles`; those of an empty path give Gehan's equation
    grid: Grid
    capped: bool  # whether rows past the end of the event time's path are left out, as in (2.10)


@kernel
def _own_stops(ordered: Floats, intercepts: Floats, grid: Grid, tolerance: float) -> Ints:
    """For rising residuals, the stop whose step holds their own level: for an event, the middle of its jump."""
    points, last = grid.points, intercepts.shape[0]
    stops = np.empty(ordered.size, np.int64)
    below = 0  # grid points whose quantile is under the residual
    up_to = 0  # or equal to it
    point = 1
    stop = 0
    for i in range(ordered.size):
        while below < last and intercepts[below, 0] < ordered[i] - tolerance:
            below += 1
        while up_to < last and intercepts[up_to, 0] <= ordered[i] + tolerance:
            up_to += 1
        level = (points[below] + points[min(up_to + 1, points.size - 1)]) / 2
        while points[point] < level or not grid.on_grid[stop]:
            point += grid.on_grid[stop]
            stop += 1
        stops[i] = stop
    return stops


@vector_kernel
def _add_events(
    xt: Floats, ordered: Floats, weight: Floats, counted: Floats, start: int, end: int, out: Floats
) -> None:
    """Add counted · (x − the mean x of its risk set, by `weight`) to `out`, for the rows from `start` to `end`.

    The rows are in the order of their residuals, `ordered`.
    """
    p = xt.shape[0]
    total = 0.0
    for value in weight[end:]:
        total += value
    totals = np.empty(p)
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


@kernel
def score(equation: RankEquation, slopes: Floats) -> Floats:
    """The left side of the rank equation. Events within one step of the grid share their ψ."""
    margin, u, other, grid, capped = equation
    p, n = margin.xt.shape
    other_points = other.shape[1] - 2
    residuals, shifted = on_residuals(margin, other, slopes)
    event_weight = np.zeros(n)
    intercepts: Floats = np.empty((0, 1))
    for row in margin.events:
        event_weight[row] = u[row]
    if other_points > 0:
        path = intercept_path(residuals, u, shifted, grid, capped)
        intercepts = path.beta
        for s, row in enumerate(margin.events):
            event_weight[row] = path.w[s]

    # Everything in the order of the residuals. `counted` is u δ R.
    order = np.argsort(residuals.y)
    xt = np.empty((p, n))
    ordered = np.empty(n)
    counted = np.empty(n)
    everyone = 0.0
    for value in u:
        everyone += value
    remaining = everyone
    at_risk = everyone
    for i, row in enumerate(order):
        ordered[i] = residuals.y[row]
        if i > 0 and ordered[i] > ordered[i - 1]:
            at_risk = remaining
        remaining -= u[row]
        counted[i] = event_weight[row] * at_risk / everyone
        for k in range(p):
            xt[k, i] = margin.xt[k, row]
    tolerance = _SAME_RESIDUAL * margin.jump
    stops = _own_stops(ordered, intercepts, grid, tolerance)

    out = np.zeros(p)
    weight = np.empty(n)
    passed = np.zeros(n, np.int64)
    end = 0
    while end < n:
        start = end
        events = 0.0
        centre = 0.0
        while end < n and stops[end] == stops[start]:
            events += counted[end]
            centre += counted[end] * ordered[end]
            end += 1
        if events == 0:
            continue
        centre = centre / events + tolerance  # at a tied time, the event comes before the censoring
        hazard = grid.hazard[stops[start]]
        for i in range(start, n):
            row = order[i]
            while shifted[row, passed[i] + 1] < centre:
                passed[i] += 1
            left_out = capped and passed[i] == other_points
            weight[i] = u[row] * max(0.0 if left_out else hazard[passed[i]], _LEAST_HAZARD)
        _add_events(xt, ordered, weight, counted, start, end, out)
    return out


@kernel
def _search_line(
    equation: RankEquation, slopes: Floats, direction: Floats, descent: float, scale: float
) -> tuple[float, Floats]:
    """A multiple of `direction` at which the score along it, now `descent` < 0, has halved; and the score there."""
    length = np.sqrt(dot(direction, direction))
    longest = scale / length
    low, high = 0.0, np.inf
    at_low, at_high = descent, np.inf
    multiple = min(1.0, longest)
    trials = 0
    while True:
        trial = slopes.copy()
        add_scaled(trial, multiple, direction)
        found = score(equation, trial)
        along = dot(found, direction)
        if along < 0:
            low, at_low = multiple, along
        else:
            high, at_high = multiple, along
        trials += 1
        at_a_kink = (high - low) * length < _SHORTEST_MOVE * scale
        if abs(along) <= -descent / 2 or at_a_kink or low >= longest or trials == _MOST_TRIALS:
            return multiple, found
        if np.isinf(high):
            multiple = min(3 * multiple, longest)
        else:  # the secant's root, kept off the ends of the bracket
            multiple = low + (high - low) * min(max(at_low / (at_low - at_high), 0.2), 0.8)


@kernel
def _update_inverse(inverse: Floats, move: Floats, change: Floats) -> None:
    """The BFGS update of an inverse Jacobian, after a `move` of the slopes and that `change` of the score."""
    curvature = dot(move, change)
    if curvature <= 0:
        return
    expected = np.empty(move.size)
    multiply(inverse, change, expected)
    stretch = 1 + dot(change, expected) / curvature
    for j in range(move.size):
        for k in range(move.size):
            inverse[j, k] += (
                stretch * move[j] * move[k] - move[j] * expected[k] - expected[j] * move[k]
            ) / curvature


@kernel
def rank_slopes(equation: RankEquation, start: Floats, scale: float) -> Floats:
    """The root of the rank equation, sought from `start`. `scale` is the standard deviation of y.

    If some covariate group has no event, the slopes move until next to none is expected in it.
    """
    slopes = start.copy()
    events = 0.0
    for row in equation.margin.events:
        events += equation.u[row]
    if events == 0 or scale == 0:
        return slopes
    inverse = np.zeros((slopes.size, slopes.size))
    for k in range(slopes.size):
        inverse[k, k] = scale / events
    current = score(equation, slopes)
    direction = np.empty(slopes.size)
    for _ in range(_MOST_MOVES):
        if dot(current, current) <= (_SOLVED * events) ** 2:
            break
        multiply(inverse, -current, direction)
        multiple, found = _search_line(equation, slopes, direction, dot(current, direction), scale)
        move = multiple * direction
        add_scaled(slopes, 1.0, move)
        if dot(move, move) < (_SHORTEST_MOVE * scale) ** 2:
            break
        _update_inverse(inverse, move, found - current)
        current = found
    return slopes
