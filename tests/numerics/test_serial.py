"""Serial statistics pair only true neighbours."""

import numpy as np
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from regimejax.numerics import serial

VALUES = 0.2 + np.convolve(np.random.default_rng(0).normal(size=200), [1.0, 0.5], "same")


def test_one_unbroken_sequence_equals_statsmodels():
    assert_allclose(serial.autocorrelations(VALUES, 5, None), sm.tsa.acf(VALUES, nlags=5)[1:])
    assert_allclose(serial.ljung_box(VALUES, 5, None), [sm.stats.acorr_ljungbox(VALUES, [5])["lb_stat"].item(), 5])
    mean = sm.OLS(VALUES, np.ones(200)).fit(cov_type="HAC", cov_kwds={"maxlags": 4, "use_correction": False})
    assert_allclose(serial.t_statistic(VALUES, None), mean.tvalues[0])


@given(st.lists(st.integers(1, 9), min_size=2, max_size=6), st.integers(0, 1000))
def test_gaps_and_sequences_equal_a_sum_over_true_pairs(lengths, seed):
    rng, position = np.random.default_rng(seed), np.concatenate([np.arange(each) for each in (8, *lengths)])
    values = np.where((rng.random(len(position)) < 0.2) & (position != 0), np.nan, rng.normal(size=len(position)))
    centred, group = values - np.nanmean(values), np.cumsum(position == 0)
    pairs = [
        [centred[t] * centred[t - lag] for t in range(lag, len(values)) if group[t] == group[t - lag]]
        for lag in (1, 2, 3)
    ]
    sums, total = np.array([np.nansum(each) for each in pairs]), np.nansum(centred**2)
    assert_allclose(serial.autocorrelations(values, 3, position), sums / total, atol=1e-12)
    expected = np.nansum(values) / np.sqrt(total + 2 * sums @ [0.75, 0.5, 0.25])
    assert_allclose(serial.t_statistic(values, position, 3), expected)


def test_ljung_box_holds_its_size_in_short_sequences_with_gaps():
    from scipy.stats import chi2

    rng, position = np.random.default_rng(0), np.arange(400) % 5
    samples = np.where(rng.random((2000, 400)) < 0.2, np.nan, rng.normal(size=(2000, 400)))
    statistics, df = np.transpose([serial.ljung_box(each, 6, position) for each in samples])
    assert set(df) == {4}
    assert abs((chi2.sf(statistics, df) < 0.05).mean() - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 2000)


def test_values_without_neighbours_have_no_statistic():
    assert np.isnan(serial.ljung_box(VALUES, 3, np.zeros(200, int))[0])
