"""The derivatives of `model.forecast`. The conformance suite compares its values with a fit's."""

import jax
import numpy as np
import pytest
from cases import LEVELS, MATRIX
from numpy.testing import assert_allclose
from own_parts import BareCounts, Counts
from scipy import stats

import regimejax as rj
from regimejax.engines import forecast
from regimejax.models.base import bind
from regimejax.parts.data import as_data, unobserved

Y = np.random.default_rng(0).normal(size=16)
LAGGED = rj.RegimeModel(rj.Regression(lags=1), rj.Markov(2))


def lagged(theta):
    stay, ar = theta
    return LEVELS | {"ar": [[ar], [0.1]], "transition": [[stay, 1 - stay], MATRIX[1]]}


def moments(found):
    return jax.numpy.stack([found.mean.ravel(), found.variance.ravel()])


def test_closed_forms_have_the_derivatives_of_a_fits_forecasts():
    def of_fit(theta):
        found = rj.evaluate(LAGGED, lagged(theta), Y).forecast(3)
        return np.array([found.mean, found.variance])

    theta, steps = np.array([0.8, 0.5]), 1e-6 * np.eye(2)
    slopes = jax.jit(jax.jacrev(lambda theta: moments(LAGGED.forecast(lagged(theta), 3, Y))))(theta)
    assert_allclose(slopes, np.stack([of_fit(theta + h) - of_fit(theta - h) for h in steps], -1) / 2e-6, atol=1e-7)


def assert_agrees_on_average(simulated, exact, theta):
    """In value and in slope, within five standard errors of 32 independent simulations."""

    def with_slopes(function):
        return jax.numpy.concatenate([function(theta)[..., None], jax.jacfwd(function)(theta)], -1)

    keys = jax.random.split(jax.random.key(0), 32)
    runs = jax.jit(lambda: jax.lax.map(lambda key: with_slopes(lambda theta: simulated(theta, key)), keys))()
    expected = jax.jit(lambda: with_slopes(exact))()
    assert (np.abs(runs.mean(0) - expected) <= 5 * stats.sem(runs) + 1e-10).all()
    assert (np.abs(expected[:, -1, 1]) > 20 * stats.sem(runs)[:, -1, 1]).all(), "a zero would have passed"


@pytest.mark.slow
def test_simulated_moments_respond_to_the_transition_probabilities_as_the_exact_ones_do():
    def simulated(theta, key):
        data = as_data(Y, None, None)
        engine, params = bind(LAGGED, lagged(theta), data)
        state, keys = engine.filter(params, data, None).state, jax.random.split(key, 512)
        return moments(forecast._simulated(engine, params, unobserved(3, 1, None, None), state, keys))

    theta = jax.numpy.array([0.8, 0.5])
    assert_agrees_on_average(simulated, lambda theta: moments(LAGGED.forecast(lagged(theta), 3, Y)), theta)


@pytest.mark.slow
def test_so_do_those_of_counts_that_are_known_only_by_their_draws():
    def ahead(part, theta, key=None):
        params = {"rate": [theta[1], 9.0], "transition": [[theta[0], 1 - theta[0]], MATRIX[1]]}
        return moments(rj.RegimeModel(part, rj.Markov(2)).forecast(params, 2, np.array([1.0, 0.0, 2.0]), key=key))

    theta = jax.numpy.array([0.8, 1.5])
    assert_agrees_on_average(lambda *a: ahead(BareCounts(), *a), lambda theta: ahead(Counts(), theta), theta)


@pytest.mark.slow
def test_a_variance_that_does_not_exist_is_infinite_under_jit_too():
    model = rj.RegimeModel(rj.Regression(errors="t", volatility=rj.EGARCH()), rj.Markov(1))
    params = {"intercept": [0.0], "omega": [0.0], "alpha": [[0.2]], "gamma": [0.0], "beta": [0.5], "df": [8.0]}
    params = {name: np.array(value) for name, value in params.items()} | {"transition": np.ones((1, 1))}

    def variance(params):
        return model.forecast(params, 2, Y, key=jax.random.key(0), draws=16).variance

    for found in (variance(params), jax.jit(variance)(params)):
        assert np.isfinite(found).tolist() == [True, False]
    with pytest.raises(ValueError, match="pass key="):
        model.forecast(params, 2, Y)


def test_covariates_must_run_over_the_horizon():
    with pytest.raises(ValueError, match="x has 16 rows where 19 are needed"):
        LAGGED.forecast(lagged([0.8, 0.5]) | {"coef": [[1.0], [1.0]]}, 3, Y, Y)
