"""Whether a sample of a column's cells holds dates, and for periods of what length."""

from itertools import pairwise

import numpy as np

from regimejax.data.calendar.clocks import day_of_digits
from regimejax.data.calendar.numeric import CALENDAR_STEPS, COMPACT, DOTTED, SERIAL, compact_date, unit_of_counts
from regimejax.data.calendar.spellings import parse_date, to_ascii

FREQUENCIES = {366: "annual", 184: "half-yearly", 92: "quarterly", 31: "monthly", 7: "weekly", 1: "daily"}
"""By the most days in a period."""


def _most(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def days_in(cell: str) -> int:
    """The most days in the period that a cell spells: 0 for an instant, or if it does not say."""
    parts = parse_date(to_ascii(cell)) or compact_date(cell)
    return parts.days if parts else 0


def mixed_lengths(cells: list[str]) -> list[int] | None:
    """The `days_in` each cell, if they are several series: not one with a damaged date or a change of spelling."""
    found = [parse_date(to_ascii(cell)) or compact_date(cell) for cell in cells]
    periods = {(part.days, part[:3]) for part in found if part and part.days}
    common = [days for days in FREQUENCIES if sum(length == days for length, _ in periods) > 1]
    overlap = len({start for _, start in periods}) < len(periods)
    return [part.days if part else 0 for part in found] if len(common) > 1 and (overlap or 366 in common) else None


def may_be_dates(numbers: list[str]) -> bool:
    """Whether numbers have a form of dates, which is enough under a name such as "date"."""
    forms = (COMPACT.fullmatch, DOTTED.fullmatch, SERIAL.fullmatch, day_of_digits)
    return _most([any(form(cell) for form in forms) for cell in numbers]) or bool(unit_of_counts(numbers))


def are_times(numbers: list[str]) -> bool:
    """Whether numbers are times under any name: counts since 1970 that step as a clock does, or 202401020930."""
    return bool(unit_of_counts(numbers, by_steps=True)) or (len(set(numbers)) > 3 and all(map(day_of_digits, numbers)))


def run_as_dates(numbers: list[str], is_named: bool) -> bool:
    """Whether a first column runs as years, months or days do. One without a name needs less to show it."""
    values = [int(float(cell)) for cell in numbers if COMPACT.fullmatch(cell)]
    steps = [later - earlier for earlier, later in pairwise(values)]
    if 2 * len(values) <= len(numbers):
        return False
    if values[0] < 10_000:
        return _most([abs(step) == 1 for step in steps]) or (not is_named and len(set(steps)) <= 1)
    is_calendar = _most([n < 10_000 or 1 <= (n if n < 10**6 else n // 100) % 100 <= 12 for n in values])
    # Twenty amounts do not all end in a month by chance, but a few may.
    return is_calendar and (not is_named or len(values) >= 20 or _most([abs(step) <= 100 for step in steps]))


def step_evenly(numbers: list[str]) -> bool:
    """Whether two or more years, months or days in digits run one way, mostly by the same step."""
    steps = [float(later) - float(earlier) for earlier, later in pairwise(numbers)]
    usual = min(steps, key=abs)
    if len(steps) == 1:
        return abs(usual) == 1
    return all(step * usual > 0 for step in steps) and _most([step == usual for step in steps])


def step_as_days(numbers: list[str]) -> bool:
    """Whether a first column steps as a spreadsheet's days do."""
    steps = np.abs(np.diff([int(cell) for cell in numbers if len(cell) == 5 and cell.isdecimal()]))
    return len(steps) >= max(3, len(numbers) / 2) and _most(np.isin(steps, CALENDAR_STEPS).tolist())


def are_dotted_periods(numbers: list[str]) -> bool:
    """Whether numbers are the months or quarters of several years, as 1990.03 and 1990.25 are."""
    if not all(DOTTED.fullmatch(cell) or COMPACT.fullmatch(cell) for cell in numbers):
        return False
    return 2 <= len({cell[4:] for cell in numbers}) <= min(12, len(set(numbers)) / 2)
