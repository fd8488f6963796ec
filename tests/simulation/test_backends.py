"""One process, two threads, two processes and a Dask cluster on loopback give the same numbers."""

import functools
import os
import signal
from concurrent.futures.process import BrokenProcessPool

import joblib
import numpy as np
import pandas as pd
import pytest

from frequentist.errors import ConvergenceWarning, DataError
from frequentist.simulation import YinCai, study, workers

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


def uniform(rng):
    return rng.random()


def test_joblib_when_a_worker_is_killed(tmp_path):
    whole = study(uniform, {"e": lambda u: {"u": u}}, reps=12, seed=3).rows
    fatal, parent, victim = whole["estimate"][3], os.getpid(), tmp_path / "victim"

    def mortal(u):
        if u == fatal and os.getpid() != parent and not victim.exists():
            victim.touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return {"u": u}

    rows = study({"uniform": lambda rng: rng.random()}, {"e": mortal}, reps=12, seed=3, n_jobs=2).rows
    assert victim.exists()
    pd.testing.assert_frame_equal(rows, whole, check_exact=True)


@pytest.fixture
def deadly(monkeypatch):
    """The numbers of the replicates that break their pool each time."""
    numbers = set()

    def run_tasks(function, tasks, **where):
        for position, task in enumerate(tasks):
            if task[1] in numbers:
                raise BrokenProcessPool
            yield position, function(task)

    monkeypatch.setattr(workers, "run_tasks", run_tasks)
    return numbers


def test_a_replicate_that_always_kills_its_worker_fails_alone(deadly, tmp_path):
    attempt = functools.partial(study, uniform, lambda u: {"u": u}, reps=12, seed=3, checkpoint=tmp_path)
    deadly.add(6)
    with pytest.warns(ConvergenceWarning, match=r"failed in 1 replicates.*killed"):
        assert attempt().rows["estimate"].isna().tolist() == [number == 6 for number in range(12)]
    deadly.clear()
    assert attempt().rows["estimate"].notna().all()


def test_workers_that_all_die_stop_the_study(deadly):
    deadly.update(range(500))
    with pytest.raises(DataError, match="3 replicates in a row"):
        study(uniform, lambda u: {"u": u})


def test_dask(client, expected):
    pd.testing.assert_frame_equal(run(client=client), expected, check_exact=True)


def test_dask_for_the_resamples_of_one_fit(client):
    fit = functools.partial(
        ESTIMATORS["bootstrap"], DESIGN(np.random.default_rng(1)), seed=1, n_resamples=100
    )
    pd.testing.assert_frame_equal(fit(client=client).summary(), fit().summary(), check_exact=True)


def test_dask_when_a_worker_is_killed_part_way(client, expected, tmp_path):
    pids = set(client.run(os.getpid).values())
    fatal, victim = expected.loc[expected["replicate"] == 8, "estimate"].iloc[0], tmp_path / "victim"
    estimator = ESTIMATORS["mean"]

    def mortal(data):
        answer = estimator(data)
        if answer["Intercept"] == fatal and not victim.exists() and os.getpid() in pids:
            victim.write_text(str(os.getpid()))
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return answer

    rows = run({**ESTIMATORS, "mean": mortal}, client=client, checkpoint=tmp_path / "folder")
    assert int(victim.read_text()) in pids - set(client.run(os.getpid).values())
    pd.testing.assert_frame_equal(rows, expected, check_exact=True)
    assert len((tmp_path / "folder" / "replicates.jsonl").read_text().splitlines()) == 16
