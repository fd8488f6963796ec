"""Designs for `DetectionLimit`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bqr
from designs import common
from designs.design import Design


@dataclass(frozen=True, kw_only=True)
class Assay:
    """A two-arm trial whose quantile `centre` is 3 − t in both arms, for t from 0 to 1.

    Attributes:
        intercepts: The SD of the subjects' own levels.
        slopes: The SD of their own slopes.
        noise: The SD of the error of a visit.
        serial: The correlation of that error with the one before.
        treated: How many subjects are in arm 1; by default half.
        baseline: How many further covariates a subject has, each with no effect.
        ragged: Each subject leaves after a number of visits that is uniform from 1 to all.
    """

    subjects: int
    visits: int = 8
    intercepts: float = 0.7
    slopes: float = 0.0
    noise: float = 0.3
    serial: float = 0.0
    centre: float = 0.5
    treated: int | None = None
    baseline: int = 0
    ragged: bool = False
    lower: float = 1.8
    upper: float | None = None

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        subject = np.repeat(np.arange(self.subjects), self.visits)
        visit = np.tile(np.arange(self.visits), self.subjects)
        t = visit / (self.visits - 1)
        level, slope = rng.standard_normal((2, self.subjects))[:, subject]
        noise = common.autoregressive(rng, self.subjects, self.visits, self.serial).ravel()
        error = self.intercepts * level + self.slopes * slope * t + self.noise * noise
        sd = np.sqrt(self.intercepts**2 + (self.slopes * t) ** 2 + self.noise**2)
        latent = 3 - t + error - sd * common.quantile("normal", self.centre)
        data = common.covariates(rng, self.subjects, self.baseline, binary=0).iloc[subject]
        data = data.reset_index(drop=True).assign(
            y=np.clip(latent, self.lower, self.upper),
            t=t,
            arm=1.0 * (subject < (self.treated or self.subjects // 2)),
            id=subject,
        )
        if self.ragged:
            return data[visit <= rng.integers(self.visits, size=self.subjects)[subject]]
        return data

    def truth(self, tau: float) -> dict[str, float]:
        if tau != self.centre:
            return {}
        return {**common.coefficients(3, [0] * self.baseline), "t": -1, "arm": 0, "t:arm": 0}

    def model(self, data: pd.DataFrame) -> bqr.DetectionLimit:
        formula = " + ".join(["y ~ t * arm", *common.names(self.baseline)])
        return bqr.DetectionLimit(formula, data, cluster="id", lower=self.lower, upper=self.upper)


DESIGNS = [
    Design("assay: exchangeable", "plain", Assay(subjects=100)),
    Design("assay: random slopes", "plain", Assay(subjects=100, slopes=1)),
    Design("assay: serial, 30 subjects", "plain", Assay(subjects=30, intercepts=0, noise=1, serial=0.8)),
    Design("assay: 16 subjects", "plain", Assay(subjects=16, slopes=1), sets=200),
    Design(
        "assay: ragged, four covariates",
        "plain",
        Assay(subjects=60, slopes=0.5, baseline=4, ragged=True),
        sets=200,
    ),
    Design(
        "assay: two limits, upper quartile",
        "plain",
        Assay(subjects=80, slopes=0.5, centre=0.75, lower=2.1, upper=3.6),
        tau=0.75,
        sets=200,
    ),
    Design("assay: 10 subjects", "thin", Assay(subjects=10, slopes=1), sets=100),
    Design("assay: 30 subjects, tail", "thin", Assay(subjects=30, slopes=0.7, centre=0.9), tau=0.9, sets=100),
    Design(
        "assay: half of the quantile hidden",
        "thin",
        Assay(subjects=40, slopes=0.7, centre=0.25, lower=2.5),
        tau=0.25,
        sets=100,
    ),
    Design("assay: an arm of three subjects", "thin", Assay(subjects=60, slopes=0.5, treated=3), sets=100),
]
