"""Refusing tables whose cells do not line up with their columns."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from regimejax.data.reading.cells import VALUES, Kind, Kinds
from regimejax.data.reading.grid import WORKBOOK, Column, Row, Table, quote
from regimejax.data.reading.values import holds_numbers


def check_orientation(table: Table, first: Row, kinds: Kinds) -> None:
    """Refuse dates that run along the first row of series without names, which would otherwise pass for data."""
    row = table.header or first
    cells = [cell for cell in row.cells if kinds[cell] in VALUES]
    years = [int(cell) for cell in cells if re.fullmatch(r"(1[89]|20)\d\d", cell)]
    are_years = not table.header and len(years) == len(cells) and all(b - a == 1 for a, b in pairwise(years))
    least = 2 if are_years and kinds[row.cells[0]] is Kind.TEXT else 3
    if len(set(cells)) >= least and (are_years or all(kinds[cell] is Kind.DATE for cell in cells)):
        raise ValueError(
            f"{table.sheet.where(row)}: the dates ({quote(cells[0])}, {quote(cells[1])}, ...) run across "
            "the columns; transpose the table so that each date has a row"
        )


def first_remarks(columns: list[Column], names: Sequence[str] | None, kinds: Kinds) -> int | None:
    """The position of a column of text after all that were asked for. A separator within it shifts none of those."""
    wanted = {name.casefold() for name in names or ()}
    positions = [column.position for column in columns if column.name.casefold() in wanted]
    if not wanted or len(positions) < len(wanted):
        return None
    later = (column for column in columns if column.position > max(positions) and column.named)
    return next((column.position for column in later if not holds_numbers(column, kinds)), None)


def check_shapes(table: Table, rows: list[Row], kinds: Kinds, remarks: int | None) -> None:
    """Refuse lines of text among the data, and rows whose cells do not line up with the columns."""
    sheet = table.sheet
    if sheet.is_table:
        return
    width = len(table.header.cells) if table.header else Counter(len(r.cells) for r in rows).most_common(1)[0][0]
    # Remarks and empty cells may be left off the end of a line, but a number may not.
    needed = max(at + 1 for row in rows[:200] for at, c in enumerate(row.cells) if at == 0 or kinds[c] in VALUES)
    for row in rows:
        text = ""
        if not any(kinds[cell] in VALUES for cell in row.cells) and len(row.filled) < min(needed, width):
            text = "is text in the middle of a table; delete it or start it with #"
        elif remarks is not None and len(row.cells) > width and kinds[row.cells[remarks]] is Kind.TEXT:
            continue
        elif sheet.separator != WORKBOOK and (len(row.cells) < min(needed, width) or any(row.cells[width:])):
            model = f"the header on line {table.header.line} has" if table.header else "most lines have"
            text = f"has {len(row.cells)} cell(s) where {model} {width}; look for a lost or extra separator"
        if text:
            separator = " " if sheet.separator == WORKBOOK else sheet.separator
            raise ValueError(f"{sheet.where(row)}: {quote(separator.join(row.cells).strip())} {text}")


def check_spill(column: Column) -> None:
    """Lines that end in a separator leave room for a split number to push its neighbours along."""
    filled = [] if column.named else [index for index, cell in enumerate(column.cells) if cell]
    if 2 * len(filled) < len(column.cells):
        for index in filled:
            if column.rows[index].cell(column.position - 1):
                raise ValueError(f"{column.cite(index)} has no name above it; look for an extra separator")
