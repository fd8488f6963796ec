"""`Longitudinal`: Fu & Wang (2012)."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from frequentist.arguments import Taus, check_choice, check_fraction, check_taus, suggest_keywords
from frequentist.compiled import Flags, Floats, Ints
from frequentist.design.labels import LabelsArgument
from frequentist.design.weights import effective_clusters, vary_within
from frequentist.errors import DataError, listing
from frequentist.estimators import fu_wang
from frequentist.estimators.fu_wang_equations import (
    COMBINED,
    INDEPENDENCE,
    WEIGHTED,
    RepeatedData,
    instruments_of,
    make_sample,
    sign_correlation,
)
from frequentist.findings import Finding
from frequentist.inference.cluster_shares import cross_leverage
from frequentist.inference.resampling import Options, perturbation, resample_clusters
from frequentist.inference.sandwich import cluster_sandwich
from frequentist.inference.stretch import error_stretch
from frequentist.inference.ties import ties_at
from frequentist.inference.uncertainty import Draws, Normal, is_found
from frequentist.inference.working_correlation import Prospects, hansen_test, prospects
from frequentist.models.base import Model
from frequentist.models.contract import Estimate, case_weights
from frequentist.models.fitting import fit_model
from frequentist.models.longitudinal_choice import combined_is_sound, name_choice, working_correlation_checks
from frequentist.problem import Problem
from frequentist.results.assumptions import Check
from frequentist.results.fit import Fit
from frequentist.results.record import Record
from frequentist.solver.screening import tie_tolerance
from frequentist.solver.starts import quantile_path, refit_quantile

_METHODS = {"combined": COMBINED, "weighted": WEIGHTED, "independence": INDEPENDENCE}
_INFERENCES = ("auto", "perturbation", "sandwich", "smoothing", "bootstrap", None)
_MOST_ROWS_TO_RESAMPLE = 10_000  # by default; that takes about a second for each tau
_PILOT_RESAMPLES = 200
_FEW_ENOUGH_TO_CHECK = 2000  # subjects
_TOO_NARROW = 0.4


class _Solved(NamedTuple):
    """The estimates, by tau. Where smoothing fails or is not needed, `theta` is `exact`."""

    taus: Floats
    methods: Ints
    exact: Floats  # the minimiser of the check loss
    theta: Floats
    covariance: Floats  # the smoothed sandwich
    bandwidth: Floats  # 0 where nothing was smoothed
    converged: Flags
    held: Flags
    steps: Ints


class Longitudinal(Model, stored_as="Longitudinal"):
    """Quantiles of a response that is measured repeatedly on each subject (Fu & Wang 2012).

    The model is Q_τ(Y | x) = x'β(τ), for the population and not for one subject. A working correlation
    need not be right, but it assumes that neither the covariates nor the number of visits respond to the outcome.

    Args:
        formula: Such as "distance ~ age * Sex".
        data: A pandas, Polars or Arrow table, or a dict of columns.
        cluster: The column that names the subjects. Without it, this is ordinary quantile regression,
            and every `method` gives its exact minimiser.
        weights: A column of sampling, propensity or dropout weights, on any scale. If they vary within a
            subject, the only method is "independence".
        labels: Words and units for figures and tables, as in `Model`.

    Examples:
        >>> teeth = bqr.datasets.load("orthodont")
        >>> model = bqr.Longitudinal("distance ~ age", teeth, cluster="Subject")
        >>> model.fit([0.25, 0.5, 0.75]).coef.round(3)
        term  Intercept    age
        tau
        0.25       15.5  0.625
        0.50       15.5  0.750
        0.75       17.0  0.750
    """

    if_not_converged = (
        "Induced smoothing fails when many responses are tied at the quantile, or when subjects are few for "
        "the number of terms. The exact independence estimate is given instead, with no standard errors. "
        'Use method="independence" with inference="bootstrap".'
    )

    @suggest_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        cluster: str | None = None,
        weights: str | None = None,
        labels: LabelsArgument = None,
    ) -> None:
        super().__init__(formula, data, cluster=cluster, weights=weights, labels=labels)

    def problem(self, tau: float, weights: Floats | None = None) -> Problem:
        """The check loss (2), which the independence estimate minimises."""
        u = case_weights(self.design, weights)
        return Problem(self.design, self.design.y, u, (1 - check_fraction(tau, "tau")) * u)

    @suggest_keywords
    def fit(
        self,
        tau: Taus = 0.5,
        *,
        method: str | None = None,
        inference: str | None = "auto",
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
                By default it is "combined" at each tau where the design promises a gain and has enough
                subjects, and else "independence". The heading says which.
            inference: "perturbation" refits with a random weight for each subject, and "sandwich" needs no
                refits. Both allow for leverage and give t intervals. "auto" is the first for up to 10,000 rows,
                with `seed` 0 unless one is given, and the second for more. "smoothing" is the paper's sandwich,
                with normal intervals; "bootstrap" resamples subjects; `None` gives point estimates alone.

        Returns:
            The fit. Its `diagnostics` hold the `sign_correlation` within subjects; `working_correlation`,
            which marks where the estimator uses one; and `bandwidth_held`, which marks where ties made the
            smoothing take its width from a bootstrap.
        """
        check_choice(method, "method", (*_METHODS, None))
        check_choice(inference, "inference", _INFERENCES)
        if inference == "auto":
            inference = "perturbation" if len(self.design.y) <= _MOST_ROWS_TO_RESAMPLE else "sandwich"
            seed = 0 if seed is None else seed
        options = Options(
            n_resamples, level, seed, inference=inference, n_jobs=n_jobs, progress=progress, client=client
        )
        return fit_model(self, check_taus(tau), options, method=method)

    def make_estimate(self, taus: Floats, options: Options, method: str | None = None) -> Estimate:
        found = self._solve(taus, method, always_smooth=options.inference == "smoothing")
        correlated = found.methods != INDEPENDENCE
        name = "quantile regression"
        if not self.design.clusters.singletons:
            name = f"Fu & Wang ({method or name_choice(taus, correlated)})"
        estimate = Estimate(
            method=name,
            theta=found.theta,
            diagnostics={
                "converged": found.converged,
                "iterations": found.steps,
                "sign_correlation": [self._sign_correlation(beta) for beta in found.theta],
                "working_correlation": correlated,
                "bandwidth_held": found.held,
            },
            checks=self._check_working_correlation(found),
        )
        match options.inference:
            case "perturbation":
                return replace(
                    estimate,
                    refit=partial(self._refit_perturbed, found, self._stretches(found, reweighted=True)),
                    draw=partial(perturbation, clusters=self.design.clusters),
                    scheme="perturbation",
                )
            case "bootstrap":
                return replace(estimate, refit=partial(self._refit_resampled, found))
            case "sandwich":
                uncertainty = Normal(self._sandwiches(found), interval="t")
                return replace(estimate, method=f"{name}, cluster sandwich", uncertainty=uncertainty)
            case "smoothing":
                return replace(
                    estimate,
                    method=f"{name}, induced smoothing",
                    uncertainty=Normal(found.covariance),
                    findings=self._too_narrow(found),
                )
        return estimate

    def interval_checks(self, taus: Floats, theta: Floats) -> list[Check]:
        """At the exact minimiser: a smoothed estimate passes near a mass of ties, and not through it."""
        return super().interval_checks(taus, self._minimisers(taus))

    @cached_property
    def _arrays(self) -> RepeatedData:
        return make_sample(self.design.rows.xt, self.design.y, self.design.clusters, self.design.weights)

    @cached_property
    def _prospects(self) -> Prospects:
        return prospects(self._arrays, self.design.unwhiten)

    @cached_property
    def _effective_subjects(self) -> float:
        return effective_clusters(case_weights(self.design), self.design.clusters)

    def _minimisers(self, taus: Floats) -> Floats:
        return quantile_path(self.design.rows, self.design.y, case_weights(self.design), taus)

    def _methods(self, taus: Floats, exact: Floats, method: str | None) -> Ints:
        design = self.design
        if design.clusters.singletons:
            return np.full(len(taus), INDEPENDENCE)
        if vary_within(design.weights, design.clusters):
            if method not in (None, "independence"):
                raise DataError(
                    f"The weights {design.weight_column!r} vary within subjects, as weights for dropout do. "
                    f'method="{method}" mixes the rows of a subject, and would be biased. Leave out `method`, or '
                    'use method="independence".'
                )
            return np.full(len(taus), INDEPENDENCE)
        if method is not None:
            return np.full(len(taus), _METHODS[method])
        combined = combined_is_sound(taus, self._prospects, self._cluster_shares, self._effective_subjects)
        for t in np.flatnonzero(combined):
            # Smoothing would move the estimate off a mass of ties, where the quantile truly lies.
            ties = ties_at(
                design.rows.xt, design.y, design.clusters, taus[t], exact[t], weights=design.weights
            )
            combined[t] = not ties.is_mass
        return np.where(combined, COMBINED, INDEPENDENCE)

    def _solve(self, taus: Floats, method: str | None, always_smooth: bool) -> _Solved:
        exact = self._minimisers(taus)
        count, terms = exact.shape
        out = _Solved(
            taus=taus,
            methods=self._methods(taus, exact, method),
            exact=exact,
            theta=exact.copy(),
            covariance=np.full((count, terms, terms), np.nan),
            bandwidth=np.zeros((count, terms, terms)),
            converged=np.ones(count, bool),
            held=np.zeros(count, bool),
            steps=np.zeros(count, np.int64),
        )
        for t in np.flatnonzero(is_found(exact)).tolist():
            if out.methods[t] != INDEPENDENCE:
                self._smooth(out, t)
                if method is None and not out.converged[t]:  # the default has a sound answer to fall back on
                    out.methods[t] = INDEPENDENCE
                    out.converged[t] = True
                    out.held[t] = False
            if out.methods[t] == INDEPENDENCE and always_smooth:
                self._smooth(out, t)
        return out

    def _smooth(self, out: _Solved, t: int) -> None:
        """Fill in the `t`-th tau."""
        tau, exact = out.taus[t], out.exact[t]
        pilot = partial(self._pilot, tau, exact)
        found, out.held[t] = fu_wang.estimate(self._arrays, tau, int(out.methods[t]), exact, pilot)
        out.converged[t] = found.settled
        out.steps[t] = found.steps
        if found.settled:
            out.theta[t] = found.beta
            out.covariance[t] = found.covariance
            out.bandwidth[t] = found.bandwidth

    def _sign_correlation(self, beta: Floats) -> float:
        design = self.design
        if design.clusters.singletons:
            return np.nan
        return sign_correlation(design.y - beta @ design.rows.xt, beta, design.clusters, design.weights)

    def _check_working_correlation(self, found: _Solved) -> list[Check]:
        used = np.flatnonzero((found.methods != INDEPENDENCE) & found.bandwidth.any(axis=(1, 2)))
        tests = [hansen_test(self._arrays, found.taus[t], found.theta[t], found.bandwidth[t]) for t in used]
        return working_correlation_checks(found.taus[used], tests)

    def _stretches(self, found: _Solved, reweighted: bool) -> Floats:
        """`error_stretch` by tau. The smoothed sandwich is wide enough without the allowance for being `reweighted`."""
        design = self.design
        leverage = cross_leverage(design.rows.xt, design.clusters, design.weights)
        (median,) = self._minimisers(np.array([0.5]))
        stretches = np.full_like(found.covariance, np.nan)
        for t, support in enumerate(self.supports(found.taus, found.exact)):
            spent = 0.0
            if reweighted and found.methods[t] == COMBINED:
                subjects = 2 * min(found.taus[t], 1 - found.taus[t]) * self._effective_subjects
                spent = 2 * (self._prospects.equations - len(design.terms)) / subjects
            if support:
                stretches[t] = error_stretch(support, leverage, spent, to_median=median - found.exact[t])
        return stretches

    def _sandwiches(self, found: _Solved) -> Floats:
        design = self.design
        covariance = found.covariance.copy()
        for t in np.flatnonzero((found.methods == INDEPENDENCE) & is_found(found.exact)):
            covariance[t] = cluster_sandwich(
                design.rows.xt, design.y, design.clusters, found.taus[t], found.exact[t], design.weights
            )
        stretches = self._stretches(found, reweighted=False)
        return stretches @ covariance @ stretches.transpose(0, 2, 1)

    def _cluster_scores(self, record: Record) -> Floats:
        """Each subject's part in the equations of a fit, (subjects, taus, terms)."""
        design = self.design
        weights = case_weights(design)
        method = WEIGHTED if "(weighted)" in record.method else COMBINED
        scores = np.zeros((design.clusters.count, *record.theta.shape))
        for t in np.flatnonzero(record.identified):
            tau, theta = record.taus[t], record.theta[t]
            residuals = design.y - theta @ design.rows.xt
            below = np.where(np.abs(residuals) <= tie_tolerance(theta), tau, residuals < 0)
            instruments = design.rows.xt
            if np.take(record.diagnostics.get("working_correlation", False), t, mode="clip"):
                instruments = instruments_of(self._arrays, below, tau, method)
            scores[:, t] = design.clusters.totals(instruments * weights * (tau - below)).T
        return scores

    def _too_narrow(self, found: _Solved) -> list[Finding]:
        """On tied data the sandwich can be nearly singular, so set it against a quick bootstrap."""
        design = self.design
        if design.clusters.count > _FEW_ENOUGH_TO_CHECK:
            return []
        suspects = []
        for t, (tau, beta) in enumerate(zip(found.taus, found.exact, strict=True)):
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
        refit = partial(self._refit_exact, tau, start)
        options = Options(_PILOT_RESAMPLES, level=0.95, seed=0, progress=False)
        return resample_clusters(refit, self.design.clusters, options)

    def _refit_exact(self, tau: float, start: Floats, weights: Floats) -> Floats:
        return refit_quantile(self.design.rows, self.design.y, tau, start, self.design.weigh(weights))

    def _refit_resampled(self, found: _Solved, weights: Floats) -> Floats:
        """Each resample starts from its own minimiser, which fails if the resample has lost a level."""
        out = np.full((len(weights), *found.theta.shape), np.nan)
        for t in np.flatnonzero(found.converged & is_found(found.theta)).tolist():
            out[:, t] = self._refit_exact(found.taus[t], found.exact[t], weights)
        return self._resmooth(found, out, weights, own_starts=True)

    def _refit_perturbed(self, found: _Solved, stretches: Floats, weights: Floats) -> Floats:
        out = np.full((len(weights), *found.theta.shape), np.nan)
        for t in np.flatnonzero(found.converged & is_found(found.theta)).tolist():
            theta = found.theta[t]
            out[:, t] = (
                theta if found.bandwidth[t].any() else self._refit_exact(found.taus[t], theta, weights)
            )
        moves = self._resmooth(found, out, weights, own_starts=False) - found.theta
        # Not a matrix product, whose rounding would depend on how many resamples travel together.
        for t, stretch in enumerate(stretches):
            out[:, t] = found.theta[t] + np.sum(moves[:, t, None] * stretch, axis=-1)
        return out

    def _resmooth(self, found: _Solved, starts: Floats, weights: Floats, own_starts: bool) -> Floats:
        """Replace the `starts`, (resamples, taus, terms), at the taus whose estimate is smoothed."""
        smoothed = found.bandwidth.any(axis=(1, 2))
        if smoothed.any():
            starts[:, smoothed] = fu_wang.refit(
                data=self._arrays,
                taus=found.taus[smoothed],
                methods=found.methods[smoothed],
                starts=starts[:, smoothed],
                bandwidths=found.bandwidth[smoothed],
                weights=self.design.weigh(weights),
                own_starts=own_starts,
            )
        return starts
