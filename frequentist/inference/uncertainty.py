"""From an estimate's uncertainty, in whatever form it comes, to standard errors, intervals and tests.

Everything is asked of linear combinations of the whitened coefficients, called directions, so that terms,
contrasts and predictions take one path.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from frequentist.compiled import Flags, Floats
from frequentist.storage.state import Stored

_MOST_CELLS = 2_000_000  # draws × directions held at once
_NO_PART = 1e-7  # of a direction's length; computed eigenvectors are far more accurate
_ROUNDING = 1e-14  # of a product of two vectors, relative to their lengths
_ACROSS_THE_RAY = 1e-7  # a direction whose cosine with a ray is smaller does not run off with it


class Spread(NamedTuple):
    """One value for each direction."""

    std_error: Floats
    lower: Floats
    upper: Floats
    evidence: Floats  # the p-value against 0, or the posterior probability of being above 0


def is_found(theta: Floats) -> Flags:
    """Which of the coefficient vectors along the last axis exist. One that does not is NaN throughout."""
    return np.isfinite(theta[..., 0])


def is_determined(directions: Floats, undetermined: Floats) -> Flags:
    """Which directions have no part along the orthonormal rows of `undetermined`."""
    part = np.linalg.norm(directions @ undetermined.T, axis=1)
    return part <= _NO_PART * np.linalg.norm(directions, axis=1)


def combine(theta: Floats, directions: Floats) -> Floats:
    """`theta @ directions.T`, with what is zero but for rounding set to zero, as ties often make it."""
    values = theta @ directions.T
    noise = _ROUNDING * np.linalg.norm(theta, axis=-1, keepdims=True) * np.linalg.norm(directions, axis=1)
    return np.where(np.abs(values) <= noise, 0.0, values)


def wald(estimate: Floats, std_error: Floats, level: float) -> Spread:
    half_width = ndtri(0.5 + level / 2) * std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * ndtr(-np.abs(estimate / std_error))
    return Spread(std_error, estimate - half_width, estimate + half_width, p_value)


def widen(spread: Spread, estimate: Floats, df: Floats, level: float) -> Spread:
    """A spread that refers to the normal distribution, referred to Student's t instead. Infinite ends stay so."""
    factor = stdtrit(df, 0.5 + level / 2) / ndtri(0.5 + level / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * stdtr(df, -np.abs(estimate / spread.std_error))
    return Spread(
        std_error=spread.std_error,
        lower=estimate - factor * (estimate - spread.lower),
        upper=estimate + factor * (spread.upper - estimate),
        evidence=np.maximum(spread.evidence, p_value),
    )


def withhold(spread: Spread, where: Flags) -> Spread:
    """No spread `where` it is asked, unless the interval is the whole line, which says as much; and no test."""
    blank = where & ~(np.isneginf(spread.lower) & np.isposinf(spread.upper))
    return Spread(*np.where([blank, blank, blank, np.broadcast_to(where, np.shape(blank))], np.nan, spread))


def percentile_p_value(draws: Floats) -> Floats:
    """Twice the smaller share of the draws on one side of 0. One is added to each count, so it is never 0."""
    tail = np.minimum(np.sum(draws <= 0, axis=0), np.sum(draws >= 0, axis=0))
    return np.minimum(2 * (tail + 1) / (len(draws) + 1), 1.0)


def allow_for_infinite(spread: Spread, draws: Floats, level: float) -> Spread:
    """Widen a spread that came from the finite draws to the percentiles of all, where some are infinite.

    `draws` is (draws, directions), with NaN for one that is left out. The standard error stays as it is.
    """
    ordered = np.sort(draws, axis=0)  # NaN goes last
    count = np.sum(~np.isnan(draws), axis=0)
    outside = np.floor((0.5 - level / 2) * (count - 1)).astype(int)
    low, high = np.take_along_axis(ordered, np.array([outside, count - 1 - outside]), axis=0)
    tail = np.minimum(np.sum(draws <= 0, axis=0), np.sum(draws >= 0, axis=0))
    widened = Spread(
        std_error=spread.std_error,
        lower=np.minimum(spread.lower, low),
        upper=np.maximum(spread.upper, high),
        evidence=np.maximum(spread.evidence, np.minimum(2 * tail / np.maximum(count, 1), 1.0)),
    )
    return Spread(*np.where(np.isinf(draws).any(axis=0), widened, spread))


@dataclass(frozen=True, eq=False)
class Uncertainty(Stored, stored_as="no uncertainty"):
    """No uncertainty: the base class, and what a fit with `inference=None` has."""

    @property
    def gives_intervals(self) -> bool:
        return type(self) is not Uncertainty

    @property
    def refers_to_t(self) -> bool:
        """Whether the result is to `widen` the normal intervals of `spread`, by its degrees of freedom."""
        return getattr(self, "interval", None) == "t"

    def spread(self, t: int, theta: Floats, directions: Floats, level: float) -> Spread:
        """For the `t`-th tau, whose estimate is `theta`, and each row of `directions`."""
        return Spread(*np.full((4, len(directions)), np.nan))

    def for_prediction(self) -> "Uncertainty":
        """The form to use on many rows at once."""
        return self


@dataclass(frozen=True, eq=False)
class Normal(Uncertainty, stored_as="normal"):
    covariance: Floats  # (taus, terms, terms)
    interval: str = "normal"  # or "t"

    def spread(self, t: int, theta: Floats, directions: Floats, level: float) -> Spread:
        variance = np.einsum("ij,ij->i", directions @ self.covariance[t], directions)
        return wald(combine(theta, directions), np.sqrt(np.maximum(variance, 0)), level)


@dataclass(frozen=True, eq=False)
class Draws(Uncertainty, stored_as="draws"):
    """Resampled estimates or posterior draws."""

    values: Floats  # (draws, taus, terms), NaN where a resample failed
    interval: str  # "t", "normal", "percentile" or "posterior"
    rays: Floats | None = None  # like `values`: which way a resample ran off past follow-up, and else 0

    @property
    def counts_infinite(self) -> bool:
        """The papers' normal interval knows only the resamples that gave an estimate."""
        return self.rays is not None and self.interval != "normal"

    def along(self, directions: Floats, at: Any) -> Floats:
        """Each draw's value of each direction, at the taus that `at` picks: infinite where it ran off that way."""
        values = combine(self.values[:, at], directions)
        if self.rays is None or not self.counts_infinite:
            return values
        cosine = self.rays[:, at] @ directions.T / np.maximum(np.linalg.norm(directions, axis=1), 1e-300)
        return np.where(np.abs(cosine) > _ACROSS_THE_RAY, np.copysign(np.inf, cosine), values)

    def spread(self, t: int, theta: Floats, directions: Floats, level: float) -> Spread:
        kept = self.values[is_found(self.values[:, t]), t]
        if len(kept) < 2:
            return super().spread(t, theta, directions, level)
        spreads = []
        for block in np.array_split(directions, 1 + len(self.values) * len(directions) // _MOST_CELLS):
            spread = self._block(kept, theta, block, level)
            if self.counts_infinite:
                spread = allow_for_infinite(spread, self.along(block, t), level)
            spreads.append(spread)
        return Spread(*np.hstack(spreads))

    def _block(self, kept: Floats, theta: Floats, directions: Floats, level: float) -> Spread:
        draws = combine(kept, directions)
        std_error = draws.std(axis=0, ddof=1)
        std_error[std_error <= _ROUNDING * np.linalg.norm(theta) * np.linalg.norm(directions, axis=1)] = 0.0
        if self.interval in ("t", "normal"):
            return wald(combine(theta, directions), std_error, level)
        lower, upper = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        if self.interval == "posterior":
            return Spread(std_error, lower, upper, np.mean(draws > 0, axis=0))
        return Spread(std_error, lower, upper, percentile_p_value(draws))
