"""Dividing a sheet into its tables, apart from preambles, titles and footers."""

import re
from itertools import groupby

from regimejax.data.reading.across import tables_across
from regimejax.data.reading.cells import VALUES, Kind, Kinds
from regimejax.data.reading.grid import Row, Sheet
from regimejax.data.reading.headers import Gap, HeaderSearch, touching
from regimejax.data.reading.roles import Role, is_summary_label, role, value_columns
from regimejax.data.reading.table import Table


def find_tables(sheet: Sheet) -> list[Table]:
    """The tables of `sheet` from top to bottom.

    A row that may be damaged data stays in its table, so that reading the table reports it.
    """
    if sheet.is_typed:
        return [Table(sheet, "", sheet.rows[0], [])] if sheet.bulk.size else []
    if across := tables_across(sheet):
        return across
    kinds, columns = sheet.kinds, value_columns(sheet.rows, sheet.kinds)
    if not columns:
        return []
    tables: list[Table] = []
    gap: Gap = []
    roles = ((row, role(row, columns, kinds)) for row in sheet.rows)
    for is_data, group in groupby(roles, key=lambda pair: pair[1] is Role.DATA):
        if not is_data:
            gap = list(group)
            continue
        rows = [row for row, _ in group]
        _cross_gap(tables, gap, HeaderSearch(sheet, rows[:50], columns), columns)
        tables[-1].rows += rows
        gap = []
    if tables:
        _close(tables[-1], gap, columns, kinds)
    return tables


def is_note(table: Table) -> bool:
    """Whether `table` is only a lone value, or a few labelled ones such as "Version, 3"."""
    rows, kinds = [row for row in table.rows[:50] if row.filled], table.sheet.kinds
    counts = [sum(kinds[cell] in VALUES for cell in row.cells) for row in rows]
    if not 0 < len(rows) <= 20 or max(counts) > 1:
        return False
    labelled = all(kinds[row.filled[0]] is Kind.TEXT for row in rows)
    return labelled or (sum(counts) == 1 and (table.header is None or len(table.header.filled) == 1))


def _cross_gap(tables: list[Table], gap: Gap, search: HeaderSearch, columns: list[int]) -> None:
    """Start a table at the data below `gap`, or let the current one run on."""
    # A date in the preamble, such as that of the download, looks like data until the header turns up.
    is_false_start = len(tables) == 1 and len(columns) > 1 and is_note(tables[0])
    if is_false_start and len(tables[0].rows) <= 3 and search.find(gap, first=False):
        tables.clear()
    found = search.find(gap, first=not tables)
    if found is None:
        if tables:
            tables[-1].rows += [row for row, role in gap if role is not Role.COMMENT]
        else:
            tables.append(Table(search.sheet, _title(gap, True), None, _headless_start(gap, search)))
        return
    at, header = found
    above, title = gap[:at], _title(gap[:at], first=not tables)
    start = [gap[below][0] for below in range(at + 1, len(gap)) if _starts_data(gap, below, search)]
    if tables:
        current = tables[-1]
        is_repeat = current.header is not None and current.header.filled == header.filled
        is_page = title in ("", current.title) or re.search(r"\bpage \d", title, re.IGNORECASE)
        if is_repeat and is_page and (_runs_on(current, search) or not search.keyed):
            current.rows += [row for row, role in above if role is Role.PARTIAL] + start
            return
        set_apart = any(role is Role.BLANK for _, role in above) or (title and len(search.columns) > 1)
        # Without a title, a line that fits the columns is a header only if something else changes too.
        is_stray = not title and (len(search.columns) == 1 or _runs_on(current, search))
        if is_stray or not set_apart:
            current.rows += [row for row, role in gap if role is not Role.COMMENT]
            return
        _close(current, above, columns, search.kinds)
    captions = [*reversed(touching(above[::-1])), header, *touching(gap[at + 1 :])]
    tables.append(Table(search.sheet, title, header, start, captions))


def _starts_data(gap: Gap, at: int, search: HeaderSearch) -> bool:
    """Whether a row between the header and the first whole data row belongs to the data."""
    row, role = gap[at]
    if role is Role.TEXT:
        return search.is_damaged_data(row) and not search.is_labelled(row)
    return (role is Role.PARTIAL and not search.is_note(gap, at)) or (role is Role.BLANK and bool(row.cells))


def _headless_start(gap: Gap, search: HeaderSearch) -> list[Row]:
    """The incomplete rows at the top of a table that has no header."""
    rows: list[Row] = []
    apart = False
    for at, (row, kind) in reversed(list(enumerate(gap))):
        apart = apart or kind is not Role.PARTIAL or search.is_note(gap, at)
        if kind is Role.PARTIAL and not (apart and _is_labelled(row, search.columns, search.kinds)):
            rows.append(row)
    return rows[::-1]


def _runs_on(table: Table, search: HeaderSearch) -> bool:
    """Whether the dates below a gap go on from those of `table`, in the same form and without a repeat."""
    if not search.keyed:
        return False
    position = search.columns[0]
    # The ends are enough, and keep the time linear in a file that repeats its header on every page.
    keys = {row.cell(position) for row in table.rows[:100] + table.rows[-100:]}
    key = search.below[0].cell(position)
    last = table.rows[-1].cell(position)
    same_form = key.isdigit() == last.isdigit() and (not key.isdigit() or len(key) == len(last))
    return same_form and not any(row.cell(position) in keys for row in search.below)


def _close(table: Table, gap: Gap, columns: list[int], kinds: Kinds) -> None:
    """Give `table` those of the rows after its last whole data row that are not footers."""
    apart = False
    for index, (row, kind) in enumerate(gap):
        if kind is Role.PARTIAL:
            if not (apart and _is_labelled(row, columns, kinds)):
                table.rows.append(row)
        elif kind is Role.TEXT and index == 0 and _is_stray(row, columns):
            table.rows.append(row)
        else:
            apart = True
    # With the labels in a column of their own, a row of totals has a value in every column of values.
    last = table.rows[-1]
    if len(table.rows) > 1 and columns[0] > 0 and is_summary_label(last.cell(0)):
        is_unique = all(row.cell(0) != last.cell(0) for row in table.rows[:-1])
        if is_unique and not any(kinds[cell] is Kind.DATE for cell in last.cells):
            table.rows.pop()


def _is_labelled(row: Row, columns: list[int], kinds: Kinds) -> bool:
    """Whether words, and nothing like a damaged date or number, stand in the first column of values."""
    label = row.cell(columns[0])
    return kinds[label] is Kind.TEXT and not any(map(str.isdigit, label))


def _is_stray(row: Row, columns: list[int]) -> bool:
    """Whether text right under the data has the shape of a data row rather than of a footer."""
    label = row.filled[0]
    is_footer = ":" in label or len(" ".join(row.cells).split()) > 3 or is_summary_label(label.split()[0])
    return not is_footer and all(row.cell(position) for position in columns)


def _title(above: Gap, first: bool) -> str:
    """The paragraph of text that `above` ends with. Over the first table, it must touch the header."""
    lines: list[str] = []
    for row, kind in reversed(above):
        if kind is Role.TEXT:
            lines.append(" ".join(row.filled))
        elif lines or first or kind is not Role.BLANK:
            break
    return " ".join(reversed(lines))
