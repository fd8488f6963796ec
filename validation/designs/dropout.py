"""Designs for `DependentCensoring`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bqr
from designs import common
from designs.design import Design
from designs.two_times import FOUR_TERMS, SIX_TERMS, TwoTimes


@dataclass(frozen=True, kw_only=True)
class Dropout(TwoTimes):
    """An event that informative dropout censors. The model is given the true copula and Kendall's tau."""

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        data, event, dropout, end = self.latent(rng)
        time = np.minimum(np.minimum(event, dropout), end)
        return data.assign(time=time, event=time == event, left=time == dropout)

    def model(self, data: pd.DataFrame, **options: str) -> bqr.DependentCensoring:
        return bqr.DependentCensoring(
            self.formula,
            data,
            event="event",
            dependent="left",
            copula=self.copula,
            kendall=self.kendall,
            **options,
        )


@dataclass(frozen=True, kw_only=True)
class DropoutSlopes(Dropout):
    """The same tables, where the slopes of the time to dropout are judged, under Algorithm B."""

    def truth(self, tau: float) -> dict[str, float]:
        return dict(zip(common.names(len(self.slopes)), self.other_slopes, strict=True))

    def model(self, data: pd.DataFrame, **options: str) -> bqr.DependentCensoring:
        return super().model(data, censoring_model="aft", **options)


TWO_TERMS = {"slopes": (0.5, -0.5), "binary": 1, "copula": "gumbel"}

DESIGNS = [
    Design("dropout: four terms", "plain", Dropout(n=400, **FOUR_TERMS), tau=0.3, sets=100),
    Design(
        "dropout: rare events",
        "plain",
        Dropout(n=2000, **TWO_TERMS, other_intercept=-0.8, other_slopes=(0, -0.3), follow_up=(0, 3)),
        tau=0.05,
        sets=60,
    ),
    Design(
        "dropout: mostly in one arm",
        "thin",
        Dropout(n=1000, **TWO_TERMS, other_intercept=0, other_slopes=(2.2, -0.5), kendall=0.6),
        sets=60,
    ),
    Design(
        "dropout: its own slopes",
        "violated",
        DropoutSlopes(n=500, **SIX_TERMS, other_intercept=1.5),
        tau=0.25,
        sets=60,
        part="censoring",
    ),
]
