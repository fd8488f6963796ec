"""The frequentist result: what resampled coefficient paths add to the shared one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from frequentist.arguments import check_choice, term_index
from frequentist.compiled import Flags, Floats
from frequentist.errors import DataError
from frequentist.findings import Finding, give_warnings, list_taus
from frequentist.inference import across_quantiles
from frequentist.inference.resampling import TOLERATED_FAILURES
from frequentist.inference.uncertainty import Draws, combine, percentile_p_value, wald
from frequentist.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Paths(NamedTuple):
    """One term over some of the taus."""

    estimate: Floats
    resampled: Floats  # (resamples, taus), of those that reach every one of the taus
    failed: int  # the resamples that do not
    findings: list[Finding]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result, stored_as="fit"):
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
        return self._tidy(self.terms, *self.record.evaluate(self.record.description.unwhiten, chosen))

    @property
    def resamples(self) -> Floats:
        """The resampled coefficients, (resamples, taus, terms), with NaN where a resample failed."""
        return combine(self._draws().values, self.record.description.unwhiten)

    def average_effect(self, term: str, between: tuple[float, float] | None = None) -> pd.DataFrame:
        """The mean of a coefficient over a range of tau (by default all that was fitted), with a Wald test.

        Returns:
            One row: `term, tau_from, tau_to, estimate, std_error, lower, upper, p_value, failed_resamples`.
        """
        low, high = across_quantiles.check_between(self.tau, between)
        weights = across_quantiles.average_weights(self.tau, low, high)
        estimate, draws, failed = self._weighted_sum(term, weights)
        spread = wald(estimate, draws.std(ddof=1), self.level)
        row = {
            "estimate": estimate,
            "std_error": spread.std_error,
            "lower": spread.lower,
            "upper": spread.upper,
            "p_value": spread.evidence,
        }
        return _one_row(term, low, high, row, failed)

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
        low, high = across_quantiles.check_between(self.tau, between)
        weights = across_quantiles.constancy_weights(self.tau, low, high, weight)
        observed, draws, failed = self._weighted_sum(term, weights)
        under_null = draws - observed
        std_error = draws.std(ddof=1)
        row = {
            "statistic": observed / std_error if std_error else np.nan,
            "p_value": wald(observed, std_error, self.level).evidence,
            "p_value_percentile": percentile_p_value(under_null - observed),
        }
        return _one_row(term, low, high, row, failed)

    def bands(self) -> pd.DataFrame:
        """Simultaneous bands, `tau, term, estimate, lower, upper`: each holds a term at all identified taus.

        They are never narrower than the intervals of `summary`.
        """
        estimate, spread = self._of_terms
        lower, upper = spread.lower.copy(), spread.upper.copy()
        known = self.record.identified
        every_term = [self._paths(term, known) for term in self.terms]
        give_warnings(finding for paths in every_term for finding in paths.findings)
        for k, paths in enumerate(every_term):
            half_width = across_quantiles.simultaneous_half_widths(
                paths.estimate, paths.resampled, self.level
            )
            lower[known, k] = np.fmin(lower[known, k], paths.estimate - half_width)
            upper[known, k] = np.fmax(upper[known, k], paths.estimate + half_width)
        table = self._tidy(self.terms, estimate, spread._replace(lower=lower, upper=upper))
        return table[["tau", "term", "estimate", "lower", "upper"]]

    def plot(self, terms: Any = None, *, ax: Any = None, simultaneous: bool = False) -> "Figure":
        """Draw each coefficient against tau, with its intervals and, if `simultaneous`, its `bands`."""
        from frequentist.plots.coefficients import plot_coefficients

        bands = self.bands() if simultaneous else None
        return plot_coefficients({self.method: self.summary()}, terms, ax, bands)

    def _draws(self) -> Draws:
        if not isinstance(self.record.uncertainty, Draws):
            raise DataError('This fit has no resamples. Fit again with inference="bootstrap".')
        return self.record.uncertainty

    def _weighted_sum(self, term: str, weights: Floats) -> tuple[Any, Any, int]:
        """A weighted sum of a term over the taus: its estimate, its resamples, and how many failed."""
        used = weights != 0
        paths = self._paths(term, used)
        give_warnings(paths.findings)
        return paths.estimate @ weights[used], paths.resampled @ weights[used], paths.failed

    def _paths(self, term: str, used: Flags) -> _Paths:
        record = self.record
        direction = record.description.unwhiten[[term_index(term, self.terms)]]
        resampled = combine(self._draws().values[:, used], direction)[..., 0]
        if not (used.any() and record.identified[used].all()):
            missing = list_taus(record.taus[~record.identified])
            raise DataError(
                f"The quantile is not identified at tau {missing}. Choose a range that avoids it."
            )
        complete = np.isfinite(resampled).all(axis=1)
        failed = int(np.sum(~complete))
        message = f"{failed} of {len(resampled)} resamples failed at some tau of this range"
        if complete.sum() < 2:
            raise DataError(f"{message}. Choose a narrower range.")
        findings = []
        if failed > TOLERATED_FAILURES * len(resampled):
            advice = "A narrower range would be more reliable."
            findings.append(Finding("not converged", f"{message} and are left out. {advice}"))
        estimate = combine(record.theta[used], direction)[:, 0]
        return _Paths(estimate, resampled[complete], failed, findings)


def _one_row(term: str, low: float, high: float, values: dict[str, Any], failed: int) -> pd.DataFrame:
    return pd.DataFrame(
        [{"term": term, "tau_from": low, "tau_to": high, **values, "failed_resamples": failed}]
    )
