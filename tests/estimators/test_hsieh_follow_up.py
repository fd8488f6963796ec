import numpy as np
import oracles
import pytest
from relapses import COLUMNS, model_of, trial, truth

from bqr.datasets import load
from frequentist import ConvergenceWarning, DataWarning, IdentificationWarning, SemiCompeting

SLOPES = [0.6, 0.6, 0.6]


def study_that_ends(seed, n):
    """Three factors. At the median one cell of the eight is beyond the end, and three are just inside."""
    return trial(seed, n, SLOPES, [1, 0.5, 0.5, 0.5], binary=3, kendall=0.3, follow_up=(4, 4))


def test_a_cell_beyond_follow_up_biases_the_papers_equation_and_not_the_default():
    data = study_that_ends(0, 10_000)
    fit = model_of(data).fit(0.5, n_resamples=30, seed=0)
    np.testing.assert_allclose(fit.coef.iloc[0], truth(0.5, SLOPES), atol=0.08)
    np.testing.assert_allclose(fit.resamples[:, 0].mean(axis=0), truth(0.5, SLOPES), atol=0.08)
    last_cell = data[["x0", "x1", "x2"]].all(axis=1)
    assert fit.diagnostics["share_beyond_follow_up"].iloc[0] == pytest.approx(last_cell.mean())
    assert fit.check()["p_value"].iloc[0] > 0.01
    with pytest.warns(DataWarning, match='beyond_follow_up="omit"'):
        literal = model_of(data, beyond_follow_up="keep").fit(0.5, inference=None)
    assert np.abs(literal.coef.iloc[0] - truth(0.5, SLOPES)).max() > 0.16


def test_with_no_row_beyond_follow_up_it_is_the_papers_estimate():
    data = study_that_ends(1, 2000)
    default, literal = (
        model_of(data, beyond_follow_up=each).fit(0.1, n_resamples=20, seed=0) for each in (None, "keep")
    )
    np.testing.assert_array_equal(default.coef, literal.coef)
    np.testing.assert_array_equal(default.resamples, literal.resamples)
    assert default.diagnostics["share_beyond_follow_up"].iloc[0] == 0


@pytest.mark.parametrize("seed", range(8))
def test_the_estimate_is_a_local_minimum_of_the_loss_with_fits_capped_at_follow_up(seed):
    data = trial(seed, 600, [0.7, 0.7], [1.5, 0.5, 0.5], binary=2, follow_up=(3, 3))
    beta = model_of(data).problem(0.5).solve()
    literal = model_of(data, beyond_follow_up="keep").problem(0.5)

    def capped_loss(coefficients):
        residuals = literal.y - np.minimum(coefficients @ literal.x.T, np.log(3))
        return np.maximum(residuals, 0) @ literal.w - residuals @ literal.a

    nearby = beta + 1e-3 * np.random.default_rng(0).normal(size=(500, 3))
    assert capped_loss(beta) <= capped_loss(nearby).min() + 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_with_a_kernel_it_minimises_its_problem_on_rows_inside_follow_up(seed):
    data = trial(seed, 400, [0.8, 0.8], [1.5, 0.5, 0.5], binary=1, follow_up=(3, 3))
    problem = model_of(data).problem(0.5)
    kept = (problem.a != 0) | (problem.w != 0)
    beta = problem.solve()
    assert 0.5 < kept.mean() < 1
    assert np.all(problem.x[kept] @ beta <= np.log(3) + 1e-9)
    parts = (problem.x, problem.y, problem.w, problem.c)
    assert oracles.hinge(*parts, beta) == pytest.approx(oracles.highs(*parts))


def test_windows_in_which_death_comes_first_do_not_bias_the_slope():
    models = [model_of(trial(seed, 500, [0.5, 0.5], [0.3, 0, -0.3], binary=1)) for seed in range(40)]
    assert np.mean([model.problem(0.5).solve()[2] for model in models]) == pytest.approx(0.5, abs=0.08)


def test_rows_that_leave_a_term_undetermined_leave_the_quantile_unidentified():
    data = trial(2, 800, [2, 0.1], [1, 2, 0], binary=2, follow_up=(3, 3))
    with pytest.warns(IdentificationWarning, match="tau 0.5"):
        fit = model_of(data).fit([0.1, 0.5], inference=None)
    assert fit.coef.isna().all(axis=1).tolist() == [False, True]
    assert fit.diagnostics["share_beyond_follow_up"].isna().tolist() == [False, True]


def test_a_cell_that_would_go_in_and_out_holds_the_plane_at_its_last_follow_up():
    """The other three cells put the fourth's quantile well inside follow-up, and it has almost no events."""
    data = trial(3, 2000, [0.1, 0.1], [1, 0, 0], binary=2, follow_up=(3, 3))
    spared = (data["x0"] * data["x1"] == 1) & (data["time"] > 0.2)
    data.loc[spared, ["time", "end", "event", "died"]] = [3.0, 3.0, False, False]
    fit = model_of(data, kendall=0.5).fit(0.7, inference=None)
    assert fit.coef.iloc[0].sum() == pytest.approx(np.log(3))
    assert fit.diagnostics["share_beyond_follow_up"].iloc[0] == pytest.approx(
        np.mean(data["x0"] * data["x1"])
    )


def test_a_cycle_that_ends_far_from_a_root_is_not_converged():
    """Only the few patients with many nodes reach this quantile, and the windows of the rest go in and out."""
    colon = load("colon").dropna(subset="nodes")
    model = SemiCompeting(
        "rtime ~ nodes", colon, event="recur", terminal_time="dtime", terminal_event="death"
    )
    with pytest.warns(ConvergenceWarning, match="their own events put it beyond"):
        fit = model.fit([0.3, 0.65], inference=None)
    assert fit.diagnostics["converged"].tolist() == [True, False]


def test_the_check_is_blind_if_the_cells_inside_follow_up_fit_exactly():
    data = trial(4, 2000, [0.9, 0.9], [1.5, 0.5, 0.5], binary=2, follow_up=(3.5, 3.5))
    fit = model_of(data).fit(0.5, inference=None, n_resamples=10, seed=0)
    with pytest.warns(DataWarning, match="can detect nothing"):
        assert fit.check()["statistic"].isna().all()


def test_with_nothing_censored_no_row_is_left_out():
    """The straight line passes over all the times of the last group, and plain quantile regression lets it."""
    data = trial(5, 120, [], [0], binary=0).assign(x0=np.arange(120) % 4, event=True, died=True)
    data["time"] = np.exp(np.array([0, 2, 4, 1])[data["x0"]] + np.linspace(0, 0.1, 120))
    model = SemiCompeting("time ~ x0", data.assign(end=1.01 * data["time"]), kendall=0.5, **COLUMNS)
    residuals = model.design.y - model.design.x @ model.problem(0.6).solve()
    least = oracles.least_check_loss(model.design.x, model.design.y, 0.6)
    assert oracles.check_loss(residuals, 0.6) == pytest.approx(least)
