"""The short cuts along a path, and between rounds and resamples, must give what the long way does."""

import numpy as np
import pytest
from numba import njit

from bqr import simulation
from frequentist import Copula, DependentCensoring
from frequentist.estimators import ji
from frequentist.estimators.ji_convergence import NEVER, History, settle
from frequentist.estimators.ji_grid import fitted_quantiles, make_grid
from frequentist.estimators.ji_margin import last_needed
from frequentist.estimators.ji_path import make_margin, memo_for, trace
from frequentist.estimators.ji_quantiles import quantiles_of
from frequentist.estimators.ji_search import quantiles_below
from frequentist.solver.screening import make_rows, solve
from frequentist.solver.simplex import OPTIMAL, vertex_at


def nearby_paths(rng, points):
    """Crossing paths, each with a few rows of the last one moved, and sometimes shorter or longer."""
    path = np.column_stack(
        [2 * points[1:] - 1, np.repeat(rng.normal(0, 0.1, len(points)), 2)[: len(points) - 1]]
    )
    for length in (len(path), len(path), 90, 90, 100, 12, 0, 100, 100):
        path = path.copy()
        path[rng.integers(len(path), size=5)] += rng.normal(0, 0.4, (5, 2))
        yield path[:length]


def random_margin(rng, rows, decimals):
    xt = np.array([np.ones(rows), rng.standard_t(4, size=rows).round(decimals - 1)])
    y = rng.normal(0, 0.6, rows).round(decimals)
    u = rng.exponential(size=rows) * (rng.random(rows) < 0.9)
    return make_margin(make_rows(xt), y, rng.random(rows) < 0.7, first=True), u


