"""Checks on the arguments that every model shares."""

import functools
import inspect
import numbers
import secrets
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from frequentist.compiled import Floats
from frequentist.errors import DELAYED_ENTRY, DataError, suggest

MOST_RESAMPLES = 1_000_000
# What other packages call the time at which a subject comes under observation.
ENTRY_NAMES = ("entry", "entry_col", "entry_time", "enter", "start", "start_col", "tstart", "left_truncation")

Taus = float | Sequence[float] | Floats
_Function = TypeVar("_Function", bound=Callable[..., Any])


class _UnknownKeywordError(DataError, TypeError):
    """A `TypeError`, as Python's own would be, and a `DataError`, as other mistakes in arguments are."""


def suggest_keywords(function: _Function) -> _Function:
    """Answer a misspelt keyword argument with the nearest real one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs:
            if name not in known:
                owner = function.__qualname__.removesuffix(".__init__")
                late = name in ENTRY_NAMES and "event" in known
                remedy = DELAYED_ENTRY if late else suggest(name, known)
                raise _UnknownKeywordError(f"{owner} has no argument {name!r}. {remedy}")
        return function(*args, **kwargs)

    return cast(_Function, checked)


def as_typed(values: Any) -> Floats:
    """Numbers in double precision. One in single precision is the decimal that it prints as: 0.1, not 0.100000001."""
    if isinstance(values, list | tuple):
        return np.array([as_typed(each) for each in values], dtype=float)
    array = np.asarray(values)
    exact = np.asarray(values, dtype=float)
    if array.dtype not in (np.float16, np.float32):
        return exact
    distinct, places = np.unique(array, return_inverse=True)
    printed = distinct.astype(str).astype(float)[places].reshape(array.shape)
    return np.where(exact == exact.round(), exact, printed)


def check_taus(tau: Taus) -> Floats:
    """The distinct quantile levels, sorted, and cleared of rounding such as 0.30000000000000004."""
    try:
        taus = np.atleast_1d(as_typed(tau))
    except (TypeError, ValueError):
        raise DataError(f"tau must be a number or a sequence of numbers, such as 0.5; got {tau!r}.") from None
    if taus.ndim != 1 or taus.size == 0:
        raise DataError("tau must be a number or a flat, non-empty sequence, such as [0.25, 0.5, 0.75].")
    distinct = dict.fromkeys(np.sort(taus.round(12)).tolist())
    return np.array([check_fraction(value, "tau") for value in distinct])


def check_fraction(value: Any, name: str) -> float:
    """A number strictly between 0 and 1. For a percentage, the message offers the fraction."""
    if not isinstance(value, numbers.Real):
        raise DataError(f"{name} must be a number between 0 and 1; got {value!r}.")
    number = float(as_typed(value))
    if not 0 < number < 1:
        hint = f" For {number:g}%, write {number / 100:g}." if 1 < number < 100 else ""
        raise DataError(f"{name} must lie strictly between 0 and 1; got {number:g}.{hint}")
    return number


def check_count(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def check_resamples(value: Any, least: int) -> int:
    count = check_count(value, "n_resamples", least)
    if count > MOST_RESAMPLES:
        raise DataError(
            f"n_resamples must be at most {MOST_RESAMPLES:,}, since every resample is kept; got {count:,}. With "
            "10,000, a standard error is already within about 1% of its limit."
        )
    return count


def check_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    if not any(value is each or (np.isscalar(value) and value == each) for each in choices):
        raise DataError(f"{name} cannot be {value!r}. {suggest(value, choices)}")


def check_seed(seed: Any) -> int:
    """The seed as an integer: drawn from a NumPy generator, or fresh for `None`."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return check_count(seed, "seed", 0)


def term_index(term: str, terms: Sequence[str]) -> int:
    """The position of a term, whatever the spaces in its name and the order within an interaction."""
    if term in terms:
        return list(terms).index(term)
    wanted, *known = (sorted(str(name).replace(" ", "").split(":")) for name in (term, *terms))
    if known.count(wanted) != 1:
        raise DataError(f"The model has no term {term!r}. {suggest(term, terms)}")
    return known.index(wanted)
