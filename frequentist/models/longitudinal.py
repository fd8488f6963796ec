"""`Longitudinal`: Fu & Wang (2012)."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from frequentist.arguments import Taus, check_choice, check_fraction, check_taus, suggest_keywords
from frequentist.compiled import Flags, Floats, Ints
from frequentist.errors import listing
from frequentist.estimators import fu_wang, fu_wang_equations
from frequentist.findings import Finding
from frequentist.inference.resampling import Options, resample_clusters
from frequentist.inference.uncertainty import Draws, Normal, Uncertainty, is_found
from frequentist.models.base import Model
from frequentist.models.contract import Estimate, case_weights
from frequentist.models.fitting import fit_model
from frequentist.problem import Problem
from frequentist.results.assumptions import Check
from frequentist.results.fit import Fit
from frequentist.solver.screening import tie_tolerance
from frequentist.solver.starts import quantile_path, refit_quantile

_METHODS = {
    "combined": fu_wang_equations.COMBINED,
    "weighted": fu_wang_equations.WEIGHTED,
    "independence": fu_wang_equations.INDEPENDENCE,
}
_PILOT_RESAMPLES = 200
_FEW_ENOUGH_TO_CHECK = 2000  # subjects
_TOO_NARROW = 0.4


class _Smoothed(NamedTuple):
    """What induced smoothing gives, by tau. Where it fails, `theta` is the independence estimate."""

    theta: Floats
    covariance: Floats
    bandwidth: Floats
    converged: Flags
    held: Flags
    steps: Ints


class Longitudinal(Model, stored_as="Longitudinal"):
    """Quantiles of a response that is measured repeatedly on each subject (Fu & Wang 2012).

    The model is Q_τ(Y | x) = x'β(τ), for the population and not for one subject. The working correlation
    affects only the efficiency: estimates and standard errors hold if it is wrong.

    Args:
        formula: Such as "distance ~ age * Sex".
        data: A pandas, Polars or Arrow table, or a dict of columns.
        cluster: The column that names the subjects. Without it, this is ordinary quantile regression,
            and every `method` gives its exact minimiser.
    """

    if_not_converged = (
        "Induced smoothing fails when many responses are tied at the quantile, or when subjects are few for "
        "the number of terms. The exact independence estimate is given instead, with no standard errors. "
        'Use method="independence" with inference="bootstrap".'
    )

    @suggest_keywords
    def __init__(self, formula: str, data: Any, *, cluster: str | None = None) -> None:
        super().__init__(formula, data, cluster=cluster)

    def problem(self, tau: float, weights: Floats | None = None) -> Problem:
        """The check loss (2), which the independence estimate minimises."""
        u = case_weights(self.design, weights)
        return Problem(self.design, self.design.y, u, (1 - check_fraction(tau, "tau")) * u)

    @suggest_keywords
    def fit(
        self,
        tau: Taus = 0.5,
        *,
        method: str = "combined",
        inference: str | None = "smoothing",
        n_resamples: int = 500,
        level: float = 0.95,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        client: Any = None,
    ) -> Fit:
        """Estimate the coefficients. The other arguments are those of `Model.fit`.

        Args:
            method: "combined" weighs the between- and within-subject equations optimally; "weighted" uses
                an exchangeable working correlation; "independence" is the exact minimiser of the check loss.
            inference: "smoothing" for the induced-smoothing sandwich, "bootstrap" of subjects, or `None`.

        Returns:
            The fit. Its `diagnostics` hold the estimated `sign_correlation` within subjects, and
            `bandwidth_held`, which marks where ties made the smoothing take its width from a bootstrap.
        """
        check_choice(method, "method", _METHODS)
        check_choice(inference, "inference", ("smoothing", "bootstrap", None))
        options = Options(
            n_resamples, level, seed, inference=inference, n_jobs=n_jobs, progress=progress, client=client
        )
        return fit_model(self, check_taus(tau), options, method=method)

    def make_estimate(self, taus: Floats, options: Options, method: str = "combined") -> Estimate:
        design = self.design
        alone = design.clusters.singletons
        code = fu_wang_equations.INDEPENDENCE if alone else _METHODS[method]
        sandwich = options.inference == "smoothing"
        exact = quantile_path(design.rows, design.y, case_weights(design), taus)
        found = self._smooth(taus, exact, code, needed=sandwich or code != fu_wang_equations.INDEPENDENCE)
        starts = np.where(found.converged[:, None], exact, np.nan)
        name = "quantile regression" if alone else f"Fu & Wang ({method})"
        return Estimate(
            method=f"{name}, induced smoothing" if sandwich else name,
            theta=found.theta,
            refit=None if sandwich else partial(self._refit, code, taus, starts, found.bandwidth),
            uncertainty=Normal(found.covariance) if sandwich else Uncertainty(),
            diagnostics={
                "converged": found.converged,
                "iterations": found.steps,
                "sign_correlation": [
                    self._sign_correlation(*each) for each in zip(taus, found.theta, strict=True)
                ],
                "bandwidth_held": found.held,
            },
            findings=self._too_narrow(taus, exact, found) if sandwich else [],
        )

    def quick_checks(self, taus: Floats, theta: Floats) -> list[Check]:
        """At the exact minimiser: a smoothed estimate passes near a mass of ties, and not through it."""
        design = self.design
        return super().quick_checks(taus, quantile_path(design.rows, design.y, case_weights(design), taus))

    @cached_property
    def _data(self) -> fu_wang_equations.RepeatedData:
        return fu_wang_equations.make_sample(self.design.rows.xt, self.design.y, self.design.clusters)

    def _smooth(self, taus: Floats, exact: Floats, code: int, needed: bool) -> _Smoothed:
        count, terms = exact.shape
        out = _Smoothed(
            theta=exact.copy(),
            covariance=np.full((count, terms, terms), np.nan),
            bandwidth=np.zeros((count, terms, terms)),
            converged=np.ones(count, bool),
            held=np.zeros(count, bool),
            steps=np.zeros(count, np.int64),
        )
        if not needed:
            return out
        for t in np.flatnonzero(is_found(exact)):
            pilot = partial(self._pilot, taus[t], exact[t])
            found, out.held[t] = fu_wang.estimate(self._data, taus[t], code, exact[t], pilot)
            out.converged[t] = found.settled
            out.steps[t] = found.steps
            if found.settled:
                out.theta[t] = found.beta
                out.covariance[t] = found.covariance
                out.bandwidth[t] = found.bandwidth
        return out

    def _sign_correlation(self, tau: float, beta: Floats) -> float:
        design = self.design
        if design.clusters.singletons:
            return np.nan
        return fu_wang_equations.sign_correlation(design.y - beta @ design.rows.xt, beta, design.clusters)

    def _too_narrow(self, taus: Floats, exact: Floats, found: _Smoothed) -> list[Finding]:
        """On tied data the sandwich can be nearly singular, so set it against a quick bootstrap."""
        design = self.design
        if design.clusters.count > _FEW_ENOUGH_TO_CHECK:
            return []
        suspects = []
        for t, (tau, beta) in enumerate(zip(taus, exact, strict=True)):
            on_plane = np.sum(np.abs(design.y - beta @ design.rows.xt) <= tie_tolerance(beta))
            if found.held[t] or on_plane > len(beta):
                smoothed = Normal(found.covariance).spread(t, beta, design.unwhiten, 0.95)
                pilot = Draws(self._pilot(tau, beta)[:, None], "normal").spread(
                    0, beta, design.unwhiten, 0.95
                )
                narrow = np.flatnonzero(smoothed.std_error < _TOO_NARROW * pilot.std_error)
                suspects += [f"{design.terms[k]!r} at tau {tau:g}" for k in narrow]
        if not suspects:
            return []
        warning = (
            f"The smoothed standard error of {listing(suspects)} is under {_TOO_NARROW:.0%} of the independence "
            'estimate\'s bootstrap one. Tied responses in few subjects cause that: use inference="bootstrap".'
        )
        return [
            Finding("not converged", f"The standard error of {listing(suspects)} may be too small.", warning)
        ]

    def _pilot(self, tau: float, start: Floats) -> Floats:
        """Bootstrap draws of the independence estimate. They only set a bandwidth, so their seed is fixed."""
        refit = partial(refit_quantile, self.design.rows, self.design.y, tau, start)
        options = Options(_PILOT_RESAMPLES, level=0.95, seed=0, progress=False)
        return resample_clusters(refit, self.design.clusters, options)

    def _refit(self, code: int, taus: Floats, starts: Floats, bandwidths: Floats, weights: Floats) -> Floats:
        out = np.full((len(weights), *starts.shape), np.nan)
        for t in np.flatnonzero(is_found(starts)):
            found = refit_quantile(self.design.rows, self.design.y, taus[t], starts[t], weights)
            if bandwidths[t].any():
                found = fu_wang.refit(self._data, taus[t], code, found, bandwidths[t], weights)
            out[:, t] = found
        return out
