import warnings
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.optimize import lsq_linear

from bqr.datasets import load
from frequentist import ClusteredSurvival, DataWarning, IdentificationWarning
from frequentist.simulation import YinCai

TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]
TABLE_4_SE = {
    "bootstrap": [[0.814, 1.456], [1.127, 1.578], [0.986, 1.221], [1.415, 1.985], [2.325, 3.473]],
    "perturbation": [[0.820, 1.473], [1.112, 1.654], [0.990, 1.278], [1.449, 1.988], [2.165, 3.281]],
}
W = np.array([[1, -0.4, -0.1], [-0.2, 1.2, -0.3], [0, -0.3, 0.9]])


def model(data, formula="time ~ z", **options):
    return ClusteredSurvival(formula, data, event="event", cluster="cluster", link="identity", **options)


def ears():
    return model(load("ears").rename(columns={"child": "cluster"}), "time ~ treat")


def clustered(seed, n=40):
    """Clusters of up to three rows that are scattered through the table, with a continuous covariate too."""
    rng = np.random.default_rng(seed)
    data = YinCai(n=n, size=3, rho=0.7, censoring=0.4)(rng).sample(frac=0.9, random_state=rng)
    return data.assign(age=rng.normal(size=len(data)), site=rng.integers(2, size=len(data)))


def literal(data, beta, tau, working=np.eye(3), strata=None):  # noqa: B008
    """The rows of W'Z, ê, Ĝ(β'Z) and β'Z, as in sections 2.1 and 2.4."""
    x = np.column_stack([np.ones(len(data)), data["z"], data["age"]])
    time, event, fitted = data["time"].to_numpy(), data["event"].to_numpy(), x @ beta - 1e-9
    strata = np.zeros(len(data)) if strata is None else strata
    g = np.array(
        [
            oracles.censoring_left_limit(time[strata == s], event[strata == s], t)
            for t, s in zip(fitted, strata, strict=True)
        ]
    )
    g[g == 0] = np.inf
    v = np.empty_like(x)
    for rows in data.groupby("cluster").indices.values():
        v[rows] = working[: len(rows), : len(rows)].T @ x[rows]
    return v, (time >= fitted) / g - (1 - tau), g, fitted


@pytest.mark.parametrize("inference", TABLE_4_SE)
def test_table_4(inference):
    """At 1,000 perturbations, noise alone puts a standard error at tau 0.9 over 15% for one seed in six."""
    fit = ears().fit(
        TAUS, inference=inference, n_resamples=1000 if inference == "bootstrap" else 10_000, seed=0
    )
    np.testing.assert_allclose(fit.coef["Intercept"], [1.1, 3.1, 6.4, 9.4, 15.0])
    np.testing.assert_allclose(fit.coef["treat"].drop(0.5), [1.9, 2.9, 3.9, 3.8])
    assert 2.6 - 1e-9 <= fit.coef.loc[0.5, "treat"] <= 2.8 + 1e-9
    np.testing.assert_allclose(fit.se, TABLE_4_SE[inference], rtol=0.15)


@pytest.mark.filterwarnings("ignore::frequentist.IdentificationWarning")
@pytest.mark.parametrize("censoring_mean", [200, 60, 15])
@pytest.mark.parametrize("unit", [0.001, 4])
def test_an_intercept_alone_is_the_kaplan_meier_quantile(censoring_mean, unit):
    rng, taus = np.random.default_rng(0), np.arange(0.0317, 0.95, 0.06)
    for _ in range(8):
        t, c = np.ceil(rng.exponential([[100], [censoring_mean]], (2, 150)) / unit) * unit
        time, event = np.minimum(t, c), t <= c
        expected = [oracles.curve_quantile(*oracles.kaplan_meier(time, event), tau) for tau in taus]
        fit = ClusteredSurvival("time ~ 1", {"time": time, "event": event}, event="event").fit(
            taus, inference=None
        )
        np.testing.assert_allclose(np.exp(fit.coef["Intercept"]), expected, rtol=1e-10)


def test_censoring_strata_give_each_arm_its_own_kaplan_meier_quantile():
    data, taus = load("retinopathy"), [0.07, 0.15, 0.22, 0.3]
    fit = ClusteredSurvival("futime ~ trt", data, event="status", censoring_strata="trt").fit(
        taus, inference=None
    )
    for arm, rows in data.groupby("trt"):
        curve = oracles.kaplan_meier(rows["futime"].to_numpy(), rows["status"].to_numpy() == 1)
        expected = [oracles.curve_quantile(*curve, tau) for tau in taus]
        np.testing.assert_allclose(fit.predict({"trt": [arm]})["estimate"], expected)


def test_without_censoring_the_objective_is_that_of_r_rq():
    for row in pd.read_csv(Path(__file__).parents[1] / "fixtures/rq.csv").itertuples():
        plain = ClusteredSurvival(row.formula, load(row.data).assign(seen=1), event="seen", link="identity")
        residuals = plain.design.y - plain.design.x @ plain.fit(row.tau, inference=None).coef.iloc[0]
        assert oracles.check_loss(residuals, row.tau) == pytest.approx(row.objective, rel=1e-10)


