"""The user's table: finding columns, reading them as numbers or labels, and dropping incomplete rows."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from frequentist.arguments import as_typed
from frequentist.compiled import Flags, Floats
from frequentist.design.cells import BOUND, MISSING, as_text, is_missing, out_of_range, rows_at_fault
from frequentist.design.columns import COPY_ON_WRITE, Column, Columns, Levels, read_as_block
from frequentist.design.dates import is_dates, read_days, subtracted_pairs, with_dashes
from frequentist.design.expressions import quoted
from frequentist.errors import DataError, DataWarning, listing, suggest, warn

MANY_LEVELS = 20
_MISSING_LABELS = (*MISSING, *map(str.upper, MISSING), "NaN")  # but "Na" is sodium
_NUMBER_LIKE = r"[-+−]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?\s*%?"
_CENSORED = (
    "Values beyond a limit are censored, which only the response of DetectionLimit may be, and as one column. Do "
    "not empty those cells: dropping their rows would bias the fit."
)
_DATES = (
    "Convert it to numbers in the unit that you want, such as (date - start).dt.days. On the left side of the "
    "formula, end - start gives the days between two columns of dates."
)


def _to_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):  # Polars and Arrow
        return pd.DataFrame(data.to_pandas())
    if (
        isinstance(data, pd.Series)
        and isinstance(data.name, str)
        and types.infer_dtype(data.index) != "string"
    ):
        return data.to_frame()  # one column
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
        if frame.columns.nlevels > 1:
            raise DataError(
                "The table's columns have several levels of names. Join them, and use the joined names: "
                'data.columns = ["_".join(filter(None, map(str, name))) for name in data.columns].'
            )
        self.labels: pd.Index = frame.index
        self.names: pd.Index = frame.columns
        self.columns: dict[str, Column] = {}
        self.derived: dict[str, Floats] = {}  # by role, such as "event"; NaN only where a column is missing
        self.if_missing: dict[str, str] = {}  # by column, what to add to the warning of dropped rows
        self._frame = frame
        self._read: dict[str, pd.Series] = {}
        self._read_ahead: dict[Any, Column] = {}
        self._kept = np.arange(len(frame))
        self._is_bare = not frame.attrs and pd.RangeIndex(len(frame)).identical(frame.index)
        self._names = set(frame.columns.tolist())  # pandas takes some µs to look one up

    def frame_as_given(self) -> pd.DataFrame:
        return self._frame

    def typed(self, name: str) -> pd.Series:
        """The cells of a column as they came, in the rows that are still in use."""
        return self._frame[name].iloc[self._kept]

    def raw(self, name: str, role: str) -> pd.Series:
        """A column as it came, indexed by position."""
        _check_name(name, role)
        if name not in self._read:
            self._read[name] = self._look_up(name, role)
        return self._read[name]

    def _look_up(self, name: str, role: str) -> pd.Series:
        if name not in self._names:
            in_index = "It is in the index: use data.reset_index()." * (name in self._frame.index.names)
            raise DataError(
                f"The table has no column {name!r} ({role}). {in_index or suggest(name, self.names)}"
            )
        column = self._frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"The table has {column.shape[1]} columns named {name!r}. Rename or drop one.")
        if self._is_bare and COPY_ON_WRITE:
            return column
        column = column.copy(deep=False)
        column.index = pd.RangeIndex(len(column))
        column.attrs = {}  # which pandas would copy at every step
        return column

    def numbers(self, name: str, role: str, for_text: str = "") -> Column:
        """Use a column that must hold numbers, or the days between two columns of dates, as "end - start".

        `for_text` is the remedy for cells of text, where the usual one does not suit.
        """
        _check_name(name, role)
        if name not in self._names and (pair := re.fullmatch(r"\s*(`.+`|\w+)\s*-\s*(`.+`|\w+)\s*", name)):
            end, start = (each.strip("`") for each in pair.groups())
            if days := self._days([end, start]):
                self.columns[name] = Column.of(days[end] - days[start])
        if name not in self.columns or not self.columns[name].is_numeric:
            self.columns[name] = self.read_numbers(self.raw(name, role), name, for_text=for_text)
        return self.columns[name]

    def use_dates(self, expression: str) -> list[str]:
        """Use, as days, the columns of dates that an expression subtracts from each other, and name them."""
        days: dict[str, pd.Series] = {}
        for pair in subtracted_pairs(expression):
            days |= self._days(pair)
        self.columns |= {name: Column.of(each) for name, each in days.items()}
        return list(days)

    def _days(self, names: Sequence[str]) -> dict[str, pd.Series]:
        columns = {name: with_dashes(self.raw(name, "in a difference")) for name in names}
        return read_days(columns, self.labels) if all(map(is_dates, columns.values())) else {}

    def factor(self, name: str, role: str, known: Collection[Any] = ()) -> Column:
        """Use a column whose values are labels.

        Text is trimmed, and "NA" and the like are missing unless they are `known` levels. The levels of a
        categorical column were declared, so they stay as they are.
        """
        _check_name(name, role)
        if name not in self.columns:
            column = self.raw(name, role)
            self.columns[name] = _plain_words(column) or Column.of(_cleaned_labels(column, known))
        return self.columns[name]

    def factors(self, names: str | Sequence[str] | None, role: str) -> list[str]:
        """Use no, one or several columns of labels, and return their names."""
        listed: list[Any] = (
            [] if names is None else list(names) if isinstance(names, list | tuple) else [names]
        )
        for name in listed:
            self.factor(name, role)
        return listed

    def expect_variables(self, count: int) -> None:
        """Say how many columns `variable` will be asked for, as many are quicker to read at once."""
        self._read_ahead = read_as_block(self._frame, count)

    def variable(self, name: str, role: str) -> Column:
        """Use a column as numbers if it is numeric or mostly looks so, and as labels otherwise."""
        if name in self._read_ahead:
            self.columns[name] = self._read_ahead[name]
            return self.columns[name]
        column = self.raw(name, role)
        if column.dtype.kind in "fiub":
            self.columns[name] = self.read_numbers(column, name)
            return self.columns[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return self._unasked_factor(name, role)
        if name not in self.columns and (words := _plain_words(column)):
            self.columns[name] = words
            return words
        if types.is_object_dtype(column) or types.is_string_dtype(column):
            column = column.infer_objects()
            typed = types.infer_dtype(column) in ("boolean", "date", "datetime", "datetime64", "timedelta")
            if not typed and _are_labels(as_text(column)):
                return self._unasked_factor(name, role)
        self.columns[name] = self.read_numbers(column, name, may_be_labels=True)
        return self.columns[name]

    def _unasked_factor(self, name: str, role: str) -> Column:
        """Labels that the formula did not call so. Many with digits are likelier numbers, dates or ids."""
        column = self.factor(name, role)
        if isinstance(column.dtype, pd.CategoricalDtype) and len(column.dtype.categories) <= MANY_LEVELS:
            return column
        levels = [str(level) for level in column.series().dropna().unique()]
        numerals = [level for level in levels if re.search(r"\d", level)]
        if len(numerals) > MANY_LEVELS:
            raise DataError(
                f"Column {name!r} is not numeric, and has {len(levels):,} levels such as "
                f"{listing(map(repr, numerals[:3]))}. If it holds measurements or dates, make it "
                "plain numbers, with no "
                "units. If it names subjects, give it as `cluster`. If it holds categories, write "
                f"C({quoted(name)})."
            )
        return column

    def read_numbers(
        self, column: pd.Series, name: str, *, for_text: str = "", may_be_labels: bool = False
    ) -> Column:
        """The column as plain NumPy numbers, with NaN for a missing cell."""
        if column.dtype == np.float64:
            return Column.of(column)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
            # Floats, so that a power in a formula cannot overflow, nor a difference wrap around.
            return Column(column.to_numpy(np.float64))
        if str(column.dtype).lower() in ("float16", "float32", "float[pyarrow]"):
            return Column(as_typed(column.to_numpy(np.float32, na_value=np.nan)))
        if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":
            return Column.of(column.astype(np.float64))
        kind = types.infer_dtype(column)
        if kind in ("timedelta", "timedelta64"):
            raise DataError(
                f"Column {name!r} holds {kind} values, which have no single numeric scale. Convert it to "
                "numbers in the unit that you want, such as column / pd.Timedelta(days=1)."
            )
        if kind in ("date", "datetime", "datetime64", "period", "complex"):
            raise DataError(
                f"Column {name!r} holds {kind} values, which have no single numeric scale. {_DATES}"
            )
        if kind == "boolean" or types.is_numeric_dtype(column):
            return Column.of(column.astype("Float64").astype(np.float64))
        text = as_text(column)
        missing = is_missing(text)
        values = pd.to_numeric(text.mask(missing).str.replace("−", "-"), errors="coerce")
        faulty = (values.isna() & ~missing).to_numpy()
        if faulty.any():
            as_labels = f" If it holds categories, write C({quoted(name)})." * may_be_labels
            raise DataError(
                f"Column {name!r} should hold numbers, but has other text in "
                f"{rows_at_fault(self.labels, faulty, text)}. "
                f"{for_text or _remedy_for_text(text[faulty])}{as_labels}"
            )
        return Column.of(values.astype(np.float64))

    def match_precision(self, name: str, others: Collection[str]) -> None:
        """Make two values equal if one is the other in single precision, as a time and its end of follow-up."""
        for other in others:
            for narrow, wide in ((name, other), (other, name)):
                if self._is_single(narrow) and not self._is_single(wide):
                    coarse, fine = self.columns[narrow].series(), self.columns[wide].series()
                    same = coarse.astype(np.float32) == fine.astype(np.float32)
                    self.columns[narrow] = Column.of(coarse.mask(same, fine))

    def _is_single(self, name: str) -> bool:
        if name not in self._names:
            return False
        dtype = self.raw(name, "a column").dtype
        return dtype != np.float64 and str(dtype).lower() in ("float32", "float[pyarrow]")

    def snapshot(self) -> Columns:
        """The columns in use, safe from later changes to the caller's table."""
        return Columns({name: each.snapshot() for name, each in self.columns.items()}, len(self.labels))

    def drop_incomplete(self) -> None:
        """Remove from every column the rows that miss a value in any, with one warning."""
        gaps = {name: each.gaps() for name, each in self.columns.items() if each.has_gaps()}
        if not gaps:
            return
        dropped = np.logical_or.reduce(list(gaps.values()))
        counts = listing(repr(name) + f" ({gap.sum()})" * (len(gaps) > 1) for name, gap in gaps.items())
        advice = [self.if_missing[name] for name in gaps if name in self.if_missing]
        if gaps.keys() - self.if_missing.keys():
            advice.append(
                "The fit describes the complete rows. To keep the others, leave out a covariate with gaps."
            )
        if dropped.all():
            raise DataError(f"No row is complete: values are missing in {counts}. Leave out such columns.")
        warn(
            f"Dropped {dropped.sum()} of {len(dropped)} rows for missing values in {counts}; "
            f"{rows_at_fault(self.labels, dropped)}. {' '.join(advice)}",
            DataWarning,
        )
        self.drop(dropped)

    def drop(self, dropped: Flags) -> None:
        """Remove these rows from every column. No further column can be used after that."""
        self._kept = self._kept[~dropped]
        self.labels = self.labels[~dropped]
        self.columns = {name: Column(each.cells[~dropped]) for name, each in self.columns.items()}
        self.derived = {role: values[~dropped] for role, values in self.derived.items()}


