"""The estimating equations of Fu & Wang (2012), section 2, in closed forms that need no n_i × n_i matrix.

With signs S = τ − I(y ≤ x'β), sign correlation γ, and x̄_i the mean covariates of subject i, the within-
and between-subject equations U_w and U_b of section 2.3 stack into

    G(β) = Σ_i g_i,    g_i = ( Σ_k (x_ik − x̄_i) S_ik / (1 − γ),  x̄_i Σ_k S_ik / (1 + (n_i − 1)γ) ).

Every estimator solves M·G = 0. The weighted one has M = (I, I), which is U_τ of section 2.2; independence,
equation (1), is the same with γ = 0; the combined one, U_c, has M = X_w' V_G⁻¹.

The within-subject equations are kept only in the directions L of `fu_wang_data`. So x − x̄ becomes w, and (I, I)
becomes K.

Sampling weights multiply the signs. γ and M are those of the population, in which a subject stands for its weight,
while the variance of M·G has the weight's square. Only independence allows weights that vary within a subject.

Departures from the printed text:

- V_G is singular when a column is constant within subjects. Equations that repeat others are dropped.
- γ is kept where every V_i is positive definite.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats, Ints, kernel
from frequentist.estimators.fu_wang_data import RepeatedData, sum_by_subject, sum_deviations
from frequentist.estimators.fu_wang_matrices import cross, invert_block, product_into
from frequentist.groups import MOST_CORRELATION, Groups
from frequentist.solver.linear import accumulate, product
from frequentist.solver.screening import scatter, tie_tolerance
from frequentist.solver.steps import part, step

INDEPENDENCE, WEIGHTED, COMBINED = 0, 1, 2

_GLANCE = 32  # rows that are searched for a change of sign at once
_MARKS = 2.0**28  # each row's mark is a whole number below this, so that sums of them are exact
_CONSTANT = 1e-14  # of the variance of a whitened covariate: less than this within subjects is rounding error


class _Room(NamedTuple):
    """For what a step works out on the way."""

    ones: Floats  # by subject
    mass: Floats  # by subject
    sums: Floats  # by subject
    deviations: Floats  # (directions, subjects)
    g: Floats  # by equation
    square: Floats  # (equations, equations)
    wide: Floats  # (terms, equations)
    pair: Floats  # (2, equations)
    from_terms: Floats  # K'


class Equations(NamedTuple):
    """M·G for one pattern of signs, and the sums by subject behind it. `update` changes it in place."""

    m: Floats  # M, with the factor 1 / (1 − γ) of the within-subject equations moved into it
    totals: Floats  # g_i with weighted signs, (equations, subjects), likewise without that factor
    shrink: Floats  # 1 / (1 + (n_i − 1)γ)

    below: Floats  # the pattern; at the start no row is below
    mark: Floats  # its one entry tells this pattern from another
    below_count: Floats  # by subject
    sign_total: Floats  # by subject
    within_squares: Floats  # Σ u w w'
    weight_of: Floats  # the sampling weight of any one row of each subject
    stands_for: Floats  # each subject's u
    copies: Floats  # and that less its sampling weight
    in_population: Floats  # takes a product of two weighted totals back to one weight
    distinct: Ints  # its one entry is the number of equations that repeat no other; 0 until it is known
    room: _Room


def make_sample(xt: Floats, y: Floats, clusters: Groups, weights: Floats | None = None) -> RepeatedData:
    means = np.ascontiguousarray(clusters.totals(xt) / clusters.sizes)
    deviations = xt - np.take(means, clusters.codes, axis=1)
    variances, directions = np.linalg.eigh(deviations @ deviations.T / len(y))
    directions = directions[:, variances > _CONSTANT]

    visit = np.empty(len(y), np.int64)
    visit[clusters.order] = np.arange(len(y)) - np.repeat(clusters.starts[:-1], clusters.sizes)
    place = np.argsort(np.argsort(-clusters.sizes))
    return RepeatedData(
        xt=xt,
        y=y,
        codes=clusters.codes,
        sizes=clusters.sizes.astype(float),
        means=means,
        within=np.ascontiguousarray(directions.T @ deviations),
        to_terms=np.ascontiguousarray(np.hstack([directions, np.eye(len(xt))])),
        least_correlation=clusters.least_correlation,
        weights=np.ones(len(y)) if weights is None else weights,
        by_visit=np.argsort(visit * clusters.count + place[clusters.codes]),
    )


def sign_correlation(
    residuals: Floats, beta: Floats, clusters: Groups, weights: Floats | None = None
) -> float:
    """The correlation between the signs of two rows of one subject; NaN if the signs do not vary.

    This is for reporting. Unlike the paper's γ̂ it is centred at the share of rows that are below the fit.
    That share is only near τ, and in a tail the difference would pass for a correlation. A subject counts by
    the mean of its `weights`.
    """
    below = clusters.totals(1.0 * (residuals <= tie_tolerance(beta)))
    partners = clusters.sizes - 1
    stands_for = 1.0 if weights is None else clusters.totals(weights) / clusters.sizes
    pairs = np.sum(stands_for * clusters.sizes * partners) or 1
    one_below = (stands_for * below) @ partners / pairs
    both_below = (stands_for * below) @ (below - 1) / pairs
    if not 0 < one_below < 1:
        return np.nan
    return float((both_below - one_below**2) / (one_below - one_below**2))


@part
def start_equations(data: RepeatedData, u: Floats) -> Equations:
    """All that depends on the case weights `u`, and not on the signs. `forget_signs` must follow."""
    q, n = data.within.shape
    p, subjects = data.means.shape
    room = _Room(
        ones=np.full(subjects, 1.0),
        mass=np.empty(subjects),
        sums=np.empty(subjects),
        deviations=np.empty((q, subjects)),
        g=np.empty(q + p),
        square=np.empty((q + p, q + p)),
        wide=np.empty((p, q + p)),
        pair=np.empty((2, q + p)),
        from_terms=np.empty((q + p, p)),
    )
    for j in range(p):
        for k in range(q + p):
            room.from_terms[k, j] = data.to_terms[j, k]
    out = Equations(
        m=np.zeros((p, q + p)),
        totals=np.empty((q + p, subjects)),
        shrink=np.empty(subjects),
        below=np.empty(n),
        mark=np.empty(1),
        below_count=np.empty(subjects),
        sign_total=np.empty(subjects),
        within_squares=np.empty((q, q)),
        weight_of=np.full(subjects, 1.0),
        stands_for=np.zeros(subjects),
        copies=np.zeros(subjects),
        in_population=np.zeros(subjects),
        distinct=np.empty(1, np.int64),
        room=room,
    )
    cross(data.within, u, data.within, True, out.within_squares, 0, 0)
    weight_of = out.weight_of
    for i in range(n):
        weight_of[data.codes[i]] = data.weights[i]
        out.stands_for[data.codes[i]] = u[i]
    for s in range(subjects):
        out.copies[s] = out.stands_for[s] / weight_of[s]
        out.in_population[s] = out.copies[s] / weight_of[s]
    return out


@step
def forget_signs(data: RepeatedData, tau: float, equations: Equations) -> None:
    """Start at this `tau`, with no row below the fit."""
    q, n = data.within.shape
    equations.mark[0] = 0.0
    equations.distinct[0] = 0
    for s in range(data.sizes.size):
        equations.below_count[s] = 0.0
        equations.sign_total[s] = 0.0
    for k in range(q):
        for s in range(data.sizes.size):
            equations.totals[k, s] = 0.0
    for i in range(n):
        subject = np.uint64(data.codes[i])
        equations.below[i] = 0.0
        equations.sign_total[subject] += tau * data.weights[i]
        excess = data.weights[i] - equations.weight_of[subject]
        if excess != 0:  # only then do the weighted deviations not sum to 0
            for k in range(q):
                equations.totals[k, subject] += tau * excess * data.within[k, i]


@step
def count_signs(data: RepeatedData, below: Floats, equations: Equations) -> float:
    """Bring the subjects' sums up to date, and return the `mark`. After the first step few rows have changed sides."""
    counted = equations.below
    for start in range(0, below.size, _GLANCE):
        first = np.uint64(start)  # unsigned indices cannot wrap around, which lets the count vectorise
        last = np.uint64(min(start + _GLANCE, below.size))
        changed = 0
        for i in range(first, last):
            changed += below[i] != counted[i]
        row = first
        while changed > 0:
            if below[row] != counted[row]:
                subject = np.uint64(data.codes[row])
                change = data.weights[row] * (counted[row] - below[row])
                equations.below_count[subject] += below[row] - counted[row]
                equations.sign_total[subject] += change
                for k in range(data.within.shape[0]):
                    equations.totals[k, subject] += change * data.within[k, row]
                equations.mark[0] += (below[row] - counted[row]) * np.floor(_MARKS * scatter(int(row)))
                counted[row] = below[row]
                changed -= 1
            row += np.uint64(1)
    return equations.mark[0]


