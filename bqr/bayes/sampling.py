"""`sample` and `pymc_model`: from a model's problem to its posterior."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from bqr.bayes.calibration import calibrate
from bqr.bayes.kendall import choose_nodes
from bqr.bayes.likelihood import Likelihood, named_model
from bqr.bayes.nuts import Chains, Sampler, padded
from bqr.bayes.posterior import LEAST_ESS, MOST_R_HAT, Posterior, make_trace
from bqr.bayes.prior_geometry import prior_arrays
from bqr.bayes.priors import Prior, read_priors
from bqr.bayes.sensitivity import Node, pool
from frequentist import ConvergenceWarning, DataError, DataWarning, IdentificationWarning, Model
from frequentist.arguments import Taus, check_count, check_taus, suggest_keywords
from frequentist.compiled import Floats
from frequentist.errors import listing, warn
from frequentist.inference.resampling import Options
from frequentist.models.base import list_taus
from frequentist.models.survival import CopulaModel
from frequentist.parallel import progress_bar

_METHOD = "calibrated asymmetric-Laplace posterior"


def _likelihoods(model: Model, taus: Floats) -> tuple[Floats, dict[int, Likelihood]]:
    """The whitened frequentist estimates, and the likelihood at each tau that is identified, by position."""
    problems = model._problems(taus)
    modes = np.array([problem.solve_whitened() for problem in problems])
    known = np.flatnonzero(np.isfinite(modes[:, 0])).tolist()
    return modes, {t: Likelihood.of(problems[t], modes[t], taus[t]) for t in known}


def _check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise DataError(
            f"Give a model, such as bqr.Longitudinal(formula, data), not a {type(model).__name__}."
        )


@dataclass(frozen=True)
class _Run:
    """One call's settings, applied to the model or to each of its Kendall nodes."""

    taus: Floats
    priors: Mapping[int, tuple[Prior, Floats]]
    sampler: Sampler
    options: Options
    bar: Any

    def seed(self, tau: float, stage: int) -> int:
        """Keyed by tau, so that its draws do not depend on which other taus are asked for."""
        return int(np.random.default_rng([self.options.seed, round(tau * 1e12), stage]).integers(2**31))

    def informed(self, likelihood: Likelihood, weak: Chains, stretch: Floats, seed: int) -> Chains:
        """The posterior whose likelihood is widened by `stretch`: by moving the draws, or under the priors."""
        draws = weak.theta.reshape(-1, len(stretch))
        mean, unwhiten = draws.mean(axis=0), likelihood.problem.design.unwhiten
        moved = mean + (weak.theta - mean) @ stretch.T
        if not self.priors or likelihood.sigma == 0 or np.isnan(stretch).any():
            return Chains(moved, weak.diverging)
        # Moving the draws would widen the prior too, so the widened likelihood is sampled with the prior.
        covariance = np.atleast_2d(np.cov(unwhiten @ moved.reshape(draws.shape).T))
        geometry = prior_arrays(self.priors, unwhiten @ mean, covariance, padded(len(mean)))
        chains = self.sampler.with_priors(likelihood, geometry, mean, np.linalg.inv(stretch), seed)
        return Chains(chains.theta, chains.diverging | weak.diverging)

    def node(self, model: Model) -> Node:
        taus, p = self.taus, len(model.design.terms)
        modes, likelihoods = _likelihoods(model, taus)
        weak = {}
        for t, likelihood in likelihoods.items():
            weak[t] = self.sampler.with_weak_prior(likelihood, self.seed(taus[t], 0))
            self.bar.update()
        self.bar.update(len(taus) - len(weak))
        shape = (2, self.sampler.chains, self.sampler.draws, len(taus))
        theta, diverging = np.full((*shape, p), np.nan), np.zeros(shape, bool)
        settled, df, failed = np.zeros(len(taus), bool), np.full(len(taus), np.nan), np.zeros(len(taus), int)
        draws = [chains.theta.reshape(-1, p) for chains in weak.values()]
        found = (
            calibrate(model, taus[list(weak)], list(likelihoods.values()), draws, self.options)
            if weak
            else []
        )
        for (t, likelihood), calibration in zip(likelihoods.items(), found, strict=True):
            settled[t], df[t], failed[t] = likelihood.problem.converged, calibration.df, calibration.failed
            for kind, stretch in enumerate((calibration.stretch, np.eye(p))):
                chains = self.informed(likelihood, weak[t], stretch, self.seed(taus[t], 1 + kind))
                theta[kind, :, :, t], diverging[kind, :, :, t] = chains
        calibrated = make_trace(
            model, theta[0], diverging[0], settled, {"failed_resamples": failed, "df": df}
        )
        return Node(calibrated, make_trace(model, theta[1], diverging[1], settled, {}), modes, settled)


