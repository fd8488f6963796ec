"""Designs for `Longitudinal`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bqr
from designs import common
from designs.design import Design


@dataclass(frozen=True, kw_only=True)
class Visits:
    """Every slope is 1. x0 is the arm; the first half of the covariates are constant within a subject.

    Attributes:
        serial: The errors are autoregressive, and not exchangeable.
        spread: The errors' scale is exp(spread × the last covariate). Only the quantile `centre` is then linear.
        centre: The quantile of the errors that is 0.
        treated: How many subjects have x0 = 1; by default half.
        unequal: The number of visits is uniform from 1 to twice `visits`, less 1.
        lognormal: The last covariate is lognormal, so that a few rows have great leverage.
    """

    subjects: int
    visits: int = 5
    terms: int = 2
    correlation: float = 0.6
    serial: bool = False
    spread: float = 0.0
    centre: float = 0.5
    treated: int | None = None
    law: str = "normal"
    unequal: bool = False
    lognormal: bool = False

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        sizes = rng.integers(1, 2 * self.visits, self.subjects) if self.unequal else self.visits
        subject = np.repeat(np.arange(self.subjects), sizes)
        data = common.covariates(rng, len(subject), self.terms, binary=0)
        for name in common.names(self.terms // 2):
            data[name] = rng.standard_normal(self.subjects)[subject]
        data["x0"] = 1.0 * (subject < (self.treated or self.subjects // 2))
        if self.lognormal:
            data.iloc[:, -1] = np.exp(data.iloc[:, -1])
        if self.serial:
            visit = np.arange(len(subject)) - np.searchsorted(subject, subject)
            series = common.autoregressive(rng, self.subjects, visit.max() + 1, self.correlation)
            scores = series[subject, visit]
        else:
            scores = common.exchangeable(rng, subject, self.correlation)
        error = common.from_normal(self.law, scores) - common.quantile(self.law, self.centre)
        scale = np.exp(self.spread * data.iloc[:, -1])
        return data.assign(y=data.sum(axis=1) + scale * error, id=subject)

    def truth(self, tau: float) -> dict[str, float]:
        if self.spread and tau != self.centre:
            return {}
        intercept = common.quantile(self.law, tau) - common.quantile(self.law, self.centre)
        return common.coefficients(intercept, [1.0] * self.terms)

    def model(self, data: pd.DataFrame) -> bqr.Longitudinal:
        cluster = "id" if self.visits > 1 else None
        return bqr.Longitudinal(common.formula("y", self.terms), data, cluster=cluster)


@dataclass(frozen=True, kw_only=True)
class Zeros:
    """A cost that is 0 at a `share` of three visits, whatever the covariates, and gamma at the others."""

    share: float
    subjects: int = 100

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        subject = np.repeat(np.arange(self.subjects), 3)
        cost = rng.gamma(shape=2, scale=2, size=len(subject))
        cost[rng.random(len(subject)) < self.share] = 0
        columns = {"x0": 1.0 * (subject % 2), "x1": rng.standard_normal(len(subject))}
        return pd.DataFrame({**columns, "y": cost, "id": subject})

    def truth(self, tau: float) -> dict[str, float]:
        return common.coefficients(0, [0, 0]) if tau < self.share else {"x0": 0, "x1": 0}

    def model(self, data: pd.DataFrame) -> bqr.Longitudinal:
        return bqr.Longitudinal("y ~ x0 + x1", data, cluster="id")


@dataclass(frozen=True, kw_only=True)
class Lagged:
    """An autoregression: the covariate is the response of the visit before."""

    subjects: int
    visits: int = 5
    correlation: float = 0.6

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        series = common.autoregressive(rng, self.subjects, self.visits + 1, self.correlation)
        subject = np.repeat(np.arange(self.subjects), self.visits)
        return pd.DataFrame({"x0": series[:, :-1].ravel(), "y": series[:, 1:].ravel(), "id": subject})

    def truth(self, tau: float) -> dict[str, float]:
        innovation = np.sqrt(1 - self.correlation**2) * common.quantile("normal", tau)
        return common.coefficients(innovation, [self.correlation])

    def model(self, data: pd.DataFrame) -> bqr.Longitudinal:
        return bqr.Longitudinal("y ~ x0", data, cluster="id")


@dataclass(frozen=True, kw_only=True)
class Growth:
    """A two-arm trial with random intercepts and slopes, and a schedule of visits that subjects leave early.

    Attributes:
        centre: The quantile that is linear in time.
    """

    subjects: int
    visits: int = 6
    centre: float = 0.5

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        level, slope = rng.standard_normal((2, self.subjects))
        order = rng.permutation(self.subjects)
        sizes = np.minimum(2 + 2 * (self.visits - 2) * order // self.subjects, self.visits)
        subject = np.repeat(np.arange(self.subjects), sizes)
        time = (np.arange(len(subject)) - np.searchsorted(subject, subject)) / (self.visits - 1)
        error = level[subject] + slope[subject] * time + 0.5 * rng.standard_normal(len(subject))
        error -= np.sqrt(1.25 + time**2) * common.quantile("normal", self.centre)
        return pd.DataFrame({"y": time + error, "time": time, "arm": subject % 2, "id": subject})

    def truth(self, tau: float) -> dict[str, float]:
        linear = tau == self.centre
        return {"arm": 0, "time:arm": 0} | ({"Intercept": 0, "time": 1} if linear else {})

    def model(self, data: pd.DataFrame) -> bqr.Longitudinal:
        return bqr.Longitudinal("y ~ time * arm", data, cluster="id")


DESIGNS = [
    Design("rows: 60, tail", "plain", Visits(subjects=60, visits=1), tau=0.9),
    Design("rows: 200, five terms, tail", "plain", Visits(subjects=200, visits=1, terms=5), tau=0.9),
    Design("visits: 20 subjects", "plain", Visits(subjects=20)),
    Design("visits: 100 subjects", "plain", Visits(subjects=100, terms=4)),
    Design("visits: 100 subjects, tail", "plain", Visits(subjects=100, terms=6), tau=0.9),
    Design("visits: 30 subjects, tail", "thin", Visits(subjects=30, terms=4), tau=0.9, sets=200),
    Design(
        "visits: serial, spreading, tail",
        "thin",
        Visits(subjects=40, terms=6, serial=True, correlation=0.8, spread=0.5, centre=0.1),
        tau=0.1,
        sets=200,
    ),
    Design("visits: a level of three subjects", "thin", Visits(subjects=60, treated=3), sets=200),
    Design("visits: 55% zeros", "violated", Zeros(share=0.55), sets=200),
    Design("visits: lagged response", "violated", Lagged(subjects=200), sets=200),
    Design(
        "rows: 300, skewed, spreading",
        "plain",
        Visits(subjects=300, visits=1, terms=3, law="skewed", spread=0.3, centre=0.75),
        tau=0.75,
    ),
    Design("rows: 100, eight terms", "plain", Visits(subjects=100, visits=1, terms=8)),
    Design(
        "rows: 12,000, heavy far tail",
        "plain",
        Visits(subjects=12_000, visits=1, law="t3"),
        tau=0.99,
        sets=200,
    ),
    Design(
        "visits: unequal, 160 subjects, tail",
        "plain",
        Visits(subjects=160, visits=4, unequal=True),
        tau=0.9,
        sets=200,
    ),
    Design("visits: growth with dropout", "plain", Growth(subjects=100, centre=0.25), tau=0.25, sets=200),
    Design("visits: 15 sites of 40", "plain", Visits(subjects=15, visits=40, terms=4, correlation=0.2)),
    Design("visits: 30 sites of 400", "plain", Visits(subjects=30, visits=400, correlation=0.2), sets=200),
    Design(
        "visits: a lognormal covariate",
        "thin",
        Visits(subjects=50, terms=3, lognormal=True, law="skewed"),
        sets=200,
    ),
    Design(
        "visits: 3,000 subjects, a level of five",
        "thin",
        Visits(subjects=3000, visits=4, treated=5),
        sets=200,
    ),
    Design("visits: lagged response, 30 subjects", "violated", Lagged(subjects=30), sets=200),
]
