"""The counts at the foot of a table."""

from typing import Any

import numpy as np

from frequentist.compiled import Floats
from frequentist.design.weights import effective_size

_OTHER_ENDINGS = {"dependent": "Dependent censorings", "terminal_event": "Terminal events"}


def count_rows(model: Any, censored: Floats | None = None) -> dict[str, int]:
    """Rows, clusters, and events or values beyond a limit, all unweighted. `censored` replaces the model's own."""
    design = model.design
    side = model.recorded_response()[1] if censored is None else censored
    counts = {"Observations": len(design.y)}
    if not design.clusters.singletons:
        counts["Clusters"] = design.clusters.count
    if design.weights is not None:
        counts["Effective sample size"] = round(effective_size(design.weights))
    if "event" not in design.derived:
        beyond = {
            "Below the limit": np.count_nonzero(side < 0),
            "Above the limit": np.count_nonzero(side > 0),
        }
        return counts | {name: int(count) for name, count in beyond.items() if count}
    counts["Events"] = int(np.sum(side == 0))
    for role, name in _OTHER_ENDINGS.items():
        if role in design.derived and censored is None:
            counts[name] = int(design.derived[role].sum())
    return counts
