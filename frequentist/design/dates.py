"""A time given as two columns of dates, such as "end - start", in days."""

import ast
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandas.api import types

from frequentist.design.cells import as_text, is_missing, rows_at_fault
from frequentist.design.expressions import parse_expression
from frequentist.errors import DataError

_TIME = r"(?:[ T]+(?P<time>\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?)Z?)?"
_YEAR_FIRST = r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)" + _TIME
_YEAR_LAST = r"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.](?P<year>\d{4})" + _TIME
_DAY_AND_NAME = r"(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{3,9})[-/., ]*(?P<year>\d{4})" + _TIME
_NAME_AND_DAY = r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})" + _TIME
_LIKE_A_DATE = (
    r"\d{1,4}([-/.])(\d\d?|[a-z]{3})\1\d{1,4}(\b|T).*"
    r"|\d\d? ?[a-z]{3,9},? ?\d{2,4}\b.*"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4}.*"
)
_COMPACT = r"(19\d\d|20\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:\.0)?"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NUMBERS = {name: str(number) for number, name in enumerate(_MONTHS, 1)}


def is_dates(column: pd.Series) -> bool:
    """Whether a column holds dates, as such or mostly as text."""
    if types.is_numeric_dtype(column):
        return False
    if types.infer_dtype(column) in ("date", "datetime", "datetime64"):
        return True
    texts = as_text(column.dropna().head(100))
    texts = texts[~is_missing(texts)]
    return bool(2 * texts.str.fullmatch(_LIKE_A_DATE, case=False).sum() > len(texts))


def with_dashes(column: pd.Series) -> pd.Series:
    """A column of dates that are written as numbers, 20200403, as text such as 2020-04-03; any other as it is."""
    if not as_text(column.dropna().head(1)).str.fullmatch(f"{_COMPACT}|").all():
        return column
    text = as_text(column)
    if not text[~is_missing(text)].str.fullmatch(_COMPACT).all():
        return column
    return text.str.replace(_COMPACT, r"\1-\2-\3", regex=True)


def subtracted_pairs(expression: str) -> list[tuple[str, str]]:
    """The pairs of columns in a - b, of those that the expression uses in no other way."""
    tree, hidden = parse_expression(expression)
    pairs = [
        (node.left, node.right)
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.Sub)
        and isinstance(node.left, ast.Name)
        and isinstance(node.right, ast.Name)
    ]
    paired = {node for pair in pairs for node in pair}
    others = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in paired}
    return [
        (hidden.get(first.id, first.id), hidden.get(second.id, second.id))
        for first, second in pairs
        if not {first.id, second.id} & others
    ]


def read_days(columns: Mapping[str, pd.Series], labels: pd.Index) -> dict[str, pd.Series]:
    """Columns of dates as days since 1970. Text such as 03/04/2020 is read only if some date shows the order."""
    if len({isinstance(column.dtype, pd.DatetimeTZDtype) for column in columns.values()}) > 1:
        raise DataError(
            f"Only one of {_names(columns)} has a time zone. Give both one, with .dt.tz_localize."
        )
    day_first, month_first = (
        {name: _days(column, day_first=order) for name, column in columns.items()} for order in (True, False)
    )
    gaps = {name: is_missing(as_text(column)) for name, column in columns.items()}

    def unread(reading: Mapping[str, pd.Series]) -> int:
        return sum(int((days.isna() & ~gaps[name]).sum()) for name, days in reading.items())

    best = min(day_first, month_first, key=unread)
    for name, column in columns.items():
        if (faulty := (best[name].isna() & ~gaps[name]).to_numpy()).any():
            raise DataError(
                f"Column {name!r} has no date that can be read in {rows_at_fault(labels, faulty, as_text(column))}. "
                "Write the dates with the year first and in full, as 2020-04-03."
            )
    for name, column in columns.items():
        doubtful = (day_first[name] != month_first[name]).to_numpy() & ~gaps[name].to_numpy()
        if doubtful.any() and unread(day_first) == unread(month_first):
            raise DataError(
                f"The dates in {_names(columns)} are ambiguous: the day or the month may come first in "
                f"{rows_at_fault(labels, doubtful, as_text(column))}. Write them with the year first, as 2020-04-03."
            )
    return best


def _names(columns: Mapping[str, pd.Series]) -> str:
    return " and ".join(map(repr, columns))


def _days(column: pd.Series, *, day_first: bool) -> pd.Series:
    if types.infer_dtype(column) not in ("date", "datetime", "datetime64"):
        column = _in_iso_form(as_text(column), day_first=day_first)
    moments = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
    return ((moments - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).astype(np.float64)


def _in_iso_form(text: pd.Series, *, day_first: bool) -> pd.Series:
    order = {"first": "day", "second": "month"} if day_first else {"first": "month", "second": "day"}
    found = []
    for pattern in (_YEAR_FIRST, _YEAR_LAST, _DAY_AND_NAME, _NAME_AND_DAY):
        parts = text.str.extract(f"^{pattern}$", flags=re.IGNORECASE).rename(columns=order)
        parts = parts.dropna(subset="year").astype(object)
        for row, year, month, day, time in parts[["year", "month", "day", "time"]].itertuples():
            month = _MONTH_NUMBERS.get(month[:3].lower(), month)
            hour, _, rest = (time if isinstance(time, str) else "0:00").partition(":")
            found.append((row, f"{year}-{month:0>2}-{day:0>2} {hour:0>2}:{rest}"))
    return pd.Series(dict(found), index=text.index, dtype=object)
