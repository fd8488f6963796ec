"""The checks that every model makes. Each remedy is followed to the letter, and must end the warning."""

import re

import numpy as np
import pandas as pd
import pytest

import bqr

TIES = "no mass of ties at the quantile"
CLUSTERS = "enough clusters or events for each term"
MODELS = {
    "Longitudinal": lambda formula, data: bqr.Longitudinal(formula, data, cluster="id"),
    "DetectionLimit": lambda formula, data: bqr.DetectionLimit(formula, data, cluster="id"),
    "ClusteredSurvival": lambda formula, data: bqr.ClusteredSurvival(
        formula, data, event="seen", cluster="id"
    ),
}
every_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


def table(rows=300):
    rng = np.random.default_rng(0)
    columns = {"x": rng.normal(size=rows), "arm": np.arange(rows) % 2, "id": np.arange(rows) // 3, "seen": 1}
    return pd.DataFrame({"y": 2 + rng.gamma(4, size=rows), **columns})


def fit(model, tau=0.5):
    """Any warning of ours is an error, unless it is expected."""
    return model.fit(tau, n_resamples=30, seed=0)


def remedy(model, tau, check):
    with pytest.warns(Warning) as caught:
        failed = [each for each in fit(model, tau).record.checks if each.name == check and not each.holds]
    assert any(each.category is bqr.DataWarning and failed[0].remedy in str(each.message) for each in caught)
    return failed[0].remedy


@every_model
def test_a_point_mass_is_found_and_the_tau_that_is_named_is_clear_of_it(make):
    data = table()
    data.loc[np.random.default_rng(1).random(300) < 0.6, "y"] = 1.0
    model = make("y ~ x + arm", data)
    tau = float(re.search(r"clear of the value 1, such as tau=(\S+)\.$", remedy(model, 0.5, TIES))[1])
    assert 0.55 < tau <= 0.75
    assert fit(model, tau).se.gt(0).all(axis=None)


@every_model
def test_coarse_rounding_is_found_and_jittering_mends_it(make):
    data = table(900)
    data["y"] = 2 * np.round(data["y"] / 2)
    assert "add uniform noise, centred on 0 and one rounding step wide" in remedy(
        make("y ~ arm", data), 0.5, TIES
    )
    data["y"] += np.random.default_rng(1).uniform(-1, 1, 900)
    row = fit(make("y ~ arm", data)).summary().iloc[1]
    assert 0 < abs(row["estimate"]) < 3 * row["std_error"]


def test_fine_rounding_and_values_at_a_limit_are_no_mass_of_ties():
    data = table().round({"y": 1})
    assert fit(bqr.Longitudinal("y ~ arm", data)).record.checks[-1].holds
    assert fit(bqr.DetectionLimit("y ~ arm", data.eval("y = y.clip(5)"), lower=5), 0.6).record.checks[1].holds


def test_the_default_keeps_the_exact_answer_on_a_mass_of_zeros_and_smoothing_warns_too():
    data = table().assign(y=lambda rows: rows["y"] * (np.random.default_rng(1).random(300) > 0.65))
    model = bqr.Longitudinal("y ~ x + arm", data, cluster="id")
    assert (model.fit(inference=None).coef == 0).all(axis=None)
    with pytest.warns(Warning) as caught:
        model.fit(method="combined", inference="smoothing")
    assert any(TIES in str(each.message) for each in caught)


@every_model
def test_a_level_of_two_clusters_is_found_and_merging_it_mends_that(make):
    data = table().assign(
        site=lambda rows: pd.cut(rows["id"], [-1, 49, 97, 99], labels=list("abc")).astype(str)
    )
    assert remedy(make("y ~ x + site", data), 0.5, CLUSTERS).startswith(
        "For 'site[T.c]': merge the rare level"
    )
    assert fit(make("y ~ x + site", data.replace({"site": {"c": "b"}}))).se.notna().all(axis=None)


def test_an_outlying_covariate_is_found_and_a_transformation_mends_that():
    data = table().assign(dose=lambda rows: np.where(rows.index == 0, 1e4, np.exp(rows["x"])))
    assert "transform a covariate" in remedy(bqr.Longitudinal("y ~ dose", data), 0.5, CLUSTERS)
    assert fit(bqr.Longitudinal("y ~ np.log(dose)", data)).se.notna().all(axis=None)


@pytest.mark.parametrize("tau", [0.01, 0.995])
def test_an_extreme_tau_is_found_and_both_ends_of_the_range_that_is_named_are_sound(tau):
    model = bqr.Longitudinal("y ~ x", table(90))
    ends = re.fullmatch(r"Choose a tau between (\S+) and (\S+)\.", remedy(model, tau, CLUSTERS)).groups()
    assert all(each.holds for each in fit(model, [float(end) for end in ends]).record.checks)


def test_an_arm_with_two_events_is_found():
    rng, arm = np.random.default_rng(0), 1 * (np.arange(300) >= 270)
    time = rng.uniform(1, 2, 300)
    lost = np.arange(300) >= 273
    data = {
        "t": np.where(lost, 0.5, time),
        "seen": ~lost & (np.arange(300) != 270 + time[270:273].argmax()),
        "arm": arm,
    }
    model = bqr.ClusteredSurvival("t ~ arm", data, event="seen", censoring_strata="arm")
    assert "'arm'" in remedy(model, 0.5, CLUSTERS)


def test_too_few_at_risk_are_found_and_an_earlier_quantile_mends_that():
    time = np.arange(1.0, 101)
    model = bqr.ClusteredSurvival("t ~ 1", {"t": time, "seen": (time <= 40) | (time > 98)}, event="seen")
    assert "further from the censoring" in remedy(model, 0.8, CLUSTERS)
    assert all(each.holds for each in fit(model, 0.2).record.checks)


def test_point_estimates_leave_these_checks_until_they_are_asked_for():
    points = bqr.Longitudinal("y ~ x", table(90)).fit(0.01, inference=None)
    with pytest.warns(bqr.DataWarning, match=CLUSTERS):
        holds = points.assumptions().set_index("check")["holds"]
    assert holds[[CLUSTERS, TIES]].tolist() == [False, True]
