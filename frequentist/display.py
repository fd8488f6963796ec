"""How results print, in a terminal and in a notebook."""

import html
from typing import NamedTuple

import pandas as pd

_MOST_ROWS = 120


def format_number(value: float) -> str:
    return f"{value:.4g}" if not 1e4 <= abs(value) < 1e9 else f"{value:.0f}"


def format_table(table: pd.DataFrame) -> str:
    """A table as plain text, with every row."""
    return table.to_string(index=False, float_format=format_number)


class Printout(NamedTuple):
    heading: list[str]
    table: pd.DataFrame
    notes: list[str]


class Printable:
    """Prints as lines of heading, a table, and lines of notes."""

    def _printout(self) -> Printout:
        raise NotImplementedError

    def __repr__(self) -> str:
        heading, table, notes = self._printout()
        return "\n".join([*heading, "", format_table(table), *([""] if notes else []), *notes])

    def _repr_html_(self) -> str:
        heading, table, notes = self._printout()
        # Notebooks typeset whatever stands between dollar signs, unless it is in a class that they skip.
        above, below = ("<br>".join(map(html.escape, lines)) for lines in (heading, notes))
        body = table.to_html(index=False, float_format=format_number, border=0, max_rows=_MOST_ROWS)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p>{body}<p>{below}</p></div>'
