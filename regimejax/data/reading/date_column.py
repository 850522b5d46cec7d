"""Finding the columns that hold a table's dates and times of day."""

import re
from dataclasses import replace

import pandas as pd

from regimejax.data.calendar import guessing
from regimejax.data.calendar.clocks import parse_clock
from regimejax.data.calendar.numeric import LEAST_LAST_SERIAL
from regimejax.data.calendar.spellings import MONTHS, to_ascii
from regimejax.data.reading.cells import Kind, mostly
from regimejax.data.reading.grid import HEAD, TEXT, Column
from regimejax.data.reading.names import find_column, is_date_name

LIKE_A_DATE = re.compile(r"(?<!\d)(1[89]|20)\d\d(?!\d)|\d[-/.]\w+[-/.]\d")


def split_dates(columns: list[Column], choice: str) -> tuple[list[Column], list[Column]]:
    """The columns of dates, beginning with the chosen or likeliest one, and the other columns."""
    spelled = [column for column in columns if 2 * len(column.rows_of(Kind.DATE)) > len(column.seen)]
    # The date of the download, repeated on every row, does not date the rows.
    spelled.sort(key=lambda column: not column.varies)
    if choice == "none" or not columns:
        return [], columns
    if (main := _likeliest(columns, spelled) if choice == "auto" else find_column(columns, "dates", choice)) is None:
        return [], columns
    twins = [column for column in columns if column.stem == main.stem != "" and column is not main]
    if main.key in ("year", "yr", "yyyy") and not twins:
        return _join_fields(main, [column for column in columns if column is not main])
    dated = list(dict.fromkeys([main, *spelled, *(twin for twin in twins if guessing.may_be_dates(twin.look))]))
    return [main, *(column for column in dated[1:] if column.varies)], [c for c in columns if c not in dated]


def is_called_dates(column: Column) -> bool:
    return is_date_name(column.name) and guessing.may_be_dates(column.look)


def _likeliest(columns: list[Column], spelled: list[Column]) -> Column | None:
    """Dates such as 199001 are told from numbers only by their name or their order. What may be dates is refused."""
    first, cells = columns[0], columns[0].look[:HEAD]
    if spelled and (len(first.cells) == 1 or spelled[0].varies):
        is_misnamed = spelled[0].named and not is_date_name(spelled[0].name)
        return first if is_misnamed and is_called_dates(first) and first.cells.is_unique else spelled[0]
    found = list(filter(is_called_dates, columns))
    if len(columns) > 1 and not found:
        found = [column for column in columns if guessing.are_times(column.look[:HEAD])]
        found += [first] if guessing.run_as_dates(cells, first.named) else []
        if not found and guessing.step_as_days(cells):
            is_late = max(int(cell) for cell in first.look if cell.isdecimal()) >= LEAST_LAST_SERIAL
            advice = f"pass dates={first.name!r} for dates" if is_late else "write dates like 1990-01-31"
            cited = first.cite(first.seen[0])
            raise ValueError(f"{cited} may be a serial date or a number; {advice}, or pass dates='none' for numbers")
    for column in () if found or spelled else columns:
        like = re.compile(r"\d") if (is_named := is_date_name(column.name)) else LIKE_A_DATE
        unread = [row for row in column.rows_of(Kind.TEXT) if like.search(column.cells.iloc[row])]
        if unread and 2 * len(unread) >= len(column.seen) and (is_named or (column is first and column.varies)):
            raise ValueError(
                f"{column.cite(unread[0])} is not a date in a known form; "
                "write dates like 1990-01-31, or pass dates='none' if the rows run from oldest to newest"
            )
    return next(iter(found + spelled), None)


def _text(column: Column) -> pd.Series:
    return column.cells.astype(TEXT).fillna("")


def _join_fields(years: Column, others: list[Column]) -> tuple[list[Column], list[Column]]:
    """One column of dates out of separate ones for the year and the quarter, month or day."""
    named = {column.key: column for column in others}
    month, day, quarter = named.get("month"), named.get("day"), named.get("quarter") or named.get("qtr")
    if not month and (period := named.get("period")) and mostly(re.fullmatch(r"[MQ]\d\d?", c) for c in period.look):
        quarter = quarter or period
    if month:
        months = _text(month).str.lower().replace({name: str(number) for name, number in MONTHS.items()})
        cells = _text(years) + "-" + months + "-" + (_text(day) if day else "1")
    elif quarter:
        cells = _text(years) + _text(quarter).str.replace(r"^(\d)", r"Q\1", regex=True)
    else:
        return [years], others
    return [replace(years, cells=cells.mask(years.missing, ""))], [c for c in others if c not in (month, day, quarter)]


def _as_clock(column: Column) -> Column | None:
    """The column as text if it holds times of day: 09:30, or under a name that says so 93000, 930 or 9."""
    if column.stem in ("time", "hour") and column.look and all(cell.isdecimal() for cell in column.look):
        longest = max(_text(column).str.len().max(), 2 if column.stem == "hour" else 4)
        column = replace(column, cells=_text(column).str.rjust(9 if longest > 6 else longest + longest % 2, "0"))
    elif 2 * len(column.rows_of(Kind.TEXT)) <= len(column.seen):
        return None
    return column if mostly(parse_clock(to_ascii(cell)) for cell in column.look) else None


def clocks_of(dated: list[Column], others: list[Column], groups: Column | None) -> dict[int, Column]:
    """The nearest times of day for each column of dates that needs them to tell its rows apart, by its position."""
    clocks, found = [clock for column in others if (clock := _as_clock(column))], {}
    for dates in dated if clocks else ():
        clock = min(clocks, key=lambda clock: abs(clock.position - dates.position - 0.25))
        keys = pd.concat([each.cells for each in (dates, groups) if each], axis=1, ignore_index=True)[~dates.missing]
        if not re.search("[1-9]", "".join(clock.look)) or keys.duplicated().any():
            found[dates.position] = clock
    return found
