"""The index of a table's rows: their dates, and in a long table of several sequences their groups first."""

import unicodedata
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from regimejax.data.calendar.parsing import first_repeat, parse_dates
from regimejax.data.calendar.periods import make_index
from regimejax.data.reading.cells import cell_text, quote
from regimejax.data.reading.grid import Column


def read_dates(column: Column, dayfirst: bool | None, clock: Column | None = None) -> pd.DatetimeIndex:
    clocks = clock and replace(clock, cells=clock.cells.loc[column.cells.index]).whole
    return parse_dates(column.whole, column.cite, dayfirst, column.table.sheet.epoch, clocks).tz_localize(None)


def by_date(values: pd.DataFrame, dates: Column, clock: Column | None, dayfirst: bool | None) -> pd.DataFrame:
    if (index := read_dates(dates, dayfirst, clock)).is_unique:
        return values.set_axis(index).sort_index()
    advice = "dates='none' to read the rows in the file's order"
    for column in reversed(dates.table.columns):
        labels = column.cells.loc[dates.cells.index]
        is_label = 2 * labels.nunique() <= len(index) and (labels != "").all()
        if is_label and pd.MultiIndex.from_arrays([labels, index]).is_unique:
            advice = f"groups={column.name!r} (--groups) if that column names several sequences"
    raise ValueError(f"{first_repeat(index, dates.cite)}; keep one row for each date, or pass {advice}")


def _groups(column: Column) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
    codes, cells = pd.factorize(column.cells, use_na_sentinel=False)
    texts = ["NA" if pd.isna(cell) else unicodedata.normalize("NFC", str(cell_text(cell))) for cell in cells.tolist()]
    if "" in texts:
        line = column.cells.index[(codes == texts.index("")).argmax()]
        raise ValueError(f"{column.table.sheet.where(line)} has no group; give every row its label")
    numbers, names = pd.factorize(pd.Index(texts))
    if (keys := names.str.normalize("NFKC").map(str.casefold).str.rstrip(".")).has_duplicates:
        alike = " and ".join(map(quote, names[keys == keys[keys.duplicated()][0]][:2]))
        warnings.warn(f"{alike} are read as two groups; if they are one, spell them alike", stacklevel=5)
    is_whole = all(name.isascii() and name.isdecimal() and len(name) < 19 and str(int(name)) == name for name in names)
    return numbers[codes], (names.astype(int) if is_whole else names).rename(column.name)


def by_group(
    values: pd.DataFrame, groups: Column, dates: Column | None, clock: Column | None, dayfirst: bool | None
) -> pd.DataFrame:
    """The rows by group and then by date, or without dates in the file's order."""
    numbers, names = _groups(groups)
    if dates is None:
        inner = pd.Index(pd.Series(numbers).groupby(numbers).cumcount().to_numpy())
    else:
        # Each spelling is read once, so that what all the dates show of their form holds for every group.
        spelling = np.arange(len(values)) if clock else pd.factorize(dates.cells, use_na_sentinel=False)[0]
        times = read_dates(dates.only(np.unique(spelling, return_index=True)[1]), dayfirst, clock)
        ranks, distinct = pd.factorize(times, sort=True)
        inner = make_index(distinct)[ranks[spelling]]
    index = pd.MultiIndex.from_arrays([names[numbers], inner])
    if dates is not None and index.has_duplicates:
        row = int(index.duplicated().argmax())
        raise ValueError(f"{dates.cite(row)} comes twice in the group {index[row][0]!r}; keep one row for each period")
    return values.set_axis(index).iloc[np.lexsort((inner.to_numpy(), numbers))]
