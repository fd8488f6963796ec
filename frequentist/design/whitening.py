"""An orthonormal basis for the covariates, in which every estimator works.

With X = ZR, Z'Z = nI and R upper triangular with a positive diagonal, Z is the same whatever the units
and origins of the columns. So are tolerances, starts, norms and default priors that are set in Z.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from frequentist.compiled import Floats, kernel
from frequentist.errors import DataError, listing

TIED_KNOTS = (
    "Where many values are tied, a spline's knots coincide. Lower df, or give knots=[...] in its place, at "
    "different values inside the range."
)

_ALIASED = 1e-11  # the share of a column's length that must be its own
_WELL_CONDITIONED = 1e-2  # above this share, the Cholesky factor of X'X is accurate enough
_WORTH_COMPILING = 40_000  # rows × terms², below which NumPy takes some tens of microseconds
_BLOCK = 256  # rows


def _substitute(xt: Floats, factor: Floats) -> None:
    """Overwrite X with XR⁻¹.

    Every row gets the same arithmetic, so equal rows stay exactly equal, which BLAS does not promise.
    """
    if len(xt) * xt.size > _WORTH_COMPILING:
        _substitute_by_blocks(xt, factor)
        return
    for k, column in enumerate(xt):
        column *= 1 / factor[k, k]
        xt[k + 1 :] -= factor[k, k + 1 :, None] * column


@kernel
def _substitute_by_blocks(xt: Floats, factor: Floats) -> None:
    """The same sums in the same order, on rows that stay in the cache, and four columns at a time."""
    terms, n = xt.shape
    column = np.empty(_BLOCK)
    for start in range(0, n, _BLOCK):
        # Unsigned indices cannot wrap around, which lets the loops vectorise.
        first = np.uint64(start)
        rows = np.uint64(min(_BLOCK, n - start))
        for j in range(terms):
            for i in range(rows):
                column[i] = xt[j, first + i]
            fours = j - j % 4
            for k in range(0, fours, 4):
                a, b, c, d = factor[k, j], factor[k + 1, j], factor[k + 2, j], factor[k + 3, j]
                for i in range(rows):
                    row = first + i
                    rest = column[i] - a * xt[k, row] - b * xt[k + 1, row]
                    column[i] = rest - c * xt[k + 2, row] - d * xt[k + 3, row]
            for k in range(fours, j):
                a = factor[k, j]
                for i in range(rows):
                    column[i] -= a * xt[k, first + i]
            a = 1 / factor[j, j]
            for i in range(rows):
                xt[j, first + i] = column[i] * a


def whiten(xt: Floats, terms: Sequence[str]) -> Floats:
    """Overwrite `xt` (terms × rows) with Z', and return R. Refuse a design with aliased terms."""
    gram = xt @ xt.T
    lengths = np.sqrt(gram.diagonal())
    try:
        factor: Any = np.linalg.cholesky(gram).T
        accurate = bool((factor.diagonal() > _WELL_CONDITIONED * lengths).all())
    except np.linalg.LinAlgError:
        accurate = False
    if not accurate:
        factor = np.linalg.qr(xt.T, mode="r")
        factor *= np.where(np.diag(factor) < 0, -1.0, 1.0)[:, None]
        _refuse_aliases(factor, lengths, terms)
    factor = np.ascontiguousarray(factor / np.sqrt(xt.shape[1]))
    _substitute(xt, factor)
    return factor


def _refuse_aliases(factor: Floats, lengths: Floats, terms: Sequence[str]) -> None:
    if np.all(np.diag(factor) > _ALIASED * lengths):
        return
    unit = factor / np.where(lengths > 0, lengths, 1.0)
    kept: list[int] = []
    faults = []
    for j, term in enumerate(terms):
        shares = np.linalg.lstsq(unit[:, kept], unit[:, j], rcond=None)[0]
        if np.linalg.norm(unit[:, j] - unit[:, kept] @ shares) > 2 * _ALIASED:
            kept.append(j)
        elif lengths[j] == 0:
            faults.append(f"{term!r} is zero in every row")
        else:
            partners = [repr(terms[k]) for k, share in zip(kept, shares, strict=True) if abs(share) > 1e-7]
            faults.append(f"{term!r} is a linear combination of {listing(partners)}")
    remedy = "Remove a repeated or constant column, leave out one dummy of each set, or merge empty cells."
    if any(re.match(r"""["'](cr|cs|cc)\((?!.*constraints)""", fault) for fault in faults):
        remedy = "A natural or cyclic spline holds a constant: add constraints='center' to it."
    elif any(re.match(r"""["'](bs|cr|cs|cc)\(""", fault) for fault in faults):
        remedy = TIED_KNOTS
    raise DataError(
        f"The formula has aliased terms, whose effects cannot be told apart: {listing(faults)}. {remedy}"
    )
