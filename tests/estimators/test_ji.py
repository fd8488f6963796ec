from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest

from bqr.datasets import load
from frequentist import Copula, DataError, DataWarning, DependentCensoring, IdentificationWarning
from frequentist.estimators import ji, ji_grid, ji_path
from frequentist.simulation import Ji

STEP = 0.04


def simulated(data, **options):
    return DependentCensoring("time ~ z1 + z2", data, event="event", dependent="dependent", **options)


def pbc(terms, **options):
    return DependentCensoring(
        f"time ~ {terms}", load("pbc"), event="status == 2", dependent="status == 1", **options
    )


def bmt(terms, **options):
    data = load("bmt").assign(died=lambda rows: (rows["d3"] == 1) & (rows["d2"] == 0))
    return DependentCensoring(f"t2 ~ {terms}", data, event="d2", dependent="died", **options)


def literal_path(x, y, own, other, family, kendall, truncate, u=1.0):
    """(2.11) by linear programming, with φ₁ integrated over each step and events on the plane half at risk.

    `other` holds each row's fitted quantiles of the other margin, (grid points, rows).
    """
    phi, _, _, inverse = oracles.generator(family, kendall)
    cap = other.max(axis=0) + 1e-9 if truncate else np.inf
    w, fitted, exposure, path = u * own * (y <= cap), np.full(len(y), -np.inf), 0.0, []
    for tau in np.arange(0, 1 - 1.5 * STEP, STEP):
        v = 1 - STEP * np.sum(other < fitted, axis=0)
        at_risk = u * (y >= fitted - 1e-9) * (fitted <= cap) * np.where(own & (y <= fitted + 1e-9), 0.5, 1)
        exposure += at_risk * np.log(inverse(phi(1 - tau) + phi(v)) / inverse(phi(1 - tau - STEP) + phi(v)))
        found = oracles.linprog(-y, A_eq=x.T, b_eq=(w - exposure) @ x, bounds=np.column_stack([0 * w, w]))
        if found.status != 0:
            break
        path.append(-found.eqlin.marginals)
        fitted = x @ path[-1]
    return np.array(path)


@pytest.mark.parametrize("family", ["clayton", "frank", "gumbel"])
@pytest.mark.parametrize("tail", ["hold", "truncate"])
def test_a_path_solves_equation_2_11(family, tail):
    rng = np.random.default_rng(0)
    data, u = Ji(copula=family)(rng), rng.exponential(size=200)
    model = simulated(data, copula=family, kendall=0.5, tail=tail, step=STEP)
    sample, design = model._arrays(np.array([0.2])), model.design
    alpha = np.array([[0.05 * (k - 6), 0.02 * (-1) ** k, 0.3] for k in range(13)])  # its quantiles cross
    other = ji_grid.fitted_quantiles(design.rows.xt, alpha @ design.factor.T, np.zeros(200), sample.grid)
    memo = ji_path.new_memo(24, 3, len(sample.event.events))
    found = ji_path.trace(sample.event, u, other, sample.grid, tail == "truncate", 24, memo, False).beta
    event = data["event"].to_numpy()
    expected = literal_path(design.x, design.y, event, alpha @ design.x.T, family, 0.5, tail == "truncate", u)
    assert len(expected) > 5
    np.testing.assert_allclose(found @ design.unwhiten.T, expected, atol=1e-7)


@pytest.mark.parametrize("tail", ["hold", "truncate"])
@pytest.mark.parametrize("censoring_model", ["quantile", "aft"])
def test_the_algorithms_alternate_as_printed(censoring_model, tail):
    """Algorithms A and B, transcribed, for as many rounds as the library took."""
    data = Ji(configuration=2, n=150)(np.random.default_rng(1))
    model = simulated(
        data, kendall=0.576, censoring_model=censoring_model, tail=tail, step=STEP, aft_range=(0.08, 0.28)
    )
    x, y, unwhiten = model.design.x, model.design.y, model.design.unwhiten
    event, dependent = data["event"].to_numpy(), data["dependent"].to_numpy()
    found = ji.estimate(model._arrays(np.array([0.2])), np.ones(150), False)

    def path(x, y, own, other):
        return literal_path(x, y, own, other, "clayton", 0.576, tail == "truncate" and len(other) > 0)

    def with_slopes(slopes, other):
        offset = x[:, 1:] @ slopes
        intercepts = path(x[:, :1], y - offset, dependent, other - offset)
        return np.column_stack([intercepts, np.tile(slopes, (len(intercepts), 1))])

    beta = np.empty((0, 3))
    for _ in range(found.rounds):
        alpha = path(x, y, dependent, beta @ x.T)
        if censoring_model == "aft":
            slopes = (
                alpha[1:7, 1:].mean(axis=0) if len(beta) else (unwhiten @ model._censoring_time.start)[1:]
            )
            alpha = with_slopes(slopes, beta @ x.T)
        beta = path(x, y, event, alpha @ x.T)
    assert found.converged.all() and found.rounds > 2
    np.testing.assert_allclose(found.event.beta @ unwhiten.T, beta, atol=1e-7)
    np.testing.assert_allclose(found.censoring.beta @ unwhiten.T, alpha, atol=1e-7)


def test_kendall_zero_is_r_peng_huang():
    """R decides by rounding whether an event on the plane is at risk, so a few grid points differ."""
    frozen = pd.read_csv(Path(__file__).parents[1] / "fixtures/peng_huang.csv", index_col="tau").iloc[:80]
    coef = pbc("I(age / 10) + np.log(bili)", kendall=0, step=0.01).fit(frozen.index, inference=None).coef
    np.testing.assert_allclose(coef.loc[0.3], [10.1362, -0.3947, -0.8383], atol=5e-5)
    gaps = np.abs(coef.to_numpy() - frozen.to_numpy()).max(axis=1)
    assert np.sum(gaps < 1e-6) >= 74


