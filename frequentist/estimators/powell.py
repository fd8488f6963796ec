"""Powell's estimator, as Wang & Fygenson (2009), Annals of Statistics 37, use it: the minimiser of (2.6),

    Q(β) = Σ u_i ρ_τ(y_i − clip(o_i + x_i'β, lower_i, upper_i)),

with limits on either side, and an offset o for fits under a null hypothesis.

Q is not convex, but it is a hinge problem minus a convex function. Replacing the latter by its tangent
gives a hinge problem that lies above Q and touches it, so solving these in turn descends to a local
minimum in finitely many steps. From there, Q is searched exactly along the whole length of each edge of
the vertex, which escapes most local minima. This runs from several starts, and small samples, which
have the most local minima and cost the least, get the most. The paper uses Fitzenberger's algorithm.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Flags, Floats, Ints, kernel, vector_kernel
from frequentist.solver.linear import accumulate, add_scaled, assign, distance, dot, multiply
from frequentist.solver.screening import Rows, resample_band, scatter, solve, tie_tolerance
from frequentist.solver.simplex import FLAT, Vertex, copy_vertex, vertex_at
from frequentist.solver.starts import solve_cold

_EFFORT = 40_000  # rows × terms × scattered starts
_MOST_STARTS = 150
_BINS = 256


class LimitedData(NamedTuple):
    """The response and its limits, all less the offset."""

    rows: Rows
    y: Floats
    lower: Floats
    upper: Floats


@vector_kernel
def _objective(data: LimitedData, u: Floats, tau: float, fitted: Floats) -> float:
    _, y, lower, upper = data
    total = 0.0
    for i in range(y.size):
        r = y[i] - min(max(fitted[i], lower[i]), upper[i])
        total += u[i] * max(tau * r, (tau - 1) * r)
    return total


@kernel
def _descend(data: LimitedData, u: Floats, w: Floats, tau: float, vertex: Vertex, fitted: Floats) -> float:
    """Solve majorising hinge problems until the rows beyond the limits stop changing; return Q."""
    rows, y, lower, upper = data
    a, c = np.full(y.size, np.nan), np.empty(vertex.beta.size)
    keep = 2 * resample_band(rows)
    for _ in range(200):
        multiply(rows.xt, vertex.beta, fitted)
        tolerance, changed = tie_tolerance(vertex.beta), False
        for i in range(y.size):
            rising = (1 - tau) * (y[i] < upper[i]) * (fitted[i] <= upper[i] + tolerance)
            sunk = tau * (y[i] > lower[i]) * (fitted[i] < lower[i] - tolerance)
            changed |= a[i] != u[i] * (rising + sunk)
            a[i] = u[i] * (rising + sunk)
        if not changed:
            break
        accumulate(rows.xt, a, c)
        if solve(rows, y, w, c, vertex, keep) > FLAT:
            multiply(rows.xt, vertex.beta, fitted)
            break
        keep = resample_band(rows)
    return _objective(data, u, tau, fitted)


@kernel
def _best_on_line(
    data: LimitedData, u: Floats, w: Floats, tau: float, fitted: Floats, z: Floats, gain: float
) -> float:
    """The t that minimises Q(fitted + t·z), or 0 if none lowers it by more than `gain`.

    Q is piecewise linear in t. Its kinks are binned, which gives Q at the bins' ends without a sort,
    and only the bins whose concave kinks could hide a lower value are looked into.
    """
    _, y, lower, upper = data
    at, bend = np.empty(3 * y.size), np.empty(3 * y.size)
    count, slope, scale = 0, 0.0, 1e-300
    for i in range(y.size):
        speed = abs(z[i])
        if speed < 1e-10 or u[i] == 0:
            continue
        at[count], bend[count] = (y[i] - fitted[i]) / z[i], w[i] * speed
        scale += abs(y[i] - fitted[i])
        count += 1
        if y[i] > lower[i] > -np.inf:
            at[count], bend[count] = (lower[i] - fitted[i]) / z[i], -tau * u[i] * speed
            count += 1
        if y[i] < upper[i] < np.inf:
            at[count], bend[count] = (upper[i] - fitted[i]) / z[i], -(1 - tau) * u[i] * speed
            count += 1
        if z[i] > 0 and lower[i] == -np.inf and y[i] > lower[i]:
            slope -= tau * u[i] * speed
        elif z[i] < 0 and upper[i] == np.inf:
            slope -= (1 - tau) * u[i] * speed
    bins = min(_BINS, 2 + count // 4)
    scale /= y.size
    home = np.empty(count, np.int64)
    bends, moments, convex = np.zeros(bins), np.zeros(bins), np.zeros(bins)
    first, last = np.full(bins, np.inf), np.full(bins, -np.inf)
    here = 0.0  # Q(t) is slope·t + Σ bend·max(t − at, 0), up to a constant
    for k in range(count):
        b = home[k] = min(int(0.5 * bins * (1 + at[k] / (scale + abs(at[k])))), bins - 1)
        bends[b] += bend[k]
        moments[b] += bend[k] * at[k]
        convex[b] += max(bend[k], 0.0)
        first[b], last[b] = min(first[b], at[k]), max(last[b], at[k])
        here += bend[k] * max(-at[k], 0.0)
    best, least, moment = 0.0, here - gain, 0.0
    inside = np.empty(count, np.int64)
    for b in range(bins):
        if convex[b] > 0:
            left = slope * first[b] - moment
            right = (slope + bends[b]) * last[b] - moment - moments[b]
            if min(left, right) - 0.25 * convex[b] * (last[b] - first[b]) < least:
                size = 0
                for k in range(count):
                    inside[size] = k
                    size += home[k] == b
                running, offset = slope, moment
                for k in _sorted_by(at, inside[:size]):
                    if running * at[k] - offset < least - gain * 1e-3:
                        best, least = at[k], running * at[k] - offset
                    running += bend[k]
                    offset += bend[k] * at[k]
        slope += bends[b]
        moment += moments[b]
    return best


@kernel
def _sorted_by(keys: Floats, index: Ints) -> Ints:
    """Shell sort, which is short to compile and quick on a bin's few entries."""
    gap = index.size
    while gap > 1:
        gap = gap // 3 + (gap % 3 > 0)
        for k in range(gap, index.size):
            moving, j = index[k], k
            while j >= gap and keys[index[j - gap]] > keys[moving]:
                index[j] = index[j - gap]
                j -= gap
            index[j] = moving
    return index


