"""Where the table lies among the rows: its header, its columns, and rows that are not data."""

import re
from collections import Counter
from numbers import Integral
from typing import Any, NamedTuple

from bqr.reading.cells import MISSING, Row, filled, preview
from bqr.reading.numerals import is_numeral
from frequentist.errors import DataError, DataWarning, listing, warn

SAMPLE_ROWS = 200

_SUMMARY = re.compile(
    r"(grand |sub-?)?totals?|sum|mean|average|median|std\.? ?dev\.?|summe|gesamt|mittelwert|moyenne|somme"
    r"|totale|totaal|итого|合计|合計",
    re.IGNORECASE,
)


class Table(NamedTuple):
    """The cells of each column by name, and the number that each row has in the file."""

    columns: dict[str, tuple[Any, ...]]
    row_numbers: list[int]


def find_table(rows: list[Row], header_row: int | None) -> Table:
    """The table under the header, without titles and without columns that have neither name nor cells."""
    if not rows:
        raise DataError("It has no rows of data.")
    start = _find_header(rows) if header_row is None else _given_header(rows, header_row)
    header, body = rows[start], rows[start + 1 :]
    if not body:
        raise DataError(f"It has no rows of data under the header, row {preview(header)}.")
    _check_widths(header, body)
    _check_body(header, body)
    names, columns = [], []
    cells_by_column = zip(*(row.cells for row in body), strict=True)
    for position, (title, cells) in enumerate(zip(header.cells, cells_by_column, strict=False), 1):
        name = " ".join(str(title).split())
        if not name and cells.count("") == len(cells):
            continue
        if not name:
            name = f"column_{position}"
            # R and pandas write their row names as a first column with no name.
            if position > 1:
                warn(
                    f"Column {position} has cells but no name in row {header.number}. It was named "
                    f"{name!r}. Check that no cells have slipped sideways.",
                    DataWarning,
                )
        names.append(name)
        columns.append(cells)
    check_names(names)
    return Table(dict(zip(names, columns, strict=True)), [row.number for row in body])


def check_names(names: list[str]) -> None:
    """Refuse repeated column names, since a formula would pick one of the columns unseen."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"More than one column is named {listing(map(repr, repeated))}. Give each its own name."
        )


def _given_header(rows: list[Row], header_row: int) -> int:
    if not isinstance(header_row, Integral) or header_row < 1:
        raise DataError(f"The option header_row counts rows from 1, so it cannot be {header_row!r}.")
    for position, row in enumerate(rows):
        if row.number == header_row:
            return position
    raise DataError(f"Row {header_row}, given as header_row, is empty or past the end. Rows count from 1.")


def _find_header(rows: list[Row]) -> int:
    """The first row that spans most of the table and is no comment. It must not look like data."""
    sample = rows[:SAMPLE_ROWS]
    width = max(map(filled, sample))
    start = next(position for position, row in enumerate(sample) if 2 * filled(row) > width)
    while str(rows[start].cells[0]).startswith("#") and start + 1 < len(rows):
        if _has_numeral(rows[start + 1]):
            break
        start += 1
    header = rows[start]
    if _has_numeral(header):
        raise DataError(
            f"Row {preview(header)} stands where the column names should, but holds numbers. Add a row of "
            "names, or give header_row (from 1) for the row that has them. If cells hold decimal commas, "
            "give the delimiter."
        )
    below = sample[start + 1 :]
    if len(below) > 1 and not _has_numeral(below[0]) and _heads_numbers(below[0], below[1:]):
        raise DataError(
            f"Row {preview(below[0])} has text where the rows under it have numbers. If it holds the column "
            f"names, give header_row={below[0].number}. If it holds units, delete it. If it is data, give "
            f"header_row={header.number}."
        )
    return start


def _has_numeral(row: Row) -> bool:
    return any(map(is_numeral, row.cells))


def _heads_numbers(row: Row, below: list[Row]) -> bool:
    """Whether `row` has text in a column where all the rows below have numbers or nothing."""
    for position, cell in enumerate(row.cells):
        under = {each for other in below for each in other.cells[position : position + 1]} - MISSING
        if cell not in MISSING and under and all(map(is_numeral, under)):
            return True
    return False


def _check_widths(header: Row, body: list[Row]) -> None:
    """Refuse ragged rows: one delimiter too many or too few moves cells into the wrong columns.

    Only empty cells at the end of the header, or at the end of all other rows alike, are harmless.
    """
    named = len(header.cells)
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if any(header.cells[usual:]) or any(any(row.cells[named:]) for row in body):
        usual = named
    if ragged := [row for row in body if len(row.cells) != usual]:
        raise DataError(
            f"Row {preview(ragged[0])} has {len(ragged[0].cells)} cells where {usual} are expected (rows at "
            f"fault: {listing(row.number for row in ragged)}). Quote any cell that holds the delimiter, give "
            "every column a name and every row all its cells, and delete notes under the table. If the "
            f"header is not row {preview(header)}, give header_row or delimiter."
        )


def _check_body(header: Row, body: list[Row]) -> None:
    """Refuse a second header, and labelled totals, which would count as one more patient."""
    for row in body:
        if row.cells == header.cells:
            raise DataError(
                f"Row {row.number} repeats the header, as when tables are pasted together. Delete that row."
            )
    for row in body[-5:]:
        position, label = next((at, cell) for at, cell in enumerate(row.cells) if cell != "")
        # A label that other rows share is a category, such as a total gastrectomy.
        if _SUMMARY.fullmatch(str(label).rstrip(": ")) and sum(r.cells[position] == label for r in body) == 1:
            raise DataError(
                f"Row {preview(row)} looks like a summary of the rows above. Delete it, or change its label "
                "if it is data."
            )
