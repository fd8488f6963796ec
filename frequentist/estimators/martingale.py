"""Quantile regression for semi-competing risks by martingale equations, with no strata and no smoothing.

X = T ∧ D ∧ C is the non-terminal time as seen, and Y = D ∧ C the terminal one. Both T and D follow a linear
quantile model, and one copula H joins their survival functions. The idea is akin to Li & Peng's (2015, JRSS B 77).

1. Only C censors D, so the quantiles of D are Peng & Huang's estimate on Y.
2. Given those and a Kendall's tau, the quantiles of T are the path of `ji_path`. Nothing alternates.
3. Kendall's tau is the root of an identity that censoring leaves alone. With s = Q_T(τ | x) ≤ t = Q_D(ν | x),

       P(X > s | Y > t, x) = H(1 − τ, 1 − ν) / (1 − ν).

   Observed less expected is summed over the rows with s ≤ t < Y, and integrated over τ and ν. The path of
   step 2 is traced anew for each value that is tried.

Peng & Huang's path ends when any covariate group runs out of deaths, but step 2 needs the other groups' quantiles
after that. So each row has a second, artificial death at a ceiling far past all follow-up. It counts for nothing
until a group runs out. That group's quantile then rests on the ceiling, out of the risk set, and the path goes on.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from frequentist.censoring.copulas import STRONGEST, Copula, family_code, log_joint_table, weakest
from frequentist.compiled import Flags, Floats, Ints, kernel
from frequentist.estimators.ji_grid import Grid, default_step, make_grid
from frequentist.estimators.ji_margin import MarginRows, last_needed, take_rows
from frequentist.estimators.ji_path import Path, make_margin, memo_for, trace
from frequentist.estimators.ji_quantiles import no_quantiles, quantiles_of
from frequentist.estimators.ji_search import quantiles_below
from frequentist.solver.screening import Rows

# The ceiling's height over the last follow-up, in standard deviations of Y. From 5 to 300 it makes no difference.
_CEILING = 30
_NODES_PER_UNIT = 20  # of Kendall's tau. Interpolating between nodes misses the root by about 0.001
_LEVEL_STRIDE = 4  # the identity takes every fourth level of T, as neighbouring levels say much the same
_ONE = np.uint64(1)  # unsigned indices skip the test for wrapping around
_TIE = 1e-10  # times closer than this, relative to the largest, differ by rounding alone


class TwoTimes(NamedTuple):
    """A sample, with both times on the scale of the link, and the copula's family."""

    rows: Rows
    y: Floats  # X
    event: Flags
    end: Floats  # Y
    terminal: Flags
    family: str


class Estimate(NamedTuple):
    """The solution for one set of case weights."""

    theta: Floats  # (taus, terms), NaN where the quantile is not identified
    exposure: Floats  # A of `ji_path` by tau and row
    kendall: float  # NaN if the data say nothing of it, and independence is then assumed


def _with_ceiling(rows: Rows, end: Floats, terminal: Flags) -> MarginRows:
    """The terminal margin, with a hinge for each death and another for each row at the ceiling."""
    deaths = np.flatnonzero(terminal)
    hinges = np.concatenate([deaths, np.arange(len(end))])
    height = _CEILING * (float(end.std()) or 1.0)
    return MarginRows(
        xt=rows.xt,
        y=end,
        offset=np.zeros(len(end)),
        on_plane=1 - terminal / 2,
        events=hinges,
        event_rows=take_rows(rows, hinges),
        event_y=np.concatenate([end[deaths], np.full(len(end), end.max() + height)]),
        first=False,
        jump=10 * height,  # rising to the ceiling must not end the path
    )


@lru_cache(maxsize=2 * _NODES_PER_UNIT)
def _node_tables(copula: Copula, step: float) -> tuple[Grid, Floats]:
    """The grid for a copula, and by [j, k] the integral of H(1 − τ_{j+1}, 1 − ν) / (1 − ν) over ν up to point k."""
    grid = make_grid(copula, step, (), fine=True)
    survival = 1 - grid.points
    conditional = np.exp(log_joint_table(copula.code, copula.parameter, survival[1:], survival)) / survival
    return grid, np.cumsum(conditional * np.diff(grid.points, prepend=0.0), axis=1)


@kernel
def _excess_by_row(
    quantiles: Floats,
    levels: Ints,
    x: Floats,
    y: Floats,
    u: Floats,
    deaths: Floats,
    points: Floats,
    expected: Floats,
) -> tuple[Floats, Floats]:
    """Step 3: each row's integrals over s ≤ t < Y of I(X > s) less its expectation, and of 1. A tie counts half.

    Args:
        quantiles: s by row and level.
        levels: The grid points of the path of T that are used.
        x: The non-terminal times.
        y: The terminal times.
        u: The case weights.
        deaths: Each row's t at every grid point, as in `Quantiles`.
        points: The grid points.
        expected: The integrals of `_node_tables`.
    """
    tie = 0.0
    for i in range(x.size):
        tie = max(tie, _TIE * abs(x[i]), _TIE * abs(y[i]))
    excess = np.empty(x.size)
    total = np.empty(x.size)
    for i in range(x.size):
        # The row's levels of D with s ≤ t < Y are those after the `first`, up to the `last`.
        first = 0
        last = quantiles_below(deaths, i, y[i] - tie, 0)
        row_excess = row_total = 0.0
        for position in range(levels.size):
            s = quantiles[i, position]
            if not s < y[i]:
                continue
            j = np.uint64(levels[position])
            first = quantiles_below(deaths, i, s - tie, first + _LEVEL_STRIDE)
            low = np.uint64(min(first, last))
            high = np.uint64(last)
            width = points[j + _ONE] - points[j]
            span = points[high] - points[low]
            observed = 0.5 * (x[i] > s - tie) + 0.5 * (x[i] > s + tie)
            row_excess += width * (observed * span - (expected[j, high] - expected[j, low]))
            row_total += width * span
        excess[i] = u[i] * row_excess
        total[i] = u[i] * row_total
    return excess, total


