"""Times as brokers and charting sites write them."""

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("error")
HOURS = pd.date_range("2021-03-15 18:30", periods=40, freq="h")


def table(header, cells):
    return header + "".join(f"{cell},{at}.5\n" for at, cell in enumerate(cells))


def check(frame, times):
    assert list(frame.index) == list(times)
    assert frame.to_numpy().tolist() == [[at + 0.5] for at in range(len(times))]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%dT%H:%M:%S+01:00",
        "%Y.%m.%d %H:%M",
        "%d.%m.%Y %H:%M:%S.000 GMT+0200",
        "%Y%m%d %H%M%S",
        "%Y%m%d  %H:%M:%S US/Eastern",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
        "%Y%m%d %H%M%S000",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %I:%M:%S%p EST",
        '"%b %d, %Y, %I:%M %p"',
        "%a %b %d %Y %H:%M:%S GMT-0500 (Eastern Standard Time)",
        '"%A, %d %B %Y %H:%M"',
    ],
)
@pytest.mark.parametrize("header", ["time,a\n", "<WHEN>,<CLOSE>\n", ""])
def test_spellings_of_a_time(read, spelling, header):
    check(read(table(header, HOURS.strftime(spelling))), HOURS)


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("Date,Time,a\n", "%Y.%m.%d,%H:%M"),
        ("", "%Y.%m.%d,%H:%M:%S"),
        ("Uhrzeit,Datum,a\n", "%H:%M,%d.%m.%Y"),
        ("Date,Time,a\n", "%m/%d/%Y,%I:%M %p"),
        ("<DATE>,<TIME>,<CLOSE>\n", "%Y%m%d,%H%M%S"),
        ("date,time,a\n", "%Y%m%d,%H%M"),
    ],
)
def test_a_date_beside_a_time_of_day(read, header, spelling):
    check(read(table(header, HOURS.strftime(spelling))), HOURS)
    check(read(table(header, [cell.replace(",0", ",") for cell in HOURS.strftime(spelling)])), HOURS)


def test_a_time_of_day_in_long_and_typed_tables(read, path):
    frame = pd.DataFrame({"date": HOURS.date, "time": HOURS.time, "a": np.arange(40) + 0.5})
    for write in (frame.to_parquet, lambda path: frame.to_excel(path.with_suffix(".xlsx"), index=False)):
        write(path)
    check(read(path.read_bytes()), HOURS)
    check(read(path.with_suffix(".xlsx").read_bytes()), HOURS)
    long = pd.concat([frame.assign(ticker=ticker) for ticker in "AB"]).to_csv(index=False)
    check(read(long, groups="ticker").loc["B"], HOURS)


def test_names_in_angle_brackets_are_chosen_with_or_without_them(read):
    days = pd.bdate_range("2021-03-01", periods=9)
    text = table("<TICKER>,<DATE>,<TIME>,<CLOSE>\n", days.strftime("Z,%Y%m%d,000000"))
    for columns in (None, ["close"], ["<CLOSE>"]):
        check(found := read(text, columns=columns), days)
        assert list(found) == ["<CLOSE>"]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("1871", "2025", freq="YS"),
        pd.date_range("1962", "1990", freq="QS"),
        pd.date_range("1969-06", "1971-06", freq="MS"),
        pd.date_range("2001-09-08", periods=60, freq="h"),
    ],
    ids=["since 1871", "through 1970", "around 1970", "past ten digits"],
)
def test_counts_since_1970_over_any_span(read, unit, times):
    check(read(table("time,a\n", times.as_unit(unit).asi8)), times)


@pytest.mark.parametrize("odd", [1_704_067_200, 0, 1_704_067_200 * 10**6])
def test_a_count_in_another_unit_is_refused(read, odd):
    counts = [odd if at == 17 else count for at, count in enumerate(HOURS.as_unit("ms").asi8)]
    with pytest.raises(ValueError, match="line 19"):
        read(table("time,a\n", counts))


@pytest.mark.parametrize("spell", [str, lambda time: time.value, lambda time: str(time).replace("-", ".")])
def test_nanoseconds_stay_distinct(read, path, spell):
    ticks = pd.date_range("2024-01-02 09:30:00.000000001", periods=5, freq="7ns")
    check(read(table("time,a\n", map(spell, ticks))), ticks)
    pd.DataFrame({"a": np.arange(5) + 0.5}, ticks).to_parquet(path)
    check(read(path.read_bytes()), ticks)


def test_fractions_of_a_second_since_1970(read):
    ticks = pd.date_range("2024-01-02 09:30", periods=5, freq="250ms")
    check(read(table("timestamp,a\n", [f"{tick.timestamp():.3f}" for tick in ticks])), ticks)


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M%z", "%d.%m.%Y %H:%M GMT%z", "%Y-%m-%d %H:%M %Z", None])
@pytest.mark.parametrize("freq", ["h", "25min", "D"])
def test_where_the_clock_goes_back_the_times_are_in_utc(read, path, spelling, freq):
    times = pd.date_range("2023-11-04 21:00", periods=30, freq=freq, tz="America/New_York")
    pd.DataFrame({"a": np.arange(30) + 0.5}, times).to_parquet(path)
    content = table("time,a\n", times.strftime(spelling)) if spelling else path.read_bytes()
    check(read(content, dayfirst=True), times.tz_localize(None) if freq == "D" else times.tz_convert(None))


def test_a_bad_time_of_day_is_named(read):
    with pytest.raises(ValueError, match=r"line 4.*'25:30'"):
        read(table("date,time,a\n", HOURS.strftime("%Y-%m-%d,%H:%M")).replace("20:30", "25:30", 1))


def test_a_day_beside_a_whole_number_is_no_time(read):
    days = pd.bdate_range("2021-03-01", periods=9)
    found = read("".join(f"{day:%Y%m%d} {1201 + at}\n" for at, day in enumerate(days)))
    assert found["column2"].to_dict() == dict(zip(days, range(1201, 1210), strict=True))
