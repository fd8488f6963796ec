"""The wait for a first answer: to import, to compile in a first process, and to load that in a second.

`python benchmarks/startup.py CHECKOUT` times `bqr example ears` here and in another checkout, such as a release's.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from growth import WORK

HERE = Path(__file__).resolve().parent
_ROUNDS = 3  # the checkouts take turns, and each one's best counts


def _twice(arguments: list[str], cache: str, checkout: Path = HERE.parent) -> dict[str, float]:
    """The seconds of two processes in turn, which keep what they compile in `cache`."""
    environment = os.environ | {
        "NUMBA_CACHE_DIR": cache,
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
        "PYTHONPATH": os.pathsep.join([str(checkout), str(HERE)]),
    }
    seconds = {}
    for process in ("first_process", "second_process"):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments], check=True, env=environment, cwd=cache, capture_output=True
        )
        seconds[process] = time.perf_counter() - start
    return seconds


def example(checkout: Path = HERE.parent) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        return _twice(["-m", "bqr", "example", "ears"], cache, checkout)


def startup() -> Iterator[dict[str, Any]]:
    """The models run in turn on one new cache, so the first pays for the solver that all share."""
    programs = {"import bqr": "import bqr", "import a model": "from bqr import Longitudinal"} | {
        name: f"from growth import WORK; WORK[{name!r}][1](500).fit(n_resamples=20, seed=1)" for name in WORK
    }
    with tempfile.TemporaryDirectory() as cache:
        for name, code in programs.items():
            yield {"work": name, **_twice(["-c", code], cache)}


if __name__ == "__main__":
    checkouts = [each.resolve() for each in (HERE.parent, *map(Path, sys.argv[1:]))]
    runs = pd.DataFrame(
        {"checkout": each.name, **example(each)} for _ in range(_ROUNDS) for each in checkouts
    )
    print(runs.round(1), runs.groupby("checkout").min().round(1), sep="\n\n")
