"""`DetectionLimit`: Wang & Fygenson (2009)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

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
from frequentist.design.labels import LabelsArgument
from frequentist.design.limit_checks import Limit
from frequentist.design.limits import resolve_limits, use_limits
from frequentist.design.table import Table
from frequentist.display import for_notebooks
from frequentist.errors import DataError
from frequentist.estimators import powell
from frequentist.findings import Finding, give_warnings, list_taus
from frequentist.inference.rank_intervals import RankIntervals, Tests, invert_tests, scaled_covariance
from frequentist.inference.rank_score import RankScore
from frequentist.inference.resampling import Options
from frequentist.inference.uncertainty import Spread, is_found
from frequentist.inference.wald import Test
from frequentist.models.base import Model
from frequentist.models.contract import Estimate, case_weights
from frequentist.models.fitting import fit_model
from frequentist.problem import Problem
from frequentist.results.fit import Fit
from frequentist.results.joint import named_columns, table_of_tests
from frequentist.solver.starts import refit_quantile

_ASSUMED = {
    "unstructured": " for any correlation within subjects",
    "exchangeable": " assuming exchangeable correlation",
    "independence": " assuming independence",
}
_UNDEFINED_TEST = Finding(
    "remark", "A p-value is NaN where a coefficient of 0 would put the rows that bear on it beyond the limit."
)
_NORMAL_CONTRAST = Finding(
    "in doubt",
    "This result was saved with rows=False, and inverting the rank test takes the rows. So this contrast has a "
    "normal interval, scaled to the terms' own. For the rank interval, take the contrast before you save.",
)
_WALD_FOR_RANK = Finding(
    "in doubt",
    "This result was saved with rows=False, and the rank test takes the rows. So this is Wald's test, from a "
    "bootstrap that was saved with it. For the rank test, run it before you save.",
)


@dataclass(frozen=True, eq=False, repr=False)
class DetectionLimitFit(Fit, stored_as="DetectionLimit fit"):
    """The `Fit` of a `DetectionLimit` model.

    Examples:
        >>> uti = bqr.datasets.load("uti")
        >>> model = bqr.DetectionLimit("np.log10(rna) ~ month", uti, cluster="id", lower=np.log10(400))
        >>> model.fit(0.5).rank_test("month")["p_value"].round(3).item()
        0.025
    """

    def rank_test(self, terms: str | Sequence[str], null: float | Sequence[float] = 0) -> pd.DataFrame:
        """The quantile rank score test (2.10) that the `terms` together equal `null`.

        Args:
            terms: One term or several.
            null: One value for all of them, or one for each.

        Returns:
            By tau: `statistic`, on the scale of χ² with `df` degrees of freedom; `p_value`; and `delta`, the
            estimated chance that two rows of a subject both lie below the quantile (τ² if they are independent).
        """
        which = [term_index(term, self.terms) for term in ([terms] if isinstance(terms, str) else terms)]
        values = np.asarray(null, dtype=float)
        if not which or len(set(which)) < len(which):
            raise DataError("Name at least one term to test, and each only once.")
        if values.shape not in ((), (len(which),)) or not np.isfinite(values).all():
            raise DataError(f"null must be one finite number, or {len(which)}: one for each term.")
        constraints = self.record.description.unwhiten[which]
        values = values + np.zeros(len(which))
        scores = [test.test(constraints, values) if test else (np.nan, np.nan) for test in self._tests]
        statistic, delta = np.transpose(scores)
        alone = self.record.identified & np.isnan(self.record.degrees_of_freedom(constraints)).any(axis=1)
        if np.any(void := self.record.identified & ~alone & np.isnan(statistic)):
            message = (
                f"The test is undefined at tau {list_taus(self.tau[void])}: under this null the fitted quantile "
                "lies beyond the limit in all the rows that bear on it, or they are of too few subjects for so "
                "many terms. Test values nearer the estimates, or fewer terms."
            )
            give_warnings([Finding("not identified", message)])
        if alone.any():
            statistic[alone] = np.nan
            message = (
                f"There is no test at tau {list_taus(self.tau[alone])}: a single subject determines a term that "
                "is tested. Leave that term out of the test, or merge its level with another."
            )
            give_warnings([Finding("in doubt", message)])
        columns = {
            "statistic": statistic,
            "df": len(which),
            "p_value": chdtrc(len(which), statistic),
            "delta": delta,
        }
        return for_notebooks(pd.DataFrame(columns, index=pd.Index(self.tau, name="tau")))

    def joint_test(self, terms: str | Sequence[str]) -> pd.DataFrame:
        """As `Result.joint_test`. Under rank inference it is `rank_test`, whose χ² is here divided by its `df`."""
        record = self.record
        columns = named_columns(record, terms)
        if not isinstance(record.uncertainty, RankIntervals):
            return super().joint_test(terms)
        if len(columns) == 1:
            p_values = self._of_terms[1].evidence[:, columns[0]]
            statistics = chdtri(1, p_values)
        elif record.model is not None:
            found = self.rank_test([self.terms[k] for k in columns])
            p_values = found["p_value"].to_numpy()
            statistics = found["statistic"].to_numpy() / len(columns)
        else:
            give_warnings([_WALD_FOR_RANK])
            return super().joint_test(terms)
        pairs = zip(statistics, p_values, strict=True)
        tests = [Test(statistic, len(columns), p_value, np.inf) for statistic, p_value in pairs]
        return for_notebooks(table_of_tests(record, tests).set_index(pd.Index(self.tau, name="tau")))

    @cached_property
    def _tests(self) -> Tests:
        record = self.record
        model = record.model_for("The rank test needs them: run it before you save, or save with the rows.")
        return model._rank_tests(record.taus, record.theta, **record.details)

    def _evaluate_contrast(self, weights: Floats) -> tuple[Floats, Spread]:
        record = self.record
        if not isinstance(record.uncertainty, RankIntervals):
            return super()._evaluate_contrast(weights)
        if record.model is not None:
            directions = (weights @ record.description.unwhiten)[None]
            options = Options(n_resamples=2, level=self.level, seed=0, progress=False)
            return record.evaluate(directions, invert_tests(self._tests, directions, options))
        if np.count_nonzero(weights) == 1:
            return self._multiple_of_term(int(np.flatnonzero(weights)[0]), float(weights.sum()))
        give_warnings([_NORMAL_CONTRAST])
        return super()._evaluate_contrast(weights)

    def _multiple_of_term(self, k: int, factor: float) -> tuple[Floats, Spread]:
        estimate, spread = self._of_terms
        own = Spread(*(each[:, [k]] for each in spread))
        lower, upper = np.sort([factor * own.lower, factor * own.upper], axis=0)
        return factor * estimate[:, [k]], Spread(abs(factor) * own.std_error, lower, upper, own.evidence)


class DetectionLimit(Model, stored_as="DetectionLimit"):
    """Quantiles of repeated measurements that are censored at known limits (Wang & Fygenson 2009).

    The model is Q_τ(Y | x) = x'β(τ) for the true value Y, of which only clip(Y, lower, upper) is seen.
    Values at or beyond a limit count as censored at it. A response typed as "<50" or ">750000" brings
    its limits with it. One typed as a word such as "BLQ", or as 0 under a logarithm, is censored at `lower`.

    Args:
        formula: Such as "np.log10(rna) ~ month".
        data: A pandas, Polars or Arrow table, or a dict of columns.
        cluster: The column that names the subjects; without it, rows are independent.
        weights: A column of sampling, propensity or dropout weights, on any scale.
        lower: The lower limit, on the scale of the formula's left side: a number, or a column with the
            limit that applied to every row, censored or not (-inf where the assay has none).
        upper: The upper limit, likewise.
        labels: Words and units for figures and tables, as in `Model`.

    Examples:
        >>> uti = bqr.datasets.load("uti")
        >>> model = bqr.DetectionLimit("np.log10(rna) ~ month", uti, cluster="id", lower=np.log10(400))
        >>> model.fit([0.5, 0.75]).coef.round(2)
        term  Intercept  month
        tau
        0.50       4.25   0.02
        0.75       4.80   0.01
    """

    why_unidentified = (
        "it lies beyond the limit in so many rows that too few are left to determine every term"
    )

    @suggest_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        cluster: str | None = None,
        weights: str | None = None,
        lower: Limit = None,
        upper: Limit = None,
        labels: LabelsArgument = None,
    ) -> None:
        table = Table(data)
        parsed = Formula(formula, table)
        limits = use_limits(table, parsed, lower, upper)
        design = build_design(
            parsed, table, cluster=cluster, weights=weights, labels=labels, fill_response=limits.fill_response
        )
        y, low, high = resolve_limits(design, table, lower, upper)
        # A limit that no row reaches censors nothing, and the estimate is then plain quantile regression's.
        low = low if np.any(y == low) else np.full_like(y, -np.inf)
        high = high if np.any(y == high) else np.full_like(y, np.inf)
        self.design = design.with_derived(clipped=y, lower=low, upper=high)

    def problem(self, tau: float, weights: Floats | None = None) -> Problem:
        """Powell's loss (2.6)."""
        tau = check_fraction(tau, "tau")
        u = case_weights(self.design, weights)
        solution, _ = powell.estimate(self._arrays, u, tau)
        return self._loss(tau, u, solution)

    def resampled_problems(self, taus: Floats, weights: Floats) -> list[Problem]:
        return [self._loss(tau, self.design.weigh(weights), None) for tau in taus]

    @suggest_keywords
    def fit(
        self,
        tau: Taus = 0.5,
        *,
        inference: str | None = "rank",
        working: str | None = None,
        delta: str | None = None,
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
                over 2z; "bootstrap" is the blockwise convexified one; or `None`.
            working: What the rank test assumes of the correlation within subjects. "unstructured", the
                default, assumes nothing. "exchangeable" is the paper's test, with one δ for all pairs of rows,
                which rejects too often under random slopes or serial correlation. "independence" ignores the
                clusters: it is the paper's comparator, and is wrong for repeated measurements.
            delta: How the exchangeable test estimates δ; giving it chooses that test. "centred", its default,
                uses centred signs. "printed" is the paper's formula, which has the same limit, but makes the
                test reject far too often when subjects are few.
        """
        check_choice(inference, "inference", ("rank", "bootstrap", None))
        working, delta = _choose_test(working, delta)
        if delta == "printed" and self.design.weights is not None:
            raise DataError(
                'delta="printed" has no weighted form: weights that depend on the response would bias it. '
                "Leave out `delta`."
            )
        if inference == "bootstrap" and working == "independence":
            raise DataError(
                'working="independence" is for the rank test. To bootstrap rows, leave out `cluster`.'
            )
        options = Options(
            n_resamples, level, seed, inference=inference, n_jobs=n_jobs, progress=progress, client=client
        )
        return fit_model(self, check_taus(tau), options, working=working, delta=delta)

    def make_estimate(
        self, taus: Floats, options: Options, working: str = "unstructured", delta: str = "centred"
    ) -> Estimate:
        found = [powell.estimate(self._arrays, case_weights(self.design), tau) for tau in taus]
        theta = np.array([beta for beta, _ in found])
        tests = self._rank_tests(taus, theta, working, delta)
        active = np.array(
            [test.active if test else np.zeros(len(self.design.y)) for test in tests], dtype=float
        )
        estimate = Estimate(
            method="Powell",
            theta=theta,
            refit=partial(self._refit, taus, theta, active),
            scheme="convexified bootstrap",
            diagnostics={
                "objective": [objective for _, objective in found],
                "share_within_limits": np.where(
                    is_found(theta), np.average(active, axis=1, weights=self.design.weights), np.nan
                ),
                "delta": [test.delta if test else np.nan for test in tests],
            },
            fit_class=DetectionLimitFit,
            details={"working": working, "delta": delta},
        )
        if options.inference != "rank":
            return estimate
        intervals = invert_tests(tests, self.design.unwhiten, options)
        p_values = Spread(*intervals.spreads[is_found(theta)].T).evidence
        return replace(
            estimate,
            method="Powell, rank score test" + ("" if self.design.clusters.singletons else _ASSUMED[working]),
            refit=None,
            uncertainty=intervals,
            findings=[_UNDEFINED_TEST] if np.isnan(p_values).any() else [],
        )

    def heading_facts(self) -> list[str]:
        _, side = self.recorded_response()
        return [f"{np.count_nonzero(side):,} at a limit"]

    def recorded_response(self) -> tuple[Floats, Floats]:
        data = self._arrays
        return data.y, 1.0 * (data.y == data.upper) - (data.y == data.lower)

    @cached_property
    def _arrays(self) -> powell.LimitedData:
        derived = self.design.derived
        return powell.LimitedData(self.design.rows, derived["clipped"], derived["lower"], derived["upper"])

    def _loss(self, tau: float, u: Floats, solution: Floats | None) -> Problem:
        data = self._arrays
        return Problem(
            self.design, data.y, u, (1 - tau) * u, limits=(data.lower, data.upper), solution=solution
        )

    def _rank_tests(self, taus: Floats, theta: Floats, working: str, delta: str) -> Tests:
        centred = delta == "centred"
        test_at = partial(
            RankScore,
            self._arrays,
            self.design.clusters,
            working=working,
            centred=centred,
            weights=self.design.weights,
        )
        return [
            test_at(float(tau), beta) if is_found(beta) else None
            for tau, beta in zip(taus, theta, strict=True)
        ]

    def _rank_covariance(self, taus: Floats, theta: Floats, spreads: Floats, **choices: str) -> Floats:
        """What predictions use, for a stored fit that holds only the terms' intervals."""
        return scaled_covariance(self._rank_tests(taus, theta, **choices), self.design.unwhiten, spreads)

    def _refit(self, taus: Floats, theta: Floats, active: Floats, weights: Floats) -> Floats:
        """(2.12): plain quantile regression on the rows whose estimated quantile lies between their limits."""
        weights = self.design.weigh(weights)
        out = np.full((len(weights), *theta.shape), np.nan)
        for t in np.flatnonzero(is_found(theta)):
            out[:, t] = refit_quantile(
                self._arrays.rows, self._arrays.y, taus[t], theta[t], weights * active[t]
            )
        return out


def _choose_test(working: str | None, delta: str | None) -> tuple[str, str]:
    """The working correlation and the estimate of δ, with their defaults filled in."""
    if working is None:
        working = "unstructured" if delta is None else "exchangeable"
    check_choice(working, "working", _ASSUMED)
    if delta is None:
        return working, "centred"
    check_choice(delta, "delta", ("centred", "printed"))
    if working == "unstructured":
        raise DataError(
            'working="unstructured" uses no δ. Leave out `delta`, or give working="exchangeable".'
        )
    return working, delta
