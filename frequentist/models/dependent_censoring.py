"""`DependentCensoring`: Ji, Peng, Li & Lynn (2014)."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from frequentist.arguments import Taus, check_choice, check_fraction, check_taus, suggest_keywords
from frequentist.compiled import Flags, Floats
from frequentist.design.cells import rows_at_fault
from frequentist.design.formula import MOST_CELLS
from frequentist.design.links import LinkArgument
from frequentist.errors import DataError
from frequentist.estimators import ji
from frequentist.estimators.gehan import gehan_slopes
from frequentist.estimators.ji_grid import make_grid
from frequentist.estimators.ji_path import Margin, Path, make_margin
from frequentist.findings import Finding, give_warnings, list_taus
from frequentist.inference.resampling import Options
from frequentist.inference.uncertainty import is_found
from frequentist.models.contract import Estimate, case_weights, solutions, solve_resamples
from frequentist.models.fitting import fit_model
from frequentist.models.review import note_at, setting
from frequentist.models.survival import CopulaModel
from frequentist.problem import Problem
from frequentist.results.fit import Fit

_FINEST_STEP = 0.0005
_MOST_UNADJUSTED = 0.03  # of the rows
_A_FEW = 4  # rows, where the censoring time is identified nowhere and `kendall` has no effect at all
_TIE = 1e-9  # of the standard deviation of y: a row this near a fitted quantile lies on it


@dataclass(frozen=True, eq=False, repr=False)
class DependentCensoringFit(Fit, stored_as="DependentCensoring fit"):
    """The `Fit` of a `DependentCensoring` model, for the event time."""

    @property
    def censoring(self) -> Fit:
        """The fit for the dependent censoring time, at the same taus and from the same resamples."""
        fit = self.record.details["companion"]
        give_warnings(fit.record.findings)
        return fit


class DependentCensoring(CopulaModel, stored_as="DependentCensoring"):
    """Quantiles of a time that is censored by something related to it, such as dropout (Ji et al. 2014).

    The event time and the dependent censoring time each follow link(Q_τ) = x'β(τ), at every τ up to the one
    of interest, and a copula joins them. Only the first of the two is ever seen, so the data cannot tell
    its strength: assume one, `sweep` over several, or give `bqr.sample` a `kendall_prior`.

    Args:
        formula: The follow-up time on the left.
        data: A pandas, Polars or Arrow table, or a dict of columns.
        event: Whether follow-up ended in the event: a column, or a condition such as "status == 2".
        dependent: Whether it ended in dependent censoring. Rows with neither are censored independently.
        kendall: The assumed Kendall's tau. At 0 this is Peng & Huang's estimator.
        copula: "clayton", "frank" or "gumbel".
        link: "log", "identity" or a pair (function, inverse).
        censoring_model: "quantile" is Algorithm A. "aft" is Algorithm B, which gives the censoring time
            the same slopes at every tau, and is steadier when dependent censoring is rare.
        tail: Past the other margin's last identified quantile, "hold" keeps its survival flat, and
            "truncate" stops using the row, as the paper does.
        step: The spacing of the grid of taus: by default 0.01, 0.005 over 2,000 rows, and 0.0025 over 5,000.
        aft_range: The taus over which Algorithm B averages the censoring time's slopes.
    """

    if_not_converged = (
        "The two margins keep moving each other. Try the other censoring_model, or fewer terms."
    )

    @suggest_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        event: str,
        dependent: str,
        kendall: float | None = None,
        copula: str = "clayton",
        link: LinkArgument = "log",
        censoring_model: str = "quantile",
        tail: str = "hold",
        step: float | None = None,
        aft_range: tuple[float, float] = (0.1, 0.4),
    ) -> None:
        check_choice(censoring_model, "censoring_model", ("quantile", "aft"))
        check_choice(tail, "tail", ("hold", "truncate"))
        aft_taus = check_taus(aft_range).tolist()
        if len(aft_taus) != 2:
            raise DataError(f"aft_range must be two different taus, such as (0.1, 0.4); got {aft_range!r}.")
        super().__init__(
            formula, data, event=event, dependent=dependent, kendall=kendall, copula=copula, link=link
        )
        design = self.design
        if np.any(both := self.event & self._dependent):
            raise DataError(
                f"event={event!r} and dependent={dependent!r} are both true in {rows_at_fault(design.labels, both)}, "
                "but follow-up ends in one way. If both times are seen, use SemiCompeting."
            )
        if censoring_model == "aft" and design.terms[0] != "Intercept":
            raise DataError(
                'censoring_model="aft" needs an intercept. Remove the "0 +" or "- 1" from the formula.'
            )
        self._settings = {
            **self._settings,
            "censoring_model": censoring_model,
            "tail": tail,
            "step": _choose_step(step, len(design.y)),
            "aft_range": aft_taus,
        }

    @property
    def step(self) -> float:
        """The spacing of the grid."""
        return self._settings["step"]

    @property
    def why_unidentified(self) -> str:  # type: ignore[override]
        cause = super().why_unidentified
        if self._settings["tail"] == "truncate":
            cause += ', or tail="truncate" let each margin cut the other short; try tail="hold"'
        return cause

    def problem(self, tau: float, weights: Floats | None = None) -> Problem:
        """Equation (2.11) at `tau`, once the margins have converged: w = uδ and a = w − A."""
        return self.problems(np.array([check_fraction(tau, "tau")]), weights)[0]

    def problems(self, taus: Floats, weights: Floats | None = None) -> list[Problem]:
        design = self.design
        u = case_weights(design, weights)
        data = self._data(taus)
        if self.event.all():  # the equation is then plain quantile regression's, but for the grid's error
            return [Problem(design, design.y, u, (1 - tau) * u) for tau in taus]
        found = ji.estimate(data, u, keep_exposure=True)
        path = found.event
        w = np.zeros(len(u))
        w[self.event] = path.w
        exposure = np.where(is_found(path.at_taus)[:, None], path.exposure, np.nan)
        findings = self._unadjusted(taus, data, found) if weights is None else []
        return [
            Problem(
                design,
                design.y,
                w,
                w - exposure[t],
                solution=path.at_taus[t],
                converged=found.converged[0, t],
                findings=findings,
                usable_range=self._usable_range(path),
            )
            for t in range(len(taus))
        ]

    @suggest_keywords
    def fit(
        self,
        tau: Taus = 0.5,
        *,
        inference: str | None = "bootstrap",
        n_resamples: int = 500,
        level: float = 0.95,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        client: Any = None,
    ) -> DependentCensoringFit:
        """Estimate the coefficients of both times. The arguments are those of `Model.fit`.

        Returns:
            The fit. Its `diagnostics` hold `tau_upper`, the last identified grid point, and `share_held`,
            the share of the rows at risk that lie past the censoring time's last identified quantile.
        """
        check_choice(inference, "inference", ("bootstrap", None))
        options = Options(
            n_resamples, level, seed, inference=inference, n_jobs=n_jobs, progress=progress, client=client
        )
        return fit_model(self, check_taus(tau), options)

    def make_estimate(self, taus: Floats, options: Options) -> Estimate:
        data = self._data(taus)
        found = ji.estimate(data, case_weights(self.design), keep_exposure=False)
        name = f"Ji et al. (Algorithm {'B' if data.aft else 'A'})" if data.coupled else "Peng & Huang"

        def diagnostics(path: Path, converged: Flags) -> dict[str, Any]:
            return {
                "converged": converged,
                "iterations": found.rounds,
                "tau_upper": self._last_tau(path),
                "share_held": path.held * data.coupled,
            }

        censoring = Estimate(
            method=f"censoring time, {name}",
            theta=found.censoring.at_taus,
            diagnostics=diagnostics(found.censoring, found.converged[1]),
            usable_range=self._usable_range(found.censoring),
            subject="The censoring time's quantile",
            censored=1.0 * ~self._dependent,
        )
        uncensored = self.event.all()
        return Estimate(
            method=name,
            theta=solutions(self.problems(taus)) if uncensored else found.event.at_taus,
            refit=partial(self._refit_uncensored, taus) if uncensored else partial(_refit, data),
            diagnostics=diagnostics(found.event, found.converged[0]),
            findings=self._unadjusted(taus, data, found),
            usable_range=self._usable_range(found.event),
            companion=censoring,
            fit_class=DependentCensoringFit,
        )

    def heading_facts(self) -> list[str]:
        events, *rest = super().heading_facts()
        return [events, f"{self._dependent.sum():,} dependent censorings", *rest]

    @cached_property
    def _dependent(self) -> Flags:
        return self.design.derived["dependent"] > 0

    @cached_property
    def _margins(self) -> tuple[Margin, Margin]:
        rows, y = self.design.rows, self.design.y
        return make_margin(rows, y, self.event, first=True), make_margin(
            rows, y, self._dependent, first=False
        )

    @cached_property
    def _slopes(self) -> Floats:
        """Algorithm B's start, with 0 in the intercept's place."""
        slopes = np.zeros(len(self.design.terms))
        if self._settings["censoring_model"] == "aft":
            slopes[1:] = gehan_slopes(self.design.rows.xt[1:], self.design.y, self._dependent)
        return slopes

    def _data(self, taus: Floats) -> ji.TwoMargins:
        settings = self._settings
        copula = self.fixed_copula()
        coupled = copula.kendall != 0 and bool(self._dependent.any())
        return ji.TwoMargins(
            event=self._margins[0],
            censoring=self._margins[1],
            grid=make_grid(copula, self.step, tuple(taus)),
            coupled=coupled,
            truncate=coupled and settings["tail"] == "truncate",
            aft=settings["censoring_model"] == "aft",
            slopes=self._slopes,
            aft_low=settings["aft_range"][0],
            aft_high=settings["aft_range"][1],
            scale=float(self.design.y.std()),
        )

    def _unadjusted(self, taus: Floats, data: ji.TwoMargins, found: ji.Solution) -> list[Finding]:
        """Past the end of its own path, dependent censoring is in effect taken to be independent."""
        if not data.coupled or data.truncate:
            return []
        xt, y = data.censoring.event_rows.xt, data.censoring.event_y
        past_own_path = y > np.max(found.censoring.beta @ xt, axis=0, initial=-np.inf) + _TIE * data.scale
        counts = np.sum(past_own_path & (y < found.event.at_taus @ xt), axis=1)
        tolerated = _MOST_UNADJUSTED * len(self.design.y)
        if len(found.censoring.beta) == 0:
            tolerated = min(tolerated, _A_FEW)
        affected = taus[counts > tolerated]
        if not len(affected):
            return []
        warning = (
            f"At tau {list_taus(affected)}{setting(self)}, up to {counts.max()} of the {len(y)} dependent "
            "censorings count as independent, so the effect of `kendall` is understated. The censoring "
            f"time's own model ends at tau {self._last_tau(found.censoring):g}, as some covariate group has few "
            'dependent censorings or none. Use censoring_model="aft", or merge that group with another.'
        )
        return [Finding("in doubt", note_at("The effect of Kendall's tau is understated", affected), warning)]

    def _refit_uncensored(self, taus: Floats, weights: Floats) -> Floats:
        event = solve_resamples(self, taus, weights)
        return np.stack([event, np.nan * event], axis=1)

    def _last_tau(self, path: Path) -> float:
        return round(len(path.beta) * self.step, 12)

    def _usable_range(self, path: Path) -> tuple[float, ...]:
        return (self.step, self._last_tau(path)) if len(path.beta) else ()


def _refit(data: ji.TwoMargins, weights: Floats) -> Floats:
    """A kernel that was itself sent to a Dask worker would be compiled there anew, not read from the cache."""
    return ji.refit(data, weights)


def _choose_step(step: float | None, rows: int) -> float:
    """The grid leaves a bias of the order of its step, so the default shrinks as the standard errors do."""
    chosen = check_fraction(
        (0.01 if rows <= 2000 else 0.005 if rows <= 5000 else 0.0025) if step is None else step, "step"
    )
    if not _FINEST_STEP <= chosen <= 0.25:
        raise DataError(f"step must lie between {_FINEST_STEP} and 0.25; got {step:g}.")
    if rows / chosen > MOST_CELLS:
        raise DataError(
            f"{rows:,} rows on a grid of step {chosen:g} need over 4 GB. "
            f"Use step={rows / MOST_CELLS * 1.01:.2g} or more."
        )
    return chosen
