"""`ClusteredSurvival` on studies that end: rows beyond follow-up, Peng & Huang's estimator, and the checks."""

from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats

import bqr
from bqr import ClusteredSurvival, DataError, DataWarning
from frequentist.estimators import yin_cai

FORMULA = "time ~ a + b + c"
TRUTH = [0, 0.7, 0.7, 0.7]


def trial(seed, n=3000, end=(5.5, 5.5), longer=1):
    """Pairs with three factors. The median of the cell that has all three is 8.2."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=(n, 3))
    error = (rng.normal(size=n // 2).repeat(2) + rng.normal(size=n)) / np.sqrt(2)
    time = np.exp(x @ TRUTH[1:] + 0.8 * error)
    last = rng.uniform(*end, n) * np.where(x[:, 0], longer, 1)
    table = pd.DataFrame(x, columns=["a", "b", "c"])
    return table.assign(time=np.minimum(time, last), event=time <= last, pair=np.arange(n) // 2)


def model(data, formula=FORMULA, **options):
    return ClusteredSurvival(formula, data, event="event", cluster="pair", **options)


def verdict(result, check):
    return result.assumptions().set_index("check").loc[check]


def test_with_a_fixed_end_it_is_quantile_regression_on_the_cells_inside_follow_up():
    data = trial(0, n=800)
    inside = data.eval("a + b + c < 3")
    fit = model(data).fit(inference=None)
    x, y = model(data).design.x[inside], np.log(data["time"][inside].to_numpy())
    assert oracles.check_loss(y - x @ fit.coef.iloc[0], 0.5) == pytest.approx(
        oracles.least_check_loss(x, y, 0.5)
    )
    assert fit.diagnostics["share_beyond_follow_up"].item() == pytest.approx(1 - inside.mean())
    assert fit.predict()["extrapolated"].tolist() == (~inside).tolist()


@pytest.mark.parametrize("end", [(5.5, 5.5), (2, 6)])
@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {}),
        ({}, {"inference": "perturbation"}),
        ({}, {"inference": "pivot", "working": "exchangeable"}),
        ({}, {"stages": 2}),
        ({"censoring_strata": "a"}, {}),
        ({"estimator": "peng-huang"}, {}),
    ],
)
def test_the_estimate_and_its_resamples_centre_on_the_truth(end, settings, options):
    fit = model(trial(1, end=end), **settings).fit(n_resamples=30, seed=1, **options)
    assert fit.se.to_numpy().max() < 0.09
    for centre in (fit.coef.iloc[0], np.nanmean(fit.resamples[:, 0], axis=0)):
        assert np.all(np.abs(centre - TRUTH) < 3 * fit.se.iloc[0])


@pytest.mark.filterwarnings("ignore::frequentist.ConvergenceWarning")
def test_the_papers_equation_is_biased_there_and_says_so():
    with pytest.warns(DataWarning, match='beyond_follow_up="omit"'):
        fit = model(trial(1), beyond_follow_up="keep").fit(inference=None)
    assert fit.coef.iloc[0, 1:].mean() < 0.58


def test_with_no_row_beyond_follow_up_it_is_the_papers_estimate():
    data = trial(2, n=400, end=(0, 60))
    ours, papers = (
        model(data, beyond_follow_up=each).fit(0.3, n_resamples=40, seed=1) for each in ("omit", "keep")
    )
    np.testing.assert_allclose(ours.coef, papers.coef)
    np.testing.assert_allclose(ours.resamples, papers.resamples)
    assert ours.diagnostics["share_beyond_follow_up"].item() == 0


def test_rows_near_the_end_are_weighted_by_the_precision_of_their_scores():
    data, tau = trial(3, n=600, end=(1, 4)), 0.4
    pilot = model(data, estimator="peng-huang").fit(tau, inference=None).predict()["estimate"].to_numpy()
    time, event = data["time"].to_numpy(), data["event"].to_numpy()
    followed = {t: oracles.censoring_left_limit(time, event, t * (1 - 1e-9)) for t in np.unique(pilot)}
    g = np.array([followed[t] for t in pilot]) * (pilot <= time.max())
    expected = tau * g / (1 - (1 - tau) * g)
    assert 0 < np.mean(expected == 0) < 0.5
    found = model(data).problem(tau).a / (1 - tau)
    dropped_later = (found == 0) & (g > 0) & (g < 0.25)  # near the end, where the root can put them past it
    np.testing.assert_allclose(found[~dropped_later], expected[~dropped_later], atol=1e-12)


@pytest.mark.filterwarnings("ignore::frequentist.DataWarning")
@pytest.mark.parametrize("estimator", ["yin-cai", "peng-huang"])
def test_flchain_agrees_with_crq(external, estimator):
    """R's crq gives −0.096 to −0.098 for age; the paper's equation gives −0.064."""
    data = external("flchain").query("futime > 0")
    fit = ClusteredSurvival("futime ~ age + sex", data, event="death", estimator=estimator).fit(
        0.1, inference=None
    )
    assert -0.10 < fit.coef["age"].item() < -0.09


def test_peng_huang_agrees_with_crq_to_the_grids_error():
    frozen = pd.read_csv(Path(__file__).parents[1] / "fixtures/peng_huang.csv")
    rows = frozen.iloc[[9, 19, 29, 39]]
    pbc = bqr.datasets.load("pbc")
    survival = ClusteredSurvival(
        "time ~ I(age/10) + np.log(bili)", pbc, event="status == 2", estimator="peng-huang"
    )
    fit = survival.fit([0.1, 0.2, 0.3, 0.4], n_resamples=50, seed=1)
    assert np.all(np.abs(fit.coef.to_numpy() - rows.iloc[:, -3:].to_numpy()) < 0.6 * fit.se.to_numpy())


def test_peng_huang_resamples_whole_clusters():
    once = trial(4, n=300, end=(0, 30)).assign(pair=np.arange(300))
    found = [
        model(data, estimator="peng-huang").fit(n_resamples=20, seed=1).resamples
        for data in (once, pd.concat([once] * 3))
    ]
    np.testing.assert_allclose(*found, atol=1e-9)


def test_searching_on_gets_nearer_a_root_where_the_papers_iteration_stalls():
    """Under heavy censoring the paper's steps are short."""
    norms = []
    for seed in range(40):
        data = trial(seed, n=200, end=(0, 4)).assign(a=np.random.default_rng(seed).normal(size=200))
        root, equation = model(data, beyond_follow_up="keep")._yin_cai.solutions([0.25])[0]
        if np.isfinite(root.norm):
            norms.append([yin_cai.search_on(equation, root).norm, root.norm])
    ours, papers = np.transpose(norms)
    assert np.all(ours <= papers) and np.any(ours < 0.5 * papers)


