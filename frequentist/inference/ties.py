"""Whether a mass of tied responses holds a fitted quantile in place.

Every standard error here assumes a density at the quantile. Sampling moves the number of rows below the true
quantile by about √(nτ(1 − τ)). If several times that many rows are tied on the plane, the estimate either stays
on them or jumps to the next value, and is far from normal.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Flags, Floats
from frequentist.groups import Groups
from frequentist.solver.screening import tie_tolerance

_MASS = 3  # standard deviations of the number of rows below the quantile


class Ties(NamedTuple):
    rows: Flags  # those on the plane
    share: float  # of all rows, without the one for each term that any exact fit passes through
    is_mass: bool


def ties_at(
    xt: Floats, y: Floats, clusters: Groups, tau: float, beta: Floats, exact: Flags | bool = True
) -> Ties:
    """The ties on the plane `beta`, among the rows whose response is `exact` and not censored."""
    p, n = xt.shape
    residuals = y - beta @ xt
    on_plane = exact & (np.abs(residuals) <= tie_tolerance(beta))
    extra = max(0, int(on_plane.sum()) - p)
    if not extra:
        return Ties(on_plane, share=0.0, is_mass=False)
    variance = n * tau * (1 - tau) * _design_effect(np.where(on_plane, 0, np.sign(residuals)), clusters)
    return Ties(on_plane, share=extra / n, is_mass=bool(extra > _MASS * np.sqrt(variance)))


def _design_effect(signs: Floats, clusters: Groups) -> float:
    """How much the clustering inflates the variance of the signs' sum."""
    centred = signs - signs.mean()
    totals = np.bincount(clusters.codes, centred)
    return max(1.0, float(totals @ totals / (centred @ centred))) if centred.any() else 1.0
