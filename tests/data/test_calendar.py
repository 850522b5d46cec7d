"""Whatever form dates have, their order is checked and their step is continued. pandas' offsets are the reference."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.tseries import holiday, offsets

import regimejax as rj
from regimejax.data.calendar.timeline import check_order, following, joined

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
PARAMS = {"intercept": [0.0, 1.0], "coef": [[1.0], [0.0]], "sigma": [1.0, 2.0], "transition": [[0.9, 0.1], [0.2, 0.8]]}
MONTHLY = ["MS", "ME", "BMS", "BME", "2MS", "QS", "QE-NOV", "BQE", "6MS", "YS-JUL", "YE", "WOM-3FRI"]
MONTHLY += [offsets.LastWeekOfMonth(weekday=2), offsets.DateOffset(months=1), offsets.DateOffset(months=3)]
DAILY = ["D", "3D", "B", "W-FRI", "2W-MON", "4W-TUE", offsets.CDay(weekmask="Sun Mon Tue Wed Thu")]
INTRADAY = ["h", "6h", "15min", "bh"]
EPOCH = pd.Timestamp("1970")
FORMS = {
    "timestamps": lambda dates: pd.DatetimeIndex(dates.to_numpy()),
    "with a frequency": lambda dates: dates,
    "with a zone": lambda dates: pd.DatetimeIndex(dates.to_numpy()).tz_localize("Asia/Tokyo"),
    "Arrow timestamps": lambda dates: pd.Index(dates, dtype="timestamp[us][pyarrow]"),
    "Python times": lambda dates: pd.Index(dates.to_pydatetime(), dtype=object),
    "text with times": lambda dates: dates.strftime("%Y-%m-%d %H:%M:%S"),
    "seconds": lambda dates: (dates - EPOCH) // pd.Timedelta("1s"),
    "milliseconds": lambda dates: ((dates - EPOCH) // pd.Timedelta("1ms")).astype(float),
}
DAY_FORMS = FORMS | {
    "Python dates": lambda dates: pd.Index(dates.date),
    "Arrow dates": lambda dates: pd.Index(dates.date, dtype="date32[pyarrow]"),
    "ISO text": lambda dates: dates.strftime("%Y-%m-%d"),
    "words": lambda dates: dates.strftime("%d %b %Y"),
    "yyyymmdd": lambda dates: dates.strftime("%Y%m%d").astype(int),
    "daily periods": lambda dates: dates.to_period("D"),
}
MONTH_FORMS = DAY_FORMS | {
    "yyyymm": lambda dates: dates.strftime("%Y%m").astype(int),
    "yyyymm text": lambda dates: dates.strftime("%Y%m"),
    "month text": lambda dates: dates.strftime("%Y-%m"),
    "monthly periods": lambda dates: dates.to_period("M"),
}
many = settings(max_examples=150)


@st.composite
def indexes(draw):
    """An index, and the length of the sample within it. Twelve periods follow."""
    steps, forms = draw(st.sampled_from([(MONTHLY, MONTH_FORMS), (DAILY, DAY_FORMS), (INTRADAY, FORMS)]))
    start = pd.Timestamp("1975") + pd.Timedelta(days=draw(st.integers(0, 9000)))
    length = draw(st.integers(60, 90) if steps is INTRADAY else st.integers(30, 45))
    dates = pd.date_range(start.replace(day=min(start.day, 28)), periods=length + 12, freq=draw(st.sampled_from(steps)))
    return forms[draw(st.sampled_from(list(forms)))](dates), length


@many
@given(indexes())
def test_any_form_is_continued_by_any_step(case):
    index, length = case
    check_order(index, "y")
    assert list(following(index[:length], 12)) == list(index[length:])
    assert joined(index[:length], index[length:], "new rows").equals(index)


@many
@given(indexes(), st.integers(1, 29))
def test_time_never_runs_backwards_unnoticed(case, row):
    index, _ = case
    for order in (np.arange(len(index))[::-1], np.r_[: row - 1, row, row - 1, row + 1 : len(index)]):
        with pytest.raises(ValueError, match="oldest to newest"):
            check_order(index[order], "y")


@many
@given(indexes(), st.integers(0, 2))
def test_a_gap_or_an_overlap_is_refused_at_any_frequency(case, row):
    """Nine weekdays are more than Christmas and the New Year can excuse, and nine business hours are no whole day."""
    index, length = case
    with pytest.raises(ValueError, match="periods are missing"):
        joined(index[:length], index[length:].delete(slice(row, row + 9)), "new rows")
    with pytest.raises(ValueError, match="must follow the sample"):
        joined(index[:length], index[length - 1 :], "new rows")


@pytest.mark.parametrize("freq", ["h", "bh", "D", "B", "W-FRI", "MS", "QE", "YS"])
def test_one_skipped_period_is_refused_also_after_an_earlier_gap(freq):
    dates = pd.DatetimeIndex(pd.date_range(end="2021-03-19 15:00", periods=90, freq=freq).to_numpy())
    known = dates[:88] if freq == "B" else dates[:88].delete([20, 21, 22])
    assert following(known, 1)[0] == dates[88]
    with pytest.raises(ValueError, match="periods are missing"):
        joined(known, dates[89:], "new rows")


def test_rows_at_a_finer_step_are_refused():
    with pytest.raises(ValueError, match="same period"):
        joined(pd.date_range("2000", periods=30, freq="MS"), pd.DatetimeIndex(["2002-06-02"]), "new rows")


class Exchange(holiday.AbstractHolidayCalendar):
    rules = (
        holiday.Holiday("New Year", month=1, day=1),
        holiday.Holiday("Midsummer", month=6, day=24),
        holiday.GoodFriday,
        holiday.USMemorialDay,
        holiday.USThanksgivingDay,
    )


TRADING = pd.date_range("2012", "2024-12-31", freq=offsets.CDay(calendar=Exchange()))


def test_the_holidays_that_a_sample_shows_are_continued():
    days = pd.DatetimeIndex(TRADING.to_numpy())
    known = days[days.year < 2024].union([pd.Timestamp("2023-11-18")]).delete(-40)  # a worked Saturday and a storm
    assert following(known, (days.year == 2024).sum()).equals(days[days.year == 2024])
    assert len(joined(known, pd.bdate_range("2024-01-01", periods=5).delete(3), "new rows")) == len(known) + 4
    with pytest.raises(ValueError, match="periods are missing"):
        joined(known, pd.DatetimeIndex(["2024-01-05"]), "new rows")


def test_a_first_holiday_and_a_weeks_last_trading_day_are_no_gap():
    assert len(joined(pd.bdate_range(end="2024-03-28", periods=40), pd.DatetimeIndex(["2024-04-02"]), "rows")) == 41
    weeks = joined(pd.date_range(end="2024-03-22", periods=40, freq="W-FRI"), pd.DatetimeIndex(["2024-03-28"]), "rows")
    assert following(weeks, 1)[0] == pd.Timestamp("2024-04-05")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2021-03-12", periods=60, freq="h", tz="America/New_York"),
        pd.date_range("2021-01-20 09:30", periods=60, freq="D", tz="America/New_York"),
        pd.Index([f"{1990 + n // 4}Q{n % 4 + 1}" for n in range(60)]),
        pd.Index([19901 + 10 * (n // 4) + n % 4 for n in range(60)]),
        pd.Index((pd.bdate_range("2020", periods=60) - EPOCH).days),
        pd.bdate_range("2020", periods=60).strftime("%m/%d/%Y"),
        pd.Index(1990 + np.arange(60) / 4),
    ],
)
def test_clock_changes_and_rarer_forms(index):
    assert list(following(index.take(np.r_[:7, 8:48]), 12)) == list(index[48:])


def test_labels_that_only_seem_to_be_dates_are_noticed_and_the_advice_is_safe():
    with pytest.warns(rj.FitWarning, match="'Total' in row 2.*unchecked"):
        check_order(pd.Index(["2020-01-02", "2020-01-01", "Total"]), "y")
    with pytest.raises(ValueError, match=r"iloc\[::-1\]"):
        check_order(pd.bdate_range("2020-12-20", periods=20).strftime("%m/%d/%Y")[::-1], "y")
    with pytest.raises(ValueError, match="oldest to newest"):
        check_order(pd.MultiIndex.from_product([["SPY"], pd.date_range("2020", periods=5)[::-1]]), "y")
    for names in (["b", "a", "c"], ["3", "2", "1"], ["Dec 10", "Dec 9"]):
        check_order(pd.Index(names), "y")


def evaluated(index):
    values = np.random.default_rng(0).normal(size=(2, len(index)))
    y, x = (pd.Series(each, index) for each in values)
    return rj.evaluate(MODEL, PARAMS, y.iloc[:36], x.iloc[:36]), y, x


@pytest.mark.parametrize("form", MONTH_FORMS)
def test_forecasts_updates_and_saved_fits_in_every_form(form, tmp_path):
    months = pd.date_range("2000", periods=40, freq="MS")
    fit, y, x = evaluated(MONTH_FORMS[form](months))
    fit.save(tmp_path / "fit")
    for each in (fit, rj.load(tmp_path / "fit")):
        for future in (
            x.iloc[36:],
            x.to_numpy()[36:],
            x.iloc[36:].reset_index(drop=True),
            x.set_axis(months).iloc[36:],
        ):
            assert list(each.forecast(4, future).mean.index) == list(y.index[36:])
        later = each.update(y.iloc[36:37], x.iloc[36:37]).update(y.to_numpy()[37:], x.to_numpy()[37:])
        assert list(later.filtered.index) == list(y.index)
    for rows in (slice(3), slice(35, 38), slice(37, 40)):
        with pytest.raises(ValueError, match=r"are not the forecast's.*to_numpy"):
            fit.forecast(3, x.iloc[rows])


def test_a_holiday_calendar_lasts_through_an_update_and_a_saved_fit(tmp_path):
    days = TRADING[: TRADING.searchsorted("2024-06-25") + 1][-40:]
    fit, y, x = evaluated(days)
    fit.update(pd.Series([1.0], [days[36]]), [0.0]).save(tmp_path / "fit")
    loaded = rj.load(tmp_path / "fit")
    assert loaded.forecast(3, np.zeros(3)).mean.index.equals(days[37:])
    with pytest.raises(ValueError, match="periods are missing"):
        loaded.update(y.iloc[38:], x.iloc[38:])


def test_fractions_of_a_year_are_continued_without_drift():
    years = 2000 + np.arange(66) / 12
    found = evaluated(pd.Index(years[:36]))[0].forecast(30, np.zeros(30)).mean.index
    assert np.abs(found.to_numpy() - years[36:]).max() < 1e-11


def polars_of_objects(columns):
    return pl.DataFrame(columns, schema_overrides={"day": pl.Object})


@pytest.mark.parametrize("table", [pl.DataFrame, polars_of_objects, pa.table])
def test_a_table_without_an_index_is_dated_by_its_column(table):
    days, params = pd.bdate_range("2020", periods=31), {name: PARAMS[name] for name in PARAMS if name != "coef"}
    columns = {"day": list(days.date[:30]), "y": np.sin(np.arange(30.0)).tolist()}
    assert rj.evaluate(MODEL, params, table(columns)).forecast(1).mean.index[0] == days[30]
    with pytest.raises(ValueError, match="oldest to newest"):
        rj.evaluate(MODEL, params, table({name: values[::-1] for name, values in columns.items()}))


def test_the_summary_counts_missing_rows_and_a_plot_has_dates():
    y = pd.Series(np.sin(np.arange(36.0)), MONTH_FORMS["yyyymm"](pd.date_range("2000", periods=36, freq="MS")))
    params = {name: PARAMS[name] for name in PARAMS if name != "coef"} | {"ar": [[0.5], [0.1]]}
    fit = rj.evaluate(rj.RegimeModel(rj.Regression(1), rj.Markov(2)), params, y.mask(y.index % 100 == 5))
    assert "3 missing row(s), 3 more left out for their lags" in fit.summary()
    assert fit.plot().axes[0].lines[0].get_xdata()[12] == np.datetime64("2001-01-01")
