"""Text files in the layouts of publishers and spreadsheets."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from regimejax.data.reading import limits, read_table

NAN = np.nan
FRENCH = """\
This file was created using the 202401 database.  It
contains returns, in percent, for 2 portfolios.

Missing data are indicated by -99.99 or -999.


  Value Weight Returns -- Monthly
,Lo 30,Hi 30   \n\
199911,    1.25,  -99.99
199912,   -0.50,    2.00
200001,    0.75,    -999


  Equal Weight Returns -- Monthly
,Lo 30,Hi 30
199911,    3.25,    1.00
199912,   -3.50,    4.00

 Annual Factors:
January-December
,Lo 30,Hi 30
  1999,   11.00,   12.00
  2000,  -13.00,   14.00

Copyright 2024 A. Author, B. Author
""".replace("\n", "\r\n")
CLEAN = "date,a,b\n2000-01-01,1.5,-2.25\n2000-02-01,1234.5,0.5\n2000-03-01,-3,4\n"
VALUES = [[1.5, -2.25], [1234.5, 0.5], [-3, 4]]


def check(frame, values, start=None, freq=None, columns=None):
    np.testing.assert_array_equal(frame.to_numpy(), np.array(values, dtype=float).reshape(len(values), -1))
    assert (frame.dtypes == np.float64).all()
    if start is None:
        assert isinstance(frame.index, pd.RangeIndex)
    else:
        expected = pd.date_range(start, periods=len(values), freq=freq)
        assert list(frame.index) == list(expected)
        assert frame.index.freq == expected.freq
    assert columns is None or list(frame.columns) == columns


def dated(dates, name="date"):
    return f"{name};x\n" + "".join(f"{date};{at}.5\n" for at, date in enumerate(dates.split("|")))


@pytest.mark.parametrize("separator", [",", "   ", "\t"])
def test_stacked_tables(read, separator):
    text = FRENCH.replace(",", separator)
    check(read(text), [[1.25, NAN], [-0.5, 2], [0.75, NAN]], "1999-11", "MS", ["Lo 30", "Hi 30"])
    for choice in (1, "1", -2, "equal weight", "Equal Weight Returns -- Monthly"):
        check(read(text, choice), [[3.25, 1], [-3.5, 4]], "1999-11", "MS")
    check(read(text, "annual"), [[11, 12], [-13, 14]], "1999", "YS")


@pytest.mark.parametrize(
    ("choice", "message"),
    [("monthly", "several.*table=0.*table=1"), (3, "no table=3.*Annual"), ("x", "no table")],
)
def test_wrong_table_lists_the_choices(read, choice, message):
    with pytest.raises(ValueError, match=message):
        read(FRENCH, choice)


def test_damage_in_one_table_leaves_the_others_readable(read):
    text = FRENCH.replace("3.25", "oops")
    assert len(read(text)) == 3
    with pytest.raises(ValueError, match=r"line 16, column 'Lo 30': 'oops'"):
        read(text, 1)


def test_untitled_annual_table_is_a_table_of_its_own(read):
    text = ",a\n199911,1.5\n199912,2.5\n\n,a\n1999,3.5\n2000,4.5\n"
    check(read(text, 1), [3.5, 4.5], "1999", "YS")


@pytest.mark.parametrize("gap", [".", "", "NA", "#N/A", "ND", "-99.99", "-999"])
def test_missing_values(read, gap):
    text = f"observation_date,X\n2024-01-04,{gap}\n2024-01-05,4.125\n2024-01-08,{gap}\n2024-01-09,{gap}\n"
    check(read(text), [NAN, 4.125, NAN, NAN], "2024-01-04", "B", ["X"])


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", "\n\n", ",\n", "\n,,\n")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", "  ", ", ", " ; ")),
        *(CLEAN.replace("1234.5", number) for number in ('"1,234.5"', "1 234.5", "1'234.5", "$1234.5", "1.2345E+3")),
        *(CLEAN.replace("-3", number) for number in ("(3)", "3-", "\u22123", "-\uff13", "-300e-2")),
        *(
            above + CLEAN
            for above in (
                "Returns, monthly\n\n",
                "Title,,\n,,\n",
                "# Exported: 2024-01-03\n",
                "Exported,2024-01-03\nRows,3\n",
                "January 2024\n",
                "2024-01-03,,\nA title,,\n\n",
                "sep=,\n",
                ",Returns,Returns\n",
                '"A title\nof two lines"\n',
            )
        ),
        *(
            CLEAN + below
            for below in ("Total,1233,2.25\n", "\nSource: a bank, 2024\n", "\nRows,3\n", ",,\n,,\n", "\x1a")
        ),
        *(CLEAN.replace("b\n", f"b\n{units}\n") for units in (",%,%", ",-,-", ",(bp),USD", "Ticker,X,X")),
        (CLEAN + "© Société\n").encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace("2000-03", "date,a,b\n2000-03"),
        CLEAN.replace("2000-03", "\ndate,a,b\n2000-03"),
        CLEAN.replace("2000-03", "\nPage 2\ndate,a,b\n2000-03"),
        CLEAN.replace("2000-03", "# revised\n2000-03"),
        CLEAN.replace("\n", ",fine\n"),
        "".join(f"X,{line}\n" for line in CLEAN.splitlines()),
        "# " + CLEAN,
        "date,a,b\n2000-03-31,-3,4\n2000-02-29,1234.5,0.5\n2000-01-31,1.5,-2.25",
        "a,b,date\n1.5,-2.25,200001\n1234.5,0.5,200002\n-3,4,200003\n",
        ",date,a,b\n0,2000-01,1.5,-2.25\n1,2000-02,1234.5,0.5\n2,2000-03,-3,4\n",
        '"a" "b"\n"2000-01-01" 1.5 -2.25\n"2000-02-01" 1234.5 0.5\n"2000-03-01" -3 4\n',
        "year,month,a,b\n2000,1,1.5,-2.25\n2000,2,1234.5,0.5\n2000,3,-3,4\n",
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=lambda content: "",
)
def test_variants_give_the_clean_table(read, content):
    check(read(content), VALUES, "2000-01", "MS", ["a", "b"])


@pytest.mark.parametrize(
    ("dates", "start", "freq"),
    [
        ("1990Q4|1991Q1|1991Q2", "1990-10", "QS"),
        ("Q4 1990|1991-q1|2Q1991", "1990-10", "QS"),
        ("1990:4|1991:1|1991:2", "1990-10", "QS"),
        ("1990:IV|1991:I|1991:II", "1990-10", "QS"),
        ("1990.4|1991.1|1991.2", "1990-10", "QS"),
        ("1990.75|1991|1991.25", "1990-10", "QS"),
        ("19904|19911|19912|19913|19914", "1990-10", "QS"),
        ("1990-12-31|1991-03-29|1991-06-28", "1990-10", "QS"),
        ("1990M12|1991m1|1991-M02", "1990-12", "MS"),
        ("1990.09|1990.1|1990.11", "1990-09", "MS"),
        ("12.1990|01.1991|02.1991", "1990-12", "MS"),
        ("12/1990|1/1991|2/1991", "1990-12", "MS"),
        ("Dec-99|Jan-00|Feb-00", "1999-12", "MS"),
        ("December 1990|1991 JAN|01FEB1991", "1990-12", "MS"),
        ("Jan 15, 1990|15 Feb 1990|15-Mar-1990", "1990-01", "MS"),
        ("32874|32905|32933", "1990-01", "MS"),
        ("1990-12-31|1991-12-31", "1990", "YS"),
        ("19900105|19900108|19900109|19900110", "1990-01-05", "B"),
        ("12.01.1990|13.01.1990|14.01.1990", "1990-01-12", "D"),
        ("1/5/90|1/12/90|1/19/90", "1990-01-05", "W-FRI"),
        ("1/1/1990|4/1/1990|7/1/1990|10/1/1990|1/1/1991", "1990-01", "QS"),
        ("1990-01-01 11:00 AM|1990-01-01T12:00:00Z|1990-01-01 13:00:00-05:00", "1990-01-01 11:00", "h"),
    ],
)
def test_date_spellings(read, dates, start, freq):
    check(read(dated(dates)), np.arange(dates.count("|") + 1) + 0.5, start, freq)


def test_short_years_follow_on_across_a_century(read):
    months = pd.date_range("1926-07", "2026-12", freq="MS")
    assert list(read(dated("|".join(months.strftime("%b-%y")))).index) == list(months)


def test_gaps_and_irregular_dates_get_no_frequency(read):
    gapped = read(dated("1990-01-31|1990-02-28|1990-04-30")).index
    assert list(gapped.strftime("%m-%d")) == ["01-01", "02-01", "04-01"]
    meetings = read(dated("1990-02-07|1990-03-27|1990-05-15")).index
    assert list(meetings.day) == [7, 27, 15]
    assert gapped.freq is None
    assert meetings.freq is None


@pytest.mark.parametrize(
    ("text", "values", "columns"),
    [
        ("   0.0201 \r\n  -0.0557 \r\n", [0.0201, -0.0557], ["column1"]),
        ("1.5 2\n3 4.5\n", [[1.5, 2], [3, 4.5]], ["column1", "column2"]),
        ("Excess return, monthly\n\nx\n1.5\nNA\n2.5\nSource: a bank\n", [1.5, NAN, 2.5], ["x"]),
        ("Real return\n1.5\n2.5\n", [1.5, 2.5], ["Real return"]),
        ("x\n1,5\n-2,25\n3\n", [1.5, -2.25, 3], ["x"]),
        ("x,y\n1,5\n2,25\n", [[1, 5], [2, 25]], ["x", "y"]),
        ("x,y\n,0.5\nNA,NA\n1.5,2\n,3\n", [[NAN, 0.5], [NAN, NAN], [1.5, 2], [NAN, 3]], ["x", "y"]),
        (",0.5\n1.5,2\n", [[NAN, 0.5], [1.5, 2]], ["column1", "column2"]),
        (",0,1\n0,1.5,2\n1,3,4\n", [[1.5, 2], [3, 4]], ["0", "1"]),
        ("level,x\n1850,1.5\n1920,2\n2010,3\n", [[1850, 1.5], [1920, 2], [2010, 3]], ["level", "x"]),
        ("gdp,x\n201001,1.5\n203011,2\n", [[201001, 1.5], [203011, 2]], ["gdp", "x"]),
        ("x\n1.29%\n-0.5%\n", [0.0129, -0.005], ["x"]),
        ("name,x\nA,1.5\nB,2.5\nTotal,4\n", [1.5, 2.5], ["x"]),
    ],
)
def test_tables_without_dates(read, text, values, columns):
    check(read(text), values, columns=columns)


@pytest.mark.parametrize(
    ("header", "columns"),
    [("", ["column2", "column3"]), ("date,0.25,10\n", ["0.25", "10"]), (",1,2\n", ["1", "2"])],
)
def test_dates_under_numbers_or_no_names(read, header, columns):
    check(read(header + "199001,1.5,2\n199002,3,4\n"), [[1.5, 2], [3, 4]], "1990-01", "MS", columns)


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        (dated("01/02/1990|02/02/1990"), "line 2.*01/02/1990.*dayfirst=True", {"dayfirst": True}, 0.5),
        (dated("01/02/1990|02/01/1990"), "dayfirst=False", {"dayfirst": False}, 0.5),
        ("date;x\n1990;1.234\n1991;2.345\n", "line 2.*'1.234'.*decimal=','", {"decimal": ","}, 1234),
        ('date,x\n1990,"1,234"\n1991,12\n', "line 2.*'1,234'.*decimal='.'", {"decimal": "."}, 1234),
        ("1,5\n2,25\n", "line 1.*'1,5'.*decimal=','", {"decimal": ","}, 1.5),
        ("date,x\n1990,n.d.\n1991,2\n", r"line 2.*missing=\['n.d.'\]", {"missing": ["n.d."]}, NAN),
        ("date,x\n1990,-999\n1991,-870\n", r"line 2.*missing=\['-999'\]", {"missing": ["-999"]}, NAN),
        ("date,x\n1990,-999\n1991,-870\n", r"missing=\['NA'\]", {"missing": ["NA"]}, -999),
        ('x\n""\n1.5\n\n2.5\n', r"line 2.*missing=\[''\]", {"missing": [""]}, NAN),
        (dated("32874|32905|32933|32964", "t"), "line 2.*dates='t'", {"dates": "t"}, 0.5),
        (dated("week 1 1990|week 2 1990"), "line 2.*dates='none'", {"dates": "none"}, 0.5),
        ("d,x,e,y\n1990-01,1,1990-02,2\n1990-02,3,1990-03,4\n", "second date.*dates='d'", {"dates": "d"}, 1),
    ],
)
def test_the_message_names_the_option_that_settles_a_doubt(read, content, message, options, first):
    with pytest.raises(ValueError, match=message):
        read(content)
    np.testing.assert_equal(read(content, **options).iloc[0, 0], first)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("date,a\n", "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "binary"),
        ("<!DOCTYPE html>\n<p>404</p>", "HTML"),
        (b"PK\x03\x04 cut short", "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged"),
        (CLEAN.replace("02-01", "01-01"), "line 3.*repeats the date of line 2"),
        (CLEAN.replace("02-01", "02-30"), "line 3.*'2000-02-30'"),
        (CLEAN.replace("2000-02-01", ""), "line 3.*without a date"),
        (CLEAN.replace("2000-01-01", "oops"), "line 2.*'oops'"),
        (CLEAN.replace("2000-03-01", "oops"), "line 4.*'oops'"),
        (CLEAN.replace("2000-03-01", "\n2000-03-0x"), "line 5.*'2000-03-0x'"),
        (CLEAN.replace("2000-03", "page two\n2000-03"), "line 4.*'page two'"),
        (CLEAN.replace("0.5", "0.5²"), "line 3, column 'b'"),
        (CLEAN.replace("0.5", "inf"), "line 3.*finite"),
        (CLEAN.replace("0.5", "0.5%"), "percent sign"),
        (CLEAN.replace("0.5", '"0,5"'), "line 3.*decimal=','.*line 2.*decimal='.'"),
        (CLEAN.replace("0.5", "0,5"), "line 3.*4 cell"),
        (CLEAN.replace(".", ","), "line 2.*5 cell"),
        (CLEAN.replace(",4\n", ""), "line 4.*2 cell"),
        (CLEAN.replace("1.5", '"1.5'), "line 2.*quotation mark"),
        (CLEAN.replace(",b", ",a"), "2 columns are named 'a'"),
        ("date,a\n1990,1.5 pp\n1991,2.5 pp\n", "line 2.*'1.5 pp'"),
        (CLEAN.replace("2000-03", "\nsee,the,note\n2000-03"), "line 5"),
        ("x\n1.5\n2.5\n\noops\n3.5\n", "line 4"),
        ("x,y\n1.5,2\nmax,3\n4,5\n", "line 3.*'max'"),
        ("x,y\n1.5,2\n#NV,3\n4,5\n", "line 3.*'#NV'"),
        ("NA\n40000\tNA\nNA\nTotal,199001,NA", "no rows of numbers"),
        ("x\n1.5\noops\n2.5\n", "line 3.*'oops'"),
        ("x\nabout 1.5\n2.5\n3.5\n", "line 2.*'about 1.5'"),
        ("x\n1.5\n2.5\noops\n", "line 4.*'oops'"),
        ("1990,1991,1992\n1.5,2,3\n4,5,6\n", "transpose"),
        (dated("13/01/1990|01/14/1990"), "line 2.*day first.*line 3"),
        (dated("Jan-35|Feb-35"), "1935 or 2035"),
        (dated("1990:1|1990:2"), "month or a quarter"),
        (dated("18263|18294"), "Stata"),
        (dated("199011|199012|1990"), "line 4.*'1990'"),
    ],
    ids=lambda value: "",
)
def test_damaged_files_are_refused_in_one_line(read, content, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(content)
    assert str(caught.value).startswith("data.csv: ")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "options",
    [{"decimal": ";"}, {"dayfirst": "no"}, {"encoding": "klingon"}, {"dates": "day"}, {"dates": False}],
)
def test_wrong_options(read, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read(CLEAN, **options)


def test_zip_archives(tmp_path):
    path = tmp_path / "data.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.CSV", CLEAN)
        archive.writestr("__MACOSX/._data.CSV", b"\0")
        archive.writestr("Metadata_Country_data.csv", "code,region")
    check(read_table(path), VALUES, "2000-01", "MS")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", CLEAN)
    with pytest.raises(ValueError, match=r"2 files.*other\.csv"):
        read_table(path)


def test_size_limits(read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    large = b"1\n" * 10_000
    with zipfile.ZipFile(tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", large)
    for content in (large, gzip.compress(large), (tmp_path / "large.zip").read_bytes()):
        with pytest.raises(ValueError, match="larger than the limit"):
            read(content)
    with pytest.raises(ValueError, match="limit of 100 rows"):
        read(large[:1000])
