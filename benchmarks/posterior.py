"""Effective draws a second at nine quantiles of actg398, each way in a new process, so compilation counts.

Run as a script with "bqr", "pymc" or "nutpie", it prints that way's seconds and least effective sample size.
"""

import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import design_matrix
from versus import actg398_model, actg398_terms

import bqr

TAUS = np.linspace(0.3, 0.86, 9)
_WAYS = {
    "bqr": "bqr.sample, calibrated",
    "pymc": "plain PyMC model in a loop, PyMC's NUTS",
    "nutpie": "plain PyMC model in a loop, nutpie",
}


def _plain(data: pd.DataFrame, sampler: str) -> list[float]:
    """What a user would write: an asymmetric Laplace about the censored quantile, built anew for each tau."""
    import arviz as az
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    x, sizes = design_matrix(data), []
    for tau in TAUS:
        with pm.Model():
            beta = pm.Normal("beta", 0, 10, shape=x.shape[1], initval=np.linalg.lstsq(x, data["y"])[0])
            mu = pm.math.maximum(x @ beta, data["limit"].to_numpy())
            pm.AsymmetricLaplace("y", mu=mu, b=np.sqrt(tau * (1 - tau)) / 0.4, q=tau, observed=data["y"])
            trace = pm.sample(1000, chains=4, cores=1, nuts_sampler=sampler, random_seed=1, progressbar=False)
        sizes.append(float(az.ess(trace)["beta"].min()))
    return sizes


def compare_samplers() -> Iterator[dict[str, Any]]:
    for way, label in _WAYS.items():
        output = subprocess.run([sys.executable, __file__, way], check=True, capture_output=True, text=True)
        seconds, draws = json.loads(output.stdout.splitlines()[-1])
        yield {"way": label, "cpu_seconds": seconds, "effective_draws": draws, "a_second": draws / seconds}


if __name__ == "__main__":
    table = actg398_terms(pd.read_csv(Path(os.environ["BQR_EXTERNAL_DATA"]) / "actg398.csv"))
    started = time.process_time()
    if sys.argv[1] == "bqr":
        effective = list(bqr.sample(actg398_model(table), TAUS, seed=1, n_jobs=1).diagnostics["ess_bulk"])
    else:
        effective = _plain(table, sys.argv[1])
    print(json.dumps([time.process_time() - started, sum(effective)]))
