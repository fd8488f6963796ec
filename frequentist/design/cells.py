"""What the text in a cell may say, and how a message points at cells."""

from typing import Any

import numpy as np
import pandas as pd

from frequentist.compiled import Flags
from frequentist.errors import listing

MISSING = ("", ".", "na", "n/a", "nan", "null", "#n/a", "#null!", "<na>")
BOUND = r"[<>≤≥]=?\s*"

# What laboratories write for a value beyond an assay's range, with or without the limit after it.
_LIMIT = (
    r"(?:l?lo[dq]|u?lo[lq]|[mr]?dl|[pm]?ql|m?rl|(?:the )?(?:detection )?limit.*|detection|quantification)"
)
_BELOW = (
    r"n\.?d\.?|tnd|b[lq][lqd]|blo[dq]|bdl|bllo?q|l?lo[dq]|(?:target )?not? ?detect\w*|non-? ?detect\w*"
    rf"|undetect\w*|(?:[<≤]=?|below) ?{_LIMIT}"
)
_ABOVE = rf"a[lq][lq]|aloq|ulo?q|tntc|(?:[>≥]=?|above) ?{_LIMIT}"
_NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?"


def as_text(column: pd.Series) -> pd.Series:
    """Each cell as trimmed text, with "" for a missing one."""
    return column.astype(object).where(column.notna(), "").map(str).astype(object).str.strip()


def is_missing(text: pd.Series) -> pd.Series:
    """Which cells of a column of numbers or dates say that the value is missing."""
    return text.str.lower().isin(MISSING)


def out_of_range(text: pd.Series, side: int) -> Flags:
    """Which cells say in words that the value is below an assay's range (side -1), or above it (1)."""
    words, sign = (_BELOW, "[<≤]") if side < 0 else (_ABOVE, "[>≥]")
    pattern = rf"(?:{words})(?:[ ,:(]*(?:{sign}=? ?)?{_NUMBER}\)?)?|{sign}=? ?{_NUMBER}[ ,(]*(?:{words})\)?"
    distinct = pd.Series(text.unique(), dtype=object)
    return np.asarray(text.isin(distinct[distinct.str.fullmatch(pattern, case=False)]), dtype=bool)


def rows_at_fault(labels: pd.Index, faulty: Flags, values: Any = None) -> str:
    """The first rows at fault, by the table's own index, each with its value if values are given."""
    where = np.flatnonzero(faulty)
    first = where[:5]
    shown = [str(label) for label in labels[first]]
    if values is not None:
        cells = np.asarray(values)[first].tolist()
        shown = [f"{label} ({cell!r})" for label, cell in zip(shown, cells, strict=True)]
    more = f" and {len(where) - len(first)} more" * (len(where) > len(first))
    return f"row {shown[0]}" if len(where) == 1 else f"{len(where)} rows: {listing(shown)}{more}"
