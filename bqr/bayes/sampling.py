"""`sample` and `pymc_model`: from a model's problem to its posterior."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from bqr.bayes.calibration import calibrate
from bqr.bayes.kendall import choose_nodes
from bqr.bayes.likelihood import Likelihood, likelihoods_of, named_model
from bqr.bayes.nuts import Chains, Sampler, padded
from bqr.bayes.pooling import pool
from bqr.bayes.posterior import Posterior
from bqr.bayes.prior_geometry import prior_arrays
from bqr.bayes.priors import Prior, quantiles, read_priors
from bqr.bayes.traces import Sampled, Trace, diagnose, make_record, review_trace
from frequentist import CopulaModel, DataError, Model
from frequentist.arguments import Taus, check_count, check_taus, suggest_keywords
from frequentist.compiled import Floats
from frequentist.errors import listing
from frequentist.findings import give_warnings, list_taus
from frequentist.inference.resampling import Options
from frequentist.inference.uncertainty import is_found
from frequentist.models import review
from frequentist.models.contract import findings_of, solutions
from frequentist.parallel import progress_bar

_WEAK, _CALIBRATED, _RAW = range(3)  # the stages of sampling, each of which has its own random stream


def _check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise DataError(
            f"Give a model, such as bqr.Longitudinal(formula, data), not a {type(model).__name__}."
        )


@dataclass(frozen=True)
class _Plan:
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
        mean = draws.mean(axis=0)
        unwhiten = likelihood.problem.design.unwhiten
        moved = mean + (weak.theta - mean) @ stretch.T
        if not self.priors or likelihood.sigma == 0 or np.isnan(stretch).any():
            return Chains(moved, weak.diverging)
        # Moving the draws would widen the prior too, so the widened likelihood is sampled with the prior.
        covariance = np.atleast_2d(np.cov(unwhiten @ moved.reshape(draws.shape).T))
        geometry = prior_arrays(self.priors, unwhiten @ mean, covariance, padded(len(mean)))
        chains = self.sampler.with_priors(likelihood, geometry, mean, np.linalg.inv(stretch), seed)
        return Chains(chains.theta, chains.diverging | weak.diverging)

    def run(self, model: Model) -> Sampled:
        """Sample under the weak prior, calibrate, and bring in the user's priors."""
        taus = self.taus
        terms = len(model.design.terms)
        problems = model.problems(taus)
        modes = solutions(problems)
        likelihoods = likelihoods_of(taus, problems, modes)
        weak = {}
        for t, likelihood in likelihoods.items():
            weak[t] = self.sampler.with_weak_prior(likelihood, self.seed(taus[t], _WEAK))
            self.bar.update()
        self.bar.update(len(taus) - len(weak))

        stretches = {}
        df = np.full(len(taus), np.nan)
        failed = np.zeros(len(taus), int)
        if weak:
            draws = [chains.theta.reshape(-1, terms) for chains in weak.values()]
            found = calibrate(model, taus[list(weak)], list(likelihoods.values()), draws, self.options)
            for t, calibration in zip(weak, found, strict=True):
                stretches[t], df[t], failed[t] = calibration

        def trace(stage: int, more: Mapping[str, Any]) -> Trace:
            diverging = np.zeros((self.sampler.chains, self.sampler.draws, len(taus)), bool)
            theta = np.full((*diverging.shape, terms), np.nan)
            for t, likelihood in likelihoods.items():
                stretch = stretches[t] if stage == _CALIBRATED else np.eye(terms)
                chains = self.informed(likelihood, weak[t], stretch, self.seed(taus[t], stage))
                theta[:, :, t], diverging[:, :, t] = chains
            settled = np.array([problem.converged for problem in problems])
            return diagnose(theta, diverging, unwhiten=model.design.unwhiten, settled=settled, more=more)

        calibrated = trace(_CALIBRATED, {"failed_resamples": failed, "df": df})
        return Sampled(calibrated, trace(_RAW, {}), problems, modes, review.quick_checks(model, taus, modes))


def _posterior(model: Model, taus: Floats, run: Sampled, method: str, options: Options) -> Posterior:
    findings = findings_of(run.problems)
    findings += review.unidentified(model, taus, is_found(run.modes), run.problems[0].usable_range)

    def result(trace: Trace, uncalibrated: Posterior | None) -> Posterior:
        found = findings + review_trace(model, taus, trace, [run], options)
        raw = uncalibrated is None
        record = make_record(
            model, taus, trace, method=method, level=options.level, raw=raw, findings=found, checks=run.checks
        )
        return Posterior(record, trace.diverging, uncalibrated)

    return result(run.calibrated, uncalibrated=result(run.raw, uncalibrated=None))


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
    taus = check_taus(tau)
    terms = model.design.terms
    options = Options(n_resamples, level, seed, n_jobs=n_jobs, progress=progress)
    sampler = Sampler(check_count(draws, "draws", 10), check_count(chains, "chains", 1), n_jobs)
    check_count(n_resamples, "n_resamples", 2 * len(terms) + 10)
    informative = read_priors(priors, terms)
    method = "asymmetric-Laplace posterior"
    if informative:
        method += f", with a prior on {listing(terms[k] for k in informative)}"

    if kendall_prior is None:
        with progress_bar(len(taus), "sampling", progress) as bar:
            run = _Plan(taus, informative, sampler, options, bar).run(model)
        posterior = _posterior(model, taus, run, method, options)
    elif isinstance(model, CopulaModel):
        count = check_count(kendall_nodes, "kendall_nodes", 2)
        belief = choose_nodes(model, quantiles(kendall_prior, "kendall_prior"), count, options)
        with progress_bar(len(taus) * len(belief.values), "sampling", progress) as bar:
            plan = _Plan(taus, informative, sampler, replace(options, progress=False), bar)
            runs = [plan.run(model.with_kendall(value)) for value in belief.values]
        posterior = pool(model, taus, belief, runs, method=method, options=options)
    else:
        raise DataError(
            f"kendall_prior is for SemiCompeting and DependentCensoring, not {type(model).__name__}."
        )
    give_warnings(posterior.record.findings)
    return posterior


def pymc_model(model: Model, tau: Taus = 0.5) -> pm.Model:
    """The raw, uncalibrated PyMC model, for those who want to extend it.

    It has standardised coefficients `z` under the weak default prior, the coefficients `beta` with the
    dimensions `tau` and `term`, the fixed scale `sigma`, and the potential `likelihood`, −L(β)/σ.
    """
    _check_model(model)
    taus = check_taus(tau)
    problems = model.problems(taus)
    modes = solutions(problems)
    likelihoods = likelihoods_of(taus, problems, modes)
    if len(likelihoods) < len(taus):
        raise DataError(
            f"The quantile is not identified at tau {list_taus(taus[~is_found(modes)])}, so it has no proper "
            "likelihood. The warning of model.fit(tau) gives the usable range."
        )
    if any(each.sigma == 0 for each in likelihoods.values()):
        raise DataError("The fit is perfect, so the likelihood has no scale. Use model.fit.")
    return named_model(taus, list(likelihoods.values()))
