"""The public latent-factor, breaks and Kim filters, against sums over paths and against their models."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import BY_NAME, FACTOR, LEVELS, MATRIX
from numpy.testing import assert_allclose
from scipy import stats

import regimejax as rj
from regimejax import filters

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
Y, X = 2 * RNG.normal(size=12), np.column_stack([np.ones(12), RNG.normal(size=12)])
GAPPED = np.where(np.arange(12) == 4, np.nan, Y)
BREAKS = BY_NAME["breaks"].params


def normal_rows(y):
    shocks = (y[:, None] - np.array(LEVELS["intercept"])) / np.array(LEVELS["sigma"])
    return jnp.nan_to_num(-0.5 * shocks**2 - np.log(np.sqrt(2 * np.pi) * np.array(LEVELS["sigma"]))), shocks


def assert_same_regimes(found, expected):
    for name in ("loglikelihood", "contributions", "predicted", "filtered", "smoothed"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-10, err_msg=name)


def test_the_exact_latent_filter_equals_a_sum_of_normal_orthants():
    (densities, shocks), (alpha, threshold, rho) = normal_rows(Y[:3]), FACTOR.values()
    carried = np.tril(alpha ** (np.arange(3.0)[:, None] - np.arange(3)))
    covariance = carried @ np.diag([1 / (1 - alpha**2), 1 - rho**2, 1 - rho**2]) @ carried.T

    def log_joint(path):
        mean, signs = carried @ np.r_[0.0, rho * shocks[[0, 1], path[:2]]], 1 - 2 * path
        law = stats.multivariate_normal(signs * mean, covariance * np.outer(signs, signs), seed=0)
        law.abseps = 1e-8  # which SciPy 1.14 does not take as an argument
        return np.log(law.cdf(signs * threshold)) + densities[np.arange(3), path].sum()

    total, smoothed = oracles.over_paths(2, 3, log_joint)[:2]
    found = filters.latent_factor_smoother(densities, shocks, **FACTOR)
    assert_allclose(found.loglikelihood, total, atol=1e-5)
    assert_allclose(found.smoothed, smoothed, atol=1e-5)


@pytest.mark.parametrize(("method", "moving", "persistence"), [("exact", False, 0.8), ("ccp", True, None)])
def test_the_latent_filter_equals_its_model(method, moving, persistence):
    model = rj.RegimeModel(rj.Regression(), rj.LatentFactor(method, unit_root=persistence is None))
    params = LEVELS | {name: value for name, value in (FACTOR | {"persistence": persistence}).items() if value}
    expected = model.smooth(
        params | ({"threshold_coef": [0.6]} if moving else {}), GAPPED, z=X[:, 1] if moving else None
    )
    threshold = 0.5 - 0.6 * X[:, 1] if moving else 0.5
    found = filters.latent_factor_smoother(*normal_rows(GAPPED), persistence, threshold, -0.6, method)
    assert_same_regimes(found, expected)
    assert_allclose(found.factor, expected.factor, atol=1e-10)


def test_the_breaks_filter_equals_a_sum_over_all_breaks_and_its_model():
    y, x, moves = GAPPED[:6], X[:6], np.array([[0.8, 0.2], [0.5, 0.5]])
    prior = [BREAKS[name] for name in ("coef_mean", "coef_variance", "sigma", "df")]

    def log_joint(path):
        segments = np.split(np.arange(6), np.flatnonzero(path[1:]) + 1)
        return oracles.chain([0, 1], moves, path) + sum(
            oracles.conjugate_segment(y[s], x[s], *prior)[0] for s in segments
        )

    total, smoothed = oracles.over_paths(2, 6, log_joint)[:2]
    found = filters.breaks_smoother(y, x, **BREAKS)
    assert_allclose(found.loglikelihood, total, rtol=1e-10)
    assert_allclose(found.smoothed, smoothed, atol=1e-10)
    assert_same_regimes(found, rj.MarkovBreaks().smooth(BREAKS, y, x[:, 1]))


SYSTEM = {
    "constant": np.array([[1.0, 0.0], [-1.0, 0.5]]),
    "dynamics": np.array([[0.5, 0.2], [-0.1, 0.3]]),
    "shocks": np.array([[[1.0, 0.3], [0.3, 0.5]], [[2.0, 0.0], [0.0, 0.1]]]),
    "level": np.array([0.2]),
    "loadings": np.array([[1.0, -0.5]]),
    "noise": np.array([[0.3], [1.5]]),
}


def system_of(regime, x=None):
    own = [value[regime] if name in ("constant", "shocks", "noise") else value for name, value in SYSTEM.items()]
    return *own[:5], own[5][None]


def test_kims_filter_equals_the_sum_over_paths_until_it_first_merges():
    """With two rows nothing has been merged that a later row needs."""
    start, initial = (np.array([0.5, -0.5]), np.array([[2.0, 0.5], [0.5, 1.0]])), np.array([0.3, 0.7])
    along = {}

    def log_joint(path):
        along[tuple(path)] = oracles.kalman_along([system_of(0), system_of(1)], path, Y[:2, None], *start)
        return oracles.chain(initial, MATRIX, path) + along[tuple(path)][0]

    total, smoothed, paths, weights = oracles.over_paths(2, 2, log_joint)
    means, variances = (np.array([along[tuple(path)][i][-1] for path in paths]) for i in (1, 2))

    def run(start):
        return filters.kim_filter(Y[:2], **SYSTEM, transition=MATRIX, initial=initial, start=start)

    for found in (run(start), jax.jit(run)(start)):
        assert_allclose(found.loglikelihood, total, rtol=1e-12)
        assert_allclose(found.filtered[-1], smoothed[-1], atol=1e-12)
        assert_allclose(found.filtered_mean[-1], weights @ means, atol=1e-12)
        assert_allclose(np.diag(found.filtered_covariance[-1]), weights @ (variances + (means - weights @ means) ** 2))


@pytest.mark.parametrize(("start", "initial"), [("stationary", None), ("stationary", (0.3, 0.7)), ("diffuse", None)])
@pytest.mark.exhaustive_except("initial1", "diffuse")
def test_kims_filter_equals_its_model(start, initial):
    def system(params, regime, x):
        constant, dynamics, shocks, level, loadings, noise = system_of(regime)
        return constant, dynamics, shocks, level + x, loadings, noise

    model = rj.RegimeModel(rj.StateSpace(system, [], start), rj.Markov(2, initial or "stationary"))
    expected = model.smooth({"transition": MATRIX}, GAPPED, X[:, 1])
    moving = SYSTEM | {"level": SYSTEM["level"] + X[:, 1, None, None]}
    found = filters.kim_smoother(GAPPED, **moving, transition=MATRIX, initial=initial, start=start)
    assert_same_regimes(found, expected)
    assert_allclose(found.smoothed_mean, expected.latent_state, atol=1e-10)
    assert_allclose(np.sqrt(np.diagonal(found.smoothed_covariance, 0, 1, 2)), expected.latent_state_sd, atol=1e-10)
    assert_allclose(np.sqrt(np.diagonal(found.filtered_covariance, 0, 1, 2)), expected.filtered_latent_state_sd)
    assert_allclose(found.pairs.sum(2), found.smoothed[:-1], atol=1e-10)


def kim(run, a, y):
    return run(y, **SYSTEM | {"shocks": a * SYSTEM["shocks"], "dynamics": a * SYSTEM["dynamics"]}, transition=MATRIX)


CALLS = {
    "latent_factor": lambda run, a, y: run(*normal_rows(y), a, 0.5, -0.6 * a),
    "breaks": lambda run, a, y: run(y, X, **BREAKS | {"sigma": a, "p00": a}, k=4),
    "kim": kim,
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("kind", ["filter", pytest.param("smoother", marks=pytest.mark.exhaustive)])
def test_derivatives_under_jit_and_vmap_equal_differences_and_bad_values_give_nan(name, kind):
    def value(a, y):
        found = CALLS[name](getattr(filters, f"{name}_{kind}"), a, y)
        return found.loglikelihood if kind == "filter" else found.smoothed[2, 1]

    def derivatives(a, y):
        return jnp.array([*jax.value_and_grad(value)(a, y), jax.hessian(value)(a, y)])

    points, step = np.array([0.7 - 1e-5, 0.7, 0.7 + 1e-5, -1.5]), 1e-5
    down, here, up, invalid = jax.jit(jax.vmap(derivatives))(points, np.tile(GAPPED, (4, 1)))
    assert_allclose(here[0], value(0.7, GAPPED), rtol=1e-10)
    assert_allclose(here[1:], (up - down)[:2] / (2 * step), rtol=1e-6)
    assert np.isnan(invalid[0])


def test_a_grid_that_is_plainly_too_coarse_gives_nan_under_jit():
    compiled = jax.jit(lambda alpha: filters.latent_factor_filter(*normal_rows(Y), alpha, 0.5, -0.9).loglikelihood)
    assert np.isfinite(compiled(0.8))
    assert np.isnan(compiled(0.995))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: filters.latent_factor_filter(np.zeros((2, 5)), np.zeros((5, 2)), **FACTOR), r"shape \(5, 2\)"),
        (lambda: filters.latent_factor_filter(np.zeros((5, 2)), np.zeros(5), **FACTOR), r"shocks .* shape \(5, 2\)"),
        (lambda: filters.latent_factor_filter(np.ones((5, 2)), np.full((5, 2), np.nan), **FACTOR), "missing row"),
        (lambda: filters.latent_factor_filter(*normal_rows(Y), 1.2, 0.0, 0.0), "persistence.* between -1 and 1"),
        (lambda: filters.breaks_filter(Y, X.T, **BREAKS), r"x must have the shape \(12, 2\)"),
        (lambda: filters.breaks_filter(Y, X[:, :1], **BREAKS), r"coef_mean must have the shape \(1,\)"),
        (lambda: filters.kim_filter(Y, **SYSTEM | {"loadings": [1, 2]}, transition=MATRIX), r"\(1, 2\) or \(2, 1, 2\)"),
        (lambda: filters.kim_filter(Y, **SYSTEM | {"noise": [-1.0]}, transition=MATRIX), "cannot be negative"),
        (lambda: filters.kim_filter(Y, **SYSTEM | {"shocks": -np.eye(2)}, transition=MATRIX), "semi-definite"),
        (lambda: filters.kim_filter(Y, **SYSTEM | {"dynamics": np.eye(2)}, transition=MATRIX), "unit or explosive"),
        (lambda: filters.kim_filter(Y, **SYSTEM, transition=MATRIX, start=None), "unless it is a pair"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
