"""What the three time-to-event models share, and what the two copula models add to that."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from frequentist.arguments import Taus, check_seed
from frequentist.censoring.copula_graphic import copula_graphic
from frequentist.censoring.copulas import Copula, family_code
from frequentist.censoring.kaplan_meier import make_timeline, tally
from frequentist.comparison import Sweep
from frequentist.compiled import Flags, Floats
from frequentist.design.clusters import group_by, group_labels
from frequentist.errors import DataError, suggest
from frequentist.inference.resampling import Options
from frequentist.models.base import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_GROUPS = 12


class SurvivalModel(Model):
    """A model of a right-censored time."""

    _event: Flags
    _why_unidentified = "follow-up ends before that share of some covariate group has had the event"

    def curves(self, by: str | None = None) -> pd.DataFrame:
        """Kaplan-Meier curves for the levels of a column of the model: `group, curve, time, survival, censored`."""
        return self._curves(by, Copula("clayton", 0.0), self._event)

    def plot_curves(self, by: str | None = None, *, ax: Any = None) -> "Figure":
        """Draw `curves`, with censored times marked."""
        from frequentist.plots.survival import plot_curves

        return plot_curves(self.curves(by), self.design.formula.response, ax)

    def _facts(self) -> list[str]:
        return [f"{self._event.sum():,} events"]

    def _censored(self) -> Floats:
        return 1.0 * ~self._event

    def _curves(self, by: str | None, copula: Copula, either: Flags) -> pd.DataFrame:
        data, names = self.design.data, [] if by is None else [by]
        if by is not None and by not in data:
            raise DataError(f"by must be a column that the model uses, not {by!r}. {suggest(by, data)}")
        groups, ones = group_by(data, names), np.ones(len(data))
        if groups.count > _MOST_GROUPS:
            raise DataError(
                f"Column {by!r} has {groups.count} values; curves are for at most {_MOST_GROUPS}."
            )
        line = make_timeline(self.design.response, groups.codes)
        return pd.DataFrame({
            "group": np.repeat(group_labels(data, names, groups), np.diff(line.starts)),
            "curve": f"Kendall {copula.kendall:.2g}" if copula.kendall else "Kaplan-Meier",
            "time": line.times,
            "survival": copula_graphic(line, self._event, either, ones, copula.code, copula.parameter)[0],
            "censored": tally(line, self._event, ones)[1] > 0,
        })  # fmt: skip


class CopulaModel(SurvivalModel):
    """A model of a time whose censoring depends on it through a copula.

    Attributes:
        copula: The name of the family.
        kendall: Kendall's tau, if it is fixed.
    """

    copula: str
    kendall: float | None
    _either: Flags  # the event or the dependent censoring was seen

    def with_kendall(self, kendall: float | None) -> Self:
        """The same model with Kendall's tau fixed at another value, or not fixed."""
        other = copy.copy(self)
        other._set_copula(self.copula, kendall)
        return other

    def sweep(
        self, tau: Taus = 0.5, kendall: Sequence[float] = (0, 0.2, 0.4, 0.6, 0.8), **options: Any
    ) -> Sweep:
        """A sensitivity analysis: one fit for each value of Kendall's tau, all on the same resamples.

        Args:
            tau: The quantile levels.
            kendall: The values to assume.
            **options: Passed to `fit`.
        """
        models = [self.with_kendall(value) for value in np.atleast_1d(kendall).tolist()]
        options["seed"] = check_seed(options.get("seed"))
        return Sweep({model._fixed_copula().kendall: model.fit(tau, **options) for model in models})

    def curves(self, by: str | None = None, kendall: Sequence[float] | None = None) -> pd.DataFrame:
        """Copula-graphic curves for the levels of a column: `group, curve, time, survival, censored`.

        By default they are for Kendall's tau 0, which gives Kaplan-Meier, and for the model's own if it is fixed.
        """
        values = dict.fromkeys([0, self.kendall or 0] if kendall is None else np.atleast_1d(kendall).tolist())
        tables = [self._curves(by, Copula(self.copula, value), self._either) for value in values]
        return pd.concat(tables, ignore_index=True)

    def plot_curves(
        self, by: str | None = None, kendall: Sequence[float] | None = None, *, ax: Any = None
    ) -> "Figure":
        """Draw `curves`, with censored times marked."""
        from frequentist.plots.survival import plot_curves

        return plot_curves(self.curves(by, kendall), self.design.formula.response, ax)

    def _set_copula(self, family: str, kendall: float | None) -> None:
        family_code(family)
        self.copula, self.kendall = (
            family,
            None if kendall is None else float(Copula(family, kendall).kendall),
        )

    def _fixed_copula(self) -> Copula:
        if self.kendall is None:
            raise DataError(
                "This model needs `kendall`, and the data cannot supply it: every strength of dependence fits "
                "them equally well. Assume a value, as in kendall=0.3; try several with "
                "model.sweep(tau, kendall=[0, 0.3, 0.6]); or give bqr.sample a kendall_prior."
            )
        return Copula(self.copula, self.kendall)

    def _kendall_evidence(self, options: Options) -> tuple[float, float] | None:
        """What the data say of Kendall's tau, as an estimate and its standard error; `None` if nothing."""
        return None

    @property
    def _setting(self) -> str:
        return "" if self.kendall is None else f" with Kendall's tau {self.kendall:.4g}"

    def _facts(self) -> list[str]:
        return [*super()._facts(), f"{self.copula} copula{self._setting}"]
