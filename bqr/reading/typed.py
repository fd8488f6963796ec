"""Columns that come with names and types, as Parquet's do, brought to the types that a text file gives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bqr.reading.cells import MISSING, trim
from bqr.reading.layout import check_names
from frequentist.errors import DataError


def read_parquet(content: bytes) -> pd.DataFrame:
    """The table, with a named pandas index as ordinary columns."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(pa.BufferReader(content)).read()
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"It is a damaged Parquet file ({error}). Save it again.") from error
    check_names(table.column_names)
    # Integers with gaps arrive as objects, since floats would round long identifiers.
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True, date_as_object=False)
    # A named index of evenly spaced integers is stored in the metadata alone.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None and str(index["name"]) not in frame:
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == len(frame):
                frame.insert(0, str(index["name"]), values)
    return tidy(frame.drop(columns=frame.filter(regex=r"^__index_level_\d+__$").columns))


def tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """The names, types and missing values that the same table would have in a text file."""
    names = [trim(str(name)) for name in frame.columns]
    check_names(names)
    return pd.DataFrame({name: _widen(frame[old]) for name, old in zip(names, frame.columns, strict=True)})


def _widen(column: pd.Series) -> pd.Series:
    """Numbers in 64 bits, and text without padding or markers for missing."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "integer":
        if any(abs(int(extreme)) > 2**53 for extreme in column.dropna().agg(["min", "max"]).dropna()):
            return pd.Series([np.nan if pd.isna(cell) else str(cell) for cell in column])
        # Stata keeps an age in one byte, where its square would overflow.
        return column.astype(float if column.hasnans else np.int64)
    if kind == "floating" and column.dtype.itemsize < 8:
        # A single-precision 0.1 is 0.10000000149, which would lie above a detection limit of 0.1.
        exact = column.astype(float)
        return exact.where(exact == exact.round(), column.to_numpy().astype(str).astype(float))
    if kind == "decimal":
        # Databases export whole numbers, identifiers among them, as decimals.
        whole = all(cell == int(cell) for cell in column.dropna())
        integers = [None if cell is None else int(cell) for cell in column]
        return _widen(pd.Series(integers, dtype=object)) if whole else column.astype(float)
    if kind in ("date", "datetime") and column.dtype == object:
        return pd.Series(np.array(column.where(column.notna(), None), dtype="datetime64[us]"))
    if kind == "boolean" and column.hasnans:
        return column.astype("boolean")
    return map_text(column, lambda text: np.nan if (trimmed := trim(text)) in MISSING else trimmed)


def map_text(column: pd.Series, function: Callable[[str], Any]) -> pd.Series:
    """Change the cells of a column of text, or the levels of a categorical one, keeping their order."""
    if pd.api.types.infer_dtype(column) == "string":
        return pd.Series([function(cell) if isinstance(cell, str) else np.nan for cell in column])
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.inferred_type == "string":
        levels = map_text(pd.Series(column.cat.categories), function).dropna().unique()
        return map_text(column.astype(object), function).astype(pd.CategoricalDtype(levels))
    return column
