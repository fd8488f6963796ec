"""The working likelihood exp(−L(β)/σ), as arrays and as a term of a PyMC model.

L is the model's own problem, so this is a weighted asymmetric Laplace likelihood times a linear tilt,
and its mode is the frequentist estimate. σ is fixed at the mean check loss of that estimate.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from frequentist import Problem
from frequentist.compiled import Floats
from frequentist.inference.uncertainty import is_found
from frequentist.solver.screening import tie_tolerance

_WEAK = 10  # the default prior's standard deviation, in standard deviations of the response
_NO_LIMIT = 1e300


@dataclass(frozen=True, eq=False)
class Likelihood:
    """One tau's likelihood, in the coordinates z of whitened coefficients θ = mode + unit · z."""

    problem: Problem
    mode: Floats
    sigma: float
    unit: float  # about the posterior's standard deviation, so that z is of order 1

    @classmethod
    def of(cls, problem: Problem, mode: Floats, tau: float) -> "Likelihood":
        r = problem.residuals(mode)
        r[np.abs(r) <= tie_tolerance(mode)] = 0.0
        sigma = float(np.average(r * (tau - (r < 0)), weights=problem.w))
        return cls(problem, mode, sigma, sigma / np.sqrt(len(r) * tau * (1 - tau)))

    @property
    def weak_sd(self) -> float:
        """The default prior is normal about the mode, and as wide as this for each z."""
        return _WEAK * max(float(self.problem.y.std()), self.sigma) / self.unit

    def arrays(self) -> dict[str, Floats]:
        """The data of `log_likelihood`, measured from the mode and in units of σ."""
        problem = self.problem
        xt = problem.design.rows.xt
        fitted = self.mode @ xt
        lower, upper = problem.limits or (-np.inf, np.inf)
        return {
            "x": xt * (self.unit / self.sigma),
            "y": (problem.y - fitted) / self.sigma,
            "lower": np.maximum((lower - fitted) / self.sigma, -_NO_LIMIT),
            "upper": np.minimum((upper - fitted) / self.sigma, _NO_LIMIT),
            "w": np.array(problem.w, dtype=float),
            "a": np.array(problem.a, dtype=float),
        }


def log_likelihood(z: Any, data: dict[str, Any]) -> Any:
    """−L/σ as a PyTensor expression."""
    r = data["y"] - pt.clip(pt.dot(z, data["x"]), data["lower"], data["upper"])
    return pt.sum(data["a"] * r - data["w"] * pt.maximum(r, 0))


def named_model(taus: Floats, likelihoods: list[Likelihood]) -> pm.Model:
    """The raw model for several taus, with `beta` on the user's scale."""
    design = likelihoods[0].problem.design
    modes = np.array([each.mode for each in likelihoods])
    units = np.array([[each.unit] for each in likelihoods])
    with pm.Model(coords={"tau": taus, "term": design.terms}) as model:
        pm.Data("sigma", np.array([each.sigma for each in likelihoods]), dims="tau")
        z = pm.Normal("z", 0, np.array([[each.weak_sd] for each in likelihoods]), dims=("tau", "term"))
        pm.Deterministic("beta", pt.dot(modes + units * z, design.unwhiten.T), dims=("tau", "term"))
        pm.Potential(
            "likelihood", sum(log_likelihood(z[t], each.arrays()) for t, each in enumerate(likelihoods))
        )
    return model


def likelihoods_of(taus: Floats, problems: list[Problem], modes: Floats) -> dict[int, Likelihood]:
    """The likelihood at each tau that is identified, by its position."""
    return {
        t: Likelihood.of(problems[t], modes[t], taus[t]) for t in np.flatnonzero(is_found(modes)).tolist()
    }
