"""Quarterly series among monthly ones."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from regimejax._warnings import Diagnostic
from regimejax.data.calendar.labels import times_of
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine

_FEWEST = 8


def _rows_seen(sample: Sample, column: int) -> Int[np.ndarray, " seen"]:
    return np.flatnonzero(~np.isnan(sample.data.y[:, column]))


def _steps(sample: Sample, rows: Int[np.ndarray, " seen"]) -> Int[np.ndarray, " seen-1"]:
    """From each of these rows to the next, or zero where that begins another sequence."""
    sequences = sample.data.sequences
    return np.diff(rows) * (True if sequences is None else np.diff(sequences.numbers[rows]) == 0)


def check_quarterly(engine: Engine, sample: Sample) -> None:
    for column in engine.spec.quarterly:
        rows = _rows_seen(sample, column)
        if len(odd := np.flatnonzero(_steps(sample, rows) % 3)):
            raise ValueError(
                f"{sample.y_names[column]!r} is quarterly, but has values at both {sample.index[rows[odd[0]]]} and "
                f"{sample.index[rows[odd[0] + 1]]}; put each quarter's growth in its third month, with NaN between"
            )


def frequency_diagnostics(engine: Engine, sample: Sample) -> list[Diagnostic]:
    if not engine.spec.knows_holes:
        return []
    found, points = [], times_of(sample.index).dates if sample.data.sequences is None else None
    for column, name in enumerate(sample.y_names):
        rows = _rows_seen(sample, column)
        if column not in engine.spec.quarterly:
            if len(rows) >= _FEWEST and not (_steps(sample, rows) % 3).any():
                found.append(f"{name!r} has values only in every third row; if it is quarterly, name it in quarterly=")
        elif isinstance(points, pd.DatetimeIndex) and len(rows) and (month := points[rows[0]].month) % 3:
            found.append(
                f"{name!r} has its values in month {month % 3} of each calendar quarter, and each is taken to end "
                f"there; if they are dated by the quarter's start, move them with .shift({3 - month % 3})"
            )
    return [Diagnostic("mixed_frequency", text) for text in found]
