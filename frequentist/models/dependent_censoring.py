"""`DependentCensoring`: Ji, Peng, Li & Lynn (2014)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from frequentist.arguments import Taus, check_choice, check_fraction, check_taus, suggest_keywords
from frequentist.compiled import Floats
from frequentist.design.design import build_design
from frequentist.design.formula import MOST_CELLS
from frequentist.design.links import LinkArgument
from frequentist.design.status import use_status
from frequentist.design.table import Table, rows_at_fault
from frequentist.errors import DataError, DataWarning, IdentificationWarning, listing, warn
from frequentist.estimators import ji
from frequentist.estimators.gehan import gehan_slopes
from frequentist.estimators.ji_path import Path, make_grid, make_margin
from frequentist.fits import Fit
from frequentist.inference.resampling import Options
from frequentist.inference.uncertainty import Draws, Uncertainty
from frequentist.models.base import list_taus
from frequentist.models.survival import CopulaModel
from frequentist.problem import Problem

_FINEST_STEP = 0.0005
_MOST_UNADJUSTED = 0.03  # of the rows
_A_FEW = 4  # rows, where the censoring time is identified nowhere and `kendall` has no effect at all


@dataclass(frozen=True, eq=False, repr=False)
class DependentCensoringFit(Fit):
    """The `Fit` of a `DependentCensoring` model, for the event time."""

    _censoring: Fit

    @property
    def censoring(self) -> Fit:
        """The fit for the dependent censoring time, at the same taus and from the same resamples."""
        fit = self._censoring
        if not fit._identified.all():
            warn(
                f"The censoring time's quantile is not identified at tau {listing(fit._taus[~fit._identified])}, "
                f"so its estimates are NaN. The usable range of tau ends at {fit._diagnostics['tau_upper']:g}.",
                IdentificationWarning,
            )
        fit.model._warn_unconverged(fit._taus[fit._identified & ~fit._diagnostics["converged"]])
        if isinstance(fit._uncertainty, Draws):
            fit.model._warn_of_failures(
                fit._taus, fit._diagnostics["failed_resamples"], len(fit._uncertainty.values)
            )
        return fit


class DependentCensoring(CopulaModel):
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

    Attributes:
        step: The spacing in use.
    """

    _if_not_converged = (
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
        self._set_copula(copula, kendall)
        check_choice(censoring_model, "censoring_model", ("quantile", "aft"))
        check_choice(tail, "tail", ("hold", "truncate"))
        self._aft, self._truncate, self._aft_range = (
            censoring_model == "aft",
            tail == "truncate",
            check_taus(aft_range),
        )
        if len(self._aft_range) != 2:
            raise DataError(f"aft_range must be two different taus, such as (0.1, 0.4); got {aft_range!r}.")
        table = Table(data)
        use_status(table, event, "event")
        use_status(table, dependent, "dependent")
        self.design = design = build_design(formula, table, link=link)
        self._event, censored = design.events("event", event), design.derived["dependent"] > 0
        if np.any(both := self._event & censored):
            raise DataError(
                f"event={event!r} and dependent={dependent!r} are both true in {rows_at_fault(design.labels, both)}, "
                "but follow-up ends in one way. If both times are seen, use SemiCompeting."
            )
        self._either, self.step = self._event | censored, _choose_step(step, len(design.y))
        self._margins = (
            make_margin(design.rows, design.y, self._event, True),
            make_margin(design.rows, design.y, censored, False),
        )
        self._slopes = np.zeros(len(design.terms))
        if self._aft:
            if design.terms[0] != "Intercept":
                raise DataError(
                    'censoring_model="aft" needs an intercept. Remove the "0 +" or "- 1" from the formula.'
                )
            self._slopes[1:] = gehan_slopes(design.rows.xt[1:], design.y, censored)
        if self._truncate:
            self._why_unidentified += (
                ', or tail="truncate" let each margin cut the other short; try tail="hold"'
            )

    def problem(self, tau: float, weights: Floats | None = None) -> Problem:
        """Equation (2.11) at `tau`, once the margins have converged: w = uδ and a = w − A."""
        return self._problems(np.array([check_fraction(tau, "tau")]), weights)[0]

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
        taus, options = check_taus(tau), Options(n_resamples, level, seed, n_jobs, progress, client)
        check_choice(inference, "inference", ("bootstrap", None))
        data = self._sample(taus)
        found = ji.estimate(data, self._case_weights(None), False)
        self._warn_if_unadjusted(taus, data, found)
        estimates, refit = [found.event.at_taus, found.censoring.at_taus], partial(_refit, data)
        if self._event.all():
            estimates[0], refit = self._solve(taus), partial(self._refit_uncensored, taus)
        spreads = [Uncertainty(), Uncertainty()]
        if inference:
            draws = self._bootstrap(refit, options)
            spreads = [Draws(draws[:, margin].copy(), "normal") for margin in (0, 1)]
        event, censoring = (
            {
                "converged": converged,
                "iterations": found.rounds,
                "tau_upper": self._upper(path),
                "share_held": path.held * data.coupled,
            }
            for path, converged in zip((found.event, found.censoring), found.converged, strict=True)
        )
        name = f"Ji et al. (Algorithm {'B' if self._aft else 'A'})" if data.coupled else "Peng & Huang"
        other = self._result(
            Fit, f"censoring time, {name}", taus, estimates[1], spreads[1], options, censoring
        )
        return self._finish(
            DependentCensoringFit, name, taus, estimates[0], spreads[0], options, event, other
        )

    def _sample(self, taus: Floats) -> ji.TwoMargins:
        copula, any_dependent = self._fixed_copula(), len(self._margins[1].events) > 0
        coupled = copula.kendall != 0 and any_dependent
        grid, (low, high) = make_grid(copula, self.step, tuple(taus)), self._aft_range
        return ji.TwoMargins(
            *self._margins,
            grid,
            coupled,
            self._truncate and coupled,
            self._aft,
            self._slopes,
            low,
            high,
            float(self.design.y.std()),
        )

    def _problems(self, taus: Floats, weights: Floats | None = None) -> list[Problem]:
        design, u, data = self.design, self._case_weights(weights), self._sample(taus)
        if self._event.all():  # the equation is then plain quantile regression's, but for the grid's error
            return [Problem(design, design.y, u, (1 - tau) * u) for tau in taus]
        found, w = ji.estimate(data, u, True), np.zeros(len(u))
        path = found.event
        w[self._event] = path.w
        exposure = np.where(np.isnan(path.at_taus[:, :1]), np.nan, path.exposure)
        return [
            Problem(design, design.y, w, w - each, solution=beta, converged=converged)
            for each, beta, converged in zip(exposure, path.at_taus, found.converged[0], strict=True)
        ]

    def _warn_of_weights(self, taus: Floats) -> None:
        data = self._sample(taus)
        self._warn_if_unadjusted(taus, data, ji.estimate(data, self._case_weights(None), False))

    def _warn_if_unadjusted(self, taus: Floats, data: ji.TwoMargins, found: ji.Solution) -> None:
        """Past the end of its own path, dependent censoring is in effect taken to be independent."""
        if not data.coupled or data.truncate:
            return
        xt, y = data.censoring.event_rows.xt, data.censoring.event_y
        past = y > np.max(found.censoring.beta @ xt, axis=0, initial=-np.inf) + 1e-9 * data.scale
        counts = np.sum(past & (y < found.event.at_taus @ xt), axis=1)
        tolerated = _MOST_UNADJUSTED * len(self.design.y)
        if np.any(many := counts > (tolerated if len(found.censoring.beta) else min(tolerated, _A_FEW))):
            warn(
                f"At tau {list_taus(taus[many])}{self._setting}, up to {counts.max()} of the {len(y)} dependent "
                "censorings count as independent, so the effect of `kendall` is understated. The censoring "
                f"time's own model ends at tau {self._upper(found.censoring):g}, as some covariate group has few "
                'dependent censorings or none. Use censoring_model="aft", or merge that group with another.',
                DataWarning,
            )

    def _refit_uncensored(self, taus: Floats, weights: Floats) -> Floats:
        event = self._solve_each(taus, weights)
        return np.stack([event, np.nan * event], axis=1)

    def _usable_range(self, known: Floats, diagnostics: Mapping[str, Any]) -> tuple[float, float] | None:
        upper = diagnostics.get("tau_upper")
        if upper is None:
            upper = self._upper(ji.estimate(self._sample(known), self._case_weights(None), False).event)
        return (self.step, upper) if upper else None

    def _upper(self, path: Path) -> float:
        return round(len(path.beta) * self.step, 12)

    def _facts(self) -> list[str]:
        events, *rest = super()._facts()
        return [events, f"{len(self._margins[1].events):,} dependent censorings", *rest]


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
