"""Choosing one of a file's tables by number, title or sheet name."""

import re

from regimejax.data.reading.grid import quote
from regimejax.data.reading.table import Table


def select(tables: list[Table], choice: int | str) -> Table:
    """The table with that number, or the only one whose title or sheet name is or contains `choice`."""
    if isinstance(choice, str):
        wanted = _words(choice)
        labels = [(_words(t.title), _words(t.sheet.name), _words(_label(t))) for t in tables]
        matches = [at for at, names in enumerate(labels) if wanted and wanted in names]
        if not matches and re.fullmatch(r"-?[0-9]{1,3}", choice):
            # A number from a command line arrives as text.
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
    return ": ".join(part for part in (table.sheet.name, table.title) if part)


def _listing(tables: list[Table], numbers: list[int]) -> str:
    labels = {at: _label(tables[at]) for at in numbers[:20]}
    listed = ", ".join(f"table={at} ({quote(label) if label else 'untitled'})" for at, label in labels.items())
    return listed + (f" or {len(numbers) - 20} more" if len(numbers) > 20 else "")
