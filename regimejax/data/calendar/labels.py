"""The times that an index's labels stand for, and how to write later times in the same way."""

import contextlib
import re
import warnings
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int
from pandas.tseries.api import guess_datetime_format

from regimejax.data.calendar.numeric import unix_unit
from regimejax.data.calendar.parsing import first_repeat, parse_dates
from regimejax.data.calendar.spellings import parse_date, to_ascii
from regimejax.data.calendar.steps import DAY

_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", re.ASCII)
_PATTERNS = ("%Y-%m-%d", "%Y-%m", "%Y/%m", "%YM%m", "%b %Y", "%B %Y", "%b-%y", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y")
_FEWEST_DAY_COUNTS = 20  # fewer numbers can miss every weekend by chance


class Times(NamedTuple):
    """What an index says of time."""

    points: pd.Index | None
    """A DatetimeIndex for dates, the numbers themselves for other numbers, and None for mere names."""
    spell: Callable[[Any], pd.Index] = lambda points: points
    """From later points to their labels."""
    doubt: str = ""
    """Why labels that seem to be dates could not be read."""

    @property
    def dates(self) -> pd.DatetimeIndex | None:
        return self.points if isinstance(self.points, pd.DatetimeIndex) else None

    @property
    def is_dated(self) -> bool:
        """Whether the labels are dates or years, as opposed to names or the numbers of rows."""
        if self.points is None or self.points.dtype.kind not in "iuf":
            return self.dates is not None
        return bool(self.points.min() >= 1600 and self.points.max() <= 2100)


def _from_fields(year: Int[np.ndarray, " rows"], month: Int[np.ndarray, " rows"], day: Any) -> pd.DatetimeIndex | None:
    if not ((year >= 1200) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1)).all():
        return None
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1) * DAY
    return pd.DatetimeIndex(days) if (days.astype("datetime64[M]") == months).all() else None


def _counts_days(values: Int[np.ndarray, " rows"]) -> bool:
    """Whether unevenly spaced numbers, as days since 1970, are all weekdays or all at the turn of a month."""
    if len(values) < _FEWEST_DAY_COUNTS or np.abs(values).max() > 40_000 or np.ptp(np.diff(values)) == 0:
        return False
    dates = pd.DatetimeIndex(values.astype("datetime64[D]"))
    return bool((dates.day_of_week < 5).all() or dates.is_month_start.all() or dates.is_month_end.all())


