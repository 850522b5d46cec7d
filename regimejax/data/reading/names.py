"""The names of a table's columns, and choosing columns by them."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import pandas as pd

from regimejax.data.reading.cells import quote
from regimejax.data.reading.grid import Column, Table, plain

_DATE_NAME = re.compile(
    r"(?P<qualifier>.*[ _.])?(dates?|datum|fecha)([ _.(].*)?|(time[ _]?)?period|time|timestamp|datetime|"
    r"year|yr|quarter|qtr|month|week|day|yyyy[-_ ]?(q|mm|mm-?dd)?|year[-_ ]?(month|mon|quarter)|ym|dtyyyymmdd|"
    r"m?caldt|sasdate|jahr|monat|quartal|année|mois|año|anno|mes|période|periodo|日付|日期"
)


def is_date_name(name: str, qualified: bool = True) -> bool:
    """Whether `name` is a usual name for a column of dates. "Release date" is a qualified one."""
    match = _DATE_NAME.fullmatch(plain(name)) if len(name) <= 60 else None
    return match is not None and (qualified or not match["qualifier"])


def telling_apart(parts: list[list[str]], order: list[int]) -> list[str]:
    """Names joined from the first list of parts in `order`, and from each later one that tells more of them apart."""

    def joined(chosen: list[int]) -> list[str]:
        return [" ".join(filter(None, words)) for words in zip(*(parts[at] for at in sorted(chosen)), strict=True)]

    chosen = order[:1]
    for at in order[1:]:
        if len(set(joined([*chosen, at]))) > len(set(joined(chosen))):
            chosen.append(at)
    return joined(chosen)


def with_full_names(table: Table, columns: list[Column]) -> list[Column]:
    """The columns, with names that the header repeats completed from the rows around it."""
    repeated = {name for name, count in Counter(column.name for column in columns).items() if count > 1}
    if not repeated or table.header is None or len(table.captions) < 2:
        return columns
    header = [row.line for row in table.captions].index(table.header.line)
    # A long name may be wrapped over the cells above it.
    above = [[*takewhile(bool, (row.cell(c.position) for row in table.captions[header::-1]))] for c in columns]
    stacks = [" ".join(up[::-1]) if c.name in repeated else c.name for c, up in zip(columns, above, strict=True)]
    # Or a name in another row may hold until the next one, as a ticker does over its fields.
    parts = []
    for at, row in enumerate(table.captions):
        held = pd.Series([row.cell(position) or None for position in range(columns[-1].position + 1)], dtype="string")
        parts.append((held if at == header else held.ffill()).fillna("")[[c.position for c in columns]].tolist())
    ways = [stacks, telling_apart(parts, sorted(range(len(parts)), key=lambda at: abs(at - header)))]
    if 2 * sum(column.name in repeated for column in columns) >= len(columns):
        ways.reverse()
    names = max(ways, key=lambda names: len(set(names)))
    return [replace(column, name=name or column.name) for column, name in zip(columns, names, strict=True)]


def _matching(name: str, columns: list[Column]) -> list[Column]:
    return [each for each in columns if each.name == name] or [each for each in columns if each.key == plain(name)]


def find_column(columns: list[Column], option: str, name: str) -> Column:
    if not (found := _matching(name, columns)) or (option == "groups" and len(found) > 1):
        listed = ", ".join(quote(column.name) for column in columns[:20])
        raise ValueError(f"{option}={name!r} must name one column; choose one of {listed}")
    return found[0]


def choose(names: Sequence[str], numeric: list[Column], others: list[Column], dates: list[str]) -> list[Column]:
    """The named columns, in the order of the names. The dates may be among them, and are read in any case."""
    chosen: list[Column] = []
    for name in names:
        matches = _matching(name, numeric) or _matching(name, others)
        chosen += [column for column in matches if column not in chosen]
        if len({column.name for column in matches}) > 1:
            raise ValueError(f"{quote(name)} matches {[column.name for column in matches]}; give it in its own case")
        if not matches and plain(name) not in dates:
            known = sorted((column.name for column in numeric), key=lambda each: plain(name) not in each.casefold())
            more = f" and {len(known) - 30} more" if len(known) > 30 else ""
            raise ValueError(f"no column is named {quote(name)}; the file's columns are {known[:30]}{more}")
    if not chosen:
        raise ValueError("only the dates were asked for; name a column of numbers too")
    return chosen


def check_names(table: Table, columns: list[Column]) -> None:
    for name, count in Counter(column.name for column in columns).items():
        if count > 1 and table.header:
            where = table.sheet.where(table.header.line)
            raise ValueError(f"{where}: {count} columns are named {quote(name)}; rename them")
    if not table.sheet.decoded and (guessed := [column.name for column in columns if not column.name.isascii()]):
        warnings.warn(
            f"the file is not in UTF-8, so the name {quote(guessed[0])} was read in the code page cp1252 (Western "
            "Europe); if it looks wrong, pass encoding= with the one that the file was saved in",
            stacklevel=4,
        )
