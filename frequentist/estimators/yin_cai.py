"""Yin & Cai (2005), Biometrics 61: quantile regression for clustered right-censored times.

Their τ is a survival probability, 1 − `tau` here. The estimate makes (2), or its weighted form of
section 2.4, as small as it can:

    S(β) = Σ u_i v_i ê_i(β),    ê_i = I(y_i ≥ x_i'β) / Ĝ(x_i'β) − (1 − τ),

where v is x, or W'x within a cluster. Each step of section 2.2 freezes Ĝ at the last fit, which leaves
a hinge problem.

Departures from the printed text:

- Each step is solved exactly, not by Nelder-Mead.
- The iteration can stall on a censored time. So it runs from two starts, the root of the
  inverse-probability-weighted equation and the minimiser of (3), and the least ‖S‖ wins.
- ‖S‖ is taken in whitened coordinates, to be free of units. An event on the fitted plane may count as
  any fraction of a survivor, so that ‖S‖ is 0 at a sign change; a censored time there has survived.
- Past the identified range the iteration returns the last follow-up time. A quantile counts as
  identified only if the inverse-probability-weighted equation has a root.
- v is rescaled so that Σ v x' = Σ x x'. The root is the same, and the steps of section 2.4 then have the
  right length, which is the aim of the referee's remark in section 6.
"""

from typing import NamedTuple

import numpy as np

from frequentist.censoring.kaplan_meier import (
    Timeline,
    censoring_curve,
    first_at_or_after,
    perturbed_curve,
    tally,
)
from frequentist.compiled import Flags, Floats, kernel
from frequentist.groups import Groups
from frequentist.solver.linear import accumulate, add_scaled, assign, distance, dot, multiply
from frequentist.solver.screening import Rows, resample_band, solve, tie_tolerance
from frequentist.solver.simplex import OPTIMAL, vertex_at

_MOST_STEPS = 100


class SurvivalData(NamedTuple):
    rows: Rows
    y: Floats
    event: Flags
    line: Timeline
    vt: Floats  # the instruments v, (terms, rows)
    weighted: bool  # whether v differs from x


class Root(NamedTuple):
    beta: Floats  # NaN if the quantile is not identified
    previous: Floats  # the fit at which the last step froze Ĝ
    norm: float
    steps: int
    settled: bool  # the iteration reached a fixed point or a cycle


@kernel
def linearise(
    data: SurvivalData,
    curve: Floats,
    u: Floats,
    tau: float,
    shift: Floats,
    beta: Floats,
    w: Floats,
    e: Floats,
) -> float:
    """Fill `w` with the next step's weights u / Ĝ(x'β), and `e` with uê. Return ‖S(β) − shift‖."""
    _, y, event, line, vt, _ = data
    p, n = vt.shape
    multiply(data.rows.xt, beta, e)
    tolerance = tie_tolerance(beta)
    free, count = np.empty(n, np.int64), 0
    seen, stratum, inverse = np.nan, -1, 0.0
    for i in range(n):
        fitted = e[i]
        if u[i] == 0:
            w[i], e[i] = 0.0, 0.0
            continue
        if fitted != seen or line.stratum[i] != stratum:
            seen, stratum = fitted, line.stratum[i]
            last = line.starts[stratum + 1] - 1
            inverse = 1 / curve[first_at_or_after(line.times, line.starts[stratum], last, fitted - tolerance)]
        w[i] = u[i] * inverse
        e[i] = w[i] * (y[i] >= fitted - tolerance) - (1 - tau) * u[i]
        if abs(y[i] - fitted) <= tolerance and event[i]:
            free[count] = i
            count += 1
    score = np.empty(p)
    accumulate(vt, e, score)
    add_scaled(score, -1.0, shift)
    # Least squares over the fractions of the events on the plane, one coordinate at a time.
    norm = dot(score, score)
    for _ in range(500):
        for i in free[:count]:
            along, length = 0.0, 1e-300
            for k in range(p):
                along += vt[k, i] * score[k]
                length += vt[k, i] ** 2
            least = -(1 - tau) * u[i]
            change = min(max(e[i] - along / length, least), least + w[i]) - e[i]
            e[i] += change
            for k in range(p):
                score[k] += change * vt[k, i]
        before, norm = norm, dot(score, score)
        if norm < 1e-14 or norm > before * (1 - 1e-6):
            break
    return np.sqrt(norm)


@kernel
def correction(data: SurvivalData, e: Floats) -> Floats:
    """U(β) of section 2.4: Σ (x − v) uê, the linear term that the working matrix adds to a step."""
    plain, weighted = np.zeros(data.vt.shape[0]), np.zeros(data.vt.shape[0])
    if data.weighted:
        accumulate(data.rows.xt, e, plain)
        accumulate(data.vt, e, weighted)
        add_scaled(plain, -1.0, weighted)
    return plain


