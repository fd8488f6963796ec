"""The exact minimum of Powell's objective along a whole line.

With the fitted values at `fitted + t·speed`, the objective is piecewise linear in t. Up to a constant,

    Q(t) = slope·t + Σ bend_k·max(t − at_k, 0),

with a convex kink (bend > 0) where a row's fit passes its response, and a concave one where it passes a limit.
The minimum is at a convex kink. Sorting them all would cost most of a fit, so they are binned: that gives Q at
each bin's ends, and only the bins that could hide a lower value are sorted.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats, Ints, kernel

_MOST_BINS = 256
_PARALLEL = 1e-10  # a row that moves more slowly than this lies in the plane of the line, but for rounding
_CLEARLY_LOWER = 1e-3  # of `gain`: among kinks that tie but for rounding, the first is kept


class Kinks(NamedTuple):
    """Q along a line."""

    at: Floats
    bend: Floats  # the change of slope
    slope: float  # to the left of every kink
    scale: float  # the mean size of a residual, which sets the width of the bins


class KinkBins(NamedTuple):
    """Sums over the kinks of each bin. The bins are in the order of t."""

    home: Ints  # the bin of each kink
    bend: Floats
    moment: Floats  # Σ bend·at
    convex: Floats  # Σ max(bend, 0)
    first: Floats  # the least `at`
    last: Floats


@kernel
def find_kinks(
    y: Floats, lower: Floats, upper: Floats, u: Floats, w: Floats, tau: float, fitted: Floats, speed: Floats
) -> Kinks:
    """Q along `fitted + t·speed`, for case weights `u` and hinge weights `w`."""
    at = np.empty(3 * y.size)
    bend = np.empty(3 * y.size)
    count = 0
    slope = 0.0
    scale = 1e-300  # never 0, even for a perfect fit
    for i in range(y.size):
        pace = abs(speed[i])
        if pace < _PARALLEL or u[i] == 0:
            continue
        at[count] = (y[i] - fitted[i]) / speed[i]
        bend[count] = w[i] * pace
        count += 1
        scale += abs(y[i] - fitted[i])
        if y[i] > lower[i] > -np.inf:
            at[count] = (lower[i] - fitted[i]) / speed[i]
            bend[count] = -tau * u[i] * pace
            count += 1
        if y[i] < upper[i] < np.inf:
            at[count] = (upper[i] - fitted[i]) / speed[i]
            bend[count] = -(1 - tau) * u[i] * pace
            count += 1
        # Far to the left, a row's loss still changes only if no limit stops its fit on that side.
        if speed[i] > 0 and lower[i] == -np.inf and y[i] > lower[i]:
            slope -= tau * u[i] * pace
        elif speed[i] < 0 and upper[i] == np.inf:
            slope -= (1 - tau) * u[i] * pace
    return Kinks(at[:count], bend[:count], slope, scale / y.size)


@kernel
def _bin(kinks: Kinks) -> KinkBins:
    """Bins that are narrow near t = 0, where most kinks are, and reach to infinity on both sides."""
    count = min(_MOST_BINS, 2 + kinks.at.size // 4)
    bins = KinkBins(
        home=np.empty(kinks.at.size, np.int64),
        bend=np.zeros(count),
        moment=np.zeros(count),
        convex=np.zeros(count),
        first=np.full(count, np.inf),
        last=np.full(count, -np.inf),
    )
    for k in range(kinks.at.size):
        at = kinks.at[k]
        bins.home[k] = min(int(0.5 * count * (1 + at / (kinks.scale + abs(at)))), count - 1)
    # A loop of its own, so that the one above vectorises.
    for k in range(kinks.at.size):
        at = kinks.at[k]
        bend = kinks.bend[k]
        b = np.uint64(bins.home[k])
        bins.bend[b] += bend
        bins.moment[b] += bend * at
        bins.convex[b] += max(bend, 0.0)
        bins.first[b] = min(bins.first[b], at)
        bins.last[b] = max(bins.last[b], at)
    return bins


@kernel
def _floor(bins: KinkBins, b: int, slope: float, moment: float) -> float:
    """A value that Q cannot go below in bin `b`, which it enters as slope·t − moment."""
    left = slope * bins.first[b] - moment
    right = (slope + bins.bend[b]) * bins.last[b] - moment - bins.moment[b]
    # Q sags most below its chord if all the convex bends are in the middle.
    return min(left, right) - 0.25 * bins.convex[b] * (bins.last[b] - bins.first[b])


@kernel
def _in_order(at: Floats, home: Ints, b: int, room: Ints) -> Ints:
    """The kinks of bin `b` from left to right, in `room`. A Shell sort is short to compile, and quick on so few."""
    size = 0
    for k in range(home.size):
        room[size] = k
        size += home[k] == b
    gap = size
    while gap > 1:
        gap = gap // 3 + (gap % 3 > 0)
        for k in range(gap, size):
            moving = room[k]
            j = k
            while j >= gap and at[room[j - gap]] > at[moving]:
                room[j] = room[j - gap]
                j -= gap
            room[j] = moving
    return room[:size]


@kernel
def lowest_point(kinks: Kinks, gain: float) -> float:
    """The t that minimises Q, or 0 if none lowers it by more than `gain`."""
    at_zero = 0.0
    for k in range(kinks.at.size):
        at_zero += kinks.bend[k] * max(-kinks.at[k], 0.0)
    best = 0.0
    least = at_zero - gain

    bins = _bin(kinks)
    room = np.empty(kinks.at.size, np.int64)
    slope = kinks.slope  # Q enters each bin as slope·t − moment
    moment = 0.0
    for b in range(bins.bend.size):
        if bins.convex[b] > 0 and _floor(bins, b, slope, moment) < least:
            slope_here = slope
            moment_here = moment
            for k in _in_order(kinks.at, bins.home, b, room):
                value = slope_here * kinks.at[k] - moment_here
                if value < least - gain * _CLEARLY_LOWER:
                    best = kinks.at[k]
                    least = value
                slope_here += kinks.bend[k]
                moment_here += kinks.bend[k] * kinks.at[k]
        slope += bins.bend[b]
        moment += bins.moment[b]
    return best
