"""The user's table: finding columns, reading them as numbers or labels, and dropping incomplete rows."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from frequentist.compiled import Flags, Floats
from frequentist.design.expressions import quoted
from frequentist.errors import DataError, DataWarning, listing, suggest, warn

MANY_LEVELS = 20
_MISSING = ("", ".", "na", "n/a", "nan", "null", "#n/a", "<na>")
_MISSING_LABELS = (*_MISSING, *map(str.upper, _MISSING), "NaN")  # but "Na" is sodium
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def rows_at_fault(labels: pd.Index, faulty: Flags, values: Any = None) -> str:
    """The first rows at fault, by the table's own index, each with its value if values are given."""
    where = np.flatnonzero(faulty)
    first = where[:5]
    shown = [str(label) for label in labels[first]]
    if values is not None:
        cells = np.asarray(values)[first].tolist()
        shown = [f"{label} ({cell!r})" for label, cell in zip(shown, cells, strict=True)]
    more = f" and {len(where) - len(first)} more" * (len(where) > len(first))
    return f"row {shown[0]}" if len(where) == 1 else f"{len(where)} rows: {listing(shown)}{more}"


def as_text(column: pd.Series) -> pd.Series:
    """Each cell as trimmed text, with "" for a missing one."""
    return column.astype(object).where(column.notna(), "").map(str).astype(object).str.strip()


def _to_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):  # Polars and Arrow
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, pd.Series) or (
        isinstance(data, Mapping) and all(map(types.is_scalar, data.values()))
    ):
        return pd.DataFrame([dict(data)])  # one row
    if isinstance(data, Mapping) or (
        isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    ):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"The columns given do not form a table: {error}.") from None
    raise DataError(
        f"data must be a pandas, Polars or Arrow table, or a dict of columns; got {type(data).__name__}. "
        "The formula comes first and the table second; read a file with bqr.read_table."
    )


