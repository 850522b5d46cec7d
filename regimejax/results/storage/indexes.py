"""Labels and indexes as JSON."""

import contextlib
import datetime
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from regimejax.data.calendar.labels import times_of


def encode_label(label: Any) -> Any:
    """A row or column label. Types other than these become text."""
    if isinstance(label, np.generic) and not isinstance(label, np.datetime64):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [encode_label(part) for part in label]
    if isinstance(label, pd.Period):
        return {"period": label.ordinal, "freq": label.freqstr}
    if isinstance(label, datetime.date):
        return {"timestamp" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    return str(label)


def decode_label(value: Any) -> Any:
    match value:
        case list():
            return tuple(map(decode_label, value))
        case {"period": ordinal, "freq": frequency}:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case {"timestamp": text}:
            return pd.Timestamp(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
    return value


_OWN_CALENDARS = {
    kind.__name__: kind
    for kind in (
        pd.offsets.CustomBusinessDay,
        pd.offsets.CustomBusinessMonthBegin,
        pd.offsets.CustomBusinessMonthEnd,
        pd.offsets.CustomBusinessHour,
        pd.offsets.BusinessHour,
    )
}


def _encode_calendar(freq: Any) -> dict[str, Any] | None:
    """The working days, holidays and hours of a frequency that has its own."""
    if type(freq) not in _OWN_CALENDARS.values():
        return None
    settings = {"n": freq.n}
    if (days := getattr(freq, "calendar", None)) is not None:
        settings |= {
            "weekmask": "".join("1" if works else "0" for works in days.weekmask),
            "holidays": [str(day) for day in days.holidays],
        }
    if isinstance(freq, pd.offsets.BusinessHour):
        settings |= {end: [f"{time:%H:%M}" for time in getattr(freq, end)] for end in ("start", "end")}
    return {"class": type(freq).__name__, "settings": settings}


def _with_frequency(index: pd.DatetimeIndex, description: dict[str, Any]) -> pd.DatetimeIndex:
    if (calendar := description.get("calendar")) is None:
        return pd.DatetimeIndex(index, freq=description["freq"])
    with contextlib.suppress(ValueError):  # pandas lets an index keep a frequency that it then fails to confirm
        return pd.DatetimeIndex(index, freq=_OWN_CALENDARS[calendar["class"]](**calendar["settings"]))
    return index


def _frequency_name(index: pd.DatetimeIndex) -> str | None:
    """The frequency, if its name is enough to rebuild it. A holiday calendar's is not."""
    try:
        return index.freqstr if pd.tseries.frequencies.to_offset(index.freqstr) == index.freq else None
    except ValueError:
        return None


def _zone_name(index: pd.DatetimeIndex) -> str:
    """A name from which pandas can rebuild the time zone, or UTC, which keeps the instants, if there is none."""
    text = str(index.tz)
    for name in filter(None, (text, text.partition("zoneinfo/")[2].rstrip("')"))):
        with contextlib.suppress(KeyError, ValueError, OSError):
            index[:0].tz_convert(name)
            return name
    return "UTC"


def encode_index(index: pd.Index) -> tuple[dict[str, Any], Shaped[np.ndarray, " values"]]:
    """A description, and the values that go with it."""
    names = {"names": [encode_label(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        return names | {"kind": "range"}, np.array([index.start, index.stop, index.step])
    if isinstance(index, pd.PeriodIndex):
        return names | {"kind": "period", "freq": index.freqstr}, index.asi8
    if index.dtype.kind == "M" and isinstance(index[0], datetime.datetime):
        index = times_of(index).dates  # Arrow's timestamps become pandas' own
        zone = None if index.tz is None else _zone_name(index)
        frequency = None if zone == "UTC" != str(index.tz) else _frequency_name(index)
        naive = index if zone is None else index.tz_convert(None)
        calendar = None if frequency is not None else _encode_calendar(index.freq)
        return names | {"kind": "datetime", "freq": frequency, "calendar": calendar, "zone": zone}, naive.to_numpy()
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufm":
        return names | {"kind": "numbers"}, index.to_numpy()
    return names | {"kind": "labels", "labels": [encode_label(label) for label in index]}, np.zeros(0)


def decode_index(description: dict[str, Any], values: Shaped[np.ndarray, " values"]) -> pd.Index:
    match description["kind"]:
        case "range":
            index = pd.RangeIndex(*values.tolist())
        case "period":
            index = pd.PeriodIndex.from_ordinals(values, freq=description["freq"])
        case "datetime":
            index = pd.DatetimeIndex(values)
            if description["zone"] is not None:
                index = index.tz_localize("UTC").tz_convert(description["zone"])
            index = _with_frequency(index, description)
        case "numbers":
            index = pd.Index(values)
        case _:
            index = pd.Index([decode_label(label) for label in description["labels"]])
    return index.set_names([decode_label(name) for name in description["names"]])
