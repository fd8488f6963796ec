"""Groups of rows: the clusters that are resampled, and the strata in which curves are estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from frequentist.compiled import Floats, Ints
from frequentist.errors import DataError, DataWarning, warn

FEW_CLUSTERS = 15
MOST_CORRELATION = 0.99


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the rows. Codes follow the sorted labels, so they do not depend on the row order."""

    codes: Ints
    count: int

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes, minlength=self.count)

    @cached_property
    def order(self) -> Ints:
        """The rows, group after group, each group in the table's order."""
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def starts(self) -> Ints:
        """Group g is `order[starts[g]:starts[g + 1]]`."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @property
    def singletons(self) -> bool:
        return self.count == len(self.codes)

    def admissible(self, correlation: float) -> float:
        """The nearest exchangeable correlation that leaves every group's matrix well clear of singular."""
        return float(np.clip(correlation, self.least_correlation, MOST_CORRELATION))

    @property
    def least_correlation(self) -> float:
        return -0.9 / max(1, int(self.sizes.max()) - 1)

    def totals(self, values: Floats) -> Floats:
        """Sums by group along the last axis."""
        return np.add.reduceat(values[..., self.order], self.starts[:-1], axis=-1)


def _codes(column: pd.Series) -> Ints:
    try:
        codes = pd.factorize(column, sort=True)[0]
    except TypeError:  # labels of mixed types, or lists, which do not sort or hash
        codes = pd.factorize(column.map(repr), sort=True)[0]
    return codes.astype(np.int64)


def group_by(data: pd.DataFrame, names: Sequence[str]) -> Groups:
    """One group for each combination of these columns that occurs; a single group for no column."""
    codes = _codes(data[names[0]]) if names else np.zeros(len(data), np.int64)
    for name in names[1:]:
        codes = np.unique(codes * len(data) + _codes(data[name]), return_inverse=True)[1]
    return Groups(codes, int(codes.max()) + 1)


def group_labels(data: pd.DataFrame, names: Sequence[str], groups: Groups) -> list[str]:
    """A label such as "rx=Obs, sex=1" for each group."""
    firsts = groups.order[groups.starts[:-1]]

    def setting(name: str, value: object) -> str:
        return f"{name}={value:.12g}" if isinstance(value, float) else f"{name}={value}"

    return [", ".join(setting(name, data[name].iloc[row]) for name in names) or "all" for row in firsts]


def make_clusters(data: pd.DataFrame, names: Sequence[str]) -> Groups:
    """The independent units: the clusters, or the rows if no column is named."""
    if not names:
        return Groups(np.arange(len(data)), len(data))
    clusters, shown = group_by(data, names), " and ".join(map(repr, names))
    if clusters.count == 1:
        raise DataError(
            f"Column {shown} puts every row in one cluster, so there is no variation between clusters to "
            "estimate from. Name the column of subjects, or leave out `cluster` if the rows are independent."
        )
    if clusters.count < FEW_CLUSTERS:
        warn(
            f"Column {shown} has only {clusters.count} clusters. With fewer than {FEW_CLUSTERS}, standard "
            "errors tend to be too small and intervals too short: read them as rough.",
            DataWarning,
        )
    return clusters
