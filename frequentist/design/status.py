"""Event indicators, from a column of yes and no or from a condition such as "status == 2"."""

import ast
import re

import numpy as np
import pandas as pd
from pandas.api import types

from frequentist.compiled import Floats
from frequentist.design.cells import as_text
from frequentist.design.columns import Column
from frequentist.design.expressions import hide_names, parse_expression, quoted, variables
from frequentist.design.table import Table
from frequentist.errors import DataError, DataWarning, listing, suggest, warn

_WORDS = {"yes": 1.0, "true": 1.0, "1": 1.0, "1.0": 1.0, "no": 0.0, "false": 0.0, "0": 0.0, "0.0": 0.0}
_EVENT_WORDS = ("dead", "death", "died", "deceased", "event", "failed", "failure", "relapse", "yes", "y", "t")
_NO_EVENT = re.compile(r"cens|alive|living|stable|lost|ongoing|free|survi|^no(t|ne)?\b", re.IGNORECASE)
# CDISC's CNSR is 1 for a censored time. "cens" and "censor" are used both ways.
_CENSORING_NAME = re.compile(r"cnsr|(is_?)?censored", re.IGNORECASE)


def use_status(table: Table, status: str, role: str) -> None:
    """Read an indicator into `table.derived[role]`."""
    bare = not isinstance(status, str) or status in table.names or not set(status) & set("=<>!~&|( ")
    table.derived[role] = _from_column(table, status, role) if bare else _from_condition(table, status, role)
    if bare and _marks_censoring(status, role):
        warn(
            f"{role}={status!r} takes 1 or True for an event that was seen, but the name says that it marks a "
            f'censored time. If it does, give {role}="~{status}". If it marks events, rename the column.',
            DataWarning,
        )


def _marks_censoring(name: str, role: str) -> bool:
    return role != "dependent" and _CENSORING_NAME.fullmatch(name) is not None


def _likely_event(codes: list[str]) -> str:
    """The code to show in an example, since many will copy it: the last that does not say "no event"."""
    events = [code for code in codes if code.lower() in _EVENT_WORDS]
    return (events or [code for code in codes if not _NO_EVENT.search(code)] or codes)[0 if events else -1]


def _from_column(table: Table, name: str, role: str) -> Floats:
    column = table.raw(name, role)
    if not types.is_numeric_dtype(column):
        text = as_text(column).str.lower()
        if text.isin(_WORDS).any():  # a word for "missing" among yes and no is then read as such
            column = text.map(lambda cell: _WORDS.get(cell, cell))
    try:
        values = table.read_numbers(column, name).series()
    except DataError:
        values = as_text(table.raw(name, role)).replace("", None)
    codes = sorted(values.dropna().unique().tolist())
    if not set(codes) <= {0, 1}:
        shown = [code if isinstance(code, str) else f"{code:g}" for code in codes]
        likely = shown[0] if _marks_censoring(name, role) else _likely_event(shown)
        likely = repr(likely) if isinstance(codes[0], str) else likely
        raise DataError(
            f"Column {name!r} holds {listing(shown, 8)}, so it is not clear which rows count as {role}. "
            f'Give a condition, such as {role}="{quoted(name)} == {likely}", or recode it as 0 and 1.'
        )
    table.columns.setdefault(name, Column.of(values))
    return values.to_numpy(copy=True)


def _from_condition(table: Table, condition: str, role: str) -> Floats:
    tree, hidden = parse_expression(condition)
    literals = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    words = [each for each in literals if isinstance(each, str)]
    flags = {hidden.get(name, name) for name in _flags(tree)}
    columns = {}
    for name in variables(condition, table.names):
        column = table.raw(name, f"in {role}={condition!r}")
        if name in flags:
            columns[name] = pd.Series(_from_column(table, name, role) == 1)
        elif words and not types.is_numeric_dtype(column):
            table.factor(name, role)
            columns[name] = as_text(column)
            _refuse_near_misses(name, columns[name], words)
        else:
            _refuse_codes_for_labels(name, column, condition, role)
            columns[name] = table.read_numbers(column, name).series()
            in_use = table.columns[name].series() if name in table.columns else column
            table.columns[name] = Column.of(in_use.mask(columns[name].isna()))
    if words and all(types.is_numeric_dtype(column) for column in columns.values()):
        raise DataError(f"{role}={condition!r} compares numbers with text. Remove the inner quotes.")
    try:
        stand_ins = {plain: columns[name] for plain, name in hidden.items()}
        truth = pd.DataFrame(columns | stand_ins).eval(hide_names(condition)[0], engine="python")
    except Exception as error:
        raise DataError(
            f'Cannot evaluate {role}={condition!r}: {error}. Write it as "status == 2".'
        ) from None
    if not isinstance(truth, pd.Series) or not types.is_bool_dtype(truth):
        raise DataError(f'{role}={condition!r} is not true or false for each row. Write it as "status == 2".')
    return truth.to_numpy(np.float64)


def _flags(tree: ast.Expression) -> set[str]:
    """The names that stand for yes or no by themselves, as in "~lost" or "died & ~accident"."""
    compared = {each for node in ast.walk(tree) if isinstance(node, ast.Compare) for each in ast.walk(node)}
    operands: list[ast.expr] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert | ast.Not):
            operands.append(node.operand)
        elif isinstance(node, ast.BoolOp):
            operands += node.values
        elif (
            isinstance(node, ast.BinOp)
            and isinstance(node.op, ast.BitAnd | ast.BitOr)
            and node not in compared
        ):
            operands += [node.left, node.right]
    return {node.id for node in operands if isinstance(node, ast.Name)}


def _refuse_codes_for_labels(name: str, column: pd.Series, condition: str, role: str) -> None:
    """A variable from Stata or SPSS arrives as its labels, while its user thinks of its codes."""
    if types.is_numeric_dtype(column) or types.infer_dtype(column) == "boolean":
        return
    labels = pd.Series([label for label in as_text(column).unique() if label], dtype=object)
    if len(labels) and not labels.str.contains(r"^[-+.\d]*$").any():
        raise DataError(
            f"{role}={condition!r} needs numbers, but column {name!r} holds the labels "
            f"{listing(map(repr, labels), 8)}. Name the label that counts, as in "
            f'{role}="{quoted(name)} == {_likely_event(sorted(labels))!r}". If the file has codes behind its '
            "labels, read it with labels=False to keep those."
        )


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
