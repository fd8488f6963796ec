"""Independent tasks on this machine's cores or on a Dask cluster, and the progress bar over them."""

import copy
import queue
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Literal, TypeVar

from frequentist.errors import DataError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_QUIET_SECONDS = 2.0


def run_tasks(
    function: Callable[[Task], Answer],
    tasks: Sequence[Task],
    *,
    n_jobs: int | None = None,
    client: Any = None,
    prefer: Literal["threads", "processes"] = "threads",
) -> Iterator[tuple[int, Answer]]:
    """Yield `(position, function(tasks[position]))` for every task, in the order in which they finish.

    `n_jobs` means what it does in joblib: `None` is one job unless `joblib.parallel_config` says
    otherwise, and -1 is every core. With a `distributed.Client` the tasks run on its workers instead.
    """
    if client is not None:
        yield from _run_on_cluster(function, tasks, client)
        return
    if n_jobs is not None and (not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise DataError(f"n_jobs must be a number of jobs, or -1 for every core; got {n_jobs!r}.")
    threads = _threads(n_jobs, prefer)
    if threads == 1:
        yield from enumerate(map(function, tasks))
        return
    if threads is not None:
        yield from _run_on_threads(function, tasks, threads)
        return
    import joblib

    calls = (joblib.delayed(_numbered)(function, position, task) for position, task in enumerate(tasks))
    yield from joblib.Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator_unordered")(calls)


def _threads(n_jobs: int | None, prefer: str) -> int | None:
    """How many threads of this process joblib would use; `None` if it would use something else."""
    if n_jobs in (None, 1) and "joblib" not in sys.modules:  # then nobody has configured it
        return 1
    from joblib.parallel import ThreadingBackend, get_active_backend

    backend, configured = get_active_backend(prefer=prefer)
    if not isinstance(backend, ThreadingBackend):
        return None
    return backend.effective_n_jobs(n_jobs or configured or 1)


def _run_on_threads(
    function: Callable[[Task], Answer], tasks: Sequence[Task], threads: int
) -> Iterator[tuple[int, Answer]]:
    """joblib looks for finished tasks only every 10 ms, which is much of a quick bootstrap.

    The calling thread is one of the `threads`. If it only waited, each answer would wake it to take a worker's core.
    """
    waiting = deque(enumerate(tasks))
    finished: queue.SimpleQueue[tuple[int, Answer] | BaseException] = queue.SimpleQueue()

    def run_next() -> None:
        try:
            position, task = waiting.popleft()
        except IndexError:  # all have started
            return
        try:
            finished.put((position, function(task)))
        except BaseException as error:  # it is raised again below
            waiting.clear()
            finished.put(error)

    def work() -> None:
        while waiting:
            run_next()

    try:
        for _ in range(min(threads, len(tasks)) - 1):
            threading.Thread(target=work, daemon=True).start()
        for _ in tasks:
            if finished.empty():
                run_next()
            outcome = _wait_for(finished)
            if isinstance(outcome, BaseException):
                raise outcome
            yield outcome
    finally:  # after an error or Ctrl-C, no further task starts
        waiting.clear()


def _wait_for(finished: queue.SimpleQueue[Answer]) -> Answer:
    """On Windows, Ctrl-C cannot end a wait that has no time limit."""
    while True:
        with suppress(queue.Empty):
            return finished.get(timeout=0.1)


def _numbered(function: Callable[[Task], Answer], position: int, task: Task) -> tuple[int, Answer]:
    return position, function(task)


def _numbered_afresh(function: Callable[[Task], Answer], position: int, task: Task) -> tuple[int, Answer]:
    """A cluster runs a task again if its answer is lost, and a random stream in it must then start over."""
    return position, function(copy.deepcopy(task))


def _run_on_cluster(
    function: Callable[[Task], Answer], tasks: Sequence[Task], client: Any
) -> Iterator[tuple[int, Answer]]:
    if not hasattr(client, "submit"):
        raise DataError(f"client must be a distributed.Client; got {type(client).__name__}.")
    from distributed import as_completed

    # The function and its data travel once, as a task: unlike scattered data, the scheduler can
    # make a task again when the worker that held it dies.
    shipped = client.submit(lambda: function, pure=False)
    futures = [
        client.submit(_numbered_afresh, shipped, position, task, pure=False)
        for position, task in enumerate(tasks)
    ]
    try:
        for future in as_completed(futures):
            yield future.result()
    finally:
        client.cancel(futures)


def progress_bar(total: int, description: str, progress: bool | None) -> Any:
    """A tqdm bar on standard error: always, never, or (`None`) on long work in a terminal or notebook."""
    if progress is None and not ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
        progress = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm complains when it falls back from widgets to text
        from tqdm.auto import tqdm

    delay = _QUIET_SECONDS if progress is None else 0.0
    return tqdm(total=total, desc=description, disable=progress is False, delay=delay, leave=False)
