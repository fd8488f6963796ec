"""Columns of cells to a DataFrame of numbers, truth values, dates and text."""

from datetime import date, time, timedelta
from functools import cached_property
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bqr.reading.cells import (
    IDENTIFIER_NAME,
    MISSING,
    Cells,
    Mask,
    Texts,
    as_mask,
    is_ascii,
    matching,
)
from bqr.reading.layout import Table
from bqr.reading.numerals import MARKS, Evidence, Numerals, column_mark, plain, usual_mark
from bqr.reading.quick import EXACT_DIGITS, FIRST_CELLS, quick_numbers, without_missing
from frequentist.design.cells import out_of_range
from frequentist.errors import DataError, DataWarning, listing, warn

_SPREADSHEET_ERROR = (
    r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|SPILL!|CALC!|ERROR!|WERT!|BEZUG!|ZAHL!|VALEUR!|#{3,})|Err:5\d\d"
)
_SHOWN_IN_FULL = 1e11  # from here on a spreadsheet rounds a whole number when it writes text


def build_frame(table: Table, decimal: str | None, *, comma_separated: bool) -> pd.DataFrame:
    """Type each column. The table is emptied on the way, so that its text and its numbers are not both held."""
    if decimal not in (None, *MARKS):
        raise DataError(f"The option decimal must be '.' or ',', not {decimal!r}.")
    names = list(table.columns)
    typed: dict[str, pd.Series] = {}
    evidence: dict[str, Evidence] = {}
    examined = []
    for name in names:
        cells = table.columns.pop(name)
        if quick := quick_numbers(name, cells, decimal):
            typed[name] = pd.Series(quick.values, copy=False)
            evidence[name] = quick.evidence
        else:
            # A model can do without a spoilt column only if a response and a covariate are left.
            column = _Column(name, cells, table.row_numbers, dispensable=len(names) > 2)
            examined.append(column)
            if column.mostly_numbers:
                evidence[name] = column.numerals.evidence()
    usual = usual_mark(evidence, comma_separated=comma_separated)
    for column in examined:
        typed[column.name] = column.typed(decimal, usual)
    return pd.DataFrame({name: typed[name] for name in names}, copy=False)


