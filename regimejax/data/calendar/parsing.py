"""Reading a whole column of dates and times at once. Python sees only each distinct day and time of day."""

from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Shaped

from regimejax.data.arrow import only_where
from regimejax.data.calendar.clocks import CLOCK_START, ISO_ZONE, Clock, day_of_digits, parse_clock
from regimejax.data.calendar.days import not_a_date, parse_days
from regimejax.data.calendar.numeric import COUNT, are_serial, since_1970, unit_of_counts
from regimejax.data.calendar.spellings import to_ascii
from regimejax.data.calendar.written import EXCEL_EPOCH, Cite


class _Times(NamedTuple):
    local: Shaped[np.ndarray, " rows"]
    utc: Shaped[np.ndarray, " rows"] | None = None


def parse_dates(
    cells: pa.Array, cite: Cite, dayfirst: bool | None, epoch: datetime = EXCEL_EPOCH, clocks: pa.Array | None = None
) -> pd.DatetimeIndex:
    """The time of each row, from text, numbers or timestamps, and from the times of day in `clocks` if there are any.

    Times are as the local clock shows them, unless it went back among them. Then they are in UTC, and say so.
    """
    if cells.null_count:
        raise not_a_date(cite(pc.index(cells.is_null(), True).as_py()), is_empty=True)
    times = _stored(cells) or _iso(cells) or _counted(cells, cite) or _spelled(cells, cite, dayfirst, epoch)
    local, utc = times if clocks is None else _at(times.local, clocks, cite)
    if utc is not None:
        order = np.argsort(utc, kind="stable")
        if (np.sign(np.diff(utc[order]).view(np.int64)) != np.sign(np.diff(local[order]).view(np.int64))).any():
            return _index(utc).tz_localize("UTC")
    return _index(local)


def first_repeat(dates: pd.DatetimeIndex, cite: Cite) -> str:
    row = int(dates.duplicated().argmax())
    return f"{cite(row)} repeats the date of {cite(int((dates == dates[row]).argmax()))}"


def _index(times: Shaped[np.ndarray, " rows"]) -> pd.DatetimeIndex:
    """In microseconds, unless that would lose digits."""
    is_finer = times.dtype == "datetime64[ns]" and (times.view(np.int64) % 1000).any()
    return pd.DatetimeIndex(times if is_finer else times.astype("datetime64[us]", copy=False), copy=False)


def _stored(cells: pa.Array) -> _Times | None:
    if not pa.types.is_timestamp(cells.type):
        return None
    values = np.asarray(cells)
    if cells.type.tz is None:
        return _Times(values)
    return _Times(pd.DatetimeIndex(cells.to_pandas()).tz_localize(None).to_numpy(), values)


def _iso(cells: pa.Array) -> _Times | None:
    if not _is_text(cells):
        return None
    for unit in ("us", "ns"):
        # A cast that fails is slow, so the first cell is tried alone.
        with suppress(pa.ArrowInvalid):
            cells[:1].cast(pa.timestamp(unit))
            return _Times(np.asarray(cells.cast(pa.timestamp(unit))))
        with suppress(pa.ArrowInvalid):
            cells[:1].cast(pa.timestamp(unit, "UTC"))
            utc = np.asarray(cells.cast(pa.timestamp(unit, "UTC")))
            return _Times(np.asarray(pc.replace_substring_regex(cells, ISO_ZONE, "").cast(pa.timestamp(unit))), utc)
    return None


def _is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def _whole(cells: pa.Array) -> pa.Array:
    """As integers if they all are, which keep every digit."""
    with suppress(pa.ArrowInvalid):
        cells[:100].cast(pa.int64())
        return cells.cast(pa.int64())
    return cells.cast(pa.float64(), safe=False)


