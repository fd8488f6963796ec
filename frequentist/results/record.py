"""What a result consists of: numbers and words, and no method that needs the model."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from frequentist.compiled import Flags, Floats
from frequentist.design.columns import Columns
from frequentist.design.design import Design
from frequentist.design.encoder import Encoder
from frequentist.design.formula import Formula
from frequentist.design.labels import Labels, LabelsArgument, read_labels, refuse_unknown_levels
from frequentist.design.links import Link
from frequentist.design.stand_ins import stand_in_rows
from frequentist.errors import DataError, suggest
from frequentist.findings import Finding, give_warnings
from frequentist.inference.roughness import LinearPart
from frequentist.inference.support import Supports
from frequentist.inference.uncertainty import (
    Draws,
    Spread,
    Uncertainty,
    combine,
    is_determined,
    is_found,
    widen,
    withhold,
)
from frequentist.results.assumptions import Check
from frequentist.results.follow_up import FollowUp
from frequentist.storage.state import Foreign, Stored, can_be_stored


@dataclass(frozen=True, eq=False)
class Description(Stored, stored_as="description"):
    """What a result must know of its model to print itself and to predict.

    Attributes:
        heading: The model in a line.
        sweep_heading: The same without its Kendall's tau, which the fits of a sweep have in common.
        kendall: The Kendall's tau that the model assumes, if any.
        unwhiten: The matrix that takes whitened coefficients to the user's.
        columns: Of the rows that were fitted, or of made-up ones with the same levels if those were not stored.
        follow_up: How far it reaches, for a model of a censored time.
        labels: The words for its columns and levels.
        counts: Of rows, clusters, events and the like, by the name that a table gives them.
    """

    heading: str
    sweep_heading: str
    kendall: float | None
    formula: Formula
    encoder: Encoder
    link: Link
    unwhiten: Floats
    columns: Columns
    follow_up: FollowUp | None = None
    labels: Labels = field(default_factory=Labels)
    counts: dict[str, int] = field(default_factory=dict)

    @property
    def data(self) -> pd.DataFrame:
        return self.columns.frame

    def directions(self, newdata: Any) -> Floats:
        """The whitened covariates of new rows, (rows, terms)."""
        return self.formula.encode_new(self.encoder, self.data, newdata) @ self.unwhiten

    def uses_any(self, labels: LabelsArgument) -> bool:
        """Whether some of these labels are for this model."""
        return not set(read_labels(labels).names).isdisjoint(self._names)

    def with_labels(self, labels: LabelsArgument) -> "Description":
        """One dict may serve several results, so it is enough that some of its names are known here."""
        added = read_labels(labels)
        if added.names and not self.uses_any(labels):
            name = added.names[0]
            raise DataError(
                f"labels names {name!r}, which this result does not use. {suggest(name, self._names)}"
            )
        refuse_unknown_levels(added, self.data)
        return replace(self, labels=self.labels | added)

    @property
    def _names(self) -> list[str]:
        return [*self.formula.outcomes, self.formula.response, *self.data, *self.encoder.terms]

    def _state(self, rows: bool) -> dict[str, Any]:
        state = super()._state(rows)
        del state["columns"]
        return state | {"data": self.data if rows else stand_in_rows(self.formula, self.data)}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        state["columns"] = Columns.of(state.pop("data"))
        return super()._from_state(state)


@dataclass(frozen=True, eq=False)
class Record(Stored, stored_as="record"):
    """The content of a result of either paradigm.

    Attributes:
        method: How the estimates and intervals were made, in words.
        level: The coverage of the intervals.
        theta: The whitened coefficients, (taus, terms); NaN where the quantile is not identified.
        diagnostics: By name, one value or one for each tau.
        details: Whatever more the result's own class needs, by name. It must hold no row of the data.
        caveat: A word that must go with the result wherever it is shown.
        checks: Those of its assumptions that were checked when it was made.
        supports: By tau, the clusters behind the estimate; none in a result of a release that did not count them.
        model: The model, to fit again or to reach the rows; `None` if they were not stored.
        undetermined: Whitened directions, as orthonormal rows, in which `theta` is arbitrary.
        linear_part: Of the resamples' scatter, for tests across the taus.
        draws_without_rows: For a fit with no resamples that was saved without its rows; see `across_taus`.
    """

    description: Description
    method: str
    level: float
    taus: Floats
    theta: Floats
    uncertainty: Uncertainty
    diagnostics: dict[str, Any]
    findings: tuple[Finding, ...]
    details: dict[str, Any]
    caveat: str = ""
    checks: tuple[Check, ...] = ()
    supports: Supports = ()
    model: Any = None
    undetermined: Floats | None = None
    linear_part: LinearPart | None = None
    draws_without_rows: Draws | None = None

    @property
    def identified(self) -> Flags:
        return is_found(self.theta)

    @property
    def is_of_censoring_time(self) -> bool:
        """Whether this is the companion of a `DependentCensoring` fit, which shares its model."""
        return self.method.startswith("censoring time")

    @cached_property
    def of_terms(self) -> tuple[Floats, Spread]:
        """`evaluate` for each term."""
        return self.evaluate(self.description.unwhiten)

    def with_findings(self, findings: Sequence[Finding]) -> Self:
        """Unlike `replace`, this keeps `of_terms`, from which some findings come."""
        other = copy.copy(self)
        object.__setattr__(other, "findings", tuple(findings))
        return other

    def model_for(self, purpose: str) -> Any:
        """The model, or an error that says why there is none."""
        if "imputations" in self.details:
            raise DataError("A pooled result has a model for each imputation. Use one of its `results`.")
        if self.model is None:
            raise DataError(f"This result was saved with rows=False, so it has no data. {purpose}")
        return self.model

    def blank(self, values: Floats, directions: Floats) -> Floats:
        """`values`, whose last axis runs over the directions, with NaN for those that the data leave open."""
        if self.undetermined is None:
            return values
        return np.where(is_determined(directions, self.undetermined), values, np.nan)

    def evaluate(self, directions: Floats, uncertainty: Uncertainty | None = None) -> tuple[Floats, Spread]:
        """The estimate of each direction and its spread, all (taus, directions)."""
        uncertainty = uncertainty or self.uncertainty
        estimate = np.full((len(self.taus), len(directions)), np.nan)
        spread = np.full((len(Spread._fields), *estimate.shape), np.nan)
        for t in np.flatnonzero(self.identified).tolist():
            estimate[t] = combine(self.theta[t], directions)
            spread[:, t] = uncertainty.spread(t, self.theta[t], directions, self.level)
        found = Spread(*spread)
        if self.supports and uncertainty.gives_intervals:
            df = self.degrees_of_freedom(directions)
            if uncertainty.refers_to_t:
                found = widen(found, estimate, np.nan_to_num(df, nan=1.0), self.level)
            found = withhold(found, np.isnan(df))
        return self.blank(estimate, directions), Spread(*self.blank(np.array(found), directions))

    def degrees_of_freedom(self, directions: Floats) -> Floats:
        """(taus, directions): NaN where a single cluster determines one, and infinite if none were counted."""
        df = np.full((len(self.taus), len(directions)), np.inf)
        for t, support in enumerate(self.supports):
            df[t] = support.degrees_of_freedom(directions) if support else np.nan
        return df

    def _state(self, rows: bool) -> dict[str, Any]:
        if not rows and self.model is not None:
            give_warnings(_rows_on_their_own(self.model.design))
        model = self.model if rows else None
        if model is not None and not can_be_stored(model):
            refusal = (
                f"Its model is of your own class {type(model).__name__}, and the file holds no code. With "
                "rows=False it is saved without the model; pickle.dump stores both."
            )
            model = Foreign(model, refusal)
        return super()._state(rows) | {"model": model}


def _rows_on_their_own(design: Design) -> list[Finding]:
    """A row with a leverage of 1 has a coefficient to itself, and so can be worked out from the estimates."""
    count = np.sum(np.isclose(design.rows.lever**2, len(design.y)))
    if not count:
        return []
    message = (
        f"The file has no rows, but {count} of them can be worked out from the estimates, as each is the only one "
        "at some level of a factor. Merge such levels and fit again before you share it."
    )
    return [Finding("in doubt", message)]