class _Column:
    """A column that needs a closer look. Each distinct cell is examined once."""

    def __init__(self, name: str, cells: Cells, row_numbers: NDArray[Any], *, dispensable: bool) -> None:
        self.name = name
        self.row_numbers = row_numbers
        self.dispensable = dispensable
        self.codes, self.distinct, self.stored = _distinct_cells(cells)
        self.is_stored_number = self._stored_as(int | float)
        self.is_date = self._stored_as(date | time | timedelta)
        # A number that a workbook stores has no decimal mark to prove or to doubt.
        self.numerals = Numerals(pc.if_else(pa.array(self.is_stored_number), "0", self.distinct))
        # Among numbers, case does not matter. Among words, "Na" and "Nan" are sodium and a name.
        markers = pa.array([marker.lower() for marker in MISSING])
        self.is_missing_number = as_mask(pc.is_in(pc.utf8_lower(self.distinct), markers))
        self.is_error = matching(self.distinct, _SPREADSHEET_ERROR)

    @cached_property
    def mostly_numbers(self) -> bool:
        words = ~(self.numerals.either | self.is_missing_number | self.is_date | self.is_error)
        return bool(self.numerals.either.sum() >= max(int(words.sum()), 1))

    def typed(self, decimal: str | None, usual_mark: str | None) -> pd.Series:
        if self.is_error.any():
            self._spoilt(
                f"has the spreadsheet error {self._locate(self.is_error.argmax())}. Mend the formula, or "
                "empty the cell if its value was never measured."
            )
        elif self.mostly_numbers and self.is_date.any():
            self._spoilt(
                f"mixes numbers with dates, such as {self._locate(self.is_date.argmax())}. Spreadsheets turn "
                "entries like 1.5 into dates. Retype the cells in one format."
            )
        elif self.mostly_numbers:
            return self._numbers(decimal or column_mark(self.name, self.numerals, usual_mark))
        elif self.is_date.any() and self.is_date.all():
            return self._series(pd.Series(self.stored))
        else:
            return self._words()
        return self._series(self.distinct)

    def _spoilt(self, fault: str) -> None:
        """Leave a column of numbers as text, which a model refuses. Among labels, the fault would be a level."""
        if not (self.mostly_numbers and self.dispensable):
            raise DataError(f"Column {self.name!r} {fault}")
        warn(f"Column {self.name!r} was read as text, since it {fault}", DataWarning)

    def _words(self) -> pd.Series:
        lower = pc.utf8_lower(self.distinct)
        if len(lower) and as_mask(pc.is_in(lower, pa.array(["true", "false"]))).all():
            truths = self._series(pc.equal(lower, "true"))
            return truths.astype("boolean") if truths.hasnans else truths
        if not is_ascii(lower):
            lower = pa.array([normalize("NFKC", text).casefold() for text in lower.to_pylist()])
        elif self._in_one_case(lower):
            return self._series(self.distinct)
        self._warn_of_twins(self.distinct, pc.utf8_rtrim(lower, "."))
        return self._series(self.distinct)

    def _in_one_case(self, lower: Texts) -> bool:
        """Whether no two texts can differ only in case or a final point, which spares a search of many codes."""
        one_case = lower.equals(self.distinct) or pc.ascii_upper(lower).equals(self.distinct)
        return one_case and not as_mask(pc.ends_with(lower, ".")).any()

    def _numbers(self, mark: str) -> pd.Series:
        """Numbers if that loses nothing. Otherwise text, in which numbers have decimal points."""
        written = self.numerals.under[mark] & ~self.is_stored_number
        texts = pc.if_else(pa.array(written), plain(self.numerals.texts, mark), self.distinct)
        texts = pc.if_else(pa.array(self.is_missing_number), pa.scalar(None, pa.string()), texts)
        strays = np.flatnonzero(~(self.numerals.under[mark] | self.is_missing_number))
        # Words such as BLQ are no fault: like "<50", they stay text for DetectionLimit to read.
        words = pd.Series(self.distinct.take(strays).to_pylist(), dtype=object)
        if len(strays) and (out_of_range(words, -1) | out_of_range(words, 1)).all():
            return self._series(texts)
        if len(strays):
            warn(
                f"Column {self.name!r} was read as text because of {listing(map(self._locate, strays), 3)}. "
                "If it should hold numbers, correct those cells. Empty a cell only if it was never measured: "
                "a value below a detection limit stays, for DetectionLimit to read.",
                DataWarning,
            )
            return self._series(texts)
        if matching(texts, "[<>≤≥].*").any():
            return self._series(texts)
        numbers = pc.cast(pc.utf8_ltrim(texts, "+"), pa.float64())
        whole = matching(texts, r"[+-]?[0-9]+") | self.is_missing_number
        if IDENTIFIER_NAME.search(self.name):
            whole |= self._exact_powers(texts, numbers)
        if self._are_codes(texts, numbers, whole=bool(whole.all())):
            return self._series(texts)
        return self._series(pc.cast(numbers, pa.int64()) if whole.all() else numbers)

    def _exact_powers(self, texts: Texts, numbers: Any) -> Mask:
        """The identifiers that are whole though written like 1e+05. Others with an exponent get a warning."""
        size = np.abs(numbers.fill_null(0).to_numpy())
        length = pc.binary_length(texts).fill_null(0).to_numpy()
        # R writes an exponent, in lower case, only where that is shorter than all the digits.
        shorter = np.log10(np.maximum(size, 1)) >= length
        exact = matching(texts, r".*e\+.*") & shorter & (size < _SHOWN_IN_FULL)
        rounded = matching(texts, r".*[eE]\+.*") & ~exact
        rounded |= self.is_stored_number & (size >= 10**EXACT_DIGITS)
        if rounded.any():
            warn(
                f"Column {self.name!r} has {self._locate(rounded.argmax())}. If that is an identifier, it "
                "was rounded, and different ones may now be equal. Export the column again as text.",
                DataWarning,
            )
        return exact

    def _are_codes(self, texts: Texts, numbers: Any, *, whole: bool) -> bool:
        """Whether these are identifiers that numbers would garble or merge: 007, 20 digits, 1.1 and 1.10."""
        if whole and matching(texts, rf"[+-]?[0-9]{{{EXACT_DIGITS + 1},}}").any():
            return True
        padded = whole and bool(matching(texts, r"[+-]?0[0-9]+").any())
        if padded or IDENTIFIER_NAME.search(self.name):
            return self._warn_of_twins(texts, numbers) or padded
        return False

    def _warn_of_twins(self, texts: Texts, meanings: Any) -> bool:
        """Warn if two different texts have one meaning, and say whether any do."""
        if len(pc.unique(meanings)) == len(meanings):
            return False
        first_with = pc.index_in(meanings, meanings)
        twins = as_mask(pc.not_equal(texts, texts.take(first_with)))
        if twins.any():
            second = int(twins.argmax())
            warn(
                f"Column {self.name!r} has both {self._locate(first_with[second].as_py())} and "
                f"{self._locate(second)}, which were kept as different texts. If they mean the same, spell "
                "them alike.",
                DataWarning,
            )
        return bool(twins.any())

    def _stored_as(self, kind: Any) -> Mask:
        if not self.stored:
            return np.zeros(len(self.distinct), dtype=bool)
        return np.array([isinstance(cell, kind) for cell in self.stored], dtype=bool)

    def _series(self, values: Any) -> pd.Series:
        """The column, from a value for each distinct cell."""
        if not len(values):
            return pd.Series(np.full(len(self.codes), np.nan))
        if not isinstance(values, pd.Series):
            values = values.to_pandas()
        values = values.where(values.notna(), np.nan)
        return pd.Series(values.array.take(self.codes, allow_fill=True), copy=False)

    def _locate(self, cell: Any) -> str:
        """A distinct cell's text, and the first row that has it."""
        return (
            f"{self.distinct[int(cell)].as_py()!r} in row {self.row_numbers[np.argmax(self.codes == cell)]}"
        )


def _distinct_cells(cells: Cells) -> tuple[NDArray[Any], Texts, list[Any]]:
    """Each row's place among the distinct cells (-1 if missing), their text, and a workbook's own values."""
    text = without_missing(cells.text)
    first = text[:FIRST_CELLS]
    if cells.stored is None and len(pc.unique(first)) == FIRST_CELLS and not Numerals(first).either.any():
        # Codes or notes, which seldom repeat. To find those that do would take longer than to examine all.
        present = as_mask(text.is_valid())
        return np.where(present, np.cumsum(present) - 1, -1), text.drop_null().combine_chunks(), []
    if cells.stored is None:
        encoded = text.dictionary_encode().combine_chunks()
        return encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary, []
    # By value and not by text, since the number 1.234 and the text "1.234" may differ.
    codes, stored = pd.factorize(np.where(as_mask(text.is_null()), np.nan, cells.stored))
    found, first_rows = np.unique(codes, return_index=True)
    return codes, text.combine_chunks().take(first_rows[found >= 0]), list(stored)
