import numpy as np
import pytest
from relapses import model_of, trial

import bqr

pytestmark = pytest.mark.filterwarnings("ignore:The chains are unreliable")
QUICK = {"draws": 300, "chains": 1, "seed": 0, "n_jobs": 1}


@pytest.mark.parametrize("estimator", ["hsieh", "martingale"])
def test_the_posterior_agrees_with_the_fit_when_a_cell_is_beyond_follow_up(estimator):
    data = trial(0, 1200, [0.6] * 3, [1, 0.5, 0.5, 0.5], binary=3, kendall=0.3, follow_up=(4, 4))
    model = model_of(data, estimator=estimator)
    fit = model.fit(0.5, n_resamples=40, seed=0)
    posterior = bqr.sample(model, 0.5, n_resamples=40, **QUICK)
    assert np.all(np.abs(posterior.coef - fit.coef) < fit.se)
    np.testing.assert_allclose(posterior.se, fit.se, rtol=0.4)


def test_the_martingale_estimate_updates_a_prior_on_kendall():
    model = model_of(trial(1, 300, [0.5, 0.5], [0.3, 0, 0], binary=0, kendall=0.6))
    prior = bqr.kendall_between(0.1, 0.8)
    posterior = bqr.sample(model, 0.3, kendall_prior=prior, kendall_nodes=2, n_resamples=30, **QUICK)
    before, after = posterior.kendall.loc["prior"], posterior.kendall.loc["posterior"]
    assert after["sd"] < before["sd"] / 2
    assert after["mean"] == pytest.approx(model.fit(0.3, inference=None).kendall["all"], abs=0.03)
