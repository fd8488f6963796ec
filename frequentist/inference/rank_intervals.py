"""Intervals by inverting the rank score test. The standard error is an interval's width over 2z."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtrc, ndtri

from frequentist.compiled import Floats
from frequentist.inference.rank_score import RankScore
from frequentist.inference.resampling import Options
from frequentist.inference.uncertainty import Normal, Spread, Uncertainty
from frequentist.parallel import progress_bar, run_tasks

Tests = Sequence[RankScore | None]  # by tau; None where it is not identified


@dataclass(frozen=True, eq=False)
class RankIntervals(Uncertainty, stored_as="rank intervals"):
    """The intervals of some directions. Inverting the test takes the data, so others get normal ones."""

    directions: Floats
    spreads: Floats  # (taus, directions, the four fields of a `Spread`)
    covariance: Floats  # (taus, terms, terms)
    others: str = "normal"  # or "t": the intervals of predictions, which that covariance gives

    def spread(self, t: int, theta: Floats, directions: Floats, level: float) -> Spread:
        if np.array_equal(directions, self.directions):
            return Spread(*self.spreads[t].T)
        return self.for_prediction().spread(t, theta, directions, level)

    def for_prediction(self) -> Uncertainty:
        return Normal(self.covariance, self.others)


def _invert(level: float, task: tuple[RankScore, Floats]) -> tuple[float, float, float, float]:
    test, direction = task
    lower, upper, statistic = test.interval(direction, level)
    return (upper - lower) / (2 * ndtri(0.5 + level / 2)), lower, upper, chdtrc(1, statistic)


def scaled_covariance(tests: Tests, directions: Floats, spreads: Floats) -> Floats:
    """The covariance of Theorem 2.1, with 1/f(0) set by the median width of the directions' intervals."""
    terms = directions.shape[1]
    covariance = np.full((len(tests), terms, terms), np.nan)
    for t, test in enumerate(tests):
        std_error = Spread(*spreads[t].T).std_error
        if test and np.isfinite(std_error).any():
            shape = test.shape
            ratios = std_error**2 / np.einsum("ij,ij->i", directions @ shape, directions)
            covariance[t] = shape * np.median(ratios[np.isfinite(ratios)])
    return covariance


def invert_tests(tests: Tests, directions: Floats, options: Options) -> RankIntervals:
    """The interval of each direction at each tau."""
    places = [(t, k) for t, test in enumerate(tests) if test for k in range(len(directions))]
    tasks = [(test, direction) for test in tests if test for direction in directions]
    spreads = np.full((len(tests), len(directions), len(Spread._fields)), np.nan)
    with progress_bar(len(tasks), "inverting tests", options.progress) as bar:
        work = partial(_invert, options.level)
        for position, answer in run_tasks(work, tasks, n_jobs=options.n_jobs, client=options.client):
            spreads[places[position]] = answer
            bar.update()
    is_papers = any(test.working != "unstructured" for test in tests if test)
    covariance = scaled_covariance(tests, directions, spreads)
    return RankIntervals(directions, spreads, covariance, others="normal" if is_papers else "t")
