"""The ways of writing a time of day, alone or after a date."""

import re
from typing import NamedTuple

# Python and Arrow both read these two patterns.
CLOCK_START = r"(?i)(?:t|,? |_)\d\d?(?::\d\d|[- ]?[ap]\.?m)"
ISO_ZONE = r"(?:Z|[-+]\d\d(?::?\d\d)?)$"
# A clock without colons follows only a day of digits, as in 20240102 093000, since "31 Jan 1990" holds none.
_DAY_OF_DIGITS = re.compile(r"((?:19|20)\d\d([-/.]?)(?:0[1-9]|1[0-2])\2[0-3]\d)(?:[tT ;_-]\d\d:?\d\d|\d\d)", re.ASCII)
_CLOCK = re.compile(
    r"(?:[t;_-]|,? )?(?P<hour>\d\d?(?=\D|$)|\d\d)"
    r"(?:(?P<colon>:?)(?P<minute>[0-5]\d)(?:(?P=colon)(?P<second>[0-5]\d)(?:[.,: ]?(?P<fraction>\d{1,12}))?)?)?"
    r"(?:[- ]?(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|utc|msk|uhr|[a-z]{1,4}t|[a-z]+/[a-z_/]+)?"
    r" ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?: ?[(\[].*[)\]])?",
    re.ASCII,
)
# Hours east of Greenwich, for the names that tell apart the hour which a clock shows twice in autumn.
_ZONES = {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"bst": 1, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11}


class Clock(NamedTuple):
    nanoseconds: int
    """Since midnight."""
    offset: int
    """Of its zone from UTC, in minutes, or 0 if none is known."""


def day_of_digits(text: str) -> str:
    """The day in a time such as 20240102093000 or 2024-01-02T0930, or "" for any other text."""
    match = _DAY_OF_DIGITS.match(text)
    return match[1] if match and parse_clock(text[match.end(1) :]) else ""


def parse_clock(text: str) -> Clock | None:
    """The time of day that `text` spells, or None."""
    if (match := _CLOCK.fullmatch(text.lower())) is None:
        return None
    hour, _, minute, second, fraction, half, zone, sign, hours, minutes = match.groups("")
    elapsed = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    if elapsed > 24:
        return None
    seconds = 3600 * elapsed + 60 * int(minute or 0) + int(second or 0)
    offset = 60 * _ZONES.get(zone, 0)
    if sign:
        offset = int(sign + "1") * (60 * int(hours) + int(minutes or 0))
    return Clock(seconds * 10**9 + int(fraction[:9].ljust(9, "0")), offset)
