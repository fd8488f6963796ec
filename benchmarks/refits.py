"""The bootstraps whose resamples iterate: python benchmarks/refits.py [--release CHECKOUT] [--resamples 500]

With the path of a checkout of an earlier release, Ji et al.'s estimator is timed there too, on the same data.
Times are CPU seconds on one thread, and include building the model.
"""

import argparse
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

if __name__ == "__main__":
    os.environ.update(
        OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1"
    )  # before NumPy loads

import numpy as np
import pandas as pd
from common import Timing, best_in_turn, best_time, linear_data
from scipy.special import ndtri

import bqr

_FIVE_TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]
_KENDALL = 0.4
_ROWS = 3000
_TERMS = 7
# How much longer the censoring time is, on the log scale. The more it censors, the more rounds Algorithm A takes.
_LATER = {"a quarter": 0.5, "a half": 0.0}


def combined(resamples: int = 500) -> Iterator[dict[str, Any]]:
    """The combined estimator's bootstrap beside the independence estimator's, at five taus."""
    liver = "np.log(bili) ~ I(day / 365) * trt + age + sex + edema + albumin"
    cases = {
        "pbcseq, 8 terms": (bqr.datasets.load("pbcseq"), liver, "id"),
        "2,500 × 4": (*linear_data(2500, 4), "subject"),
        "10,000 × 8": (*linear_data(10_000, 8), "subject"),
    }
    for name, (data, formula, cluster) in cases.items():
        build = partial(bqr.Longitudinal, formula, data, cluster=cluster)
        timers = {
            method: partial(_timing, build, _FIVE_TAUS, resamples, method=method, inference="bootstrap")
            for method in ("independence", "combined")
        }
        seconds = {method: timing.seconds for method, timing in best_in_turn(timers, rounds=5).items()}
        yield {"data": name, **seconds, "ratio": seconds["combined"] / seconds["independence"]}


def two_times(rows: int, terms: int, later: float = 0.5) -> tuple[pd.DataFrame, str]:
    """Log-normal times joined by Clayton's copula, with about a tenth censored independently; and the formula."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {
            f"x{k}": rng.normal(size=rows) if k % 2 else 1.0 * rng.integers(2, size=rows)
            for k in range(1, terms)
        }
    )
    formula = "time ~ " + " + ".join(data)
    x = data.to_numpy()
    first, second = -0.6 * ndtri(bqr.Copula("clayton", _KENDALL).sample(rows, rng)).T
    event = np.exp(x @ np.resize([0.3, -0.2, 0.1], terms - 1) + first)
    terminal = np.exp(later + x @ np.resize([0.1, 0.2, -0.1], terms - 1) + second)
    end = np.minimum(terminal, rng.uniform(0, 12, rows))
    seen = np.minimum(event, end)
    columns = {"event": seen == event, "dependent": seen == terminal, "died": end == terminal}
    return data.assign(time=seen, end=end, **columns), formula


def _ji(later: float = 0.5) -> Any:
    data, formula = two_times(_ROWS, _TERMS, later)
    return bqr.DependentCensoring(
        formula, data, event="event", dependent="dependent", kendall=_KENDALL, censoring_model="quantile"
    )


def _martingale(later: float = 0.5) -> Any:
    data, formula = two_times(_ROWS, _TERMS, later)
    return bqr.SemiCompeting(
        formula, data, event="event", terminal_time="end", terminal_event="died", estimator="martingale"
    )


def _timing(build: Callable[[], Any], taus: list[float], resamples: int, **options: Any) -> Timing:
    def work(count: int) -> None:
        build().fit(taus, n_resamples=count, seed=1, progress=False, **options)

    work(2)  # compiles
    return best_time(partial(work, resamples))


def algorithm_a(later: float, resamples: int) -> Timing:
    return _timing(partial(_ji, later), [0.25, 0.5], resamples)


def _in_checkout(checkout: Path | None, later: float, resamples: int) -> Timing:
    """`algorithm_a` with the bqr of another checkout."""
    if checkout is None:
        return Timing(np.nan, None)
    checkout = checkout.resolve()
    code = (
        f"import sys; sys.path[:0] = {[str(checkout), str(Path(__file__).parent)]!r}; import bqr, refits\n"
        f"assert bqr.__file__.startswith({str(checkout)!r}), 'that folder holds no bqr'\n"
        f"print(refits.algorithm_a({later}, {resamples}).seconds)"
    )
    command = [sys.executable, "-W", "ignore", "-c", code]
    return Timing(float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout), None)


def copula_models(resamples: int = 500, release: Path | None = None) -> Iterator[dict[str, Any]]:
    """Both copula models at two taus. The last column is the release's time for Algorithm A over the row's."""
    for share, later in _LATER.items():
        timers = {
            "Algorithm A, the release": partial(_in_checkout, release, later, resamples),
            "Algorithm A": partial(algorithm_a, later, resamples),
            "SemiCompeting, martingale": partial(
                _timing, partial(_martingale, later), [0.25, 0.5], resamples
            ),
        }
        timings = best_in_turn(timers, rounds=2)
        released = timings["Algorithm A, the release"].seconds
        for name, (seconds, _) in timings.items():
            work = f"{name}, {_ROWS:,} × {_TERMS}, {resamples} resamples"
            yield {
                "work": work,
                "censored dependently": share,
                "seconds": seconds,
                "speed-up": released / seconds,
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, metavar="CHECKOUT")
    parser.add_argument("--resamples", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for rows in (combined(arguments.resamples), copula_models(arguments.resamples, arguments.release)):
        print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3g}".format), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
