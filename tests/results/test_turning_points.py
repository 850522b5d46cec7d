"""Turning points and dating scores, against counts made by eye and SciPy's rank test."""

import numpy as np
import pandas as pd
import pytest
from cases import MATRIX
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import regimejax as rj

MONTHS = pd.period_range("2000-01", periods=20, freq="M")
CHANCES = [0.1, 0.6, 0.3, 0.5, 0.9, 0.8, 0.6, 0.4, 0.2, 0.1, 0.0, 0.9, 0.9, 0.1, 0.1, 0.1, 0.1, 0.1, 0.9, 0.9]
PROBABILITIES = pd.Series(CHANCES, MONTHS)
REFERENCE = pd.Series(np.isin(np.arange(20), (2, 3, 4, 5, 6, 7, 15, 19)).astype(int), MONTHS)


def test_turns_are_dated_back_to_the_last_crossing():
    turns = rj.turning_points(PROBABILITIES, run=2)
    assert list(turns["start"]) == list(MONTHS[[3, 11, 18]])
    assert list(turns["start_called"]) == list(MONTHS[[5, 12, 19]])
    assert list(turns["end"].dropna()) == list(MONTHS[[6, 12]])
    assert list(turns["end_called"].dropna()) == list(MONTHS[[9, 14]])
    assert rj.turning_points(PROBABILITIES).empty


def test_a_reference_shows_misses_false_alarms_leads_and_lags():
    turns = rj.turning_points(PROBABILITIES, run=2, reference=REFERENCE)
    assert list(turns["outcome"]) == ["found", "false alarm", "missed", "found"]
    assert_array_equal(turns.filter(like="lag").iloc[[0, 3]], [[1, -1, 3], [-1, np.nan, 0]])
    scores = rj.dating_scores(PROBABILITIES, REFERENCE, run=2)
    assert scores.iloc[2:].tolist() == [20, 3, 1, 1, 0, -1, 1.5]


@given(st.lists(st.tuples(st.sampled_from([0, 0.2, 0.5, 0.8, 1, np.nan]), st.booleans()), max_size=30))
def test_scores_are_the_mean_square_and_the_rank_statistic(rows):
    chances, reference = np.transpose([(0.3, True), *rows, (0.5, False)])
    scores, seen = rj.dating_scores(chances, reference, run=1), ~np.isnan(chances)
    inside, outside = (chances[seen & (reference == each)] for each in (1, 0))
    assert_allclose(scores["brier"], np.nanmean((chances - reference) ** 2))
    assert_allclose(scores["auc"], stats.mannwhitneyu(inside, outside).statistic / len(inside) / len(outside))
    turns = rj.turning_points(chances, run=1).fillna(99)
    assert (np.diff(turns[["start", "start_called", "end", "end_called"]].to_numpy().ravel()) >= 0).all()


@pytest.mark.parametrize("index", [MONTHS.to_timestamp(), MONTHS.to_timestamp(how="end"), MONTHS.astype(str)])
def test_the_same_months_match_however_they_are_spelled(index):
    expected = rj.dating_scores(PROBABILITIES[2:15], REFERENCE[2:15])
    assert_array_equal(rj.dating_scores(PROBABILITIES[2:], REFERENCE.set_axis(index)[:15]), expected)


def test_doubtful_references_warn():
    with pytest.warns(rj.FitWarning, match="different frequencies"):
        assert rj.dating_scores(PROBABILITIES.to_timestamp()[::3], REFERENCE)["periods"] == 7
    with pytest.warns(rj.FitWarning, match="never changes"):
        assert np.isnan(rj.dating_scores(PROBABILITIES, 0 * REFERENCE)["auc"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_fits_and_backtests_are_scored_and_turns_are_drawn(tmp_path):
    model, y = rj.RegimeModel(rj.Regression(shared="sigma"), rj.Markov(2)), rj.gdp_growth()
    fit = rj.evaluate(model, {"intercept": [-0.5, 1.0], "sigma": [0.7] * 2, "transition": MATRIX}, y)
    test, falls = rj.backtest(model, y, train=120, window="fixed"), 1 * (y < 0)
    assert_allclose(rj.dating_scores(fit, falls)["brier"], ((fit.smoothed[0] - falls) ** 2).mean())
    assert_allclose(rj.dating_scores(test, falls, regime=1)["brier"], ((test.filtered[1] - falls) ** 2).mean())
    turns = rj.turning_points(fit, run=1)
    marks = {line.get_label(): line.get_xdata() for line in fit.plot(tmp_path / "a.png", turns=turns).axes[-1].lines}
    assert len(marks["start"]) == len(turns) > 4
    fit.plot(tmp_path / "b.png", regime=0, turns=True)
    fit.plot(regime=0, axes=(alone := Figure().subplots()))
    assert_allclose([line.get_ydata() for line in alone.lines], [fit.smoothed[0]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((100 * PROBABILITIES, REFERENCE), "divide them by 100"),
        ((PROBABILITIES, 2 * REFERENCE), "one in recessions"),
        ((PROBABILITIES, REFERENCE.to_numpy()[1:]), "19 values for 20"),
        ((PROBABILITIES[:5], REFERENCE[5:]), "no common period"),
        ((PROBABILITIES[::-1], REFERENCE), "not sorted"),
        ((np.ones((20, 2)), REFERENCE), "one value for each period"),
        ((pd.concat({"a": PROBABILITIES}), REFERENCE), "several sequences"),
    ],
)
def test_mistakes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        rj.dating_scores(*arguments)
