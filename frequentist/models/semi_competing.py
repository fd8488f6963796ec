"""`SemiCompeting`: Hsieh, Ding, Wang & Chi (2013)."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from frequentist.arguments import Taus, check_choice, check_fraction, check_taus, suggest_keywords
from frequentist.censoring.association import PairWeight
from frequentist.censoring.copulas import STRONGEST, family_code, weakest
from frequentist.compiled import Flags, Floats, Ints
from frequentist.design.design import build_design
from frequentist.design.links import LinkArgument, make_link
from frequentist.design.semi_competing import Bandwidth, Strata, make_strata, ordered_times
from frequentist.design.status import use_status
from frequentist.design.table import Table
from frequentist.errors import DataError, listing
from frequentist.estimators import hsieh
from frequentist.findings import Finding, give_warnings
from frequentist.inference import model_check
from frequentist.inference.resampling import Options, resample_clusters
from frequentist.models.contract import Estimate, case_weights, solutions
from frequentist.models.fitting import fit_model
from frequentist.models.survival import CopulaModel, copula_settings
from frequentist.problem import Problem
from frequentist.results.fit import Fit

_LEAST_KENDALL_ERROR = 1e-3  # so that a prior is never multiplied by a point mass
_BLIND_CHECK = Finding(
    "in doubt",
    "The model check can detect nothing here, so it is NaN: q is a linear function of the terms. "
    "Every q is when there are as many coefficients as covariate patterns, since such a model fits "
    "any data. Otherwise choose a q that is not linear in the terms.",
)


@dataclass(frozen=True, eq=False, repr=False)
class SemiCompetingFit(Fit, stored_as="SemiCompeting fit"):
    """The `Fit` of a `SemiCompeting` model."""

    @property
    def kendall(self) -> pd.Series:
        """Kendall's tau of the two times in each stratum; with kernel smoothing, the mean over its events."""
        details = self.record.details
        return pd.Series(
            details["kendall"], pd.Index(details["strata"], name="stratum"), name="kendall", copy=True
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
        record = self.record
        model = record.model_for("The check needs them: run it before you save, or save with the rows.")
        design = model.design
        if q is not None:
            q = np.asarray(q(design.data.copy()) if callable(q) else q, dtype=float)
            if q.shape != design.y.shape or not np.isfinite(q).all():
                raise DataError(
                    f"q must give {len(design.y)} finite numbers, one for each row that the model uses."
                )
        weights, blind = model_check.residual_weights(design.rows.xt, record.theta, q)
        give_warnings([_BLIND_CHECK] if blind.any() else [])
        statistics = partial(model._residual_sums, record.taus, record.theta, weights)
        observed = statistics(case_weights(design)[None])[0]
        options = Options(level=self.level, **record.details["resampling"])
        return model_check.summarise(
            record.taus, observed, resample_clusters(statistics, design.clusters, options)
        )


def _kendall_remark(kendall: Floats, strata: Sequence[str]) -> Finding:
    found = listing((f"{value:.2f} ({label})" for value, label in zip(kendall, strata, strict=True)), 8)
    return Finding("remark", f"Estimated Kendall's tau: {found}.")


class SemiCompeting(CopulaModel, stored_as="SemiCompeting"):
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
        self._settings = copula_settings(copula, kendall) | {
            "bandwidth": dict(bandwidth) if isinstance(bandwidth, Mapping) else bandwidth,
            "pair_weight": pair_weight,
            "weighting": weighting,
        }
        table = Table(data)
        use_status(table, event, "event")
        use_status(table, terminal_event, "terminal_event")
        table.numbers(terminal_time, "terminal_time")
        design = build_design(formula, table, link=link)
        time, end = ordered_times(design, design.events("event", event), terminal_time)
        self.design = design.with_response(time, design.link).with_derived(terminal_time=end)
        _ = self._data  # a fault in the strata, the bandwidths or the pairs' weights shows now

    @property
    def bandwidth(self) -> dict[str, float]:
        """The bandwidth in use for each continuous covariate."""
        return dict(self._strata.bandwidths)

    def problem(self, tau: float, weights: Floats | None = None) -> Problem:
        """The weighted equation (4): w = uδ/Ĥ and a = w − τu."""
        return self.problems(np.array([check_fraction(tau, "tau")]), weights)[0]

    def problems(self, taus: Floats, weights: Floats | None = None) -> list[Problem]:
        u = case_weights(self.design, weights)
        if weights is None:
            inverse, kendall = self._full_weights()
            return self._equations(taus, u, inverse, self._at_range_end(kendall))
        inverse, _ = self._inverse_weights(u[None])
        return self._equations(taus, u, inverse[0])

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
        check_choice(inference, "inference", ("bootstrap", None))
        options = Options(
            n_resamples, level, seed, inference=inference, n_jobs=n_jobs, progress=progress, client=client
        )
        return fit_model(self, check_taus(tau), options)

    def make_estimate(self, taus: Floats, options: Options) -> Estimate:
        inverse, kendall = self._full_weights()
        theta = solutions(self._equations(taus, case_weights(self.design), inverse))
        labels = self._strata.labels
        remarks = [_kendall_remark(kendall, labels)] if self.kendall is None else []
        resampling = {name: getattr(options, name) for name in ("n_resamples", "seed", "n_jobs", "progress")}
        return Estimate(
            method="Hsieh et al.",
            theta=theta,
            refit=partial(self._refit, taus, theta),
            diagnostics={"largest_weight": inverse.max()},
            findings=remarks + self._at_range_end(kendall),
            fit_class=SemiCompetingFit,
            details={"kendall": kendall, "strata": labels, "resampling": resampling},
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

    def kendall_evidence(self, options: Options) -> tuple[float, float] | None:
        estimate = float(self._pooled_kendall(case_weights(self.design)[None])[0])
        if np.isnan(estimate):
            return None
        resampled = resample_clusters(self._pooled_kendall, self.design.clusters, options)
        spread = float(np.nanstd(resampled, ddof=1))
        if estimate <= weakest(family_code(self.copula)):
            # Resamples pile up at the end of the range, so use at least the spread of complete independent pairs.
            spread = max(spread, 2 / (3 * np.sqrt(self.event.sum())))
        return estimate, max(spread, _LEAST_KENDALL_ERROR)

    @cached_property
    def _terminal(self) -> Flags:
        return self.design.derived["terminal_event"] > 0

    @cached_property
    def _either(self) -> Flags:
        return self.event | self._terminal

    @cached_property
    def _strata(self) -> Strata:
        return make_strata(self.design, self._settings["bandwidth"])

    @cached_property
    def _members(self) -> list[Ints]:
        groups = self._strata.groups
        return np.split(groups.order, groups.starts[1:-1])

    @cached_property
    def _data(self) -> list[hsieh.Stratum]:
        return [
            hsieh.make_stratum(
                time=self.design.response[rows],
                event=self.event[rows],
                end=self.design.derived["terminal_time"][rows],
                terminal=self._terminal[rows],
                z=self._strata.z[rows],
                pair_weight=self._settings["pair_weight"],
            )
            for rows in self._members
        ]

    def _inverse_weights(self, weights: Floats, estimate: bool = False) -> tuple[Floats, Floats]:
        """uδ/Ĥ, (resamples, rows), and Kendall's tau, (resamples, strata)."""
        out = np.empty_like(weights)
        family = family_code(self.copula)
        fixed = np.nan if estimate or self.kendall is None else self.kendall
        weighting = hsieh.WEIGHTINGS[self._settings["weighting"]]
        kendall = [
            hsieh.inverse_weights(
                data, rows, weights, family=family, fixed=fixed, weighting=weighting, out=out
            )
            for data, rows in zip(self._data, self._members, strict=True)
        ]
        return out, np.column_stack(kendall)

    def _full_weights(self) -> tuple[Floats, Floats]:
        (inverse,), (kendall,) = self._inverse_weights(case_weights(self.design)[None])
        strata = zip(self._strata.labels, self._members, strict=True)
        void = [label for label, rows in strata if np.isnan(inverse[rows]).any()]
        if void:
            raise DataError(
                f"The association cannot be estimated in stratum {listing(map(repr, void))}: no pair of subjects "
                "there can be ordered on both times. Merge it with another, or fix the association with `kendall`."
            )
        return inverse, kendall

    def _at_range_end(self, kendall: Floats) -> list[Finding]:
        ends = np.isclose(kendall, weakest(family_code(self.copula))) | np.isclose(kendall, STRONGEST)
        if self.kendall is not None or not ends.any():
            return []
        where = listing(f"{kendall[s]:g} ({self._strata.labels[s]})" for s in np.flatnonzero(ends))
        note = (
            f"The estimate of Kendall's tau is held at the end of the {self.copula} copula's range: {where}."
        )
        advice = (
            'The stratum may be too small, or the dependence negative: merge strata, try copula="frank", or '
            "fix `kendall`."
        )
        return [Finding("in doubt", note, f"{note} {advice}")]

    def _equations(
        self, taus: Floats, u: Floats, w: Floats, findings: Sequence[Finding] = ()
    ) -> list[Problem]:
        design = self.design
        failed = np.full(len(design.terms), np.nan) if np.isnan(w).any() else None
        return [Problem(design, design.y, w, w - tau * u, solution=failed, findings=findings) for tau in taus]

    def _refit(self, taus: Floats, theta: Floats, weights: Floats) -> Floats:
        inverse, _ = self._inverse_weights(weights)
        return hsieh.refit(self.design.rows, self.design.y, taus, theta, weights=weights, inverse=inverse)

    def _residual_sums(self, taus: Floats, theta: Floats, q: Floats, weights: Floats) -> Floats:
        design = self.design
        inverse, _ = self._inverse_weights(weights)
        refitted = hsieh.refit(design.rows, design.y, taus, theta, weights=weights, inverse=inverse)
        return model_check.residual_sums(
            design.rows.xt, design.y, taus, refitted, q=q, weights=weights, inverse=inverse
        )

    def _pooled_kendall(self, weights: Floats) -> Floats:
        """The strata's estimates of Kendall's tau, averaged with their numbers of events as weights."""
        _, kendall = self._inverse_weights(weights, estimate=True)
        events = np.isfinite(kendall) * [data.event.sum() for data in self._data]
        with np.errstate(invalid="ignore"):
            return np.nansum(kendall * events, axis=1) / events.sum(axis=1)
