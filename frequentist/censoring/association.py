"""The association of semi-competing times, by the concordance equation of Hsieh et al. (2013, section 3.1):

    Σ over comparable pairs of w(X̃, Ỹ) [ I(concordant) − θ(π̂) / (θ(π̂) + 1) ] = 0,

where X̃ and Ỹ are the pair's smaller times, both of them observed, and π̂ = #{X > X̃, Y > Ỹ} / (n Ĝ(Ỹ)).

One sweep down the non-terminal times visits every pair without storing any. As everywhere, an event
precedes a censoring at the same time. Two events at the same time have no order, so such a pair is left
out; so is a subject paired with its own copy in a resample. For Frank and Gumbel the pairs are pooled
into 2,048 bins of π̂, each at its own mean, which moves Kendall's tau by less than 1e-6.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from frequentist.censoring.copulas import CLAYTON, STRONGEST, cross_ratio, parameter, weakest
from frequentist.censoring.kaplan_meier import Timeline, make_timeline
from frequentist.compiled import Flags, Floats, Ints, kernel
from frequentist.errors import DataError

PairWeight = Callable[[Floats, Floats], Floats]

_BINS = 2048
_WEIGHT_GRID = 512
_NO_PAIR = 1e-12  # of one pair's weight: counts are differences of sums, and carry rounding
_AT_ROOT = 1e-11  # of the concordant weight


class Pairs(NamedTuple):
    """One stratum's ranks. A key is twice a time's slot, plus 1 if it is censored."""

    order: Ints  # the rows by falling X key
    x_key: Ints
    y_key: Ints
    y_first: Ints  # the first slot of Y that is not before each row's X
    weight: Floats  # w on a grid; (1, 1) for w = 1
    x_cell: Ints  # by row
    y_cell: Ints  # by slot of Y


def weight_grid(times: Floats, observed: Flags) -> Floats:
    """Up to 512 of the observed times, at which a pair's weight is tabulated."""
    grid = np.unique(times[observed] if observed.any() else times)
    return grid[:: -(-len(grid) // _WEIGHT_GRID)]


def _cells(grid: Floats, times: Floats) -> Ints:
    """For each of the times, the last point of the grid that is not after it."""
    return np.maximum(np.searchsorted(grid, times, side="right") - 1, 0)


def make_pairs(x: Timeline, event: Flags, y: Timeline, terminal: Flags, weight: PairWeight | None) -> Pairs:
    x_key, y_key = 2 * x.slot + ~event, 2 * y.slot + ~terminal
    table, x_cell, y_cell = np.ones((1, 1)), np.zeros_like(x_key), np.zeros(len(y.times), np.int64)
    if weight is not None:
        x_grid = weight_grid(x.times[x.slot], event)
        y_grid = weight_grid(y.times[y.slot], terminal)
        x_cell = _cells(x_grid, x.times[x.slot])
        y_cell = _cells(y_grid, y.times)
        table = np.ones((len(x_grid), len(y_grid))) * weight(*np.meshgrid(x_grid, y_grid, indexing="ij"))
        if not (np.isfinite(table).all() and table.min() >= 0):
            raise DataError("pair_weight(x, y) must be finite and not negative at every pair of times.")
    y_first = np.searchsorted(y.times, x.times[x.slot])
    return Pairs(np.argsort(-x_key), x_key, y_key, y_first, np.ascontiguousarray(table), x_cell, y_cell)


@kernel
def _add(tree: Floats, key: int, amount: float) -> None:
    """Add to a Fenwick tree of sums over keys at or above a given one."""
    key += 1
    while key > 0:
        tree[key] += amount
        key -= key & -key


@kernel
def _from(tree: Floats, key: int) -> float:
    total, key = 0.0, key + 1
    while key < tree.size:
        total += tree[key]
        key += key & -key
    return total


class _Pooled(NamedTuple):
    """The comparable pairs, pooled into bins of π̂."""

    concordant: float  # the weight of the concordant pairs
    mass: Floats  # the weight of each bin's pairs
    joint: Floats  # their mean π̂


@kernel
def _pool_pairs(pairs: Pairs, weights: Floats, censoring: Floats, family: int) -> _Pooled:
    """Sweep down X. Each event i is paired with the rows j that have entered, whose X is later."""
    order, x_key, y_key, y_first, table, x_cell, y_cell = pairs
    n = order.size
    size = weights.sum()
    keys = 2 * censoring.size
    at = np.zeros(keys)  # the weight that has entered at each key of Y
    everyone = np.zeros(keys + 1)  # the same as a Fenwick tree
    deaths = np.zeros(keys + 1)  # and for the deaths alone
    counting = family == CLAYTON and table.size == 1  # θ and w are constant, so counts are enough
    bins = 1 if family == CLAYTON else _BINS
    mass = np.zeros(bins)
    joint = np.zeros(bins)
    concordant = 0.0
    entered = 0
    for i in order:
        if x_key[i] % 2 == 1 or weights[i] == 0:
            continue
        while entered < n and x_key[order[entered]] > x_key[i]:
            j = order[entered]
            entered += 1
            if weights[j] > 0:
                at[y_key[j]] += weights[j]
                _add(everyone, y_key[j], weights[j])
                _add(deaths, y_key[j], weights[j] * (y_key[j] % 2 == 0))

        # A pair is concordant if i dies first, and discordant if j does. k is the slot of that death, Ỹ.
        own = y_key[i] // 2
        beyond = _from(everyone, y_key[i] + 1)  # #{X > X̃, Y > Ỹ}
        if counting:
            mass[0] += weights[i] * table[0, 0] * max(_from(deaths, 0) - _from(deaths, y_key[i]), 0.0)
        earliest = own if counting else y_first[i]
        for k in range(own, earliest - 1, -1):
            if k < own:
                beyond += at[2 * k + 1] + at[2 * k + 2]
            elif y_key[i] % 2 == 1:
                beyond += at[2 * k + 1]
            own_death = 2 * k == y_key[i]
            amount = beyond if own_death else (0.0 if counting else at[2 * k])
            if amount > 0:
                amount *= weights[i] * table[x_cell[i], y_cell[k]]
                share = min(beyond / (size * censoring[k]), 1.0)
                b = int(np.sqrt(share) * (bins - 1))
                mass[b] += amount
                joint[b] += amount * share
                concordant += amount * own_death

    used = 0
    for b in range(bins):
        if mass[b] > counting * _NO_PAIR * table[0, 0] * size**2 / n**2:
            joint[used] = min(joint[b] / mass[b], 1.0)
            mass[used] = mass[b]
            used += 1
    return _Pooled(concordant, mass[:used], joint[:used])


@kernel
def _balance(pooled: _Pooled, family: int, kendall: float) -> float:
    """The left side of the equation, which falls as `kendall` rises."""
    a = parameter(family, kendall)
    total = pooled.concordant
    for b in range(pooled.mass.size):
        total -= pooled.mass[b] / (1 + 1 / cross_ratio(family, a, pooled.joint[b]))
    return total


@kernel
def estimate_kendall(pairs: Pairs, weights: Floats, censoring: Floats, family: int) -> float:
    """The root, or the end of the family's range if it lies beyond; NaN if no pair is comparable.

    `censoring` is Ĝ at each slot of Y.
    """
    pooled = _pool_pairs(pairs, weights, censoring, family)
    if pooled.mass.size == 0:
        return np.nan
    low = weakest(family)
    high = STRONGEST
    above = _balance(pooled, family, low)
    below = _balance(pooled, family, high)
    if above <= 0 or below >= 0:
        return low if above <= 0 else high

    # Regula falsi with the Illinois rule: an end that stays twice running has its value halved.
    root = low
    moved = 0
    for _ in range(100):
        root = low + (high - low) * above / (above - below)
        value = _balance(pooled, family, root)
        if abs(value) < _AT_ROOT * pooled.concordant:
            break
        if value > 0:
            low, above = root, value
            below /= 2 if moved > 0 else 1
            moved = 1
        else:
            high, below = root, value
            above /= 2 if moved < 0 else 1
            moved = -1
    return root


def has_comparable_pair(time: Floats, event: Flags, end: Floats, terminal: Flags) -> bool:
    """Whether two of these rows can be ordered on both times, without which the equation is empty."""
    one_group = np.zeros(len(time), np.int64)
    y = make_timeline(end, one_group)
    pairs = make_pairs(make_timeline(time, one_group), event, y, terminal, None)
    return not np.isnan(estimate_kendall(pairs, np.ones(len(time)), np.ones(len(y.times)), CLAYTON))


def error_under_independence(rows: Any) -> Any:
    """The standard error of Kendall's tau in so many complete and independent pairs of times."""
    return 2 / (3 * np.sqrt(rows))
