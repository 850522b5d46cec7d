"""Vendors' layouts, chosen columns, typed formats, and files that change the order of day and month."""

import datetime
import decimal
import re

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from regimejax import read_table
from regimejax.data.reading import limits

NAN = np.nan


def check(frame, dates, **columns):
    assert list(frame.index) == list(pd.to_datetime(dates.split()))
    assert [name.replace(" ", "_") for name in frame.columns] == list(columns)
    assert_array_equal(frame.to_numpy().T, list(columns.values()))


@pytest.mark.parametrize(
    "others",
    [
        "b|1|oops|3",
        "b|1.5|inf|3",
        "b|1%|2|3",
        'b|"1,5"|2|3',
        "b|-999|-870|1",
        "b,b|1,2|3,4|5,6",
        "b|=1+1|=2|=3",
        "released|2001-05-07|2002-02-30|soon",
        "note|fine|revised, twice|",
    ],
)
def test_nothing_in_other_columns_can_refuse_a_file(read, others):
    lines = zip(["date,a", "1990,1.25", "1991,2.5", "1992,-3"], others.split("|"), strict=True)
    check(read("\n".join(map(",".join, lines)), columns=["A"]), "1990 1991 1992", a=[1.25, 2.5, -3])


def test_columns_come_in_the_order_asked_and_others_still_settle_the_decimal_mark(read):
    text = "Date;a;b;c\n1990;1.234;2,5;x\n1991;2.345;3,5;y\n"
    check(read(text, columns=["b", "Date", "a"]), "1990 1991", b=[2.5, 3.5], a=[1234, 2345])
    check(read(text, columns="a"), "1990 1991", a=[1234, 2345])
    for names, message in (
        (["d"], r"no column is named 'd'.*\['a', 'b'\]"),
        (["c"], "line 2.*'x'"),
        ([], "columns must"),
    ):
        with pytest.raises(ValueError, match=message):
            read(text, columns=names)


def test_a_column_of_text_is_left_out_and_a_damaged_one_is_not(read):
    def text(*cells):
        return "date,a,b\n" + "".join(f"{1990 + at},1.5,{cell}\n" for at, cell in enumerate(cells))

    for cells in (("AAPL", "MSFT", "7203"), ("1.5 pp", "2.5 pp", "3.5 pp")):
        with pytest.warns(UserWarning, match="line 2, column 'b'.*left out"):
            assert list(read(text(*cells))) == ["a"]
    assert list(read(text("1M", "3M", "6M"))) == ["a"]
    with pytest.raises(ValueError, match=r"line 2.*missing=\['n.d.'\]"):
        read(text("n.d.", "n.d.", "n.d.", "1", "2"))
    with pytest.raises(ValueError, match=r"line 3.*columns=") as caught:
        read(text("1", "2.5p", "3"))
    assert "missing=" not in str(caught.value)


def test_suffixes(read):
    text = "date;v\n1990;186.90K\n1991;1.25M\n1992;(2.1B)\n1993;950\n1994;12K\n"
    for each in (text, text.replace(".", ",")):
        assert read(each)["v"].tolist() == [186_900, 1_250_000, -2.1e9, 950, 12_000]
    assert list(read(",1M,3M\n199001,1.5,2\n199002,3,4\n")) == ["1M", "3M"]
    with pytest.raises(ValueError, match=r"line 3.*suffix"):
        read("date,v\n1990,1.5\n1991,2.5M\n1992,3.5\n")


@pytest.mark.parametrize(
    "header",
    [
        "Ticker,GLD,GLD,SPY,SPY\nPrice,Close,Volume,Close,Volume\nDate,,,,",
        "A title\n,GLD,,SPY,\nDates,Close,Volume,Close,Volume",
        ",GLD,GLD,SPY,SPY\n,Last,Traded,Last,Traded\nDate,Close,Volume,Close,Volume",
    ],
)
def test_names_spread_over_several_rows(read, header):
    text = f"{header}\n2024-01-02,1.5,2,3.5,4\n2024-01-03,5.5,6,7.5,8\n"
    days = "2024-01-02 2024-01-03"
    check(read(text), days, GLD_Close=[1.5, 5.5], GLD_Volume=[2, 6], SPY_Close=[3.5, 7.5], SPY_Volume=[4, 8])
    check(read(text, columns=["spy close"]), days, SPY_Close=[3.5, 7.5])


def test_a_wrapped_name_is_completed_only_where_it_is_repeated(read):
    text = ",,,,Real,\n,Stock,,Real,Total,\nDate,P,D,Price,Price,E\n1871.01,1,2,3,4,5\n1871.02,6,7,8,9,0\n"
    assert list(read(text)) == ["P", "D", "Real Price", "Real Total Price", "E"]


