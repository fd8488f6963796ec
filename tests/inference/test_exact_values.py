"""Small formulas that a test of coverage is too blunt to hold, each against its own arithmetic."""

import warnings

import numpy as np
import pytest
from scipy import stats

import bqr
from bqr import simulation
from frequentist.inference.resampling import Options, resample_clusters
from frequentist.inference.uncertainty import Draws


def spread_of(draws, interval, level=0.9):
    return Draws(np.reshape(draws, (-1, 1, 1)), interval).spread(0, np.ones(1), np.ones((1, 1)), level)


@pytest.mark.parametrize(
    ("draws", "expected"),
    [
        (np.arange(-2.5, 96), 2 * 4 / 100),  # three of 99 lie below 0
        (-np.arange(-2.5, 96), 2 * 4 / 100),
        (np.arange(1.0, 100), 2 / 100),
        (np.arange(0.0, 99), 4 / 100),  # a draw of 0 speaks for the null
        (np.arange(-49.0, 50), 1),
    ],
)
def test_a_percentile_p_value_is_two_sided_and_never_zero(draws, expected):
    assert spread_of(draws, "percentile").evidence == pytest.approx(expected)


def test_intervals_from_draws():
    draws = np.r_[np.arange(-10.0, 91), np.nan]
    sd = np.sqrt(101 * 102 / 12)
    assert np.ravel(spread_of(draws, "percentile")[:3]) == pytest.approx([sd, -5, 85])
    assert np.ravel(spread_of(draws, "posterior")) == pytest.approx([sd, -5, 85, 90 / 101])
    normal = stats.norm(1, sd)
    assert np.ravel(spread_of(draws, "normal")) == pytest.approx(
        [sd, *normal.interval(0.9), 2 * normal.cdf(0)]
    )


class Failing(bqr.Model):
    """A median whose first few resamples have no answer."""

    failures = 0

    def problem(self, tau, weights=None):
        u = np.ones(len(self.design.y)) if weights is None else weights
        fails = weights is not None and self.failures > 0
        self.failures -= fails
        return bqr.Problem(
            self.design, self.design.y, u, (1 - tau) * u, solution=np.full(1, np.nan) if fails else None
        )


@pytest.mark.parametrize(("failures", "warns"), [(0, False), (5, False), (6, True)])
def test_over_one_failed_resample_in_twenty_gets_a_warning(failures, warns):
    model = Failing("y ~ 1", {"y": np.random.default_rng(0).normal(size=101)})
    model.failures = failures
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(n_resamples=100, seed=1)
    assert [each.category for each in caught] == [bqr.ConvergenceWarning] * warns
    assert fit.diagnostics["failed_resamples"].item() == failures
    assert (f"left out: {failures} at tau 0.5" in repr(fit)) == (failures > 0)


def semi_competing(data, **options):
    columns = {name: name for name in ("event", "terminal_time", "terminal_event")}
    return bqr.SemiCompeting("time ~ z", data, **columns, **options)


def test_the_error_of_kendalls_tau_is_the_spread_of_fits_to_the_resampled_tables():
    data = simulation.Hsieh(n=200)(np.random.default_rng(0))
    model, options = semi_competing(data), Options(20, 0.95, 1)
    events = data.groupby("z")["event"].sum()

    def pooled(rows):
        return np.average(semi_competing(rows).fit(0.3, inference=None).kendall, weights=events)

    counts = resample_clusters(np.copy, model.design.clusters, options).astype(int)
    refitted = [pooled(data.loc[data.index.repeat(each)]) for each in counts]
    assert model.kendall_evidence(options) == pytest.approx((pooled(data), np.std(refitted, ddof=1)))


def test_at_the_end_of_its_range_kendalls_tau_keeps_the_error_of_independent_pairs():
    data = simulation.Hsieh(n=200, copula="frank", kendall=-0.5)(np.random.default_rng(0))
    evidence = semi_competing(data, copula="clayton").kendall_evidence(Options(20, 0.95, 1))
    assert evidence == pytest.approx((0, np.sqrt(4 / 9 / data["event"].sum())))
