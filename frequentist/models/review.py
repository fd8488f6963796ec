"""The findings that any model's result can have, in either paradigm."""

from typing import Any

import numpy as np

from frequentist.compiled import Flags, Floats
from frequentist.errors import listing
from frequentist.findings import Finding, list_taus
from frequentist.inference.resampling import TOLERATED_FAILURES
from frequentist.inference.uncertainty import is_found
from frequentist.models.contract import Contract, solutions
from frequentist.results.assumptions import Check

_PROBES = (50, 25, 75, 10, 90, 3, 97, 1, 99)  # percentiles, tried in turn until one is identified


def setting(model: Contract) -> str:
    """Words that tell this model's warnings from those of its siblings in a sweep."""
    kendall = getattr(model, "kendall", None)
    return f" with Kendall's tau {kendall:.4g}" if isinstance(kendall, float) else ""


def quick_checks(model: Contract, taus: Floats, theta: Floats, intervals: bool = True) -> list[Check]:
    """The checks that a result makes at once, at those of the taus that are identified."""
    identified = is_found(theta)
    if not identified.any():
        return []
    of_intervals = model.interval_checks(taus[identified], theta[identified]) if intervals else []
    return of_intervals + model.quick_checks(taus[identified], theta[identified])


def find_usable_range(model: Contract, known: Floats) -> tuple[float, ...]:
    """The ends of the identified range, in hundredths, by bisection from the taus `known` to lie in it."""

    def is_identified(percent: float) -> bool:
        return bool(is_found(solutions(model.problems(np.array([percent / 100]))))[0])

    def end(inside: float, outside: float) -> float:
        while abs(outside - inside) > 1:
            middle = round((inside + outside) / 2)
            if is_identified(middle):
                inside = middle
            else:
                outside = middle
        return inside / 100

    percents = list(100 * known) or next(([each] for each in _PROBES if is_identified(each)), [])
    return (end(percents[0], 0), end(percents[-1], 100)) if percents else ()


def unidentified(
    model: Contract,
    taus: Floats,
    identified: Flags,
    usable_range: tuple[float, ...] | None,
    subject: str = "The quantile",
) -> list[Finding]:
    if identified.all():
        return []
    if usable_range is None:
        usable_range = find_usable_range(model, taus[identified])
    advice = "No tau is identified with these terms: drop a term, or merge levels that have few events."
    if usable_range:
        advice = f"The usable range of tau is about {usable_range[0]:g} to {usable_range[1]:g}."
    warning = (
        f"{subject} is not identified at tau {list_taus(taus[~identified])}{setting(model)}: "
        f"{model.why_unidentified}. Its estimates are NaN. {advice}"
    )
    return [Finding("not identified", note_at("Not identified", taus[~identified]), warning)]


def unconverged(model: Contract, taus: Floats) -> list[Finding]:
    """For the `taus` at which the model's own iteration did not settle."""
    if not len(taus):
        return []
    warning = (
        f"The estimate did not converge at tau {list_taus(taus)}{setting(model)}. {model.if_not_converged}"
    )
    return [Finding("not converged", note_at("Not converged", taus), warning)]


def _counts(taus: Floats, counts: Any, where: Flags) -> list[str]:
    return [f"{counts[t]} at tau {taus[t]:g}" for t in np.flatnonzero(where)]


def infinite_resamples(model: Contract, taus: Floats, infinite: Any, total: int) -> list[Finding]:
    """For the resamples that failed because their quantile passed the end of follow-up."""
    if not infinite.any():
        return []
    counts = ", ".join(_counts(taus, infinite, infinite > 0))
    note = f"Failed resamples whose quantile passes follow-up, counted as infinite: {counts}."
    many = infinite > TOLERATED_FAILURES * total
    if not many.any():
        return [Finding("remark", note)]
    warning = (
        f"Of {total} resamples{setting(model)}, {listing(_counts(taus, infinite, many))} failed to give an "
        "estimate, as the quantile passed the end of follow-up: it is barely identified. "
        "They count as infinite, so an interval may have no end. Standard errors leave them out, and are "
        "too small. Choose a lower tau."
    )
    return [Finding("not converged", note, warning)]


def failed_resamples(
    model: Contract, taus: Floats, failed: Any, total: int, matters: Flags | bool = True
) -> list[Finding]:
    """Every failure is noted. Many get a warning, at the taus where that `matters`."""
    if not failed.any():
        return []

    note = f"Failed resamples, left out: {', '.join(_counts(taus, failed, failed > 0))}."
    many = matters & (failed > TOLERATED_FAILURES * total)
    if not many.any():
        return [Finding("remark", note)]
    warning = (
        f"Of {total} resamples{setting(model)}, {listing(_counts(taus, failed, many))} failed to give an "
        "estimate and are left out, so the intervals may be too short. This happens when a rare level drops out, "
        "or an iteration does not settle: choose a more central tau, or merge rare levels."
    )
    return [Finding("not converged", note, warning)]


def zero_spread(taus: Floats, std_error: Floats) -> list[Finding]:
    tied = taus[(std_error == 0).any(axis=1)]
    if not len(tied):
        return []
    warning = (
        f"A standard error is 0 at tau {list_taus(tied)}: so many responses lie exactly on the fitted quantile "
        "that it never moves. Unless the fit is perfect, do not read that as certainty; choose a tau away from "
        "the tied value."
    )
    return [Finding("in doubt", note_at("A standard error is 0", tied), warning)]


def with_cluster_dummies(findings: list[Finding]) -> list[Finding]:
    """One warning in place of the doubts that the dummies cause, whose own remedies would lead nowhere."""
    failed = any(each.kind == "not converged" for each in findings)
    warning = (
        "The formula has a dummy for each cluster. Each rests on its cluster alone, so smoothing may not converge "
        "and every resample that lacks a cluster fails. Leave out the dummies and keep `cluster`. For the effect "
        "of a covariate within clusters, add its mean in each cluster as a column of the table and as a term."
    )
    cause = Finding(
        "not converged" if failed else "in doubt", "The formula has a dummy for each cluster.", warning
    )
    notes = [each if each.kind == "not identified" else Finding("remark", each.note) for each in findings]
    return [cause, *notes]


def note_at(what: str, taus: Floats) -> str:
    """A note that names every one of the taus, where a warning names only the first few."""
    return f"{what} at tau {', '.join(f'{tau:g}' for tau in taus)}."
