"""The root of Ji et al.'s (2.11) at one stop of a path. It is often one that has been seen before.

A root is a vertex of the solver's linear programme: a fit that passes through as many events as there are terms.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats, Ints
from frequentist.estimators.ji_band import Band, Hinges, solve_in_band
from frequentist.solver.linear import accumulate, assign, distance, multiply
from frequentist.solver.screening import solve, tie_tolerance
from frequentist.solver.simplex import OPTIMAL, Vertex, copy_vertex
from frequentist.solver.steps import part, step

NO_ROOT = -1

_CLEAR = 1e-7  # of an event's weight: an edge that rises by less may be level but for rounding


class Memo(NamedTuple):
    """The root last found at each stop, as a `Vertex`. The next round often has the same one."""

    beta: Floats
    basis: Ints
    edges: Floats
    above: Floats  # Σ w x over the events above the fit; NaN until the stop is solved
    w: Floats  # the events' weights, for which all this holds


@part
def new_memo(stops: int, terms: int, events: int) -> Memo:
    return Memo(
        beta=np.empty((stops, terms)),
        basis=np.empty((stops, terms), np.int64),
        edges=np.empty((stops, terms, terms)),
        above=np.full((stops, terms), np.nan),
        w=np.zeros(events),
    )


@step
def forget_if_reweighted(seen: Memo, w: Floats) -> None:
    if distance(w, seen.w) > 0:
        assign(seen.w, w)
        for stop in range(seen.above.shape[0]):
            seen.above[stop, 0] = np.nan


@step
def _shortfall(seen: Memo, stop: int, w: Floats, c: Floats) -> float:
    """How far the vertex seen at a stop is from the root for this c: the sum of its edges' descents.

    It is 0 only if every edge clearly rises, so that the vertex is the one minimiser.
    """
    if stop == NO_ROOT or np.isnan(seen.above[stop, 0]):
        return np.inf
    total = 0.0
    for j in range(c.size):
        slope = 0.0
        for k in range(c.size):
            slope += (c[k] - seen.above[stop, k]) * seen.edges[stop, j, k]
        weight = w[seen.basis[stop, j]]
        total += max(_CLEAR * weight - slope, slope - (1 - _CLEAR) * weight, 0.0)
    return total


@step
def _sum_above(hinges: Hinges, beta: Floats, out: Floats) -> None:
    """out = Σ w x over the events above the fit."""
    rows, y, w, rounding, _, above = hinges
    tolerance = tie_tolerance(beta) + rounding
    multiply(rows.xt, beta, above)
    for s in range(w.size):
        above[s] = w[s] * (y[s] > above[s] + tolerance)
    accumulate(rows.xt, above, out)


@step
def find_root(
    hinges: Hinges, band: Band, c: Floats, seen: Memo, stop: int, current: int, vertex: Vertex, keep: float
) -> int:
    """Move `vertex`, which was found at the `current` stop, to the root at this one.

    Returns:
        The stop under which `seen` now holds that root, or `NO_ROOT`.
    """
    from_current = _shortfall(seen, current, hinges.w, c)
    if from_current == 0:
        return current
    last_round = Vertex(seen.beta[stop], seen.basis[stop], seen.edges[stop])
    from_last_round = _shortfall(seen, stop, hinges.w, c)
    if from_last_round < from_current:
        copy_vertex(last_round, vertex)
    if from_last_round == 0:
        return stop
    above = seen.above[stop]
    if current == NO_ROOT or not solve_in_band(hinges, c, band, vertex, above):
        if solve(hinges.rows, hinges.y, hinges.w, c, vertex, keep) != OPTIMAL:
            above[0] = np.nan
            return NO_ROOT
        _sum_above(hinges, vertex.beta, above)
    copy_vertex(vertex, last_round)
    return stop
