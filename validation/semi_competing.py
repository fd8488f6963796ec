"""`SemiCompeting` on studies unlike the paper's: python validation/semi_competing.py [PART ...]

The parts are coverage, check, association, kernel and posterior.
`STUDIES` holds the generators, which suit `bqr.study` too.
"""

import sys
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from designs import common

import bqr

SETS = 100
RESAMPLES = 40


@dataclass(frozen=True, kw_only=True)
class Trial:
    """log T = x'slopes + (1 + spread x0) ε for relapse, and log D = (1, x)'death + bend x_last² + ε'.

    Attributes:
        binary: How many covariates are fair coins. The others are standard normal.
        follow_up: The range over which independent censoring is uniform.
        longer: How many times as long follow-up is where x0 is 1.
        kendall_treated: Kendall's tau where x0 is 1, if it differs.
        centres: If not 0, x0 is assigned by centre, and the errors of a centre are correlated.
        rounding: The step to which log times are rounded.
    """

    n: int = 500
    slopes: tuple[float, ...] = (0.5, -0.4, 0.3)
    death: tuple[float, ...] = (0.4, 0.2, -0.3, -0.2)
    binary: int = 1
    copula: str = "clayton"
    kendall: float = 0.5
    law: str = "normal"
    follow_up: tuple[float, float] = (0, 12)
    longer: float = 1
    spread: float = 0
    bend: float = 0
    kendall_treated: float | None = None
    centres: int = 0
    rounding: float = 0

    @property
    def names(self) -> list[str]:
        return common.names(len(self.slopes))

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        x = rng.standard_normal((self.n, len(self.slopes)))
        x[:, : self.binary] = x[:, : self.binary] > 0
        survivals = bqr.Copula(self.copula, self.kendall).sample(self.n, rng)
        centre = np.arange(self.n) % (self.centres or self.n)
        if (
            self.centres
        ):  # dealing the pairs out in the order of correlated scores leaves their copula as it is
            x[:, 0] = centre % 2
            scores = 0.5 * rng.standard_normal(self.centres)[centre] + rng.standard_normal(self.n)
            survivals = survivals[np.argsort(survivals[:, 0])][np.argsort(np.argsort(scores))]
        treated = x[:, 0] == 1
        if self.kendall_treated is not None:
            survivals[treated] = bqr.Copula(self.copula, self.kendall_treated).sample(treated.sum(), rng)

        error, death_error = common.quantile(self.law, 1 - survivals.T)
        relapse = x @ self.slopes + (1 + self.spread * treated) * error
        death = self.death[0] + x @ self.death[1:] + self.bend * x[:, -1] ** 2 + death_error
        end = np.log(rng.uniform(*self.follow_up, self.n) * np.where(treated, self.longer, 1))
        last = np.minimum(death, end)
        times = np.array([np.minimum(relapse, last), last])
        if self.rounding:
            times = self.rounding * np.round(times / self.rounding)
        return pd.DataFrame(x, columns=self.names).assign(
            time=np.exp(times[0]),
            event=relapse <= last,
            last=np.exp(times[1]),
            died=death <= end,
            centre=centre,
        )

    def truth(self, tau: float) -> dict[str, float]:
        quantile = float(common.quantile(self.law, tau))
        coefficients = {"Intercept": quantile, **dict(zip(self.names, self.slopes, strict=True))}
        coefficients["x0"] += self.spread * quantile
        return coefficients

    def model(self, data: pd.DataFrame, **options: object) -> bqr.SemiCompeting:
        return bqr.SemiCompeting(
            f"time ~ {' + '.join(self.names)}",
            data,
            event="event",
            terminal_time="last",
            terminal_event="died",
            cluster="centre" if self.centres else None,
            copula=self.copula,
            **options,
        )


THREE_FACTORS = Trial(n=1200, slopes=(0.6, 0.6, 0.6), death=(1, 0.5, 0.5, 0.5), binary=3, follow_up=(4, 4))
ONE_CONTINUOUS = Trial(slopes=(0.5, 0.5), death=(0.8, 0.3, 0.3))
DEATH_FIRST = replace(ONE_CONTINUOUS, death=(0.3, 0, -0.3))
STUDIES = {
    "Weibull, Frank, staggered entry": (Trial(law="extreme", copula="frank", follow_up=(1, 3)), 0.5),
    "t3, Gumbel, a fixed end": (Trial(law="t3", copula="gumbel", follow_up=(2, 2)), 0.5),
    "skewed, negative dependence": (Trial(law="skewed", copula="frank", kendall=-0.3), 0.3),
    "spread and follow-up differ by arm": (Trial(spread=0.6, follow_up=(0, 3), longer=4), 0.25),
    "one arm rarely dies": (Trial(death=(0.2, 3, -0.3, 0), copula="gumbel", follow_up=(2, 4)), 0.4),
    "six factors": (Trial(slopes=(0.4, -0.3) * 3, death=(0.5, *(0.2, -0.2) * 3), binary=6), 0.3),
    "30 centres": (Trial(centres=30), 0.4),
    "tied times": (Trial(rounding=0.2), 0.4),
    "death is not linear": (Trial(bend=-0.3, death=(0.7, 0.2, -0.3, -0.2)), 0.4),
    "Kendall 0.2 and 0.7 by arm": (Trial(kendall=0.2, kendall_treated=0.7), 0.4),
    "factors, t3, Frank, the study ends": (replace(THREE_FACTORS, n=800, law="t3", copula="frank"), 0.5),
    "factors, follow-up differs by arm": (replace(THREE_FACTORS, follow_up=(1.5, 3), longer=3), 0.5),
    "one continuous, death comes first": (DEATH_FIRST, 0.5),
    "one continuous, the study ends": (replace(ONE_CONTINUOUS, follow_up=(2, 3)), 0.5),
}


