import numpy as np
import oracles
import pytest
from relapses import COLUMNS, model_of, trial, truth

from frequentist import (
    Copula,
    DataError,
    DataWarning,
    IdentificationWarning,
    SemiCompeting,
)
from frequentist.estimators import martingale, peng_huang
from frequentist.estimators.ji_grid import grid_points

SLOPES = [0.5, -0.5, 0.3]
DEATH = [0.3, 0.3, -0.3, -0.3]


def small(seed=0, n=250, **options):
    return trial(seed, n, SLOPES, DEATH, binary=1, **options)


@pytest.mark.parametrize(("copula", "kendall"), [("clayton", 0.6), ("gumbel", 0.4), ("frank", -0.5)])
def test_it_recovers_the_truth_that_independence_misses(copula, kendall):
    model = model_of(small(1, 8000, copula=copula, kendall=kendall), copula=copula)
    fit = model.fit(0.4, inference=None)
    assert fit.kendall["all"] == pytest.approx(kendall, abs=0.04)
    np.testing.assert_allclose(fit.coef.iloc[0], truth(0.4, SLOPES), atol=0.09)
    assert np.abs(model.with_kendall(0).problem(0.4).solve() - truth(0.4, SLOPES)).max() > 0.1


def test_independence_gives_peng_and_huangs_estimate():
    data = small()
    model = model_of(data, kendall=0)
    design, taus = model.design, np.array([0.2, 0.413])
    plain = peng_huang.estimate(
        peng_huang.prepare(design.rows, design.y, model.event, taus), np.ones(250), False
    )
    np.testing.assert_allclose(model.fit(taus, inference=None).coef, plain.at_taus @ design.unwhiten.T)


@pytest.mark.parametrize("copula", ["clayton", "frank", "gumbel"])
def test_with_no_covariate_it_is_near_the_copula_graphic_quantile(copula):
    data = trial(2, 3000, [], [0.3], binary=0, copula=copula)
    fit = model_of(data, copula=copula, kendall=0.5, estimator="martingale").fit([0.2, 0.5], inference=None)
    time, event, died = (data[name].to_numpy() for name in ("time", "event", "died"))
    curve = oracles.copula_graphic(time, event, died & ~event, copula, 0.5)
    for tau, found in np.exp(fit.coef["Intercept"]).items():
        assert (
            oracles.curve_quantile(*curve, tau - 0.02) <= found <= oracles.curve_quantile(*curve, tau + 0.02)
        )


def test_an_arm_with_few_deaths_leaves_the_other_adjusted():
    """Peng & Huang's path for death ends at a tau of about 0.03 here, where the treated arm runs out."""
    design = {"death": [0, 3, -0.3, 0], "binary": 1, "copula": "gumbel", "follow_up": (2, 4)}
    models = [model_of(trial(seed, 1500, SLOPES, **design), copula="gumbel") for seed in range(8)]
    fits = [model.fit(0.4, inference=None) for model in models]
    np.testing.assert_allclose([fit.kendall["all"] for fit in fits], 0.5, atol=0.1)
    np.testing.assert_allclose(
        np.mean([fit.coef.iloc[0] for fit in fits], axis=0), truth(0.4, SLOPES), atol=0.07
    )


def test_the_association_equation_is_the_literal_sum():
    model = model_of(small(4, 120), copula="frank")
    data = model._method._data
    weights = np.random.default_rng(0).exponential(size=120)
    sample = martingale._WeightedSample(data, weights)
    points = grid_points(sample.step, fine=True)
    path = sample.path(0.45, np.array([points[-1]])).beta
    excess = total = 0.0
    for j in range(0, len(path), 4):
        s = path[j] @ data.rows.xt
        observed = np.where(np.isclose(data.y, s, atol=1e-10, rtol=0), 0.5, data.y > s)
        t = sample.deaths[:, 1:-1]
        nu = points[1 : 1 + t.shape[1]]
        expected = Copula("frank", 0.45).joint(1 - points[j + 1], 1 - nu) / (1 - nu)
        counted = (s[:, None] <= t + 1e-10) & (t < data.end[:, None] - 1e-10)
        mass = counted * weights[:, None] * np.diff(nu, prepend=0) * (points[j + 1] - points[j])
        excess += np.sum(mass * (observed[:, None] - expected))
        total += mass.sum()
    assert sample.excess(0.45) == pytest.approx(excess / total)


