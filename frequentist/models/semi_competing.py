"""`SemiCompeting`: Hsieh, Ding, Wang & Chi (2013)."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from frequentist.arguments import Taus, check_choice, check_fraction, check_taus, suggest_keywords
from frequentist.censoring.association import PairWeight
from frequentist.censoring.copulas import STRONGEST, family_code, weakest
from frequentist.compiled import Floats
from frequentist.design.design import build_design
from frequentist.design.links import LinkArgument, make_link
from frequentist.design.semi_competing import Bandwidth, make_strata, ordered_times
from frequentist.design.status import use_status
from frequentist.design.table import Table
from frequentist.errors import DataError, DataWarning, listing, warn
from frequentist.estimators import hsieh
from frequentist.fits import Fit
from frequentist.inference import model_check
from frequentist.inference.resampling import Options
from frequentist.inference.uncertainty import Draws, Uncertainty
from frequentist.models.survival import CopulaModel
from frequentist.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class SemiCompetingFit(Fit):
    """The `Fit` of a `SemiCompeting` model."""

    model: "SemiCompeting"
    _kendall: Floats
    _options: Options

    @property
    def kendall(self) -> pd.Series:
        """Kendall's tau of the two times in each stratum; with kernel smoothing, the mean over its events."""
        return pd.Series(
            self._kendall, pd.Index(self.model._labels, name="stratum"), name="kendall", copy=True
        )

    def check(self, q: Any = None) -> pd.DataFrame:
        """The model check T_n of section 3.3, which is standard normal if the model is right.

        It weighs the residuals by `q`, and is scaled by a bootstrap with the fit's seed and `n_resamples`.

        Args:
            q: A function of the model's data frame that gives a weight for each row, or those weights.
                By default it is the squared fitted quantile, less its regression on the covariates.

        Returns:
            By tau: `statistic, p_value, failed_resamples`. They are NaN, with a warning, where the check
            can detect nothing, as when there are as many coefficients as covariate patterns.
        """
        model = self.model
        weights = model_check.residual_weights(model.design, self._theta, q)
        statistics = partial(model._residual_sums, self._taus, self._theta, weights)
        observed = statistics(model._case_weights(None)[None])[0]
        return model_check.summarise(self._taus, observed, model._bootstrap(statistics, self._options))

    def _notes(self) -> list[str]:
        found = listing((f"{value:.2f} ({label})" for label, value in self.kendall.items()), 8)
        return (
            [f"Estimated Kendall's tau: {found}."] if self.model.kendall is None else []
        ) + super()._notes()


