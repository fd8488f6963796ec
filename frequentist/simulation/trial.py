"""One replicate: draw a data set, give it to every estimator, and record what each did."""

import copy
import inspect
import math
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frequentist.errors import DataError, listing

Generator = Callable[[np.random.Generator], Any]
Estimator = Callable[..., Any]
Task = tuple[str, int]  # a design's label and a replicate's number

QUANTITIES = ("estimate", "std_error", "lower", "upper", "p_value")


class Outcome(NamedTuple):
    """What one estimator made of one data set. A row is `(term, tau, *QUANTITIES)`, NaN where absent."""

    rows: list[tuple[Any, ...]]
    error: str | None
    warning: str | None


class Trial:
    """Runs replicate `(design, number)`. Its random numbers depend on these and on the seed alone."""

    def __init__(self, generators: Mapping[str, Generator], estimators: Mapping[str, Estimator], seed: int):
        self.generators = generators
        self.estimators = estimators
        self.seed = seed
        self.seeded = {name for name, estimator in estimators.items() if _takes_seed(estimator)}

    def __call__(self, task: Task) -> dict[str, Outcome]:
        design, number = task
        rng = np.random.default_rng([zlib.crc32(design.encode()), number, self.seed])
        seed = int(rng.integers(2**31))
        with _WARNINGS.recording() as heard:
            try:
                data = self.generators[design](rng)
            except Exception as error:
                failure = Outcome([], f"in the generator, {_message(error)}", None)
                return dict.fromkeys(self.estimators, failure)
            return {name: self._attempt(name, data, seed, heard) for name in self.estimators}

    def _attempt(self, name: str, data: Any, seed: int, heard: list[str]) -> Outcome:
        options = {"seed": seed} if name in self.seeded else {}
        try:
            # A copy, so that an estimator which edits its data cannot change the next one's answer.
            rows, failure = _read(self.estimators[name](copy.deepcopy(data), **options)), None
        except Exception as error:
            rows, failure = [], _message(error)
        warning = "\n".join(dict.fromkeys(heard)) or None
        heard.clear()
        return Outcome(rows, failure, warning)


def _takes_seed(estimator: Estimator) -> bool:
    try:
        return "seed" in inspect.signature(estimator).parameters
    except ValueError:  # some compiled functions have no signature
        return False


def _message(problem: BaseException) -> str:
    return f"{type(problem).__name__}: {problem}"


def _read(result: Any) -> list[tuple[Any, ...]]:
    """The rows of a result with `.summary()`, of a tidy table, or of a mapping from term to estimate."""
    if isinstance(result, Mapping | pd.Series):
        columns = {"term": list(result.keys()), "estimate": [value for _, value in result.items()]}
    else:
        table = (
            result if isinstance(result, pd.DataFrame) or not hasattr(result, "summary") else result.summary()
        )
        if not isinstance(table, pd.DataFrame):
            raise DataError(
                "An estimator must return a result whose .summary() is a DataFrame, such a DataFrame, "
                f"or a dict from term to estimate; got {type(result).__name__}."
            )
        columns = dict(zip(table.columns, table.to_numpy(dtype=object).T.tolist(), strict=True))
    if "term" not in columns or columns.keys().isdisjoint(QUANTITIES):
        raise DataError(
            f"An estimator's table needs the column 'term' and one of {listing(QUANTITIES)}; "
            f"it has {listing(columns, 10)}."
        )
    terms = [str(term) for term in columns["term"]]
    absent = [math.nan] * len(terms)
    numbers = [[_number(each) for each in columns.get(name, absent)] for name in ("tau", *QUANTITIES)]
    if not terms or len(set(zip(terms, map(repr, numbers[0]), strict=True))) < len(terms):
        raise DataError("An estimator's table must have exactly one row for each tau and term.")
    return list(zip(terms, *numbers, strict=True))


def _number(value: Any) -> float:
    return math.nan if value is None or value is pd.NA else float(value)


class _Listener:
    """Records each thread's warnings apart. `warnings.catch_warnings` alone is unsafe among threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._sinks: dict[int, list[list[str]]] = {}
        self._restore = ExitStack()
        self._show: Callable[..., None] = warnings.showwarning

    @contextmanager
    def recording(self) -> Iterator[list[str]]:
        heard: list[str] = []
        thread = threading.get_ident()
        with self._lock:
            if not self._sinks:
                self._restore.enter_context(warnings.catch_warnings(action="always"))
                self._show, warnings.showwarning = warnings.showwarning, self._hear
            self._sinks.setdefault(thread, []).append(heard)
        try:
            yield heard
        finally:
            with self._lock:
                self._sinks[thread].pop()
                if not self._sinks[thread]:
                    del self._sinks[thread]
                if not self._sinks:
                    self._restore.close()

    def _hear(self, message: Any, *where: Any, **more: Any) -> None:
        if sinks := self._sinks.get(threading.get_ident()):
            sinks[-1].append(_message(message))
        else:
            self._show(message, *where, **more)


_WARNINGS = _Listener()
