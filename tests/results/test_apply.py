"""The same estimates on other data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import regimejax as rj

Y = rj.gdp_growth()
X = pd.DataFrame(np.random.default_rng(0).normal(size=(202, 2)), Y.index, ["slack", "oil"])


@pytest.fixture(scope="module")
def fit():
    return rj.fit(rj.RegimeModel(rj.Regression(shared="coef"), rj.Markov(2)), Y, X, names=["calm", "wild"], starts=1)


def test_a_revised_vintage_keeps_the_estimates_and_is_filtered_afresh(fit):
    revised = (Y + 0.1 * np.sin(np.arange(202)))["1965":]
    applied = fit.apply(revised, X.loc["1965":, ::-1])
    expected = fit.model.smooth(fit.params, revised.to_numpy(), X["1965":].to_numpy())
    assert_allclose(applied.loglikelihood, expected.loglikelihood)
    assert_allclose(applied.smoothed[["calm", "wild"]], expected.smoothed, atol=1e-10)
    pd.testing.assert_frame_equal(applied.table(), fit.table())
    assert applied.nobs == len(revised)


def test_other_regressors_are_refused(fit):
    with pytest.raises(ValueError, match="oil"):
        fit.apply(Y, X[["slack"]])
    with pytest.raises(ValueError, match="x"):
        fit.apply(Y)


def test_another_markets_diagnostics_allow_for_the_estimates_noise_and_not_for_their_fit(fit):
    other = pd.Series(np.random.default_rng(1).normal(0.8, 1.0, 202), Y.index)
    known = rj.evaluate(fit.model, fit.params, other, X)
    found, textbook = fit.apply(other, X).diagnostics(), known.diagnostics()
    assert_allclose(found["statistic"], textbook["statistic"])
    assert (found["p_value"] > textbook["p_value"]).all()
    assert_allclose(fit.apply(Y, X).diagnostics(), fit.diagnostics())
