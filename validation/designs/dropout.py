"""Designs for `DependentCensoring`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import bqr
from designs import common
from designs.design import Design
from designs.two_times import FOUR_TERMS, SIX_TERMS, TwoTimes


@dataclass(frozen=True, kw_only=True)
class Dropout(TwoTimes):
    """An event that informative dropout censors. The model is given the true copula and Kendall's tau.

    Attributes:
        spreads: How many times wider ε and ε' are where x0 is 1. Unless the second is 1, Algorithm B's model is false.
        longer_follow_up: How many times longer follow-up is where x0 is 1.
        centre_size: The patients of each centre, whose errors are alike.
    """

    spreads: tuple[float, float] = (1, 1)
    longer_follow_up: float = 1
    centre_size: int = 1

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        return self._in_centres(rng) if self.centre_size > 1 else self._patients(rng)[0]

    def truth(self, tau: float) -> dict[str, float]:
        truth = super().truth(tau)
        truth["x0"] += (self.spreads[0] - 1) * truth["Intercept"]
        return truth

    def _patients(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        """The table, and each patient's ε."""
        data, event, dropout, end = self.latent(rng)
        x = data.to_numpy()
        error = np.log(event) - x @ self.slopes
        other_error = np.log(dropout) - self.other_intercept - x @ self.other_slopes
        event = event * np.exp((self.spreads[0] - 1) * x[:, 0] * error)
        dropout = dropout * np.exp((self.spreads[1] - 1) * x[:, 0] * other_error)
        end = end * np.where(x[:, 0] == 1, self.longer_follow_up, 1)
        time = np.minimum(np.minimum(event, dropout), end)
        return data.assign(time=time, event=time == event, left=time == dropout), error

    def _in_centres(self, rng: np.random.Generator) -> pd.DataFrame:
        """Each centre draws twice its patients and keeps the frailer or the fitter half, so no margin changes."""
        size = self.centre_size
        centres = self.n // size
        data, error = replace(self, n=2 * centres * size)._patients(rng)
        ranks = error.reshape(centres, 2 * size).argsort().argsort()
        kept = ranks // size == rng.integers(2, size=(centres, 1))
        return data[kept.ravel()].assign(centre=np.repeat(np.arange(centres), size)).reset_index(drop=True)

    def model(self, data: pd.DataFrame, **options: Any) -> bqr.DependentCensoring:
        return bqr.DependentCensoring(
            self.formula,
            data,
            event="event",
            dependent="left",
            copula=self.copula,
            kendall=self.kendall,
            cluster="centre" if self.centre_size > 1 else None,
            **options,
        )


@dataclass(frozen=True, kw_only=True)
class DropoutSlopes(Dropout):
    """The same tables, where the slopes of the time to dropout are judged, under Algorithm B."""

    def truth(self, tau: float) -> dict[str, float]:
        return dict(zip(common.names(len(self.slopes)), self.other_slopes, strict=True))

    def model(self, data: pd.DataFrame, **options: Any) -> bqr.DependentCensoring:
        return super().model(data, censoring_model="aft", **options)


TWO_TERMS = {"slopes": (0.5, -0.5), "binary": 1, "copula": "gumbel"}

DESIGNS = [
    Design("dropout: four terms", "plain", Dropout(n=400, **FOUR_TERMS), tau=0.3, sets=40, resamples=40),
    Design(
        "dropout: rare events",
        "plain",
        Dropout(n=2000, **TWO_TERMS, other_intercept=-0.8, other_slopes=(0, -0.3), follow_up=(0, 3)),
        tau=0.05,
        sets=40,
        resamples=40,
    ),
    Design(
        "dropout: mostly in one arm",
        "thin",
        Dropout(n=1000, **TWO_TERMS, other_intercept=0, other_slopes=(2.2, -0.5), kendall=0.6),
        sets=40,
        resamples=40,
    ),
    Design(
        "dropout: its own slopes",
        "violated",
        DropoutSlopes(n=500, **SIX_TERMS, other_intercept=1.5),
        tau=0.25,
        part="censoring",
        sets=40,
        resamples=40,
    ),
    Design(
        "dropout: six terms, little of it",
        "plain",
        Dropout(n=500, **SIX_TERMS, other_intercept=1.1, copula="gumbel", kendall=0.6),
        sets=40,
        resamples=40,
    ),
    Design(
        "dropout: study ends, Weibull times",
        "plain",
        Dropout(
            n=800,
            slopes=(0.7, -0.7),
            binary=1,
            other_intercept=0,
            other_slopes=(1.5, 0.3),
            copula="frank",
            kendall=0.6,
            follow_up=(1, 1),
            law="extreme",
        ),
        tau=0.2,
        sets=40,
        resamples=40,
    ),
    Design(
        "dropout: of the fittest, heavy tails, follow-up by arm",
        "plain",
        Dropout(
            n=400, **FOUR_TERMS, copula="frank", kendall=-0.4, law="t3", follow_up=(0, 3), longer_follow_up=3
        ),
        tau=0.3,
        sets=40,
        resamples=40,
    ),
    Design(
        "dropout: 40 centres, skewed times",
        "plain",
        Dropout(n=400, **FOUR_TERMS, kendall=0.7, law="skewed", centre_size=10),
        tau=0.4,
        sets=40,
        resamples=40,
    ),
    Design(
        "dropout: in one arm, unequal spreads",
        "plain",
        Dropout(
            n=600, **TWO_TERMS, other_intercept=0, other_slopes=(1.8, 0), spreads=(1.3, 0.6), follow_up=(1, 6)
        ),
        tau=0.4,
        sets=40,
        resamples=40,
    ),
]
