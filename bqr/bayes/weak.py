"""The stage that `sample` and `likelihood` share: sample each tau under the weak prior, and calibrate it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bqr.bayes.calibration import Calibration, calibrate
from bqr.bayes.density import calibrated_arrays
from bqr.bayes.joint import find_mixing
from bqr.bayes.likelihood import Likelihood, likelihoods_of
from bqr.bayes.moves import ROUND, Moves, find_moves, shared_resamples
from bqr.bayes.nuts import Chains, Sampler
from bqr.bayes.response import Response, find_response
from frequentist import DataError, Model, Problem
from frequentist.arguments import check_count, check_resamples
from frequentist.compiled import Floats
from frequentist.inference.resampling import Options
from frequentist.inference.support import Supports
from frequentist.models.contract import solutions

_TOLERANCE = 0.02  # of an SD: the Monte Carlo error that the resamples may leave, and the draws likewise
_MOST_FURTHER_DRAWS = 5  # times as many as were asked for


@dataclass(frozen=True)
class Settings:
    """The arguments of the sampler and of the resampling, checked."""

    sampler: Sampler
    options: Options
    tolerance: float | None  # of each source of Monte Carlo error; `None` if `n_resamples` was given

    def seed(self, *keys: float) -> int:
        """A random stream for these keys, such as a tau."""
        entropy = [self.options.seed, *(round(abs(key) * 1e12) for key in keys)]
        return int(np.random.default_rng(entropy).integers(2**31))


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise DataError(
            f"Give a model, such as bqr.Longitudinal(formula, data), not a {type(model).__name__}."
        )


def check_settings(
    model: Model, *, draws: int, chains: int, n_resamples: int | None, level: float = 0.95, **others: Any
) -> Settings:
    """`others` are `seed`, `n_jobs` and `progress`."""
    least = 2 * len(model.design.terms) + 10
    count = max(ROUND, least) if n_resamples is None else check_resamples(n_resamples, least)
    options = Options(count, level, **others)
    sampler = Sampler(check_count(draws, "draws", 10), check_count(chains, "chains", 1), options.n_jobs)
    return Settings(sampler, options, tolerance=_TOLERANCE if n_resamples is None else None)


@dataclass(frozen=True, eq=False)
class WeakRun:
    """What that stage finds. Each dict is by the position of a tau.

    Attributes:
        modes: The frequentist estimates, whitened, (taus, terms).
        likelihoods: At the taus that are identified; so are `chains`, the raw posterior.
        responses: At those of them whose fit is not perfect; so are `moves`.
        calibrations: At those of these where enough resamples gave a move.
    """

    model: Model
    taus: Floats
    settings: Settings
    problems: list[Problem]
    modes: Floats
    supports: Supports
    likelihoods: dict[int, Likelihood]
    chains: dict[int, Chains]
    responses: dict[int, Response | None]
    moves: dict[int, Moves]
    calibrations: dict[int, Calibration]

    @cached_property
    def mixing(self) -> Floats:
        """What joins the calibrated taus."""
        return find_mixing(
            self.taus[list(self.calibrations)],
            list(self.calibrations.values()),
            shared_resamples([self.moves[t] for t in self.calibrations]),
            clusters=self.model.design.clusters.count,
        )

    def density_arrays(self) -> dict[str, Floats]:
        """The calibrated likelihood of those taus."""
        likelihoods = [self.likelihoods[t] for t in self.calibrations]
        return calibrated_arrays(likelihoods, list(self.calibrations.values()), self.mixing)


def _steady_response(likelihood: Likelihood, draws: Floats, settings: Settings) -> Response:
    """Where the draws leave it too noisy, as ties do, more are taken for this purpose alone."""
    response = find_response(likelihood, draws)
    if settings.tolerance is None or response.mc_error.max() <= settings.tolerance:
        return response
    times = min(int(np.ceil((response.mc_error.max() / settings.tolerance) ** 2)), _MOST_FURTHER_DRAWS)
    longer = replace(settings.sampler, draws=times * settings.sampler.draws)
    further = longer.with_weak_prior(likelihood, settings.seed(likelihood.tau, times))
    pooled = find_response(likelihood, np.concatenate([draws, further.draws]))
    # A response from where the posterior's own draws never went would not be theirs.
    return response._replace(strayed=True) if pooled.strayed else pooled


def run_weak(model: Model, taus: Floats, settings: Settings, bar: Any) -> WeakRun:
    problems = model.problems(taus)
    modes = solutions(problems)
    supports = model.supports(taus, modes)
    likelihoods = likelihoods_of(taus, problems, modes)
    chains = {}
    for t, likelihood in likelihoods.items():
        chains[t] = settings.sampler.with_weak_prior(likelihood, settings.seed(taus[t]))
        bar.update()
    bar.update(len(taus) - len(chains))

    responses = {
        t: None if each.problem.local else _steady_response(each, chains[t].draws, settings)
        for t, each in likelihoods.items()
        if each.sigma > 0
    }
    moves = {}
    if responses:
        moving = [likelihoods[t] for t in responses]
        found = find_moves(model, moving, list(responses.values()), settings.options, settings.tolerance)
        moves = dict(zip(responses, found, strict=True))

    calibrations = {}
    for t in moves:
        support: Any = supports[t]
        draws = chains[t].draws
        if each := calibrate(likelihoods[t], draws, response=responses[t], moves=moves[t], support=support):
            calibrations[t] = each
    return WeakRun(
        model=model,
        taus=taus,
        settings=settings,
        problems=problems,
        modes=modes,
        supports=supports,
        likelihoods=likelihoods,
        chains=chains,
        responses=responses,
        moves=moves,
        calibrations=calibrations,
    )
