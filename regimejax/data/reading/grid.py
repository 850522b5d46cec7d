"""The form that every file is brought to: sheets of rows, the tables in them, and their columns."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Shaped

from regimejax.data.calendar.written import EXCEL_EPOCH
from regimejax.data.reading import limits
from regimejax.data.reading.cells import Flawed, Kind, Kinds, cell_text, quote

WHITESPACE = " "
WORKBOOK = "workbook"
TEXT = pd.ArrowDtype(pa.string())
HEAD = 200  # the lines, or cells of a column, that are looked at from the top, besides as many spread over the rest
Mask = Bool[np.ndarray, " rows"]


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
    separator: str  # a character, WHITESPACE, WORKBOOK, or "" for a text file of one column
    name: str = ""
    # The routine rows of a long text file, or all those of a typed one, by line and position.
    bulk: pd.DataFrame = field(default_factory=pd.DataFrame)
    kinds: Kinds = field(default_factory=Kinds)
    decoded: bool = True  # False where the code page is unknown, so that only ASCII can be relied on
    epoch: datetime = EXCEL_EPOCH  # the day that serial dates count from
    is_typed: bool = False  # True for Stata and Parquet, whose only row is that of the names

    def where(self, line: int) -> str:
        """A line's place as an editor or a spreadsheet shows it."""
        if self.is_typed:
            return f"row {line}" if line else "the header"
        return f"row {line} of sheet {self.name!r}" if self.separator == WORKBOOK else f"line {line}"


@dataclass
class Table:
    """The data rows of one table, with what stands above them. The sheet's bulk between those rows is its own too."""

    sheet: Sheet
    title: str
    header: Row | None
    rows: list[Row]
    captions: list[Row] = field(default_factory=list)  # the header and the text that touches it, from the top
    sources: list[int] = field(default_factory=list)  # if the file has a series in each row, the line of each column
    # If this is one frequency of several: its name, the name of the column of periods, and its rows.
    frequency: str = ""
    dates: str = "auto"
    kept: Mask | None = None

    @cached_property
    def columns(self) -> list["Column"]:
        """Those with a name or any content, less the empty rows. Those without a name are called by their place."""
        header, bulk = self.header or Row(0, []), self.sheet.bulk
        if not self.sheet.is_typed and len(bulk):
            bulk = bulk.loc[self.rows[0].line : self.rows[-1].line]
        own = [row for row in self.rows if any(row.cells) and row.line not in bulk.index]
        width = max([header.width, *(row.width for row in own), *(bulk.shape[1:] if len(bulk) else ())])
        limits.check_grid(0, width * (len(own) + len(bulk)))
        cells = [[row.cell(at) for at in range(width)] for row in own]
        frame = pd.DataFrame(cells, [row.line for row in own], range(width), object)
        if len(bulk):
            is_all = not own and bulk.shape[1] == width
            frame = bulk if is_all else pd.concat([frame.astype(TEXT), bulk]).sort_index().fillna("")
        used = [at for at in range(width) if header.cell(at) or self.sheet.is_typed or (frame[at] != "").any()]
        frame = frame if self.kept is None else frame[self.kept]
        names = {at: str(header.cell(at)) or f"column{place}" for place, at in enumerate(used, 1)}
        return [Column(name, bool(header.cell(at)), at, frame[at], self) for at, name in names.items()]


@dataclass(eq=False)
class Column:
    """One cell from each data row of a table, by line: text, or the numbers or timestamps of a typed file."""

    name: str
    named: bool
    position: int
    cells: pd.Series
    table: Table

    @property
    def key(self) -> str:
        return plain(self.name)

    @property
    def stem(self) -> str:
        """The name without the number that tells copies apart, as in Date.1."""
        return self.key.rstrip("0123456789 ._") if self.named else ""

    @cached_property
    def whole(self) -> pa.Array:
        return pa.array(self.cells, pa.string() if self.cells.dtype == object else None)

    @cached_property
    def missing(self) -> Mask:
        if self.cells.dtype.kind in "iufM":
            return self.cells.isna().to_numpy()
        markers = pa.array(self.table.sheet.kinds.gaps)
        return np.asarray(pc.is_in(pc.ascii_lower(self.whole), markers)) & ~self.are(Flawed)

    @cached_property
    def seen(self) -> list[int]:
        """A bounded number of the rows that are not missing."""
        rows: Any = np.flatnonzero(~self.missing) if self.missing.any() else range(len(self.cells))
        return [*rows[:HEAD], *rows[HEAD :: len(rows) // HEAD + 1]]

    @cached_property
    def look(self) -> list[str]:
        """The cells in those rows, from which the column's type is told."""
        if self.cells.dtype == TEXT:  # a take would first join Arrow's chunks
            return [self.whole[row].as_py() for row in self.seen]
        return [cell if isinstance(cell, str) else cell_text(cell) for cell in self.cells.iloc[self.seen]]

    def rows_of(self, kind: Kind) -> list[int]:
        """Among those seen."""
        if self.cells.dtype.kind == "M":
            return self.seen if kind is Kind.DATE else []
        return [row for row, cell in zip(self.seen, self.look, strict=True) if self.table.sheet.kinds[cell] is kind]

    @property
    def varies(self) -> bool:
        return len(set(self.look)) + bool(self.missing.any()) > 1

    def are(self, kind: type[str]) -> Mask:
        """Only cells that Python holds can be Stored or Flawed."""
        is_held = self.cells.dtype == object
        return np.array([isinstance(c, kind) for c in self.cells], bool) if is_held else np.zeros(len(self.cells), bool)

    def cite(self, row: int | np.integer) -> str:
        """The place and value of a cell, to open a message with."""
        line, cell, place = self.cells.index[row], self.cells.iloc[row], f"column {quote(self.name)}"
        if self.table.sources:
            line, place = self.table.sources[self.position], f"under {quote(self.table.rows[line].cells[0])}"
        return f"{self.table.sheet.where(line)}, {place}: {quote(cell_text(cell))}"

    def only(self, rows: Shaped[np.ndarray, " rows"]) -> "Column":
        return self if rows.dtype == bool and rows.all() else replace(self, cells=self.cells.iloc[rows])


def plain(name: str) -> str:
    """A name without its case, its padding, or the angle brackets of trading programs."""
    return " ".join(name.split()).removeprefix("<").removesuffix(">").casefold()