@kernel
def estimate(data: SurvivalData, curve: Floats, u: Floats, tau: float, shift: Floats, start: Floats) -> Root:
    """Solve S(β) = `shift` with case weights `u`. `start` affects only the time taken."""
    rows, y, event, line, _, _ = data
    p, n = rows.xt.shape
    band = resample_band(rows)
    w, e, ipw = np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        ipw[i] = u[i] * event[i] / curve[line.slot[i]]
    total, observed, c = np.empty(p), np.empty(p), np.empty(p)
    accumulate(rows.xt, u, total)
    accumulate(rows.xt, ipw, observed)
    best, previous = np.full(p, np.nan), np.full(p, np.nan)
    least, steps, settled = np.inf, 0, False
    history, visited = np.empty((2 * _MOST_STEPS + 2, p)), 0
    vertex = vertex_at(start)
    beta = vertex.beta
    for paper_start in (False, True):
        for k in range(p):
            c[k] = shift[k] + observed[k] - tau * (observed[k] if paper_start else total[k])
        if solve(rows, y, ipw, c, vertex, band) != OPTIMAL:
            break
        first, improved, closed = visited, False, False
        for step in range(_MOST_STEPS):
            norm = linearise(data, curve, u, tau, shift, beta, w, e)
            if step > 0 and norm < least - 1e-4:
                assign(best, beta)
                assign(previous, history[visited - 1])
                least, steps, improved = norm, step, True
            for earlier in range(visited):
                # A path is closed when it meets itself, or the other start's path past its beginning.
                if (earlier >= first or step > 0) and distance(history[earlier], beta) <= tie_tolerance(beta):
                    closed = True
            if closed or least < 1e-4:
                closed = True
                break
            assign(history[visited], beta)
            visited += 1
            assign(c, correction(data, e))
            for k in range(p):
                c[k] += shift[k] + (1 - tau) * total[k]
            if solve(rows, y, w, c, vertex, 0.5 * band) != OPTIMAL:
                break
        if improved:
            settled = closed
        if least < 1e-4:
            break
    return Root(best, previous, least, steps, settled)


@kernel
def refit(
    data: SurvivalData, taus: Floats, starts: Floats, weights: Floats, shifts: Floats, perturbed: bool
) -> Floats:
    """Estimates (resamples, taus, terms), for bootstrap counts or, if `perturbed`, for multipliers (5)."""
    out = np.full((weights.shape[0], taus.size, starts.shape[1]), np.nan)
    for b in range(weights.shape[0]):
        u = weights[b]
        curve = (
            perturbed_curve(data.line, data.event, u)
            if perturbed
            else censoring_curve(data.line, data.event, u)
        )
        for t in range(taus.size):
            if np.isfinite(starts[t, 0]):
                root = estimate(data, curve, u, taus[t], shifts[b, t], starts[t])
                if root.settled:
                    assign(out[b, t], root.beta)
    return out


def scores(data: SurvivalData, tau: float, beta: Floats) -> Floats:
    """ê of every row at `beta`, as printed: a row on the plane has survived."""
    ones = np.ones(len(data.y))
    w, curve = np.empty_like(ones), censoring_curve(data.line, data.event, ones)
    linearise(data, curve, ones, tau, np.zeros_like(beta), beta, w, np.empty_like(ones))
    return w * (data.y >= beta @ data.rows.xt - tie_tolerance(beta)) - (1 - tau)


def influences(data: SurvivalData, vt: Floats, clusters: Groups, tau: float, beta: Floats) -> Floats:
    """ξ̂ of section 2.3 for each cluster, (terms, clusters), with instruments `vt`. Γ̂ is their mean square."""
    line, fitted = data.line, beta @ data.rows.xt - tie_tolerance(beta)
    _, censored, later = tally(line, data.event, np.ones(len(fitted)))
    risk = np.maximum(later + censored, 1.0)
    xi = vt * scores(data, tau, beta)
    strata = Groups(line.stratum, len(line.starts) - 1)
    for s in range(strata.count):
        members = strata.order[strata.starts[s] : strata.starts[s + 1]]
        span = slice(line.starts[s], line.starts[s + 1])
        by_fit = members[np.argsort(-fitted[members])]
        beyond = np.searchsorted(-fitted[by_fit], -line.times[span], side="left")
        ratio = np.pad(np.cumsum(vt[:, by_fit], axis=1), ((0, 0), (1, 0)))[:, beyond] / risk[span]  # q / π
        jumps = ratio * censored[span] / risk[span]
        slot = line.slot[members] - line.starts[s]
        before = (np.cumsum(jumps, axis=1) - jumps)[:, slot]
        xi[:, members] += (1 - tau) * (~data.event[members] * (ratio - jumps)[:, slot] - before)
    return clusters.totals(xi)


def exchangeable_instruments(xt: Floats, clusters: Groups, e: Floats) -> tuple[Floats, float]:
    """W'x and the exchangeable correlation of `e`, whose inverse with a unit diagonal is W."""
    e, sizes = e - e.mean(), clusters.sizes
    pairs = np.sum(sizes * (sizes - 1.0))
    if pairs == 0 or not e.any():
        return xt, 0.0
    rho = (np.sum(clusters.totals(e) ** 2) - e @ e) / pairs / np.mean(e**2)
    rho = clusters.admissible(rho)
    off_diagonal = (-rho / (1 + (sizes - 2) * rho))[clusters.codes]
    return xt + off_diagonal * (clusters.totals(xt)[:, clusters.codes] - xt), rho


def matrix_instruments(xt: Floats, clusters: Groups, working: Floats) -> Floats:
    """W'x. A cluster's k-th row in the table takes row and column k of W."""
    vt = np.empty_like(xt)
    for size in np.unique(clusters.sizes):
        members = clusters.order[clusters.starts[:-1][clusters.sizes == size, None] + np.arange(size)]
        vt[:, members] = xt[:, members] @ working[:size, :size]
    return vt


def with_instruments(data: SurvivalData, vt: Floats) -> SurvivalData:
    xt = data.rows.xt
    return data._replace(vt=np.ascontiguousarray(np.linalg.solve(vt @ xt.T / xt.shape[1], vt)), weighted=True)
