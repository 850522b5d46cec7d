"""The cells of Excel workbooks."""

import functools
import io
import re
import zipfile
from collections.abc import Iterable
from contextlib import closing
from datetime import datetime, time
from typing import Any

from regimejax.data.reading import limits
from regimejax.data.reading.cells import Flawed, Stored, cell_text
from regimejax.data.reading.grid import WORKBOOK, Row, Sheet

UNCALCULATED = (
    "is a formula that was never calculated; open the file in a spreadsheet, recalculate everything "
    "(Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice) and save it"
)
_MERGED = "is merged over several cells, so it has no one row and column; unmerge it and give each its value"
_AWAITS_CALCULATION = re.compile(rb"""<(\w+:)?calcPr\b[^>]*\bfullCalcOnLoad=["'](1|true)""")
_FORMULA = re.compile(rb"<(\w+:)?f[\s>/]")
_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,3}\d+:[A-Z]{1,3}\d+)""")


@limits.opening("workbook")
def read_xlsx(content: bytes) -> list[Sheet]:
    """The sheets of an .xlsx workbook, hidden ones last."""
    import openpyxl
    from openpyxl.utils import range_boundaries

    def load(data_only: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only))

    sheets, row_count, cell_count = [], 0, 0
    with load(data_only=True) as book, zipfile.ZipFile(io.BytesIO(content)) as archive:
        awaits_calculation = _AWAITS_CALCULATION.search(archive.read("xl/workbook.xml")) is not None
        for page in sorted(book.worksheets, key=lambda page: page.sheet_state != "visible"):
            # Many programs record a wrong size for the sheet, which would cut rows off.
            page.reset_dimensions()
            rows = []
            for line, values in enumerate(page.iter_rows(values_only=True), 1):
                row_count, cell_count = row_count + 1, cell_count + len(values)
                limits.check_grid(row_count, cell_count)
                rows.append(Row(line, [cell_text(value) for value in values]))
            # openpyxl's streaming reader shows neither formulas beside their results nor merged cells.
            source = archive.read(page._worksheet_path)  # noqa: SLF001
            if _FORMULA.search(source):
                with load(data_only=False) as formulas:
                    _mark_formulas(rows, page, formulas[page.title], awaits_calculation)
            ranges = (range_boundaries(found.decode()) for found in _MERGE.findall(source))
            _mark_merged(rows, [(top - 1, bottom, left - 1, right) for left, top, right, bottom in ranges])
            sheets.append(Sheet(rows, WORKBOOK, page.title, epoch=book.epoch))
    return sheets


@limits.opening("workbook")
def read_xls(content: bytes) -> list[Sheet]:
    """The sheets of an .xls workbook, hidden ones last."""
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    opened = functools.partial(xlrd.open_workbook, file_contents=content, logfile=io.StringIO(), ragged_rows=True)
    try:
        book = opened(formatting_info=True)  # merged cells are listed among the formats
    except Exception:  # some writers' formats are beyond xlrd, and their values are not
        book = opened()
    pages, sheets = sorted(book.sheets(), key=lambda page: page.visibility != 0), []
    limits.check_grid(sum(page.nrows for page in pages), sum(page.nrows * page.ncols for page in pages))
    for page in pages:
        rows = [Row(at + 1, [cell_text(value(cell)) for cell in page.row(at)]) for at in range(page.nrows)]
        _mark_merged(rows, page.merged_cells)
        sheets.append(Sheet(rows, WORKBOOK, page.name, epoch=datetime(1904, 1, 1) if book.datemode else Sheet.epoch))
    return sheets


def _mark_formulas(rows: list[Row], values: Any, formulas: Any, awaits_calculation: bool) -> None:
    """Put in the formulas that were never calculated, which would otherwise pass for missing values or zeros."""
    formulas.reset_dimensions()
    zeros, supplied = [], set()
    for row, results, sources in zip(rows, values.iter_rows(), formulas.iter_rows(), strict=True):
        for position in (at for at, source in enumerate(sources) if source.data_type == "f"):
            result, source = results[position], sources[position].value
            text = Flawed(source if isinstance(source, str) else "=...", UNCALCULATED)
            if result.value is None and result.data_type == "n":
                row.cells[position] = text
            elif awaits_calculation and result.value in (0, time()):
                zeros.append((row, position, text))
            else:
                supplied.add(position)
    # XlsxWriter stores 0 as each result, unless the true ones were supplied, and then they are not all zero.
    for row, position, text in zeros:
        if position not in supplied:
            row.cells[position] = text


def _mark_merged(rows: list[Row], ranges: Iterable[tuple[int, int, int, int]]) -> None:
    """Mark each merged number in all the columns that it covers. Ranges are (top, bottom, left, right), as slices."""
    width = max((len(row.cells) for row in rows), default=0)
    for top, bottom, left, right in ranges:
        if top < len(rows) and isinstance(rows[top].cell(left), Stored) and (bottom - top) * (right - left) > 1:
            cells, end = rows[top].cells, min(right, width)
            cells[left:end] = [Flawed(cells[left], _MERGED), *[Flawed("", _MERGED)] * (end - left - 1)]
