"""Covariates and errors that several generators draw."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr, ndtri

LAWS = {"t3": stats.t(3), "skewed": stats.expon(-1), "extreme": stats.gumbel_l()}


def quantile(law: str, level: float | np.ndarray) -> np.ndarray:
    """The quantile function of the errors: "normal", or one of `LAWS`."""
    return ndtri(level) if law == "normal" else LAWS[law].ppf(level)


def from_normal(law: str, scores: np.ndarray) -> np.ndarray:
    """Errors of this law that have the dependence of the standard normal `scores`."""
    return scores if law == "normal" else quantile(law, ndtr(scores))


def exchangeable(rng: np.random.Generator, cluster: np.ndarray, correlation: float) -> np.ndarray:
    """A standard normal for each row, with one correlation for all the pairs of a cluster."""
    shared = rng.standard_normal(cluster.max() + 1)[cluster]
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.standard_normal(len(cluster))


def autoregressive(rng: np.random.Generator, subjects: int, visits: int, correlation: float) -> np.ndarray:
    """A stationary standard normal series for each subject, as (subjects, visits)."""
    series = rng.standard_normal((subjects, visits))
    for visit in range(1, visits):
        innovation = np.sqrt(1 - correlation**2) * series[:, visit]
        series[:, visit] = correlation * series[:, visit - 1] + innovation
    return series


def names(count: int) -> list[str]:
    return [f"x{k}" for k in range(count)]


def formula(response: str, count: int) -> str:
    return f"{response} ~ {' + '.join(names(count))}"


def coefficients(intercept: float, slopes: Sequence[float]) -> dict[str, float]:
    return {"Intercept": float(intercept), **dict(zip(names(len(slopes)), slopes, strict=True))}


def covariates(rng: np.random.Generator, n: int, count: int, binary: int) -> pd.DataFrame:
    """Columns x0, x1, ...: the first `binary` are fair coins, and the others standard normal."""
    x = rng.standard_normal((n, count))
    x[:, :binary] = x[:, :binary] > 0
    return pd.DataFrame(x, columns=names(count))
