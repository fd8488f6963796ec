"""Coverage of the calibrated and the raw 95% posterior intervals, through `bqr.sample`.

python validation/posterior_coverage.py [--reps N] [--checkpoint FOLDER] [MODEL ...]
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import bqr
from bqr import simulation

SEED = 2026

# For each model: its design at a given tau, and the model of one data set.
DESIGNS: dict[str, tuple[Callable[[float], Any], Callable[[pd.DataFrame], bqr.Model]]] = {
    "Longitudinal": (
        lambda tau: simulation.WangFygenson(case=2, n=50, beta=1.0, tau=tau),
        lambda data: bqr.Longitudinal("latent ~ x + z", data, cluster="subject"),
    ),
    "DetectionLimit": (
        lambda tau: simulation.WangFygenson(case=2, n=50, beta=1.0, censoring=0.2, tau=tau),
        lambda data: bqr.DetectionLimit("y ~ x + z", data, cluster="subject", lower="limit"),
    ),
    "ClusteredSurvival": (
        lambda tau: simulation.YinCai(n=50, size=5, rho=0.5, censoring=0.2),
        lambda data: bqr.ClusteredSurvival(
            "time ~ z", data, event="event", cluster="cluster", link="identity"
        ),
    ),
    "SemiCompeting": (
        lambda tau: simulation.Hsieh(n=100, kendall=0.5, tau=tau),
        lambda data: bqr.SemiCompeting(
            "time ~ z", data, event="event", terminal_time="terminal_time", terminal_event="terminal_event"
        ),
    ),
    "DependentCensoring": (
        lambda tau: simulation.Ji(n=200),
        lambda data: bqr.DependentCensoring(
            "time ~ z1 + z2", data, event="event", dependent="dependent", kendall=0.576
        ),
    ),
}


def _both(data: pd.DataFrame, name: str, tau: float, seed: int) -> pd.DataFrame:
    posterior = bqr.sample(
        DESIGNS[name][1](data), tau, seed=seed, draws=500, chains=2, n_resamples=200, n_jobs=1, progress=False
    )
    raw = posterior.raw.summary()
    both = pd.concat([posterior.summary(), raw.assign(term="raw " + raw["term"])])
    return both[["tau", "term", "estimate", "std_error", "lower", "upper"]]


def coverage(name: str, tau: float, reps: int, checkpoint: Path | None) -> pd.DataFrame:
    design = DESIGNS[name][0](tau)
    known = {term: value for term, value in design.truth(tau).items() if not term.startswith("censoring")}
    truth = {prefix + term: value for term, value in known.items() for prefix in ("", "raw ")}
    folder = checkpoint / f"{name}-{tau}" if checkpoint else None
    rows = bqr.study(
        design, partial(_both, name=name, tau=tau), reps=reps, truth=truth, seed=SEED, checkpoint=folder
    )
    table = rows.summary().set_index("term")
    terms = [term for term in table.index if not term.startswith("raw ")]
    found = table.loc[terms, ["n", "bias", "sd", "mean_se", "coverage"]].rename(
        columns={"coverage": "calibrated"}
    )
    return found.assign(raw=table.loc[[f"raw {term}" for term in terms], "coverage"].to_numpy())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(DESIGNS))
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--checkpoint", type=Path)
    arguments = parser.parse_args()
    for model in arguments.models:
        for level in (0.5, 0.9):
            result = coverage(model, level, arguments.reps, arguments.checkpoint)
            print(f"\n{model}, tau {level}\n{result.round(3).to_string()}", flush=True)
