"""Two times that a copula joins: what the designs for both copula models start from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from designs import common
from frequentist.censoring.copulas import Copula


@dataclass(frozen=True, kw_only=True)
class TwoTimes:
    """log T = x'slopes + ε for the event, and log D = other_intercept + x'other_slopes + ε' for the other time.

    Attributes:
        binary: How many of the covariates are binary.
        copula: The family that joins the survival functions of ε and ε'.
        follow_up: The range over which independent censoring is uniform.
    """

    n: int
    slopes: tuple[float, ...]
    other_intercept: float
    other_slopes: tuple[float, ...]
    binary: int
    copula: str = "clayton"
    kendall: float = 0.5
    follow_up: tuple[float, float] = (0, 12)
    law: str = "normal"

    @property
    def formula(self) -> str:
        return common.formula("time", len(self.slopes))

    def latent(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
        """The covariates, T, D and the end of follow-up."""
        data = common.covariates(rng, self.n, len(self.slopes), self.binary)
        survivals = Copula(self.copula, self.kendall).sample(self.n, rng).T
        error, other_error = common.quantile(self.law, 1 - survivals)
        time = np.exp(data.to_numpy() @ self.slopes + error)
        other = np.exp(self.other_intercept + data.to_numpy() @ self.other_slopes + other_error)
        return data, time, other, rng.uniform(*self.follow_up, self.n)

    def truth(self, tau: float) -> dict[str, float]:
        return common.coefficients(common.quantile(self.law, tau), self.slopes)


FOUR_TERMS = {
    "slopes": (0.5, -0.3, -0.5, 0.3),
    "other_intercept": 0.3,
    "other_slopes": (0, 0.3, -0.3, -0.3),
    "binary": 2,
}
SIX_TERMS = {
    "slopes": (0.5, -0.3, 0.3, -0.5, 0.3, -0.2),
    "other_slopes": (0, 0.3, 0, -0.3, -0.3, 0.2),
    "binary": 3,
}