@step
def _working_correlation(data: RepeatedData, equations: Equations, tau: float) -> float:
    """γ̂ = (δ̂ − τ²) / (τ − τ²), with δ̂ from step 2 of section 3; 0 if no subject has a pair of rows."""
    both_below = 0.0
    pairs = 0.0
    for s in range(data.sizes.size):
        count = equations.below_count[s]
        both_below += equations.stands_for[s] * count * (count - 1)
        pairs += equations.stands_for[s] * data.sizes[s] * (data.sizes[s] - 1)
    if pairs == 0:
        return 0.0
    gamma = (both_below / pairs - tau**2) / (tau - tau**2)
    return min(max(gamma, data.least_correlation), MOST_CORRELATION)


@step
def _two_blocks(data: RepeatedData, equations: Equations, factor: float, mass: Floats, out: Floats) -> None:
    """out = the block-diagonal matrix of factor · Σ u w w' and Σ mass · x̄ x̄'."""
    q = data.within.shape[0]
    for j in range(out.shape[0]):
        for k in range(q):
            out[j, k] = out[k, j] = factor * equations.within_squares[j, k] if j < q else 0.0
    cross(data.means, mass, data.means, True, out, q, q)


@step
def _weigh_between(data: RepeatedData, gamma: float, equations: Equations, mass: Floats) -> None:
    """Fill in `shrink`, the between-subject rows of `totals`, and each subject's `mass` in X_w."""
    q = data.within.shape[0]
    shrink = equations.shrink
    for s in range(shrink.size):
        shrink[s] = 1 / (1 + (data.sizes[s] - 1) * gamma)
        mass[s] = equations.stands_for[s] * data.sizes[s] * shrink[s]
    for k in range(data.means.shape[0]):
        for s in range(shrink.size):
            equations.totals[q + k, s] = data.means[k, s] * shrink[s] * equations.sign_total[s]


