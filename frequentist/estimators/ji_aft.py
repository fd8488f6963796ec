"""Step B2 of Ji, Peng, Li & Lynn (2014): a censoring time that has the same slopes at every tau."""

import numpy as np

from frequentist.compiled import NO, Floats, kernel
from frequentist.estimators.ji_grid import SAME_TAU, Grid
from frequentist.estimators.ji_path import Margin, Path, new_memo, trace
from frequentist.solver.linear import add_scaled, dot, multiply
from frequentist.solver.screening import Rows


@kernel
def average_slopes(free: Floats, points: Floats, share: float, constant: Floats) -> Floats:
    """Step B2(b): the mean of a path from `share` of its last tau on, less its intercept.

    `constant` holds the coefficients that fit 1 in every row.
    """
    start = share * points[free.shape[0]] - SAME_TAU
    slopes = np.zeros(constant.size)
    total = 0.0
    for j in range(free.shape[0]):
        if points[j + 1] >= start:
            width = points[j + 1] - points[j]
            add_scaled(slopes, width, free[j])
            total += width
    add_scaled(slopes, -dot(slopes, constant), constant)
    for k in range(slopes.size):
        slopes[k] /= total
    return slopes


@kernel
def on_residuals(margin: Margin, other: Floats, slopes: Floats) -> tuple[Margin, Floats]:
    """Step B2(c): the margin of y − x'γ with no covariate, and the other margin's quantiles on that scale."""
    events = margin.events
    offset = np.empty(margin.y.size)
    multiply(margin.xt, slopes, offset)
    residual = margin.y.copy()
    add_scaled(residual, -1.0, offset)
    event_residual = np.empty(events.size)
    for s in range(events.size):
        event_residual[s] = residual[events[s]]
    shifted = np.empty_like(other)
    for i in range(other.shape[0]):
        for j in range(other.shape[1]):
            shifted[i, j] = other[i, j] - offset[i]
    residuals = Margin(
        xt=np.ones((1, residual.size)),
        y=residual,
        events=events,
        event_rows=Rows(np.ones((1, events.size)), np.ones(events.size), np.ones(1)),
        event_y=event_residual,
        first=margin.first,
        jump=margin.jump,
    )
    return residuals, shifted


@kernel
def intercept_path(residuals: Margin, u: Floats, shifted: Floats, grid: Grid, capped: bool) -> Path:
    """Step B2(d), from what `on_residuals` returns."""
    stops = grid.output.size
    memo = new_memo(stops, residuals.xt.shape[0], residuals.events.size)
    return trace(residuals, u, shifted, grid, capped, stops, memo, NO)


@kernel
def _coefficients(intercepts: Floats, slopes: Floats, constant: Floats) -> Floats:
    full = np.empty((intercepts.shape[0], slopes.size))
    for j in range(full.shape[0]):
        for k in range(slopes.size):
            full[j, k] = intercepts[j, 0] * constant[k] + slopes[k]
    return full


@kernel
def with_slopes(intercepts: Path, slopes: Floats, constant: Floats) -> Path:
    """The path of all the coefficients."""
    return Path(
        beta=_coefficients(intercepts.beta, slopes, constant),
        at_taus=_coefficients(intercepts.at_taus, slopes, constant),
        held=intercepts.held,
        w=intercepts.w,
        exposure=intercepts.exposure,
    )
