"""Detection limits: numbers, columns, or what the response itself says, such as "<50" or "BLQ"."""

import numbers
from typing import NamedTuple

import numpy as np
from pandas.api import types

from frequentist.arguments import as_typed
from frequentist.compiled import Flags, Floats
from frequentist.design.cells import BOUND, as_text, out_of_range, rows_at_fault
from frequentist.design.columns import Column
from frequentist.design.design import Design
from frequentist.design.formula import Formula
from frequentist.design.limit_checks import LOWER, UPPER, Limit, Side, review_limit
from frequentist.design.table import Table
from frequentist.errors import DataError, DataWarning, listing, warn

_AT_LIMIT = 1e-6  # of the response's spread: 2.30103 is log10(200) as people type it


class Limits(NamedTuple):
    """The limits as they were given, for a table that is still being read."""

    formula: Formula
    lower: Limit
    upper: Limit

    def fill_response(self, table: Table, response: Floats) -> Floats:
        """Put the limit where the response has no value: for a word such as "BLQ", or for 0 under a logarithm."""
        unmeasured = table.derived.get("unmeasured", np.zeros(len(response)))
        if len(self.formula.outcomes) == 1:
            zero = table.columns[self.formula.outcomes[0]].to_numpy() == 0
            unmeasured = np.where(zero & (response == -np.inf), LOWER.sign, unmeasured)
        for side, limit in ((LOWER, self.lower), (UPPER, self.upper)):
            rows = unmeasured == side.sign
            if not rows.any():
                continue
            bound = _by_row(limit, side, table)
            if np.any(lacking := rows & np.isinf(bound)):
                raise _limit_needed(self.formula, side, table, lacking)
            response = np.where(rows, bound, response)
            table.derived["unmeasured"] = unmeasured
        return response


def use_limits(table: Table, formula: Formula, lower: Limit, upper: Limit) -> Limits:
    """Read the limits' columns, and the marks of a response that is typed as text, into `table`."""
    for side, limit in ((LOWER, lower), (UPPER, upper)):
        if isinstance(limit, str):
            _use_column(table, limit, side)
        elif limit is not None and (not isinstance(limit, numbers.Real) or np.isnan(limit)):
            raise DataError(f"{side.role} must be a number or the name of a column; got {limit!r:.60}.")
    if len(formula.outcomes) == 1:
        name = formula.outcomes[0]
        _use_marks(table, name)
        table.if_missing[name] = (
            "Non-detects must not be left empty, since dropping them biases the fit: write the limit in such a "
            f"cell of {name!r}, or a word such as BLQ."
        )
    for side, limit in ((LOWER, lower), (UPPER, upper)):
        if isinstance(limit, str):
            table.if_missing[limit] = side.every_row
    return Limits(formula, lower, upper)


def resolve_limits(design: Design, table: Table, lower: Limit, upper: Limit) -> tuple[Floats, Floats, Floats]:
    """The response, clipped to its limits, and each row's lower and upper limit (infinite for none)."""
    given_low, given_high = _by_row(lower, LOWER, table), _by_row(upper, UPPER, table)
    low, high = _one_side(design, lower, LOWER, given_low), _one_side(design, upper, UPPER, given_high)
    if np.any(low >= high):
        raise DataError(
            f"The lower limit is not below the upper one in {rows_at_fault(design.labels, low >= high)}. "
            "Swap or correct them."
        )
    y = design.y
    # The deciles, which np.quantile takes five times as long to give.
    first, ninth = np.interp([0.1 * (len(y) - 1), 0.9 * (len(y) - 1)], np.arange(len(y)), np.sort(y))
    near = _AT_LIMIT * (ninth - first)
    y = np.where(y <= low + near, low, np.where(y >= high - near, high, y))
    if np.all((y == low) | (y == high)):
        by_row = [
            side.every_row for side, limit in ((LOWER, lower), (UPPER, upper)) if isinstance(limit, str)
        ]
        raise DataError(
            f"Every value of {design.formula.response!r} is at or beyond a limit, so no quantile can be "
            "estimated. Limits are on the scale of the formula's left side (2.30103 for a limit of 200 under "
            f"np.log10). {''.join(by_row[:1])}".rstrip()
        )
    review_limit(design, LOWER, lower, low, given=given_low, censored=y == low)
    review_limit(design, UPPER, upper, high, given=given_high, censored=y == high)
    return y, low, high


