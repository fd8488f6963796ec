"""The checked arrays that every model starts from."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from frequentist.compiled import Flags, Floats
from frequentist.design.cells import rows_at_fault
from frequentist.design.clusters import make_clusters
from frequentist.design.columns import Columns
from frequentist.design.encoder import Encoder
from frequentist.design.entry import warn_of_start_stop_rows
from frequentist.design.formula import Formula, refuse_non_finite
from frequentist.design.labels import (
    Labels,
    LabelsArgument,
    read_labels,
    refuse_unknown_columns,
    refuse_unknown_levels,
)
from frequentist.design.links import Link, LinkArgument, make_link
from frequentist.design.table import Table
from frequentist.design.table_labels import labels_of_table
from frequentist.design.weights import normalise, refuse_weightless_terms, use_weights, warn_of_few_heavy
from frequentist.design.whitening import whiten
from frequentist.errors import DataError, DataWarning, warn
from frequentist.groups import Groups
from frequentist.solver.screening import Rows, make_rows
from frequentist.storage.state import Stored


@dataclass(frozen=True, eq=False)
class Design(Stored, stored_as="design"):
    """The complete rows of a table, as arrays in the table's order.

    Estimators work on the whitened covariates `rows`, with coefficients θ = Rβ, where R is `factor`. The
    whitening takes no account of the `weights`.
    """

    formula: Formula
    encoder: Encoder
    link: Link
    columns: Columns  # those in use
    labels: pd.Index  # the rows' labels in the caller's table, for messages
    derived: dict[str, Floats]  # what a model needs of each row beside the formula, by role, such as "event"
    response: Floats  # the formula's left side
    y: Floats  # the same, through the link
    rows: Rows
    factor: Floats
    clusters: Groups
    weights: Floats | None = None  # positive, with mean 1; `None` if there are none, or all are equal
    weight_column: str | None = None
    weightless: int = 0  # the rows that were left out for a weight of 0
    wording: Labels = field(default_factory=Labels)  # the labels of columns and levels

    @property
    def terms(self) -> tuple[str, ...]:
        return self.encoder.terms

    @property
    def data(self) -> pd.DataFrame:
        """The columns in use, indexed by position."""
        return self.columns.frame

    @cached_property
    def x(self) -> Floats:
        """The design matrix in the user's units, (rows, terms)."""
        return self.encoder.matrix(self.data).T

    @cached_property
    def unwhiten(self) -> Floats:
        """R⁻¹, which takes whitened coefficients to the user's."""
        lengths = np.linalg.norm(self.factor, axis=0)
        return np.triu(np.linalg.inv(self.factor / lengths)) / lengths[:, None]

    @cached_property
    def has_cluster_dummies(self) -> bool:
        """Whether the terms give each cluster a level of its own, as C(id) does with cluster="id"."""
        clusters, xt = self.clusters, self.rows.xt
        if clusters.singletons or clusters.count > len(xt):
            return False
        # A cluster's dummy lies among the terms if its projection on them keeps its whole length.
        sums = np.array([np.bincount(clusters.codes, column) for column in xt])
        return bool(np.allclose((sums**2).sum(axis=0) / len(self.y), clusters.sizes))

    @cached_property
    def unweighted(self) -> "Design":
        """The same rows with no weights."""
        return replace(self, weights=None, weight_column=None, weightless=0)

    def weigh(self, case_weights: Floats) -> Floats:
        """Case weights, or a stack of them such as resamples, times the design's own weights."""
        return case_weights if self.weights is None else case_weights * self.weights

    def encode(self, newdata: Any) -> Floats:
        """The design matrix of new rows."""
        return self.formula.encode_new(self.encoder, self.data, newdata)

    def with_response(self, response: Floats, link: Link) -> "Design":
        y = _linked(link, response, self.formula.response, self.labels)
        return replace(self, response=response, link=link, y=y)

    def with_derived(self, **columns: Floats) -> "Design":
        return replace(self, derived=self.derived | columns)

    def aligned(self, values: Any, name: str) -> Any:
        """A Series, cut and ordered to match the rows in use by its index. Other values go by position."""
        if not isinstance(values, pd.Series) or values.index.equals(self.labels):
            return values
        if not (values.index.is_unique and self.labels.is_unique and self.labels.isin(values.index).all()):
            raise DataError(
                f"{name} is a Series whose index does not name each row of the table once. Give it the table's "
                "index, or give .to_numpy() if its values are in the order of the rows in use."
            )
        return values.reindex(self.labels)

    def events(self, role: str, status: str) -> Flags:
        """The indicator that `use_status` read, which must be true somewhere."""
        flags = self.derived[role] > 0
        if not flags.any():
            raise DataError(
                f"No row has an event under {role}={status!r}, so no quantile can be estimated. "
                "Check that 1 or True marks an event, and not a censored time."
            )
        return flags

    def _state(self, rows: bool) -> dict[str, Any]:
        state = super()._state(rows)
        del state["rows"], state["columns"]
        if self.weight_column is None:  # so that only weighted results are new to an earlier release
            del state["weights"], state["weight_column"], state["weightless"]
        return state | {"data": self.data, "whitened": self.rows.xt, "clusters": self.clusters.codes}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        xt = np.ascontiguousarray(state.pop("whitened"), dtype=float)
        codes = np.asarray(state["clusters"], dtype=np.int64)
        # Compiled code does not check its indices, so arrays that do not fit together must not reach it.
        by_row = [codes, state["response"], state["y"], *state["derived"].values()]
        weights = state.get("weights")
        if weights is not None:
            by_row.append(weights)
        if any(each.shape != xt.shape[1:] for each in by_row) or not 0 <= codes.min() <= codes.max() < len(
            codes
        ):
            raise ValueError("the arrays of the design do not fit together")
        clusters = Groups(codes, int(codes.max()) + 1)
        state["columns"] = Columns.of(state.pop("data"))
        return super()._from_state(state | {"rows": _weighted_rows(xt, weights), "clusters": clusters})


