"""Pieces that several of the papers' designs share."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from frequentist.errors import DataError, listing

Taus = float | Sequence[float]


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise DataError(f"{name} must be one of {listing(map(repr, choices), 12)}; got {value!r}.")


def check_count(name: str, value: Any, least: int = 2) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number, {least} or more; got {value!r}.")


def check_fraction(name: str, value: Any, *, zero: bool = False) -> None:
    """Refuse anything outside (0, 1), or outside [0, 1) if `zero` is allowed."""
    if not isinstance(value, numbers.Real) or not (0 < float(value) < 1 or (zero and value == 0)):
        raise DataError(f"{name} must be {'at least' if zero else 'above'} 0 and below 1; got {value!r}.")


def exchangeable_normal(cluster: np.ndarray, rho: float, rng: np.random.Generator) -> np.ndarray:
    """Standard normal errors with correlation `rho` within each of the clusters 0, 1, ..."""
    shared = rng.standard_normal(cluster[-1] + 1)[cluster]
    return math.sqrt(rho) * shared + math.sqrt(1 - rho) * rng.standard_normal(len(cluster))


def resampling(n_resamples: int, inference: str = "bootstrap") -> dict[str, Any]:
    """The arguments of `fit` for this many resamples, where 0 asks for point estimates alone."""
    check_count("n_resamples", n_resamples, least=0)
    return {"inference": inference, "n_resamples": n_resamples} if n_resamples else {"inference": None}


def Copula(family: Any, kendall: Any) -> Any:
    from frequentist.censoring import copulas

    return copulas.Copula(family, kendall)
