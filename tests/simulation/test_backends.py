"""One process, two threads, two processes and a Dask cluster on loopback give the same numbers."""

import functools
import os
import signal

import joblib
import numpy as np
import pandas as pd
import pytest

from frequentist.errors import ConvergenceWarning
from frequentist.simulation import YinCai, study

DESIGN = YinCai(n=20, size=3)
ESTIMATORS = {
    "mean": lambda data: {"Intercept": data["time"].mean()},
    "bootstrap": DESIGN.estimators(n_resamples=30)["bootstrap"],
}


def run(estimators=ESTIMATORS, **where):
    return study(DESIGN, estimators, reps=16, tau=0.5, seed=3, **where).rows


@pytest.fixture(scope="module")
def expected():
    rows = run()
    assert rows["estimate"].notna().all()
    return rows


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_joblib(backend, expected):
    with joblib.parallel_config(backend=backend):
        pd.testing.assert_frame_equal(run(n_jobs=2), expected, check_exact=True)


def test_joblib_when_workers_are_killed(tmp_path):
    """Replicate 3 kills its worker once, and replicate 6 every time."""
    whole = study(lambda rng: rng.random(), {"e": lambda u: {"u": u}}, reps=12, seed=3).rows
    once, always = whole["estimate"][[3, 6]]
    parent, victim = os.getpid(), tmp_path / "victim"

    def mortal(u):
        if os.getpid() != parent and (u == always or (u == once and not victim.exists())):
            victim.touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return {"u": u}

    with pytest.warns(ConvergenceWarning, match="failed in 1 replicates.*killed"):
        folder = tmp_path / "folder"
        rows = study(
            lambda rng: rng.random(), {"e": mortal}, reps=12, seed=3, n_jobs=2, checkpoint=folder
        ).rows
    assert rows["estimate"].drop(6).tolist() == whole["estimate"].drop(6).tolist()
    assert len((folder / "replicates.jsonl").read_text().splitlines()) == 11


def test_dask(client, expected):
    pd.testing.assert_frame_equal(run(client=client), expected, check_exact=True)


def test_dask_for_the_resamples_of_one_fit(client):
    fit = functools.partial(
        ESTIMATORS["bootstrap"], DESIGN(np.random.default_rng(1)), seed=1, n_resamples=100
    )
    pd.testing.assert_frame_equal(fit(client=client).summary(), fit().summary(), check_exact=True)


def test_dask_when_a_worker_is_killed_part_way(client, expected, tmp_path):
    workers = set(client.run(os.getpid).values())
    fatal, victim = expected.loc[expected["replicate"] == 8, "estimate"].iloc[0], tmp_path / "victim"
    estimator = ESTIMATORS["mean"]

    def mortal(data):
        answer = estimator(data)
        if answer["Intercept"] == fatal and not victim.exists() and os.getpid() in workers:
            victim.write_text(str(os.getpid()))
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return answer

    rows = run({**ESTIMATORS, "mean": mortal}, client=client, checkpoint=tmp_path / "folder")
    assert int(victim.read_text()) in workers - set(client.run(os.getpid).values())
    pd.testing.assert_frame_equal(rows, expected, check_exact=True)
    assert len((tmp_path / "folder" / "replicates.jsonl").read_text().splitlines()) == 16
