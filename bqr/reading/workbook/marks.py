"""What a sheet holds besides its values."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from frequentist.errors import DataError

# A number format that prints < or > before the number. Conditions such as [<50] only choose a section.
SHOWS_BOUND = re.compile(r"[<>≤≥](?![^\[]*\])")
RAISED = str.maketrans("0123456789+-−", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁻")
MOST_EMPTY_CELLS = 20_000_000  # Calamine takes 32 bytes for each cell of the rectangle in use, empty or not
# The errors of the binary formats, by their code.
ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}


class Place(NamedTuple):
    """A cell's row and column, counted from 0. It prints as a spreadsheet names it."""

    row: int
    column: int

    @classmethod
    def named(cls, name: str) -> "Place":
        letters = name.rstrip("0123456789")
        column = 0
        for letter in letters.upper():
            column = 26 * column + ord(letter) - ord("A") + 1
        return cls(int(name[len(letters) :]) - 1, column - 1)

    def __str__(self) -> str:
        letters, rest = "", self.column + 1
        while rest:
            rest, letter = divmod(rest - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.row + 1}"


@dataclass
class Marks:
    """Those cells of one sheet whose value does not tell all."""

    texts: dict[Place, str] = field(default_factory=dict)  # that Calamine would lose: errors, and 10³
    bounds: list[Place] = field(default_factory=list)  # numbers whose format shows < or >
    uncalculated: list[Place] = field(default_factory=list)  # formulas with no saved value
    summaries: set[Place] = field(default_factory=set)  # formulas that sum up the column above them
    strays: list[Place] = field(default_factory=list)  # lone cells far from the rest, which are left out
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # by first and last cell
    hidden_rows: set[int] = field(default_factory=set)


def scattered(name: str, last: Place) -> DataError:
    return DataError(
        f"The cells of sheet {name!r} are scattered as far as {last}. Delete those outside the table, or copy "
        "the table to a new workbook."
    )
