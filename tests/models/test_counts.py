"""Counts, yes-or-no outcomes and laws of one's own."""

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import chain, over_paths, stationary
from scipy import special, stats

import regimejax as rj
from regimejax.numerics.counts import (
    log_factorial,
    log_negative_binomial,
    log_rising,
    negative_binomial_cdf,
    poisson_cdf,
)

MATRIX = np.array([[0.9, 0.1], [0.25, 0.75]])
POISSON = rj.RegimeModel(rj.Poisson(), rj.Markov(2))
NEGATIVE = rj.RegimeModel(rj.NegativeBinomial(), rj.Markov(2))
BERNOULLI = rj.RegimeModel(rj.Bernoulli(), rj.Markov(2))
LINEAR = {"intercept": np.array([0.2, 1.5]), "coef": np.array([[0.4], [-0.3]]), "transition": MATRIX}
DISPERSION = np.array([0.6, 0.2])


def negative_binomial(mean, dispersion):
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


LAWS = {
    "poisson": (POISSON, LINEAR, lambda index: stats.poisson(np.exp(index))),
    "negative": (NEGATIVE, LINEAR | {"dispersion": DISPERSION}, lambda i: negative_binomial(np.exp(i), DISPERSION)),
    "bernoulli": (BERNOULLI, LINEAR, lambda index: stats.bernoulli(1 / (1 + np.exp(-index)))),
}


def drawn(name, length, seed=0):
    model, params, _ = LAWS[name]
    x = np.random.default_rng(seed).normal(size=length)
    return np.array(model.simulate(params, jax.random.key(seed), length, x).y), x


@pytest.mark.parametrize("name", LAWS)
def test_equals_the_sum_over_paths(name):
    (model, params, law), (y, x) = LAWS[name], drawn(name, 7)
    y[3] = np.nan
    table = np.nan_to_num(law(params["intercept"] + x[:, None] * params["coef"].T).logpmf(y[:, None]))
    value, smoothed, *_ = over_paths(2, 7, lambda s: chain(stationary(MATRIX), MATRIX, s) + table[range(7), s].sum())
    found = model.smooth(params, y, x)
    assert_allclose(found.loglikelihood, value, rtol=1e-12)
    assert_allclose(found.smoothed, smoothed, atol=1e-12)


@pytest.mark.parametrize("name", LAWS)
def test_quantiles_are_those_of_the_mixture(name):
    model, params, law = LAWS[name]
    forecast = rj.evaluate(model, params, *drawn(name, 7)).forecast(1, x=[0.5])
    support = np.arange(400)
    mass = law(params["intercept"] + 0.5 * params["coef"][:, 0]).pmf(support[:, None]) @ forecast.probabilities.iloc[0]
    for level in (0.001, 0.05, 0.3, 0.5, 0.9, 0.999):
        assert forecast.quantile(level).iloc[0] == np.searchsorted(mass.cumsum(), level)
    worst_tenth = np.diff(np.minimum(mass.cumsum(), 0.1), prepend=0)
    assert_allclose(forecast.expected_shortfall(0.1).iloc[0], -worst_tenth @ support / 0.1, atol=1e-9)
    assert_allclose(forecast.mean.iloc[0], mass @ support)
    assert_allclose(forecast.variance.iloc[0], mass @ support**2 - (mass @ support) ** 2)


@given(st.floats(-6, 14), st.floats(-7, 2), st.floats(0.001, 0.999))
@pytest.mark.slow
def test_a_quantile_of_any_negative_binomial_is_scipys(index, log_dispersion, level):
    params = {"intercept": [index], "dispersion": [np.exp(log_dispersion)], "transition": [[1.0]]}
    fit = rj.evaluate(rj.RegimeModel(rj.NegativeBinomial(), rj.Markov(1)), params, [0.0, 1.0, 0.0])
    law, found = negative_binomial(np.exp(index), np.exp(log_dispersion)), fit.forecast(1).quantile(level).iloc[0]
    assert found % 1 == 0
    assert law.cdf(found - 1) - 1e-7 <= level <= law.cdf(found) + 1e-7