ACROSS = """\
"Data Source","Indicators",

"Last Updated Date","2024-06-28",

"Indicator","Country","Code","2000","2001","2002",
"Growth","Chile","CHL","1.5","","3.5",
"Growth","Korea, Rep.","KOR","4.5","5.5","..",
"Growth","Nauru","NRU","","","",

Data from database: Indicators
"""


@pytest.mark.parametrize(
    "text",
    ["2002,2001,2000,Country\n3,2,1,Chile\n6,5,4,Peru\n", "Country,2000,2001,2002\n,-,-,-\nChile,1,2,3\nPeru,4,5,6\n"],
    ids=["names last", "a row of units"],
)
def test_other_forms_of_years_across_the_columns(read, text):
    check(read(text), "2000 2001 2002", Chile=[1, 2, 3], Peru=[4, 5, 6])


@pytest.mark.parametrize("form", ["Returns, 1990 to 2020\n\n{}", "{}\nCopyright 2024 A. Author\n"])
def test_a_year_in_a_note_does_not_make_spaces_the_separator(read, form):
    table = "date\ta\nJanuary 1990\t1.5\nFebruary 1990\t2.5\nMarch 1990\t3.5\n"
    check(read(form.format(table)), "1990-01 1990-02 1990-03", a=[1.5, 2.5, 3.5])


def test_years_across_the_columns(read):
    for text in (ACROSS, re.sub(r'"(200\d)"', r"\1 [YR\1]", ACROSS)):
        found = read(text).rename(columns={"Korea, Rep.": "Korea"})
        check(found, "2000 2001 2002", Chile=[1.5, NAN, 3.5], Korea=[4.5, 5.5, NAN], Nauru=[NAN] * 3)
    for damaged, message in (
        (ACROSS.replace("5.5", "oops"), "under '2001'"),
        (ACROSS.replace('"4.5"', "4,5"), "extra"),
    ):
        with pytest.raises(ValueError, match=f"line 7.*{message}"):
            read(damaged)
        assert list(read(damaged, columns=["Chile"])) == ["Chile"]
    check(
        read("date,2025,2026,2027\n2024-01,1,2,3\n2024-02,4,5,6\n", columns="2026"),
        "2024-01 2024-02",
        **{"2026": [2, 5]},
    )


@pytest.mark.parametrize(
    "text",
    [
        "Date,A,Date,B\n2024-01-15,1,2024-01-16,4\n2024-01-16,2,2024-01-17,5\n,,2024-01-18,6\n",
        "Date,A,Date.1,B\n20240116,2,20240116,4\n20240115,1,20240117,5\n,,20240118,6\n",
        "Day,A,,When,B\n2024-01-15,1,,16 Jan 2024,4\n2024-01-16,2,,17 Jan 2024,5\n,,,18 Jan 2024,6\n",
        "A,Date,B,Date\n1,2024-01-15,4,2024-01-16\n2,2024-01-16,5,2024-01-17\n,,6,2024-01-18\n",
    ],
)
def test_series_side_by_side_keep_their_own_dates(read, text):
    for options in ({}, {"dates": "Date"}) if "Date" in text else ({},):
        check(
            read(text, **options), "2024-01-15 2024-01-16 2024-01-17 2024-01-18", A=[1, 2, NAN, NAN], B=[NAN, 4, 5, 6]
        )
    check(read(text, columns="B"), "2024-01-16 2024-01-17 2024-01-18", B=[4, 5, 6])


def test_two_dates_of_one_event_are_asked_about(read):
    text = "start,end,a\n2024-01-15,2024-01-19,1\n2024-01-22,2024-01-26,2\n"
    with pytest.raises(ValueError, match="dates='start' or dates='end'"):
        read(text)
    check(read(text, dates="end"), "2024-01-19 2024-01-26", a=[1, 2])


@pytest.mark.parametrize(("name", "scale"), [("timestamp", 1), ("unix", 1000), ("t", 10**9)])
def test_counts_since_1970_are_dates(read, name, scale):
    text = f"{name},a\n" + "".join(f"{(1_704_067_200 + 86_400 * day) * scale},{day}\n" for day in (3, 2, 1, 0))
    check(read(text), "2024-01-01 2024-01-02 2024-01-03 2024-01-04", a=[0, 1, 2, 3])