def _from_numbers(index: pd.Index) -> Times:
    def labels(values: Any) -> pd.Index:
        return pd.Index(values).astype(index.dtype)

    if isinstance(index, pd.RangeIndex) and index.start < 10_000:
        return Times(index)
    values = index.to_numpy(dtype=float if index.dtype.kind == "f" else np.int64)
    if (values != np.round(values)).any() or np.abs(values).max() > 4e18:
        return Times(pd.Index(values))
    values = values.astype(np.int64)
    if (dates := _from_fields(values // 10_000, values // 100 % 100, values % 100)) is not None:
        return Times(dates, lambda later: labels(10_000 * later.year + 100 * later.month + later.day))
    if (dates := _from_fields(values // 100, values % 100, 1)) is not None:
        return Times(dates, lambda later: labels(100 * later.year + later.month))
    if len(values) > 4 and (dates := _from_fields(values // 10, 3 * (values % 10) - 2, 1)) is not None:
        return Times(dates, lambda later: labels(10 * later.year + later.quarter))
    if unit := unix_unit(values.max()) or ("D" if _counts_days(values) else None):
        kind = f"datetime64[{unit}]"
        return Times(pd.DatetimeIndex(values.astype(kind)), lambda later: labels(later.to_numpy(kind).astype(np.int64)))
    return Times(pd.Index(values), labels)


def _read_text(texts: list[str]) -> pd.DatetimeIndex | None:
    """The dates, or None if the labels are not dates. Labels that seem to be and cannot be read raise ValueError."""
    if _ISO_DAY.fullmatch(texts[0]):
        with contextlib.suppress(ValueError):
            return pd.to_datetime(texts, format="ISO8601")
    some = texts[:: len(texts) // 20 + 1]
    if 2 * sum(parse_date(to_ascii(text)) is not None for text in some) <= len(some):
        return _read_by_pandas(texts)

    def cite(row: int) -> str:
        return f"{texts[row]!r} in row {row}"

    def read(dayfirst: bool | None) -> pd.DatetimeIndex:
        if (dates := parse_dates(pa.array(texts), cite, dayfirst)).has_duplicates:
            raise ValueError(first_repeat(dates, cite))
        return dates

    try:
        return read(None)
    except ValueError as error:
        if "dayfirst" not in str(error):
            raise
    readings = [read(True), read(False)]
    rising = [each for each in readings if each.is_monotonic_increasing]
    # If the order is sound either way, the step is not known.
    return (rising or readings)[0] if len(rising) < 2 else None


def _pattern_of(text: str) -> str | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that the day comes first
        return guess_datetime_format(text)


def _read_by_pandas(texts: list[str]) -> pd.DatetimeIndex | None:
    """Rarer spellings, such as those with the year after the time of day."""
    pattern = _pattern_of(texts[0]) if re.search(r"\d{4}", texts[0]) else None
    if pattern is None or "%Y" not in pattern or "%d" not in pattern:
        return None
    return pd.to_datetime(texts, format=pattern, utc="%z" in pattern)


def _text_like(texts: list[str], dates: pd.DatetimeIndex) -> Callable[[pd.DatetimeIndex], pd.Index]:
    """A way to write dates that gives the last labels back. Failing that, they stay timestamps."""
    texts, dates = texts[-40:], dates[-40:]
    if [f"{date.year}Q{date.quarter}" for date in dates] == texts:
        return lambda later: pd.Index([f"{date.year}Q{date.quarter}" for date in later])
    for pattern in filter(None, (*_PATTERNS, _pattern_of(texts[-1]))):
        if list(dates.strftime(pattern)) == texts:
            return lambda later: later.strftime(pattern)
    return lambda later: later


def _from_text(index: pd.Index) -> Times:
    texts = [text.strip() for text in index.tolist()]
    if all(text.isascii() and text.isdigit() and len(text) < 20 for text in texts):
        numbers = _from_numbers(pd.Index([min(int(text), 2**62) for text in texts]))
        return (
            Times(numbers.points, lambda later: numbers.spell(later).astype(str)) if numbers.is_dated else Times(None)
        )
    try:
        dates = _read_text(texts)
    except ValueError as error:
        return Times(None, doubt=str(error).splitlines()[0].partition(";")[0])
    return Times(None) if dates is None else Times(dates, _text_like(texts, dates))


def _from_objects(index: pd.Index) -> Times:
    """Python's dates and times, and Arrow's."""
    labels = np.asarray(index, dtype=object)
    if not isinstance(labels[0], datetime | np.datetime64):
        return Times(pd.DatetimeIndex(labels), lambda later: pd.Index(later.date, dtype=index.dtype))
    zone = getattr(labels[-1], "tzinfo", None)
    dates = pd.DatetimeIndex(labels) if zone is None else pd.to_datetime(labels, utc=True).tz_convert(zone)
    return Times(dates, lambda later: pd.Index(later, dtype=index.dtype))


def times_of(index: pd.Index) -> Times:
    """Recognise the labels of an index that has none missing."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return Times(index)
    if isinstance(index, pd.PeriodIndex):
        return Times(index.to_timestamp(), lambda later: later.to_period(index.freq))
    if isinstance(index, pd.MultiIndex) or not len(index):
        return Times(None)
    if isinstance(index, pd.CategoricalIndex):
        return times_of(pd.Index(index.tolist()))
    if index.dtype.kind in "iuf":
        return _from_numbers(index)
    if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime", "datetime64"):
        return _from_objects(index)
    if index.inferred_type == "string":
        return _from_text(index)
    if index.inferred_type in ("integer", "period"):
        return times_of(pd.Index(index.tolist()))
    return Times(None)
