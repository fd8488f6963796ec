import numpy as np
import pytest
from numba import njit
from oracles import highs, hinge

from frequentist.design.whitening import whiten
from frequentist.solver.few import make_room, solve_few
from frequentist.solver.linear import inverse, multiply
from frequentist.solver.screening import make_rows, solve
from frequentist.solver.simplex import FLAT, OPTIMAL, UNBOUNDED, descend, vertex_at, weighted_select
from frequentist.solver.starts import quantile_path, refit_quantile, solve_cold

KINDS = ["smooth", "ties", "zero weights", "leverage", "rare dummies", "perfect", "mostly exact", "tilted"]


def make(kind, n, rng):
    p = rng.integers(1, 7)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y = x @ rng.normal(size=p) + rng.standard_t(3, n)
    w = np.ones(n)
    if kind == "ties":
        x[:, 1:] = rng.integers(0, 3, (n, p - 1))
        y = rng.integers(0, 4, n) + x[:, -1]
    elif kind == "zero weights":
        w = rng.poisson(1.0, n).astype(float)
    elif kind == "leverage":
        x[:, 1:] = rng.standard_cauchy((n, p - 1))
        y[:3] *= 1e4
    elif kind == "rare dummies":
        for k in range(1, p):
            x[:, k] = np.isin(np.arange(n), [2 * k, 2 * k + 1, n - k])
        y = np.round(y)
    elif kind == "perfect":
        y = x @ rng.integers(-2, 3, p)
    elif kind == "mostly exact":
        y = np.where(rng.random(n) < 0.7, 0.0, y)
    tau = rng.choice([0.02, 0.25, 0.5, 0.9])
    a = (1 - tau) * w
    if kind == "tilted":
        w = rng.exponential(size=n) * (rng.random(n) < 0.6)
        a = w - tau
    return x, y, w, a


def prepare(x):
    xt = x.T.copy()
    factor = whiten(xt, [str(k) for k in range(len(xt))])
    return make_rows(xt), factor


def assert_agrees(x, y, w, a, status, beta):
    best = highs(x, y, w, x.T @ a)
    if best is None:
        assert status == UNBOUNDED
    else:
        assert status in (OPTIMAL, FLAT)
        assert hinge(x, y, w, x.T @ a, beta) == pytest.approx(best, abs=1e-9 * (1 + np.abs(y).sum()))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "cases"), [(25, 60), (300, 20), (6000, 4)])
def test_objective_equals_highs(kind, n, cases):
    rng = np.random.default_rng([KINDS.index(kind), n])
    for _ in range(cases):
        x, y, w, a = make(kind, n, rng)
        rows, factor = prepare(x)
        status, vertex = solve_cold(rows, y, w, a)
        assert_agrees(x, y, w, a, status, np.linalg.solve(factor, vertex.beta))