def tables(trial: Trial, sets: int) -> list[pd.DataFrame]:
    return [trial(np.random.default_rng([seed, 7])) for seed in range(sets)]


def judge(summaries: list[pd.DataFrame], truth: dict[str, float]) -> str:
    estimate, lower, upper = (
        np.array([each[name] for each in summaries]) - list(truth.values())
        for name in ("estimate", "lower", "upper")
    )
    answered = np.isfinite(estimate).all(axis=1)
    coverage = ((lower <= 0) & (upper >= 0))[answered].mean(axis=0)
    bias = np.abs(estimate[answered].mean(axis=0))
    return (
        f"answered {answered.mean():.2f}; coverage {coverage.mean():.3f}, least {coverage.min():.2f}; "
        f"largest bias {bias.max():.2f}, in SDs {np.max(bias / estimate[answered].std(axis=0)):.1f}"
    )


def coverage() -> None:
    for name, (trial, tau) in STUDIES.items():
        fits = []
        warned = 0
        for seed, data in enumerate(tables(trial, SETS)):
            with warnings.catch_warnings(record=True, action="always") as caught:
                fits.append(trial.model(data).fit(tau, n_resamples=RESAMPLES, seed=seed))
            warned += bool(caught)
        figures = judge([fit.summary() for fit in fits], trial.truth(tau))
        kendall = np.mean([fit.kendall.mean() for fit in fits])
        print(
            f"{name} ({fits[0].model.estimator}): {figures}; Kendall {kendall:.2f}; warned {warned}",
            flush=True,
        )


def check() -> None:
    """How often the model check rejects a true model at 5%."""
    for trial in (Trial(n=400), THREE_FACTORS):
        models = [trial.model(data) for data in tables(trial, 2 * SETS)]
        fits = [model.fit(0.5, inference=None, n_resamples=RESAMPLES, seed=0) for model in models]
        found = pd.concat([fit.check() for fit in fits]).dropna()
        rate = np.mean(found["p_value"] < 0.05)
        print(
            f"check ({models[0].estimator}): rejects {rate:.3f} of {len(found)}; mean {found['statistic'].mean():.2f}"
        )


def association() -> None:
    """How often assumptions() finds that Kendall's tau varies with the covariates."""
    for trial in (Trial(), STUDIES["Kendall 0.2 and 0.7 by arm"][0]):
        fits = [trial.model(data).fit(0.4, inference=None) for data in tables(trial, SETS // 2)]
        checks = pd.concat([fit.assumptions() for fit in fits]).set_index("check")
        failed = ~checks.loc["one association for all rows", "holds"]
        print(
            f"Kendall {trial.kendall}, treated {trial.kendall_treated}: fails in {failed.sum()} of {len(fits)}"
        )


def kernel() -> None:
    """The two estimators at the median, with one continuous covariate and with two."""
    for trial in (ONE_CONTINUOUS, DEATH_FIRST, Trial()):
        truth = list(trial.truth(0.5).values())
        for estimator in ("hsieh", "martingale"):
            models = [trial.model(data, estimator=estimator) for data in tables(trial, SETS)]
            errors = np.array([model.problem(0.5).solve() - truth for model in models])[:, -1]
            bias, sd = np.nanmean(errors), np.nanstd(errors)
            print(
                f"slopes {trial.slopes}, death {trial.death}, {estimator}: last slope's bias {bias:.2f}, SD {sd:.2f}"
            )


def posterior() -> None:
    for trial in (Trial(n=400), THREE_FACTORS):
        models = [trial.model(data) for data in tables(trial, SETS // 2)]
        options = {"draws": 400, "chains": 1, "n_resamples": RESAMPLES, "n_jobs": 1}
        summaries = [
            bqr.sample(model, 0.5, seed=seed, **options).summary() for seed, model in enumerate(models)
        ]
        print(f"posterior ({models[0].estimator}): {judge(summaries, trial.truth(0.5))}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (coverage, check, association, kernel, posterior)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
