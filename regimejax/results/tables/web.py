"""A journal table in HTML and in Markdown."""

import html
import re
from collections.abc import Callable, Iterator, Sequence

from regimejax.results.tables.cells import Cell, Grid, Journal, Markup, Number, Phrase, Row, Symbol, placed

_MINUS, _TIMES, _FIGURE_SPACE = "\u2212", "\u00d7", "\u2007"
_RULE = "border-top:1px solid"


def _in_html(text: str) -> str:
    return text if isinstance(text, Markup) else html.escape(text)


def in_markdown(text: str) -> str:
    """Text that stays in its cell and starts no markup. Entities mean the same to every kind of Markdown."""
    if isinstance(text, Markup):
        return text
    text = re.sub(r"[\\`*_\[\]]", r"\\\g<0>", html.escape(" ".join(text.splitlines()), quote=False))
    return re.sub(r"[|$~]", lambda sign: f"&#{ord(sign[0])};", text)


def _phrase(phrase: Phrase, escape: Callable[[str], str]) -> str:
    pieces = []
    for piece in phrase:
        if isinstance(piece, Symbol):
            beneath = f"<sub>{', '.join(map(escape, piece.subscripts))}</sub>" if piece.subscripts else ""
            pieces.append(f"<i>{piece.letter}</i>{beneath}")
        else:
            pieces.append(escape(piece))
    return "".join(pieces)


def _halves(number: Number, escape: Callable[[str], str]) -> tuple[str, str]:
    """What stands before the decimal point, and the rest."""
    tail = f".{number.fraction}" if number.fraction else ""
    if number.exponent is not None:
        tail += f"{_TIMES}10<sup>{number.exponent}</sup>".replace("-", _MINUS)
    tail += ")" * number.in_parentheses + escape("*" * number.stars)
    return "(" * number.in_parentheses + number.whole.replace("-", _MINUS), tail


def _tail_length(number: Number) -> int:
    return len(re.sub("</?sup>", "", _halves(number, str)[1]))


def _tail_widths(grid: Grid) -> list[int]:
    return [max(map(_tail_length, numbers), default=0) for numbers in grid.numbers()]


def _html_cell(cell: Cell, width: int, tag: str) -> str:
    span = f' colspan="{cell.span}"' if cell.span > 1 else ""
    if not isinstance(cell.content, Number):
        return f'<{tag}{span} style="text-align:center">{_phrase(cell.content, _in_html)}</{tag}>'
    head, tail = _halves(cell.content, _in_html)
    if cell.span > 1:
        return f'<{tag}{span} style="text-align:center">{head}{tail}</{tag}>'
    tail = f'<span style="display:inline-block;text-align:left;width:{width}ch">{tail}</span>'
    return f'<{tag} style="text-align:right;white-space:nowrap;padding-left:1.5em">{head}{tail}</{tag}>'


def _html_row(row: Row, widths: Sequence[int], tag: str) -> str:
    cells = (_html_cell(cell, widths[column], tag) for column, cell in placed(row))
    return f'<tr><{tag} style="text-align:left">{_phrase(row.label, _in_html)}</{tag}>{"".join(cells)}</tr>'


def _html_grid(grid: Grid) -> Iterator[str]:
    widths = _tail_widths(grid)
    yield '<table style="border-collapse:collapse;border-block:2px solid;margin-block:0.5em">'
    yield from ("<thead>", *(_html_row(row, widths, "th") for row in grid.heads), "</thead>")
    for panel in grid.panels:
        yield f'<tbody style="{_RULE}">'
        if panel.title:
            title = f"<i>{_phrase(panel.title, _in_html)}</i>"
            yield f'<tr><td colspan="{grid.width + 1}" style="text-align:left">{title}</td></tr>'
        yield from (_html_row(row, widths, "td") for row in panel.rows)
        yield "</tbody>"
    yield "</table>"


def as_html(table: Journal) -> str:
    name = "" if table.label is None else f' id="{table.label}"'
    lines = [f'<figure{name} style="font-variant-numeric:tabular-nums">']
    lines += [] if table.caption is None else [f"<figcaption>{_in_html(table.caption)}</figcaption>"]
    lines += [line for grid in table.grids for line in _html_grid(grid)]
    if table.notes:
        lines.append(f"<small><i>Notes:</i> {' '.join(_phrase(note, _in_html) for note in table.notes)}</small>")
    return "\n".join([*lines, "</figure>"]) + "\n"


def _markdown_cells(row: Row, widths: Sequence[int]) -> list[str]:
    """Markdown has no cell that spans, so such a one stands in the first of its columns."""
    texts = [""] * len(widths)
    for column, cell in placed(row):
        if isinstance(cell.content, Number):
            padding = _FIGURE_SPACE * (widths[column] - _tail_length(cell.content))
            texts[column] = "".join(_halves(cell.content, in_markdown)) + padding
        else:
            texts[column] = _phrase(cell.content, in_markdown)
    return [_phrase(row.label, in_markdown), *texts]


def pipe_table(head: Sequence[str], rows: Sequence[Sequence[str]], numbers: bool = True) -> str:
    """All is escaped already."""
    widths = [max(3, *map(len, column)) for column in zip(head, *rows, strict=True)]
    is_right = [numbers and n > 0 for n in range(len(widths))]
    rule = [
        "-" * (width - 1) + ":" if right else ":" + "-" * (width - 1)
        for width, right in zip(widths, is_right, strict=True)
    ]
    lines = (
        " | ".join(
            text.rjust(width) if right else text.ljust(width)
            for text, width, right in zip(row, widths, is_right, strict=True)
        )
        for row in (head, rule, *rows)
    )
    return "\n".join(f"| {line} |" for line in lines)


def _markdown_grid(grid: Grid) -> str:
    widths, rows = _tail_widths(grid), []
    for panel in grid.panels:
        if panel.title:
            rows.append([f"<i>{_phrase(panel.title, in_markdown)}</i>", *[""] * grid.width])
        rows += [_markdown_cells(row, widths) for row in panel.rows]
    levels = [[row.label, *(cell.content for cell in row.cells for _ in range(cell.span))] for row in grid.heads]
    head = [": ".join(_phrase(each, in_markdown) for each in column if each) for column in zip(*levels, strict=True)]  # type: ignore[arg-type]
    return pipe_table(head or [""] * (grid.width + 1), rows)


def as_markdown(table: Journal) -> str:
    parts = [] if table.label is None else [f'<a id="{table.label}"></a>']
    parts += [f"<b>{in_markdown(table.caption)}</b>"] if table.caption else []
    parts += map(_markdown_grid, table.grids)
    if table.notes:
        parts.append(f"*Notes:* {' '.join(_phrase(note, in_markdown) for note in table.notes)}")
    return "\n\n".join(parts) + "\n"
