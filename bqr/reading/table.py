"""The way in: tell a file's format from its content, and hand it to that format's reader."""

import os
from pathlib import Path

import pandas as pd

from bqr.reading.columns import build_frame
from bqr.reading.delimited import split_text
from bqr.reading.encoding import decode
from bqr.reading.layout import find_table
from bqr.reading.typed import read_parquet, read_stata
from bqr.reading.workbook import read_sheet
from frequentist.errors import DataError, suggest

_OPTIONS = {
    "text": ("encoding", "delimiter", "decimal", "header_row"),
    "xlsx": ("sheet", "decimal", "header_row"),
    "Parquet": (),
    "Stata": ("encoding", "labels"),
}
_FOREIGN = {
    "an old .xls workbook, or one with a password": (b"\xd0\xcf\x11\xe0",),
    "a compressed file, or R data": (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"RDX2\n", b"RDX3\n"),
    "an SPSS file": (b"$FL2", b"$FL3"),
    "a SAS file": (bytes(12) + b"\xc2\xea\x81\x60", b"HEADER RECORD*"),
    "an Arrow or Feather file": (b"ARROW1",),
    "a PDF document": (b"%PDF",),
    "a web page or XML": (b"<!DOCTYPE", b"<!doctype", b"<html", b"<table", b"<?xml"),
    "JSON": (b'{"', b"[{", b"{\n", b"[\n"),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    labels: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet or Stata file.

    The format and every option are found from the file's content. Where that leaves two readings, the
    error names the option that settles it. Cells such as "<50" stay text, which `DetectionLimit` reads.
    Nothing in the file is evaluated.

    Args:
        path: A file on this computer.
        sheet: The name of a workbook's sheet.
        encoding: The encoding of a text file or of a file from Stata 13 or older, such as "cp1251".
        delimiter: The character between the cells of a text file.
        decimal: The decimal mark of numbers written as text, "." or ",". The other may group thousands.
        header_row: The row with the column names, counted from 1 as an editor or a spreadsheet shows it.
        labels: False keeps the numeric codes of Stata variables, in place of their value labels.

    Returns:
        The table, with its rows numbered from 0 and its missing cells as NaN.

    Raises:
        DataError: If the file cannot be opened, is damaged or ambiguous, or holds no table.
    """
    file = Path(path).expanduser()
    options = {
        "sheet": sheet,
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "header_row": header_row,
        "labels": labels,
    }
    try:
        content = _content(file)
        kind = _format(content)
        for option, value in options.items():
            if value is not None and option not in _OPTIONS[kind]:
                raise DataError(f"The option {option} does not apply to {kind} files. Leave it out.")
        if kind == "Parquet":
            frame = read_parquet(content)
        elif kind == "Stata":
            frame = read_stata(content, encoding, labels=labels is None or labels)
        else:
            if kind == "xlsx":
                rows = read_sheet(content, sheet)
            else:
                rows, delimiter = split_text(decode(content, encoding), delimiter, header_row)
            frame = build_frame(find_table(rows, header_row), decimal, comma_separated=delimiter == ",")
        if frame.empty:
            raise DataError("It has no rows of data.")
    except DataError as error:
        raise DataError(f"Cannot read {file}. {error}") from error.__cause__
    return frame


def _content(file: Path) -> bytes:
    try:
        content = file.read_bytes()
    except FileNotFoundError:
        similar = sorted(each.name for each in file.parent.glob("*") if each.suffix == file.suffix)
        raise DataError(
            f"There is no such file. {suggest(file.name, similar) if similar else ''}".strip()
        ) from None
    except OSError as error:
        raise DataError(f"{error.strerror}.") from None
    if not content:
        raise DataError("The file is empty.")
    return content


def _format(content: bytes) -> str:
    """The format by the file's first bytes, since exports often carry the wrong extension."""
    if content.startswith(b"PK\x03\x04"):
        return "xlsx"
    if content.startswith(b"PAR1\x15"):
        return "Parquet"
    # Before Stata 13, a file opens with its release, its byte order and the number 1.
    if content.startswith(b"<stata_dta>") or (
        102 <= content[0] <= 115 and content[1:3] in (b"\1\1", b"\2\1")
    ):
        return "Stata"
    for description, signatures in _FOREIGN.items():
        if content.startswith(signatures):
            raise DataError(f"It is {description}. Save the table as CSV, xlsx, Parquet or Stata.")
    return "text"
