"""Designs for `ClusteredSurvival`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bqr
from designs import common
from designs.design import Design


@dataclass(frozen=True, kw_only=True)
class Paired:
    """Clustered times with log T = x'slopes + 0.8 ε.

    Attributes:
        binary: How many of the covariates are binary.
        follow_up: The range over which follow-up is uniform.
        longer: How many times as long follow-up is where x0 is 1.
        size: The rows of a cluster.
    """

    n: int
    slopes: tuple[float, ...]
    binary: int
    follow_up: tuple[float, float]
    longer: float = 1.0
    size: int = 2
    correlation: float = 0.5
    law: str = "normal"
    estimator: str = "yin-cai"

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        data = common.covariates(rng, self.n, len(self.slopes), self.binary)
        cluster = np.arange(self.n) // self.size
        error = common.from_normal(self.law, common.exchangeable(rng, cluster, self.correlation))
        time = np.exp(data.to_numpy() @ self.slopes + 0.8 * error)
        end = rng.uniform(*self.follow_up, self.n)
        end[data["x0"] == 1] *= self.longer
        return data.assign(time=np.minimum(time, end), event=time <= end, id=cluster)

    def truth(self, tau: float) -> dict[str, float]:
        return common.coefficients(0.8 * common.quantile(self.law, tau), self.slopes)

    def model(self, data: pd.DataFrame) -> bqr.ClusteredSurvival:
        formula = common.formula("time", len(self.slopes))
        return bqr.ClusteredSurvival(formula, data, event="event", cluster="id", estimator=self.estimator)


THREE_FACTORS = {"n": 600, "slopes": (0.7, 0.7, 0.7), "binary": 3}
SIX_TERMS = {
    "n": 800,
    "slopes": (0.5, -0.3, 0.3, -0.5, 0.3, 0.4),
    "binary": 3,
    "follow_up": (1, 3),
    "law": "t3",
}

DESIGNS = [
    Design("pairs: long follow-up", "plain", Paired(**THREE_FACTORS, follow_up=(0, 30))),
    Design("pairs: study ends, factors", "plain", Paired(**THREE_FACTORS, follow_up=(5.5, 5.5))),
    Design(
        "pairs: study ends, continuous", "plain", Paired(n=600, slopes=(0.7, 0.7), binary=1, follow_up=(2, 5))
    ),
    Design(
        "pairs: near the last follow-up",
        "thin",
        Paired(n=100, slopes=(0.5,), binary=1, follow_up=(1.9, 1.9)),
        sets=100,
    ),
    Design(
        "pairs: follow-up differs by arm",
        "violated",
        Paired(n=300, slopes=(0.0,), binary=1, follow_up=(0, 3), longer=4),
        sets=100,
    ),
    Design(
        "pairs: staggered entry",
        "plain",
        Paired(n=600, slopes=(0.7, 0.7), binary=1, follow_up=(0, 4)),
        sets=100,
    ),
    Design(
        "pairs: a cell at the very end",
        "plain",
        Paired(n=600, slopes=(0.7, 0.7), binary=2, follow_up=(4, 4)),
        sets=100,
    ),
    Design("pairs: six terms, heavy tails", "plain", Paired(**SIX_TERMS), tau=0.4, sets=100),
    Design(
        "pairs: the same by Peng & Huang",
        "plain",
        Paired(**SIX_TERMS, estimator="peng-huang"),
        tau=0.4,
        sets=100,
    ),
    Design(
        "pairs: rare events, low tau",
        "plain",
        Paired(n=2000, slopes=(0.5, 0.8), binary=1, follow_up=(0.3, 0.6), law="extreme"),
        tau=0.1,
        sets=100,
    ),
    Design(
        "pairs: twenty centres, skewed",
        "plain",
        Paired(n=400, slopes=(0.7, 0.5), binary=1, follow_up=(2, 4), size=20, correlation=0.2, law="skewed"),
        sets=100,
    ),
]
