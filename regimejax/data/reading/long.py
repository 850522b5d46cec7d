"""The index of a table's rows: their dates, and in a long table of several sequences their groups first."""

import unicodedata
import warnings

import numpy as np
import pandas as pd

from regimejax.data.calendar.parsing import check_distinct
from regimejax.data.calendar.periods import make_index
from regimejax.data.reading.dating import read_dates
from regimejax.data.reading.grid import cell_text, quote
from regimejax.data.reading.table import Column


def by_date(values: pd.DataFrame, dates: Column, clock: Column | None, dayfirst: bool | None) -> pd.DataFrame:
    index = read_dates(dates, dayfirst, clock)
    try:
        check_distinct(index, dates.cite)
    except ValueError as error:
        raise ValueError(f"{error}; {_for_repeats(dates, index)}") from None
    return values.set_axis(index).sort_index()


def _for_repeats(dates: Column, index: pd.DatetimeIndex) -> str:
    for column in dates.table.columns:
        labels = column.only(column.cells.index.isin(dates.cells.index))
        is_label = 2 * labels.cells.nunique() <= len(index) and not (labels.cells == "").any()
        if is_label and not pd.MultiIndex.from_arrays([labels.cells, index]).has_duplicates:
            return f"keep one row for each date, or pass groups={column.name!r} (--groups) if that names sequences"
    return "keep one row for each date, or pass dates='none' to read the rows in the file's order"


def _groups(column: Column) -> tuple[np.ndarray, pd.Index]:
    codes, cells = pd.factorize(column.cells, use_na_sentinel=False)
    texts = ["NA" if pd.isna(cell) else unicodedata.normalize("NFC", str(cell_text(cell))) for cell in cells.tolist()]
    if "" in texts:
        line = column.cells.index[(codes == texts.index("")).argmax()]
        raise ValueError(f"{column.table.sheet.where(line)} has no group; give every row its label")
    numbers, names = pd.factorize(pd.Index(texts))
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            message = f"{quote(other)} and {quote(name)} are read as two groups; if they are one, spell them alike"
            warnings.warn(message, stacklevel=5)
            break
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
