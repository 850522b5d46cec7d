"""The public Hamilton filter, against a sum over all paths and against the model."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import LEVELS, MATRIX
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import regimejax as rj
from regimejax import filters


def example(seed, length=5, regimes=3, moving=False):
    rng = np.random.default_rng(seed)
    matrices = rng.dirichlet(np.ones(regimes), (length, regimes) if moving else regimes)
    return 3 * rng.normal(size=(length, regimes)), matrices, rng.dirichlet(np.ones(regimes))


def by_paths(densities, matrices, initial):
    initial = oracles.stationary(matrices.reshape(-1, *matrices.shape[-2:])[0]) if initial is None else initial
    rows = np.arange(len(densities))
    return oracles.over_paths(
        len(initial), len(rows), lambda path: oracles.chain(initial, matrices, path) + densities[rows, path].sum()
    )


@pytest.mark.parametrize(("moving", "stationary"), [(False, True), (True, False), (False, False), (True, True)])
@pytest.mark.slow_except("False-True", "True-False")
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32))
def test_everything_equals_the_sum_over_paths(moving, stationary, seed):
    densities, matrices, initial = example(seed, moving=moving)
    arguments = (densities, matrices, None if stationary else initial)
    total, smoothed, paths, weights = by_paths(*arguments)
    found, regimes = filters.hamilton_smoother(*arguments), paths[..., None] == np.arange(3)
    assert_allclose([found.loglikelihood, found.contributions.sum()], total, rtol=1e-12)
    assert_allclose(found.smoothed, smoothed, atol=1e-12)
    assert_allclose(found.pairs, np.einsum("p,pti,ptj->tij", weights, regimes[:, :-1], regimes[:, 1:]), atol=1e-12)
    assert_array_equal(filters.viterbi(*arguments), paths[weights.argmax()])
    for t in range(5):
        before, through = (np.where(np.arange(5)[:, None] < end, densities, 0.0) for end in (t, t + 1))
        (earlier, predicted), (later, filtered) = (by_paths(each, *arguments[1:])[:2] for each in (before, through))
        assert_allclose([found.predicted[t], found.filtered[t]], [predicted[t], filtered[t]], atol=1e-12)
        assert_allclose(found.contributions[t], later - earlier, atol=1e-11)


@pytest.mark.slow
def test_drawn_paths_have_their_posterior_probabilities():
    arguments, draws = example(0, length=4, regimes=2, moving=True), 20_000
    weights = by_paths(0.3 * arguments[0], *arguments[1:])[3]
    drawn = filters.sample_paths(jax.random.key(0), 0.3 * arguments[0], *arguments[1:], draws=draws)
    assert stats.chisquare(np.bincount(drawn @ 2 ** np.arange(4)[::-1], minlength=16), draws * weights).pvalue > 1e-3
    one_each = jax.vmap(lambda key: filters.sample_paths(key, *arguments))(jax.random.split(jax.random.key(0), 3))
    assert one_each.shape == (3, 4)


def test_it_equals_the_model():
    y, model = np.random.default_rng(0).normal(size=40), rj.RegimeModel(rj.Regression(), rj.Markov(2))
    y[7] = np.nan
    densities = np.nan_to_num(stats.norm.logpdf(y[:, None], LEVELS["intercept"], LEVELS["sigma"]))
    found, expected = filters.hamilton_filter(densities, MATRIX), model.filter(LEVELS | {"transition": MATRIX}, y)
    for name in ("loglikelihood", "contributions", "predicted", "filtered"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-12)


def plain_recursion(densities, matrix, initial):
    """In logs, for JAX to differentiate by itself."""

    def step(last, row):
        return jax.nn.logsumexp(last[:, None] + jnp.log(matrix), 0) + row, None

    return jax.nn.logsumexp(jax.lax.scan(step, jnp.log(initial) + densities[0], densities[1:])[0])


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("regimes", [2, 5, 11])
def test_derivatives_under_jit_and_vmap_equal_those_of_a_plain_recursion(regimes):
    """The second sample's densities are so far apart that it alone needs the pass in logs."""
    densities, matrix, _ = example(1, 6, regimes)
    samples, logits = np.stack([densities, 400 * densities]), np.log(matrix) - 300 * np.eye(regimes, k=1)

    def ours(scale, densities):
        return filters.hamilton_filter(scale[0] * densities, jax.nn.softmax(scale[1] * logits)).loglikelihood

    def theirs(scale, densities):
        matrix = jax.nn.softmax(scale[1] * logits)
        initial = jnp.linalg.solve((jnp.eye(regimes) - matrix + 1).T, jnp.ones(regimes))
        return plain_recursion(scale[0] * densities, matrix, jnp.maximum(initial, 1e-300))

    def derivatives(function):
        def both(densities):
            return *jax.value_and_grad(function)(jnp.ones(2), densities), jax.hessian(function)(jnp.ones(2), densities)

        return jax.jit(jax.vmap(both))(samples)

    logits = logits if regimes > 2 else np.log(matrix)  # two regimes would leave one a share that no solver keeps
    for found, expected in zip(derivatives(ours), derivatives(theirs), strict=True):
        assert_allclose(found, expected, rtol=1e-8, atol=1e-7)


