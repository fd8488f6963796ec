"""What `Longitudinal` chooses by default, its intervals, and its check of the working correlation."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bqr
from frequentist.inference.resampling import Options, perturbation, resample

RESPONDS = "covariates and visits do not respond"


def visits(subjects, seed=0, size=5, shared=1.0):
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(subjects), size)
    x = rng.normal(size=len(who))
    y = x + shared * rng.normal(size=subjects)[who] + rng.normal(size=len(who))
    return pd.DataFrame({"y": y, "x": x, "arm": who % 2, "time": np.arange(len(who)) % size, "id": who})


def model(data, formula="y ~ x + arm"):
    return bqr.Longitudinal(formula, data, cluster="id")


@pytest.mark.parametrize(
    ("subjects", "formula", "tau", "chosen"),
    [
        (100, "y ~ x + arm", 0.5, "combined"),
        (100, "y ~ x + arm", 0.95, "independence"),  # five subjects in the tail, for four equations
        (16, "y ~ x + arm", 0.5, "independence"),
        (100, "y ~ time * arm", 0.5, "independence"),  # one schedule for all leaves nothing to gain
        (100, "y ~ x + I(id < 5)", 0.5, "independence"),
        (100, "y ~ x + I((id < 3) * (time - 2))", 0.5, "independence"),
    ],
)
def test_the_design_chooses_the_estimator_and_the_heading_names_it(subjects, formula, tau, chosen):
    built = model(visits(subjects), formula)
    fit = built.fit(tau, inference=None)
    assert fit.method == f"Fu & Wang ({chosen})"
    assert fit.se.isna().all(axis=None)
    pd.testing.assert_frame_equal(fit.coef, built.fit(tau, method=chosen, inference=None).coef)


def test_a_tau_gets_the_same_answer_whatever_is_fitted_with_it_and_without_a_seed():
    built = model(visits(60))
    both = built.fit([0.1, 0.5], n_resamples=50)
    assert both.method == "Fu & Wang (combined; independence at tau 0.1), perturbation with 50 resamples"
    assert both.diagnostics["working_correlation"].tolist() == [False, True]
    apart = [built.fit(tau, n_resamples=50, n_jobs=2).summary() for tau in (0.1, 0.5)]
    pd.testing.assert_frame_equal(both.summary(), pd.concat(apart, ignore_index=True))
    assert not both.se.equals(built.fit([0.1, 0.5], n_resamples=50, seed=1).se)


def test_the_default_falls_back_on_independence_where_smoothing_fails():
    data = visits(
        60, shared=1e6
    )  # no subject has rows on both sides, so the within equations have no variance
    with pytest.warns(bqr.ConvergenceWarning, match="did not converge"):
        model(data).fit(method="combined", inference=None)
    fit = model(data).fit(n_resamples=30)
    assert "(independence)" in fit.method
    assert fit.diagnostics["converged"].all() and fit.se.gt(0).all(axis=None)


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_large_data_get_a_sandwich_that_matches_the_known_variance(tau):
    rng, arm = np.random.default_rng(0), np.arange(100_000) % 2
    once = pd.DataFrame({"y": (1 + 9 * arm) * rng.normal(size=len(arm)), "arm": arm, "id": range(len(arm))})
    fit = model(pd.concat([once, once]), "y ~ 0 + C(arm)").fit(tau)  # the copy adds nothing
    assert "cluster sandwich" in fit.method
    expected = np.sqrt(tau * (1 - tau) / 50_000) / norm.pdf(norm.ppf(tau)) * np.array([1, 10])
    np.testing.assert_allclose(fit.se.iloc[0], expected, rtol=0.15)


@pytest.mark.filterwarnings("ignore::frequentist.DataWarning")
def test_intervals_cover_in_a_tail_with_few_subjects_where_the_papers_do_not():
    truth = np.array([np.sqrt(2) * norm.ppf(0.9), 1, 0])
    covers = []
    for seed in range(150):
        built = model(visits(24, seed))
        tables = [
            built.fit(0.9, inference=each, n_resamples=50).summary()
            for each in ("auto", "sandwich", "smoothing")
        ]
        covers.append(
            [(each["lower"].to_numpy() < truth) & (each["upper"].to_numpy() > truth) for each in tables]
        )
    perturbed, sandwich, smoothed = np.mean(covers, axis=(0, 2))
    assert 0.93 < perturbed < 0.98 and 0.92 < sandwich < 0.98 and smoothed < 0.9


def test_perturbation_allows_for_leverage():
    """For one sample of G large clusters that is the familiar G / (G − 1)."""
    rng, who = np.random.default_rng(0), np.arange(3200) // 200
    built = model({"y": 0.3 * rng.normal(size=16)[who] + rng.normal(size=3200), "id": who}, "y ~ 1")
    fit = built.fit(n_resamples=25, seed=1)
    weights = resample(
        partial(perturbation, clusters=built.design.clusters), np.copy, 3200, Options(25, 0.95, 1)
    )
    plain = np.array([built.problem(0.5, each).solve()[0] for each in weights])
    assert fit.se.iloc[0, 0] / plain.std(ddof=1) == pytest.approx(np.sqrt(16 / 15), rel=1e-3)


def test_the_sign_correlation_is_pearsons_over_the_pairs_within_subjects():
    data = visits(80).sample(frac=0.7, random_state=0)
    fit = model(data).fit(0.8, method="independence", inference=None)
    signs = data.assign(below=1.0 * (data["y"].to_numpy() <= fit.predict()["estimate"].to_numpy() + 1e-9))
    pairs = signs.merge(signs, on="id").query("time_x != time_y")
    assert fit.diagnostics["sign_correlation"].iloc[0] == pytest.approx(
        pairs["below_x"].corr(pairs["below_y"])
    )


def test_on_pbcseq_the_default_warns_and_its_remedy_restores_the_quantile():
    data = bqr.datasets.load("pbcseq").eval("years = day / 365.25")
    built = model(data, "np.log(bili) ~ years + trt + age + albumin")
    with pytest.warns(bqr.DataWarning, match=f'{RESPONDS}.*Fit with method="independence"'):
        default = built.fit(0.1, n_resamples=20)
    remedied = built.fit(0.1, method="independence", n_resamples=20)
    below = [np.mean(np.log(data["bili"]) < each.predict()["estimate"]) for each in (default, remedied)]
    assert below[0] > 0.15 and below[1] == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize("method", [None, "weighted"])
def test_a_lagged_response_is_found(method):
    series = np.random.default_rng(0).normal(size=(100, 6))
    for k in range(1, 6):
        series[:, k] = 0.6 * series[:, k - 1] + 0.8 * series[:, k]
    data = {"y": series[:, 1:].ravel(), "x": series[:, :-1].ravel(), "id": np.arange(500) // 5}
    with pytest.warns(bqr.DataWarning, match=RESPONDS):
        model(data, "y ~ x").fit(method=method, inference=None)
    slope = model(data, "y ~ x").fit(method="independence", n_resamples=50).summary().iloc[1]
    assert slope["lower"] < 0.6 < slope["upper"]


def test_a_number_of_visits_that_depends_on_the_response_is_found():
    data = visits(200, size=8)
    first = data.groupby("id")["y"].transform("first")
    with pytest.warns(bqr.DataWarning, match=RESPONDS):
        model(data[(data["time"] < 2) | (first < 0)], "y ~ arm").fit(method="combined", inference=None)


@pytest.mark.filterwarnings(f"ignore:The check .{RESPONDS}")
def test_hansens_p_values_are_uniform_in_a_sound_study_with_unequal_spread():
    p_values = []
    for seed in range(200):
        data = visits(100, seed).sample(frac=0.7, random_state=seed).eval("y = x + (y - x) * exp(x / 2)")
        p_values.append(model(data).fit(method="combined", inference=None).record.checks[0].p_value)
    assert np.mean(np.less(p_values, 0.5)) == pytest.approx(0.5, abs=0.1)
    assert np.mean(np.less(p_values, 0.05)) < 0.1


def test_a_score_whose_fitted_median_passes_between_two_values_is_a_mass_of_ties():
    between = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        who = np.arange(200) // 4
        latent = (rng.normal(size=50)[who] + rng.normal(size=200)) / np.sqrt(2)
        data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["x", "z", "w"])
        data = data.assign(id=who, arm=who % 2, y=np.digitize(latent, [-1.2, -0.15, 0.6, 1.4]) + 1)
        fit = bqr.Longitudinal("y ~ x + z + w + arm", data, cluster="id").fit(inference=None)
        between += abs(fit.coef["x"].item()) > 1e-9
        checks = fit.model.interval_checks(fit.tau, fit.record.theta)
        assert not next(each.holds for each in checks if "ties" in each.name)
    assert between > 0


def test_two_subjects_far_larger_than_the_rest_get_independence():
    rng = np.random.default_rng(0)
    who = np.repeat(np.arange(62), [40, 40] + [4] * 60)
    x = rng.normal(size=len(who))
    data = {"id": who, "x": x, "y": x + rng.normal(size=62)[who] + rng.normal(size=len(who))}
    assert "independence" in bqr.Longitudinal("y ~ x", data, cluster="id").fit(inference=None).method
