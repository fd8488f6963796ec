"""The simulations of Hsieh, Ding, Wang & Chi (2013), section 4."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import frequentist
from frequentist.simulation.papers.common import (
    Copula,
    Taus,
    check_choice,
    check_count,
    check_fraction,
    resampling,
)
from frequentist.simulation.trial import Estimator

_COLUMNS = {"event": "event", "terminal_time": "terminal_time", "terminal_event": "terminal_event"}


@dataclass(frozen=True, kw_only=True)
class Hsieh:
    """A non-terminal event T, censored by a terminal one D, exponential with mean 2, and by C ~ U(0, 12).

    The copula joins the survival functions of D and of ε ~ U(0, 1/2), and z is a fair coin. Data sets
    have the columns `time, event, terminal_time, terminal_event, z`.

    Parameters
    ----------
    model
        "location" is their (7), log T = −1 − z + ε − `tau`/2. "scale" is their (8),
        log T = −1.5 + (1 + z) ε / 2. "check" is that of Table 5, log T = −z + ε − `tau`/2 with z 1 or 2.
    """

    model: str = "location"
    copula: str = "clayton"
    kendall: float = 0.5
    tau: float = 0.5
    n: int = 100

    def __post_init__(self) -> None:
        check_choice("model", self.model, ("location", "scale", "check"))
        check_fraction("tau", self.tau)
        check_count("n", self.n)
        Copula(self.copula, self.kendall)

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        coin = rng.integers(2, size=self.n)
        first, second = Copula(self.copula, self.kendall).sample(self.n, rng).T
        error = (1 - first) / 2
        event = np.exp(
            -1.5 + (1 + coin) * error / 2 if self.model == "scale" else -1 - coin + error - self.tau / 2
        )
        terminal, censor = -2 * np.log(second), rng.uniform(0, 12, self.n)
        end = np.minimum(terminal, censor)
        return pd.DataFrame(
            {
                "time": np.minimum(event, end),
                "event": event <= end,
                "terminal_time": end,
                "terminal_event": terminal <= censor,
                "z": coin + (self.model == "check"),
            }
        )

    def truth(self, tau: float) -> dict[str, float]:
        """The true coefficients. The "check" model has no intercept, so only its own `tau` has any."""
        if self.model == "scale":
            return {"Intercept": -1.5 + tau / 4, "z": tau / 4}
        if self.model == "location":
            return {"Intercept": -1 + (tau - self.tau) / 2, "z": -1.0}
        return {"z": -1.0} if math.isclose(tau, self.tau) else {}

    def estimators(self, tau: Taus | None = None, *, n_resamples: int = 50) -> dict[str, Estimator]:
        """`SemiCompeting` as "proposed", and the "naive" estimator, which takes D to be independent.

        The "check" model has "links" instead. Its terms are the links "log", "identity" and "root", each
        with the p-value of its check and an estimate of 1 if it fits best of the three, or else 0.
        """
        options = {"tau": self.tau if tau is None else tau, **resampling(n_resamples)}
        if self.model == "check":
            return {"links": partial(_check_links, copula=self.copula, **options)}
        return {
            "proposed": partial(_proposed, copula=self.copula, **options),
            "naive": partial(_naive, **options),
        }


def _proposed(data: pd.DataFrame, copula: str, seed: int | None = None, **options: Any) -> Any:
    model = frequentist.SemiCompeting("time ~ z", data, copula=copula, **_COLUMNS)
    return model.fit(seed=seed, progress=False, **options)


def _naive(data: pd.DataFrame, seed: int | None = None, **options: Any) -> Any:
    raise NotImplementedError


def _check_links(data: pd.DataFrame, copula: str, seed: int | None = None, **options: Any) -> pd.DataFrame:
    links = {
        "log": "log",
        "identity": "identity",
        "root": (lambda t: 2 * (np.sqrt(t) - 1), lambda y: (1 + y / 2) ** 2),
    }
    statistics, p_values = [], []
    for link in links.values():
        model = frequentist.SemiCompeting("time ~ 0 + z", data, copula=copula, link=link, **_COLUMNS)
        # The paper gives no q for its simulation. This is the form that it uses on its real data.
        check = model.fit(seed=seed, progress=False, **options).check(q=lambda rows: (rows["z"] + 0.2) ** -2)
        statistics.append(np.abs(check["statistic"].to_numpy()))
        p_values.append(check["p_value"].to_numpy())
    least = np.min(statistics, axis=0)
    return pd.DataFrame(
        {
            "tau": np.tile(options["tau"], len(links)),
            "term": np.repeat(list(links), len(least)),
            "estimate": np.where(np.isnan(least), np.nan, statistics == least).ravel(),
            "p_value": np.ravel(p_values),
        }
    )