def test_the_search_for_kendall_finds_one_root_from_either_side():
    data = model_of(small(5))._method._data
    from_below, from_above = (martingale.estimate_kendall(data, np.ones(250), start) for start in (0, 0.99))
    assert from_below == pytest.approx(from_above)
    sample = martingale._WeightedSample(data, np.ones(250))
    assert sample.excess(from_below - 0.02) > 0 > sample.excess(from_below + 0.02)


def test_the_estimate_minimises_its_problem():
    problem = model_of(small(6)).problem(0.333)
    least = oracles.highs(problem.x, problem.y, problem.w, problem.c)
    assert oracles.hinge(problem.x, problem.y, problem.w, problem.c, problem.solve()) == pytest.approx(least)


def test_weights_count_as_copies_of_rows():
    data = small(7)
    counts = np.random.default_rng(1).poisson(size=len(data))
    copied = model_of(data.loc[data.index.repeat(counts)]).problem(0.3).solve()
    np.testing.assert_allclose(model_of(data).problem(0.3, counts).solve(), copied)


def test_it_is_free_of_units_and_of_the_order_of_rows():
    data = small(8)
    other = data.assign(time=365 * data["time"], end=365 * data["end"], x1=-100 * data["x1"]).iloc[::-1]
    first, second = (model_of(each).fit(0.3, inference=None) for each in (data, other))
    np.testing.assert_allclose(second.kendall, first.kendall)
    np.testing.assert_allclose(second.coef * [1, 1, -100, 1] - [np.log(365), 0, 0, 0], first.coef)


def test_negative_dependence_holds_clayton_at_the_end_of_its_range():
    with pytest.warns(DataWarning, match='end of the clayton.*copula="frank"'):
        fit = model_of(small(9, copula="frank", kendall=-0.5)).fit(0.3, inference=None)
    assert fit.kendall["all"] == 0


def test_with_no_death_there_is_nothing_to_adjust_for():
    model = model_of(small(10).assign(died=False))
    fit = model.fit(0.3, inference=None)
    assert np.isnan(fit.kendall["all"])
    np.testing.assert_allclose(fit.coef, model.with_kendall(0.8).fit(0.3, inference=None).coef)


def test_an_association_that_cannot_be_estimated_is_refused_with_a_remedy():
    """Every death comes before every event."""
    data = small(11)[["time", "event", "end", "died"]]
    data = data.assign(
        died=~data["event"], time=data["time"] + 100 * data["event"], end=data["end"] + 100 * data["event"]
    )
    model = model_of(data, estimator="martingale")
    with pytest.raises(DataError, match="Fix it with `kendall`"):
        model.fit(0.3)
    assert np.isfinite(model.with_kendall(0.3).problem(0.3).solve()).all()


def test_a_quantile_that_one_arm_never_reaches_is_not_identified():
    data = trial(12, 400, [1.5, 0.1, 0.1], [1, 1, 0, 0], binary=1, follow_up=(2, 2))
    with pytest.warns(IdentificationWarning, match="tau 0.6.*usable range"):
        fit = model_of(data).fit([0.1, 0.6], inference=None)
    assert fit.coef.isna().all(axis=1).tolist() == [False, True]


def test_a_model_with_no_intercept_is_in_doubt():
    with pytest.warns(DataWarning, match="no intercept"):
        SemiCompeting("time ~ 0 + x1 + x2", small(), **COLUMNS).fit(0.02, inference=None)
    SemiCompeting("time ~ 0 + C(x0) + x1 + x2", small(), **COLUMNS).fit(0.3, inference=None)
