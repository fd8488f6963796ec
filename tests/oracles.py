"""Slow, plain implementations that the tests compare the library with."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def hinge(x, y, w, c, beta):
    return w @ np.maximum(y - x @ beta, 0) + c @ beta


def highs(x, y, w, c):
    """The least hinge objective by SciPy's HiGHS, or None if there is none."""
    found = linprog(-y, A_eq=sparse.csr_array(x.T), b_eq=c, bounds=np.column_stack([0 * w, w]))
    assert found.status in (0, 2), found.message
    return -found.fun if found.status == 0 else None


def check_loss(residuals, tau):
    return np.sum(residuals * (tau - (residuals < 0)))


def least_check_loss(x, y, tau):
    return highs(x, y, np.ones(len(y)), (1 - tau) * x.sum(axis=0)) - (1 - tau) * y.sum()


def kaplan_meier(time, event):
    """The distinct event times, and the survival just after each."""
    times = np.unique(time[event])
    return times, np.cumprod([1 - np.sum((time == t) & event) / np.sum(time >= t) for t in times])


def curve_quantile(times, survival, tau):
    reached = survival <= 1 - tau + 1e-12
    return times[reached][0] if reached.any() else np.nan


def censoring_left_limit(time, event, at):
    """P(C ≥ at), with events leaving the risk set before the censorings that tie with them."""
    value = 1.0
    for t in np.unique(time[~event & (time < at)]):
        censored = np.sum((time == t) & ~event)
        value *= 1 - censored / (np.sum(time > t) + censored)
    return value


def generator(family, kendall):
    """φ, φ', φ'' and φ⁻¹ from the textbook formulas, for moderate dependence."""
    if kendall == 0:
        return lambda u: -np.log(u), lambda u: -1 / u, lambda u: u**-2.0, lambda s: np.exp(-s)
    if family == "clayton":
        a = 2 * kendall / (1 - kendall)
        return (
            lambda u: (u**-a - 1) / a,
            lambda u: -(u ** (-a - 1)),
            lambda u: (a + 1) * u ** (-a - 2),
            lambda s: (1 + a * s) ** (-1 / a),
        )
    if family == "gumbel":
        a = 1 / (1 - kendall)
        return (
            lambda u: (-np.log(u)) ** a,
            lambda u: -a * (-np.log(u)) ** (a - 1) / u,
            lambda u: a * (-np.log(u)) ** (a - 2) * (a - 1 - np.log(u)) / u**2,
            lambda s: np.exp(-(s ** (1 / a))),
        )
    from scipy.integrate import quad
    from scipy.optimize import brentq

    def frank_kendall(a):
        return 1 - 4 / a + 4 / a**2 * quad(lambda t: t / np.expm1(t), 0, a)[0]

    a = np.sign(kendall) * brentq(lambda a: frank_kendall(a) - abs(kendall), 1e-3, 200, xtol=1e-13)
    return (
        lambda u: -np.log(np.expm1(-a * u) / np.expm1(-a)),
        lambda u: -a / np.expm1(a * u),
        lambda u: a**2 * np.exp(a * u) / np.expm1(a * u) ** 2,
        lambda s: -np.log1p(np.exp(-s) * np.expm1(-a)) / a,
    )


def copula_graphic(time, event, dependent, family, kendall):
    """The distinct event times, and the copula-graphic survival just after each."""
    phi, _, _, inverse = generator(family, kendall)
    joint, total, times, curve = np.float64(1), 0.0, [], []
    for t in np.unique(time):
        risk, here = np.sum(time >= t), time == t
        if (here & event).any():
            with np.errstate(divide="ignore"):
                total += phi(joint * (1 - np.sum(here & event) / risk)) - phi(joint)
            times.append(t)
            curve.append(inverse(total))
        joint *= 1 - np.sum(here & (event | dependent)) / risk
    return np.array(times), np.array(curve)


def powell_loss(x, y, lower, upper, tau, beta):
    """Powell's objective, for one vector of coefficients or a stack of them."""
    r = y - np.clip(beta @ x.T, lower, upper)
    return np.sum(r * (tau - (r < 0)), axis=-1)


def least_powell_loss(x, y, lower, upper, tau):
    """The global minimum, over every plane through as many of the observations as there are terms."""
    subsets = np.array(list(combinations(range(len(y)), x.shape[1])))
    subsets = subsets[np.abs(np.linalg.det(x[subsets])) > 1e-9]
    planes = np.linalg.solve(x[subsets], y[subsets][..., None])[..., 0]
    return powell_loss(x, y, lower, upper, tau, planes).min()


def small_censored_problem(rng, two_limits):
    """15 to 30 rows and 2 or 3 terms, 20% to 50% of them at a limit: x, y, lower, upper and tau."""
    n, p = rng.integers(15, 31), rng.integers(2, 4)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y, share = x @ rng.normal(size=p) + rng.normal(size=n), rng.uniform(0.2, 0.5)
    lower, upper = (
        np.quantile(y, [share / 2, 1 - share / 2]) if two_limits else (np.quantile(y, share), np.inf)
    )
    return x, np.clip(y, lower, upper), lower, upper, rng.choice([0.25, 0.5, 0.75])


def concordance_root(x, event, y, terminal, family, u=None, weight=None):
    """The root of Hsieh et al.'s concordance equation, pair by pair. Events precede tied censorings."""
    from scipy.optimize import brentq

    u = np.ones(len(x)) if u is None else u
    x_after, y_after = x + 1e-9 * ~event, y + 1e-9 * ~terminal
    censorings = np.unique(y[~terminal & (u > 0)])
    factors = np.array([u[y > t].sum() / u[y_after > t].sum() for t in censorings])
    pairs = []
    for i, j in combinations(np.flatnonzero(u), 2):
        a, b = (i if x_after[i] < x_after[j] else j), (i if y_after[i] < y_after[j] else j)
        if event[a] and terminal[b] and x_after[i] != x_after[j] and y_after[i] != y_after[j]:
            joint = u[(x_after > x[a]) & (y_after > y[b])].sum() / (
                u.sum() * factors[censorings < y[b]].prod()
            )
            pairs.append((u[i] * u[j] * (weight(x[a], y[b]) if weight else 1), a == b, joint))
    mass, concordant, joint = np.transpose(pairs)
    joint = np.clip(joint, 1e-140, 1 - 1e-15)

    def equation(kendall):
        _, first, second, _ = generator(family, kendall)
        at = joint if family == "gumbel" else np.maximum(joint, 1e-9)
        odds = -at * second(at) / first(at)
        return mass @ (concordant - odds / (odds + 1))

    return brentq(equation, -0.8 if family == "frank" else 0.001, 0.88, xtol=1e-10)
