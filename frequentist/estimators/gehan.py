"""The Gehan rank estimate of an accelerated failure time model (Jin, Lin, Wei & Ying 2003).

It minimises the convex loss Σ_i Σ_j δ_i max(e_j − e_i, 0) over the slopes, with e the residuals. One
sort gives the loss and its gradient, so no array of pairs is built.
"""

import numpy as np

from frequentist.compiled import Flags, Floats


def gehan_slopes(xt: Floats, y: Floats, event: Flags) -> Floats:
    """The slopes for whitened covariates `xt` (terms, rows). They have no part along a constant."""
    from scipy.optimize import minimize

    n, scale = len(y), y.std()
    if len(xt) == 0 or not event.any() or scale == 0:
        return np.zeros(len(xt))
    standard = (y - y.mean()) / scale

    def loss(slopes: Floats) -> tuple[float, Floats]:
        e = standard - slopes @ xt
        ordered, events = np.sort(e), np.sort(e[event])
        later = n - np.searchsorted(ordered, e, side="right")
        net = (np.searchsorted(events, e, side="left") - event * later) / (n * len(events))
        return float(net @ e), -(xt @ net)

    # The loss is piecewise linear with very many pieces, on which BFGS reaches the minimum closely.
    return scale * minimize(loss, xt @ standard / n, jac=True, method="BFGS", options={"gtol": 1e-7}).x
