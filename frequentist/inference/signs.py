"""What the tests on signs of residuals share."""

import numpy as np

from frequentist.compiled import Flags, Floats

_NO_INFORMATION = 1e-11  # the share of a whitened covariate's sum of squares that is rounding error
_COLLINEAR = 1e-9  # relative to the largest singular value


def span(xt: Floats) -> Floats:
    """Orthonormal rows that span the rows of `xt`, which are whitened covariates with some entries set to 0."""
    values, vectors = np.linalg.eigh(xt @ xt.T)
    kept = values > _NO_INFORMATION * xt.shape[1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ xt


def solve_ties(xt: Floats, shortfall: Floats) -> Floats:
    """For rows with a residual of zero, the fractions f nearest ½ with Σ x (f − ½) = `shortfall`, cut to [0, 1]."""
    if not xt.size:
        return np.full(xt.shape[1], 0.5)
    return np.clip(0.5 + np.linalg.lstsq(xt, shortfall, rcond=_COLLINEAR)[0], 0, 1)


def share_below(below: Flags, tied: Flags, xt: Floats, tau: float) -> Floats:
    """I(û < 0), where the `tied` rows get the fractions that solve Σ x (τ − I(û < 0)) = 0."""
    shares = below + 0.5 * tied
    shares[tied] = solve_ties(xt[:, tied], xt @ (tau - shares))
    return shares
