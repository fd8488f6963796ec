"""Resamples whose quantile passes the end of follow-up."""

import numpy as np
import pandas as pd
import pytest

import bqr
from frequentist.inference.uncertainty import Draws, wald

pytestmark = pytest.mark.filterwarnings("ignore::frequentist.DataWarning")


def two_arms(high):
    """The median of the arm `high` is just inside follow-up, and the other's far inside."""
    rng = np.random.default_rng(0)
    arm = np.arange(200) % 2
    time = np.where(arm == high, 0.1 + 1.7 * np.arange(200) / 200, rng.uniform(0.1, 0.9, 200))
    end = np.minimum(np.maximum(time + rng.uniform(0, 0.4, 200), 0), 1)
    columns = {"time": np.minimum(time, 1), "event": time <= 1, "end": end, "died": end < 1}
    return pd.DataFrame(columns).assign(arm=arm, left=False)


MODELS = {
    "yin-cai": lambda data: bqr.ClusteredSurvival("time ~ arm", data, event="event"),
    "peng-huang": lambda data: bqr.ClusteredSurvival(
        "time ~ arm", data, event="event", estimator="peng-huang"
    ),
    "ji": lambda data: bqr.DependentCensoring(
        "time ~ arm", data, event="event", dependent="left", kendall=0.3
    ),
    **{
        name: lambda data, name=name: bqr.SemiCompeting(
            "time ~ arm",
            data,
            event="event",
            terminal_time="end",
            terminal_event="died",
            kendall=0.3,
            estimator=name,
        )
        for name in ("hsieh", "martingale")
    },
}


@pytest.mark.parametrize("high", [0, 1])
@pytest.mark.parametrize("name", MODELS)
def test_only_the_ends_that_the_data_do_not_give_are_infinite(name, high):
    with pytest.warns(bqr.ConvergenceWarning, match="count as infinite"):
        fit = MODELS[name](two_arms(high)).fit([0.4, 0.5], n_resamples=100, seed=1)
    infinite = np.isinf(fit.summary().query("tau == 0.5")[["lower", "upper"]].to_numpy())
    assert infinite.tolist() == ([[False, False], [False, True]] if high else [[False, True], [True, False]])
    predicted = fit.predict({"arm": [high, 1 - high]}).query("tau == 0.5")
    assert np.isinf(predicted["upper"]).tolist() == [True, False]
    assert np.isfinite(fit.summary(interval="normal")[["lower", "upper"]]).all(axis=None)
    with pytest.warns(bqr.ConvergenceWarning):
        assert np.isinf(fit.average_effect("arm")["upper" if high else "lower"].item())


@pytest.mark.parametrize(("count", "upper"), [(0, None), (2, 9.8), (3, np.inf)])
def test_infinite_resamples_take_the_top_ranks(count, upper):
    values = np.r_[np.zeros(97), 9.8, 9.9, 10][:, None, None].copy()
    values[100 - count :] = np.nan
    rays = 1.0 * np.isnan(values)
    found = Draws(values, "t", rays).spread(0, np.ones(1), np.ones((1, 1)), 0.95)
    plain = wald(1.0, np.nanstd(values, ddof=1), 0.95)
    assert found.std_error == pytest.approx(plain.std_error)
    assert found.lower == pytest.approx(min(plain.lower, 0) if count else plain.lower)
    assert found.upper == pytest.approx(upper or plain.upper)


def test_a_resample_that_loses_a_level_is_missing_and_not_infinite():
    data = two_arms(1).assign(time=lambda d: d["time"] / np.where(d["event"], 4, 1), rare=np.arange(200) < 2)
    with pytest.warns(bqr.ConvergenceWarning, match="left out"):
        fit = bqr.ClusteredSurvival("time ~ rare", data, event="event").fit(0.3, n_resamples=100, seed=1)
    assert np.isfinite(fit.summary()[["lower", "upper"]]).all(axis=None)
