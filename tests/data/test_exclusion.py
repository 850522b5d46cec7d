"""The forms of `exclude`, and what it means."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import regimejax as rj
from regimejax.data.exclusion import sample_of

QUARTERS = pd.date_range("2018-01-01", periods=16, freq="QS")
Y = pd.DataFrame(np.random.default_rng(0).normal(size=(16, 2)), QUARTERS, ["a", "b"])
IN_2020 = QUARTERS.year == 2020


def cells(y, exclude, groups=None):
    return np.isnan(sample_of(y, None, None, groups, exclude).included.data.y)


@pytest.mark.parametrize("index", [QUARTERS, QUARTERS.to_period("Q"), QUARTERS.tz_localize("Asia/Tokyo")], ids=type)
@pytest.mark.parametrize(
    "exclude",
    [
        "2020",
        slice("2020-01", "2020-12"),
        ["2020Q1", slice("2020Q2", "2020Q4")],
        IN_2020,
        IN_2020.tolist(),
        1.0 * IN_2020,
        [8, 9, 10, 11],
        slice(8, 12),
    ],
    ids=lambda each: repr(each)[:30],
)
def test_every_form_names_the_same_rows(index, exclude):
    assert (cells(Y.set_axis(index), exclude) == IN_2020[:, None]).all()


@given(st.integers(0, 13), st.integers(0, 2))
def test_a_slice_of_dates_is_that_of_loc(first, more):
    span = slice(str(QUARTERS[first].date()), QUARTERS[first + more].strftime("%Y-%m"))
    assert QUARTERS[cells(Y, span)[:, 0]].equals(Y.loc[span].index)


def test_a_labelled_mask_is_matched_by_date_and_column():
    found = cells(Y, pd.DataFrame({"b": True}, QUARTERS[IN_2020][::-1]))
    assert (found == np.outer(IN_2020, [False, True])).all()


def test_a_date_stands_for_its_row_in_every_sequence():
    stacked = pd.concat({"north": Y, "south": Y[4:]}, names=["area"])
    assert (cells(stacked, "2020", "area")[:, 0] == np.r_[IN_2020, IN_2020[4:]]).all()


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        ("2031", "no such row"),
        (2020, "a year or a row"),
        (("2019", "2020"), "ambiguous"),
        (IN_2020[1:], "needs the shape"),
        (pd.DataFrame({"c": IN_2020}, QUARTERS), "has the columns"),
        (slice("2019", "2020", 2), "step"),
        ("the pandemic", "must be a date"),
    ],
)
def test_what_is_unclear_is_refused(exclude, message):
    with pytest.raises(ValueError, match=message):
        cells(Y, exclude)


def test_an_outlier_that_is_excluded_moves_no_estimate_and_is_still_filtered():
    model, y = rj.RegimeModel(rj.Regression(), rj.Markov(2)), rj.gdp_growth().copy()
    y["1995-01-01"] = -9.0
    fit, blanked = rj.fit(model, y, exclude="1995Q1"), rj.fit(model, y.where(y > -9))
    pd.testing.assert_frame_equal(fit.table(), blanked.table())
    assert (fit.nobs, fit.bic) == (201, pytest.approx(blanked.bic))
    assert blanked.filtered.loc["1995-01-01", 1] < 0.2 < 0.999 < fit.filtered.loc["1995-01-01", 1]
    assert "xcluded" in fit.summary()
