from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest

from bqr.datasets import load
from frequentist import DetectionLimit, IdentificationWarning
from frequentist.estimators import powell
from frequentist.simulation import WangFygenson
from frequentist.solver.screening import make_rows


def search(x, y, lower, upper, tau):
    """The objective, worked out afresh, at the minimiser that the search finds."""
    z = np.linalg.qr(x)[0] * np.sqrt(len(y))
    sample = powell.LimitedData(make_rows(np.ascontiguousarray(z.T)), y, lower + 0 * y, upper + 0 * y)
    beta, value = powell.minimise(sample, np.ones(len(y)), tau)
    assert value == pytest.approx(oracles.powell_loss(z, y, lower, upper, tau, beta))
    return value


@pytest.mark.parametrize("limits", ["lower", "upper", "both", "by row"])
def test_the_global_minimum_is_found(limits):
    rng, reached = np.random.default_rng(0), 0
    for _ in range(100):
        x, y, lower, upper, tau = oracles.small_censored_problem(rng, limits == "both")
        if limits == "upper":
            y, lower, upper = -y, -upper, -lower
        elif limits == "by row":
            lower = lower + rng.choice([0, 0.3], len(y))
            y = np.maximum(y, lower)
        reached += (
            search(x, y, lower, upper, tau) <= oracles.least_powell_loss(x, y, lower, upper, tau) + 1e-8
        )
    assert reached >= 99


def test_the_objective_is_never_above_that_of_r_crq():
    data = load("uti")
    data["y"] = np.log10(data["rna"]).clip(lower=np.log10(400))
    model = DetectionLimit("y ~ month + I(month**2)", data, cluster="id", lower=np.log10(400))
    for row in pd.read_csv(Path(__file__).parents[1] / "fixtures/powell.csv").itertuples():
        beta = model.fit(row.tau, inference=None).coef.iloc[0].to_numpy()
        found = oracles.powell_loss(model.design.x, model.design.y, np.log10(400), np.inf, row.tau, beta)
        assert np.isfinite(found) and not found > row.objective + 1e-8  # crq has no answer at tau 0.25


def test_values_beyond_a_limit_and_the_direction_of_the_scale_do_not_matter():
    data = WangFygenson(censoring=0.4)(np.random.default_rng(1))
    expected = DetectionLimit("y ~ x + z", data, lower="limit").fit(0.37, inference=None).coef
    beyond = DetectionLimit("latent ~ x + z", data, lower="limit").fit(0.37, inference=None).coef
    mirror = DetectionLimit("y ~ x + z", -data, upper=-data["limit"][0]).fit(0.63, inference=None).coef
    np.testing.assert_allclose(beyond, expected)
    np.testing.assert_allclose(mirror * [-1, 1, 1], expected)


def test_a_known_line_is_recovered_where_ignoring_the_limit_fails():
    design = WangFygenson(n=400, censoring=0.4, beta=1)
    data = design(np.random.default_rng(2))
    found, naive = (
        DetectionLimit("y ~ x + z", data, lower=limit).fit(inference=None).coef.iloc[0]
        for limit in ("limit", None)
    )
    np.testing.assert_allclose(found, [1, 10, 1], atol=0.3)
    assert naive["x"] < 8


def test_a_group_whose_quantile_lies_beyond_the_limit_is_not_identified():
    y = np.concatenate([np.arange(41.0) - 30, np.arange(41.0) + 1])
    model = DetectionLimit("y ~ arm", {"y": y, "arm": np.repeat([0, 1], 41)}, lower=0)
    with pytest.warns(IdentificationWarning, match="tau 0.5"):
        coef = model.fit([0.5, 0.9], inference=None).coef
    np.testing.assert_allclose(coef, [[np.nan, np.nan], [6, 31]])


@pytest.mark.parametrize(("above", "identified"), [(2, False), (4, False), (5, True), (9, True)])
def test_a_plane_through_a_handful_of_rows_is_not_identified(above, identified):
    x = np.arange(60.0)
    y = np.where(
        x >= 59 - above, 3 * (x - 58 + above) + np.cos(x), 0
    )  # `above` + 1 measured rows, on a steep line
    data = powell.LimitedData(DetectionLimit("y ~ x", {"x": x, "y": y}).design.rows, y, 0 * y, 0 * y + np.inf)
    assert powell.active_rows(data, powell.minimise(data, np.ones(60), 0.5)[0]).sum() == above + 1
    assert (
        np.isfinite(DetectionLimit("y ~ x", {"x": x, "y": y}, lower=0).problem(0.5).solve()).all()
        == identified
    )


def test_a_handful_is_judged_term_by_term_and_only_where_the_limit_is_the_cause():
    rng = np.random.default_rng(0)
    arm, x = np.repeat([0.0, 1.0], 50), rng.normal(size=100)
    xt = np.linalg.qr(np.c_[np.ones(100), x, arm])[0].T * 10
    assert powell.rests_on_a_handful(xt, np.arange(100) < 54)  # four of the second arm's fifty
    assert not powell.rests_on_a_handful(xt, np.arange(100) < 55)
    rare = np.linalg.qr(np.c_[np.ones(100), x, np.arange(100) < 3])[0].T * 10
    assert not powell.rests_on_a_handful(rare, np.arange(100) < 60)  # a level of three, all of them active
    assert not powell.rests_on_a_handful(xt[:2, :3], np.ones(3, bool))


def test_table_4(external):
    data = external("actg398")
    data = data.assign(early=np.minimum(data["calwk"], 2), late=np.maximum(data["calwk"] - 2, 0))
    formula, terms = (
        "logrna ~ early + late + early:double_pi + late:double_pi",
        ["early:double_pi", "late:double_pi"],
    )
    model = DetectionLimit(formula, data, cluster="patid", lower=np.log10(200))
    fit = model.fit([0.25, 0.4, 0.5, 0.6, 0.7], inference=None, working="exchangeable")
    expected = [[0.031, -0.042], [0.067, -0.118], [-0.009, -0.035], [-0.058, -0.016], [-0.051, -0.009]]
    np.testing.assert_allclose(fit.coef[terms], expected, atol=0.0005)
    assert (fit.diagnostics["objective"] < [760.073, 1098.688, 1233.823, 1245.005, 1143.515]).all()
    assert fit.diagnostics.loc[0.5, "delta"] == pytest.approx(0.37, abs=0.015)
    published = [[0.022, 0.001, 0.192, 0.291], [0.126, 0.900, 0.494, 0.708], [0.001, 0, 0.045, 0.173]]
    found = [fit.rank_test(tested)["p_value"].drop(0.25) for tested in (terms, *terms)]
    np.testing.assert_allclose(found, published, atol=0.05)
