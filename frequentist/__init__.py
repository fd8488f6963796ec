"""The five published estimators, with their resampling. Most users import them from `bqr`."""

from frequentist.censoring.copulas import Copula
from frequentist.comparison import Comparison, Sweep, compare
from frequentist.errors import ConvergenceWarning, DataError, DataWarning, IdentificationWarning
from frequentist.fits import Fit
from frequentist.models.base import Model
from frequentist.models.clustered_survival import ClusteredSurvival
from frequentist.models.dependent_censoring import DependentCensoring
from frequentist.models.detection_limit import DetectionLimit
from frequentist.models.longitudinal import Longitudinal
from frequentist.models.semi_competing import SemiCompeting
from frequentist.problem import Problem
from frequentist.results import Result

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
    "Problem",
    "Result",
    "SemiCompeting",
    "Sweep",
    "compare",
]
