"""What went wrong in sampling and in calibrating, as findings."""

from collections.abc import Sequence

import numpy as np

from bqr.bayes.traces import LEAST_ESS, MOST_R_HAT, Trace
from bqr.bayes.weak import WeakRun
from frequentist import Finding, Model
from frequentist.compiled import Flags, Floats
from frequentist.errors import listing
from frequentist.findings import list_taus
from frequentist.inference.resampling import TOLERATED_FAILURES
from frequentist.inference.uncertainty import is_found
from frequentist.models import review

_AIMED_ERROR = 0.03  # of a posterior SD: the Monte Carlo error above which the result has a note
_GROSS_ERROR = 0.1  # and a warning, as a 95% interval may then be a 90% one
_UNBOUNDED = 0.025  # the share of the draws that reaches an end of a 95% interval
_MOST_CELLS = 2_000_000  # draws × rows that are looked at for that


def review_chains(model: Model, trace: Trace, runs: Sequence[WeakRun]) -> list[Finding]:
    """The trace is that of one of the `runs`, or their mixture."""
    taus = runs[0].taus
    has_estimate = np.array([is_found(run.modes) for run in runs])
    settled = np.array([[problem.converged for problem in run.problems] for run in runs])
    unsettled = np.any(has_estimate & ~settled, axis=0)
    identified, diagnostics = trace.identified, trace.diagnostics
    findings = review.unconverged(model, taus[unsettled])
    if len(lost := taus[has_estimate.any(axis=0) & ~identified]):
        warning = (
            f"The posterior cannot be calibrated at tau {list_taus(lost)}, as almost no resample identifies "
            "the quantile. Its estimates are NaN. Choose a more central tau, or merge rare levels."
        )
        findings.append(Finding("not identified", review.note_at("Not identified", lost), warning))
    if len(poor := taus[identified & ~unsettled & ~diagnostics["converged"]]):
        warning = (
            f"The chains are unreliable at tau {list_taus(poor)}: R-hat is above {MOST_R_HAT}, an effective "
            f"sample size is under {LEAST_ESS}, or there are divergences; see `diagnostics`. Raise `draws`. If that "
            "does not help, the quantile is barely identified: choose a more central tau, or give priors."
        )
        findings.append(Finding("not converged", review.note_at("Not converged", poor), warning))
    if len(exact := taus[identified & np.isnan(diagnostics["ess_bulk"])]):
        message = f"The fit is perfect at tau {list_taus(exact)}, so the posterior is a single point."
        findings.append(Finding("in doubt", message))
    return findings


def review_calibration(trace: Trace, runs: Sequence[WeakRun]) -> list[Finding]:
    taus = runs[0].taus
    unbounded = np.any([_reaches_plateau(run) for run in runs], axis=0)
    return [
        *_failed_resamples(taus, runs),
        *_plateau(taus[unbounded]),
        *_monte_carlo_error(taus, trace, unbounded, by_default=runs[0].settings.tolerance is not None),
    ]


def _failed_resamples(taus: Floats, runs: Sequence[WeakRun]) -> list[Finding]:
    """Under a Kendall prior, each tau is judged by its worst node."""
    notes, many = [], []
    for t, tau in enumerate(taus):
        candidates = [run.moves[t] for run in runs if t in run.calibrations]
        if not candidates:
            continue
        moves = max(candidates, key=lambda each: (each.lost + each.rootless) / len(each.values))
        if failed := moves.lost + moves.rootless:
            count = f"{failed} of {len(moves.values)} at tau {tau:g}"
            notes.append(count + (f" ({moves.lost} left out)" if moves.lost else ""))
            if failed > TOLERATED_FAILURES * len(moves.values):
                many.append(count)
    if not notes:
        return []
    note = f"Failed resamples: {', '.join(notes)}."
    if not many:
        return [Finding("remark", note)]
    warning = (
        f"The quantile is barely identified: many resamples failed to give an estimate, {listing(many)}. The "
        "intervals may be too short. This happens near the end of the identified range, and when a rare level "
        "drops out: choose a more central tau, or merge rare levels."
    )
    return [Finding("not converged", note, warning)]


def _reaches_plateau(run: WeakRun) -> Flags:
    """The taus at which a chain strayed, or many draws leave too few rows within their limits to fix the terms."""
    reaches = np.zeros(len(run.taus), bool)
    xt = run.model.design.rows.xt
    for t in run.calibrations:
        if limits := run.problems[t].limits:
            draws = run.chains[t].draws
            fitted = draws[:: 1 + len(draws) * xt.shape[1] // _MOST_CELLS] @ xt
            within = np.sum((fitted > limits[0]) & (fitted < limits[1]), axis=1)
            response = run.responses[t]
            strayed = response is not None and response.strayed
            reaches[t] = strayed or np.mean(within <= len(xt)) > _UNBOUNDED
    return reaches


def _plateau(taus: Floats) -> list[Finding]:
    if not len(taus):
        return []
    warning = (
        f"The quantile is barely identified at tau {list_taus(taus)}: the data allow that it lies beyond the limit "
        "in nearly every row that informs some term. The likelihood is flat there, so only the prior bounds the "
        "intervals. Choose a tau further from the limit, or see the rank intervals of model.fit, which can be infinite."
    )
    return [Finding("not identified", review.note_at("Barely identified", taus), warning)]


def _monte_carlo_error(taus: Floats, trace: Trace, unbounded: Flags, by_default: bool) -> list[Finding]:
    """With the arguments that would bring the worst tau's under the aim, which none can where it is `unbounded`.

    It is only a note if the user chose the number of resamples, or if the chains have a warning already.
    """
    total = np.where(unbounded, 0, trace.diagnostics["mc_error"])
    if not np.any(total > _AIMED_ERROR):
        return []
    worst = np.nanargmax(total)
    from_resamples = trace.diagnostics["mc_error_resamples"][worst] ** 2
    parts = {
        "n_resamples": (from_resamples, trace.diagnostics["resamples"][worst]),
        "draws": (total[worst] ** 2 - from_resamples, trace.theta.shape[1]),
    }
    allowed = _AIMED_ERROR**2 / 2  # for each part
    advice = [
        f"`{name}` to {500 * int(np.ceil(count * variance / allowed / 500))}"
        for name, (variance, count) in parts.items()
        if variance > allowed
    ]
    note = (
        f"The Monte Carlo error of a posterior SD is {total[worst]:.1%} at tau {taus[worst]:g}. For "
        f"{_AIMED_ERROR:.0%}, raise {' and '.join(advice)}."
    )
    warns = by_default and total[worst] > _GROSS_ERROR and trace.diagnostics["converged"][worst]
    return [Finding("not converged" if warns else "remark", note)]


def borrowed_spreads(runs: Sequence[WeakRun]) -> list[float]:
    """The taus at which the posterior's spread is that of the estimate's own bootstrap."""
    return sorted({float(run.taus[t]) for run in runs for t in run.calibrations if run.problems[t].local})
