"""Updating a prior on Kendall's tau where the data can, and standing in for it by nodes."""

from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from bqr.bayes.kendall import KendallBelief
from bqr.bayes.priors import CONFLICT, SHARES, Prior, conflict_p_value
from frequentist import CopulaModel, DataError, Finding
from frequentist.censoring.copulas import STRONGEST, describe_range, family_code, weakest
from frequentist.compiled import Floats
from frequentist.inference.resampling import Options

_NEGLIGIBLE = 1e-4  # prior mass outside the copula's range
_KEPT = slice(10, None, 20)  # of the quantiles: enough for a table and a figure
_CELLS = 20_000  # of the even grid on which a density is updated
_WIDEST_GAP = 0.1  # between values of Kendall's tau, across which a tipping point is interpolated
_NEAR = 0.005  # an end of the prior that is as close as this to a node needs no run of its own


def _check_range(values: Floats, family: str) -> None:
    outside = 1 - np.mean((values >= np.floor(weakest(family_code(family)))) & (values <= 1))
    if outside > _NEGLIGIBLE * 1.01 or abs(np.median(values)) > STRONGEST:
        raise DataError(
            f"kendall_prior has {max(outside, np.mean(abs(values) > STRONGEST)):.2%} of its mass out of range. "
            f"{describe_range(family)} Truncate the prior, or make one with bqr.kendall_between."
        )


def _update(prior: Prior, estimate: float, std_error: float, least: float) -> Floats:
    """Equally likely values of the prior times a normal likelihood.

    A density is taken on a grid over the whole range, since the data may point far beyond its last quantile.
    """
    values = prior.quantiles
    log_mass: Floats = np.zeros(len(values))
    if prior.log_density is not None:
        even = np.linspace(max(prior.low, np.floor(least)), min(prior.high, 1.0), _CELLS + 1)
        edges = np.union1d(even, np.clip(values, even[0], even[-1]))
        values = (edges[1:] + edges[:-1]) / 2
        with np.errstate(all="ignore"):
            log_mass = prior.log_density(values) + np.log(np.diff(edges))
        log_mass[~np.isfinite(log_mass)] = -np.inf
    log_mass -= 0.5 * ((values - estimate) / std_error) ** 2
    cumulative = np.cumsum(np.exp(log_mass - log_mass.max()))
    return values[np.searchsorted(cumulative / cumulative[-1], SHARES)]


def choose_nodes(model: CopulaModel, prior: Prior, count: int, options: Options) -> KendallBelief:
    """Split the distribution into `count` equal shares, each represented by its mean; a few atoms stay as they are."""
    _check_range(prior.quantiles, model.copula)
    least = weakest(family_code(model.copula))
    before = np.clip(prior.quantiles, least, STRONGEST)
    evidence = model.kendall_evidence(options) if np.ptp(before) > 0 else None
    updated = before if evidence is None else np.clip(_update(prior, *evidence, least), least, STRONGEST)
    nodes, repeats = np.unique(updated, return_counts=True)
    if len(nodes) > count:
        means = [share.mean().round(12) for share in np.array_split(updated, count)]
        nodes, repeats = np.unique(means, return_counts=True)
    ends = np.round([min(before[0], updated[0]), max(before[-1], updated[-1])], 3)
    return KendallBelief(
        prior=before[_KEPT],
        updated=updated[_KEPT],
        values=nodes.tolist(),
        masses=repeats / repeats.sum(),
        evidence=evidence,
        scouts=_scouts(nodes, *ends),
    )


def _scouts(nodes: Floats, low: float, high: float) -> tuple[float, ...]:
    """The further values that carry the search for a tipping point to both ends, and across any wide gap."""
    ends = [end for end in (low, high) if np.abs(nodes - end).min() > _NEAR]
    between = []
    for left, right in pairwise(sorted([*nodes, *ends])):
        parts = int(np.ceil((right - left) / _WIDEST_GAP - _NEAR))
        between += np.linspace(left, right, parts + 1)[1:-1].tolist()
    return tuple(sorted(float(each) for each in ends + between))


def review_belief(prior: Prior, belief: KendallBelief) -> list[Finding]:
    """What the data did to the prior, and whether the two are in conflict."""
    before, after = (f"{each.mean():.2f} (SD {each.std():.2f})" for each in (belief.prior, belief.updated))
    if belief.evidence is None:
        return [Finding("remark", f"Kendall's tau: prior mean {before}, which the data cannot update.")]
    findings = [Finding("remark", f"Kendall's tau: prior mean {before}, after the data {after}.")]
    estimate, std_error = belief.evidence
    if conflict_p_value(prior, estimate + std_error * ndtri(SHARES)) < CONFLICT:
        note = "The prior on Kendall's tau is in conflict with the data."
        warning = (
            f"{note} It has mean {before}, and they give {estimate:.2f} (SE {std_error:.2f}). The result rests on "
            f"{after}, which depends on the prior's far tail. Widen kendall_prior, or leave it out to use the "
            "data's estimate; to assume a value whatever the data say, fix `kendall`."
        )
        findings.append(Finding("in doubt", note, warning))
    return findings
