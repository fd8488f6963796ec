"""From a test statistic to the end of an interval, on one side of the estimate.

The rank score statistic is a step function of the null value, and need not rise away from the estimate: it
flickers, and it falls again or becomes undefined as the null pushes rows beyond a limit. Distances are in rough
standard errors.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

_FARTHEST = 1e4  # an end beyond is infinite
_PRECISION = 2e-3  # of the distance from the estimate to the end
_NEAREST = 0.01  # the precision of a nearer end is as for this distance
_RUNGS = (1.5, 2, 2.6, 3.4, 4.5, 6, 9, 14, 25, 100, 500, _FARTHEST)  # closest where ends are most often found
_EDGE_STEPS = 6  # halvings towards the point at which the statistic becomes undefined
_DECISIVE = 30.0  # p = 4e-8: no interval has a level so high that more precision would matter


class Probe(NamedTuple):
    distance: float
    statistic: float


class RisingStatistic:
    """A statistic made to rise with the distance, so that an interval holds just the nulls that it accepts.

    Ends and p-values come from one search, whose probes depend on neither the level nor the null: outwards
    along fixed rungs, then by halving. Each probe's statistic is held between those of the probes around it.
    Where the statistic rises anyway, that changes nothing.
    """

    def __init__(self, statistic: Callable[[float], float]) -> None:
        self._statistic = cache(statistic)

    def at(self, distance: float) -> float:
        """The statistic of the null at this distance."""
        if distance == 0:
            return 0.0
        inner, outer = self._bracket(lambda probe: probe.distance >= distance, enough=_DECISIVE)
        if inner.statistic > _DECISIVE:
            return float(np.fmax(inner.statistic, self._statistic(distance)))
        return self._between(inner, outer, distance).statistic

    def end(self, critical: float, null: float) -> float:
        """The distance at which the statistic passes `critical`; exactly so for the distance `null`."""
        inner, outer = self._bracket(lambda probe: probe.statistic > critical)
        if inner.distance < null <= outer.distance:
            return inner.distance if self.at(null) > critical else outer.distance
        return outer.distance if inner.distance else 0.0

    def _bracket(self, is_past: Callable[[Probe], bool], enough: float = np.inf) -> tuple[Probe, Probe]:
        """The last probe that is not past and the first that is, or else the first whose statistic is `enough`."""
        inner = Probe(0.0, 0.0)
        for distance in self._rungs():
            outer = Probe(distance, float(np.fmax(inner.statistic, self._statistic(distance))))
            if is_past(outer):
                break
            inner = outer
            if inner.statistic > enough:
                return inner, inner
        else:
            return inner, Probe(np.inf, inner.statistic)
        while not _is_precise(inner.distance, outer.distance) and inner.statistic <= enough:
            middle = self._between(inner, outer, (inner.distance + outer.distance) / 2)
            if is_past(middle):
                outer = middle
            else:
                inner = middle
        return inner, outer

    def _between(self, inner: Probe, outer: Probe, distance: float) -> Probe:
        if inner.statistic == outer.statistic:
            return Probe(distance, inner.statistic)
        at_least = float(np.fmax(inner.statistic, self._statistic(distance)))
        return Probe(distance, min(at_least, outer.statistic))

    def _rungs(self) -> Iterator[float]:
        """`_RUNGS`, and more where the statistic becomes undefined, as it is often largest just before."""
        defined: float | None = 0.0
        for rung in _RUNGS:
            if not np.isnan(self._statistic(rung)):
                defined = rung
                yield rung
            elif defined is not None:
                yield from self._towards_the_edge(defined, rung)
                defined = None

    def _towards_the_edge(self, defined: float, undefined: float) -> Iterator[float]:
        for _ in range(_EDGE_STEPS):
            middle = (defined + undefined) / 2
            if np.isnan(self._statistic(middle)):
                undefined = middle
            else:
                defined = middle
                yield middle


def bracketed_end(statistic: Callable[[float], float], critical: float, unit: float) -> float:
    """The first crossing that bracketing outwards meets, for the paper's test. `unit` is a rough standard error.

    The distances are those that `statistic` takes, and `critical` is a normal quantile.
    """
    inside = 0.0
    outside = 0.77 * critical * unit  # a little short of where a normal interval would end
    while not statistic(outside) > critical**2:
        if outside > _FARTHEST * unit:
            return np.inf
        inside = outside
        outside *= 1.5 if outside < 20 * unit else 4
    while not _is_precise(inside, outside, unit):
        middle = (inside + outside) / 2
        if statistic(middle) > critical**2:
            outside = middle
        else:
            inside = middle
    return (inside + outside) / 2 if inside else 0.0


def _is_precise(inside: float, outside: float, unit: float = 1.0) -> bool:
    return outside - inside <= _PRECISION * max(outside, _NEAREST * unit)
