"""The marks of a sheet in the OpenDocument format."""

import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from bqr.reading.numerals import is_numeral
from bqr.reading.workbook.marks import MOST_EMPTY_CELLS, RAISED, SHOWS_BOUND, Marks, Place, scattered


def _get(element: Element, name: str, default: str = "") -> str:
    """An attribute, in whichever namespace."""
    return next((value for key, value in element.items() if key.endswith("}" + name)), default)


def _spans(elements: list[Element], repeats: str) -> Iterator[tuple[range, Element]]:
    """The rows or columns that each element stands for."""
    start = 0
    for element in elements:
        end = start + int(_get(element, repeats, "1"))
        yield range(start, end), element
        start = end


class Ods:
    """A workbook of LibreOffice and its kin."""

    def __init__(self, content: bytes, archive: zipfile.ZipFile) -> None:
        self._content = content
        parts = [name for name in ("content.xml", "styles.xml") if name in archive.namelist()]
        roots = [ElementTree.fromstring(archive.read(name)) for name in parts]
        styles = [style for root in roots for style in root.iterfind(".//{*}style")]
        formats = [each for root in roots for each in root.iterfind(".//{*}number-style")]
        showing = {_get(each, "name") for each in formats if SHOWS_BOUND.search("".join(each.itertext()))}
        self._bound_styles = {
            _get(each, "name") for each in styles if _get(each, "data-style-name") in showing
        }
        self._raised_styles = {
            _get(style, "name")
            for style in styles
            if any(_get(each, "text-position").startswith(("super", "33%")) for each in style)
        }
        tables = roots[0].iterfind(".//{*}spreadsheet/{*}table")
        # Calamine reads all the sheets of this format at once, so each must be of a size that it can hold.
        self._marks = {_get(table, "name"): self._find_marks(table) for table in tables}
        self.names = list(self._marks)

    def sheet(self, name: str) -> tuple[bytes, Marks]:
        """The workbook as Calamine should read it, and the marks of one sheet."""
        return self._content, self._marks[name]

    def _find_marks(self, table: Element) -> Marks:
        marks, last, count = Marks(), Place(0, 0), 0
        column_styles = [
            _get(column, "default-cell-style-name")
            for span, column in _spans(table.findall(".//{*}table-column"), "number-columns-repeated")
            for _ in span
        ]
        for rows, row in _spans(table.findall(".//{*}table-row"), "number-rows-repeated"):
            for columns, cell in _spans(list(row), "number-columns-repeated"):
                if not (len(cell) or _get(cell, "value-type") or _get(cell, "formula")):
                    continue
                last = Place(rows[-1], max(last.column, columns[-1]))
                count += 1
                if (last.row + 1) * (last.column + 1) > MOST_EMPTY_CELLS + count:
                    raise scattered(_get(table, "name"), last)
                if _get(row, "visibility") in ("collapse", "filter"):
                    marks.hidden_rows.update(rows)
                for column in columns:
                    style = _get(cell, "style-name") or "".join(column_styles[column : column + 1])
                    self._note(cell, style, [Place(each, column) for each in rows], marks)
        return marks

    def _note(self, cell: Element, style: str, places: list[Place], marks: Marks) -> None:
        paragraphs = cell.findall("{*}p")
        shown = "".join(text for each in paragraphs for text in each.itertext())
        if _get(cell, "formula") and shown.startswith(("#", "Err:")):
            marks.texts |= dict.fromkeys(places, shown)
        elif _get(cell, "formula") and not paragraphs and not _get(cell, "value-type"):
            marks.uncalculated += places
        elif style in self._bound_styles and _get(cell, "value-type") == "float":
            marks.bounds += places
        elif self._raised_styles and is_numeral(shown):
            spans = [
                each
                for each in cell.iterfind(".//{*}span")
                if _get(each, "style-name") in self._raised_styles
            ]
            for span in spans:
                span.text = (span.text or "").translate(RAISED)
            if spans:
                marks.texts |= dict.fromkeys(places, "".join(paragraphs[0].itertext()))
        if (height := int(_get(cell, "number-rows-spanned", "1"))) > 1:
            first, width = places[0], int(_get(cell, "number-columns-spanned", "1"))
            marks.merged.append((first, Place(first.row + height - 1, first.column + width - 1)))
