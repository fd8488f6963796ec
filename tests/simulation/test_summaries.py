"""Performance measures against theory, and their Monte Carlo errors against repeated studies."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from frequentist.errors import DataError
from frequentist.simulation import study
from frequentist.simulation.summaries import MEASURES, summarise


def wald_rows(estimates, std_error, truth=1.0):
    """Rows for a dict of estimates by estimator, each of shape (designs, replicates)."""
    frames = []
    for name, estimate in estimates.items():
        design, replicate = np.indices(estimate.shape).reshape(2, -1)
        frame = pd.DataFrame({"design": design, "estimator": name, "replicate": replicate})
        frames.append(frame.assign(estimate=estimate.ravel(), std_error=std_error.ravel()))
    rows = pd.concat(frames, ignore_index=True).assign(tau=0.5, term="x", truth=truth)
    estimate, se = rows["estimate"], rows["std_error"]
    return rows.assign(
        lower=estimate - 1.96 * se, upper=estimate + 1.96 * se, p_value=2 * norm.sf(abs(estimate) / se)
    )


def test_measures_match_normal_theory():
    noise = np.random.default_rng(1).standard_normal((2, 1, 20_000))
    rows = wald_rows({"plain": 1 + noise[0], "shifted": 1.3 + 0.4 * noise[1]}, np.full(20_000, 0.5))
    row = summarise(rows, 20_000, 0.95, "plain").iloc[1]
    expected = {
        "mean": 1.3,
        "bias": 0.3,
        "sd": 0.4,
        "mse": 0.25,
        "mean_se": 0.5,
        "length": 1.96,
        "coverage": norm.cdf(0.68 / 0.4) - norm.cdf(-1.28 / 0.4),
        "rejection": norm.cdf(0.32 / 0.4),
        "efficiency": 4,
        "failure_rate": 0,
    }
    for measure in MEASURES:
        assert row[measure] == pytest.approx(expected[measure], abs=3 * row[f"{measure}_mce"] + 1e-9), measure


def test_monte_carlo_errors_match_the_spread_of_repeated_studies():
    rng = np.random.default_rng(2)
    shared, own = rng.laplace(size=(2, 300, 400))  # heavy tails, and correlated estimators
    second = np.where(rng.random(shared.shape) < 0.1, np.nan, 1 + 0.8 * shared + 0.3 * own)
    rows = wald_rows({"first": 1 + shared, "second": second}, rng.uniform(0.5, 1.5, shared.shape))
    summary = summarise(rows, 400, 0.95, "first").query("estimator == 'second'")
    for measure in MEASURES:
        assert summary[f"{measure}_mce"].mean() == pytest.approx(summary[measure].std(), rel=0.12), measure


def test_intervals_that_are_missing_or_unbounded():
    answers = iter([(0.5, 2.0), (-np.inf, 0.5), (np.nan, np.nan), (0.5, np.inf)])

    def interval(data):
        lower, upper = next(answers)
        return pd.DataFrame({"term": ["x"], "estimate": 1.0, "lower": lower, "upper": upper})

    result = study(lambda rng: None, interval, reps=4, truth={"x": 1.0})
    row = result.summary().iloc[0]
    assert (row["n"], row["failure_rate"], row["length"]) == (3, 0.25, np.inf)
    assert row["coverage"] == pytest.approx(2 / 3)
    assert row["rejection"] == pytest.approx(2 / 3)  # with no p-value, the interval must exclude 0
    with pytest.raises(DataError, match="Did you mean 'interval'"):
        result.summary(reference="intervals")