@step
def _stretch_within(matrix: Floats, q: int, stretch: float, out: Floats) -> None:
    """out = `matrix`, with its first `q` columns stretched."""
    for j in range(out.shape[0]):
        for k in range(out.shape[1]):
            out[j, k] = matrix[j, k] * (stretch if k < q else 1.0)


@step
def update(data: RepeatedData, tau: float, method: int, equations: Equations) -> bool:
    """Make these the equations of `method`, for the pattern that `count_signs` last saw.

    Returns:
        False if V_G has lower rank than the distinct equations need.
    """
    q = data.within.shape[0]
    p = data.means.shape[0]
    _, mass, shrunk, _, _, square, wide, pair, _ = equations.room
    gamma = 0.0 if method == INDEPENDENCE else _working_correlation(data, equations, tau)
    stretch = 1 / (1 - gamma)
    _weigh_between(data, gamma, equations, mass)

    if method == COMBINED and equations.distinct[0] == 0:
        # The rank of the rows' contributions to G. A subject's deviations sum to 0, so their squares have two blocks.
        for s in range(mass.size):
            shrunk[s] = mass[s] * equations.shrink[s]
        _two_blocks(data, equations, stretch * stretch, shrunk, square)
        equations.distinct[0] = invert_block(square, pair)
    if equations.distinct[0] <= p:  # with no more equations than terms, every M has the same root
        _stretch_within(data.to_terms, q, stretch, equations.m)
        return True

    # M = X_w' V_G⁻¹.
    x_w = wide
    _two_blocks(data, equations, stretch, mass, square)
    product_into(data.to_terms, square, x_w)
    v_g = square
    cross(equations.totals, equations.in_population, equations.totals, True, v_g, 0, 0)
    for k in range(q):
        for j in range(q + p):
            v_g[k, j] *= stretch
            v_g[j, k] *= stretch
    rank = invert_block(v_g, pair)
    product_into(x_w, v_g, equations.m)
    _stretch_within(equations.m, q, stretch, equations.m)
    return rank >= equations.distinct[0]


