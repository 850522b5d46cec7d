"""Excel workbooks of both formats."""

import struct
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from regimejax.data.reading import limits, read_table

ROWS = [["date", "x"], [date(2000, 1, 31), 1.234], [date(2000, 2, 29), "#N/A"], [date(2000, 3, 31), -2]]


@pytest.fixture
def save(tmp_path):
    def save(epoch=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        book.epoch = epoch or book.epoch
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name == "Hidden" else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def check(frame):
    assert list(frame.index) == list(pd.date_range("2000-01", periods=3, freq="MS"))
    assert list(frame.columns) == ["x"]
    np.testing.assert_array_equal(frame["x"], [1.234, np.nan, -2])


def test_titles_offsets_footers_and_date_systems(save):
    rows = [["A title"], [], *([None, *row] for row in ROWS), [None, "Total", -0.766], [], ["Source: a bank"]]
    check(read_table(save(Data=rows)))
    check(read_table(save(CALENDAR_MAC_1904, Data=rows)))


def test_sheets_by_number_and_name(save):
    other = [["year", "y"], [2000, 1], [2001, 2]]
    path = save(Notes=[["About"], ["Version", 3]], Hidden=other, Monthly=ROWS, Annual=other)
    check(read_table(path))
    check(read_table(path, "monthly"))
    assert read_table(path, 1).equals(read_table(path, "Annual"))
    with pytest.raises(ValueError, match=r"table=0 \('Monthly'\), table=1 \('Annual'\)"):
        read_table(path, "Daily")


def test_the_decimal_mark_applies_to_text_only(save):
    path = save(Data=[["x"], [1.234], ["1.234"], ["2,5"]])
    assert list(read_table(path)["x"]) == [1.234, 1234, 2.5]


@pytest.mark.parametrize(("value", "message"), [("=1+1", "formula"), ("#REF!", "not a number"), (True, "TRUE")])
def test_cells_without_a_number(save, value, message):
    with pytest.raises(ValueError, match=f"row 5 of sheet 'Data', column 'x'.*{message}"):
        read_table(save(Data=[*ROWS, [date(2000, 4, 30), value]]))


def test_too_many_cells(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 5)
    with pytest.raises(ValueError, match=r"book\.xlsx: the file has more than the limit of 5 cells"):
        read_table(save(Data=ROWS))


def xls_bytes():
    """ROWS as BIFF8 records in a compound file of ten sectors, as no dependency writes that format."""

    def record(code, layout, *fields):
        body = struct.pack("<" + layout, *fields)
        return struct.pack("<HH", code, len(body)) + body

    def head(offset):
        styles = b"".join(record(0xE0, "HH16x", 0, number_format) for number_format in (0, 14))
        sheet = record(0x85, "IHBB4s", offset, 0, 4, 0, b"Data")
        return record(0x809, "HH12x", 0x600, 5) + styles + sheet + record(0x0A, "")

    def entry(name, kind, child, start, size):
        name = name.encode("utf-16-le")
        return struct.pack("<64sHBBiii36xii4x", name, len(name) + 2, kind, 1, -1, -1, child, start, size)

    cells = [record(0x204, f"4HB{len(n)}s", 0, at, 0, len(n), 0, n) for at, n in enumerate((b"date", b"x"))]
    cells += [record(0x203, "3Hd", row, 0, 1, day) for row, day in enumerate((36556, 36585, 36616), 1)]
    cells += [record(0x203, "3Hd", 1, 1, 0, 1.234), record(0x205, "3HBB", 2, 1, 0, 0x2A, 1)]
    cells += [record(0x203, "3Hd", 3, 1, 0, -2), record(0x0A, "")]
    stream = head(len(head(0))) + record(0x809, "HH12x", 0x600, 0x10) + b"".join(cells)
    header = bytes.fromhex("d0cf11e0a1b11ae1")
    header += struct.pack("<16x5H10x9i", 0x3E, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, -2, 0, -2, 0, 0)
    chain = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    directory = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    sectors = header.ljust(512, b"\xff") + chain.ljust(512, b"\xff") + directory.ljust(512, b"\0")
    return sectors + stream.ljust(4096, b"\0")


def test_xls(tmp_path):
    path = tmp_path / "book.xls"
    path.write_bytes(xls_bytes())
    check(read_table(path, "Data"))
    path.write_bytes(xls_bytes()[:700])
    with pytest.raises(ValueError, match="damaged"):
        read_table(path)
