"""Event indicators, from a column of yes and no or from a condition such as "status == 2"."""

import ast

import numpy as np
import pandas as pd
from pandas.api import types

from frequentist.compiled import Floats
from frequentist.design.expressions import parse_expression, quoted, variables
from frequentist.design.table import Table, as_text
from frequentist.errors import DataError, listing, suggest

_WORDS = {"yes": 1.0, "true": 1.0, "1": 1.0, "1.0": 1.0, "no": 0.0, "false": 0.0, "0": 0.0, "0.0": 0.0}
_EVENT_WORDS = ("dead", "death", "died", "deceased", "event", "failed", "failure", "relapse", "yes", "y", "t")


def use_status(table: Table, status: str, role: str) -> None:
    """Read an indicator into `table.derived[role]`."""
    bare = not isinstance(status, str) or status in table.names or not set(status) & set("=<>!~&|( ")
    table.derived[role] = _from_column(table, status, role) if bare else _from_condition(table, status, role)


def _from_column(table: Table, name: str, role: str) -> Floats:
    column = table.raw(name, role)
    if not types.is_numeric_dtype(column):
        text = as_text(column).str.lower()
        if text.isin(_WORDS).any():  # a word for "missing" among yes and no is then read as such
            column = text.map(lambda cell: _WORDS.get(cell, cell))
    try:
        values = table.read_numbers(column, name, "")
    except DataError:
        values = as_text(table.raw(name, role)).replace("", None)
    codes = sorted(values.dropna().unique().tolist())
    if not set(codes) <= {0, 1}:
        shown = [code if isinstance(code, str) else f"{code:g}" for code in codes]
        likely = next((code for code in shown if code.lower() in _EVENT_WORDS), shown[-1])
        likely = repr(likely) if isinstance(codes[0], str) else likely
        raise DataError(
            f"Column {name!r} holds {listing(shown, 8)}, so it is not clear which rows count as {role}. "
            f'Give a condition, such as {role}="{quoted(name)} == {likely}", or recode it as 0 and 1.'
        )
    table.columns.setdefault(name, values)
    return values.to_numpy()


def _from_condition(table: Table, condition: str, role: str) -> Floats:
    nodes = ast.walk(parse_expression(condition)[0])
    literals = [node.value for node in nodes if isinstance(node, ast.Constant)]
    words = [each for each in literals if isinstance(each, str)]
    columns = {}
    for name in variables(condition, table.names):
        column = table.raw(name, f"in {role}={condition!r}")
        if words and not types.is_numeric_dtype(column):
            table.factor(name, role)
            columns[name] = as_text(column)
            _refuse_near_misses(name, columns[name], words)
        else:
            columns[name] = table.read_numbers(column, name, " Put a label in the condition between quotes.")
            table.columns[name] = table.columns.get(name, column).mask(columns[name].isna())
    if words and all(types.is_numeric_dtype(column) for column in columns.values()):
        raise DataError(f"{role}={condition!r} compares numbers with text. Remove the inner quotes.")
    try:
        truth = pd.DataFrame(columns).eval(condition, engine="python")
    except Exception as error:
        raise DataError(
            f'Cannot evaluate {role}={condition!r}: {error}. Write it as "status == 2".'
        ) from None
    if not isinstance(truth, pd.Series) or not types.is_bool_dtype(truth):
        raise DataError(f'{role}={condition!r} is not true or false for each row. Write it as "status == 2".')
    return truth.to_numpy(np.float64)


def _refuse_near_misses(name: str, text: pd.Series, words: list[str]) -> None:
    """A label spelt in two ways, or not found at all, would silently turn events into censorings."""
    labels = [label for label in text.unique() if label]
    for word in words:
        twins = [label for label in labels if label.lower() == word.lower() and label not in words]
        if twins:
            raise DataError(
                f"The condition asks for {word!r}, but column {name!r} has {listing(map(repr, twins))}. "
                "Spell the label in one way, in the table and in the condition."
            )
        if word not in labels:
            raise DataError(f"No row of column {name!r} holds {word!r}. {suggest(word, labels)}")
