"""The exact solve: run the simplex on the rows near the plane, then verify the answer on all of them.

Rows far from the plane keep their sign, so they enter only through the gradient. If one of them turns
out to change sides it joins the working set, and the simplex goes on. Ties are broken by shaking the
working residuals a little. The plane is then put back through the unshaken basis rows, and it is
accepted only when every sign that the simplex relied on is true of the real residuals: those signs
are a certificate of optimality.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats, kernel, vector_kernel
from frequentist.solver.linear import accumulate, dot, multiply
from frequentist.solver.simplex import (
    OPTIMAL,
    Vertex,
    copy_vertex,
    descend,
    pivot_on,
    vertex_at,
    weighted_select,
)

ROUNDING = 2e-14  # of a residual, relative to the sizes of the response and the fit
_SAMPLE = 96  # rows looked at to set the width of the band
_FEW = 150  # rows, up to which screening saves nothing
_GOLDEN = 0.6180339887498949


class Rows(NamedTuple):
    """Covariates as the solver wants them: whitened, so that no tolerance depends on their units."""

    xt: Floats  # (terms, rows)
    lever: Floats  # the length of each row: how far its fit moves when β moves by 1
    tilt: Floats  # the direction in which a plane counts as higher; see `simplex`


def make_rows(xt: Floats) -> Rows:
    """Prepare whitened covariates for `solve`."""
    # The mean fit decides between minimisers; where it ties too, a fixed generic direction does.
    generic = 1e-4 / np.sqrt(np.pi + np.arange(len(xt)))
    return Rows(xt, np.sqrt(np.einsum("ki,ki->i", xt, xt)), xt.mean(axis=1) + generic)


@kernel
def resample_band(rows: Rows) -> float:
    """How many rows to keep when the start is off by a sampling error."""
    return 5.0 * np.sqrt(rows.xt.size)


@kernel
def scatter(i: int) -> float:
    """A fixed pseudo-random number in [0, 1) for each integer, with no linear pattern."""
    bits = np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return float(np.int64((bits ^ (bits >> np.uint64(32))) >> np.uint64(11))) * 2.0**-53


@kernel
def tie_tolerance(beta: Floats) -> float:
    """How close a fitted value must be to a response or a limit to count as equal to it."""
    return 1e-12 * np.sqrt(dot(beta, beta)) + 1e-300


@vector_kernel
def _band(r: Floats, lever: Floats, share: float) -> float:
    """The width in |r| / lever that holds about this share of the rows."""
    size = min(r.size, int(_SAMPLE + 16 / share))
    keys, mass, order = np.empty(size), np.empty(size), np.empty(size, np.int64)
    for k in range(size):
        i = int((k * _GOLDEN - int(k * _GOLDEN)) * r.size)
        keys[k], mass[k], order[k] = abs(r[i]) / (lever[i] + 1e-300), 1.0, k
    return keys[weighted_select(keys, mass, order, size, share * size)]


@vector_kernel
def _residuals(xt: Floats, y: Floats, beta: Floats, r: Floats) -> None:
    multiply(xt, beta, r)
    for i in range(r.size):
        r[i] = y[i] - r[i]


@vector_kernel
def _settle(xt: Floats, y: Floats, vertex: Vertex) -> None:
    """Clear the rounding of many pivots from the edges, and put the plane exactly through its basis."""
    beta, basis, edges = vertex
    level = True
    for j in range(beta.size):
        level &= basis[j] >= 0 and y[basis[j]] == 0
        if basis[j] >= 0:
            pivot_on(xt, basis[j], j, edges)
    for k in range(beta.size if level else 0):
        beta[k] = 0.0  # exactly, as tolerances are relative to the size of β
    for _ in range(2):
        for j in range(beta.size):
            if basis[j] >= 0:
                gap = y[basis[j]]
                for k in range(beta.size):
                    gap -= xt[k, basis[j]] * beta[k]
                for k in range(beta.size):
                    beta[k] += gap * edges[j, k]


@vector_kernel
def solve(rows: Rows, y: Floats, w: Floats, c: Floats, vertex: Vertex, keep: float) -> int:
    """Move `vertex` to the minimiser of Σ w max(y − x'β, 0) + c'β, and return a status of `simplex`.

    `vertex` comes from `vertex_at`, or from a solve on the same `rows` and `y`. `keep` is the number of
    rows expected between it and the answer, with a margin; it affects only the time taken.
    """
    xt, lever, tilt = rows
    p, n = xt.shape
    beta, basis, _ = vertex
    for j in range(p):
        if basis[j] >= 0 and w[basis[j]] <= 0:
            basis[j] = -1
    flat = 2e-14 * (dot(w, lever) + np.sqrt(dot(c, c))) + 1e-300
    keep, start = n if n <= _FEW else keep, vertex
    if 2 * keep <= n:
        start = vertex_at(beta)
        copy_vertex(vertex, start)
    r, above, g = np.empty(n), np.empty(n), np.empty(p)
    near, index = np.empty(n, np.bool_), np.empty(n + 1, np.int64)
    fresh, shake = True, 1e-9
    while True:
        if fresh:
            _residuals(xt, y, beta, r)
            width = np.inf if 2 * keep > n else _band(r, lever, keep / n) + tie_tolerance(beta)
            for i in range(n):
                near[i] = (w[i] > 0) & (not abs(r[i]) > width * lever[i])
            for j in range(p):
                if basis[j] >= 0:
                    near[basis[j]] = True
            fresh = False
        for i in range(n):
            above[i] = w[i] if r[i] > 0 else 0.0
        accumulate(xt, above, g)
        m = 0
        for i in range(n):
            index[np.uint64(m)] = i
            m += near[i]

        xs, rs, ws, side = np.empty((p, m)), np.empty(m), np.empty(m), np.empty(m)
        for k in range(p):
            g[k] = c[k] - g[k]
            for s in range(m):
                xs[k, s] = xt[k, np.uint64(index[s])]
        spread = 0.0
        for s in range(m):
            spread += abs(r[np.uint64(index[s])]) / m
        spread = shake * (spread if spread > 0 else np.sqrt(dot(beta, beta)) + 1e-100)
        for s in range(m):
            row = np.uint64(index[s])
            rs[s], ws[s] = r[row] + spread * (scatter(index[s]) - 0.5), w[row]
            side[s] = 1.0 if rs[s] > 0 else -1.0
        for j in range(p):
            if basis[j] >= 0:
                s = 0
                for earlier in range(m):
                    s += index[earlier] < basis[j]
                basis[j], rs[s], side[s] = s, 0.0, 0.0
        for s in range(m):
            change = above[np.uint64(index[s])] - (ws[s] if side[s] > 0 else 0.0)
            if change != 0:
                for k in range(p):
                    g[k] += change * xs[k, s]

        status = descend(xs, rs, ws, side, g, tilt, flat, vertex)
        for j in range(p):
            if basis[j] >= 0:
                basis[j] = index[basis[j]]
        crossed = 0
        if status == OPTIMAL or 2 * keep > n:
            _settle(xt, y, vertex)
            _residuals(xt, y, beta, r)
            size = np.sqrt(dot(beta, beta))
            for i in range(n):
                wrong = (-r[i] if above[i] > 0 else r[i]) > ROUNDING * (abs(y[i]) + size * lever[i])
                joins = wrong & (w[i] > 0) & (not near[i])
                near[i] |= joins
                crossed += joins
            if crossed == 0:
                certified = True
                for s in range(m):
                    row = np.uint64(index[s])
                    certified &= side[s] * r[row] >= -ROUNDING * (abs(y[row]) + size * lever[row])
                if certified or shake == 0:
                    return status
                shake = 1e-13 if shake > 1e-13 else 0.0
                continue
        if crossed == 0 or crossed > keep:  # the band was too narrow to hold the answer
            copy_vertex(start, vertex)
            keep, fresh = 3 * keep, True
