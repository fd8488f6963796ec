"""Mistakes in formulas and arguments."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqr
from bqr import DataError, DataWarning


def test_a_misspelt_column(build, table):
    with pytest.raises(DataError, match="Did you mean 'arm'"):
        build(table, "y ~ x + Arms")
    role = "cluster" if build.name in ("Longitudinal", "DetectionLimit") else "event"
    with pytest.raises(DataError, match=rf"\({role}\). Did you mean 'event'"):
        build(table, **{role: "evnt"})


def test_a_column_in_the_index(build, table):
    with pytest.raises(DataError, match="reset_index"):
        build(table.set_index("x"))


def test_a_misspelt_option(build, table, estimate):
    with pytest.raises(DataError, match="Did you mean 'formula'"):
        build(table, formla="y ~ x")
    with pytest.raises(DataError, match="Did you mean 'n_resamples'"):
        estimate(build(table), nresamples=50)


def test_a_misspelt_choice(build, table):
    with pytest.raises(DataError, match="Did you mean 'bootstrap'"):
        build(table).fit(inference="boostrap")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + b", "'b' is a linear combination of 'Intercept', 'a'"),
        ("y ~ x + twin", "'twin' is a linear combination of 'x'"),
        ("y ~ x + three", "'three' is a linear combination of 'Intercept'"),
        ("y ~ x + site", "'site' is constant"),
        ("y ~ x + x^2", "write I(x**2)"),
        ("y ~ arm + x**3", "write I(x**3)"),
        ("y ~ x + np.log(y)", "'y' is on both sides"),
        ("y ~ x + (1 | id)", "`cluster`"),
        ("y ~ .", "Name them"),
        ("Surv(y, event) ~ x", "Put the time alone on the left"),
        ("y ~ factor(arm)", "C(column)"),
        ("y ~ np.exp(alk.phos)", "`alk.phos`"),
        ("y ~ C(arm, levels=['a', 'c'])", "List every level"),
        ("y ~ Intercept", "rename it"),
    ],
)
def test_formulas_that_would_mislead(build, table, formula, message):
    table = table.assign(
        a=table["arm"] == "a", b=table["arm"] == "b", twin=2 * table["x"], three=3, site="Oslo"
    )
    table["alk.phos"] = table["Intercept"] = table["x"]
    with pytest.raises(DataError, match=re.escape(message)):
        build(table, formula)


def test_powers_that_mean_something(table):
    table["kg/m^2"] = table["x"] ** 3
    model = bqr.Longitudinal("y ~ (x + arm)**2 + I(x**2) + `kg/m^2`", table)
    assert set(model.design.terms) == {"Intercept", "x", "arm[T.b]", "x:arm[T.b]", "I(x ** 2)", "kg/m^2"}


def test_a_logarithm_under_the_log_link(table):
    with pytest.warns(DataWarning, match="the log link takes another"):
        bqr.ClusteredSurvival("np.log(y + 1) ~ x", table, event="event")


@pytest.mark.parametrize("tau", [0, 1, 50, np.nan, [0.5, 1.5], [], "median"])
def test_impossible_taus(build, table, estimate, tau):
    with pytest.raises(DataError, match=r"write 0\.5" if tau == 50 else "tau must"):
        estimate(build(table), tau)


@pytest.mark.parametrize(
    ("family", "kendall", "shown"), [("clayton", -0.2, "0 to"), ("gumbel", 1, "0 to"), ("frank", -1, "-0.9")]
)
def test_kendall_out_of_range(copula, table, family, kendall, shown):
    message = f"The {family} copula takes Kendall's tau from {shown}"
    with pytest.raises(DataError, match=message):
        copula(table, copula=family, kendall=kendall)
    with pytest.raises(DataError, match=message):
        copula(table, copula=family).sweep(0.4, kendall=[0.2, kendall])
    with pytest.raises(DataError, match=message):
        bqr.sample(copula(table, copula=family), kendall_prior=stats.norm(0.3, 0.5))


def test_taus_are_sorted_and_distinct(build, table):
    fit = build(table).fit(pd.Series([0.4, 0.1 + 0.2, 0.3]), inference=None)
    assert fit.tau.tolist() == [0.3, 0.4]


def test_values_where_a_name_belongs(build, table):
    for role in {"Longitudinal": ["cluster"], "SemiCompeting": ["terminal_time"]}.get(build.name, []) + {
        "ClusteredSurvival": ["cluster", "censoring_strata", "event"],
        "DetectionLimit": ["cluster", "lower"],
        "DependentCensoring": ["dependent"],
    }.get(build.name, []):
        with pytest.raises(DataError, match=f"{role} must be .*name of a column"):
            build(table, **{role: table["id"]})


def test_curves_by_several_columns(survival, table):
    with pytest.raises(DataError, match="by must name one column"):
        survival(table).curves(by=["arm", "x"])


def test_weights_in_a_series_go_by_its_index(build, table):
    weights = 1.0 + 3 * (table["y"] > 3)
    shuffled = table.sample(frac=1, random_state=1)
    model = build(shuffled)
    expected = model.problem(0.4, weights[shuffled.index].to_numpy()).solve()
    np.testing.assert_array_equal(model.problem(0.4, weights).solve(), expected)
    with pytest.raises(DataError, match="index does not name each row"):
        model.problem(0.4, weights.set_axis(weights.index + 1))


def test_a_list_of_clusters_means_nesting(clustered, table):
    table = table.assign(visit=table.index % 3, site=table["id"] // 10, patient=table["id"] % 10)
    with pytest.warns(DataWarning, match="means nesting.*not two-way"):
        clustered(table, cluster=["id", "visit"])
    assert clustered(table, cluster=["site", "patient"]).design.clusters.count == 40


def test_taus_in_single_precision(build, table):
    for taus in (np.float32([0.1, 0.3]), [np.float32(0.1), 0.3], pd.Series([0.1, 0.3], dtype="float32")):
        assert build(table).fit(taus, inference=None).tau.tolist() == [0.1, 0.3]


def test_a_range_of_taus_in_single_precision(table):
    fit = bqr.Longitudinal("y ~ x", table).fit([0.1, 0.3, 0.6], inference="bootstrap", n_resamples=20, seed=1)
    pd.testing.assert_frame_equal(fit.average_effect("x", np.float32([0.1, 0.6])), fit.average_effect("x"))


@pytest.mark.parametrize(
    "options", [{}, {"method": "independence", "inference": "bootstrap", "n_resamples": 20}]
)
def test_a_dummy_for_each_cluster(options):
    rng = np.random.default_rng(2)
    subject, level = np.arange(240) // 6, rng.normal(size=40)
    table = pd.DataFrame({"id": subject, "x": level[subject] + rng.normal(size=240)})
    table["y"] = table["x"] + 2 * level[subject] + 0.5 * rng.normal(size=240)
    with pytest.warns(UserWarning, match="dummy for each cluster.*add its mean") as caught:
        bqr.Longitudinal("y ~ x + C(id)", table, cluster="id").fit(seed=1, **options)
    assert len(caught) == 1
    table["mean_x"] = table.groupby("id")["x"].transform("mean")
    fit = bqr.Longitudinal("y ~ x + mean_x", table, cluster="id").fit(seed=1, **options)
    within = fit.summary().set_index("term").loc["x"]
    assert 0.7 < within["lower"] < 1 < within["upper"] < 1.3  # without the mean, the slope is 2
