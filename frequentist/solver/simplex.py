"""A long-step simplex for the hinge problem.

The hinge problem is to minimise Σ w max(y − x'β, 0) + c'β, and "the plane" is the fit x'β. A vertex is a plane
through p rows, the basis. Each edge lifts the plane off one of them. The method takes the steepest edge and follows
it, past any number of rows, to the weighted median at which the slope turns; that row enters the basis.

Where the minimiser is not unique, it takes the one whose fitted values are least on average, which for one sample is
the usual quantile inf{y: F(y) ≥ τ}. To that end the objective gets an infinitesimal linear term, the tilt, in the
direction of the mean row. So the answer depends on neither the start nor the order of the rows.
"""

from typing import Any, NamedTuple

import numpy as np

from frequentist.compiled import Flags, Floats, Ints, kernel, lean_kernel
from frequentist.linking import apart, inner
from frequentist.solver.linear import multiply
from frequentist.solver.steps import part, step

OPTIMAL = 0
FLAT = 1  # a minimiser, but the fit can fall for ever at no cost: the quantile is not identified
UNBOUNDED = 2  # the objective has no lower bound: the estimating equation has no root
STALLED = 3  # the pivot limit was reached

NO_ROW = -1

_PARALLEL = 1e-10  # a row that moves by less than this along a unit edge lies in the edge's own plane
_FAR = 1e300  # a reach that takes in every row; infinity would give NaN when multiplied by 0
_WIDENINGS = 2  # of the reach, before every row is looked at


class Vertex(NamedTuple):
    """The state of the simplex, changed in place, and the warm start for the next problem on these rows."""

    beta: Floats
    basis: Ints  # the row that each edge lifts off, or `NO_ROW` where the plane rests on none yet
    edges: Floats  # edges[j] raises the fit by 1 at basis[j], and by 0 at the other basis rows


class WorkingRows(NamedTuple):
    """The rows among which the simplex pivots, and where they stand."""

    xt: Floats
    w: Floats
    r: Floats  # the residuals
    side: Floats  # their signs, with 0 for the basis rows


class Ahead(NamedTuple):
    """Room for the way along an edge, and for the rows that the plane would meet on it."""

    direction: Floats
    endless: Flags  # the level edges along which the plane meets no row
    speed: Floats  # of each working row's fit in that direction
    is_met: Flags  # by working row
    distance: Floats  # to each row that is met
    bend: Floats  # how much the slope rises as the plane passes each
    row: Ints


class Edge(NamedTuple):
    """A way downhill from a vertex."""

    number: Any  # or -1 if there is none
    sign: float  # 1 to lift the plane off the basis row, and -1 to lower it
    descent: float  # the fall of the objective for a unit step
    length: float


@apart
@kernel
def vertex_at(beta: Floats) -> Vertex:
    """A start at any point, resting on no row."""
    terms = beta.size
    vertex = Vertex(np.empty(terms), np.empty(terms, np.int64), np.empty((terms, terms)))
    for j in range(terms):
        vertex.beta[j] = beta[j]
        vertex.basis[j] = NO_ROW
        for k in range(terms):
            vertex.edges[j, k] = j == k
    return vertex


@step
def copy_vertex(source: Vertex, target: Vertex) -> None:
    for j in range(source.beta.size):
        target.beta[j] = source.beta[j]
        target.basis[j] = source.basis[j]
        for k in range(source.beta.size):
            target.edges[j, k] = source.edges[j, k]


@part
def room_ahead(terms: int, rows: int) -> Ahead:
    return Ahead(
        direction=np.empty(terms),
        endless=np.empty(terms, np.bool_),
        speed=np.empty(rows),
        is_met=np.empty(rows, np.bool_),
        distance=np.empty(rows),
        bend=np.empty(rows),
        row=np.empty(rows + 1, np.int64),
    )


