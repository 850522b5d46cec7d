"""Which columns of dates give a table's times, where it has several."""

import re
from bisect import bisect
from contextlib import suppress
from itertools import pairwise

import numpy as np

from regimejax.data.calendar.guessing import days_in
from regimejax.data.reading.grid import Column
from regimejax.data.reading.index import read_dates


def contains(periods: Column, dates: Column, dayfirst: bool | None) -> bool:
    """Whether each row's period, where it has one, holds its date or is that date."""
    periods, dates = periods.only(~periods.missing), dates.only(~periods.missing)
    with suppress(ValueError):
        lags = read_dates(dates, dayfirst).to_numpy() - read_dates(periods, dayfirst).to_numpy()
        days = lags / np.timedelta64(1, "D")
        return bool(((days == 0) | ((days > 0) & (days < days_in("".join(periods.look[:1]))))).all())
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


def _are_pasted(earlier: Column, later: Column) -> bool:
    """Whether two columns of dates look like those of separate downloads, and not like two dates of one event."""
    by_position = {column.position: column for column in later.table.columns}
    before, after = by_position.get(later.position - 1), by_position.get(later.position + 1)
    is_named_after = after is not None and after.key in re.split(r"[\W_]", later.key)
    return earlier.stem == later.stem or not later.named or before is None or is_named_after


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
        rivals = [column for column in rivals if column.position < last or column.stem in ("date", "period", "time")]
    if is_given or not rivals:
        return [main] * len(chosen)
    row = next((row for row in rivals[0].seen if rivals[0].cells.iloc[row] != main.cells.iloc[row]), 0)
    choices = f"pass dates={main.name!r} or dates={rivals[0].name!r} if one of them dates the whole row"
    advice = "delete the one that does not date the values" if main.name == rivals[0].name else choices
    otherwise = "give them one name, each before its own series, if they date different ones"
    raise ValueError(f"{rivals[0].cite(row)} is a second date in its row; {advice}, or {otherwise}")
