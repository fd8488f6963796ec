"""One margin's coefficient path in Ji, Peng, Li & Lynn (2014), Statistica Sinica 24: equation (2.11).

Given the other margin's path α, each grid point τ_j solves

    Σ x_i { u_i δ_i I(y_i ≤ x_i'β_j) − A_ij } = 0,
    A_ij = u_i Σ_{l<j} I(y_i ≥ x_i'β_l) [ log H(1 − τ_l, v_il) − log H(1 − τ_{l+1}, v_il) ],

where H is the copula and v_il is the other margin's survival at x_i'β_l, read off α. With no other
margin, or under independence, this is Peng & Huang's (2008) estimator.

Departures from the printed text:

- φ₁ is integrated exactly over each step, not taken at its left end.
- An event that lies on the fitted plane is half at risk in the next step, as in a life table. There are
  always p of them, and counting them whole, as printed, biases the path upwards, the more so with ties.
- A tau between grid points gets a last, shorter step of its own, not the estimate of the point below.
- The path ends where the equation has no root, or jumps by ten standard deviations of y (printed: by 10).
- Under truncation, (2.10), a row's cap is the highest of its fitted quantiles of the other margin; the
  last one is often wild.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from frequentist.censoring.copulas import Copula, joint_table
from frequentist.compiled import Flags, Floats, Ints, kernel, vector_kernel
from frequentist.solver.linear import accumulate, add_scaled, assign, distance, multiply
from frequentist.solver.screening import Rows, resample_band, solve, tie_tolerance
from frequentist.solver.simplex import OPTIMAL, Vertex, copy_vertex, is_only_minimum, vertex_at

_ONE = np.uint64(1)  # unsigned indices skip the test for wrapping around


class Grid(NamedTuple):
    """The stops of a path in rising order: the grid points, and the taus asked for between them."""

    hazard: Floats  # [stop, k]: the bracket above, when the other margin has passed k grid points
    on_grid: Flags
    output: Ints  # which requested tau a stop is, or -1
    step: float
    outputs: int


class Margin(NamedTuple):
    """All the rows, and apart from them the margin's own events, which alone have hinges."""

    xt: Floats
    y: Floats
    events: Ints
    event_rows: Rows
    event_y: Floats
    first: bool  # whether its events precede the other margin's at a tied time
    jump: float


class Path(NamedTuple):
    """A margin's coefficients at the grid points that it reached, and what was asked for at each tau."""

    beta: Floats
    at_taus: Floats  # (taus, terms), NaN past the end
    held: Floats  # by tau: the share of the rows at risk that lie past the other margin's end
    w: Floats  # the events' weights
    exposure: Floats  # A by tau and row, if it was asked for


class Memo(NamedTuple):
    """The vertex last found at each stop. Later rounds change little, so most are found to be optimal still."""

    beta: Floats
    basis: Ints
    edges: Floats
    above: Floats  # Σ w x over the events above the plane; NaN until the stop is solved
    w: Floats  # the weights for which all this holds


@kernel
def new_memo(stops: int, terms: int, events: int) -> Memo:
    beta, basis = np.empty((stops, terms)), np.zeros((stops, terms), np.int64)
    return Memo(
        beta, basis, np.zeros((stops, terms, terms)), np.full((stops, terms), np.nan), np.zeros(events)
    )


@lru_cache(maxsize=4)
def make_grid(copula: Copula, step: float, taus: tuple[float, ...]) -> Grid:
    points = (step * np.arange(np.ceil(1 / step - 1e-9))).round(12)
    stops = np.union1d(points[1:], taus)
    survival = 1 - points
    before = np.log(joint_table(copula.code, copula.parameter, survival, survival))
    on_grid, below = np.isin(stops, points), np.searchsorted(points, stops) - 1
    after = np.empty((len(stops), len(points)))
    after[on_grid] = before[1:]
    after[~on_grid] = np.log(joint_table(copula.code, copula.parameter, 1 - stops[~on_grid], survival))
    output = np.where(np.isin(stops, taus), np.searchsorted(taus, stops), -1)
    return Grid(before[below] - after, on_grid, output, step, len(taus))


