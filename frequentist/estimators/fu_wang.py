"""Fu & Wang (2012), Computational Statistics & Data Analysis 56: working correlation, induced smoothing.

With signs S = τ − I(y ≤ x'β), sign correlation γ, and x̄_i the mean covariates of subject i, the within-
and between-subject equations of section 2.3 stack into

    G(β) = Σ_i g_i,    g_i = ( Σ_k (x_ik − x̄_i) S_ik / (1 − γ),  x̄_i Σ_k S_ik / (1 + (n_i − 1)γ) ).

Every estimator solves M·G = 0. The weighted one has M = (I, I), which is U_τ; independence is the same
with γ = 0; the combined one has M = X_w' V_G⁻¹. Section 3 smooths S with the estimate's own covariance Γ,
and iterates. These closed forms need no n_i × n_i matrix.

Departures from the printed text:

- V_G is singular when a column is constant within subjects. Equations that repeat others are dropped.
- Γ starts from the scale of the residuals, since I/N depends on the units.
- Steps are limited and Γ is damped, because the plain iteration can collapse Γ and diverge.
- δ̂ and cov(S_i) come from unsmoothed signs, which are step functions of β. They are frozen when a
  pattern of signs returns, and γ is kept where every V_i is positive definite.
- Γ is both the bandwidth and the answer, so on tied or sparse data it can shrink onto a few points and
  give standard errors that are far too small. That shows when doubling the bandwidth makes one of them
  grow by over 60%. The bandwidth is then held at a bootstrap covariance of the independence estimate:
  condition A4 allows any matrix of that order. Bootstrap resamples hold the bandwidth too.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from frequentist.compiled import NO, Floats, Ints, kernel
from frequentist.groups import MOST_CORRELATION, Groups
from frequentist.solver.linear import accumulate, add_scaled, assign, dot, inverse, multiply, product
from frequentist.solver.screening import scatter, tie_tolerance

INDEPENDENCE, WEIGHTED, COMBINED = 0, 1, 2

_MOST_STEPS = 300
_LAST_SIGN_UPDATE = 30
_TOLERANCE = 1e-6  # of a standard error
_COLLAPSE = 1e-9  # of the starting variance
_SPIKE = 1.6


class RepeatedData(NamedTuple):
    xt: Floats
    y: Floats
    codes: Ints
    sizes: Floats
    means: Floats  # x̄, (terms, subjects)
    within: Floats  # x − x̄, (terms, rows)
    least_correlation: float


class Smoothed(NamedTuple):
    beta: Floats
    covariance: Floats
    bandwidth: Floats  # the Γ that smooths the signs
    steps: int
    settled: bool


def make_sample(xt: Floats, y: Floats, clusters: Groups) -> RepeatedData:
    means = np.ascontiguousarray(clusters.totals(xt) / clusters.sizes)
    within = xt - np.take(means, clusters.codes, axis=1)
    return RepeatedData(
        xt, y, clusters.codes, clusters.sizes.astype(float), means, within, clusters.least_correlation
    )


@kernel
def _correlation(count: Floats, sizes: Floats, copies: Floats, tau: float) -> float:
    """γ̂ = (δ̂ − τ²) / (τ − τ²), from each subject's count of residuals ≤ 0; NaN if there is no pair."""
    both, pairs = 0.0, 0.0
    for s in range(sizes.size):
        both += copies[s] * count[s] * (count[s] - 1)
        pairs += copies[s] * sizes[s] * (sizes[s] - 1)
    return (both / pairs - tau**2) / (tau - tau**2)


def sign_correlation(residuals: Floats, beta: Floats, tau: float, clusters: Groups) -> float:
    count = clusters.totals(1.0 * (residuals <= tie_tolerance(beta)))
    return float(np.clip(_correlation(count, clusters.sizes.astype(float), np.ones(len(count)), tau), -1, 1))


@kernel
def _generalised_inverse(matrix: Floats) -> tuple[Floats, int]:
    """For a symmetric matrix ≥ 0, the inverse of a largest regular block, padded with zeros; and its rank."""
    p = matrix.shape[0]
    rest, block, kept = matrix.copy(), np.zeros((p, p)), np.zeros(p)
    floor, rank = 0.0, 0
    for k in range(p):
        floor = max(floor, 1e-11 * matrix[k, k])
    for _ in range(p):
        best = 0
        for k in range(p):
            if rest[k, k] > rest[best, best]:
                best = k
        if not rest[best, best] > floor:
            break
        kept[best], pivot, rank = 1.0, rest[best].copy(), rank + 1
        for k in range(p):
            add_scaled(rest[k], -pivot[k] / pivot[best], pivot)
    for j in range(p):
        for k in range(p):
            block[j, k] = matrix[j, k] * kept[j] * kept[k] + (j == k) * (1 - kept[j])
    padded = inverse(block)
    for k in range(p):
        padded[k, k] *= kept[k]
    return padded, rank


