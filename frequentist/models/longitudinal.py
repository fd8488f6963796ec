"""`Longitudinal`: Fu & Wang (2012)."""

from functools import partial
from typing import Any

import numpy as np

from frequentist.compiled import Floats
from frequentist.design.arguments import Taus, check_choice, check_fraction, check_taus, suggest_keywords
from frequentist.estimators import fu_wang
from frequentist.fits import Fit
from frequentist.inference.resampling import Options
from frequentist.inference.uncertainty import Draws, Normal, Uncertainty
from frequentist.models.base import Model
from frequentist.problem import Problem
from frequentist.solver.starts import quantile_path, refit_quantile

_METHODS = {"combined": fu_wang.COMBINED, "weighted": fu_wang.WEIGHTED, "independence": fu_wang.INDEPENDENCE}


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
            The fit. Its `diagnostics` hold the estimated `sign_correlation` within subjects.
        """
        taus, options = check_taus(tau), Options(n_resamples, level, seed, n_jobs, progress, client)
        check_choice(method, "method", _METHODS)
        check_choice(inference, "inference", ("smoothing", "bootstrap", None))
        design, ones = self.design, self._case_weights(None)
        alone = design.clusters.singletons
        code = fu_wang.INDEPENDENCE if alone else _METHODS[method]
        exact = quantile_path(design.rows, design.y, ones, taus)
        theta, p = exact.copy(), exact.shape[1]
        covariance, variances = np.zeros((len(taus), p, p)), np.zeros(len(taus))
        converged, steps, correlation = (
            np.ones(len(taus), bool),
            np.zeros(len(taus), int),
            np.full(len(taus), np.nan),
        )
        smoothed = code != fu_wang.INDEPENDENCE or inference == "smoothing"
        data = fu_wang.make_sample(design.rows.xt, design.y, design.clusters) if smoothed else None
        for t in np.flatnonzero(np.isfinite(exact[:, 0])) if smoothed or not alone else ():
            residuals = design.y - exact[t] @ design.rows.xt
            variances[t] = fu_wang.starting_variance(residuals, exact[t], taus[t]) if data else 0.0
            if data and variances[t] > 0:
                found = fu_wang.smooth(data, ones, taus[t], code, exact[t], variances[t])
                converged[t], steps[t] = found.settled, found.steps
                covariance[t] = found.covariance if converged[t] else np.nan
                theta[t] = found.beta if converged[t] else exact[t]
                residuals = design.y - theta[t] @ design.rows.xt
            correlation[t] = fu_wang.sign_correlation(residuals, theta[t], taus[t], design.clusters)

        name = "quantile regression" if alone else f"Fu & Wang ({method})"
        uncertainty = Uncertainty()
        if inference == "smoothing":
            name, uncertainty = f"{name}, induced smoothing", Normal(covariance)
        elif inference == "bootstrap":
            starts = np.where(converged[:, None], exact, np.nan)
            refit = partial(self._refit, data, code, taus, starts, variances)
            uncertainty = Draws(self._bootstrap(refit, options), "normal")
        diagnostics = {"converged": converged, "iterations": steps, "sign_correlation": correlation}
        return self._finish(Fit, name, taus, theta, uncertainty, options, diagnostics)

    def _refit(
        self,
        data: fu_wang.Sample | None,
        code: int,
        taus: Floats,
        starts: Floats,
        variances: Floats,
        weights: Floats,
    ) -> Floats:
        out = np.full((len(weights), *starts.shape), np.nan)
        for t in np.flatnonzero(np.isfinite(starts[:, 0])):
            found = refit_quantile(self.design.rows, self.design.y, taus[t], starts[t], weights)
            if data and variances[t] > 0:
                found = fu_wang.refit(data, taus[t], code, found, variances[t], weights)
            out[:, t] = found
        return out