@suggest_keywords
def sample(
    model: Model,
    tau: Taus = 0.5,
    *,
    priors: Mapping[str, Any] | None = None,
    kendall_prior: Any = None,
    draws: int = 1000,
    chains: int = 4,
    level: float = 0.95,
    seed: int | None = None,
    progress: bool | None = None,
    n_resamples: int = 500,
    kendall_nodes: int = 12,
    n_jobs: int | None = None,
) -> Posterior:
    """Sample a model's calibrated asymmetric-Laplace posterior by NUTS, at each tau separately.

    Args:
        model: Any of the models. For `Longitudinal` the posterior matches `method="independence"`.
        tau: The quantile level, or a sequence of them.
        priors: By term, a PyMC `.dist()` or a frozen SciPy distribution, on the scale of the coefficient.
            It applies at every tau. Other terms get a weak prior that scales with the data.
        kendall_prior: For the two copula models, a distribution of Kendall's tau to average over, such as
            `kendall_between(0.2, 0.6)`. It replaces the model's `kendall`. A number is a point mass.
        draws: Draws in each chain.
        chains: The number of chains.
        level: The probability of the intervals.
        seed: The same seed gives the same draws.
        progress: Show a progress bar always, never, or (`None`) on long work in a terminal or notebook.
        n_resamples: The resamples from which the calibration is found.
        kendall_nodes: The number of equally likely values that stand for `kendall_prior`.
        n_jobs: Threads. By default the chains use every core and the resampling one.

    Returns:
        A `Posterior`, or with `kendall_prior` a `SensitivityPosterior`.
    """
    _check_model(model)
    taus, options = check_taus(tau), Options(n_resamples, level, seed, n_jobs, progress)
    sampler = Sampler(check_count(draws, "draws", 10), check_count(chains, "chains", 1), n_jobs)
    check_count(n_resamples, "n_resamples", 2 * len(model.design.terms) + 10)
    informative = read_priors(priors, model.design.terms)
    method = _METHOD + (
        f", with a prior on {listing(model.design.terms[k] for k in informative)}" if informative else ""
    )
    if kendall_prior is None:
        with progress_bar(len(taus), "sampling", progress) as bar:
            node = _Run(taus, informative, sampler, options, bar).node(model)
        model._warn_of_weights(taus)
        model._warn_unidentified(taus, node.modes, {})
        posterior, nodes = (
            Posterior._of(model, method, options.level, taus, node.calibrated, node.raw),
            [node],
        )
    else:
        if not isinstance(model, CopulaModel):
            raise DataError(
                f"kendall_prior is for SemiCompeting and DependentCensoring, not {type(model).__name__}."
            )
        belief = choose_nodes(model, kendall_prior, check_count(kendall_nodes, "kendall_nodes", 2), options)
        with progress_bar(len(taus) * len(belief.values), "sampling", progress) as bar:
            run = _Run(taus, informative, sampler, replace(options, progress=False), bar)
            nodes = [run.node(model.with_kendall(value)) for value in belief.values]
        model.with_kendall(max(belief.values, key=abs))._warn_of_weights(taus)
        posterior = pool(model, method, taus, belief, nodes, options)
    _warn_of_trouble(posterior, nodes, options)
    return posterior


def _warn_of_trouble(posterior: Posterior, nodes: list[Node], options: Options) -> None:
    taus, table, identified = posterior.tau, posterior._diagnostics, posterior._identified
    estimated = np.array([np.isfinite(node.modes[:, 0]) for node in nodes])
    unsettled = np.any(estimated & ~np.array([node.settled for node in nodes]), axis=0)
    posterior.model._warn_unconverged(taus[unsettled])
    if np.any(lost := estimated.any(axis=0) & ~identified):
        warn(
            f"The posterior cannot be calibrated at tau {list_taus(taus[lost])}, as almost no resample identifies "
            "the quantile. Its estimates are NaN. Choose a more central tau, or merge rare levels.",
            IdentificationWarning,
        )
    if np.any(poor := identified & ~unsettled & ~table["converged"]):
        warn(
            f"The chains are unreliable at tau {list_taus(taus[poor])}: R-hat is above {MOST_R_HAT}, an effective "
            f"sample size is under {LEAST_ESS}, or there are divergences; see `diagnostics`. Raise `draws`. If that "
            "does not help, the quantile is barely identified: choose a more central tau, or give priors.",
            ConvergenceWarning,
        )
    posterior.model._warn_of_failures(taus, identified * table["failed_resamples"], options.n_resamples)
    if np.any(exact := identified & np.isnan(table["ess_bulk"])):
        warn(
            f"The fit is perfect at tau {list_taus(taus[exact])}, so the posterior is a single point.",
            DataWarning,
        )


def pymc_model(model: Model, tau: Taus = 0.5) -> pm.Model:
    """The raw, uncalibrated PyMC model, for those who want to extend it.

    It has standardised coefficients `z` under the weak default prior, the coefficients `beta` with the
    dimensions `tau` and `term`, the fixed scale `sigma`, and the potential `likelihood`, −L(β)/σ.
    """
    _check_model(model)
    taus = check_taus(tau)
    modes, likelihoods = _likelihoods(model, taus)
    if len(likelihoods) < len(taus):
        raise DataError(
            f"The quantile is not identified at tau {list_taus(taus[np.isnan(modes[:, 0])])}, so it has no proper "
            "likelihood. The warning of model.fit(tau) gives the usable range."
        )
    if any(each.sigma == 0 for each in likelihoods.values()):
        raise DataError("The fit is perfect, so the likelihood has no scale. Use model.fit.")
    return named_model(taus, list(likelihoods.values()))
