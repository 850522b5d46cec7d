"""Finding the column that holds a table's dates."""

import re
from bisect import bisect
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice, pairwise

from regimejax.data.calendar.numeric import A_SECOND, COMPACT, DOTTED, SERIAL, UNIX, unix_unit
from regimejax.data.calendar.spellings import MONTHS
from regimejax.data.reading.cells import Kind, Kinds
from regimejax.data.reading.grid import Column, quote

_DATE_NAME = re.compile(
    r"(.*[ _.])?(dates?|datum|fecha)([ _.(].*)?|(time[ _]?)?period|time|timestamp|datetime|"
    r"year|yr|quarter|qtr|month|week|day|yyyy[-_ ]?(q|mm|mm-?dd)?|year[-_ ]?(month|mon|quarter)|ym|"
    r"m?caldt|sasdate|jahr|monat|quartal|année|mois|año|anno|mes|période|periodo|日付|日期",
    re.IGNORECASE,
)
# In days: a day, a weekend, a week, a month, a quarter and a year.
_CALENDAR_STEPS = {1, 3, 7, *range(28, 32), *range(89, 93), 365, 366}


def is_date_name(name: str) -> bool:
    """Whether `name` is a usual name for a column of dates."""
    return len(name) <= 60 and _DATE_NAME.fullmatch(name) is not None


def _stem(column: Column) -> str:
    """The name without the number that tells copies apart, as in Date.1."""
    return column.name.casefold().rstrip("0123456789 ._") if column.named else ""


def _is_repeat(column: Column, first: Column) -> bool:
    return all(not cell or cell == other for cell, other in zip(column.cells, first.cells, strict=True))


def split_dates(columns: list[Column], kinds: Kinds, choice: str) -> tuple[list[Column], list[Column]]:
    """The columns of dates that differ, beginning with the chosen or likeliest one, and the other columns."""
    if choice == "none":
        return [], columns
    spelled = _find_spelled(columns, kinds)
    if choice != "auto":
        main = next((column for column in columns if column.name.casefold() == choice.casefold()), None)
        if main is None:
            listed = ", ".join(quote(column.name) for column in columns[:20])
            raise ValueError(f"dates={choice!r} is not a column; choose one of {listed}")
    elif spelled and (len(spelled[0].cells) == 1 or len(set(spelled[0].cells)) > 1):
        main = _named_before(spelled[0], columns, kinds) or spelled[0]
    else:
        main = _find_numeric(columns, kinds) or next(iter(spelled), None)
    if main is None:
        _refuse_unread_dates(columns, kinds)
        return [], columns
    if main.name.lower() in ("year", "yr", "yyyy") and sum(_stem(column) == _stem(main) for column in columns) == 1:
        main, others = _join_fields(main, [column for column in columns if column is not main])
        return [main], others
    twins = [column for column in columns if _stem(column) == _stem(main) != "" and _are_numeric_dates(column, kinds)]
    dated = [main, *(column for column in dict.fromkeys(spelled + twins) if column is not main)]
    varying = [column for column in dated[1:] if len(set(column.cells)) > 1 and not _is_repeat(column, main)]
    return [main, *varying], [column for column in columns if column not in dated]


def _are_pasted(earlier: Column, later: Column, columns: list[Column]) -> bool:
    """Whether two columns of dates look like those of separate downloads, and not like two dates of one event."""
    if _stem(earlier) == _stem(later) or not later.named:
        return True
    by_position = {column.position: column for column in columns}
    before, after = by_position.get(later.position - 1), by_position.get(later.position + 1)
    return before is None or (after is not None and after.name.casefold() in re.split(r"[\W_]", later.name.casefold()))


def dates_of(
    chosen: list[Column], numeric: list[Column], dated: list[Column], columns: list[Column], is_given: bool
) -> list[Column]:
    """For each chosen column, the one that dates it. Series that were pasted side by side each have their own."""
    main, dated = dated[0], sorted(dated, key=lambda column: column.position)
    positions = [column.position for column in dated]
    on_right = bool(numeric) and numeric[0].position < positions[0] and numeric[-1].position < positions[-1]

    def nearest(column: Column) -> Column:
        return dated[min(max(bisect(positions, column.position) - (not on_right), 0), len(dated) - 1)]

    owners = list(dict.fromkeys(map(nearest, numeric)))
    if (
        len(owners) > 1
        and owners == dated[: len(owners)]
        and all(_are_pasted(*two, columns) for two in pairwise(owners))
    ):
        return [nearest(column) for column in chosen]
    rivals = [column for column in dated if column is not main]
    last = max(column.position for column in chosen)
    # Dates that only follow the values, such as those of their release, are no rival to the dates before them.
    if main.position < last:
        rivals = [column for column in rivals if column.position < last or _stem(column) in ("date", "period", "time")]
    if is_given or not rivals:
        return [main] * len(chosen)
    index = next(at for at, cell in enumerate(rivals[0].cells) if cell and cell != main.cells[at])
    choices = f"pass dates={quote(main.name)} or dates={quote(rivals[0].name)} if one of them dates the whole row"
    raise ValueError(
        f"{rivals[0].cite(index)} is a second date in its row; "
        + ("delete the one that does not date the values" if main.name == rivals[0].name else choices)
        + ", or give them one name, each before its own series, if they date different ones"
    )


def mostly(flags: Iterable[object]) -> bool:
    found = [bool(flag) for flag in flags]
    return sum(found) > len(found) / 2


