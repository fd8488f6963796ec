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

from frequentist.censoring.copulas import Copula, log_joint_table
from frequentist.compiled import Flags, Floats, Ints, kernel
from frequentist.estimators.ji_quantiles import quantiles_of
from frequentist.solver.linear import distance

SAME_TAU = 1e-11  # taus closer than this differ by rounding alone
_FIRST_POINT = 2e-5  # of the fine grid: under one expected event in 50,000 rows
_GROWTH = 0.15  # of tau, from one of its points to the next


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
def _lay_out(step: float, taus: tuple[float, ...], fine: bool) -> tuple[Grid, Floats]:
    """A grid without its hazards, and the tau of each stop."""
    points = grid_points(step, fine)
    stops = np.union1d(points[1:], taus)
    grid = Grid(
        points=points,
        hazard=np.empty((0, 0)),
        on_grid=np.isin(stops, points),
        output=np.where(np.isin(stops, taus), np.searchsorted(taus, stops), -1),
        step=step,
        outputs=len(taus),
        fine=fine,
    )
    return grid, stops


@lru_cache(maxsize=4)
def make_grid(
    copula: Copula, step: float, taus: tuple[float, ...], fine: bool = False, whole: bool = True
) -> Grid:
    """The grid of `grid_points`, with stops at the rising `taus`, and the hazards that `copula` implies.

    Unless the `whole` is wanted, the hazards are NaN past the first grid point that reaches the last tau.
    """
    grid, stops = _lay_out(step, taus, fine)
    points = grid.points
    other = points.copy()
    if fine:
        other[1:] += np.diff(points[1:], append=1.0) / 2
    last = np.inf if whole or taus[-1] > points[-1] else points[np.searchsorted(points, taus[-1])]
    own = np.append(0.0, stops[stops <= last])
    log_joint = log_joint_table(copula.code, copula.parameter, 1 - own, 1 - other)
    point_below = np.searchsorted(own, points[np.searchsorted(points, own[1:]) - 1])

    hazard = np.empty((len(stops), len(points)))
    np.subtract(log_joint[point_below], log_joint[1:], out=hazard[: len(own) - 1])
    hazard[len(own) - 1 :] = np.nan
    return grid._replace(hazard=hazard)


def last_tau(grid: Grid, path: Floats) -> float:
    """The tau at which a path of coefficients ends; 0 if it is empty."""
    return float(grid.points[len(path)])


def points_up_to(grid: Grid, tau: float) -> int:
    """How many grid points lie in (0, tau]."""
    return int(np.searchsorted(grid.points, tau + SAME_TAU, side="right")) - 1


def fitted_quantiles(xt: Floats, path: Floats, offset: Floats, grid: Grid) -> Floats:
    """The table of `Quantiles` for a path, less each row's offset."""
    return quantiles_of(path, xt, grid.points, np.full(len(offset), np.inf)).table - offset[:, None]


@kernel
def path_change(new: Floats, old: Floats, points: Floats, step: float, tau: float) -> float:
    """The mean distance between two paths over their common taus; infinite if one is much the longer.

    Above `tau`, a grid point counts by its survival relative to that at `tau`. With 1, all count in full.
    """
    common = min(new.shape[0], old.shape[0])
    overhang = points[max(new.shape[0], old.shape[0])] - points[common]
    if overhang > step + 0.1 * points[common] + SAME_TAU:
        return np.inf
    total = 0.0
    span = 0.0
    for j in range(common):
        width = points[j + 1] - points[j]
        if points[j] > tau:
            width *= (1 - points[j]) / (1 - tau)
        total += distance(new[j], old[j]) * width
        span += width
    return total / span if common else 0.0
