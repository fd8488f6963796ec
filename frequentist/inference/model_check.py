"""The model check of Hsieh et al. (2013, section 3.3): T_n = Σ q_i e_i over its bootstrap standard deviation,

where e_i = δ_i I(y_i ≤ x_i'β̂) / Ĥ_i − τ. The estimate makes Σ x_i e_i vanish, so only the part of q that
is not a linear function of the covariates can detect anything.
"""

import numpy as np
import pandas as pd

from frequentist.compiled import Flags, Floats
from frequentist.inference.uncertainty import is_found, wald

_LINEAR = 1e-8  # the share of q that may be left by its regression on the covariates, from rounding alone
_TIE = 1e-12  # of the length of the coefficients, as in the solver's `tie_tolerance`


def residual_weights(xt: Floats, theta: Floats, given: Floats | None) -> tuple[Floats, Flags]:
    """q for each tau and row; and the taus where it is linear in the covariates, and so is set to NaN.

    By default q is the squared fitted quantile, less its regression on the whitened covariates `xt`.
    """
    if given is None:
        fitted = theta @ xt
        q = (fitted - fitted.mean(axis=1, keepdims=True)) ** 2
    else:
        q = np.tile(given, (len(theta), 1))
    nonlinear = q - q @ xt.T @ xt / xt.shape[1]
    blind = np.linalg.norm(nonlinear, axis=1) <= _LINEAR * np.linalg.norm(q, axis=1)
    return np.where(blind[:, None], np.nan, nonlinear if given is None else q), blind


def residual_sums(
    xt: Floats, y: Floats, taus: Floats, theta: Floats, *, q: Floats, weights: Floats, inverse: Floats
) -> Floats:
    """Σ q e for each resample and tau, from estimates `theta` (resamples, taus, terms)."""
    sums = np.empty(theta.shape[:2])
    for t, tau in enumerate(taus):
        tolerance = _TIE * np.linalg.norm(theta[:, t], axis=1, keepdims=True)
        below = y <= theta[:, t] @ xt + tolerance
        sums[:, t] = (inverse * below - tau * weights) @ q[t]
    return np.where(is_found(theta), sums, np.nan)


def summarise(taus: Floats, observed: Floats, resampled: Floats) -> pd.DataFrame:
    std_error = pd.DataFrame(resampled).std().to_numpy()
    columns = {
        "statistic": observed / std_error,
        "p_value": wald(observed, std_error, 0.95).evidence,
        "failed_resamples": np.isfinite(observed) * np.isnan(resampled).sum(axis=0),
    }
    return pd.DataFrame(columns, index=pd.Index(taus.copy(), name="tau"))
