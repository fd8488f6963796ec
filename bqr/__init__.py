"""Quantile regression for repeated, clustered and censored data, frequentist and Bayesian.

Importing this package does not load PyMC; the first use of a Bayesian function does.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bqr import datasets, simulation
from bqr.reading import read_table
from frequentist import (
    ClusteredSurvival,
    Comparison,
    ConvergenceWarning,
    Copula,
    DataError,
    DataWarning,
    DependentCensoring,
    DetectionLimit,
    Fit,
    IdentificationWarning,
    Longitudinal,
    Model,
    Problem,
    Result,
    SemiCompeting,
    Sweep,
    compare,
)
from frequentist.simulation import study

if TYPE_CHECKING:
    from bqr.bayes.kendall import kendall_between
    from bqr.bayes.posterior import Posterior
    from bqr.bayes.sampling import pymc_model, sample
    from bqr.bayes.sensitivity import SensitivityPosterior

__version__ = "0.1.0"

__all__ = [
    "ClusteredSurvival",
    "Comparison",
    "ConvergenceWarning",
    "Copula",
    "DataError",
    "DataWarning",
    "DependentCensoring",
    "DetectionLimit",
    "Fit",
    "IdentificationWarning",
    "Longitudinal",
    "Model",
    "Posterior",
    "Problem",
    "Result",
    "SemiCompeting",
    "SensitivityPosterior",
    "Sweep",
    "compare",
    "datasets",
    "kendall_between",
    "pymc_model",
    "read_table",
    "sample",
    "simulation",
    "study",
]

_ON_FIRST_USE = {
    "Posterior": "posterior",
    "SensitivityPosterior": "sensitivity",
    "kendall_between": "kendall",
    "pymc_model": "sampling",
    "sample": "sampling",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'bqr' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bqr.bayes.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
