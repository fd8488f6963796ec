"""Which columns a Python expression from a formula or a condition reads."""

import ast
import keyword
import re
from collections.abc import Collection

from frequentist.errors import DataError

_FROM_R = {
    "Surv": "Put the time alone on the left, and give the status as `event`.",
    "factor": "Write C(column) for a factor.",
    "ns": "Write cr(x, df=3, constraints='center') for a natural spline.",
    "cluster": "Name the subjects by `cluster`, outside the formula.",
}
_OTHER_FUNCTIONS = "Use a function of NumPy, such as np.log, or add the values to the table as a column."


def quoted(name: str) -> str:
    """A column's name as an expression must spell it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def parse_expression(text: str) -> tuple[ast.Expression, dict[str, str]]:
    """The syntax tree, in which each `quoted name` has a stand-in, and the names behind the stand-ins."""
    hidden: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        name = f"_quoted_{len(hidden)}"
        hidden[name] = match[1]
        return name

    try:
        return ast.parse(re.sub(r"`([^`]*)`", stand_in, text.strip()), mode="eval"), hidden
    except SyntaxError:
        raise DataError(
            f"{text!r} is neither a column nor a valid expression. Test equality with ==, as in "
            '"status == 2", and put a name that has spaces between backticks.'
        ) from None


def variables(text: str, columns: Collection[object], provided: Collection[str] = ()) -> list[str]:
    """The names that `text` reads, leaving out the `provided` functions unless a column has that name."""
    tree, hidden = parse_expression(text)
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    called = {id(call.func) for call in calls}
    names = []
    for node in nodes:
        if isinstance(node, ast.Attribute) and (dotted := ast.unparse(node)) in columns:
            raise DataError(f"In {text!r}, put the name {dotted} between backticks: {quoted(dotted)}.")
        if isinstance(node, ast.Name) and id(node) in called:
            if node.id not in provided:
                raise DataError(
                    f"{text!r} calls {node.id!r}, which is not available here. "
                    + _FROM_R.get(node.id, _OTHER_FUNCTIONS)
                )
        elif isinstance(node, ast.Name) and (node.id in columns or node.id not in provided):
            names.append(hidden.get(node.id, node.id))
    for call in calls:  # formulaic's other way to quote a name
        if ast.unparse(call.func) == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            names.append(str(call.args[0].value))
    return list(dict.fromkeys(names))
