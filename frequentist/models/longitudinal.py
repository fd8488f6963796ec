"""`Longitudinal`: Fu & Wang (2012)."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from frequentist.arguments import Taus, check_choice, check_fraction, check_taus, suggest_keywords
from frequentist.compiled import Flags, Floats
from frequentist.errors import ConvergenceWarning, listing, warn
from frequentist.estimators import fu_wang
from frequentist.fits import Fit
from frequentist.inference.resampling import Options
from frequentist.inference.uncertainty import Draws, Normal, Uncertainty
from frequentist.models.base import Model
from frequentist.problem import Problem
from frequentist.solver.screening import tie_tolerance
from frequentist.solver.starts import quantile_path, refit_quantile

_METHODS = {"combined": fu_wang.COMBINED, "weighted": fu_wang.WEIGHTED, "independence": fu_wang.INDEPENDENCE}
_PILOT_RESAMPLES = 200
_FEW_ENOUGH_TO_CHECK = 2000  # subjects
_TOO_NARROW = 0.4


class Longitudinal(Model):
    """Quantiles of a response that is measured repeatedly on each subject (Fu & Wang 2012).

    The model is Q_τ(Y | x) = x'β(τ), for the population and not for one subject. The working correlation
    affects only the efficiency: estimates and standard errors hold if it is wrong.

    Args:
        formula: Such as "distance ~ age * Sex".
        data: A pandas, Polars or Arrow table, or a dict of columns.
        cluster: The column that names the subjects. Without it, this is ordinary quantile regression,
            and every `method` gives its exact minimiser.
    """

    _if_not_converged = (
        "Induced smoothing fails when many responses are tied at the quantile, or when subjects are few for "
        "the number of terms. The exact independence estimate is given instead, with no standard errors. "
        'Use method="independence" with inference="bootstrap".'
    )

    @suggest_keywords
    def __init__(self, formula: str, data: Any, *, cluster: str | None = None) -> None:
        super().__init__(formula, data, cluster=cluster)

    def problem(self, tau: float, weights: Floats | None = None) -> Problem:
        """The check loss (2), which the independence estimate minimises."""
        u = self._case_weights(weights)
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
        taus, options = check_taus(tau), Options(n_resamples, level, seed, n_jobs, progress, client)
        check_choice(method, "method", _METHODS)
        check_choice(inference, "inference", ("smoothing", "bootstrap", None))
        design = self.design
        alone = design.clusters.singletons
        code = fu_wang.INDEPENDENCE if alone else _METHODS[method]
        exact = quantile_path(design.rows, design.y, self._case_weights(None), taus)
        theta, (count, p) = exact.copy(), exact.shape
        covariance, bandwidths = np.full((count, p, p), np.nan), np.zeros((count, p, p))
        converged, held, steps = np.ones(count, bool), np.zeros(count, bool), np.zeros(count, int)
        if code != fu_wang.INDEPENDENCE or inference == "smoothing":
            for t in np.flatnonzero(np.isfinite(exact[:, 0])):
                pilot = partial(self._pilot, taus[t], exact[t])
                found, held[t] = fu_wang.estimate(self._sample, taus[t], code, exact[t], pilot)
                converged[t], steps[t] = found.settled, found.steps
                if found.settled:
                    theta[t], covariance[t], bandwidths[t] = found.beta, found.covariance, found.bandwidth

        name = "quantile regression" if alone else f"Fu & Wang ({method})"
        uncertainty = Uncertainty()
        if inference == "smoothing":
            name, uncertainty = f"{name}, induced smoothing", Normal(covariance)
        elif inference == "bootstrap":
            refit = partial(self._refit, code, taus, np.where(converged[:, None], exact, np.nan), bandwidths)
            uncertainty = Draws(self._bootstrap(refit, options), "normal")
        correlation = [
            np.nan
            if alone
            else fu_wang.sign_correlation(design.y - beta @ design.rows.xt, beta, each, design.clusters)
            for each, beta in zip(taus, theta, strict=True)
        ]
        diagnostics = {
            "converged": converged,
            "iterations": steps,
            "sign_correlation": correlation,
            "bandwidth_held": held,
        }
        fit = self._finish(Fit, name, taus, theta, uncertainty, options, diagnostics)
        if inference == "smoothing" and design.clusters.count <= _FEW_ENOUGH_TO_CHECK:
            self._warn_if_too_narrow(fit, exact, held)
        return fit

    def _warn_if_too_narrow(self, fit: Fit, exact: Floats, held: Flags) -> None:
        """On tied data the sandwich can be nearly singular, so set it against a quick bootstrap."""
        design, suspects = self.design, []
        for t, (tau, beta) in enumerate(zip(fit._taus, exact, strict=True)):
            if held[t] or np.sum(np.abs(design.y - beta @ design.rows.xt) <= tie_tolerance(beta)) > len(beta):
                pilot = Draws(self._pilot(tau, beta)[:, None], "normal").spread(
                    0, beta, design.unwhiten, fit.level
                )
                narrow = np.flatnonzero(fit._of_terms[1, t] < _TOO_NARROW * pilot.std_error)
                suspects += [f"{design.terms[k]!r} at tau {tau:g}" for k in narrow]
        if suspects:
            warn(
                f"The smoothed standard error of {listing(suspects)} is under {_TOO_NARROW:.0%} of the independence "
                'estimate\'s bootstrap one. Tied responses in few subjects cause that: use inference="bootstrap".',
                ConvergenceWarning,
            )

    @cached_property
    def _sample(self) -> fu_wang.RepeatedData:
        return fu_wang.make_sample(self.design.rows.xt, self.design.y, self.design.clusters)

    def _pilot(self, tau: float, start: Floats) -> Floats:
        """Bootstrap draws of the independence estimate. They only set a bandwidth, so their seed is fixed."""
        refit = partial(refit_quantile, self.design.rows, self.design.y, tau, start)
        return self._bootstrap(refit, Options(_PILOT_RESAMPLES, 0.95, 0, progress=False))

    def _refit(self, code: int, taus: Floats, starts: Floats, bandwidths: Floats, weights: Floats) -> Floats:
        out = np.full((len(weights), *starts.shape), np.nan)
        for t in np.flatnonzero(np.isfinite(starts[:, 0])):
            found = refit_quantile(self.design.rows, self.design.y, taus[t], starts[t], weights)
            if bandwidths[t].any():
                found = fu_wang.refit(self._sample, taus[t], code, found, bandwidths[t], weights)
            out[:, t] = found
        return out
