"""Recessions' first and last periods, from a rule on their probability."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from regimejax._warnings import warn
from regimejax.data.calendar.labels import times_of
from regimejax.data.calendar.timeline import check_order
from regimejax.parts.checks import whole_number

_ROUNDING = 1e-9


class Spell(NamedTuple):
    """The rows of a recession, and those in which its turns were called. -1 marks what has not happened."""

    start: int
    end: int
    start_called: int = -1
    end_called: int = -1


def _as_series(values: Any, name: str, regime: Any = None) -> pd.Series:
    if isinstance(values, pd.DataFrame):
        if values.columns.nlevels > 1 and regime is None:
            raise ValueError(
                f"{name} holds several models, series or chains; pass one, as in {name}[{values.columns[0][0]!r}]"
            )
        if regime is not None and regime not in values.columns:
            raise ValueError(f"regime must be one of {list(values.columns)}, not {regime!r}")
        if regime is None and name == "reference" and values.shape[1] > 1:
            raise ValueError(f"reference has the columns {list(values.columns)}; pass the one of zeros and ones")
        values = values.iloc[:, 0] if regime is None else values[regime]
    elif regime is not None:
        raise ValueError(f"regime chooses a column, but {name} has only one; leave it out")
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"{name} must be a series with one value for each period, such as fit.smoothed[0]")
    if isinstance(values, pd.Series) and values.index.nlevels > 1:
        raise ValueError(f"{name} holds several sequences; pass one, as in {name}.loc[{values.index[0][0]!r}]")
    try:
        series = pd.Series(values if isinstance(values, pd.Series) else np.asarray(values)).astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, with NaN for missing values") from None
    check_order(series.index, name)
    return series


def recession_probabilities(given: Any, regime: Any) -> pd.Series:
    """A result gives its smoothed probabilities, or its filtered ones if it has no others."""
    if not isinstance(given, pd.Series | pd.DataFrame):
        given = given.smoothed if hasattr(given, "smoothed") else getattr(given, "filtered", given)
    series = _as_series(given, "probabilities", regime)
    if ((series < -_ROUNDING) | (series > 1 + _ROUNDING)).any():
        raise ValueError(
            f"probabilities must lie between 0 and 1, but run from {series.min():g} to {series.max():g}; if they are "
            "percentages, divide them by 100"
        )
    return series


def _months(dates: pd.DatetimeIndex) -> tuple[Int[np.ndarray, " T"], int]:
    """Each date's month, and the fewest months between two of them."""
    months = np.asarray(12 * dates.year + dates.month - 1)
    return months, int(np.diff(months).min()) if len(months) > 1 else 0


