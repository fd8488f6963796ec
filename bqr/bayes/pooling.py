"""From the posteriors at several values of Kendall's tau to their mixture.

Each node has its own weights and its own calibrated posterior, and the nodes are pooled by their masses.
The working likelihood never reweighs them: it is not a likelihood for Kendall's tau, and under dependent
censoring no likelihood could tell one value from another.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bqr.bayes.kendall import KendallBelief
from bqr.bayes.posterior import Posterior
from bqr.bayes.review import borrowed_spreads, review_calibration, review_chains
from bqr.bayes.sensitivity import SensitivityPosterior
from bqr.bayes.traces import Sampled, Trace, error_of_sd, make_record
from frequentist import CopulaModel, Finding
from frequentist.compiled import Flags, Floats, Ints
from frequentist.errors import listing
from frequentist.inference.resampling import Options
from frequentist.inference.support import Supports
from frequentist.models import review
from frequentist.models.contract import findings_of

_WORST = {"r_hat": np.fmax, "ess_bulk": np.fmin, "ess_tail": np.fmin, "divergences": np.add, "df": np.fmin}


def _pick_nodes(masses: Floats, known: Flags, shape: tuple[int, ...], seed: int) -> Ints:
    """For each chain, draw and tau, one of the nodes at which that tau is `known`, in proportion to its mass.

    The taus of a draw have the same node, but for one that is not known there, which picks again.
    """
    chains, draws = shape
    evenly = np.tile((np.arange(draws) + 0.5) / draws, (chains, 1))
    rng = np.random.default_rng(seed)
    first, second = rng.permuted(evenly, axis=1), rng.permuted(evenly, axis=1)
    shared = np.searchsorted(np.cumsum(masses), first)
    picks = []
    for usable in known.T:
        again = np.searchsorted(np.cumsum(masses * usable), second * (masses @ usable))
        picks.append(np.where(usable[shared], shared, again))
    return np.stack(picks, axis=2)


def _mix(traces: Sequence[Trace], picks: Ints, known: Flags, masses: Floats, unwhiten: Floats) -> Trace:
    """The picked draws. The chains' diagnostics are the worst node's."""
    chain, draw, t = np.ix_(*(np.arange(size) for size in picks.shape))
    theta = np.stack([each.theta for each in traces])[picks, chain, draw, t]
    diverging = np.stack([each.diverging for each in traces])[picks, chain, draw, t]
    by_node = {name: np.array([each.diagnostics[name] for each in traces]) for name in traces[0].diagnostics}
    columns: dict[str, Any] = {
        "converged": known.any(axis=0) & np.all(by_node.pop("converged") | ~known, axis=0)
    }
    columns |= {name: _WORST.get(name, np.fmax).reduce(values) for name, values in by_node.items()}
    if "mc_error" in columns and len(traces) > 1:
        columns |= _pooled_errors(by_node, masses[:, None] * known, error_of_sd(theta, unwhiten))
    columns["mass_identified"] = (masses @ known).round(12)
    energy = np.sum([each.energy for each in traces], axis=0)
    return Trace(theta, diverging, energy, columns)


def _pooled_errors(by_node: dict[str, Floats], masses: Floats, of_picks: Floats) -> dict[str, Any]:
    """The nodes' Monte Carlo errors are independent. Picking some of their draws adds another."""
    with np.errstate(invalid="ignore"):
        shares = masses / masses.sum(axis=0)
    total, from_resamples = (
        np.sqrt(np.nansum((shares * by_node[name]) ** 2, axis=0))
        for name in ("mc_error", "mc_error_resamples")
    )
    total = np.hypot(total, of_picks.max(axis=1))
    return {"mc_error": total, "mc_error_resamples": np.where(np.isnan(total), np.nan, from_resamples)}


def _central_supports(runs: Sequence[Sampled]) -> Supports:
    """At each tau, that of the middle one of the nodes which identify it."""
    by_tau = zip(*(run.weak.supports for run in runs), strict=True)
    found = [[each for each in supports if each] for supports in by_tau]
    return tuple(supports[len(supports) // 2] if supports else None for supports in found)


def _partly_identified(taus: Floats, mass: Floats) -> list[Finding]:
    short = np.flatnonzero(mass < 1)
    if not len(short):
        return []
    notes = [
        f"Identified for only {mass[t]:.0%} of it at tau {taus[t]:g}."
        if mass[t]
        else f"Not identified at tau {taus[t]:g}."
        for t in short
    ]
    shares = listing(f"{1 - mass[t]:.0%} at tau {taus[t]:g}" for t in short)
    warning = (
        f"The quantile is not identified for part of the distribution of Kendall's tau: {shares}. The posterior "
        "averages over the rest alone, and is NaN where nothing is left; by_kendall() shows which values. "
        "Choose a lower tau."
    )
    return [Finding("not identified", " ".join(notes), warning)]


def pool(
    model: CopulaModel,
    belief: KendallBelief,
    runs: Sequence[Sampled],
    *,
    method: str,
    options: Options,
    findings: Sequence[Finding],
    prior: Floats,
) -> SensitivityPosterior:
    """The posterior averaged over the nodes of `belief`, from one run at each node and then at each scout."""
    model = model.with_kendall(None)
    count = len(belief.values)
    weak = [run.weak for run in runs[:count]]
    taus = weak[0].taus
    known = np.array([run.calibrated.identified for run in runs[:count]])
    picks = _pick_nodes(belief.masses, known, runs[0].calibrated.theta.shape[:2], options.seed)
    strongest = weak[int(np.argmax(np.abs(belief.values)))]
    central = weak[count // 2]
    checks = review.quick_checks(central.model, taus, central.modes)
    mass = (belief.masses @ known).round(12)
    shared = [*findings, *_partly_identified(taus, mass), *findings_of(strongest.problems)]

    def mixture(traces: Sequence[Trace], uncalibrated: SensitivityPosterior | None) -> SensitivityPosterior:
        raw = uncalibrated is None
        record_of = partial(
            make_record,
            model,
            taus,
            method=f"{method}, averaged over Kendall's tau",
            level=options.level,
            raw=raw,
        )
        mixed = _mix(traces[:count], picks, known, belief.masses, model.design.unwhiten)
        found = shared + review_chains(model, mixed, weak)
        if not raw:
            found += review_calibration(mixed, weak)
        at_values = tuple(
            Posterior(record_of(trace, supports=run.weak.supports), trace.diverging, None)
            for trace, run in zip(traces, runs, strict=True)
        )
        return SensitivityPosterior(
            record=record_of(
                mixed,
                supports=_central_supports(runs[:count]),
                findings=found,
                checks=checks,
                borrowed=borrowed_spreads(weak),
            ),
            _diverging=mixed.diverging,
            _uncalibrated=uncalibrated,
            _energy=mixed.energy,
            _prior=prior,
            _joint=not raw,
            _belief=belief,
            _nodes=at_values[:count],
            _scouts=at_values[count:],
            _modes=np.array([run.modes for run in weak]),
            _picks=picks,
        )

    raw = mixture([run.raw for run in runs], uncalibrated=None)
    return mixture([run.calibrated for run in runs], uncalibrated=raw)