def _sample(column: Column, kinds: Kinds) -> list[str]:
    return list(islice((cell for cell in column.cells if kinds[cell] is not Kind.MISSING), 500))


def _named_before(spelled: Column, columns: list[Column], kinds: Kinds) -> Column | None:
    """A first column of years or the like that is called the date, beside dates that are called something else."""
    first = columns[0]
    is_likelier = is_date_name(first.name) and spelled.named and not is_date_name(spelled.name)
    return (
        first
        if is_likelier and _are_numeric_dates(first, kinds) and len(set(first.cells)) == len(first.cells)
        else None
    )


def _find_spelled(columns: list[Column], kinds: Kinds) -> list[Column]:
    """The columns of dates such as 1990-01-31 or 1990Q1."""
    found = [column for column in columns if mostly(kinds[c] is Kind.DATE for c in _sample(column, kinds))]
    # The date of the download, repeated on every row, does not date the rows.
    return sorted(found, key=lambda column: len(set(column.cells)) == 1)


def _are_numeric_dates(column: Column, kinds: Kinds) -> bool:
    cells = _sample(column, kinds)
    if mostly(UNIX.fullmatch(cell) for cell in cells):
        return mostly(UNIX.fullmatch(cell) and unix_unit(float(cell)) for cell in cells)
    return mostly(COMPACT.fullmatch(cell) or DOTTED.fullmatch(cell) or SERIAL.fullmatch(cell) for cell in cells)


def _counts_since_1970(cells: list[str]) -> bool:
    """Whether large numbers step by whole minutes, hours or days."""
    if len(cells) < 4 or not all(map(UNIX.fullmatch, cells)) or (unit := unix_unit(float(cells[0]))) is None:
        return False
    steps = [abs(float(later) - float(earlier)) / A_SECOND[unit] for earlier, later in pairwise(cells)]
    return mostly(step in (60, 300, 900, 1800, 3600, 14_400) or step / 86_400 in _CALENDAR_STEPS for step in steps)


def _find_numeric(columns: list[Column], kinds: Kinds) -> Column | None:
    """The column of dates such as 199001, which only a name or their order tells from numbers."""
    for column in columns:
        if is_date_name(column.name) and _are_numeric_dates(column, kinds):
            return column
    for column in columns if len(columns) > 1 else ():
        if _counts_since_1970(_sample(column, kinds)):
            return column
    if len(columns) < 2:
        return None
    first = columns[0]
    cells = _sample(first, kinds)
    numbers = [int(cell) for cell in cells if COMPACT.fullmatch(cell) or (len(cell) == 5 and cell.isdecimal())]
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    if mostly(COMPACT.fullmatch(cell) for cell in cells):
        if numbers[0] < 10_000:
            is_yearly = mostly(abs(step) == 1 for step in steps)
            return first if is_yearly or (not first.named and len(set(steps)) <= 1) else None
        is_calendar = mostly(n < 10_000 or 1 <= (n if n < 10**6 else n // 100) % 100 <= 12 for n in numbers)
        # Twenty amounts do not all end in a month by chance, but a few may.
        sure = not first.named or len(numbers) >= 20 or mostly(abs(step) <= 100 for step in steps)
        return first if is_calendar and sure else None
    if len(steps) >= max(3, len(cells) / 2) and mostly(abs(step) in _CALENDAR_STEPS for step in steps):
        raise ValueError(
            f"{first.cite(first.cells.index(cells[0]))} may be a serial date or a number; "
            f"pass dates={quote(first.name)} for dates, or dates='none' for numbers"
        )
    return None


def _refuse_unread_dates(columns: list[Column], kinds: Kinds) -> None:
    """Refuse to call a table undated when a column seems to hold dates in an unknown spelling."""
    for column in columns:
        is_named = is_date_name(column.name)
        if is_named or column is columns[0]:
            cells = _sample(column, kinds)
            digits = r"\d" if is_named else r"(?<!\d)(1[89]|20)\d\d(?!\d)|\d[-/.]\w+[-/.]\d"
            unread = [cell for cell in cells if kinds[cell] is Kind.TEXT and re.search(digits, cell)]
            if unread and len(unread) >= len(cells) / 2 and (is_named or len(set(unread)) > 1):
                raise ValueError(
                    f"{column.cite(column.cells.index(unread[0]))} is not a date in a known form; "
                    "write dates like 1990-01-31, or pass dates='none' if the rows run from oldest to newest"
                )


def _join_fields(years: Column, others: list[Column]) -> tuple[Column, list[Column]]:
    """One column of dates out of separate ones for the year and the quarter, month or day."""
    named = {column.name.lower(): column for column in others}
    month, day, quarter = named.get("month"), named.get("day"), named.get("quarter") or named.get("qtr")
    if month:
        months = [str(MONTHS.get(cell.lower(), cell)) for cell in month.cells]
        days = day.cells if day else ["1"] * len(months)
        cells = [f"{y}-{m}-{d}" for y, m, d in zip(years.cells, months, days, strict=True)]
    elif quarter:
        cells = [f"{y}Q{q.lstrip('Qq')}" for y, q in zip(years.cells, quarter.cells, strict=True)]
    else:
        return years, others
    cells = [cell if year else "" for cell, year in zip(cells, years.cells, strict=True)]
    rest = [column for column in others if all(column is not used for used in (month, day, quarter))]
    return replace(years, cells=cells), rest
