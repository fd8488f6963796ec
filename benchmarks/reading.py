"""The time and memory of `read_table`, beside the bare parser of the same file."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_REPEATS = 3
# Each reading has a process to itself, in which the libraries are loaded before the clock starts.
_PROGRAM = """
import re, sys, time
import pandas, python_calamine
from bqr.reading import read_table

def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024

path, before, start = sys.argv[1], peak(), time.process_time()
{work}
print(time.process_time() - start, peak() - before)
"""


def _visits(rows: int) -> pd.DataFrame:
    """Identifiers, labels, dates, counts, rounded and unrounded measurements, and some gaps."""
    rng = np.random.default_rng(rows)
    return pd.DataFrame(
        {
            "id": np.arange(rows) // 5,
            "arm": rng.choice(["placebo", "low dose", "high dose"], rows),
            "day": np.datetime64("2020-01-01") + rng.integers(1000, size=rows).astype("timedelta64[D]"),
            "age": rng.integers(18, 90, rows),
            "weight": np.where(rng.random(rows) < 0.05, np.nan, rng.normal(75, 12, rows).round(1)),
            "marker": rng.lognormal(size=rows),
            "time": rng.exponential(10, rows).round(4),
            "event": rng.integers(2, size=rows),
        }
    )


def _measure(work: str, path: Path) -> np.ndarray:
    """The least CPU seconds, and megabytes added to the peak of resident memory. It needs Linux."""
    command = [sys.executable, "-c", _PROGRAM.format(work=work), str(path)]
    runs = [subprocess.run(command, check=True, capture_output=True).stdout.split() for _ in range(_REPEATS)]
    return np.array(runs, dtype=float).min(axis=0)


def reading() -> Iterator[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        plain, european, workbook = (Path(folder, name) for name in ("a.csv", "b.csv", "c.xlsx"))
        table = _visits(1_000_000)
        table.to_csv(plain, index=False)
        table.assign(arm='"' + table["arm"] + '"').to_csv(
            european, index=False, sep=";", decimal=",", quoting=3
        )
        _visits(50_000).to_excel(workbook, index=False)
        for name, path, peer in [
            ("CSV, 1,000,000 rows", plain, "pandas.read_csv(path)"),
            ("the same, quotes and decimal commas", european, "pandas.read_csv(path, sep=';', decimal=',')"),
            (
                "xlsx, 50,000 rows",
                workbook,
                "python_calamine.load_workbook(path).get_sheet_by_index(0).to_python()",
            ),
        ]:
            ours, theirs = _measure("read_table(path)", path), _measure(peer, path)
            yield {
                "file": name,
                "seconds": ours[0],
                "peer_seconds": theirs[0],
                "time_ratio": ours[0] / theirs[0],
                "megabytes": ours[1],
                "peer_megabytes": theirs[1],
                "memory_ratio": ours[1] / theirs[1],
            }
