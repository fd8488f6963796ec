import numpy as np
import pytest
from oracles import highs, hinge
from scipy.special import ndtri

from frequentist import Copula
from frequentist.estimators.ji_grid import fitted_quantiles, make_grid
from frequentist.estimators.ji_path import make_margin
from frequentist.estimators.ji_rank import RankEquation, rank_slopes, score
from frequentist.solver.screening import make_rows

EVENT, CENSORING = np.array([0, 0.5, -0.5]), np.array([0, -0.2, 0.3])


def sample(copula, n, seed):
    rng = np.random.default_rng(seed)
    xt = np.array([np.ones(n), rng.normal(size=n), rng.choice([-1.0, 1.0], n)])
    errors = -ndtri(copula.sample(n, rng)).T
    time, left = EVENT @ xt + errors[0], CENSORING @ xt + errors[1]
    return xt, np.minimum(time, left), left < time


def equation(copula, xt, y, left, u):
    """The rank equation given the event time's true path."""
    grid = make_grid(copula, 0.01, (0.5,), fine=True)
    path = EVENT + np.outer(ndtri(grid.points[1:]), [1, 0, 0])
    other = fitted_quantiles(xt, path if copula.kendall else path[:0], np.zeros(len(y)), grid)
    return RankEquation(make_margin(make_rows(xt), y, left, first=False), u, other, grid, False)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_under_independence_the_root_minimises_gehans_weighted_loss(seed, ties):
    copula, u = Copula("clayton", 0), np.random.default_rng(seed).exponential(size=60)
    xt, y, left = sample(copula, 60, seed)
    y = y.round(1 if ties else 9)
    found = rank_slopes(equation(copula, xt, y, left, u), np.zeros(3), y.std())
    x = xt[1:].T
    dx, dy = (x[None] - x[left, None]).reshape(-1, 2), (y[None] - y[left, None]).ravel()
    problem = dx, dy, np.outer(u[left], u).ravel(), np.zeros(2)
    assert hinge(*problem, found[1:]) == pytest.approx(highs(*problem), rel=2e-4)


def test_tied_events_share_a_risk_set():
    copula, u = Copula("clayton", 0), np.random.default_rng(0).exponential(size=80)
    xt, y, left = sample(copula, 80, 1)
    y = y.round(0)
    expected = sum(u[i] * (xt[:, [i]] - xt) @ (u * (y >= y[i])) for i in np.flatnonzero(left)) / u.sum()
    np.testing.assert_allclose(score(equation(copula, xt, y, left, u), np.zeros(3)), expected, atol=1e-10)


@pytest.mark.parametrize(("family", "kendall"), [("clayton", 0.6), ("gumbel", 0.6), ("frank", -0.6)])
def test_the_root_is_the_truth_where_gehans_is_not(family, kendall):
    copula, u = Copula(family, kendall), np.ones(4000)
    xt, y, left = sample(copula, 4000, 2)
    gehan = rank_slopes(equation(Copula(family, 0), xt, y, left, u), np.zeros(3), y.std())
    found = rank_slopes(equation(copula, xt, y, left, u), gehan, y.std())
    assert np.abs(found - CENSORING).max() < 0.06  # three standard errors
    assert np.abs(gehan - CENSORING).max() > 0.12
