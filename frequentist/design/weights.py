"""A column of sampling, propensity or dropout weights: reading it, checking it, and describing it."""

import numpy as np

from frequentist.compiled import Floats
from frequentist.design.cells import rows_at_fault
from frequentist.design.clusters import FEW_CLUSTERS
from frequentist.design.table import Table
from frequentist.errors import DataError, DataWarning, listing, warn
from frequentist.groups import Groups

_SAME_WEIGHT = 1e-6  # relative: weights that differ by less were rounded differently, as in single precision
_LEAST_WEIGHT = 1e-100  # of the largest. Lighter rows count for nothing, and their squares must not underflow
# The mean weight behind a combination of terms, under which the solver's tolerances blur it.
_LEAST_SAY = 1e-6


def use_weights(table: Table, name: str) -> int:
    """Use a column as weights. Rows of weight 0 leave the table at once, and their number is returned."""
    if not isinstance(name, str):
        raise DataError(
            f"weights must be the name of a column, in quotes; got {type(name).__name__}. Put the numbers in "
            'the table first, as in data.assign(w=numbers), and give weights="w".'
        )
    if name in table.columns and not table.columns[name].is_numeric:
        raise DataError(
            f"Column {name!r} is in use as labels, so it cannot be the weights too. Copy its numbers to a column "
            "of another name, and give that as `weights`."
        )
    column = table.numbers(
        name, "weights", for_text="Correct those cells, or write 0 to leave their rows out."
    )
    values = column.to_numpy()
    if np.any(negative := values < 0):
        raise DataError(
            f"The weights {name!r} are negative in {rows_at_fault(table.labels, negative, values)}. A weight is "
            "how many a row stands for. Correct them, or write 0 to leave those rows out."
        )
    if np.any(infinite := np.isinf(values)):
        raise DataError(
            f"The weights {name!r} are infinite in {rows_at_fault(table.labels, infinite)}, as when a "
            "probability of 0 is inverted. Simplify the model that gave the probabilities, or cap the weights."
        )
    if not np.any(values > 0):
        raise DataError(f"No row has a weight above 0 in {name!r}. Check the column, or leave out `weights`.")
    table.if_missing.setdefault(name, f"A row needs a weight: fill in {name!r}, or write 0 to leave it out.")
    weightless = values == 0
    table.drop(weightless)
    return int(weightless.sum())


def normalise(values: Floats) -> Floats | None:
    """Positive weights, scaled to a mean of 1; `None` if they are all equal, and so change nothing."""
    if values.min() == values.max():
        return None
    relative = np.maximum(values / values.max(), _LEAST_WEIGHT)
    return relative / relative.mean()


def refuse_weightless_terms(
    xt: Floats, weights: Floats, *, factor: Floats, terms: tuple[str, ...], name: str
) -> None:
    """Every combination of the whitened terms `xt` must have rows that carry some of the weight."""
    says, directions = np.linalg.eigh((xt * weights) @ xt.T / len(weights))
    faint = directions[:, says < _LEAST_SAY]
    if not faint.size:
        return
    of_terms = np.linalg.inv(factor)
    shares = np.sum((of_terms @ faint) ** 2, axis=1) / np.sum(of_terms**2, axis=1)
    suspects = listing(repr(terms[k]) for k in np.flatnonzero(shares >= shares.max() / 2))
    raise DataError(
        f"The weights {name!r} are so unequal that the rows which determine {suspects} have under "
        f"{_LEAST_SAY:g} of the mean weight. If some levels are meant to be left out, give them the weight 0. "
        f"{how_to_cap(name)}"
    )


def warn_of_few_heavy(weights: Floats, clusters: Groups, name: str) -> None:
    """As for too few clusters, where it is the weights that leave too few."""
    effective = effective_clusters(weights, clusters)
    if effective < min(FEW_CLUSTERS, clusters.count / 2):
        units = "rows" if clusters.singletons else "clusters"
        warn(
            f"The weights {name!r} are so unequal that the {clusters.count:,} {units} count as only "
            f"{effective:.2g}. The estimates follow the heaviest, and standard errors are rough. {how_to_cap(name)}",
            DataWarning,
        )


def how_to_cap(name: str | None) -> str:
    column = f"data[{name!r}]"
    return (
        f"Look for a mistake in the largest weights. Or cap them, as in {column}.clip(upper={column}.quantile(0.9)), "
        "which brings back some of the bias that they remove."
    )


def effective_size(weights: Floats) -> float:
    """Kish's (Σw)² / Σw²: the number of equal weights that would give a mean the same variance."""
    return float(weights.sum() ** 2 / (weights @ weights))


def effective_clusters(weights: Floats, clusters: Groups) -> float:
    """The same for clusters, each of which counts by the mean weight of its rows."""
    return effective_size(clusters.totals(weights) / clusters.sizes)


def vary_within(weights: Floats | None, clusters: Groups) -> bool:
    """Whether some cluster's rows have different weights."""
    if weights is None or clusters.singletons:
        return False
    means = clusters.totals(weights) / clusters.sizes
    return not np.allclose(weights, means[clusters.codes], rtol=_SAME_WEIGHT, atol=0)


def describe_weights(name: str, weights: Floats | None, clusters: Groups, weightless: int) -> list[str]:
    """The facts for a heading."""
    weights = np.ones(len(clusters.codes)) if weights is None else weights

    def shown(size: float) -> str:
        return f"{size:,.0f}" if size >= 10 else f"{size:.2g}"

    size = f"effective sample size {shown(effective_size(weights))}"
    if not clusters.singletons:
        size += f" in {shown(effective_clusters(weights, clusters))} clusters"
    left_out = [f"{weightless:,} of weight 0 left out"] if weightless else []
    return [f"weighted by {name}", *left_out, size]
