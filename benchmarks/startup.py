"""The time to import, and to compile each model's loops in a first process and load them in a second."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from growth import WORK


def _seconds(code: str, cache: str) -> float:
    start, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment, cwd=Path(__file__).parent)
    return time.perf_counter() - start


def startup() -> Iterator[dict[str, Any]]:
    """The models run in turn on one new cache, so the first pays for the solver that all share."""
    programs = {"import bqr": "import bqr", "import a model": "from bqr import Longitudinal"} | {
        name: f"from growth import WORK; WORK[{name!r}][1](500).fit(n_resamples=20, seed=1)" for name in WORK
    }
    with tempfile.TemporaryDirectory() as cache:
        for name, code in programs.items():
            yield {
                "work": name,
                "first_process": _seconds(code, cache),
                "second_process": _seconds(code, cache),
            }
