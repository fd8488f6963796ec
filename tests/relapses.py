"""Semi-competing risks with a known truth and any covariates, for the tests of both estimators."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from frequentist import Copula, SemiCompeting

COLUMNS = {"event": "event", "terminal_time": "end", "terminal_event": "died"}


def trial(seed, n, slopes, death, binary, copula="clayton", kendall=0.5, follow_up=(0, 12)):
    """log T = x'slopes + N(0, 1) and log D = (1, x)'death + N(0, 1). The first covariates are `binary`."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, len(slopes)))
    x[:, :binary] = x[:, :binary] > 0
    first, second = -ndtri(Copula(copula, kendall).sample(n, rng).T)
    relapse = np.exp(x @ slopes + first)
    dying = np.exp(death[0] + x @ death[1:] + second)
    end = np.minimum(dying, rng.uniform(*follow_up, n))
    table = pd.DataFrame(x).add_prefix("x")
    return table.assign(time=np.minimum(relapse, end), event=relapse <= end, end=end, died=dying == end)


def model_of(data, **options):
    formula = "time ~ " + (" + ".join(data.filter(regex=r"^x\d").columns) or "1")
    return SemiCompeting(formula, data, **COLUMNS, **options)


def truth(tau, slopes):
    return [ndtri(tau), *slopes]
