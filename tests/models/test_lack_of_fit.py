import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bqr
from frequentist.inference.cumulative_residuals import Equation, _tail
from frequentist.models.misfit_search import search
from frequentist.results.assumptions import check_table

pytestmark = pytest.mark.filterwarnings("ignore::frequentist.DataWarning")

MODELS = {
    "Longitudinal": lambda right, data: bqr.Longitudinal(f"y ~ {right}", data, cluster="id"),
    "DetectionLimit": lambda right, data: bqr.DetectionLimit(f"y ~ {right}", data, cluster="id", lower=-0.5),
    "ClusteredSurvival": lambda right, data: bqr.ClusteredSurvival(
        f"time ~ {right}", data, event="event", cluster="id"
    ),
    "SemiCompeting": lambda right, data: bqr.SemiCompeting(
        f"time ~ {right}", data, event="event", terminal_time="last", terminal_event="died", kendall=0
    ),
    "DependentCensoring": lambda right, data: bqr.DependentCensoring(
        f"time ~ {right}", data, event="event", dependent="left", kendall=0
    ),
}


def table(rng, extra=lambda data: 0, n=400, correlation=0.5):
    subject = np.arange(n) // 4
    data = pd.DataFrame(
        {"a": rng.uniform(-2, 2, n), "b": rng.normal(size=n), "arm": subject % 2, "id": subject}
    )
    data["site"] = rng.choice(["north", "east", "west"], n)
    data["dose"] = rng.integers(-2, 3, n)
    error = np.sqrt(correlation) * rng.normal(size=n)[subject] + np.sqrt(1 - correlation) * rng.normal(size=n)
    y = 0.3 * data["a"] + extra(data) + 0.6 * error
    death, end = np.exp(2.5 + rng.normal(size=n)), rng.uniform(0, 60, n)
    last = np.minimum(death, end)
    event = np.exp(y) <= last
    return data.assign(
        y=y,
        time=np.minimum(np.exp(y), last),
        event=event,
        last=last,
        died=death <= end,
        left=~event & (death <= end),
    )


def linearity(result):
    checks = result.assumptions()
    return checks[checks["check"] == "linear quantile"]


def check(model, tau=0.5):
    return check_table(model.slow_checks(np.array([tau]))).set_index("check").loc["linear quantile"]


def offered(remedy):
    return re.search(r'"\w+ ~ (.*)"', remedy)[1]


def p_value(model, tau=0.5):
    return search(model.problem(tau), model.recorded_response()[1] == 0).p_value


@pytest.mark.parametrize("name", MODELS)
def test_every_model_finds_a_missed_curve_and_its_remedy_works(name):
    rng = np.random.default_rng(0)
    assert check(MODELS[name]("dose + arm", table(rng, correlation=0)))["holds"]
    data = table(rng, lambda data: 0.3 * data["dose"] ** 2, correlation=0)
    fit = MODELS[name]("dose + arm", data).fit(inference=None)
    with pytest.warns(bqr.DataWarning, match="'linear quantile' fails at tau 0.5.* along 'dose'"):
        found = linearity(fit).iloc[0]
    assert not found["holds"] and offered(found["remedy"]) == "dose + arm + I(dose**2)"
    assert check(MODELS[name](offered(found["remedy"]), data))["holds"]


@pytest.mark.parametrize(
    ("right", "extra", "expected"),
    [
        ("a + b", lambda d: np.sin(3 * d["a"]), "bs(a, df=10) + b"),
        ("a + b + arm", lambda d: d["a"] * d["arm"], "a + b + arm + a:arm"),
        ("np.exp(a / 9) + site", lambda d: d["a"] * (d["site"] == "east"), "np.exp(a / 9):site"),
        ("a * C(arm)", lambda d: (2 * d["arm"] - 1) * d["a"] ** 2, "I(a**2):C(arm)"),
        ("{a + 1} + b", lambda d: d["b"] ** 2, "I(a + 1) + b + I(b**2)"),
        ("a + b", lambda d: (d["a"] + d["b"]) ** 2, "I(b**2)"),
        ("dose", lambda d: d["dose"] % 2, "C(dose)"),
        ("0 + a", lambda d: 2, "y ~ a"),
        (
            "(arm + I(a > 0) + I(b > 0))**2",
            lambda d: 3 * d["arm"] * (d["a"] > 0) * (d["b"] > 0) - 0.3 * d["a"],
            "",
        ),
    ],
)
def test_the_remedy_mends_what_was_missed(right, extra, expected):
    data = table(np.random.default_rng(1), extra, n=800)
    found = check(MODELS["Longitudinal"](right, data))
    assert not found["holds"] and expected in found["remedy"] and "another scale" not in found["remedy"]
    assert check(MODELS["Longitudinal"](offered(found["remedy"]), data))["holds"]


def test_the_remedy_is_a_formula_that_few_events_can_bear():
    pbc = bqr.datasets.load("pbc")
    model = partial(bqr.DependentCensoring, data=pbc, event="status == 2", dependent="status == 1", kendall=0)
    found = check(model("time ~ age + bili"), 0.25)
    assert offered(found["remedy"]) == "age + bili + np.log(bili)"
    assert check(model("time ~ age + bili + np.log(bili)"), 0.25)["p_value"] > 0.05


def test_a_formula_with_unknown_code_is_not_evaluated_again():
    data = table(np.random.default_rng(1), lambda d: d["a"] ** 2)
    found = check(MODELS["Longitudinal"]("a + np.cumsum(b)", data))
    assert found["remedy"] == "Add a curve in 'a', such as I(a**2), or transform it."


