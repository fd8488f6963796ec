"""Powers of covariance matrices, and the map from one covariance to another."""

import numpy as np

from frequentist.compiled import Floats

_LEAST_EIGENVALUE = 1e-14  # of the largest, so that a power of a singular matrix is finite


def covariance(values: Floats) -> Floats:
    """Of the columns; a matrix even if there is only one."""
    return np.atleast_2d(np.cov(values.T))


def power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, _LEAST_EIGENVALUE * values[-1]) ** exponent @ vectors.T


def stretch_between(source: Floats, target: Floats) -> Floats:
    """The symmetric matrix that turns covariance `source` into `target` while moving the draws least."""
    scale = np.trace(source)  # so that no product underflows, whatever the units
    root = power(source / scale, 0.5)
    inverse_root = power(source / scale, -0.5)
    return inverse_root @ power(root @ (target / scale) @ root, 0.5) @ inverse_root
