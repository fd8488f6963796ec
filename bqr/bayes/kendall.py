"""Priors on Kendall's tau: stating one, updating it where the data can, and standing in for it by nodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from frequentist import CopulaModel, DataError
from frequentist.arguments import check_fraction
from frequentist.censoring.copulas import STRONGEST, describe_range, family_code, weakest
from frequentist.compiled import Floats
from frequentist.inference.resampling import Options
from frequentist.storage.state import Stored

_NEGLIGIBLE = 1e-4  # prior mass outside the copula's range
_KEPT = slice(10, None, 20)  # of the quantiles: enough for a table and a figure


@dataclass(frozen=True, eq=False)
class KendallBelief(Stored, stored_as="kendall belief"):
    """Kendall's tau before and after the data, each as sorted equally likely values, and the latter's nodes."""

    prior: Floats
    updated: Floats
    values: list[float]
    masses: Floats
    evidence: tuple[float, float] | None  # the data's own estimate and its standard error


def kendall_between(low: float, high: float, probability: float = 0.9) -> Any:
    """A prior for Kendall's tau from "between `low` and `high`, with this probability".

    Returns:
        A frozen SciPy beta distribution with equal tails beyond the two ends. It lies on (0, 1), or on
        (−1, 1), for the Frank copula, if `low` is negative.
    """
    tail = (1 - check_fraction(probability, "probability")) / 2
    if not -1 < low < high < 1 or low == 0:
        raise DataError(
            f"The ends must rise and lie strictly between 0 and 1, or between -1 and 1 for the Frank copula; got "
            f"{low!r} and {high!r}. For a range from independence use scipy.stats.uniform(0, high)."
        )
    start = 0.0 if low > 0 else -1.0
    ends = (np.array([low, high]) - start) / (1 - start)

    def second(a: float) -> float:
        """The beta's second shape that puts the lower end in place, given its first."""
        return np.exp(optimize.brentq(lambda b: stats.beta.cdf(ends[0], a, np.exp(b)) - tail, -40, 60))

    a = np.exp(optimize.brentq(lambda a: stats.beta.sf(ends[1], np.exp(a), second(np.exp(a))) - tail, -6, 25))
    return stats.beta(a, second(a), loc=start, scale=1 - start)


def _within_range(values: Floats, family: str) -> Floats:
    low = weakest(family_code(family))
    outside = 1 - np.mean((values >= np.floor(low)) & (values <= 1))
    if outside > _NEGLIGIBLE * 1.01 or abs(np.median(values)) > STRONGEST:
        raise DataError(
            f"kendall_prior has {max(outside, np.mean(abs(values) > STRONGEST)):.2%} of its mass out of range. "
            f"{describe_range(family)} Truncate the prior, or make one with bqr.kendall_between."
        )
    return np.clip(values, low, STRONGEST)


def _update(values: Floats, estimate: float, std_error: float) -> Floats:
    """Equally likely values of the prior times a normal likelihood."""
    log_likelihood = -0.5 * ((values - estimate) / std_error) ** 2
    cumulative = np.cumsum(np.exp(log_likelihood - log_likelihood.max()))
    shares = (np.arange(len(values)) + 0.5) / len(values)
    return values[np.searchsorted(cumulative / cumulative[-1], shares)]


def choose_nodes(model: CopulaModel, quantiles: Floats, count: int, options: Options) -> KendallBelief:
    """Split the distribution into `count` equal shares, each represented by its mean; a few atoms stay as they are."""
    prior = _within_range(quantiles, model.copula)
    evidence = model.kendall_evidence(options) if np.ptp(prior) > 0 else None
    updated = prior if evidence is None else _update(prior, *evidence)
    nodes, repeats = np.unique(updated, return_counts=True)
    if len(nodes) > count:
        means = [share.mean().round(12) for share in np.array_split(updated, count)]
        nodes, repeats = np.unique(means, return_counts=True)
    return KendallBelief(
        prior=prior[_KEPT],
        updated=updated[_KEPT],
        values=nodes.tolist(),
        masses=repeats / repeats.sum(),
        evidence=evidence,
    )
