from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import highs, hinge

from bqr.datasets import load
from frequentist import Copula
from frequentist.estimators import peng_huang
from frequentist.estimators.ji_grid import fitted_quantiles, grid_points, make_grid
from frequentist.solver.screening import make_rows


def censored_sample(seed, n=150):
    rng = np.random.default_rng(seed)
    xt = np.array([np.ones(n), rng.normal(size=n), rng.choice([-1.0, 1.0], n)])
    time, last = [0, 0.5, -0.3] @ xt + rng.normal(size=n), rng.normal(0.5, 1, n)
    return xt, np.minimum(time, last), time <= last


def solve(xt, y, event, taus, u=None, **options):
    data = peng_huang.prepare(make_rows(np.ascontiguousarray(xt)), y, event, np.array(taus), **options)
    return peng_huang.estimate(data, np.ones(len(y)) if u is None else u, True)


def test_an_even_grid_gives_r_crq():
    """R decides by rounding whether an event on the plane is at risk, so a few grid points differ."""
    frozen = pd.read_csv(Path(__file__).parents[1] / "fixtures/peng_huang.csv", index_col="tau").iloc[:80]
    pbc = load("pbc")
    xt = np.array([np.ones(len(pbc)), pbc["age"] / 10, np.log(pbc["bili"])])
    found = solve(
        xt, np.log(pbc["time"].to_numpy()), (pbc["status"] == 2).to_numpy(), frozen.index, step=0.01
    )
    assert np.sum(np.abs(found.at_taus - frozen.to_numpy()).max(axis=1) < 1e-6) >= 74


@pytest.mark.parametrize("tau", [0.013, 0.3, 0.345])
def test_the_estimate_minimises_the_problem_of_its_exposure(tau):
    xt, y, event = censored_sample(0)
    u = np.random.default_rng(1).exponential(size=len(y))
    found = solve(xt, y, event, [tau], u)
    problem = xt.T, y, u * event, xt @ (u * event - found.exposure[0])
    assert hinge(*problem, found.at_taus[0]) == pytest.approx(highs(*problem), abs=1e-7)


def test_stopping_at_the_largest_tau_changes_nothing():
    short, whole = (solve(*censored_sample(2), [0.1, 0.255], whole=each) for each in (False, True))
    np.testing.assert_array_equal(short.at_taus, whole.at_taus)
    assert len(short.beta) < len(whole.beta)


def test_a_resample_is_the_fit_to_repeated_rows():
    xt, y, event = censored_sample(3)
    picks = np.random.default_rng(4).integers(len(y), size=len(y))
    data = peng_huang.prepare(make_rows(xt), y, event, np.array([0.2, 0.4, 0.99]))
    found = peng_huang.refit(data, np.bincount(picks, minlength=len(y))[None].astype(float))[0]
    np.testing.assert_allclose(found, solve(xt[:, picks], y[picks], event[picks], [0.2, 0.4, 0.99]).at_taus)
    assert np.isnan(found[:, 0]).tolist() == [False, False, True]


def test_the_fine_grid_is_right_when_most_rows_leave_before_the_first_events():
    time = np.linspace(0.001, 1, 2000)
    last = np.where(np.arange(2000) % 5, 1e-4, 1.0)
    sample = np.ones((1, 2000)), np.minimum(time, last), time <= last
    expected = np.quantile(time[last == 1], 0.05)
    assert solve(*sample, [0.05]).at_taus[0, 0] == pytest.approx(expected, abs=0.008)
    assert solve(*sample, [0.05], step=0.01).at_taus[0, 0] > expected + 0.025


@pytest.mark.parametrize("step", [0.0025, 0.01, 0.04])
def test_the_fine_grid_is_nowhere_coarser_than_the_even_one(step):
    points = grid_points(step, fine=True)
    assert points[0] == 0 and points[1] <= 2e-5 and 0.4 in points
    assert np.diff(points).min() > 0 and np.diff(points).max() <= step + 1e-12


def test_crossing_quantiles_count_by_the_width_of_their_taus():
    grid, rng = make_grid(Copula("clayton", 0), 0.01, (0.5,), fine=True), np.random.default_rng(6)
    points = grid.points[:101]
    path = np.column_stack([points[1:], np.repeat(rng.normal(0, 0.1, 50), 2)])
    xt = np.array([np.ones(20), rng.normal(size=20)])
    table = fitted_quantiles(xt, path, np.zeros(20), grid)
    for t in rng.uniform(-0.1, 0.6, 30):
        integral = np.diff(points) @ (path @ xt < t)
        nearest = np.abs(points[:, None] - integral).argmin(axis=0)
        np.testing.assert_array_equal(np.sum(table[:, 1:] < t, axis=1), nearest)
