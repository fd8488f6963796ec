"""Columns of cells to a DataFrame of numbers, truth values, dates and text."""

import re
from collections.abc import Callable
from datetime import date, time, timedelta
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from bqr.reading.cells import MISSING
from bqr.reading.layout import Table
from bqr.reading.numerals import Readings, decimal_mark, readings
from frequentist.errors import DataError, DataWarning, listing, warn

# Among numbers, case does not matter. Among words, "Na" and "Nan" are sodium and a name.
_MISSING_NUMBER = frozenset(marker.lower() for marker in MISSING)
_SPREADSHEET_ERROR = re.compile(
    r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!|WERT!|BEZUG!|ZAHL!|VALEUR!|#{3,})|Err:5\d\d"
)
_WHOLE = re.compile(r"[+-]?[0-9]+")
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_]|pat|subj)(id|subject|patient|cluster)$)|[a-z]I[Dd]$")
_EXACT_DIGITS = 15


def build_frame(table: Table, decimal: str | None, *, comma_separated: bool) -> pd.DataFrame:
    """Type each column, with one decimal mark for the whole table."""
    if decimal not in (None, ".", ","):
        raise DataError(f"The option decimal must be '.' or ',', not {decimal!r}.")
    columns = [_Column(name, cells, table.row_numbers) for name, cells in table.columns.items()]
    numerals = {column.name: column.numerals for column in columns if column.mostly_numbers}
    decimal = decimal or decimal_mark(numerals, comma_separated=comma_separated)
    frame = pd.DataFrame({column.name: column.typed(decimal) for column in columns})
    _check_last_row(frame, table.row_numbers[-1])
    return frame


class _Column:
    """A column's cells, with each distinct one examined once."""

    def __init__(self, name: str, cells: tuple[Any, ...], row_numbers: list[int]) -> None:
        self.name, self.cells, self.row_numbers = name, cells, row_numbers
        self.distinct = [cell for cell in dict.fromkeys(cells) if cell not in MISSING]
        self.numerals: dict[str, Readings] = {}
        self.stored_numbers = [cell for cell in self.distinct if isinstance(cell, int | float)]
        words = 0
        for cell in self.distinct:
            if not isinstance(cell, str):
                continue
            if reading := readings(cell):
                self.numerals[cell] = reading
            elif _SPREADSHEET_ERROR.fullmatch(cell):
                raise DataError(
                    f"Column {name!r} has the spreadsheet error {self._locate(cell)}. Mend the formula, or "
                    "empty the cell if its value is missing."
                )
            elif cell.lower() not in _MISSING_NUMBER:
                words += 1
        self.mostly_numbers = len(self.numerals) + len(self.stored_numbers) >= max(words, 1)

    def typed(self, decimal: str) -> pd.Series:
        if dates := [cell for cell in self.distinct if isinstance(cell, date | time | timedelta)]:
            if self.mostly_numbers:
                raise DataError(
                    f"Column {self.name!r} mixes numbers with dates, such as {self._locate(dates[0])}. "
                    "Spreadsheets turn entries like 1.5 into dates. Retype the cells in one format."
                )
            if len(dates) == len(self.distinct):
                return self._series({cell: cell for cell in dates})
        if self.mostly_numbers:
            return self._numbers(decimal)
        texts = {cell: str(cell) for cell in self.distinct}
        if texts and all(text.lower() in ("true", "false") for text in texts.values()):
            truths = self._series({cell: text.lower() == "true" for cell, text in texts.items()})
            return truths.astype("boolean") if truths.hasnans else truths
        self._warn_of_twins(texts, lambda text: normalize("NFKC", text).casefold().rstrip("."))
        return self._series(texts)

    def _numbers(self, decimal: str) -> pd.Series:
        """Numbers if that loses nothing. Otherwise text, in which numbers have decimal points."""
        plain: dict[Any, str] = {cell: repr(cell) for cell in self.stored_numbers}
        plain |= {cell: text for cell, reading in self.numerals.items() if (text := reading.under(decimal))}
        strays = [cell for cell in self.distinct if cell not in plain and cell.lower() not in _MISSING_NUMBER]
        if strays:
            warn(
                f"Column {self.name!r} was read as text because of {listing(map(self._locate, strays), 3)}. "
                "If it should hold numbers, correct those cells, or empty them if they are missing.",
                DataWarning,
            )
            return self._series(plain | {cell: cell for cell in strays})
        if any(text[0] in "<>≤≥" for text in plain.values()):
            return self._series(plain)
        whole = all(map(_WHOLE.fullmatch, plain.values()))
        if self._are_codes(plain, whole=whole):
            return self._series(plain)
        parse = int if whole else float
        return self._series({cell: parse(text) for cell, text in plain.items()})

    def _are_codes(self, plain: dict[Any, str], *, whole: bool) -> bool:
        """Whether these are identifiers that numbers would garble or merge: 007, 20 digits, 1.1 and 1.10."""
        identifier = bool(_IDENTIFIER_NAME.search(self.name))
        for cell, text in plain.items() if identifier else ():
            if "e+" in text.lower() or (not isinstance(cell, str) and abs(cell) >= 10**_EXACT_DIGITS):
                warn(
                    f"Column {self.name!r} has {self._locate(cell)}. If that is an identifier, it was "
                    "rounded, and different ones may now be equal. Export the column again as text.",
                    DataWarning,
                )
                break
        digits = [text.lstrip("+-") for text in plain.values()] if whole else []
        padded = any(len(text) > 1 and text[0] == "0" for text in digits)
        if any(len(text) > _EXACT_DIGITS for text in digits):
            return True
        if padded or identifier:
            return self._warn_of_twins(plain, float) or padded
        return False

    def _warn_of_twins(self, texts: dict[Any, str], meaning: Callable[[str], object]) -> bool:
        """Warn if two different texts may mean the same, and say whether any do."""
        first_with: dict[object, Any] = {}
        for cell, text in texts.items():
            first = first_with.setdefault(meaning(text), cell)
            if texts[first] != text:
                warn(
                    f"Column {self.name!r} has both {self._locate(first)} and {self._locate(cell)}, which "
                    "were kept as different texts. If they mean the same, spell them alike.",
                    DataWarning,
                )
                return True
        return False

    def _series(self, values: dict[Any, Any]) -> pd.Series:
        return pd.Series([values.get(cell, np.nan) for cell in self.cells])

    def _locate(self, cell: Any) -> str:
        return f"{str(cell)!r} in row {self.row_numbers[self.cells.index(cell)]}"


def _check_last_row(frame: pd.DataFrame, row_number: int) -> None:
    """Refuse a row of totals whose label is absent or unknown, by its arithmetic."""
    numbers = frame.select_dtypes("number")
    last = numbers.iloc[-1].dropna()
    above = numbers.iloc[:-1][last.index]
    # Fewer terms, or terms of both signs, add up to the last row by chance or by centring.
    telling = ((above > 0).sum() >= 5) & ~(above < 0).any()
    totals = last.index[telling & np.isfinite(last) & np.isclose(above.sum(), last, rtol=1e-9, atol=0)]
    if len(totals) >= 2 or (len(totals) == 1 and frame.iloc[-1].hasnans):
        raise DataError(
            f"Row {row_number} holds the totals of {listing(map(repr, totals))}. Delete it, or move it up if "
            "it is data."
        )
