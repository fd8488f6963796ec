"""One process, two threads, two processes and a Dask cluster on loopback give the same numbers."""

import functools
import os
import signal

import joblib
import numpy as np
import pandas as pd
import pytest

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
