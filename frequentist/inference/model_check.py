"""The model check of Hsieh et al. (2013, section 3.3): T_n = Σ q_i e_i over its bootstrap standard deviation,

where e_i = δ_i I(y_i ≤ x_i'β̂) / Ĥ_i − τ. The estimate makes Σ x_i e_i vanish, so only the part of q that
is not a linear function of the covariates can detect anything.
"""

from typing import Any

import numpy as np
import pandas as pd

from frequentist.compiled import Floats
from frequentist.design.design import Design
from frequentist.errors import DataError, DataWarning, warn
from frequentist.inference.uncertainty import wald


def residual_weights(design: Design, theta: Floats, q: Any) -> Floats:
    """q for each tau and row; NaN where it is linear in the covariates."""
    xt, n = design.rows.xt, len(design.y)
    if q is None:
        fitted = theta @ xt
        weights = (fitted - fitted.mean(axis=1, keepdims=True)) ** 2
    else:
        given = np.asarray(q(design.data.copy()) if callable(q) else q, dtype=float)
        if given.shape != (n,) or not np.isfinite(given).all():
            raise DataError(f"q must give {n} finite numbers, one for each row that the model uses.")
        weights = np.tile(given, (len(theta), 1))
    beyond = weights - weights @ xt.T @ xt / n
    blind = np.linalg.norm(beyond, axis=1) <= 1e-8 * np.linalg.norm(weights, axis=1)
    if blind.any():
        warn(
            "The model check can detect nothing here, so it is NaN: q is a linear function of the terms. "
            "Every q is when there are as many coefficients as covariate patterns, since such a model fits "
            "any data. Otherwise choose a q that is not linear in the terms.",
            DataWarning,
        )
    return np.where(blind[:, None], np.nan, beyond if q is None else weights)


def residual_sums(
    design: Design, taus: Floats, theta: Floats, q: Floats, weights: Floats, inverse: Floats
) -> Floats:
    """Σ q e for each resample and tau, from estimates `theta` (resamples, taus, terms)."""
    sums = np.empty(theta.shape[:2])
    for t, tau in enumerate(taus):
        tolerance = 1e-12 * np.linalg.norm(theta[:, t], axis=1, keepdims=True)
        sums[:, t] = (inverse * (design.y <= theta[:, t] @ design.rows.xt + tolerance) - tau * weights) @ q[t]
    return np.where(np.isnan(theta[..., 0]), np.nan, sums)


def summarise(taus: Floats, observed: Floats, resampled: Floats) -> pd.DataFrame:
    std_error = pd.DataFrame(resampled).std().to_numpy()
    columns = {
        "statistic": observed / std_error,
        "p_value": wald(observed, std_error, 0.95).evidence,
        "failed_resamples": np.isfinite(observed) * np.isnan(resampled).sum(axis=0),
    }
    return pd.DataFrame(columns, index=pd.Index(taus.copy(), name="tau"))
