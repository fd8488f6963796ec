"""From the replicates of one design of the field trial to its figures, and to whether it holds."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from designs import Design
from scipy.special import ndtri

CHECK = "check: "  # marks the rows that hold a check's outcome, in place of a term's
OUR_WARNINGS = "DataWarning|IdentificationWarning|ConvergenceWarning"

LEAST_COVERAGE = 0.93  # of every term, less two Monte Carlo errors
MOST_COVERAGE = 0.975  # only for the count of terms that are on target
LEAST_ANSWERED = {"plain": 0.95, "thin": 0.5}
MOST_WARNED = 0.2
MOST_BIAS = 0.5  # in SDs of the estimate, plus two Monte Carlo errors
MOST_WIDTH = 1.6  # times what that SD calls for
MOST_SILENT = 0.1

_ROUNDING = 1e-9  # on tied data an interval ends at the truth itself
_ERROR_OF_A_MEDIAN = 1.25  # times that of a mean
_LEAST_VARIANCE = 0.05  # of one set's cover, so that a run with no miss still has a Monte Carlo error


@dataclass(frozen=True)
class Figures:
    """What a design's 95% intervals did. All but the shares of sets are over the sets with an answer.

    Attributes:
        answers: How many sets gave every judged term an estimate and an interval.
        coverage: By term.
        bias: The largest median error of a term, in SDs of its estimate.
        width: The largest median width of a term's interval, over what that SD calls for.
        warned: The share of answers that came with a warning.
        silent: The largest share of all sets in which a term's interval missed with no warning.
        alarms: By answer and check, whether the check failed.
        crashes: The errors that were not a refusal of the data.
    """

    design: Design
    sets: int
    answers: int
    coverage: pd.Series
    bias: float
    width: float
    warned: float
    silent: float
    alarms: pd.DataFrame
    crashes: list[str]

    @property
    def faults(self) -> list[str]:
        """Why the design does not hold; empty if it does."""
        kind = self.design.kind
        failed = {"crashes": bool(self.crashes)}
        if kind == "violated":
            failed["silent"] = self.silent > MOST_SILENT
        else:
            failed["answers"] = self.answers < LEAST_ANSWERED[kind] * self.sets
        if kind != "violated" and self.answers:
            worst = self.coverage.min()
            error = math.sqrt(max(worst * (1 - worst), _LEAST_VARIANCE) / self.answers)
            failed["coverage"] = worst + 2 * error < LEAST_COVERAGE
        if kind == "plain" and self.answers:
            failed["bias"] = self.bias > MOST_BIAS + 2 * _ERROR_OF_A_MEDIAN / math.sqrt(self.answers)
            failed["width"] = self.width > MOST_WIDTH
            failed["warnings"] = self.warned > MOST_WARNED
        return [name for name, is_failed in failed.items() if is_failed]

    @property
    def on_target(self) -> pd.Series:
        return self.coverage.between(LEAST_COVERAGE, MOST_COVERAGE)


def measure(design: Design, rows: pd.DataFrame) -> Figures:
    """`rows` are those of a `bqr.study` of this design alone."""
    sets = rows["replicate"].nunique()
    judged = rows[rows["truth"].notna()]
    is_complete = judged[["estimate", "lower", "upper"]].notna().all(axis=1)
    judged = judged[is_complete.groupby(judged["replicate"]).transform("all")]
    term = judged["term"]

    error = judged["estimate"] - judged["truth"]
    sd = error.groupby(term).std() + _ROUNDING
    width = (judged["upper"] - judged["lower"]).groupby(term).median()
    covers = judged["truth"].between(judged["lower"] - _ROUNDING, judged["upper"] + _ROUNDING)
    warned = judged["warning"].fillna("").astype(str).str.contains(OUR_WARNINGS)

    is_check = rows["term"].fillna("").astype(str).str.startswith(CHECK)
    checks = rows[is_check & rows["replicate"].isin(judged["replicate"])]
    alarms = checks.pivot(index="replicate", columns="term", values="estimate") == 1
    errors = rows["error"].dropna().unique()
    return Figures(
        design=design,
        sets=sets,
        answers=judged["replicate"].nunique(),
        coverage=covers.groupby(term, sort=False).mean(),
        bias=(error.groupby(term).median().abs() / sd).max(),
        width=(width / (2 * ndtri(0.975) * sd)).max(),
        warned=warned.mean(),
        silent=np.max((~covers & ~warned).groupby(term).sum().to_numpy(), initial=0) / sets,
        alarms=alarms.rename(columns=lambda name: name.removeprefix(CHECK)),
        crashes=[text for text in errors if not text.startswith("DataError")],
    )
