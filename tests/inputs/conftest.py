"""One table that suits all five models, and the way to build and estimate each of them."""

import numpy as np
import pandas as pd
import pytest

import bqr

SURVIVAL = ("ClusteredSurvival", "SemiCompeting", "DependentCensoring")
CLUSTERED = ("Longitudinal", "DetectionLimit", "ClusteredSurvival")
ARGUMENTS = {
    "Longitudinal": {"cluster": "id"},
    "DetectionLimit": {"cluster": "id", "upper": "limit"},
    "ClusteredSurvival": {"event": "event", "cluster": "id"},
    "SemiCompeting": {"event": "event", "terminal_time": "end", "terminal_event": "death", "kendall": 0.3},
    "DependentCensoring": {"event": "event", "dependent": "dropout", "kendall": 0.3, "step": 0.05},
}


def make_table(rows=120):
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=rows), rng.choice(["a", "b"], rows)
    time = np.exp(1 + 0.2 * x + 0.3 * (arm == "b") + 0.4 * rng.normal(size=rows))
    dies, leaves = np.exp(1.9 + 0.4 * rng.normal(size=rows)), rng.uniform(2, 16, rows)
    end = np.minimum(dies, leaves)
    columns = {
        "id": np.arange(rows) // 3,
        "x": x,
        "arm": arm,
        "y": np.minimum(time, end),
        "event": 1 * (time < end),
        "end": end,
        "death": 1 * (dies < leaves),
        "dropout": 1 * ((dies < leaves) & (time > end)),
        "limit": 5.0,
    }
    return pd.DataFrame(columns)


@pytest.fixture
def table():
    return make_table()


@pytest.fixture
def table_of():
    return make_table


def builder(name):
    def build(data, formula="y ~ x + arm", **changes):
        return getattr(bqr, name)(formula, data, **ARGUMENTS[name] | changes)

    build.name = name
    return build


def builders(fixture, names):
    return pytest.fixture(params=names, name=fixture)(lambda request: builder(request.param))


any_model = builders("build", tuple(ARGUMENTS))
survival_model = builders("survival", SURVIVAL)
clustered_model = builders("clustered", CLUSTERED)
censored_model = builders("censored", ("DetectionLimit", *SURVIVAL))
copula_model = builders("copula", SURVIVAL[1:])


@pytest.fixture(params=["frequentist", "bayesian"])
def estimate(request):
    """Fits or samples. The chains are short, so tests ignore the warning about their length."""

    def run(model, tau=0.4, **options):
        options = {"seed": 1, "n_resamples": 40} | options
        if request.param == "frequentist":
            return model.fit(tau, **options)
        return bqr.sample(model, tau, draws=500, chains=2, **options)

    run.bayesian = request.param == "bayesian"
    return run


@pytest.fixture
def assert_same():
    """Both paradigms see a model through its problem alone, so equal problems give equal results in both."""

    def check(model, other):
        ours, theirs = model.problem(0.4), other.problem(0.4)
        assert model.design.terms == other.design.terms
        np.testing.assert_array_equal(model.design.clusters.codes, other.design.clusters.codes)
        for part in ("x", "y", "w", "a"):
            np.testing.assert_allclose(getattr(ours, part), getattr(theirs, part), rtol=1e-9, atol=1e-12)
        assert np.isfinite(ours.solve()).all()
        np.testing.assert_allclose(ours.solve(), theirs.solve(), rtol=1e-9)

    return check
