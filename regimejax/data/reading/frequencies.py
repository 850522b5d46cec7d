"""A table that lists periods of several lengths in one column, as one table for each."""

from dataclasses import replace

import numpy as np
import pandas as pd

from regimejax.data.calendar.numeric import compact_date
from regimejax.data.calendar.spellings import parse_date, to_ascii
from regimejax.data.reading.cells import Kind, mostly
from regimejax.data.reading.dating import days_in
from regimejax.data.reading.names import is_date_name
from regimejax.data.reading.table import Table, plain

_TITLES = {366: "annual", 184: "half-yearly", 92: "quarterly", 31: "monthly", 7: "weekly", 1: "daily"}


def by_frequency(table: Table, dates: str) -> list[Table]:
    """In order of appearance. One damaged date makes no table, and nor does a change of spelling within a series."""
    for column in table.columns if dates != "none" else ():
        is_likely = Kind.DATE in column.kinds or is_date_name(column.name) or not (column.named or column.position)
        if not is_likely or column.cells.dtype.kind == "M" or plain(dates) not in ("auto", column.key):
            continue
        if not mostly(map(days_in, column.some)) or max(map(days_in, column.some)) < 7:
            continue
        codes, cells = pd.factorize(column.cells.astype(str).mask(column.missing, ""))
        found = [parse_date(to_ascii(cell)) or compact_date(cell) for cell in cells]
        periods = {(part.days, part[:3]) for part in found if part and part.days}
        lengths = np.array([part.days if part else 0 for part in found])[codes]
        overlap = len({start for _, start in periods}) < len(periods)
        common = [days for days in _TITLES if sum(length == days for length, _ in periods) > 1]
        if len(common) > 1 and (overlap or 366 in common):
            # A row whose date is unread stays with the one above it, where it is then reported.
            lengths = pd.Series(lengths).where(lengths > 0).ffill().bfill().to_numpy()
            titles = {days: f"{table.title} {_TITLES[days]}".strip() for days in pd.unique(lengths)}
            return [replace(table, title=titles[days], kept=lengths == days, dates=column.name) for days in titles]
        break
    return [table]
