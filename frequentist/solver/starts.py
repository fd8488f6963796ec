"""Solving from nothing, and solving many reweighted copies of plain quantile regression."""

import numpy as np

from frequentist.compiled import Floats, Ints, kernel
from frequentist.solver.linear import accumulate, assign
from frequentist.solver.screening import Rows, resample_band, scatter, solve
from frequentist.solver.simplex import OPTIMAL, Vertex, copy_vertex, vertex_at

_SMALL = 1500  # rows below which a pilot fit costs more than it saves


@kernel
def _pilot_rows(lever: Floats, rate: float, terms: int) -> tuple[Ints, Floats]:
    """A subsample that favours high leverage, so that rare levels are in it, with its inverse chances."""
    chosen, factor = np.empty(lever.size, np.int64), np.empty(lever.size)
    count = 0
    for i in range(lever.size):
        chance = rate * 0.5 * (1 + lever[i] ** 2 / terms)
        if scatter(i) < chance:
            chosen[count], factor[count] = i, 1 / min(chance, 1.0)
            count += 1
    return chosen[:count].copy(), factor[:count].copy()


def solve_cold(rows: Rows, y: Floats, w: Floats, a: Floats) -> tuple[int, Vertex]:
    """Solve the problem with linear term c = Σ a_i x_i, starting from a fit to a subsample."""
    p, n = rows.xt.shape
    vertex, keep = vertex_at(np.zeros(p)), float(n)
    size = 0.8 * n ** (2 / 3) * p**0.5
    if n > _SMALL and 3 * size < n:
        chosen, factor = _pilot_rows(rows.lever, size / n, p)
        few = Rows(np.take(rows.xt, chosen, axis=1), rows.lever[chosen], rows.tilt)
        status, pilot = solve_cold(few, y[chosen], w[chosen] * factor, a[chosen] * factor)
        if status == OPTIMAL:
            vertex, keep = vertex_at(pilot.beta), 3.2 * n * (p / size) ** 0.5
    c = np.empty(p)
    accumulate(rows.xt, a, c)
    return solve(rows, y, w, c, vertex, keep), vertex


def quantile_path(rows: Rows, y: Floats, w: Floats, taus: Floats) -> Floats:
    """Plain weighted quantile regression at each of the sorted `taus`, each started from the one before."""
    p, n = rows.xt.shape
    path, total = np.full((len(taus), p), np.nan), np.empty(p)
    if len(taus) > 1:
        accumulate(rows.xt, w, total)
    status, vertex = solve_cold(rows, y, w, (1 - taus[0]) * w)
    for t, tau in enumerate(taus):
        if t and tau - taus[t - 1] < 0.05:
            keep = n * 3 * (tau - taus[t - 1]) + 0.3 * resample_band(rows)
            status = solve(rows, y, w, (1 - tau) * total, vertex, keep)
        elif t:
            status, vertex = solve_cold(rows, y, w, (1 - tau) * w)
        if status == OPTIMAL:
            path[t] = vertex.beta
    return path


@kernel
def refit_quantile(rows: Rows, y: Floats, tau: float, beta: Floats, weights: Floats) -> Floats:
    """Plain quantile regression for each row of `weights`, started at `beta`; NaN where it has no answer."""
    out, c = np.full((weights.shape[0], beta.size), np.nan), np.empty(beta.size)
    start, vertex = vertex_at(beta), vertex_at(beta)
    for b in range(weights.shape[0]):
        accumulate(rows.xt, weights[b], c)
        for k in range(beta.size):
            c[k] *= 1 - tau
        copy_vertex(start, vertex)
        if solve(rows, y, weights[b], c, vertex, resample_band(rows)) == OPTIMAL:
            assign(out[b], vertex.beta)
    return out
