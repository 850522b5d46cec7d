"""Where a model's `outlier` lies among a sample's rows."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from regimejax.data.calendar.labels import times_of
from regimejax.data.calendar.timeline import following
from regimejax.data.calendar.written import label
from regimejax.data.exclusion import named_by
from regimejax.data.sample import Sample
from regimejax.parts.outlier import NEVER, Outlier

_AHEAD = 400  # periods after a sample, in which the date is looked for


def _periods_before(dates: pd.DatetimeIndex | None, date: str) -> int | None:
    """From the date to the first of some dates, if those are whole months apart."""
    if dates is None or len(steps := np.unique(np.diff(12 * dates.year + dates.month))) != 1 or not steps[0]:
        return None
    start = pd.Period(date).start_time
    return int((12 * (dates[0].year - start.year) + dates[0].month - start.month) // steps[0])


def _place(labels: pd.Index, date: str) -> float | None:
    """The date's position among labels that are in order. It may lie before them or after."""
    if (found := named_by(labels, date)).any():
        return int(found.argmax())
    is_later = named_by(labels, slice(date, None))
    if not is_later.any() and times_of(labels).points is not None:
        try:
            ahead = following(labels, _AHEAD)
        except (OverflowError, pd.errors.OutOfBoundsDatetime):
            ahead = following(labels, _AHEAD // 4)
        found = np.zeros(1, bool) if ahead is None else named_by(ahead, slice(date, None))
        return len(labels) + int(found.argmax()) if found.any() else -NEVER
    if is_later.all() and (count := _periods_before(times_of(labels).dates, date)):
        return -count
    return None


def _from_date(sample: Sample, date: str, firsts: Int[np.ndarray, " sequences"]) -> Float[np.ndarray, " sequences"]:
    """How many rows after the date each sequence begins. One that lacks the date counts in all the sequences' dates."""
    index = sample.index if sample.data.sequences is None else sample.index.droplevel(0)
    codes, labels = index.factorize() if sample.data.sequences is not None else (np.arange(len(index)), index)
    points = times_of(labels).points
    if points is not None and not points.is_monotonic_increasing:
        codes, labels = points.argsort().argsort()[codes], labels[points.argsort()]
    try:
        place = _place(labels, date)
    except (TypeError, KeyError, ValueError):
        place = None
    if place is None:
        raise ValueError(
            f"outlier is {date!r}, but y has no such row: it runs from {label(labels[0])} to {label(labels[-1])}; "
            "give one of its dates or the number of a row, or extend y to that date with NaN"
        )
    offsets = codes - place
    lasts = np.append(firsts[1:], len(offsets)) - 1
    return np.maximum(offsets[firsts], 0) + np.minimum(offsets[lasts] + 1, 0) - np.add.reduceat(offsets < 0, firsts)


def _check_row(sample: Sample, row: int) -> None:
    times = times_of(sample.index if sample.data.sequences is None else sample.index.droplevel(0))
    years = times.points if times.dates is None else times.dates.year
    if sample.labelled and times.is_dated and years is not None and row >= sample.data.length and row in years:
        raise ValueError(f"outlier={row} is the number of a row, which y does not have; for the year, write '{row}'")


def with_since(sample: Sample, outlier: Outlier) -> Sample:
    """The sample with `data.since` in every row. Rows that were added to one have NaN there."""
    data = sample.data
    if outlier is None or (data.since is not None and not np.isnan(data.since).any()):
        return sample
    position = np.arange(data.length) if data.position is None else data.position
    firsts, given = np.flatnonzero(position == 0), np.full(data.length, np.nan) if data.since is None else data.since
    begins = given[firsts]
    if isinstance(outlier, int):
        _check_row(sample, outlier)
        begins = np.where(np.isnan(begins), -outlier, begins)
    elif not (has_passed := np.logical_or.reduceat(given >= 0, firsts)).all():
        begins = np.where(has_passed, begins, _from_date(sample, outlier, firsts))
    return sample.with_data(data._replace(since=position + begins[np.cumsum(position == 0) - 1]))