def test_distribution_functions_hold_for_counts_of_any_size():
    rng = np.random.default_rng(0)
    mean, size, score = 10 ** rng.uniform(-3, 12, 5000), 10 ** rng.uniform(-2, 14, 5000), rng.normal(0, 2, 5000)
    count = np.floor(np.where(size < 3, mean * np.exp(score), mean + score * np.sqrt(mean + mean**2 / size)))
    # SciPy keeps its digits if it is given the smaller of the two chances.
    direct = special.betainc(size, count + 1, size / (size + mean))
    exact = np.where(size < mean, direct, special.betaincc(count + 1, size, mean / (size + mean)))
    found, is_known = jax.jit(negative_binomial_cdf)(count, mean, size), np.minimum(count, size) < 1e9
    assert_allclose(found[is_known], np.where(count < 0, 0, exact)[is_known], 0, 1e-7)
    # Beyond that older releases of SciPy are off by 3e-5, but the law is the normal with its skewness corrected.
    variance = mean + mean**2 / size
    z, skewness = (count + 0.5 - mean) / np.sqrt(variance), (1 + 2 * mean / size) / np.sqrt(variance)
    edgeworth = stats.norm.cdf(z) - stats.norm.pdf(z) * skewness * (z**2 - 1) / 6
    assert_allclose(found[~is_known], edgeworth[~is_known], 0, 1e-7)
    count = np.floor(mean + np.clip(score, -4, 4) * np.sqrt(mean))
    assert_allclose(jax.jit(poisson_cdf)(count, mean), stats.poisson.cdf(count, mean), 0, 1e-7)
    endless = np.full_like(mean, np.inf)
    assert (jax.jit(poisson_cdf)(endless, mean) == 1).all()
    assert (jax.jit(negative_binomial_cdf)(endless, mean, size) == 1).all()


@pytest.mark.parametrize("mean", [3e3, 1e7, 1e10])
@pytest.mark.parametrize("dispersion", [0.0, 1e-12, 1e-7, 0.1])
@pytest.mark.slow
def test_large_counts_have_their_laws_quantiles_and_draws(mean, dispersion):
    params, observation, law = {"intercept": [np.log(mean)], "transition": [[1.0]]}, rj.Poisson(), stats.poisson(mean)
    if dispersion:
        params["dispersion"], observation = [dispersion], rj.NegativeBinomial()
        law = negative_binomial(mean, dispersion)
    model = rj.RegimeModel(observation, rj.Markov(1))
    forecast = rj.evaluate(model, params, [mean] * 3).forecast(1)
    for level in (0.01, 0.3, 0.95):
        assert abs(forecast.quantile(level).iloc[0] - law.ppf(level)) <= 1 + 1e-5 * law.std()
    worst = law.ppf((np.arange(500) + 0.5) / 5000).mean()
    assert abs(forecast.expected_shortfall(0.1).iloc[0] + worst) < 0.005 * law.std()
    y = np.array(model.simulate(params, jax.random.key(0), 20_000).y)
    assert (y % 1 == 0).all()
    assert abs(y.mean() - mean) < 4 * law.std() / np.sqrt(len(y))
    assert_allclose(y.var(), law.var(), rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [1e6, 1e12])
def test_a_fit_of_large_counts_is_that_of_their_gamma_limit(mean):
    y = np.random.default_rng(0).negative_binomial(10, 10 / (10 + mean), 500)
    fit, (order, _, scale) = rj.fit(rj.RegimeModel(rj.NegativeBinomial(), rj.Markov(1)), y), stats.gamma.fit(y, floc=0)
    assert fit.converged
    assert_allclose(fit.params["dispersion"], 1 / order, rtol=1e-3)
    assert_allclose(np.exp(fit.params["intercept"]), y.mean(), rtol=1e-4)
    assert_allclose(fit.loglikelihood, stats.gamma.logpdf(y, order, scale=scale).sum(), atol=1e-3)
    assert_allclose(fit.table()["std_error"].iloc[0], 1 / np.sqrt(500 * order), rtol=1e-3)


