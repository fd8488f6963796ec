import numpy as np
import oracles
import pandas as pd
import pytest

from bqr.datasets import load
from frequentist import Copula, DataError, DataWarning, IdentificationWarning, SemiCompeting
from frequentist.simulation import Hsieh

FAMILIES = ["clayton", "frank", "gumbel"]
COLUMNS = {"event": "event", "terminal_time": "terminal_time", "terminal_event": "terminal_event"}


def arrays(data):
    return [data[name].to_numpy() for name in ("time", "event", "terminal_time", "terminal_event")]


def printed_weights(data, family, kendall, side):
    """δ/Ĥ by (4) and (5), with Ŝ_T and Ŝ_W just before each event ("left") or just after it ("right")."""
    x, event, y, terminal = arrays(data)

    def at_events(times, curve):
        return np.append(1, curve)[np.searchsorted(times, x[event], side)]

    margin = at_events(*oracles.copula_graphic(x, event, terminal & ~event, family, kendall))
    joint = at_events(*oracles.kaplan_meier(x, event | terminal))
    g = [oracles.censoring_left_limit(y, terminal, t) for t in x[event]]
    slope, weights = oracles.generator(family, kendall)[1], np.zeros(len(x))
    weights[event] = slope(joint) / slope(margin) / g
    return weights


def continuous(n, seed):
    """log T = −1 + age + 0.3 arm + U(−0.5, 0.5), with a death rate that depends on age too."""
    rng = np.random.default_rng(seed)
    age, arm, (u, v) = rng.random(n), rng.integers(2, size=n), Copula("clayton", 0.5).sample(n, rng).T
    t, d, c = np.exp(-0.5 + age + 0.3 * arm - u), -(1 + age) * np.log(v), rng.uniform(0, 12, n)
    y = np.minimum(d, c)
    columns = {"time": np.minimum(t, y), "event": t <= y, "terminal_time": y, "terminal_event": d <= c}
    return pd.DataFrame({**columns, "age": age, "arm": arm})


def test_bmt():
    with pytest.warns(DataWarning, match="ends before"):
        model = SemiCompeting(
            "t2 ~ C(group)", load("bmt"), event="d2", terminal_time="t1", terminal_event="d1"
        )
    with pytest.warns(IdentificationWarning, match="tau 0.5"):
        fit = model.fit([0.1, 0.3, 0.5], inference=None)
    np.testing.assert_allclose(fit.kendall, 0.75, atol=0.011)
    np.testing.assert_allclose(fit.coef, [[4.69, 0.82, -0.82], [5.44, 1.18, -0.71], [np.nan] * 3], atol=0.005)
    lower, upper = (
        [[4.109, 0.700, -1.137], [5.222, 0.532, -0.936]],
        [[5.080, 1.691, 0.191], [6.169, 1.894, 0.380]],
    )
    assert (
        (fit.coef.to_numpy()[:2] > lower) & (fit.coef.to_numpy()[:2] < upper)
    ).all()  # Table 6's intervals


@pytest.mark.filterwarnings("ignore::frequentist.IdentificationWarning")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("fixed", [None, 0, 0.4])
@pytest.mark.parametrize("formula", ["time ~ 1", "time ~ C(rx)"])
def test_a_saturated_fit_is_the_copula_graphic_quantile(family, fixed, formula):
    names = {"rtime": "time", "recur": "event", "dtime": "terminal_time", "death": "terminal_event"}
    data = load("colon").rename(columns=names).astype({"event": bool, "terminal_event": bool}).iloc[:400]
    taus = [0.0517, 0.2113, 0.3371, 0.9]
    fit = SemiCompeting(formula, data, copula=family, kendall=fixed, weighting="jump", **COLUMNS).fit(
        taus, inference=None
    )
    strata = [data] if formula == "time ~ 1" else [rows for _, rows in data.groupby("rx")]
    for rows, kendall in zip(strata, fit.kendall, strict=True):
        x, event, _, terminal = arrays(rows)
        times, curve = oracles.copula_graphic(x, event, terminal & ~event, family, kendall)
        expected = [oracles.curve_quantile(times, curve, tau) for tau in taus]
        np.testing.assert_allclose(fit.predict(rows.iloc[:1])["estimate"], expected)


@pytest.mark.parametrize("family", FAMILIES)
def test_with_no_covariate_the_default_is_near_the_copula_graphic_quantile(family):
    data, taus = Hsieh(copula=family, n=1000)(np.random.default_rng(7)).query("z == 0"), [0.1, 0.3, 0.5]
    fit = SemiCompeting("time ~ 1", data, copula=family, **COLUMNS).fit(taus, inference=None)
    x, event, _, terminal = arrays(data)
    curve = oracles.copula_graphic(x, event, terminal & ~event, family, fit.kendall.iloc[0])
    for tau, found in zip(taus, np.exp(fit.coef["Intercept"]), strict=True):
        assert (
            oracles.curve_quantile(*curve, tau - 0.015)
            <= found
            <= oracles.curve_quantile(*curve, tau + 0.015)
        )


