"""What an index must satisfy, and what may follow it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from regimejax._warnings import warn
from regimejax.data.calendar import steps
from regimejax.data.calendar.labels import Times, times_of
from regimejax.data.calendar.steps import Points, Step

_SHOWN = 30_000  # the last rows, which are all that a step is taken from


def _check_levels(index: pd.MultiIndex, name: str) -> None:
    for level in map(index.get_level_values, range(index.nlevels)):
        times = times_of(level.unique()) if not level.hasnans else Times(None)
        if times.is_dated and times.points is not None and len(times.points) > 1:
            hint = "if its rows are several sequences, pass groups="
            goes_back = (np.diff(level.factorize()[0]) < 0).any()
            if not times.points.is_monotonic_increasing:
                raise ValueError(
                    f"the dates in the index of {name} do not run from oldest to newest; sort the rows, or {hint}"
                )
            if goes_back:
                message = f"the dates in the index of {name} start again, yet it is taken as one series; {hint}"
                warn("unchecked_input", message)
            return


def check_order(index: pd.Index, name: str) -> None:
    """Refuse labels that are missing or repeated, and times that do not rise."""
    if not isinstance(index, pd.MultiIndex) and index.hasnans:
        raise ValueError(f"the index of {name} has missing labels; drop those rows or give them their dates")
    if not index.is_unique:
        raise ValueError(
            f"the index of {name} repeats {index[index.duplicated()][0]}; keep one row for each period, "
            "or if the rows are several sequences pass groups="
        )
    if isinstance(index, pd.MultiIndex):
        return _check_levels(index, name)
    points, _, doubt = times_of(index)
    if doubt:
        message = f"the index of {name} seems to hold dates, but {doubt}, so the order of the rows is unchecked"
        warn("unchecked_input", f"{message}; correct it, or convert it with pandas.to_datetime")
    if points is None or points.is_monotonic_increasing:
        return None
    row = int(np.argmax(points[1:] < points[:-1])) + 1
    # Text does not sort as its dates do.
    remedy = "call sort_index() first"
    if not index[points.argsort()].is_monotonic_increasing:
        remedy = "reverse it with .iloc[::-1]" if points.is_monotonic_decreasing else "convert it to dates and sort it"
    raise ValueError(
        f"the index of {name} is not sorted from oldest to newest, as {index[row]} follows {index[row - 1]}; {remedy}"
    )


def _clock(dates: pd.DatetimeIndex) -> Points:
    return dates.tz_localize(None).to_numpy()


def _instants(dates: pd.DatetimeIndex) -> Points:
    return _clock(dates if dates.tz is None else dates.tz_convert("UTC"))


class _Pattern(NamedTuple):
    """A step, and the form in which it takes points: "numbers", "days", "clock" or "instants"."""

    step: Step | None
    form: str

    @classmethod
    def of(cls, points: pd.Index) -> "_Pattern":
        if not isinstance(points, pd.DatetimeIndex):
            return cls(steps.counting_step(points.to_numpy()), "numbers")
        if points.freq is not None and len(points) < 8:
            points = pd.date_range(end=points[-1], periods=8, freq=points.freq, unit=points.unit)
        days = _clock(points).astype("datetime64[D]")
        if np.diff(days).all():
            return cls(steps.daily_step(days), "days")
        step, on_clock = steps.intraday_step(_clock(points), _instants(points))
        return cls(step, "clock" if on_clock else "instants")

    def taken(self, points: Any) -> Points:
        if self.form == "numbers":
            return points.to_numpy()
        if self.form == "instants":
            return _instants(points)
        return _clock(points).astype("datetime64[D]") if self.form == "days" else _clock(points)

    def after(self, points: Any, periods: int) -> pd.Index | None:
        if self.step is None:
            return None
        later = self.step.after(self.taken(points[-1:])[0], periods)
        if self.form == "numbers":
            return pd.Index(later)
        if self.form == "days":
            later = later + (_clock(points[-1:]) - self.taken(points[-1:]))
        dates = pd.DatetimeIndex(later).as_unit(points.unit)
        if self.form == "instants" and points.tz is not None:
            return dates.tz_localize("UTC").tz_convert(points.tz)
        return dates.tz_localize(points.tz, ambiguous=np.ones(periods, bool), nonexistent="shift_forward")


def following(index: pd.Index, periods: int) -> pd.Index | None:
    """The labels of the next periods, or None if the index has no pattern to follow."""
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
        return pd.date_range(index[-1], periods=periods + 1, freq=index.freq, name=index.name, unit=index.unit)[1:]
    times = times_of(index[-_SHOWN:])
    if isinstance(index, pd.RangeIndex) and times.dates is None:
        step = index.step if len(index) > 1 else 1
        return pd.RangeIndex(index[-1] + step, index[-1] + step * (periods + 1), step, name=index.name)
    later = None if times.points is None else _Pattern.of(times.points).after(times.points, periods)
    if later is not None:
        return times.spell(later).rename(index.name)
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=periods, name=index.name)
    return None


def spelled_like(index: pd.Index, later: pd.Index) -> pd.Index:
    """Later labels in the form of an index's own, where both are dates and their forms differ."""
    if later.dtype == index.dtype:
        return later
    own, dates = times_of(index[-_SHOWN:]), times_of(later).dates
    if own.dates is None or dates is None:
        return later
    if own.dates.tz is not None and dates.tz is not None:
        return own.spell(dates.tz_convert(own.dates.tz))
    return own.spell(dates.tz_localize(None).tz_localize(own.dates.tz))