def test_log_factorials_are_scipys():
    counts = np.append(np.arange(90.0), [1e3, 1e9])
    assert_allclose(log_factorial(counts), special.gammaln(counts + 1), rtol=1e-14)


@given(st.floats(-5, 25), st.integers(0, 10**6))
def test_the_ratio_of_gammas_keeps_its_digits(log_size, count):
    with mpmath.workdps(50):
        size = mpmath.mpf(np.exp(log_size))
        exact = float(mpmath.loggamma(size + count) - mpmath.loggamma(size) - count * mpmath.log(size))
    assert_allclose(jax.jit(log_rising)(float(size), float(count)), exact, rtol=1e-12, atol=1e-12 + 1e-15 * count)


@given(st.floats(-3, 8), st.floats(0, 32), st.floats(-1, 1))
@pytest.mark.slow
def test_a_negative_binomial_density_keeps_its_digits(log_size, log_count, gap):
    count, size, index = np.floor(np.exp(log_count)), np.exp(log_size), log_count + gap

    def exact(r):
        k, m = mpmath.mpf(count), mpmath.exp(index)
        ways = mpmath.loggamma(k + r) - mpmath.loggamma(r) - mpmath.loggamma(k + 1)
        return ways + r * mpmath.log(r / (r + m)) + k * mpmath.log(m / (r + m))

    with mpmath.workdps(50):
        expected = [float(exact(mpmath.mpf(size))), float(mpmath.diff(exact, size))]
    assert_allclose(jax.value_and_grad(log_negative_binomial, 2)(count, index, size), expected, 1e-10, 1e-10)


@pytest.mark.filterwarnings("ignore:overdispersed")
@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_one_regime_equals_statsmodels(name):
    y, x = drawn(name, 400)
    theirs = {"poisson": sm.Poisson, "negative": sm.NegativeBinomial, "bernoulli": sm.Logit}[name]
    theirs = theirs(y, sm.add_constant(x)).fit(method="newton", disp=False)
    fit = rj.fit(rj.RegimeModel(LAWS[name][0].observation, rj.Markov(1)), y, x)
    assert_allclose(fit.loglikelihood, theirs.llf, rtol=1e-9)
    assert_allclose(fit.table()["estimate"][: len(theirs.params)], theirs.params, atol=1e-4)
    assert_allclose(fit.table()["std_error"][: len(theirs.params)], theirs.bse, rtol=1e-3)


@pytest.mark.slow
def test_an_exposure_is_statsmodels_and_its_units_move_only_the_intercept():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"heat": rng.normal(size=300), "people": rng.uniform(1e5, 5e6, 300)})
    y = pd.Series(rng.poisson(2e-6 * x["people"] * np.exp(0.3 * x["heat"])))
    theirs = sm.Poisson(y, sm.add_constant(x["heat"]), exposure=x["people"]).fit(disp=False)
    model = rj.RegimeModel(rj.Poisson(exposure="people"), rj.Markov(1))
    fit, millions = rj.fit(model, y, x), rj.fit(model, y, x / [1, 1e6])
    assert_allclose([fit.loglikelihood, millions.loglikelihood], theirs.llf, rtol=1e-9)
    assert_allclose(fit.params["intercept"], theirs.params["const"], atol=1e-5)
    assert_allclose(millions.params["intercept"] - fit.params["intercept"], np.log(1e6), atol=1e-5)
    assert fit.nparams == 2
    with pytest.raises(ValueError, match="exposure is not positive"):
        rj.fit(model, y, x.assign(people=x["people"].where(x.index != 7, 0.0)))
    with pytest.raises(ValueError, match="exposure"):
        rj.fit(model, y, x[["heat"]])
    with pytest.raises(ValueError, match="exposure is not positive"):
        fit.forecast(1, x=[[0.0, -1.0]])