def _weighted_rows(xt: Floats, weights: Floats | None) -> Rows:
    """Among several minimisers the solver takes the plane that is lowest on average, here by the weights."""
    rows = make_rows(xt)
    if weights is None:
        return rows
    return rows._replace(tilt=rows.tilt + xt @ (weights - 1) / len(weights))


def _linked(link: Link, response: Floats, name: str, labels: pd.Index) -> Floats:
    y = response if link.name == "identity" else link.apply(response)
    if not np.isfinite(y).all():
        raise DataError(
            f"The {link.name} link is undefined for {name!r} in "
            f"{rows_at_fault(labels, ~np.isfinite(y), response)}. "
            "Times must be above 0 under the log link. Correct a time that is wrong. For a true 0, put a small "
            'time below all the others, such as half a day, or use link="identity".'
        )
    return y


def build_design(
    formula: str | Formula,
    table: Table,
    *,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    link: LinkArgument = "identity",
    labels: LabelsArgument = None,
    fill_response: Callable[[Table, Floats], Floats] | None = None,
) -> Design:
    """Add the columns of the formula, the clusters and the weights to those that `table` uses, and check them all.

    `fill_response` may supply the response of rows in which the left side has no value.
    """
    parsed = formula if isinstance(formula, Formula) else Formula(formula, table)
    transform = make_link(link)
    if transform.name == "log" and re.match(r"(np\.)?log(2|10|1p)?\(", parsed.response):
        warn(
            f"The left side {parsed.response!r} is a logarithm, and the log link takes another. "
            "Put the time itself "
            'on the left, or use link="identity".',
            DataWarning,
        )
    parsed.use_columns(table)
    cluster_columns = table.factors(cluster, "cluster")
    if "event" in table.derived and parsed.outcomes == [parsed.response]:
        warn_of_start_stop_rows(table, parsed.response)
    weightless = 0 if weights is None else use_weights(table, weights)
    table.drop_incomplete()
    columns = parsed.tidy_factors(table.snapshot())
    response = parsed.response_values(columns)
    if fill_response is not None:
        response = fill_response(table, response)
    refuse_non_finite(response[None], (parsed.response,), table.labels)
    y = _linked(transform, response, parsed.response, table.labels)
    encoder, xt = parsed.encode(columns)
    refuse_non_finite(xt, encoder.terms, table.labels)
    factor = whiten(xt, encoder.terms)
    clusters = make_clusters(columns, cluster_columns)
    row_weights = None if weights is None else normalise(table.columns[weights].to_numpy(float))
    if row_weights is not None:
        refuse_weightless_terms(xt, row_weights, factor=factor, terms=encoder.terms, name=str(weights))
        warn_of_few_heavy(row_weights, clusters, str(weights))
    return Design(
        formula=parsed,
        encoder=encoder,
        link=transform,
        columns=columns,
        labels=table.labels,
        derived=table.derived,
        response=response,
        y=y,
        rows=_weighted_rows(xt, row_weights),
        factor=factor,
        clusters=clusters,
        weights=row_weights,
        weight_column=weights,
        weightless=weightless,
        wording=_wording(labels, table, columns, names=[parsed.response, *encoder.terms]),
    )


def _wording(labels: LabelsArgument, table: Table, columns: Columns, names: list[str]) -> Labels:
    """The labels that the table brings, and over them the user's. `names` may have one, as any column may."""
    if labels is None and not table.frame_as_given().attrs:
        return Labels()
    data = columns.frame
    own = read_labels(labels)
    refuse_unknown_columns(own, [*table.names, *data, *names])
    refuse_unknown_levels(own, data)
    return labels_of_table(table.frame_as_given(), list(data)) | own
