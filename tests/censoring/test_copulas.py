"""The copulas against their textbook formulas in 120-digit arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import kendalltau, kstest

from frequentist import Copula, DataError
from frequentist.censoring.copulas import log_joint_table

CASES = [(family, k) for family in ("clayton", "frank", "gumbel") for k in (1e-7, 0.05, 0.5, 0.95)]
CASES += [("frank", -0.3), ("frank", -0.95)]
POINTS = [1e-7, 1e-3, 0.2, 0.5, 0.9, 1 - 1e-6, 1 - 1e-12]


@pytest.fixture(autouse=True)
def many_digits():
    with localcontext(prec=120):
        yield


def exact(copula):
    """φ and φ⁻¹ on Decimals."""
    a = Decimal(copula.parameter)
    if copula.family == "clayton":
        return lambda u: (u**-a - 1) / a, lambda s: (1 + a * s) ** (-1 / a)
    if copula.family == "gumbel":
        return lambda u: (-u.ln()) ** (1 + a), lambda s: (-(s ** (1 / (1 + a)))).exp()
    whole = (-a).exp() - 1
    return lambda u: -(((-a * u).exp() - 1) / whole).ln(), lambda s: -(1 + (-s).exp() * whole).ln() / a


@pytest.mark.parametrize(("family", "kendall"), CASES)
def test_generator_and_derivatives_are_accurate_to_the_edges(family, kendall):
    copula, h = Copula(family, kendall), Decimal("1e-26")
    phi = exact(copula)[0]
    for point in POINTS:
        u = Decimal(point)
        left, middle, right = phi(u - h), phi(u), phi(u + h)
        first, second = (right - left) / (2 * h), (right - 2 * middle + left) / h**2
        found = [copula.generator(point), copula.derivative(point), copula.cross_ratio(point)]
        np.testing.assert_allclose(
            found, [float(middle), float(first), float(-u * second / first)], rtol=1e-9
        )


@pytest.mark.parametrize(("family", "kendall"), [*CASES, ("clayton", 0.99), ("gumbel", 0.99)])
def test_the_table_of_logarithms_is_accurate_where_generators_overflow(family, kendall):
    copula, points = Copula(family, kendall), np.array([*POINTS[:-1], 1.0])
    phi, inverse = exact(copula)
    expected = [[float(inverse(phi(Decimal(u)) + phi(Decimal(v))).ln()) for v in points] for u in points[:-1]]
    found = log_joint_table(copula.code, copula.parameter, points[:-1], points)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize(("family", "kendall"), CASES)
def test_joint_is_accurate_to_the_edges(family, kendall):
    copula, points = Copula(family, kendall), np.array([1e-30, *POINTS])
    phi, inverse = exact(copula)
    values = [phi(Decimal(u)) for u in points]
    expected = [[float(inverse(s + t)) for t in values] for s in values]
    np.testing.assert_allclose(copula.joint(points[:, None], points), expected, rtol=1e-9)
    np.testing.assert_allclose(copula.joint(points, 1), points, rtol=1e-9)
    np.testing.assert_allclose(copula.joint([0, 0, 0.3, 1, 1], [0, 0.3, 0, 0, 1]), [0, 0, 0, 0, 1])


@pytest.mark.parametrize(("family", "kendall"), CASES)
def test_the_generator_has_the_kendall_asked_for(family, kendall):
    copula = Copula(family, kendall)
    area = quad(lambda u: copula.generator(u) / copula.derivative(u), 1e-7, 1, epsabs=1e-11)[0]
    assert 1 + 4 * area == pytest.approx(kendall, abs=1e-8)


@pytest.mark.parametrize(("family", "kendall"), CASES)
def test_samples_follow_the_copula(family, kendall):
    copula = Copula(family, kendall)
    u, v = copula.sample(6000, np.random.default_rng(0)).T
    assert min(u.min(), v.min()) > 0 and max(u.max(), v.max()) < 1
    assert min(kstest(u, "uniform").pvalue, kstest(v, "uniform").pvalue) > 0.001
    assert kendalltau(u, v).statistic == pytest.approx(kendall, abs=0.03 * (1 - kendall**2))
    for s, t in [(0.1, 0.1), (0.3, 0.7), (0.9, 0.9)]:
        assert np.mean((u <= s) & (v <= t)) == pytest.approx(copula.joint(s, t), abs=0.02)


@pytest.mark.parametrize("family", ["clayton", "frank", "gumbel"])
def test_kendall_zero_is_independence(family):
    assert Copula(family, 0).joint(0.3, 0.6) == pytest.approx(0.18, rel=1e-14)


def test_the_parameters_of_ji_et_al():
    assert Copula("clayton", 0.576).parameter == pytest.approx(np.e, abs=0.005)
    assert Copula("frank", 0.576).parameter == pytest.approx(7.325, abs=0.02)


@pytest.mark.parametrize(("family", "kendall"), [("clayton", -0.1), ("gumbel", 1), ("frank", np.nan)])
def test_kendall_out_of_range_is_refused(family, kendall):
    with pytest.raises(DataError, match="takes Kendall's tau from"):
        Copula(family, kendall)
