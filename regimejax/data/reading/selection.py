"""Listing a file's tables, and choosing one by number, title, frequency or sheet name."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from regimejax.data.calendar.guessing import FREQUENCIES, days_in, mixed_lengths
from regimejax.data.reading.cells import Kind, quote
from regimejax.data.reading.grid import Table, plain
from regimejax.data.reading.names import is_date_name


def by_frequency(table: Table, dates: str) -> list[Table]:
    """A table for each length of period in the column of dates, in order of appearance."""
    for column in table.columns if dates != "none" else ():
        is_likely = column.rows_of(Kind.DATE) or is_date_name(column.name) or not (column.named or column.position)
        is_likely = is_likely and column.cells.dtype.kind != "M" and plain(dates) in ("auto", column.key)
        if is_likely and any(days_in(cell) > 1 for cell in column.look):
            codes, cells = pd.factorize(column.cells.astype(str).fillna(""))
            if (found := mixed_lengths(cells.tolist())) is None:
                break
            # A row whose date is unread stays with the one above it, where it is then reported.
            lengths = pd.Series(np.array(found)[codes]).replace(0, np.nan).ffill().bfill().to_numpy()
            parts = {FREQUENCIES[days]: lengths == days for days in pd.unique(lengths)}
            return [replace(table, frequency=name, dates=column.name, kept=rows) for name, rows in parts.items()]
    return [table]


def select(tables: list[Table], choice: int | str) -> Table:
    """The table with that number, or the only one whose title or sheet name is or contains `choice`."""
    if isinstance(choice, str):
        wanted = _words(choice)
        labels = [[*map(_words, (t.title, t.sheet.name, t.frequency, _label(t)))] for t in tables]
        matches = [at for at, names in enumerate(labels) if wanted and wanted in names]
        if not matches and re.fullmatch(r"-?[0-9]{1,3}", choice):  # as a number from a command line arrives
            return select(tables, int(choice))
        matches = matches or [at for at, names in enumerate(labels) if wanted and wanted in names[-1]]
        if len(matches) == 1:
            return tables[matches[0]]
        if matches:
            raise ValueError(f"table={choice!r} matches several tables; choose {_listing(tables, matches)}")
    elif -len(tables) <= choice < len(tables):
        return tables[choice]
    raise ValueError(f"there is no table={choice!r}; choose {_listing(tables, list(range(len(tables))))}")


def _words(text: str) -> str:
    """`text` without case, padding or punctuation."""
    return " ".join(re.findall(r"\w+", text.casefold()))


def _label(table: Table) -> str:
    return ": ".join(part for part in (table.sheet.name, table.frequency, table.title) if part)


def _listing(tables: list[Table], numbers: list[int]) -> str:
    listed = ", ".join(f"table={at} ({quote(_label(tables[at]) or 'untitled')})" for at in numbers[:20])
    return listed + (f" or {len(numbers) - 20} more" if len(numbers) > 20 else "")
