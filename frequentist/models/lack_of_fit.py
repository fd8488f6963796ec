"""The check that the quantile is linear in the formula's terms, for any model that states its `Problem`.

Its remedy is a formula. Curves and interactions are added where the misfit is clearest, and the problem is solved
again, until the check is content.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frequentist.compiled import Flags, Floats
from frequentist.design.design import Design
from frequentist.design.enlarging import with_curve, with_interaction
from frequentist.design.expressions import quoted
from frequentist.estimators import powell
from frequentist.inference.resampling import bootstrap
from frequentist.models.misfit_search import LackOfFit, Place, search
from frequentist.problem import Problem
from frequentist.results.assumptions import Check

NAME = "linear quantile"
FALSE_ALARMS = 0.01  # over all the taus of a result

_SUSPECT = 0.1  # below this p-value it matters that the weights were estimated
_RESAMPLES = 100  # for a variance, to about 15%
_CONTENT = 0.05  # the remedy aims well clear of the check's own level, as it holds the weights fixed
_MOST_ADDITIONS = 6
_MOST_CROSSED = 4  # covariates, whose products of every order are a last resort

Resampled = Callable[[Floats, Floats], list[Problem]]  # takes taus and case weights


def linearity_checks(
    problems: Sequence[Problem], taus: Floats, exact: Flags, resampled: Resampled
) -> list[Check]:
    """One check for each tau. `exact` marks the rows whose response is not censored."""
    found = [_test(problem, tau, exact, resampled) for problem, tau in zip(problems, taus, strict=True)]
    fails = [each.p_value < FALSE_ALARMS / len(taus) for each in found]
    remedy = _remedy(problems, exact, found) if any(fails) else ""
    return [
        Check(
            name=NAME,
            tau=float(tau),
            statistic=each.statistic,
            p_value=each.p_value,
            holds=not failed,
            cause=_cause(next(iter(each.places))) if failed else "",
            remedy=remedy if failed else "",
        )
        for tau, each, failed in zip(taus, found, fails, strict=True)
    ]


def _test(problem: Problem, tau: float, exact: Flags, resampled: Resampled) -> LackOfFit:
    found = search(problem, exact)
    has_censoring_weights = problem.limits is None and not exact.all()
    if not (has_censoring_weights and found.p_value < _SUSPECT):
        return found
    rng = np.random.default_rng(0)  # a check must repeat, whatever the seed of the fit
    others = []
    for _ in range(_RESAMPLES):
        (other,) = resampled(np.array([tau]), bootstrap(rng, 1, clusters=problem.design.clusters)[0])
        if np.isfinite(other.w + other.a).all():
            others.append(other)
    return search(problem, exact, others) if len(others) > 1 else found


def _cause(place: Place) -> str:
    if place.along is not None:
        where = f"along {place.along!r}"
    elif place.across:
        where = f"with {' and '.join(map(repr, place.across))} together"
    else:
        where = "along the fitted values"
    return (
        f"The share of responses below the fitted quantile varies {where}, so the quantile is not linear in the "
        "terms: predictions are off, and a coefficient is only an average."
    )


class _Attempt(NamedTuple):
    """The problems of all the taus on one design, and their tests."""

    problems: list[Problem]
    found: list[LackOfFit]

    @property
    def design(self) -> Design:
        return self.problems[0].design

    @property
    def worst(self) -> LackOfFit:
        return min((each for each in self.found if each.places), key=lambda each: each.p_value)

    def p_value(self, place: Place | None = None) -> float:
        """Over all the taus, at one place or anywhere."""
        p_values = [p for each in self.found for at, p in each.places.items() if place in (None, at)]
        return min(p_values, default=1.0) * len(self.found)


def _remedy(problems: Sequence[Problem], exact: Flags, found: Sequence[LackOfFit]) -> str:
    """One formula for all the taus."""
    tested = [t for t, each in enumerate(found) if each.places]
    first = attempt = _Attempt([problems[t] for t in tested], [found[t] for t in tested])
    for _ in range(_MOST_ADDITIONS):
        larger = _enlarge(attempt, exact)
        if larger is None:
            break
        attempt = larger
        if attempt.p_value() >= _CONTENT:
            return f'Fit again with the formula "{attempt.design.formula.text}".'
    if attempt is first:
        return _in_words(first.worst)
    return (
        f'Fit again with the formula "{attempt.design.formula.text}". If that fails too, try another scale for '
        "the response."
    )


def _enlarge(attempt: _Attempt, exact: Flags) -> _Attempt | None:
    """With the least addition that mends the clearest misfit, or else the largest that the rows determine."""
    for place, designs in _additions(attempt):
        solved = []
        for design in designs:
            moved = [_moved_to(problem, design) for problem in attempt.problems]
            if all(np.isfinite(each.solve_whitened()).all() for each in moved):
                solved.append(_Attempt(moved, [search(each, exact) for each in moved]))
        if mended := [each for each in solved if each.p_value(place) >= _CONTENT]:
            return min(mended, key=lambda each: (len(each.design.terms), -each.p_value(place)))
        if solved:
            return max(solved, key=lambda each: (len(each.design.terms), each.p_value(place)))
    return None


def _additions(attempt: _Attempt) -> Iterator[tuple[Place, list[Design]]]:
    """The larger designs that each misfit calls for, from the clearest on. The fitted values name none."""
    design = attempt.design
    for place, p_value in attempt.worst.places.items():
        if p_value < 1 and place.along is not None:
            yield place, with_curve(design, place.along)
        elif p_value < 1 and place.across:
            yield place, with_interaction(design, place.across)
    if 1 < len(design.formula.covariates) <= _MOST_CROSSED:
        yield Place(), with_interaction(design, design.formula.covariates)


def _moved_to(problem: Problem, design: Design) -> Problem:
    """The problem with the same weights on other terms, solved."""
    moved = replace(problem, design=design, solution=None)
    if problem.limits is None:
        return replace(moved, solution=moved.solve_whitened())
    tau = float(1 - problem.a.sum() / problem.w.sum())
    solution, _ = powell.estimate(powell.LimitedData(design.rows, problem.y, *problem.limits), problem.w, tau)
    return replace(moved, solution=solution)


def _in_words(found: LackOfFit) -> str:
    """For when no larger formula could be tried, as the rows do not determine one."""
    place = next(iter(found.places))
    if place.along is not None:
        return f"Add a curve in {place.along!r}, such as I({quoted(place.along)}**2), or transform it."
    if place.across:
        return f"Add the interaction {':'.join(map(quoted, place.across))}, after merging any rare levels."
    return "Try another scale for the response, or add curves and interactions of the strongest covariates."
