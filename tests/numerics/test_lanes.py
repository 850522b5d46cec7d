"""Samples on the last axis: the replay of a traced function, the logarithm, and a user's own `vmap`."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import regimejax as rj
from regimejax.numerics import logarithm
from regimejax.numerics.lanes import over_lanes

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
PARAMS = {"intercept": np.array([0.7, 0.0]), "sigma": np.array([1.0, 3.0]), "transition": np.eye(2) * 0.8 + 0.1}
SHARED = np.linspace(0.5, 2.0, 70)
LOG, LOG1P = jax.jit(logarithm.series_log), jax.jit(logarithm.series_log1p)


def scanned(a):
    def step(carry, row):
        count, total, late = carry
        return (count + 1, total * 0.5 + row[0] * row[1], total), (late, SHARED[0] * count)

    return lax.scan(step, (0, jnp.zeros(3), jnp.zeros(3)), (a.T, SHARED), reverse=True)


FUNCTIONS = {
    "elementwise": lambda a: jnp.where(a > 0, jnp.log(a**2 * SHARED), jnp.log1p(-a)) / a[:, :1] - a[0, 0],
    "shapes": lambda a: jnp.pad(jnp.stack([a.T.reshape(5, -1)[::2, ::-1], jnp.ones((3, 42))]), 1).cumsum(1),
    "reductions": lambda a: (a.sum(), a.sum(0), a.max(1), a.min(0), (a > 2).any(1), (a > 0).sum(1), a[:0].sum(0)),
    "NaN in a maximum": lambda a: (a.at[1, 3].set(np.nan).max(0), a.at[0, 3].set(np.nan).min(1)),
    "products": lambda a: (a @ a.T, a.T @ a[:, :2], a @ SHARED, jnp.einsum("it,jt->tji", a, a[:2])),
    "a scan": scanned,
    "a gradient": jax.grad(lambda a: scanned(jnp.sin(a))[1][0].sum()),
    "branches": lambda a: lax.switch((a[0, :2] > 0).sum(), [jnp.sin, lambda b: b, lambda b: jnp.exp(b) * 2], a),
    "a shared branch": lambda a: lax.cond(jnp.sum(SHARED) > 0, jnp.cos, jnp.sin, a),
    "indices": lambda a: (a[:, a[0].argmax()], lax.dynamic_slice_in_dim(a, jnp.argmax(SHARED) - 9, 4, 1)),
    "no rule": lambda a: (jnp.linalg.inv(a @ a.T), jnp.sort(a), lax.while_loop(lambda b: b < 9, jnp.exp, a[0, 0])),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_give_what_a_loop_does(name):
    samples = np.random.default_rng(0).normal(size=(3, 70, 7))
    found = jax.jit(lambda a: over_lanes(FUNCTIONS[name], a))(samples)
    one = jax.jit(FUNCTIONS[name])
    expected = jax.tree.map(lambda *each: np.stack(each, -1), *(one(samples[..., lane]) for lane in range(7)))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-11, atol=1e-13, strict=True), found, expected)


@given(st.floats(1e-300, 1e300) | st.floats(0.5, 2.0))
def test_the_logarithm_is_right_to_the_last_digits(x):
    assert_allclose(LOG(x), float(mpmath.log(x)), rtol=5e-16)
    for near in (x, -0.99 * x / (1 + x)):
        assert_allclose(LOG1P(near), float(mpmath.log1p(near)), rtol=7e-16)


def test_the_logarithm_at_the_ends_of_its_domain():
    ends = np.array([0.0, -1.0, np.inf, np.nan, -np.inf, 1.0])
    with np.errstate(all="ignore"):
        assert_array_equal(LOG(ends), np.log(ends))
        assert_array_equal(LOG1P(ends - 1), np.log1p(ends - 1))
    assert_allclose(LOG(np.arange(1, 4)), np.log([1, 2, 3]))
    assert_allclose(jax.grad(jax.grad(logarithm.series_log))(3.0), -1 / 9)


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_the_logarithm_has_second_derivatives_inside_a_scan(name):
    def hessian(log):
        def last(x):
            return lax.scan(lambda carry, row: (2 + log(carry * row), None), x, SHARED[:5])[0]

        return jax.jit(jax.jacfwd(jax.grad(last)))(3.0)

    assert_allclose(hessian(getattr(logarithm, f"series_{name}")), hessian(getattr(jnp, name)), rtol=1e-12)


def samples(count):
    y = 2 * np.random.default_rng(0).normal(size=(count, 70))
    y[0, 5] = np.nan
    return y


@pytest.mark.parametrize("count", [3, 67])
def test_a_users_vmap_of_the_gradient_equals_a_loop(count):
    both = jax.value_and_grad(MODEL.loglikelihood, (0, 1))
    found = jax.jit(jax.vmap(both, (None, 0)))(PARAMS, samples(count))
    expected = jax.jit(lambda y: lax.map(lambda own: both(PARAMS, own), y))(samples(count))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-11, atol=1e-12), found, expected)


def test_only_the_lane_that_underflows_is_filtered_in_logs_and_is_right():
    model = rj.RegimeModel(rj.Regression(), rj.ChangePoint(2))
    params = PARAMS | {"sigma": np.array([0.1, 0.1]), "transition": np.array([[0.9, 0.1], [0.0, 1.0]])}
    y = np.stack([np.repeat([0.7, 0.0], 35), np.repeat([0.7, -3.0, 0.7], [5, 5, 60])])
    found = jax.jit(jax.vmap(lambda own: model.loglikelihood(params, own)))(y)
    assert_allclose(found, [model.smooth(params, own).loglikelihood for own in y], rtol=1e-12)


@pytest.mark.slow
def test_every_order_of_transformations_agrees():
    def total(sigma, mapped):
        return mapped(lambda y: MODEL.loglikelihood(PARAMS | {"sigma": sigma}, y), samples(3)).sum()

    for derivative in (jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))):
        found, expected = (
            jax.jit(derivative(lambda sigma, mapped=mapped: total(sigma, mapped)))(PARAMS["sigma"])
            for mapped in (lambda f, y: jax.vmap(f)(y), lax.map)
        )
        assert_allclose(found, expected, rtol=1e-10)
    nested = jax.vmap(jax.vmap(lambda y: MODEL.loglikelihood(PARAMS, y)))(samples(6).reshape(2, 3, -1))
    assert_allclose(nested.ravel(), [MODEL.loglikelihood(PARAMS, y) for y in samples(6)], rtol=1e-12)


def test_sharding_and_rematerialising_pass_through():
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "batch"), jax.sharding.PartitionSpec("batch")

    def total(params):
        each = jax.checkpoint(jax.vmap(lambda y: MODEL.loglikelihood(params, y)))
        return jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(samples(2)).sum()

    expected = jax.jit(jax.grad(lambda params: sum(MODEL.loglikelihood(params, y) for y in samples(2))))(PARAMS)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-11), jax.jit(jax.grad(total))(PARAMS), expected)


def test_a_users_function_may_close_over_what_is_differentiated():
    def value(level):
        part = rj.CustomObservation(lambda *_: level, lambda p, *_: p["s"], [rj.Parameter("s", 1.0, "positive")])
        params = {"s": jnp.ones(()) + 0 * level, "transition": [[1.0]]}
        return rj.RegimeModel(part, rj.Markov(1)).loglikelihood(params, np.array([1.0, 4.0]))

    assert_allclose(jax.grad(value)(2.0), 1.0)
