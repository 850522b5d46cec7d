"""Reading one table of a file into a DataFrame."""

import operator
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from regimejax.data.reading.cells import Kinds
from regimejax.data.reading.frame import Options, build_frame
from regimejax.data.reading.layout import find_tables, is_note
from regimejax.data.reading.selection import by_frequency, select
from regimejax.data.reading.source import load_sheets


def read_table(
    path: str | os.PathLike[str],
    table: int | str = 0,
    *,
    columns: Sequence[str] | None = None,
    dates: str = "auto",
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Sequence[str] | None = None,
    groups: str | None = None,
) -> pd.DataFrame:
    """Read a table of numbers from a text file, an Excel workbook, or a Stata or Parquet file, zipped or not.

    Downloads are read as they come: preambles, titles, footers and columns of text are left out. The result has
    floats, with NaN for missing values. Its index is an ascending DatetimeIndex, with monthly, quarterly and annual
    data at the start of the period and `freq` set where the dates are regular, or a RangeIndex if there are no dates.
    A file that is damaged or can be read in two ways raises a ValueError that names the place and the remedy.

    Args:
        path: The file, of at most 512 MiB when unpacked. Its format is told from its content.
        table: Which table: its number from 0, counting through all sheets, or its title or sheet name, or a part of
            one that no other table has. Several frequencies in one column are tables called "annual", "quarterly",
            "monthly" and so on.
        columns: The names of the columns to read. No value in the others can then refuse the file.
        dates: The name of the column of dates, "auto" to find it, or "none" to read no dates.
        dayfirst: Whether 01/02/1990 is 1 February. None tells from the other dates.
        decimal: The decimal mark, "." or ",". None tells from the numbers.
        encoding: The encoding of a text file without a byte-order mark, such as "cp1252".
        missing: Cells that mark a missing value, besides the usual ones (empty, ".", "NA", -99.99 and so on).
        groups: In a long table of several sequences, in which dates repeat, the column that names them. The index
            then has that as a first level, with the groups in order of appearance. `fit` takes the same name.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be True, False or None, not {dayfirst!r}")
    if not isinstance(dates, str):
        raise ValueError(f"dates must be the name of a column, 'auto' or 'none', not {dates!r}")
    if not isinstance(groups, str | None):
        raise ValueError(f"groups must be the name of a column, not {groups!r:.60}")
    if missing is not None:
        missing = [missing] if isinstance(missing, str) else [str(marker) for marker in missing]
    if columns is not None:
        columns = [columns] if isinstance(columns, str) else list(columns)
        if not columns or not all(isinstance(name, str) for name in columns):
            raise ValueError(f"columns must be a list of one or more names as text, not {columns!r:.60}")
    choice = table if isinstance(table, str) else operator.index(table)
    file, kinds = Path(path).expanduser(), Kinds(missing or ())
    try:
        sheets = [replace(sheet, kinds=kinds) for sheet in load_sheets(file, encoding, decimal)]
        if not (tables := [found for sheet in sheets for found in find_tables(sheet)]):
            raise ValueError("the file has no rows of numbers")
        parts = [by_frequency(found, dates) for found in [each for each in tables if not is_note(each)] or tables]
        # Further frequencies come last, so that a table's number does not depend on what the others hold.
        tables = [each[0] for each in parts] + [found for each in parts for found in each[1:]]
        return build_frame(select(tables, choice), Options(columns, dates, dayfirst, decimal, missing, groups))
    except ValueError as error:
        raise ValueError(" ".join(f"{file.name}: {error}".splitlines())) from error.__cause__
