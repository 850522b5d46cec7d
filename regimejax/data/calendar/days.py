"""Reading a column of days or longer periods, settling by the whole column what one cell leaves open."""

import functools
from datetime import date, datetime
from itertools import pairwise

from regimejax.data.calendar.day_order import settle_order
from regimejax.data.calendar.numeric import parse_numeric_dates
from regimejax.data.calendar.spellings import Parts, parse_date, to_ascii
from regimejax.data.calendar.written import Cite


def not_a_date(cited: str, is_empty: bool, has_others: bool = True) -> ValueError:
    problem = "is not a date like the others" if has_others else "is not a date in a known form"
    problem = "leaves a row of data without a date" if is_empty else problem
    return ValueError(f"{cited} {problem}; correct the row, or delete it if it is a note")


def parse_days(cells: list[str], cite: Cite, dayfirst: bool | None, epoch: datetime) -> list[date]:
    """The first day of the period in each cell."""
    found = list(map(functools.cache(lambda cell: parse_date(to_ascii(cell))), cells))
    if 2 * sum(part is not None for part in found) < len(found):
        found = parse_numeric_dates(cells, cite, epoch)
    parts = [part for part in found if part]
    if len(parts) < len(found):
        index = found.index(None)
        raise not_a_date(cite(index), not cells[index], bool(parts))
    short = any(part.year < 100 for part in parts)
    if short:
        parts = _add_centuries(cite, parts)
    days = []
    for index, part in enumerate(settle_order(cite, _settle_period(cite, parts), dayfirst)):
        try:
            days.append(date(part.year, part.month, part.day))
        except (ValueError, OverflowError):
            given = f" with dayfirst={dayfirst}" if part.doubt == "order" and dayfirst is not None else ""
            raise ValueError(f"{cite(index)} is not a date in the calendar{given}") from None
    if short and len(set(days)) == len(days):
        _check_ordered(cite, days)
    return days


def _add_centuries(cite: Cite, parts: list[Parts]) -> list[Parts]:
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
                f"{cite(years.index(latest))} may be in 19{latest % 100} or 20{latest % 100}; "
                "write the years with four digits"
            )
        shift = (2000 if latest % 100 < 30 else 1900) + latest % 100 - latest
    return [
        part if part.year >= 100 else part._replace(year=year + shift) for part, year in zip(parts, years, strict=True)
    ]


def _settle_period(cite: Cite, parts: list[Parts]) -> list[Parts]:
    """Dates like 1990:2 as quarters if the count starts again after 4, and otherwise as months."""
    doubtful = [index for index, part in enumerate(parts) if part.doubt == "period"]
    periods = {part.month for part in parts}
    if not doubtful or not periods <= {1, 2, 3, 4} or periods == {1}:
        return parts
    if len({part.year for part in parts}) == 1:
        raise ValueError(f"{cite(doubtful[-1])} may be a month or a quarter; write 1990-02 or 1990Q2")
    return [part._replace(month=3 * part.month - 2) if part.doubt == "period" else part for part in parts]


def _check_ordered(cite: Cite, days: list[date]) -> None:
    """Refuse short years out of order, where neither the century nor the place of the year is certain."""
    rising = [later > earlier for earlier, later in pairwise(days)]
    if len(set(rising)) > 1:
        raise ValueError(f"{cite(rising.index(not rising[0]) + 1)} is out of order; write the years with four digits")
