"""Delimited text to a table of cells.

The first rows show the delimiter and the header. Arrow's parser reads the rest, if each row has regular
quotes and the same number of cells. Python's `csv` module reads any other file, more slowly,
or finds the row at fault.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from bqr.reading.cells import (
    IDENTIFIER_NAME,
    Cells,
    Row,
    Texts,
    byte_range,
    matching,
    preview,
    trim,
    trim_all,
)
from bqr.reading.encoding import as_one_text
from bqr.reading.layout import SAMPLE_ROWS, Table, find_header, is_empty, lines_above, make_table
from frequentist.errors import DataError, DataWarning, listing, warn

_DELIMITERS = ",;\t|"
_DECLARATION = re.compile(rb'"?sep=([\x00-\x7f])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_FENCE = re.compile(rb"^```\w*[ \t]*(?=\r?$)", re.MULTILINE)
_LINE_END = re.compile(rb"\r\n|\r|\n")
_QUOTED_NAMES = re.compile(r'"[^"]*"(?:([ \t,;])"[^"]*")(?:\1"[^"]*")*')


class _Body(NamedTuple):
    columns: list[Cells]
    row_numbers: NDArray[np.int64]


class _Source(NamedTuple):
    """UTF-8 text, and how to divide it."""

    content: bytes
    delimiter: str
    skipped: int  # lines above the header, which need not be valid CSV
    padded: bool = True  # spaces after a delimiter are padding

    def lines(self) -> Iterator[str]:
        text = io.TextIOWrapper(io.BytesIO(self.content), encoding="utf-8", newline="")
        return islice(text, self.skipped, None)

    def sample(self) -> list[Row]:
        """The first rows that are not empty, as far as they can be read."""
        rows = islice(self.rows(strict=False), SAMPLE_ROWS)
        return [Row(number, list(map(trim, cells))) for number, cells in rows]

    def rows(self, *, strict: bool) -> Iterator[Row]:
        """The untrimmed rows that are not empty, numbered by the line they start on."""
        lines = self.lines()
        if self.delimiter == " " and self.padded:
            lines = (re.sub(r" +(?=[\r\n]|\Z)", "", line) for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.padded, strict=strict)
        start = self.skipped + 1
        try:
            for cells in reader:
                end, joined = self.skipped + reader.line_num, "".join(cells)
                if strict and joined.count(self.delimiter) >= (end - start) * (len(cells) - 1) > 0:
                    warn(
                        f"Lines {start} to {end} were read as one row, because a quoted cell spans them. If "
                        "they are separate rows, remove the stray quotation marks.",
                        DataWarning,
                    )
                if trim(joined):
                    yield Row(start, cells)
                start = end + 1
        except csv.Error as error:
            if strict:
                raise DataError(
                    f"The row that starts on line {start} has a quotation mark that is not closed at the end "
                    f"of its cell ({error}). Close or remove it."
                ) from None


def read_text(content: bytes, delimiter: str | None, header_row: int | None) -> tuple[Table, str]:
    """The table in UTF-8 text, and the delimiter between its cells."""
    if declared := _DECLARATION.match(content):
        delimiter = delimiter or declared[1].decode()
        content = content[declared.end() :]
    if content.startswith(b"```"):
        content = _FENCE.sub(b"", content)
    if delimiter in ("tab", r"\t"):
        delimiter = "\t"
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"The delimiter must be one character, such as ';' or '\\t', not {delimiter!r}.")
    source = _Source(content, delimiter or ",", lines_above(header_row))
    if delimiter is None:
        source = source._replace(delimiter=_find_delimiter(source))
    row_names = _has_quoted_row_names(source)
    source = source._replace(padded=not row_names)
    sample = source.sample()
    if len(sample) < 2:  # an open quote may have swallowed the rest
        _all_rows(source)
    header, below = find_header(sample, sample[0].number if row_names else header_row)
    if row_names or _has_bare_row_names(header, below, source.delimiter):
        header = Row(header.number, ["", *header.cells])
    body = _regular_body(source, header, below[0]) or _any_body(source, header)
    return make_table(header, *body), source.delimiter


def _regular_body(source: _Source, header: Row, first: Row) -> _Body | None:
    """The rows from `first` on, by Arrow's parser. None if it might read them otherwise than `csv` does."""
    width = len(first.cells)
    if any(header.cells[width:]) or not source.delimiter.isascii():
        return None
    line_ends = islice(_LINE_END.finditer(source.content), first.number - 2, None)
    start = next(line_ends).end()
    body = pa.py_buffer(source.content)[start:]
    has_quotes = source.content.find(b'"', start) >= 0
    if (has_quotes or source.delimiter == " ") and not _is_regular(body, source):
        return None
    names = [str(position) for position in range(width)]
    try:
        parsed = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(
                delimiter=source.delimiter, ignore_empty_lines=False, newlines_in_values=has_quotes
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            pa.system_memory_pool(),  # Arrow's own asks for huge pages, which can take longer than the parsing
        ).columns
    except pa.ArrowInvalid:
        return None
    row_numbers = _line_numbers(parsed, first.number, source.delimiter)
    if row_numbers is None:
        return None
    columns = [Cells(trim_all(parsed.pop(0))) for _ in names]
    if not all(map(is_empty, columns[len(header.cells) :])):
        return None
    return _Body(columns, row_numbers)


