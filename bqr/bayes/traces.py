"""A sampler's draws at every tau, with their diagnostics; and the record of a result that they make."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bqr.bayes.compat import az
from frequentist import Finding, Model
from frequentist.compiled import Flags, Floats
from frequentist.findings import list_taus
from frequentist.inference.resampling import Options
from frequentist.inference.uncertainty import Draws, is_found
from frequentist.models import review
from frequentist.models.fitting import describe
from frequentist.problem import Problem
from frequentist.results.assumptions import Check, failures
from frequentist.results.record import Record

MOST_R_HAT = 1.01
LEAST_ESS = 400

_RAW = Finding(
    "remark", "Raw intervals ignore clusters and estimated weights, and do not have their stated coverage."
)


class Trace(NamedTuple):
    """Draws of the whitened coefficients at every tau, NaN where it is not identified."""

    theta: Floats  # (chains, draws, taus, terms)
    diverging: Flags  # (chains, draws, taus)
    diagnostics: dict[str, Any]

    @property
    def identified(self) -> Flags:
        return is_found(self.theta[0, 0])


class Sampled(NamedTuple):
    """All that is found for one model, or for one value of its Kendall's tau."""

    calibrated: Trace
    raw: Trace
    problems: list[Problem]
    modes: Floats  # the frequentist estimates, (taus, terms)
    checks: list[Check]

    @property
    def unsettled(self) -> Flags:
        """The taus at which there is an estimate, but the model's own iteration did not converge."""
        return is_found(self.modes) & ~np.array([problem.converged for problem in self.problems])


def diagnose(
    theta: Floats, diverging: Flags, *, unwhiten: Floats, settled: Flags, more: Mapping[str, Any]
) -> Trace:
    """Add ArviZ's diagnostics, each the worst over the terms. `settled` is whether the weights converged."""
    r_hat, bulk, tail = np.full((3, theta.shape[2]), np.nan)
    moving = np.ptp(theta[..., 0], axis=(0, 1)) > 0
    if moving.any():
        beta = xr.Dataset({"beta": (("chain", "draw", "tau", "term"), theta[:, :, moving] @ unwhiten.T)})
        if len(theta) > 1:
            r_hat[moving] = az.rhat(beta)["beta"].to_numpy().max(axis=1)
        bulk[moving] = az.ess(beta, method="bulk")["beta"].to_numpy().min(axis=1)
        tail[moving] = az.ess(beta, method="tail", prob=(0.05, 0.95))["beta"].to_numpy().min(axis=1)
    divergences = diverging.sum(axis=(0, 1))
    poor = (r_hat > MOST_R_HAT) | (np.minimum(bulk, tail) < LEAST_ESS) | (divergences > 0)
    columns = {
        "converged": is_found(theta[0, 0]) & settled & ~poor,
        "r_hat": r_hat,
        "ess_bulk": bulk,
        "ess_tail": tail,
        "divergences": divergences,
    }
    return Trace(theta, diverging, columns | dict(more))


def review_trace(
    model: Model, taus: Floats, trace: Trace, runs: Sequence[Sampled], options: Options
) -> list[Finding]:
    """What went wrong in sampling. The trace is that of one of the `runs`, or their mixture."""
    estimated = np.any([is_found(run.modes) for run in runs], axis=0)
    unsettled = np.any([run.unsettled for run in runs], axis=0)
    identified, diagnostics = trace.identified, trace.diagnostics
    findings = review.unconverged(model, taus[unsettled])
    if len(lost := taus[estimated & ~identified]):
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
    if "failed_resamples" in diagnostics:
        failed = diagnostics["failed_resamples"]
        findings += review.failed_resamples(model, taus, failed, options.n_resamples, matters=identified)
    if len(exact := taus[identified & np.isnan(diagnostics["ess_bulk"])]):
        message = f"The fit is perfect at tau {list_taus(exact)}, so the posterior is a single point."
        findings.append(Finding("in doubt", message))
    return findings


def make_record(
    model: Model,
    taus: Floats,
    trace: Trace,
    *,
    method: str,
    level: float,
    raw: bool,
    findings: Sequence[Finding],
    checks: Sequence[Check] = (),
) -> Record:
    draws = trace.theta.reshape(-1, *trace.theta.shape[2:])
    return Record(
        description=describe(model),
        method=f"{'raw, uncalibrated' if raw else 'calibrated'} {method}",
        level=level,
        taus=taus,
        theta=draws.mean(axis=0),
        uncertainty=Draws(draws, "posterior"),
        diagnostics=trace.diagnostics,
        findings=(*findings, *failures(checks), *([_RAW] if raw else [])),
        details={},
        caveat="uncalibrated" if raw else "",
        checks=tuple(checks),
        supports=() if raw else model.supports(taus, draws.mean(axis=0)),
        model=model,
    )
