"""The default rank test, which assumes nothing of the correlation within subjects."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from frequentist import DataError, DataWarning, DetectionLimit
from frequentist.groups import Groups
from frequentist.inference import cluster_score
from frequentist.inference.rank_search import RisingStatistic


def orthonormal(*columns):
    return np.linalg.qr(np.column_stack(columns))[0].T


def trial(rng, subjects, tau=0.5, slopes=1.0, visits=6, effect=0.0):
    """Random levels and slopes around the quantile 3 − t."""
    subject = np.repeat(np.arange(subjects), visits)
    t, arm = np.tile(np.linspace(0, 1, visits), subjects), subject % 2
    level, slope = rng.normal(size=(2, subjects))[:, subject]
    error = 0.7 * level + slopes * slope * t + 0.3 * rng.normal(size=len(t))
    y = 3 - t + effect * t * arm + error - np.sqrt(0.58 + (slopes * t) ** 2) * stats.norm.ppf(tau)
    return pd.DataFrame({"y": y, "t": t, "arm": arm, "id": subject})


def model(data, formula="y ~ t * arm"):
    return DetectionLimit(formula, data, cluster="id", lower=1.8)


def test_two_arms_of_equal_clusters_give_the_t_test_on_their_totals():
    clusters = Groups(np.repeat(np.arange(12), 5), 12)
    x, z = np.split(orthonormal(np.ones(60), clusters.codes % 2), 2)
    signs = (np.arange(60) % 5 < np.repeat([5, 1, 4, 0, 2, 3, 5, 0, 1, 4, 3, 2], 5)) - 0.5
    totals = clusters.totals(signs)
    found = cluster_score.statistic(z, x, signs, clusters, tau=0.5, correlation=0.0)
    assert stats.chi2.sf(found, 1) == pytest.approx(stats.ttest_ind(totals[::2], totals[1::2]).pvalue)


def test_the_reference_has_the_moments_of_the_full_matrices():
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.repeat(np.arange(9), rng.integers(1, 7, 9)))
    n, member = len(codes), np.eye(9)[codes]
    basis = orthonormal(np.ones(n), rng.normal(size=9)[codes], rng.normal(size=n) + rng.normal(size=9)[codes])
    x, z = basis[:2], basis[2:]
    errors = 0.6 * np.eye(n) + 0.4 * member @ member.T
    own = member.T * z
    fitted = own @ (np.eye(n) - x.T @ x)
    shares = np.diag(own @ errors @ own.T)
    found = cluster_score.exchangeable_reference(z, x, Groups(codes, 9), 0.4)
    assert found.variance[0, 0] == pytest.approx(shares.sum())
    assert found.clusters == pytest.approx(shares.sum() ** 2 / (shares @ shares))
    assert found.kept == pytest.approx(np.trace(fitted @ errors @ fitted.T) / shares.sum())


def test_with_many_subjects_it_is_the_sandwich_at_the_true_density():
    data = trial(np.random.default_rng(1), 500, effect=0.3)
    reduced = model(data, "y ~ t + arm")
    fitted = reduced.design.x @ reduced.problem(0.5).solve()
    active = data[fitted > 1.8].assign(sign=np.sign((data["y"] - fitted).round(9)))
    x = reduced.design.x[fitted > 1.8]
    z = active["t"] * active["arm"]
    weighted = x.T / np.sqrt(0.58 + active["t"].to_numpy() ** 2)
    z = z - x @ np.linalg.solve(weighted @ x, weighted @ z)
    totals = (z * active["sign"]).groupby(active["id"]).sum()
    found = model(data).fit(inference=None).rank_test("t:arm")["statistic"].iloc[0]
    assert found == pytest.approx(
        totals.sum() ** 2 / (totals @ totals), rel=0.1
    )  # with even weights it is 28% more


def rejection_rate(sets, term, null, tau=0.5, working=None, **design):
    """Of the joint test, which costs one fit. Each of its terms has the statistic that its interval inverts."""
    rng = np.random.default_rng(0)
    fits = (
        model(trial(rng, tau=tau, **design)).fit(tau, inference=None, working=working) for _ in range(sets)
    )
    return np.mean([fit.rank_test(term, null)["p_value"].iloc[0] < 0.05 for fit in fits])


@pytest.mark.filterwarnings("ignore::frequentist.DataWarning")
def test_the_size_holds_under_random_slopes_where_the_papers_does_not():
    both = {"term": ["t", "t:arm"], "null": [-1, 0], "subjects": 40}
    assert 0.01 <= rejection_rate(100, **both) <= 0.1
    assert rejection_rate(60, working="exchangeable", **both) > 0.12
    assert rejection_rate(20, effect=1.5, **both) > 0.8


def test_a_sample_with_no_row_in_the_tail_is_no_evidence_by_itself():
    """All of 12 subjects lie below their 0.9 quantile in 28% of samples, where the plain sandwich gives 12."""
    clusters = Groups(np.repeat(np.arange(12), 4), 12)
    signs, z = np.full(48, -0.1), orthonormal(np.ones(48))
    found = cluster_score.statistic(z, z[:0], signs, clusters, tau=0.9, correlation=0.99)
    assert stats.chi2.sf(found, 1) > 0.2


@pytest.mark.filterwarnings("ignore::frequentist.DataWarning")
def test_three_rows_on_one_side_are_no_evidence():
    y = np.r_[np.arange(60.0), 100, 101, 102]
    row = DetectionLimit("y ~ level", {"y": y, "level": np.arange(63) >= 60}).fit().summary().iloc[1]
    assert row["p_value"] > 0.05 and row["lower"] == -np.inf


@pytest.mark.parametrize("seed", range(6))
def test_a_rising_statistic_accepts_exactly_up_to_its_end(seed):
    rng = np.random.default_rng(seed)
    knots = np.sort(rng.uniform(0, 12, 80))
    steps = knots**2 * np.exp(-knots / 2) * rng.uniform(0, 3, 80)  # it flickers, falls again, and has gaps
    steps[rng.random(80) < 0.15] = np.nan
    rising = RisingStatistic(lambda distance: [*steps, np.nan][np.searchsorted(knots, distance)])
    nulls = np.linspace(0.01, 14, 200)
    for critical in (1.0, 2.7, 3.84, 6.6):
        for null in nulls:
            assert (rising.at(null) <= critical) == (null <= rising.end(critical, null))
        end = rising.end(critical, null=-1)
        assert all(
            (rising.at(null) <= critical) == (null <= end) for null in nulls if abs(null / end - 1) > 0.003
        )


def test_a_statistic_that_rises_anyway_is_left_alone():
    rising = RisingStatistic(lambda distance: distance**2)
    assert [rising.at(each) for each in (0.3, 2.2, 40)] == pytest.approx([0.09, 4.84, 1600])
    assert rising.end(4, null=-1) == pytest.approx(2, rel=0.002)


def test_a_rejection_just_before_the_statistic_is_undefined_ends_the_interval():
    rising = RisingStatistic(lambda distance: distance**2 if distance < 1.99 else np.nan)
    assert rising.end(3.84, null=-1) == pytest.approx(1.96, rel=0.003)
    assert rising.at(5) > 3.84


@pytest.mark.filterwarnings("ignore::frequentist.DataWarning")
@pytest.mark.parametrize("digits", [0, 6])
def test_intervals_agree_with_p_values(digits):
    rng = np.random.default_rng(digits)
    for level in (0.8, 0.9, 0.95) * 3:
        fit = model(trial(rng, 16, tau=0.4, effect=0.8).round({"y": digits})).fit(0.6, level=level)
        for row in fit.summary().itertuples():
            assert (row.p_value >= 1 - level) == (row.lower <= 0 <= row.upper)
        assert fit.rank_test(row.term)["p_value"].iloc[0] == row.p_value
        for null in row.estimate + rng.normal(size=3):
            assert (fit.rank_test(row.term, null)["p_value"].iloc[0] >= 1 - level) == (
                row.lower <= null <= row.upper
            )


@pytest.mark.filterwarnings("ignore::frequentist.DataWarning")
def test_equal_medians_of_unlike_counts_are_not_rejected():
    rng, arm = np.random.default_rng(0), np.arange(600) % 2
    y = np.where(arm, rng.choice(3, 600, p=[0.4, 0.55, 0.05]), rng.choice(3, 600, p=[0.05, 0.55, 0.4]))
    fit = DetectionLimit("y ~ arm + I(2 * w)", {"y": y, "arm": arm, "w": np.arange(600) // 300}).fit(
        inference=None
    )
    assert fit.rank_test(["arm", "I(2 * w)"])["p_value"].iloc[0] > 0.9


def test_the_choice_of_test_is_in_the_heading_and_delta_chooses_the_papers():
    limited = model(trial(np.random.default_rng(0), 40))
    assert "any correlation" in limited.fit().method
    for delta in ("centred", "printed"):
        implied, explicit = limited.fit(delta=delta), limited.fit(delta=delta, working="exchangeable")
        assert "exchangeable" in implied.method
        pd.testing.assert_frame_equal(implied.summary(), explicit.summary())
    with pytest.raises(DataError, match="uses no δ"):
        limited.fit(working="unstructured", delta="printed")


def test_a_term_that_one_subject_determines_has_no_interval_and_no_test():
    data = trial(np.random.default_rng(0), 40)
    data = data.assign(site=data["id"] == data.groupby("id")["y"].min().idxmax())
    with pytest.warns(DataWarning, match="site"):
        fit = model(data, "y ~ t + site").fit()
    table = fit.summary().set_index("term")[["lower", "upper", "p_value"]]
    assert not np.isfinite(table.iloc[2, :2]).any() and np.isfinite(table.iloc[:2]).all(axis=None)
    with pytest.warns(DataWarning, match="a single subject"):
        assert fit.rank_test(fit.terms[1:])["p_value"].isna().all()