class SemiCompeting(CopulaModel):
    """Quantiles of the time to a non-terminal event, such as relapse, that death can censor (Hsieh et al. 2013).

    The model is link(Q_τ(T | x)) = x'β(τ), for the time T as it would be if death did not intervene. A copula
    joins T to the time of death. Both are seen in those who relapse first, so its strength can be estimated.

    Args:
        formula: The time to the non-terminal event, or to the end of follow-up, on the left.
        data: A pandas, Polars or Arrow table, or a dict of columns.
        event: Whether the non-terminal event was seen: a column, or a condition such as "status == 2".
        terminal_time: The column with the time of death or of the end of follow-up.
        terminal_event: Whether death was seen: a column or a condition.
        copula: "clayton", "frank" or "gumbel".
        kendall: Fixes Kendall's tau; by default it is estimated in each stratum.
        link: "log", "identity" or a pair (function, inverse).
        bandwidth: The kernel's half-width for continuous covariates, in their own units: a number, or a
            dict by column. A numeric column is continuous if it has over 5 values or is named here;
            the other covariates define the strata.
        pair_weight: The weight function w(x, y) of the concordance equation, on arrays of times.
        weighting: "left" is the paper's weight (5) with the curves just before each event, and "right" with
            them just after. "jump" is the exact jump of the copula-graphic curve, which both approximate; it
            is the least biased in small samples with strong dependence.
    """

    @suggest_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        event: str,
        terminal_time: str,
        terminal_event: str,
        copula: str = "clayton",
        kendall: float | None = None,
        link: LinkArgument = "log",
        bandwidth: Bandwidth = None,
        pair_weight: PairWeight | None = None,
        weighting: str = "left",
    ) -> None:
        check_choice(weighting, "weighting", hsieh.WEIGHTINGS)
        self._weighting = hsieh.WEIGHTINGS[weighting]
        self._set_copula(copula, kendall)
        table = Table(data)
        use_status(table, event, "event")
        use_status(table, terminal_event, "terminal_event")
        table.numbers(terminal_time, "terminal_time")
        design = build_design(formula, table, link=link)
        self._event, terminal = design.events("event", event), design.derived["terminal_event"] > 0
        self._either = self._event | terminal
        time, end = ordered_times(design, self._event, terminal_time)
        self.design = design.with_response(time, design.link)
        groups, self._labels, z, self._bandwidths = make_strata(design, bandwidth)
        self._members = np.split(groups.order, groups.starts[1:-1])
        self._strata = [
            hsieh.make_stratum(time[rows], self._event[rows], end[rows], terminal[rows], z[rows], pair_weight)
            for rows in self._members
        ]

    @property
    def bandwidth(self) -> dict[str, float]:
        """The bandwidth in use for each continuous covariate."""
        return dict(self._bandwidths)

    def problem(self, tau: float, weights: Floats | None = None) -> Problem:
        """The weighted equation (4): w = uδ/Ĥ and a = w − τu."""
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
    ) -> SemiCompetingFit:
        """Estimate the coefficients. The arguments are those of `Model.fit`.

        The bootstrap estimates the association, the curves and the weights anew. Its intervals are normal;
        `summary(interval="percentile")` gives the paper's other kind.
        """
        taus, options = check_taus(tau), Options(n_resamples, level, seed, n_jobs, progress, client)
        check_choice(inference, "inference", ("bootstrap", None))
        inverse, kendall = self._full_weights()
        self._warn_at_range_end(kendall)
        problems = self._equations(taus, self._case_weights(None), inverse)
        theta, uncertainty = np.array([problem.solve_whitened() for problem in problems]), Uncertainty()
        if inference:
            uncertainty = Draws(self._bootstrap(partial(self._refit, taus, theta), options), "normal")
        diagnostics = {"largest_weight": inverse.max()}
        kept = replace(options, client=None)
        return self._finish(
            SemiCompetingFit, "Hsieh et al.", taus, theta, uncertainty, options, diagnostics, kendall, kept
        )

    def choose_link(
        self,
        tau: Taus = 0.5,
        links: Sequence[str] | Mapping[str, LinkArgument] = ("log", "identity"),
        *,
        q: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Choose among links by the least |T_n| of the model check.

        Args:
            tau: The quantile levels.
            links: Names of links, or a dict from a label to a link.
            q: As in `SemiCompetingFit.check`.
            **options: `n_resamples`, `seed`, `n_jobs` and `progress`, as in `fit`.

        Returns:
            A tidy table: `tau, link, statistic, p_value, failed_resamples, chosen`.
        """
        checks = {}
        for label, link in links.items() if isinstance(links, Mapping) else zip(links, links, strict=True):
            other = copy.copy(self)
            other.design = self.design.with_response(self.design.response, make_link(link))
            checks[label] = other.fit(tau, inference=None, **options).check(q)
        table = pd.concat(checks, names=["link"]).swaplevel().reset_index().sort_values("tau", kind="stable")
        size = table["statistic"].abs()
        return table.assign(chosen=size == size.groupby(table["tau"]).transform("min")).reset_index(drop=True)

    def _inverse_weights(self, weights: Floats, estimate: bool = False) -> tuple[Floats, Floats]:
        """uδ/Ĥ, (resamples, rows), and Kendall's tau, (resamples, strata)."""
        out, family = np.empty_like(weights), family_code(self.copula)
        fixed = np.nan if estimate or self.kendall is None else self.kendall
        kendall = [
            hsieh.inverse_weights(data, rows, weights, family, fixed, self._weighting, out)
            for data, rows in zip(self._strata, self._members, strict=True)
        ]
        return out, np.column_stack(kendall)

    def _full_weights(self) -> tuple[Floats, Floats]:
        inverse, kendall = (each[0] for each in self._inverse_weights(self._case_weights(None)[None]))
        void = [
            label
            for label, rows in zip(self._labels, self._members, strict=True)
            if np.isnan(inverse[rows]).any()
        ]
        if void:
            raise DataError(
                f"The association cannot be estimated in stratum {listing(map(repr, void))}: no pair of subjects "
                "there can be ordered on both times. Merge it with another, or fix the association with `kendall`."
            )
        return inverse, kendall

    def _warn_of_weights(self, taus: Floats) -> None:
        self._warn_at_range_end(self._full_weights()[1])

    def _warn_at_range_end(self, kendall: Floats) -> None:
        ends = np.isclose(kendall, weakest(family_code(self.copula))) | np.isclose(kendall, STRONGEST)
        if self.kendall is None and ends.any():
            where = listing(f"{kendall[s]:g} ({self._labels[s]})" for s in np.flatnonzero(ends))
            warn(
                f"The estimate of Kendall's tau is held at the end of the {self.copula} copula's range: {where}. "
                'The stratum may be too small, or the dependence negative: merge strata, try copula="frank", or '
                "fix `kendall`.",
                DataWarning,
            )

    def _equations(self, taus: Floats, u: Floats, w: Floats) -> list[Problem]:
        failed = np.full(len(self.design.terms), np.nan) if np.isnan(w).any() else None
        return [Problem(self.design, self.design.y, w, w - tau * u, solution=failed) for tau in taus]

    def _problems(self, taus: Floats, weights: Floats | None = None) -> list[Problem]:
        u = self._case_weights(weights)
        inverse = self._full_weights()[0] if weights is None else self._inverse_weights(u[None])[0][0]
        return self._equations(taus, u, inverse)

    def _refit(self, taus: Floats, theta: Floats, weights: Floats) -> Floats:
        return hsieh.refit(
            self.design.rows, self.design.y, taus, theta, weights, self._inverse_weights(weights)[0]
        )

    def _residual_sums(self, taus: Floats, theta: Floats, q: Floats, weights: Floats) -> Floats:
        inverse = self._inverse_weights(weights)[0]
        refitted = hsieh.refit(self.design.rows, self.design.y, taus, theta, weights, inverse)
        return model_check.residual_sums(self.design, taus, refitted, q, weights, inverse)

    def _pooled_kendall(self, weights: Floats) -> Floats:
        """The strata's estimates of Kendall's tau, averaged with their numbers of events as weights."""
        kendall = self._inverse_weights(weights, estimate=True)[1]
        events = np.isfinite(kendall) * [data.event.sum() for data in self._strata]
        with np.errstate(invalid="ignore"):
            return np.nansum(kendall * events, axis=1) / events.sum(axis=1)

    def _kendall_evidence(self, options: Options) -> tuple[float, float] | None:
        estimate = float(self._pooled_kendall(self._case_weights(None)[None])[0])
        if np.isnan(estimate):
            return None
        spread = float(np.nanstd(self._bootstrap(self._pooled_kendall, options), ddof=1))
        if estimate <= weakest(family_code(self.copula)):
            # Resamples pile up at the end of the range, so use at least the spread of complete independent pairs.
            spread = max(spread, 2 / (3 * np.sqrt(self._event.sum())))
        return estimate, max(spread, 1e-3)
