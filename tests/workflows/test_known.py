"""Regimes that are known in some rows."""

import functools
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from cases import BY_NAME, LEVELS, MATRIX
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import regimejax as rj

pytestmark = pytest.mark.filterwarnings("ignore:a small sample")

MODEL, TRUTH = rj.RegimeModel(rj.Regression(), rj.Markov(2)), LEVELS | {"transition": MATRIX}
MONTHS = pd.date_range("2000-01", periods=240, freq="MS")


@functools.cache
def drawn():
    """Regime 0 is the turbulent one here, against the usual order."""
    found = MODEL.simulate(TRUTH, jax.random.key(1), len(MONTHS))
    return pd.Series(np.asarray(found.y), MONTHS), pd.Series(1 - np.asarray(found.states), MONTHS)


def test_the_likelihood_sums_over_the_paths_that_agree():
    y, known = np.array([0.3, np.nan, -2.0, 4.0, 0.5, 1.0, -0.2]), np.array([np.nan, 1, np.nan, 0, np.nan, np.nan, 1])
    paths = np.array(list(itertools.product((0, 1), repeat=7)))
    paths = paths[((paths == known) | np.isnan(known)).all(1)]
    densities = stats.norm.logpdf(y, np.take(LEVELS["intercept"], paths), np.take(LEVELS["sigma"], paths))
    moves = np.log(MATRIX)[paths[:, :-1], paths[:, 1:]].sum(1) + np.log([2 / 3, 1 / 3])[paths[:, 0]]
    heights = np.nansum(densities, 1) + moves
    fit = rj.evaluate(MODEL, TRUTH, y, known=known)
    assert_allclose([fit.loglikelihood, fit.contributions.sum()], special.logsumexp(heights))
    assert_allclose(fit.smoothed[1], special.softmax(heights) @ paths, atol=1e-12)
    assert_array_equal(fit.most_likely_path(), paths[heights.argmax()])
    assert "joint one of y and of these" in fit.summary()


@pytest.mark.slow_except("lbfgs")
@pytest.mark.parametrize("method", ["lbfgs", "em"])
def test_with_all_known_each_regime_has_its_least_squares(method):
    (y, states), x = drawn(), np.random.default_rng(0).normal(size=len(MONTHS))
    fit = rj.fit(MODEL, y + x, x, known=states, method=method)
    for regime in (0, 1):
        line = stats.linregress(x[rows := (states == regime).to_numpy()], (y + x)[rows])
        expected = [line.intercept, line.slope, np.std((y + x - line.slope * x)[rows])]
        assert_allclose([fit.params[name][regime].item() for name in ("intercept", "coef", "sigma")], expected, 1e-5)
    assert "as the known regimes name them" in fit.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:R-hat", "ignore:the effective sample")
def test_a_few_known_rows_fix_the_labels_everywhere():
    y, states = drawn()
    known = states.groupby(states).head(8).map({0: "wild", 1: "calm"})
    options = {"known": known, "names": ["wild", "calm"]}
    fit = rj.fit(MODEL, y, **options)
    assert fit.params["sigma"][0] > 2 * fit.params["sigma"][1]
    assert (fit.regimes[known.index] == known).all()
    assert_allclose(rj.fit_many(MODEL, {"a": y}, **options)["a"].loglikelihood, fit.loglikelihood)
    posterior = rj.sample_posterior(MODEL, y, **options, chains=1, draws=100, warmup=100)
    assert (np.diff(posterior.samples["sigma"]) < 0).all()
    with pytest.warns(rj.FitWarning, match="known regimes"):
        rj.fit(MODEL, y, **options, order="sigma")


@pytest.mark.slow
def test_a_bootstrap_knows_each_samples_own_regimes():
    """With all known, a mean's standard error is that of an average. Wrong or absent labels would inflate it."""
    y, states = drawn()
    fit = rj.fit(MODEL, y, known=states)
    found = rj.bootstrap(fit, 200)
    expected = fit.params["sigma"] / np.sqrt(np.bincount(states))
    assert_allclose(found.standard_errors["intercept"], expected, rtol=0.25)
    assert (np.abs(found.table()["bias"]) < 0.5 * found.table()["std_error"]).all()


@pytest.mark.slow
def test_a_backtest_never_sees_the_regimes_that_it_forecasts():
    y, states = drawn()
    spoilt = states.where(np.arange(240) < 200, 1 - states)
    one, other = (rj.backtest(MODEL, y, known=each, train=200, window="fixed") for each in (states, spoilt))
    assert_array_equal(one.filtered, other.filtered)
    later = rj.fit(MODEL, y[:200], known=states).update(y[200:])
    assert_allclose(one.probabilities, later.predicted[200:], atol=1e-6)


@pytest.mark.slow
def test_one_chain_of_several_can_be_known():
    case, known = BY_NAME["independent"], np.where(np.arange(30) % 4 == 0, 0, np.nan)
    y = case.draw(30)["y"]
    fit = rj.evaluate(case.model, case.params, y, known={"intercept": known})
    assert_allclose(fit.chain_probabilities["intercept"][0][::4], 1)
    assert fit.chain_probabilities["sigma"][0].between(1e-9, 1 - 1e-9)[1:].any()
    with pytest.raises(ValueError, match=r"among the chains \['intercept', 'sigma'\]"):
        rj.evaluate(case.model, case.params, y, known={"mean": known})


def test_likelihoods_with_other_known_regimes_are_not_compared():
    y, states = drawn()
    known, free = rj.evaluate(MODEL, TRUTH, y, known=1 - states), rj.evaluate(MODEL, TRUTH, y)
    for test in (rj.compare, rj.vuong):
        with pytest.raises(ValueError, match="different known regimes"):
            test(known, free)
    assert_allclose(rj.compare(known.apply(y), free)["loglikelihood"], free.loglikelihood)


def test_dates_find_their_periods():
    y, states = drawn()
    expected = rj.evaluate(MODEL, TRUTH, y, known=states.where(states.index.year == 2003).tolist()).loglikelihood
    for series, known in ((y, states["2003"]), (y.to_period(), states["2003"] == 1), (y, states["2003"].to_frame())):
        assert rj.evaluate(MODEL, TRUTH, series, known=known).loglikelihood == expected


@pytest.mark.parametrize(
    ("model", "known", "reason"),
    [
        (MODEL, [0, 1], "for each of the 240 rows"),
        (MODEL, [2] * 240, r"known is 2 at 2000-01.*the regimes are \[0, 1\]"),
        (MODEL, [0.5] * 240, "known is 0.5"),
        (MODEL, pd.Series([0], pd.to_datetime(["1950"])), "among those of y"),
        (MODEL, {"a": [0] * 240, "b": [0] * 240}, "one column"),
        (rj.MarkovBreaks(), [0] * 240, "parameters of their own"),
        (rj.Multifractal(2), [0] * 240, "parameters of their own"),
    ],
)
def test_bad_known_regimes_are_refused(model, known, reason):
    with pytest.raises(ValueError, match=reason):
        rj.fit(model, drawn()[0], known=known)
