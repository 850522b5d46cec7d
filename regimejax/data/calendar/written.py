"""Pointing a reader to a date: in the cells of a file's column, or the labels of an index."""

from collections.abc import Callable
from datetime import datetime
from typing import Any

import pandas as pd

EXCEL_EPOCH = datetime(1899, 12, 30)

Cite = Callable[[int], str]
"""From the position of a row to its place and its text, to open a message with."""


def label(value: Any) -> str:
    """An index label, with midnight left off dates."""
    if isinstance(value, tuple):
        return f"({', '.join(map(label, value))})"
    return f"{value:%Y-%m-%d}" if isinstance(value, pd.Timestamp) and value == value.normalize() else str(value)
