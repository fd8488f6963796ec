"""One sheet of an xlsx workbook to rows of cells. Formulas give their saved values and are never run."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from typing import Any

from bqr.reading.cells import Row, filled, trim
from bqr.reading.numerals import is_numeral
from frequentist.errors import DataError, DataWarning, listing, suggest, warn

# A number format that prints < or > before the number. Conditions such as [<50] only choose a section.
_SHOWS_BOUND = re.compile(r"[<>≤≥](?![^\[]*\])")


def read_sheet(content: bytes, name: str | None) -> list[Row]:
    """The rows of the named sheet, or of the only sheet that holds a table."""
    sheets = {sheet.title: sheet for sheet in _open(content, saved_values=True).worksheets}
    if name is None:
        name = _only_table(sheets)
    elif name not in sheets:
        raise DataError(f"It has no sheet named {name!r}. {suggest(name, sheets)}")
    sheet = sheets[name]
    _check_formulas(content, sheet)
    _check_formats(sheet)
    _fill_merged(sheet, rows := _rows(sheet))
    _warn_of_hidden(sheet, rows)
    return rows


def _open(content: bytes, *, saved_values: bool) -> Any:
    import openpyxl

    try:
        with warnings.catch_warnings():
            # These are about styles and extensions that would be lost if the workbook were saved again.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            return openpyxl.load_workbook(io.BytesIO(content), data_only=saved_values, keep_links=False)
    except Exception as error:  # openpyxl has no one class for damaged files
        raise DataError(
            f"It is a zip archive, but no sound xlsx workbook ({error}). Save the table again as xlsx or CSV."
        ) from error


def _cells(sheet: Any) -> list[Any]:
    """The stored cells. `iter_rows` would create every cell up to the last formatted one, maybe billions."""
    return list(sheet._cells.values())


def _rows(sheet: Any) -> list[Row]:
    values: dict[int, dict[int, Any]] = defaultdict(dict)
    for cell in _cells(sheet):
        # Truth values become text, as in a CSV file, since Python takes True for the number 1.
        value = trim(str(cell.value)) if isinstance(cell.value, str | bool) else cell.value
        if value not in (None, ""):
            values[cell.row][cell.column] = value
    width = max(map(max, values.values()), default=0)
    return [Row(row, [values[row].get(at, "") for at in range(1, width + 1)]) for row in sorted(values)]


def _only_table(sheets: dict[str, Any]) -> str:
    """The one sheet with data. A sheet with a single column of words is taken for notes."""
    rows = {name: _rows(sheet) for name, sheet in sheets.items()}
    names = [name for name in rows if sum(map(_is_tabular, rows[name])) >= 2]
    names = names or [name for name in rows if rows[name]] or list(rows)[:1]
    if len(names) != 1:
        raise DataError(
            f"Several sheets hold data: {listing(map(repr, names), 12)}. Name one with the option sheet."
        )
    return names[0]


def _is_tabular(row: Row) -> bool:
    return filled(row) > 1 or any(map(is_numeral, row.cells))


def _check_formulas(content: bytes, sheet: Any) -> None:
    """Refuse formulas that no spreadsheet has calculated, which would read as missing or as zero."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        if not any(re.search(rb"<(\w+:)?f[ >/]", archive.read(part)) for part in parts):
            return
        provisional = any(b'fullCalcOnLoad="1"' in archive.read(part) for part in parts if "workbook" in part)
    written = _open(content, saved_values=False)[sheet.title]
    saved = [sheet[cell.coordinate] for cell in _cells(written) if cell.data_type == "f"]
    # The type "str" marks a formula whose saved result is the empty text.
    unknown = [cell for cell in saved if cell.value is None and cell.data_type != "str"]
    # Some programs write 0 for every formula, and ask the spreadsheet to calculate on opening.
    if provisional and all(cell.value == 0 for cell in saved):
        unknown = saved
    if unknown:
        raise DataError(
            f"The formulas in {listing(cell.coordinate for cell in unknown)} have no saved value. Open the "
            "workbook in a spreadsheet, recalculate it and save it."
        )


def _check_formats(sheet: Any) -> None:
    """Refuse a 50 that is displayed as "<50", since its censoring would be lost."""
    numbers = (cell for cell in _cells(sheet) if isinstance(cell.value, int | float))
    if bounds := [cell.coordinate for cell in numbers if _SHOWS_BOUND.search(cell.number_format)]:
        raise DataError(
            f"The number format of {listing(bounds)} shows a sign such as < that is not part of the value. "
            "Type such cells as text, like <50, or save the sheet as CSV."
        )


def _fill_merged(sheet: Any, rows: list[Row]) -> None:
    """Give the value of a cell that is merged downwards to each of its rows."""
    cells = dict(rows)
    spread = []
    for merged in sorted(sheet.merged_cells.ranges, key=lambda merged: merged.bounds):
        at = merged.min_col - 1
        top = cells.get(merged.min_row, [])
        below = [cells[row] for row in range(merged.min_row + 1, merged.max_row + 1) if row in cells]
        if below and at < len(top) and top[at] != "":
            spread.append(merged.coord)
            for row in below:
                row[at] = top[at]
    if spread:
        warn(
            f"Each row of the merged cells {listing(spread)} was given the value that they show.", DataWarning
        )


def _warn_of_hidden(sheet: Any, rows: list[Row]) -> None:
    hidden = {number for number, dimension in sheet.row_dimensions.items() if dimension.hidden}
    if read := [row.number for row in rows if row.number in hidden]:
        warn(
            f"Rows that are hidden or filtered out in sheet {sheet.title!r} were read too: {listing(read)}. "
            "Delete them to leave them out.",
            DataWarning,
        )
