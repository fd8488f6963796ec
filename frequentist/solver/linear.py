"""Dense linear algebra for compiled loops. A design is stored transposed, `xt[term, row]`."""

from typing import Any

import numpy as np

from frequentist.compiled import Floats, kernel, lean_kernel
from frequentist.linking import apart, inner
from frequentist.solver.steps import part, step

_BLOCK = 2048  # rows that stay in the first-level cache while every column passes over them
_SPLITTER = 2.0**27 + 1


@lean_kernel
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@lean_kernel
def add_scaled(out: Floats, factor: float, a: Floats) -> None:
    """out += factor · a."""
    for i in range(out.size):
        out[i] += factor * a[i]


@kernel
def assign(out: Floats, a: Floats) -> None:
    """out[:] = a, without the broadcasting code that makes slice assignment slow to compile."""
    for i in range(out.size):
        out[i] = a[i]


@kernel
def distance(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(a.size):
        total += (a[i] - b[i]) ** 2
    return np.sqrt(total)


@step
def multiply_block(xt: Floats, beta: Floats, first: Any, size: Any, out: Floats, at: Any) -> None:
    """Write the fits of `size` rows, from `first` on, to `out` from `at` on.

    The three numbers are unsigned. Such indices cannot wrap around, which lets the loops vectorise.
    """
    # Four columns at a time, to load and store `out` less often. The first four are made up with factors of 0.
    fours = 1 + (beta.size - 1) % 4
    second, third, fourth = min(1, fours - 1), min(2, fours - 1), fours - 1
    a = beta[0]
    b = beta[1] if fours > 1 else 0.0
    c = beta[2] if fours > 2 else 0.0
    d = beta[3] if fours > 3 else 0.0
    for i in range(size):
        row = first + i
        out[at + i] = a * xt[0, row] + b * xt[second, row] + c * xt[third, row] + d * xt[fourth, row]
    for k in range(fours, beta.size, 4):
        a, b, c, d = beta[k], beta[k + 1], beta[k + 2], beta[k + 3]
        for i in range(size):
            row = first + i
            out[at + i] += a * xt[k, row] + b * xt[k + 1, row] + c * xt[k + 2, row] + d * xt[k + 3, row]


@apart
@lean_kernel
def multiply(xt: Floats, beta: Floats, out: Floats) -> None:
    """out = Xβ."""
    n = xt.shape[1]
    for start in range(0, n, _BLOCK):
        first = np.uint64(start)
        multiply_block(xt, beta, first, np.uint64(min(_BLOCK, n - start)), out, first)


@step
def find_residuals(xt: Floats, y: Floats, beta: Floats, out: Floats) -> None:
    """out = y − Xβ."""
    multiply(xt, beta, out)
    for i in range(out.size):
        out[i] = y[i] - out[i]


@apart
@lean_kernel
def accumulate(xt: Floats, a: Floats, out: Floats) -> None:
    """out = X'a, summed by blocks, which also keeps the rounding error small."""
    p, n = xt.shape
    for k in range(p):
        out[k] = 0.0
    for start in range(0, n, _BLOCK):
        first = np.uint64(start)
        last = np.uint64(min(start + _BLOCK, n))
        for k in range(p):
            total = 0.0
            for i in range(first, last):
                total += xt[k, i] * a[i]
            out[k] += total


@part
def _halves(a: float) -> tuple[float, float]:
    """Two numbers of 26 bits each that add up to `a`, so that products of them are exact."""
    spread = _SPLITTER * a
    high = spread - (spread - a)
    return high, a - high


@inner
@kernel
def exact_residual(xt: Floats, row: int, beta: Floats, y: float) -> float:
    """y − x'β as if in twice the precision: each product (Dekker) and each sum (Knuth) keeps its rounding error."""
    total = y
    errors = 0.0
    for k in range(beta.size):
        term = -xt[k, row] * beta[k]
        x_high, x_low = _halves(-xt[k, row])
        b_high, b_low = _halves(beta[k])
        errors += ((x_high * b_high - term) + x_high * b_low + x_low * b_high) + x_low * b_low
        before = total
        total += term
        taken = total - before
        errors += (before - (total - taken)) + (term - taken)
    return total + errors


@kernel
def product(a: Floats, b: Floats) -> Floats:
    """The matrix product ab."""
    out = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            for j in range(b.shape[1]):
                out[i, j] += a[i, k] * b[k, j]
    return out


@step
def invert_into(left: Floats, right: Floats) -> None:
    """Gauss-Jordan elimination with row pivoting: `left` becomes the identity, and `right` its former inverse."""
    p = left.shape[0]
    for k in range(p):
        for j in range(p):
            right[k, j] = j == k
    for k in range(p):
        best = k
        for i in range(k + 1, p):
            if abs(left[i, k]) > abs(left[best, k]):
                best = i
        share = 1 / left[best, k]
        for j in range(p):
            left[best, j], left[k, j] = left[k, j], left[best, j] * share
            right[best, j], right[k, j] = right[k, j], right[best, j] * share
        for i in range(p):
            factor = left[i, k]
            if i != k:
                add_scaled(left[i], -factor, left[k])
                add_scaled(right[i], -factor, right[k])


@kernel
def inverse(matrix: Floats) -> Floats:
    """It is not finite if the matrix is singular."""
    out = np.empty(matrix.shape)
    invert_into(matrix.copy(), out)
    return out
