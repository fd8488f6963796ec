"""Numbers written as text, and which decimal mark each column uses."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bqr.reading.cells import Mask, Texts, as_mask, is_ascii, matching
from frequentist.errors import DataError

MARKS = (".", ",")

_OTHER = {".": ",", ",": "."}
# Not Unicode's compatibility forms, which would turn 10² into 102.
_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－＜＞−–\xa0\u202f\u2009’", "0123456789.,+-<>--   '")


def _grammar(mark: str) -> str:
    """A number, or a bound such as "<50", in the syntax that Python's and Arrow's patterns share."""
    grouped = (rf"[1-9][0-9]{{0,2}}(?:[{gap}][0-9]{{3}})+" for gap in (_OTHER[mark], " ", "'"))
    digits = rf"(?:[0-9]+|{'|'.join(grouped)})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    # An exponent never follows grouped thousands, so 1.234e5 has one reading.
    scientific = rf"(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)[eE][+-]?[0-9]+"
    return rf"(?:[<>]=?|[≤≥])?\s*[+-]?(?:{digits}|{scientific}|(?i:inf|infinity))"


_GRAMMARS = {mark: _grammar(mark) for mark in MARKS}
_ANY_NUMERAL = re.compile("|".join(_GRAMMARS.values()))


def is_numeral(cell: object) -> bool:
    """Whether a cell holds a number or a bound, as a value or in any spelling."""
    if isinstance(cell, str):
        return _ANY_NUMERAL.fullmatch(cell.translate(_TO_ASCII)) is not None
    return isinstance(cell, int | float)


def plain(texts: Texts, mark: str) -> Texts:
    """Numerals with a decimal point and no separators: "< 1.234,5" is "<1234.5" under the mark ","."""
    bare = pc.replace_substring_regex(texts, rf"[\s'{_OTHER[mark]}]", "")
    return pc.replace_substring(bare, ",", ".")


class Evidence(NamedTuple):
    """What a column shows of its decimal mark."""

    proofs: dict[str, str]  # by mark, a cell that is a number under that mark alone
    doubtful: str | None = None  # a cell such as "1,234", which is a different number under each mark


class Numerals:
    """Which of some texts are numbers, under each decimal mark."""

    def __init__(self, texts: Texts) -> None:
        if not is_ascii(texts):
            texts = pa.array([text.translate(_TO_ASCII) for text in texts.to_pylist()])
        self.texts = texts
        self.either = matching(texts, _ANY_NUMERAL.pattern)
        self.under: dict[str, Mask] = {
            mark: matching(texts, _GRAMMARS[mark]) if self.either.any() else self.either for mark in MARKS
        }

    def evidence(self) -> Evidence:
        alone = {mark: self.under[mark] & ~self.under[_OTHER[mark]] for mark in MARKS}
        proofs = {mark: self._first(cells) for mark, cells in alone.items() if cells.any()}
        doubtful = self.under["."] & self.under[","] & (self._with(".") | self._with(","))
        return Evidence(proofs, self._first(doubtful) if doubtful.any() else None)

    def groups_thousands(self, mark: str) -> bool:
        """Whether some cell, such as "1,234.5" or "1,234,567", uses the other sign beyond doubt."""
        other = _OTHER[mark]
        return bool((self.under[mark] & ~self.under[other] & self._with(other)).any())

    def splits_thousands(self, mark: str) -> bool:
        """Whether reading under `mark` would drop the separator of a cell such as "1,234"."""
        return bool((self.under["."] & self.under[","] & self._with(_OTHER[mark])).any())

    def _with(self, sign: str) -> Mask:
        return as_mask(pc.match_substring(self.texts, sign))

    def _first(self, cells: Mask) -> str:
        return str(self.texts[int(cells.argmax())].as_py())


def usual_mark(columns: Mapping[str, Evidence], *, comma_separated: bool) -> str | None:
    """The mark for a column that proves none: the only one that others prove, or a CSV file's point."""
    proved = {mark for evidence in columns.values() for mark in evidence.proofs}
    if not proved:
        return "." if comma_separated else None
    return proved.pop() if len(proved) == 1 else None


def column_mark(name: str, numerals: Numerals, usual: str | None) -> str:
    """A column's decimal mark. One that has two marks, or two readings, is refused."""
    proofs, doubtful = numerals.evidence()
    if len(proofs) == 2:
        raise DataError(
            f"Column {name!r} mixes decimal points ({proofs['.']!r}) with decimal commas ({proofs[',']!r}). "
            "Correct the cells, or give decimal='.' or decimal=',', which leaves cells of the other kind as "
            "text."
        )
    mark = next(iter(proofs), usual)
    if doubtful is None:
        return mark or "."
    # Dropping a separator multiplies by 1000, so that takes proof from the column itself.
    if mark and (not numerals.splits_thousands(mark) or numerals.groups_thousands(mark)):
        return mark
    point, comma = (plain(pa.array([doubtful]), each)[0].as_py() for each in MARKS)
    raise DataError(
        f"In column {name!r}, {doubtful!r} may be {point} (give decimal='.') or {comma} (give decimal=',')."
    )
