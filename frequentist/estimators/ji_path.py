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

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Flags, Floats, Ints, kernel, vector_kernel
from frequentist.estimators.ji_grid import Grid
from frequentist.solver.linear import accumulate, add_scaled, assign, distance, multiply
from frequentist.solver.screening import Rows, resample_band, solve, tie_tolerance
from frequentist.solver.simplex import OPTIMAL, Vertex, copy_vertex, is_only_minimum, vertex_at

_LONGEST_JUMP = 10  # standard deviations of y
_ONE = np.uint64(1)  # unsigned indices skip the test for wrapping around


class Margin(NamedTuple):
    """All the rows, and apart from them the margin's own events, which alone have hinges."""

    xt: Floats
    y: Floats
    events: Ints
    event_rows: Rows
    event_y: Floats
    first: bool  # whether its events precede the other margin's at a tied time
    jump: float  # a move of the coefficients by more than this ends the path


class Path(NamedTuple):
    """A margin's coefficients at the grid points that it reached, and what was asked for at each tau."""

    beta: Floats  # row j is for grid.points[j + 1], so the path ends at grid.points[len(beta)]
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
    return Memo(
        beta=np.empty((stops, terms)),
        basis=np.zeros((stops, terms), np.int64),
        edges=np.zeros((stops, terms, terms)),
        above=np.full((stops, terms), np.nan),
        w=np.zeros(events),
    )


def make_margin(rows: Rows, y: Floats, event: Flags, first: bool) -> Margin:
    events = np.flatnonzero(event)
    return Margin(
        xt=rows.xt,
        y=y,
        events=events,
        event_rows=Rows(np.take(rows.xt, events, axis=1), rows.lever[events], rows.tilt),
        event_y=y[events],
        first=first,
        jump=_LONGEST_JUMP * float(y.std()),
    )


@kernel
def _take(xt: Floats, values: Floats, rows: Ints) -> tuple[Floats, Floats]:
    columns = np.empty((xt.shape[0], rows.size))
    taken = np.empty(rows.size)
    for s in range(rows.size):
        taken[s] = values[rows[s]]
        for k in range(xt.shape[0]):
            columns[k, s] = xt[k, rows[s]]
    return columns, taken


@kernel
def drawn_rows(margin: Margin, u: Floats) -> tuple[Margin, Floats]:
    """The margin and the weights without the rows of weight 0, a third of a bootstrap sample."""
    rows = np.empty(u.size, np.int64)
    weights = np.empty(u.size)
    new_place = np.empty(u.size, np.int64)
    count = 0
    for i in range(u.size):
        rows[count] = i
        weights[count] = u[i]
        new_place[i] = count
        count += u[i] > 0

    kept_events = np.empty_like(margin.events)  # as positions among the old events
    events = np.empty_like(margin.events)  # as positions among the new rows
    found = 0
    for s, i in enumerate(margin.events):
        kept_events[found] = s
        events[found] = new_place[i]
        found += u[i] > 0

    xt, y = _take(margin.xt, margin.y, rows[:count])
    event_xt, lever = _take(margin.event_rows.xt, margin.event_rows.lever, kept_events[:found])
    drawn = Margin(
        xt=xt,
        y=y,
        events=events[:found],
        event_rows=Rows(event_xt, lever, margin.event_rows.tilt),
        event_y=_take(xt, y, events[:found])[1],
        first=margin.first,
        jump=margin.jump,
    )
    return drawn, weights[:count]


@kernel
def _event_weights(margin: Margin, u: Floats, cap: Floats, capped: bool) -> Floats:
    """u δ for each event. Under (2.10), one past its row's cap does not count."""
    w = np.empty(margin.events.size)
    for s, row in enumerate(margin.events):
        time = margin.event_y[s]
        rounding = 1e-12 * (abs(time) + margin.jump)
        w[s] = 0.0 if capped and time > cap[row] + rounding else u[row]
    return w


@kernel
def _forget_if_reweighted(memo: Memo, w: Floats) -> None:
    if distance(w, memo.w) > 0:
        assign(memo.w, w)
        for stop in range(memo.above.shape[0]):
            memo.above[stop, 0] = np.nan


