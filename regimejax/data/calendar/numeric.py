"""Dates that are written as numbers: 1990, 199001, 19900131, 1990.25, serial days and counts since 1970."""

import re
from datetime import datetime, timedelta

import numpy as np
from jaxtyping import Real, Shaped

from regimejax.data.calendar.spellings import Parts
from regimejax.data.calendar.written import Cite

_YEAR = r"(?:1[2-9]|2[01])\d\d"
COMPACT = re.compile(rf"({_YEAR})(\d\d)?(\d\d)?(?:\.0)?", re.ASCII)
DOTTED = re.compile(rf"{_YEAR}[.,]\d+|\d\d?\.{_YEAR}", re.ASCII)
SERIAL = re.compile(r"\d{5}([.,]\d+)?", re.ASCII)
COUNT = re.compile(r"-?\d{1,19}(\.\d+)?([eE]\+?\d\d?)?", re.ASCII)
_NUMBER = re.compile(r"\d{1,5}([.,]\d+)?", re.ASCII)
_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# In days: a day, a weekend, a week, a month, a quarter and a year.
CALENDAR_STEPS = (1, 3, 7, *range(28, 32), *range(89, 93), 365, 366)
_CLOCK_STEPS = (60, 300, 900, 1800, 3600, 14_400)
_MOST_SECONDS = 1e10  # three centuries on either side of 1970
# February 1982 in a spreadsheet. Stata and SAS count from 1960 and stay below it until 2042.
LEAST_LAST_SERIAL = 30_000


def compact_date(cell: str) -> Parts | None:
    """The year, month or day that 1990, 199001 or 19900131 spells."""
    if (match := COMPACT.fullmatch(cell)) is None:
        return None
    year, month, day = map(int, match.groups("1"))
    return Parts(year, month, day, days=1 if match[3] else 31 if match[2] else 366)


def parse_numeric_dates(cells: list[str], cite: Cite, epoch: datetime) -> list[Parts | None]:
    """The date in each cell, in the form that most of them have; None for a cell in another form."""
    if are_serial(cells):
        return _serial(cells, cite, epoch)
    if _are_quarters(cells):
        return [Parts(int(cell[:4]), 3 * int(cell[4]) - 2) for cell in cells]
    if any(DOTTED.fullmatch(cell) and not COMPACT.fullmatch(cell) for cell in cells):
        return _dotted(cells)
    found = [compact_date(cell) for cell in cells]
    form = max((1, 31, 366), key=[part.days for part in found if part].count)
    return [part if part and part.days == form else None for part in found]


def _are_quarters(cells: list[str]) -> bool:
    """As in 19901."""
    return len(cells) > 4 and all(re.fullmatch(rf"{_YEAR}[1-4]", cell) for cell in cells)


def are_serial(cells: list[str]) -> bool:
    """Whether the cells count days, as a spreadsheet does."""
    return 2 * sum(bool(SERIAL.fullmatch(cell)) for cell in cells) >= len(cells) and not _are_quarters(cells)


def _serial(cells: list[str], cite: Cite, epoch: datetime) -> list[Parts | None]:
    days = [int(float(cell.replace(",", "."))) if _NUMBER.fullmatch(cell) else 0 for cell in cells]
    if max(days) < LEAST_LAST_SERIAL:
        raise ValueError(
            f"{cite(0)} may count days from 1900 (Excel), 1960 (Stata, SAS) or 1970 (R); write dates like 1990-01-31"
        )
    # Before March 1900 Excel's count is off by one. A year among the days is an error too.
    return [Parts(*(epoch + timedelta(day)).timetuple()[:3]) if day >= 2200 else None for day in days]


def unix_unit(largest: float) -> str | None:
    """The unit of a count since 1970 that ends between 1973 and 2065."""
    return next((unit for unit, size in _A_SECOND.items() if 1e8 <= largest / size < 3e9), None)


def unit_of_counts(cells: list[str], by_steps: bool = False) -> str | None:
    """The unit in which the cells may count since 1970. With `by_steps`, they must also step as a clock does."""
    counts = np.array([float(cell) for cell in cells if COUNT.fullmatch(cell)])
    if 2 * len(counts) < max(len(cells), 1):
        return None
    typical = np.quantile(np.abs(counts), 0.9, method="lower" if len(counts) > 10 else "higher")
    unit = next((unit for unit, size in _A_SECOND.items() if typical / size < _MOST_SECONDS), None)
    if unit is None:
        return None
    steps, is_large = np.abs(np.diff(counts)) / _A_SECOND[unit], typical / _A_SECOND[unit] >= 1e8
    regular = np.isin(steps / 86_400, CALENDAR_STEPS) | (is_large & np.isin(steps, _CLOCK_STEPS))
    return unit if (len(steps) >= 3 and regular.mean() > 0.5) or (is_large and not by_steps) else None


def since_1970(counts: Real[np.ndarray, " rows"], unit: str) -> Shaped[np.ndarray, " rows"]:
    """The times in UTC, and NaT for a count that is in another unit."""
    seconds = np.abs(counts / _A_SECOND[unit])
    is_sound = seconds < _MOST_SECONDS
    # A history may run through 1970, but does not leap to it.
    near_1970 = seconds < 1e8
    if near_1970.any() and (ordered := np.sort(counts[is_sound])).size > 1:
        is_sound &= ~near_1970 | (np.diff(ordered).max() <= max(np.ptp(ordered) / 2, 4e7 * _A_SECOND[unit]))
    counts = np.where(is_sound, counts, 0)
    if counts.dtype.kind == "f":
        counts, unit = np.round(counts * (1e6 / _A_SECOND[unit])), "us"
    return np.where(
        is_sound, counts.astype(np.int64).view(f"datetime64[{unit}]"), np.array("NaT", f"datetime64[{unit}]")
    )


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
