"""R's rds and RData files. Only data frames are taken from them, and no R code is run."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqr.reading.labelled import warn_of_missing_codes, whole_numbers, with_labels
from bqr.reading.layout import check_names
from bqr.reading.typed import tidy
from frequentist.errors import DataError, DataWarning, listing, suggest, warn

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}


class _Frame(NamedTuple):
    columns: Mapping[str, Any]
    attributes: Mapping[str, Any]


class _Labelled(NamedTuple):
    """A variable that the package haven read from Stata, SPSS or SAS."""

    codes: Any
    attributes: Mapping[str, Any]


def read_r(content: bytes, name: str | None, encoding: str | None, *, labels: bool) -> pd.DataFrame:
    """The file's one data frame, or the one that is named."""
    stored = _objects(content, encoding)
    objects = stored if isinstance(stored, dict) else {"": stored}
    frames = {
        str(key): each
        for key, each in objects.items()
        if isinstance(each, _Frame) and isinstance(each.columns, Mapping)
    }
    if not frames:
        raise DataError("It holds no data frame. In R, save one with saveRDS(as.data.frame(x), file).")
    if name is None and len(frames) > 1:
        raise DataError(
            f"It holds several data frames: {listing(map(repr, frames), 12)}. Name one with the option sheet."
        )
    if name is not None and name not in frames:
        remedy = "Leave out the option sheet." if "" in frames else suggest(name, frames)
        raise DataError(f"It has no data frame named {name!r}. {remedy}")
    return _table(frames[next(iter(frames)) if name is None else name], labels=labels)


def _objects(content: bytes, encoding: str | None) -> Any:
    import rdata

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _Frame,
        "factor": _factor,
        "ordered": _factor,
        "Date": lambda days, _: _moments(_floats(days) * _SECONDS["days"]),
        "POSIXct": _date_times,
        "difftime": _durations,
        "integer64": _long_integers,
        "haven_labelled": _Labelled,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes such as tibble, which are read as what they extend
            parsed = rdata.parser.parse_data(
                content, extension=".rda" if content.startswith(b"RD") else ".rds"
            )
            return rdata.conversion.convert(
                parsed, classes, default_encoding=encoding or parsed.extra.encoding or "utf-8"
            )
    except Exception as error:  # rdata has no one class for what it cannot read
        raise DataError(
            f"It is R data that cannot be read here ({type(error).__name__}: {error}). In R, save the data "
            "frame alone with saveRDS or write.csv."
        ) from error


def _table(frame: _Frame, *, labels: bool) -> pd.DataFrame:
    check_names([str(name) for name in frame.attributes.get("names", [])])
    columns, nested = {}, []
    row_names = np.asarray(frame.attributes.get("row.names", []))
    if row_names.dtype.kind in "UO":
        columns["column_1"] = pd.Series(row_names.tolist())  # as from write.csv
    for name, values in frame.columns.items():
        if isinstance(values, _Labelled):
            columns[str(name)] = _from_haven(str(name), values, labels=labels)
        elif isinstance(values, _Frame | list | dict) or np.shape(values)[1:] not in ((), (1,)):
            nested.append(repr(str(name)))
        else:
            columns[str(name)] = _column(values)
    if nested:
        warn(f"Columns that hold a list or a matrix were left out: {listing(nested)}.", DataWarning)
    if any(isinstance(cell, bytes) for each in columns.values() if each.dtype == object for cell in each):
        raise DataError(
            "Its text is not UTF-8. Give the encoding that it was saved in, such as encoding='cp1252'."
        )
    return tidy(pd.DataFrame(columns))


def _column(values: Any) -> pd.Series:
    if isinstance(values, pd.Series | pd.Categorical):
        return pd.Series(values).reset_index(drop=True)
    values = np.ma.ravel(values if isinstance(values, np.ndarray) else np.asarray(values))
    if values.dtype.kind in "fi":
        return whole_numbers(pd.Series(_floats(values)))
    return pd.Series(values.tolist())


def _from_haven(name: str, variable: _Labelled, *, labels: bool) -> pd.Series:
    codes = _column(variable.codes)
    declared = codes.isin(np.asarray(variable.attributes.get("na_values", [])).tolist())
    if "na_range" in variable.attributes:
        declared |= codes.between(*variable.attributes["na_range"])
    warn_of_missing_codes("The codes that SPSS declares missing", {name: codes[declared].unique().tolist()})
    codes = codes.mask(declared)
    named: Any = variable.attributes.get("labels")  # rdata gives a vector with names as an xarray
    if not labels or not hasattr(named, "coords"):
        return codes
    texts = np.asarray(named.coords[named.dims[0]]).tolist()
    return with_labels(name, codes, dict(zip(np.asarray(named).tolist(), texts, strict=True)))


def _floats(values: Any) -> Any:
    """Numbers with NaN for R's NA, which rdata masks among integers."""
    with np.errstate(invalid="ignore"):  # NA is a signalling NaN
        return np.ma.filled(np.ma.asarray(values).astype(float), np.nan) + 0.0


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = pd.Series(np.asarray(attributes["levels"]).tolist(), dtype=object)
    if any(isinstance(level, bytes) for level in levels):
        raise UnicodeError("a factor's levels are not UTF-8, and need the option encoding")
    values = levels.reindex(_floats(codes) - 1)
    return pd.Categorical(values.tolist(), levels.dropna().tolist())


def _moments(seconds: Any) -> pd.Series:
    return pd.Series((seconds * 1e6).round().astype("datetime64[us]"))


def _date_times(seconds: Any, attributes: Mapping[str, Any]) -> pd.Series:
    """The time on the clock of the column's own zone, as R prints it. With no zone, it is UTC."""
    zone = str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC"
    return _moments(_floats(seconds)).dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)


def _durations(values: Any, attributes: Mapping[str, Any]) -> pd.Series:
    seconds = _floats(values) * _SECONDS[str(attributes["units"][0])]
    return pd.Series((seconds * 1e6).round().astype("timedelta64[us]"))


def _long_integers(values: Any, _: Mapping[str, Any]) -> pd.Series:
    """The package bit64 keeps integers in the bits of floats, with the least one for NA."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
