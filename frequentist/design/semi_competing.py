"""Checks on semi-competing risks data: the order of the two times, and the strata and bandwidths."""

import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from frequentist.censoring.smoothing import default_bandwidth
from frequentist.compiled import Flags, Floats
from frequentist.design.cells import rows_at_fault
from frequentist.design.clusters import group_by, group_labels
from frequentist.design.design import Design
from frequentist.design.formula import refuse_non_finite
from frequentist.errors import DataError, DataWarning, listing, suggest, warn
from frequentist.groups import Groups

Bandwidth = float | Mapping[str, float] | None

_MOST_DISCRETE_VALUES = 5
_SMALLEST_STRATUM = 10


class Strata(NamedTuple):
    groups: Groups
    labels: list[str]
    z: Floats  # the continuous covariates over their bandwidths, (rows, covariates)
    bandwidths: dict[str, float]


def ordered_times(design: Design, event: Flags, terminal_time: str) -> tuple[Floats, Floats]:
    """The non-terminal and the terminal times, with the first equal to the second where no event was seen."""
    name, time, end = (
        design.formula.response,
        design.response,
        design.data[terminal_time].to_numpy(float, copy=True),
    )
    if design.formula.outcomes != [name] and not design.formula.is_duration:
        raise DataError(
            f"The left side must be the column of times itself, not {name!r}, so that it can be set against "
            f"{terminal_time!r}. Use `link` to transform it."
        )
    refuse_non_finite(end[None], (terminal_time,), design.labels)
    gap = np.where(np.isclose(time, end, rtol=1e-12, atol=0), 0.0, end - time)
    if np.any(gap < 0):
        raise DataError(
            f"{name!r} is later than {terminal_time!r} in {rows_at_fault(design.labels, gap < 0, time)}, but "
            "nothing can follow death or the end of follow-up. Correct those rows, or check "
            "that the two columns "
            "are not swapped and have the same unit."
        )
    if np.any(early := ~event & (gap > 0)):
        warn(
            f"{name!r} ends before {terminal_time!r} with no event in "
            f"{rows_at_fault(design.labels, early, time)}. "
            "The method has one end of follow-up for both, so these subjects count as free "
            "of the event until "
            f"{terminal_time!r}. If that is not known, censor both times at {name!r}.",
            DataWarning,
        )
    return np.where(event & (gap > 0), time, end), end


def make_strata(design: Design, bandwidth: Bandwidth) -> Strata:
    """Strata from the discrete covariates, and bandwidths for the continuous ones."""
    data, formula = design.data, design.formula
    numeric = [name for name in formula.covariates if not formula.is_factor(name, data)]
    smooth = [name for name in numeric if data[name].nunique() > _MOST_DISCRETE_VALUES]
    given = bandwidth if isinstance(bandwidth, Mapping) else dict.fromkeys(smooth, bandwidth)
    if bandwidth is not None and not given:
        raise DataError(
            "bandwidth is given, but no covariate is continuous. Leave it out, or give a dict by column."
        )
    for name, value in given.items():
        if name not in numeric:
            raise DataError(
                f"bandwidth names {name!r}, which is not a numeric covariate. {suggest(name, numeric)}"
            )
        if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
            raise DataError(f"The bandwidth of {name!r} must be a positive number; got {value!r}.")
    smooth = list(dict.fromkeys([*smooth, *given]))
    discrete = [name for name in formula.covariates if name not in smooth]
    groups = group_by(data, discrete)
    labels = group_labels(data, discrete, groups)
    if np.any(small := groups.sizes < _SMALLEST_STRATUM):
        sizes = listing(f"{labels[s]!r} has {groups.sizes[s]}" for s in np.flatnonzero(small))
        raise DataError(
            f"Each stratum needs at least {_SMALLEST_STRATUM} rows for its curves, but {sizes}. Merge rare "
            "levels, drop a factor, or smooth over a numeric covariate by naming it in `bandwidth`."
        )
    z = data[smooth].to_numpy(float).reshape(len(data), len(smooth))
    widths = {
        name: float(given.get(name) or default_bandwidth(column, len(data) / groups.count, len(smooth)))
        for name, column in zip(smooth, z.T, strict=True)
    }
    return Strata(groups, labels, z / np.array(list(widths.values())), widths)
