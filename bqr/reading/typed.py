"""Parquet and Stata files, whose columns come with names and types."""

import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bqr.reading.cells import MISSING, trim
from bqr.reading.encoding import decode, detect_encoding
from bqr.reading.layout import check_names
from frequentist.errors import DataError, DataWarning, listing, warn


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
    return _tidy(frame.drop(columns=frame.filter(regex=r"^__index_level_\d+__$").columns))


def read_stata(content: bytes, encoding: str | None, *, labels: bool) -> pd.DataFrame:
    """The table, with labelled variables as categories in the order of their codes, or else as the codes."""
    frame = _stata(content, convert_categoricals=False)
    _warn_of_extended_missing(content, frame)
    if labels:
        for name, column in _stata(content, convert_categoricals=True).select_dtypes("category").items():
            if _all_labelled(name, column):
                frame[name] = column
    if not re.match(rb"<stata_dta><header><release>(?!117)", content):
        frame = _recode(frame, encoding)
    return _tidy(frame)


def _stata(content: bytes, **options: Any) -> pd.DataFrame:
    try:
        return pd.read_stata(io.BytesIO(content), order_categoricals=False, **options)
    except Exception as error:  # pandas has no one class for damaged files
        if "not unique" in str(error):
            raise DataError(
                f"{str(error).strip().partition('. ')[0]}, so different codes would become one category. "
                "Give labels=False to keep the codes."
            ) from None
        raise DataError(f"It is a damaged Stata file ({error}). Save it again.") from error


def _all_labelled(name: str, column: pd.Series) -> bool:
    """Whether all of a variable's values have labels, or none. A mixture is refused."""
    labelled = [level for level in column.cat.categories if isinstance(level, str)]
    if 0 < len(labelled) < len(column.cat.categories):
        raise DataError(
            f"Only some values of {name!r} have labels ({listing(map(repr, labelled))}), so they may be "
            "codes for missing values and not measurements. Recode them in Stata, or give labels=False to "
            "keep every code as a number."
        )
    return bool(labelled)


def _warn_of_extended_missing(content: bytes, frame: pd.DataFrame) -> None:
    """Stata's .a to .z record why a value is absent, and one reason is a detection limit."""
    gaps = frame.isna()
    found = []
    if gaps.any(axis=None):
        raw = _stata(content, convert_categoricals=False, convert_dates=False, convert_missing=True)
        for name in frame:
            if codes := sorted(set(map(str, raw.loc[gaps[name], name])) - {".", "nan"}):
                found.append(f"{name!r} ({listing(codes)})")
    if found:
        warn(
            f"Stata's extended missing codes were read as missing in {listing(found)}. If a code stands for "
            "a value beyond a detection limit, recode it first.",
            DataWarning,
        )


def _recode(frame: pd.DataFrame, encoding: str | None) -> pd.DataFrame:
    """Before Stata 14, text is in the author's code page, which pandas takes for Latin-1."""
    texts = {cell for _, column in frame.items() for cell in column.unique() if isinstance(cell, str)}
    raw = {text: text.encode("latin-1", "replace") for text in sorted(texts) if not text.isascii()}
    page = encoding or detect_encoding(b"\n".join(raw.values()))
    recoded = {text: decode(content, page) for text, content in raw.items()}
    return frame.apply(_map_text, function=lambda text: recoded.get(text, text)) if recoded else frame


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """The names, types and missing values that the same table would have in a text file."""
    names = [trim(name) for name in frame.columns]
    check_names(names)
    return pd.DataFrame({name: _widen(frame[old]) for name, old in zip(names, frame.columns, strict=True)})


def _widen(column: pd.Series) -> pd.Series:
    """Numbers in 64 bits, and text without padding or markers for missing."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "integer":
        if any(abs(int(extreme)) > 2**53 for extreme in column.dropna().agg(["min", "max"]).dropna()):
            return pd.Series([np.nan if cell is None else str(cell) for cell in column])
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
    if kind == "boolean" and column.hasnans:
        return column.astype("boolean")
    return _map_text(column, lambda text: np.nan if (trimmed := trim(text)) in MISSING else trimmed)


def _map_text(column: pd.Series, function: Callable[[str], Any]) -> pd.Series:
    """Change the cells of a column of text, or the levels of a categorical one, keeping their order."""
    if pd.api.types.infer_dtype(column) == "string":
        return pd.Series([function(cell) if isinstance(cell, str) else np.nan for cell in column])
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.inferred_type == "string":
        levels = _map_text(pd.Series(column.cat.categories), function).dropna().unique()
        return _map_text(column.astype(object), function).astype(pd.CategoricalDtype(levels))
    return column
