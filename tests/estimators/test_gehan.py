import numpy as np
import pytest
from oracles import highs, hinge

from frequentist.estimators.gehan import gehan_slopes


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_loss_is_that_of_the_linear_programme_over_pairs(seed, ties):
    rng, n = np.random.default_rng(seed), 60
    x = np.column_stack([rng.normal(size=n), rng.choice([-1.0, 1.0], n)])
    t, c = x @ [0.5, -0.3] + rng.normal(size=n), rng.normal(0.5, 1, n)
    y, event = np.minimum(t, c).round(1 if ties else 9), t <= c
    dx, dy = (x[None] - x[event, None]).reshape(-1, 2), (y[None] - y[event, None]).ravel()
    problem = dx, dy, np.ones(len(dy)), np.zeros(2)
    assert hinge(*problem, gehan_slopes(x.T, y, event)) == pytest.approx(highs(*problem), rel=1e-4)


def test_with_no_event_or_no_covariate_the_slopes_are_zero():
    y = np.arange(5.0)
    assert gehan_slopes(y[None], y, y < 0).tolist() == [0]
    assert gehan_slopes(np.empty((0, 5)), y, y > 0).size == 0
