from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest

from bqr.datasets import load
from frequentist import ClusteredSurvival, Copula
from frequentist.censoring.copula_graphic import copula_graphic
from frequentist.censoring.kaplan_meier import censoring_curve, make_timeline, perturbed_curve

N = 60
ONE_STRATUM = np.zeros(N, np.int64)


def tied(seed):
    """Times with many ties, a cause for each (1 is the event), and counts as in a resample."""
    rng = np.random.default_rng(seed)
    return rng.integers(1, 20, N).astype(float), rng.integers(3, size=N), rng.poisson(1, N)


def test_curves_equal_r_survfit():
    frozen = pd.read_csv(Path(__file__).parents[1] / "fixtures/kaplan_meier.csv")
    curves = ClusteredSurvival("futime ~ trt", load("retinopathy"), event="status").curves("trt")
    np.testing.assert_allclose(curves[["time", "survival"]], frozen[["time", "survival"]], rtol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_censoring_curve_within_strata_equals_that_of_repeated_rows(seed):
    time, cause, counts = tied(seed)
    stratum = np.arange(N) % 2
    line = make_timeline(time, stratum)
    found = censoring_curve(line, cause == 1, 1.0 * counts)[line.slot]
    for i in np.flatnonzero(counts):
        rows = np.repeat(np.arange(N), counts * (stratum == stratum[i]))
        assert found[i] == pytest.approx(oracles.censoring_left_limit(time[rows], cause[rows] == 1, time[i]))


@pytest.mark.parametrize("seed", range(3))
def test_perturbed_curve_is_yin_and_cais_formula(seed):
    time, cause, _ = tied(seed)
    event, line = cause > 0, make_timeline(time, ONE_STRATUM)
    multipliers = np.repeat(np.random.default_rng(seed).exponential(size=N // 2), 2)
    found = perturbed_curve(line, event, multipliers)
    for k, t in enumerate(line.times):
        martingales = np.zeros(N)
        for s in np.unique(time[~event & (time < t)]):
            censored = (time == s) & ~event
            at_risk = (time > s) | censored
            martingales += (censored - at_risk * censored.sum() / at_risk.sum()) / at_risk.sum()
        expected = oracles.censoring_left_limit(time, event, t) * (1 - martingales @ multipliers)
        assert found[k] == pytest.approx(expected if expected > 0 else found[k - 1])


@pytest.mark.parametrize("family", ["clayton", "frank", "gumbel"])
@pytest.mark.parametrize("kendall", [0, 0.3, 0.7])
def test_copula_graphic_curve_equals_the_formula_on_repeated_rows(family, kendall):
    time, cause, counts = tied(4)
    line, copula = make_timeline(time, ONE_STRATUM), Copula(family, kendall)
    found = copula_graphic(line, cause == 1, cause > 0, 1.0 * counts, copula.code, copula.parameter)[0]
    time, cause = np.repeat(time, counts), np.repeat(cause, counts)
    times, expected = oracles.copula_graphic(time, cause == 1, cause == 2, family, kendall)
    np.testing.assert_allclose(found[np.searchsorted(line.times, times)], expected, atol=1e-8)
    if kendall == 0:
        np.testing.assert_allclose(expected, oracles.kaplan_meier(time, cause == 1)[1], atol=1e-12)


@pytest.mark.parametrize("family", ["clayton", "frank", "gumbel"])
def test_copula_graphic_curve_recovers_a_known_margin_at_kendall_095(family):
    copula, n = Copula(family, 0.95), 4000
    event, other = -np.log(copula.sample(n, np.random.default_rng(0))).T
    line, ones = make_timeline(np.minimum(event, other), np.zeros(n, np.int64)), np.ones(n)
    found = copula_graphic(line, event < other, ones > 0, ones, copula.code, copula.parameter)[0]
    assert np.abs(found - np.exp(-line.times)).max() < 0.03
