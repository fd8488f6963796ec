"""Numbers written as text, and which decimal mark a file uses."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from frequentist.errors import DataError

# Not Unicode's compatibility forms, which would turn 10² into 102.
_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－＜＞−–\xa0\u202f\u2009’", "0123456789.,+-<>--   '")
_PLAIN = re.compile(r"-?[0-9]+")


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?P<gap>[{thousands} '])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    # An exponent never follows grouped thousands, so 1.234e5 has one reading.
    scientific = rf"(?:[0-9]+(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)e[+-]?[0-9]+"
    return re.compile(
        rf"(?P<bound>[<>]=?|[≤≥])?\s*(?P<value>[+-]?(?:{digits}|{scientific}|inf|infinity))", re.IGNORECASE
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Readings(NamedTuple):
    """A cell in plain notation under each decimal mark, or None where it is no number under that mark.

    "1,234" gives ("1234", "1.234"), and "< 1,5" gives (None, "<1.5").
    """

    point: str | None
    comma: str | None

    def under(self, decimal: str) -> str | None:
        return self.point if decimal == "." else self.comma


def readings(text: str) -> Readings | None:
    """What a cell says as a number or as a bound such as "<50". None if it is neither."""
    if _PLAIN.fullmatch(text):
        return Readings(text, text)
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    point, comma = _read(text, "."), _read(text, ",")
    return Readings(point, comma) if point or comma else None


def is_numeral(cell: object) -> bool:
    """Whether a cell holds a number or a bound, as a value or in any spelling."""
    return readings(cell) is not None if isinstance(cell, str) else isinstance(cell, int | float)


def decimal_mark(columns: dict[str, dict[str, Readings]], *, comma_separated: bool) -> str:
    """The file's one decimal mark, from the cells that can be read in only one way.

    Args:
        columns: For each column of numbers, the readings of its distinct text cells.
        comma_separated: Whether commas divide the cells, which makes the point the default.
    """
    proofs: dict[str, str] = {}
    for name, cells in columns.items():
        for text, reading in cells.items():
            if None in reading:
                proofs.setdefault("." if reading.point else ",", f"{text!r} in column {name!r}")
    if len(proofs) == 2:
        raise DataError(
            f"It mixes decimal points ({proofs['.']}) with decimal commas ({proofs[',']}). Correct the "
            "cells, or give decimal='.' or decimal=',', which leaves cells of the other kind as text."
        )
    mark = next(iter(proofs), "." if comma_separated else None)
    for name, cells in columns.items():
        for text, reading in cells.items():
            if None in reading or reading.point == reading.comma:
                continue
            # Dropping a separator multiplies by 1000, so that takes proof from the column itself.
            if mark and ("." in str(reading.under(mark)) or _groups_thousands(cells.items(), mark)):
                break
            raise DataError(
                f"In column {name!r}, {text!r} may be {reading.point} (give decimal='.') "
                f"or {reading.comma} (give decimal=',')."
            )
    return mark or "."


def _groups_thousands(cells: Iterable[tuple[str, Readings]], mark: str) -> bool:
    """Whether some cell, such as "1,234.5" or "1,234,567", uses the other sign beyond doubt."""
    other = "," if mark == "." else "."
    return any(other in text and None in reading for text, reading in cells)


def _read(text: str, decimal: str) -> str | None:
    match = _GRAMMARS[decimal].fullmatch(text)
    if not match:
        return None
    value = match["value"].replace(match["gap"], "") if match["gap"] else match["value"]
    return (match["bound"] or "") + value.replace(",", ".")
