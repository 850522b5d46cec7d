"""Making an index of dates, with period starts and a frequency where the dates have them."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

_FREQUENCIES = {1: "MS", 3: "QS", 6: "6MS", 12: "YS"}


def make_index(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """An index of ascending `dates`, moved to the start of the month, quarter or year they stand for."""
    index = pd.DatetimeIndex(dates, name="date", freq=None)
    if length := period_length(index):
        months = index.to_numpy().astype("datetime64[M]").astype(np.int64)
        starts = months - months % length
        regular = bool(np.all(np.diff(starts) == length))
        values = starts.astype("datetime64[M]").astype("datetime64[us]")
        return pd.DatetimeIndex(values, name="date", freq=_FREQUENCIES[length] if regular else None)
    steps = np.diff(index.asi8)
    if len(steps) > 2 and (steps == steps[0]).all() and (step := index[1] - index[0]).days == 0:
        return pd.date_range(index[0], periods=len(index), freq=step, name="date", unit=index.unit)
    # Inference needs three dates, and can propose a frequency that the dates then fail.
    with suppress(ValueError), warnings.catch_warnings():
        # pandas announces a change from a string to an offset, and either will do here.
        warnings.filterwarnings("ignore", message=".*infer_freq")
        return pd.DatetimeIndex(index, freq=pd.infer_freq(index))
    return index


def period_length(index: pd.DatetimeIndex) -> int:
    """The months that each date stands for, or 0 for daily, weekly or irregular dates."""
    if len(index) < 2 or index[-1].toordinal() - index[0].toordinal() < 28 * (len(index) - 2):
        return 0
    steps = np.diff(index.to_numpy().astype("datetime64[M]").astype(np.int64))
    if steps.min() == 0:
        return 0
    # A weekend and a holiday move the first or last trading day of a month by up to three days.
    day = index.day.to_numpy()
    at_start, at_end = day.max() <= 4, (index.days_in_month.to_numpy() - day).max() <= 3
    if not (at_start or at_end or day.min() == day.max()):
        return 0
    length = int(np.gcd.reduce(steps))
    return length if length in _FREQUENCIES and length == steps.min() else 0
