"""Effective draws a second on actg398. Each way runs in a new process, so compilation counts.

Run as a script with the name of a way, it prints that way's CPU seconds and its effective draws: the least
over the terms, summed over the taus.
"""

import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import design_matrix
from versus import actg398_model, actg398_terms

import bqr

TAUS = np.linspace(0.3, 0.86, 9)


def _effective(model: Any, step: Any = None) -> float:
    import arviz as az
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    with model:
        trace = pm.sample(
            1000, chains=4, cores=1, step=step, nuts_sampler="pymc", random_seed=1, progressbar=False
        )
    return float(az.ess(trace)["beta"].min())


def _plain(data: pd.DataFrame, tau: float) -> float:
    """What a user would write: an asymmetric Laplace about the censored quantile, built anew for each tau."""
    import pymc as pm

    x = design_matrix(data)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=x.shape[1], initval=np.linalg.lstsq(x, data["y"])[0])
        mu = pm.math.maximum(x @ beta, data["limit"].to_numpy())
        pm.AsymmetricLaplace("y", mu=mu, b=np.sqrt(tau * (1 - tau)) / 0.4, q=tau, observed=data["y"])
    return _effective(model)


def _reused_step(data: pd.DataFrame) -> float:
    """PyMC's own sampler at its best: our whitened model, one compilation, and no calibration to pay for."""
    import pymc as pm

    model = bqr.pymc_model(actg398_model(data))
    step = pm.NUTS(model=model)
    return sum(_effective(model, step) for _ in TAUS)


_WAYS: dict[str, Callable[[pd.DataFrame], float]] = {
    "nine quantiles, bqr.sample": lambda data: sum(
        bqr.sample(actg398_model(data), TAUS, seed=1, n_jobs=1).diagnostics["ess_bulk"]
    ),
    "nine quantiles, plain PyMC in a loop": lambda data: sum(_plain(data, tau) for tau in TAUS),
    "nine quantiles, our model, PyMC's NUTS compiled once": _reused_step,
}


def compare_samplers() -> Iterator[dict[str, Any]]:
    for way in _WAYS:
        output = subprocess.run([sys.executable, __file__, way], check=True, capture_output=True, text=True)
        seconds, draws = json.loads(output.stdout.splitlines()[-1])
        yield {"way": way, "cpu_seconds": seconds, "effective_draws": draws, "a_second": draws / seconds}


if __name__ == "__main__":
    table = actg398_terms(pd.read_csv(Path(os.environ["BQR_EXTERNAL_DATA"]) / "actg398.csv"))
    started = time.process_time()
    effective = _WAYS[sys.argv[1]](table)
    print(json.dumps([time.process_time() - started, effective]))
