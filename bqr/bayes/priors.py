"""Priors from PyMC or SciPy, reduced to what the sampler needs: a density, a support and quantiles."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from frequentist import DataError
from frequentist.arguments import term_index
from frequentist.compiled import Floats

_QUANTILES = 20_000
_KINDS = (
    "a PyMC distribution such as pm.Normal.dist(0, 1), or a frozen SciPy one such as scipy.stats.norm(0, 1)"
)


class Prior(NamedTuple):
    log_density: Callable[[Floats], Floats]
    low: float
    high: float


def _kind(prior: Any, name: str) -> str:
    if isinstance(prior, pt.TensorVariable) and prior.owner is not None and prior.ndim == 0:
        return "pymc"
    try:
        if np.ndim(middle := prior.ppf(0.5)) == 0 and np.isfinite(middle):
            return "scipy"
    except (AttributeError, TypeError):
        pass
    raise DataError(f"{name} must be one number's distribution, with valid parameters: {_KINDS}.")


def quantiles(prior: Any, name: str) -> Floats:
    """Sorted values that each stand for an equal share of the prior. A number is a point mass."""
    if isinstance(prior, numbers.Real):
        return np.full(_QUANTILES, float(prior))
    if _kind(prior, name) == "scipy":
        return np.asarray(prior.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES), dtype=float)
    try:  # not every PyMC distribution has a quantile function, so thin a large sorted sample
        draws = pm.draw(change_dist_size(prior, (25 * _QUANTILES,)), random_seed=0, mode="FAST_COMPILE")
    except (NotImplementedError, ValueError) as error:
        raise DataError(f"{name} must be a proper distribution, with valid parameters: {_KINDS}.") from error
    return np.sort(np.asarray(draws, dtype=float))[12::25]


def _continuous(prior: Any, name: str) -> Prior:
    kind = _kind(prior, name)
    if kind == "scipy" and hasattr(prior, "logpdf"):
        return Prior(prior.logpdf, *map(float, prior.support()))
    if kind == "scipy" or not prior.dtype.startswith("float") or "Dirac" in type(prior.owner.op).__name__:
        raise DataError(
            f"{name} must be continuous. To hold a coefficient at a value, give it a very tight normal."
        )
    value = pt.vector("value")
    density = pytensor.function([value], pm.logp(prior, value), mode="FAST_COMPILE")
    with pm.Model() as model:
        variable = model.register_rv(change_dist_size(prior, ()), "prior")
    ends, transform = np.array([-np.inf, np.inf]), model.rvs_to_transforms[variable]
    if transform is not None:
        mapped = transform.backward(value, *variable.owner.inputs)
        with np.errstate(all="ignore"):
            ends = np.sort(pytensor.function([value], mapped, mode="FAST_COMPILE")(np.array([-1e3, 1e3])))
    return Prior(density, float(ends[0]), float(ends[1]))


def read_priors(priors: Mapping[str, Any] | None, terms: Sequence[str]) -> dict[int, tuple[Prior, Floats]]:
    """By the term's position: its prior, and that prior's quantiles."""
    if priors is not None and not isinstance(priors, Mapping):
        raise DataError(f"priors must be a dict from a term to {_KINDS}.")
    named = {
        term_index(term, terms): (prior, f"The prior of {term!r}") for term, prior in (priors or {}).items()
    }
    return {k: (_continuous(*each), quantiles(*each)) for k, each in named.items()}
