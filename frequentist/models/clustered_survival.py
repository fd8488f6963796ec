"""`ClusteredSurvival`: Yin & Cai (2005)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from frequentist.arguments import Taus, check_choice, check_fraction, check_taus, suggest_keywords
from frequentist.censoring.kaplan_meier import censoring_curve, make_timeline
from frequentist.compiled import Floats
from frequentist.design.clusters import group_by
from frequentist.design.design import build_design
from frequentist.design.links import LinkArgument
from frequentist.design.status import use_status
from frequentist.design.table import Table
from frequentist.errors import DataError
from frequentist.estimators import yin_cai
from frequentist.inference import resampling
from frequentist.inference.resampling import Options
from frequentist.inference.uncertainty import is_found
from frequentist.models.contract import Estimate, case_weights
from frequentist.models.fitting import fit_model
from frequentist.models.survival import SurvivalModel
from frequentist.problem import Problem
from frequentist.results.fit import Fit
from frequentist.solver.starts import solve_cold

_SCHEMES = {
    ("bootstrap", 1): resampling.bootstrap,
    ("bootstrap", 2): resampling.two_stage_bootstrap,
    ("perturbation", 1): resampling.perturbation,
    ("perturbation", 2): resampling.two_stage_perturbation,
}


@dataclass(frozen=True, eq=False, repr=False)
class ClusteredSurvivalFit(Fit, stored_as="ClusteredSurvival fit"):
    """The `Fit` of a `ClusteredSurvival` model."""

    def score_covariance(self) -> pd.DataFrame:
        """Γ̂ of section 2.3, the covariance of √n·S_n for n clusters: a block of rows for each identified tau."""
        record = self.record
        model = record.model_for("Γ̂ needs them: take it before you save, or save with the rows.")
        design = model.design
        blocks = {}
        for tau, theta in zip(record.taus[record.identified], record.theta[record.identified], strict=True):
            vt, _ = model._instruments(tau, record.details["working"])
            xi = design.factor.T @ yin_cai.influences(model._data, vt, design.clusters, tau, theta)
            blocks[tau] = pd.DataFrame(xi @ xi.T / xi.shape[1], index=self.terms, columns=self.terms)
        return pd.concat(blocks, names=["tau", "term"]) if blocks else pd.DataFrame(columns=self.terms)


class ClusteredSurvival(SurvivalModel, stored_as="ClusteredSurvival"):
    """Quantiles of right-censored times that come in clusters, such as two ears or two eyes (Yin & Cai 2005).

    The model is link(Q_τ(T | x)) = x'β(τ). Censoring must be independent of the time and, within
    `censoring_strata`, of the covariates. The dependence within a cluster is left free.

    Args:
        formula: The follow-up time on the left, as in "time ~ treat".
        data: A pandas, Polars or Arrow table, or a dict of columns.
        event: A column of 0/1, True/False or yes/no, or a condition such as "status == 2".
        cluster: The column that names the clusters; without it, rows are independent.
        link: "log", "identity" or a pair (function, inverse).
        censoring_strata: A column, or several, within whose levels the censoring curve is estimated.
    """

    @suggest_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        event: str,
        cluster: str | None = None,
        link: LinkArgument = "log",
        censoring_strata: str | Sequence[str] | None = None,
    ) -> None:
        table = Table(data)
        use_status(table, event, "event")
        names = table.factors(censoring_strata, "censoring_strata")
        design = build_design(formula, table, cluster=cluster, link=link)
        design.events("event", event)
        strata = group_by(design.data, names)
        if names and np.median(strata.sizes[strata.codes]) < 5:
            raise DataError(
                f"censoring_strata={censoring_strata!r} leaves most rows in strata of under 5 rows, too few for "
                "a censoring curve. Use a column with few levels, such as the treatment arm."
            )
        self.design = design.with_derived(censoring_stratum=strata.codes.astype(float))
        self._settings = {"censoring_strata": names}

    def problem(self, tau: float, weights: Floats | None = None) -> Problem:
        """The last step of the iteration under working independence: w = u / Ĝ(x'β) and a = (1 − τ)u."""
        tau = check_fraction(tau, "tau")
        u = case_weights(self.design, weights)
        data = self._data
        root = self._root(data, tau, u)
        w = np.full(len(u), np.nan)
        if is_found(root.beta):
            curve = censoring_curve(data.line, data.event, u)
            yin_cai.linearise(data, curve, u, tau, 0 * root.beta, root.previous, w, np.empty_like(w))
        return Problem(
            self.design,
            self.design.y,
            w,
            (1 - tau) * u,
            solution=root.beta,
            converged=root.settled,
            local=True,
        )

    @suggest_keywords
    def fit(
        self,
        tau: Taus = 0.5,
        *,
        inference: str | None = "bootstrap",
        stages: int = 1,
        working: Any = "independence",
        n_resamples: int = 500,
        level: float = 0.95,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        client: Any = None,
    ) -> ClusteredSurvivalFit:
        """Estimate the coefficients. The other arguments are those of `Model.fit`.

        Args:
            inference: "bootstrap" of clusters; "perturbation" by exponential multipliers; "pivot", which
                solves the equation for right-hand sides drawn from N(0, Γ̂); or `None`.
            stages: 2 resamples or perturbs the rows within each cluster too.
            working: "independence", "exchangeable", or the matrix W of section 2.4. A cluster's k-th row
                in the table takes row and column k of W.
        """
        check_choice(inference, "inference", ("bootstrap", "perturbation", "pivot", None))
        check_choice(stages, "stages", (1, 2))
        if stages == 2 and (inference == "pivot" or self.design.clusters.singletons):
            raise DataError('stages=2 needs a `cluster`, and inference="bootstrap" or "perturbation".')
        options = Options(
            n_resamples, level, seed, inference=inference, n_jobs=n_jobs, progress=progress, client=client
        )
        return fit_model(self, check_taus(tau), options, stages=stages, working=self._check_working(working))

    def make_estimate(
        self, taus: Floats, options: Options, stages: int = 1, working: Any = "independence"
    ) -> Estimate:
        rows = len(self.design.y)
        samples, correlations = zip(*(self._weighted(tau, working) for tau in taus), strict=True)
        roots = [self._root(data, tau, np.ones(rows)) for data, tau in zip(samples, taus, strict=True)]
        theta = np.array([root.beta for root in roots])
        refit = partial(_refit, samples, taus, theta, options.inference == "perturbation")
        if options.inference == "pivot":
            draw = partial(_draw_shifts, self._influences(samples, taus, theta))
            refit = partial(_refit_shifted, refit, rows)
        else:
            draw = partial(_SCHEMES[options.inference or "bootstrap", stages], clusters=self.design.clusters)
        diagnostics: dict[str, Any] = {
            "converged": np.array([root.settled for root in roots]),
            "iterations": [root.steps for root in roots],
            "score_norm": [root.norm / rows if root.steps else np.nan for root in roots],
        }
        name = working if isinstance(working, str) else "matrix"
        if name == "exchangeable":
            diagnostics["working_correlation"] = correlations
        return Estimate(
            method="Yin & Cai" + ("" if name == "independence" else f" (working {name})"),
            theta=theta,
            refit=refit,
            draw=draw,
            scheme=("two-stage " if stages == 2 else "") + str(options.inference),
            diagnostics=diagnostics,
            fit_class=ClusteredSurvivalFit,
            details={"working": working},
        )

    def follow_up_strata(self) -> list[str]:
        return self._settings["censoring_strata"]

    @cached_property
    def _data(self) -> yin_cai.SurvivalData:
        design = self.design
        line = make_timeline(design.y, design.derived["censoring_stratum"].astype(np.int64))
        return yin_cai.SurvivalData(
            design.rows, design.y, self.event, line, vt=design.rows.xt, weighted=False
        )

    def _root(self, data: yin_cai.SurvivalData, tau: float, u: Floats) -> yin_cai.Root:
        curve = censoring_curve(data.line, data.event, u)
        w = u * data.event / curve[data.line.slot]
        start = solve_cold(data.rows, data.y, w, w - tau * u)[1].beta
        return yin_cai.estimate(data, curve, u, float(tau), np.zeros_like(start), start)

    def _check_working(self, working: Any) -> Any:
        if isinstance(working, str):
            check_choice(working, "working", ("independence", "exchangeable"))
            return working
        size = self.design.clusters.sizes.max()
        try:
            matrix = np.array(working, dtype=float)
            usable = matrix.ndim == 2 and len(matrix) >= size and np.linalg.eigvalsh(matrix + matrix.T)[0] > 0
        except (TypeError, ValueError):
            usable = False
        if not usable:
            raise DataError(
                'working must be "independence", "exchangeable", or a positive definite matrix of at least '
                f"{size} × {size}, the size of the largest cluster."
            )
        return matrix

    def _instruments(self, tau: float, working: Any) -> tuple[Floats, float]:
        """W'x, and the correlation behind an exchangeable W."""
        data = self._data
        clusters = self.design.clusters
        if not isinstance(working, str):
            return yin_cai.matrix_instruments(data.vt, clusters, working), np.nan
        if working == "exchangeable":
            beta = self._root(data, tau, case_weights(self.design)).beta
            if is_found(beta):
                return yin_cai.exchangeable_instruments(data.vt, clusters, yin_cai.scores(data, tau, beta))
        return data.vt, np.nan

    def _weighted(self, tau: float, working: Any) -> tuple[yin_cai.SurvivalData, float]:
        vt, correlation = self._instruments(tau, working)
        plain = vt is self._data.vt
        return self._data if plain else yin_cai.with_instruments(self._data, vt), correlation

    def _influences(self, samples: Sequence[yin_cai.SurvivalData], taus: Floats, theta: Floats) -> Floats:
        """ξ̂ as (clusters, taus, terms), with 0 where the quantile is not identified."""
        clusters = self.design.clusters
        xi = np.zeros((clusters.count, *theta.shape))
        for t in np.flatnonzero(is_found(theta)).tolist():
            xi[:, t] = yin_cai.influences(samples[t], samples[t].vt, clusters, taus[t], theta[t]).T
        return xi


def _refit(
    samples: Sequence[yin_cai.SurvivalData],
    taus: Floats,
    theta: Floats,
    perturbed: bool,
    weights: Floats,
    shifts: Floats | None = None,
) -> Floats:
    shifts = np.zeros((len(weights), *theta.shape)) if shifts is None else shifts
    if not any(data.weighted for data in samples):  # the taus then share each resample's censoring curve
        return yin_cai.refit(samples[0], taus, theta, weights, shifts, perturbed)
    parts = [
        yin_cai.refit(data, taus[[t]], theta[[t]], weights, shifts[:, t : t + 1].copy(), perturbed)
        for t, data in enumerate(samples)
    ]
    return np.concatenate(parts, axis=1)


def _draw_shifts(influences: Floats, rng: np.random.Generator, size: int) -> Floats:
    """Σ ξ̂_i N_i with standard normal N is N(0, nΓ̂), and has the right dependence between taus too."""
    return np.einsum("bg,gtp->btp", rng.standard_normal((size, len(influences))), influences, order="C")


def _refit_shifted(refit: Any, rows: int, shifts: Floats) -> Floats:
    return refit(np.ones((len(shifts), rows)), shifts)