@kernel
def _is_root(memo: Memo, stop: int, c: Floats, gradient: Floats) -> bool:
    """Whether the vertex remembered for a stop is the one minimiser for this c. `gradient` is overwritten."""
    for k in range(c.size):
        gradient[k] = c[k] - memo.above[stop, k]
    return is_only_minimum(memo.edges[stop], memo.basis[stop], gradient, memo.w)


@vector_kernel
def _weigh_events_above(
    events: Ints, event_y: Floats, w: Floats, fitted: Floats, tolerance: float, out: Floats
) -> None:
    """out = w for the events above the plane, and 0 for the others."""
    for s in range(events.size):
        out[s] = w[s] * (event_y[s] > fitted[np.uint64(events[s])] + tolerance)


@vector_kernel
def _share_held(y: Floats, u: Floats, fitted: Floats, cap: Floats, tolerance: float) -> float:
    """The share of the rows at risk whose fitted quantile is past the end of the other margin's path."""
    at_risk = 0.0
    beyond = 0.0
    for i in range(y.size):
        weight = u[i] * (y[i] >= fitted[i] - tolerance)
        at_risk += weight
        beyond += weight * (fitted[i] > cap[i] + tolerance)
    return beyond / at_risk


@vector_kernel
def _find_risk_set(margin: Margin, u: Floats, fitted: Floats, tolerance: float, risk: Floats) -> None:
    """risk = u I(y ≥ x'β), and half of that for an event on the plane."""
    y, events, event_y = margin.y, margin.events, margin.event_y
    for i in range(y.size):
        risk[i] = u[i] * (y[i] >= fitted[i] - tolerance)
    for s in range(events.size):
        row = np.uint64(events[s])
        risk[row] *= 1 - 0.5 * (event_y[s] <= fitted[row] + tolerance)


class _Cells(NamedTuple):
    """Where each row's fitted quantile lies among its quantiles of the other margin."""

    passed: Ints  # how many of those are below it, which gives v
    floor: Floats  # the last of them
    ceiling: Floats  # and the next
    leaving: Ints  # room for a list of rows


