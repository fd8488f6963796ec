"""bqr beside its peers, on the same data. Our times include building the model from the table."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import Timing, awkward_data, best_in_turn, best_time, check_loss, design_matrix, in_r, linear_data

import bqr
from bqr import simulation

_ROUNDING = 1e-11  # of an objective
_TALL = 100  # rows for each term, from which the peers' preprocessing can pay
_MANY_CELLS = 5_000_000  # of the design, from which it always does


class Row(NamedTuple):
    work: str
    peer: str
    ours_ms: float
    peer_ms: float
    ratio: float
    check: str


def _row(work: str, peer: str, ours: float, theirs: float, check: str) -> Row:
    return Row(work, peer, 1e3 * ours, 1e3 * theirs, theirs / ours, check)


def _ours(work: Callable[[], Any], **options: Any) -> Timing:
    work()  # which may compile
    return best_time(work, **options)


def _objectives(ours: Any, theirs: Any) -> str:
    """Fails if a peer found a lower objective than ours."""
    excess = np.asarray(theirs) / np.asarray(ours) - 1
    if np.min(excess) < -_ROUNDING:
        raise SystemExit(f"A peer's objective is lower than ours, by {-np.min(excess):.1e} of it.")
    return f"peer's objective is higher by {max(np.max(excess), 0):.0e}"


def _python_peers(data: pd.DataFrame, tau: float, everyone: bool) -> dict[str, Callable[[], Any]]:
    """Each gets the finished design matrix, but for pyfixest, which takes a table and always adds a covariance."""
    import pyfixest
    from pinball import QuantileRegressor
    from pyqreg import QuantReg
    from statsmodels.api import QuantReg as Reweighted

    x = np.asfortranarray(design_matrix(data))
    y = data["y"].to_numpy(copy=True)
    formula = "y ~ " + " + ".join(data.filter(regex=r"^x\d"))
    is_tall = len(x) >= _TALL * x.shape[1]
    method = "pfn" if is_tall else "fn"
    # pyqreg2's `fit` always adds a covariance, so its bare solvers are timed.
    peers: dict[str, Callable[[], Any]] = {}
    if is_tall:
        peers["pyqreg2, preprocessed"] = lambda: QuantReg(y, x).fit_preproc_ipm(tau, np.random.default_rng(1))
    if x.size < _MANY_CELLS:
        peers["pyqreg2"] = lambda: QuantReg(y, x).fit_ipm(tau)
    if everyone:
        peers["pinball-qr"] = lambda: (
            QuantileRegressor(tau=tau, method=method, fit_intercept=False).fit(x, y).coef_
        )
        peers["pyfixest"] = lambda: pyfixest.quantreg(
            formula, data, vcov="iid", quantile=tau, method=method, seed=1
        ).coef()
    if everyone and x.shape == (100_000, 10):
        peers["statsmodels"] = lambda: Reweighted(y, x).fit(tau).params
    return peers


def _against_peers(
    work: str, ours: Timing, data: pd.DataFrame, tau: float = 0.5, everyone: bool = True
) -> Iterator[Row]:
    """`data` holds the design's columns. Without `everyone`, only pyqreg2 runs."""
    for solver in _python_peers(linear_data(2000, 3)[0], tau, everyone).values():
        solver()  # which may compile
    peers = {name: best_time(solver) for name, solver in _python_peers(data, tau, everyone).items()}
    if everyone:
        peers |= in_r("fit", data)
    for name, peer in peers.items():
        check = _objectives(check_loss(data, ours.answer, tau), check_loss(data, peer.answer, tau))
        yield _row(work, name, ours.seconds, peer.seconds, check)


def _fit(formula: str, data: pd.DataFrame, tau: Any = 0.5, **arguments: Any) -> np.ndarray:
    return bqr.Longitudinal(formula, data, **arguments).fit(tau, inference=None).coef.to_numpy()


def one_fit(rows: int, terms: int = 10) -> Iterator[Row]:
    data, formula = linear_data(rows, terms)
    ours = _ours(partial(_fit, formula, data))
    tracemalloc.start()
    _fit(formula, data)
    peak = tracemalloc.get_traced_memory()[1] / (8 * rows * terms)
    tracemalloc.stop()
    for row in _against_peers(f"One fit, {rows:,} × {terms}", ours, data):
        yield row._replace(check=f"{row.check}; our peak memory is {peak:.1f} designs")


def awkward_fits(rows: int, terms: int) -> Iterator[Row]:
    """Beside pyqreg2 alone, which is the fastest peer on the plain data."""
    for kind, case in awkward_data(rows, terms).items():
        ours = _ours(partial(_fit, case.formula, case.table, case.tau, weights=case.weights))
        yield from _against_peers(
            f"{kind}, {rows:,} × {terms}", ours, case.for_peers, case.tau, everyone=False
        )


