"""Dividing a sheet into its tables, apart from preambles, titles and footers."""

import re
from itertools import groupby

from regimejax.data.reading.across import tables_across
from regimejax.data.reading.cells import VALUES, Kind
from regimejax.data.reading.grid import Row, Sheet, Table
from regimejax.data.reading.headers import Gap, HeaderSearch, touching
from regimejax.data.reading.roles import Role, is_summary_label, role, value_columns


def find_tables(sheet: Sheet) -> list[Table]:
    """From top to bottom. A row that may be damaged data stays in its table, so that reading the table reports it."""
    if sheet.is_typed:
        return [Table(sheet, "", sheet.rows[0], [])] if sheet.bulk.size else []
    columns, tables, gap = value_columns(sheet.rows, sheet.kinds), tables_across(sheet), Gap()
    if tables or not columns:
        return tables
    roles = ((row, role(row, columns, sheet.kinds)) for row in sheet.rows)
    for is_data, group in groupby(roles, key=lambda pair: pair[1] is Role.DATA):
        above, gap = gap, list(group)
        if is_data:
            rows, gap = [row for row, _ in gap], []
            _cross_gap(tables, HeaderSearch(sheet, above, rows[:50], columns), columns)
            tables[-1].rows += rows
    if tables:
        _close(tables[-1], gap, columns)
    return tables


def is_note(table: Table) -> bool:
    """Whether `table` is only a lone value, or a few labelled ones such as "Version, 3"."""
    rows, kinds = [row for row in table.rows[:50] if row.filled], table.sheet.kinds
    counts = [sum(kinds[cell] in VALUES for cell in row.cells) for row in rows]
    if not 0 < len(rows) <= 20 or max(counts) > 1:
        return False
    labelled = all(kinds[row.filled[0]] is Kind.TEXT for row in rows)
    return labelled or (sum(counts) == 1 and (table.header is None or len(table.header.filled) == 1))


def _cross_gap(tables: list[Table], search: HeaderSearch, columns: list[int]) -> None:
    """Start a table at the data below a gap, or let the current one run on."""
    # A date in the preamble, such as that of the download, looks like data until the header turns up.
    is_false_start = len(tables) == 1 and len(columns) > 1 and len(tables[0].rows) <= 3 and is_note(tables[0])
    if is_false_start and search.find(first=False):
        tables.clear()
    gap, sheet = search.gap, search.sheet
    at, header = search.find(first=not tables) or (len(gap), None)
    above, title = gap[:at], _title(gap[:at], first=not tables)
    if header is None:
        start, captions = _incomplete(sheet, gap[::-1], search.columns[0])[::-1], []
    else:
        start = [row for row, role in gap[at + 1 :] if search.is_data(row, role)]
        captions = [*reversed(touching(above[::-1])), header, *touching(gap[at + 1 :])]
    if tables:
        current = tables[-1]
        is_repeat = header and current.header and current.header.filled == header.filled
        is_page = title in ("", current.title) or re.search(r"\bpage \d", title, re.IGNORECASE)
        if is_repeat and is_page and (not search.keyed or _runs_on(current, search)):
            current.rows += [row for row, role in above if role in (Role.PARTIAL, Role.NOTE)] + start
            return
        set_apart = any(role is Role.BLANK for _, role in above) or (title and len(search.columns) > 1)
        # Without a title, a line that fits the columns is a header only if something else changes too.
        if not header or not set_apart or (not title and (len(search.columns) == 1 or _runs_on(current, search))):
            current.rows += [row for row, role in gap if role is not Role.COMMENT]
            return
        _close(current, [(row, Role.PARTIAL if role is Role.NOTE else role) for row, role in above], columns)
    tables.append(Table(sheet, title, header, start, captions))


def _incomplete(sheet: Sheet, gap: Gap, lead: int) -> list[Row]:
    """The rows of values that lack the first, but for labelled ones away from the data, which `gap` begins beside."""
    apart = next((at for at, (_, role) in enumerate(gap) if role is not Role.PARTIAL), len(gap))
    words = [sheet.kinds[row.cell(lead)] is Kind.TEXT and not re.search(r"\d", row.cell(lead)) for row, _ in gap]
    return [row for at, (row, role) in enumerate(gap) if role is Role.PARTIAL and (at < apart or not words[at])]


def _runs_on(table: Table, search: HeaderSearch) -> bool:
    """Whether the dates below a gap go on from those of `table`, in the same form and without a repeat."""
    # The ends are enough, and keep the time linear in a file that repeats its header on every page.
    keys = set(map(search.label, table.rows[:100] + table.rows[-100:]))
    key, last = search.label(search.below[0]), search.label(table.rows[-1])
    same_form = key.isdigit() == last.isdigit() and (not key.isdigit() or len(key) == len(last))
    return search.keyed and same_form and keys.isdisjoint(map(search.label, search.below))


def _close(table: Table, gap: Gap, columns: list[int]) -> None:
    """Give `table` those of the rows after its last whole data row that are not footers."""
    if gap and gap[0][1] is Role.TEXT and all(map((row := gap[0][0]).cell, columns)):
        label, words = row.filled[0], " ".join(row.cells).split()
        if ":" not in label and len(words) <= 3 and not is_summary_label(words[0]):
            gap = [(row, Role.PARTIAL), *gap[1:]]
    table.rows += _incomplete(table.sheet, gap, columns[0])
    # With the labels in a column of their own, a row of totals has a value in every column of values.
    *rows, last = table.rows
    if rows and columns[0] > 0 and is_summary_label(last.cell(0)) and all(row.cell(0) != last.cell(0) for row in rows):
        table.rows = table.rows if any(table.sheet.kinds[cell] is Kind.DATE for cell in last.cells) else rows


def _title(above: Gap, first: bool) -> str:
    """The paragraph of text that `above` ends with. Over the first table, it must touch the header."""
    lines: list[str] = []
    for row, kind in reversed(above):
        if kind is Role.TEXT:
            lines.append(" ".join(row.filled))
        elif lines or first or kind is not Role.BLANK:
            break
    return " ".join(reversed(lines))
