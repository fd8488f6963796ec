"""Delimited text to rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from bqr.reading.cells import Row, filled, preview, trim
from bqr.reading.layout import SAMPLE_ROWS
from frequentist.errors import DataError, DataWarning, warn

_DELIMITERS = ",;\t|"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_FENCE = re.compile(r"^```\w*[ \t]*(?=\r?$)", re.MULTILINE)


def split_text(text: str, delimiter: str | None, header_row: int | None) -> tuple[list[Row], str]:
    """The rows that are not empty, numbered by the line they start on, and the delimiter between cells."""
    if declared := _DECLARATION.match(text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    if text.startswith("```"):
        text = _FENCE.sub("", text)
    if isinstance(header_row, int) and header_row > 1:
        # Whatever stands above the header need not be valid CSV.
        lines = io.StringIO(text, newline="")
        text = "".join("\n" for _ in islice(lines, header_row - 1)) + lines.read()
    if delimiter in ("tab", r"\t"):
        delimiter = "\t"
    if delimiter is None:
        delimiter = _find_delimiter(text)
    elif len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"The delimiter must be one character, such as ';' or '\\t', not {delimiter!r}.")
    if delimiter == " ":
        text = re.sub(r" +(?=[\r\n]|\Z)", "", text)
    try:
        rows = list(_rows(text, delimiter, strict=True))
    except DataError:
        # The csv module skips padding before an opening quote, but not after a closing one.
        text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|\Z)', '"', text)
        rows = list(_rows(text, delimiter, strict=True))
    return rows, delimiter


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    start = 1
    try:
        for cells in reader:
            row = Row(start, list(map(trim, cells)))
            more_lines = reader.line_num - start
            if strict and more_lines and "".join(cells).count(delimiter) >= more_lines * (len(cells) - 1) > 0:
                warn(
                    f"Lines {start} to {reader.line_num} were read as one row, because a quoted cell spans "
                    "them. If they are separate rows, remove the stray quotation marks.",
                    DataWarning,
                )
            if filled(row):
                yield row
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"The row that starts on line {start} has a quotation mark that is not closed at the end of "
                f"its cell ({error}). Close or remove it."
            ) from None


def _find_delimiter(text: str) -> str:
    """The delimiter that splits the most of the first rows into the same number of cells."""
    head = text[:1_000_000]
    samples = {each: list(islice(_rows(head, each, strict=False), SAMPLE_ROWS)) for each in _DELIMITERS}
    scores = {}
    for delimiter, rows in samples.items():
        widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        if widths and (2 * widths.total() > len(rows) or len(rows[0].cells) > 1):
            scores[delimiter] = max(widths.values())
    best = [delimiter for delimiter, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        choices = " or ".join(f"delimiter={delimiter!r}" for delimiter in best)
        raise DataError(f"Its rows can be split into cells in more than one way. Give {choices}.")
    if best:
        return best[0]
    rows = samples["\t"]
    if len(rows) > 1 and all(len(row.cells[0].split()) > 1 for row in rows):
        raise DataError(
            f"No comma, semicolon, tab or bar divides row {preview(rows[0])}. Give delimiter=' ' if spaces "
            "do, or delimiter=';' if there is only one column."
        )
    return "\t"
