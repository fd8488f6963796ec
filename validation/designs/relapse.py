"""Designs for `SemiCompeting`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bqr
from designs.design import Design
from designs.two_times import FOUR_TERMS, SIX_TERMS, TwoTimes


@dataclass(frozen=True, kw_only=True)
class Relapse(TwoTimes):
    """Relapse, which death censors; death is seen after a relapse too."""

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        data, relapse, death, end = self.latent(rng)
        last = np.minimum(death, end)
        return data.assign(
            time=np.minimum(relapse, last), event=relapse <= last, last=last, died=death <= end
        )

    def model(self, data: pd.DataFrame) -> bqr.SemiCompeting:
        return bqr.SemiCompeting(
            self.formula, data, event="event", terminal_time="last", terminal_event="died", copula=self.copula
        )


DESIGNS = [
    Design(
        "relapse: one factor",
        "plain",
        Relapse(n=400, slopes=(0.5,), other_intercept=0.8, other_slopes=(0,), binary=1),
        tau=0.3,
        sets=100,
    ),
    Design(
        "relapse: study ends",
        "plain",
        Relapse(
            n=1500,
            slopes=(0.5, 0.5, 0.5),
            other_intercept=1,
            other_slopes=(0.5, 0.5, 0.5),
            binary=3,
            kendall=0.3,
            follow_up=(3, 3),
        ),
        sets=40,
        resamples=40,
    ),
    Design("relapse: four terms", "plain", Relapse(n=600, **FOUR_TERMS), sets=40, resamples=40),
    Design(
        "relapse: six terms",
        "plain",
        Relapse(n=600, **SIX_TERMS, other_intercept=0.3, copula="gumbel", kendall=0.6),
        tau=0.3,
        sets=40,
        resamples=40,
    ),
    Design(
        "relapse: Weibull, staggered entry",
        "plain",
        Relapse(n=500, **FOUR_TERMS, law="extreme", copula="frank", follow_up=(1, 3)),
        sets=40,
        resamples=40,
    ),
    Design(
        "relapse: one arm rarely dies",
        "plain",
        Relapse(
            n=500,
            slopes=(0.5, -0.4, 0.3),
            other_intercept=0.2,
            other_slopes=(3, -0.3, 0),
            binary=1,
            copula="gumbel",
            follow_up=(2, 4),
        ),
        tau=0.4,
        sets=40,
        resamples=40,
    ),
    Design(
        "relapse: one continuous, death first",
        "plain",
        Relapse(n=500, slopes=(0.5, 0.5), other_intercept=0.3, other_slopes=(0, -0.3), binary=1),
        sets=40,
        resamples=40,
    ),
]
