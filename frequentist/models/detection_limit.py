"""`DetectionLimit`: Wang & Fygenson (2009)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from frequentist.arguments import (
    Taus,
    check_choice,
    check_fraction,
    check_taus,
    suggest_keywords,
    term_index,
)
from frequentist.compiled import Floats
from frequentist.design.design import build_design
from frequentist.design.formula import Formula
from frequentist.design.limits import Limit, resolve_limits, use_limits
from frequentist.design.table import Table
from frequentist.errors import DataError, IdentificationWarning, listing, warn
from frequentist.estimators import powell
from frequentist.fits import Fit
from frequentist.inference.rank_score import Hypothesis, Inversion, RankScore
from frequentist.inference.resampling import Options
from frequentist.inference.uncertainty import Draws, Uncertainty
from frequentist.models.base import Model
from frequentist.problem import Problem
from frequentist.solver.starts import refit_quantile


@dataclass(frozen=True, eq=False, repr=False)
class DetectionLimitFit(Fit):
    """The `Fit` of a `DetectionLimit` model."""

    _tests: tuple[RankScore | None, ...]

    def rank_test(self, terms: str | Sequence[str], null: float | Sequence[float] = 0) -> pd.DataFrame:
        """The quantile rank score test (2.10) that the `terms` together equal `null`.

        Args:
            terms: One term or several.
            null: One value for all of them, or one for each.

        Returns:
            By tau: `statistic, df, p_value`, and `delta`, the estimated chance that two rows of a subject
            both lie below the quantile (τ² if they are independent).
        """
        which = [term_index(term, self.terms) for term in ([terms] if isinstance(terms, str) else terms)]
        values = np.asarray(null, dtype=float)
        if not which or len(set(which)) < len(which):
            raise DataError("Name at least one term to test, and each only once.")
        if values.shape not in ((), (len(which),)) or not np.isfinite(values).all():
            raise DataError(f"null must be one finite number, or {len(which)}: one for each term.")
        constraints, values = self.model.design.unwhiten[which], values + np.zeros(len(which))
        scores = [
            Hypothesis(test, constraints).score(values) if test else (np.nan, np.nan) for test in self._tests
        ]
        statistic, delta = np.transpose(scores)
        if np.any(void := self._identified & np.isnan(statistic)):
            warn(
                f"The test is undefined at tau {listing(self._taus[void])}: under this null the fitted quantile "
                "lies beyond the limit in all the rows that bear on it. Test a value nearer the estimate.",
                IdentificationWarning,
            )
        columns = {
            "statistic": statistic,
            "df": len(which),
            "p_value": chdtrc(len(which), statistic),
            "delta": delta,
        }
        return pd.DataFrame(columns, index=pd.Index(self.tau, name="tau"))

    def _notes(self) -> list[str]:
        undefined = (
            isinstance(self._uncertainty, Inversion) and np.isnan(self._of_terms[4, self._identified]).any()
        )
        note = (
            "A p-value is NaN where a coefficient of 0 would put the rows that bear on it beyond the limit."
        )
        return super()._notes() + [note] * bool(undefined)


class DetectionLimit(Model):
    """Quantiles of repeated measurements that are censored at known limits (Wang & Fygenson 2009).

    The model is Q_τ(Y* | x) = x'β(τ) for the true value Y*, of which only clip(Y*, lower, upper) is seen.
    Values at or beyond a limit count as censored at it. A response typed as "<50" or ">750000" brings
    its limits with it.

    Args:
        formula: Such as "np.log10(rna) ~ month".
        data: A pandas, Polars or Arrow table, or a dict of columns.
        cluster: The column that names the subjects; without it, rows are independent.
        lower: The lower limit, on the scale of the formula's left side: a number, or a column with the
            limit that applied to every row, censored or not (-inf for none).
        upper: The upper limit, likewise.
    """

    _why_unidentified = "it lies beyond the limit in so many rows that the others do not determine every term"

    @suggest_keywords
    def __init__(
        self, formula: str, data: Any, *, cluster: str | None = None, lower: Limit = None, upper: Limit = None
    ) -> None:
        table = Table(data)
        parsed = Formula(formula, table)
        use_limits(table, parsed, lower, upper)
        self.design = build_design(parsed, table, cluster=cluster)
        y, low, high = resolve_limits(self.design, lower, upper)
        # A limit that no row reaches censors nothing, and the estimate is then plain quantile regression's.
        low = low if np.any(y == low) else np.full_like(y, -np.inf)
        high = high if np.any(y == high) else np.full_like(y, np.inf)
        self._sample = powell.LimitedData(self.design.rows, y, low, high)

    def problem(self, tau: float, weights: Floats | None = None) -> Problem:
        """Powell's loss (2.6)."""
        tau, u = check_fraction(tau, "tau"), self._case_weights(weights)
        return self._loss(tau, u, powell.estimate(self._sample, u, tau)[0])

    @suggest_keywords
    def fit(
        self,
        tau: Taus = 0.5,
        *,
        inference: str | None = "rank",
        working: str = "exchangeable",
        delta: str = "centred",
        n_resamples: int = 500,
        level: float = 0.95,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        client: Any = None,
    ) -> DetectionLimitFit:
        """Estimate the coefficients by Powell's method. The other arguments are those of `Model.fit`.

        Args:
            inference: "rank" inverts the rank score test, and `std_error` is then the interval's width
                over 2z; "bootstrap" is the blockwise convexified one, with percentile intervals; or `None`.
            working: "independence" makes the rank test ignore the clusters. It is the paper's comparator,
                there to show what that costs, and it is wrong for repeated measurements.
            delta: "centred" estimates the rank test's δ from centred signs. "printed" is the paper's formula,
                which has the same limit, but makes the test reject far too often when subjects are few.
        """
        taus, options = check_taus(tau), Options(n_resamples, level, seed, n_jobs, progress, client)
        check_choice(inference, "inference", ("rank", "bootstrap", None))
        check_choice(working, "working", ("exchangeable", "independence"))
        check_choice(delta, "delta", ("centred", "printed"))
        dependent, data, ones = working == "exchangeable", self._sample, self._case_weights(None)
        if inference == "bootstrap" and not dependent:
            raise DataError(
                'working="independence" is for the rank test. To bootstrap rows, leave out `cluster`.'
            )
        betas, objectives = zip(*(powell.estimate(data, ones, each) for each in taus), strict=True)
        theta = np.array(betas)
        tests = tuple(
            RankScore(data, self.design.clusters, float(each), beta, dependent, delta == "centred")
            if np.isfinite(beta[0])
            else None
            for each, beta in zip(taus, theta, strict=True)
        )
        name, uncertainty = "Powell", Uncertainty()
        if inference == "rank":
            name += ", rank score test" + ("" if dependent else " assuming independence")
            uncertainty = Inversion.of(tests, self.design.unwhiten, options)
        elif inference == "bootstrap":
            active = np.array([powell.active_rows(data, beta) for beta in theta], dtype=float)
            uncertainty = Draws(
                self._bootstrap(partial(self._refit, taus, theta, active), options), "percentile"
            )
        diagnostics = {
            "objective": objectives,
            "share_within_limits": [
                powell.active_rows(data, test.beta).mean() if test else np.nan for test in tests
            ],
            "delta": [test.shape()[1] if test else np.nan for test in tests],
        }
        return self._finish(
            DetectionLimitFit,
            name,
            taus,
            theta,
            uncertainty,
            options,
            diagnostics,
            tests,
            scheme="convexified bootstrap",
        )

    def _loss(self, tau: float, u: Floats, solution: Floats | None) -> Problem:
        _, y, lower, upper = self._sample
        return Problem(self.design, y, u, (1 - tau) * u, (lower, upper), solution)

    def _resampled_problems(self, taus: Floats, weights: Floats) -> list[Problem]:
        return [self._loss(tau, weights, None) for tau in taus]

    def _refit(self, taus: Floats, theta: Floats, active: Floats, weights: Floats) -> Floats:
        """(2.12): plain quantile regression on the rows whose estimated quantile lies between their limits."""
        data, out = self._sample, np.full((len(weights), *theta.shape), np.nan)
        for t in np.flatnonzero(np.isfinite(theta[:, 0])):
            out[:, t] = refit_quantile(data.rows, data.y, taus[t], theta[t], weights * active[t])
        return out

    def _censored(self) -> Floats:
        _, y, lower, upper = self._sample
        return 1.0 * (y == upper) - (y == lower)

    def _recorded(self) -> Floats:
        return self._sample.y

    def _facts(self) -> list[str]:
        return [f"{np.count_nonzero(self._censored()):,} at a limit"]
