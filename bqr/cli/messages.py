"""The library's errors and warnings, on standard error and in the words of the command line."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bqr.cli.options import KEYWORDS, flag
from frequentist import ConvergenceWarning, DataWarning, IdentificationWarning

_PHRASES = {
    "model.sweep(tau, kendall=[0, 0.3, 0.6])": "--kendall 0,0.3,0.6",
    "bqr.sample a kendall_prior": '--kendall-prior "between(0.2, 0.6)"',
    "Truncate the prior, or make one with bqr.kendall_between": "Use between() or truncated-normal()",
    "scipy.stats.uniform": "uniform",
    ", or use bqr.read_table": ", or give --decimal",
    "by_kendall()": "by-kendall.csv, which --out writes,",
    "`diagnostics`": "diagnostics.csv, which --out writes",
    "give priors": "give --prior",
    "labels=False": "--no-labels",
    "a dict by column": "--bandwidth COLUMN=WIDTH",
    "use SemiCompeting": "use semi-competing",
    "use DependentCensoring": "use dependent-censoring",
    "response of DetectionLimit": "response of detection-limit",
    "use DetectionLimit": "use detection-limit",
    "for DetectionLimit": "for detection-limit",
}
_NAMES = "|".join(KEYWORDS)
# A keyword is told from a column or a stratum of the same name by what stands around it.
_KEYWORD = re.compile(
    rf"""`({_NAMES})`
    | (?<![\w'"-])({_NAMES})=(?=["'\[])
    | (?<![\w'"(-])(kendall|stages|step|header_row|lower|upper)=
    | ^({_NAMES})(?=\ (?:must|cannot|is|has|names)\b)
    | (?<=option\ )({_NAMES})\b
    | (?<=\()({_NAMES})(?=\)\.)""",
    re.VERBOSE,
)


def translate(message: str) -> str:
    """Put options where a message names Python's arguments."""
    for python, shell in _PHRASES.items():
        message = message.replace(python, shell)
    return _KEYWORD.sub(
        lambda match: flag(match[match.lastindex or 0]) + " " * match[0].endswith("="), message
    )


def complain(kind: str, message: str) -> None:
    from tqdm import tqdm  # its `write` steps around a progress bar

    tqdm.write(f"{kind}: {translate(message)}", file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, with no file or line, and leave out those meant for programmers."""
    shown = set()

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if (text := " ".join(str(message).split())) not in shown:
            shown.add(text)
            complain("Warning", text)

    with warnings.catch_warnings():
        for category in (DeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        for ours in (DataWarning, IdentificationWarning, ConvergenceWarning):
            warnings.simplefilter("always", ours)
        warnings.showwarning = show
        yield
