"""The values of the Python expressions in a formula.

formulaic would evaluate them with columns and functions under one set of names, with quoted names that differ
only in punctuation taken for one, and with the bitwise and logical arithmetic of integers and truth values.
"""

import ast
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from frequentist.design.expressions import function_names, is_plain, parse_expression

Constants = dict[str, Any]  # what each call such as center(x) has learnt, by its text


def as_numbers(column: pd.Series) -> pd.Series:
    """Floats for the integers and truth values that a column keeps for the sake of C()."""
    return (
        column.astype(float) if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub" else column
    )


def evaluate_all(
    expressions: Iterable[str], data: pd.DataFrame, constants: Constants, *, counts: bool = True
) -> dict[str, Any]:
    """The value of each expression. A call such as center(x) uses its `constants`, or else adds them.

    Without `counts`, the sum of two conditions is their "or", as in NumPy.
    """
    parsed = {expression: parse_expression(expression) for expression in expressions}
    spelling = _spellings(parsed.values())
    scope: dict[str, Any] = {
        **TRANSFORMS,
        **{f"_function_{name}": function for name, function in TRANSFORMS.items()},
        **{spelling.get(name, name): as_numbers(column) for name, column in data.items()},
        "_function_Q": lambda name: as_numbers(data[name]),
        "_labels_": {spelling.get(name, name): column for name, column in data.items()},
        "_constants_": constants,
        "_truth_": _truth,
        "_count_": _count if counts else lambda values: values,
    }
    values = {}
    for expression, (tree, hidden) in parsed.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id in hidden:
                node.id = spelling[hidden[node.id]]
        with np.errstate(all="ignore"):
            values[expression] = eval(_compile(tree, constants), dict(scope))
    return values


def _spellings(parsed: Iterable[tuple[ast.Expression, dict[str, str]]]) -> dict[str, str]:
    """A plain name of its own for each quoted one. Stored constants go by these, so they must not change."""
    trees, names = [], set()
    for tree, hidden in parsed:
        trees.append(tree)
        names |= set(hidden.values())
    taken = {node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)}
    spelling = {name: name for name in names if is_plain(name)}
    for name in sorted(names - spelling.keys()):
        plain = re.sub(r"^(?=\d)|\W", "_", name)
        if not is_plain(plain):
            plain = "_" + re.sub(r"\W", "_", name, flags=re.ASCII)
        while plain in taken or plain in spelling.values():
            plain += "_"
        spelling[name] = plain
    return spelling


def _compile(tree: ast.Expression, constants: Constants) -> Any:
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    learning = {call: ast.unparse(call) for call in calls if _learns(ast.unparse(call.func))}
    for call, key in learning.items():
        constants.setdefault(key, {})
        call.keywords.append(ast.keyword("_state", _item("_constants_", key)))
    for call in calls:
        if ast.unparse(call.func) == "C" and call.args and isinstance(call.args[0], ast.Name):
            call.args[0] = _item("_labels_", call.args[0].id)
    for name in list(function_names(tree)):
        if name.id in TRANSFORMS:
            name.id = f"_function_{name.id}"
    return compile(ast.fix_missing_locations(_Logic().visit(tree)), "<formula>", "eval")


def _learns(function: str) -> bool:
    return function != "Q" and getattr(TRANSFORMS.get(function), "__is_stateful_transform__", False)


def _item(mapping: str, key: str) -> ast.expr:
    return ast.Subscript(ast.Name(mapping, ast.Load()), ast.Constant(key), ast.Load())


class _Logic(ast.NodeTransformer):
    """Lets ~, & and | take columns of 0 and 1, and makes + and - count truth values."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        node.left = self._operand(node.left, node.op)
        node.right = self._operand(node.right, node.op)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        node.operand = self._operand(node.operand, node.op)
        return node

    @staticmethod
    def _operand(node: ast.expr, operator: ast.AST) -> ast.expr:
        if isinstance(operator, ast.Mult):  # which is "and" for truth values either way
            return node
        logical = isinstance(operator, ast.Invert | ast.BitAnd | ast.BitOr | ast.BitXor)
        return ast.Call(ast.Name("_truth_" if logical else "_count_", ast.Load()), [node], [])


def _truth(values: Any) -> Any:
    if getattr(values, "dtype", None) == np.float64 and np.isin(values, (0, 1)).all():
        return values.astype(bool)
    if getattr(values, "dtype", None) == np.float64 or isinstance(values, float):
        raise TypeError("~, & and | take conditions, each in parentheses, as in I((a > 0) & (b > 0))")
    return values


def _count(values: Any) -> Any:
    return values.astype(np.int64) if getattr(values, "dtype", None) == np.bool_ else values
