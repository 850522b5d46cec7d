"""Dates that are written as numbers: 1990, 199001, 19900131, 1990.25, serial days and counts since 1970."""

import re
import statistics
from datetime import datetime, timedelta

from regimejax.data.calendar.spellings import Parts
from regimejax.data.calendar.written import Written

_YEAR = r"(?:1[2-9]|2[01])\d\d"
COMPACT = re.compile(rf"({_YEAR})(\d\d)?(\d\d)?(?:\.0)?", re.ASCII)
DOTTED = re.compile(rf"{_YEAR}[.,]\d+|\d\d?\.{_YEAR}", re.ASCII)
SERIAL = re.compile(r"\d{5}([.,]\d+)?", re.ASCII)
UNIX = re.compile(r"\d{9,19}(\.0)?|\d(\.\d+)?e\+1[5-8]", re.ASCII)
_NUMBER = re.compile(r"\d{1,5}([.,]\d+)?", re.ASCII)
A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# February 1982 in a spreadsheet. Stata and SAS count from 1960 and stay below it until 2042.
_LEAST_LAST_SERIAL = 30_000


def parse_numeric_dates(column: Written) -> list[Parts | None]:
    """The date in each cell, in the form that most of the column has; None for a cell in another form."""
    cells = column.cells
    if 2 * sum(bool(UNIX.fullmatch(cell)) for cell in cells) >= len(cells):
        return _since_1970(cells)
    if 2 * sum(bool(SERIAL.fullmatch(cell)) for cell in cells) >= len(cells):
        return _five_digits(column)
    if any(DOTTED.fullmatch(cell) and not COMPACT.fullmatch(cell) for cell in cells):
        return _dotted(cells)
    matches = [COMPACT.fullmatch(cell) for cell in cells]
    forms = [match.lastindex for match in matches if match]
    form = max((3, 2, 1), key=forms.count)
    return [
        Parts(*(int(field) for field in match.groups() if field))  # type: ignore[arg-type]
        if match and match.lastindex == form
        else None
        for match in matches
    ]


def unix_unit(largest: float) -> str | None:
    """The unit of a count since 1970 that ends between 1973 and 2065."""
    return next((unit for unit, size in A_SECOND.items() if 1e8 <= largest / size < 3e9), None)


def _since_1970(cells: list[str]) -> list[Parts | None]:
    """Times in UTC."""
    counts = [float(cell) if UNIX.fullmatch(cell) else None for cell in cells]
    if (unit := unix_unit(statistics.median(count for count in counts if count is not None))) is None:
        return [None] * len(cells)
    parts: list[Parts | None] = []
    for count in counts:
        if count is None or unix_unit(count) != unit:
            parts.append(None)
        else:
            time = timedelta(seconds=count / A_SECOND[unit])
            day = datetime(1970, 1, 1) + timedelta(time.days)
            parts.append(Parts(day.year, day.month, day.day, time - timedelta(time.days)))
    return parts


def _five_digits(column: Written) -> list[Parts | None]:
    """Quarters written as 19901, or days counted by a spreadsheet."""
    cells = column.cells
    if len(cells) > 4 and all(re.fullmatch(rf"{_YEAR}[1-4]", cell) for cell in cells):
        return [Parts(int(cell[:4]), 3 * int(cell[4]) - 2) for cell in cells]
    days = [float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None for cell in cells]
    if max(day or 0 for day in days) < _LEAST_LAST_SERIAL:
        raise ValueError(
            f"{column.cite(0)} may count days from 1900 (Excel), 1960 (Stata, SAS) or 1970 (R); "
            "write dates like 1990-01-31"
        )
    parts: list[Parts | None] = []
    for day in days:
        # Before March 1900 Excel's count is off by one. A year among the days is an error too.
        if day is None or day < 2200:
            parts.append(None)
        else:
            date = column.epoch + timedelta(days=int(day))
            parts.append(Parts(date.year, date.month, date.day, timedelta(seconds=round(day % 1 * 86400))))
    return parts


def _dotted(cells: list[str]) -> list[Parts | None]:
    """Months or quarters written as 01.1990, 1990.01, 1990.1 or a fraction of the year."""
    if all(re.fullmatch(rf"\d\d?\.{_YEAR}", cell) for cell in cells):
        return [Parts(int(cell[-4:]), int(cell[:-5])) for cell in cells]
    matches = [re.fullmatch(rf"({_YEAR})(?:[.,](\d+))?", cell, re.ASCII) for cell in cells]
    digits = {(match[2] or "").rstrip("0") for match in matches if match}
    unpadded = {match[2] for match in matches if match} >= {"1", "9", "10"}

    def month(fraction: str) -> int | None:
        if unpadded:
            return int(fraction or 0)
        value = float(f"0.{fraction}")
        if digits <= {"1", "2", "3", "4"} and len(digits) > 1:
            return 3 * round(10 * value) - 2
        # A spreadsheet drops the last zero of October, leaving 1990.1.
        if "" not in digits and all(len(other) <= 2 and float(f"0.{other}") <= 0.12 for other in digits):
            return round(100 * value)
        return round(12 * value) + 1 if abs(12 * value - round(12 * value)) < 0.05 else None

    return [
        Parts(int(match[1]), found) if match and (found := month(match[2] or "")) is not None else None
        for match in matches
    ]
