"""Detection limits: numbers, columns, or marks such as "<50" in the response."""

import numbers

import numpy as np
from pandas.api import types

from frequentist.compiled import Floats
from frequentist.design.design import Design
from frequentist.design.formula import Formula
from frequentist.design.table import Table, as_text, rows_at_fault
from frequentist.errors import DataError, DataWarning, listing, warn

Limit = float | str | None
_AT_LIMIT = 1e-6  # of the response's spread: 2.30103 is log10(200) as people type it


def use_limits(table: Table, formula: Formula, lower: Limit, upper: Limit) -> None:
    """Read the limits' columns, and the marks of a response that is typed as text, into `table`."""
    for role, limit in (("lower", lower), ("upper", upper)):
        if isinstance(limit, str):
            table.numbers(limit, role)
        elif limit is not None and (not isinstance(limit, numbers.Real) or np.isnan(limit)):
            raise DataError(f"{role} must be a number or the name of a column; got {limit!r:.60}.")
    if len(formula.outcomes) != 1:
        return
    name = formula.outcomes[0]
    column = table.raw(name, "the response")
    if not types.is_numeric_dtype(column):
        text = as_text(column)
        table.derived["marks"] = np.select([text.str.match("[<≤]"), text.str.match("[>≥]")], [-1.0, 1.0])
        table.columns[name] = table.read_numbers(text.str.replace(r"^[<>≤≥]=?\s*", "", regex=True), name, "")


def _one_side(design: Design, limit: Limit, sign: int, role: str) -> Floats:
    """The limit of each row, times `sign`, so that either side reads as an upper limit."""
    y = sign * design.y
    if isinstance(limit, str):
        bound = sign * design.data[limit].to_numpy(float)
    else:
        bound = np.full(len(y), np.inf if limit is None else sign * float(limit))
    marked = design.derived.get("marks", np.zeros(len(y))) == sign
    if not marked.any():
        return bound
    name = design.formula.outcomes[0]
    typed = design.data[name].to_numpy()
    if np.any(np.diff(design.y[np.argsort(typed)]) < 0):
        raise DataError(
            f"With marks such as '<50' in {name!r}, the formula's left side must increase with it."
        )
    if limit is None:
        bound[:] = y[marked].max()
        beyond = ~marked & (y > bound)
        if len(np.unique(y[marked])) > 1 or beyond.any():
            found = listing(f"{value:g}" for value in np.unique(typed[marked]))
            warn(
                f"Column {name!r} is marked at the {role} limits {found}, but that does not "
                "tell the limit of "
                f"the unmarked rows. They are given the most extreme one, and {beyond.sum()} measured beyond "
                f"it count as censored. Give `{role}` as a column with the limit of every row.",
                DataWarning,
            )
    return np.where(marked, np.minimum(bound, y), bound)


def resolve_limits(design: Design, lower: Limit, upper: Limit) -> tuple[Floats, Floats, Floats]:
    """The response, clipped to its limits, and each row's lower and upper limit (infinite for none)."""
    low, high = -_one_side(design, lower, -1, "lower"), _one_side(design, upper, 1, "upper")
    if np.any(low >= high):
        raise DataError(
            f"The lower limit is not below the upper one in {rows_at_fault(design.labels, low >= high)}. "
            "Swap or correct them."
        )
    y = design.y
    near = _AT_LIMIT * np.subtract(*np.quantile(y, [0.9, 0.1]))
    y = np.where(y <= low + near, low, np.where(y >= high - near, high, y))
    if np.all((y == low) | (y == high)):
        raise DataError(
            f"Every value of {design.formula.response!r} is at or beyond a limit, so no quantile can be "
            "estimated. Limits are on the scale of the formula's left side (log10(200) for np.log10(rna)), "
            "and a column of limits needs a value in every row: -inf or inf for none."
        )
    return y, low, high
