"""Each design's data against its stated truth, with no estimator in between."""

import numpy as np
import pytest
from scipy.stats import kendalltau

from frequentist.errors import DataError
from frequentist.simulation import FuWang, Hsieh, Ji, WangFygenson, YinCai


def draw(design):
    return design(np.random.default_rng(1))


def line(data, truth, prefix=""):
    terms = {term.removeprefix(prefix): value for term, value in truth.items() if term.startswith(prefix)}
    return sum(value * data.assign(Intercept=1)[term] for term, value in terms.items() if " " not in term)


def assert_share(events, by, expected, tolerance=0.015):
    np.testing.assert_allclose(events.groupby(by).mean(), expected, atol=tolerance)


@pytest.mark.parametrize(("censoring", "hazard"), [(0.2, 0.09), (0.4, 0.22), (0.6, 0.4)])
@pytest.mark.parametrize("assignment", ["subject", "cluster", "alternating"])
def test_yin_cai(censoring, hazard, assignment):
    design = YinCai(n=40_000, size=2, censoring=censoring, assignment=assignment)
    data = draw(design)
    assert 1 - data["event"].mean() == pytest.approx(censoring, abs=0.01)
    quantile = line(data, design.truth(0.3))
    assert_share((data["time"] > quantile) * np.exp(hazard * quantile), data["z"], 0.7)
    mixed = (data.groupby("cluster")["z"].sum() == 1).mean()
    assert mixed == pytest.approx({"subject": 0.5, "cluster": 0, "alternating": 1}[assignment], abs=0.01)


@pytest.mark.parametrize(("case", "correlation"), [(1, 0), (2, 0.5), (3, 0.9), (4, 0.5)])
def test_wang_fygenson(case, correlation):
    design = WangFygenson(case=case, n=20_000, censoring=0.4, tau=0.25, beta=1)
    data = draw(design)
    assert (data["y"] == data["limit"]).mean() == pytest.approx(0.4)
    residual = data["latent"] - line(data, design.truth(0.25))
    assert_share(residual <= 0, [data["z"], data["x"].abs() > 0.7], 0.25)
    u = (residual / (1 + data["x"].abs()) if case == 4 else residual).to_numpy()
    assert np.corrcoef(u[::10], u[9::10])[0, 1] == pytest.approx(correlation, abs=0.02)
    if case == 4:
        assert design.truth(0.6) == {}
    else:
        assert_share(data["latent"] <= line(data, design.truth(0.6)), data["z"], 0.6)


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize(
    "errors",
    [
        {"errors": "normal", "rho": 0.7},
        {"errors": "heteroscedastic", "sigma": 2},
        {"errors": "multivariate-t3", "rho": 0.7},
        *({"errors": name} for name in ["t3", "chi2", "normal+chi2", "chi2+chi2"]),
    ],
)
def test_fu_wang_quantiles(errors, balanced):
    design = FuWang(**errors, balanced=balanced, tau=0.75, n=20_000)
    data = draw(design)
    assert_share(data["y"] <= line(data, design.truth(0.75)), data["x"] > 0.5, 0.75)
    assert set(data["subject"].value_counts()) == ({3} if balanced else set(range(2, 11)))


@pytest.mark.parametrize(("errors", "two_apart"), [("normal", 0.7), ("multivariate-t3", 0.49)])
def test_fu_wang_correlations(errors, two_apart):
    data = draw(FuWang(errors=errors, rho=0.7, n=20_000))
    error = (data["y"] - data["x"]).to_numpy()
    for lag, rho in [(1, 0.7), (2, two_apart)]:
        assert np.sin(kendalltau(error[::3], error[lag::3])[0] * np.pi / 2) == pytest.approx(rho, abs=0.02)


def clayton(u, v, kendall):
    theta = 2 * kendall / (1 - kendall)
    return (u**-theta + v**-theta - 1) ** (-1 / theta)


@pytest.mark.parametrize("model", ["location", "scale", "check"])
def test_hsieh(model):
    design = Hsieh(model=model, kendall=0.7, tau=0.3, n=100_000)
    data = draw(design)
    for tau in [0.3] if model == "check" else [0.3, 0.6]:
        t = np.exp(line(data, design.truth(tau)))
        beyond = clayton(1 - tau, np.exp(-t / 2), 0.7) * (1 - t / 12)
        assert_share((data["time"] > t) - beyond, data["z"], 0, tolerance=0.007)
    assert data["terminal_event"].mean() == pytest.approx(1 - (1 - np.exp(-6)) / 6, abs=0.005)


@pytest.mark.parametrize(("configuration", "dependent"), [(1, 0.45), (2, 0.3)])
def test_ji(configuration, dependent):
    design = Ji(configuration=configuration, n=100_000)
    data = draw(design)
    assert data["dependent"].mean() == pytest.approx(dependent, abs=0.03)
    assert 1 - (data["event"] | data["dependent"]).mean() == pytest.approx(0.1, abs=0.02)
    # Each row's survival probabilities at one time, read from the true quantile functions.
    taus, rows = np.linspace(0.002, 0.998, 250), data[:20_000]
    survivals = [
        np.mean([line(rows, design.truth(tau), prefix) > 0.1 for tau in taus], axis=0)
        for prefix in ("", "censoring ")
    ]
    beyond = clayton(*survivals, 0.576) * (1 - np.exp(0.1) / 12)
    assert_share((np.log(rows["time"]) > 0.1) - beyond, [rows["z2"], rows["z1"] > 0.5], 0, tolerance=0.02)


@pytest.mark.parametrize(
    ("design", "wrong"),
    [
        (YinCai, {"censoring": 20}),
        (YinCai, {"rho": 1}),
        (YinCai, {"n": 2.5}),
        (Hsieh, {"model": 7}),
        (Hsieh, {"kendall": 1.5}),
        (WangFygenson, {"case": 5}),
        (WangFygenson, {"tau": 50}),
        (FuWang, {"rho": 0.5, "errors": "chi2"}),
        (FuWang, {"sigma": 2}),
        (Ji, {"configuration": "I"}),
    ],
)
def test_wrong_settings_are_named(design, wrong):
    with pytest.raises(DataError, match=next(iter(wrong))):
        design(**wrong)