@pytest.mark.parametrize(
    ("model", "value", "message"),
    [(POISSON, -1.0, "negative"), (NEGATIVE, 2.5, "fraction"), (BERNOULLI, 2.0, "neither zero nor one")],
)
def test_impossible_values_are_refused_by_row(model, value, message):
    y = pd.Series(np.arange(40.0) % 2, pd.period_range("2001-01", periods=40, freq="M"))
    y["2001-08"] = value
    with pytest.raises(ValueError, match=message) as error:
        rj.fit(model, y)
    assert "2001-08" in str(error.value)


def test_pure_functions_and_updates_refuse_them_too():
    y, x = drawn("poisson", 7)
    with pytest.raises(ValueError, match="fraction"):
        POISSON.loglikelihood(LINEAR, y + 0.5, x)
    with pytest.raises(ValueError, match="negative"):
        rj.evaluate(POISSON, LINEAR, y, x).update([-2.0], [0.0])


def test_counts_have_no_shock_for_a_transition_to_see():
    with pytest.raises((TypeError, ValueError), match="shock"):
        rj.fit(rj.RegimeModel(rj.Poisson(), rj.ShockDriven()), np.arange(50.0) % 4)


def test_transforms_are_drawn_within_each_counts_step_and_do_not_change():
    y, x = drawn("poisson", 7)
    fit = rj.evaluate(POISSON, LINEAR, y, x)
    law = LAWS["poisson"][2](LINEAR["intercept"] + x[:, None] * LINEAR["coef"].T)
    low, high = ((law.cdf(each[:, None]) * fit.predicted).sum(axis=1) for each in (y - 1, y))
    assert ((low < fit.pit) & (fit.pit < high)).all()
    assert_allclose(fit.pit, fit.update([3.0], [0.0]).pit[:-1])
    other = rj.evaluate(POISSON, LINEAR, y + (np.arange(7) == 0), x)
    assert abs(other.pit - fit.pit)[4:].max() > 10 * abs(other.predicted - fit.predicted)[4:].max(axis=None)


def own_poisson(params, regime, y, x):
    return jax.scipy.stats.poisson.logpmf(y, params["rate"][regime])


def draw_poisson(params, regime, key, x):
    return jax.random.poisson(key, params["rate"][regime])


def test_a_law_of_ones_own_equals_ours():
    own = rj.CustomDensity(own_poisson, draw_poisson, [rj.Parameter("rate", [1.0, 5.0], "positive")])
    y, _ = drawn("poisson", 7)
    y[2] = np.nan
    params = {"rate": np.array([1.2, 4.0]), "transition": MATRIX}
    value, slopes = jax.jit(jax.value_and_grad(rj.RegimeModel(own, rj.Markov(2)).loglikelihood))(params, y)
    assert_allclose(value, POISSON.loglikelihood({"intercept": np.log(params["rate"]), "transition": MATRIX}, y))
    assert np.isfinite(slopes["rate"]).all()
    with pytest.raises(ValueError, match="y has 2 series"):
        rj.fit(rj.RegimeModel(own, rj.Markov(2)), np.random.default_rng(0).poisson(3, (50, 2)))


@pytest.mark.slow
def test_least_squares_beside_counts_is_scored_by_probabilities():
    y = (np.random.default_rng(0).random(300) < 0.05).astype(float)
    y[-1] = 9.0  # some forty standard deviations out
    test = rj.backtest(rj.RegimeModel(rj.Poisson(), rj.Markov(1)), y, train=200, window="fixed")
    normal = stats.norm(y[:200].mean(), y[:200].std(ddof=1))
    assert normal.logpdf(0) > 0
    expected = np.where(y == 0, normal.logcdf(0.5), normal.logsf(y - 0.5) + np.log1p(-normal.sf(1.5) / normal.sf(0.5)))
    assert_allclose(test.loglikelihood["fixed OLS"][:-1], expected[200:-1], rtol=1e-9)
    assert_allclose(test.loglikelihood["fixed OLS"].iloc[-1], normal.logsf(8.5), rtol=1e-9)
    assert_allclose(test.training.loc["fixed OLS", "loglikelihood"], expected[:200].sum(), rtol=1e-9)


