"""`bqr replicate`: a paper's simulation tables, run again."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click
import pandas as pd

from bqr.cli.interrupts import stop_by_exception
from bqr.cli.options import given, make_option
from bqr.cli.report import Report, prepare_folder
from frequentist import simulation
from frequentist.display import format_table
from frequentist.errors import DataError, suggest

_KEYWORDS = ("table", "reps", "seed", "n_jobs", "checkpoint", "progress")
_AGREEING = 3  # Monte Carlo errors


@click.command(
    params=[click.Argument(["paper"]), *map(make_option, (*_KEYWORDS, "format"))],
    short_help="Run a paper's simulations again.",
    help=f"Run a paper's simulations, beside its own figures. PAPER: {', '.join(simulation.PAPERS)}.",
    epilog="\b\nExample:\n  bqr replicate fu-wang --table 1 --reps 20",
    no_args_is_help=True,
)
def replicate(paper: str, **values: Any) -> None:
    if paper not in simulation.PAPERS:
        raise DataError(f"There is no paper {paper!r}. {suggest(paper, simulation.PAPERS)}")
    if values["checkpoint"]:
        prepare_folder(Path(values["checkpoint"]))
    with nullcontext() if values["n_jobs"] == 1 else stop_by_exception():
        cells = simulation.replicate(paper, **given(values, _KEYWORDS))
    Report(_describe(cells), {"cells": cells}).deliver(values["format"])


def _describe(cells: pd.DataFrame) -> list[str]:
    paragraphs = []
    for (table, design), part in cells.groupby(["table", "design"], sort=False):
        unused = [name for name in ("options", "failed") if not part[name].astype(bool).any()]
        shown = part.drop(columns=["table", "design", "reps", *unused]).round({"z": 1})
        paragraphs.append(f"Table {table}: {design} ({part['reps'].max()} replicates)\n{format_table(shown)}")
    z = cells.loc[cells["published"].notna(), "z"]
    count = (z.abs() <= _AGREEING).sum()
    return [
        *paragraphs,
        "z is ours less the published figure, in Monte Carlo errors; NaN where the paper prints no figure.\n"
        f"{count} of {len(z)} published cells are within {_AGREEING} Monte Carlo errors.",
    ]
