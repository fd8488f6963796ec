"""What all formats share: a row of cells, and the rules for padding and for missing text."""

import re
import unicodedata
from typing import Any, NamedTuple

from frequentist.errors import listing

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "NULL"})

_PADDING = re.compile(r"^[\s\x00\x1a\u200b\ufeff]+|[\s\x00\x1a\u200b\ufeff]+$")


class Row(NamedTuple):
    """A row's number as its author sees it, and its cells.

    A cell is trimmed text, "" if it is empty. A workbook also has numbers, truth values and dates.
    """

    number: int
    cells: list[Any]


def trim(text: str) -> str:
    """Text without padding, visible or not, and with one spelling of each accented letter."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _PADDING.sub("", text))


def filled(row: Row) -> int:
    """The count of a row's cells that are not empty."""
    return len(row.cells) - row.cells.count("")


def preview(row: Row) -> str:
    """A row's number and first cells, for a message."""
    cells = [repr(str(cell)[:30]) for cell in row.cells if cell != ""]
    return f"{row.number} ({listing(cells, 4)})"
