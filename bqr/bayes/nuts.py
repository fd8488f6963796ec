"""NUTS, by nutpie, on PyMC graphs that are compiled once in a process.

Everything that differs between taus, Kendall nodes, models and priors enters a graph as data. The
coefficients are padded to a multiple of eight with independent standard normals, so that models of
different sizes share a graph too.
"""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import joblib
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from bqr.bayes.likelihood import Likelihood, log_likelihood
from bqr.bayes.prior_geometry import coefficients
from frequentist.compiled import Floats

_TUNE = 400
_GRAPHS: dict[tuple[int, bool], Any] = {}
_COMPILING = threading.Lock()


class Chains(NamedTuple):
    theta: Floats  # whitened coefficients, (chains, draws, terms)
    diverging: Any  # (chains, draws)


def padded(terms: int) -> int:
    return -(-terms // 8) * 8


def _compiled(arrays: dict[str, Floats], size: int) -> Any:
    informative = "table" in arrays
    with _COMPILING:
        if (size, informative) not in _GRAPHS:
            with pm.Model() as model:
                data = {name: pm.Data(name, values) for name, values in arrays.items()}
                z = free = pm.Flat("free", shape=size)
                if informative:
                    beta, log_prior = coefficients(free, data, size)
                    pm.Potential("priors", log_prior)
                    z = pt.dot(data["to_z"], pm.Deterministic("beta", beta) - data["anchor"]) + data["offset"]
                pm.Potential("weak_prior", -0.5 * pt.sum((z / data["weak_sd"]) ** 2))
                pm.Potential("likelihood", log_likelihood(z[: data["x"].shape[0]], data))
            _GRAPHS[size, informative] = nutpie.compile_pymc_model(model, freeze_model=False)
    return _GRAPHS[size, informative].with_data(**arrays)


@dataclass(frozen=True)
class Sampler:
    draws: int
    chains: int
    n_jobs: int | None

    def _run(
        self, likelihood: Likelihood, extra: dict[str, Floats], variable: str, seed: int
    ) -> tuple[Floats, Any]:
        p = len(likelihood.mode)
        weak_sd = np.where(np.arange(padded(p)) < p, likelihood.weak_sd, 1.0)
        arrays = likelihood.arrays() | extra | {"weak_sd": weak_sd}
        run = nutpie.sample(
            _compiled({name: np.ascontiguousarray(values) for name, values in arrays.items()}, padded(p)),
            draws=self.draws,
            tune=_TUNE,
            chains=self.chains,
            cores=min(self.chains, joblib.effective_n_jobs(-1 if self.n_jobs is None else self.n_jobs)),
            seed=seed,
            target_accept=0.95 if extra else 0.8,  # a bounded prior makes one tail steep
            save_warmup=False,
            progress_bar=False,
            blocking=False,  # or nutpie answers Ctrl-C by returning the draws that it has
        )
        try:
            trace = run.wait()
        except KeyboardInterrupt:
            run.cancel()
            raise
        return trace.posterior[variable].to_numpy()[..., :p], trace.sample_stats["diverging"].to_numpy()

    def with_weak_prior(self, likelihood: Likelihood, seed: int) -> Chains:
        """The raw posterior. For a perfect fit it is a point."""
        if likelihood.sigma == 0:
            shape = (self.chains, self.draws)
            return Chains(np.tile(likelihood.mode, (*shape, 1)), np.zeros(shape, bool))
        z, diverging = self._run(likelihood, {}, "free", seed)
        return Chains(likelihood.mode + likelihood.unit * z, diverging)

    def with_priors(
        self, likelihood: Likelihood, geometry: dict[str, Floats], mean: Floats, shrink: Floats, seed: int
    ) -> Chains:
        """The posterior under the priors in `geometry` and the likelihood at mean + `shrink` · (θ − mean)."""
        design = likelihood.problem.design
        p = len(mean)
        to_z = np.eye(padded(p))
        to_z[:p, :p] = shrink @ design.factor / likelihood.unit
        anchor = np.pad(design.unwhiten @ mean, (0, padded(p) - p))
        offset = np.pad((mean - likelihood.mode) / likelihood.unit, (0, padded(p) - p))
        beta, diverging = self._run(
            likelihood, geometry | {"to_z": to_z, "anchor": anchor, "offset": offset}, "beta", seed
        )
        return Chains(beta @ design.factor.T, diverging)