def _keys(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Labels that are equal for the same period, however each index spells it."""
    one, other = times_of(ours).dates, times_of(theirs).dates
    if one is None or other is None:
        return ours, theirs
    (own_months, own_step), (months, step) = _months(one), _months(other)
    if own_step and own_step == step:
        return pd.Index(own_months // step), pd.Index(months // step)
    if own_step != step and min(len(one), len(other)) > 1:
        warn(
            "mixed_frequency",
            "the probabilities and the reference have different frequencies, so only the dates that both have count; "
            'to use whole periods, convert the finer one, as with reference.resample("QS").max()',
        )
    return one.tz_localize(None), other.tz_localize(None)


def beside_reference(probabilities: pd.Series, reference: Any) -> tuple[pd.Series, Bool[np.ndarray, " T"]]:
    """Both on the dates in which both have a value. A reference without labels has a value for each period."""
    series = _as_series(reference, "reference")
    if not isinstance(reference, pd.Series | pd.DataFrame):
        if len(series) != len(probabilities):
            raise ValueError(f"reference has {len(series)} values for {len(probabilities)} periods; give it dates")
        series.index = probabilities.index
    if not series.dropna().isin((0, 1)).all():
        raise ValueError("reference must be one in recessions and zero in other periods, with NaN where it is unknown")
    ours, theirs = _keys(probabilities.index, series.index)
    values = series.set_axis(theirs).reindex(ours).to_numpy()
    if not (both := ~np.isnan(values + probabilities.to_numpy())).any():
        raise ValueError(
            f"the probabilities ({probabilities.index[0]} to {probabilities.index[-1]}) and the reference "
            f"({series.index[0]} to {series.index[-1]}) have values in no common period; give them like indexes"
        )
    return probabilities[both], values[both] == 1


def called(probabilities: Float[np.ndarray, " T"], high: float, low: float, run: int) -> list[Spell]:
    if not (isinstance(high, numbers.Real) and isinstance(low, numbers.Real) and 0 <= low < 0.5 <= high <= 1):
        raise ValueError(f"the rule needs 0 <= low < 0.5 <= high <= 1, not low={low!r} and high={high!r}")
    run, spells = whole_number(run, "run", 1), list[Spell]()
    in_recession, count, crossing = False, 0, 0
    for row, value in enumerate(probabilities):
        if row and (value >= 0.5) != (probabilities[row - 1] >= 0.5):
            crossing = row
        count = count + 1 if (value <= low if in_recession else value >= high) else 0
        if count == run:
            if in_recession:
                spells[-1] = spells[-1]._replace(end=crossing - 1, end_called=row)
            else:
                spells.append(Spell(crossing, -1, row))
            in_recession, count = not in_recession, 0
    return spells


def _at(index: pd.Index, rows: Int[np.ndarray, " n"]) -> pd.Series:
    return pd.Series(index[rows]).where(rows >= 0)


def _matched(spells: Int[np.ndarray, "n 4"], is_recession: Bool[np.ndarray, " T"]) -> Int[np.ndarray, "m 6"]:
    """Each reference recession beside the calls that overlap it, from the first's start to the last's end.

    Then come the calls that overlap none.
    """
    last, rows = len(is_recession) - 1, []
    ends, is_used = np.where(spells[:, 1] < 0, last, spells[:, 1]), np.zeros(len(spells), bool)
    for start, stop in np.flatnonzero(np.diff(1 * is_recession, prepend=0, append=0)).reshape(-1, 2):
        overlaps = (spells[:, 0] < stop) & (ends >= start)
        own = np.where([True, False] * 2, *spells[overlaps][[0, -1]]) if overlaps.any() else [-1] * 4
        rows.append([*own, start, stop - 1 if stop <= last else -1])
        is_used |= overlaps
    rows += [[*each, -1, -1] for each in spells[~is_used]]
    return np.array(sorted(rows, key=lambda row: row[4] if row[4] >= 0 else row[0]), int).reshape(-1, 6)


def turning_points(
    probabilities: Any, high: float = 0.8, low: float = 0.2, run: int = 3, *, reference: Any = None, regime: Any = None
) -> pd.DataFrame:
    """The recessions that a rule calls, one in each row.

    A recession is called after `run` periods at or over `high`, and its end after as many at or under `low`. Each turn
    is dated back to the last crossing of one half. `start` and `end` are the recession's first and last periods, and
    `start_called` and `end_called` those in which the rule said so. One that has not ended has no `end`.

    Args:
        probabilities: Of a recession, as a series, a table by regime, a fit (its smoothed ones) or a backtest (its
            filtered ones). Periods with NaN are passed over.
        high, low, run: The rule.
        reference: Zeros and ones, such as the NBER's dates. Only the dates that both have then count. The table gains
            the recessions that were missed, each row's `outcome`, the reference's dates, and in periods `start_lag`,
            `end_lag` and `call_lag`, which runs from the reference's start to the call. A lead is a negative lag.
        regime: The column that is the recession. By default it is the first.
    """
    series, is_recession = recession_probabilities(probabilities, regime).dropna(), None
    if reference is not None:
        series, is_recession = beside_reference(recession_probabilities(probabilities, regime), reference)
    rows, names = np.array(called(series.to_numpy(), high, low, run), int).reshape(-1, 4), list(Spell._fields)
    if is_recession is not None:
        rows, names = _matched(rows, is_recession), [*names, "reference_start", "reference_end"]
    table = pd.DataFrame({name: _at(series.index, each) for name, each in zip(names, rows.T, strict=True)})
    if is_recession is not None:
        table["outcome"] = np.select([rows[:, 0] < 0, rows[:, 4] < 0], ["missed", "false alarm"], "found")
        # A recession that is under way in the first row may have begun at any time before.
        known = np.where((rows < 0) | ((rows == 0) & (np.arange(6) == 4)), np.nan, rows)
        for name, ours, theirs in (("start_lag", 0, 4), ("end_lag", 1, 5), ("call_lag", 2, 4)):
            table[name] = known[:, ours] - known[:, theirs]
    return table.rename_axis("recession")