def _advances(known: pd.Index, points: pd.Index) -> Int[np.ndarray, " points-1"]:
    """The periods from each of `points` to the next. They begin with the last of those `known`."""
    freq = getattr(known, "freq", None)
    if isinstance(freq, pd.offsets.CustomBusinessDay):  # the user has said which days are holidays
        days = _clock(points).astype("datetime64[D]")
        skipped = np.busday_count(days[:-1] + steps.DAY, days[1:], busdaycal=freq.calendar)
        return skipped // freq.n + np.diff(days).astype(bool)
    pattern = _Pattern.of(known)
    if pattern.step is not None:
        return pattern.step.advances(pattern.taken(points))
    if len(known) < 2:
        return np.ones(len(points) - 1, int)
    return np.where((points[1:] - points[:-1]) > 1.5 * (known[1:] - known[:-1]).max(), 2, 1)


def joined(index: pd.Index, later: pd.Index, subject: str) -> pd.Index:
    """An index followed by the labels of the very next periods. Others would pass for those, and are refused."""
    whole, expected = index.append(later), following(index, len(later))
    if expected is not None and expected.equals(later):
        freq = getattr(index, "freq", None) if isinstance(index, pd.DatetimeIndex) else None
        return whole if freq is None or whole.freq is not None else pd.DatetimeIndex(whole, freq=freq)
    if later.dtype != index.dtype and not (index.dtype.kind in "iuM" and later.dtype.kind == index.dtype.kind):
        raise ValueError(f"{subject} have an index of type {later.dtype}, but the sample's is {index.dtype}")
    shown = min(len(index), _SHOWN)
    overlaps = not whole.is_unique
    points = None if overlaps else times_of(whole[-shown - len(later) :]).points
    if overlaps or (points is not None and not points.is_monotonic_increasing):
        raise ValueError(f"{subject} must follow the sample, which ends at {index[-1]}, but they begin at {later[0]}")
    if points is None:
        return whole
    advances = _advances(index[-shown:] if isinstance(index, pd.DatetimeIndex) else points[:shown], points[shown - 1 :])
    if isinstance(index, pd.PeriodIndex) and len(index) == 1:
        advances = np.diff(whole.asi8) // index.freq.n
    if (advances != 1).any():
        row = int(np.argmax(advances != 1))
        before, after = whole[len(index) + row - 1], later[row]
        if advances[row] < 1:
            raise ValueError(f"{after} is in the same period as {before}; {subject} must keep the sample's step")
        raise ValueError(
            f"periods are missing before {after}; give a row for each one after {before}, with NaN for an unknown y"
        )
    return whole