@kernel
def _cross(left: Floats, weights: Floats, right: Floats) -> Floats:
    """Σ_i weights_i · left_i right_i', for arrays stored (terms, rows)."""
    out, scaled = np.empty((left.shape[0], right.shape[0])), np.empty(weights.size)
    for j in range(left.shape[0]):
        for i in range(weights.size):
            scaled[i] = left[j, i] * weights[i]
        accumulate(right, scaled, out[j])
    return out


@kernel
def _instruments(data: RepeatedData, gamma: float) -> Floats:
    """Each row's contribution to g_i for a unit sign, (2 × terms, rows)."""
    p, n = data.xt.shape
    out = np.empty((2 * p, n))
    for k in range(p):
        for i in range(n):
            subject = data.codes[i]
            out[k, i] = data.within[k, i] / (1 - gamma)
            out[p + k, i] = data.means[k, subject] / (1 + (data.sizes[subject] - 1) * gamma)
    return out


@kernel
def _equations(
    data: RepeatedData, u: Floats, below: Floats, tau: float, method: int
) -> tuple[Floats, Floats, bool]:
    """From the signs: the rows' instruments of M·G, its variance, and whether V_G could be inverted."""
    p, n = data.xt.shape
    subjects = data.sizes.size
    copies, count = np.zeros(subjects), np.zeros(subjects)
    for i in range(n):
        copies[data.codes[i]] = u[i]
        count[data.codes[i]] += below[i]
    gamma = _correlation(count, data.sizes, copies, tau)
    gamma = 0.0 if method == INDEPENDENCE or np.isnan(gamma) else gamma
    stacked = _instruments(data, min(max(gamma, data.least_correlation), MOST_CORRELATION))
    g = np.zeros((2 * p, subjects))
    for k in range(2 * p):
        for i in range(n):
            g[k, data.codes[i]] += stacked[k, i] * (tau - below[i])
    m, regular = np.zeros((p, 2 * p)), True
    distinct = _generalised_inverse(_cross(stacked, u, stacked))[1] if method == COMBINED else p
    if distinct > p:  # otherwise there is nothing to weigh, and every M has the same root
        precision, rank = _generalised_inverse(_cross(g, copies, g))
        regular = rank >= distinct
        m = product(_cross(data.xt, u, stacked), precision)
    else:
        for k in range(p):
            m[k, k], m[k, p + k] = 1.0, 1.0
    combined = product(m, g)
    return product(m, stacked), _cross(combined, copies, combined), regular


