"""A single cell, and what it holds: nothing, a number, a date or text."""

import re
from collections.abc import Iterable
from datetime import date
from enum import Enum

from regimejax.data.calendar.spellings import parse_date, to_ascii

# Eurostat writes ":", the World Bank "..", the Federal Reserve "ND" and Bloomberg "#N/A N/A".
_MARKERS = {"", ".", "..", "...", ":", "-", "--", "\u2013", "\u2014"}
_MARKERS |= {"na", "n/a", "n.a.", "nan", "nd", "null", "none", "<na>", "#n/a", "#na", "#n/a n/a"}

_CURRENCY = re.compile(r"^([-+(]?)[$€£¥] ?| ?[$€£¥](?=\)?$)")
_DIGITS = {
    decimal: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{decimal}](?P<fraction>{fraction}))?(?:(?:[eE]|[dD](?=[-+]))(?P<power>[-+]?\d{{1,4}}))?",
        re.ASCII,
    )
    for decimal, other, fraction in ((".", ",", r"\d*"), (",", ".", r"\d+"))
}
_NEGATIVE = re.compile(r"^(?:\((.*)\)|(.*)-)$")
_SIMPLE = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
# No small "m" or "b", which are also metres, months and the flags of statistical offices.
_SUFFIX = re.compile(r"(?<=\d) ?([kKMBT]|mn|bn)$")
_POWERS = {"k": 3, "K": 3, "M": 6, "mn": 6, "B": 9, "bn": 9, "T": 12}
DECIMAL_NUMBER = re.compile(r"\d[.,]\d")
_INFINITY = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)

Kind = Enum("Kind", "MISSING NUMBER DATE TEXT")
VALUES = (Kind.NUMBER, Kind.DATE)


class Stored(str):
    """The digits of a number that a file stores as a number, so that its point is a decimal point."""


class Flawed(str):
    """A cell that cannot be trusted as a number, whatever it shows. It matters only in a column that is read."""

    problem: str

    def __new__(cls, text: str, problem: str) -> "Flawed":
        cell = super().__new__(cls, text)
        cell.problem = problem
        return cell


class Kinds(dict[str, Kind]):
    """The kind of any cell, remembered because cells repeat."""

    def __init__(self, missing: Iterable[str] = ()) -> None:
        super().__init__()
        self.markers = _MARKERS | {marker.strip().lower() for marker in missing}
        # A number that marks a gap still shows that its row holds data.
        self.gaps = {marker for marker in self.markers if parse_number(marker, ".") is None}

    def __missing__(self, cell: str) -> Kind:
        if _SIMPLE.fullmatch(cell):
            kind = Kind.NUMBER
        elif cell.lower() in self.gaps:
            kind = Kind.MISSING
        elif ":" not in cell and (parse_number(cell, ".") is not None or parse_number(cell, ",") is not None):
            # "3M" and "10K" are more often names than numbers, so only their column can make them numbers.
            kind = Kind.TEXT if has_suffix(cell) and "." not in cell and "," not in cell else Kind.NUMBER
        else:
            kind = Kind.DATE if parse_date(to_ascii(cell)) else Kind.TEXT
        self[cell] = kind
        return kind


def mostly(flags: Iterable[object]) -> bool:
    found = [bool(flag) for flag in flags]
    return sum(found) > len(found) / 2


def has_suffix(cell: str) -> bool:
    return _SUFFIX.search(cell.rstrip(")")) is not None


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of `cell` with `decimal` as its decimal mark, or None if it is not a number that way."""
    text = _CURRENCY.sub(lambda match: match[1] or "", to_ascii(cell), count=1)
    if _INFINITY.fullmatch(text):
        return float("inf")
    text = _NEGATIVE.sub(r"-\1\2", text)
    sign, text, power = (text[0], text[1:], 0) if text.startswith(("-", "+")) else ("", text, 0)
    if text.endswith("%"):
        text, power = text[:-1].rstrip(), -2
    elif suffix := _SUFFIX.search(text):
        text, power = text[: suffix.start()], _POWERS[suffix[1]]
    match = _DIGITS[decimal].fullmatch(text)
    if match is None or not (match["whole"] or match["fraction"]):
        return None
    whole = match["whole"].replace(match["group"] or " ", "")
    # Moving the exponent gives the float nearest to 0.0129 for 1.29%, which dividing need not.
    power += int(match["power"] or 0)
    return float(f"{sign}{whole}.{match['fraction'] or ''}e{power}")


def cell_text(value: object) -> str:
    """A stored value as text that gives the same value back."""
    if isinstance(value, int | float):
        return str(value).upper() if isinstance(value, bool) else Stored(str(value).removesuffix(".0"))
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else " ".join(str(value).split())


def quote(text: str) -> str:
    """`text` in quotes, short enough for a message of one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
