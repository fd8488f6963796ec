"""How far follow-up reaches, so that a prediction past it can be marked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from frequentist.compiled import Floats
from frequentist.design.clusters import group_by
from frequentist.design.design import Design
from frequentist.design.table import Table
from frequentist.storage.state import Stored

_ROUNDING = 1e-9  # of the largest time: a quantile that is the last time itself is not past it


@dataclass(frozen=True, eq=False)
class FollowUp(Stored, stored_as="follow-up"):
    """The last follow-up time in each stratum, on the scale of the link."""

    strata: pd.DataFrame  # a row for each stratum, and the columns that define them
    last: Floats

    @classmethod
    def of(cls, design: Design, columns: list[str]) -> "FollowUp":
        groups = group_by(design.data, columns)
        last = np.maximum.reduceat(design.y[groups.order], groups.starts[:-1])
        strata = design.data[columns].iloc[groups.order[groups.starts[:-1]]].reset_index(drop=True)
        return cls(strata, last + _ROUNDING * np.abs(design.y).max())

    def reach(self, rows: Any) -> Floats:
        """The last follow-up for each row of a table: the longest among the strata that the row could be in."""
        table = Table(rows)
        given = [name for name in self.strata if name in table.names]
        if not given:
            return np.full(len(table.labels), self.last.max())
        known = pd.DataFrame({name: _as_key(self.strata[name]) for name in given})
        wanted = pd.DataFrame({name: _as_key(table.factor(name, "a stratum").series()) for name in given})
        longest = pd.Series(self.last).groupby([known[name] for name in given]).max()
        keys = pd.MultiIndex.from_frame(wanted) if len(given) > 1 else wanted[given[0]]
        return longest.reindex(keys).fillna(self.last.max()).to_numpy()


def _as_key(column: pd.Series) -> pd.Series:
    """Levels as text, so that 1, 1.0, True and "1" are one level."""
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    numbers = pd.to_numeric(pd.Series(list(levels), dtype=object), errors="coerce").astype(float)
    text = [str(level if np.isnan(number) else number) for level, number in zip(levels, numbers, strict=True)]
    return pd.Series(np.array(text, dtype=object)[codes], dtype=object)
