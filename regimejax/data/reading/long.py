"""A long table, which holds several sequences one below another."""

import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from regimejax.data.calendar.parsing import parse_dates
from regimejax.data.calendar.periods import make_index
from regimejax.data.reading.grid import Column, quote


def grouping(columns: list[Column], name: str, wanted: Sequence[str] | None) -> Column:
    found = [column for column in columns if column.name == name]
    found = found or [column for column in columns if column.name.casefold() == name.casefold()]
    if len(found) != 1:
        listed = ", ".join(quote(column.name) for column in columns[:20])
        raise ValueError(f"groups={name!r} must name one column; choose one of {listed}")
    if name.casefold() in (each.casefold() for each in wanted or ()):
        raise ValueError(f"{name!r} names the groups, so it cannot be a series too; leave it out of the columns")
    if not all(found[0].cells):
        raise ValueError(f"{found[0].where(found[0].cells.index(''))} has no group; give every row its label")
    return found[0]


def _doubt_spellings(names: pd.Index) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            message = f"{quote(other)} and {quote(name)} are read as two groups; if they are one, spell them alike"
            warnings.warn(message, stacklevel=5)
            return


def by_group(values: pd.DataFrame, groups: Column, dates: Column | None, dayfirst: bool | None) -> pd.DataFrame:
    """The rows by group and then by date, or without dates in the file's order."""
    numbers, names = pd.factorize(pd.Index([unicodedata.normalize("NFC", str(cell)) for cell in groups.cells]))
    _doubt_spellings(names)
    if all(name.isascii() and name.isdecimal() and len(name) < 19 and str(int(name)) == name for name in names):
        names = names.astype(int)
    if dates is None:
        inner = pd.Index(pd.Series(numbers).groupby(numbers).cumcount().to_numpy())
    else:
        # Each spelling is read once, so that what all the dates show of their form holds for every group.
        spelling, _ = pd.factorize(np.array(dates.cells, object))
        distinct = pd.DatetimeIndex(
            parse_dates(dates.only(np.unique(spelling, return_index=True)[1].tolist()), dayfirst)
        )
        inner = make_index(distinct.sort_values())[distinct.argsort().argsort()[spelling]]
    index = pd.MultiIndex.from_arrays([names[numbers].rename(groups.name), inner])
    if dates is not None and index.has_duplicates:
        row = int(index.duplicated().argmax())
        raise ValueError(f"{dates.cite(row)} comes twice in the group {index[row][0]!r}; keep one row for each period")
    return values.set_axis(index).iloc[np.lexsort((inner.to_numpy(), numbers))]