def _use_column(table: Table, name: str, side: Side) -> None:
    column = table.raw(name, side.role)
    if column.dtype != np.float64 and types.infer_dtype(column) == "boolean":
        raise DataError(
            f"{side.role}={name!r} is a True/False flag, but `{side.role}` takes the limit itself, on the scale "
            "of the formula's left side: a number, or a column with the limit of every row. Rows at or beyond "
            "it count as censored, so no flag is needed."
        )
    table.numbers(name, side.role)


def _use_marks(table: Table, name: str) -> None:
    """Note in `marks` the cells that give their limit, and in `unmeasured` those that only say it in words."""
    column = table.raw(name, "the response")
    if types.is_numeric_dtype(column):
        return
    text = as_text(column)
    sides = [LOWER.sign, UPPER.sign]
    unmeasured = np.select([out_of_range(text, sign) for sign in sides], sides).astype(float)
    words = unmeasured != 0
    signs = [text.str.match(pattern).to_numpy(bool) & ~words for pattern in ("[<≤]", "[>≥]")]
    table.derived["marks"] = np.select(signs, sides).astype(float)
    unmarked = text.str.replace(f"^{BOUND}", "", regex=True).mask(words, "")
    values = table.read_numbers(unmarked, name).series()
    if words.any():
        # Any number will do to keep the row, since `fill_response` puts the limit in its place.
        values = values.mask(words, np.where(unmeasured < 0, 0.0, values.max()))
        table.derived["unmeasured"] = unmeasured
    table.columns[name] = Column.of(values)


def _limit_needed(formula: Formula, side: Side, table: Table, rows: Flags) -> DataError:
    name = formula.outcomes[0]
    return DataError(
        f"Column {name!r} has a value that was not measured in "
        f"{rows_at_fault(table.labels, rows, table.typed(name))}. Give the assay's limit as `{side.role}`, on "
        f"the scale of the formula's left side, {formula.response}. Those rows then count as censored at it. Do "
        "not empty or remove them, which would bias the fit."
    )


def _by_row(limit: Limit, side: Side, table: Table) -> Floats:
    if isinstance(limit, str):
        return table.columns[limit].to_numpy(float).copy()
    return np.full(len(table.labels), side.sign * np.inf if limit is None else float(as_typed(limit)))


def _one_side(design: Design, limit: Limit, side: Side, bound: Floats) -> Floats:
    """The limit of each row, from the `bound` that was given and the marks in the response."""
    if design.derived.keys().isdisjoint({"marks", "unmeasured"}):
        return bound
    marked = design.derived.get("marks", np.zeros(len(bound))) == side.sign
    numeric = design.derived.get("unmeasured", np.zeros(len(bound))) == 0
    if not marked.any() and numeric.all():
        return bound
    name = design.formula.outcomes[0]
    typed = design.data[name].to_numpy()
    if np.any(np.diff(design.y[numeric][np.argsort(typed[numeric])]) < 0):
        raise DataError(
            f"With marks such as '<50' or 'BLQ' in {name!r}, the formula's left side must increase with it."
        )
    # Times the sign, either side reads as an upper limit.
    y, bound = side.sign * design.y, side.sign * bound
    if limit is None and marked.any():
        bound[:] = y[marked].max()
        beyond = ~marked & (y > bound)
        if len(np.unique(y[marked])) > 1 or beyond.any():
            found = listing(f"{value:g}" for value in np.unique(typed[marked]))
            warn(
                f"Column {name!r} is marked at the {side.role} limits {found}, but that does not tell the limit "
                f"of the unmarked rows. They are given the most extreme one, and {beyond.sum()} measured beyond "
                f"it count as censored. Give `{side.role}` as a column with the limit of every row, on the scale "
                "of the formula's left side.",
                DataWarning,
            )
    return side.sign * np.where(marked, np.minimum(bound, y), bound)
