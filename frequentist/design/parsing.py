"""From the text of a formula to its terms. Nothing is evaluated here."""

import ast
import builtins
import keyword
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from frequentist.design.expressions import hide_names, show_names, variables
from frequentist.errors import DataError

_CODE = Factor.EvalMethod.PYTHON
_COLUMN = Factor.EvalMethod.LOOKUP
_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_FACTOR = re.compile(rf"{_NAME.pattern}|C\({_NAME.pattern}\)", re.ASCII)
_BARE_C = re.compile(r"C\(([A-Za-z_]\w*)\)", re.ASCII)
_ANY_C = re.compile(r"C\(\s*(?:`([^`]+)`|(\w+))\s*(,.*)?\)")
_PROVIDED = {*TRANSFORMS, *dir(builtins)}  # the functions that a formula may call by a bare name


class Sides(NamedTuple):
    """formulaic's terms: one on the left, and one or more on the right."""

    lhs: Any
    rhs: Any


class Tree(NamedTuple):
    """The operators of a right side, as formulaic parses them, and the names behind its stand-ins."""

    root: Any
    hidden: dict[str, str]


def reason(error: Exception) -> str:
    return str(error).strip().splitlines()[0].rstrip(".") if str(error).strip() else type(error).__name__


@lru_cache(maxsize=128)
def parse(text: str) -> Sides:
    """The terms of each side. Arithmetic on the left is computed, as in R."""
    if (sides := plain_sum(text)) is not None:
        return sides
    left, right, hidden = _split(text)
    with _explained(text, hidden):
        parsed = formulaic.Formula(f"y ~ {right}")
        response = _response(left, hidden)
    if not isinstance(parsed.rhs, formulaic.SimpleFormula):
        raise _no_sides(text)
    if len(response) != 1 or len(parsed.rhs) == 0:
        raise DataError(f'The formula {text!r} needs one response and at least one term, as in "y ~ 1".')
    return Sides(_with_names(response, hidden), _with_names(parsed.rhs, hidden))


def plain_sum(text: str) -> Sides | None:
    """The sides of a formula such as "y ~ a + C(b) + a:C(b)". formulaic takes 0.1 ms a term to find the same."""
    left, _, right = text.partition("~")
    products = [[name.strip(" ") for name in term.split(":")] for term in right.split("+")]
    if not _NAME.fullmatch(left.strip(" ")) or not all(map(_FACTOR.fullmatch, chain(*products))):
        return None
    sets = [frozenset(names) for names in products]
    if len(set(sets)) < len(sets) or sum(map(len, sets)) < sum(map(len, products)):
        return None  # something is there twice
    if any(map(keyword.iskeyword, re.findall(r"\w+", text))):
        return None

    def term(names: list[str]) -> Any:
        return Term(Factor(name, eval_method="python" if "(" in name else "lookup") for name in names)

    terms = [Term([Factor("1", eval_method="literal")]), *map(term, sorted(products, key=len))]
    return Sides(
        formulaic.SimpleFormula([term([left.strip(" ")])], _ordering="none"),
        formulaic.SimpleFormula(terms, _ordering="none"),
    )


def parse_operators(text: str) -> Tree:
    _, right, hidden = _split(text)
    with _explained(text, hidden):
        return Tree(DefaultFormulaParser().get_ast(f"y ~ {right}").args[1], hidden)


def factors(side: Any) -> list[Any]:
    """The distinct factors of a side's terms, in order."""
    return list(dict.fromkeys(factor for term in side for factor in term.factors))


def is_code(factor: Any) -> bool:
    return factor.eval_method is _CODE


def is_column(factor: Any) -> bool:
    return factor.eval_method is _COLUMN


def bare_label(factor: Any) -> str | None:
    """The name in a factor that is C(name) and no more, and so need not be read as Python."""
    match = _BARE_C.fullmatch(factor.expr) if is_code(factor) else None
    return match[1] if match and not keyword.iskeyword(match[1]) else None


def columns_read(factor: Any, columns: Collection[object]) -> list[str]:
    """The names that a factor looks up in a table with these columns."""
    if is_column(factor):
        return [factor.expr]
    if (name := bare_label(factor)) and name in columns:
        return [name]
    return variables(factor.expr, columns, _PROVIDED) if is_code(factor) else []


def labelled_column(factor: Any) -> str | None:
    """The column that C(column, ...) turns into a factor."""
    match = _ANY_C.fullmatch(factor.expr)
    return (match[1] or match[2]) if match else None


def _split(text: str) -> tuple[str, str, dict[str, str]]:
    """The two sides, with stand-ins for quoted names, since formulaic mistakes some of those."""
    plain, hidden = hide_names(text)
    depth = 0
    for at, sign in enumerate(plain):
        depth += (sign in "([{") - (sign in ")]}")
        if sign == "~" and depth == 0 and plain[:at].strip():
            return plain[:at].strip(), plain[at + 1 :], hidden
    raise _no_sides(text)


def _no_sides(text: str) -> DataError:
    return DataError(
        f'The formula {text!r} needs a response and one set of terms, as in "y ~ a + b". '
        "Subjects are named by the argument `cluster`, not in the formula."
    )


def _response(left: str, hidden: Mapping[str, str]) -> list[Any]:
    operators = {token.token for token in tokenize(left) if token.kind.value == "operator"}
    if operators <= {":"}:
        return list(formulaic.Formula(f"{left} ~ 1").lhs)
    if "|" in operators:
        return []
    if re.fullmatch(r"[^\W\d][\w.]*(\s*\+\s*[^\W\d][\w.]*)+", left):
        shown = show_names(left, hidden)
        raise DataError(
            f"A formula needs one response, and {shown!r} may be several. Fit each on its own, or write "
            f"I({shown}) for their sum."
        )
    expression = ast.unparse(ast.parse(left.replace("^", "**"), mode="eval"))
    return [Term([Factor(expression, eval_method="python")])]


def _with_names(terms: Any, hidden: Mapping[str, str]) -> Any:
    def named(factor: Any) -> Any:
        if is_column(factor):
            return Factor(hidden.get(factor.expr, factor.expr), eval_method="lookup")
        return Factor(show_names(factor.expr, hidden), eval_method="python") if is_code(factor) else factor

    # `a` and a are one name, and so one term.
    distinct = dict.fromkeys(Term(map(named, term.factors)) for term in terms)
    return formulaic.SimpleFormula(list(distinct), _ordering="none")


@contextmanager
def _explained(text: str, hidden: Mapping[str, str]) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError, IndexError, StopIteration) as error:
        fault = _fault(text, show_names(reason(error), hidden))
        raise DataError(f"Cannot read the formula {text!r}: {fault}") from None


def _fault(text: str, cause: str) -> str:
    if "|" in text:
        return "it has no random effects. Leave them out, and name the subjects by `cluster`."
    if re.search(r"[~+]\s*\.\s*([+-]|$)", text):
        return 'a dot does not stand for the other columns here. Name them, as in "y ~ a + b".'
    if re.search(r"\bas\.(factor|character)\(", text):
        return "write C(column) for a factor."
    return f'{cause}. Write it as "y ~ a + b", with backticks around a name that has spaces or signs.'
