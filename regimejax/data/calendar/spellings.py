"""The ways of writing one date that cannot be mistaken for a number."""

import re
from datetime import timedelta
from typing import NamedTuple

# Not calendar.month_name, which follows the locale.
_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}

# Not NFKC, which would turn a superscript footnote mark into one more digit.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TO_ASCII |= dict.fromkeys((0x2010, 0x2011, 0x2012, 0x2013, 0x2212), ord("-"))
_TO_ASCII |= dict.fromkeys((0xA0, 0x2009, 0x202F), ord(" "))
_TO_ASCII[0x2019] = ord("'")

_TIME = re.compile(
    r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(am|pm)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$", re.ASCII
)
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
        (r"{Y}[-/:. ]?q{q}", ""),
        (r"{Y} \[yr\d{{4}}\]", ""),  # the World Bank's DataBank
        (r"q{q}{s}{y}", ""),
        (r"{q}q{s}{y}", ""),
        (r"{Y}[-: ](?P<roman>i|ii|iii|iv)", ""),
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
    time: timedelta = timedelta()
    # What only the whole column can settle: "order" if day and month may be the other way round,
    # "period" if the month may be a quarter.
    doubt: str = ""


def to_ascii(cell: str) -> str:
    """`cell` with typographic and full-width digits, signs and spaces replaced by plain ones."""
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def parse_date(text: str) -> Parts | None:
    """The fields of the date that `text` spells, or None. A time zone is dropped, keeping the clock time."""
    if len(text) > 48:
        return None
    text, time = text.lower(), timedelta()
    if ":" in text and (clock := _TIME.search(text)):
        hours = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        minutes, seconds = int(clock[2]), float(clock[3] or 0)
        if hours > 24 or minutes > 59 or seconds >= 60:
            return None
        text, time = text[: clock.start()], timedelta(hours=hours, minutes=minutes, seconds=seconds)
    for pattern, doubt in _SPELLINGS:
        if match := pattern.fullmatch(text):
            fields = match.groupdict()
            if "name" in fields:
                if fields["name"] not in MONTHS:
                    continue
                month = MONTHS[fields["name"]]
            elif "roman" in fields:
                month = 3 * ("i", "ii", "iii", "iv").index(fields["roman"]) + 1
            else:
                month = 3 * int(fields["quarter"]) - 2 if "quarter" in fields else int(fields.get("month", 1))
            return Parts(int(fields["year"]), month, int(fields.get("day") or 1), time, doubt)
    return None
