"""Run the benchmarks: python benchmarks/run.py [PART ...]

It needs the extra `benchmark`, and R with quantreg. Parts that use actg398 run only if the folder named
by BQR_EXTERNAL_DATA holds actg398.csv.
"""

import argparse
import os
import warnings
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path
from typing import Any


def main() -> None:
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # before NumPy loads, and for R too
    import growth
    import pandas as pd
    import posterior
    import reading
    import startup
    import versus

    trial = Path(os.environ.get("BQR_EXTERNAL_DATA", "")) / "actg398.csv"
    parts: dict[str, Callable[[], Iterable[Any]]] = {
        "fit": lambda: chain(versus.one_fit(1_000_000), versus.one_fit(100_000)),
        "bootstrap": lambda: chain(versus.bootstrap(2000, 6), versus.bootstrap(20_000, 10)),
        "paths": lambda: chain(versus.many_quantiles(), versus.peng_huang(), versus.algorithm_a()),
        "powell": lambda: versus.powell(pd.read_csv(trial)),
        "threads": versus.two_cores,
        "growth": growth.growth,
        "posterior": posterior.compare_samplers,
        "startup": startup.startup,
        "reading": reading.reading,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    for name in chosen:
        if name in ("powell", "posterior") and not trial.exists():
            print(f"\n{name}: skipped, as there is no actg398.csv in BQR_EXTERNAL_DATA")
        else:
            table = pd.DataFrame(parts[name]())
            print(f"\n{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)


if __name__ == "__main__":
    main()
