"""Kernel weights over continuous covariates (Hsieh et al. 2013, section 3.4), with Epanechnikov's kernel.

Curves take Gasser-Müller weights: the kernel's mass over each row's cell of the covariate's axis. The
association takes the kernel's height. Departures from the printed text:

- A cell runs between the midpoints to the neighbouring values, not back to the previous value, so that
  the covariate's sign does not matter. Tied rows share their cell.
- Gasser-Müller weights exist for one covariate. With several, the product kernel's height serves for both.
- Covariates are rounded to a quarter of the bandwidth to choose the centres of the windows, which keeps
  them few. A window in a sparse region is widened until it holds 20 rows.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats, Ints, kernel

_LEAST_NEIGHBOURS = 20


class Windows(NamedTuple):
    """The smoothing windows of one stratum, in units of the bandwidth. With no covariate there is one."""

    z: Floats  # (rows, covariates)
    cells: Floats  # (rows, 3): the cell's two ends, and the number of rows that share it
    centres: Floats  # (windows, covariates)
    widths: Floats
    window: Ints  # the one that gives each row its weight


def default_bandwidth(values: Floats, size: float, dimensions: int) -> float:
    """The normal-reference rule for strata of `size` rows, but shrinking as n^(−1/3) in one dimension.

    At the usual n^(−1/5), the bias from smoothing would outgrow the standard errors of the coefficients.
    """
    quartiles = np.subtract(*np.quantile(values, [0.75, 0.25])) / 1.349
    spread = min(values.std(), quartiles) if quartiles > 0 else values.std()
    return float(2.34 * spread * size ** (-1 / (2 + dimensions)))


def make_windows(z: Floats) -> Windows:
    """Windows for covariates `z`, (rows, covariates), that are already divided by their bandwidths."""
    n, dimensions = z.shape
    cells = np.zeros((n, 3))
    if dimensions == 0:
        return Windows(z, cells, np.zeros((1, 0)), np.ones(1), np.zeros(n, np.int64))
    z = np.ascontiguousarray(z - z.mean(axis=0))
    window = np.unique(np.round(4 * z), axis=0, return_inverse=True)[1].ravel()
    centres = np.column_stack([np.bincount(window, column) / np.bincount(window) for column in z.T])
    rank = min(_LEAST_NEIGHBOURS, n) - 1
    reach = np.array([np.partition(np.abs(z - centre).max(axis=1), rank)[rank] for centre in centres])
    values, which, counts = np.unique(z[:, 0], return_inverse=True, return_counts=True)
    if dimensions == 1 and len(values) > 1:
        ends = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
        cells = np.column_stack([ends[which], ends[which + 1], counts[which]])
    return Windows(z, cells, centres, np.maximum(1.0, 1.05 * reach), window)


@kernel
def _kernel_mass(t: float) -> float:
    t = min(max(t, -1.0), 1.0)
    return 0.75 * t - 0.25 * t**3


@kernel
def window_weights(windows: Windows, which: int, u: Floats, height: Floats, mass: Floats) -> None:
    """Fill `height` and `mass` with the case weights `u` times the kernel's height and its cell masses."""
    z, cells, centres, widths, _ = windows
    for i in range(u.size):
        height[i] = u[i]
        for k in range(z.shape[1]):
            height[i] *= max(1 - ((z[i, k] - centres[which, k]) / widths[which]) ** 2, 0.0)
        mass[i] = height[i]
        if cells[i, 2] > 0:
            right = _kernel_mass((cells[i, 1] - centres[which, 0]) / widths[which])
            left = _kernel_mass((cells[i, 0] - centres[which, 0]) / widths[which])
            mass[i] = u[i] * (right - left) / cells[i, 2]
