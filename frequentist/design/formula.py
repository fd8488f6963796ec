"""A formula: the columns that it reads, and the matrix that it makes of the data or of new rows."""

import re
import warnings
from collections import Counter
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from pandas.api import types

from frequentist.compiled import Floats
from frequentist.design import pitfalls
from frequentist.design.cells import rows_at_fault
from frequentist.design.columns import Column, Columns
from frequentist.design.encoder import Encoder, evaluate, learn, learn_plainly
from frequentist.design.parsing import (
    bare_label,
    columns_read,
    factors,
    is_code,
    labelled_column,
    parse,
    reason,
)
from frequentist.design.size import count_terms
from frequentist.design.table import MANY_LEVELS, Table
from frequentist.errors import DataError, DataWarning, listing, warn
from frequentist.storage.state import Stored

MOST_TERMS = 500
MOST_CELLS = 500_000_000  # of the design matrix: 4 GB
_SQUARES = (1e-200, 1e200)  # the sums of squares that leave room for products of columns
_SAME_TERM = 1e-9  # of a term's size: less is rounding


def _remedy_for_undefined(name: str) -> str:
    if re.search(r"\b(shift|diff|pct_change|rolling)\(", name):
        return "Compute that within each subject, and add it to the table as a column."
    if "log" not in name:
        return "Correct those rows."
    return (
        "A logarithm needs values above 0. If a response of 0 means that nothing was detected, use DetectionLimit "
        "with `lower`. If 0 is a true value, do without the logarithm. Removing the rows would bias the fit."
    )


def refuse_non_finite(xt: Floats, names: tuple[str, ...], labels: pd.Index) -> None:
    with np.errstate(all="ignore"):
        squares = np.vecdot(xt, xt)
    for name, values, square in zip(names, xt, squares, strict=True):
        if _SQUARES[0] < square < _SQUARES[1] or not values.any():
            continue
        if not np.isfinite(values).all():
            raise DataError(
                f"{name!r} is infinite or undefined in "
                f"{rows_at_fault(labels, ~np.isfinite(values), values)}. " + _remedy_for_undefined(name)
            )
        raise DataError(
            f"{name!r} is of the order of {np.abs(values).max():.0e}, beyond what can be computed "
            "with. Change its unit."
        )


