"""Assembling the DataFrame of one table."""

import contextlib
import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from regimejax.data.calendar.parsing import parse_dates
from regimejax.data.calendar.periods import make_index, period_length
from regimejax.data.reading import long
from regimejax.data.reading.cells import Kind, Kinds
from regimejax.data.reading.date_column import dates_of, split_dates
from regimejax.data.reading.grid import WORKBOOK, Column, Flawed, Row, Table
from regimejax.data.reading.names import check_names, choose, with_full_names
from regimejax.data.reading.shapes import check_orientation, check_shapes, check_spill, first_remarks
from regimejax.data.reading.values import find_decimal, first_doubtful, holds_numbers, parse_column


class Options(NamedTuple):
    """The arguments of `read_table` that concern one table."""

    columns: Sequence[str] | None
    dates: str
    dayfirst: bool | None
    decimal: str | None
    missing: Sequence[str] | None
    groups: str | None = None


def build_frame(table: Table, kinds: Kinds, options: Options) -> pd.DataFrame:
    """The numbers of `table`, in order of date if it has dates and in the file's order if not."""
    rows = [row for row in table.rows if any(kinds[cell] is not Kind.MISSING for cell in row.cells)]
    if not rows:
        raise ValueError(f"the table at {table.sheet.where(table.rows[0])} has no rows of numbers")
    check_orientation(table, rows[0], kinds)
    columns = _columns(table, rows)
    check_shapes(table, rows, kinds, first_remarks(columns, options.columns, kinds))
    grouping = None if options.groups is None else long.grouping(columns, options.groups, options.columns)
    columns = [column for column in columns if column is not grouping]
    dated, others = split_dates(columns, kinds, options.dates)
    if not dated and grouping is None:
        others = _columns(table, _undated_rows(table, len(others), "" in (options.missing or ())))
    numeric, texts = _numeric_columns(table, others, kinds)
    if options.columns is None:
        chosen = numeric
        _report_left_out(table, texts, bool(numeric), kinds)
    else:
        chosen = choose(options.columns, numeric, texts, [column.name.casefold() for column in dated])
    check_names(table, chosen)
    decimal = options.decimal or _decimal(chosen, numeric, kinds)
    coded = _uses_codes(table, dated[0] if dated else None)

    def frame_of(columns: list[Column], index: pd.Index | None) -> pd.DataFrame:
        values = np.array([parse_column(column, kinds, decimal, options.missing, coded) for column in columns]).T
        return pd.DataFrame(values, index, [column.name for column in columns])

    if grouping is not None:
        return long.by_group(frame_of(chosen, None), grouping, dated[0] if dated else None, options.dayfirst)
    if not dated:
        return frame_of(chosen, None)
    owners, parts = dates_of(chosen, numeric, dated, columns, options.dates != "auto"), []
    for owner in dict.fromkeys(owners):
        dates, *own = _without_idle_rows(
            [owner, *(c for c, o in zip(chosen, owners, strict=True) if o is owner)], kinds
        )
        parts.append(frame_of(own, pd.DatetimeIndex(parse_dates(dates, options.dayfirst))).sort_index())
    return _side_by_side(parts)[[column.name for column in chosen]]


def _numeric_columns(table: Table, columns: list[Column], kinds: Kinds) -> tuple[list[Column], list[Column]]:
    """The columns of numbers, under their full names, and the others."""
    numeric, texts = list[Column](), list[Column]()
    for column in columns:
        (numeric if holds_numbers(column, kinds) else texts).append(column)
    if len(numeric) > 1 and table.header and _numbers_rows(numeric[0]):
        del numeric[0]
    if table.header and table.sheet.separator != WORKBOOK:
        for column in numeric:
            check_spill(column)
    return with_full_names(table, numeric), texts