def _some(cells: pa.Array) -> list[str]:
    """Runs of neighbours from all over the column."""
    starts = range(0, len(cells), max(20, len(cells) // 20))
    return [str(cell).removesuffix(".0") for start in starts for cell in cells[start : start + 20].to_pylist()]


def _counted(cells: pa.Array, cite: Cite) -> _Times | None:
    some = _some(cells)
    if all(map(day_of_digits, some)) or (unit := unit_of_counts(some)) is None:
        return None
    if _is_text(cells):
        cells = only_where(cells, pc.match_substring_regex(cells, f"^(?:{COUNT.pattern})$"))
    times = since_1970(np.asarray(_whole(cells)), unit)
    if np.isnat(times).any():
        raise not_a_date(cite(int(np.isnat(times).argmax())), is_empty=False)
    return _Times(times)


def _spelled(cells: pa.Array, cite: Cite, dayfirst: bool | None, epoch: datetime) -> _Times:
    some = _some(cells)
    days = cells if _is_text(cells) else _whole(cells).cast(pa.string())
    days, clocks = _split(days, some)
    is_serial = are_serial(some)
    whole_days = pc.replace_substring_regex(days, r"^(\d+)[.,]\d+$", r"\1") if is_serial else days
    starts = np.flatnonzero(np.r_[True, np.asarray(pc.not_equal(whole_days[1:], whole_days[:-1]), bool)])
    found = parse_days(whole_days.take(starts).to_pylist(), lambda run: cite(int(starts[run])), dayfirst, epoch)
    local = np.repeat(np.array(found, "datetime64[D]"), np.diff(starts, append=len(days)))
    if is_serial:
        fractions = np.asarray(pc.replace_substring(days, ",", ".").cast(pa.float64())) % 1
        return _Times(local + np.round(86_400 * fractions).astype("timedelta64[s]"))
    return _Times(local) if clocks is None else _at(local, clocks, cite)


def _split(cells: pa.Array, some: list[str]) -> tuple[pa.Array, pa.Array | None]:
    """The days, and the times of day if any cell has one. Those begin at only a few different places."""
    cuts = np.asarray(pc.find_substring_regex(cells, CLOCK_START))
    if day := max(map(day_of_digits, some), key=len):
        cuts = np.where(cuts < 0, len(day), cuts)
    if (cuts < 0).all():
        return cells, None
    # The places count bytes.
    days = whole = cells.cast(pa.large_binary())
    clocks = pc.binary_slice(whole, 0, 0)
    for cut in np.flatnonzero(np.bincount(cuts[(cuts > 0) & (cuts < 80)])).tolist():
        days = pc.if_else(cuts == cut, pc.binary_slice(whole, 0, cut), days)
        clocks = pc.if_else(cuts == cut, pc.binary_slice(whole, cut, 2**30), clocks)
    try:
        return days.cast(pa.large_string()), clocks.cast(pa.large_string())
    except pa.ArrowInvalid:  # cut within a letter, in a cell that is then no date
        return cells, None


def _at(days: Shaped[np.ndarray, " rows"], clocks: pa.Array, cite: Cite) -> _Times:
    distinct = pc.unique(clocks)
    codes = np.asarray(pc.index_in(clocks, distinct))
    found = [parse_clock(to_ascii(text)) if text else Clock(0, 0) for text in distinct.to_pylist()]
    if None in found:
        row = int((codes == found.index(None)).argmax())
        raise ValueError(f"{cite(row)} has {clocks[row].as_py()[:30]!r} for its time of day; correct the row")
    nanoseconds, offsets = np.array(found, np.int64).T
    elapsed = nanoseconds.astype("timedelta64[ns]")
    if not (nanoseconds % 1000).any():
        elapsed = elapsed.astype("timedelta64[us]")
    elif days.min() < np.datetime64("1678") or days.max() >= np.datetime64("2262"):
        raise ValueError(f"{cite(0)} is among times to the nanosecond, which must lie in the years 1678 to 2261")
    local = days + elapsed[codes]
    return _Times(local, local - offsets.astype("timedelta64[m]")[codes] if np.ptp(offsets) else None)
