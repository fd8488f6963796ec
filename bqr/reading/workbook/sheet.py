"""One sheet of a workbook to a table of cells."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bqr.reading.cells import Cells, Row, filled, trim
from bqr.reading.formats import OLE
from bqr.reading.layout import SAMPLE_ROWS, Table, find_header, lines_above, make_table
from bqr.reading.numerals import is_numeral
from bqr.reading.workbook.binary import Xls, Xlsb
from bqr.reading.workbook.marks import Marks, Place
from bqr.reading.workbook.ods import Ods
from bqr.reading.workbook.xlsx import Xlsx
from frequentist.errors import DataError, DataWarning, listing, suggest, warn

_EXACT_WHOLE = 1e15  # a spreadsheet keeps 15 digits


class _Sheet(NamedTuple):
    name: str
    rows: list[list[Any]]  # the rectangle in use
    corner: Place  # its first cell
    marks: Marks

    def sample(self, skipped: int = 0) -> list[Row]:
        """The first rows that are not empty."""
        margin = [""] * self.corner.column
        numbered = enumerate(self.rows, self.corner.row + 1)
        rows = (Row(number, margin + _values(cells)) for number, cells in numbered if number > skipped)
        return list(islice(filter(filled, rows), SAMPLE_ROWS))

    def row(self, place: Place) -> list[Any]:
        at = place.row - self.corner.row
        return self.rows[at] if 0 <= at < len(self.rows) else []


def read_sheet(content: bytes, name: str | None, header_row: int | None) -> Table:
    """The table in the named sheet, or in the only sheet that holds one."""
    with _explained():
        sheet = _choose_sheet(content, name)
    _refuse_unread_values(sheet.marks)
    _fill_merged(sheet)
    header, _ = find_header(sheet.sample(lines_above(header_row)), header_row)
    body = sheet.rows[header.number - sheet.corner.row :]
    margin = [("",) * len(body)] * sheet.corner.column
    columns = [_cells(column) for column in (*margin, *zip(*body, strict=True))]
    table = make_table(header, columns, header.number + 1 + np.arange(len(body)))
    _refuse_summary_formulas(sheet)
    _warn_of_unseen(sheet, table)
    return table


@contextmanager
def _explained() -> Iterator[None]:
    from python_calamine import PasswordError

    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except PasswordError:
        raise DataError("The workbook has a password. Save a copy without one.") from None
    except BaseException as error:  # a panic in Calamine is no Exception
        raise DataError(
            f"It is no sound xlsx, xlsb, ods or old .xls workbook, or it has a password ({error}). Save the "
            "table again as xlsx or CSV."
        ) from error


def _open(content: bytes) -> Xls | Xlsb | Xlsx | Ods:
    if content.startswith(OLE):
        return Xls(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "content.xml" in archive.namelist():
        return Ods(content, archive)
    return Xlsb(content, archive) if "xl/workbook.bin" in archive.namelist() else Xlsx(content, archive)


def _choose_sheet(content: bytes, name: str | None) -> _Sheet:
    """The named sheet, or the one with data. A sheet with a single column of words is taken for notes."""
    book = _open(content)
    if name is not None:
        if name not in book.names:
            raise DataError(f"It has no sheet named {name!r}. {suggest(name, book.names)}")
        return _load(name, *book.sheet(name))
    sheets = [_load(each, *book.sheet(each)) for each in book.names]
    found = [sheet for sheet in sheets if sum(map(_is_tabular, sheet.sample())) >= 2]
    found = found or [sheet for sheet in sheets if sheet.sample()] or sheets[:1]
    if len(found) > 1:
        names = listing((repr(sheet.name) for sheet in found), 12)
        raise DataError(f"Several sheets hold data: {names}. Name one with the option sheet.")
    return found[0]


def _load(name: str, content: bytes, marks: Marks) -> _Sheet:
    from python_calamine import CalamineWorkbook

    source = CalamineWorkbook.from_filelike(io.BytesIO(content)).get_sheet_by_name(name)
    sheet = _Sheet(name, source.to_python(), Place(*(source.start or (0, 0))), marks)
    marks.merged += [(Place(*first), Place(*last)) for first, last in source.merged_cell_ranges or []]
    for place, text in marks.texts.items():
        at = place.column - sheet.corner.column
        if 0 <= at < len(row := sheet.row(place)):
            row[at] = text
    return sheet


def _is_tabular(row: Row) -> bool:
    return filled(row) > 1 or any(map(is_numeral, row.cells))


def _values(cells: Any) -> list[Any]:
    return [_value(cell) for cell in cells]


def _value(cell: Any) -> Any:
    kind = type(cell)
    if kind is float:
        return int(cell) if cell.is_integer() and abs(cell) < _EXACT_WHOLE else cell
    # Truth values become text, as in a CSV file, since Python takes True for the number 1.
    if kind is str or kind is bool:
        return trim(str(cell))
    return datetime.combine(cell, time()) if kind is date else cell


def _cells(column: tuple[Any, ...]) -> Cells:
    values = _values(column)
    return Cells(pa.array(list(map(str, values)), pa.string()), np.array(values, dtype=object))


def _refuse_unread_values(marks: Marks) -> None:
    """Refuse formulas that would read as missing or as zero, and a 50 that is displayed as "<50"."""
    if marks.uncalculated:
        raise DataError(
            f"The formulas in {listing(marks.uncalculated)} have no saved value. Open the workbook in a "
            "spreadsheet, recalculate it and save it."
        )
    if marks.bounds:
        raise DataError(
            f"The number format of {listing(marks.bounds)} shows a sign such as < that is not part of the "
            "value. Type such cells as text, like <50, or save the sheet as CSV."
        )


def _refuse_summary_formulas(sheet: _Sheet) -> None:
    """Refuse a row whose numbers all sum up the cells above. One such cell among data is an imputed value."""
    for place in sorted(sheet.marks.summaries):
        cells = enumerate(sheet.row(place), sheet.corner.column)
        numbers = {Place(place.row, column) for column, cell in cells if isinstance(cell, float)}
        if numbers and numbers <= sheet.marks.summaries:
            raise DataError(
                f"Row {place.row + 1} is a summary of the rows above: {place} holds a formula such as AVERAGE "
                "or SUM. Delete that row and any others like it, or move them to another sheet."
            )


def _fill_merged(sheet: _Sheet) -> None:
    """Give the value of a cell that is merged downwards to each of its rows that has other cells."""
    spread = []
    for first, last in sorted(sheet.marks.merged):
        top, at = sheet.row(first), first.column - sheet.corner.column
        if not 0 <= at < len(top) or top[at] == "":
            continue
        spanned = sheet.rows[first.row + 1 - sheet.corner.row : last.row + 1 - sheet.corner.row]
        below = [row for row in spanned if row.count("") < len(row)]
        for row in below:
            row[at] = top[at]
        if below:
            spread.append(f"{first}:{last}")
    if spread:
        warn(
            f"Each row of the merged cells {listing(spread)} was given the value that they show.", DataWarning
        )


def _warn_of_unseen(sheet: _Sheet, table: Table) -> None:
    """Tell of rows that were read though the author may not see them, and of cells that were not read."""
    hidden = table.row_numbers[np.isin(table.row_numbers - 1, list(sheet.marks.hidden_rows))]
    if len(hidden):
        warn(
            f"Rows that are hidden or filtered out in sheet {sheet.name!r} were read too: {listing(hidden)}. "
            "Delete them to leave them out.",
            DataWarning,
        )
    if sheet.marks.strays:
        warn(
            f"Stray cells far from the table in sheet {sheet.name!r} were left out: "
            f"{listing(sheet.marks.strays)}. Delete them, or move them into the table if they are data.",
            DataWarning,
        )
