"""The posterior against the bootstrap on every bundled data set: python validation/agreement.py"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import bqr
from bqr.datasets import load


def cases() -> dict[str, tuple[Any, list[float], dict[str, Any]]]:
    """By data set: the model, the taus, and the arguments of the frequentist fit that the posterior matches."""
    uti = load("uti")
    uti["lower"] = np.log10(uti["rna"].where(uti["cens"] == 1, 50))
    quartiles, bootstrap = [0.25, 0.5, 0.75], {"inference": "bootstrap"}
    return {
        "ears": (
            bqr.ClusteredSurvival(
                "time ~ treat", load("ears"), event="event", cluster="child", link="identity"
            ),
            [0.1, *quartiles, 0.9],
            {},
        ),
        "retinopathy": (
            bqr.ClusteredSurvival("futime ~ trt", load("retinopathy"), event="status", cluster="id"),
            [0.1, 0.2, 0.3],
            {},
        ),
        "orthodont": (
            bqr.Longitudinal("distance ~ I(age - 11) * Sex", load("orthodont"), cluster="Subject"),
            quartiles,
            bootstrap | {"method": "independence"},
        ),
        "uti": (
            bqr.DetectionLimit(
                "np.log10(rna) ~ np.log1p(month)", uti, cluster="id", lower="lower", upper=np.log10(750_000)
            ),
            quartiles,
            bootstrap,
        ),
        "bmt": (
            bqr.SemiCompeting(
                "t2 ~ C(group)", load("bmt"), event="d2", terminal_time="t1", terminal_event="d1"
            ),
            [0.1, 0.2, 0.3],
            {},
        ),
        "colon": (
            bqr.SemiCompeting(
                "rtime ~ rx", load("colon"), event="recur", terminal_time="dtime", terminal_event="death"
            ),
            [0.1, 0.2, 0.3],
            {},
        ),
        "pbc": (
            bqr.DependentCensoring(
                "time ~ I(age / 10) + np.log(bili)",
                load("pbc"),
                event="status == 2",
                dependent="status == 1",
                kendall=0.3,
            ),
            [0.1, 0.3, 0.5],
            {},
        ),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {
        name: bqr.compare(
            fit=model.fit(taus, seed=1, **options), posterior=bqr.sample(model, taus, seed=1, n_resamples=500)
        ).agreement()
        for name, (model, taus, options) in cases().items()
    }
    table = pd.concat(tables, names=["data"]).reset_index(level=0).drop(columns=["method", "reference"])
    spans = table.groupby("data", sort=False).agg(
        coefficients=("term", "size"),
        largest_difference=("difference", lambda values: values.abs().max()),
        least_ratio=("se_ratio", "min"),
        greatest_ratio=("se_ratio", "max"),
        flagged=("disagree", "sum"),
        spread_not_checked=("note", lambda notes: (notes != "").sum()),
    )
    print(spans.round(2).to_string(), table[table["disagree"]].round(2).to_string(index=False), sep="\n\n")
