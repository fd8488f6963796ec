"""Wang & Fygenson's (2009) quantile rank score test, (2.8) to (2.10), and its inversion (section 2.4.1).

The hypothesis is any set of linear constraints. Sums over the pairs of a subject's rows come from the
subject's totals, in linear time. As printed, a residual of zero counts as positive.

Departures from the printed text:

- By default δ̂ − τ² is the mean product of centred signs over the pairs. The printed δ̂, the share of pairs that are both
  negative, has the same limit. But it is low by about τp/n, as p residuals are zero, and the cluster size
  multiplies that error: with ten subjects a 5% test could reject a third of the time.
- On rounded data more residuals are zero than there are coefficients. Counting them all as positive biases
  the scores and δ̂. They then count as negative by the fractions
  that solve the fit's own estimating equation, which errs on the safe side.
- The sign correlation that δ̂ implies is kept where V_n is positive definite.
- T_n is a step function that need not be convex, so the ends of an interval are found by bracketing
  outwards from the estimate, and may be infinite.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from frequentist.compiled import Flags, Floats
from frequentist.estimators import powell
from frequentist.groups import Groups
from frequentist.solver.screening import make_rows, tie_tolerance

_FARTHEST = 1e4  # in rough standard errors; an end beyond is infinite
_PRECISION = 2e-3  # of the distance from the estimate to the end


class Score(NamedTuple):
    statistic: float  # NaN if the rows fitted between their limits say nothing about the hypothesis
    delta: float


def _negative(residuals: Floats, tolerance: float, active: Flags, xt: Floats, tau: float) -> Floats:
    """I(û < 0) on the active rows, for a fit on the columns `xt`, which are 0 on the others."""
    negative, zero = 1.0 * (active & (residuals < -tolerance)), active & (np.abs(residuals) <= tolerance)
    if zero.sum() > len(xt):
        negative[zero] = 0.5
        if len(xt):
            shift = np.linalg.lstsq(xt[:, zero], xt @ (tau - negative), rcond=1e-9)[0]
            negative[zero] = np.clip(0.5 + shift, 0, 1)
    return negative


def _variance(z: Floats, active: Flags, negative: Floats, test: "RankScore") -> tuple[Floats, float]:
    """n·V_n of (2.9) for scores `z` (constraints, rows) that are 0 on inactive rows; and δ̂."""
    clusters, tau = test.clusters, test.tau
    counted = np.bincount(clusters.codes, active)
    centre = tau if test.centred else 0.0
    signs = (negative - centre) * active
    summed = np.bincount(clusters.codes, signs)
    pairs = counted @ (counted - 1)
    delta = centre**2 + (summed @ summed - signs @ signs) / pairs if pairs and test.dependent else tau**2
    gamma = clusters.admissible(float(delta - tau**2) / (tau - tau**2))
    totals = clusters.totals(z)
    return tau * (1 - tau) * ((1 - gamma) * z @ z.T + gamma * totals @ totals.T), float(delta)


class Hypothesis:
    """Constraints Lθ = null on the whitened coefficients, with the design split into Z and X once."""

    def __init__(self, test: "RankScore", constraints: Floats) -> None:
        self.test, count = test, len(constraints)
        basis, triangle = np.linalg.qr(constraints.T, mode="complete")
        self.triangle, self.free = triangle[:count].T, basis[:, count:]
        xt = test.data.rows.xt
        self.zt, self.xt = basis[:, :count].T @ xt, self.free.T @ xt
        self.rows = make_rows(self.xt) if len(self.xt) else None

    def score(self, null: Floats) -> Score:
        test, (_, y, lower, upper) = self.test, self.test.data
        fitted = np.linalg.solve(self.triangle, null) @ self.zt
        if self.rows is not None:
            shifted = powell.LimitedData(self.rows, y - fitted, lower - fitted, upper - fitted)
            alpha = powell.minimise(shifted, np.ones(len(y)), test.tau, test.beta @ self.free)[0]
            fitted = fitted + alpha @ self.xt
        tolerance = test.tolerance + 1e-12 * np.abs(fitted).max()
        active = (fitted > lower + tolerance) & (fitted < upper - tolerance)
        xt, z = self.xt * active, self.zt * active
        negative = _negative(y - fitted, tolerance, active, xt, test.tau)
        if self.rows is not None:
            z -= np.linalg.lstsq(xt @ xt.T, xt @ z.T, rcond=1e-12)[0].T @ xt
        variance, delta = _variance(z, active, negative, test)
        if np.linalg.eigvalsh(variance)[0] < 1e-12 * len(y):
            return Score(np.nan, delta)
        total = z @ (test.tau - negative)
        return Score(float(total @ np.linalg.solve(variance, total)), delta)


@dataclass(frozen=True, eq=False)
class RankScore:
    """Rank score inference at one quantile, around the whitened estimate `beta`."""

    data: powell.LimitedData
    clusters: Groups
    tau: float
    beta: Floats
    dependent: bool  # False gives the paper's comparator "Indep", with δ = τ²
    centred: bool = True  # False gives δ̂ as printed

    @cached_property
    def tolerance(self) -> float:
        """Residuals this small are zero. The responses set the scale where the fit is itself zero."""
        return 100 * tie_tolerance(self.beta) + 1e-12 * float(np.abs(self.data.y).mean())

    def shape(self) -> tuple[Floats, float]:
        """The covariance of Theorem 2.1 times f(0)², and δ̂ at the estimate."""
        xt = self.data.rows.xt
        active = powell.active_rows(self.data, self.beta)
        negative = _negative(self.data.y - self.beta @ xt, self.tolerance, active, xt * active, self.tau)
        variance, delta = _variance(xt * active, active, negative, self)
        bread = np.linalg.inv((xt * active) @ xt.T)
        return bread @ variance @ bread, delta

    def interval(self, direction: Floats, level: float) -> tuple[float, float, float]:
        """The ends of the interval for direction'θ, and the statistic that tests it against 0."""
        hypothesis, centre = Hypothesis(self, direction[None]), float(direction @ self.beta)
        critical = ndtri(0.5 + level / 2)
        sizes = np.abs(self.data.y - self.beta @ self.data.rows.xt)[powell.active_rows(self.data, self.beta)]
        sizes = sizes[sizes > self.tolerance]
        statistic = hypothesis.score(np.zeros(1)).statistic
        if not len(sizes):  # a perfect fit
            return centre, centre, statistic
        rough = 4 * np.median(sizes) * np.sqrt(direction @ self.shape()[0] @ direction)

        def reach(sign: float) -> float:
            def rejected(distance: float) -> bool:
                return hypothesis.score(np.array([centre + sign * distance])).statistic > critical**2

            inside, outside = 0.0, 0.77 * critical * rough
            while not rejected(outside):
                if outside > _FARTHEST * rough:
                    return np.inf
                inside, outside = outside, outside * (1.5 if outside < 20 * rough else 4)
            while outside - inside > _PRECISION * max(outside, 0.01 * rough):
                middle = (inside + outside) / 2
                inside, outside = (inside, middle) if rejected(middle) else (middle, outside)
            return (inside + outside) / 2 if inside else 0.0

        return centre - reach(-1.0), centre + reach(1.0), statistic
