"""The marks of a sheet in Excel's binary formats, xls and xlsb."""

import io
import posixpath
import struct
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from bqr.reading.numerals import is_numeral
from bqr.reading.workbook.marks import ERRORS, MOST_EMPTY_CELLS, RAISED, SHOWS_BOUND, Marks, Place, scattered

# The kinds of record in an xlsb file.
_ROW = 0
_VALUES = range(2, 12)
_NUMBERS = (2, 5, 9)  # short, long, and the result of a formula
_ERRORS = (3, 11)  # typed, and the result of a formula
_NUMBER_FORMAT = 44
_STYLE = 47
_SHEET = 156
_MERGED = 176
_CELL_STYLES_BEGIN = 617
_HIDDEN = 0x10  # among the flags in a row's twelfth byte


class Xls:
    """A workbook of Excel 97 to 2003. Its formats and errors come from xlrd."""

    def __init__(self, content: bytes) -> None:
        import xlrd

        self._content = content
        self._book = xlrd.open_workbook(
            file_contents=content,
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
            logfile=io.StringIO(),
        )
        self.names: list[str] = self._book.sheet_names()

    def sheet(self, name: str) -> tuple[bytes, Marks]:
        """The workbook as Calamine should read it, and the marks of one sheet."""
        import xlrd

        book, sheet = self._book, self._book.sheet_by_name(name)
        showing = {key for key, each in book.format_map.items() if SHOWS_BOUND.search(each.format_str or "")}
        bound_styles = {number for number, style in enumerate(book.xf_list) if style.format_key in showing}
        marks = Marks(hidden_rows={row for row, about in sheet.rowinfo_map.items() if about.hidden})
        for row in range(sheet.nrows):
            for column, kind in enumerate(sheet.row_types(row)):
                if kind == xlrd.XL_CELL_ERROR:
                    marks.texts[Place(row, column)] = ERRORS.get(sheet.cell_value(row, column), "#ERROR!")
                elif kind == xlrd.XL_CELL_NUMBER and sheet.cell_xf_index(row, column) in bound_styles:
                    marks.bounds.append(Place(row, column))
        for place, runs in sheet.rich_text_runlist_map.items():
            if is_numeral(text := sheet.cell_value(*place)):
                marks.texts[Place(*place)] = self._with_raised_digits(text, runs)
        return self._content, marks

    def _with_raised_digits(self, text: str, runs: list[Any]) -> str:
        ends = [start for start, _ in runs[1:]] + [len(text)]
        for (start, font), end in zip(runs, ends, strict=True):
            if self._book.font_list[font].escapement == 1:
                text = text[:start] + text[start:end].translate(RAISED) + text[end:]
        return text


class Xlsb:
    """A binary workbook of Excel 2007 or later: a zip archive of streams of records."""

    def __init__(self, content: bytes, archive: zipfile.ZipFile) -> None:
        self._content = content
        self._archive = archive
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.bin.rels"))
        parts = {
            link.attrib["Id"]: link.attrib["Target"]
            for link in links
            if link.attrib["Type"].endswith("/worksheet")
        }
        self._sheets = {}
        for kind, data in self._records("xl/workbook.bin"):
            if kind == _SHEET and (link := _text(data, 8)) in parts:
                self._sheets[_text(data, 12 + 2 * len(link))] = posixpath.join("xl", parts[link]).lstrip("/")
        self.names = list(self._sheets)

    def sheet(self, name: str) -> tuple[bytes, Marks]:
        """The workbook as Calamine should read it, and the marks of one sheet."""
        marks, bound_styles = Marks(), self._bound_styles()
        row, last, count = 0, Place(0, 0), 0
        for kind, data in self._records(self._sheets[name]):
            if kind == _ROW:
                row = _integer(data[:4])
                if data[11] & _HIDDEN:
                    marks.hidden_rows.add(row)
            elif kind in _VALUES:
                place = Place(row, _integer(data[:4]))
                last = Place(row, max(last.column, place.column))
                count += 1
                if kind in _ERRORS:
                    marks.texts[place] = ERRORS.get(data[8], "#ERROR!")
                elif kind in _NUMBERS and _integer(data[4:7]) in bound_styles:
                    marks.bounds.append(place)
            elif kind == _MERGED:
                top, bottom, left, right = struct.unpack("<4I", data)
                marks.merged.append((Place(top, left), Place(bottom, right)))
        if (last.row + 1) * (last.column + 1) > MOST_EMPTY_CELLS + count:
            raise scattered(name, last)
        return self._content, marks

    def _bound_styles(self) -> set[int]:
        if "xl/styles.bin" not in self._archive.namelist():
            return set()
        showing: set[bytes] = set()
        formats: list[bytes] = []
        for kind, data in self._records("xl/styles.bin"):
            if kind == _NUMBER_FORMAT and SHOWS_BOUND.search(_text(data, 2)):
                showing.add(data[:2])
            elif kind == _CELL_STYLES_BEGIN:  # the styles before it are named ones, which cells do not index
                formats.clear()
            elif kind == _STYLE:
                formats.append(data[2:4])
        return {number for number, each in enumerate(formats) if each in showing}

    def _records(self, part: str) -> Iterator[tuple[int, bytes]]:
        stream, at = self._archive.read(part), 0
        while at < len(stream):
            kind, at = _short_integer(stream, at)
            size, at = _short_integer(stream, at)
            yield kind, stream[at : at + size]
            at += size


def _short_integer(stream: bytes, at: int) -> tuple[int, int]:
    """A number in seven bits of each byte, whose eighth says that another follows; and where it ends."""
    value = shift = 0
    while stream[at] & 0x80:
        value |= (stream[at] & 0x7F) << shift
        shift += 7
        at += 1
    return value | stream[at] << shift, at + 1


def _integer(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _text(data: bytes, at: int) -> str:
    """A count of characters, and then that many in UTF-16."""
    return data[at + 4 : at + 4 + 2 * _integer(data[at : at + 4])].decode("utf-16-le", "replace")
