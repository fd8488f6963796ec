"""The error and the warnings that users catch or filter, and the pieces of their messages."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from types import FrameType

DELAYED_ENTRY = (
    "Delayed entry and start-stop rows are not supported. If every subject is followed from time 0, keep only "
    "the last row of each, with covariates from its first. For the gaps between repeated events, put "
    "stop - start on the left."
)


class DataError(ValueError):
    """The table or an argument cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The table was used, but rows were dropped or read by a rule that the message states."""


class IdentificationWarning(UserWarning):
    """The data do not determine a quantile that was asked for, so its estimate is NaN."""


class ConvergenceWarning(UserWarning):
    """An iteration or a sampler did not settle, or many resamples gave no estimate."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside this library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("bqr", "frequentist"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, joined by commas, with an ellipsis if there are more."""
    head = [str(item) for item in islice(items, most + 1)]
    return ", ".join(head[:most]) + (", ..." if len(head) > most else "")


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists the known names."""
    names = {str(each).lower(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"Choose from {listing(map(repr, names.values()), 12)}."