class Table:
    """Collects the cleaned columns that a model uses. The caller's table is never changed."""

    def __init__(self, data: Any) -> None:
        frame = _to_pandas(data)
        if len(frame) == 0:
            raise DataError("The table has no rows. Check the filter or the file that produced it.")
        self.labels: pd.Index = frame.index
        self.names: pd.Index = frame.columns
        self.columns: dict[str, pd.Series] = {}
        self.derived: dict[str, Floats] = {}  # by role, such as "event"; NaN only where a column is missing
        self._frame = frame

    def raw(self, name: str, role: str) -> pd.Series:
        """A column as it came, indexed by position."""
        if not isinstance(name, str):
            raise DataError(f"{role} must be the name of a column, in quotes; got {type(name).__name__}.")
        if name not in self.names:
            in_index = "It is in the index: use data.reset_index()." * (name in self._frame.index.names)
            raise DataError(
                f"The table has no column {name!r} ({role}). {in_index or suggest(name, self.names)}"
            )
        column = self._frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"The table has {column.shape[1]} columns named {name!r}. Rename or drop one.")
        column = column.copy(deep=False)
        column.index = pd.RangeIndex(len(column))
        return column

    def numbers(self, name: str, role: str) -> pd.Series:
        """Use a column that must hold numbers."""
        if name not in self.columns or not types.is_numeric_dtype(self.columns[name]):
            self.columns[name] = self.read_numbers(self.raw(name, role), name, "")
        return self.columns[name]

    def factor(self, name: str, role: str, known: Collection[Any] = ()) -> pd.Series:
        """Use a column whose values are labels.

        Text is trimmed, and "NA" and the like are missing unless they are `known` levels. The levels of a
        categorical column were declared, so they stay as they are.
        """
        if name not in self.columns:
            column = self.raw(name, role)
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = column.mask(as_text(column) == "")
            elif not types.is_numeric_dtype(column):
                text = as_text(column)
                missing = text.isin(_MISSING_LABELS) & ~text.isin([str(level) for level in known])
                textual = types.infer_dtype(column).startswith(("string", "mixed", "unknown"))
                column = (text if textual else column).mask(missing)
            self.columns[name] = column
        return self.columns[name]

    def factors(self, names: str | Sequence[str] | None, role: str) -> list[str]:
        """Use no, one or several columns of labels, and return their names."""
        listed: list[Any] = (
            [] if names is None else list(names) if isinstance(names, list | tuple) else [names]
        )
        for name in listed:
            self.factor(name, role)
        return listed

    def variable(self, name: str, role: str) -> pd.Series:
        """Use a column as numbers if it is numeric or mostly looks so, and as labels otherwise."""
        column = self.raw(name, role)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return self._unasked_factor(name, role)
        if types.is_object_dtype(column) or types.is_string_dtype(column):
            column = column.infer_objects()
            text = as_text(column)
            text = text[~text.str.lower().isin(_MISSING)]
            number_like = text.str.fullmatch(r"[<>≤≥]?=?\s*[-+−]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?\s*%?")
            typed = types.infer_dtype(column) in ("boolean", "date", "datetime", "datetime64", "timedelta")
            if not typed and 2 * number_like.sum() < len(text):
                return self._unasked_factor(name, role)
        self.columns[name] = self.read_numbers(
            column, name, f" If it holds categories, write C({quoted(name)})."
        )
        return self.columns[name]

    def _unasked_factor(self, name: str, role: str) -> pd.Series:
        """Labels that the formula did not call so. Many with digits are likelier numbers, dates or ids."""
        column = self.factor(name, role)
        levels = pd.Series([str(level) for level in column.dropna().unique()], dtype=object)
        numerals = levels[levels.str.contains(r"\d")]
        if len(numerals) > MANY_LEVELS:
            raise DataError(
                f"Column {name!r} is not numeric, and has {len(levels):,} levels such as "
                f"{listing(map(repr, numerals[:3]))}. If it holds measurements or dates, make it "
                "plain numbers, with no "
                "units. If it names subjects, give it as `cluster`. If it holds categories, write "
                f"C({quoted(name)})."
            )
        return column

    def read_numbers(self, column: pd.Series, name: str, remedy: str) -> pd.Series:
        """The column as plain NumPy numbers, with NaN for a missing cell."""
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            # Floats, so that a power in a formula cannot overflow, nor a difference wrap around.
            return column if column.dtype == np.float64 else column.astype(np.float64)
        kind = types.infer_dtype(column)
        if kind in ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period", "complex"):
            raise DataError(
                f"Column {name!r} holds {kind} values, which have no single numeric scale. Convert it to "
                "numbers in the unit that you want, such as (date - start).dt.days."
            )
        if kind == "boolean" or types.is_numeric_dtype(column):
            return column.astype("Float64").astype(np.float64)
        text = as_text(column)
        missing = text.str.lower().isin(_MISSING)
        values = pd.to_numeric(text.mask(missing).str.replace("−", "-"), errors="coerce")
        faulty = (values.isna() & ~missing).to_numpy()
        if faulty.any():
            if text[faulty].str.match("[<>≤≥]").any():
                remedy = ' A value such as "<50" is censored: only the response of DetectionLimit may be.'
            elif text[faulty].str.fullmatch(r"-?[\d.]*,[\d,.]+").any():
                remedy = " A comma may mark decimals or thousands: write 1.5 or 1500, or use bqr.read_table."
            raise DataError(
                f"Column {name!r} should hold numbers, but has other text in "
                f"{rows_at_fault(self.labels, faulty, text)}. Correct or empty those cells.{remedy}"
            )
        return values.astype(np.float64)

    def frame(self) -> pd.DataFrame:
        """The columns in use, safe from later changes to the caller's table."""
        index = pd.RangeIndex(len(self.labels))
        return pd.DataFrame(self.columns, index=index, copy=not _COPY_ON_WRITE)

    def drop_incomplete(self) -> None:
        """Remove from every column the rows that miss a value in any, with one warning."""
        gaps = {name: column.isna().to_numpy() for name, column in self.columns.items()}
        gaps = {name: gap for name, gap in gaps.items() if gap.any()}
        if not gaps:
            return
        dropped = np.logical_or.reduce(list(gaps.values()))
        counts = listing(repr(name) + f" ({gap.sum()})" * (len(gaps) > 1) for name, gap in gaps.items())
        if dropped.all():
            raise DataError(f"No row is complete: values are missing in {counts}. Leave out such columns.")
        warn(
            f"Dropped {dropped.sum()} of {len(dropped)} rows for missing values in {counts}; "
            f"{rows_at_fault(self.labels, dropped)}. Fill them in or leave the column out to keep the rows.",
            DataWarning,
        )
        self.labels = self.labels[~dropped]
        self.columns = {name: each[~dropped].reset_index(drop=True) for name, each in self.columns.items()}
        self.derived = {role: values[~dropped] for role, values in self.derived.items()}