@pytest.mark.parametrize("columns", [2, 15, 16, 17, 100])
def test_the_search_finds_the_same_from_any_guess(columns):
    row = np.concatenate([[-np.inf], np.arange(columns - 2) // 2, [np.inf]])
    for time in (-np.inf, -1.0, 0.0, 0.5, 6.0, 7.5, 30.0, 99.0, np.inf):
        found = {compiled_search(row[None], 0, time, guess) for guess in range(columns + 8)}
        assert found == {np.sum(row[1:] < time)}


@njit
def compiled_search(table, row, time, guess):
    return quantiles_below(table, row, time, guess)


@pytest.mark.parametrize("fine", [False, True])
@pytest.mark.parametrize("decimals", [1, 9])
def test_a_path_is_the_same_from_remembered_roots_and_quantiles_cut_short(fine, decimals):
    rng = np.random.default_rng(fine + decimals)
    margin, u = random_margin(rng, 150, decimals)
    grid = make_grid(Copula("clayton", 0.6), 0.009, (0.1234, 0.4), fine=fine)
    stops = len(grid.output)
    limit = last_needed(margin)
    memo = memo_for(margin, grid)
    for path in nearby_paths(rng, grid.points):
        whole = fitted_quantiles(margin.xt, path, np.zeros(len(u)), grid)
        cut = quantiles_of(path, margin.xt, grid.points, limit)
        np.testing.assert_array_equal(cut.table, np.where(whole < limit[:, None], whole, np.inf))
        found = trace(margin, u, cut, grid, False, stops, memo, False)
        expected = trace(margin, u, whole, grid, False, stops, memo_for(margin, grid), False)
        assert len(expected.beta) > 40
        for name in ("beta", "at_taus", "held"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-10)


@pytest.mark.parametrize("decimals", [1, 2, 9])
def test_a_large_samples_path_solves_the_equation_over_all_its_rows(decimals):
    """Here only a band of the events is solved for, and the rows at risk are moved to the front."""
    rng = np.random.default_rng(decimals)
    margin, u = random_margin(rng, 3000, decimals)
    taus = tuple((0.01 * np.arange(1, 81)).round(12))
    grid = make_grid(Copula("frank", 0.5), 0.01, taus)
    other = fitted_quantiles(margin.xt, next(nearby_paths(rng, grid.points)), np.zeros(len(u)), grid)
    path = trace(margin, u, other, grid, False, len(taus), memo_for(margin, grid), True)
    assert len(path.beta) == len(taus)

    exposure = u * grid.hazard[0, 0]
    for j, beta in enumerate(path.beta):
        np.testing.assert_allclose(path.exposure[j], exposure, atol=1e-12)
        vertex = vertex_at(np.zeros(2))
        c = margin.event_rows.xt @ path.w - margin.xt @ exposure
        assert solve(margin.event_rows, margin.event_y, path.w, c, vertex, float(len(u))) == OPTIMAL
        np.testing.assert_allclose(beta, vertex.beta, atol=1e-10)
        fitted = beta @ margin.xt
        at_risk = np.where(np.abs(margin.y - fitted) < 1e-11, margin.on_plane, margin.y > fitted)
        passed = np.sum(other[:, 1:] < fitted[:, None] - 1e-12, axis=1)
        exposure = exposure + u * at_risk * grid.hazard[j + 1, passed]


def resampled(rows, taus, **options):
    """Forty resamples, from step 0 and from the sample's path; and the unit of the tolerances."""
    rng = np.random.default_rng(3)
    model = DependentCensoring(
        "time ~ z1 + z2",
        simulation.Ji(n=rows)(rng),
        event="event",
        dependent="dependent",
        kendall=0.7,
        **options,
    )
    data = model._arrays(np.array(taus))
    weights = rng.poisson(size=(40, rows)).astype(float)
    sample = ji.estimate(data, np.ones(rows), keep_exposure=False)
    return ji.refit(data, weights), ji.refit(data, weights, sample), data.scale


@pytest.mark.parametrize("censoring_model", ["quantile", "aft"])
def test_resamples_reach_the_same_estimates_from_the_samples_path(censoring_model):
    afresh, from_sample, scale = resampled(400, [0.1, 0.333, 0.6], censoring_model=censoring_model)
    assert np.isfinite(afresh).all()
    gaps = np.linalg.norm(from_sample - afresh, axis=-1)
    assert np.all(np.median(gaps, axis=0) < 0.005 * scale)
    np.testing.assert_allclose(from_sample.std(axis=0), afresh.std(axis=0), rtol=0.05)


def test_a_resample_does_not_depend_on_the_other_taus():
    """The highest tau takes the most rounds, in which the others would still move a little."""
    together = resampled(900, [0.2, 0.5, 0.97], censoring_model="quantile")[1]
    for t, tau in enumerate([0.2, 0.5]):
        alone = resampled(900, [tau], censoring_model="quantile")[1]
        np.testing.assert_allclose(alone[:, :, 0], together[:, :, t], atol=1e-10)


@pytest.mark.parametrize("censoring_model", ["quantile", "aft"])
def test_sharing_the_starts_quantiles_changes_nothing(censoring_model, monkeypatch):
    shared = resampled(200, [0.2, 0.6], censoring_model=censoring_model)[1]
    monkeypatch.setattr(ji, "_MOST_SHARED_CELLS", 0)
    np.testing.assert_array_equal(resampled(200, [0.2, 0.6], censoring_model=censoring_model)[1], shared)


@pytest.mark.parametrize(
    ("event_moves", "censoring_move", "settles"),
    [
        ((0.1, 0.001), 0.1, True),
        ((0.1, 0.001), 0.9, False),  # a hundredth of that is still too much
        ((0.1, 0.006), 0.0, False),
        ((0.01, 0.001), 0.0, False),  # short, but not beside the way that it has come
    ],
)
def test_a_resample_stops_when_the_censoring_times_next_move_will_be_short(
    event_moves, censoring_move, settles
):
    grid = make_grid(Copula("clayton", 0.5), 0.1, (0.5,))
    start = np.zeros((9, 1))

    def history(levels):
        paths = np.array([start + level for level in levels])
        return History(paths, np.array([9, 9]), paths[:, 4:5].copy())

    event, censoring = history(np.cumsum(event_moves)), history([0.0, censoring_move])
    assert compiled_settle(event, censoring, start, grid) == settles


@njit
def compiled_settle(event, censoring, start, grid):
    return settle(event, censoring, 1, start, grid, 1.0, np.full(1, NEVER))


@pytest.mark.parametrize("options", [{"step": 0.01}, {"tail": "truncate"}])
def test_the_papers_own_methods_start_every_resample_from_step_0(options):
    afresh, from_sample, _ = resampled(150, [0.3, 0.7], censoring_model="quantile", **options)
    np.testing.assert_array_equal(from_sample, afresh)
