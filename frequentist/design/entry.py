"""Start-stop rows, which a survival model would take for so many subjects followed from time 0."""

import numpy as np
from pandas.api import types

from frequentist.design.table import Table
from frequentist.errors import DELAYED_ENTRY, DataWarning, warn

_FEWEST_ROWS = 5
_SHARE = 0.9  # of the rows that start after 0; some may follow a gap or a row that was removed


def warn_of_start_stop_rows(table: Table, time: str) -> None:
    """Look for a column that lies below the time, and goes on where the row above has stopped."""
    stop = table.columns[time].to_numpy()
    for name, column in table.frame_as_given().items():
        if name == time or not types.is_numeric_dtype(column) or types.is_complex_dtype(column):
            continue
        start = column.to_numpy(float, na_value=np.nan)
        late = start[1:] > 0
        if late.sum() < _FEWEST_ROWS or np.any(start >= stop):
            continue
        if np.mean(start[1:][late] == stop[:-1][late]) >= _SHARE:
            warn(
                f"Column {name!r} goes on where {time!r} ends in the row above, so these look like start-stop "
                f"rows. Each is taken to be at risk from time 0, which makes the quantiles too long. {DELAYED_ENTRY}",
                DataWarning,
            )
            return