class Formula(Stored, stored_as="formula"):
    """A parsed formula, with the names that it reads from one table."""

    is_duration = False  # whether the left side subtracts columns of dates; known once the columns are read

    def __init__(self, text: str, table: Table) -> None:
        if not isinstance(text, str):
            raise DataError(f'The formula must be text, such as "y ~ a + b"; got {type(text).__name__}.')
        self.text = text
        pitfalls.refuse_unquoted_names(text, table.names)
        pitfalls.refuse_lost_arithmetic(text)
        parsed = parse(text)
        self.response = str(parsed.lhs[0])
        left, right = factors(parsed.lhs), factors(parsed.rhs)
        for factor in filter(is_code, left + right):
            if not bare_label(factor):
                pitfalls.refuse_misleading_code(factor.expr)
        self.outcomes = list(dict.fromkeys(name for each in left for name in columns_read(each, table.names)))
        self.covariates = list(
            dict.fromkeys(name for each in right for name in columns_read(each, table.names))
        )
        self.labelled = {name for name in map(labelled_column, right) if name}  # factors, even if numeric
        self._computed = any(map(is_code, right))
        if len(self.outcomes) == 1 and self.outcomes[0] in self.covariates:
            raise DataError(
                f"{self.outcomes[0]!r} is on both sides of {text!r}. Remove it from the right side."
            )

    def _state(self, rows: bool) -> dict[str, Any]:
        return {
            "text": self.text,
            "response": self.response,
            "outcomes": self.outcomes,
            "covariates": self.covariates,
            "labelled": sorted(self.labelled),
            "computed": self._computed,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        formula = cls.__new__(cls)
        formula.text = state["text"]
        formula.response = state["response"]
        formula.outcomes = state["outcomes"]
        formula.covariates = state["covariates"]
        formula.labelled = set(state["labelled"])
        formula._computed = state["computed"]
        return formula

    def use_columns(self, table: Table) -> None:
        named_by_arguments = [name for name, column in table.columns.items() if column.dtype == np.float64]
        for factor in filter(is_code, factors(parse(self.text).lhs)):
            self.is_duration |= bool(table.use_dates(factor.expr))
        for name in self.outcomes:
            table.numbers(name, "the response")
            table.match_precision(name, named_by_arguments)
        table.expect_variables(len(self.covariates) - len(self.labelled))
        for name in self.covariates:
            (table.factor if name in self.labelled else table.variable)(name, "in the formula")

    def is_factor(self, name: str, data: pd.DataFrame) -> bool:
        return name in self.labelled or not types.is_numeric_dtype(data[name])

    def tidy_factors(self, columns: Columns) -> Columns:
        """Give factors only the levels that occur, in types that formulaic names well."""
        tidy = dict(columns.by_name)
        for name in self.covariates:
            if name not in self.labelled and tidy[name].is_numeric:
                continue
            tidy[name], levels = _tidied(tidy[name])
            _warn_of_twins(levels, name)
            if len(levels) == 1:
                raise DataError(
                    f"Column {name!r} is constant ({tidy[name].series().iloc[0]}), so its effect is aliased with "
                    "the Intercept. Remove it from the formula."
                )
        return Columns(tidy, columns.rows)

    def response_values(self, columns: Columns) -> Floats:
        side = parse(self.text).lhs
        plain = learn_plainly(self.text, side, columns, most=1)
        values = evaluate(side, columns.frame, {})[0] if plain is None else plain[1]
        if len(values) != 1 or not self.outcomes:
            raise DataError(f"The response {self.response!r} must be one column of numbers.")
        return values[0]

    def response_at(self, value: float) -> float:
        """The left side where its one column has this value."""
        one_row = Columns({self.outcomes[0]: Column(np.array([float(value)]))}, rows=1)
        return float(self.response_values(one_row)[0])

    def encode(self, columns: Columns) -> tuple[Encoder, Floats]:
        """The encoder and the transposed design matrix, refused before it is built if it is too large."""
        side = parse(self.text).rhs
        if "/" in self.text:
            pitfalls.warn_of_nested_numbers(self.text, columns.frame)
        rows = columns.rows
        plain = learn_plainly(self.text, side, columns, most=min(rows, MOST_TERMS, MOST_CELLS // rows))
        if plain is not None:
            encoder, xt = plain
        else:
            least, levels = count_terms(side, columns.frame)
            _refuse_size(least, rows, levels)
            encoder, xt = learn(self.text, columns.frame)
            _refuse_size(len(xt), rows, levels)
        if encoder.terms.count("Intercept") > 1:
            raise DataError(
                "The column 'Intercept' has the name of the model's own. Leave it out, or rename it."
            )
        return encoder, xt

    def encode_new(self, encoder: Encoder, fitted: pd.DataFrame, newdata: Any) -> Floats:
        """The covariates of new rows, (rows, terms), with NaN for a row that misses a value."""
        table = Table(newdata)
        for name in self.covariates:
            if self.is_factor(name, fitted):
                table.factor(name, "needed to predict", known=fitted[name].unique())
            else:
                table.numbers(name, "needed to predict")
        data = table.snapshot().frame
        complete = data.notna().all(axis=1).to_numpy()
        data, labels = data[complete].reset_index(drop=True), table.labels[complete]
        for name in self.covariates:
            if self.is_factor(name, fitted):
                data[name] = _known_levels(data[name], fitted[name], name, labels)
        x = np.full((len(complete), len(encoder.terms)), np.nan)
        if complete.any():
            with warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                try:
                    xt = encoder.matrix(data)
                    pooled = self._computed and _pools_rows(encoder, fitted[self.covariates], data, xt)
                except DataError:
                    raise
                except (DataMismatchWarning, FormulaicError, TypeError, ValueError) as error:
                    raise DataError(f"Cannot predict for these rows: {reason(error)}.") from None
            refuse_non_finite(xt, encoder.terms, labels)
            if pooled:
                raise DataError(
                    f"Cannot predict for these rows: {pooled} would mean something else for them, "
                    "as it is computed "
                    "from all the rows together. Use center(x) or scale(x), which remember "
                    "the fitted data, or "
                    "write the number itself, as in I(x - 50)."
                )
            x[complete] = xt.T
        return x


def _pools_rows(encoder: Encoder, fitted: pd.DataFrame, new: pd.DataFrame, xt: Floats) -> str:
    """The terms, such as I(x - x.mean()), whose value in a row depends on the other rows."""
    apart = np.hstack([encoder.matrix(fitted), xt])
    together = encoder.matrix(pd.concat([fitted, new], ignore_index=True))
    differs = np.abs(together - apart).max(axis=1) > _SAME_TERM * np.abs(apart).max(axis=1)
    return listing(repr(encoder.terms[k]) for k in np.flatnonzero(differs))


def _tidied(column: Column) -> tuple[Column, Any]:
    """A complete column of labels as `tidy_factors` leaves it, and its levels in the order in which they appear."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = pd.unique(column.cells.codes)
        levels = column.dtype.categories[used]
        all_used = len(used) == len(column.dtype.categories)
        return (column if all_used else Column(column.cells.remove_unused_categories())), levels
    if column.is_numeric:
        if not isinstance(column.dtype, np.dtype):
            column = Column.of(column.series().astype(getattr(column.dtype, "numpy_dtype", column.dtype)))
        if column.dtype.kind == "f" and _are_whole(column.coded().levels):
            column = Column.of(column.series().astype(np.int64))  # a gap makes 2 into 2.0
    elif not (column.has_kind("O") and types.infer_dtype(column.cells) == "string"):
        column = Column.of(column.series().astype(object).map(str).astype(object))
    return column, column.coded().levels


def _are_whole(levels: list[float]) -> bool:
    return all(abs(level) < 2**53 and level % 1 == 0 for level in levels)


def _warn_of_twins(levels: Any, name: str) -> None:
    spellings = Counter(str(level).strip().lower() for level in levels)
    twins = [str(level) for level in levels if spellings[str(level).strip().lower()] > 1]
    if twins:
        warn(
            f"Column {name!r} has the levels {listing(map(repr, sorted(twins, key=str.lower)))}, "
            "which differ only "
            "in case or spaces and count as different. If they are the same, spell them in one way.",
            DataWarning,
        )


def _known_levels(column: pd.Series, fitted: pd.Series, name: str, labels: pd.Index) -> pd.Series:
    levels = fitted.drop_duplicates().tolist()
    known = {str(level): level for level in levels} | {level: level for level in levels}
    values = [known.get(cell, known.get(str(cell))) for cell in column.tolist()]
    new = np.array([value is None for value in values], dtype=bool)
    if new.any():
        raise DataError(
            f"Column {name!r} has a level that the model was not fitted to, in "
            f"{rows_at_fault(labels, new, column)}. Use one of {listing(map(repr, levels), 12)}."
        )
    return pd.Series(values, dtype=fitted.dtype)


def _refuse_size(terms: int, rows: int, levels: dict[str, int]) -> None:
    remedy = "Use fewer terms."
    if levels and max(levels.values()) > MANY_LEVELS:
        name = max(levels, key=lambda each: levels[each])
        remedy = f"{name!r} has {levels[name]:,} levels: if it names subjects, give it as `cluster`."
    if rows < terms:
        raise DataError(f"The formula has {terms:,} terms but the table only {rows:,} usable rows. {remedy}")
    if terms > MOST_TERMS or terms * rows > MOST_CELLS:
        raise DataError(
            f"The formula has {terms:,} terms for {rows:,} rows; the limits are {MOST_TERMS} terms and "
            f"{MOST_CELLS:,} cells. {remedy}"
        )
