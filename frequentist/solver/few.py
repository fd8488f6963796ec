"""The exact solve on a few rows, over and over, as along a path.

On a hundred rows, `screening.solve` spends as long on making room and picking rows as on pivoting. Here every row is a
working row, and the room is made once. The perturbation and the certificate are the same, but there is no second try.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats
from frequentist.solver.linear import accumulate, dot, find_residuals
from frequentist.solver.screening import JITTER, Rows, level_slope, residual_rounding, scatter, settle_vertex
from frequentist.solver.simplex import NO_ROW, OPTIMAL, Ahead, Vertex, WorkingRows, pivot_down, room_ahead
from frequentist.solver.steps import part, step


class Room(NamedTuple):
    jitter: Floats  # by row, from −1/2 to 1/2
    r: Floats
    side: Floats
    above: Floats  # each row's weight, if it is above the plane
    g: Floats
    ahead: Ahead


@part
def make_room(terms: int, rows: int) -> Room:
    jitter = np.empty(rows)
    for i in range(rows):
        jitter[i] = scatter(i) - 0.5
    return Room(
        jitter, np.empty(rows), np.empty(rows), np.empty(rows), np.empty(terms), room_ahead(terms, rows)
    )


@step
def _take_sides(w: Floats, vertex: Vertex, room: Room) -> None:
    """Perturb the residuals, and note their signs. A row of weight 0 has none, so the plane never meets it."""
    jitter, r, side, above, _, _ = room
    total = 0.0
    for i in range(r.size):
        total += abs(r[i]) * (w[i] > 0)
    size = JITTER * total / r.size
    for i in range(r.size):
        r[i] += size * jitter[i]
        side[i] = (1.0 if r[i] > 0 else -1.0) * (w[i] > 0)
        above[i] = w[i] * (r[i] > 0)
    basis = vertex.basis
    for j in range(basis.size):
        if basis[j] != NO_ROW and w[basis[j]] > 0:
            r[basis[j]] = side[basis[j]] = above[basis[j]] = 0.0
        else:
            basis[j] = NO_ROW


@step
def solve_few(rows: Rows, y: Floats, w: Floats, c: Floats, vertex: Vertex, room: Room, total: Floats) -> bool:
    """Move `vertex` towards the minimiser, and return whether it is proved to be there.

    If it is, `total` holds Σ w x over the rows above the plane, with the ties shared out as the proof has them.
    """
    xt, lever, tilt = rows
    _, r, side, above, g, ahead = room
    find_residuals(xt, y, vertex.beta, r)
    _take_sides(w, vertex, room)
    accumulate(xt, above, g)
    for k in range(g.size):
        g[k] = c[k] - g[k]
    status = pivot_down(WorkingRows(xt, w, r, side), g, tilt, level_slope(lever, w, c), vertex, ahead)
    for k in range(g.size):
        total[k] = c[k] - g[k]

    settle_vertex(xt, y, vertex, g)
    find_residuals(xt, y, vertex.beta, r)
    size = np.sqrt(dot(vertex.beta, vertex.beta))
    true_signs = 0
    for i in range(r.size):
        true_signs += side[i] * r[i] >= -residual_rounding(y[i], lever[i], size)
    return status == OPTIMAL and true_signs == r.size