@given(st.sampled_from(["MS", "QS", "ME", "B", "W-FRI"]), st.integers(14, 34), st.booleans(), st.integers(0, 400))
def test_a_change_in_the_order_of_day_and_month_is_refused_at_its_row(read, freq, change, to_day, shift):
    dates = pd.date_range(pd.Timestamp("2016") + pd.Timedelta(days=shift), periods=60, freq=freq)
    lines = [
        f"{date:%d/%m/%Y},1" if (row >= change) == to_day else f"{date:%m/%d/%Y},1" for row, date in enumerate(dates)
    ]
    first = next(row for row in range(change, 60) if dates[row].day != dates[row].month)
    for dayfirst in (None, True, False):
        with pytest.raises(ValueError, match=f"first but line {first + 2},"):
            read("\n".join(["date,a", *lines]), dayfirst=dayfirst)


def test_days_that_a_spreadsheet_swapped_are_refused_but_a_gap_or_a_shuffle_is_not(read):
    days = pd.bdate_range("2020-03-13", periods=60)
    with pytest.raises(ValueError, match="day first but line 15,"):
        read("date,a\n" + "".join(f"{day:%d/%m/%Y},1\n" if day.day > 12 else f"{day:%m/%d/%Y},1\n" for day in days))
    for dates in (days[:20].append(days[40:] + pd.Timedelta(days=210)), days[np.random.default_rng(0).permutation(60)]):
        assert list(read("date,a\n" + "".join(f"{day:%d/%m/%Y},1\n" for day in dates)).index) == sorted(dates)


def test_a_name_in_a_code_page_is_read_with_a_warning(read, recwarn):
    with pytest.warns(UserWarning, match="cp1252.*encoding="):
        assert read("Jahr;Überschuss\n1990;1,5\n".encode("cp1252"))["Überschuss"].tolist() == [1.5]
    assert list(read("date;Доход\n1990;1,5\n".encode("cp1251"), encoding="cp1251")) == ["Доход"]
    assert list(read("date;a;é\n1990;1,5;2\n".encode("cp1252"), columns="a")) == ["a"]
    assert not recwarn


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda sheet: [sheet.write_formula(row, 2, "=B2*2") for row in (2, 3)], "row 3.*never calculated"),
        (lambda sheet: sheet.merge_range(2, 2, 3, 2, 7), "row 3.*merged"),
        (lambda sheet: [sheet.write_formula(row, 2, "=B2*2", None, row - 2) for row in (2, 3)], None),
    ],
)
def test_workbook_cells_that_only_look_like_numbers(path, spoil, message):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([["year", "a", "b"], [1990, 0, 5], [1991, 0], [1992, 0]]):
            sheet.write_row(row, 0, cells)
        spoil(sheet)
    assert read_table(path, columns="a")["a"].tolist() == [0, 0, 0]
    if message is None:
        assert read_table(path)["b"].tolist() == [5, 0, 1]
    else:
        with pytest.raises(ValueError, match=message):
            read_table(path)


FRAME = pd.DataFrame(
    {"a": [0.1 + 0.2, NAN, -1e-300], "n": np.int16([1, 2, 3]), "name": ["x", "y", "z"]},
    pd.date_range("2000-01", periods=3, freq="MS", name="when"),
)
TYPED = [
    lambda frame, path: frame.to_stata(path, version=114, convert_dates={"when": "tm"}),
    lambda frame, path: frame[::-1].to_stata(path, version=118, convert_dates={"when": "td"}),
    lambda frame, path: frame.to_parquet(path),
    lambda frame, path: frame.to_period().rename_axis(None).assign(nested=[[1], [], [2]]).to_parquet(path),
    lambda frame, path: frame.tz_localize("Asia/Tokyo").reset_index().to_parquet(path),
    lambda frame, path: frame.assign(
        n=list(map(decimal.Decimal, "123")), day=[datetime.date(2000, month, 28) for month in (1, 2, 3)]
    ).to_parquet(path, index=False),
]


@pytest.mark.parametrize("write", TYPED)
def test_stata_and_parquet(path, write, monkeypatch):
    write(FRAME, path)
    check(read_table(path), "2000-01 2000-02 2000-03", a=FRAME["a"], n=[1, 2, 3])
    assert list(read_table(path, columns=["N"])) == ["n"]
    for limit, least, message in (("MAX_ROWS", 2, "2 rows"), ("MAX_CELLS", 8, "8 cells"), ("MAX_BYTES", 99, "larger")):
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=message):
            patch.setattr(limits, limit, least)
            read_table(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        read_table(path)


def test_a_typed_table_without_dates_keeps_its_missing_rows_and_is_measured_unpacked(path, monkeypatch):
    FRAME[["a"]].to_parquet(path, index=False)
    assert_array_equal(read_table(path)["a"], FRAME["a"])
    pd.DataFrame({"a": np.arange(50_000.0)}).to_parquet(path, compression="zstd", use_dictionary=False)
    monkeypatch.setattr(limits, "MAX_BYTES", 2 * path.stat().st_size)
    with pytest.raises(ValueError, match="unpacked file is larger"):
        read_table(path)
