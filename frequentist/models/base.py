"""What every model shares: the seam, and the road from estimates to a checked result."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np

from frequentist.arguments import Taus, check_choice, check_taus, suggest_keywords
from frequentist.compiled import Floats
from frequentist.design.design import Design, build_design
from frequentist.design.links import LinkArgument
from frequentist.design.table import Table
from frequentist.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    listing,
    warn,
)
from frequentist.fits import TOLERATED_FAILURES, Fit
from frequentist.inference.resampling import Options, Refit, bootstrap, resample
from frequentist.inference.uncertainty import Draws, Uncertainty
from frequentist.problem import Problem

_Fit = TypeVar("_Fit", bound=Fit)


class Model:
    """The base of every model. A subclass that supplies `problem` gets a bootstrap, a posterior and plots.

    Args:
        formula: A formulaic formula, such as "y ~ a + C(b)".
        data: A pandas, Polars or Arrow table, or a dict of columns.
        cluster: The column, or columns, that name the independent units.
        link: "identity", "log" or a pair (function, inverse).
        columns: Further numeric columns that the model needs; they are then in `design.data`.

    Attributes:
        design: The checked rows: `design.x`, `design.y`, `design.terms` and `design.data`.
    """

    design: Design

    _why_unidentified = "the estimating equation has no root there"
    _if_not_converged = "Try fewer terms, or a tau nearer the median."

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        cluster: str | None = None,
        link: LinkArgument = "identity",
        columns: tuple[str, ...] = (),
    ) -> None:
        table = Table(data)
        for name in columns:
            table.numbers(name, "in columns")
        self.design = build_design(formula, table, cluster=cluster, link=link)

    def problem(self, tau: float, weights: Floats | None = None) -> Problem:
        """The problem that the estimate at `tau` minimises, for one case weight a row (by default 1).

        The solver minimises it, resampling calls it with other weights, and PyMC exponentiates it.
        """
        raise NotImplementedError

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
    ) -> Fit:
        """Estimate the coefficients.

        Args:
            tau: The quantile level, P(Y ≤ Q) = tau, or a sequence of them.
            inference: "bootstrap", or `None` for point estimates alone.
            n_resamples: How many resamples to draw.
            level: The coverage of the intervals.
            seed: The same seed gives the same numbers for any `n_jobs` or `client`.
            n_jobs: Threads for the resampling; -1 is every core.
            progress: Show a progress bar always, never, or (`None`) on long work in a terminal or notebook.
            client: A `distributed.Client`, to resample on a Dask cluster.
        """
        taus, options = check_taus(tau), Options(n_resamples, level, seed, n_jobs, progress, client)
        check_choice(inference, "inference", ("bootstrap", None))
        theta, uncertainty = self._solve(taus), Uncertainty()
        if inference:
            uncertainty = Draws(self._bootstrap(partial(self._solve_each, taus), options), "normal")
        return self._finish(Fit, "minimiser of the model's problem", taus, theta, uncertainty, options, {})

    def __repr__(self) -> str:
        design, clusters = self.design, self.design.clusters
        facts = [
            f"{len(design.y):,} rows" + ("" if clusters.singletons else f" in {clusters.count:,} clusters")
        ]
        facts += self._facts() + ([] if design.link.name == "identity" else [f"{design.link.name} link"])
        return f"{type(self).__name__}: {design.formula.text} ({', '.join(facts)})"

    @property
    def _setting(self) -> str:
        """Words that tell this model's warnings from those of its siblings in a sweep."""
        return ""

    def _facts(self) -> list[str]:
        """What the heading of a result says about the data."""
        return []

    def _recorded(self) -> Floats:
        """For figures: the response as the model reads it."""
        return self.design.response

    def _censored(self) -> Floats:
        """For figures: 1 where the true value lies above the recorded one, -1 where below, else 0."""
        return np.zeros(len(self.design.y))

    def _case_weights(self, weights: Any) -> Floats:
        n = len(self.design.y)
        checked = np.ones(n) if weights is None else np.array(weights, dtype=float)
        if checked.shape != (n,) or not (np.isfinite(checked).all() and checked.min() >= 0 and checked.any()):
            raise DataError(f"weights must be {n} finite numbers, one for each row used, ≥ 0 and not all 0.")
        return checked

    def _problems(self, taus: Floats, weights: Floats | None = None) -> list[Problem]:
        """`problem` at several taus. A model overrides this where they share work."""
        return [self.problem(float(tau), weights) for tau in taus]

    def _resampled_problems(self, taus: Floats, weights: Floats) -> list[Problem]:
        """The same, for a caller that needs only `w` and `a`. A model overrides this where that saves work."""
        return self._problems(taus, weights)

    def _solve(self, taus: Floats, weights: Floats | None = None) -> Floats:
        return np.array([problem.solve_whitened() for problem in self._problems(taus, weights)])

    def _solve_each(self, taus: Floats, weights: Floats) -> Floats:
        return np.array([self._solve(taus, each) for each in weights])

    def _bootstrap(self, refit: Refit, options: Options) -> Floats:
        return resample(partial(bootstrap, clusters=self.design.clusters), refit, len(self.design.y), options)

    def _result(
        self,
        kind: type[_Fit],
        estimator: str,
        taus: Floats,
        theta: Floats,
        uncertainty: Uncertainty,
        options: Options,
        diagnostics: Mapping[str, Any],
        *extra: Any,
        scheme: str = "bootstrap",
    ) -> _Fit:
        identified, diagnostics = np.isfinite(theta[:, 0]), dict(diagnostics)
        diagnostics["converged"] = identified & diagnostics.get("converged", True)
        if isinstance(uncertainty, Draws):
            estimator += f", {scheme} with {options.n_resamples} resamples"
            diagnostics["failed_resamples"] = identified * np.isnan(uncertainty.values[..., 0]).sum(axis=0)
        return kind(self, estimator, options.level, taus, theta, uncertainty, diagnostics, *extra)

    def _finish(self, kind: type[_Fit], *parts: Any, **named: Any) -> _Fit:
        """`_result`, with a warning of each thing that went wrong in it."""
        fit = self._result(kind, *parts, **named)
        taus, converged = fit._taus, fit._diagnostics["converged"]
        self._warn_unidentified(taus, fit._theta, fit._diagnostics)
        self._warn_unconverged(taus[fit._identified & ~converged])
        if isinstance(fit._uncertainty, Draws):
            self._warn_of_failures(
                taus, converged * fit._diagnostics["failed_resamples"], len(fit._uncertainty.values)
            )
        if type(fit._uncertainty) is not Uncertainty and np.any(tied := (fit._of_terms[1] == 0).any(axis=1)):
            warn(
                f"A standard error is 0 at tau {list_taus(taus[tied])}: so many responses lie exactly on the "
                "fitted quantile that it never moves. Unless the fit is perfect, do not read that as certainty; "
                "choose a tau away from the tied value.",
                DataWarning,
            )
        return fit

    def _warn_of_weights(self, taus: Floats) -> None:
        """Give the warnings that `fit` gives about the model's weights, for a caller that uses only `problem`."""

    def _warn_of_failures(self, taus: Floats, failed: Any, total: int) -> None:
        many = np.flatnonzero(failed > TOLERATED_FAILURES * total)
        if len(many):
            counts = listing(f"{failed[t]} at tau {taus[t]:g}" for t in many)
            warn(
                f"Of {total} resamples{self._setting}, {counts} failed to give an estimate and are left out, "
                "so the intervals may be too short. This happens near the end of the identified range, and "
                "when a rare level drops out: choose a more central tau, or merge rare levels.",
                ConvergenceWarning,
            )

    def _warn_unconverged(self, taus: Floats) -> None:
        if len(taus):
            message = f"The estimate did not converge at tau {list_taus(taus)}{self._setting}. {self._if_not_converged}"
            warn(message, ConvergenceWarning)

    def _warn_unidentified(self, taus: Floats, theta: Floats, diagnostics: Mapping[str, Any]) -> None:
        identified = np.isfinite(theta[:, 0])
        if identified.all():
            return
        usable = self._usable_range(taus[identified], diagnostics)
        advice = "No tau is identified with these terms: drop a term, or merge levels that have few events."
        if usable:
            advice = f"The usable range of tau is about {usable[0]:g} to {usable[1]:g}."
        warn(
            f"The quantile is not identified at tau {list_taus(taus[~identified])}{self._setting}: "
            f"{self._why_unidentified}. Its estimates are NaN. {advice}",
            IdentificationWarning,
        )

    def _usable_range(self, known: Floats, diagnostics: Mapping[str, Any]) -> tuple[float, float] | None:
        """The ends of the identified range, in hundredths, by bisection from a tau that is identified."""

        def identified(percent: float) -> bool:
            return bool(np.isfinite(self._solve(np.array([percent / 100]))[0, 0]))

        def end(inside: float, outside: float) -> float:
            while abs(outside - inside) > 1:
                middle = round((inside + outside) / 2)
                inside, outside = (middle, outside) if identified(middle) else (inside, middle)
            return inside / 100

        probes = (50, 25, 75, 10, 90, 3, 97, 1, 99)
        found = list(100 * known) or next(([each] for each in probes if identified(each)), [])
        return (end(found[0], 0), end(found[-1], 100)) if found else None


def list_taus(taus: Floats) -> str:
    return listing((f"{tau:g}" for tau in taus), 8)