@pytest.mark.parametrize("family", FAMILIES)
def test_each_stratum_has_its_own_association(family):
    data = Hsieh(copula=family)(np.random.default_rng(0))

    def weight(x, y):
        return np.exp(-x - y)

    fit = SemiCompeting("time ~ z", data, copula=family, pair_weight=weight, **COLUMNS).fit(inference=None)
    expected = [
        oracles.concordance_root(*arrays(rows), family, weight=weight) for _, rows in data.groupby("z")
    ]
    np.testing.assert_allclose(fit.kendall, expected, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_weights_are_those_of_the_printed_formula(family):
    """Away from the first and last events, where a tangent may give way to the jump."""
    data = Hsieh(copula=family, n=1000)(np.random.default_rng(1)).query("z == 0")
    middle = data["time"].between(*data["time"][data["event"]].quantile([0.1, 0.9])).to_numpy()
    with np.errstate(all="ignore"):
        expected = {side: printed_weights(data, family, 0.5, side) for side in ("left", "right")}
    expected["jump"] = (expected["left"] + expected["right"]) / 2
    for weighting, weights in expected.items():
        model = SemiCompeting("time ~ 1", data, copula=family, kendall=0.5, weighting=weighting, **COLUMNS)
        found = model.problem(0.3).w
        np.testing.assert_allclose(found[middle], weights[middle], rtol=0.02 if weighting == "jump" else 1e-7)
        assert not found[~data["event"]].any()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_estimate_minimises_the_weighted_objective(family):
    model = SemiCompeting("time ~ age + arm", continuous(200, 2), copula=family, **COLUMNS)
    x, y, w = model.design.x, model.design.y, model.problem(0.3).w
    c = (w - 0.3) @ x
    beta = model.fit(0.3, inference=None).coef.iloc[0].to_numpy()
    assert oracles.hinge(x, y, w, c, beta) == pytest.approx(oracles.highs(x, y, w, c))


@pytest.mark.parametrize("family", ["clayton", "frank"])
def test_the_bias_is_far_below_the_naive_estimators(family):
    design, rng = Hsieh(copula=family, kendall=0.7, tau=0.3), np.random.default_rng(3)
    estimators = design.estimators(n_resamples=0)
    sets = [design(rng) for _ in range(100)]
    bias = {
        name: np.mean([fit(data)["estimate"] + 1 for data in sets], axis=0)
        for name, fit in estimators.items()
    }
    models = [SemiCompeting("time ~ z", data, copula=family, weighting="jump", **COLUMNS) for data in sets]
    assert np.abs(np.mean([each.problem(0.3).solve() + 1 for each in models], axis=0)).max() < 0.015
    assert np.linalg.norm(bias["proposed"]) < 0.5 * np.linalg.norm(bias["naive"])


def test_the_kernel_version_recovers_a_known_slope():
    models = [SemiCompeting("time ~ age + arm", continuous(600, seed), **COLUMNS) for seed in range(25)]
    fits = [each.fit(inference=None) for each in models]
    np.testing.assert_allclose(np.mean([fit.coef.iloc[0] for fit in fits], axis=0), [-1, 1, 0.3], atol=0.06)
    np.testing.assert_allclose(np.mean([fit.kendall for fit in fits]), 0.5, atol=0.05)
    assert list(models[0].bandwidth) == ["age"]


def test_the_kernel_version_is_free_of_units_and_sign():
    data = continuous(300, 4)
    first, second = (
        SemiCompeting("time ~ age + arm", each, **COLUMNS).fit(inference=None).coef
        for each in (data, data.assign(age=-100 * data["age"]))
    )
    np.testing.assert_allclose(second * [1, -100, 1], first)


def test_a_small_stratum_is_refused_with_a_remedy():
    data = continuous(60, 5).assign(arm=np.arange(60) < 4)
    with pytest.raises(DataError, match="Merge rare"):
        SemiCompeting("time ~ arm", data, estimator="hsieh", **COLUMNS)


def test_the_bootstrap_matches_the_papers_spread_and_gives_both_intervals():
    design, rng = Hsieh(tau=0.3), np.random.default_rng(6)
    fits = [
        SemiCompeting("time ~ z", design(rng), **COLUMNS).fit(0.3, n_resamples=100, seed=0) for _ in range(30)
    ]
    np.testing.assert_allclose(np.mean([fit.se.iloc[0] for fit in fits], axis=0), [0.0391, 0.0500], rtol=0.15)
    draws, estimate = fits[0].resamples[:, 0], fits[0].coef.iloc[0]
    np.testing.assert_allclose(
        fits[0].summary("normal")["upper"], estimate + 1.959964 * draws.std(axis=0, ddof=1)
    )
    np.testing.assert_allclose(fits[0].summary("percentile")["lower"], np.quantile(draws, 0.025, axis=0))
