"""Workbooks of each kind, written from rows. A cell is a number, text, or one of the classes below."""

import io
import struct
import zipfile
from typing import NamedTuple
from xml.sax.saxutils import escape

import openpyxl
import xlwt
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont


class Error(NamedTuple):
    text: str
    code: int


class Bound(NamedTuple):
    """A number that its format shows after a "<"."""

    value: float


class Power(NamedTuple):
    base: str
    exponent: str


def zipped(parts):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def edited(content, change):
    """A zip archive with a function applied to each of its parts."""
    source = zipfile.ZipFile(io.BytesIO(content))
    return zipped({name: change(source.read(name)) for name in source.namelist()})


def _cells(rows):
    return [(r, c, cell) for r, row in enumerate(rows) for c, cell in enumerate(row) if cell is not None]


def xlsx(rows, hidden=(), merged=()):
    """`hidden` has rows, and `merged` the first and last row of cells in the first column, from 0."""
    sheet = (book := openpyxl.Workbook()).active
    for r, c, cell in _cells(rows):
        target = sheet.cell(r + 1, c + 1)
        if isinstance(cell, Bound):
            target.value, target.number_format = cell.value, '"<"0.0'
        elif isinstance(cell, Power):
            target.value = CellRichText(
                cell.base, TextBlock(InlineFont(vertAlign="superscript"), cell.exponent)
            )
        else:
            target.value = cell.text if isinstance(cell, Error) else cell
    for row in hidden:
        sheet.row_dimensions[row + 1].hidden = True
    if merged:
        sheet.merge_cells(f"A{merged[0] + 1}:A{merged[1] + 1}")
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def xls(rows, hidden=(), merged=()):
    sheet = (book := xlwt.Workbook()).add_sheet("data", cell_overwrite_ok=True)
    for r, c, cell in _cells(rows):
        if isinstance(cell, Bound):
            sheet.write(r, c, cell.value, xlwt.easyxf(num_format_str='"<"0.0'))
        elif isinstance(cell, Power):
            sheet.write_rich_text(r, c, [cell.base, (cell.exponent, xlwt.easyfont("escapement superscript"))])
        elif isinstance(cell, Error):
            sheet.row(r).set_cell_error(c, cell.code)
        else:
            sheet.write(r, c, cell)
    for row in hidden:
        sheet.row(row).hidden = True
    if merged:
        sheet.merge(*merged, 0, 0)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _ods_cell(cell, more):
    if cell is None:
        return "<table:table-cell/>"
    kind, shown = 'office:value-type="string"', cell
    if isinstance(cell, Error):
        kind, shown = f'table:formula="of:=1/0" {kind} office:string-value=""', cell.text
    elif isinstance(cell, Power):
        shown = f'{cell.base}<text:span text:style-name="up">{cell.exponent}</text:span>'
    elif isinstance(cell, Bound):
        kind, shown = (
            f'table:style-name="below" office:value-type="float" office:value="{cell.value}"',
            "&lt;",
        )
    elif isinstance(cell, str):
        shown = escape(cell)
    else:
        kind = f'office:value-type="float" office:value="{cell}"'
    return f"<table:table-cell {kind}{more}><text:p>{shown}</text:p></table:table-cell>"


def ods(rows, hidden=(), merged=()):
    body = ""
    for r, row in enumerate(rows):
        span = f' table:number-rows-spanned="{merged[1] - r + 1}"' if merged and r == merged[0] else ""
        cells = "".join(_ods_cell(cell, span * (c == 0)) for c, cell in enumerate(row))
        visibility = ' table:visibility="collapse"' * (r in hidden)
        body += f"<table:table-row{visibility}>{cells}</table:table-row>"
    spaces = {"office": "office", "table": "table", "text": "text", "style": "style", "number": "datastyle"}
    declared = " ".join(
        f'xmlns:{k}="urn:oasis:names:tc:opendocument:xmlns:{v}:1.0"' for k, v in spaces.items()
    )
    content = (
        f"<office:document-content {declared}><office:automatic-styles>"
        '<number:number-style style:name="N1"><number:text>&lt;</number:text></number:number-style>'
        '<style:style style:name="below" style:data-style-name="N1"/>'
        '<style:style style:name="up"><style:text-properties style:text-position="super 58%"/></style:style>'
        '</office:automatic-styles><office:body><office:spreadsheet><table:table table:name="data">'
        f"{body}</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def _record(kind, data=b""):
    return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(data)]) + data


def _wide(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def xlsb(rows, hidden=(), merged=()):
    sheet = (
        _record(129) + _record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(rows[0]) - 1)) + _record(145)
    )
    for r, row in enumerate(rows):
        sheet += _record(0, struct.pack("<IIHBBBI", r, 0, 300, 0, 16 * (r in hidden), 0, 0))
        for _, c, cell in _cells([row]):
            start = struct.pack("<II", c, isinstance(cell, Bound))
            if isinstance(cell, Error):
                sheet += _record(3, start + bytes([cell.code]))
            elif isinstance(cell, str):
                sheet += _record(6, start + _wide(cell))
            else:
                sheet += _record(5, start + struct.pack("<d", getattr(cell, "value", cell)))
    sheet += (
        _record(146) + (_record(176, struct.pack("<4I", *merged, 0, 0)) if merged else b"") + _record(130)
    )
    styles = _record(615, struct.pack("<I", 1)) + _record(44, struct.pack("<H", 164) + _wide('"<"0.0'))
    styles += _record(616) + _record(617, struct.pack("<I", 2))
    styles += b"".join(_record(47, struct.pack("<HH12x", 0, number)) for number in (0, 164)) + _record(618)
    book = (
        _record(131) + _record(143) + _record(156, struct.pack("<II", 0, 1) + _wide("rId1") + _wide("data"))
    )
    link = (
        '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships"><Relationship '
        'Id="rId1" Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/{}" Target="{}"/>'
        "</Relationships>"
    )
    parts = {
        "[Content_Types].xml": "<Types/>",
        "_rels/.rels": link.format("officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": book + _record(144) + _record(157, bytes(26)) + _record(132),
        "xl/_rels/workbook.bin.rels": link.format("worksheet", "worksheets/sheet1.bin"),
        "xl/styles.bin": styles,
        "xl/worksheets/sheet1.bin": sheet,
    }
    return zipped(parts)
