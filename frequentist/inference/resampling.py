"""The resampling engine of every model.

A resample is a vector of case weights, one for each row. Resamples are made in batches, each with its
own random stream. The batches depend on the data's size alone, so the numbers are the same however
many threads or workers share them out, and memory never grows with rows × resamples.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from frequentist.arguments import check_fraction, check_resamples, check_seed
from frequentist.compiled import Flags, Floats, Ints, kernel
from frequentist.groups import Groups
from frequentist.parallel import progress_bar, run_tasks

Draw = Callable[[np.random.Generator, int], Floats]
Refit = Callable[[Floats], Floats]

TOLERATED_FAILURES = 0.05  # the share of resamples that may fail before a result warns of it

_BATCH = 25
_BATCH_CELLS = 250_000
_ENOUGH_TASKS = 10
_TASK_CELLS = 65_000  # larger arrays go back to the system when freed, and cost page faults each time


@dataclass(frozen=True)
class Options:
    """The arguments that every `fit` shares, checked."""

    n_resamples: int
    level: float
    seed: Any  # an integer once checked
    n_jobs: int | None = None
    progress: bool | None = None
    client: Any = None
    inference: str | None = "bootstrap"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_resamples", check_resamples(self.n_resamples, 2))
        object.__setattr__(self, "level", check_fraction(self.level, "level"))
        object.__setattr__(self, "seed", check_seed(self.seed))


@kernel
def _count(picks: Ints, codes: Ints) -> Floats:
    """For each resample and row, how often the row's cluster was picked."""
    weights, times = np.empty((picks.shape[0], codes.size)), np.empty(picks.shape[1])
    for b in range(picks.shape[0]):
        for g in range(times.size):
            times[g] = 0.0
        for g in range(times.size):
            times[picks[b, g]] += 1.0
        for i in range(codes.size):
            weights[b, i] = times[codes[i]]
    return weights


def bootstrap(rng: np.random.Generator, size: int, clusters: Groups) -> Floats:
    """Draw whole clusters with replacement."""
    return _count(rng.integers(clusters.count, size=(size, clusters.count)), clusters.codes)


def two_stage_bootstrap(rng: np.random.Generator, size: int, clusters: Groups) -> Floats:
    """Draw clusters with replacement, and then rows with replacement within each copy of a cluster."""
    weights = bootstrap(rng, size, clusters)
    for copies in weights:
        owner = np.repeat(clusters.codes, copies.astype(np.int64))
        picks = clusters.starts[owner] + (rng.random(len(owner)) * clusters.sizes[owner]).astype(np.int64)
        copies[:] = np.bincount(clusters.order[picks], minlength=len(copies))
    return weights


def perturbation(rng: np.random.Generator, size: int, clusters: Groups) -> Floats:
    """One standard exponential multiplier for each cluster: mean 1 and variance 1."""
    return np.take(rng.standard_exponential((size, clusters.count)), clusters.codes, axis=1)


def two_stage_perturbation(rng: np.random.Generator, size: int, clusters: Groups) -> Floats:
    """A multiplier for each cluster times one for each row."""
    return perturbation(rng, size, clusters) * rng.standard_exponential((size, len(clusters.codes)))


def _batches(rows: int, total: int) -> list[tuple[int, int]]:
    """The number and the size of each batch."""
    size = min(_BATCH, max(1, _BATCH_CELLS // rows))
    return [(number, min(size, total - first)) for number, first in enumerate(range(0, total, size))]


def _stream(seed: int, number: int) -> np.random.Generator:
    return np.random.default_rng([number, seed])


def _run_batches(draw: Draw, refit: Refit, task: Sequence[tuple[np.random.Generator, int]]) -> Floats:
    drawn = [draw(stream, size) for stream, size in task]
    return refit(np.concatenate(drawn) if len(drawn) > 1 else drawn[0])


def draw_again(draw: Draw, wanted: Flags, rows: int, seed: int) -> Iterator[tuple[int, Floats]]:
    """The position and the draw of each `wanted` one among the resamples that `resample` made."""
    first = 0
    for number, size in _batches(rows, len(wanted)):
        if len(chosen := np.flatnonzero(wanted[first : first + size])):
            drawn = draw(_stream(seed, number), size)
            yield from zip((first + chosen).tolist(), drawn[chosen], strict=True)
        first += size


def resample(draw: Draw, refit: Refit, rows: int, options: Options) -> Floats:
    """Stack the answers of `refit` to `options.n_resamples` rows of `draw(rng, size)`."""
    total = options.n_resamples
    # The streams are made here, as a thread that made its own would hold the others up meanwhile.
    batches = [(_stream(options.seed, number), size) for number, size in _batches(rows, total)]
    _, size = batches[0]
    # Handing out a task has a cost, so where there are many batches, several travel together.
    together = max(1, min(len(batches) // _ENOUGH_TASKS, _TASK_CELLS // (size * rows)))
    tasks = [batches[first : first + together] for first in range(0, len(batches), together)]
    answers: dict[int, Floats] = {}
    with progress_bar(total, "resampling", options.progress) as bar:
        work = partial(_run_batches, draw, refit)
        for position, answer in run_tasks(work, tasks, n_jobs=options.n_jobs, client=options.client):
            answers[position] = answer
            bar.update(len(answer))
    return np.concatenate([answers[position] for position in range(len(tasks))])


def resample_clusters(refit: Refit, clusters: Groups, options: Options) -> Floats:
    """`resample` by the bootstrap of whole clusters."""
    return resample(partial(bootstrap, clusters=clusters), refit, len(clusters.codes), options)