@pytest.mark.parametrize("right", ["1", "arm", "arm * site", "I(a > 0)", "C(dose)"])
def test_a_saturated_model_has_nothing_to_check(right):
    found = check(MODELS["Longitudinal"](right, table(np.random.default_rng(0), lambda d: d["a"] ** 2)))
    assert found["holds"] and np.isnan(found["statistic"]) and np.isnan(found["p_value"])


def test_the_p_value_is_that_of_normal_multipliers_by_cluster():
    rng = np.random.default_rng(2)
    data = table(rng, lambda d: 0.1 * d["a"] ** 2, n=4000)
    problem = MODELS["Longitudinal"]("a", data).problem(0.5)
    x, r = problem.x, (problem.y - problem.x @ problem.solve()).round(9)
    q = 1.0 * (data["a"].to_numpy() <= np.linspace(-1.6, 1.6, 9)[:, None])
    e = np.sign(r) / 2
    rest = q - np.linalg.lstsq(x, q.T, rcond=None)[0].T @ x.T
    totals = pd.DataFrame((rest * e).T).groupby(data["id"]).sum().to_numpy()
    null = np.sum((rng.normal(size=(4000, 1000)) @ totals) ** 2, axis=1)
    equation = Equation(
        problem.design.rows.xt, r, problem.w, problem.a, np.ones(4000, bool), problem.design.clusters
    )
    (found,) = equation.misfits([q])
    assert found.statistic == pytest.approx(np.sum(totals.sum(axis=0) ** 2) / null.mean(), rel=0.06)

    covariance = totals.T @ totals
    for level in (0.1, 0.02):
        cut = np.quantile(null, 1 - level) / np.trace(covariance)
        assert _tail(cut, covariance / np.trace(covariance)) == pytest.approx(level, rel=0.25)


@pytest.mark.parametrize(
    ("tau", "response"),
    [
        (0.5, lambda d: d["y"]),
        (0.5, lambda d: (d["y"] - 0.3 * d["a"]) * np.exp(1.2 * d["a"])),  # the density varies a hundredfold
        (0.95, lambda d: d["y"]),
    ],
)
def test_the_size_holds(tau, response):
    rng = np.random.default_rng(0)
    tables = (table(rng, n=240, correlation=0.8) for _ in range(60))
    models = (MODELS["Longitudinal"]("a + arm + I(id % 7)", d.assign(y=response(d))) for d in tables)
    assert np.mean([p_value(each, tau) < 0.1 for each in models]) <= 0.17


def test_a_small_cell_with_no_row_in_the_tail_is_no_alarm():
    """All of 20 rows lie below their 0.95 quantile in a third of samples."""
    rng, row = np.random.default_rng(0), np.arange(2000)
    data = pd.DataFrame({"a": row < 500, "b": (row < 20) | (row >= 1500), "y": rng.normal(size=2000)})
    data.loc[:19, "y"] = -np.abs(data.loc[:19, "y"])
    assert p_value(bqr.Longitudinal("y ~ a + b", data), 0.95) > 0.1


def test_a_mass_of_ties_may_vary_with_a_covariate():
    rng = np.random.default_rng(0)
    data = table(rng, n=2000)
    cost = rng.gamma(2, size=2000) * (rng.random(2000) < 0.11 * data["a"] ** 2)  # the median is 0 everywhere
    assert p_value(MODELS["Longitudinal"]("a", data.assign(y=cost))) > 0.5


def test_rows_of_weight_zero_do_not_count():
    data = table(np.random.default_rng(0), lambda d: 5 * (d["a"] > 1))
    inside = data["a"] <= 1
    weighted = search(MODELS["Longitudinal"]("a + b", data).problem(0.5, 1.0 * inside), np.ones(400, bool))
    assert weighted.p_value == pytest.approx(p_value(MODELS["Longitudinal"]("a + b", data[inside])))
    assert weighted.p_value > 0.05


def test_a_larger_variance_over_resamples_is_used():
    rng = np.random.default_rng(0)
    problem = MODELS["Longitudinal"]("a", table(rng, lambda d: 0.2 * d["a"] ** 2)).problem(0.5)
    exact = np.ones(400, bool)

    def statistic(sd):
        weights = 1 + sd * rng.normal(size=(400, 100))[:, problem.design.clusters.codes]
        return search(problem, exact, [replace(problem, w=u, a=u / 2) for u in weights]).statistic

    plain = search(problem, exact).statistic
    assert statistic(0.5) == plain
    assert statistic(2) == pytest.approx(plain / 4, rel=0.2)


def test_it_repeats_whatever_the_order_of_the_rows_and_the_units():
    data = table(np.random.default_rng(0))
    other = data.sample(frac=1, random_state=1).assign(
        a=lambda d: 1e4 * d["a"] + 7e5, y=lambda d: d["y"] / 1e3
    )
    found = [check(MODELS["Longitudinal"]("a + b + site", each), 0.3) for each in (data, other)]
    assert found[0]["statistic"] == pytest.approx(found[1]["statistic"], rel=1e-6)


def test_the_taus_share_one_level():
    data = table(np.random.default_rng(5), lambda d: 0.12 * d["a"] ** 2)
    found = linearity(MODELS["Longitudinal"]("a", data).fit(np.arange(1, 20) / 20, inference=None))
    assert found["p_value"].between(0.01 / 19, 0.01).any()
    assert found["holds"].tolist() == (found["p_value"] >= 0.01 / 19).tolist()


def test_a_posterior_has_the_same_check():
    model = MODELS["Longitudinal"]("a", table(np.random.default_rng(0), lambda d: d["a"] ** 2))
    posterior = bqr.sample(model, 0.5, seed=1)
    assert linearity(posterior).iloc[0].drop("check").to_dict() == check(model).to_dict()