@kernel
def _escape(data: LimitedData, u: Floats, w: Floats, tau: float, vertex: Vertex, value: float) -> float:
    """Jump along edges and descend again, until no edge of the vertex leads to a lower Q."""
    xt = data.rows.xt
    p, n = xt.shape
    fitted, z, direction = np.empty(n), np.empty(n), np.empty(p)
    multiply(xt, vertex.beta, fitted)
    edge, fruitless = 0, 0
    while fruitless < p:
        for k in range(p):
            direction[k] = vertex.edges[edge, k] / np.sqrt(dot(vertex.edges[edge], vertex.edges[edge]))
        multiply(xt, direction, z)
        jump = _best_on_line(data, u, w, tau, fitted, z, 1e-10 * value)
        edge, fruitless = (edge + 1) % p, fruitless + 1
        if jump != 0:
            trial = vertex_at(vertex.beta)
            add_scaled(trial.beta, jump, direction)
            found = _descend(data, u, w, tau, trial, z)
            if found < value * (1 - 1e-11):
                copy_vertex(trial, vertex)
                assign(fitted, z)
                value, fruitless = found, 0
    return value


@kernel
def _search(data: LimitedData, u: Floats, tau: float, starts: Floats, scattered: int) -> tuple[Floats, float]:
    _, y, lower, upper = data
    p, n = data.rows.xt.shape
    w, fitted = np.empty(n), np.empty(n)
    for i in range(n):
        w[i] = u[i] * (tau * (y[i] > lower[i]) + (1 - tau) * (y[i] < upper[i]))
    best, least = starts[0].copy(), np.inf
    total = starts.shape[0] + min(scattered, _MOST_STARTS)
    found = np.empty((total, p))
    for s in range(total):
        vertex = vertex_at(starts[s] if s < starts.shape[0] else best)
        if s >= starts.shape[0]:
            # A best fit that leaves no row beyond a limit is seldom beaten, and gets a quarter of the effort.
            multiply(data.rows.xt, best, fitted)
            beyond = False
            for i in range(n):
                beyond |= (fitted[i] <= lower[i]) | (fitted[i] >= upper[i])
            if s - starts.shape[0] >= (scattered if beyond else scattered // 4):
                break
            # Fixed jumps of 2 to 250 mean losses, in whitened coordinates: free of units and row order.
            radius = least / n * 2.0 ** (1 + s % 8)
            for k in range(p):
                vertex.beta[k] += radius * (2 * scatter(s * p + k) - 1)
        value = _descend(data, u, w, tau, vertex, fitted)
        assign(found[s], vertex.beta)
        known = False
        for earlier in range(s):
            known |= distance(found[earlier], vertex.beta) <= tie_tolerance(vertex.beta)
        if not known:
            value = _escape(data, u, w, tau, vertex, value)
            if value < least * (1 - 1e-11):
                assign(best, vertex.beta)
                least = value
    return best, least


def active_rows(data: LimitedData, beta: Floats) -> Flags:
    """The rows whose fitted quantile lies strictly between their limits."""
    fitted, tolerance = beta @ data.rows.xt, 100 * tie_tolerance(beta)
    return (fitted > data.lower + tolerance) & (fitted < data.upper - tolerance)


def minimise(data: LimitedData, u: Floats, tau: float, guess: Floats | None = None) -> tuple[Floats, float]:
    """The least Q that the search finds, and where. A good `guess` takes the place of the scattered starts."""
    rows, y, lower, upper = data
    plain = solve_cold(rows, y, u, (1 - tau) * u)[1].beta
    if not (np.isfinite(lower).any() or np.isfinite(upper).any()):
        return plain, _objective(data, u, tau, plain @ rows.xt)
    if guess is not None:
        return _search(data, u, tau, np.array([plain, guess]), 0)
    measured = u * ((y > lower) & (y < upper))
    uncensored = solve_cold(rows, y, measured, (1 - tau) * measured)[1].beta
    return _search(data, u, tau, np.array([plain, uncensored]), _EFFORT // rows.xt.size)


def estimate(data: LimitedData, u: Floats, tau: float) -> tuple[Floats, float]:
    """Powell's estimate and objective; NaN if the rows fitted between their limits do not determine it."""
    beta, value = minimise(data, u, tau)
    used = data.rows.xt[:, active_rows(data, beta) & (u > 0)]
    if np.linalg.eigvalsh(used @ used.T)[0] < 1e-11 * len(u):
        return np.full_like(beta, np.nan), np.nan
    return beta, value
