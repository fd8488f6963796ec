"""Rows of totals, means and the like under the data, which would count as more patients."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from bqr.reading.cells import Cells, Row, preview
from frequentist.errors import DataError, listing

_LABEL = re.compile(
    r"(grand |sub-?)?totals?|sum|mean|average|avg|median|std?\.? ?dev\.?|standard deviation|summe|gesamt"
    r"|mittelwert|moyenne|somme|totale|totaal|итого|合计|合計",
    re.IGNORECASE,
)
# These could be a name or a code, so they count only under numbered subjects.
_LABEL_UNDER_NUMBERS = re.compile(
    r"\D*\b(mean|average|avg|median|total|overall)\b\D*|max(imum)?|min(imum)?|n|count|s\.?d\.?|s\.?e\.?(m\.?)?",
    re.IGNORECASE,
)
_STATISTICS: dict[str, Callable[[Any], Any]] = {
    "totals": np.sum,
    "means": np.mean,
    "medians": np.median,
    "standard deviations": partial(np.std, ddof=1),
}
_LAST_ROWS = 8  # that may be summaries
_FEWEST_VALUES = 5  # with fewer, a row agrees with a statistic by chance
_EXACT = 1e-9  # relative; a spreadsheet writes ten digits or more of a cell that has no format


def refuse_labelled_summary(body: list[Cells], row_numbers: NDArray[np.int64]) -> None:
    """Refuse one of the last rows if its first cell says "Total", "Mean" or the like."""
    for at in range(max(len(row_numbers) - _LAST_ROWS, 0), len(row_numbers)):
        row = Row(int(row_numbers[at]), [cells.text[at].as_py() for cells in body])
        position, label = next((position, cell) for position, cell in enumerate(row.cells) if cell)
        # A label that other rows share is a category, such as a total gastrectomy.
        label_text = label.rstrip(": ")
        labels = body[position].text
        is_summary = _LABEL.fullmatch(label_text) or (
            position == 0 and _LABEL_UNDER_NUMBERS.fullmatch(label_text) and _are_numbered(labels, at)
        )
        if is_summary and pc.sum(pc.equal(labels, label)).as_py() == 1:
            raise DataError(
                f"Row {preview(row)} looks like a summary of the rows above. Delete it, or change its label "
                "if it is data."
            )


def _are_numbered(labels: Any, before: int) -> bool:
    """Whether the few labels above a row all differ and hold a digit, as subjects' ids do."""
    above = labels[max(before - _FEWEST_VALUES, 0) : before].to_pylist()
    return len(set(above)) == _FEWEST_VALUES and all(re.search(r"\d", each) for each in above)


def refuse_computed_summary(frame: pd.DataFrame, row_numbers: NDArray[np.int64]) -> None:
    """Refuse a summary whose label is absent or unknown, by its arithmetic."""
    numbers = {
        name: column.to_numpy()
        for name, column in frame.items()
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "if"
    }
    _refuse_totals(numbers, bool(frame.iloc[-1].hasnans), int(row_numbers[-1]))
    end = _end_of_data(frame, row_numbers)
    for at in range(end, len(frame)):
        cells = {name: values[at] for name, values in numbers.items() if np.isfinite(values[at])}
        above = {name: _finite(numbers[name][:end]) for name in cells}
        if not any(len(np.unique(values)) >= _FEWEST_VALUES for values in above.values()):
            continue
        for kind, statistic in _STATISTICS.items():
            if all(len(above[name]) > 1 and _shows(cells[name], statistic(above[name])) for name in cells):
                raise _summary_error(int(row_numbers[at]), kind, list(cells))


def _end_of_data(frame: pd.DataFrame, row_numbers: NDArray[np.int64]) -> int:
    """The first of the last rows that is set apart: by the only gap, or by the only break in a column."""
    first = max(len(frame) - _LAST_ROWS, _FEWEST_VALUES)
    if first >= len(frame):
        return len(frame)
    breaks = [np.diff(row_numbers, prepend=row_numbers[0]) > 1]
    breaks += [frame[name].isna().to_numpy() for name in _leading_labels(frame)]
    leading = frame.iloc[:, 0]
    if not pd.api.types.is_numeric_dtype(leading) and str(leading.iloc[0]).isdigit():
        breaks.append(~leading.astype(str).str.isdigit().to_numpy(dtype=bool))  # a word under numbers
    starts = [int(each.argmax()) for each in breaks]
    return min((start for start in starts if start >= first), default=len(frame))


def _leading_labels(frame: pd.DataFrame) -> list[str]:
    """The columns that a summary leaves empty: the first, and those that are not numbers."""
    return [frame.columns[0], *(name for name in frame.columns[1:] if frame[name].dtype.kind not in "if")]


def _refuse_totals(numbers: dict[str, NDArray[Any]], has_gaps: bool, row_number: int) -> None:
    """Totals tell even in a last row that is not set apart, since data seldom add up to their last value."""
    totals = []
    for name, values in numbers.items():
        above, last = values[:-1], values[-1]
        # Terms of both signs add up to the last row when they are centred.
        telling = np.isfinite(last) and (above > 0).sum() >= _FEWEST_VALUES and not (above < 0).any()
        if telling and np.isclose(np.nansum(above, dtype=float), last, rtol=_EXACT, atol=0):
            totals.append(name)
    if len(totals) >= 2 or (totals and has_gaps):
        raise _summary_error(row_number, "totals", totals)


def _finite(values: NDArray[Any]) -> NDArray[Any]:
    return values[np.isfinite(values)].astype(float)


def _shows(cell: float, statistic: float) -> bool:
    """Whether a cell is the statistic, in full or rounded to the decimals that it has."""
    decimals = len(np.format_float_positional(float(cell)).partition(".")[2])
    rounding = 0.5 * 10.0 ** -max(decimals, 1)
    return bool(abs(cell - statistic) <= rounding + _EXACT * abs(statistic))


def _summary_error(row_number: int, kind: str, names: list[str]) -> DataError:
    return DataError(
        f"Row {row_number} holds the {kind} of {listing(map(repr, names))}. Delete it and any other summary "
        "under the data, or move it up if it is data."
    )
