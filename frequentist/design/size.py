"""How many terms a formula would make, found before the memory for them is taken."""

import ast
import math
from typing import Any

import pandas as pd
from pandas.api import types

from frequentist.design.evaluation import evaluate_all
from frequentist.design.expressions import parse_expression

_BASES = ("bs", "cc", "cr", "cs", "poly", "hashed")


def _basis_width(expression: str) -> int | None:
    """The columns of a spline or a polynomial, as far as the call states them."""
    call = parse_expression(expression)[0].body
    if not (isinstance(call, ast.Call) and ast.unparse(call.func) in _BASES):
        return None
    sizes = [
        *call.args[1:2],
        *(each.value for each in call.keywords if each.arg in ("df", "degree", "levels")),
    ]
    stated = [each.value for each in sizes if isinstance(each, ast.Constant) and isinstance(each.value, int)]
    return max(stated, default=1)


def _levels(factor: Any, data: pd.DataFrame) -> int | None:
    """How many levels a factor of the formula has, or `None` if it is numbers."""
    if factor.eval_method.value == "lookup":
        return None if types.is_numeric_dtype(data[factor.expr]) else data[factor.expr].nunique()
    try:
        values = evaluate_all([factor.expr], data, {})[factor.expr]
        column = pd.Series(getattr(values, "__wrapped__", values))
    except Exception:  # building the matrix meets the same fault, and explains it
        return None
    labels = factor.expr.startswith("C(") or not types.is_numeric_dtype(column)
    return column.nunique() if labels else None


def count_terms(side: Any, data: pd.DataFrame) -> tuple[int, dict[str, int]]:
    """A lower bound on the terms of a formula's right side, and the number of levels of each factor."""
    levels, widths = {}, {}
    for factor in {factor for term in side for factor in term.factors}:
        kind = factor.eval_method.value
        if kind == "python" and (width := _basis_width(factor.expr)):
            widths[factor.expr] = width
        elif kind != "literal" and (count := _levels(factor, data)):
            levels[factor.expr] = count

    def columns(term: Any, left_out: int) -> int:
        return math.prod(
            levels.get(each.expr, widths.get(each.expr, 1) + left_out) - left_out for each in term.factors
        )

    # Each term adds at least its contrasts, and together they span every cell of any one of them.
    least = max(sum(columns(term, 1) for term in side), *(columns(term, 0) for term in side))
    return least, levels
