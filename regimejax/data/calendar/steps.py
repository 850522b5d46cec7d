"""The step from one row to the next, as a sample shows it."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, Shaped

from regimejax.data.calendar.holidays import Days, Recurring, is_widely_kept

Points = Shaped[np.ndarray, " rows"]
"""Numbers, or datetime64 values on the clock."""

_RECENT = 130  # the rows that show the present pattern
_REMEMBERED = 2600  # and those that show the holidays: ten years of trading days
_INTRADAY = 30_000
DAY = np.timedelta64(1, "D")


class Step(abc.ABC):
    """A pattern of times."""

    @abc.abstractmethod
    def after(self, last: Any, periods: int) -> Points:
        """The next times."""

    @abc.abstractmethod
    def advances(self, points: Points) -> Int[np.ndarray, " rows-1"]:
        """The periods from each point to the next, not counting what the pattern allows to be skipped."""


def _commonest(values: Shaped[np.ndarray, " values"]) -> tuple[Any, float]:
    """The most frequent value, or the least of several, and its share."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()], counts.max() / len(values)


def _longest_twice(skips: Int[np.ndarray, " skips"]) -> int:
    """The longest skip that is no accident."""
    return int(np.sort(np.append(skips, [0, 0]))[-2])


@dataclasses.dataclass(frozen=True)
class Even(Step):
    """Equal steps through `anchor`. A row a little off them, such as a week's last trading day, keeps its place."""

    step: Any
    anchor: Any
    allowed: int = 0

    @classmethod
    def of(cls, points: Points) -> "Even | None":
        recent = points[-_RECENT:]
        steps = np.diff(recent)
        step, share = _commonest(np.round(steps, 9) if steps.dtype.kind == "f" else steps)
        if share < 0.5 or (share == 0.5 and (steps % step).any()):
            return None
        usual = np.abs(steps - step) <= step / 1e6
        return cls(steps[usual].mean() if steps.dtype.kind == "f" else step, recent[1:][usual][-1])

    def _places(self, points: Any) -> Int[np.ndarray, " rows"]:
        return np.round((points - self.anchor) / self.step).astype(np.int64)

    def after(self, last: Any, periods: int) -> Points:
        return self.anchor + self.step * (self._places(last) + np.arange(1, periods + 1))

    def advances(self, points: Points) -> Int[np.ndarray, " rows-1"]:
        found = np.diff(self._places(points))
        return np.where((found > 1) & (found <= 1 + self.allowed), 1, found)


def _first_days(months: Shaped[np.ndarray, "*shape"]) -> Days:
    return months.astype("datetime64[D]")


def _on_day(day: int, roll: Any, months: Shaped[np.ndarray, "*shape"]) -> Days:
    """A day of each month, or its last if it is shorter, moved off a weekend if `roll` says which way."""
    days = np.minimum(_first_days(months) + (day - 1) * DAY, _first_days(months + np.timedelta64(1, "M")) - DAY)
    return days if roll is None else np.busday_offset(days, 0, roll)


def _on_weekday(weekday: int, nth: int, months: Shaped[np.ndarray, "*shape"]) -> Days:
    """Counted from zero, or -1 for the last."""
    return np.busday_offset(
        _first_days(months + np.timedelta64(int(nth < 0), "M")), nth, "forward", (np.arange(7) == weekday).tolist()
    )


def _weekdays(days: Days) -> Int[np.ndarray, " days"]:
    return (days.astype(np.int64) + 3) % 7