@vector_kernel
def _read_other_margin(other: Floats, fitted: Floats, nudge: float, risk: Floats, cells: _Cells) -> None:
    """(2.6): move each row at risk to the cell that holds its fitted quantile, plus `nudge` to break ties."""
    passed, floor, ceiling, leaving = cells
    count = 0
    for i in range(fitted.size):  # few rows leave their cell in a step: list them without branching
        now = fitted[i] + nudge
        leaving[np.uint64(count)] = i
        count += (risk[i] > 0) & ((floor[i] >= now) | (ceiling[i] < now))
    for s in range(count):
        row = np.uint64(leaving[s])
        now = fitted[row] + nudge
        cell = np.uint64(passed[row])
        while other[row, cell + _ONE] < now:
            cell += _ONE
        while other[row, cell] >= now:
            cell -= _ONE
        passed[row] = cell
        floor[row] = other[row, cell]
        ceiling[row] = other[row, cell + _ONE]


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
    """Solve (2.11) at each stop in turn, as the hinge problem with weights w = uδ and c = Σ (w − A) x.

    Args:
        margin: The rows, and which of them are this margin's events.
        u: The case weights.
        other: The other margin's `fitted_quantiles` on the same grid; those of an empty path if there is none.
        grid: The stops.
        capped: Whether to truncate as (2.10) does.
        most: The number of grid points after which to stop.
        memo: From `new_memo`. Pass the same one for the same margin in later rounds.
        keep_exposure: Whether to return A.
    """
    xt, y, event_rows = margin.xt, margin.y, margin.event_rows
    p, n = xt.shape
    other_points = other.shape[1] - 2
    cap = other[:, other_points].copy()
    w = _event_weights(margin, u, cap, capped)
    path = np.empty((most, p))
    at_taus = np.full((grid.outputs, p), np.nan)
    held = np.full(grid.outputs, np.nan)
    exposure = np.zeros((grid.outputs if keep_exposure else 0, n))
    if w.size == 0:
        return Path(path[:0], at_taus, held, w, exposure)
    _forget_if_reweighted(memo, w)

    # The state at the last grid point. At tau 0 every row is at risk, and has no exposure.
    reached = 0
    risk = u.copy()
    cells = _Cells(np.zeros(n, np.int64), np.full(n, -np.inf), np.full(n, -np.inf), np.empty(n + 1, np.int64))
    last_exposure = np.zeros(n if keep_exposure else 0)
    last_c = np.empty(p)
    accumulate(event_rows.xt, w, last_c)

    vertex = vertex_at(np.zeros(p))
    current = -1  # the stop at which `vertex` was found, if it is a root
    risk_set_at = -1  # the stop whose plane gave `risk` and `cells`
    tolerance = 0.0
    c = np.empty(p)
    gradient = np.empty(p)
    increase = np.empty(n)
    fitted = np.empty(n)
    w_above = np.empty(w.size)
    rows_in_a_step = 0.2 * resample_band(event_rows) + 3 * n * grid.step
    longest_jump = margin.jump + 1e-9 * abs(y[0])  # rounding is no jump, even if y is constant

    for stop in range(grid.output.size):
        # 1. The exposure that the rows at risk gain on the way to this stop.
        hazard = grid.hazard[stop]
        for i in range(n):
            increase[i] = risk[i] * hazard[np.uint64(cells.passed[i])]
        accumulate(xt, increase, c)
        for k in range(p):
            c[k] = last_c[k] - c[k]

        # 2. The root. Often the plane of the stop before still is one, or else the last round's.
        stays = current >= 0 and _is_root(memo, current, c, gradient)
        if not stays:
            remembered = _is_root(memo, stop, c, gradient)
            if remembered:
                copy_vertex(Vertex(memo.beta[stop], memo.basis[stop], memo.edges[stop]), vertex)
                solved = True
            else:
                keep = rows_in_a_step if reached else float(n)
                solved = solve(event_rows, margin.event_y, w, c, vertex, keep) == OPTIMAL
            if not solved or (reached > 0 and distance(vertex.beta, path[reached - 1]) > longest_jump):
                if grid.on_grid[stop]:
                    break
                current = -1
                continue
            current = stop
            multiply(xt, vertex.beta, fitted)
            tolerance = tie_tolerance(vertex.beta) + 1e-13 * margin.jump  # the other margin has rounding too
            if not remembered:
                _weigh_events_above(margin.events, margin.event_y, w, fitted, tolerance, w_above)
                accumulate(event_rows.xt, w_above, memo.above[stop])
                copy_vertex(vertex, Vertex(memo.beta[stop], memo.basis[stop], memo.edges[stop]))

        # 3. The results, if this tau was asked for.
        asked = grid.output[stop]
        if asked >= 0:
            assign(at_taus[asked], vertex.beta)
            held[asked] = _share_held(y, u, fitted, cap, tolerance)
            if keep_exposure:
                assign(exposure[asked], last_exposure)
                add_scaled(exposure[asked], 1.0, increase)
        if not grid.on_grid[stop]:
            continue

        # 4. A grid point joins the path, and sets who is at risk in the next step, and at what v.
        assign(path[reached], vertex.beta)
        assign(last_c, c)
        if keep_exposure:
            add_scaled(last_exposure, 1.0, increase)
        reached += 1
        if reached == most:
            break
        if risk_set_at == current:
            continue
        risk_set_at = current
        _find_risk_set(margin, u, fitted, tolerance, risk)
        if other_points > 0:
            _read_other_margin(other, fitted, -tolerance if margin.first else tolerance, risk, cells)
        if capped:
            for i in range(n):
                risk[i] *= fitted[i] <= cap[i] + tolerance

        # 5. The trapezoid rule: now that the step's right end is known, correct its exposure.
        if grid.fine:
            for i in range(n):
                increase[i] = (risk[i] * hazard[np.uint64(cells.passed[i])] - increase[i]) / 2
            accumulate(xt, increase, c)
            add_scaled(last_c, -1.0, c)
            if keep_exposure:
                add_scaled(last_exposure, 1.0, increase)
    return Path(path[:reached], at_taus, held, w, exposure)
