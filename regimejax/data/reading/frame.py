"""Assembling the DataFrame of one table."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from regimejax.data.calendar.periods import make_index, period_length
from regimejax.data.reading.cells import DECIMAL_NUMBER, Kind, mostly
from regimejax.data.reading.date_column import LIKE_A_DATE, are_numeric_dates, is_dated_by_digits, split_dates, varies
from regimejax.data.reading.dating import clocks_of, contains, dates_of, without_respellings
from regimejax.data.reading.long import by_date, by_group
from regimejax.data.reading.names import check_names, choose, find_column, is_date_name, with_full_names
from regimejax.data.reading.shapes import check_shapes, check_spill, empty_rows
from regimejax.data.reading.table import Column, Table, plain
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
    groups, is_given = _grouping(table, options), options.dates != "auto"
    columns = [column for column in table.columns if column is not groups]
    dated, others = split_dates(columns, options.dates if is_given else table.dates)
    unread = [column.key for column in dated]
    dated = dated and without_respellings(dated, options.dayfirst, is_given)
    clocks = clocks_of(dated, others, groups)
    numeric, texts = _numeric_columns(table, others, [clock.position for clock in clocks.values()], bool(dated))
    if options.columns is None:
        chosen = _all_series(table, numeric, texts, dated, options)
    else:
        chosen = choose(options.columns, numeric, texts, unread + [clock.key for clock in clocks.values()])
    check_names(table, chosen)
    decimal = options.decimal or _decimal(chosen, numeric)

    def frame_of(columns: list[Column]) -> pd.DataFrame:
        coded = _uses_codes(table, dated)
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
    for column in dated if options.columns is None and not is_given else ():
        if column not in owners and column is not dated[0]:
            warnings.warn(f"{column.cite(min(column.look))} and the dates below it are left out", stacklevel=3)
    for owner in dict.fromkeys(owners):
        dates, *own = _without_idle_rows([owner, *(c for c, o in zip(chosen, owners, strict=True) if o is owner)])
        parts.append(by_date(frame_of(own), dates, clocks.get(owner.position), options.dayfirst))
    # Months move to their starts only if every series is monthly, and so on.
    if len(parts) > 1 and len({period_length(part.index) for part in parts}) == 1:
        parts = [part.set_axis(make_index(part.index)) for part in parts]
    whole = parts[0] if len(parts) == 1 else pd.concat(parts, axis=1, sort=True)[[column.name for column in chosen]]
    return whole.set_axis(make_index(whole.index))


def _grouping(table: Table, options: Options) -> Column | None:
    if options.groups is None:
        return None
    if plain(options.groups) in map(plain, options.columns or ()):
        raise ValueError(f"{options.groups!r} names the groups, so it cannot be a series too; leave it out of columns")
    return find_column(table.columns, "groups", options.groups)


def _numeric_columns(
    table: Table, columns: list[Column], clocks: list[int], is_dated: bool
) -> tuple[list[Column], list[Column]]:
    """The columns of numbers, under their full names, and the others."""
    numeric, texts = list[Column](), list[Column]()
    for column in columns:
        if column.position not in clocks:
            (numeric if holds_numbers(column) else texts).append(column)
    if len(numeric) > 1 and table.header and _numbers_rows(numeric[0], is_dated):
        del numeric[0]
    for column in numeric:
        check_spill(column)
    return with_full_names(table, numeric), texts


def _numbers_rows(column: Column, is_dated: bool) -> bool:
    """Whether `column` is the unnamed count of rows that pandas and R write, in which a filter leaves gaps."""
    if column.named or column.missing.any() or not all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in column.some):
        return False
    counts = np.array(column.some, int)
    is_rising, most = (np.diff(counts) > 0).all(), len(column.cells) * (1 if column.position else 2)
    return len(set(counts)) == len(counts) and (counts.max() <= most or (is_dated and is_rising and not column.position))


def _all_series(
    table: Table, numeric: list[Column], texts: list[Column], dated: list[Column], options: Options
) -> list[Column]:
    """The series when none is named, with a word on each column that is not what it may seem."""
    series, is_auto = [], options.dates == "auto"
    for column in numeric:
        is_timed = is_dated_by_digits(column) or (is_date_name(column.name) and are_numeric_dates(column))
        if is_timed and dated and contains(column, dated[0], options.dayfirst):
            if len(numeric) > 1 and column.cells.nunique() == dated[0].cells.nunique():
                continue
        if is_timed and is_auto:
            warnings.warn(f"{column.cite(min(column.look))} looks like a date, but is read as a series", stacklevel=4)
        series.append(column)
    for column in texts:
        words = [row for row, kind in zip(column.look, column.kinds, strict=True) if kind is Kind.TEXT]
        brief = [cell for cell in set(column.some) if len(cell.split()) <= 4]
        with_units = sum(len(cell.split()) <= 2 and bool(DECIMAL_NUMBER.search(cell)) for cell in brief)
        if words and (Kind.NUMBER in column.kinds or 2 * with_units > len(set(column.some))):
            if not series:
                raise ValueError(f"{column.cite(words[0])} is not a number, and no other column is; correct it")
            warnings.warn(f"{column.cite(words[0])} and most others are not numbers, so they are left out", stacklevel=4)
        elif is_auto and varies(column) and mostly(re.search(r"\d:\d\d", c) or LIKE_A_DATE.search(c) for c in brief):
            warnings.warn(f"{column.cite(min(column.look))} looks like a date or a time, but is left out", stacklevel=4)
    if not series:
        raise ValueError(f"the table at {table.sheet.where(table.line)} has no column of numbers")
    return series


def _decimal(chosen: list[Column], numeric: list[Column]) -> str:
    """Columns that were not asked for can settle the decimal mark, but cannot contest it."""
    if chosen != numeric:
        with suppress(ValueError):
            return find_decimal(list(dict.fromkeys(chosen + numeric)))
    return find_decimal(chosen)


def _without_idle_rows(columns: list[Column]) -> list[Column]:
    """The columns, less the rows in which only others have anything."""
    idle = np.logical_and.reduce([column.missing for column in columns])
    return [column.only(~idle) for column in columns] if idle.any() and not idle.all() else columns


def _uses_codes(table: Table, dated: list[Column]) -> bool:
    """Whether the file declares -99.99 or -999 as missing, or has French's unnamed column of digits."""
    if table.header and dated and not dated[0].named and "".join(dated[0].some[:1]).isdigit():
        return True
    lines = (" ".join(row.cells).lower() for row in table.sheet.rows[:100])
    return any("missing" in line and ("-99.99" in line or "-999" in line) for line in lines)
