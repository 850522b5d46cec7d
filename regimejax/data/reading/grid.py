"""The form that every file is brought to: rows of text for Python to look at, and the bulk of them in columns."""

from dataclasses import dataclass, field
from datetime import date, datetime
from typing import NamedTuple

import pandas as pd

from regimejax.data.calendar.written import EXCEL_EPOCH
from regimejax.data.reading.cells import Kinds

WHITESPACE = " "
WORKBOOK = "workbook"


class Stored(str):
    """The digits of a number that a file stores as a number, so that its point is a decimal point."""


class Flawed(str):
    """A cell that cannot be trusted as a number, whatever it shows. It matters only in a column that is read."""

    problem: str

    def __new__(cls, text: str, problem: str) -> "Flawed":
        cell = super().__new__(cls, text)
        cell.problem = problem
        return cell


class Row(NamedTuple):
    """The trimmed cells of one line, with its number in the file (from 1)."""

    line: int
    cells: list[str]

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def width(self) -> int:
        """The number of cells up to the last that is not empty."""
        return max((position + 1 for position, cell in enumerate(self.cells) if cell), default=0)


@dataclass
class Sheet:
    """A whole file, or one sheet of a workbook."""

    # Of a long text file, only the ends, a sample, and each line out of the ordinary with its neighbours.
    rows: list[Row]
    # A character, WHITESPACE, WORKBOOK, or "" for a text file of one column.
    separator: str
    name: str = ""
    # The routine rows of a long text file, or all those of a typed one, by line and position.
    bulk: pd.DataFrame = field(default_factory=pd.DataFrame)
    kinds: Kinds = field(default_factory=Kinds)
    # False where the code page is unknown, so that only the ASCII characters can be relied on.
    decoded: bool = True
    # The day that serial dates count from.
    epoch: datetime = EXCEL_EPOCH
    # True for Stata and Parquet, whose only row is that of the names.
    is_typed: bool = False

    def where(self, line: int) -> str:
        """A line's place as an editor or a spreadsheet shows it."""
        if self.is_typed:
            return f"row {line}" if line else "the header"
        return f"row {line} of sheet {self.name!r}" if self.separator == WORKBOOK else f"line {line}"


def cell_text(value: object) -> str:
    """A stored value as text that gives the same value back."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return Stored(str(value).removesuffix(".0"))
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else " ".join(str(value).split())


def quote(text: str) -> str:
    """`text` in quotes, short enough for a message of one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
