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

_MOST_RUNS = 100


class Timing(NamedTuple):
    seconds: float
    answer: Any


def best_time(
    work: Callable[[], Any], budget: float = 0.5, clock: Callable[[], float] = time.process_time
) -> Timing:
    """The least CPU time of the runs that fit into `budget` seconds. Call `work` first if it has to be compiled."""
    times: list[float] = []
    while sum(times) < budget and len(times) < _MOST_RUNS:
        start = clock()
        answer = work()
        times.append(clock() - start)
    return Timing(min(times), answer)


def best_in_turn(timers: dict[Any, Callable[[], Timing]], rounds: int) -> dict[Any, Timing]:
    """Each timer's best over `rounds`. They take turns, so that a slow spell of the machine falls on all of them."""
    found = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    return {name: min((each[name] for each in found), key=lambda timing: timing.seconds) for name in timers}


def linear_data(rows: int, terms: int, cluster_size: int = 5) -> tuple[pd.DataFrame, str]:
    """Normal covariates and errors, with half the error's variance shared within a cluster; and the formula."""
    rng = np.random.default_rng(rows + terms)
    data = pd.DataFrame({f"x{k}": rng.normal(size=rows) for k in range(1, terms)})
    formula = "y ~ " + " + ".join(data)
    subject = np.arange(rows) // cluster_size
    error = (rng.normal(size=subject[-1] + 1)[subject] + rng.normal(size=rows)) / np.sqrt(2)
    return data.assign(y=1 + data.sum(axis=1) + error, subject=subject), formula


class Case(NamedTuple):
    """A problem as bqr gets it, and as columns of numbers for the peers."""

    formula: str
    table: pd.DataFrame
    for_peers: pd.DataFrame
    tau: float = 0.5
    weights: str | None = None


def awkward_data(rows: int, terms: int) -> dict[str, Case]:
    """Problems of the same size as `linear_data`, each with one thing that solvers find hard."""
    rng = np.random.default_rng(rows + terms)
    plain, formula = linear_data(rows, terms)
    names = [f"x{k}" for k in range(1, terms)]

    def on(covariates: np.ndarray, error: np.ndarray) -> pd.DataFrame:
        table = pd.DataFrame(covariates, columns=names)
        return pd.concat([table, (1 + table.sum(axis=1) + error).rename("y")], axis=1)

    tied = on(1.0 * (rng.random((rows, terms - 1)) < 0.3), np.round(rng.normal(size=rows)))
    heavy = on(rng.standard_t(1.5, (rows, terms - 1)), rng.standard_cauchy(rows))
    level = rng.integers(terms, size=rows)
    dummies = on(1.0 * (level[:, None] == np.arange(1, terms)), rng.normal(size=rows))
    weighted = plain.copy().assign(w=rng.lognormal(size=rows))
    # The peers take no weights, so they get each row multiplied by its own, with x0 as the intercept.
    multiplied = pd.concat([pd.Series(1.0, plain.index, name="x0"), plain], axis=1).mul(weighted["w"], axis=0)
    spoilt = plain.copy()
    spoilt.loc[rng.random(rows) < 0.02, "y"] = 1e12
    long_rows = on(rng.standard_cauchy((rows, terms - 1)), rng.normal(size=rows))
    return {
        "Tau 0.02": Case(formula, plain, plain, tau=0.02),
        "Ties": Case(formula, tied, tied),
        "Heavy tails": Case(formula, heavy, heavy),
        "Gross outliers": Case(formula, spoilt, spoilt),
        "Heavy-tailed covariates": Case(formula, long_rows, long_rows),
        "One factor": Case("y ~ C(level)", pd.DataFrame({"y": dummies["y"], "level": level}), dummies),
        "Weights": Case(formula, weighted, multiplied, weights="w"),
    }


def design_matrix(data: pd.DataFrame) -> np.ndarray:
    """The columns x0, x1, …, with ones for x0 if there is no such column."""
    columns = data.filter(regex=r"^x\d").to_numpy()
    return columns if "x0" in data else np.column_stack([np.ones(len(data)), columns])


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
