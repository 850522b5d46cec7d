"""The times of a table's rows, where it has several columns of dates, or a date beside a time of day."""

import re
from bisect import bisect
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from regimejax.data.calendar.clocks import parse_clock
from regimejax.data.calendar.numeric import compact_date
from regimejax.data.calendar.parsing import parse_dates
from regimejax.data.calendar.spellings import parse_date, to_ascii
from regimejax.data.reading.cells import Kind, mostly
from regimejax.data.reading.date_column import stem
from regimejax.data.reading.table import TEXT, Column


def read_dates(column: Column, dayfirst: bool | None, clock: Column | None = None) -> pd.DatetimeIndex:
    clocks = clock and replace(clock, cells=clock.cells.loc[column.cells.index]).whole
    return parse_dates(column.whole, column.cite, dayfirst, column.table.sheet.epoch, clocks).tz_localize(None)


def days_in(cell: str) -> int:
    """The most days in the period that a cell spells: 0 for an instant, or if it does not say."""
    parts = parse_date(to_ascii(cell)) or compact_date(cell)
    return parts.days if parts else 0


def contains(periods: Column, dates: Column, dayfirst: bool | None) -> bool:
    """Whether each row's period, where it has one, holds its date or is that date."""
    if periods.missing.any():
        periods, dates = periods.only(~periods.missing), dates.only(~periods.missing)
    with suppress(ValueError):
        lags = read_dates(dates, dayfirst).to_numpy() - read_dates(periods, dayfirst).to_numpy()
        days = lags / np.timedelta64(1, "D")
        return bool(((days == 0) | ((days > 0) & (days < days_in(periods.some[0])))).all())
    return periods.cells.equals(dates.cells)


def without_respellings(dated: list[Column], dayfirst: bool | None, is_given: bool) -> list[Column]:
    """The columns of dates, less those that only spell the first one's periods in another way."""
    main, rivals = dated[0], []
    for column in dated[1:]:
        if contains(main, column, dayfirst) and not (main.missing & ~column.missing).any():
            main = main if is_given or main.cells.is_unique else column
        elif not contains(column, main, dayfirst):
            rivals.append(column)
    return [main, *rivals]


def as_clock(column: Column) -> Column | None:
    """The column as text if it holds times of day: 09:30, or under a name that says so 93000, 930 or 9."""
    if stem(column) in ("time", "hour") and column.some and all(cell.isdecimal() for cell in column.some):
        texts = column.cells.astype(TEXT).fillna("")
        longest = texts.str.len().max()
        width = 2 if stem(column) == "hour" and longest <= 2 else 4 if longest <= 4 else 6 if longest <= 6 else 9
        column = replace(column, cells=texts.str.rjust(width, "0").mask(column.missing, ""))
    elif not mostly(kind is Kind.TEXT for kind in column.kinds):
        return None
    return column if mostly(parse_clock(to_ascii(cell)) for cell in column.some) else None


def clocks_of(dated: list[Column], others: list[Column], groups: Column | None) -> dict[int, Column]:
    """The nearest times of day for each column of dates that needs them to tell its rows apart, by its position."""
    clocks, found = [clock for column in others if (clock := as_clock(column))], {}
    for dates in dated if clocks else ():
        clock = min(clocks, key=lambda clock: abs(clock.position - dates.position - 0.25))
        keys = pd.concat([each.cells for each in (dates, groups) if each], axis=1, ignore_index=True)[~dates.missing]
        if not any(re.search("[1-9]", cell) for cell in clock.some) or keys.duplicated().any():
            found[dates.position] = clock
    return found


def _are_pasted(earlier: Column, later: Column) -> bool:
    """Whether two columns of dates look like those of separate downloads, and not like two dates of one event."""
    by_position = {column.position: column for column in later.table.columns}
    before, after = by_position.get(later.position - 1), by_position.get(later.position + 1)
    is_named_after = after is not None and after.key in re.split(r"[\W_]", later.key)
    return stem(earlier) == stem(later) or not later.named or before is None or is_named_after


def dates_of(chosen: list[Column], numeric: list[Column], dated: list[Column], is_given: bool) -> list[Column]:
    """For each chosen column, the one that dates it. Series that were pasted side by side each have their own."""
    main, dated = dated[0], sorted(dated, key=lambda column: column.position)
    positions = [column.position for column in dated]
    on_right = bool(numeric) and numeric[0].position < positions[0] and numeric[-1].position < positions[-1]

    def nearest(column: Column) -> Column:
        return dated[min(max(bisect(positions, column.position) - (not on_right), 0), len(dated) - 1)]

    owners = list(dict.fromkeys(map(nearest, numeric)))
    if len(owners) > 1 and owners == dated[: len(owners)] and all(_are_pasted(*two) for two in pairwise(owners)):
        return [nearest(column) for column in chosen]
    rivals, last = [column for column in dated if column is not main], max(column.position for column in chosen)
    # Dates that only follow the values, such as those of their release, are no rival to the dates before them.
    if main.position < last:
        rivals = [column for column in rivals if column.position < last or stem(column) in ("date", "period", "time")]
    if is_given or not rivals:
        return [main] * len(chosen)
    row = next((row for row, cell in rivals[0].look.items() if cell != main.look.get(row)), 0)
    choices = f"pass dates={main.name!r} or dates={rivals[0].name!r} if one of them dates the whole row"
    raise ValueError(
        f"{rivals[0].cite(row)} is a second date in its row; "
        + ("delete the one that does not date the values" if main.name == rivals[0].name else choices)
        + ", or give them one name, each before its own series, if they date different ones"
    )