class _WeightedSample:
    """One set of case weights, with the quantiles of D (step 1), on which the other two steps rest."""

    def __init__(self, data: TwoTimes, weights: Floats) -> None:
        self.family = data.family
        self.step = default_step(len(weights))
        drawn = np.flatnonzero(weights)  # a third of a bootstrap sample has weight 0
        rows = take_rows(data.rows, drawn)
        self.u = weights[drawn]
        self.event = make_margin(rows, data.y[drawn], data.event[drawn], first=True)
        self.terminal = _with_ceiling(rows, data.end[drawn], data.terminal[drawn])

        grid = _node_tables(Copula(self.family, 0.0), self.step)[0]
        path = trace(
            margin=self.terminal,
            u=self.u,
            other=no_quantiles(len(drawn)),
            grid=grid,
            capped=False,
            most=len(grid.points),
            memo=memo_for(self.terminal, grid),
            keep_exposure=False,
        )
        self.death_quantiles = quantiles_of(path.beta, rows.xt, grid.points, last_needed(self.terminal))
        self.deaths = self.death_quantiles.table
        self.memo = memo_for(self.event, grid)  # the paths for neighbouring values of Kendall's tau are close

    def _trace(self, grid: Grid, most: int, keep_exposure: bool) -> Path:
        same_stops = len(grid.output) == len(self.memo.beta)
        memo = self.memo if same_stops else memo_for(self.event, grid)
        return trace(self.event, self.u, self.death_quantiles, grid, False, most, memo, keep_exposure)

    def path(self, kendall: float, taus: Floats) -> Path:
        """Step 2, as far as the last of the rising `taus`."""
        grid = make_grid(Copula(self.family, kendall), self.step, tuple(taus), fine=True, whole=False)
        return self._trace(grid, most=int(np.searchsorted(grid.points, taus[-1])), keep_exposure=True)

    def excess(self, kendall: float) -> float:
        """The mean of observed less expected: positive if the data ask for a larger value, NaN if they are silent."""
        excess, total = self.excess_by_row(kendall)
        return float(excess.sum() / total.sum()) if total.any() else np.nan

    def excess_by_row(self, kendall: float) -> tuple[Floats, Floats]:
        """Steps 2 and 3 at a trial value."""
        grid, expected = _node_tables(Copula(self.family, kendall), self.step)
        beta = self._trace(grid, most=len(grid.points), keep_exposure=False).beta
        levels = np.arange(0, len(beta), _LEVEL_STRIDE)
        return _excess_by_row(
            quantiles=self.event.xt.T @ beta[levels].T,
            levels=levels,
            x=self.event.y,
            y=self.terminal.y,
            u=self.u,
            deaths=self.deaths,
            points=grid.points,
            expected=expected,
        )

    def kendall(self, start: float) -> float:
        """Walk along the nodes from `start` until `excess` changes sign, or to the end of the family's range."""
        lattice = np.arange(-_NODES_PER_UNIT, _NODES_PER_UNIT + 1) / _NODES_PER_UNIT
        nodes = np.unique(np.clip(lattice, weakest(family_code(self.family)), STRONGEST)).tolist()
        at = int(np.argmin(np.abs(np.subtract(nodes, start))))
        here = self.excess(nodes[at])
        direction = 1 if here > 0 else -1
        while not np.isnan(here) and 0 <= at + direction < len(nodes):
            there = self.excess(nodes[at + direction])
            if here * there <= 0:
                share = here / (here - there) if here else 0.0
                return nodes[at] + share * (nodes[at + direction] - nodes[at])
            at += direction
            here = there
        return np.nan if np.isnan(here) else nodes[at]


def estimate_kendall(data: TwoTimes, u: Floats, start: float) -> float:
    """Kendall's tau with case weights `u`, searched for from `start`; NaN if the data say nothing of it."""
    return _WeightedSample(data, u).kendall(start)


def association_trend(data: TwoTimes, u: Floats, kendall: float) -> Floats:
    """The covariance of each term with the rows' excess in step 3. It is near 0 if one Kendall's tau suits all."""
    sample = _WeightedSample(data, u)
    excess, total = sample.excess_by_row(kendall)
    if not total.any():
        return np.full(len(data.rows.xt), np.nan)
    return sample.event.xt @ (excess - total * excess.sum() / total.sum()) / total.sum()


def estimate(data: TwoTimes, u: Floats, taus: Floats, kendall: float, *, fixed: bool) -> Estimate:
    """The estimates at the rising `taus`. Unless `kendall` is `fixed`, it is where the search for it starts."""
    sample = _WeightedSample(data, u)
    if not fixed:
        kendall = sample.kendall(kendall)
    path = sample.path(0.0 if np.isnan(kendall) else kendall, taus)
    exposure = np.zeros((len(taus), len(u)))
    exposure[:, u > 0] = path.exposure
    return Estimate(theta=path.at_taus, exposure=exposure, kendall=kendall)
