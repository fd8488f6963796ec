import numpy as np
import pandas as pd
import pytest
from oracles import check_loss, least_check_loss, powell_loss
from scipy.stats import chi2

from frequentist import DetectionLimit
from frequentist.inference import resampling
from frequentist.simulation import WangFygenson

TAU = 0.43


def longitudinal(seed=0):
    """Unbalanced subjects, in no order, with a lower limit that varies by row and a fixed upper one."""
    rng = np.random.default_rng(seed)
    subject = rng.permutation(np.repeat(np.arange(40), rng.integers(1, 9, 40)))
    x, w, error = rng.normal(size=(3, len(subject)))
    z, lower = rng.normal(size=40)[subject], rng.choice([-1.5, -1.0], len(subject))
    y = np.clip(x + 0.3 * z + rng.normal(size=40)[subject] + error, lower, 2.5)
    return pd.DataFrame({"y": y, "x": x, "w": w, "z": z, "subject": subject, "lower": lower, "upper": 2.5})


def model(data, formula="y ~ x + w + z"):
    return DetectionLimit(formula, data, cluster="subject", lower="lower", upper="upper")


def literal(data, tested, null, dependent=True, centred=False):
    """T_n and δ̂ by (2.8) to (2.10), with n × n matrices."""
    others, z = [name for name in ("x", "w", "z") if name not in tested], data[tested].to_numpy()
    shifted = data.assign(**{name: data[name] - z @ null for name in ("y", "lower", "upper")})
    reduced = model(shifted, "y ~ " + " + ".join(others))
    x, (y, lower, upper) = reduced.design.x, shifted[["y", "lower", "upper"]].to_numpy().T
    fitted = x @ reduced.problem(TAU).solve()
    inside, negative = (fitted > lower + 1e-9) & (fitted < upper - 1e-9), y - fitted < -1e-9
    x_star = np.diag(1.0 * inside) @ x
    z_star = (np.eye(len(y)) - x_star @ np.linalg.inv(x_star.T @ x_star) @ x_star.T) @ z
    subject = data["subject"].to_numpy()
    pairs = (subject[:, None] == subject) & ~np.eye(len(y), dtype=bool) & np.outer(inside, inside)
    delta = np.outer(negative, negative)[pairs].mean() if dependent else TAU**2
    if dependent and centred:
        delta = TAU**2 + np.outer(TAU - negative, TAU - negative)[pairs].mean()
    score = z_star.T @ (inside * (TAU - negative))
    variance = z_star.T @ (np.diag(inside * TAU * (1 - TAU)) + pairs * (delta - TAU**2)) @ z_star
    return score @ np.linalg.solve(variance, score), delta


@pytest.mark.parametrize("kind", ["printed", "centred"])
@pytest.mark.parametrize("working", ["exchangeable", "independence"])
@pytest.mark.parametrize(("tested", "null"), [(["z"], [0]), (["x"], [0.8]), (["z", "w"], [0.5, -0.1])])
@pytest.mark.parametrize("seed", range(2))
def test_the_statistic_is_the_papers(kind, working, tested, null, seed):
    data = longitudinal(seed)
    found = model(data).fit(TAU, inference=None, working=working, delta=kind).rank_test(tested, null).iloc[0]
    statistic, delta = literal(data, tested, null, working == "exchangeable", kind == "centred")
    np.testing.assert_allclose(
        found, [statistic, len(tested), chi2.sf(statistic, len(tested)), delta], rtol=1e-8
    )


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_an_interval_ends_where_the_test_starts_to_reject(level):
    data, critical = longitudinal(), chi2.ppf(level, 1)
    fit = model(data).fit(TAU, level=level, delta="printed")
    for row in fit.summary().iloc[1:].itertuples():
        for end in (row.lower, row.upper):
            near = row.estimate + np.linspace(0.9985, 1.0015, 7) * (end - row.estimate)
            statistics = [fit.rank_test(row.term, null)["statistic"].iloc[0] for null in near]
            assert min(statistics) <= critical < max(statistics)
            assert literal(data, [row.term], [(row.estimate + end) / 2])[0] < critical
        assert row.p_value == pytest.approx(chi2.sf(literal(data, [row.term], [0])[0], 1))


