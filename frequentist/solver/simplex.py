"""A long-step simplex for the hinge problem.

A vertex is a plane through p rows, the basis. Each edge lifts the plane off one of them. The method
takes the steepest edge and follows it, past any number of rows, to the weighted median at which the
slope turns; that row enters the basis.

Where the minimiser is not unique, an infinitesimal linear term, the tilt, picks one: the lowest plane,
which for one sample is the usual quantile inf{y: F(y) ≥ τ}. So the answer depends on neither the start
nor the order of the rows.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats, Ints, kernel, vector_kernel
from frequentist.solver.linear import multiply

OPTIMAL = 0
FLAT = 1  # a minimiser, but the plane can sink for ever at no cost: the quantile is not identified
UNBOUNDED = 2  # the objective has no lower bound: the estimating equation has no root
STALLED = 3  # the pivot limit was reached

_PARALLEL = 1e-10  # a row that moves by less than this along a unit edge lies in the edge's own plane
_FAR = 1e300


class Vertex(NamedTuple):
    """The state of the simplex, changed in place, and the warm start for the next problem on these rows."""

    beta: Floats
    basis: Ints  # the row that each edge lifts off, or -1 where the plane rests on no row yet
    edges: Floats  # edges[j] raises the fit by 1 at basis[j], and by 0 at the other basis rows


@kernel
def vertex_at(beta: Floats) -> Vertex:
    """A start at any point, resting on no row."""
    p = beta.size
    basis, edges = np.empty(p, np.int64), np.zeros((p, p))
    for k in range(p):
        basis[k] = -1
        edges[k, k] = 1.0
    return Vertex(beta.copy(), basis, edges)


@kernel
def copy_vertex(source: Vertex, target: Vertex) -> None:
    for j in range(source.beta.size):
        target.beta[j] = source.beta[j]
        target.basis[j] = source.basis[j]
        for k in range(source.beta.size):
            target.edges[j, k] = source.edges[j, k]


@kernel
def weighted_select(keys: Floats, mass: Floats, rows: Ints, count: int, need: float) -> int:
    """Reorder the first `count` entries, and return the position at which their mass reaches `need`.

    The entries before that position have keys no larger than its own.
    """
    low, high = 0, count - 1
    while low < high:
        pivot = keys[(low + high) // 2]
        i, j = low, high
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
        low = min(i, high)
    return low


@vector_kernel
def descend(
    xt: Floats, r: Floats, w: Floats, side: Floats, g: Floats, tilt: Floats, flat: float, vertex: Vertex
) -> int:
    """Pivot to the minimum, updating every argument but the data in place, and return the status.

    `r` holds the residuals and `side` their signs, 0 for basis rows. `g` is the gradient
    c − Σ w x over the rows above the plane. A slope under `flat` along a unit edge counts as level.
    After a run of steps of length zero, Bland's rule takes over, under which no basis can recur.
    """
    p, m = xt.shape
    beta, basis, edges = vertex
    z, keys, mass, rows = np.empty(m), np.empty(m), np.empty(m), np.empty(m + 1, np.int64)
    d, endless = np.empty(p), np.zeros(p, np.bool_)
    reach, idle = _FAR, 0
    for _ in range(2000 + 200 * p + 20 * m):
        bland = idle > 20 + 2 * p
        edge, sign, need, length, level = -1, 0.0, 0.0, 0.0, False
        for j in range(p):
            if endless[j]:
                continue
            slope, lean, norm = 0.0, 0.0, 0.0
            for k in range(p):
                slope += g[k] * edges[j, k]
                lean += tilt[k] * edges[j, k]
                norm += edges[j, k] ** 2
            norm = np.sqrt(norm)
            nudge = flat if lean > 0 else -flat
            up = -slope / norm - nudge
            down = (slope - (w[basis[j]] if basis[j] >= 0 else 0.0)) / norm + nudge
            gain = max(up, down)
            if gain > 0 and (edge < 0 or (basis[j] < basis[edge] if bland else gain > need)):
                edge, sign, need, length = j, (1.0 if up > down else -1.0), gain, norm
                level = gain <= 2 * flat
        if edge < 0:
            for j in range(p):
                if endless[j]:
                    return FLAT
            return OPTIMAL

        for k in range(p):
            d[k] = sign * edges[edge, k] / length
        multiply(xt, d, z)
        # Steps shrink as the minimum nears, so look first only at the rows within reach of the last one.
        count, total = 0, 0.0
        for attempt in range(4):
            count = 0
            for i in range(m):
                speed = side[i] * z[i]
                rows[np.uint64(count)] = i
                count += (speed > _PARALLEL) & (side[i] * r[i] <= reach * speed)
            total = 0.0
            for k in range(count):
                i = rows[k]
                keys[k] = max(r[i] / z[i], 0.0)
                mass[k] = w[i] * abs(z[i])
                total += mass[k]
            if total >= need or reach >= _FAR:
                break
            reach = _FAR if attempt == 2 else min(reach * 6, _FAR)
        if total < need:
            if not level and total < need - 2 * flat:
                return UNBOUNDED
            if level or count == 0:
                endless[edge] = True
                continue
            need = total  # the slope is level after the last row: stop there

        at = 0
        if bland:
            for k in range(count):
                if keys[k] < keys[at]:
                    at = k
        else:
            at = weighted_select(keys, mass, rows, count, need)
        step, entering = keys[at], rows[at]
        for k in range(0 if bland else at):
            i = rows[k]
            for q in range(p):
                g[q] += side[i] * w[i] * xt[q, i]
            side[i] = -side[i]
        leaving = basis[edge]
        for q in range(p):
            if side[entering] > 0:
                g[q] += w[entering] * xt[q, entering]
            if leaving >= 0 and sign < 0:
                g[q] -= w[leaving] * xt[q, leaving]
            beta[q] += step * d[q]
            endless[q] = False
        for i in range(m):
            r[i] -= step * z[i]
        if leaving >= 0:
            side[leaving] = -sign
        side[entering], r[entering], basis[edge] = 0.0, 0.0, entering
        pivot_on(xt, entering, edge, edges)
        idle = 0 if step > 0 else idle + 1
        reach = _FAR if reach >= _FAR and step == 0 else 2.5 * step + (0.3 * reach if reach < _FAR else 0.0)
    return STALLED


@vector_kernel
def pivot_on(xt: Floats, row: int, edge: int, edges: Floats) -> None:
    """Make `edge` the only one that moves the fit at `row`, and make it move it by 1."""
    p = xt.shape[0]
    speed = 0.0
    for k in range(p):
        speed += xt[k, row] * edges[edge, k]
    for k in range(p):
        edges[edge, k] /= speed
    for j in range(p):
        if j != edge:
            speed = 0.0
            for k in range(p):
                speed += xt[k, row] * edges[j, k]
            for k in range(p):
                edges[j, k] -= speed * edges[edge, k]


@kernel
def is_only_minimum(edges: Floats, basis: Ints, g: Floats, w: Floats) -> bool:
    """Whether every edge of a vertex clearly rises, where `g` is the gradient as in `descend`."""
    for j in range(basis.size):
        slope = 0.0
        for k in range(basis.size):
            slope += g[k] * edges[j, k]
        if not 1e-7 < slope / w[basis[j]] < 1 - 1e-7:
            return False
    return True
