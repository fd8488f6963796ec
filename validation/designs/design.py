"""What a design of the field trial is."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd


class Source(Protocol):
    """A generator for `bqr.study` that also knows which model a user would fit to its tables."""

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame: ...

    def truth(self, tau: float) -> Mapping[str, float]:
        """The true coefficients of the terms that are to be judged."""

    def model(self, data: pd.DataFrame) -> Any: ...


@dataclass(frozen=True)
class Design:
    """One line of the field trial.

    Attributes:
        name: The family, a colon, and what sets the design apart.
        kind: "plain" if the model is right and the data ample; "thin" if the model is right but the data say
            little; "violated" if an assumption of the estimator is false.
        source: Draws the tables.
        tau: The quantile that is fitted.
        sets: How many tables a full run draws.
        resamples: How many a fit that resamples draws. The default of `fit` would cost five times as much.
        part: The attribute of the fit that is judged, if not the fit itself.
    """

    name: str
    kind: Literal["plain", "thin", "violated"]
    source: Source
    tau: float = 0.5
    sets: int = 1000
    resamples: int = 100
    part: str | None = None