def bootstrap(rows: int, terms: int, resamples: int = 500) -> Iterator[Row]:
    data, formula = linear_data(rows, terms)

    def standard_errors() -> np.ndarray:
        model = bqr.Longitudinal(formula, data, cluster="subject")
        fit = model.fit(method="independence", inference="bootstrap", n_resamples=resamples, seed=1)
        return fit.se.to_numpy()

    ours = _ours(standard_errors)
    work = f"Cluster bootstrap, {rows:,} × {terms}, a resample"
    for name, peer in in_r("bootstrap", data).items():
        check = f"standard errors in the ratio {np.mean(peer.answer / ours.answer):.2f}"
        yield _row(work, name, ours.seconds / resamples, peer.seconds, check)


def many_quantiles(rows: int, terms: int, count: int) -> Iterator[Row]:
    data, formula = linear_data(rows, terms)
    taus = np.arange(1, count + 1) / (count + 1)
    ours = _ours(partial(_fit, formula, data, taus))

    def losses(path: np.ndarray) -> list[float]:
        return [check_loss(data, beta, tau) for beta, tau in zip(path.reshape(count, -1), taus, strict=True)]

    for name, peer in in_r(f"path:{count}", data).items():
        check = _objectives(losses(ours.answer), losses(peer.answer))
        yield _row(f"{count} quantiles, {rows:,} × {terms}", name, ours.seconds, peer.seconds, check)


def _ji(data: pd.DataFrame, kendall: float) -> bqr.DependentCensoring:
    as_published: dict[str, Any] = {"step": 0.01, "censoring_model": "quantile"}
    return bqr.DependentCensoring(
        "time ~ z1 + z2", data, event="event", dependent="dependent", kendall=kendall, **as_published
    )


def peng_huang() -> Iterator[Row]:
    data = simulation.Ji(n=2000)(np.random.default_rng(1))
    ours = _ours(lambda: _ji(data, 0).fit(np.arange(1, 100) / 100, inference=None).coef.to_numpy())
    peer = in_r("peng_huang", data)["R crq"]
    check = f"coefficients to tau 0.5 within {np.abs(ours.answer[:50].ravel() - peer.answer).max():.0e}"
    yield _row("Peng-Huang path, 99 points, 2,000 × 3", "R crq", ours.seconds, peer.seconds, check)


def algorithm_a() -> Iterator[Row]:
    sets = [simulation.Ji(n=200)(np.random.default_rng(seed)) for seed in range(5)]
    ours = _ours(lambda: [_ji(data, 0.576).fit([0.1, 0.3, 0.5], n_resamples=100, seed=1) for data in sets])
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
    """Both sides start from a formula and a table: of numbers, and then with factors held as text and as codes."""
    data = actg398_terms(trial).assign(arm=trial["trtarm"], nnrti=trial["nnrti"])
    data["prior"] = np.where(data["nnrti"] == 1, "yes", "no")
    formulas = {
        "numbers": "y ~ x1 + x2 + x3 + x4",
        "factors": "y ~ x1 + x2 + C(arm) + prior",
        "interactions": "y ~ x1 + x2 + x1:C(arm) + x2:C(arm)",
    }
    for kind, formula in formulas.items():
        build = partial(bqr.DetectionLimit, formula, data, cluster="subject", lower="limit")
        timers = {
            "ours": partial(_ours, lambda build=build: build().fit(0.5, inference=None).coef.to_numpy()[0]),
            "peer": lambda kind=kind: in_r(f"powell:{kind}", data.drop(columns="prior"))["R crq"],
        }
        ours, peer = best_in_turn(timers, rounds=5).values()
        loss = build().problem(0.5).loss
        check = _objectives(loss(ours.answer), loss(peer.answer))
        yield _row(f"Powell, ACTG 398, median, {kind}", "R crq", ours.seconds, peer.seconds, check)


def two_cores() -> Iterator[Row]:
    from growth import WORK

    cases = [(name, 5 * rows, build, options) for name, (rows, build, options) in WORK.items()]
    cases += [("DetectionLimit, rank test", rows, WORK["DetectionLimit"][1], {}) for rows in (2500, 50_000)]
    for name, rows, build, options in cases:
        model = build(rows)

        def work(n_jobs: int, model: Any = model, options: Any = options) -> pd.DataFrame:
            return model.fit(**options, seed=1, n_jobs=n_jobs).se

        timers = {jobs: partial(best_time, partial(work, jobs), clock=time.perf_counter) for jobs in (1, 2)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            one, two = best_in_turn(timers, rounds=7).values()
        if not one.answer.equals(two.answer):
            raise SystemExit(f"{name} gave other numbers on two threads.")
        yield _row(
            f"{name}, {rows:,} rows, two threads",
            "one thread",
            two.seconds,
            one.seconds,
            "identical numbers",
        )
