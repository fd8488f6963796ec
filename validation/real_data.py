"""The papers' data analyses, and R's crq on pbc: python validation/real_data.py

ACTG 398 is read from the folder named by BQR_EXTERNAL_DATA, and is left out without it.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from bqr.datasets import load
from frequentist import ClusteredSurvival, DataWarning, DependentCensoring, DetectionLimit, SemiCompeting


def ears() -> None:
    model = ClusteredSurvival("time ~ treat", load("ears"), event="event", cluster="child", link="identity")
    for inference in ("bootstrap", "perturbation"):
        fit = model.fit([0.1, 0.25, 0.5, 0.75, 0.9], inference=inference, n_resamples=20_000, seed=1)
        print(f"ears, {inference}", fit.coef.join(fit.se.add_suffix(" SE")).round(3), sep="\n")


def actg398(path: Path) -> None:
    data = pd.read_csv(path)
    data = data.assign(early=np.minimum(data["calwk"], 2), late=np.maximum(data["calwk"] - 2, 0))
    terms = ["early:double_pi", "late:double_pi"]
    model = DetectionLimit(
        "logrna ~ early + late + " + " + ".join(terms), data, cluster="patid", lower=np.log10(200)
    )
    fit = model.fit([0.25, 0.4, 0.5, 0.6, 0.7], inference=None, working="exchangeable")
    tested = {"p both": terms, "p early": terms[0], "p late": terms[1]}
    p_values = {name: fit.rank_test(each)["p_value"] for name, each in tested.items()}
    print(
        "actg398",
        fit.coef[terms].assign(**p_values, delta=fit.diagnostics["delta"]).round(3).to_string(),
        sep="\n",
    )


def bmt() -> None:
    columns = {"event": "d2", "terminal_time": "t1", "terminal_event": "d1"}
    for weighting in ("left", "right", "jump"):
        model = SemiCompeting("t2 ~ C(group)", load("bmt"), weighting=weighting, **columns)
        fit = model.fit([0.1, 0.3, 0.5], inference=None)
        print(f"bmt, {weighting}; Kendall {fit.kendall.round(2).tolist()}", fit.coef.round(2), sep="\n")


def pbc() -> None:
    frozen = pd.read_csv(Path(__file__).parents[1] / "tests/fixtures/peng_huang.csv", index_col="tau").iloc[
        :80
    ]
    model = DependentCensoring(
        "time ~ I(age / 10) + np.log(bili)",
        load("pbc"),
        event="status == 2",
        dependent="status == 1",
        kendall=0,
        step=0.01,
    )
    coef = model.fit(frozen.index, inference=None).coef
    gaps = np.abs(coef.to_numpy() - frozen.to_numpy()).max(axis=1)
    print(
        f"pbc: equal to crq at {np.sum(gaps < 1e-6)} of 80 grid points; largest difference {gaps.max():.2f}"
    )
    print(coef.loc[[0.3]].round(4))


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    ears()
    if (folder := os.environ.get("BQR_EXTERNAL_DATA")) and (path := Path(folder) / "actg398.csv").exists():
        actg398(path)
    bmt()
    pbc()