def test_the_median_of_retinopathy_is_not_identified():
    eyes = ClusteredSurvival("futime ~ trt", load("retinopathy"), event="status", cluster="id")
    with pytest.warns(IdentificationWarning, match="tau 0.4, 0.5"):
        fit = eyes.fit([0.3, 0.4, 0.5], inference=None)
    assert fit.coef.notna().to_numpy().tolist() == [[True, True], [False, False], [False, False]]


@pytest.mark.parametrize("working", [np.eye(3), W], ids=["identity", "matrix"])
@pytest.mark.parametrize("stratified", [False, True])
def test_score_covariance_is_the_formula_of_section_2_3(working, stratified):
    data, tau = clustered(1).round({"time": 1}), 0.4
    fit = model(data, "time ~ z + age", censoring_strata="site" if stratified else None).fit(
        tau, working=working, inference=None
    )
    strata = data["site"].to_numpy() * stratified
    v, e, _, fitted = literal(data, fit.coef.iloc[0].to_numpy(), tau, working, strata)
    time, event, xi = data["time"].to_numpy(), data["event"].to_numpy(), v * e[:, None]
    for t, s in set(zip(time[~event], strata[~event], strict=True)):
        censored = (time == t) & ~event & (strata == s)
        at_risk = (time > t) & (strata == s) | censored
        martingale = censored - at_risk * censored.sum() / at_risk.sum()
        xi += (1 - tau) * np.outer(martingale, v[(fitted > t) & (strata == s)].sum(axis=0) / at_risk.sum())
    xi = pd.DataFrame(xi).groupby(data["cluster"].to_numpy()).sum().to_numpy()
    np.testing.assert_allclose(fit.score_covariance(), xi.T @ xi / len(xi), atol=1e-9)


@pytest.mark.parametrize("working", ["independence", W], ids=["independence", "matrix"])
def test_the_estimate_is_as_near_a_root_as_one_rows_jump(working):
    for seed in range(6):
        data, tau = clustered(seed, n=60), 0.4
        beta = model(data, "time ~ z + age").fit(tau, working=working, inference=None).coef.iloc[0].to_numpy()
        v, e, g, fitted = literal(data, beta, tau, np.eye(3) if isinstance(working, str) else working)
        on_plane = np.abs(data["time"].to_numpy() - fitted) < 1e-8
        gap = lsq_linear((v / g[:, None])[on_plane].T, e @ v, bounds=(0, 1)).fun
        assert np.linalg.norm(gap) < np.median(np.linalg.norm(v, axis=1) / g)


def test_exchangeable_is_the_inverse_of_the_scores_correlation():
    rng = np.random.default_rng(2)
    data = YinCai(n=60, size=3, rho=0.8)(rng).assign(age=rng.normal(size=180))
    survival = model(data, "time ~ z + age")
    e = literal(data, survival.fit(inference=None).coef.iloc[0].to_numpy(), 0.5)[1].reshape(-1, 3)
    products = (e - e.mean()).T @ (e - e.mean())
    rho = products[np.triu_indices(3, 1)].mean() / np.diag(products).mean()
    found = survival.fit(working="exchangeable", inference=None)
    assert found.diagnostics["working_correlation"].iloc[0] == pytest.approx(rho)
    inverse = np.linalg.inv((1 - rho) * np.eye(3) + rho)
    explicit = survival.fit(working=inverse / inverse[0, 0], inference=None)
    np.testing.assert_allclose(found.coef, explicit.coef)
    np.testing.assert_allclose(found.score_covariance(), explicit.score_covariance())


@pytest.fixture(scope="module")
def sampling():
    """A design whose clusters matter, and the true spread of each working matrix's estimates."""
    design, rng = YinCai(n=100, size=4, rho=0.7, censoring=0.4), np.random.default_rng(3)
    models = [model(design(rng)) for _ in range(200)]
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # one set in a hundred fails a check
        estimates = {
            working: np.array([each.fit(working=working, inference=None).coef.iloc[0] for each in models])
            for working in ("independence", "exchangeable")
        }
    return models, estimates


@pytest.mark.parametrize("working", ["independence", "exchangeable"])
@pytest.mark.parametrize("inference", ["bootstrap", "perturbation", "pivot"])
def test_standard_errors_match_the_true_spread(sampling, inference, working):
    models, estimates = sampling
    np.testing.assert_allclose(estimates[working].mean(axis=0), [2, 1], atol=0.04)
    found = [
        each.fit(inference=inference, working=working, n_resamples=50, seed=0).se.iloc[0]
        for each in models[:25]
    ]
    np.testing.assert_allclose(np.mean(found, axis=0), estimates[working].std(axis=0), rtol=0.2)


@pytest.mark.parametrize("inference", ["bootstrap", "perturbation"])
def test_a_second_stage_adds_the_variation_within_clusters(sampling, inference):
    one, two = (sampling[0][0].fit(inference=inference, stages=k, seed=0).se["z"].iloc[0] for k in (1, 2))
    assert 1.15 < two / one < 2.2
