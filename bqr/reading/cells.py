"""What all formats share: rows and columns of cells, and the rules for padding and for missing text."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from frequentist.errors import listing

# SPSS writes #NULL! for a missing value when it exports to a spreadsheet.
MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "#NULL!", "<NA>", "NaN", "NULL"})
IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_]|pat|subj)(id|subject|patient|cluster)$)|[a-z]I[Dd]$")

_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))  # U+3000 is Unicode's last space
_PADDING = _SPACES + "\x00\x1a\u200b\ufeff"
_ASCII_PADDING = "".join(filter(str.isascii, _PADDING))
_BEYOND_ASCII = 128

Texts = Any  # an Arrow array of strings, in one piece or in chunks
Mask = NDArray[np.bool_]


class Row(NamedTuple):
    """A row's number as its author sees it, and its cells.

    A cell is trimmed text, "" if it is empty. A workbook also has numbers and dates.
    """

    number: int
    cells: list[Any]


class Cells(NamedTuple):
    """A column of cells."""

    text: Texts  # trimmed, and "" where a cell is empty
    stored: NDArray[np.object_] | None = None  # a workbook's own values: numbers, dates and text

    def keep(self, rows: Mask) -> "Cells":
        return Cells(self.text.filter(pa.array(rows)), None if self.stored is None else self.stored[rows])


def trim(text: str) -> str:
    """Text without padding, visible or not, and with one spelling of each accented letter."""
    return unicodedata.normalize("NFC", text.strip(_PADDING))


def trim_all(texts: Texts) -> Texts:
    """`trim`, for a whole column."""
    least, greatest = byte_range(texts)
    if greatest < _BEYOND_ASCII:
        return texts if least > ord(" ") else pc.ascii_trim(texts, _ASCII_PADDING)
    texts = pc.utf8_trim(texts, _PADDING)
    distinct = pc.unique(texts)
    composed = pa.array([unicodedata.normalize("NFC", text) for text in distinct.to_pylist()])
    return texts if composed.equals(distinct) else composed.take(pc.index_in(texts, distinct))


def pieces(texts: Texts) -> list[Texts]:
    return list(getattr(texts, "chunks", [texts]))


def byte_range(texts: Texts) -> tuple[int, int]:
    """Bounds on the bytes in a column. They cost next to nothing, and often show that a search is needless."""
    buffers = (piece.buffers()[2] for piece in pieces(texts))
    parts = [np.frombuffer(buffer, np.uint8) for buffer in buffers if buffer is not None and buffer.size]
    least = min((int(part.min()) for part in parts), default=255)
    return least, max((int(part.max()) for part in parts), default=0)


def is_ascii(texts: Texts) -> bool:
    return byte_range(texts)[1] < _BEYOND_ASCII


def as_mask(truths: Any) -> Mask:
    """Arrow's truth values as NumPy's, with False for a missing one."""
    return np.asarray(truths.fill_null(False).to_numpy(zero_copy_only=False), dtype=bool)


def matching(texts: Texts, pattern: str) -> Mask:
    """Which of the texts match a regular expression as a whole."""
    return as_mask(pc.match_substring_regex(texts, f"^(?:{pattern})$"))


def filled(row: Row) -> int:
    """The count of a row's cells that are not empty."""
    return len(row.cells) - row.cells.count("")


def preview(row: Row) -> str:
    """A row's number and first cells, for a message."""
    cells = [repr(str(cell)[:30]) for cell in row.cells if cell != ""]
    return f"{row.number} ({listing(cells, 4)})"
