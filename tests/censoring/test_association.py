import numpy as np
import pytest
from oracles import concordance_root

from frequentist import Copula
from frequentist.censoring.association import estimate_kendall, make_pairs
from frequentist.censoring.copulas import FAMILIES
from frequentist.censoring.kaplan_meier import censoring_curve, make_timeline


def draw(family, kendall, n, ties=False):
    rng = np.random.default_rng(1)
    t, d = (-np.log(Copula(family, kendall).sample(n, rng)) * [1, 1.5]).T
    c = rng.uniform(0, 6, n)
    if ties:
        t, d, c = (np.ceil(5 * each) / 5 for each in (t, d, c))
    y = np.minimum(d, c)
    return np.minimum(t, y), t <= y, y, d <= c


def estimate(x, event, y, terminal, family, u=None, weight=None):
    u, one = np.ones(len(x)) if u is None else u, np.zeros(len(x), np.int64)
    line = make_timeline(y, one)
    pairs = make_pairs(make_timeline(x, one), event, line, terminal, weight)
    return estimate_kendall(pairs, u, censoring_curve(line, terminal, u), FAMILIES[family])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("cases", ["ones", "counts", "fractions"])
@pytest.mark.parametrize("weight", [None, lambda x, y: 1 / (1 + x + 2 * y)], ids=["plain", "pair weight"])
def test_root_equals_that_of_the_sum_over_pairs(family, ties, cases, weight):
    data, rng = draw(family, 0.5, 50, ties), np.random.default_rng(2)
    u = {"ones": None, "counts": 1.0 * rng.poisson(1, 50), "fractions": rng.random(50)}[cases]
    expected = concordance_root(*data, family, u, weight)
    assert estimate(*data, family, u, weight) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_counts_equal_repeated_rows(family):
    data, counts = draw(family, 0.5, 80, ties=True), np.random.default_rng(3).poisson(1, 80)
    repeated = estimate(*(np.repeat(each, counts) for each in data), family)
    assert estimate(*data, family, 1.0 * counts) == pytest.approx(repeated, abs=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("scale", [1e-13, 1e13])
def test_the_scale_of_the_pair_weight_does_not_matter(family, scale):
    data = draw(family, 0.5, 80)
    expected = estimate(*data, family, weight=lambda x, y: 1 / x)
    assert estimate(*data, family, weight=lambda x, y: scale / x) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("family", "kendall"),
    [("clayton", 0.3), ("clayton", 0.9), ("frank", -0.4), ("frank", 0.7), ("gumbel", 0.6)],
)
def test_a_known_association_is_recovered(family, kendall):
    assert estimate(*draw(family, kendall, 4000), family) == pytest.approx(kendall, abs=0.05)  # 3 SD


def test_no_comparable_pair_gives_nan():
    x, event, y, terminal = draw("clayton", 0.5, 30)
    assert np.isnan(estimate(x, event, y, terminal & False, "clayton"))
