"""Columns of plainly written numbers, which make up most of a large file and need no closer look."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bqr.reading.cells import (
    IDENTIFIER_NAME,
    MISSING,
    Cells,
    Texts,
    byte_range,
    matching,
    pieces,
)
from bqr.reading.numerals import Evidence, Numerals

_MARKERS = pa.array(sorted(MISSING))
_LONGEST_MARKER = max(map(len, MISSING))
EXACT_DIGITS = 15  # that a float always keeps
FIRST_CELLS = 500  # enough to rule out a quick reading, or to prove a decimal mark, in most columns


class Quick(NamedTuple):
    values: NDArray[Any]
    evidence: Evidence


def quick_numbers(name: str, cells: Cells, decimal: str | None) -> Quick | None:
    """The column as numbers, if Arrow can convert it as it stands and nothing in it is in doubt."""
    text = without_missing(cells.text)
    first = text[:FIRST_CELLS].drop_null()
    numerals = Numerals(first)
    if not numerals.either.all():
        return None
    if matching(first, "-?[0-9]+").all() and (integers := _quick_integers(text)):
        return integers
    typed_in = cells.stored is None or any(isinstance(cell, str) and cell for cell in cells.stored)
    proofs = numerals.evidence().proofs if cells.stored is None else {}
    mark = decimal or next(iter(proofs), None)
    if cells.stored is not None and not typed_in:
        mark = "."
    if mark == "," and cells.stored is not None:
        return None
    if (values := _converted(text, np.float64, commas=mark == ",")) is None:
        return None
    if mark is None or IDENTIFIER_NAME.search(name) or not _has_fraction(values):
        return None
    return Quick(values, Evidence(proofs))


def _has_fraction(values: NDArray[Any]) -> bool:
    return any(np.any(np.floor(part) < part) for part in (values[:FIRST_CELLS], values))


def _quick_integers(text: Texts) -> Quick | None:
    """Whole numbers, if each is spelt as its value would be: not 007, 1.000, 1e+05 or twenty digits."""
    for piece in pieces(text):
        lengths = pc.binary_length(piece)
        longest = pc.max(lengths).as_py() or 0
        padded = longest > 1 and _any(pc.and_(pc.starts_with(piece, "0"), pc.greater(lengths, 1)))
        if longest > EXACT_DIGITS or padded:
            return None
    if byte_range(text)[0] < ord("0") and _any(pc.starts_with(text, "-0")):
        return None
    values = _converted(text, np.int64)
    return None if values is None else Quick(values, Evidence({}))


def _converted(text: Texts, kind: Any, *, commas: bool = False) -> NDArray[Any] | None:
    """The numbers, with NaN for a missing one. A piece at a time, so that no second copy of them is made."""
    values = np.empty(len(text), dtype=np.float64 if text.null_count else kind)
    start = 0
    for piece in pieces(text):
        try:
            numbers = pc.cast(_with_points(piece) if commas else piece, pa.from_numpy_dtype(kind))
        except pa.ArrowInvalid:
            return None
        values[start : start + len(piece)] = numbers.to_numpy(zero_copy_only=False)
        start += len(piece)
    return values


def _with_points(text: Texts) -> Texts:
    """Commas and points swapped, so that a point, which may group thousands, stops the conversion."""
    validity, offsets, data = text.buffers()
    swapped = pa.py_buffer(data.to_pybytes().translate(bytes.maketrans(b",.", b".,")))
    return pa.Array.from_buffers(text.type, len(text), [validity, offsets, swapped], offset=text.offset)


def without_missing(text: Texts) -> Texts:
    return pa.chunked_array(map(_piece_without_missing, pieces(text)), pa.string())


def _piece_without_missing(text: Texts) -> Texts:
    lengths = pc.binary_length(text)
    shortest = pc.min(lengths).as_py() or 0
    least, greatest = byte_range(text)
    if greatest >= ord("A") and shortest <= _LONGEST_MARKER:
        missing = pc.is_in(text, _MARKERS)
    elif shortest <= 1:  # the markers with no letter are "" and "."
        missing = pc.equal(lengths, 0)
        if least <= ord("."):
            missing = pc.or_(missing, pc.equal(text, "."))
    else:
        return text
    return pc.if_else(missing, pa.scalar(None, pa.string()), text) if _any(missing) else text


def _any(truths: Any) -> bool:
    return bool(pc.any(truths).as_py())
