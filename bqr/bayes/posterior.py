"""The Bayesian result."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from frequentist import Result
from frequentist.compiled import Flags, Floats


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result, stored_as="posterior", package="bqr.bayes"):
    """A Bayesian `Result`. Estimates are posterior means, and intervals are equal-tailed."""

    _diverging: Flags  # (chains, draws, taus)
    _uncalibrated: Self | None  # `None` if this is the raw posterior itself

    evidence_column: ClassVar[str] = "prob_positive"

    @property
    def calibrated(self) -> bool:
        """False for `raw`."""
        return not self.record.caveat

    @property
    def raw(self) -> Self:
        """The same result without calibration, for teaching. Its intervals do not have their stated coverage."""
        return self._uncalibrated or self

    @property
    def idata(self) -> Any:
        """The draws for ArviZ: `beta` with the dimensions `tau` and `term`, at the taus that are identified."""
        import xarray as xr

        from bqr.bayes.compat import inference_data

        record = self.record
        chains, draws, _ = self._diverging.shape
        index = {"chain": np.arange(chains), "draw": np.arange(draws)}
        coords = {**index, "tau": record.taus[record.identified], "term": list(self.terms)}
        attrs = {"model": record.description.heading, "method": self.method}
        posterior = xr.Dataset(self._variables(), coords, attrs=attrs)
        stats = xr.Dataset({"diverging": (("chain", "draw"), self._diverging.any(axis=2))}, index)
        return inference_data({"posterior": posterior, "sample_stats": stats})

    @property
    def _chains(self) -> Floats:
        """The whitened draws, (chains, draws, taus, terms)."""
        draws: Any = self.record.uncertainty
        return draws.values.reshape(*self._diverging.shape, -1)

    def _variables(self) -> dict[str, Any]:
        beta = self._chains[:, :, self.record.identified] @ self.record.description.unwhiten.T
        return {"beta": (("chain", "draw", "tau", "term"), beta)}
