"""Replicates on workers that may be killed, as by a system that runs out of memory."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

from frequentist.errors import DataError
from frequentist.parallel import run_tasks
from frequentist.simulation.trial import Outcome, Task, Trial

KILLED = "the worker that ran this replicate was killed, twice"

_MOST_KILLED_IN_A_ROW = 3


def run_replicates(
    trial: Trial, tasks: Sequence[Task], *, n_jobs: int | None, client: Any
) -> Iterator[tuple[Task, dict[str, Outcome]]]:
    """Yield each task with its outcomes, as it finishes.

    A worker's death takes its pool with it. The oldest tasks left are then run one at a time, so that one
    which kills its worker is found and fails alone, and the rest go to a new pool.
    """
    left = dict.fromkeys(tasks)

    def attempt(batch: list[Task]) -> Iterator[tuple[Task, dict[str, Outcome]]]:
        try:
            for at, outcomes in run_tasks(trial, batch, n_jobs=n_jobs, client=client, prefer="processes"):
                del left[batch[at]]
                yield batch[at], outcomes
        except Exception as error:
            if not (isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"):
                raise
            deaths.append(error)

    deaths: list[Exception] = []
    in_a_row = 0
    while True:
        yield from attempt(list(left))
        for task in list(left)[: 2 * (os.cpu_count() or 1)]:
            yield from attempt([task])
            if task in left:
                yield from attempt([task])
            in_a_row = in_a_row + 1 if task in left else 0
            if in_a_row == _MOST_KILLED_IN_A_ROW:
                raise DataError(
                    f"{in_a_row} replicates in a row killed their workers. If memory ran out, use fewer jobs. "
                    "Otherwise run the study with n_jobs=1 and no client, to see the fault."
                ) from deaths[-1]
            if task in left:
                del left[task]
                yield task, dict.fromkeys(trial.estimators, Outcome([], KILLED, None))
        if not left:
            return
