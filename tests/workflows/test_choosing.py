"""Choosing among models: by a criterion, and by backtests of several at once."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.ar_model import AutoReg

import regimejax as rj
from regimejax.data.sample import align
from regimejax.parts.data import usable_rows

pytestmark = pytest.mark.filterwarnings("ignore:.*a small sample", "ignore:.*on a boundary")

GDP = rj.gdp_growth()
ONE, TWO = (rj.RegimeModel(rj.Regression(), rj.Markov(count)) for count in (1, 2))


def test_lags_are_compared_on_a_common_sample():
    found = rj.select(TWO, GDP, regimes=1, lags=(0, 2), criterion="aic")
    theirs = {(1, lags): AutoReg(GDP.to_numpy(), lags, hold_back=2).fit() for lags in (2, 0)}
    assert list(found.fits) == list(theirs) and found.best is found.fits[1, 2]
    assert_allclose(found.table()[["loglikelihood", "aic"]], [[fit.llf, fit.aic] for fit in theirs.values()])
    assert "Regression(lags=2)" in found.summary()


@pytest.mark.parametrize("seed", range(5))
def test_every_order_loses_the_same_rows_after_gaps(seed):
    sample = align(np.where(np.random.default_rng(seed).random(60) < 0.1, np.nan, 1.0))
    for lags in range(4):
        assert (usable_rows(sample.sparing(3 - lags).included.data, lags) == usable_rows(sample.data, 3)).all()


@pytest.mark.slow
def test_the_true_numbers_of_regimes_and_lags_are_chosen():
    params = {
        "intercept": [1.0, -1.0],
        "ar": [[0.5], [0.3]],
        "sigma": [1.0, 3.0],
        "transition": [[0.95, 0.05], [0.1, 0.9]],
    }
    model = rj.RegimeModel(rj.Regression(1), rj.Markov(2))
    y = np.array(model.simulate(params, jax.random.key(0), 600).y)
    y[100] = np.nan
    found = rj.select(model, y, regimes=(1, 2), lags=range(3))
    assert found.best.model == model and set(found.table()["nobs"]) == {595}


def test_what_cannot_be_varied_is_refused():
    with pytest.raises(ValueError, match="no form with one regime"):
        rj.select(rj.MarkovBreaks(), GDP)
    with pytest.raises(ValueError, match="no setting for its number of regimes"):
        rj.select(rj.RegimeModel(rj.Regression(), rj.ShockDriven()), GDP)
    with pytest.raises(ValueError, match="each of lags"):
        rj.select(TWO, GDP, lags=[-1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* of 3 windows a higher optimum")
def test_several_models_equal_their_own_backtests():
    held = (TWO, {"intercept": [0.8, 0.8]})
    options = {"train": 150, "ols_windows": [40]}
    models = {"two": TWO, "held": held, "chosen": [ONE, TWO], "one": ONE}
    found = rj.backtest(models, GDP, window={"two": "fixed"}, refit_every=20, criterion="msc", **options)
    alone = {
        "two": rj.backtest(TWO, GDP, window="fixed", **options),
        "held": rj.backtest(TWO, GDP, fixed=held[1], refit_every=20, **options),
        "chosen": rj.backtest(TWO, GDP, refit_every=20, **options),
    }
    for name, each in alone.items():
        assert_allclose(found.loglikelihood[name], each.loglikelihood["model"], atol=1e-6)
        assert_allclose(found.probabilities[name], each.probabilities, atol=1e-6)
        assert_allclose(found.predictions[name], each.predictions, atol=1e-6)
    assert list(found.windows.loc["chosen", "model"]) == [repr(TWO)] * 3
    assert_allclose(found.table().loc["rolling OLS(40)"], alone["two"].table().loc["rolling OLS(40)"])
    assert_allclose(found.table("one").loc["two", "difference"], -found.table().loc["one", "difference"])
    ols = sm.OLS(GDP[:150], np.ones(150)).fit()
    assert_allclose(found.training.loc[["one", "fixed OLS"]], [[ols.llf, 2, ols.aic + 2]] * 2)
    assert_allclose(found.training.loc["two", "aic"], rj.fit(TWO, GDP[:150]).aic)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ({}, {}, "at least one"),
        ({"fixed OLS": ONE}, {}, "not those of the benchmarks"),
        ({"a": ONE}, {"window": {"b": "fixed"}}, r"window names \['b'\]"),
        ({"a": "markov"}, {}, "expected a model"),
    ],
)
def test_bad_sets_of_models_are_refused(models, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rj.backtest(models, GDP, train=150, **options)
