"""Signs that a detection limit is not the one that the data were censored at."""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Flags, Floats
from frequentist.design.design import Design
from frequentist.errors import DataWarning, listing, warn

Limit = float | str | None

_SMALLEST_PILE = 3  # rows at the extreme value; fewer may be ties
_NEIGHBOURS = 5  # distinct values beside the extreme, which show how common ties are
_SAME_LIMIT = 0.01  # of the response's spread: a limit typed to two or three decimals


class Side(NamedTuple):
    role: str
    sign: int
    extreme: str

    @property
    def every_row(self) -> str:
        return (
            f"Measured rows need their assay's limit too: give `{self.role}` the limit that applied to each row, "
            "whether or not the row reached it."
        )


LOWER = Side("lower", -1, "least")
UPPER = Side("upper", 1, "greatest")


def review_limit(
    design: Design, side: Side, limit: Limit, bound: Floats, *, given: Floats, censored: Flags
) -> None:
    """Warn of the first sign of a wrong limit.

    `limit` is what the user gave, `given` its value in each row, and `bound` that with the response's marks.
    """
    if limit is None or np.isinf(bound).all():
        return
    if isinstance(limit, str):
        doubt = _follows_the_response(side, limit, given, censored)
    else:
        doubt = _against_the_marks(design, side, limit, censored) or _in_raw_units(design, side, limit)
    if doubt := doubt or _unreached(design, side, limit, censored):
        warn(doubt, DataWarning)


def _follows_the_response(side: Side, name: str, limits: Floats, censored: Flags) -> str:
    """A limit that depends on whether the row is censored breaks the estimator's premise."""
    of_measured = limits[~censored]
    varies = (of_measured != of_measured[0]).any()
    if varies or of_measured[0] in limits[censored] or censored.sum() < _SMALLEST_PILE:
        return ""
    return (
        f"Column {name!r} is {of_measured[0]:g} in every measured row, and in no censored one. If it is a flag, "
        f"or has the limit of the censored rows only, the fit is biased. {side.every_row}"
    )


def _against_the_marks(design: Design, side: Side, limit: float, censored: Flags) -> str:
    marked = design.derived.get("marks", np.zeros(len(censored))) == side.sign
    levels = np.unique(design.y[marked])
    if not marked.any() or np.abs(levels - limit).min() <= _SAME_LIMIT * np.ptp(design.y):
        return ""
    name = design.formula.outcomes[0]
    return (
        f"The marks in {name!r} put the {side.role} limit of {design.formula.response} at "
        f"{listing(f'{level:.6g}' for level in levels)}, but `{side.role}` is {limit:g}. So {censored.sum()} rows "
        f"count as censored, where {marked.sum()} are marked. Leave out `{side.role}`, and the marks set the limit."
    )


def _in_raw_units(design: Design, side: Side, limit: float) -> str:
    """Whether the limit bounds the column itself, and cuts into the left side that is computed from it."""
    formula = design.formula
    if len(formula.outcomes) != 1 or formula.outcomes[0] == formula.response:
        return ""
    name = formula.outcomes[0]
    unmeasured = design.derived.get("unmeasured", np.zeros(len(design.y)))
    typed, y = design.data[name].to_numpy()[unmeasured == 0], design.y[unmeasured == 0]
    cut = side.sign * (y - limit) > _SAME_LIMIT * np.ptp(y)
    bounds_column = np.all(side.sign * (typed - limit) <= 0)
    if not (
        cut.any() and bounds_column and (side.sign in unmeasured or np.sum(typed == limit) >= _SMALLEST_PILE)
    ):
        return ""
    on_scale = formula.response_at(limit)
    if not np.isfinite(on_scale):
        return ""
    return (
        f"`{side.role}` is {limit:g}, which looks like the limit of {name!r} itself. But it is on the scale of "
        f"{formula.response}, where it censors {cut.sum()} measured rows. If {name!r} has that limit, give "
        f"{side.role}={on_scale:.12g}."
    )


def _unreached(design: Design, side: Side, limit: Limit, censored: Flags) -> str:
    """Whether no row reaches the limit, though values pile up at their extreme as censored ones do."""
    if censored.any():
        return ""
    values, counts = np.unique(-side.sign * design.y, return_counts=True)
    if counts[0] < _SMALLEST_PILE or counts[0] <= 2 * counts[1 : 1 + _NEIGHBOURS].max(initial=0):
        return ""
    extreme = -side.sign * values[0] + 0.0
    given = repr(limit) if isinstance(limit, str) else f"{limit:.12g}"
    return (
        f"No row reaches {side.role}={given}, so none counts as censored. Yet {counts[0]} rows share the "
        f"{side.extreme} value of {design.formula.response}, {extreme:.12g}. The limit may be rounded, in other "
        f"units than the formula's left side, or a flag. If those rows are censored, give {side.role}={extreme:.12g}."
    )