@kernel
def smooth(
    data: RepeatedData,
    u: Floats,
    tau: float,
    method: int,
    start: Floats,
    bandwidth: Floats,
    adapt: bool,
    steps: int,
) -> Smoothed:
    """Steps 1 to 3 of section 3, from the independence estimate `start` and Γ = `bandwidth`.

    `u` counts how often each row's subject is in the sample. Γ moves only if `adapt`; when it is held, a
    row on the plane counts as half below it. Under `INDEPENDENCE`, β stays at `start`.
    """
    xt, y = data.xt, data.y
    p, n = xt.shape
    beta, cov = start.copy(), bandwidth.copy()
    r, below, signs, density, spread = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    equation, move, scratch = np.empty(p), np.empty(p), np.empty(n)
    patterns, frozen, damping, last = np.full(_LAST_SIGN_UPDATE + 1, np.nan), False, 1.0, np.zeros(p)
    vt, meat, target = xt, cov, cov
    for step in range(steps):
        multiply(xt, beta, r)
        tolerance, pattern = tie_tolerance(beta), 0.0
        for i in range(n):
            r[i] = y[i] - r[i]
            below[i] = 0.5 if abs(r[i]) <= tolerance and not adapt else 1.0 * (r[i] <= tolerance)
            pattern += below[i] * u[i] * scatter(i)
        if not frozen and (step == 0 or pattern != patterns[step - 1]):
            vt, meat, regular = _equations(data, u, below, tau, method)
            if not regular:
                return Smoothed(beta, target, cov, step, False)
            for earlier in range(step):
                frozen |= patterns[earlier] == pattern
        if not frozen:
            patterns[step], frozen = pattern, step == _LAST_SIGN_UPDATE

        for i in range(n):
            spread[i] = 1e-300
        for k in range(p):
            multiply(xt, cov[k], scratch)
            for i in range(n):
                spread[i] += scratch[i] * xt[k, i]
        for i in range(n):
            sigma = np.sqrt(spread[i])
            z = r[i] / sigma
            near = abs(z) < 8 and u[i] > 0
            signs[i] = u[i] * (tau - (0.5 * math.erfc(z / math.sqrt(2)) if near else 1.0 * (z < 0)))
            density[i] = u[i] * math.exp(-0.5 * z * z) / (math.sqrt(2 * math.pi) * sigma) if near else 0.0
        accumulate(vt, signs, equation)
        bread = inverse(_cross(vt, density, xt))
        target = product(product(bread, meat), bread.T.copy())
        precision = inverse(cov)
        for k in range(p):
            move[k] = 0.0 if method == INDEPENDENCE else dot(bread[k], equation)
        length, turn, growth, change, sharpness = 0.0, 0.0, 0.0, 0.0, 0.0
        relative = product(precision, target)
        for j in range(p):
            length += move[j] * dot(precision[j], move)
            turn += last[j] * dot(precision[j], move)
            growth += relative[j, j] / p
            sharpness += precision[j, j] * bandwidth[j, j]
            for k in range(p):
                change += (relative[j, k] - (j == k)) * (relative[k, j] - (j == k))
        if not np.isfinite(length + growth) or not 0 < sharpness < 1 / _COLLAPSE:
            return Smoothed(beta, target, cov, step, False)
        if length + adapt * abs(change) < _TOLERANCE**2:
            return Smoothed(beta, target, cov, step + 1, True)
        damping = max(0.7 * damping, 0.1) if turn < 0 else min(1.2 * damping, 1.0)
        assign(last, move)
        add_scaled(beta, damping * min(1.0, 1 / np.sqrt(length + 1e-300)), move)
        share = adapt * 0.5 * min(1.0, 4 / growth) * (1.0 if step < 60 else 0.4)
        for j in range(p):
            for k in range(p):
                cov[j, k] += share * (target[j, k] - cov[j, k])
    return Smoothed(beta, target, cov, steps, False)


def estimate(
    data: RepeatedData, tau: float, method: int, start: Floats, resampled: Callable[[], Floats]
) -> tuple[Smoothed, bool]:
    """The smoothed estimate from the independence estimate `start`, and whether the bandwidth had to be held.

    `resampled` gives bootstrap draws of the independence estimate, and is called only in that case.
    """
    ones, identity = np.ones(len(data.y)), np.eye(len(start))
    sizes = np.abs(data.y - start @ data.xt)
    sizes = sizes[sizes > tie_tolerance(start)]
    if not len(sizes):  # a perfect fit
        return Smoothed(start, 0 * identity, 0 * identity, 0, True), False
    variance = 16 * np.median(sizes) ** 2 * tau * (1 - tau) / len(ones)  # about right for normal errors
    found = smooth(data, ones, tau, method, start, variance * identity, True, _MOST_STEPS)
    if found.settled:
        wider = smooth(data, ones, tau, method, found.beta, 4 * found.bandwidth, True, 1).covariance
        growth = inverse(found.bandwidth) @ wider
        if np.isfinite(growth).all() and np.linalg.eigvals(growth).real.max() < _SPIKE**2:
            return found, False
    draws = resampled()
    draws = draws[np.isfinite(draws[:, 0])]
    bandwidth = np.atleast_2d(np.cov(draws.T)) if len(draws) > len(start) else 0 * identity
    if np.linalg.eigvalsh(bandwidth)[0] <= _COLLAPSE * variance:
        return found._replace(settled=False), False
    found = smooth(data, ones, tau, method, start, np.ascontiguousarray(bandwidth), False, _MOST_STEPS)
    sound = found.settled and np.linalg.eigvals(inverse(bandwidth) @ found.covariance).real.min() > 0.01
    return found._replace(settled=bool(sound)), True


@kernel
def refit(
    data: RepeatedData, tau: float, method: int, starts: Floats, bandwidth: Floats, weights: Floats
) -> Floats:
    """The smoothed estimate of each resample, from its own independence estimate; NaN unless it settles."""
    out = np.full(starts.shape, np.nan)
    steps: Any = np.int64(_MOST_STEPS)  # not a literal, for the same reason as `NO`
    for b in range(weights.shape[0]):
        if np.isfinite(starts[b, 0]):
            found = smooth(data, weights[b], tau, method, starts[b], bandwidth, NO, steps)
            if found.settled:
                assign(out[b], found.beta)
    return out
