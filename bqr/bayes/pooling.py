"""From the posteriors at several values of Kendall's tau to their mixture.

Each node has its own weights and its own calibrated posterior, and the nodes are pooled by their masses.
The working likelihood never reweighs them: it is not a likelihood for Kendall's tau, and under dependent
censoring no likelihood could tell one value from another.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bqr.bayes.kendall import KendallBelief
from bqr.bayes.posterior import Posterior
from bqr.bayes.sensitivity import SensitivityPosterior
from bqr.bayes.traces import Sampled, Trace, make_record, review_trace
from frequentist import CopulaModel, Finding
from frequentist.compiled import Flags, Floats, Ints
from frequentist.errors import listing
from frequentist.inference.resampling import Options
from frequentist.models.contract import findings_of

_WORST = {"r_hat": np.fmax, "ess_bulk": np.fmin, "ess_tail": np.fmin, "divergences": np.add, "df": np.fmin}


def _pick_nodes(masses: Floats, known: Flags, shape: tuple[int, ...], seed: int) -> Ints:
    """For each chain, draw and tau, one of the nodes at which that tau is `known`, in proportion to its mass."""
    chains, draws = shape
    evenly = np.tile((np.arange(draws) + 0.5) / draws, (chains, 1))
    places = np.random.default_rng(seed).permuted(evenly, axis=1)
    totals = (masses @ known).round(12)
    picks = [
        np.searchsorted(np.cumsum(masses * usable), places * total)
        for usable, total in zip(known.T, totals, strict=True)
    ]
    return np.stack(picks, axis=2)


def _mix(traces: Sequence[Trace], picks: Ints, known: Flags, mass: Floats) -> Trace:
    """The picked draws. Diagnostics are the worst node's."""
    chain, draw, t = np.ix_(*(np.arange(size) for size in picks.shape))
    theta = np.stack([each.theta for each in traces])[picks, chain, draw, t]
    diverging = np.stack([each.diverging for each in traces])[picks, chain, draw, t]
    by_node = {name: np.array([each.diagnostics[name] for each in traces]) for name in traces[0].diagnostics}
    columns = {"converged": known.any(axis=0) & np.all(by_node.pop("converged") | ~known, axis=0)}
    columns |= {name: _WORST.get(name, np.fmax).reduce(values) for name, values in by_node.items()}
    return Trace(theta, diverging, columns | {"mass_identified": mass})


def _belief_remark(belief: KendallBelief) -> Finding:
    prior, updated = (f"{each.mean():.2f} (SD {each.std():.2f})" for each in (belief.prior, belief.updated))
    after = f"after the data {updated}" if belief.evidence else "which the data cannot update"
    return Finding("remark", f"Kendall's tau: prior mean {prior}, {after}.")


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
    taus: Floats,
    belief: KendallBelief,
    runs: Sequence[Sampled],
    method: str,
    options: Options,
) -> SensitivityPosterior:
    """The posterior averaged over the nodes of `belief`, from one run at each."""
    model = model.with_kendall(None)
    known = np.array([run.calibrated.identified for run in runs])
    mass = (belief.masses @ known).round(12)
    picks = _pick_nodes(belief.masses, known, runs[0].calibrated.theta.shape[:2], options.seed)
    strongest = runs[int(np.argmax(np.abs(belief.values)))]
    central = runs[len(runs) // 2]
    findings = [_belief_remark(belief), *_partly_identified(taus, mass), *findings_of(strongest.problems)]

    def mixture(traces: Sequence[Trace], uncalibrated: SensitivityPosterior | None) -> SensitivityPosterior:
        record_of = partial(
            make_record,
            model,
            taus,
            method=f"{method}, averaged over Kendall's tau",
            level=options.level,
            raw=uncalibrated is None,
        )
        mixed = _mix(traces, picks, known, mass)
        return SensitivityPosterior(
            record=record_of(
                mixed,
                findings=findings + review_trace(model, taus, mixed, runs, options),
                checks=central.checks,
            ),
            _diverging=mixed.diverging,
            _uncalibrated=uncalibrated,
            _belief=belief,
            _nodes=tuple(Posterior(record_of(each, findings=()), each.diverging, None) for each in traces),
            _modes=np.array([run.modes for run in runs]),
            _picks=picks,
        )

    raw = mixture([run.raw for run in runs], uncalibrated=None)
    return mixture([run.calibrated for run in runs], uncalibrated=raw)
