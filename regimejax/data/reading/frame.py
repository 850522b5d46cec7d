"""Assembling the DataFrame of one table."""

import re
import warnings
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from regimejax.data.calendar.guessing import are_dotted_periods, are_times
from regimejax.data.calendar.periods import make_index, period_length
from regimejax.data.reading.cells import DECIMAL_NUMBER, Kind, mostly
from regimejax.data.reading.date_column import LIKE_A_DATE, clocks_of, is_called_dates, split_dates
from regimejax.data.reading.dating import contains, dates_of, without_respellings
from regimejax.data.reading.grid import HEAD, Column, Table, plain
from regimejax.data.reading.index import by_date, by_group
from regimejax.data.reading.names import check_names, choose, find_column, with_full_names
from regimejax.data.reading.shapes import check_shapes, check_spill, empty_rows
from regimejax.data.reading.values import find_decimal, holds_numbers, parse_column


class Options(NamedTuple):
    """The arguments of `read_table` that concern one table."""

    columns: Sequence[str] | None
    dates: str
    dayfirst: bool | None
    decimal: str | None
    missing: Sequence[str] | None
    groups: str | None


def build_frame(table: Table, options: Options) -> pd.DataFrame:
    """The numbers of `table`, in order of date if it has dates and in the file's order if not."""
    check_shapes(table, options.columns)
    groups = None if options.groups is None else find_column(table.columns, "groups", options.groups)
    if groups and groups.key in map(plain, options.columns or ()):
        raise ValueError(f"{groups.name!r} names the groups, so it cannot be a series too; leave it out of the columns")
    is_given, columns = options.dates != "auto", [column for column in table.columns if column is not groups]
    dated, others = split_dates(columns, options.dates if is_given else table.dates)
    unread = [column.key for column in dated]
    dated = dated and without_respellings(dated, options.dayfirst, is_given)
    clocks = clocks_of(dated, others, groups)
    others = [column for column in others if all(column.position != clock.position for clock in clocks.values())]
    numeric = list(filter(holds_numbers, others))
    texts = [column for column in others if not holds_numbers(column)]
    if len(numeric) > 1 and table.header and _numbers_rows(numeric[0], bool(dated)):
        del numeric[0]
    check_spill(table, numeric)
    numeric = with_full_names(table, numeric)
    if options.columns is None:
        chosen = _all_series(numeric, texts, dated, options)
    else:
        chosen = choose(options.columns, numeric, texts, unread + [clock.key for clock in clocks.values()])
    check_names(table, chosen)
    decimal, coded = options.decimal or find_decimal(chosen, numeric), _uses_codes(table, dated)

    def frame_of(columns: list[Column]) -> pd.DataFrame:
        values = {column.name: parse_column(column, decimal, options.missing, coded) for column in columns}
        return pd.DataFrame(values, columns[0].cells.index, copy=False)

    if groups is not None:
        groups, *own = _without_idle_rows([groups, *chosen, *dated[:1]])
        dates = own.pop() if dated else None
        return by_group(frame_of(own), groups, dates, dates and clocks.get(dates.position), options.dayfirst)
    if not dated:
        lines = chosen[0].cells.index.union(empty_rows(table, options.missing))
        return frame_of(chosen).reindex(lines).reset_index(drop=True)
    owners, parts = dates_of(chosen, numeric, dated, is_given), []
    for column in set(dated[1:]) - set(owners) if options.columns is None and not is_given else ():
        warnings.warn(f"{column.cite(column.seen[0])} and the dates below it are left out", stacklevel=3)
    for owner in dict.fromkeys(owners):
        dates, *own = _without_idle_rows([owner, *(c for c, o in zip(chosen, owners, strict=True) if o is owner)])
        parts.append(by_date(frame_of(own), dates, clocks.get(owner.position), options.dayfirst))
    # Months move to their starts only if every series is monthly, and so on.
    if len(parts) > 1 and len({period_length(part.index) for part in parts}) == 1:
        parts = [part.set_axis(make_index(part.index)) for part in parts]
    whole = reduce(lambda left, right: left.join(right, how="outer"), parts)
    return whole.set_axis(make_index(whole.index))[[column.name for column in chosen]]


def _numbers_rows(column: Column, is_dated: bool) -> bool:
    """Whether `column` is the unnamed count of rows that pandas and R write, in which a filter leaves gaps."""
    most = len(column.cells) * (1 if column.position else 20 if is_dated else 2)
    is_count = not column.named and all(re.fullmatch("[0-9]{1,9}", cell) and int(cell) <= most for cell in column.look)
    return is_count and not column.missing.any() and len(set(column.look)) == len(column.look)


def _all_series(numeric: list[Column], texts: list[Column], dated: list[Column], options: Options) -> list[Column]:
    """The series when none is named, with a word on each column that is not what it may seem."""
    series, remarks, is_auto = [], [], options.dates == "auto"
    for column in numeric:
        is_timed = are_times(column.look[:HEAD]) or is_called_dates(column) or are_dotted_periods(column.look)
        is_twin = is_timed and dated and column.cells.nunique() == dated[0].cells.nunique()
        if not (is_twin and len(numeric) > 1 and contains(column, dated[0], options.dayfirst)):
            series.append(column)
            if is_timed and is_auto and not (dated and are_dotted_periods(column.look)):
                remarks.append(f"{column.cite(column.seen[0])} looks like a date, but is read as a series")
    for column in texts:
        words, cells = column.rows_of(Kind.TEXT), set(column.look)
        have_units = mostly(len(cell.split()) <= 2 and DECIMAL_NUMBER.search(cell) for cell in cells)
        if words and (have_units or column.rows_of(Kind.NUMBER)):
            if not series:
                raise ValueError(f"{column.cite(words[0])} is not a number, and no other column is; correct it")
            remarks.append(f"{column.cite(words[0])} and most others are not numbers, so they are left out")
        elif is_auto and len(cells) > 1 and mostly(re.search(rf"\d:\d\d|{LIKE_A_DATE.pattern}", c) for c in cells):
            remarks.append(f"{column.cite(column.seen[0])} looks like a date or a time, but is left out")
    if not series:
        raise ValueError("the table has no column of numbers")
    for remark in remarks:
        warnings.warn(remark, stacklevel=4)
    return series


def _without_idle_rows(columns: list[Column]) -> list[Column]:
    """The columns, less the rows in which only others have anything."""
    idle = np.logical_and.reduce([column.missing for column in columns])
    return [column.only(~idle) for column in columns] if not idle.all() else columns


def _uses_codes(table: Table, dated: list[Column]) -> bool:
    """Whether the file declares -99.99 or -999 as missing, or has French's unnamed column of digits."""
    if table.header and dated and not dated[0].named and "".join(dated[0].look[:1]).isdigit():
        return True
    lines = (" ".join(row.cells).lower() for row in table.sheet.rows[:100])
    return any("missing" in line and ("-99.99" in line or "-999" in line) for line in lines)
