"""The Clayton, Frank and Gumbel copulas, set by Kendall's tau.

All three are Archimedean: C(u, v) = φ⁻¹(φ(u) + φ(v)). The generator φ overflows or underflows under
strong dependence, so everything here works with its logarithm.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from frequentist.arguments import check_choice
from frequentist.compiled import Floats, kernel
from frequentist.errors import DataError

CLAYTON, FRANK, GUMBEL = 0, 1, 2
FAMILIES = {"clayton": CLAYTON, "frank": FRANK, "gumbel": GUMBEL}
STRONGEST = 0.99  # the largest Kendall's tau, in size, at which the arithmetic is reliable

_HUGE = 1e280  # a generator above this, or under its inverse, is kept as a logarithm


@kernel
def weakest(family: int) -> float:
    return -STRONGEST if family == FRANK else 0.0


@kernel
def _frank_kendall(a: float) -> float:
    """1 − 4/a + 4/a² ∫₀ᵃ t/(eᵗ − 1) dt, for a ≥ 0."""
    if a < 0.5:
        s = a * a
        return a * (1 / 9 - s * (1 / 900 - s * (1 / 52920 - s * (1 / 2721600 - s / 131725440))))
    integral = math.pi**2 / 6
    for k in range(1, int(38 / a) + 2):
        integral -= math.exp(-k * a) * (a / k + 1 / k**2)
    return 1 - 4 / a + 4 * integral / a**2


@kernel
def parameter(family: int, kendall: float) -> float:
    """The generator's parameter a. It is 0 for independence in every family: Gumbel's power is 1 + a."""
    if abs(kendall) < 1e-12:
        return 0.0
    if family != FRANK:
        return (2 if family == CLAYTON else 1) * kendall / (1 - kendall)
    size = abs(kendall)
    a = 9 * size
    for _ in range(60):  # Newton's method, from below on a concave function
        value = _frank_kendall(a)
        move = (size - value) * a * 1e-6 / (value - _frank_kendall(a * (1 - 1e-6)))
        a += move
        if abs(move) < 1e-12 * a:
            break
    return math.copysign(a, kendall)


@kernel
def log_add(x: float, y: float) -> float:
    """log(eˣ + eʸ)."""
    high, low = max(x, y), min(x, y)
    return high if math.isinf(high) else high + np.log1p(np.exp(low - high))


@kernel
def log_generator(family: int, a: float, u: float) -> float:
    """log φ(u)."""
    if a == 0 or family == GUMBEL:
        return (1 + a) * np.log(-np.log(u))
    if family == CLAYTON:
        power = -a * np.log(u)
        return power + np.log(-np.expm1(-power) / a)
    gap = np.exp(-a * u) * (np.expm1(-a * (1 - u)) / np.expm1(-a))
    return np.log(-np.log1p(-gap) if gap < 0.5 else -np.log(np.expm1(-a * u) / np.expm1(-a)))


@kernel
def from_log_generator(family: int, a: float, log_s: float) -> float:
    """φ⁻¹(s), from log s."""
    if a == 0 or family == GUMBEL:
        return np.exp(-np.exp(log_s / (1 + a)))
    if family == CLAYTON:
        return np.exp(-log_add(0.0, np.log(a) + log_s) / a)
    s = np.exp(log_s)
    x = np.exp(-s) * np.expm1(-a)
    return min(-(np.log1p(x) if x > -0.5 else np.log(np.exp(-s - a) - np.expm1(-s))) / a, 1.0)


@kernel
def log_slope(family: int, a: float, u: float) -> float:
    """log(−φ'(u))."""
    if a == 0 or family == CLAYTON:
        return -(1 + a) * np.log(u)
    if family == FRANK:
        return np.log(a / np.expm1(a * u))
    return np.log1p(a) + a * np.log(-np.log(u)) - np.log(u)


@kernel
def cross_ratio(family: int, a: float, u: float) -> float:
    """θ(u) = −u φ''(u) / φ'(u): the odds that a pair is concordant, where the joint survival is u."""
    if a == 0 or family == CLAYTON:
        return 1 + a
    if family == FRANK:
        return a * u / -np.expm1(-a * u) if u > 0 else 1.0
    return 1 + a / abs(np.log(u))


@kernel
def log_joint_table(family: int, a: float, first: Floats, second: Floats) -> Floats:
    """log C(u, v) for every u of `first` and v of `second`. Where it is safe, the generators are added as they are."""
    table, logs = np.empty((first.size, second.size)), np.empty(second.size)
    generators = np.empty(second.size)
    for k in range(second.size):
        logs[k] = log_generator(family, a, second[k])
        generators[k] = np.exp(logs[k])
    for j in range(first.size):
        own_log = log_generator(family, a, first[j])
        own = np.exp(own_log)
        for k in range(second.size):
            s = own + generators[k]
            if a == 0 or family == FRANK or not 1 / _HUGE < s < _HUGE:
                table[j, k] = np.log(from_log_generator(family, a, log_add(own_log, logs[k])))
            elif family == CLAYTON:
                table[j, k] = -np.log1p(a * s) / a
            else:
                table[j, k] = -(s ** (1 / (1 + a)))
    return table


@kernel
def _transform(family: int, a: float, pairs: Floats) -> None:
    """Genest & Rivest's construction: C(U, V) has distribution t − φ(t)/φ'(t), and φ(U)/φ(C) is uniform."""
    for i in range(pairs.shape[0]):
        low, high = 0.0, pairs[i, 0]
        for _ in range(52):
            t = (low + high) / 2
            if t + np.exp(log_generator(family, a, t) - log_slope(family, a, t)) < pairs[i, 0]:
                low = t
            else:
                high = t
        level, share = log_generator(family, a, high), pairs[i, 1]
        pairs[i, 0] = from_log_generator(family, a, level + np.log(share))
        pairs[i, 1] = from_log_generator(family, a, level + np.log1p(-share))


def family_code(family: str) -> int:
    check_choice(family, "copula", FAMILIES)
    return FAMILIES[family]


def describe_range(family: str) -> str:
    remedy = "" if family == "frank" else ' For negative dependence use copula="frank".'
    low = weakest(family_code(family))
    return f"The {family} copula takes Kendall's tau from {low:g} to {STRONGEST}.{remedy}"


@dataclass(frozen=True)
class Copula:
    """One copula: `family` is "clayton", "frank" or "gumbel", and `kendall` is its Kendall's tau.

    Examples:
        >>> copula = bqr.Copula("clayton", kendall=0.5)
        >>> print(copula.joint(0.5, 0.5).round(3))  # under independence it would be 0.25
        0.378
        >>> copula.sample(100, np.random.default_rng(1)).shape
        (100, 2)
    """

    family: str
    kendall: float

    def __post_init__(self) -> None:
        low = weakest(self.code)
        if not isinstance(self.kendall, numbers.Real) or not low <= float(self.kendall) <= STRONGEST:
            raise DataError(f"kendall cannot be {self.kendall!r}. {describe_range(self.family)}")

    @property
    def code(self) -> int:
        return family_code(self.family)

    @cached_property
    def parameter(self) -> float:
        return parameter(self.code, float(self.kendall))

    def _map(self, function: Callable[[int, float, float], float], values: Any) -> Floats:
        return np.vectorize(function, otypes=[float])(self.code, self.parameter, np.asarray(values, float))

    def generator(self, u: Any) -> Floats:
        """φ(u)."""
        return np.exp(self._map(log_generator, u))

    def derivative(self, u: Any) -> Floats:
        """φ'(u)."""
        return -np.exp(self._map(log_slope, u))

    def cross_ratio(self, u: Any) -> Floats:
        """−u φ''(u) / φ'(u)."""
        return self._map(cross_ratio, u)

    def joint(self, u: Any, v: Any) -> Floats:
        """C(u, v)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._map(from_log_generator, np.logaddexp(*(self._map(log_generator, z) for z in (u, v))))

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """`n` pairs (U, V) of uniforms with this copula, shape (n, 2)."""
        pairs = np.maximum(rng.random((n, 2)), 1e-300)
        _transform(self.code, self.parameter, pairs)
        return pairs
