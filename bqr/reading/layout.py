"""Where the table lies among the rows: its header, its columns, and rows that are not data."""

from collections import Counter
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from bqr.reading.cells import MISSING, Cells, Mask, Row, as_mask, filled, preview
from bqr.reading.numerals import is_numeral
from bqr.reading.summaries import refuse_labelled_summary
from frequentist.errors import DataError, DataWarning, listing, warn

SAMPLE_ROWS = 200


class Table(NamedTuple):
    """The cells of each column by name, and the number that each row has in the file."""

    columns: dict[str, Cells]
    row_numbers: NDArray[np.int64]


def lines_above(header_row: int | None) -> int:
    """How many rows to pass over unread."""
    if header_row is None:
        return 0
    if not isinstance(header_row, Integral) or header_row < 1:
        raise DataError(f"The option header_row counts rows from 1, so it cannot be {header_row!r}.")
    return int(header_row) - 1


def find_header(sample: list[Row], header_row: int | None) -> tuple[Row, list[Row]]:
    """The header among the first rows that are not empty, and those of them that lie under it."""
    if not sample:
        raise DataError("It has no rows of data.")
    if header_row is not None and sample[0].number != header_row:
        raise DataError(f"Row {header_row}, given as header_row, is empty. Rows count from 1.")
    start = _likely_header(sample) if header_row is None else 0
    if start + 1 == len(sample):
        raise DataError(f"It has no rows of data under the header, row {preview(sample[start])}.")
    return sample[start], sample[start + 1 :]


def make_table(header: Row, body: list[Cells], row_numbers: NDArray[np.int64]) -> Table:
    """The table under the header, without empty rows and without columns that have neither name nor cells."""
    empty = _rows_equal_to([""] * len(body), body)
    if empty.any():
        body = [cells.keep(~empty) for cells in body]
        row_numbers = row_numbers[~empty]
    repeats = _rows_equal_to([str(title) for title in header.cells], body)
    if repeats.any():
        raise DataError(
            f"Row {row_numbers[repeats][0]} repeats the header, as when tables are pasted together. Delete "
            "that row."
        )
    refuse_labelled_summary(body, row_numbers)
    names: dict[int, str] = {}
    for position, (title, cells) in enumerate(zip(header.cells, body, strict=False), 1):
        if name := " ".join(str(title).split()):
            names[position] = name
        elif not is_empty(cells):
            names[position] = f"column_{position}"
            # R and pandas write their row names as a first column with no name.
            if position > 1:
                warn(
                    f"Column {position} has cells but no name in row {header.number}. It was named "
                    f"{names[position]!r}. Check that no cells have slipped sideways.",
                    DataWarning,
                )
    names = _tell_apart(names)
    return Table({name: body[position - 1] for position, name in names.items()}, row_numbers)


def is_empty(cells: Cells) -> bool:
    return not pc.any(pc.not_equal(cells.text, "")).as_py()


def check_names(names: list[str]) -> None:
    """Refuse repeated column names, since a formula would pick one of the columns unseen."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"More than one column is named {listing(map(repr, repeated))}. Give each its own name."
        )


def _tell_apart(names: dict[int, str]) -> dict[int, str]:
    """Add its position to a name that a form repeats, such as REDCap's "Complete?".

    None of the columns keeps the bare name. A repeated name that a formula could use as it stands is more
    likely a slip, and is refused.
    """
    counts = Counter(names.values())
    renamed = {
        position: f"{name}_{position}"
        for position, name in names.items()
        if counts[name] > 1 and not name.isidentifier()
    }
    check_names(list((names | renamed).values()))
    if renamed:
        warn(
            f"Columns that share a name were told apart by their position: {listing(map(repr, renamed.values()))}.",
            DataWarning,
        )
    return names | renamed


def _rows_equal_to(texts: Sequence[str], body: list[Cells]) -> Mask:
    equal = np.ones(len(body[0].text), dtype=bool)
    for text, cells in zip(texts, body, strict=False):
        equal &= as_mask(pc.equal(cells.text, text))
        if not equal.any():
            break
    return equal


def _likely_header(sample: list[Row]) -> int:
    """The first row that spans most of the table and is no comment. It must not look like data."""
    width = max(map(filled, sample))
    start = next(position for position, row in enumerate(sample) if 2 * filled(row) > width)
    while _is_comment(sample[start], sample[start + 1 :]):
        start += 1
    header = sample[start]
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


def _is_comment(row: Row, below: list[Row]) -> bool:
    """Whether a row that starts with # stands above the header, and is not the header itself."""
    if not str(row.cells[0]).startswith("#") or not below:
        return False
    following = below[0]
    if str(following.cells[0]).startswith("# "):
        return True
    if _has_numeral(following):
        return False
    if len(following.cells) != len(row.cells) or _heads_numbers(following, below[1:]):
        return True
    return not _looks_like_data(following, below[1:]) and row.cells[0].startswith(("# ", "##"))


def _looks_like_data(row: Row, below: list[Row]) -> bool:
    """Whether a row of words has a missing value, or a cell that comes again in its column."""
    recurs = any(
        mine == theirs for other in below for mine, theirs in zip(row.cells, other.cells, strict=False)
    )
    return recurs or any(cell in MISSING for cell in row.cells)


def _has_numeral(row: Row) -> bool:
    return any(map(is_numeral, row.cells))


def _heads_numbers(row: Row, below: list[Row]) -> bool:
    """Whether `row` has text in a column where all the rows below have numbers or nothing."""
    for position, cell in enumerate(row.cells):
        under: set[Any] = {each for other in below for each in other.cells[position : position + 1]} - MISSING
        if cell not in MISSING and under and all(map(is_numeral, under)):
            return True
    return False
