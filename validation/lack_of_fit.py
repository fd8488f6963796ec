"""The size and the power of the check 'linear quantile', and whether its remedy works.

python validation/lack_of_fit.py [WORD ...], where WORD picks designs by name.
"""

import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from designs.design import Source
from designs.dropout import Dropout
from designs.paired import Paired
from designs.relapse import Relapse
from designs.repeated import Visits

import bqr

TAU = 0.4
SOUND_SETS = 400
FAULTY_SETS = 25
# The quantile is linear in x1. The model is given these in its place.
FAULTS = {
    "curve": lambda data: np.exp(data["x1"]),
    "interaction": lambda data: data["x1"] * (1 + 2 * data["x0"]),
}


@dataclass(frozen=True)
class Case:
    source: Source
    model: Callable[[str, pd.DataFrame], bqr.Model]
    has_faults: bool = True

    @property
    def formula(self) -> str:
        return "y ~ x0 + x1" if isinstance(self.source, Visits) else "time ~ x0 + x1"

    def check(self, formula: str, data: pd.DataFrame):
        return self.model(formula, data).slow_checks(np.array([TAU]))[0]


def longitudinal(formula: str, data: pd.DataFrame) -> bqr.Model:
    return bqr.Longitudinal(formula, data, cluster="id")


def limited(formula: str, data: pd.DataFrame) -> bqr.Model:
    return bqr.DetectionLimit(formula, data, cluster="id", lower=-0.5)


def paired(formula: str, data: pd.DataFrame) -> bqr.Model:
    return bqr.ClusteredSurvival(formula, data, event="event", cluster="id")


def relapse(formula: str, data: pd.DataFrame) -> bqr.Model:
    return bqr.SemiCompeting(formula, data, event="event", terminal_time="last", terminal_event="died")


def dropout(formula: str, data: pd.DataFrame) -> bqr.Model:
    return bqr.DependentCensoring(formula, data, event="event", dependent="left", kendall=0.5)


TIMES = {"n": 500, "slopes": (0.5, 0.7)}
TWO_TIMES = {**TIMES, "other_intercept": 0.6, "other_slopes": (0, 0.3)}
CASES = {
    "Longitudinal": Case(Visits(subjects=100), longitudinal),
    "Longitudinal, spreading": Case(
        Visits(subjects=100, spread=1, centre=TAU), longitudinal, has_faults=False
    ),
    "DetectionLimit": Case(Visits(subjects=100), limited),
    "ClusteredSurvival": Case(Paired(**TIMES, binary=1, follow_up=(0, 8)), paired),
    "SemiCompeting": Case(Relapse(**TWO_TIMES, binary=1), relapse),
    "SemiCompeting, strata": Case(Relapse(**TWO_TIMES, binary=2, kendall=0.75), relapse, has_faults=False),
    "DependentCensoring": Case(Dropout(**TWO_TIMES, binary=1), dropout),
}


def measure(case: Case) -> dict[str, object]:
    rng = np.random.default_rng(1)
    p_values = np.array([case.check(case.formula, case.source(rng)).p_value for _ in range(SOUND_SETS)])
    figures: dict[str, object] = {f"p < {level}": np.mean(p_values < level) for level in (0.05, 0.01)}
    if not case.has_faults:
        return figures
    mended = []
    for name, fault in FAULTS.items():
        tables = [case.source(rng).assign(x1=fault) for _ in range(FAULTY_SETS)]
        checks = [case.check(case.formula, data) for data in tables]
        figures[name] = np.mean([not check.holds for check in checks])
        for data, check in zip(tables, checks, strict=True):
            if not check.holds:
                offered = re.search('"(.*)"', check.remedy)
                again = offered and case.check(offered[1], data)
                mended.append(bool(again and again.holds and np.isfinite(again.p_value)))
    return figures | {"mended": f"{sum(mended)} of {len(mended)}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for title, each in CASES.items():
        if not sys.argv[1:] or any(word in title for word in sys.argv[1:]):
            print(f"{title}:", *(f"{name} {value};" for name, value in measure(each).items()), flush=True)
