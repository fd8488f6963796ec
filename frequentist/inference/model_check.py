"""The model check of Hsieh et al. (2013, section 3.3): T_n = Σ q_i e_i over its bootstrap standard deviation.

The residual e_i is the row's term in the estimating equation: δ_i I(y_i ≤ x_i'β̂) / Ĥ_i − τ in the paper's, and
0 for a row that is left out of it; or the martingale residual δ_i I(y_i ≤ x_i'β̂) − A_i. The estimate makes
Σ x_i e_i vanish, so only the part of q that is not a linear function of the covariates can detect anything.
"""

import numpy as np
import pandas as pd

from frequentist.compiled import Flags, Floats
from frequentist.inference.uncertainty import is_found, wald
from frequentist.solver.screening import tie_tolerance

_LINEAR = 1e-8  # the share of q that may be left by its regression on the covariates, from rounding alone


def residual_weights(xt: Floats, theta: Floats, kept: Flags, given: Floats | None) -> tuple[Floats, Flags]:
    """q for each tau and row; and the taus where it is linear in the covariates, and so is set to NaN.

    By default q is the squared fitted quantile, less its regression on the whitened covariates `xt`. Only the
    rows that are `kept` in the equation, (taus, rows), count in either.
    """
    weights = np.full(kept.shape, np.nan)
    blind = np.zeros(len(theta), bool)
    for t in np.flatnonzero(is_found(theta)):
        rows = kept[t]
        fitted = theta[t] @ xt
        q = (fitted - fitted[rows].mean()) ** 2 if given is None else given
        nonlinear = q - np.linalg.lstsq(xt[:, rows].T, q[rows], rcond=None)[0] @ xt
        blind[t] = np.linalg.norm(nonlinear[rows]) <= _LINEAR * np.linalg.norm(q[rows])
        if not blind[t]:
            weights[t] = nonlinear if given is None else q
    return weights, blind


def residual_sum(xt: Floats, y: Floats, theta: Floats, *, w: Floats, a: Floats, q: Floats) -> float:
    """Σ q e, where `theta` minimises the hinge problem with `y`, `w` and `a`; NaN if `theta` is."""
    above = y > theta @ xt + tie_tolerance(theta)
    return float(q @ (a - w * above)) if is_found(theta) else np.nan


def summarise(taus: Floats, observed: Floats, resampled: Floats) -> pd.DataFrame:
    std_error = pd.DataFrame(resampled).std().to_numpy()
    columns = {
        "statistic": observed / std_error,
        "p_value": wald(observed, std_error, 0.95).evidence,
        "failed_resamples": np.isfinite(observed) * np.isnan(resampled).sum(axis=0),
    }
    return pd.DataFrame(columns, index=pd.Index(taus.copy(), name="tau"))
