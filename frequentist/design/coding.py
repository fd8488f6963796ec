"""The design matrix of a plain formula, made directly. formulaic makes the same one, in some milliseconds more.

Plain means that each factor of each term is a column of numbers or of labels, C(column), or an expression that gives
one column of numbers; and that each term with labels follows the terms that it is an interaction of, so that every
level but the first gets a dummy. Anything else is left to formulaic, and so is every error.
"""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frequentist.compiled import Floats
from frequentist.design.columns import Column, Columns, Levels
from frequentist.design.evaluation import Constants, evaluate_all
from frequentist.design.parsing import bare_label, factors, is_code, is_column

_SEVERAL_COLUMNS = re.compile(r"\b(C|bs|cc|cr|cs|poly|hashed)\(")


class Coded(NamedTuple):
    """A design matrix, with what an `Encoder` records of it."""

    xt: Floats
    terms: tuple[str, ...]
    levels: dict[str, list[Any]]
    constants: Constants


def code_plainly(side: Any, columns: Columns, most: int) -> Coded | None:
    """`None` unless the side is plain, and makes at most `most` terms."""
    constants: Constants = {}
    values = _read_factors(side, columns, constants)
    if values is None or not _follows_its_margins(side, values):
        return None
    parts = [[values[each.expr] for each in term.factors] for term in side]
    count = sum(
        math.prod(len(each.levels) - 1 for each in part if isinstance(each, Levels)) for part in parts
    )
    if count > most:
        return None

    xt = np.empty((count, columns.rows))
    terms: list[str] = []
    for term, part in zip(side, parts, strict=True):
        names, product = _columns_of(term.factors[0].expr, part[0])
        for factor, each in zip(term.factors[1:], part[1:], strict=True):
            more, block = _columns_of(factor.expr, each)
            names = [f"{first}:{second}" for second in more for first in names]
            with np.errstate(all="ignore"):
                product = (product[None] * block[:, None]).reshape(len(names), -1)
        xt[len(terms) : len(terms) + len(names)] = product
        terms += names
    if len(set(terms)) < len(terms):
        return None
    levels = {name: each.levels for name, each in values.items() if isinstance(each, Levels)}
    return Coded(xt, tuple(terms), levels, constants)


def _read_factors(side: Any, columns: Columns, constants: Constants) -> dict[str, Levels | Floats] | None:
    values: dict[str, Any] = {}
    expressions = []
    for factor in factors(side):
        name = factor.expr
        if is_column(factor) and name != "1":
            column = columns[name]
            values[name] = column.to_numpy(float) if column.has_kind("fiub") else _levels(column)
        elif (labelled := bare_label(factor)) and labelled in columns.by_name:
            values[name] = _levels(columns[labelled])
        elif is_code(factor) and not _SEVERAL_COLUMNS.search(name):
            expressions.append(name)
        elif name == "1" and not is_column(factor) and side[0].factors == (factor,):
            values[name] = np.ones(1)
        else:
            return None
    if expressions:
        try:
            computed = evaluate_all(expressions, columns.frame, constants)
        except Exception:  # the user's own code may raise anything, and formulaic's route explains it
            return None
        for name, each in computed.items():
            is_one_column = type(each) in (pd.Series, np.ndarray) and each.shape == (columns.rows,)
            values[name] = np.asarray(each) if is_one_column and each.dtype == np.float64 else None
    return None if any(each is None for each in values.values()) else values


def _levels(column: Column) -> Levels | None:
    """Of a column that `Formula.tidy_factors` has seen: it is complete, and all its levels occur."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Levels(column.cells.codes, list(column.dtype.categories))
    if not column.has_kind("fiubO"):
        return None
    coded = column.coded()
    if column.has_kind("O") and not all(type(each) is str for each in coded.levels):
        return None
    return coded.in_order()


def _follows_its_margins(side: Any, values: Mapping[str, Levels | Floats]) -> bool:
    """Whether each term, less any one column of labels, is among the terms before it. The intercept has none."""
    earlier: set[frozenset[str]] = set()
    for term in side:
        names = frozenset(each.expr for each in term.factors)
        if "1" in names and len(names) > 1:
            return False
        if any(isinstance(values[name], Levels) and names - {name} not in earlier for name in names):
            return False
        earlier.add(names - {"1"})
    return True


def _columns_of(name: str, values: Levels | Floats) -> tuple[list[str], Any]:
    """The names of a factor's columns, and the columns as (names, rows)."""
    if not isinstance(values, Levels):
        return ["Intercept" if name == "1" else name], values[None]
    names = [f"{name}[T.{level}]" for level in values.levels[1:]]
    return names, values.codes == np.arange(1, len(values.levels))[:, None]
