"""From the text of a formula to its terms. Nothing is evaluated here."""

import re
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError

from frequentist.errors import DataError

_LOST_POWER = re.compile(r"(?:^|[~+*:\s-])([^\W\d][\w.]*|`[^`]+`)\s*(?:\^|\*\*)\s*(\d+)")


def reason(error: Exception) -> str:
    return str(error).strip().splitlines()[0].rstrip(".") if str(error).strip() else type(error).__name__


def _parse_fault(text: str, error: Exception) -> str:
    if "|" in text:
        return "it has no random effects. Leave them out, and name the subjects by `cluster`."
    if re.search(r"[~+]\s*\.\s*([+-]|$)", text):
        return 'a dot does not stand for the other columns here. Name them, as in "y ~ a + b".'
    return f'{reason(error)}. Write it as "y ~ a + b", with backticks around a name that has spaces.'


def _refuse_lost_power(text: str) -> None:
    """In a formula x^2 is x crossed with itself, which is x: a straight line where a curve was meant."""
    outside_calls = re.sub(r"`[^`]*`", lambda name: re.sub(r"[*^(){}]", "_", name[0]), text)
    while (shorter := re.sub(r"\([^()]*\)|\{[^{}]*\}", "#", outside_calls)) != outside_calls:
        outside_calls = shorter
    if match := _LOST_POWER.search(outside_calls):
        raise DataError(
            f"In the formula {text!r}, a power of {match[1]} means {match[1]} itself. For the square or a "
            f"higher power, write I({match[1]}**{match[2]})."
        )


@lru_cache(maxsize=128)
def parse(text: str) -> Any:
    """formulaic's formula, with one response in `lhs` and the terms in `rhs`."""
    try:
        parsed = formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise DataError(f"Cannot read the formula {text!r}: {_parse_fault(text, error)}") from None
    sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise DataError(
            f'The formula {text!r} needs a response and one set of terms, as in "y ~ a + b". '
            "Subjects are named by the argument `cluster`, not in the formula."
        )
    if len(parsed.lhs) != 1 or len(parsed.rhs) == 0:
        raise DataError(f'The formula {text!r} needs one response and at least one term, as in "y ~ 1".')
    _refuse_lost_power(text)
    return parsed
