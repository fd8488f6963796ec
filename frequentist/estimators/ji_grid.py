"""The grid of taus on which a coefficient path is solved, and the integrals over it.

A path is a step function: its j-th row holds the coefficients at `points[j + 1]`, and stands for the taus
between `points[j]` and there.

The papers' grid is even, and their sums take each step at its left end. That leaves two biases, which the
fine grid removes:

- The first step counts every row as at risk, however many have left before the first fitted quantile. This
  moves the whole path when events are rare. The fine grid grows geometrically from almost 0, until its steps
  are as wide as the even grid's.
- The risk set and the other margin's survival lag behind, the latter by a whole step on average, which
  strong dependence magnifies. On the fine grid the exposure is summed by the trapezoid rule, and between two
  of its quantiles the other margin's survival is taken half way.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from frequentist.censoring.copulas import Copula, joint_table
from frequentist.compiled import Flags, Floats, Ints, kernel, vector_kernel
from frequentist.solver.linear import distance

SAME_TAU = 1e-11  # taus closer than this differ by rounding alone
_FIRST_POINT = 2e-5  # of the fine grid: under one expected event in 50,000 rows
_GROWTH = 0.15  # of tau, from one of its points to the next
_ONE = np.uint64(1)  # unsigned indices skip the test for wrapping around


class Grid(NamedTuple):
    """The stops of a path in rising order: the grid points, and the taus asked for between them."""

    points: Floats  # from 0, which is no stop
    hazard: Floats  # [stop, k]: the fall in log H since the last grid point, past k of the other's quantiles
    on_grid: Flags  # by stop
    output: Ints  # which requested tau a stop is, or -1
    step: float  # the widest spacing
    outputs: int  # the number of requested taus
    fine: bool


def default_step(rows: int) -> float:
    """The grid leaves a bias of the order of its step, so the default shrinks as the standard errors do."""
    if rows <= 2000:
        return 0.01
    return 0.005 if rows <= 5000 else 0.0025


def grid_points(step: float, fine: bool) -> Floats:
    """The multiples of `step` from 0 to below 1. If `fine`, a geometric run takes the place of the first few."""
    even = (step * np.arange(np.ceil(1 / step - 1e-9))).round(12)
    if not fine:
        return even
    junction = min(int(np.ceil(1 / _GROWTH)), len(even) - 1)
    count = np.ceil(np.log(even[junction] / _FIRST_POINT) / np.log1p(_GROWTH))
    run = even[junction] / (1 + _GROWTH) ** np.arange(count, 0, -1)
    return np.concatenate([[0.0], run, even[junction:]])


@lru_cache(maxsize=4)
def make_grid(copula: Copula, step: float, taus: tuple[float, ...], fine: bool = False) -> Grid:
    """The grid of `grid_points`, with stops at the rising `taus`, and the hazards that `copula` implies."""
    points = grid_points(step, fine)
    stops = np.union1d(points[1:], taus)
    on_grid = np.isin(stops, points)
    point_below = np.searchsorted(points, stops) - 1
    other = points.copy()
    if fine:
        other[1:] += np.diff(points[1:], append=1.0) / 2

    def log_joint(own: Floats) -> Floats:
        return np.log(joint_table(copula.code, copula.parameter, 1 - own, 1 - other))

    at_points = log_joint(points)
    at_stops = np.empty((len(stops), len(points)))
    at_stops[on_grid] = at_points[1:]
    at_stops[~on_grid] = log_joint(stops[~on_grid])
    return Grid(
        points=points,
        hazard=at_points[point_below] - at_stops,
        on_grid=on_grid,
        output=np.where(np.isin(stops, taus), np.searchsorted(taus, stops), -1),
        step=step,
        outputs=len(taus),
        fine=fine,
    )


def last_tau(grid: Grid, path: Floats) -> float:
    """The tau at which a path of coefficients ends; 0 if it is empty."""
    return float(grid.points[len(path)])


@kernel
def points_up_to(grid: Grid, tau: float) -> int:
    """How many grid points lie in (0, tau]."""
    count = 0
    while count + 1 < grid.points.size and grid.points[count + 1] <= tau + SAME_TAU:
        count += 1
    return count


@vector_kernel
def _along_path(xt: Floats, path: Floats, offset: Floats) -> Floats:
    """x'β less the offset, by row and grid point, between a column of -inf and one of inf."""
    p, n = xt.shape
    count = path.shape[0]
    by_term = np.empty((p, count))
    for j in range(count):
        for k in range(p):
            by_term[k, j] = path[j, k]
    table = np.empty((n, count + 2))
    for i in range(n):
        table[i, 0] = -np.inf
        table[i, count + 1] = np.inf
        for j in range(count):
            table[i, j + 1] = -offset[i]
        for k in range(p):
            factor = xt[k, i]
            for j in range(count):
                table[i, j + 1] += factor * by_term[k, j]
    return table


@kernel
def _sort_rows(table: Floats) -> None:
    """An insertion sort, as quantiles seldom cross."""
    for i in range(table.shape[0]):
        for j in range(1, table.shape[1] - 2):
            at = np.uint64(j)
            value = table[i, at + _ONE]
            if table[i, at] > value:
                while table[i, at] > value:
                    table[i, at + _ONE] = table[i, at]
                    at -= _ONE
                table[i, at + _ONE] = value


@kernel
def _rearrange_rows(table: Floats, points: Floats) -> None:
    """Sort each row's values with the widths of their taus, and read that distribution at the grid points."""
    count = table.shape[1] - 2
    midpoints = np.full(count + 1, np.inf)
    for j in range(count):
        midpoints[j] = (points[j] + points[j + 1]) / 2
    values = np.full(count + 1, -np.inf)  # the first entry is a fence
    widths = np.zeros(count + 1)
    for i in range(table.shape[0]):
        distinct = np.uint64(0)
        at = np.uint64(0)
        for j in range(count):
            value = table[i, j + 1]
            if value != values[at]:  # near 0, a plane stays for many grid points
                distinct += _ONE
                at = distinct
                while values[at - _ONE] > value:
                    values[at] = values[at - _ONE]
                    widths[at] = widths[at - _ONE]
                    at -= _ONE
                values[at] = value
                widths[at] = 0.0
            widths[at] += points[j + 1] - points[j]

        filled = np.uint64(0)
        distribution = 0.0
        for k in range(1, np.int64(distinct) + 1):
            distribution += widths[k]
            while midpoints[filled] < distribution:
                filled += _ONE
                table[i, filled] = values[k]


@kernel
def fitted_quantiles(xt: Floats, path: Floats, offset: Floats, grid: Grid) -> Floats:
    """Each row's quantiles at the grid points of a path, less its offset, fenced by -inf and inf.

    Fitted quantiles can cross. They are put in order as (2.6) does: the row's distribution function at t is
    the total width of the taus whose fitted quantile is below t, here taken to the nearest grid point.
    """
    table = _along_path(xt, path, offset)
    if grid.fine:
        _rearrange_rows(table, grid.points)
    else:  # the widths are equal
        _sort_rows(table)
    return table


@kernel
def path_change(new: Floats, old: Floats, grid: Grid) -> float:
    """The mean distance between two paths over their common taus; infinite if one is much the longer."""
    points = grid.points
    common = min(new.shape[0], old.shape[0])
    overhang = points[max(new.shape[0], old.shape[0])] - points[common]
    if overhang > grid.step + 0.1 * points[common] + SAME_TAU:
        return np.inf
    mean = 0.0
    for j in range(common):
        mean += distance(new[j], old[j]) * (points[j + 1] - points[j]) / points[common]
    return mean
