"""What statistical offices put in a file: notes under the names, several frequencies, and a period spelled twice."""

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("error")
MONTHS = pd.date_range("2019-01", periods=24, freq="MS")
VALUES = 100.25 + np.arange(24)


def body(spelling="%Y-%m-%d", separator=",", values=VALUES):
    return "".join(f"{month:{spelling}}{separator}{value}\n" for month, value in zip(MONTHS, values, strict=True))


def check(frame, name, values=VALUES):
    assert list(frame.index) == list(MONTHS)
    assert frame.to_dict("list") == {name: list(values)}


@pytest.mark.parametrize(
    "above",
    [
        "sasdate,Kurs\nfactors,0\ntransform,5",
        "Tag,Kurs\nCode 2,5",
        "Title,Kurs\nCDID,AB12\nPreUnit,\nUnit,Index\nRelease date,19-01-2022\nNext,16 February 2022\nNotes,",
        "Title,Kurs\nRelease date,19-01-2022\nNext release,To be announced\nImportant notes,",
        "Title,A title\nExported,2024-01-03\nTag,Kurs",
        "Title,Kurs\nSource ID,MM23\nRelease date,19-01-2022",
        ",Kurs\n,Ein Titel\nDezimalstellen,4\nEinheit,USD\nKommentar,Um 14.15 Uhr\nStand vom,29.03.2022 10:00:00 Uhr",
        ",Kurs\nunit,USD\nmultiplier,one\nsource,A bank",
        "Datum,Kurs\nEinheit,Stück\nQuelle,Eine Bank",
        "Période,Kurs\n\nUnité,Indice\nMise à jour,2022-03-29",
        "日付,Kurs\n単位,円\n最終更新日,2022/03/29\n収録開始期,1990",
        "Source:,A bank\n,Kurs\nfactors,1\ntransform,5",
        "Source:,A bank\n,Kurs\nEinheit,Stück\nStand vom,29.03.2022",
        "Date,Kurs\nWeight,0.35\nUnit,Index",
        "Date,Kurs\n,2022-03-29",
        "A title\n\ndate,Kurs\nDate,2022-03-29",
        ",Long name\nUnit,Number\nFrequency,Month\nSeries start,Jan-1990\nNo. obs,24\nPeriod,Kurs",
    ],
)
@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y %b", "%Y%m"])
def test_a_note_is_neither_an_observation_nor_a_name(read, above, spelling):
    check(read(text := f"{above}\n{body(spelling)}"), "Kurs")
    assert read(text, dates="none")["Kurs"].tolist() == list(VALUES)


def test_notes_above_a_first_row_without_values(read):
    frame = read("date,a\nStand vom,29.03.2022\n2018-12-01,\n\n" + body())
    check(frame.iloc[1:], "a")


def test_codes_above_larger_whole_numbers_are_a_note(read):
    check(read("date,a\ntransform,5\n" + body(values=range(500, 524))), "a", range(500, 524))


def test_a_year_beside_its_period(read):
    check(read("Year,Period,a\n" + body("%Y,M%m")), "a")
    assert list(read("Year,Period,a\n2019,Q04,1\n2020,Q01,2\n").index.month) == [10, 1]


def test_codes_under_notes_are_the_names(read):
    check(read(",Long name\nUnit,Number\nFrequency,Month\nType,Flow\nSeries ID,A84C\n" + body()), "A84C")


@pytest.mark.parametrize(("row", "values"), [("oops,99.25", VALUES), ("oops,99", range(24)), ("2018-12-0x,9", VALUES)])
def test_a_first_observation_with_a_damaged_date_is_no_note(read, row, values):
    with pytest.raises(ValueError, match=r"line 2.*not a date"):
        read(f"date,a\n{row}\n{body(values=values)}")


YEARS = "2019,1.5\n2020,2.5\n"
QUARTERS = "".join(f"{2019 + at // 4} Q{at % 4 + 1},{at}.5\n" for at in range(8))


@pytest.mark.parametrize("title", ["", "Annual rates, monthly and quarterly\n"])
def test_each_frequency_is_a_table(read, title):
    text = f"{title}Title,a\n{YEARS}{QUARTERS}{body('%Y %b')}"
    assert read(text)["a"].to_dict() == {pd.Timestamp("2019"): 1.5, pd.Timestamp("2020"): 2.5}
    assert read(text, "quarterly").equals(read(text, 1))
    assert read(text, 1).index.freqstr.startswith("QS") and read(text, 1)["a"].tolist() == list(np.arange(8) + 0.5)
    check(read(text, "monthly"), "a")
    with pytest.raises(ValueError, match=r"table=0 \('annual.*table=1 \('quarterly.*table=2 \('monthly"):
        read(text, 3)


