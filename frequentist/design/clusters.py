"""From columns of labels to groups of rows: clusters and strata."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from frequentist.compiled import Ints
from frequentist.design.columns import Column, Columns
from frequentist.errors import DataError, DataWarning, warn
from frequentist.groups import Groups

FEW_CLUSTERS = 15


def _codes(column: Column) -> Ints:
    if column.has_kind("fiu"):
        values = column.cells
        if np.all(values[1:] >= values[:-1]):  # as most tables come, and much quicker
            return np.concatenate([[0], np.cumsum(values[1:] > values[:-1])])
    try:
        codes = pd.factorize(column.series(), sort=True)[0]
    except TypeError:  # labels of mixed types, or lists, which do not sort or hash
        codes = pd.factorize(column.series().map(repr), sort=True)[0]
    return codes.astype(np.int64)


def group_by(data: pd.DataFrame, names: Sequence[str]) -> Groups:
    """One group for each combination of these columns that occurs; a single group for no column."""
    if not names:
        return Groups(np.zeros(len(data), np.int64), 1)
    return _combinations([Column.of(data[name]) for name in names])


def _combinations(columns: Sequence[Column]) -> Groups:
    codes = _codes(columns[0])
    for column in columns[1:]:
        codes = np.unique(codes * len(codes) + _codes(column), return_inverse=True)[1]
    return Groups(codes, int(codes.max()) + 1)


def group_labels(data: pd.DataFrame, names: Sequence[str], groups: Groups) -> list[str]:
    """A label such as "rx=Obs, sex=1" for each group."""
    firsts = groups.order[groups.starts[:-1]]

    def setting(name: str, value: object) -> str:
        return f"{name}={value:.12g}" if isinstance(value, float) else f"{name}={value}"

    return [", ".join(setting(name, data[name].iloc[row]) for name in names) or "all" for row in firsts]


def make_clusters(columns: Columns, names: Sequence[str]) -> Groups:
    """The independent units: the clusters, or the rows if no column is named."""
    rows = columns.rows
    if not names:
        return Groups(np.arange(rows), rows)
    clusters = _combinations([columns[name] for name in names])
    shown = " and ".join(map(repr, names))
    if clusters.count == 1:
        raise DataError(
            f"Column {shown} puts every row in one cluster, so there is no variation between clusters to "
            "estimate from. Name the column of subjects, or leave out `cluster` if the rows are independent."
        )
    if len(names) > 1 and 2 * np.sum(clusters.sizes == 1) > rows:
        warn(
            f"Each combination of {shown} is a cluster, which leaves {np.sum(clusters.sizes == 1):,} of "
            f"{rows:,} rows alone in theirs. A list means nesting, as of patients within sites, and not two-way "
            "clustering, so the standard errors ignore the dependence. Name the one column whose rows belong "
            "together, such as the subject.",
            DataWarning,
        )
    if clusters.count < FEW_CLUSTERS:
        warn(
            f"Column {shown} has only {clusters.count} clusters. With fewer than {FEW_CLUSTERS}, standard "
            "errors are rough. Student's t allows for that, but normal and percentile intervals are too short.",
            DataWarning,
        )
    return clusters
