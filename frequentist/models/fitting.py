"""The one road from a model's `Estimate` to its `Fit`: resample, review, record and warn."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from frequentist.compiled import Floats
from frequentist.design.design import Design
from frequentist.design.labels import Labels, split_unit, with_unit
from frequentist.design.term_labels import response_label
from frequentist.findings import give_warnings
from frequentist.inference.past_follow_up import RayFinder
from frequentist.inference.resampling import Options, bootstrap, draw_again, resample
from frequentist.inference.roughness import linear_part
from frequentist.inference.uncertainty import Draws, is_found
from frequentist.models import review
from frequentist.models.contract import Contract, Estimate
from frequentist.results.assumptions import failures
from frequentist.results.counts import count_rows
from frequentist.results.fit import Fit
from frequentist.results.follow_up import FollowUp
from frequentist.results.record import Description, Record


def fit_model(model: Contract, taus: Floats, options: Options, **choices: Any) -> Any:
    """Fit any model. `choices` are the arguments that only its own `make_estimate` takes."""
    estimate = model.make_estimate(taus, options, **choices)
    estimate = replace(estimate, draw=estimate.draw or partial(bootstrap, clusters=model.design.clusters))
    draws = _resample(model, estimate, options)
    if estimate.companion is not None:
        draws, others = (None, None) if draws is None else (draws[:, 0].copy(), draws[:, 1].copy())
        companion = _make_fit(model, taus, replace(estimate.companion, draw=estimate.draw), others, options)
        estimate = replace(estimate, details={**estimate.details, "companion": companion})
    has_intervals = draws is not None or estimate.uncertainty.gives_intervals
    checks = review.quick_checks(model, taus, estimate.theta, has_intervals)
    estimate = replace(estimate, checks=[*estimate.checks, *checks])
    fit = _make_fit(model, taus, estimate, draws, options)
    give_warnings(fit.record.findings)
    return fit


def describe(model: Any, censored: Floats | None = None) -> Description:
    """What a result of either paradigm keeps of its model. `censored` is that of a companion's `Estimate`."""
    design = model.design
    kendall = model.kendall if hasattr(model, "with_kendall") else None
    heading = repr(model)
    return Description(
        heading=heading,
        sweep_heading=heading if kendall is None else repr(model.with_kendall(None)),
        kendall=kendall,
        formula=design.formula,
        encoder=design.encoder,
        link=design.link,
        unwhiten=design.unwhiten,
        columns=design.columns,
        follow_up=FollowUp.of(design, model.follow_up_strata())
        if hasattr(model, "follow_up_strata")
        else None,
        labels=design.wording if censored is None else _labels_of_companion(design),
        counts=count_rows(model, censored),
    )


def as_fitted(model: Any) -> Any:
    """The model for a result to keep. A copula model is copied, as its `kendall` and `copula` can be set anew."""
    return copy.copy(model) if hasattr(model, "with_kendall") else model


def _labels_of_companion(design: Design) -> Labels:
    """The left side's label may name the event, which is not what the censoring time's fit is about."""
    _, unit = split_unit(response_label(design.encoder, design.wording))
    return design.wording | Labels({design.formula.response: with_unit("Time to dependent censoring", unit)})


def _resample(model: Contract, estimate: Estimate, options: Options) -> Floats | None:
    if estimate.refit is None or estimate.draw is None or options.inference is None:
        return None
    return resample(estimate.draw, estimate.refit, len(model.design.y), options)


def _rays(model: Contract, estimate: Estimate, draws: Floats, seed: int) -> Floats | None:
    """The way in which each resample runs off whose quantile has passed follow-up; `None` if none has."""
    design = model.design
    censored = model.recorded_response()[1] if estimate.censored is None else estimate.censored
    passed = np.isinf(draws[..., 0]) & is_found(estimate.theta)
    if estimate.draw is None or not (passed.any() and np.any(censored > 0)):
        return None
    taus = np.flatnonzero(passed.any(axis=0))
    finders = {
        t: RayFinder(design.rows, design.y, censored == 0, estimate.theta[t], design.weights) for t in taus
    }
    rays = np.zeros_like(draws)
    for b, drawn in draw_again(estimate.draw, passed.any(axis=1), len(design.y), seed):
        weights = drawn if drawn.shape == design.y.shape else np.ones(len(design.y))  # a pivot draws no rows
        for t in np.flatnonzero(passed[b]):
            rays[b, t] = finders[t].find(weights)
    return rays if rays.any() else None


def _make_fit(
    model: Contract, taus: Floats, estimate: Estimate, draws: Floats | None, options: Options
) -> Fit:
    identified = is_found(estimate.theta)
    converged = identified & estimate.diagnostics.get("converged", True)
    diagnostics = {**estimate.diagnostics, "converged": converged}
    method = estimate.method
    uncertainty = estimate.uncertainty
    has_intervals = draws is not None or uncertainty.gives_intervals
    findings = [
        *estimate.findings,
        *review.unidentified(model, taus, identified, estimate.usable_range, estimate.subject),
        *review.unconverged(model, taus[identified & ~converged]),
        *failures(estimate.checks),
    ]
    if draws is not None:
        method += f", {estimate.scheme} with {len(draws)} resamples"
        rays = _rays(model, estimate, draws, options.seed)
        uncertainty = Draws(np.where(np.isinf(draws), np.nan, draws), estimate.interval, rays)
        failed = identified * np.sum(~is_found(draws), axis=0)
        diagnostics["failed_resamples"] = failed
        infinite = 0 * failed if rays is None else rays.any(axis=2).sum(axis=0)
        findings += review.failed_resamples(model, taus, failed - infinite, len(draws), matters=converged)
        findings += review.infinite_resamples(model, taus, infinite, len(draws))
    record = Record(
        description=describe(model, estimate.censored),
        method=method,
        level=options.level,
        taus=taus,
        theta=estimate.theta,
        undetermined=estimate.undetermined,
        uncertainty=uncertainty,
        diagnostics=diagnostics,
        findings=(),
        details=dict(estimate.details),
        checks=tuple(estimate.checks),
        supports=model.supports(taus, estimate.theta, estimate.censored)
        if uncertainty.gives_intervals
        else (),
        model=as_fitted(model),
        linear_part=None
        if draws is None
        else linear_part(draws, estimate.draw, clusters=model.design.clusters, seed=options.seed),
    )
    if uncertainty.gives_intervals:
        _, spread = record.of_terms
        findings += review.zero_spread(taus, spread.std_error)
    if has_intervals and model.design.has_cluster_dummies:
        findings = review.with_cluster_dummies(findings)
    return estimate.fit_class(record.with_findings(findings))