@step
def smoothed_value(data: RepeatedData, runs: Ints, equations: Equations, signs: Floats, out: Floats) -> None:
    """Ũ of section 3, from the smoothed signs. `runs` is from `find_runs`."""
    q = data.within.shape[0]
    g, sign_totals = equations.room.g, equations.room.sums
    sum_by_subject(data.codes, runs, signs, sign_totals)
    for s in range(sign_totals.size):
        sign_totals[s] *= equations.shrink[s]
    accumulate(data.within, signs, g[:q])
    accumulate(data.means, sign_totals, g[q:])
    accumulate(equations.m, g, out)


@step
def smoothed_slope(
    data: RepeatedData, runs: Ints, equations: Equations, density: Floats, out: Floats
) -> None:
    """D̃ of section 3, from the densities of the smoothed signs.

    Only the products of w with itself take a pass over the rows. All that holds x̄ is summed by subject first.
    """
    q = data.within.shape[0]
    shrink = equations.shrink
    ones, _, densities, deviations, _, square, wide, _, from_terms = equations.room
    sum_deviations(data, runs, density, deviations)
    sum_by_subject(data.codes, runs, density, densities)
    for s in range(shrink.size):
        densities[s] *= shrink[s]

    # Σ density · (w, shrink · x̄)(w, x̄)', by blocks.
    cross(data.within, density, data.within, True, square, 0, 0)
    cross(deviations, ones, data.means, False, square, 0, q)
    cross(data.means, shrink, deviations, False, square, q, 0)
    cross(data.means, densities, data.means, True, square, q, q)
    product_into(equations.m, square, wide)
    product_into(wide, from_terms, out)


@part
def sandwich_of(equations: Equations, bread: Floats) -> Floats:
    """bread · M V_G M' · bread'."""
    scores = product(product(bread, equations.m), equations.totals)
    out = np.empty(bread.shape)
    cross(scores, equations.copies, scores, True, out, 0, 0)
    return out


@kernel
def _whole_sample(data: RepeatedData, below: Floats, tau: float, method: int) -> tuple[Floats, Floats]:
    equations = start_equations(data, data.weights)
    forget_signs(data, tau, equations)
    count_signs(data, below, equations)
    update(data, tau, method, equations)
    return equations.m, equations.shrink


def instruments_of(data: RepeatedData, below: Floats, tau: float, method: int) -> Floats:
    """The whole sample's M·G is these, (terms, rows), times the weighted signs."""
    m, shrink = _whole_sample(data, below, tau, method)
    between = np.take(data.means * shrink, data.codes, axis=1)
    return m @ np.vstack([data.within, between])
