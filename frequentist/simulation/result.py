"""What a study returns."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import pandas as pd

from frequentist.errors import DataError, suggest
from frequentist.simulation.summaries import KEYS, MEASURES, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The replicates of a Monte Carlo study, with their summary and plots."""

    _rows: pd.DataFrame
    _: KW_ONLY
    reps: int
    level: float
    seed: int

    @property
    def rows(self) -> pd.DataFrame:
        """A row for each design, replicate, estimator, tau and term.

        The columns are `design, estimator, replicate, tau, term, truth, estimate, std_error, lower,
        upper, p_value, error, warning`. An estimator that raised has one row, with its `error` and no term.
        """
        return self._rows.copy()

    def summary(self, reference: str | None = None) -> pd.DataFrame:
        """A row for each design, estimator, tau and term; each measure's Monte Carlo error is in `*_mce`.

        The measures are `mean, bias, sd, mse, mean_se, coverage, length, rejection, efficiency` and
        `failure_rate`. `rejection` is the size of the test of zero where the truth is zero, and its power
        elsewhere. `efficiency` is the mean squared error of `reference`, by default the first estimator,
        over this one's. Each measure uses the replicates that supply it, and `n` counts those that
        supply them all.
        """
        names = self._rows["estimator"].unique().tolist()
        if reference is not None and reference not in names:
            raise DataError(f"There is no estimator {reference!r}. {suggest(reference, names)}")
        return summarise(self._rows, self.reps, self.level, names[0] if reference is None else reference)

    def plot_coverage(self, term: str | None = None) -> "Figure":
        """Coverage by design and estimator, with bars of two Monte Carlo errors and the nominal level."""
        from frequentist.plots.study import plot_rates

        return plot_rates(self.summary(), "coverage", self.level, term)

    def plot_power(self, term: str | None = None) -> "Figure":
        """Rejection rates by design and estimator: power curves, if the designs' labels are numbers."""
        from frequentist.plots.study import plot_rates

        return plot_rates(self.summary(), "rejection", 1 - self.level, term)

    def _headline(self) -> tuple[str, pd.DataFrame]:
        table = self.summary()[[*KEYS, "truth", *MEASURES]].dropna(axis="columns", how="all")
        hidden = ["mean", "mse"] if "bias" in table else []
        if table["design"].nunique() == 1:
            hidden.append("design")
        return f"Study of {self.reps} replicates, seed {self.seed}", table.drop(columns=hidden)

    def __repr__(self) -> str:
        title, table = self._headline()
        return f"{title}\n{table.to_string(index=False, float_format='{:.3g}'.format, na_rep='')}"

    def _repr_html_(self) -> str:
        title, table = self._headline()
        return f"<p>{title}</p>{table.to_html(index=False, float_format='{:.3g}'.format, na_rep='')}"
