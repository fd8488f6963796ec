"""Designs that strain a likelihood more than an estimating equation: gross outliers, and a quantile mostly hidden."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bqr
from designs import common
from designs.design import Design
from designs.repeated import Visits


@dataclass(frozen=True, kw_only=True)
class Miscoded(Visits):
    """A `share` of the responses, at random, were typed as 9999."""

    share: float

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        data = super().__call__(rng)
        return data.assign(y=data["y"].mask(rng.random(len(data)) < self.share, 9999))

    def truth(self, tau: float) -> dict[str, float]:
        return super().truth(tau / (1 - self.share))


@dataclass(frozen=True, kw_only=True)
class Floor:
    """y = max(x + ε, 0) in independent rows, with x and ε standard normal: half of them are at the limit."""

    n: int

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        x, error = rng.standard_normal((2, self.n))
        return pd.DataFrame({"x0": x, "y": np.maximum(x + error, 0)})

    def truth(self, tau: float) -> dict[str, float]:
        return common.coefficients(common.quantile("normal", tau), [1.0])

    def model(self, data: pd.DataFrame) -> bqr.DetectionLimit:
        return bqr.DetectionLimit("y ~ x0", data, lower=0)


DESIGNS = [
    Design("visits: 2% gross outliers", "plain", Miscoded(subjects=60, share=0.02), tau=0.75, sets=200),
    Design("visits: 6 subjects", "thin", Visits(subjects=6), sets=200),
    Design("assay: 100 rows, mostly hidden", "thin", Floor(n=100), tau=0.25, sets=200),
    Design("assay: 200 rows, half hidden", "plain", Floor(n=200), sets=200),
]
