"""The papers' estimators and comparators, each against an independent calculation or a known property."""

import numpy as np
import pandas as pd
import pytest

import frequentist
from frequentist.simulation import FuWang, Hsieh, Ji, WangFygenson, YinCai, study


def draw(design):
    return design(np.random.default_rng(1))


@pytest.mark.parametrize(
    ("design", "options", "biased"),
    [
        (YinCai(n=400), {"tau": 0.3, "n_resamples": 0}, []),
        (Hsieh(n=1000, kendall=0.7, tau=0.3), {"n_resamples": 0}, ["naive"]),
        (WangFygenson(n=200, censoring=0.4), {"n_resamples": 0, "report": "estimates"}, ["naive1", "naive2"]),
        (FuWang(n=1000, errors="normal+chi2"), {"report": "estimates"}, []),
        (Ji(n=1000), {"tau": 0.3, "n_resamples": 0}, ["peng-huang"]),
    ],
)
def test_only_the_naive_estimators_miss_the_truth(design, options, biased):
    summary = study(design, design.estimators(**options), reps=12, seed=1).summary()
    assert (summary["failure_rate"] == 0).all()
    errors = summary["bias"].abs() / summary["sd"]
    assert errors.notna().all()
    worst = errors.groupby(summary["estimator"], sort=False).max()
    assert worst.index[worst > 2].tolist() == biased


def test_hsieh_naive_solves_its_equation():
    design = Hsieh(tau=0.3, n=101)
    data = draw(design)
    quantiles = []
    for _, group in data.groupby("z"):
        times = np.sort(group["time"][group["event"]])
        followed = np.array([(group["terminal_time"] > time).mean() for time in times])
        quantiles.append(np.log(times[np.argmax(np.cumsum(1 / followed) >= 0.3 * len(group))]))
    table = design.estimators()["naive"](data, seed=1)
    np.testing.assert_allclose(table["estimate"].cumsum(), quantiles)


def test_hsieh_naive_resamples_as_if_rows_were_repeated():
    design = Hsieh()
    data, build = draw(design), design.estimators()["naive"].keywords["model"]
    counts = np.random.default_rng(2).poisson(1, len(data))
    repeated = build(data.loc[data.index.repeat(counts)]).fit(0.3, inference=None).coef.to_numpy()
    model = build(data)
    resampled = model._refit(np.array([0.3]), counts[None].astype(float))[0] @ model.design.unwhiten.T
    np.testing.assert_allclose(resampled, repeated)


def test_hsieh_check_chooses_the_true_link():
    design = Hsieh(model="check", tau=0.5)
    summary = study(design, design.estimators(), reps=10, seed=1).summary().set_index("term")
    assert summary["mean"].to_dict() == {"log": 1, "identity": 0, "root": 0}
    assert summary.loc["log", "rejection"] < 0.3 < 0.8 < summary.loc["identity", "rejection"]


def test_wang_fygenson_comparators_see_the_right_data():
    design = WangFygenson(case=3, beta=1)
    data = draw(design)
    views = {"omniscient": data.assign(y=data["latent"]), "naive1": data, "naive2": data.query("y > limit")}
    for name, seen in views.items():
        plain = frequentist.Longitudinal("y ~ x + z", seen).fit(inference=None)
        pd.testing.assert_frame_equal(design.estimators(report="estimates")[name](data).coef, plain.coef)
    tests = design.estimators(report="tests")
    assert tests["independence"](data)["p_value"][0] < tests["rank"](data)["p_value"][0]
    assert tests["rank"](data)["p_value"][0] == design.estimators()["rank"](data).summary()["p_value"][2]


@pytest.mark.filterwarnings("ignore:The MLE may be on the boundary")
@pytest.mark.parametrize(
    "design", [FuWang(rho=0.7), FuWang(errors="chi2+chi2", balanced=False), FuWang(errors="t3")]
)
def test_the_quick_mixed_slope_is_that_of_statsmodels(design):
    pytest.importorskip("statsmodels")
    data = draw(design)
    full, quick = (
        design.estimators(report=report)["mixed"](data).iloc[0] for report in ("intervals", "estimates")
    )
    assert quick["estimate"] == pytest.approx(full["estimate"], abs=1e-4)
    assert full["upper"] - full["lower"] == pytest.approx(3.92 * full["std_error"], rel=1e-3)
