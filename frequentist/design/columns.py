"""The columns that a model uses, held as arrays: a DataFrame takes longer to make and to read than a small fit."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from frequentist.compiled import Flags, Ints

COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
_QUICK_TO_COPY = 5000  # rows, up to which a column is copied; pandas watches a longer one, if it can
_WORTH_A_BLOCK = 8  # columns, from which one request to pandas is quicker than one for each


class Levels(NamedTuple):
    """A complete column of labels."""

    codes: Ints
    levels: list[Any]  # in the order of the codes

    def in_order(self) -> "Levels":
        """The same labels, coded by their sorted levels."""
        levels = sorted(self.levels)
        place = {level: k for k, level in enumerate(levels)}
        return Levels(np.array([place[level] for level in self.levels])[self.codes], levels)


class Column:
    """One column, by position. It is never changed.

    Attributes:
        cells: A NumPy array, or pandas' own for a type that NumPy lacks.
    """

    def __init__(self, cells: Any, *, series: pd.Series | None = None, coded: Levels | None = None) -> None:
        self.cells = cells
        self.dtype = cells.dtype
        self._series = series
        self._coded = coded

    @classmethod
    def of(cls, series: pd.Series) -> "Column":
        """From a Series that is indexed by position."""
        return cls(series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array, series=series)

    def to_numpy(self, dtype: Any = None) -> Any:
        return np.asarray(self.cells, dtype)

    def series(self) -> pd.Series:
        return pd.Series(self.cells, dtype=self.dtype, copy=False) if self._series is None else self._series

    @property
    def is_numeric(self) -> bool:
        return self.has_kind("fiub") or bool(types.is_numeric_dtype(self.dtype))

    def has_kind(self, kinds: str) -> bool:
        """Whether the cells are a NumPy array of one of these kinds, such as "f" for floats."""
        return isinstance(self.dtype, np.dtype) and self.dtype.kind in kinds

    def has_gaps(self) -> bool:
        if self._coded is not None or self.has_kind("iub"):
            return False
        if self.has_kind("f"):
            return math.isnan(self.cells.min(initial=0))
        return bool(self.gaps().any())

    def gaps(self) -> Flags:
        return np.asarray(pd.isna(self.cells))

    def coded(self) -> Levels:
        """A column with no gaps as labels, with the levels in the order in which they appear."""
        if self._coded is None:
            codes, distinct = pd.factorize(self.to_numpy())
            self._coded = Levels(codes, distinct.tolist())
        return self._coded

    def snapshot(self) -> "Column":
        """The same column, safe from later changes to the table that it came from."""
        if self._series is None:  # we made the cells
            return self
        if COPY_ON_WRITE and len(self.cells) > _QUICK_TO_COPY:
            return self  # while the Series lives, pandas copies before it writes
        return Column(self.cells.copy(), coded=self._coded)


class Columns:
    """Columns of one length, by name, which become a DataFrame when one is first asked for."""

    def __init__(self, by_name: Mapping[str, Column], rows: int) -> None:
        self.by_name = by_name
        self.rows = rows

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Columns":
        """From a DataFrame of our own that is indexed by position."""
        columns = cls({str(name): Column.of(series) for name, series in frame.items()}, len(frame))
        columns.frame = frame
        return columns

    def __getitem__(self, name: str) -> Column:
        return self.by_name[name]

    @cached_property
    def frame(self) -> pd.DataFrame:
        index = pd.RangeIndex(self.rows)
        if self.rows > _QUICK_TO_COPY:
            return pd.DataFrame(
                {name: each.series() for name, each in self.by_name.items()}, index, copy=False
            )
        values = {
            name: each.cells if each.has_kind("fiub") else each.series()
            for name, each in self.by_name.items()
        }
        return pd.DataFrame(values, index, copy=True)


def read_as_block(frame: pd.DataFrame, wanted: int) -> dict[Any, Column]:
    """All the columns as floats, if the table is short, is all plain numbers, and is mostly `wanted`; or else none."""
    if wanted < max(_WORTH_A_BLOCK, frame.shape[1] / 2) or len(frame) > _QUICK_TO_COPY:
        return {}
    if not frame.columns.is_unique or not all(map(_widens_plainly, set(frame.dtypes.tolist()))):
        return {}
    block = frame.to_numpy(np.float64, copy=True)
    return dict(zip(frame.columns.tolist(), map(Column, block.T), strict=True))


def _widens_plainly(dtype: Any) -> bool:
    """Single precision does not, as it is read as the decimals that it prints as."""
    return isinstance(dtype, np.dtype) and (dtype.kind in "iub" or dtype == np.float64)
