"""bqr beside its peers, on the same data. Our times include building the model from the table."""

import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import Timing, best_time, check_loss, design_matrix, in_r, linear_data

import bqr
from bqr import simulation


class Row(NamedTuple):
    work: str
    peer: str
    ours_ms: float
    peer_ms: float
    ratio: float
    check: str


def _row(work: str, peer: str, ours: float, theirs: float, check: str) -> Row:
    return Row(work, peer, 1e3 * ours, 1e3 * theirs, theirs / ours, check)


def _objectives(ours: Any, theirs: Any) -> str:
    """Fails if a peer found a lower objective than ours."""
    excess = np.asarray(theirs) / np.asarray(ours) - 1
    if np.min(excess) < -1e-11:
        raise SystemExit(f"A peer's objective is lower than ours, by {-np.min(excess):.1e} of it.")
    return f"peer's objective is higher by {max(np.max(excess), 0):.0e}"


def one_fit(rows: int) -> Iterator[Row]:
    from pinball import QuantileRegressor
    from pyqreg import QuantReg
    from statsmodels.api import QuantReg as Reweighted

    data, formula = linear_data(rows, 10)
    x, y = np.asfortranarray(design_matrix(data)), data["y"].to_numpy(copy=True)

    def fit() -> np.ndarray:
        return bqr.Longitudinal(formula, data).fit(0.5, inference=None).coef.to_numpy()

    ours = best_time(fit)
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1] / x.nbytes
    tracemalloc.stop()
    solvers: dict[str, Callable[[], Any]] = {
        # pyqreg2's `fit` always adds a covariance, so its bare solver is timed.
        "pyqreg2": lambda: QuantReg(y, x).fit_preproc_ipm(0.5, np.random.default_rng(1)),
        "pinball-qr": lambda: QuantileRegressor(method="pfn", fit_intercept=False).fit(x, y).coef_,
    }
    if rows <= 100_000:
        solvers["statsmodels"] = lambda: Reweighted(y, x).fit(0.5).params
    peers = {name: best_time(solver) for name, solver in solvers.items()} | in_r("fit", data)
    for name, peer in peers.items():
        check = _objectives(check_loss(data, ours.answer), check_loss(data, peer.answer))
        yield _row(
            f"one fit, {rows:,} × 10 (peak {peak:.1f}× the design)", name, ours.seconds, peer.seconds, check
        )


def bootstrap(rows: int, terms: int) -> Iterator[Row]:
    data, formula = linear_data(rows, terms)
    options: dict[str, Any] = {"method": "independence", "inference": "bootstrap", "seed": 1}
    ours = best_time(lambda: bqr.Longitudinal(formula, data, cluster="subject").fit(**options).se.to_numpy())
    for name, peer in in_r("bootstrap", data).items():
        check = f"standard errors in the ratio {np.mean(peer.answer / ours.answer):.2f}"
        yield _row(
            f"cluster bootstrap, {rows:,} × {terms}, a resample",
            name,
            ours.seconds / 500,
            peer.seconds,
            check,
        )


def many_quantiles() -> Iterator[Row]:
    (data, formula), taus = linear_data(20_000, 10), np.arange(1, 100) / 100
    ours = best_time(lambda: bqr.Longitudinal(formula, data).fit(taus, inference=None).coef.to_numpy())

    def losses(path: np.ndarray) -> list[float]:
        return [check_loss(data, beta, tau) for beta, tau in zip(path.reshape(99, -1), taus, strict=True)]

    for name, peer in in_r("path", data).items():
        check = _objectives(losses(ours.answer), losses(peer.answer))
        yield _row("99 quantiles, 20,000 × 10", name, ours.seconds, peer.seconds, check)


def _ji(data: pd.DataFrame, kendall: float) -> bqr.DependentCensoring:
    as_published: dict[str, Any] = {"step": 0.01, "censoring_model": "quantile"}
    return bqr.DependentCensoring(
        "time ~ z1 + z2", data, event="event", dependent="dependent", kendall=kendall, **as_published
    )


def peng_huang() -> Iterator[Row]:
    data = simulation.Ji(n=2000)(np.random.default_rng(1))
    ours = best_time(lambda: _ji(data, 0).fit(np.arange(1, 100) / 100, inference=None).coef.to_numpy())
    peer = in_r("peng_huang", data)["R crq"]
    check = f"coefficients to tau 0.5 within {np.abs(ours.answer[:50].ravel() - peer.answer).max():.0e}"
    yield _row("Peng-Huang path, 99 points, 2,000 × 3", "R crq", ours.seconds, peer.seconds, check)


def algorithm_a() -> Iterator[Row]:
    sets = [simulation.Ji(n=200)(np.random.default_rng(seed)) for seed in range(5)]
    ours = best_time(
        lambda: [_ji(data, 0.576).fit([0.1, 0.3, 0.5], n_resamples=100, seed=1) for data in sets]
    )
    peer = sum(in_r("peng_huang", data)["R crq"].seconds for data in sets)
    yield _row(
        "Algorithm A, n = 200, 100 resamples",
        "50 R crq paths",
        ours.seconds / 5,
        50 * peer / 5,
        "mean of 5 data sets",
    )


def actg398_terms(trial: pd.DataFrame) -> pd.DataFrame:
    """The columns of Wang & Fygenson's model (4.1)."""
    early, late, limit = trial["calwk"].clip(upper=2), (trial["calwk"] - 2).clip(lower=0), np.log10(200)
    terms = {"x1": early, "x2": late, "x3": early * trial["double_pi"], "x4": late * trial["double_pi"]}
    return pd.DataFrame(
        {**terms, "y": trial["logrna"].clip(lower=limit), "limit": limit, "subject": trial["patid"]}
    )


def actg398_model(data: pd.DataFrame) -> bqr.DetectionLimit:
    return bqr.DetectionLimit("y ~ x1 + x2 + x3 + x4", data, cluster="subject", lower="limit")


def powell(trial: pd.DataFrame) -> Iterator[Row]:
    data = actg398_terms(trial)
    ours = best_time(lambda: actg398_model(data).fit(0.5, inference=None).coef.to_numpy()[0])
    peer, loss = in_r("powell", data)["R crq"], actg398_model(data).problem(0.5).loss
    yield _row(
        "Powell, actg398, median",
        "R crq",
        ours.seconds,
        peer.seconds,
        _objectives(loss(ours.answer), loss(peer.answer)),
    )


def two_cores() -> Iterator[Row]:
    from growth import WORK

    for name, (rows, build, options) in WORK.items():
        model = build(5 * rows)

        def timed(n_jobs: int, model: Any = model, options: Any = options) -> Timing:
            return best_time(lambda: model.fit(**options, seed=1, n_jobs=n_jobs).se, budget=1.0)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            one, two = timed(1), timed(2)
        if not one.answer.equals(two.answer):
            raise SystemExit(f"{name} gave other numbers on two threads.")
        yield _row(
            f"{name}, {5 * rows:,} rows, two threads",
            "one thread",
            two.seconds,
            one.seconds,
            "identical numbers",
        )