def make_margin(rows: Rows, y: Floats, event: Flags, first: bool) -> Margin:
    events = np.flatnonzero(event)
    event_rows = Rows(np.take(rows.xt, events, axis=1), rows.lever[events], rows.tilt)
    return Margin(rows.xt, y, events, event_rows, y[events], first, 10 * float(y.std()))


@kernel
def _take(xt: Floats, values: Floats, rows: Ints) -> tuple[Floats, Floats]:
    columns, taken = np.empty((xt.shape[0], rows.size)), np.empty(rows.size)
    for s in range(rows.size):
        taken[s] = values[rows[s]]
        for k in range(xt.shape[0]):
            columns[k, s] = xt[k, rows[s]]
    return columns, taken


@kernel
def drawn_rows(margin: Margin, u: Floats) -> tuple[Margin, Floats]:
    """The margin and the weights without the rows of weight 0, a third of a bootstrap sample."""
    rows, place, count = np.empty(u.size, np.int64), np.empty(u.size, np.int64), 0
    weights = np.empty(u.size)
    for i in range(u.size):
        rows[count], weights[count], place[i] = i, u[i], count
        count += u[i] > 0
    chosen, events, found = np.empty_like(margin.events), np.empty_like(margin.events), 0
    for s, i in enumerate(margin.events):
        chosen[found], events[found] = s, place[i]
        found += u[i] > 0
    xt, y = _take(margin.xt, margin.y, rows[:count])
    event_xt, lever = _take(margin.event_rows.xt, margin.event_rows.lever, chosen[:found])
    event_rows, event_y = Rows(event_xt, lever, margin.event_rows.tilt), _take(xt, y, events[:found])[1]
    return Margin(xt, y, events[:found], event_rows, event_y, margin.first, margin.jump), weights[:count]


@vector_kernel
def fitted_quantiles(xt: Floats, path: Floats, offset: Floats) -> Floats:
    """Each row's fitted quantiles along a path less its offset, sorted, and fenced by -inf and inf."""
    n, count = xt.shape[1], path.shape[0]
    table, fitted, by_term = np.empty((n, count + 2)), np.empty(count), np.empty((xt.shape[0], count))
    for j in range(count):
        for k in range(xt.shape[0]):
            by_term[k, j] = path[j, k]
    for i in range(n):
        for j in range(count):
            fitted[j] = -offset[i]
        for k in range(xt.shape[0]):
            factor = xt[k, i]
            for j in range(count):
                fitted[j] += factor * by_term[k, j]
        table[i, 0], table[i, count + 1] = -np.inf, np.inf
        for j in range(count):  # an insertion sort, as quantiles seldom cross
            at = np.uint64(j)
            while table[i, at] > fitted[j]:
                table[i, at + _ONE] = table[i, at]
                at -= _ONE
            table[i, at + _ONE] = fitted[j]
    return table


