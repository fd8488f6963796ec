"""Coordinates in which a posterior with informative priors is close to a standard normal.

Each coefficient is β = g(v), where g maps the real line onto its prior's support, and v = centre +
scale · t for correlated standard scores t. The centres and scales come from a normal approximation of
the likelihood and a few passes of expectation propagation. They only help the sampler, and do not
change the posterior.

A prior's log-density is handed over as a table in t, so that one compiled graph serves every prior. The
table has 4,001 nodes, closest at the centre; for a normal prior, interpolation errs by under 1e-4 over
the bulk of the posterior.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit, log_expit, logit

from bqr.bayes.priors import Prior
from frequentist.compiled import Floats

_NODES = 4001
_REACH = 10.0  # of asinh(t): the table spans 11,000 standard scores on each side


def _shape(prior: Prior) -> Floats:
    """(offset, linear, exponential, logistic) of g(v) = offset + linear·v + exponential·eᵛ + logistic·expit(v)."""
    low, high = np.isfinite(prior.low), np.isfinite(prior.high)
    if low and high:
        return np.array([prior.low, 0, 0, prior.high - prior.low])
    return np.array(
        [prior.low, 0, 1, 0] if low else [prior.high, 0, -1, 0] if high else [0, 1, 0, 0], dtype=float
    )


def _forward(prior: Prior, v: Floats) -> tuple[Floats, Floats]:
    """g(v), and the log-density of v up to a constant."""
    offset, linear, exponential, logistic = _shape(prior)
    with np.errstate(all="ignore"):
        if linear:
            beta, jacobian = v, 0 * v
        elif exponential:
            beta, jacobian = offset + exponential * np.exp(v), v
        else:
            beta, jacobian = offset + logistic * expit(v), log_expit(v) + log_expit(-v)
        density = prior.log_density(beta) + jacobian
    return beta, np.where(np.isfinite(density), density, -np.inf)


def _backward(prior: Prior, beta: Floats) -> Floats:
    offset, linear, exponential, logistic = _shape(prior)
    with np.errstate(all="ignore"):
        v = (
            beta
            if linear
            else np.log((beta - offset) * exponential)
            if exponential
            else logit((beta - offset) / logistic)
        )
    return v[np.isfinite(v)]


def _moments(values: Floats, weights: Floats) -> tuple[float, float]:
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def _tilted(prior: Prior, marks: Floats, mean: float, sd: float) -> tuple[float, float, float, float]:
    """The mean and SD of β, and of v, under the prior times N(mean, sd²), by quadrature."""
    known = _backward(prior, np.concatenate([marks[::40], mean + sd * np.linspace(-8, 8, 201)]))
    v = np.union1d(
        known, np.linspace(known.min() - 0.2 * np.ptp(known), known.max() + 0.2 * np.ptp(known), 500)
    )
    for _ in range(3):
        beta, density = _forward(prior, v)
        with np.errstate(over="ignore"):
            density = density - 0.5 * ((beta - mean) / sd) ** 2
        weights = np.exp(density - density.max()) * np.gradient(v)
        used = np.flatnonzero(weights > 1e-14 * weights.max())
        weights = weights[used] / weights[used].sum()
        found = *_moments(beta[used], weights), *_moments(v[used], weights)
        v = np.union1d(v, np.linspace(v[max(used[0] - 1, 0)], v[min(used[-1] + 1, len(v) - 1)], 500))
    return found


def prior_arrays(
    priors: Mapping[int, tuple[Prior, Floats]], mean: Floats, covariance: Floats, size: int
) -> dict[str, Floats]:
    """The data of `coefficients`, for a likelihood near N(mean, covariance) on the user's scale, padded to `size`."""
    p, sd = len(mean), np.sqrt(np.diag(covariance))
    base = np.linalg.inv(covariance / np.outer(sd, sd))
    precision, shift = np.zeros(p), np.zeros(p)  # each prior as a normal factor, in units of `sd` from `mean`
    centre, scale = np.zeros(size), np.ones(size)
    for _ in range(3 if len(priors) > 1 else 1):
        for k, (prior, marks) in priors.items():
            precision[k] = shift[k] = 0.0
            cavity = np.linalg.inv(base + np.diag(precision))
            middle, variance = (cavity @ shift)[k], cavity[k, k]
            m, s, centre[k], scale[k] = _tilted(
                prior, marks, mean[k] + sd[k] * middle, sd[k] * np.sqrt(variance)
            )
            precision[k] = max((sd[k] / s) ** 2 - 1 / variance, 0.0)
            shift[k] = (m - mean[k]) / sd[k] * (precision[k] + 1 / variance) - middle / variance
    joint = np.linalg.inv(base + np.diag(precision))
    spread, free = np.sqrt(np.diag(joint)), [k for k in range(p) if k not in priors]
    centre[free], scale[free] = (mean + sd * (joint @ shift))[free], (sd * spread)[free]
    mixing = np.eye(size)
    mixing[:p, :p] = np.linalg.cholesky((joint + joint.T) / 2 / np.outer(spread, spread))
    shapes, table = np.tile([[0.0], [1.0], [0.0], [0.0]], size), np.zeros((size, _NODES))
    nodes = np.sinh(np.linspace(-_REACH, _REACH, _NODES))
    for k, (prior, _) in priors.items():
        density = _forward(prior, centre[k] + scale[k] * nodes)[1]
        shapes[:, k], table[k] = _shape(prior), np.maximum(density - density[_NODES // 2], -1e12)
    return {"centre": centre, "scale": scale, "mixing": mixing, "shapes": shapes, "table": table.ravel()}


def coefficients(free: Any, data: dict[str, Any], size: int) -> tuple[Any, Any]:
    """PyTensor expressions for β and for its log prior density, from the sampler's coordinates."""
    t = pt.dot(data["mixing"], free)
    v, shapes = data["centre"] + data["scale"] * t, data["shapes"]
    bounded = v * (1 - shapes[1])
    beta = (
        shapes[0]
        + shapes[1] * v
        + shapes[2] * pt.exp(bounded * shapes[2] ** 2)
        + shapes[3] * pt.sigmoid(bounded)
    )
    place = (pt.arcsinh(t) + _REACH) * ((_NODES - 1) / (2 * _REACH))
    node = pt.clip(pt.floor(place), 0, _NODES - 2).astype("int64")
    first = node + _NODES * np.arange(size)
    left, right = data["table"][first], data["table"][first + 1]
    return beta, pt.sum(left + (place - node) * (right - left))
