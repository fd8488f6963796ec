"""Data, clocks and the bridge to R that the benchmarks share."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Timing(NamedTuple):
    seconds: float
    answer: Any


def best_time(work: Callable[[], Any], budget: float = 1.5) -> Timing:
    """The least wall time of repeated runs, after one that warms up. A run over `budget` is not repeated."""
    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < budget and len(times) < 30):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return Timing(min(times[1:]), answer)


def linear_data(rows: int, terms: int, cluster_size: int = 5) -> tuple[pd.DataFrame, str]:
    """Normal covariates and errors, with half the error's variance shared within a cluster; and the formula."""
    rng = np.random.default_rng(rows + terms)
    data = pd.DataFrame({f"x{k}": rng.normal(size=rows) for k in range(1, terms)})
    formula, subject = "y ~ " + " + ".join(data), np.arange(rows) // cluster_size
    error = (rng.normal(size=subject[-1] + 1)[subject] + rng.normal(size=rows)) / np.sqrt(2)
    return data.assign(y=1 + data.sum(axis=1) + error, subject=subject), formula


def design_matrix(data: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(data)), data.filter(regex=r"^x\d")])


def check_loss(data: pd.DataFrame, beta: Any, tau: float = 0.5) -> float:
    residuals = data["y"].to_numpy() - design_matrix(data) @ np.ravel(beta)
    return float(residuals @ (tau - (residuals < 0)))


def in_r(job: str, data: pd.DataFrame) -> dict[str, Timing]:
    """Run one job of peers.R on this table, which travels as raw doubles."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        data.to_numpy(float).T.tofile(path)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), job, str(path), *data.columns]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    found = [json.loads(line) for line in lines]
    return {name: Timing(seconds, np.array(answer, float)) for name, seconds, answer in found}