def _check_name(name: Any, role: str) -> None:
    if not isinstance(name, str):
        raise DataError(f"{role} must be the name of a column, in quotes; got {type(name).__name__}.")


def _cleaned_labels(column: pd.Series, known: Collection[Any]) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        has_blank = not all(str(level).strip() for level in column.dtype.categories)
        return column.mask(as_text(column) == "") if has_blank else column
    if types.is_numeric_dtype(column):
        return column
    text = as_text(column)
    missing = text.isin(_MISSING_LABELS) & ~text.isin([str(level) for level in known])
    textual = types.infer_dtype(column).startswith(("string", "mixed", "unknown"))
    return (text if textual else column).mask(missing)


def _plain_words(column: pd.Series) -> Column | None:
    """The column as objects, if its cells are a few words that need no cleaning. That spares reading each cell."""
    is_text = isinstance(column.dtype, pd.StringDtype) or (
        column.dtype == object and types.infer_dtype(column, skipna=False) == "string"
    )
    if not is_text:
        return None
    codes, distinct = column.array.factorize()
    if len(distinct) > MANY_LEVELS or codes.min() < 0:
        return None
    words = [str(word) for word in distinct.to_numpy()]
    if not all(word[:1].isalpha() and word == word.strip() and word.lower() not in MISSING for word in words):
        return None
    return Column(np.array(words, dtype=object)[codes], coded=Levels(codes, words))


