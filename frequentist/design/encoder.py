"""From rows to covariates, with the levels and the constants that were learnt from the fitted data."""

import copy
import re
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from frequentist.compiled import Floats
from frequentist.design.coding import code_plainly
from frequentist.design.columns import Columns
from frequentist.design.evaluation import Constants, as_numbers, evaluate_all
from frequentist.design.parsing import factors, is_code, is_column, parse, reason
from frequentist.design.trust import refuse_unknown_code
from frequentist.design.whitening import TIED_KNOTS
from frequentist.errors import DataError
from frequentist.storage.state import Stored
from frequentist.storage.tables import as_label


@dataclass(frozen=True)
class Encoder(Stored, stored_as="encoder"):
    """The right side of a formula, as it was applied to the fitted data.

    Attributes:
        formula: The text of the whole formula.
        terms: The names of the columns that it makes.
        columns: If every term is one numeric column, their names, with `None` for the intercept.
        levels: The levels of each factor, in order.
        constants: What each transform learnt, such as a mean or the knots of a spline.
        trusted: False for a formula that came from a file, and so may hold anyone's code.
        counts: Whether a sum of conditions counts them. In the results of release 0.1.0 it is their "or".
    """

    formula: str
    terms: tuple[str, ...]
    columns: list[str | None] | None = None
    levels: dict[str, list[Any]] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    trusted: bool = True
    counts: bool = False

    @classmethod
    def from_spec(cls, formula: str, spec: Any) -> "Encoder":
        """From formulaic's record of an encoding."""
        learnt = {name: state for name, (_, state) in spec.encoder_state.items()}
        levels = {name: list(state["categories"]) for name, state in learnt.items() if "categories" in state}
        return cls(
            formula,
            tuple(spec.column_names),
            levels=levels,
            constants=dict(spec.transform_state),
        )

    def matrix(self, data: pd.DataFrame) -> Floats:
        """The covariates, transposed: (terms, rows)."""
        if self.columns is not None:
            return _stack_columns(
                [1.0 if name is None else data[name].to_numpy() for name in self.columns], len(data)
            )
        if not self.trusted:
            refuse_unknown_code(self.formula, data.columns)
        constants = copy.deepcopy(self.constants)
        matrix = _model_matrix(parse(self.formula).rhs, data, constants, self.levels, counts=self.counts)
        relearnt = any(learnt and not self.constants.get(call) for call, learnt in constants.items())
        if relearnt or tuple(matrix.model_spec.column_names) != self.terms:
            raise DataError(
                f"{self.formula!r} gives other terms for these rows than it did for the fitted ones."
            )
        return _transposed(matrix)

    def _state(self, rows: bool) -> dict[str, Any]:
        levels = {name: [as_label(level) for level in each] for name, each in self.levels.items()}
        return super()._state(rows) | {"levels": levels}


def _model_matrix(
    side: Any, data: pd.DataFrame, constants: Constants, levels: dict[str, list[Any]], *, counts: bool = True
) -> Any:
    """We compute the expressions, and formulaic codes the factors and multiplies out the terms."""
    computed = evaluate_all(
        [each.expr for each in factors(side) if is_code(each)], data, constants, counts=counts
    )
    columns = {each.expr: as_numbers(data[each.expr]) for each in factors(side) if is_column(each)}
    terms = [
        Term(Factor(each.expr, eval_method="lookup") if is_code(each) else each for each in term.factors)
        for term in side
    ]
    spec = ModelSpec(
        formula=SimpleFormula(terms, _ordering="none"),
        output="numpy",
        na_action="ignore",
        encoder_state={
            name: (Factor.Kind.CATEGORICAL, {"categories": each}) for name, each in levels.items()
        },
    )
    with np.errstate(all="ignore"):
        return spec.get_model_matrix(pd.DataFrame(columns, index=data.index), context=computed)


def _transposed(matrix: Any) -> Floats:
    return np.array(np.asarray(matrix).T, dtype=float, order="C")


def _stack_columns(columns: list[Any], rows: int) -> Floats:
    xt = np.empty((len(columns), rows))
    for row, values in zip(xt, columns, strict=True):
        row[:] = values
    return xt


def plain_columns(side: Any, data: Columns) -> list[str | None] | None:
    """The column behind each term (None for the intercept), if every term is one numeric column."""
    columns: list[str | None] = []
    for term in side:
        factor, *others = term.factors
        if not others and is_column(factor) and data[factor.expr].dtype == np.float64:
            columns.append(factor.expr)
        elif not others and factor.expr == "1" and factor.eval_method is Factor.EvalMethod.LITERAL:
            columns.append(None)
        else:
            return None
    return columns


def evaluate(side: Any, data: pd.DataFrame, constants: Constants) -> tuple[Floats, Any]:
    """One side of a formula as (terms, rows), with formulaic's record of it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = _model_matrix(side, data, constants, {})
        xt = _transposed(matrix)
    except DataMismatchWarning:  # formulaic would count those rows with the reference level
        raise DataError(
            f"In {str(side)!r}, the data have a level that `levels` leaves out. List every level, or remove "
            "the rows of the others."
        ) from None
    except MemoryError:
        raise
    except Exception as error:  # the user's own code may raise anything
        raise DataError(f"Cannot evaluate {str(side)!r}: {reason(error)}. {_remedy(side)}") from None
    return xt, matrix.model_spec


def _remedy(side: Any) -> str:
    if ".dt." in str(side):
        return "On the left side, end - start is in days already."
    if re.search(r"\b(bs|cr|cs|cc)\(", str(side)):
        return TIED_KNOTS
    return "Check those columns."


def learn_plainly(formula: str, side: Any, columns: Columns, most: int) -> tuple[Encoder, Floats] | None:
    """As `learn`, for a side that does not need formulaic and makes at most `most` terms; or else `None`."""
    plain = plain_columns(side, columns)
    if plain is not None and len(plain) <= most:
        terms = tuple(name or "Intercept" for name in plain)
        values = [1.0 if name is None else columns[name].cells for name in plain]
        return Encoder(formula, terms, plain), _stack_columns(values, columns.rows)
    coded = code_plainly(side, columns, most)
    if coded is None:
        return None
    return Encoder(
        formula, coded.terms, levels=coded.levels, constants=coded.constants, counts=True
    ), coded.xt


def learn(formula: str, data: pd.DataFrame) -> tuple[Encoder, Floats]:
    """The encoder of a formula's right side, and the transposed design matrix."""
    constants: Constants = {}
    xt, spec = evaluate(parse(formula).rhs, data, constants)
    return replace(Encoder.from_spec(formula, spec), constants=constants, counts=True), xt
