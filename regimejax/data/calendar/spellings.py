"""The ways of writing one date that cannot be mistaken for a number."""

import re
from contextlib import suppress
from datetime import date
from typing import NamedTuple

from regimejax.data.calendar.clocks import CLOCK_START, day_of_digits, parse_clock

# Not calendar.month_name, which follows the locale.
_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}

# Not NFKC, which would turn a superscript footnote mark into one more digit.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TO_ASCII |= dict.fromkeys((0x2010, 0x2011, 0x2012, 0x2013, 0x2212), ord("-"))
_TO_ASCII |= dict.fromkeys((0xA0, 0x2009, 0x202F), ord(" "))
_TO_ASCII[0x2019] = ord("'")

_CLOCK_START = re.compile(CLOCK_START, re.ASCII)
_WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? ")
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_PARTS = {
    "Y": r"(?P<year>\d{4})",
    "y": r"(?P<year>\d{4}|\d\d)",
    "m": r"(?P<month>\d\d?)",
    "b": r"(?P<name>[a-z]{3,9})\.?",
    "d": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "q": r"(?P<quarter>[1-4])",
    "s": r"[-/. ]?",
}
_SPELLINGS = [
    (re.compile(pattern.format(**_PARTS), re.ASCII), doubt)
    for pattern, doubt in (
        (r"{Y}[-/.]{m}[-/.]{d}", ""),
        (r"{Y}年{m}月(?:{d}日)?", ""),
        (r"{d}[-/.] ?{m}[-/.] ?{y}", "order"),
        (r"{Y}[-/](?P<month>\d\d)", ""),
        (r"{Y}[-/:]{m}", "period"),
        (r"{Y}[-: ]?m{m}", ""),
        (r"{m}[-/]{Y}", "period"),
        (r"{Y}[-/:. ]?[qt]0?{q}", ""),  # T is for trimestre
        (r"{Y} \[yr\d{{4}}\]", ""),  # the World Bank's DataBank
        (r"q{q}{s}{y}", ""),
        (r"{q}q{s}{y}", ""),
        (r"{Y}[-: ](?P<quarter>i|ii|iii|iv)", ""),
        (r"{Y}[- ]?[hs](?P<half>[12])", ""),
        (r"{Y}-?w(?P<week>\d\d)", ""),
        (r"{d}\.?{s}{b},?{s}{y}", ""),
        (r"{b}{s}{d}(?:, ?|[-/ ]){y}", ""),
        (r"{b},?{s}{Y}", ""),
        # With a hyphen only: "Dec 10" is a decile in French's files.
        (r"{b}-{y}", ""),
        (r"{Y}{s}{b}(?:[-/ ]{d})?", ""),
    )
]


class Parts(NamedTuple):
    """The fields of a date as written, which need not exist in the calendar."""

    year: int
    month: int = 1
    day: int = 1
    # What only the whole column can settle: "order" if day and month may be the other way round,
    # "period" if the month may be a quarter.
    doubt: str = ""
    # The most days in the period that is spelled, or 0 for an instant.
    days: int = 1


def to_ascii(cell: str) -> str:
    """`cell` with typographic and full-width digits, signs and spaces replaced by plain ones."""
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def parse_date(text: str) -> Parts | None:
    """The fields of the date that `text` spells, with or without a time of day, or None."""
    if len(text) > 80 or text.isdigit():
        return None
    if day := day_of_digits(text):
        digits = re.sub(r"\D", "", day)
        return Parts(int(digits[:4]), int(digits[4:6]), int(digits[6:]), days=0)
    if clock := _CLOCK_START.search(text):
        parts = _parse_day(text[: clock.start()]) if parse_clock(text[clock.start() :]) else None
        return parts and parts._replace(days=0)
    return _parse_day(text)


def _parse_day(text: str) -> Parts | None:
    text = _WEEKDAY.sub("", text.lower())
    for pattern, doubt in _SPELLINGS:
        if (match := pattern.fullmatch(text)) and (parts := _fields(match.groupdict())):
            return parts._replace(doubt=doubt)
    return None


def _fields(found: dict[str, str]) -> Parts | None:
    year = int(found["year"])
    if "week" in found:
        with suppress(ValueError):
            return Parts(*date.fromisocalendar(year, int(found["week"]), 1).timetuple()[:3], days=7)
        return None
    if "half" in found:
        return Parts(year, 6 * int(found["half"]) - 5, days=184)
    if "quarter" in found:
        return Parts(year, 3 * (_ROMAN.get(found["quarter"]) or int(found["quarter"])) - 2, days=92)
    if "month" not in found and "name" not in found:
        return Parts(year, days=366)
    month = MONTHS.get(found["name"]) if "name" in found else int(found["month"])
    if month is None:
        return None
    return Parts(year, month, int(found["day"])) if found.get("day") else Parts(year, month, days=31)