def _report_left_out(table: Table, texts: list[Column], any_numbers: bool, kinds: Kinds) -> None:
    for column in texts:
        if (index := first_doubtful(column, kinds)) is not None:
            if not any_numbers:
                raise ValueError(f"{column.cite(index)} is not a number, and no other column is; correct it")
            warnings.warn(f"{column.cite(index)} and most others are not numbers, so they are left out", stacklevel=4)
    if not any_numbers:
        raise ValueError(f"the table at {table.sheet.where(table.rows[0])} has no column of numbers")


def _decimal(chosen: list[Column], numeric: list[Column], kinds: Kinds) -> str:
    """Columns that were not asked for can settle the decimal mark, but cannot contest it."""
    if chosen != numeric and numeric:
        with contextlib.suppress(ValueError):
            return find_decimal(list(dict.fromkeys(chosen + numeric)), kinds)
    return find_decimal(chosen, kinds)


def _without_idle_rows(columns: list[Column], kinds: Kinds) -> list[Column]:
    """Dates and their values, less the rows in which only other columns have anything."""
    dates = columns[0].cells
    idle = {at for at, cell in enumerate(dates) if kinds[cell] is Kind.MISSING}
    for cells in (column.cells for column in columns[1:]):
        idle = {at for at in idle if kinds[cells[at]] is Kind.MISSING and not isinstance(cells[at], Flawed)}
    if not idle or len(idle) == len(dates):
        return columns
    kept = [at for at in range(len(dates)) if at not in idle]
    return [column.only(kept) for column in columns]


def _side_by_side(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Series on all their dates. Months move to their starts only if every series is monthly, and so on."""
    if len(parts) > 1 and len({period_length(part.index) for part in parts}) == 1:
        parts = [part.set_axis(make_index(part.index)) for part in parts]
    whole = parts[0] if len(parts) == 1 else pd.concat(parts, axis=1, sort=True)
    return whole.set_axis(make_index(whole.index))


def _columns(table: Table, rows: list[Row]) -> list[Column]:
    """The columns that have a name or any content. Those without a name are called by their place."""
    header = table.header or Row(0, [])
    width = max(header.width, *(len(row.cells) for row in rows))
    padded = (row.cells if len(row.cells) == width else [row.cell(at) for at in range(width)] for row in rows)
    columns: list[Column] = []
    for position, cells in enumerate(zip(*padded, strict=True)):
        name = header.cell(position)
        if name or any(cells):
            label = str(name) or f"column{len(columns) + 1}"
            source = table.sources[position] if table.sources else None
            columns.append(Column(label, bool(name), position, list(cells), rows, table.sheet, source))
    return columns


def _undated_rows(table: Table, width: int, keep_empty: bool) -> list[Row]:
    """The rows of a table without dates, where leaving one out would shift all later ones in time."""
    rows = table.rows
    is_double_spaced = len(rows) > 4 and all(any(a.cells) != any(b.cells) for a, b in pairwise(rows))
    kept = []
    for row in rows:
        could_be_data = width == 1 or len(row.cells) > 1 or table.sheet.separator == WORKBOOK
        if any(row.cells) or (could_be_data and keep_empty):
            kept.append(row)
        elif could_be_data and not is_double_spaced:
            raise ValueError(
                f"{table.sheet.where(row)} is empty in a table without dates; "
                "delete it, or pass missing=[''] if it is a missing observation"
            )
    return kept


def _numbers_rows(column: Column) -> bool:
    """Whether `column` is the unnamed count of rows that pandas and R write."""
    start = 1 if column.cells[0] == "1" else 0
    return not column.named and all(cell == str(number) for number, cell in enumerate(column.cells, start))


def _uses_codes(table: Table, dates: Column | None) -> bool:
    """Whether the file declares -99.99 or -999 as missing, or has French's unnamed column of digits."""
    if table.header and dates and not dates.named and dates.cells[0].isdigit():
        return True
    lines = (" ".join(row.cells).lower() for row in table.sheet.rows[:100])
    return any("missing" in line and ("-99.99" in line or "-999" in line) for line in lines)
