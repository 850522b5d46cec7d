"""Tables whose dates run across the columns, with a series in each row."""

from itertools import pairwise

from regimejax.data.calendar.guessing import step_evenly
from regimejax.data.calendar.numeric import COMPACT
from regimejax.data.reading.cells import VALUES, Flawed, Kind, Kinds, mostly
from regimejax.data.reading.grid import WORKBOOK, Row, Sheet, Table
from regimejax.data.reading.names import is_date_name, telling_apart

_SHIFTED = "is in a line with too few or too many cells; look for a lost or extra separator"


def _dated_span(row: Row, kinds: Kinds) -> range | None:
    """The positions of a row's values, if they stand together beside its labels and are all dates."""
    positions = [at for at, cell in enumerate(row.cells) if kinds[cell] in VALUES]
    is_together = len(positions) > 1 and positions[-1] - positions[0] < len(positions)
    if not is_together or (positions[0] == 0 and not 2 < len(positions) < len(row.filled)):
        return None
    cells, span = [row.cells[at] for at in positions], range(positions[0], positions[-1] + 1)
    digits = [cell for cell in cells if kinds[cell] is not Kind.DATE]
    if not all(map(COMPACT.fullmatch, digits)):
        return None
    return span if len(cells) - len(digits) > 1 or (digits == cells and step_evenly(cells)) else None


def _has_series_below(header: Row, span: range, below: list[Row], kinds: Kinds) -> bool:
    """Whether the rows are named by words. Dates there make the header's dates maturities or vintages instead."""
    below = [row for row in below if any(kinds[row.cell(at)] in VALUES for at in span)]
    if not below or _dated_span(below[0], kinds) == span:
        return False
    labels = {at: [row.cell(at) for row in below] for at in range(span.start) or range(span.stop, header.width)}
    for at, cells in labels.items():
        own = VALUES if is_date_name(header.cell(at)) else (Kind.DATE,)
        if len(set(cells)) > 1 and mostly(kinds[cell] in own for cell in cells):
            return False
    return any(mostly(kinds[cell] is Kind.TEXT for cell in cells) for cells in labels.values())


def _is_series(row: Row, span: range, kinds: Kinds) -> bool:
    """A series may have no values, but a footer has only a sentence."""
    cells = [row.cell(at) for at in span]
    if any(kinds[cell] in VALUES or cell.startswith("=") for cell in cells):
        return True
    is_named = len(row.filled) > 1 and kinds[row.filled[0]] is not Kind.MISSING and ":" not in row.filled[0]
    return is_named and all(kinds[cell] is Kind.MISSING for cell in cells)


def _turned(sheet: Sheet, title: str, header: Row, span: range, series: list[Row]) -> Table:
    labels = [[row.cell(at) for row in series] for at in range(span.start) or range(span.stop, header.width)]
    labels.sort(key=lambda own: (len(set(own)) == 1 < len(own), not mostly(sheet.kinds[c] is Kind.TEXT for c in own)))
    names = telling_apart(labels, list(range(len(labels))))
    columns = [[row.cell(at) for at in span] for row in (header, *series)]
    for row, cells in zip(series, columns[1:], strict=True):
        if sheet.separator != WORKBOOK and (len(row.cells) < span.stop or row.width > header.width):
            cells[0] = Flawed(cells[0], _SHIFTED)
    rows = [Row(at, list(cells)) for at, cells in enumerate(zip(*columns, strict=True))]
    return Table(
        sheet, title, Row(header.line, ["date", *names]), rows, sources=[row.line for row in (header, *series)]
    )


def tables_across(sheet: Sheet) -> list[Table]:
    """The sheet's tables with a row for each date, if its first row of values is one of dates."""
    rows, kinds = sheet.rows, sheet.kinds
    first = next((at for at, row in enumerate(rows[:200]) if sum(kinds[c] in VALUES for c in row.cells) > 1), None)
    if first is None or (span := _dated_span(rows[first], kinds)) is None:
        return []
    above = {rows[first - 1].cell(at) for at in span} if first else set()
    is_named_above = len(above) > 1 and all(above)
    if is_named_above or not _has_series_below(rows[first], span, rows[first + 1 : first + 200], kinds):
        return []
    later = (at for at in range(first + 1, len(rows)) if len(rows[at - 1].filled) < 2)
    spans, tables = {at: span for at in (first, *later) if (span := _dated_span(rows[at], kinds))}, []
    for start, end in pairwise([*spans, len(rows)]):
        if series := [row for row in rows[start + 1 : end] if _is_series(row, spans[start], kinds)]:
            title = " ".join(rows[start - 1].filled) if start else ""
            tables.append(_turned(sheet, title, rows[start], spans[start], series))
    return tables