@inner
@kernel
def weighted_select(keys: Floats, mass: Floats, rows: Ints, count: int, need: float) -> int:
    """Reorder the first `count` entries, and return the position at which their mass reaches `need`.

    The entries before that position have keys no larger than its own. This is Hoare's selection: split the
    entries at a pivot, and go on in the part that holds the answer.
    """
    low = 0
    high = count - 1
    while low < high:
        pivot = keys[(low + high) >> 1]
        i = low
        j = high
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j] = keys[j], keys[i]
                mass[i], mass[j] = mass[j], mass[i]
                rows[i], rows[j] = rows[j], rows[i]
                i += 1
                j -= 1
        below = 0.0
        for k in range(low, j + 1):
            below += mass[k]
        if below >= need and j >= low:
            high = j
            continue
        need -= below
        if i - j == 2:  # one entry lies between the two parts
            if mass[j + 1] >= need:
                return j + 1
            need -= mass[j + 1]
        low = i if i < high else high
    return low


@step
def pivot_on(xt: Floats, row: int, edge: int, edges: Floats, x: Floats) -> None:
    """Make `edge` the only one that moves the fit at `row`, and make it move it by 1. `x` is overwritten."""
    terms = x.size
    speed = 0.0
    for k in range(terms):
        x[k] = xt[k, row]  # side by side, so that the loops below vectorise
        speed += x[k] * edges[edge, k]
    for k in range(terms):
        edges[edge, k] /= speed
    for j in range(terms):
        if j != edge:
            speed = 0.0
            for k in range(terms):
                speed += x[k] * edges[j, k]
            for k in range(terms):
                edges[j, k] -= speed * edges[edge, k]


@step
def _choose_edge(
    vertex: Vertex, w: Floats, g: Floats, tilt: Floats, flat: float, endless: Flags, bland: bool
) -> Edge:
    """The steepest way down or, under Bland's rule, that which leaves the first row."""
    _, basis, edges = vertex
    best = Edge(np.int64(-1), 0.0, 0.0, 0.0)
    for j in range(basis.size):
        if endless[j]:
            continue
        slope = 0.0
        lean = 0.0
        squares = 0.0
        for k in range(basis.size):
            slope += g[k] * edges[j, k]
            lean += tilt[k] * edges[j, k]
            squares += edges[j, k] * edges[j, k]
        length = np.sqrt(squares)
        nudge = flat if lean > 0 else -flat  # so a level edge falls on the side where the mean fit falls
        own_weight = w[basis[j]] if basis[j] >= 0 else 0.0  # which counts once the plane is below the row
        up = -slope / length - nudge
        down = (slope - own_weight) / length + nudge
        descent = up if up > down else down
        is_better = basis[j] < basis[best.number] if bland else descent > best.descent
        if descent > 0 and (best.number < 0 or is_better):
            best = Edge(j, 1.0 if up > down else -1.0, descent, length)
    return best


@step
def _look_ahead(working: WorkingRows, reach: float, ahead: Ahead) -> tuple[int, float]:
    """List the rows that the plane meets within `reach`. Return their number, and the sum of their bends."""
    _, w, r, side = working
    speed = ahead.speed
    for i in range(r.size):
        closing = side[i] * speed[i]
        ahead.is_met[i] = (closing > _PARALLEL) & (side[i] * r[i] <= reach * closing)
    count = 0
    for i in range(r.size):
        # Every row is written down, and only those ahead are kept: a branch would be mispredicted.
        ahead.row[np.uint64(count)] = i
        count += ahead.is_met[i]
    total = 0.0
    for k in range(count):
        row = np.uint64(ahead.row[k])
        distance = r[row] / speed[row]
        ahead.distance[k] = distance if distance > 0 else 0.0
        ahead.bend[k] = w[row] * abs(speed[row])
        total += ahead.bend[k]
    return count, total


