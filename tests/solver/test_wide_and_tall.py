"""The routes for many terms and for many rows: against an LP, and against the simplex alone."""

import numpy as np
import pytest
from oracles import highs, hinge

from frequentist.design import whitening
from frequentist.solver import interior, smoothing, starts, tall, ties, wide
from frequentist.solver.screening import make_rows, solve
from frequentist.solver.simplex import FLAT, OPTIMAL, UNBOUNDED, vertex_at

KINDS = ["smooth", "ties", "levels", "tied levels", "zeros", "heavy tails", "weights", "perfect", "copies"]


def make(kind, n, p, rng):
    """The design as it was given and as the solver wants it, the response and the weights."""
    x = rng.normal(size=(n, p))
    error = rng.normal(size=n)
    w = np.ones(n)
    if kind == "ties":
        x = 1.0 * (rng.random((n, p)) < 0.3)
    elif "levels" in kind:
        level = np.concatenate([np.arange(p), (p * rng.random(n - p) ** 2).astype(int)])
        x = 1.0 * (level[:, None] == np.arange(p))
    elif kind == "heavy tails":
        x = rng.standard_t(1.5, (n, p))
        error = rng.standard_cauchy(n)
    elif kind == "weights":
        w = rng.lognormal(size=n) * (rng.random(n) < 0.7)
    x[:, 0] = 1
    y = x.sum(axis=1) + error * (kind != "perfect")
    if kind.startswith("tie"):
        y = np.round(y)
    elif kind == "zeros":
        y = np.maximum(error - 0.4, 0)
    elif kind == "copies":
        again = rng.integers(n, size=n)
        x, y = x[again], y[again]
    xt = x.T.copy()
    factor = whitening.whiten(xt, [str(k) for k in range(p)])
    return x, factor, make_rows(xt), y, w


def by_simplex(rows, y, w, a):
    vertex = vertex_at(np.zeros(len(rows.xt)))
    return solve(rows, y, w, rows.xt @ a, vertex, float(len(y))), vertex.beta


@pytest.mark.parametrize(("kind", "tau"), [("ties", 0.5), ("tied levels", 0.5), ("tied levels", 0.9)])
def test_200_terms_with_ties_equal_highs(kind, tau):
    x, factor, rows, y, w = make(kind, 700 if kind == "ties" else 3000, 200, np.random.default_rng(0))
    c = (1 - tau) * x.sum(axis=0)
    status, vertex = starts.solve_cold(rows, y, w, (1 - tau) * w)
    assert status == OPTIMAL
    assert hinge(x, y, w, c, np.linalg.solve(factor, vertex.beta)) == pytest.approx(
        highs(x, y, w, c), rel=1e-11
    )


def test_200_tied_levels_each_get_their_own_lower_quantile():
    x, _, rows, y, w = make("tied levels", 6000, 200, np.random.default_rng(1))
    fitted = starts.solve_cold(rows, y, w, 0.5 * w)[1].beta @ rows.xt
    level = x[:, 1:] @ np.arange(1, 200)
    medians = np.array([np.quantile(y[level == k], 0.5, method="inverted_cdf") for k in range(200)])
    np.testing.assert_allclose(fitted, medians[level.astype(int)], atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "p"), [(45, 30), (600, 30), (700, 90)])
def test_the_wide_route_ends_where_the_simplex_does(kind, n, p):
    rng = np.random.default_rng([KINDS.index(kind), n])
    _, _, rows, y, w = make("smooth" if kind == "copies" and n < 2 * p else kind, n, p, rng)
    for tau in (0.5, rng.choice([0.02, 0.25, 0.9])):
        status, beta = by_simplex(rows, y, w, (1 - tau) * w)
        found, vertex = starts.solve_cold(rows, y, w, (1 - tau) * w)
        assert found == status
        if status == OPTIMAL:
            np.testing.assert_allclose(vertex.beta, beta, atol=1e-9 * np.linalg.norm(beta))


def test_the_interior_point_nearly_finds_the_basis_by_itself():
    _, _, rows, y, w = make("smooth", 400, 20, np.random.default_rng(2))
    point = interior.follow_path(rows.xt, y, 0.7 * rows.xt.sum(axis=1))
    vertex = starts.solve_cold(rows, y, w, 0.7 * w)[1]
    assert len(set(np.argsort(-point.nearness)[:20]) - set(vertex.basis)) <= 2
    np.testing.assert_allclose(point.beta, vertex.beta, atol=0.01)


@pytest.mark.parametrize("p", [30, 90])
def test_a_wide_problem_without_a_minimiser_says_so(p):
    x, _, rows, y, w = make("levels", 900, p, np.random.default_rng(3))
    lost = w * (x[:, 5] == 0)
    assert starts.solve_cold(rows, y, lost, 0.5 * lost)[0] == FLAT
    assert starts.solve_cold(rows, y, lost, lost - 0.5)[0] == UNBOUNDED
    assert starts.solve_cold(rows, y, 0 * w, 0 * w)[0] == FLAT


