import threading

import joblib
import numpy as np
import pytest

from frequentist.parallel import run_tasks


def test_two_jobs_run_at_once_whether_asked_for_or_configured():
    meeting = threading.Barrier(2, timeout=30)

    def meet(task):
        meeting.wait()
        return -task

    expected = {position: -position for position in range(6)}
    assert dict(run_tasks(meet, range(6), n_jobs=2)) == expected
    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert dict(run_tasks(meet, range(6))) == expected


@pytest.mark.parametrize("fails_on_the_caller", [True, False])
def test_an_error_on_either_thread_is_raised_and_ends_the_work(fails_on_the_caller):
    caller = threading.current_thread()
    helpers = set()
    started = []
    meeting = threading.Barrier(2, timeout=30)
    raised = threading.Event()

    def fail_on_one(task):
        started.append(task)
        helpers.update({threading.current_thread()} - {caller})
        meeting.wait()
        on_the_caller = threading.current_thread() is caller
        if on_the_caller == fails_on_the_caller:
            raise KeyError(task)
        if on_the_caller:
            next(iter(helpers)).join(timeout=30)
        else:
            raised.wait(timeout=30)

    with pytest.raises(KeyError):
        list(run_tasks(fail_on_one, range(50), n_jobs=2))
    raised.set()
    (helper,) = helpers
    helper.join(timeout=30)
    assert sorted(started) == [0, 1]


def test_every_task_is_answered_once_on_any_number_of_threads():
    for n_jobs, count in [(2, 0), (2, 1), (5, 3), (3, 500)]:
        answers = sorted(run_tasks(lambda task: -task, range(count), n_jobs=n_jobs))
        assert answers == [(position, -position) for position in range(count)]


def test_a_cluster_leaves_a_task_fit_to_be_run_again():
    distributed = pytest.importorskip("distributed")
    streams = [np.random.default_rng(seed) for seed in range(3)]
    with distributed.Client(
        processes=False, n_workers=1, protocol="inproc://", dashboard_address=None
    ) as client:
        # Held by the cluster, and so the very same objects in both runs.
        held = client.scatter(streams, hash=False)
        first, second = (dict(run_tasks(np.random.Generator.random, held, client=client)) for _ in range(2))
    assert first == second == {seed: np.random.default_rng(seed).random() for seed in range(3)}
