"""Dates as somebody wrote them: the cells of a file's column, or the labels of an index."""

from datetime import datetime
from typing import Any, Protocol

import pandas as pd

EXCEL_EPOCH = datetime(1899, 12, 30)


class Written(Protocol):
    """One text for each row, and how to point a reader to it."""

    cells: list[str]

    @property
    def epoch(self) -> datetime:
        """The day that serial numbers count from."""

    def where(self, index: int) -> str:
        """The place of a row."""

    def cite(self, index: int) -> str:
        """The place and the text, to open a message with."""


def label(value: Any) -> str:
    """An index label, with midnight left off dates."""
    if isinstance(value, tuple):
        return f"({', '.join(map(label, value))})"
    return f"{value:%Y-%m-%d}" if isinstance(value, pd.Timestamp) and value == value.normalize() else str(value)