@pytest.mark.users_flags
@pytest.mark.slow
@pytest.mark.parametrize("regimes", [6, 10])
def test_the_scale_of_a_row_is_one_number_however_its_sum_is_rounded(regimes):
    """The first mass sums to one but for rounding, which is just where its binary exponent changes."""
    both = jax.jit(jax.value_and_grad(lambda *arguments: filters.hamilton_filter(*arguments).loglikelihood))
    for seed in range(100):
        arguments = example(seed, 8, regimes)
        expected, (value, gradient) = filters.hamilton_smoother(*arguments), both(*arguments)
        assert_allclose(value, expected.contributions.sum(), atol=1e-10)
        assert_allclose(gradient, expected.smoothed, atol=1e-10)


@pytest.mark.slow
def test_the_gradient_by_the_densities_is_the_smoother_and_its_derivative_the_covariance():
    densities, matrix, initial = example(2, 4, 2)
    _, smoothed, paths, weights = by_paths(densities, matrix, initial)
    gradient = jax.grad(lambda d: filters.hamilton_filter(d, matrix, initial).loglikelihood)(densities)
    assert_allclose(gradient, smoothed, atol=1e-12)
    slopes = jax.jacrev(lambda d: filters.hamilton_smoother(d, matrix, initial).smoothed[:, 1])(densities)
    assert_allclose(slopes[..., 1], np.cov(paths.T, aweights=weights, bias=True), atol=1e-12)


@pytest.mark.slow
def test_one_row_impossible_rows_and_vanishing_probabilities():
    one = filters.hamilton_smoother([[-1.0, -2.0]], MATRIX, [0.5, 0.5])
    assert_allclose(one.loglikelihood, special.logsumexp([-1.0, -2.0], b=0.5))
    assert one.pairs.shape == (0, 2, 2)
    never_back, late = np.array([[0.5, 0.5], [0.0, 1.0]]), np.array([[-900.0, 0.0], [0.0, -2000.0]])
    assert_allclose(filters.hamilton_filter(late, never_back, [0.5, 0.5]).loglikelihood, -900 + np.log(0.25))
    impossible = np.array([[-np.inf, 0.0], [0.0, -np.inf]])
    assert filters.hamilton_filter(impossible, never_back, [0.5, 0.5]).loglikelihood == -np.inf
    with pytest.raises(ValueError, match="no path"):
        filters.viterbi(impossible, never_back, [0.5, 0.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros(5), MATRIX), r"log_densities must have the shape \(T, K\)"),
        ((np.zeros((2, 5)), MATRIX), r"log_densities must have the shape \(5, 2\), with time first"),
        ((np.zeros((5, 2)), np.zeros((4, 2, 2))), r"transition must have the shape \(2, 2\) or \(5, 2, 2\)"),
        ((np.zeros((5, 2)), MATRIX, [1.0]), r"initial must have the shape \(2,\)"),
        ((np.zeros((5, 2)), np.transpose(MATRIX)), "transpose it"),
        ((np.zeros((5, 2)), MATRIX, [0.5, 0.6]), "initial must have rows that sum to one"),
        ((np.full((5, 2), np.nan), MATRIX), "give a missing row zeros"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        filters.hamilton_filter(*arguments)


@pytest.mark.slow
def test_bad_values_give_nan_under_jit():
    smoother, path = jax.jit(filters.hamilton_smoother), jax.jit(filters.viterbi)
    for arguments in ((np.zeros((5, 2)), np.transpose(MATRIX)), (np.full((5, 2), np.nan), np.array(MATRIX))):
        assert np.isnan(smoother(*arguments).loglikelihood)
        assert np.isnan(smoother(*arguments).smoothed).all()
        assert (path(*arguments) == -1).all()
