"""Pieces that several of the papers' designs share."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frequentist.arguments import check_choice, check_count, check_fraction
from frequentist.compiled import Floats, Ints
from frequentist.inference.uncertainty import Draws
from frequentist.results.fit import Fit


def check_correlation(rho: float) -> None:
    if rho != 0:
        check_fraction(rho, "rho")


def exchangeable_normal(cluster: Ints, rho: float, rng: np.random.Generator) -> Floats:
    """Standard normal errors with correlation `rho` within each of the clusters 0, 1, ..."""
    shared = rng.standard_normal(cluster[-1] + 1)[cluster]
    return math.sqrt(rho) * shared + math.sqrt(1 - rho) * rng.standard_normal(len(cluster))


def with_papers_intervals(fit: Fit, interval: str = "normal") -> Fit:
    """The fit with the paper's kind of interval in place of Student's t, if it has resamples."""
    draws = fit.record.uncertainty
    if not isinstance(draws, Draws):
        return fit
    return replace(fit, record=replace(fit.record, uncertainty=replace(draws, interval=interval)))


def papers_summary(fit: Fit, interval: str = "normal") -> pd.DataFrame:
    check_choice(interval, "interval", ("normal", "percentile", "t"))
    return with_papers_intervals(fit, interval).summary()


def resampling(n_resamples: int, inference: str = "bootstrap") -> dict[str, Any]:
    """The arguments of `fit` for this many resamples, where 0 asks for point estimates alone."""
    if check_count(n_resamples, "n_resamples", 0) == 0:
        return {"inference": None}
    return {"inference": inference, "n_resamples": n_resamples}
