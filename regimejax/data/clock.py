"""The periods by which a backtest moves on: a sample's rows, or with several sequences their common dates."""

import dataclasses
import functools
import numbers
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from regimejax.data.calendar.labels import times_of
from regimejax.data.calendar.written import label
from regimejax.data.sample import Sample


@dataclasses.dataclass(frozen=True)
class Clock:
    periods: Int[np.ndarray, " T"]
    """Each row's."""
    labels: pd.Index
    """Each period's."""

    @classmethod
    def of(cls, sample: Sample) -> "Clock":
        """Sequences without dates all start in period 0."""
        if (position := sample.data.position) is None:
            return cls(np.arange(len(sample.index)), sample.index)
        inner = sample.index.droplevel(0)
        times = times_of(labels := inner.unique())
        if not times.is_dated or times.points is None:
            return cls(position, pd.RangeIndex(position.max() + 1))
        labels = labels[times.points.argsort()]
        return cls(labels.get_indexer(inner), labels)

    @functools.cached_property
    def _in_order(self) -> tuple[Int[np.ndarray, " T"], Int[np.ndarray, " T"]]:
        """The rows by their periods, and those periods."""
        order = np.argsort(self.periods, kind="stable")
        return order, self.periods[order]

    def rows(self, first: int, stop: int | None = None) -> Int[np.ndarray, " n"]:
        """Those of the periods from `first` up to `stop`."""
        order, periods = self._in_order
        return np.sort(order[slice(*periods.searchsorted([first, len(self.labels) if stop is None else stop]))])

    def first_test_period(self, train: Any) -> int:
        index = self.labels
        if not isinstance(index, pd.PeriodIndex) and (dates := times_of(index).dates) is not None:
            # A label of the index's own names its row, and any other date is looked up among the dates.
            index = index if isinstance(train, str) and index.dtype.kind == "O" and train in index else dates
        try:
            count = int(train) if isinstance(train, numbers.Integral) else int(index.slice_indexer(None, train).stop)
        except (TypeError, KeyError, ValueError):
            count = 0
        if not 0 < count < len(index):
            raise ValueError(
                f"train must be a number of rows below {len(index)} or a date before {label(index[-1])}, not {train!r}"
            )
        return count
