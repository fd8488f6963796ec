"""Made-up rows that take the place of the data in a result that is stored without them."""

import numpy as np
import pandas as pd

from frequentist.compiled import Floats
from frequentist.design.formula import Formula

_LEAST_ROWS = 5


def _round_points(column: pd.Series, count: int) -> Floats:
    """Round numbers just inside the column's range, which lie where a spline is defined but are nobody's."""
    low, high = float(column.min()), float(column.max())
    if low == high:
        return np.array([low])
    unit = 10.0 ** np.floor(np.log10(high - low) - 1)
    first, last = np.ceil(low / unit), np.floor(high / unit)
    return np.clip(np.linspace(first, last, count).round() * unit, low, high)


def stand_in_rows(formula: Formula, data: pd.DataFrame) -> pd.DataFrame:
    """A table that has every level of each factor, and spans about the range of each numeric covariate."""
    levels = {
        name: data[name].drop_duplicates().sort_values()
        for name in formula.covariates
        if formula.is_factor(name, data) or (data[name].nunique() == 2 and (data[name] % 0.5 == 0).all())
    }
    count = max([_LEAST_ROWS, *map(len, levels.values())])
    columns = {}
    for name in formula.covariates:
        values = levels[name] if name in levels else pd.Series(_round_points(data[name], count))
        columns[name] = values.iloc[np.arange(count) % len(values)].reset_index(drop=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(count))
