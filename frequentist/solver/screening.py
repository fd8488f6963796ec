"""The exact solve: run the simplex on the rows near the plane, then verify the answer on all of them.

Rows far from the plane keep their sign, so they enter only through the gradient. If one of them turns
out to change sides it joins the working set, and the simplex goes on. Ties are broken by perturbing
the working residuals with tiny, fixed pseudo-random numbers. The plane is then put back through the true
basis rows, and it is accepted only when every sign that the simplex relied on is true of the real residuals:
those signs are a certificate of optimality.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Flags, Floats, Ints, kernel
from frequentist.linking import apart
from frequentist.solver.linear import accumulate, dot, exact_residual, find_residuals
from frequentist.solver.simplex import (
    NO_ROW,
    OPTIMAL,
    Vertex,
    WorkingRows,
    change_side,
    copy_vertex,
    descend,
    pivot_on,
    vertex_at,
    weighted_select,
)
from frequentist.solver.steps import step

ROUNDING = 2e-14  # of a residual or a slope, relative to the sizes of what it is summed from
_TINY = 1e-300  # keeps a tolerance or a divisor above 0
_TIE = 1e-12  # of the size of β
JITTER = 1e-9  # of the mean residual: far above rounding, and below nearly every real gap
_LESS_JITTER = 1e-13  # for when that swapped two rows which did not tie
_DRIFT = 1e-16  # for each entry of the edges: the error of an inverse that was just computed
_SAMPLE = 96  # rows looked at to set the width of the band
_SAMPLE_INSIDE = 16  # and as many more as put this number inside it
_FEW = 150  # rows, up to which screening saves nothing
_GOLDEN = 0.6180339887498949  # whose multiples spread evenly over any order of the rows


class Rows(NamedTuple):
    """Covariates as the solver wants them: whitened, so that no tolerance depends on their units."""

    xt: Floats  # (terms, rows)
    lever: Floats  # the length of each row: how far its fit moves when β moves by 1
    tilt: Floats  # about the mean row, whose fit decides between minimisers; see `simplex`


class Screen(NamedTuple):
    """Where all the rows stand."""

    r: Floats  # the residuals
    above: Floats  # the weight of each row that counts as above the plane, and 0 for the others
    near: Flags  # the working rows
    listed: Ints  # the same, in order


def make_rows(xt: Floats) -> Rows:
    """Prepare whitened covariates for `solve`."""
    # The mean fit decides between minimisers; where it ties too, a fixed generic direction does.
    generic = 1e-4 / np.sqrt(np.pi + np.arange(len(xt)))
    squares = np.einsum("ki,ki->i", xt, xt)
    return Rows(xt, np.sqrt(squares, out=squares), xt.mean(axis=1) + generic)


@kernel
def resample_band(rows: Rows) -> float:
    """How many rows to keep when the start is off by a sampling error."""
    return 5.0 * np.sqrt(rows.xt.size)


@kernel
def scatter(i: int) -> float:
    """A fixed pseudo-random number in [0, 1) for each integer, with no linear pattern."""
    bits = np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64((bits ^ (bits >> np.uint64(32))) >> np.uint64(11)) * 2.0**-53


@kernel
def tie_tolerance(beta: Floats) -> float:
    """How close a fitted value must be to a response or a limit to count as equal to it."""
    return _TIE * np.sqrt(dot(beta, beta)) + _TINY


@step
def level_slope(lever: Floats, w: Floats, c: Floats) -> float:
    """The slope along a unit edge that rounding could account for."""
    return ROUNDING * (dot(w, lever) + np.sqrt(dot(c, c))) + _TINY


@step
def residual_rounding(y: float, lever: float, size: float) -> float:
    """How far on the wrong side of the plane rounding could put a row. `size` is that of β."""
    return ROUNDING * (abs(y) + size * lever)


@step
def _band_width(screen: Screen, lever: Floats, share: float, keys: Floats) -> float:
    """The width in |r| / lever that holds about this share of the rows, from a sample as long as `keys`."""
    mass = screen.above  # which, like the list, is not in use yet
    for k in range(keys.size):
        position = k * _GOLDEN - np.int64(k * _GOLDEN)
        i = np.int64(position * lever.size)
        keys[k] = abs(screen.r[i]) / (lever[i] + _TINY)
        mass[k] = 1.0
    return keys[weighted_select(keys, mass, screen.listed, keys.size, share * keys.size)]


@step
def _mark_near(screen: Screen, lever: Floats, w: Floats, width: float, basis: Ints) -> None:
    for i in range(w.size):
        screen.near[i] = (w[i] > 0) & (not abs(screen.r[i]) > width * lever[i])
    for j in range(basis.size):
        if basis[j] >= 0:
            screen.near[basis[j]] = True


@step
def _take_sides(screen: Screen, w: Floats) -> int:
    """Note which rows are above the plane, list the near ones, and return their number."""
    for i in range(w.size):
        screen.above[i] = w[i] if screen.r[i] > 0 else 0.0
    count = 0
    for i in range(w.size):
        screen.listed[np.uint64(count)] = i  # kept only if near: a branch would be mispredicted
        count += screen.near[i]
    return count


@step
def _gather(xt: Floats, w: Floats, screen: Screen, working: WorkingRows) -> float:
    """Copy the near rows side by side, and return the mean size of their residuals."""
    count = working.r.size
    for k in range(xt.shape[0]):
        for s in range(count):
            working.xt[k, s] = xt[k, np.uint64(screen.listed[s])]
    total = 0.0
    for s in range(count):
        row = np.uint64(screen.listed[s])
        working.w[s] = w[row]
        working.r[s] = screen.r[row]
        working.side[s] = 1.0 if screen.r[row] > 0 else -1.0
        total += abs(screen.r[row])
    return total / max(count, 1)


@step
def _perturb(working: WorkingRows, index: Ints, size: float, basis: Ints, g: Floats) -> None:
    """Break the ties among the working rows, and number the basis rows by their places among them."""
    for j in range(basis.size):
        if basis[j] >= 0:
            place = 0
            for s in range(working.r.size):
                place += index[s] < basis[j]
            basis[j] = place
            working.r[place] = 0.0
            change_side(working, basis[j], 0.0, g)
    _, _, r, side = working
    crossed = 0
    for s in range(r.size):
        r[s] += abs(side[s]) * size * (scatter(index[s]) - 0.5)
        crossed += (r[s] > 0) != (side[s] > 0)
    for s in range(r.size if crossed else 0):  # a loop of its own, so that the first vectorises
        if (r[s] > 0) != (side[s] > 0):
            change_side(working, s, -side[s], g)


@step
def _have_drifted(xt: Floats, vertex: Vertex, total: Floats) -> bool:
    """Whether the sum of the edges fails to raise every basis row by 1. `total` is overwritten."""
    _, basis, edges = vertex
    terms = basis.size
    for k in range(terms):
        total[k] = 0.0
        for j in range(terms):
            total[k] += edges[j, k]
    drifted = False
    for j in range(terms):
        if basis[j] >= 0:
            drifted |= abs(_fit(xt, basis[j], total) - 1) > _DRIFT * edges.size
    return drifted


@step
def _fit(xt: Floats, row: int, beta: Floats) -> float:
    total = 0.0
    for k in range(beta.size):
        total += xt[k, row] * beta[k]
    return total


@step
def settle_vertex(xt: Floats, y: Floats, vertex: Vertex, room: Floats) -> None:
    """Clear the rounding of many pivots from the edges, and put the plane exactly through its basis."""
    beta, basis, edges = vertex
    drifted = _have_drifted(xt, vertex, room)
    is_zero = True
    for j in range(beta.size):
        is_zero &= basis[j] >= 0 and y[basis[j]] == 0
        if drifted and basis[j] >= 0:
            pivot_on(xt, basis[j], j, edges, room)
    if is_zero:
        for k in range(beta.size):
            beta[k] = 0.0  # exactly, as tolerances are relative to the size of β
    for j in range(beta.size):
        if basis[j] >= 0:
            gap = y[basis[j]] - _fit(xt, basis[j], beta)
            for k in range(beta.size):
                beta[k] += gap * edges[j, k]
    # Once more, with gaps that are free of rounding. Then the basis decides β to the last bit, whatever the way there.
    for k in range(beta.size):
        room[k] = 0.0
    for j in range(beta.size):
        if basis[j] >= 0:
            gap = exact_residual(xt, basis[j], beta, y[basis[j]])
            for k in range(beta.size):
                room[k] += gap * edges[j, k]
    for k in range(beta.size):
        beta[k] += room[k]


@step
def _admit_crossed(screen: Screen, y: Floats, w: Floats, lever: Floats, size: float) -> int:
    """Mark as near the far rows that have changed sides, and count them. `size` is that of β."""
    crossed = 0
    for i in range(y.size):
        overshoot = -screen.r[i] if screen.above[i] > 0 else screen.r[i]
        is_wrong = overshoot > residual_rounding(y[i], lever[i], size)
        joins = is_wrong & (w[i] > 0) & (not screen.near[i])
        screen.near[i] |= joins
        crossed += joins
    return crossed


@step
def _sides_hold(side: Floats, screen: Screen, y: Floats, lever: Floats, size: float) -> bool:
    """Whether the true residuals of the working rows have the signs that the simplex ended with."""
    for s in range(side.size):
        row = np.uint64(screen.listed[s])
        if not side[s] * screen.r[row] >= -residual_rounding(y[row], lever[row], size):
            return False
    return True


@apart
@kernel
def solve(rows: Rows, y: Floats, w: Floats, c: Floats, vertex: Vertex, keep: float) -> int:
    """Move `vertex` to the minimiser of Σ w max(y − x'β, 0) + c'β, and return a status of `simplex`.

    `vertex` comes from `vertex_at`, or from a solve on the same `rows` and `y`. `keep` is the number of
    rows expected between it and the answer, with a margin; it affects only the time taken.
    """
    xt, lever, tilt = rows
    terms, n = xt.shape
    beta, basis, _ = vertex
    for j in range(terms):
        if basis[j] >= 0 and w[basis[j]] <= 0:
            basis[j] = NO_ROW
    flat = level_slope(lever, w, c)
    keeps_all = n <= _FEW or 2 * keep > n
    start = vertex
    if not keeps_all:  # to go back to, if the band is too narrow
        start = vertex_at(beta)
        copy_vertex(vertex, start)
    screen = Screen(np.empty(n), np.empty(n), np.empty(n, np.bool_), np.empty(n + 1, np.int64))
    g = np.empty(terms)
    jitter = JITTER
    needs_band = True
    while True:
        if needs_band:
            find_residuals(xt, y, beta, screen.r)
            width = np.inf
            if not keeps_all:
                wanted = np.int64(_SAMPLE + _SAMPLE_INSIDE * n / keep)
                keys = np.empty(wanted if wanted < n else n)
                width = _band_width(screen, lever, keep / n, keys) + tie_tolerance(beta)
            _mark_near(screen, lever, w, width, basis)
            needs_band = False

        # Solve on the near rows. The far ones are in the gradient, on the sides where they are now.
        count = _take_sides(screen, w)
        accumulate(xt, screen.above, g)
        for k in range(terms):
            g[k] = c[k] - g[k]
        working = WorkingRows(np.empty((terms, count)), np.empty(count), np.empty(count), np.empty(count))
        scale = _gather(xt, w, screen, working)
        if scale == 0:  # a perfect fit
            scale = np.sqrt(dot(beta, beta)) + 1e-100
        _perturb(working, screen.listed, jitter * scale, basis, g)
        status = descend(working.xt, working.r, working.w, working.side, g, tilt, flat, vertex)
        for j in range(terms):
            if basis[j] >= 0:
                basis[j] = screen.listed[basis[j]]

        # Verify on all the rows. Any status but OPTIMAL may be the fault of the band, if there is one.
        too_narrow = status != OPTIMAL and not keeps_all
        if not too_narrow:
            settle_vertex(xt, y, vertex, g)
            find_residuals(xt, y, beta, screen.r)
            size = np.sqrt(dot(beta, beta))
            crossed = _admit_crossed(screen, y, w, lever, size)
            if crossed == 0:
                if jitter == 0 or _sides_hold(working.side, screen, y, lever, size):
                    return status
                jitter = _LESS_JITTER if jitter > _LESS_JITTER else 0.0
            too_narrow = crossed > keep and not keeps_all
        if too_narrow:
            copy_vertex(start, vertex)
            keep *= 3
            keeps_all = 2 * keep > n
            needs_band = True
