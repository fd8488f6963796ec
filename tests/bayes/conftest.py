import numpy as np
import pytest

import bqr
from bqr import simulation


def _models():
    rng = np.random.default_rng(11)
    repeated = simulation.WangFygenson(case=2, n=60)(rng)
    return {
        "Longitudinal": bqr.Longitudinal("latent ~ x + z", repeated, cluster="subject"),
        "DetectionLimit": bqr.DetectionLimit("y ~ x + z", repeated, cluster="subject", lower="limit"),
        "ClusteredSurvival": bqr.ClusteredSurvival(
            "time ~ z", simulation.YinCai(n=100)(rng), event="event", cluster="cluster", link="identity"
        ),
        "SemiCompeting": bqr.SemiCompeting(
            "time ~ z",
            simulation.Hsieh(n=600)(rng),
            event="event",
            terminal_time="terminal_time",
            terminal_event="terminal_event",
        ),
        "DependentCensoring": bqr.DependentCensoring(
            "time ~ z1 + z2", simulation.Ji(n=300)(rng), event="event", dependent="dependent", kendall=0.576
        ),
    }


@pytest.fixture(scope="session")
def models():
    """Each model on one data set from its paper's design."""
    return _models()


@pytest.fixture(
    params=["Longitudinal", "DetectionLimit", "ClusteredSurvival", "SemiCompeting", "DependentCensoring"]
)
def each_model(request, models):
    return models[request.param]


@pytest.fixture(scope="session")
def teeth():
    return bqr.Longitudinal("distance ~ I(age - 11) + Sex", bqr.datasets.load("orthodont"), cluster="Subject")


@pytest.fixture(scope="session")
def repeated():
    """Each of 1,000 normal values is there four times, so the quantiles' joint distribution is known."""
    values = np.random.default_rng(3).normal(size=1000)
    return bqr.Longitudinal(
        "y ~ 1", {"y": np.repeat(values, 4), "id": np.repeat(np.arange(1000), 4)}, cluster="id"
    )
