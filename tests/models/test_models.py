"""What all the models promise alike."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from oracles import check_loss, least_check_loss

from bqr.datasets import load
from frequentist import (
    ClusteredSurvival,
    ConvergenceWarning,
    DependentCensoring,
    DetectionLimit,
    Longitudinal,
    Model,
    Problem,
    SemiCompeting,
)
from frequentist.inference.resampling import Options, resample_clusters
from frequentist.simulation import FuWang, Hsieh, Ji, WangFygenson, YinCai

TAUS = [0.2137, 0.3371]  # no count of rows hits these, so the minimisers are unique
DESIGNS = {
    "clustered": (YinCai(censoring=0.4), "cluster"),
    "semi-competing": (Hsieh(n=150), None),
    "dependent": (Ji(), None),
    "limit": (WangFygenson(n=30), "subject"),
    "longitudinal": (FuWang(rho=0.5, balanced=False, n=60), "subject"),
}


def draw(name):
    rng = np.random.default_rng(0)
    data = DESIGNS[name][0](rng)
    return data.assign(age=rng.normal(size=len(data)))


def make(name, data, **options):
    match name:
        case "clustered":
            return ClusteredSurvival(
                "time ~ z + age", data, event="event", cluster="cluster", link="identity", **options
            )
        case "semi-competing":
            columns = {key: key for key in ("event", "terminal_time", "terminal_event")}
            return SemiCompeting("time ~ z", data, **columns, **options)
        case "dependent":
            options = {"kendall": 0.4, **options}
            return DependentCensoring("time ~ z1 + z2", data, event="event", dependent="dependent", **options)
        case "limit":
            return DetectionLimit("y ~ x + z", data, cluster="subject", lower="limit")
        case _:
            return Longitudinal("y ~ x", data, cluster="subject")


def counts_of(model, size, seed):
    """The case weights of the bootstrap with this seed."""
    return resample_clusters(np.copy, model.design.clusters, Options(size, 0.95, seed))


def repeated(data, counts, cluster):
    """The resample as a table of its own, in which each copy of a cluster is a new cluster."""
    rows = data.loc[data.index.repeat(counts.astype(int))]
    if cluster:
        rows = rows.assign(**{cluster: rows[cluster] * 100 + rows.groupby(level=0).cumcount().to_numpy()})
    return rows.reset_index(drop=True)


@pytest.mark.parametrize(
    ("name", "settings", "options"),
    [
        ("clustered", {}, {}),
        ("clustered", {"censoring_strata": "z"}, {}),
        ("semi-competing", {}, {}),
        ("semi-competing", {"copula": "frank"}, {}),
        ("semi-competing", {"copula": "gumbel", "kendall": 0.4}, {}),
        ("dependent", {"kendall": 0}, {}),
        ("dependent", {"censoring_model": "quantile"}, {}),
        ("dependent", {"censoring_model": "aft"}, {}),
        ("longitudinal", {}, {"method": "independence"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The check .censoring is")  # copies of a cluster are not independent
def test_a_resample_is_the_fit_to_its_repeated_rows_and_the_solution_of_its_problem(name, settings, options):
    data = draw(name)
    model = make(name, data, **settings)
    fit = model.fit(TAUS, inference="bootstrap", n_resamples=12, seed=1, **options)
    gaps = []
    for found, counts in zip(fit.resamples, counts_of(model, 12, 1), strict=True):
        np.testing.assert_allclose(found, [model.problem(tau, counts).solve() for tau in TAUS], atol=1e-8)
        again = make(name, repeated(data, counts, DESIGNS[name][1]), **settings)
        gaps.append(np.abs(found - again.fit(TAUS, inference=None, **options).coef) / fit.se)
    assert np.max(gaps) < 1e-6


@pytest.mark.parametrize("method", ["weighted", "combined"])
def test_a_smoothed_resample_is_near_the_fit_to_its_repeated_rows(method):
    """A resample holds the bandwidth of the whole sample, where a fresh fit finds its own."""
    data = draw("longitudinal")
    model = make("longitudinal", data)
    fit = model.fit(method=method, inference="bootstrap", n_resamples=25, seed=1)
    again = [
        make("longitudinal", repeated(data, counts, "subject")).fit(method=method, inference=None).coef
        for counts in counts_of(model, 25, 1)
    ]
    assert np.median(np.abs(fit.resamples - again) / fit.se.to_numpy()) < 0.1


def test_powells_case_weights_are_repeated_rows():
    data = draw("limit")
    model = make("limit", data)
    for counts in counts_of(model, 5, 1):
        expected = make("limit", repeated(data, counts, "subject")).problem(TAUS[1]).solve()
        np.testing.assert_allclose(model.problem(TAUS[1], counts).solve(), expected)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_estimate_minimises_the_models_problem(name):
    model, options = make(name, draw(name)), {"method": "independence"} if name == "longitudinal" else {}
    beta, problem = (
        model.fit(TAUS[1], inference=None, **options).coef.iloc[0].to_numpy(),
        model.problem(TAUS[1]),
    )
    np.testing.assert_allclose(problem.solve(), beta)
    nearby = beta + np.random.default_rng(0).normal(size=(300, len(beta))) * np.logspace(-5, 0, 300)[:, None]
    assert problem.loss(nearby).min() >= problem.loss(beta) - 1e-10


@pytest.mark.parametrize("name", DESIGNS)
def test_the_order_of_the_rows_does_not_matter(name):
    data = draw(name)
    first, second = (
        make(name, each).fit(TAUS, inference=None).coef
        for each in (data, data.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(first, second, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {"inference": "bootstrap"}) for name in DESIGNS),
        ("clustered", {"inference": "perturbation", "stages": 2}),
        ("clustered", {"inference": "pivot", "working": "exchangeable"}),
    ],
)
def test_a_seed_gives_the_same_numbers_for_any_n_jobs(name, options):
    model = make(name, draw(name))
    one, three, other = (
        model.fit(TAUS, n_resamples=55, seed=seed, n_jobs=n_jobs, **options)
        for seed, n_jobs in ((7, 1), (7, 3), (8, 1))
    )
    np.testing.assert_array_equal(one.resamples, three.resamples)
    assert not np.allclose(one.se, other.se)
    assert one.average_effect(one.terms[1])["estimate"][0] == pytest.approx(one.coef.iloc[:, 1].mean())
    assert 0 <= one.constancy_test(one.terms[1])["p_value"][0] <= 1


@pytest.mark.filterwarnings("ignore::frequentist.DataWarning", "ignore::frequentist.ConvergenceWarning")
@pytest.mark.parametrize("name", ["clustered", "dependent", "limit", "longitudinal"])
def test_a_fit_of_exactly_zero_is_no_special_case(name):
    """Whole days, of which the first holds the lower quantile, against the same in hours."""
    rng, found = np.random.default_rng(0), []
    t, c, d = rng.geometric([[0.25], [0.1], [0.1]], (3, 200))
    days, (z1, z2) = np.minimum(t, np.minimum(c, d)), rng.integers(2, size=(2, 200))
    fixed = {
        "event": t == days,
        "dependent": (d == days) & (t > days),
        "z1": z1,
        "z2": z2,
        "id": np.arange(200) // 4,
    }
    for unit in (1, 24):
        data, options = {"time": days * unit, **fixed}, {}
        if name == "clustered":
            model = ClusteredSurvival("time ~ z1 + z2", data, event="event")
        elif name == "dependent":
            model = make(name, data)
        else:
            kind = DetectionLimit if name == "limit" else Longitudinal
            model = kind("np.log(time) ~ z1 + z2", data, cluster="id")
            options = {} if name == "limit" else {"method": "independence"}
        table = model.fit([0.1513, 0.4117], n_resamples=20, seed=0, **options).summary()
        found.append(table.query("term != 'Intercept'")[["estimate", "std_error"]])
    np.testing.assert_allclose(*found, atol=1e-6)


def test_rank_intervals_are_the_same_for_any_n_jobs():
    model = make("limit", draw("limit"))
    pd.testing.assert_frame_equal(model.fit(TAUS, n_jobs=1).summary(), model.fit(TAUS, n_jobs=3).summary())


@pytest.mark.parametrize("name", ["semi-competing", "dependent"])
def test_a_sweep_is_one_fit_for_each_kendall_on_the_same_resamples(name):
    data = draw(name)
    sweep = make(name, data).sweep(TAUS, kendall=[0, 0.5], n_resamples=10, seed=2)
    for fit, kendall in zip(sweep.values(), (0, 0.5), strict=True):
        expected = make(name, data, kendall=kendall).fit(TAUS, n_resamples=10, seed=2)
        pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    independent, dependent = (fit.coef["Intercept"] for fit in sweep.values())
    assert (dependent < independent).all()  # those who are censored were about to have the event


class Surveyed(Model):
    """A sixth model: quantile regression with sampling weights."""

    def problem(self, tau, weights=None):
        w = self.design.data["copies"].to_numpy(float) * (1 if weights is None else weights)
        return Problem(self.design, self.design.y, w, (1 - tau) * w)


def test_a_model_that_supplies_only_its_problem_gets_a_cluster_bootstrap():
    data = load("orthodont").assign(copies=np.arange(108) % 3 + 1)
    model = Surveyed("distance ~ age", data, cluster="Subject", columns=("copies",))
    fit = model.fit(0.3, n_resamples=15, seed=0)
    for beta, counts in zip(
        [fit.coef.iloc[0], *fit.resamples[:, 0]], [1, *counts_of(model, 15, 0)], strict=True
    ):
        rows = np.repeat(np.arange(108), (counts * data["copies"]).astype(int))
        x, y = model.design.x[rows], model.design.y[rows]
        assert check_loss(y - x @ beta, 0.3) == pytest.approx(least_check_loss(x, y, 0.3))
    np.testing.assert_allclose(fit.se.iloc[0], fit.resamples[:, 0].std(axis=0, ddof=1))


@pytest.mark.filterwarnings("ignore:The check .enough clusters")
def test_resamples_that_lose_a_rare_level_are_counted_as_failed():
    data = draw("longitudinal").assign(rare=lambda rows: 1 * (rows["subject"] == 0))
    model = Longitudinal("y ~ x + rare", data, cluster="subject")
    with pytest.warns(ConvergenceWarning, match="failed to give"):
        fit = model.fit(TAUS[1], method="independence", inference="bootstrap", n_resamples=50, seed=0)
    lost = counts_of(model, 50, 0)[:, 0] == 0
    np.testing.assert_array_equal(np.isnan(fit.resamples[:, 0, 0]), lost)
    assert fit.diagnostics["failed_resamples"].iloc[0] == lost.sum()


LARGE = """
import resource, sys
import numpy as np
from frequentist import *
from frequentist.simulation import Hsieh

