"""Whether a formula from a file can be evaluated without trusting whoever wrote the file.

A formula is Python code. It is harmless if it is made of columns, constants, arithmetic and the functions
named here. Anything else is refused, whether or not it would do harm. The tree that is judged is the one that
`evaluation` runs.
"""

import ast
from collections.abc import Collection

import numpy as np

from frequentist.design.expressions import parse_expression
from frequentist.design.parsing import parse
from frequentist.errors import DataError

_TRANSFORMS = {"I", "Q", "C", "center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"}
_ARITHMETIC = {"abs", "round", "pow", "exp", "exp2", "exp10", "log", "log2", "log10"}
_CODINGS = {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
_CODINGS |= {f"contr.{name}" for name in ("treatment", "SAS", "sum", "poly", "helmert", "diff", "custom")}
_NUMPY = {f"np.{name}" for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_NUMPY |= {
    "np.where",
    "np.clip",
    "np.round",
    "np.around",
    "np.digitize",
    "np.isin",
    "np.pi",
    "np.e",
    "np.inf",
}
_KNOWN = _TRANSFORMS | _ARITHMETIC | _CODINGS | _NUMPY

_STRUCTURE = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Tuple, ast.List, ast.Dict)
_OPERATORS = (ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load)


def _is_harmless(node: ast.AST, columns: Collection[object], quoted: dict[str, str]) -> bool:
    if isinstance(node, ast.Constant):
        return True
    if isinstance(node, ast.Name):
        return node.id in _KNOWN or quoted.get(node.id, node.id) in columns
    if isinstance(node, ast.Attribute):
        return ast.unparse(node) in _KNOWN
    if isinstance(node, ast.Call) and ast.unparse(node.func) not in _KNOWN:
        return False
    if isinstance(node, ast.keyword) and (node.arg is None or node.arg.startswith("_")):
        return False
    if not isinstance(node, (ast.Call, ast.keyword, *_STRUCTURE, *_OPERATORS)):
        return False
    return all(_is_harmless(child, columns, quoted) for child in ast.iter_child_nodes(node))


def refuse_unknown_code(formula: str, columns: Collection[object]) -> None:
    """Raise unless every expression on the formula's right side is harmless on a table with these columns."""
    for term in parse(formula).rhs:
        for factor in term.factors:
            if factor.eval_method.value != "python":
                continue
            tree, quoted = parse_expression(factor.expr)
            if not _is_harmless(tree.body, columns, quoted):
                raise DataError(
                    f"The formula of this file holds {factor.expr!r}, which is more than columns, arithmetic "
                    "and known functions, and would run as Python code. If you trust the file, open it with "
                    "bqr.read_result(path, trust=True)."
                )
