"""Rows of text cells: the form that text files and workbooks are both brought to."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

from regimejax.data.calendar.written import EXCEL_EPOCH

WHITESPACE = " "
WORKBOOK = "workbook"


class Stored(str):
    """The digits of a number that a workbook stores as a number, so that its point is a decimal point."""

    __slots__ = ()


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
        """The cell at `position`, empty beyond the end of the row."""
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]

    @property
    def width(self) -> int:
        """The number of cells up to the last that is not empty."""
        return max((position + 1 for position, cell in enumerate(self.cells) if cell), default=0)


@dataclass
class Sheet:
    """A whole text file, or one sheet of a workbook."""

    rows: list[Row]
    # A character, WHITESPACE, WORKBOOK, or "" for a text file of one column.
    separator: str
    name: str = ""
    # False where the code page is unknown, so that only the ASCII characters can be relied on.
    decoded: bool = True
    # The day that serial dates count from.
    epoch: datetime = EXCEL_EPOCH
    # True for the formats that hold exactly one table, whose names are the first row.
    is_table: bool = False

    def where(self, row: Row) -> str:
        """The place of `row` as an editor or a spreadsheet shows it."""
        if self.is_table:
            return f"row {row.line}" if row.line else "the header"
        return f"row {row.line} of sheet {self.name!r}" if self.separator == WORKBOOK else f"line {row.line}"


@dataclass
class Table:
    """The data rows of one table, with what stands above them."""

    sheet: Sheet
    title: str
    header: Row | None
    rows: list[Row]
    # The rows of text that touch the header, from top to bottom, over which names may be spread.
    captions: list[Row] = field(default_factory=list)
    # If the file has a series in each row, the row that each column was.
    sources: list[Row] = field(default_factory=list)


@dataclass(eq=False)
class Column:
    """One cell from each data row of a table."""

    name: str
    named: bool
    position: int
    cells: list[str]
    rows: list[Row]
    sheet: Sheet
    source: Row | None = None

    @property
    def epoch(self) -> datetime:
        return self.sheet.epoch

    def where(self, index: int) -> str:
        return self.sheet.where(self.source or self.rows[index])

    def cite(self, index: int) -> str:
        """The place and value of a cell, to open a message with."""
        place = f"under {quote(self.rows[index].cells[0])}" if self.source else f"column {quote(self.name)}"
        return f"{self.where(index)}, {place}: {quote(self.cells[index])}"

    def only(self, indexes: list[int]) -> "Column":
        return replace(self, cells=[self.cells[at] for at in indexes], rows=[self.rows[at] for at in indexes])


def quote(text: str) -> str:
    """`text` in quotes, short enough for a message of one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
