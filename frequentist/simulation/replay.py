"""Whether a checkpoint's replicates belong to the study that is to resume it.

The test is to run stored replicates again and compare their rows. The descriptions of the generators and
estimators (`fingerprint`) only say how many to run, and name the cause of a difference.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from frequentist.errors import DataWarning, warn
from frequentist.simulation.checkpoint import Checkpoint
from frequentist.simulation.trial import Outcome, Task

Outcomes = Mapping[str, Outcome]
Run = Callable[[Sequence[Task]], Iterator[tuple[Task, Outcomes]]]

THOROUGH = 20  # replicates of each design; they miss 4% of the changes that show in one replicate in seven
_ROUNDING = 1e-6  # relative: another machine or library may sum in another order
_LIBRARY = re.compile(r'"(bqr|frequentist)[."]')


def check_replicates(
    store: Checkpoint, settings: Mapping[str, Any], finished: Mapping[Task, Outcomes], run: Run
) -> None:
    """Refuse a folder whose replicates the present generators and estimators do not give."""
    edit = store.difference(settings)
    tasks = _sample(finished, thorough=edit is not None)
    for task, outcomes in list(run(tasks)):
        for name, outcome in outcomes.items():
            stored = finished[task][name]
            # With nothing edited, a failure on one side may be of the moment, such as a lack of memory.
            if not (_agree(stored, outcome) or (edit is None and (stored.error or outcome.error))):
                again = dict(run([task]))[task][name]
                _judge_change(store, settings, task, name, repeatable=_agree(outcome, again))
                return
    if edit and len(tasks) < len(finished) and not _only_ours_differ(store, settings):
        warn(
            f"{store.folder} was made with other settings: {edit}. The {len(tasks)} replicates that were run "
            "again came out the same, so all are kept. If the change could show in others, give a new folder.",
            DataWarning,
        )
    elif store.release != settings["bqr"]:
        warn(
            f"{store.folder} was started with bqr {store.release}, and this is {settings['bqr']}. Its "
            "replicates are kept. If an estimator has been corrected since, give a new folder.",
            DataWarning,
        )
    if edit or not store.replayed:
        store.write_settings({**settings, "bqr": store.release})


def _sample(finished: Mapping[Task, Outcomes], *, thorough: bool) -> list[Task]:
    """The first replicates of each design. One will do if nothing was edited and its numbers are telling."""
    chosen: dict[str, list[Task]] = {}
    for task in sorted(finished):
        tasks = chosen.setdefault(task[0], [])
        enough = tasks and not thorough and all(map(_is_telling, finished[tasks[-1]].values()))
        if not enough and len(tasks) < THOROUGH:
            tasks.append(task)
    return [task for tasks in chosen.values() for task in tasks]


def _numbers(outcome: Outcome) -> np.ndarray:
    return np.array([row[1:] for row in outcome.rows], dtype=float)


def _is_telling(outcome: Outcome) -> bool:
    """Whether another design would hardly give these numbers by chance, as it might a count or a yes or no."""
    numbers = _numbers(outcome)
    numbers = numbers[np.isfinite(numbers)]
    return bool(np.any(numbers != numbers.round(4)))


def _agree(first: Outcome, second: Outcome) -> bool:
    """Whether the terms and numbers are the same. The wording of errors and warnings may change."""
    if [row[0] for row in first.rows] != [row[0] for row in second.rows]:
        return False
    ours, theirs = _numbers(first), _numbers(second)
    # The rounding of a number near 0 is relative to the others in its column.
    scale = np.where(np.isfinite(ours), np.abs(ours), 0).max(axis=0, initial=0)
    return bool(np.isclose(ours, theirs, rtol=0, atol=_ROUNDING * scale, equal_nan=True).all())


def _only_ours_differ(store: Checkpoint, settings: Mapping[str, Any]) -> bool:
    """Whether all that differs is how an earlier release spelt out the papers' designs and estimators."""
    if store.replayed and store.release == settings["bqr"]:
        return False
    return all(
        isinstance(now, dict) and str(now.get("function") or now.get("class")).startswith("frequentist.")
        for part in ("designs", "estimators")
        for name, now in settings[part].items()
        if now != (store.saved or {})[part][name]
    )


def _judge_change(
    store: Checkpoint, settings: Mapping[str, Any], task: Task, name: str, *, repeatable: bool
) -> None:
    """Refuse the folder, unless nothing was edited and the cause lies in chance or in a new release."""
    design, number = task
    change = f"{name!r} no longer gives the numbers stored for replicate {number} of {design!r}"
    if edit := store.difference(settings):
        raise store.refusal(f"{edit}, and {change}")
    if not repeatable:
        warn(
            f"The replicates in {store.folder} are kept, but cannot be checked: {name!r} gives other numbers "
            "each time. Draw all random numbers from the generator's rng and the estimator's seed.",
            DataWarning,
        )
        return
    upgraded = not store.replayed or store.release != settings["bqr"]
    if not (upgraded and _LIBRARY.search(json.dumps([settings["designs"], settings["estimators"]]))):
        raise store.refusal(f"{change}, so a value, a file or a package that the study uses has changed")
    warn(
        f"{store.folder} was started with another release of bqr, and {change}. The stored replicates are "
        "kept, so the study mixes old and new estimates. Give a new folder for the new ones alone.",
        DataWarning,
    )