@vector_kernel
def trace(
    margin: Margin,
    u: Floats,
    other: Floats,
    grid: Grid,
    capped: bool,
    most: int,
    memo: Memo,
    keep_exposure: bool,
) -> Path:
    """Solve the stops in turn, up to `most` grid points. `other` comes from `fitted_quantiles`."""
    xt, y, events, event_rows, event_y, first, jump = margin
    p, n = xt.shape
    top = other.shape[1] - 2
    path, at_taus = np.empty((most, p)), np.full((grid.outputs, p), np.nan)
    held, exposure = np.full(grid.outputs, np.nan), np.zeros((grid.outputs * keep_exposure, n))
    w = np.empty(events.size)
    for s in range(events.size):
        w[s] = u[events[s]] * (
            not capped or event_y[s] <= other[events[s], top] + 1e-12 * (abs(event_y[s]) + jump)
        )
    if distance(w, memo.w) > 0:
        assign(memo.w, w)
        for stop in range(grid.output.size):
            memo.above[stop, 0] = np.nan
    base, c, added, higher = np.empty(p), np.empty(p), np.empty(p), np.empty(events.size)
    accumulate(event_rows.xt, w, base)
    risk, passed, fitted, increase = u.copy(), np.zeros(n, np.int64), np.empty(n), np.empty(n)
    total, moving = np.zeros(n * keep_exposure), np.empty(n + 1, np.int64)
    floor, ceiling, cap = np.full(n, -np.inf), np.full(n, -np.inf), other[:, top].copy()
    vertex, reached = vertex_at(np.zeros(p)), 0
    keep = 0.2 * resample_band(event_rows) + 3 * n * grid.step
    for stop in range(grid.output.size if events.size else 0):
        hazard, t = grid.hazard[stop], grid.output[stop]
        for i in range(n):
            increase[i] = risk[i] * hazard[np.uint64(passed[i])]
        accumulate(xt, increase, added)
        for k in range(p):
            c[k] = base[k] - added[k]
            added[k] = c[k] - memo.above[stop, k]
        found = remembered = is_only_minimum(memo.edges[stop], memo.basis[stop], added, w)
        if remembered:
            copy_vertex(Vertex(memo.beta[stop], memo.basis[stop], memo.edges[stop]), vertex)
        else:
            found = solve(event_rows, event_y, w, c, vertex, keep if reached else float(n)) == OPTIMAL
        if not found or (reached > 0 and distance(vertex.beta, path[reached - 1]) > jump + 1e-9 * abs(y[0])):
            if grid.on_grid[stop]:
                break
            continue
        multiply(xt, vertex.beta, fitted)
        tolerance = tie_tolerance(vertex.beta) + 1e-13 * jump  # the other margin's fits have rounding too
        if not remembered:
            for s in range(events.size):
                higher[s] = w[s] * (event_y[s] > fitted[np.uint64(events[s])] + tolerance)
            accumulate(event_rows.xt, higher, memo.above[stop])
            copy_vertex(vertex, Vertex(memo.beta[stop], memo.basis[stop], memo.edges[stop]))
        if t >= 0:
            assign(at_taus[t], vertex.beta)
            at_risk, beyond = 0.0, 0.0
            for i in range(n):
                at_risk += u[i] * (y[i] >= fitted[i] - tolerance)
                beyond += u[i] * (y[i] >= fitted[i] - tolerance) * (fitted[i] > cap[i] + tolerance)
            held[t] = beyond / at_risk
            if keep_exposure:
                assign(exposure[t], total)
                add_scaled(exposure[t], 1.0, increase)
        if not grid.on_grid[stop]:
            continue
        assign(path[reached], vertex.beta)
        assign(base, c)
        add_scaled(total, 1.0, increase)
        reached += 1
        if reached == most:
            break
        for i in range(n):
            risk[i] = u[i] * (y[i] >= fitted[i] - tolerance)
        for s in range(events.size):
            row = np.uint64(events[s])
            risk[row] *= 1 - 0.5 * (event_y[s] <= fitted[row] + tolerance)
        nudge, count = -tolerance if first else tolerance, 0
        for i in range(
            n if top > 0 else 0
        ):  # few rows leave their cell in a step: find them without branching
            moving[np.uint64(count)] = i
            count += (risk[i] > 0) & ((floor[i] >= fitted[i] + nudge) | (ceiling[i] < fitted[i] + nudge))
        for s in range(count):
            row = np.uint64(moving[s])
            now, cell = fitted[row] + nudge, np.uint64(passed[row])
            while other[row, cell + _ONE] < now:
                cell += _ONE
            while other[row, cell] >= now:
                cell -= _ONE
            passed[row], floor[row], ceiling[row] = cell, other[row, cell], other[row, cell + _ONE]
        for i in range(n if capped else 0):
            risk[i] *= fitted[i] <= cap[i] + tolerance
    return Path(path[:reached], at_taus, held, w, exposure)


@kernel
def path_change(new: Floats, old: Floats) -> float:
    """The mean distance between two paths over their common range; infinite if one is much the longer."""
    common, total = min(new.shape[0], old.shape[0]), 0.0
    if abs(new.shape[0] - old.shape[0]) > 1 + 0.1 * common:
        return np.inf
    for j in range(common):
        total += distance(new[j], old[j]) / common
    return total
