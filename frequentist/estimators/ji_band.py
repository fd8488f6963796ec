"""The events near a coefficient path, among which it is solved for several grid points running.

This is Portnoy & Koenker's (1997) preprocessing, with a band that needs no checking. While β stays within a radius of
a centre, a row's fit moves by at most the radius times the row's length. Events that lie further off cannot change
sides. Those above the fit are pooled into one, and those below it add nothing to the objective.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats, Ints
from frequentist.solver.few import Room, make_room, solve_few
from frequentist.solver.linear import accumulate, add_scaled, assign, distance, dot, find_residuals
from frequentist.solver.screening import Rows, tie_tolerance
from frequentist.solver.simplex import NO_ROW, Vertex
from frequentist.solver.steps import part, step

# These affect only the time taken.
_ROOM = 0.95  # times the events that one step may meet
_FEW_EVENTS = 100
_FIRST_RADIUS = 0.005  # of the jump that ends a path
_LEAD = 0.5  # radii by which the centre lies ahead of the path, which rises
_FULL_ENOUGH = 0.7  # of the band's room
_MOST_RADII = 5  # tried for one band; a mass of ties may fit none
_MOST_BANDS = 3  # tried for one root


class Hinges(NamedTuple):
    """The events of a margin. Each adds a hinge, w max(y − x'β, 0), to the objective."""

    rows: Rows
    y: Floats
    w: Floats
    rounding: float  # of a fitted value, beside the solver's `tie_tolerance`
    events: Ints  # their places among all the rows
    room: Floats  # for one number an event


class Band(NamedTuple):
    """It is changed in place along a path."""

    near: Hinges  # the pooled event comes first, and unused room has weight 0; `events` are places among the events
    place: Ints  # of each event in `near`, if it is there
    centre: Floats  # NaN if there is no band
    radius: Floats  # its one entry
    room: Room


@part
def empty_band(hinges: Hinges, in_a_step: float, jump: float) -> Band:
    """A band for a path that may meet this many events `in_a_step`. It has no room if it would save no time."""
    size = np.int64(_ROOM * in_a_step) + hinges.rows.xt.shape[0]
    if hinges.w.size < 2 * max(size, _FEW_EVENTS):
        size = 0
    terms = hinges.rows.xt.shape[0]
    near = Hinges(
        rows=Rows(np.full((terms, size), 0.0), np.zeros(size), hinges.rows.tilt),
        y=np.zeros(size),
        w=np.zeros(size),
        rounding=hinges.rounding,
        events=np.empty(size + 1, np.int64),
        room=np.empty(size),
    )
    return Band(
        near=near,
        place=np.zeros(hinges.w.size, np.int64),
        centre=np.full(terms, np.nan),
        radius=np.full(1, _FIRST_RADIUS * jump),
        room=make_room(terms, size),
    )


@step
def _fit_radius(residuals: Floats, lever: Floats, tolerance: float, guess: float, room: int) -> float:
    """A radius whose band nearly fills the `room`, or 0 if none is found that fits."""
    radius = guess
    best = 0.0
    for _ in range(_MOST_RADII):
        count = 0
        for s in range(residuals.size):
            count += abs(residuals[s]) - tolerance <= radius * lever[s]
        if count <= room:
            best = max(best, radius)
            if count >= _FULL_ENOUGH * room:
                break
        radius *= min((1 + _FULL_ENOUGH) / 2 * room / (count + 1), 3.0)
    return best


@step
def _move_band(hinges: Hinges, beta: Floats, band: Band) -> bool:
    """Lay the band just ahead of `beta`, and return whether that could be done."""
    (xt, lever, upwards), y, w, rounding, _, residuals = hinges
    near, place, centre = band.near, band.place, band.centre
    assign(centre, beta)
    add_scaled(centre, _LEAD * band.radius[0], upwards)
    find_residuals(xt, y, centre, residuals)
    tolerance = tie_tolerance(centre) + rounding
    radius = _fit_radius(residuals, lever, tolerance, band.radius[0], near.w.size - 1)
    if radius == 0:
        centre[0] = np.nan
        return False
    band.radius[0] = radius

    end = np.uint64(1)
    for s in range(y.size):  # a list that is made without branching
        near.events[end] = s
        end += np.uint64(abs(residuals[s]) - tolerance <= radius * lever[s])
    for at in range(np.uint64(1), end):
        event = np.uint64(near.events[at])
        place[event] = at
        for k in range(centre.size):
            near.rows.xt[k, at] = xt[k, event]
        near.rows.lever[at] = lever[event]
        near.y[at] = y[event]
        near.w[at] = w[event]
        residuals[event] = 0.0
    for at in range(end, np.uint64(near.w.size)):
        near.w[at] = 0.0
        near.events[at] = NO_ROW
    near.events[0] = NO_ROW

    # The pooled event has the total weight of those above the band, and their mean x and y.
    above = residuals
    total = 0.0
    for s in range(y.size):
        above[s] = w[s] * (residuals[s] > 0)
        total += above[s]
    share = 1 / total if total > 0 else 0.0
    accumulate(xt, above, near.room)
    for k in range(centre.size):
        near.rows.xt[k, 0] = share * near.room[k]
    near.rows.lever[0] = share * dot(above, lever)
    near.y[0] = share * dot(above, y)
    near.w[0] = total
    return True


@step
def _holds(band: Band, beta: Floats) -> bool:
    return distance(beta, band.centre) < band.radius[0]


@step
def solve_in_band(hinges: Hinges, c: Floats, band: Band, vertex: Vertex, above: Floats) -> bool:
    """Move `vertex` towards the minimiser for all the `hinges`, and return whether it is known to be there.

    If it is, `above` holds Σ w x over the events above the fit.
    """
    near = band.near
    basis = vertex.basis
    if near.w.size == 0:
        return False
    for _ in range(_MOST_BANDS):
        if not _holds(band, vertex.beta) and not _move_band(hinges, vertex.beta, band):
            return False
        for j in range(basis.size):
            if basis[j] != NO_ROW:
                at = band.place[basis[j]]
                basis[j] = at if near.events[at] == basis[j] else NO_ROW
        solved = solve_few(near.rows, near.y, near.w, c, vertex, band.room, above)
        for j in range(basis.size):
            if basis[j] != NO_ROW:
                basis[j] = near.events[basis[j]]
        if not solved:
            return False
        if _holds(band, vertex.beta):
            return True
    return False
