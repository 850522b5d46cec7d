"""The derivatives of `rj.maximize`, against differences of refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import LEVELS, MATRIX
from numpy.testing import assert_allclose

import regimejax as rj

MODEL, TRUTH = rj.RegimeModel(rj.Regression(), rj.Markov(2)), LEVELS | {"transition": MATRIX}


@pytest.fixture(scope="module")
def y():
    return np.array(MODEL.simulate(TRUTH, jax.random.key(0), 256).y)


def outputs(found):
    return jnp.concatenate([*(value.ravel() for value in found.params.values()), found.loglikelihood[None]])


def difference(function, at, step):
    return (function(at + step) - function(at - step)) / (2 * step)


def test_the_derivative_by_one_observation_equals_a_difference_of_two_refits(y):
    def refit(value):
        return outputs(rj.maximize(MODEL, TRUTH, jnp.asarray(y).at[40].set(value)))

    assert_allclose(jax.jacfwd(refit)(y[40]), difference(refit, y[40], 0.02), rtol=2e-3, atol=2e-5)


@pytest.mark.slow
def test_both_modes_and_the_second_order_are_right_from_the_optimum_itself(y):
    """The estimate of sigma is proportional to the data's scale, so its square has known derivatives."""
    best = rj.maximize(MODEL, TRUTH, y).params

    def variance(scale):
        return rj.maximize(MODEL, best, scale * y).params["sigma"][1] ** 2

    assert_allclose(
        jax.jit(jax.jvp, static_argnums=0)(jax.grad(variance), (1.0,), (1.0,)), 2 * best["sigma"][1] ** 2, 1e-5
    )


@pytest.mark.slow
def test_fixed_entries_and_several_sequences_with_gaps(y):
    groups, y = np.repeat([0, 1], 128), np.where(np.arange(256) == 9, np.nan, y)

    def refit(a):
        fixed = {"intercept": [a, np.nan], "transition": [[np.nan, a / 10], [np.nan, np.nan]]}
        return outputs(rj.maximize(MODEL, TRUTH, y + a * np.sin(np.arange(256)), fixed=fixed, groups=groups))

    assert_allclose(jax.jit(jax.jacrev(refit))(0.5), difference(refit, 0.5, 0.005), rtol=2e-3, atol=1e-4)


@pytest.mark.slow
def test_an_estimate_on_a_bound_stays_there_and_a_failed_search_has_no_derivative():
    model, y = rj.RegimeModel(rj.Regression(volatility=rj.ARCH(1)), rj.Markov(1)), np.tile([2.0, 0.1, -2.0, -0.1], 16)
    start = {"intercept": [0.0], "omega": [1.0], "alpha": [[0.1]], "transition": [[1.0]]}

    @jax.jit
    def both(y):
        return jax.jvp(lambda y: rj.maximize(model, start, y).params, (y,), (y,))

    params, slopes = both(y)
    assert_allclose([params["alpha"][0], slopes["alpha"][0]], 0.0, atol=1e-7)
    assert_allclose(slopes["omega"], 2 * params["omega"], rtol=1e-5)
    assert np.isnan(both(np.where(np.arange(64) == 3, 1e200, y))[1]["omega"]).all()
