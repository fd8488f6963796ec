"""Linear combinations of terms, written as text such as "a - 2 * b"."""

import numbers
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from frequentist.arguments import term_index
from frequentist.compiled import Floats
from frequentist.errors import DataError


def contrast_weights(contrast: str | Mapping[str, float], terms: Sequence[str]) -> Floats:
    """The weight of each term."""
    if isinstance(contrast, Mapping):
        weights: Floats = np.zeros(len(terms))
        for term, weight in contrast.items():
            if not isinstance(weight, numbers.Real):
                raise DataError(f"The weight of {term!r} must be a number; got {weight!r}.")
            weights[term_index(term, terms)] += weight
    else:
        weights = _parse(str(contrast), terms)
    if not (np.isfinite(weights).all() and weights.any()):
        raise DataError(f"The contrast {contrast!r} gives no term a finite weight other than 0.")
    return weights


def _parse(text: str, terms: Sequence[str]) -> Floats:
    # Names of terms hold operators and spaces of their own, so they are swapped for plain ones first.
    longest_first = sorted(terms, key=len, reverse=True)
    names = "|".join(r"\s*".join(map(re.escape, term.split())) for term in longest_first)
    plain = re.sub(
        rf"(?<![\w.:\[])`?({names})`?(?![\w.:\[(])", lambda match: f" _{term_index(match[1], terms)}_ ", text
    )
    plain = re.sub(r"(?<![\w.])\d*\.?\d+[eE][-+]?\d{1,3}", lambda match: f"{Decimal(match[0]):f}", plain)
    plain = re.sub(
        r"(?<![\w.])(?!_\d+_)[^\W\d](?:\[[^\]]*\]|\([^)]*\)|[^\s+\-−*/()=])*",
        lambda match: f" _{term_index(match[0], terms)}_ ",
        plain,
    ).replace("−", "-")
    try:
        parsed = LinearConstraints.from_spec(plain, [f"_{k}_" for k in range(len(terms))])
    except (FormulaicError, KeyError, RuntimeError, ZeroDivisionError):
        parsed = None
    if parsed is None or len(parsed.constraint_matrix) != 1 or parsed.constraint_values.any():
        raise DataError(
            f'The contrast {text!r} is not one linear combination of terms, such as "a - b" or '
            '"a + 0.5 * b". It takes no constant and no product of terms.'
        )
    return parsed.constraint_matrix[0].astype(float)
