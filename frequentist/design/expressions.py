"""The Python expressions in a formula or a condition: how they spell names, and which columns they read."""

import ast
import keyword
import re
from collections.abc import Collection, Iterator, Mapping
from unicodedata import normalize

from frequentist.errors import DELAYED_ENTRY, DataError

_MODULES = ("np", "contr")
_STAND_IN = re.compile(r"_quoted_\d+_")
_STRING_OR_NAME = re.compile(
    r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`|([\w.]*[^\x00-\x7f\W][\w.]*)"""
)
_FROM_R = {
    "Surv": "Put the time alone on the left, and give the status as `event`.",
    "factor": "Write C(column) for a factor.",
    "relevel": "Write C(column, Treatment('level')) to choose the reference level.",
    "ns": "Write cr(x, df=3, constraints='center') for a natural spline.",
    "cluster": "Name the subjects by `cluster`, outside the formula.",
    "offset": (
        "There are no offsets. Subtract it on the left, as in I(y - x), if the response is not censored; "
        "predictions then leave it out. Otherwise make it an ordinary term."
    ),
    "ifelse": "Write np.where(condition, a, b).",
    "pmax": "Write np.maximum(a, b).",
    "pmin": "Write np.minimum(a, b).",
    "sqrt": "Write np.sqrt(x).",
}
_OTHER_FUNCTIONS = "Use a function of NumPy, such as np.log, or add the values to the table as a column."


def is_plain(name: str) -> bool:
    """Whether Python reads a name as it stands. It takes µ for the Greek letter, and ² for 2."""
    return name.isidentifier() and not keyword.iskeyword(name) and normalize("NFKC", name) == name


def quoted(name: str) -> str:
    """A column's name as an expression must spell it."""
    return name if is_plain(name) else f"`{name}`"


def hide_names(text: str) -> tuple[str, dict[str, str]]:
    """The text with a plain stand-in for each name that is quoted or needs to be, and the names behind them."""
    stand_ins: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        string, in_backticks, word = match.groups()
        if string or (word and normalize("NFKC", word) == word):
            return match[0]
        return stand_ins.setdefault(word or in_backticks, f"_quoted_{len(stand_ins)}_")

    return _STRING_OR_NAME.sub(stand_in, text), {plain: name for name, plain in stand_ins.items()}


def show_names(text: str, hidden: Mapping[str, str]) -> str:
    """Undo `hide_names`."""
    return _STAND_IN.sub(lambda match: f"`{hidden[match[0]]}`" if match[0] in hidden else match[0], text)


def parse_expression(text: str) -> tuple[ast.Expression, dict[str, str]]:
    """The syntax tree, in which each `quoted name` has a stand-in, and the names behind the stand-ins."""
    plain, hidden = hide_names(text.strip())
    try:
        return ast.parse(plain, mode="eval"), hidden
    except SyntaxError:
        raise DataError(
            f"{text!r} is neither a column nor a valid expression. Test equality with ==, as in "
            '"status == 2", and put a name that has spaces between backticks.'
        ) from None


def function_names(tree: ast.AST) -> Iterator[ast.Name]:
    """The names that stand for a function or a module, even if a column has the same name."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            yield node.func
        elif (
            isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id in _MODULES
        ):
            yield node.value


def variables(text: str, columns: Collection[object], provided: Collection[str] = ()) -> list[str]:
    """The names that `text` reads, leaving out the `provided` functions unless a column has that name."""
    tree, hidden = parse_expression(text)
    functions = set(function_names(tree))
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and (dotted := ast.unparse(node)) in columns:
            raise DataError(f"In {text!r}, put the name {dotted} between backticks: {quoted(dotted)}.")
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id not in provided:
                raise DataError(
                    f"{text!r} calls {node.func.id!r}, which is not available here. {_instead(node)}"
                )
            # formulaic's other way to quote a name
            if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                names.append(str(node.args[0].value))
        elif (
            isinstance(node, ast.Name)
            and node not in functions
            and (node.id in columns or node.id not in provided)
        ):
            names.append(hidden.get(node.id, node.id))
    return list(dict.fromkeys(names))


def _instead(call: ast.Call) -> str:
    name = ast.unparse(call.func)
    if name == "Surv" and "interval" in ast.unparse(call):
        return "Interval censoring is not supported."
    if name == "Surv" and "'left'" in ast.unparse(call):
        return "For values that are censored from the left, use DetectionLimit with `lower`."
    if name == "Surv" and len(call.args) + sum(each.arg != "type" for each in call.keywords) > 2:
        return DELAYED_ENTRY
    return _FROM_R.get(name, _OTHER_FUNCTIONS)
