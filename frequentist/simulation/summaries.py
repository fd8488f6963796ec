"""Performance measures over replicates, each with its Monte Carlo standard error."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frequentist.simulation.trial import QUANTITIES

KEYS = ("design", "estimator", "tau", "term")
MEASURES = (
    "mean",
    "bias",
    "sd",
    "mse",
    "mean_se",
    "coverage",
    "length",
    "rejection",
    "efficiency",
    "failure_rate",
)

Measure = tuple[float, float]
_UNKNOWN = (math.nan, math.nan)


def summarise(rows: pd.DataFrame, reps: int, level: float, reference: str) -> pd.DataFrame:
    """A row for each design, estimator, tau and term, with every measure and its `_mce`."""
    cells = _cells(rows, reps)
    records = []
    for (design, estimator, tau, term), cell in cells.items():
        measures = _measures(cell, level)
        rival = cells.get((design, reference, tau, term))
        if rival is not None:
            measures["efficiency"] = _efficiency(_squared_errors(rival), _squared_errors(cell))
        failed = _failed(cell)
        measures["failure_rate"] = _proportion(failed.astype(float))
        record = [design, estimator, tau, term, _truth(cell), int(reps - failed.sum())]
        records.append(record + [number for name in MEASURES for number in measures.get(name, _UNKNOWN)])
    columns = [*KEYS, "truth", "n", *(name + suffix for name in MEASURES for suffix in ("", "_mce"))]
    return pd.DataFrame(records, columns=columns).astype({"tau": float})


def _cells(rows: pd.DataFrame, reps: int) -> dict[tuple[Any, ...], dict[str, np.ndarray]]:
    """Each cell's quantities by replicate, NaN where a replicate gave none."""
    names = ["truth", *QUANTITIES]
    values, numbers = rows[names].to_numpy(dtype=float), rows["replicate"].to_numpy()
    positions: dict[tuple[Any, Any], dict[tuple[Any, Any], list[int]]] = {}
    for position, (design, estimator, tau, term) in enumerate(
        zip(*(rows[key].tolist() for key in KEYS), strict=True)
    ):
        terms = positions.setdefault((design, estimator), {})
        if isinstance(term, str):
            terms.setdefault((None if math.isnan(tau) else tau, term), []).append(position)
    cells = {}
    for run, terms in positions.items():
        # An estimator that never answered still gets a row, to show its failure rate.
        for target, where in (terms or {(None, None): []}).items():
            table = np.full((reps, len(names)), np.nan)
            table[numbers[where]] = values[where]
            cell = dict(zip(names, table.T, strict=True))
            cell["estimate"][np.isinf(cell["estimate"])] = np.nan
            cells[*run, *target] = cell
    return cells


def _truth(cell: Mapping[str, np.ndarray]) -> float:
    return float(np.fmax.reduce(cell["truth"]))


def _failed(cell: Mapping[str, np.ndarray]) -> np.ndarray:
    """A replicate fails when it lacks a quantity that some other replicate gave."""
    missing = np.isnan([cell[name] for name in QUANTITIES])
    return np.logical_or(missing[~missing.all(axis=1)].any(axis=0), missing.all(axis=0))


def _squared_errors(cell: Mapping[str, np.ndarray]) -> np.ndarray:
    return (cell["estimate"] - cell["truth"]) ** 2


def _measures(cell: Mapping[str, np.ndarray], level: float) -> dict[str, Measure]:
    lower, upper, p_value = cell["lower"], cell["upper"], cell["p_value"]

    def contains(value: float) -> np.ndarray:
        unknown = np.isnan(lower) | np.isnan(upper) | math.isnan(value)
        return np.where(unknown, np.nan, (lower <= value) & (value <= upper))

    if np.isnan(p_value).all():
        rejected = 1 - contains(0.0)
    else:
        rejected = np.where(np.isnan(p_value), np.nan, p_value < round(1 - level, 12))
    return {
        "mean": _mean(cell["estimate"]),
        "bias": _mean(cell["estimate"] - cell["truth"]),
        "sd": _sd(cell["estimate"]),
        "mse": _mean(_squared_errors(cell)),
        "mean_se": _mean(cell["std_error"]),
        "coverage": _proportion(contains(_truth(cell))),
        "length": _mean(upper - lower),
        "rejection": _proportion(rejected),
    }


def _mean(values: np.ndarray) -> Measure:
    values = values[~np.isnan(values)]
    if len(values) == 0:
        return _UNKNOWN
    if len(values) == 1 or np.isinf(values).any():
        return float(values.mean()), math.nan
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def _proportion(events: np.ndarray) -> Measure:
    events = events[~np.isnan(events)]
    if len(events) == 0:
        return _UNKNOWN
    share = float(events.mean())
    return share, math.sqrt(share * (1 - share) / len(events))


def _sd(values: np.ndarray) -> Measure:
    """The error comes from the fourth moment by the delta method, since estimates need not be normal."""
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return _UNKNOWN
    sd = float(values.std(ddof=1))
    return sd, _mean((values - values.mean()) ** 2)[1] / (2 * sd) if sd > 0 else 0.0


def _efficiency(reference: np.ndarray, own: np.ndarray) -> Measure:
    """The ratio of mean squared errors on the data sets that both answered, with a paired error."""
    both = ~np.isnan(reference + own)
    reference, own = reference[both], own[both]
    if not own.any():
        return _UNKNOWN
    ratio = float(reference.mean() / own.mean())
    return ratio, _mean(reference - ratio * own)[1] / float(own.mean())