def fit_all(giant, semi):
    rng = np.random.default_rng(0)
    subject = np.concatenate([np.zeros(giant, int), 1 + np.arange(3000) // 3])
    x, error, censoring = rng.normal(size=(3, len(subject)))
    data = {"y": x + error, "x": x, "subject": subject, "event": censoring < 1}
    few = {"n_resamples": 2, "seed": 0}
    columns = {key: key for key in ("event", "terminal_time", "terminal_event")}
    rows = Hsieh(n=semi)(rng).assign(age=rng.random(semi))
    fits = [
        Longitudinal("y ~ x", data, cluster="subject").fit(),
        DetectionLimit("y ~ x", data, cluster="subject", lower=-1).fit(),
        ClusteredSurvival("y ~ x", data, event="event", cluster="subject", link="identity").fit(
            inference="pivot", working="exchangeable", **few),
        SemiCompeting("time ~ z", rows, copula="frank", **columns).fit(**few),
        SemiCompeting("time ~ z + age", rows, **columns).fit(**few),
    ]
    assert all(fit.coef.notna().all(axis=None) for fit in fits)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

print(-fit_all(100, 300) + fit_all(20_000, 10_000))
"""


def test_memory_is_linear_in_the_rows():
    """A matrix over the cluster of 20,000 rows takes 3,200 MB, and one over a stratum of 5,000 takes 200."""
    pytest.importorskip("resource")
    done = subprocess.run([sys.executable, "-c", LARGE], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) < 60
