"""The marks of an xlsx sheet.

They are rare, so patterns find them in the XML. Parsing every cell would take ten times as long as Calamine.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from bqr.reading.numerals import is_numeral
from bqr.reading.workbook.marks import MOST_EMPTY_CELLS, RAISED, SHOWS_BOUND, Marks, Place, scattered

_FAR = 1000  # empty rows or columns between the table and a stray cell
_MOST_STRAYS = 10
_SPARSE = 50  # the rectangle in use over the count of cells, from which strays are looked for

_PREFIX = re.compile(rb"<(\w+:)(?:worksheet|sst)\b")
_CELL = re.compile(rb"<c\b([^>]*?)(?:/>|>(.*?)</c>)", re.DOTALL)
_VALUE = re.compile(rb"<v\b[^>/]*>([^<]*)")
_SUMMARY = re.compile(
    rb"<f\b[^>]*>[^<]*?\b(?:AVERAGE|MEDIAN|STDEV|VAR|SUM|SUBTOTAL|COUNT|MIN|MAX|GEOMEAN|QUARTILE|PERCENTILE|MODE)"
    rb"[A-Z.]*\((?:\d+,)?(?:\$?([A-Z]+)\$?\d+:\$?\1\$?(\d+)|\w*\[)"
)
_SUPERSCRIPT = re.compile(rb"(<vertAlign val=.superscript.(?:(?!</r>).)*?<t\b[^>]*>)([^<]*)", re.DOTALL)


class _Cell(NamedTuple):
    attributes: bytes
    inner: bytes

    @property
    def place(self) -> Place:
        return Place.named(_attribute(self.attributes, b"r"))

    @property
    def kind(self) -> str:
        return _attribute(self.attributes, b"t") or "n"

    @property
    def value(self) -> str:
        return found[1].decode() if (found := _VALUE.search(self.inner)) else ""


class Xlsx:
    """A workbook in Office Open XML, transitional or strict."""

    def __init__(self, content: bytes, archive: zipfile.ZipFile) -> None:
        self._content = content
        self._archive = archive
        self._members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        main = next(part for kind, part in self._relations("").values() if kind == "officeDocument")
        relations = self._relations(main)
        workbook = ElementTree.fromstring(archive.read(main))
        self._sheets = {}
        for sheet in workbook.iterfind(".//{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            kind, part = relations.get(link, ("", ""))
            if kind == "worksheet":
                self._sheets[sheet.attrib["name"]] = part
        self._parts = dict(relations.values())
        settings = workbook.find("{*}calcPr")
        self._provisional = settings is not None and settings.get("fullCalcOnLoad") in ("1", "true")
        self.names = list(self._sheets)

    def sheet(self, name: str) -> tuple[bytes, Marks]:
        """The workbook as Calamine should read it, and the marks of one sheet."""
        xml = _with_places(self._xml(self._sheets[name]))
        marks = Marks(hidden_rows=_hidden_rows(xml), bounds=self._bounds(xml))
        marks.texts = {cell.place: cell.value for cell in _cells_with(xml, rb"""t=["']e["']""")}
        self._note_formulas(xml, marks)
        mended, marks.strays = _without_strays(_with_raised_digits(xml), name)
        changes = {self._sheets[name]: mended} if mended != xml else {}
        if part := self._parts.get("sharedStrings"):
            strings = self._xml(part)
            if (raised := _with_raised_digits(strings)) != strings:
                changes[part] = raised
        return (self._rewritten(changes) if changes else self._content), marks

    def _relations(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the name of each part that `part` links to, by the link's id."""
        folder, file = posixpath.split(part.replace("\\", "/"))
        links = self._archive.read(self._members[posixpath.join(folder, "_rels", f"{file}.rels").lower()])
        found = {}
        for link in ElementTree.fromstring(links):
            target = posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/").lower()
            if target in self._members:
                found[link.attrib["Id"]] = posixpath.basename(link.attrib["Type"]), self._members[target]
        return found

    def _xml(self, part: str) -> bytes:
        """A part, without the prefix that some programs put on every tag."""
        xml = self._archive.read(part)
        if prefix := _PREFIX.search(xml, 0, 1000):
            return xml.replace(b"<" + prefix[1], b"<").replace(b"</" + prefix[1], b"</")
        return xml

    def _rewritten(self, changes: dict[str, bytes]) -> bytes:
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
            for name in self._archive.namelist():
                copy.writestr(name, changes.get(name) or self._archive.read(name))
        return buffer.getvalue()

    def _bounds(self, xml: bytes) -> list[Place]:
        if "styles" not in self._parts:
            return []
        styles = ElementTree.fromstring(self._archive.read(self._parts["styles"]))
        formats = styles.iterfind("{*}numFmts/{*}numFmt")
        showing = {each.get("numFmtId") for each in formats if SHOWS_BOUND.search(each.get("formatCode", ""))}
        numbered = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        used = "|".join(str(number) for number, style in numbered if style.get("numFmtId") in showing)
        cells = _cells_with(xml, rf""" s=["'](?:{used})["']""".encode()) if used else ()
        return [cell.place for cell in cells if cell.kind == "n" and cell.value]

    def _note_formulas(self, xml: bytes, marks: Marks) -> None:
        # The kind "str" marks a formula whose saved result is text, which may be empty.
        valueless = _cells_with(xml, rb"<f\b(?:[^>]*/>|[^>]*>[^<]*</f>)(?!\s*<v\b[^>/]*>[^<])")
        marks.uncalculated = [cell.place for cell in valueless if cell.kind not in ("str", "inlineStr")]
        # Some programs write 0 for every formula, and ask the spreadsheet to calculate on opening.
        if self._provisional and all(cell.value == "0" for cell in _cells_with(xml, rb"<f\b")):
            marks.uncalculated = [cell.place for cell in _cells_with(xml, rb"<f\b")]
        for found in _SUMMARY.finditer(xml):
            cell = _cell_around(xml, found.start())
            if cell is None:
                continue
            place = cell.place
            if found[1]:
                end = Place.named((found[1] + found[2]).decode())
                if end.column != place.column or end.row >= place.row:
                    continue
            elif b"SUBTOTAL" not in found[0]:  # which the totals of an Excel table use
                continue
            # A formula that was filled to the right is written once, with the range that shares it.
            last = Place.named(_attribute(found[0], b"ref").rpartition(":")[2] or str(place))
            if last.row == place.row:
                marks.summaries |= {Place(place.row, at) for at in range(place.column, last.column + 1)}


def _attribute(tag: bytes, name: bytes) -> str:
    found = re.search(rb"\s" + name + rb"""=["']([^"']*)""", tag)
    return found[1].decode() if found else ""


def _cell_around(xml: bytes, position: int) -> _Cell | None:
    found = _CELL.match(xml, max(xml.rfind(b"<c ", 0, position), 0))
    return _Cell(found[1], found[2] or b"") if found and position < found.end() else None


def _cells_with(xml: bytes, pattern: bytes) -> Iterator[_Cell]:
    """The cells in whose XML a pattern occurs."""
    return filter(None, (_cell_around(xml, found.start()) for found in re.finditer(pattern, xml)))


def _hidden_rows(xml: bytes) -> set[int]:
    hidden = re.finditer(rb"""hidden=["'](?:1|true)["'][^<>]*>""", xml)
    tags = (xml[xml.rfind(b"<", 0, found.start()) : found.end()] for found in hidden)
    return {int(_attribute(tag, b"r")) - 1 for tag in tags if tag.startswith(b"<row")}


def _with_places(xml: bytes) -> bytes:
    """The sheet with a place on every row and cell. One may be left out if it follows from the one before."""
    if (
        xml.count(b'<c r="') == xml.count(b"<c ")
        and b"<c>" not in xml
        and not re.search(rb"<row(?! r=)\b", xml)
    ):
        return xml
    place = Place(-1, -1)

    def placed(tag: re.Match[bytes]) -> bytes:
        nonlocal place
        given = _attribute(tag[0], b"r")
        if tag[1] == b"row":
            place = Place(int(given) - 1 if given else place.row + 1, -1)
            name = str(place.row + 1)
        else:
            place = Place.named(given) if given else Place(place.row, place.column + 1)
            name = str(place)
        return tag[0] if given else b'<%s r="%s"%s' % (tag[1], name.encode(), tag[2])

    return re.sub(rb"<(row|c)\b([^>]*>)", placed, xml)


def _with_raised_digits(xml: bytes) -> bytes:
    """Spell a superscript as such where the text would pass for a number, so that 10³ is not 103."""
    if b"superscript" not in xml:
        return xml

    def raised(text: re.Match[bytes]) -> bytes:
        if not is_numeral(
            re.sub(rb"<[^>]*>", b"", text[0]).decode().replace("&lt;", "<").replace("&gt;", ">").strip()
        ):
            return text[0]
        return _SUPERSCRIPT.sub(lambda run: run[1] + run[2].decode().translate(RAISED).encode(), text[0])

    return re.sub(rb"<(si|is)>\s*<(?:r|t\b[^>]*>[^<]*</t>\s*<r)>.*?</\1>", raised, xml, flags=re.DOTALL)


def _without_strays(xml: bytes, name: str) -> tuple[bytes, list[Place]]:
    """The sheet without lone cells far from the rest, for whose sake Calamine would fill all between."""
    last_row = xml.rfind(b"<row ")
    height = int(_attribute(xml[last_row : xml.find(b">", last_row)], b"r") or 0)
    wide = set(re.findall(rb""" r=["']([A-Z]{2,3})""", xml))
    width = max((Place.named(letters.decode() + "1").column + 1 for letters in wide), default=26)
    if height * width <= _SPARSE * xml.count(b"</c>"):
        return xml, []
    cells = [found for found in _CELL.finditer(xml) if found[2]]
    if not cells:
        return xml, []
    places = np.array([_Cell(found[1], found[2]).place for found in cells])
    far = np.flatnonzero(_beyond_gap(places[:, 0]) | _beyond_gap(places[:, 1]))
    if len(far) > _MOST_STRAYS or len(set(places[far, 0])) < len(far):  # a row of cells may be data
        far = far[:0]
    kept = np.delete(places, far, axis=0)
    if np.prod(np.ptp(kept, axis=0) + 1) > MOST_EMPTY_CELLS + _SPARSE * len(kept):
        raise scattered(name, Place(*kept.max(axis=0)))
    for at in far[::-1]:
        xml = xml[: cells[at].start()] + xml[cells[at].end() :]
    return xml, [Place(*place) for place in places[far].tolist()]


def _beyond_gap(positions: np.ndarray) -> np.ndarray:
    """Which rows, or columns, a wide gap parts from the one in the middle."""
    used = np.unique(positions)
    block = np.cumsum(np.diff(used, prepend=used[0]) > _FAR)[np.searchsorted(used, positions)]
    return np.asarray(block != np.sort(block)[len(block) // 2])
