"""pandas tables, and the labels in them, as plain data that no upgrade of pandas can break."""

import contextlib
import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_LABELS = (
    bool,
    int,
    float,
    str,
    np.number,
    np.bool_,
    datetime.date,
    datetime.timedelta,
    pd.Interval,
    pd.Period,
)


def as_label(value: Any) -> Any:
    """A level or a row's label. One of a type that cannot be stored is kept as its text."""
    if isinstance(value, tuple):
        return tuple(as_label(each) for each in value)
    if isinstance(value, np.timedelta64 | np.datetime64):
        return pd.Series([value]).iloc[0]
    return value if isinstance(value, _LABELS) else str(value)


def _column_state(column: pd.Series | pd.Index) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and not dtype.hasobject:
        return {"values": column.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        codes = pd.Categorical(column).codes
        return {"codes": codes, "categories": _column_state(dtype.categories), "ordered": dtype.ordered}
    try:
        codes, levels = pd.factorize(column)
    except TypeError:  # cells such as lists, which cannot be hashed
        codes, levels = pd.factorize(column.map(repr))
    return {"codes": codes, "levels": [as_label(each) for each in levels], "dtype": str(dtype)}


def _column(state: dict[str, Any]) -> pd.Series:
    if "values" in state:
        return pd.Series(state["values"])
    if "categories" in state:
        categories = pd.Index(_column(state["categories"]))
        return pd.Series(pd.Categorical.from_codes(state["codes"], categories, ordered=state["ordered"]))
    levels = pd.Series([*state["levels"], None], dtype=object)  # the code of a missing cell is -1
    column = levels.take(state["codes"]).reset_index(drop=True)
    if state["dtype"] == "str":  # only pandas 3 has this type
        return column.infer_objects()
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        return column.astype(state["dtype"])
    return column


def _index_state(index: pd.Index) -> dict[str, Any]:
    names = [None if name is None else as_label(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "span": [index.start, index.stop, index.step]}
    return {"names": names, "levels": [_column_state(index.get_level_values(k)) for k in range(len(names))]}


def _index(names: list[Any], span: Any = None, levels: Any = None) -> pd.Index:
    if span is not None:
        return pd.RangeIndex(*span, name=names[0])
    columns = [_column(each) for each in levels]
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns, names=names)
    return pd.Index(columns[0], dtype=columns[0].dtype, tupleize_cols=False).rename(names[0])


def _table(index: pd.Index, columns: dict[str, Any]) -> pd.DataFrame:
    series = {name: _column(state) for name, state in columns.items()}
    return pd.DataFrame(series, index=pd.RangeIndex(len(index))).set_axis(index)


def describe(thing: Any) -> tuple[str, dict[str, Any]] | None:
    """The kind and the state of a table, an index or a label; `None` for anything else."""
    if isinstance(thing, pd.DataFrame):
        columns = {name: _column_state(column) for name, column in thing.items()}
        return "table", {"index": thing.index, "columns": columns}
    if isinstance(thing, pd.Index):
        return "index", _index_state(thing)
    if isinstance(thing, pd.Interval):
        return "interval", {"left": thing.left, "right": thing.right, "closed": thing.closed}
    if isinstance(thing, datetime.date):
        return "time" if isinstance(thing, datetime.datetime) else "date", {"text": thing.isoformat()}
    if isinstance(thing, datetime.timedelta):
        return "duration", {"text": pd.Timedelta(thing).isoformat()}
    if isinstance(thing, pd.Period):
        return "period", {"ordinal": thing.ordinal, "freq": thing.freqstr}
    return None


BUILDERS: dict[str, Callable[..., Any]] = {
    "table": _table,
    "index": _index,
    "interval": pd.Interval,
    "time": lambda text: pd.Timestamp(text),
    "duration": lambda text: pd.Timedelta(text),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "date": lambda text: datetime.date.fromisoformat(text),
}