def test_a_contrast_is_a_term_of_the_reparametrised_model():
    data = longitudinal()
    found = model(data).fit(TAU).contrast("z - w").iloc[0]
    expected = model(data, "y ~ x + I(w + z) + z").fit(TAU).summary().iloc[-1]
    names = ["estimate", "lower", "upper", "p_value"]
    np.testing.assert_allclose(found[names].astype(float), expected[names].astype(float), atol=1e-6)


def test_an_end_is_infinite_when_the_data_cannot_exclude_the_limit():
    y = np.concatenate([np.arange(41.0) + 1, np.arange(21.0) - 8])
    row = DetectionLimit("y ~ arm", {"y": y, "arm": np.arange(62) > 40}, lower=0).fit().summary().iloc[1]
    assert row["lower"] == -np.inf and row["estimate"] < row["upper"] < 0


def rejects(data, tau, **options):
    fit = DetectionLimit("y ~ x + z", data, cluster="subject", lower="limit").fit(
        tau, inference=None, **options
    )
    return fit.rank_test("z")["p_value"].iloc[0] < 0.05


def test_the_size_is_right_where_assuming_independence_is_not():
    design, rng = WangFygenson(case=2), np.random.default_rng(0)
    sets = [design(rng) for _ in range(200)]
    assert 0.015 <= np.mean([rejects(data, 0.5, working="exchangeable") for data in sets]) <= 0.095
    assert 0.2 <= np.mean([rejects(data, 0.5, working="independence") for data in sets]) <= 0.42


@pytest.mark.parametrize("tau", [0.5, 0.75])
def test_rounded_responses_keep_the_size_and_some_power(tau):
    rng, subject = np.random.default_rng(1), np.repeat(np.arange(50), 6)
    rates = []
    for effect, sets in ((0, 120), (1.5, 20)):
        y = effect * (subject % 2) + rng.normal(size=(sets, 50))[:, subject] + rng.normal(size=(sets, 300))
        fixed = {"x": np.arange(300) % 2, "z": subject % 2, "subject": subject, "limit": np.full(300, -2)}
        rates.append(np.mean([rejects({"y": each.round(), **fixed}, tau) for each in y]))
    assert rates[0] <= 0.1 and rates[1] >= 0.8


def test_the_bootstrap_is_the_convexified_one_with_percentile_intervals():
    data = longitudinal()
    limited = model(data)
    fit = limited.fit(TAU, inference="bootstrap", n_resamples=20, seed=3)
    x, y, draws = limited.design.x, limited.design.y, fit.resamples[:, 0]
    fitted = x @ fit.coef.iloc[0].to_numpy()
    assert powell_loss(
        x, y, data["lower"].to_numpy(), 2.5, TAU, fit.coef.iloc[0].to_numpy()
    ) == pytest.approx(fit.diagnostics["objective"].iloc[0])
    inside = ((fitted > data["lower"] + 1e-9) & (fitted < 2.5 - 1e-9)).to_numpy()
    counts = resampling.resample_clusters(
        np.copy, limited.design.clusters, resampling.Options(20, 0.95, 3)
    ).astype(int)
    for beta, copies in zip(draws, counts, strict=True):
        rows = np.repeat(np.arange(len(y)), copies * inside)
        assert check_loss(y[rows] - x[rows] @ beta, TAU) == pytest.approx(
            least_check_loss(x[rows], y[rows], TAU)
        )
    np.testing.assert_allclose(
        fit.summary("percentile")[["lower", "upper"]].T, np.quantile(draws, [0.025, 0.975], axis=0)
    )


@pytest.mark.filterwarnings("ignore:Column 'subject' has only 10")
def test_the_size_holds_with_ten_subjects():
    design, rng = WangFygenson(case=1, n=10, tau=0.75), np.random.default_rng(0)
    models = [DetectionLimit("latent ~ x + z", design(rng), cluster="subject") for _ in range(200)]
    tests = [
        each.fit(0.75, inference=None, delta="centred").rank_test("z")["p_value"].iloc[0] for each in models
    ]
    assert 0.01 < np.mean(np.array(tests) < 0.05) < 0.1
