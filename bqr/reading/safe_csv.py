"""CSV text that a spreadsheet opens without evaluating any of it."""

from numbers import Number

import pandas as pd


def to_safe_csv(frame: pd.DataFrame) -> str:
    """The table as CSV text, without its index and with every digit of its numbers.

    A header or a text cell that a spreadsheet would take for a formula gets a leading apostrophe.
    Numbers, negative ones too, are untouched. Lines end in a line feed.
    """
    safe = frame.rename(columns=_defuse)
    for position, (_, column) in enumerate(frame.items()):
        if not pd.api.types.is_numeric_dtype(column):
            safe.isetitem(position, pd.Series(map(_defuse, column), index=frame.index, dtype=object))
    # The writer quotes a carriage return in a cell only if lines end in one. Pieces at even positions
    # lie outside quotes, where the true line ends are.
    pieces = safe.to_csv(index=False, lineterminator="\r\n").split('"')
    pieces[::2] = [piece.replace("\r\n", "\n") for piece in pieces[::2]]
    return '"'.join(pieces)


def _defuse(cell: object) -> object:
    text = str(cell)
    evaluated = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if evaluated and not isinstance(cell, Number) else cell
