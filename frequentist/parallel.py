"""Independent tasks on this machine's cores or on a Dask cluster, and the progress bar over them."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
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
    import joblib

    calls = (joblib.delayed(_numbered)(function, position, task) for position, task in enumerate(tasks))
    yield from joblib.Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator_unordered")(calls)


def _numbered(function: Callable[[Task], Answer], position: int, task: Task) -> tuple[int, Answer]:
    return position, function(task)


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
        client.submit(_numbered, shipped, position, task, pure=False) for position, task in enumerate(tasks)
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
