"""The result that both paradigms share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from frequentist.arguments import Taus
from frequentist.compiled import Floats
from frequentist.design.labels import LabelsArgument
from frequentist.design.table import Table
from frequentist.design.term_labels import response_label
from frequentist.display import Printable, Printout, for_notebooks
from frequentist.findings import give_warnings, notes
from frequentist.inference.contrasts import contrast_weights
from frequentist.inference.uncertainty import Spread, combine
from frequentist.results import goodness, joint
from frequentist.results.across_taus import joint_draws
from frequentist.results.assumptions import Check, check_table, failures
from frequentist.results.figure_tables import fit_tables, profile_titles
from frequentist.results.record import Record
from frequentist.results.reports import Reportable, legend_of, plot_effects
from frequentist.results.scales import as_ratios
from frequentist.storage.files import Savable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TEXT = pd.Index([""]).dtype  # of this version of pandas, which is slow to infer it


@dataclass(frozen=True, eq=False, repr=False)
class Result(Printable, Reportable, Savable, stored_as="result"):
    """Estimates at one or more quantiles, with their uncertainty. Immutable; every table is a fresh copy.

    Examples:
        >>> teeth = bqr.datasets.load("orthodont")
        >>> model = bqr.Longitudinal("distance ~ age", teeth, cluster="Subject")
        >>> fit = model.fit([0.25, 0.75])
        >>> fit.summary()[["tau", "term", "estimate"]].round(3)
            tau       term  estimate
        0  0.25  Intercept    15.500
        1  0.25        age     0.625
        2  0.75  Intercept    17.000
        3  0.75        age     0.750
        >>> fit.predict({"age": [10]})["estimate"].round(2).tolist()
        [21.75, 24.5]
    """

    record: Record

    evidence_column: ClassVar[str] = "p_value"

    @property
    def model(self) -> Any:
        """The model that was fitted or sampled."""
        return self.record.model_for("To fit again, build the model anew from the table.")

    @property
    def method(self) -> str:
        """How the estimates and intervals were made, in words."""
        return self.record.method

    @property
    def level(self) -> float:
        """The coverage of the intervals."""
        return self.record.level

    @property
    def tau(self) -> Floats:
        """The quantile levels, in rising order."""
        return self.record.taus.copy()

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return self.record.description.encoder.terms

    @property
    def coef(self) -> pd.DataFrame:
        """The estimates, on the link's scale: a row for each tau and a column for each term."""
        unwhiten = self.record.description.unwhiten
        values = np.array([combine(each, unwhiten) for each in self.record.theta])
        return self._wide(self.record.blank(values, unwhiten))

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors, or posterior standard deviations, laid out as `coef` is."""
        _, spread = self._of_terms
        return self._wide(spread.std_error)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """By tau: `identified`, `converged`, and what else the method reports."""
        columns = {"identified": self.record.identified, "converged": True, **self.record.diagnostics}
        return pd.DataFrame(columns, index=pd.Index(self.tau, name="tau"), copy=True)

    def summary(self, *, ratio: bool = False) -> pd.DataFrame:
        """A tidy table: `tau, term, estimate, std_error, lower, upper`, and `p_value` or `prob_positive`.

        An uncalibrated posterior's table says so in a last column, `note`.

        Args:
            ratio: Under a log link or a logged response, give ratios of quantiles, such as time ratios. The
                intercept is then the quantile itself, `std_error` is by the delta method, and the evidence is
                against a ratio of 1.
        """
        return self._as_ratios(self._tidy(self.terms, *self._of_terms), ratio)

    def contrast(self, contrast: str | Mapping[str, float], *, ratio: bool = False) -> pd.DataFrame:
        """The `summary` of a linear combination of terms, given as "a - 2 * b" or as {"a": 1, "b": -2}."""
        weights = contrast_weights(contrast, self.terms)
        return self._as_ratios(self._tidy([str(contrast)], *self._evaluate_contrast(weights)), ratio)

    def covariance(self) -> pd.DataFrame:
        """The covariance of all the coefficients at all the taus, indexed both ways by `(tau, term)`.

        Its diagonal is the square of `se`, and it is NaN wherever that is.

        Examples:
            >>> model = bqr.Longitudinal("distance ~ age", bqr.datasets.load("orthodont"), cluster="Subject")
            >>> covariance = model.fit([0.25, 0.75]).covariance()
            >>> covariance.shape, covariance.loc[0.25, 0.25].shape
            ((4, 4), (2, 2))
        """
        return joint.covariance_table(self.record, self._across.correlation(), self.se.to_numpy().ravel())

    def joint_test(self, terms: str | Sequence[str]) -> pd.DataFrame:
        """Test at each tau that several coefficients are all 0, by Wald's test with an allowance for few clusters.

        Args:
            terms: One name or several. That of a factor or a spline stands for all its columns, and "a:b" for
                those of an interaction. A main effect does not bring its interactions: name those too.

        Returns:
            By tau: `statistic`, which is F; `df`, the number of constraints; `p_value`; `df_denominator`; and
            `failed_resamples`. One column gets the p-value of `summary`. For a posterior, `p_value` is the
            probability of lying further from the posterior mean than 0 does.

        Examples:
            >>> model = bqr.Longitudinal("distance ~ C(age)", bqr.datasets.load("orthodont"), cluster="Subject")
            >>> test = model.fit(0.5).joint_test("age")
            >>> print(test.loc[0.5, "df"], test.loc[0.5, "p_value"] < 0.01)
            3 True
        """
        return joint.joint_table(
            self._across, self.record, joint.named_columns(self.record, terms), self._of_terms
        )

    def equality_test(
        self, terms: str | Sequence[str] | None = None, *, tau: Taus | None = None
    ) -> pd.DataFrame:
        """Test that slopes are the same at all the fitted taus.

        Three taus are compared in full, and so are four or five if the clusters are enough. On a finer grid the
        test looks at the smooth shapes of each slope's path, such as its trend and its bend.

        Args:
            terms: Named as in `joint_test`; by default all but the intercept.
            tau: Some of the fitted taus, to compare those alone.

        Returns:
            One row, with the columns of `joint_test`.

        Examples:
            >>> model = bqr.Longitudinal("distance ~ age", bqr.datasets.load("orthodont"), cluster="Subject")
            >>> test = model.fit([0.25, 0.5, 0.75]).equality_test()
            >>> print(test.loc[0, "df"], test.loc[0, "p_value"] < 0.05)
            2 False
        """
        return joint.equality_table(self._across, self.record, terms, tau, self.se.to_numpy())

    def goodness(self) -> pd.DataFrame:
        """By tau: `share_below` the fitted quantile, and Koenker and Machado's `pseudo_r2`. Both are weighted.

        `pseudo_r2` is the share of the check loss about a constant that the covariates remove, and is NaN if any
        row is censored. In `share_below` a row on the fit counts half, and censoring is allowed for as the
        model's own equation does.

        Examples:
            >>> model = bqr.Longitudinal("distance ~ age + Sex", bqr.datasets.load("orthodont"))
            >>> print(f"{model.fit(0.5).goodness().loc[0.5, 'pseudo_r2']:.2f}")
            0.24
        """
        self.record.model_for("`goodness` needs them: take it before you save, or save with the rows.")
        return goodness.goodness_table(self.record, self.checked_model())

    def residuals(self) -> pd.DataFrame:
        """The response less its fitted quantile, on the link's scale, with a column for each tau.

        The index is the table's own, without the rows that were dropped. A censored row's residual is that of its
        recorded value, and so only a bound.

        Examples:
            >>> data = bqr.datasets.load("orthodont")
            >>> residuals = bqr.Longitudinal("distance ~ age", data).fit([0.25, 0.75]).residuals()
            >>> data.assign(residual=residuals[0.75])["residual"].notna().all().item()
            True
        """
        self.record.model_for("Residuals need them: take them before you save, or save with the rows.")
        return goodness.residual_table(self.record, self.checked_model())

    def with_labels(self, labels: LabelsArgument) -> Self:
        """The same result with further `labels` for its figures and tables, given as to a model.

        Examples:
            >>> model = bqr.Longitudinal("distance ~ age", bqr.datasets.load("orthodont"), cluster="Subject")
            >>> fit = model.fit(inference=None).with_labels({"age": "Child's age (years)"})
            >>> fit.plot("age").axes[0].get_title()
            "Child's age (years)"
        """
        description = self.record.description.with_labels(labels)
        return replace(self, record=replace(self.record, description=description))

    def predict(self, newdata: Any = None, *, keep: bool = False) -> pd.DataFrame:
        """The quantiles for new rows, or for the model's own, on the scale of the formula's left side.

        Args:
            newdata: A table, or a dict of columns.
            keep: Give each prediction the index and the columns of its row, in front of its own. One of those
                columns whose name is taken, such as `lower`, becomes `lower_data`.

        Returns:
            A tidy table `row, tau, estimate, lower, upper`, where `row` counts from 0. The interval is
            for the quantile, not for a new observation. Each row's quantiles are sorted, so they never
            cross. A row with a missing value gets NaN. The survival models add `extrapolated`, which marks
            a quantile past the last follow-up: only the form of the model speaks for it.
        """
        record = self.record
        estimate, spread = self._predicted(newdata)
        rows = np.arange(estimate.shape[1])
        table: dict[str, Any] = {
            "row": np.repeat(rows, len(record.taus)),
            "tau": np.tile(record.taus, len(rows)),
        }
        for name, values in (("estimate", estimate), ("lower", spread.lower), ("upper", spread.upper)):
            with np.errstate(over="ignore"):
                table[name] = record.description.link.inverse(_uncrossed(values).T.ravel())
        if follow_up := record.description.follow_up:
            reach = follow_up.reach(record.description.data if newdata is None else newdata)
            table["extrapolated"] = (_uncrossed(estimate) > reach).T.ravel()
        if not keep:
            return pd.DataFrame(table)
        if newdata is not None:
            return goodness.with_input(pd.DataFrame(table), Table(newdata).frame_as_given())
        design = self._own_rows()
        return goodness.with_input(pd.DataFrame(table), design.data.set_axis(design.labels))

    def assumptions(self) -> pd.DataFrame:
        """Check the model's assumptions, with a warning and a remedy for one that clearly fails.

        The quick checks ran, and warned, when the result was made. The slow ones run now; they need the data,
        so a result that was saved with `rows=False` has only the others.

        Returns:
            `check, tau, statistic, p_value, holds, remedy`. `tau` is NaN for a check of all taus at once, and
            `p_value` for one that is no test. `holds` means that no clear failure was found.
        """
        give_warnings(failures(self._slow_checks))
        return check_table([*self.record.checks, *self._slow_checks])

    def plot(self, terms: Any = None, *, ax: Any = None, ratio: bool = False) -> "Figure":
        """Draw each coefficient against tau, with its intervals.

        Args:
            terms: One term or several; by default all, but for ratios not the intercept.
            ax: Matplotlib axes to draw on, one for each term.
            ratio: Draw ratios of quantiles, on a logarithmic axis.
        """
        return plot_effects(self._reported(), terms, ratio=ratio, ax=ax)

    def plot_quantiles(self, newdata: Any, *, ax: Any = None) -> "Figure":
        """Draw the predicted quantile against tau, in one panel for each row of `newdata`."""
        from frequentist.plots.quantiles import plot_profiles

        description = self.record.description
        titles = profile_titles(description, newdata)
        response = response_label(description.encoder, description.labels)
        return plot_profiles({legend_of(self): self.predict(newdata)}, titles, response, ax)

    def plot_fit(self, x: str, *, by: str | None = None, ax: Any = None) -> "Figure":
        """Draw the fitted quantile curves over the data, against column `x`, with censored points marked.

        There is one panel for each level of `by`. Other covariates are held at their median or mode. A result
        that was saved without its rows draws the curves alone, for the covariates that the titles give.
        """
        from frequentist.plots.quantiles import plot_fit

        description = self.record.description
        tables = fit_tables(self.record, self.predict, x, by)
        return plot_fit(
            tables.curves,
            tables.points,
            titles=tables.titles,
            levels=tables.levels,
            spacing=tables.spacing,
            names=(description.labels.column(x), response_label(description.encoder, description.labels)),
            logarithmic=description.link.name == "log",
            ax=ax,
        )

    def checked_model(self) -> Any:
        """The model whose assumptions `assumptions` checks."""
        return self.model

    @cached_property
    def _of_terms(self) -> tuple[Floats, Spread]:
        return self.record.of_terms

    @cached_property
    def _across(self) -> Any:
        """What tests of several coefficients are made from."""
        return joint.Joint(self.record, joint_draws(self.record))

    def _own_rows(self) -> Any:
        return self.record.model_for("Give `newdata` to predict for.").design

    def _predicted(self, newdata: Any) -> tuple[Floats, Spread]:
        record = self.record
        directions = self._own_rows().rows.xt.T if newdata is None else record.description.directions(newdata)
        return record.evaluate(directions, record.uncertainty.for_prediction())

    @cached_property
    def _slow_checks(self) -> list[Check]:
        record = self.record
        if record.model is None or not record.identified.any():
            return []
        model = self.checked_model()
        taus = record.taus[record.identified]
        theta = record.theta[record.identified]
        # A fit without intervals has put some checks off, and a result of the first release made none.
        missed = [] if record.supports else model.interval_checks(taus, theta)
        missed += [] if record.checks else model.quick_checks(taus, theta)
        # The slow checks test the event's equation, and so say nothing of the censoring time's quantiles.
        return missed if record.is_of_censoring_time else missed + model.slow_checks(taus)

    def _evaluate_contrast(self, weights: Floats) -> tuple[Floats, Spread]:
        direction = weights @ self.record.description.unwhiten
        return self.record.evaluate(direction[None])

    def _reported(self) -> Mapping[str, Any]:
        return {legend_of(self): self}

    def _as_ratios(self, table: pd.DataFrame, ratio: bool = True) -> pd.DataFrame:
        return for_notebooks(as_ratios(table, self.record.description) if ratio else table)

    def _wide(self, values: Floats) -> pd.DataFrame:
        index = pd.Index(self.tau, name="tau")
        columns = pd.Index(self.terms, dtype=_TEXT, name="term")
        return pd.DataFrame(values, index=index, columns=columns, copy=True)

    def _tidy(self, names: Sequence[str], estimate: Floats, spread: Spread) -> pd.DataFrame:
        taus = self.record.taus
        table = pd.DataFrame(
            {
                "tau": np.repeat(taus, len(names)),
                "term": list(names) * len(taus),
                "estimate": estimate.ravel(),
                "std_error": spread.std_error.ravel(),
                "lower": spread.lower.ravel(),
                "upper": spread.upper.ravel(),
                self.evidence_column: spread.evidence.ravel(),
            }
        )
        return table.assign(note=self.record.caveat) if self.record.caveat else table

    def _printout(self) -> Printout:
        table = self.summary()
        method = self.method
        if self.record.uncertainty.gives_intervals:
            method += f"; {100 * self.level:g}% intervals"
            if self.record.uncertainty.refers_to_t:
                method += " by Student's t"
        else:
            table = table[["tau", "term", "estimate"]]
        return Printout([self.record.description.heading, method], table, notes(self.record.findings))


def _uncrossed(values: Floats) -> Floats:
    """Quantiles (taus, rows), sorted within each row. A NaN stays at its own tau."""
    ordered = np.sort(values.T, axis=1)  # NaN goes last
    rearranged = values.T.copy()
    rearranged[~np.isnan(rearranged)] = ordered[~np.isnan(ordered)]
    return rearranged.T