def test_wide_resamples_and_neighbouring_taus_equal_single_fits():
    rng = np.random.default_rng(4)
    _, _, rows, y, w = make("ties", 500, 70, rng)
    taus = np.array([0.48, 0.5])
    path = starts.quantile_path(rows, y, w, taus)
    np.testing.assert_allclose(path, [by_simplex(rows, y, w, (1 - tau) * w)[1] for tau in taus], atol=1e-8)
    weights = rng.poisson(1.0, (3, 500)).astype(float)
    refits = starts.refit_quantile(rows, y, 0.5, path[1], weights)
    np.testing.assert_allclose(refits, [by_simplex(rows, y, u, 0.5 * u)[1] for u in weights], atol=1e-8)


@pytest.mark.parametrize("jitter", [1e-2, 1.0])
def test_a_jitter_that_swaps_rows_is_undone(jitter, monkeypatch):
    monkeypatch.setattr(wide, "_JITTER", jitter)
    monkeypatch.setattr(wide, "_LESS_JITTER", jitter**3)
    _, _, rows, y, w = make("smooth", 600, 30, np.random.default_rng(5))
    beta = starts.solve_cold(rows, y, w, 0.5 * w)[1].beta
    np.testing.assert_allclose(beta, by_simplex(rows, y, w, 0.5 * w)[1], atol=1e-10)


@pytest.mark.parametrize("kind", ["smooth", "levels", "heavy tails", "weights", "copies"])
def test_the_tall_route_ends_where_the_simplex_does(kind):
    """The pilots get worse, until rows stray from the band, and then until the route gives up."""
    rng = np.random.default_rng(KINDS.index(kind))
    _, _, rows, y, w = make(kind, 10_000, 6, rng)
    beta = by_simplex(rows, y, w, 0.75 * w)[1]
    pilots = [beta + error * rng.normal(size=6) for error in np.geomspace(0.001, 1, 60)]
    found = [tall.solve_tall(rows, y, w, 0.75 * w, pilot, 1000.0) for pilot in pilots]
    assert found[0] is not None
    assert found[-1] is None
    for vertex in filter(None, found):
        np.testing.assert_allclose(vertex.beta, beta, atol=1e-10 * np.linalg.norm(beta))
        np.testing.assert_allclose(vertex.beta @ rows.xt[:, vertex.basis], y[vertex.basis], atol=1e-9)


@pytest.mark.parametrize("tau", [0.1, 0.3, 0.7])
def test_a_million_sorted_rows_give_the_lower_quantile(tau):
    n = 1_000_000
    y = np.arange(1.0, n + 1)
    status, vertex = starts.solve_cold(make_rows(np.ones((1, n))), y, np.ones(n), np.full(n, 1 - tau))
    assert (status, vertex.beta[0]) == (OPTIMAL, round(tau * n))


def test_whitening_by_blocks_equals_that_by_columns_to_the_last_bit(monkeypatch):
    xt = np.random.default_rng(6).normal(size=(11, 700))
    blocks = xt.copy()
    monkeypatch.setattr(whitening, "_WORTH_COMPILING", np.inf)
    whitening.whiten(xt, "abcdefghijk")
    monkeypatch.setattr(whitening, "_WORTH_COMPILING", 0)
    whitening.whiten(blocks, "abcdefghijk")
    np.testing.assert_array_equal(blocks, xt)
    np.testing.assert_allclose(xt @ xt.T, 700 * np.eye(11), atol=1e-9)


@pytest.mark.parametrize("kind", ["ties", "zeros"])
def test_a_plane_through_a_mass_of_ties_is_accepted_only_where_it_is_the_minimiser(kind):
    _, _, rows, y, w = make(kind, 4000, 30, np.random.default_rng(7))
    total = rows.xt.sum(axis=1)
    beta = by_simplex(rows, y, w, 0.5 * w)[1]
    smoothed = smoothing.approach(rows, y - (beta + 0.01) @ rows.xt, w, 0.5 * total)
    assert np.abs(y - beta @ rows.xt)[ties.find_ties(rows.xt, y, smoothed.crowd)].max() < 1e-12
    assert ties.is_the_minimiser(rows, y, w, 0.5 * total, beta, smoothed.slopes)
    others = 0
    for tau in np.arange(0.1, 0.9, 0.08):
        best = by_simplex(rows, y, w, (1 - tau) * w)[1]
        np.testing.assert_allclose(starts.solve_cold(rows, y, w, (1 - tau) * w)[1].beta, best, atol=1e-9)
        if not np.allclose(best, beta, atol=1e-9):
            others += 1
            assert not ties.is_the_minimiser(rows, y, w, (1 - tau) * total, beta, smoothed.slopes)
    assert others > 0


def test_ties_do_not_prove_a_plane_that_is_not_the_lowest_minimiser():
    level = np.repeat([0.0, 1.0], [30, 10])
    y = np.concatenate([np.zeros(30), np.repeat([1.0, 2.0], 5)])
    rows = make_rows(np.array([np.ones(40), level]))
    c = 0.5 * rows.xt.sum(axis=1)
    for guess in (0.002, 0.5, 0.998):
        guesses = np.where(level > 0, guess, 0.5)
        assert not ties.is_the_minimiser(rows, y, np.ones(40), c, np.array([0.0, 2.0]), guesses)