@pytest.mark.filterwarnings("ignore::frequentist.DataWarning")
def test_a_cycle_far_from_the_root_is_not_converged(external):
    data = external("cgd").eval("time = tstop - tstart").rename(columns={"status": "event", "id": "pair"})
    with pytest.warns(bqr.ConvergenceWarning, match="No root"):
        papers = model(data, "time ~ treat + age", beyond_follow_up="keep").fit(0.2, inference=None)
    ours = model(data, "time ~ treat + age").fit(0.2, inference=None)
    assert ours.diagnostics["score_norm"].item() < 0.1 * papers.diagnostics["score_norm"].item()


def test_censoring_that_depends_on_a_covariate_is_found_and_both_remedies_work():
    data = trial(5, n=4000, end=(0, 5), longer=4)
    with pytest.warns(DataWarning, match='estimator="peng-huang".*censoring_strata'):
        default = model(data, "time ~ a + b + c").fit(0.3, inference=None)
    assert abs(default.coef["a"].item() - 0.7) > 0.25
    for remedy in ({"estimator": "peng-huang"}, {"censoring_strata": "a"}):
        assert model(data, **remedy).fit(0.3, inference=None).coef["a"].item() == pytest.approx(0.7, abs=0.12)


def test_the_censoring_statistic_is_the_robust_score_test():
    data = trial(6, n=80, end=(0, 8)).round({"time": 0}).eval("time = time + 1")
    time, event, x = data["time"].to_numpy(), data["event"].to_numpy(), data[["a", "b"]].to_numpy()
    residuals = np.zeros(x.shape)
    for t, stratum in set(zip(time[~event], data["c"][~event], strict=True)):
        censored = (time == t) & ~event & (data["c"] == stratum).to_numpy()
        at_risk = censored | ((time > t) & (data["c"] == stratum).to_numpy())
        martingale = censored - at_risk * censored.sum() / at_risk.sum()
        residuals += martingale[:, None] * (x - x[at_risk].mean(axis=0))
    totals = residuals.reshape(-1, 2, 2).sum(axis=1)
    expected = totals.sum(axis=0) @ np.linalg.solve(totals.T @ totals, totals.sum(axis=0))
    fit = model(data, censoring_strata="c").fit(0.2, inference=None)
    found = verdict(fit, "censoring is independent of the covariates")
    assert found[["statistic", "p_value"]].tolist() == pytest.approx([expected, stats.chi2.sf(expected, 2)])


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"censoring_strata": "a"}, {}, "leave the argument out"),
        ({"beyond_follow_up": "keep"}, {}, "leave the argument out"),
        ({}, {"inference": "pivot"}, 'estimator="yin-cai"'),
        ({}, {"working": "exchangeable"}, 'estimator="yin-cai"'),
    ],
)
def test_what_peng_huang_has_no_use_for_is_refused(settings, options, message):
    with pytest.raises(DataError, match=message):
        model(trial(0, n=100), estimator="peng-huang", **settings).fit(**options)


@pytest.mark.filterwarnings("ignore::frequentist.ConvergenceWarning")
@pytest.mark.parametrize("estimator", ["yin-cai", "peng-huang"])
def test_the_posterior_agrees_with_the_fit(estimator):
    survival = model(trial(7, n=800), estimator=estimator)
    fit = survival.fit(n_resamples=100, seed=1)
    posterior = bqr.sample(survival, n_resamples=100, draws=300, chains=2, seed=1)
    assert not bqr.compare(fit=fit, posterior=posterior).agreement()["disagree"].any()


@pytest.mark.parametrize("followed_on", [1, 40])
def test_a_few_long_follow_ups_do_not_hide_the_end_of_the_study(followed_on):
    rng, n = np.random.default_rng(0), 4000
    z = rng.uniform(-1, 1, n)
    time, death = np.exp([0.5 + z + 0.7 * rng.normal(size=n), 2 + rng.normal(size=n)])
    estimates = []
    for extended in (0, followed_on):
        last = np.full(n, 2.0)
        last[np.argsort(-z)[:extended] if extended == 1 else np.arange(extended)] = 9
        end = np.minimum(death, last)
        data = {"z": z, "time": np.minimum(time, end), "event": time <= end, "end": end, "died": death < last}
        models = [
            ClusteredSurvival("time ~ z", data, event="event"),
            bqr.SemiCompeting(
                "time ~ z", data, event="event", terminal_time="end", terminal_event="died", kendall=0
            ),
        ]
        estimates.append([each.fit(inference=None).coef["z"].item() for each in models])
    np.testing.assert_allclose(estimates[1], estimates[0], atol=0.03)
    np.testing.assert_allclose(estimates[1], 1, atol=0.2)
