"""The check that the quantile is linear in the formula's terms, for any model that states its `Problem`.

Its remedy is a formula. Curves and interactions are added where the misfit is clearest, and the problem is solved
again, until the check is content.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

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


def _remedy(problems: Sequence[Problem], exact: Flags, found: Sequence[LackOfFit]) -> str:
    """One formula for all the taus."""
    first = _worst(found)
    problems = [problem for problem, each in zip(problems, found, strict=True) if each.places]
    larger = None
    is_mended = False
    for _ in range(_MOST_ADDITIONS):
        step = _enlarge(larger or problems[0].design, _worst(found))
        if step is None:
            break
        moved = [_moved_to(problem, step) for problem in problems]
        if not all(np.isfinite(each.solve_whitened()).all() for each in moved):
            break
        larger = step
        found = [search(each, exact) for each in moved]
        is_mended = not any(each.p_value < _CONTENT / len(found) for each in found)
        if is_mended:
            break
    if larger is None:
        return _in_words(first)
    advice = f'Fit again with the formula "{larger.formula.text}".'
    return advice if is_mended else f"{advice} If that fails too, try another scale for the response."


def _worst(found: Sequence[LackOfFit]) -> LackOfFit:
    return min((each for each in found if each.places), key=lambda each: each.p_value)


def _enlarge(design: Design, found: LackOfFit) -> Design | None:
    """The design with the addition that the clearest misfit calls for. The fitted values name none."""
    names = design.formula.covariates
    for place, p_value in found.places.items():
        larger = None
        if p_value >= 1:
            break
        if place.along is not None:
            larger = with_curve(design, place.along)
        elif place.across:
            larger = with_interaction(design, place.across)
        if larger:
            return larger
    return with_interaction(design, names) if 1 < len(names) <= _MOST_CROSSED else None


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