@pytest.mark.parametrize("family", ["clayton", "frank", "gumbel"])
@pytest.mark.parametrize("kendall", [0, 0.3, 0.6])
def test_with_no_covariate_it_is_the_copula_graphic_quantile_up_to_the_grid(family, kendall):
    data, taus = Ji(copula=family, n=500)(np.random.default_rng(2)), np.array([0.1, 0.3, 0.5])
    model = DependentCensoring(
        "time ~ 1", data, event="event", dependent="dependent", copula=family, kendall=kendall, step=0.0025
    )
    fit, (time, event, dependent) = model.fit(taus, inference=None), data.iloc[:, :3].to_numpy().T
    for result, own, other in ((fit, event, dependent), (fit.censoring, dependent, event)):
        curve = oracles.copula_graphic(
            time.astype(float), own.astype(bool), other.astype(bool), family, kendall
        )
        for tau, found in zip(taus, np.exp(result.coef["Intercept"]), strict=True):
            # A step of the grid, and two rows of the 500.
            low, high = (oracles.curve_quantile(*curve, tau + shift) for shift in (-0.0065, 0.0065))
            assert low - 1e-9 <= found <= high + 1e-9


@pytest.mark.parametrize("kendall", [0, 0.3, 0.6])
@pytest.mark.parametrize(("make", "column"), [(pbc, "sex"), (bmt, "group")])
def test_factors_alone_give_each_group_about_its_copula_graphic_quantile(make, column, kendall):
    model = make(f"C({column})", kendall=kendall)
    fit, data = model.fit(0.15, inference=None), model.design.data
    assert fit.diagnostics["converged"].all()
    for _, rows in data.groupby(column):
        here = (data[column] == rows[column].iloc[0]).to_numpy()
        time, event, either = model.design.response[here], model.event[here], model._either[here]
        curve = oracles.copula_graphic(time, event, either & ~event, "clayton", kendall)
        low, high = (oracles.curve_quantile(*curve, tau) for tau in (0.12, 0.18))
        assert low - 1e-6 <= fit.predict(rows.iloc[:1])["estimate"].iloc[0] <= high + 1e-6


def test_a_collapse_under_truncation_names_the_other_setting():
    with pytest.warns(IdentificationWarning, match='tail="hold"'):
        pbc("sex", kendall=0.3, tail="truncate").fit(0.15, inference=None)


@pytest.mark.parametrize("family", ["clayton", "frank"])
@pytest.mark.parametrize(("configuration", "censoring_model"), [(1, "quantile"), (2, "aft")])
def test_the_bias_is_far_below_peng_and_huangs(family, configuration, censoring_model):
    design, rng = Ji(configuration=configuration, copula=family), np.random.default_rng(3)
    truth = list(design.truth(0.3).values())
    models = [
        simulated(design(rng), copula=family, kendall=0.576, censoring_model=censoring_model)
        for _ in range(50)
    ]
    fits = [each.fit(0.3, inference=None) for each in models]
    bias = np.mean([[*fit.coef.iloc[0], *fit.censoring.coef.iloc[0]] for fit in fits], axis=0) - truth
    naive = np.mean([each.with_kendall(0).problem(0.3).solve() for each in models], axis=0) - truth[:3]
    assert np.abs(bias).max() < 0.07
    assert np.linalg.norm(bias[:3]) < 0.4 * np.linalg.norm(naive)


def test_a_tau_between_grid_points_does_not_move_the_others():
    model = pbc("I(age / 10) + np.log(bili)", kendall=0.3)
    alone, among = (model.fit(taus, inference=None).coef for taus in (0.3, [0.1 + 0.2, 0.123, 0.295]))
    np.testing.assert_array_equal(among.loc[0.3], alone.loc[0.3])


def test_the_adaptive_upper_quantile_is_the_last_that_has_an_estimate():
    model = bmt("C(group)", kendall=0.3)
    upper = model.fit(0.1, inference=None).diagnostics["tau_upper"].iloc[0]
    with pytest.warns(IdentificationWarning, match=f"to {upper:g}"):
        fit = model.fit([upper, upper + 0.01], inference=None)
    assert fit.diagnostics["identified"].tolist() == [True, False]


def test_a_fit_without_kendall_says_what_to_do():
    with pytest.raises(DataError, match=r"cannot supply.*sweep.*kendall_prior"):
        pbc("sex").fit()


def test_dropout_in_one_arm_alone_is_not_passed_off_as_robust():
    rng = np.random.default_rng(4)
    treated, (event, leave) = np.arange(2000) % 2, -np.log(Copula("clayton", 0.5).sample(2000, rng)).T
    leave = np.where(treated, leave, np.inf)
    data = {
        "time": np.minimum(event, leave),
        "event": event < leave,
        "left": leave < event,
        "treated": treated,
    }
    columns = {"event": "event", "dependent": "left", "kendall": 0.5}
    with pytest.warns(DataWarning, match="count as independent"):
        unadjusted = DependentCensoring("time ~ treated", data, censoring_model="quantile", **columns).fit(
            0.4, inference=None
        )
    remedied = DependentCensoring("time ~ treated", data, censoring_model="aft", **columns).fit(
        0.4, inference=None
    )
    assert abs(remedied.coef.loc[0.4, "treated"]) < 0.2 < unadjusted.coef.loc[0.4, "treated"]
