"""Refusing tables whose cells do not line up with their columns. The bulk of a file does so by construction."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from regimejax.data.reading.cells import VALUES, Kind, quote
from regimejax.data.reading.grid import WORKBOOK, Column, Row, Table, plain
from regimejax.data.reading.values import holds_numbers


def _check_orientation(table: Table, row: Row) -> None:
    """Refuse dates that run along the first row of series without names, which would otherwise pass for data."""
    kinds = table.sheet.kinds
    cells = [cell for cell in row.cells if kinds[cell] in VALUES]
    years = [int(cell) for cell in cells if re.fullmatch(r"(1[89]|20)\d\d", cell)]
    are_years = not table.header and len(years) == len(cells) and all(b - a == 1 for a, b in pairwise(years))
    least = 2 if are_years and kinds[row.cells[0]] is Kind.TEXT else 3
    if len(set(cells)) >= least and (are_years or all(kinds[cell] is Kind.DATE for cell in cells)):
        dates = f"{table.sheet.where(row.line)}: the dates ({quote(cells[0])}, {quote(cells[1])}, ...)"
        raise ValueError(f"{dates} run across the columns; transpose the table so that each date has a row")


def _first_remarks(columns: list[Column], names: Sequence[str] | None) -> int | None:
    """The position of a column of text after all that were asked for. A separator within it shifts none of those."""
    wanted = set(map(plain, names or ()))
    found = [at for at, column in enumerate(columns) if column.key in wanted]
    later = columns[found[-1] + 1 :] if 0 < len(wanted) <= len(found) else []
    return next((column.position for column in later if column.named and not holds_numbers(column)), None)


def check_shapes(table: Table, names: Sequence[str] | None) -> None:
    """Refuse lines of text among the data, and rows whose cells do not line up with the columns."""
    sheet, kinds = table.sheet, table.sheet.kinds
    if not any(column.seen for column in table.columns):
        raise ValueError("the table has no rows of numbers")
    rows = [row for row in table.rows if any(kinds[cell] is not Kind.MISSING for cell in row.cells)]
    _check_orientation(table, table.header or table.rows[0])
    if not rows or table.sources:
        return
    width = len(table.header.cells) if table.header else Counter(len(r.cells) for r in rows).most_common(1)[0][0]
    # Remarks and empty cells may be left off the end of a line, but a number may not.
    needed = max(at + 1 for row in rows[:200] for at, c in enumerate(row.cells) if at == 0 or kinds[c] in VALUES)
    remarks = _first_remarks(table.columns, names)
    for row in rows:
        text = ""
        if len(row.filled) < min(needed, width) and not any(kinds[cell] in VALUES for cell in row.cells):
            text = "is text in the middle of a table; delete it or start it with #"
        elif remarks is not None and len(row.cells) > width and kinds[row.cells[remarks]] is Kind.TEXT:
            continue
        elif sheet.separator != WORKBOOK and (len(row.cells) < min(needed, width) or any(row.cells[width:])):
            model = f"the header on line {table.header.line} has" if table.header else "most lines have"
            text = f"has {len(row.cells)} cell(s) where {model} {width}; look for a lost or extra separator"
        if text:
            separator = " " if sheet.separator == WORKBOOK else sheet.separator
            raise ValueError(f"{sheet.where(row.line)}: {quote(separator.join(row.cells).strip())} {text}")


def check_spill(table: Table, numeric: list[Column]) -> None:
    """Lines that end in a separator leave room for a split number to push its neighbours along."""
    unnamed = {column for column in numeric if not column.named}
    for left, column in pairwise(table.columns if table.header and table.sheet.separator != WORKBOOK else ()):
        if column in unnamed and left.position == column.position - 1:
            filled = (column.cells != "").to_numpy(bool)
            if filled.mean() < 0.5 and len(rows := np.flatnonzero(filled & (left.cells != ""))):
                raise ValueError(f"{column.cite(rows[0])} has no name above it; look for an extra separator")


def empty_rows(table: Table, missing: Sequence[str] | None) -> list[int]:
    """The lines of an undated table that are missing observations. Dropping one would shift all later ones in time."""
    blank = [row for row in table.rows if not any(row.cells)]
    is_wide = len(table.columns) > 1 and table.sheet.separator != WORKBOOK
    lines = [row.line for row in blank if len(row.cells) > 1 or not is_wide]
    if not lines or "" in (missing or ()):
        return lines
    filled = table.columns[0].cells.index
    is_filled = filled.union([row.line for row in blank]).isin(filled)
    if len(is_filled) > 4 and np.diff(is_filled).all():  # the file is double-spaced
        return []
    advice = "delete it, or pass missing=[''] if it is a missing observation"
    raise ValueError(f"{table.sheet.where(lines[0])} is empty in a table without dates; {advice}")
