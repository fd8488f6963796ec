"""The Bayesian result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from bqr.bayes.compat import az, inference_data
from frequentist import Model, Result
from frequentist.compiled import Floats
from frequentist.inference.uncertainty import Draws

MOST_R_HAT = 1.01
LEAST_ESS = 400


class Trace(NamedTuple):
    """Draws of the whitened coefficients at every tau, NaN where it is not identified."""

    theta: Floats  # (chains, draws, taus, terms)
    diverging: Any  # (chains, draws, taus)
    diagnostics: Mapping[str, Any]


def make_trace(model: Model, theta: Floats, diverging: Any, settled: Any, extra: Mapping[str, Any]) -> Trace:
    """Add ArviZ's diagnostics, each the worst over the terms. `settled` is whether the weights converged."""
    r_hat, bulk, tail = np.full((3, theta.shape[2]), np.nan)
    moving = np.ptp(theta[..., 0], axis=(0, 1)) > 0
    if moving.any():
        beta = xr.Dataset(
            {"beta": (("chain", "draw", "tau", "term"), theta[:, :, moving] @ model.design.unwhiten.T)}
        )
        if len(theta) > 1:
            r_hat[moving] = az.rhat(beta)["beta"].to_numpy().max(axis=1)
        bulk[moving] = az.ess(beta, method="bulk")["beta"].to_numpy().min(axis=1)
        tail[moving] = az.ess(beta, method="tail", prob=(0.05, 0.95))["beta"].to_numpy().min(axis=1)
    divergences = diverging.sum(axis=(0, 1))
    poor = (r_hat > MOST_R_HAT) | (np.minimum(bulk, tail) < LEAST_ESS) | (divergences > 0)
    converged = np.isfinite(theta[0, 0, :, 0]) & settled & ~poor
    columns = {
        "converged": converged,
        "r_hat": r_hat,
        "ess_bulk": bulk,
        "ess_tail": tail,
        "divergences": divergences,
    }
    return Trace(theta, diverging, columns | dict(extra))


def _fields(trace: Trace) -> dict[str, Any]:
    draws = trace.theta.reshape(-1, *trace.theta.shape[2:])
    return {
        "_theta": draws.mean(axis=0),
        "_uncertainty": Draws(draws, "posterior"),
        "_diagnostics": trace.diagnostics,
        "_trace": trace,
    }


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """A Bayesian `Result`. Estimates are posterior means, and intervals are equal-tailed."""

    _trace: Trace
    _raw: Trace

    _evidence: ClassVar[str] = "prob_positive"

    @classmethod
    def _of(
        cls, model: Model, method: str, level: float, taus: Floats, trace: Trace, raw: Trace, **rest: Any
    ) -> Self:
        return cls(model=model, method=method, level=level, _taus=taus, _raw=raw, **_fields(trace), **rest)

    @property
    def calibrated(self) -> bool:
        """False for `raw`."""
        return self._trace is not self._raw

    @property
    def raw(self) -> Self:
        """The same result without calibration, for teaching. Its intervals do not have their stated coverage."""
        method = self.method.replace("calibrated", "raw, uncalibrated", 1) if self.calibrated else self.method
        return replace(self, method=method, **_fields(self._raw))

    @property
    def idata(self) -> Any:
        """The draws for ArviZ: `beta` with the dimensions `tau` and `term`, at the taus that are identified."""
        chains, draws = self._trace.theta.shape[:2]
        index = {"chain": np.arange(chains), "draw": np.arange(draws)}
        coords = {**index, "tau": self._taus[self._identified], "term": list(self.terms)}
        posterior = xr.Dataset(
            self._variables(), coords, attrs={"model": repr(self.model), "method": self.method}
        )
        stats = xr.Dataset({"diverging": (("chain", "draw"), self._trace.diverging.any(axis=2))}, index)
        return inference_data({"posterior": posterior, "sample_stats": stats})

    def _variables(self) -> dict[str, Any]:
        beta = self._trace.theta[:, :, self._identified] @ self.model.design.unwhiten.T
        return {"beta": (("chain", "draw", "tau", "term"), beta)}

    @property
    def _caveat(self) -> str:
        return "" if self.calibrated else "uncalibrated"

    def _notes(self) -> list[str]:
        caution = (
            "Raw intervals ignore clusters and estimated weights, and do not have their stated coverage."
        )
        return super()._notes() + ([] if self.calibrated else [caution])
