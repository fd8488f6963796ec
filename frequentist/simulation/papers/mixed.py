"""Fu & Wang's comparator for the median: a linear mixed model with a random intercept, fitted by REML."""

import numpy as np
import pandas as pd

from frequentist.compiled import Floats


def mixed_model(data: pd.DataFrame, intercept: bool) -> pd.DataFrame:
    """The slope of y on x, with its standard error and 95% interval, from statsmodels."""
    try:
        from statsmodels.regression.mixed_linear_model import MixedLM
    except ImportError as error:
        raise ImportError("The mixed model needs statsmodels: pip install 'bqr[mixed]'.") from error
    fit = MixedLM(data["y"].to_numpy(), _columns(data, intercept), data["subject"].to_numpy()).fit()
    lower, upper = fit.conf_int()[0]
    return _row(estimate=fit.fe_params[0], std_error=fit.bse_fe[0], lower=lower, upper=upper)


def mixed_slope(data: pd.DataFrame, intercept: bool) -> pd.DataFrame:
    """The same slope alone, some fifty times sooner: the tables need 22,000 of them.

    Given the correlation ρ within subjects, the fit is generalised least squares on the subjects' totals,
    so the restricted likelihood is a function of ρ alone.
    """
    from scipy.optimize import minimize_scalar

    both, subject = np.column_stack([_columns(data, intercept), data["y"]]), data["subject"].to_numpy()
    sizes, totals = np.bincount(subject), np.array([np.bincount(subject, column) for column in both.T])
    gram, freedom = both.T @ both, len(both) - both.shape[1] + 1

    def moments(rho: float) -> Floats:
        return gram - totals * (rho / (1 + (sizes - 1) * rho)) @ totals.T

    def deviance(rho: float) -> float:
        pivots = 2 * np.log(np.linalg.cholesky(moments(rho)).diagonal())
        return freedom * pivots[-1] + pivots[:-1].sum() + np.log1p(sizes * rho / (1 - rho)).sum()

    best = moments(minimize_scalar(deviance, bounds=(0, 1), method="bounded").x)
    return _row(estimate=np.linalg.solve(best[:-1, :-1], best[:-1, -1])[0])


def _columns(data: pd.DataFrame, intercept: bool) -> Floats:
    return np.vander(data["x"].to_numpy(), 2)[:, : 1 + intercept]


def _row(**quantities: float) -> pd.DataFrame:
    return pd.DataFrame([{"tau": 0.5, "term": "x", **quantities}])
