"""The frequentist result: what resampled coefficient paths add to the shared one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from frequentist.arguments import check_choice, term_index
from frequentist.compiled import Floats
from frequentist.errors import ConvergenceWarning, DataError, listing, warn
from frequentist.inference import across_quantiles
from frequentist.inference.uncertainty import Draws, combine, wald
from frequentist.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOLERATED_FAILURES = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A frequentist `Result`. The methods that it adds need a fit with resamples."""

    def summary(self, interval: str | None = None) -> pd.DataFrame:
        """A tidy table: `tau, term, estimate, std_error, lower, upper, p_value`.

        Args:
            interval: "normal" or "percentile", to choose how a resampled fit makes its intervals and
                p-values. By default it is done as in the model's paper.
        """
        if interval is None:
            return super().summary()
        check_choice(interval, "interval", ("normal", "percentile"))
        chosen = replace(self._draws(), interval=interval)
        return self._tidy(self._evaluate(self.model.design.unwhiten, chosen), self.terms)

    @property
    def resamples(self) -> Floats:
        """The resampled coefficients, (resamples, taus, terms), with NaN where a resample failed."""
        return combine(self._draws().values, self.model.design.unwhiten)

    def average_effect(self, term: str, between: tuple[float, float] | None = None) -> pd.DataFrame:
        """The mean of a coefficient over a range of tau (by default all that was fitted), with a Wald test.

        Returns:
            One row: `term, tau_from, tau_to, estimate, std_error, lower, upper, p_value, failed_resamples`.
        """
        low, high = across_quantiles.check_between(self._taus, between)
        weights = across_quantiles.average_weights(self._taus, low, high)
        estimate, paths, failed = self._paths(term, weights != 0)
        weights = weights[weights != 0]
        spread = wald(estimate @ weights, (paths @ weights).std(ddof=1), self.level)
        names = ("estimate", "std_error", "lower", "upper", "p_value")
        return _one_row(term, low, high, dict(zip(names, (estimate @ weights, *spread), strict=True)), failed)

    def constancy_test(
        self,
        term: str,
        between: tuple[float, float] | None = None,
        *,
        weight: Callable[[Floats], Floats] | None = None,
    ) -> pd.DataFrame:
        """Test that a coefficient is the same over a range of tau.

        The test compares the path's plain mean with its mean under `weight`, a function of tau that by
        default marks the upper half of the range. So it detects a trend; for a hump, give a weight that
        marks the middle.

        Returns:
            One row: `term, tau_from, tau_to, statistic, p_value, p_value_percentile, failed_resamples`.
            `statistic` is the Wald z.
        """
        low, high = across_quantiles.check_between(self._taus, between)
        weights = across_quantiles.constancy_weights(self._taus, low, high, weight)
        estimate, paths, failed = self._paths(term, weights != 0)
        weights = weights[weights != 0]
        observed, draws = estimate @ weights, paths @ weights
        tail = min(np.sum(draws - observed >= observed), np.sum(draws - observed <= observed))
        std_error = draws.std(ddof=1)
        row = {
            "statistic": observed / std_error if std_error else np.nan,
            "p_value": wald(observed, std_error, self.level).evidence,
            "p_value_percentile": min(2 * (tail + 1) / (len(draws) + 1), 1.0),
        }
        return _one_row(term, low, high, row, failed)

    def bands(self) -> pd.DataFrame:
        """Simultaneous bands, `tau, term, estimate, lower, upper`: each holds a term at all identified taus.

        They are never narrower than the intervals of `summary`.
        """
        values, known = self._of_terms.copy(), self._identified
        for k, term in enumerate(self.terms):
            estimate, paths, _ = self._paths(term, known, quiet=k > 0)
            half = across_quantiles.simultaneous_half_widths(estimate, paths, self.level)
            values[2, known, k] = np.fmin(values[2, known, k], estimate - half)
            values[3, known, k] = np.fmax(values[3, known, k], estimate + half)
        return self._tidy(values, self.terms)[["tau", "term", "estimate", "lower", "upper"]]

    def plot(self, terms: Any = None, *, ax: Any = None, simultaneous: bool = False) -> "Figure":
        """Draw each coefficient against tau, with its intervals and, if `simultaneous`, its `bands`."""
        from frequentist.plots.coefficients import plot_coefficients

        return plot_coefficients(
            {self.method: self.summary()}, terms, ax, self.bands() if simultaneous else None
        )

    def _draws(self) -> Draws:
        if not isinstance(self._uncertainty, Draws):
            raise DataError('This fit has no resamples. Fit again with inference="bootstrap".')
        return self._uncertainty

    def _paths(self, term: str, used: Any, quiet: bool = False) -> tuple[Floats, Floats, int]:
        """A term's estimates at the `used` taus, the paths that reach them all, and how many do not."""
        direction = self.model.design.unwhiten[[term_index(term, self.terms)]]
        paths = combine(self._draws().values[:, used], direction)[..., 0]
        if not (used.any() and self._identified[used].all()):
            missing = listing(f"{tau:g}" for tau in self._taus[~self._identified])
            raise DataError(
                f"The quantile is not identified at tau {missing}. Choose a range that avoids it."
            )
        complete = np.isfinite(paths).all(axis=1)
        failed = int(np.sum(~complete))
        message = f"{failed} of {len(paths)} resamples failed at some tau of this range"
        if complete.sum() < 2:
            raise DataError(f"{message}. Choose a narrower range.")
        if failed > TOLERATED_FAILURES * len(paths) and not quiet:
            warn(f"{message} and are left out. A narrower range would be more reliable.", ConvergenceWarning)
        return combine(self._theta[used], direction)[:, 0], paths[complete], failed


def _one_row(term: str, low: float, high: float, values: dict[str, Any], failed: int) -> pd.DataFrame:
    return pd.DataFrame(
        [{"term": term, "tau_from": low, "tau_to": high, **values, "failed_resamples": failed}]
    )
