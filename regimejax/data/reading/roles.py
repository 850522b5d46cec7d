"""The role of each row of a sheet, judged by the columns that hold numbers and dates."""

import re
from collections import Counter
from enum import Enum

from regimejax.data.reading.cells import VALUES, Kind, Kinds
from regimejax.data.reading.grid import Row

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min(imum)?|max(imum)?|count|obs|"
    r"observations|variance|sd|st(d|andard)?\.? ?dev(iation)?|std|sources?|notes?|copyright|"
    r"(last )?updated?|exported|downloaded|retrieved|created|generated)\b\D*",
    re.IGNORECASE,
)
# Not #N/A, #DIV/0!, #NAME? or the #### of a narrow column, which stand for values.
_COMMENT = re.compile(r"```|#(?!\S+[!?]$|[A-Z/]+$|(?i:n/a)|#{2,}$)")

# PARTIAL is values without the first one: a damaged data row or a header of numbers. If words stand in its place and
# the row lies above dated ones, it is a NOTE, such as codes or the day of a release.
Role = Enum("Role", "BLANK DATA PARTIAL NOTE TEXT COMMENT SUMMARY")


def value_columns(rows: list[Row], kinds: Kinds) -> list[int]:
    """The positions at which rows with values mostly hold values rather than text."""
    values, texts, filled = Counter[int](), Counter[int](), [row for row in rows if any(row.cells)]
    for row in filled[:: len(filled) // 1000 + 1]:
        found = [kinds[cell] for cell in row.cells]
        if Kind.NUMBER in found or Kind.DATE in found:
            values.update(position for position, kind in enumerate(found) if kind in VALUES)
            texts.update(position for position, kind in enumerate(found) if kind is Kind.TEXT)
    most = max(values.values(), default=0)
    # A stray number in a title must not pass for the first column, by which data rows are known.
    first = min((at for at, count in values.items() if count >= max(most / 4, texts[at] / 2)), default=0)
    return sorted(at for at, count in values.items() if at >= first and count >= texts[at] / 2)


def role(row: Row, columns: list[int], kinds: Kinds) -> Role:
    """The role of `row` in a sheet whose values stand in `columns`."""
    if not any(row.cells):
        return Role.BLANK
    found = [kinds[row.cell(position)] for position in columns]
    values, texts = sum(kind in VALUES for kind in found), found.count(Kind.TEXT)
    if _COMMENT.match(row.cells[0]) and found[0] not in VALUES:
        return Role.COMMENT
    # A label such as "Total" stands first, or else where the dates do at the end of the row.
    is_last = found[0] is not Kind.DATE and row.cell(columns[-1]).lower() in ("total", "sum", "mean", "average")
    if values and (is_summary_label(row.cell(columns[0])) if found[0] is Kind.TEXT else is_last):
        return Role.SUMMARY
    if found[0] in VALUES:
        return Role.DATA
    others = {kinds[cell] for cell in row.cells} - {Kind.MISSING}
    is_title = others == {Kind.TEXT} and not any(row.cell(position) for position in columns)
    return Role.TEXT if values < texts or is_title else Role.PARTIAL


def is_summary_label(cell: str) -> bool:
    """Whether `cell` introduces a statistic or a remark, as "Total" and "Source:" do."""
    return cell.endswith(":") or _SUMMARY.fullmatch(cell) is not None