@dataclasses.dataclass(frozen=True)
class Months(Step):
    """Every so many months, on the day that `within` gives."""

    length: int
    within: Callable[[Shaped[np.ndarray, "*shape"]], Days]

    @classmethod
    def of(cls, days: Days, least_share: float) -> "Months | None":
        days = days[-_RECENT:]
        months = days.astype("datetime64[M]")
        steps = np.diff(months).astype(np.int64)
        length, share = _commonest(steps)
        if steps.min() == 0 or share < 0.5 or (steps % length).any():
            return None
        numbers = (days - _first_days(months)).astype(np.int64) + 1
        choices = dict.fromkeys((31, 1, _commonest(numbers)[0], *np.unique(numbers)[::-1]))
        rules = [functools.partial(_on_day, day, roll) for roll in (None, "backward", "forward") for day in choices]
        weekday = _commonest(_weekdays(days))[0]
        rules += [functools.partial(_on_weekday, weekday, nth) for nth in (0, 1, 2, 3, -1)]
        shares = [np.mean(rule(months) == days) for rule in rules]
        return cls(int(length), rules[int(np.argmax(shares))]) if max(shares) >= least_share else None

    def after(self, last: Any, periods: int) -> Points:
        return self.within(last.astype("datetime64[M]") + np.timedelta64(self.length, "M") * np.arange(1, periods + 1))

    def advances(self, points: Points) -> Int[np.ndarray, " rows-1"]:
        """By calendar periods, so that a quarter may be labelled by its start or its end."""
        return np.diff(points.astype("datetime64[M]").astype(np.int64) // self.length)


class WorkingDays(Step):
    """Some days of each week, but for holidays."""

    def __init__(self, days: Days, week: Bool[np.ndarray, " 7"]) -> None:
        self._days, self._week = days[-_REMEMBERED:], week

    @classmethod
    def of(cls, days: Days) -> "WorkingDays | None":
        recent = days[-_RECENT:]
        span = np.arange(recent[0], recent[-1] + DAY)
        occurred, worked = (np.bincount(_weekdays(each), minlength=7) for each in (span, recent))
        week = 2 * worked > occurred
        # A short sample may not show every day of the week, and a weekday that it lacks once is a holiday.
        week[:5] |= occurred[:5] < 2
        week[5:] |= (occurred[5:] == 0) & (worked[5:].sum() == occurred[5:].sum())
        is_regular = worked[week].sum() >= max(0.7 * occurred[week].sum(), 0.8 * len(recent))
        return cls(days, week) if is_regular and week.sum() > 1 else None

    def _between(self, first: Any, last: Any) -> Days:
        span = np.arange(first + DAY, last)
        return span[self._week[_weekdays(span)]]

    @functools.cached_property
    def _holidays(self) -> Recurring:
        return Recurring(self._between(self._days[0], self._days[-1]), self._days)

    def following(self, day: Any) -> Iterator[Any]:
        while True:
            day = day + DAY
            if self._week[_weekdays(day)] and day.item() not in self._holidays:
                yield day

    def after(self, last: Any, periods: int) -> Points:
        return np.fromiter(self.following(last), "datetime64[D]", periods)

    def advances(self, points: Points) -> Int[np.ndarray, " rows-1"]:
        """A skip is a holiday if it recurs, is widely kept, or is no longer than the sample's own."""
        days, week = points.astype("datetime64[D]"), self._week.tolist()
        seen = np.busday_count(self._days[:-1] + DAY, self._days[1:], week)
        has_weekends = not self._week.all()
        allowed = max(_longest_twice(seen), int(has_weekends and seen.any()))
        found = np.minimum(np.diff(days).astype(np.int64), 1)
        for row in np.flatnonzero(np.busday_count(days[:-1] + DAY, days[1:], week) > allowed):
            skipped = [day for day in self._between(days[row], days[row + 1]).tolist() if day not in self._holidays]
            if len(skipped) > 10 or not all(has_weekends and is_widely_kept(day) for day in skipped):
                found[row] += len(skipped)
        return found


@dataclasses.dataclass(frozen=True)
class Sessions(Step):
    """Fixed times on each working day."""

    days: WorkingDays
    times: list[Shaped[np.ndarray, " times"]]
    """For each day of the week."""
    closes_early: bool

    @classmethod
    def of(cls, points: Points) -> "Sessions | None":
        points = points[-_INTRADAY:]
        dates = points.astype("datetime64[D]")
        days, clock = np.unique(dates), points - dates
        if len(days) < 2 or (working := WorkingDays.of(days)) is None:
            return None
        whole = days[1:-1] if len(days) > 3 else days  # the first and the last may be cut short

        def usual(among: Days) -> np.ndarray:
            times, counts = np.unique(clock[np.isin(dates, among)], return_counts=True)
            return times[2 * counts >= len(among)]

        by_weekday = [whole[_weekdays(whole) == weekday] for weekday in range(7)]
        times = [usual(own if len(own) > 1 else whole) for own in by_weekday]
        on_time = sum(np.isin(clock[_weekdays(dates) == weekday], times[weekday]).sum() for weekday in range(7))
        if on_time < 0.8 * len(points) or not all(map(len, times)):
            return None
        closings = np.flatnonzero(np.diff(dates))
        return cls(working, times, any(clock[row] < times[_weekdays(dates[row])][-1] for row in closings))

    def _on(self, day: Any) -> Points:
        return day + self.times[_weekdays(day)]

    def after(self, last: Any, periods: int) -> Points:
        today = last.astype("datetime64[D]")
        parts, later = [self._on(today)[self._on(today) > last]], self.days.following(today)
        count = len(parts[0])
        while count < periods:
            parts.append(self._on(next(later)))
            count += len(parts[-1])
        return np.concatenate(parts)[:periods]

    def advances(self, points: Points) -> Int[np.ndarray, " rows-1"]:
        dates, days = points.astype("datetime64[D]"), self.days.advances(points)
        before, reached, left = np.zeros((3, len(points)), int)
        for weekday, times in enumerate(self.times):
            rows = _weekdays(dates) == weekday
            before[rows], reached[rows] = (
                times.searchsorted((points - dates)[rows], side) for side in ("left", "right")
            )
            left[rows] = len(times) - reached[rows]
        overnight = days + before[1:] + (0 if self.closes_early else left[:-1])
        return np.where(days == 0, np.diff(reached), overnight)


def counting_step(numbers: Points) -> Step | None:
    """Whole numbers go up by one unless they show a stride. They may skip as they have done before."""
    found = Even.of(numbers) if len(numbers) > 1 else None
    if found is None and numbers.dtype.kind == "i":
        found = Even(1, numbers[-1])
    if found is None:
        return None
    return dataclasses.replace(found, allowed=_longest_twice(found.advances(numbers[-_REMEMBERED:]) - 1))


def daily_step(days: Days) -> Step | None:
    """The pattern of dates that are all on different days."""
    if len(days) < 2:
        return None
    even = Even.of(days)
    if (exact := Months.of(days, 1.0)) is not None:
        return exact
    if even is not None and even.step > DAY and np.mean(np.diff(days[-_RECENT:]) == even.step) > 0.8:
        return even
    return Months.of(days, 0.5) or WorkingDays.of(days) or even


def intraday_step(clock: Points, instants: Points) -> tuple[Step | None, bool]:
    """The pattern of times, and whether it follows the clock. One that never pauses ignores daylight saving."""
    even, steps = Even.of(instants), np.diff(instants[-_INTRADAY:])
    if even is not None:
        pauses = steps[steps > even.step]
        if len(pauses) < max(0.1 * steps.sum() / DAY, 2) and 10 * pauses.sum() < steps.sum():
            return even, False
    sessions = Sessions.of(clock)
    return (sessions, True) if sessions is not None else (even, False)
