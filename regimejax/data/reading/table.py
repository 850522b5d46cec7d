"""A table that has been found in a sheet, and its columns."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from regimejax.data.reading import limits
from regimejax.data.reading.cells import Kind
from regimejax.data.reading.grid import Flawed, Row, Sheet, cell_text, quote

Mask = Bool[np.ndarray, " rows"]
TEXT = pd.ArrowDtype(pa.string())
HEAD = 200  # the cells at the top of a column that are looked at, besides as many spread over the rest


@dataclass
class Table:
    """The data rows of one table, with what stands above them. The sheet's bulk between those rows is its own too."""

    sheet: Sheet
    title: str
    header: Row | None
    rows: list[Row]
    # The rows of text that touch the header, from top to bottom, over which names may be spread.
    captions: list[Row] = field(default_factory=list)
    # If the file has a series in each row, the line that each column was.
    sources: list[int] = field(default_factory=list)
    # If this is one frequency of several, its rows and the name of the column of periods.
    kept: Mask | None = None
    dates: str = "auto"

    @property
    def line(self) -> int:
        return self.sources[0] if self.sources else self.rows[0].line if self.rows else 1

    @cached_property
    def columns(self) -> list["Column"]:
        """Those that have a name or any content, less the empty rows. Those without a name are called by their place."""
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
        columns: list[Column] = []
        for position, values in enumerate(each for _, each in frame.items()):
            if (name := header.cell(position)) or self.sheet.is_typed or (values != "").any():
                columns.append(Column(str(name) or f"column{len(columns) + 1}", bool(name), position, values, self))
        return columns if self.kept is None else [column.only(self.kept) for column in columns]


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

    @cached_property
    def whole(self) -> pa.Array:
        return pa.array(self.cells, pa.string() if self.cells.dtype == object else None)

    @cached_property
    def missing(self) -> Mask:
        if self.cells.dtype.kind in "iufM":
            return self.cells.isna().to_numpy()
        kinds = self.table.sheet.kinds
        markers = pa.array([marker for marker in kinds.markers if kinds[marker] is Kind.MISSING])
        return np.asarray(pc.is_in(pc.ascii_lower(self.whole), markers)) & ~self.are(Flawed)

    @cached_property
    def look(self) -> dict[int, str]:
        """A bounded number of the cells that are not missing, by their rows: what the column's type is told from."""
        rows = np.flatnonzero(~self.missing)
        rows = np.r_[rows[:HEAD], rows[HEAD :: len(rows) // HEAD + 1]]
        cells = self.cells.iloc[rows].tolist()
        return dict(zip(rows.tolist(), map(cell_text, cells) if self.table.sheet.is_typed else cells, strict=True))

    @property
    def some(self) -> list[str]:
        return list(self.look.values())

    @cached_property
    def kinds(self) -> list[Kind]:
        return [self.table.sheet.kinds[cell] for cell in self.some]

    def are(self, kind: type[str]) -> Mask:
        """Only cells that Python holds can be Stored or Flawed."""
        if self.cells.dtype != object:
            return np.zeros(len(self.cells), bool)
        return np.array([isinstance(cell, kind) for cell in self.cells], bool)

    def cite(self, row: int) -> str:
        """The place and value of a cell, to open a message with."""
        line, place = self.cells.index[row], f"column {quote(self.name)}"
        if self.table.sources:
            line, place = self.table.sources[self.position], f"under {quote(self.table.rows[line].cells[0])}"
        return f"{self.table.sheet.where(line)}, {place}: {quote(cell_text(self.cells.iloc[row : row + 1].item()))}"

    def only(self, rows: np.ndarray) -> "Column":
        return replace(self, cells=self.cells.iloc[rows])


def plain(name: str) -> str:
    """A name without its case, its padding, or the angle brackets of trading programs."""
    return " ".join(name.split()).removeprefix("<").removesuffix(">").casefold()