@step
def _bring_nearest_first(ahead: Ahead, count: int) -> None:
    """Bland's rule stops at the nearest row, and at the first of several that tie."""
    for k in range(count):
        if ahead.distance[k] < ahead.distance[0]:
            ahead.distance[0] = ahead.distance[k]
            ahead.row[0] = ahead.row[k]


@step
def change_side(working: WorkingRows, row: int, side: float, g: Floats) -> None:
    """Put a row above the plane (1), on it (0) or below it (-1). Only the rows above count in the gradient."""
    if (working.side[row] > 0) != (side > 0):
        weight = -working.w[row] if side > 0 else working.w[row]
        for k in range(g.size):
            g[k] += weight * working.xt[k, row]
    working.side[row] = side


@step
def _next_reach(reach: float, stride: float) -> float:
    """Steps shrink as the minimum nears, so the next one is looked for within a few times the last ones."""
    if reach < _FAR:
        return 2.5 * stride + 0.3 * reach
    return 2.5 * stride if stride > 0 else _FAR


@part
def descend(
    xt: Floats, r: Floats, w: Floats, side: Floats, g: Floats, tilt: Floats, flat: float, vertex: Vertex
) -> int:
    """`pivot_down`, in room of its own."""
    return pivot_down(WorkingRows(xt, w, r, side), g, tilt, flat, vertex, room_ahead(*xt.shape))


@inner
@lean_kernel
def pivot_down(
    working: WorkingRows, g: Floats, tilt: Floats, flat: float, vertex: Vertex, ahead: Ahead
) -> int:
    """Pivot to the minimum, updating every argument but the data in place, and return the status.

    `g` is the gradient c − Σ w x over the rows above the plane. A slope under `flat` along a unit edge counts as
    level. After a run of steps of length zero, Bland's rule takes over, under which no basis can recur.
    """
    terms, rows = working.xt.shape
    direction, endless, speed = ahead.direction, ahead.endless, ahead.speed
    for k in range(terms):
        endless[k] = False
    beta, basis, edges = vertex
    reach = _FAR
    idle = 0  # steps of length zero in a row
    status = OPTIMAL
    for _ in range(2000 + 200 * terms + 20 * rows):
        bland = idle > 20 + 2 * terms
        edge = _choose_edge(vertex, working.w, g, tilt, flat, endless, bland)
        if edge.number < 0:
            return status
        for k in range(terms):
            direction[k] = edge.sign * edges[edge.number, k] / edge.length
        multiply(working.xt, direction, speed)

        widenings = 0
        while True:
            count, bends = _look_ahead(working, reach, ahead)
            if bends >= edge.descent or reach >= _FAR:
                break
            reach = 6 * reach if widenings < _WIDENINGS else _FAR
            widenings += 1
        need = edge.descent
        if bends < need:  # the slope never turns
            is_level = need <= 2 * flat
            if not is_level and bends < need - 2 * flat:
                return UNBOUNDED
            if is_level or count == 0:
                endless[edge.number] = True
                status = FLAT
                continue
            need = bends  # it is level after the last row: stop there

        passed = 0
        if bland:
            _bring_nearest_first(ahead, count)
        else:
            passed = weighted_select(ahead.distance, ahead.bend, ahead.row, count, need)
        stride = ahead.distance[passed]
        entering = ahead.row[passed]
        for k in range(passed):
            change_side(working, ahead.row[k], -working.side[ahead.row[k]], g)
        change_side(working, entering, 0.0, g)
        if basis[edge.number] >= 0:
            change_side(working, basis[edge.number], -edge.sign, g)
        for k in range(terms):
            beta[k] += stride * direction[k]
            endless[k] = False
        for i in range(rows):
            working.r[i] -= stride * speed[i]
        working.r[entering] = 0.0
        basis[edge.number] = entering
        pivot_on(working.xt, entering, edge.number, edges, direction)

        status = OPTIMAL
        idle = 0 if stride > 0 else idle + 1
        reach = _next_reach(reach, stride)
    return STALLED