def _line_numbers(columns: list[Texts], first: int, delimiter: str) -> NDArray[np.int64] | None:
    """The line on which each row starts. None if a cell that spans lines may have swallowed whole rows."""
    numbers = np.arange(first, first + len(columns[0]))
    broken = [column for column in columns if _has_line_ends(column)]
    if not broken:
        return numbers
    extra = np.sum([pc.count_substring_regex(each, r"\r\n|\r|\n").to_numpy() for each in broken], axis=0)
    rows = np.flatnonzero(extra)
    inside = np.sum([pc.count_substring(each.take(rows), delimiter).to_numpy() for each in columns], axis=0)
    if np.any(inside >= extra[rows] * (len(columns) - 1)):
        return None
    return numbers + np.cumsum(extra) - extra


def _has_line_ends(column: Texts) -> bool:
    return byte_range(column)[0] <= ord("\r")


def _is_regular(body: pa.Buffer, source: _Source) -> bool:
    """Whether quotes enclose whole cells, and no run of spaces stands for one delimiter."""
    delimiter = rf"\x{ord(source.delimiter):02x}"
    bare = rf'[^"\r\n{delimiter}]' + ("+" if source.delimiter == " " and source.padded else "*")
    cell = rf'(?:"(?:[^"]|"")*"|{bare})'
    line = rf"(?:{cell}(?:{delimiter}{cell})*)?"
    return bool(matching(as_one_text(body), rf"{line}(?:[\r\n]{line})*")[0])


def _any_body(source: _Source, header: Row) -> _Body:
    rows = [row for row in _all_rows(source) if row.number > header.number]
    _check_widths(header, rows)
    by_column = zip(*(row.cells for row in rows), strict=True)
    columns = [Cells(trim_all(pa.array(cells, pa.string()))) for cells in by_column]
    return _Body(columns, np.array([row.number for row in rows]))


def _all_rows(source: _Source) -> list[Row]:
    try:
        return list(source.rows(strict=True))
    except DataError:
        # The csv module skips padding before an opening quote, but not after a closing one.
        padding = rf'" +(?={re.escape(source.delimiter)}|[\r\n]|\Z)'.encode()
        return list(source._replace(content=re.sub(padding, b'"', source.content)).rows(strict=True))


def _check_widths(header: Row, body: list[Row]) -> None:
    """Refuse ragged rows: one delimiter too many or too few moves cells into the wrong columns.

    Only empty cells at the end of the header, or at the end of all other rows alike, are harmless.
    """
    named = len(header.cells)
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if any(header.cells[usual:]) or any(trim("".join(row.cells[named:])) for row in body):
        usual = named
    if ragged := [row for row in body if len(row.cells) != usual]:
        raise DataError(
            f"Row {preview(ragged[0])} has {len(ragged[0].cells)} cells where {usual} are expected (rows at "
            f"fault: {listing(row.number for row in ragged)}). Quote any cell that holds the delimiter, give "
            "every column a name and every row all its cells, and delete notes under the table. If the "
            f"header is not row {preview(header)}, give header_row or delimiter."
        )


def _has_quoted_row_names(source: _Source) -> bool:
    """Whether R's `write.table` made this: quoted names, and in each row a quoted name that they do not count."""
    lines = [line.rstrip("\r\n") for line in islice(source.lines(), 2)]
    if len(lines) < 2 or not all(line.startswith('"') for line in lines) or not lines[0].endswith('"'):
        return False
    header, *rows = source._replace(padded=False).sample() or [Row(0, [])]
    names = {row.cells[0] for row in rows}
    if len(names) < max(len(rows), 1) or any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return False
    # With nothing in the last cell, each line might merely end in a delimiter. But then numbers are not quoted.
    numbered = all(map(str.isdigit, names)) and not re.fullmatch(r'("[^"]*".)+', lines[1])
    return numbered or (any(row.cells[-1] for row in rows) and header.cells[0] != "")


def _has_bare_row_names(header: Row, rows: list[Row], delimiter: str) -> bool:
    """Whether unquoted rows start with R's row numbers. Either way, one cell too many gets a warning if they may."""
    firsts = [row.cells[0] for row in rows]
    if any(len(row.cells) != len(header.cells) + 1 for row in rows) or len(set(firsts)) < len(firsts):
        return False
    counting = firsts == [str(number) for number in range(1, len(rows) + 1)]
    spaced = delimiter in "\t "
    if any(row.cells[-1] for row in rows):
        if counting and spaced:
            warn(
                "The rows have one cell more than the header, and start with 1, 2, 3 as R's row names do. Those "
                "were named 'column_1'. If another column lacks its name instead, add it to the header.",
                DataWarning,
            )
        return counting and spaced
    # A first column that is named as an id may well count 1, 2, 3; but so may the next, if that is the real one.
    seconds = [row.cells[1] for row in rows]
    if spaced or (counting and (seconds == firsts or not IDENTIFIER_NAME.search(header.cells[0]))):
        warn(
            f"The rows have one cell more than the header, and the last is empty. It was left out, so that "
            f"{header.cells[0]!r} holds {listing(map(repr, firsts), 3)}. If those are R's row names, put a "
            "name and a delimiter at the start of the header.",
            DataWarning,
        )
    return False


def _find_delimiter(source: _Source) -> str:
    """The delimiter that splits the most of the first rows into the same number of cells."""
    if quoted := _QUOTED_NAMES.fullmatch(next(source.lines(), "").rstrip("\r\n")):
        return quoted[1]
    samples = {each: source._replace(delimiter=each).sample() for each in _DELIMITERS}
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