def test_frequencies_of_a_long_table_and_of_one_that_runs_across(read):
    rows = [f"{land},{line}" for land in "AB" for line in (YEARS + body("%Y-%m") + QUARTERS).splitlines()]
    check(read("\n".join(["land,TIME,a", *rows]), "monthly", groups="land").loc["B"], "a")
    dates, values = zip(*(line.split(",") for line in (YEARS + body("%YM%m")).splitlines()), strict=True)
    check(read(f"Country,{','.join(dates)}\nChile,{','.join(values)}\n", "monthly"), "Chile")


def test_a_damaged_date_among_frequencies_refuses_its_own_table(read):
    text = f"Title,a\n{YEARS}{body('%Y %b').replace('2019 Mar', '2019 M@r')}"
    assert len(read(text)) == 2
    with pytest.raises(ValueError, match=r"line 6.*'2019 M@r'"):
        read(text, "monthly")


def test_further_frequencies_do_not_move_the_later_tables(read):
    text = f"date,a\n{YEARS}{QUARTERS}\nPrices\ndate,b\n{body()}"
    check(read(text, 1), "b")
    assert len(read(text, 2)) == 8


@pytest.mark.parametrize(
    ("freq", "spell"),
    [
        ("ME", lambda day: f"{day:%Y%b}"),
        ("QE", lambda day: f"{day.year}Q{day.quarter}"),
        ("QE", lambda day: f"{day.year}-T{day.quarter}"),
        ("2QE", lambda day: f"{day.year}-S{(day.quarter + 1) // 2}"),
        ("YE", lambda day: day.year),
        ("W-FRI", lambda day: f"{day:%G-W%V}"),
        ("B", lambda day: f"{day:%d %b %Y}"),
    ],
)
def test_a_period_that_is_spelled_twice_is_one_date(read, freq, spell):
    days = pd.date_range("2001-06-01", periods=9, freq=freq)
    alone = read("DATE,a\n" + "".join(f"{day:%Y-%m-%d},{at}.5\n" for at, day in enumerate(days)))
    rows = "".join(f"{day:%Y-%m-%d},{spell(day)},{at}.5\n" for at, day in enumerate(days))
    pd.testing.assert_frame_equal(read("DATE,TIME PERIOD,a\n" + rows), alone)


def test_days_win_over_the_months_that_hold_them(read):
    days = pd.bdate_range("2020-01-20", periods=30)
    assert list(read("month,day,a\n" + "".join(f"{day:%Y-%m},{day:%Y-%m-%d},1\n" for day in days)).index) == list(days)


@pytest.mark.parametrize(
    ("name", "spell", "message"),
    [
        ("released", lambda day: f"{day + pd.Timedelta(days=45):%Y-%m-%d}", "dates below it are left out"),
        ("closed", lambda day: int(day.timestamp()) + 7200, "looks like a date, but is read as a series"),
        ("year", lambda day: day.year, "looks like a date, but is read as a series"),
        ("when", lambda day: f"week {day:%V of %Y}", "looks like a date or a time, but is left out"),
        ("time", lambda day: f"{day.month}:30", "looks like a date or a time, but is left out"),
    ],
)
def test_a_further_column_of_dates_gets_a_word(read, name, spell, message):
    text = f"date,a,{name}\n" + "".join(
        f"{day:%Y-%m-%d},{x},{spell(day)}\n" for day, x in zip(MONTHS, VALUES, strict=True)
    )
    with pytest.warns(UserWarning, match=f"column '{name}'.*{message}"):
        check(read(text)[["a"]], "a")
    check(read(text, columns="a"), "a")


def test_dotted_months_under_another_name_get_a_word(read):
    with pytest.warns(UserWarning, match="looks like a date"):
        assert list(read("t,a\n" + body("%Y.%m"))) == ["t", "a"]
    check(read("t,a\n" + body("%Y.%m"), dates="t"), "a")


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_csv])
@pytest.mark.parametrize("is_dated", [True, False])
def test_the_row_numbers_that_a_filter_leaves_are_no_series(path, read, write, is_dated):
    frame = pd.DataFrame({"date": MONTHS, "a": VALUES}).iloc[:, 0 if is_dated else 1 :].drop([0, 4, 11])
    write(frame, path)
    assert read(path.read_bytes()).to_dict("list") == {"a": frame["a"].tolist()}


@pytest.mark.parametrize("years", [pd.RangeIndex(1990, 2014, name="year"), pd.Index(list(range(1990, 2014)))])
def test_an_index_of_years_is_no_count_of_rows(path, read, years):
    pd.DataFrame({"a": VALUES}, years).to_parquet(path)
    assert list(read(path.read_bytes()).index.year) == list(years)