def _are_labels(text: pd.Series) -> bool:
    """Whether text is mostly words, or is a few classes such as <=20, 20-50 and >50."""
    counts = text[~is_missing(text)].value_counts()
    cells = pd.Series(counts.index, dtype=object)
    numbers = cells.str.fullmatch(_NUMBER_LIKE).to_numpy(bool)
    bounds = cells.str.fullmatch(BOUND + _NUMBER_LIKE).to_numpy(bool)
    if 2 * counts[numbers | bounds].sum() < counts.sum():
        return True
    # With no range and no second bound, "<50" is more likely a measurement below a limit than a class.
    ranges = cells.str.fullmatch(r"[\d.]+\s*(-|–|to)\s*<?[\d.]+").to_numpy(bool)
    return bool(len(cells) <= MANY_LEVELS and (bounds | ranges).sum() > max(numbers.sum(), 1))


def _remedy_for_text(cells: pd.Series) -> str:
    if cells.str.match(BOUND).any() or out_of_range(cells, -1).any() or out_of_range(cells, 1).any():
        return _CENSORED
    if is_dates(cells):
        return f"They look like dates. {_DATES}"
    if cells.str.fullmatch(r"-?[\d.]*,[\d,.]+").any():
        return "A comma may mark decimals or thousands: write 1.5 or 1500, or use bqr.read_table."
    return (
        "Correct those cells. Empty one only if its value was never measured: for a value below a detection "
        "limit, write BLQ and use DetectionLimit."
    )