@pytest.mark.slow
def test_a_probability_beside_a_density_is_doubted():
    y = (np.random.default_rng(0).random(200) < 0.05).astype(float)
    models = {
        "counts": rj.RegimeModel(rj.Poisson(), rj.Markov(1)),
        "normal": rj.RegimeModel(rj.Regression(), rj.Markov(1)),
    }
    fits = [rj.fit(model, y) for model in models.values()]
    for call in (rj.compare, rj.vuong):
        with pytest.warns(rj.FitWarning, match="gives counts a probability"):
            call(*fits)
    for race in (models, list(models.values())):
        with pytest.warns(rj.FitWarning, match="gives counts a probability"):
            assert len(rj.backtest(race, y, train=150, window="fixed").warnings) == 1
    own = rj.CustomDensity(own_poisson, draw_poisson, [rj.Parameter("rate", [1.0], "positive")])
    table = rj.compare(fits[0], rj.fit(rj.RegimeModel(own, rj.Markov(1)), y))
    assert_allclose(*table["loglikelihood"])


def test_an_exposure_may_be_constant_or_a_regressor_too():
    rng = np.random.default_rng(0)
    people, y = rng.uniform(5, 9, 300), rng.poisson(4, 300)
    model = rj.RegimeModel(rj.Poisson(exposure=1), rj.Markov(1))
    for exposure in (np.full(300, 7.0), people):
        theirs = sm.Poisson(y, sm.add_constant(people), exposure=exposure).fit(disp=False)
        assert_allclose(rj.fit(model, y, np.c_[people, exposure]).loglikelihood, theirs.llf, rtol=1e-9)


def test_a_quantile_of_zero_has_no_sign():
    forecast = rj.evaluate(POISSON, {"intercept": [-3.0, -1.0], "transition": MATRIX}, np.zeros(10)).forecast(2)
    assert not np.signbit([forecast.quantile(0.05), forecast.value_at_risk()]).any()


@pytest.mark.slow
def test_a_value_outside_a_law_of_ones_own_is_named():
    own = rj.CustomDensity(own_poisson, draw_poisson, [rj.Parameter("rate", [1.0, 5.0], "positive")])
    model, y = rj.RegimeModel(own, rj.Markov(2)), np.where(np.arange(40) == 17, -1.0, np.arange(40) % 5)
    for call in (lambda: rj.fit(model, y), lambda: rj.evaluate(model, {"rate": [1, 5], "transition": MATRIX}, y)):
        with pytest.raises(ValueError, match="no finite density is row 17"):
            call()


def test_an_overdispersed_poisson_fit_warns_by_how_much_its_errors_are_too_small():
    y = negative_binomial(20, 0.2).rvs(200, random_state=0).astype(float)
    ratio, y[5] = np.delete(y, 5).var() / np.delete(y, 5).mean(), np.nan
    with pytest.warns(rj.FitWarning, match=f"overdispersed.* {ratio:.1f} times.*NegativeBinomial"):
        fit = rj.fit(rj.RegimeModel(rj.Poisson(), rj.Markov(1)), y)
    assert_allclose(
        fit.standard_errors["intercept"] * np.sqrt(ratio), np.nanstd(y) / np.nanmean(y) / np.sqrt(199), 1e-4
    )


@pytest.mark.parametrize(("mean", "length"), [(0.02, 300), (3.0, 20), (3.0, 300), (1e6, 50)])
def test_poisson_counts_are_seldom_called_overdispersed(mean, length):
    samples, x = np.random.default_rng(0).poisson(mean, (1000, length, 1)), np.zeros((length, 0))
    warned = [
        rj.Poisson().misfits({"intercept": np.log([y.mean() + 1e-9])}, y, x, np.ones((length, 1))) for y in samples
    ]
    assert sum(map(bool, warned)) <= 10
