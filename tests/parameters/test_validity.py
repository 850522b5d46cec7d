"""What a plain call refuses gives NaN under a transformation. The conformance suite tries every model's likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import BY_NAME, LEVELS, MATRIX

import regimejax as rj

MODEL, Y = rj.RegimeModel(rj.Regression(), rj.Markov(2)), np.random.default_rng(0).normal(size=32)
CALLS = {
    "gradient": lambda p: jax.grad(MODEL.loglikelihood)(p, Y)["sigma"],
    "filter": lambda p: MODEL.filter(p, Y).filtered,
    "smooth": lambda p: MODEL.smooth(p, Y).smoothed,
    "simulate": lambda p: MODEL.simulate(p, jax.random.key(0), 8).y,
    "forecast": lambda p: MODEL.forecast(p, 2, Y).mean,
    "start": lambda p: rj.maximize(MODEL, p, Y).params["sigma"],
    "fixed": lambda p: (
        rj.maximize(MODEL, LEVELS | {"transition": MATRIX}, Y, fixed={"transition": p["transition"]}).loglikelihood
    ),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.slow_except("gradient", "simulate")
def test_every_pure_function_gives_nan_for_a_transposed_matrix(call):
    compiled, params = jax.jit(CALLS[call]), {name: jnp.array(value) for name, value in LEVELS.items()}
    assert np.isfinite(compiled(params | {"transition": jnp.array(MATRIX)})).all()
    assert np.isnan(compiled(params | {"transition": jnp.array(MATRIX).T})).all()


@pytest.mark.slow
def test_a_users_system_with_a_negative_variance_gives_nan():
    def system(params, regime, x):
        return 0.0, 0.5, params["shock"], 0.0, 1.0, params["error"]

    model = rj.RegimeModel(
        rj.StateSpace(system, [rj.Parameter("shock", 1.0), rj.Parameter("error", 1.0)]), rj.Markov(1)
    )
    compiled = jax.jit(lambda q, h: model.loglikelihood({"shock": q, "error": h, "transition": np.ones((1, 1))}, Y))
    assert np.isfinite([compiled(1.0, 1.0), compiled(0.0, 1.0), compiled(1.0, 0.0)]).all()
    assert np.isnan([compiled(-0.1, 1.0), compiled(1.0, -0.1)]).all()


@pytest.mark.slow
def test_a_negative_count_gives_nan():
    case = BY_NAME["negative-binomial"]
    compiled = jax.jit(lambda y: case.model.filter(case.params, y).filtered)
    assert np.isfinite(compiled(np.array([1.0, np.nan, 3.0]))).all()
    assert np.isnan(compiled(np.array([1.0, 2.0, -3.0]))).all()
