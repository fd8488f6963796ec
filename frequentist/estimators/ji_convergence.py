"""When the rounds of Ji et al.'s algorithms have converged. The rule is our own, as theirs is in an online appendix.

Paths have converged when they move by under 0.5% of the standard deviation of y on average, or come back that close
to an earlier round in a cycle that is no wider than 5%. Failing that, which is nearly always the far tail's doing, an
estimate still counts as converged if it stayed within 1% over the cycle or the last six rounds.

A resample that starts from the sample's path need not wait for the far tail. Its estimates at a tau have converged
when both move by under 1%, and both paths by under the same 0.5%: the censoring time's up to that tau, and the event
time's with each higher tau counted by the share still at risk there. The latter's move must also be under 5% of its
distance from the start, since resamples that stopped on the way would make the standard errors too small.

For the event time these are the last round's moves. The censoring time only follows it, so its next moves are foreseen:
they are its last ones, shortened as much as the event time's path has slowed down.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Flags, Floats, Ints
from frequentist.estimators.ji_grid import Grid, path_change
from frequentist.solver.linear import distance
from frequentist.solver.steps import part, step

MOST_ROUNDS = 30
NEVER = -1  # in place of a round

_LAST_ROUNDS = 6
_SHARE_OF_DEPARTURE = 0.05
# In standard deviations of y, the `scale`.
_TOLERANCE = 0.005
_WIDEST_CYCLE = 0.05
_STEADY = 0.01


class History(NamedTuple):
    """One margin's `Path` in each round."""

    beta: Floats  # [round, grid point, term]
    reached: Ints  # by round: the number of grid points
    at_taus: Floats  # [round, tau, term]


@part
def new_history(grid: Grid, terms: int) -> History:
    return History(
        beta=np.empty((MOST_ROUNDS, grid.output.size, terms)),
        reached=np.empty(MOST_ROUNDS, np.int64),
        at_taus=np.empty((MOST_ROUNDS, grid.outputs, terms)),
    )


@step
def _tolerance(beta: Floats, start: Floats, grid: Grid, scale: float, tau: float) -> float:
    """How far the event time's path may still move. `start` is empty unless it is the sample's path."""
    if start.shape[0] == 0:
        return _TOLERANCE * scale
    departure = path_change(beta, start, grid.points, grid.step, tau)
    return min(_TOLERANCE * scale, _SHARE_OF_DEPARTURE * departure)


@step
def last_return(
    event: History, censoring: History, turn: int, start: Floats, grid: Grid, scale: float
) -> int:
    """The latest earlier round to which both paths have come back, or `NEVER`."""
    tolerance = _tolerance(event.beta[turn][: event.reached[turn]], start, grid, scale, 1.0)
    for earlier in range(turn - 1, -1, -1):
        change = 0.0
        for beta, reached, _ in (event, censoring):
            new = beta[turn][: reached[turn]]
            old = beta[earlier][: reached[earlier]]
            change = max(change, path_change(new, old, grid.points, grid.step, 1.0))
        if change <= tolerance:
            return earlier
    return NEVER


@step
def _move_at(history: History, turn: int, t: int) -> float:
    """How far the estimate at the `t`-th tau is from that of the round before; 0 if it is missing in both."""
    new = history.at_taus[turn, t]
    old = history.at_taus[turn - 1, t]
    return 0.0 if np.isnan(new[0]) and np.isnan(old[0]) else distance(new, old)


@step
def _slowing(event: History, turn: int, start: Floats, grid: Grid) -> float:
    """The last move of the event time's whole path over the move before; 1 if it is no shorter."""
    beta = event.beta[turn][: event.reached[turn]]
    last = event.beta[turn - 1][: event.reached[turn - 1]]
    before = event.beta[turn - 2][: event.reached[turn - 2]] if turn > 1 else start
    move = path_change(beta, last, grid.points, grid.step, 1.0)
    earlier_move = path_change(last, before, grid.points, grid.step, 1.0)
    return move / earlier_move if move < earlier_move < np.inf else 1.0


@step
def settle(
    event: History, censoring: History, turn: int, start: Floats, grid: Grid, scale: float, settled_in: Ints
) -> bool:
    """Note this round for each tau at which a resample has converged, and return whether it has at all of them.

    Each tau keeps the estimates of its own round, so that they do not depend on which other taus are asked for.
    """
    beta = event.beta[turn][: event.reached[turn]]
    last_beta = event.beta[turn - 1][: event.reached[turn - 1]]
    alpha = censoring.beta[turn][: censoring.reached[turn]]
    last_alpha = censoring.beta[turn - 1][: censoring.reached[turn - 1]]
    slowing = _slowing(event, turn, start, grid)
    everywhere = True
    passed = 0  # grid points
    for stop in range(grid.output.size):
        passed += grid.on_grid[stop]
        t = grid.output[stop]
        if t < 0 or settled_in[t] != NEVER:
            continue
        tau = grid.points[passed]
        event_change = path_change(beta, last_beta, grid.points, grid.step, tau)
        censoring_change = path_change(alpha[:passed], last_alpha[:passed], grid.points, grid.step, 1.0)
        steady = event_change <= _tolerance(beta, start, grid, scale, tau)
        steady &= _move_at(event, turn, t) <= _STEADY * scale
        steady &= slowing * censoring_change <= _TOLERANCE * scale
        steady &= slowing * _move_at(censoring, turn, t) <= _STEADY * scale
        if steady:
            settled_in[t] = turn
        everywhere &= steady
    return everywhere


@step
def judge(
    event: History, censoring: History, last: int, returned_to: int, grid: Grid, scale: float, out: Flags
) -> None:
    """Which estimates have converged: all, after a narrow cycle; otherwise those that stayed steady."""
    cycled = returned_to != NEVER
    first = returned_to + 1 if cycled else last + 1 - _LAST_ROUNDS
    width = 0.0
    for earlier in range(first, last):
        common = min(event.reached[last], event.reached[earlier])
        new = event.beta[last][:common]
        old = event.beta[earlier][:common]
        width = max(width, path_change(new, old, grid.points, grid.step, 1.0))
    if cycled and width <= _WIDEST_CYCLE * scale:
        return
    for margin, at_taus in enumerate((event.at_taus, censoring.at_taus)):
        for earlier in range(first, last + 1):
            for t in range(grid.outputs):
                out[margin, t] &= distance(at_taus[last, t], at_taus[earlier, t]) <= _STEADY * scale
