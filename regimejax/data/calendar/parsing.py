"""Reading a column of dates, settling by the whole column what one cell leaves open."""

from datetime import datetime
from itertools import pairwise

from regimejax.data.calendar.day_order import settle_order
from regimejax.data.calendar.numeric import parse_numeric_dates
from regimejax.data.calendar.spellings import Parts, parse_date, to_ascii
from regimejax.data.calendar.written import Written


def parse_dates(column: Written, dayfirst: bool | None) -> list[datetime]:
    """The date of each row, all different."""
    found = [None if cell.isdigit() else parse_date(to_ascii(cell)) for cell in column.cells]
    if 2 * sum(part is not None for part in found) < len(found):
        found = parse_numeric_dates(column)
    parts = []
    for index, part in enumerate(found):
        if part is None:
            problem = "is not a date like the others" if any(found) else "is not a date in a known form"
            problem = problem if column.cells[index] else "leaves a row of data without a date"
            raise ValueError(f"{column.cite(index)} {problem}; correct the row")
        parts.append(part)
    short = any(part.year < 100 for part in parts)
    if short:
        parts = _add_centuries(column, parts)
    parts = settle_order(column, _settle_period(column, parts), dayfirst)
    dates = []
    for index, part in enumerate(parts):
        try:
            dates.append(datetime(part.year, part.month, part.day) + part.time)
        except (ValueError, OverflowError):
            given = f" with dayfirst={dayfirst}" if part.doubt == "order" and dayfirst is not None else ""
            raise ValueError(f"{column.cite(index)} is not a date in the calendar{given}") from None
    _check_distinct(column, dates)
    if short:
        _check_ordered(column, dates)
    return dates


def _add_centuries(column: Written, parts: list[Parts]) -> list[Parts]:
    """Years of two digits made whole: they follow on from row to row, and the latest is in 1950-2029."""
    years = [parts[0].year % 100]
    for earlier, later in pairwise(parts):
        years.append(years[-1] + (later.year - earlier.year + 50) % 100 - 50)
    anchor = next((index for index, part in enumerate(parts) if part.year >= 100), None)
    if anchor is not None:
        shift = parts[anchor].year - years[anchor]
    else:
        latest = max(years)
        if 30 <= latest % 100 < 50:
            raise ValueError(
                f"{column.cite(years.index(latest))} may be in 19{latest % 100} or 20{latest % 100}; "
                "write the years with four digits"
            )
        shift = (2000 if latest % 100 < 30 else 1900) + latest % 100 - latest
    return [
        part if part.year >= 100 else part._replace(year=year + shift) for part, year in zip(parts, years, strict=True)
    ]


def _settle_period(column: Written, parts: list[Parts]) -> list[Parts]:
    """Dates like 1990:2 as quarters if the count starts again after 4, and otherwise as months."""
    doubtful = [index for index, part in enumerate(parts) if part.doubt == "period"]
    periods = {part.month for part in parts}
    if not doubtful or not periods <= {1, 2, 3, 4} or periods == {1}:
        return parts
    if len({part.year for part in parts}) == 1:
        raise ValueError(f"{column.cite(doubtful[-1])} may be a month or a quarter; write 1990-02 or 1990Q2")
    return [part._replace(month=3 * part.month - 2) if part.doubt == "period" else part for part in parts]


def _check_distinct(column: Written, dates: list[datetime]) -> None:
    seen: dict[datetime, int] = {}
    for index, date in enumerate(dates):
        if seen.setdefault(date, index) != index:
            earlier = column.where(seen[date])
            raise ValueError(
                f"{column.cite(index)} repeats the date of {earlier}; keep one row for each date, or in a long table "
                "name the column of its sequences with groups= or --groups"
            )


def _check_ordered(column: Written, dates: list[datetime]) -> None:
    """Refuse short years out of order, where neither the century nor the place of the year is certain."""
    rising = [later > earlier for earlier, later in pairwise(dates)]
    if len(set(rising)) > 1:
        index = rising.index(not rising[0]) + 1
        raise ValueError(f"{column.cite(index)} is out of order; write the years with four digits")