@pytest.mark.parametrize("kind", KINDS)
def test_answer_depends_on_neither_start_nor_band_nor_row_order(kind):
    rng = np.random.default_rng(KINDS.index(kind))
    for _ in range(40):
        x, y, w, a = make(kind, 400, rng)
        status, cold = solve_cold(prepare(x)[0], y, w, a)
        order = rng.permutation(len(y))
        rows = prepare(x[order])[0]
        vertex = vertex_at(cold.beta + rng.normal(size=len(cold.beta)) * rng.choice([0, 0.1, 100]))
        assert solve(rows, y[order], w[order], rows.xt @ a[order], vertex, 10.0) == status
        if status == OPTIMAL:
            np.testing.assert_allclose(vertex.beta, cold.beta, atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("kind", ["ties", "zero weights", "rare dummies"])
def test_warm_starts_follow_changing_weights(kind):
    rng = np.random.default_rng(5)
    x, y, _, _ = make(kind, 500, rng)
    rows, factor = prepare(x)
    vertex = vertex_at(np.zeros(x.shape[1]))
    for _ in range(30):
        w = rng.poisson(1.0, len(y)).astype(float)
        a = rng.uniform(0.1, 0.9) * w
        status = solve(rows, y, w, rows.xt @ a, vertex, 60.0)
        assert_agrees(x, y, w, a, status, np.linalg.solve(factor, vertex.beta))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    rng = np.random.default_rng(1)
    t = np.arange(1.0, 12_001)
    y = np.round(np.sin(t / 3000) + rng.normal(size=t.size), 1)
    w = np.ones(t.size)
    raw, scaled = np.vander(t, 4, increasing=True), np.vander(t / 6000 - 1, 4, increasing=True)
    rows, factor = prepare(raw)
    beta = np.linalg.solve(factor, solve_cold(rows, y * unit, w / unit, 0.7 * w / unit)[1].beta) / unit
    best = highs(scaled, y, w, 0.7 * scaled.sum(axis=0))
    assert hinge(raw, y, w, 0.7 * raw.sum(axis=0), beta) == pytest.approx(best, rel=1e-9)


def test_a_wild_response_does_not_blur_the_rest():
    x, y, w, a = make("smooth", 200, np.random.default_rng(3))
    rows = prepare(x)[0]
    fits = [solve_cold(rows, np.append(y[:-1], top), w, a)[1].beta for top in (1e3, 1e18)]
    np.testing.assert_allclose(*fits, rtol=1e-10)


def test_the_simplex_ends_on_ties_that_are_not_shaken():
    rng = np.random.default_rng(2)
    for _ in range(30):
        x, y, w, a = make("ties", 400, rng)
        xt, side = x.T.copy(), np.where(y > 0, 1.0, -1.0)
        vertex = vertex_at(np.zeros(len(xt)))
        status = descend(xt, y.copy(), w, side, xt @ (a - w * (y > 0)), xt.mean(axis=1), 1e-10, vertex)
        assert_agrees(x, y, w, a, status, vertex.beta)


def test_one_sample_gives_the_lower_quantile():
    y = np.random.default_rng(0).permutation(np.arange(1.0, 101))
    taus = np.arange(1, 100) / 100
    path = quantile_path(prepare(np.ones((100, 1)))[0], y, np.ones(100), taus)
    np.testing.assert_allclose(path[:, 0], np.quantile(y, taus.round(2) - 1e-9, method="inverted_cdf"))


def test_a_level_without_weight_has_no_answer():
    x = np.column_stack([np.ones(20), np.arange(20) < 2])
    weights = np.ones((2, 20))
    weights[1, :2] = 0
    fits = refit_quantile(prepare(x)[0], np.arange(20.0), 0.5, np.zeros(2), weights)
    assert np.isfinite(fits[0]).all()
    assert np.isnan(fits[1]).all()


def test_weighted_select_equals_sorting():
    rng = np.random.default_rng(4)
    for n in rng.integers(1, 40, 500):
        keys, mass = rng.integers(0, 10, n).astype(float), rng.exponential(size=n)
        need, order = rng.random() * mass.sum(), np.argsort(keys)
        expected = keys[order][np.searchsorted(np.cumsum(mass[order]), need)]
        at = weighted_select(keys, mass, np.arange(n), n, need)
        assert keys[at] == expected
        assert mass[:at].sum() < need <= mass[: at + 1].sum()


def test_the_answer_is_the_same_to_the_last_bit_from_any_start():
    rng = np.random.default_rng(6)
    for _ in range(20):
        x, y, w, a = make("smooth", 401, rng)
        rows = prepare(x)[0]
        cold = solve_cold(rows, y, w, a)[1].beta
        vertex = vertex_at(100 * rng.normal(size=cold.size))
        solve(rows, y, w, rows.xt @ a, vertex, 50.0)
        np.testing.assert_array_equal(vertex.beta, cold)


@njit
def solve_in_new_room(rows, y, w, c, vertex, total):
    return solve_few(rows, y, w, c, vertex, make_room(c.size, y.size), total)


@pytest.mark.parametrize("kind", KINDS)
def test_on_few_rows_what_is_proved_is_the_minimum(kind):
    """The second problem starts at the first's answer, some of whose rows then have no weight."""
    rng = np.random.default_rng(KINDS.index(kind))
    proved = bounded = 0
    for _ in range(15):
        x, y, w, a = make(kind, 60, rng)
        rows, _ = prepare(x)
        x, y = rows.xt.T, y.astype(float)
        vertex, total = vertex_at(np.zeros(x.shape[1])), np.empty(x.shape[1])
        for kept in (np.ones(60), 1.0 * (rng.random(60) < 0.8)):
            c = x.T @ (a * kept)
            bounded += highs(x, y, w * kept, c) is not None
            if not solve_in_new_room(rows, y, w * kept, c, vertex, total):
                continue
            proved += 1
            assert_agrees(x, y, w * kept, a * kept, OPTIMAL, vertex.beta)
            # The basis rows can make up the rest of the gradient, each with a part of its weight.
            shares = np.linalg.solve(x[vertex.basis].T, c - total) / (w * kept)[vertex.basis]
            assert np.all((shares > -1e-8) & (shares < 1 + 1e-8))
    assert proved > bounded / 2


def test_rows_that_the_perturbation_swaps_are_not_taken_for_a_proof():
    y = np.append(np.arange(30) * 1e-12, 1e3)
    rows, _ = prepare(np.ones((31, 1)))
    for tau in np.arange(1, 9) / 10:
        vertex = vertex_at(np.zeros(1))
        proved = solve_in_new_room(rows, y, np.ones(31), (1 - tau) * rows.xt.sum(axis=1), vertex, np.empty(1))
        assert not proved or vertex.basis[0] == int(31 * tau)


@pytest.mark.parametrize("terms", range(1, 11))
def test_products_and_inverses_are_numpys(terms):
    rng = np.random.default_rng(terms)
    xt, beta, fitted = rng.normal(size=(terms, 2100)), rng.normal(size=terms), np.empty(2100)
    multiply(xt, beta, fitted)
    np.testing.assert_allclose(fitted, beta @ xt, atol=1e-13)
    square = np.ascontiguousarray(xt[:, :terms])
    np.testing.assert_allclose(inverse(square) @ square, np.eye(terms), atol=1e-10)
