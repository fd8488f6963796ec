"""The result that both paradigms share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from frequentist.compiled import Flags, Floats
from frequentist.display import Printable
from frequentist.inference.contrasts import contrast_weights
from frequentist.inference.uncertainty import Uncertainty, combine

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from frequentist.models.base import Model


@dataclass(frozen=True, eq=False, repr=False)
class Result(Printable):
    """Estimates at one or more quantiles, with their uncertainty. Immutable; every table is a fresh copy.

    Attributes:
        model: The model that was fitted or sampled.
        method: How the estimates and intervals were made, in words.
        level: The coverage of the intervals.
    """

    model: "Model"
    method: str
    level: float
    _taus: Floats
    _theta: Floats  # whitened coefficients, (taus, terms); NaN where not identified
    _uncertainty: Uncertainty
    _diagnostics: Mapping[str, Any]

    _evidence: ClassVar[str] = "p_value"

    @property
    def tau(self) -> Floats:
        """The quantile levels, in rising order."""
        return self._taus.copy()

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return self.model.design.terms

    @property
    def coef(self) -> pd.DataFrame:
        """The estimates, on the link's scale: a row for each tau and a column for each term."""
        return self._wide(np.array([combine(each, self.model.design.unwhiten) for each in self._theta]))

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors, or posterior standard deviations, laid out as `coef` is."""
        return self._wide(self._of_terms[1])

    @property
    def diagnostics(self) -> pd.DataFrame:
        """By tau: `identified`, `converged`, and what else the method reports."""
        columns = {"identified": self._identified, "converged": True, **self._diagnostics}
        return pd.DataFrame(columns, index=pd.Index(self.tau, name="tau"), copy=True)

    def summary(self) -> pd.DataFrame:
        """A tidy table: `tau, term, estimate, std_error, lower, upper`, and `p_value` or `prob_positive`.

        An uncalibrated posterior's table says so in a last column, `note`.
        """
        return self._tidy(self._of_terms, self.terms)

    def contrast(self, contrast: str | Mapping[str, float]) -> pd.DataFrame:
        """The `summary` of a linear combination of terms, given as "a - 2 * b" or as {"a": 1, "b": -2}."""
        direction = contrast_weights(contrast, self.terms) @ self.model.design.unwhiten
        return self._tidy(self._evaluate(direction[None], self._uncertainty), (str(contrast),))

    def predict(self, newdata: Any = None) -> pd.DataFrame:
        """The quantiles for new rows, or for the model's own, on the scale of the formula's left side.

        Returns:
            A tidy table `row, tau, estimate, lower, upper`, where `row` counts from 0. The interval is
            for the quantile, not for a new observation. Each row's quantiles are sorted, so they never
            cross. A row with a missing value gets NaN.
        """
        design = self.model.design
        directions = design.rows.xt.T if newdata is None else design.encode(newdata) @ design.unwhiten
        values = self._evaluate(directions, self._uncertainty.for_prediction())[[0, 2, 3]]
        for each in values:
            known = ~np.isnan(each).all(axis=1)
            each[known] = np.sort(each[known], axis=0)
        with np.errstate(over="ignore"):
            estimate, lower, upper = (design.link.inverse(each.T.ravel()) for each in values)
        rows = len(directions)
        keys = {"row": np.repeat(np.arange(rows), len(self._taus)), "tau": np.tile(self._taus, rows)}
        return pd.DataFrame({**keys, "estimate": estimate, "lower": lower, "upper": upper})

    def plot(self, terms: Any = None, *, ax: Any = None) -> "Figure":
        """Draw each coefficient against tau, with its intervals.

        Args:
            terms: One term or several; by default all.
            ax: Matplotlib axes to draw on, one for each term.
        """
        from frequentist.plots.coefficients import plot_coefficients

        return plot_coefficients({self.method: self.summary()}, terms, ax)

    def plot_quantiles(self, newdata: Any, *, ax: Any = None) -> "Figure":
        """Draw the predicted quantile against tau, in one panel for each row of `newdata`."""
        from frequentist.plots.quantiles import plot_profiles

        return plot_profiles({self.method: self}, newdata, ax)

    def plot_fit(self, x: str, *, by: str | None = None, ax: Any = None) -> "Figure":
        """Draw the fitted quantile curves over the data, against column `x`, with censored points marked.

        There is one panel for each level of `by`. Other covariates are held at their median or mode.
        """
        from frequentist.plots.quantiles import plot_fit

        return plot_fit(self, x, by, ax)

    @property
    def _identified(self) -> Flags:
        return np.isfinite(self._theta[:, 0])

    @property
    def _caveat(self) -> str:
        """A word that must go with the result wherever it is shown."""
        return ""

    @cached_property
    def _of_terms(self) -> Floats:
        return self._evaluate(self.model.design.unwhiten, self._uncertainty)

    def _evaluate(self, directions: Floats, uncertainty: Uncertainty) -> Floats:
        """The estimate and the four fields of a `Spread`, each (taus, directions)."""
        values = np.full((5, len(self._taus), len(directions)), np.nan)
        for t in np.flatnonzero(self._identified):
            values[0, t] = combine(self._theta[t], directions)
            values[1:, t] = uncertainty.spread(int(t), self._theta[t], directions, self.level)
        return values

    def _wide(self, values: Floats) -> pd.DataFrame:
        index, columns = pd.Index(self.tau, name="tau"), pd.Index(self.terms, name="term")
        return pd.DataFrame(values, index=index, columns=columns, copy=True)

    def _tidy(self, values: Floats, names: tuple[str, ...]) -> pd.DataFrame:
        keys = {"tau": np.repeat(self._taus, len(names)), "term": list(names) * len(self._taus)}
        columns = ("estimate", "std_error", "lower", "upper", self._evidence)
        table = pd.DataFrame(keys | {name: each.ravel() for name, each in zip(columns, values, strict=True)})
        return table.assign(note=self._caveat) if self._caveat else table

    def _notes(self) -> list[str]:
        """What a reader of the table must know, such as quantiles that are not identified."""
        table = self.diagnostics
        failures = {
            "Not identified": ~table["identified"],
            "Not converged": table["identified"] & ~table["converged"],
        }
        notes = [
            f"{what} at tau {', '.join(f'{tau:g}' for tau in table.index[where])}."
            for what, where in failures.items()
            if where.any()
        ]
        failed = table.get("failed_resamples", pd.Series(dtype=int))
        if failed.any():
            counts = ", ".join(f"{count} at tau {tau:g}" for tau, count in failed[failed > 0].items())
            notes.append(f"Failed resamples, left out: {counts}.")
        return notes

    def _parts(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        table, heading = self.summary(), self.method
        if type(self._uncertainty) is Uncertainty:
            table = table[["tau", "term", "estimate"]]
        else:
            heading += f"; {100 * self.level:g}% intervals"
        return [repr(self.model), heading], table, self._notes()
