"""The skew of a calibrated posterior, and the roughness that is taken out of a bootstrap of the estimate."""

import numpy as np
import pytest
from scipy import stats

import bqr
from bqr.bayes.crossings import find_crossings


def evenly(law, n):
    """A sample with no chance in it."""
    return law.ppf((np.arange(n) + 0.5) / n)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tail_quantile_is_skewed_as_woodruffs_interval_is(sign):
    """Each subject gives one value twenty times, so the raw posterior is far too narrow to show the skew."""
    subjects = 300
    data = {"y": sign * np.repeat(evenly(stats.expon, subjects), 20), "id": np.arange(20 * subjects) // 20}
    model = bqr.Longitudinal("y ~ 1", data, cluster="id")
    posterior = bqr.sample(model, 0.5 + sign * 0.45, seed=1, chains=2, draws=2000, n_resamples=500)
    draws = sign * posterior.idata.posterior["beta"].to_numpy().ravel()
    short, long = np.diff(np.quantile(draws, [0.025, 0.5, 0.975]))
    shares = 0.95 + np.array([-1.96, 0, 1.96]) * np.sqrt(0.95 * 0.05 / subjects)
    below, above = np.diff(stats.expon.ppf(shares))
    assert long / short == pytest.approx(above / below, rel=0.15)
    assert above / below > 1.6
    np.testing.assert_allclose(posterior.coef, posterior.raw.coef, atol=1e-9)


def test_inside_a_peak_the_mean_is_not_pulled_out_of_it():
    """Half of the rows lie in a narrow peak. The raw posterior is far too wide, and spills over its edge."""
    y = np.concatenate([evenly(stats.norm(0, 0.02), 200), evenly(stats.norm(0, 2), 200)])
    model = bqr.Longitudinal("y ~ 1", {"y": y})
    posterior = bqr.sample(model, 0.65, seed=1, n_resamples=500)
    estimate = model.fit(0.65, inference=None).coef.iloc[0, 0]
    pull, raw_pull = (each.coef.iloc[0, 0] - estimate for each in (posterior, posterior.raw))
    narrowing = posterior.se.iloc[0, 0] / posterior.raw.se.iloc[0, 0]
    assert narrowing < 0.7
    assert pull / raw_pull == pytest.approx(narrowing, rel=0.2)


def test_even_rows_give_no_skew():
    model = bqr.Longitudinal("y ~ 1", {"y": evenly(stats.uniform, 400)})
    draws = bqr.sample(model, 0.8, seed=1, n_resamples=200).idata.posterior["beta"].to_numpy().ravel()
    assert abs(stats.skew(draws)) < 0.15


@pytest.mark.parametrize(("n", "tau"), [(400, 0.5), (2000, 0.1)])
def test_the_roughness_of_a_sample_quantile_is_that_of_its_spacings(n, tau):
    """A resample moves it by k spacings, of which the sum has the mean square k² + |k| if they are exponential."""
    problem = bqr.Longitudinal("y ~ 1", {"y": evenly(stats.uniform, n)}).problem(tau)
    variance = tau * (1 - tau) / n * problem.design.factor**2
    found = find_crossings(problem, problem.solve_whitened(), variance)
    k = stats.norm(scale=np.sqrt(n * tau * (1 - tau)))
    excess = k.expect(abs)
    assert found.roughness == pytest.approx(excess / (excess + k.var()), rel=0.08)


@pytest.mark.filterwarnings("ignore::bqr.ConvergenceWarning")  # the chains are short, to save time
@pytest.mark.filterwarnings("ignore:The check")  # a set may raise a false alarm
def test_a_difference_between_close_taus_has_its_true_spread_under_yin_and_cai():
    """The bootstrap of the estimate makes it about 1.8 times too wide."""
    errors, spreads = [], []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        x, error = rng.standard_normal((2, 3, 300))
        time, end = np.exp(error[0]), rng.uniform(0, 12, 300)
        data = {"time": np.minimum(time, end), "event": time <= end, "a": x[0], "b": x[1], "c": x[2]}
        model = bqr.ClusteredSurvival("time ~ a + b + c", data, event="event")
        posterior = bqr.sample(model, [0.4, 0.5], seed=seed, draws=300, chains=1, n_resamples=80, n_jobs=1)
        slopes = np.diff(posterior.idata.posterior["beta"].to_numpy()[0, :, :, 1:], axis=1)
        errors.append(slopes.mean(axis=0))
        spreads.append(slopes.std(axis=0))
    assert np.mean(spreads) == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.3)
