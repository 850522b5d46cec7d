"""Finding the column that holds a table's dates."""

import re
from dataclasses import replace
from itertools import pairwise

import pandas as pd

from regimejax.data.calendar.clocks import day_of_digits
from regimejax.data.calendar.numeric import CALENDAR_STEPS, COMPACT, DOTTED, LEAST_LAST_SERIAL, SERIAL, unit_of_counts
from regimejax.data.calendar.spellings import MONTHS
from regimejax.data.reading.cells import Kind, mostly
from regimejax.data.reading.names import find_column, is_date_name
from regimejax.data.reading.table import HEAD, TEXT, Column

LIKE_A_DATE = re.compile(r"(?<!\d)(1[89]|20)\d\d(?!\d)|\d[-/.]\w+[-/.]\d")


def stem(column: Column) -> str:
    """The name without the number that tells copies apart, as in Date.1."""
    return column.key.rstrip("0123456789 ._") if column.named else ""


def varies(column: Column) -> bool:
    return len(set(column.some)) + column.missing.any() > 1


def split_dates(columns: list[Column], choice: str) -> tuple[list[Column], list[Column]]:
    """The columns of dates, beginning with the chosen or likeliest one, and the other columns."""
    if choice == "none":
        return [], columns
    # The date of the download, repeated on every row, does not date the rows.
    spelled = [column for column in columns if mostly(kind is Kind.DATE for kind in column.kinds)]
    spelled.sort(key=lambda column: not varies(column))
    main: Column | None
    if choice != "auto":
        main = find_column(columns, "dates", choice)
    elif spelled and (len(spelled[0].cells) == 1 or varies(spelled[0])):
        first, main = columns[0], spelled[0]
        # A first column of years or the like that is called the date wins over dates that are called something else.
        is_likelier = is_date_name(first.name) and main.named and not is_date_name(main.name)
        if is_likelier and are_numeric_dates(first) and first.cells.is_unique:
            main = first
    else:
        main = _find_numeric(columns) or next(iter(spelled), None)
    if main is None:
        _refuse_unread_dates(columns)
        return [], columns
    twins = [column for column in columns if stem(column) == stem(main) != ""]
    if main.key in ("year", "yr", "yyyy") and len(twins) == 1:
        return _join_fields(main, [column for column in columns if column is not main])
    dated = list(dict.fromkeys([main, *spelled, *filter(are_numeric_dates, twins)]))
    return [main, *filter(varies, dated[1:])], [column for column in columns if column not in dated]


def are_numeric_dates(column: Column) -> bool:
    forms = (COMPACT.fullmatch, DOTTED.fullmatch, SERIAL.fullmatch, day_of_digits)
    return mostly(any(form(cell) for form in forms) for cell in column.some) or bool(unit_of_counts(column.some[:HEAD]))


def is_dated_by_digits(column: Column) -> bool:
    """Whether numbers are times whatever their name: counts since 1970 that step as a clock does, or 202401020930."""
    cells = column.some[:HEAD]
    return bool(unit_of_counts(cells, by_steps=True)) or (len(set(cells)) > 3 and all(map(day_of_digits, cells)))


def _find_numeric(columns: list[Column]) -> Column | None:
    """The column of dates such as 199001, which only a name or their order tells from numbers."""
    found = [column for column in columns if is_date_name(column.name) and are_numeric_dates(column)]
    if found or len(columns) < 2 or (found := list(filter(is_dated_by_digits, columns))):
        return next(iter(found), None)
    first, cells = columns[0], columns[0].some[:HEAD]
    numbers = [int(float(cell)) for cell in cells if COMPACT.fullmatch(cell) or (len(cell) == 5 and cell.isdecimal())]
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    if mostly(COMPACT.fullmatch(cell) for cell in cells):
        if numbers[0] < 10_000:
            is_yearly = mostly(abs(step) == 1 for step in steps)
            return first if is_yearly or (not first.named and len(set(steps)) <= 1) else None
        is_calendar = mostly(n < 10_000 or 1 <= (n if n < 10**6 else n // 100) % 100 <= 12 for n in numbers)
        # Twenty amounts do not all end in a month by chance, but a few may.
        sure = not first.named or len(numbers) >= 20 or mostly(abs(step) <= 100 for step in steps)
        return first if is_calendar and sure else None
    if len(steps) >= max(3, len(cells) / 2) and mostly(abs(step) in CALENDAR_STEPS for step in steps):
        as_dates = f"pass dates={first.name!r}" if max(numbers) >= LEAST_LAST_SERIAL else "write it like 1990-01-31"
        raise ValueError(
            f"{first.cite(min(first.look))} may be a serial date or a number; "
            f"{as_dates} for a date, or pass dates='none' for a number"
        )
    return None


def _refuse_unread_dates(columns: list[Column]) -> None:
    """Refuse to call a table undated when a column seems to hold dates in an unknown spelling."""
    for column in columns:
        if (is_named := is_date_name(column.name)) or column is columns[0]:
            texts = [row for row, kind in zip(column.look, column.kinds, strict=True) if kind is Kind.TEXT]
            unread = [row for row in texts if re.search(r"\d" if is_named else LIKE_A_DATE, column.look[row])]
            if unread and len(unread) >= len(column.look) / 2 and (is_named or varies(column)):
                raise ValueError(
                    f"{column.cite(unread[0])} is not a date in a known form; "
                    "write dates like 1990-01-31, or pass dates='none' if the rows run from oldest to newest"
                )


def _join_fields(years: Column, others: list[Column]) -> tuple[list[Column], list[Column]]:
    """One column of dates out of separate ones for the year and the quarter, month or day."""
    named = {column.key: column for column in others}
    month, day, quarter = named.get("month"), named.get("day"), named.get("quarter") or named.get("qtr")

    def text(column: Column) -> pd.Series:
        return column.cells.astype(TEXT).fillna("")

    if month:
        months = text(month).str.lower().replace({name: str(number) for name, number in MONTHS.items()})
        cells = text(years) + "-" + months + "-" + (text(day) if day else "1")
    elif quarter:
        cells = text(years) + "Q" + text(quarter).str.lstrip("Qq")
    else:
        return [years], others
    rest = [column for column in others if column not in (month, day, quarter)]
    return [replace(years, cells=cells.mask(years.missing, ""))], rest
