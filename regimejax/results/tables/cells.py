"""What a journal table holds, whatever it is written in."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias


class Markup(str):
    """Text that its writer asked us not to escape."""


class Symbol(NamedTuple):
    """A letter in mathematics, with text beneath it."""

    letter: str
    subscripts: tuple[str, ...] = ()


class Number(NamedTuple):
    """A number as it is printed, in the pieces that alignment needs."""

    whole: str
    fraction: str = ""
    exponent: int | None = None
    stars: int = 0
    in_parentheses: bool = False


Phrase: TypeAlias = tuple[str | Symbol, ...]


class Cell(NamedTuple):
    content: Phrase | Number = ()
    span: int = 1


class Row(NamedTuple):
    label: Phrase
    cells: Sequence[Cell] = ()


class Panel(NamedTuple):
    """Rows that belong together, under a title or else under a rule."""

    rows: Sequence[Row]
    title: Phrase = ()


class Grid(NamedTuple):
    """Panels that share their columns."""

    heads: Sequence[Row]
    panels: Sequence[Panel]

    @property
    def rows(self) -> list[Row]:
        return [row for panel in self.panels for row in panel.rows]

    @property
    def width(self) -> int:
        """The number of columns beside the labels."""
        return max(sum(cell.span for cell in row.cells) for row in (*self.heads, *self.rows))

    def numbers(self) -> list[list[Number]]:
        """By column, those that are aligned on their decimal points."""
        columns: list[list[Number]] = [[] for _ in range(self.width)]
        for row in self.rows:
            for column, cell in placed(row):
                if isinstance(cell.content, Number) and cell.span == 1:
                    columns[column].append(cell.content)
        return columns


class Journal(NamedTuple):
    grids: Sequence[Grid]
    notes: Sequence[Phrase] = ()
    caption: str | None = None
    label: str | None = None


def placed(row: Row) -> list[tuple[int, Cell]]:
    """Each cell with the number of its first column."""
    return [(sum(before.span for before in row.cells[:n]), cell) for n, cell in enumerate(row.cells)]


def needs_exponent(size: float, digits: int) -> bool:
    """Whether a number of this size would print as zero, or with too many figures to read."""
    return size >= 1e7 or (digits > 0 and 0 < size < 0.95 * 10.0**-digits)


def rounded(value: float, digits: int, with_exponent: bool = False) -> Phrase | Number:
    if math.isnan(value):
        return ()
    if math.isinf(value):
        return (Symbol("∞" if value > 0 else "-∞"),)
    if with_exponent and value != 0:
        figures, _, power = f"{value:.{max(digits - 1, 0)}e}".partition("e")
        whole, _, fraction = figures.partition(".")
        return Number(whole, fraction, int(power))
    whole, _, fraction = f"{value:z,.{digits}f}".partition(".")
    return Number(whole, fraction)
