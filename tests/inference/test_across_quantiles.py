import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from frequentist import DataError, Longitudinal

TAUS = np.array([0.1, 0.2, 0.35, 0.5, 0.6, 0.8, 0.9])
LOW, HIGH = 0.15, 0.8


def fitted(seed, n_resamples=60):
    """`shift` has the effect 1 at every tau, and `spread` has the effect Φ⁻¹(tau)."""
    rng = np.random.default_rng(seed)
    shift, spread = rng.integers(2, size=(2, 300))
    data = {"y": shift + (1 + spread) * rng.normal(size=300), "shift": shift, "spread": spread}
    return Longitudinal("y ~ shift + spread", data).fit(
        TAUS, inference="bootstrap", n_resamples=n_resamples, seed=seed
    )


def mean(path, weight=lambda v: 1):
    breaks = [*TAUS[1:-2], (LOW + HIGH) / 2]
    return quad(lambda v: np.interp(v, TAUS, path) * weight(v), LOW, HIGH, points=breaks)[0] / (HIGH - LOW)


def test_the_average_effect_is_the_integral_of_section_2_5():
    fit = fitted(0)
    estimate, se = mean(fit.coef["spread"]), np.std([mean(path) for path in fit.resamples[..., 2]], ddof=1)
    found = (
        fit.average_effect("spread", (LOW, HIGH), interval="normal")
        .loc[0, "estimate":"p_value"]
        .astype(float)
    )
    expected = [estimate, se, *norm.interval(0.95, estimate, se), 2 * norm.sf(abs(estimate / se))]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("weight", [None, np.square], ids=["upper half", "square"])
def test_the_constancy_test_is_that_of_section_2_5(weight):
    fit, theta = fitted(1), weight or (lambda v: v > (LOW + HIGH) / 2)
    path = fit.coef["shift"].to_numpy()
    observed = mean(path - mean(path), theta)
    null = np.array([mean(each - path - (mean(each) - mean(path)), theta) for each in fit.resamples[..., 1]])
    found = fit.constancy_test("shift", (LOW, HIGH), weight=weight, interval="normal").iloc[0]
    assert found["statistic"] == pytest.approx(observed / null.std(ddof=1), rel=1e-5)
    assert found["p_value"] == pytest.approx(2 * norm.sf(abs(found["statistic"])))
    tail = min(np.sum(null >= observed), np.sum(null <= observed))
    assert found["p_value_percentile"] == pytest.approx(2 * (tail + 1) / 61)


def test_a_band_holds_that_share_of_the_resampled_paths():
    fit = fitted(2, 400)
    for k, (_, band) in enumerate(fit.bands(interval="normal").groupby("term", sort=False)):
        paths = fit.resamples[..., k]
        inside = (paths >= band["lower"].to_numpy()) & (paths <= band["upper"].to_numpy())
        assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.005)
        multiple = (band["upper"] - band["estimate"]).to_numpy() / fit.se.iloc[:, k].to_numpy()
        assert np.ptp(multiple) < 1e-9 and multiple[0] > 1.96


def test_size_power_and_coverage_under_a_known_truth():
    fits = [fitted(seed, 100) for seed in range(80)]
    size, power = (
        np.mean([fit.constancy_test(term)["p_value"][0] < 0.05 for fit in fits])
        for term in ("shift", "spread")
    )
    assert size <= 0.125 and power >= 0.9
    bands = [fit.bands().query("term == 'spread'") for fit in fits]
    assert (
        np.mean([((b["lower"] < norm.ppf(TAUS)) & (b["upper"] > norm.ppf(TAUS))).all() for b in bands])
        >= 0.875
    )
    assert np.mean([fit.average_effect("shift")["estimate"][0] for fit in fits]) == pytest.approx(1, abs=0.05)


def test_a_range_beyond_the_fit_and_a_constant_weight_are_refused():
    fit = fitted(0)
    with pytest.raises(DataError, match="within the fitted taus"):
        fit.average_effect("shift", (0.05, 0.5))
    with pytest.raises(DataError, match="must vary"):
        fit.constancy_test("shift", weight=np.ones_like)
