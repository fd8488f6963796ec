"""NUTS, by nutpie, on PyMC graphs that are compiled once in a process.

Everything that differs between taus, Kendall nodes, models and priors enters a graph as data. The
coefficients are padded with independent standard normals, so that models of different sizes share a graph too.
"""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import joblib
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from bqr.bayes.density import log_density
from bqr.bayes.likelihood import Likelihood, log_likelihood
from bqr.bayes.prior_geometry import coefficients
from frequentist.compiled import Flags, Floats

_TUNE = 400
_GRAPHS: dict[tuple[Any, int], Any] = {}
_COMPILING = threading.Lock()


class Chains(NamedTuple):
    values: Floats  # (chains, draws, coefficients)
    diverging: Flags  # (chains, draws)
    energy: Floats

    @property
    def draws(self) -> Floats:
        """The values, chain after chain."""
        return self.values.reshape(-1, self.values.shape[-1])


def _padded_terms(terms: int) -> int:
    return -(-terms // 8) * 8


def padded_coefficients(count: int) -> int:
    """The size of the graph for priors, which is slow to compile and so comes in few sizes."""
    return 16 if count <= 16 else -(-count // 64) * 64


def _under_weak_prior(data: dict[str, Any], size: int) -> None:
    """The raw posterior of one tau."""
    z = pm.Flat("drawn", shape=size)
    pm.Potential("weak_prior", -0.5 * pt.sum((z / data["weak_sd"]) ** 2))
    pm.Potential("likelihood", log_likelihood(z[: data["x"].shape[0]], data))


def _under_priors(data: dict[str, Any], size: int) -> None:
    """The posterior of all taus at once."""
    beta, log_prior = coefficients(pm.Flat("free", shape=size), data, size)
    used = data["anchor"].shape[0]
    pm.Deterministic("drawn", beta)
    pm.Potential("priors", log_prior - 0.5 * pt.sum(beta[used:] ** 2))
    pm.Potential("likelihood", log_density(beta[:used], data))


def _compiled(build: Callable[[dict[str, Any], int], None], arrays: dict[str, Floats], size: int) -> Any:
    arrays = {name: np.ascontiguousarray(values) for name, values in arrays.items()}
    with _COMPILING:
        if (build, size) not in _GRAPHS:
            # With `model=None` it is no part of a model that the user has open.
            with pm.Model(model=None) as model, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "(?s).*faster on contiguous arrays")  # under PyMC 5
                build({name: pm.Data(name, values) for name, values in arrays.items()}, size)
                _GRAPHS[build, size] = nutpie.compile_pymc_model(model, freeze_model=False)
    return _GRAPHS[build, size].with_data(**arrays)


@dataclass(frozen=True)
class Sampler:
    draws: int
    chains: int
    n_jobs: int | None

    def _run(self, graph: Any, *, used: int, seed: int, target_accept: float, thin: int = 1) -> Chains:
        run = nutpie.sample(
            graph,
            draws=self.draws * thin,
            tune=_TUNE,
            chains=self.chains,
            cores=min(self.chains, joblib.effective_n_jobs(-1 if self.n_jobs is None else self.n_jobs)),
            seed=seed,
            target_accept=target_accept,
            save_warmup=False,
            progress_bar=False,
            blocking=False,  # or nutpie answers Ctrl-C by returning the draws that it has
        )
        try:
            trace = run.wait()
        except KeyboardInterrupt:
            run.cancel()
            raise
        diverging = trace.sample_stats["diverging"].to_numpy()
        return Chains(
            values=trace.posterior["drawn"].to_numpy()[:, ::thin, :used],
            diverging=diverging.reshape(self.chains, self.draws, thin).any(axis=2),
            energy=trace.sample_stats["energy"].to_numpy()[:, ::thin],
        )

    def with_weak_prior(self, likelihood: Likelihood, seed: int) -> Chains:
        """The raw posterior of the whitened coefficients. For a perfect fit it is a point."""
        if likelihood.sigma == 0:
            shape = (self.chains, self.draws)
            return Chains(np.tile(likelihood.mode, (*shape, 1)), np.zeros(shape, bool), np.zeros(shape))
        terms = len(likelihood.mode)
        weak_sd = np.where(np.arange(_padded_terms(terms)) < terms, likelihood.weak_sd, 1.0)
        graph = _compiled(_under_weak_prior, likelihood.arrays() | {"weak_sd": weak_sd}, _padded_terms(terms))
        z = self._run(graph, used=terms, seed=seed, target_accept=0.8)
        return z._replace(values=likelihood.mode + likelihood.unit * z.values)

    def with_priors(self, arrays: dict[str, Floats], seed: int, thin: int) -> Chains:
        """The posterior on the user's scale, from the data of `log_density` and of `coefficients`."""
        used = len(arrays["anchor"])
        graph = _compiled(_under_priors, arrays, padded_coefficients(used))
        # A bounded prior makes one tail steep, which takes short steps.
        return self._run(graph, used=used, seed=seed, target_accept=0.95, thin=thin)
