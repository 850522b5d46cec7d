"""Switching through a latent factor."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import special, stats

import regimejax as rj
from regimejax.kernels import banded, grid, transport
from regimejax.kernels.nodes import Grid, rule

Y = 2 * np.random.default_rng(0).normal(size=30)
PARAMS = {"sigma": np.array([1.0, 2.5]), "persistence": 0.9, "threshold": 0.94, "rho": -0.7}


def latent(*args, **settings):
    return rj.RegimeModel(rj.Regression(intercept=False), rj.LatentFactor(*args, **settings))


@pytest.mark.parametrize("persistence", [0.9, -0.6, 0.0])
@pytest.mark.slow
def test_published_filter_without_feedback_is_markov(persistence):
    ours = latent("ccp").smooth(PARAMS | {"rho": 0.0, "persistence": persistence}, Y)
    params = {"sigma": PARAMS["sigma"], "transition": rj.LatentFactor.to_markov(persistence, 0.94)}
    markov = rj.RegimeModel(rj.Regression(intercept=False), rj.Markov()).smooth(params, Y)
    assert_allclose(ours.loglikelihood, markov.loglikelihood, rtol=1e-12)
    assert_allclose(ours.smoothed, markov.smoothed, atol=1e-11)


def test_both_methods_agree_without_persistence():
    published, exact = (latent(method).smooth(PARAMS | {"persistence": 0.0}, Y) for method in ("ccp", "exact"))
    for name in ("loglikelihood", "smoothed", "predicted", *exact.paths):
        assert_allclose(getattr(published, name), getattr(exact, name), atol=1e-4, err_msg=name)


@given(st.floats(-0.95, 0.999), st.floats(-1.5, 1.5))
def test_map_to_a_transition_matrix_goes_both_ways(persistence, limit):
    threshold = limit / np.sqrt(1 - persistence**2)
    matrix = np.asarray(rj.LatentFactor.to_markov(persistence, threshold))
    assert_allclose(oracles.stationary(matrix)[0], special.ndtr(limit), atol=1e-9)
    assert_allclose(rj.LatentFactor.from_markov(matrix), (persistence, threshold), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("spec", "unit_root"),
    [(rj.Regression(1, "mean"), False), (rj.Regression(volatility=rj.ARCH(1)), True)],
    ids=["mean-form", "unit-root"],
)
def test_exact_filter_equals_normal_orthant_probabilities(spec, unit_root):
    """Along a path the shocks are known, so the factor is a Gaussian vector and the path is one of its orthants."""
    y, z = np.array([0.4, -1.9, 2.2, np.nan]), np.array([[0.3], [-0.5], [1.0], [0.2]])
    alpha = 1.0 if unit_root else -0.7
    params = {"intercept": np.array([0.5, -0.3]), "threshold": 0.4, "threshold_coef": np.array([0.8]), "rho": -0.6}
    if unit_root:
        params |= {"omega": np.array([1.0, 3.0]), "alpha": np.array([[0.2], [0.4]])}
    else:
        params |= {"ar": np.array([[0.5], [-0.2]]), "sigma": np.array([1.0, 2.0]), "persistence": alpha}
    sums = np.tril(alpha ** np.abs(np.subtract.outer(np.arange(4), np.arange(4))))

    def log_joint(path):
        shocks, densities = oracles.regression_shocks(spec, params, y, None, path)
        variances = np.r_[1.0 if unit_root else 1 / (1 - alpha**2), np.where(densities[:-1] != 0, 1 - 0.36, 1.0)]
        signs = 1 - 2 * path
        limits = signs * (0.4 - 0.8 * z[:, 0] - sums @ np.r_[0, -0.6 * shocks[:-1]])
        law = stats.multivariate_normal(cov=np.outer(signs, signs) * (sums * variances @ sums.T), seed=0)
        law.abseps, law.releps = 1e-6, 0
        return np.log(law.cdf(limits)) + densities.sum()

    total, smoothed, _, _ = oracles.over_paths(2, 4, log_joint)
    result = rj.RegimeModel(spec, rj.LatentFactor(unit_root=unit_root)).smooth(params, y, z=z)
    assert_allclose(result.loglikelihood, total, atol=1e-4)
    assert_allclose(result.smoothed, smoothed, atol=1e-4)


@pytest.mark.slow
def test_published_filter_with_a_mean_form_equals_the_sum_over_paths():
    spec, y = rj.Regression(1, "mean"), np.array([0.4, -1.9, 2.2, np.nan, 0.3, 1.0])
    params = PARAMS | {"intercept": np.array([0.5, -0.3]), "ar": np.array([[0.5], [-0.2]])}
    d = 1 / np.sqrt(1 - 0.81)
    nodes, weights = np.polynomial.legendre.leggauss(80)

    def log_joint(path):
        shocks, densities = oracles.regression_shocks(spec, params, y, None, path)
        total = special.log_ndtr((1 - 2 * path[0]) * 0.94 / d)
        for t in range(1, len(y)):
            w = 0.94 + (2 * path[t - 1] - 1) * 5 * d * (nodes + 1)
            mass = weights * stats.norm.pdf(w / d)
            below = (0.94 - 0.9 * w + 0.7 * shocks[t - 1]) / np.sqrt(1 - 0.49 * (densities[t - 1] != 0))
            total += np.log(mass @ special.ndtr((1 - 2 * path[t]) * below) / mass.sum())
        return total + densities.sum()

    total, smoothed, _, _ = oracles.over_paths(2, 6, log_joint)
    result = rj.RegimeModel(spec, rj.LatentFactor("ccp")).smooth(params, y)
    assert_allclose(result.loglikelihood, total, atol=1e-9)
    assert_allclose(result.smoothed, smoothed, atol=1e-9)


@pytest.mark.parametrize("method", ["ccp", "exact"])
@pytest.mark.slow
def test_a_missing_unit_is_as_good_as_absent(method):
    rng = np.random.default_rng(1)
    y = rng.normal(size=(10, 3))
    y[:, 1] = np.nan
    own = {"intercept": rng.normal(size=(2, 3)), "loading": rng.normal(size=(2, 3)), "sigma": np.array([0.7, 1.0, 1.3])}
    model = rj.RegimeModel(rj.FactorPanel(), rj.LatentFactor(method))
    smaller = PARAMS | {name: value[..., ::2] for name, value in own.items()}
    assert_allclose(model.loglikelihood(PARAMS | own, y), model.loglikelihood(smaller, y[:, ::2]), rtol=1e-11)


@pytest.mark.parametrize("rho", [-0.999, -1.0])
@pytest.mark.slow
def test_published_estimates_have_finite_derivatives(rho):
    rng = np.random.default_rng(2)
    y, z = 0.04 * rng.standard_t(4, 60), np.log(rng.uniform(10, 60, 60))
    params = {
        "sigma": np.array([0.024, 0.053]),
        "persistence": 0.861,
        "threshold": 80.49,
        "threshold_coef": np.array([27.68]),
        "rho": rho,
    }
    assert all(
        np.isfinite(leaf).all()
        for leaf in jax.tree.leaves(jax.value_and_grad(latent("ccp").loglikelihood)(params, y, z=z))
    )


@pytest.mark.slow
def test_simulation_follows_the_true_process_for_either_method():
    drawn = latent("ccp").simulate(PARAMS, jax.random.key(0), 40_000)
    w, states = np.asarray(drawn.factor), np.asarray(drawn.states)
    assert (states == (w >= 0.94)).all()
    innovations, shocks = w[1:] - 0.9 * w[:-1], np.asarray(drawn.y) / PARAMS["sigma"][states]
    assert_allclose(np.cov(innovations, shocks[:-1]), [[1, -0.7], [-0.7, 1]], atol=4 * np.sqrt(2 / 40_000))
    # The smoothed factor's errors have the spread that its bands claim.
    result = latent().smooth(PARAMS, drawn.y[:5000])
    squares = np.asarray(((w[:5000] - result.factor) / result.factor_sd) ** 2).reshape(50, 100).mean(1)
    assert abs(squares.mean() - 1) < 4 * stats.sem(squares)


def test_a_shock_too_large_for_the_scalings_takes_the_whole_kernel():
    """Regime 0 makes row 10 a shock of 3,000 standard deviations. A threshold that may move allows no scalings."""
    params, y = PARAMS | {"sigma": np.array([1e-3, 2.5])}, np.where(np.arange(30) == 10, 3.0, 1e-3 * Y)
    value, gradient = jax.jit(jax.value_and_grad(latent().loglikelihood))(params, y)
    moving = jax.jit(jax.value_and_grad(lambda p: latent().loglikelihood(p | {"threshold_coef": np.zeros(1)}, y, z=Y)))
    assert np.isfinite(value)
    assert_allclose(ravel_pytree((value, gradient))[0], ravel_pytree(moving(params))[0], rtol=1e-9)


def test_grid_follows_an_outlier():
    y = np.where(np.arange(30) == 10, -25 * 2.5, Y)
    assert_allclose(latent().loglikelihood(PARAMS, y), latent(nodes=256, width=20).loglikelihood(PARAMS, y), atol=1e-3)


@pytest.mark.slow
def test_fit_adds_nodes_until_its_quadrature_is_accurate():
    y = latent().simulate(PARAMS, jax.random.key(1), 256).y
    fit = rj.fit(latent(nodes=8), y, fixed={"persistence": 0.9}, starts=1)
    assert fit.model.transition.nodes > 8
    assert_allclose(fit.loglikelihood, latent(nodes=256, width=9).loglikelihood(fit.params, y), atol=1e-3)
    lower, upper = fit.bands("factor")
    assert ((lower < fit.factor) & (fit.factor < upper)).all()
    assert len(fit.plot().axes) == 3


def test_a_coarse_grid_warns():
    with pytest.warns(rj.FitWarning, match="nodes are too few"):
        latent(nodes=40).loglikelihood(PARAMS | {"persistence": 0.99, "rho": -0.99}, Y)


@pytest.mark.parametrize(("persistence", "rho", "outlier"), [(0.985, -0.93, 0), (-0.99, 0.99, 0), (0.9, -0.7, 25)])
@pytest.mark.slow
def test_the_default_grid_holds_its_accuracy_and_carries_on_from_its_state(persistence, rho, outlier):
    """The reference's size is no multiple of a tile, so it is dense, on Gauss-Legendre nodes."""
    params = PARAMS | {"persistence": persistence, "rho": rho}
    y = np.array(latent().simulate(params, jax.random.key(0), 64).y)
    y[20], y[30] = np.nan, y[30] + outlier * PARAMS["sigma"][1]
    ours, dense = (model.smooth(params, y) for model in (latent(), latent(nodes=700, width=7)))
    for name in ("loglikelihood", "filtered", "smoothed", "factor"):
        assert_allclose(getattr(ours, name), getattr(dense, name), atol=1e-4, rtol=0, err_msg=name)
    assert_allclose(rj.evaluate(latent(), params, y).loglikelihood, ours.loglikelihood)
    rest = latent().filter(params, y[40:], state=latent().filter(params, y[:40]).state)
    assert_allclose(rest.contributions, ours.contributions[40:], atol=1e-6)


@pytest.mark.slow
def test_a_banded_kernel_has_the_dense_ones_derivatives_and_bands():
    params = {name: np.array(value) for name, value in (PARAMS | {"persistence": 0.95, "rho": -0.95}).items()}
    params["threshold_coef"], z = np.array([0.5]), np.sin(np.arange(30.0))
    y = np.array(latent().simulate(params, jax.random.key(0), 30, z=z).y)
    y[12] = np.nan

    def derivatives(nodes):
        gradient = jax.grad(lambda p: latent(nodes=nodes).loglikelihood(p, y, z=z))
        both = jax.jit(lambda p: jax.jvp(gradient, (p,), (p,)))(params)
        bands = rj.evaluate(latent(nodes=nodes), params, y, z=z).bands("factor")
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(both)]), bands

    (banded, our_bands), (dense, bands) = derivatives(192), derivatives(200)
    assert_allclose(banded, dense, rtol=1e-5, atol=1e-5)
    assert_allclose(our_bands, bands, atol=5e-3)


@jax.jit
def banded_products(mass, values, move):
    size = mass.shape[1]
    band = banded.band_for(size, 1.25)
    applies, first = transport.windows(move, size, band)
    return applies, transport.products(mass, values, move, transport.Windows(applies, first), None, band)


@pytest.mark.parametrize(
    ("alpha", "step", "starts", "is_banded"),
    [
        (0.99, 0.8, (0.0, 0.0), True),
        (-0.99, 0.8, (13.0, 13.0), True),
        (0.0, 0.8, (-40.0, -40.0), True),
        (0.9, 0.8, (-30.0, 75.0), True),
        (1.0, 0.8, (900.0, 900.0), True),
        (1.0, 1.39, (2.0, 2.0), True),
        (1.0, 2.5, (2.0, 2.0), False),
        (0.9, 0.3, (2.0, 2.0), False),
    ],
    ids=["usual", "negative", "memoryless", "sides-apart", "off-the-grid", "coarse", "too-coarse", "too-wide"],
)
def test_products_on_an_even_grid_equal_those_of_the_whole_kernel(alpha, step, starts, is_banded):
    """The first node that is taken as even is 7e-11 of a step out of line, which sets the tolerance."""
    (points, weights), rng = rule(192), np.random.default_rng(0)
    spans = np.array([-step, step]) / weights[-1]
    move = transport.Move(np.array([[*starts, *spans, alpha * span] for span in spans]))
    targets = (np.array(starts)[:, None] + spans[:, None] * points).ravel()
    kernel = np.exp(-0.5 * (targets - alpha * spans[:, None, None] * points[:, None]) ** 2)
    mass, values = rng.uniform(size=(2, 192)), rng.normal(size=(2, 384))
    applies, (pushed, pulled) = banded_products(mass, values, move)
    assert (applies == is_banded).all()
    assert_allclose(pushed, np.einsum("hi,hij->hj", mass, kernel), atol=5e-10, rtol=0)
    assert_allclose(pulled, np.einsum("hj,hij->hi", values, kernel), atol=5e-10, rtol=0)


def plain_loglikelihood(mass, before, alpha, rows):
    """The grid filter as its equations read, with every entry of every kernel."""
    histories, (points, weights) = len(mass), rule(mass.shape[1])
    side = np.arange(histories) // (histories // 2)
    becomes = np.eye(histories)[np.arange(histories)[:, None] // 2 + np.array([0, histories // 2])]

    def step(carry, row):
        (mass, earlier), nodes = carry, row.grid.start[:, None] + row.grid.span[:, None] * points
        centres, sd = alpha * earlier[side] + row.mean[:, None], jnp.sqrt(row.variance)
        kernel = jax.scipy.stats.norm.pdf(nodes, centres[..., None, None], sd[:, None, None, None])
        predicted = jnp.einsum("hi,hisj,sj,hsk->kj", mass, kernel, abs(row.grid.span)[:, None] * weights, becomes)
        joint = predicted / predicted.sum() * jnp.exp(row.log_density)[:, None]
        return (joint / joint.sum(), nodes), jnp.log(joint.sum())

    return jax.lax.scan(step, (mass, before.start[:, None] + before.span[:, None] * points), rows)[1].sum()


@pytest.mark.parametrize(
    "kernel", ["dense", pytest.param("scaled", marks=pytest.mark.slow), pytest.param("banded", marks=pytest.mark.slow)]
)
def test_the_grid_filters_derivatives_equal_those_of_a_plain_filter(kernel):
    """Row 2 is too wide for a band and is not usual. The dense grids are so coarse that renormalising matters."""
    rng, histories, size = np.random.default_rng(0), 4, 144 if kernel == "banded" else 10
    reach = 0.8 / rule(size)[1][-1] if kernel == "banded" else 12.0
    inputs = {
        "mass": rng.uniform(size=(histories, size)) / size,
        "alpha": 0.9,
        "start": rng.normal(size=(1 if kernel == "scaled" else 7, 2)) * 0.1 + np.array([-0.3, 0.3]),
        "span": np.array([-reach, reach]),
        "mean": rng.normal(size=(6, histories)),
        "variance": rng.uniform(0.9, 1.0, histories),
        "log_density": rng.normal(size=(6, histories)),
    }
    flat, unravel = ravel_pytree(inputs)
    direction, is_usual = rng.normal(size=flat.size) * flat, np.arange(6) != 2

    def arguments(flat):
        at = unravel(flat)
        start, span = (jnp.broadcast_to(at[name], (7, 2)) for name in ("start", "span"))
        variance = jnp.where(is_usual[:, None], at["variance"], 30.0)
        rows = grid.Rows(Grid(start[1:], span[1:]), at["mean"], variance, at["log_density"])
        return at["mass"], Grid(start[0], span[0]), at["alpha"], rows

    def ours(flat, function=grid.loglikelihood):
        mass, before, alpha, rows = arguments(flat)
        usual = grid.Usual(before, rows.variance[0], is_usual) if kernel == "scaled" else None
        return function(mass, before, alpha, rows, usual, banded.band_for(size, 1.25))

    def forward_over_reverse(function):
        return jax.jit(lambda flat: jax.jvp(jax.value_and_grad(function), (flat,), (direction,)))(flat)

    expected = (_, gradient), (_, curvature) = forward_over_reverse(lambda flat: plain_loglikelihood(*arguments(flat)))
    close = {"rtol": 1e-8, "atol": 1e-8}
    assert_allclose(ravel_pytree(forward_over_reverse(ours))[0], ravel_pytree(expected)[0], **close)
    assert_allclose(jax.jit(jax.grad(lambda flat: jax.grad(ours)(flat) @ direction))(flat), curvature, **close)
    assert_allclose(jax.jit(jax.grad(lambda flat: ours(flat, grid.run).contributions.sum()))(flat), gradient, **close)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ccp", "exact"])
def test_a_uniform_start_reweights_the_first_regime(method):
    """Given row 0's regime, everything is as under the stationary start."""
    params = PARAMS | {"threshold": 3.0}
    usual, even = (latent(method, initial=each).smooth(params, Y) for each in ("stationary", "uniform"))
    weights = 0.5 * usual.smoothed[0] / usual.predicted[0]
    assert_allclose(even.predicted[0], 0.5, atol=1e-6)
    assert_allclose(even.loglikelihood, usual.loglikelihood + np.log(weights.sum()), atol=1e-4)
    assert_allclose(even.smoothed[0], weights / weights.sum(), atol=1e-4)
    sd, model = 1 / np.sqrt(1 - 0.81), latent(method, initial="uniform")
    sides = stats.truncnorm([-np.inf, 3 / sd], [3 / sd, np.inf], scale=sd)
    assert_allclose(even.filtered_factor[0], even.filtered[0] @ sides.mean(), atol=1e-4)
    first = jax.vmap(lambda key: model.simulate(params, key, 1).factor[0])(jax.random.split(jax.random.key(0), 4000))
    assert stats.kstest(first, lambda w: sides.cdf(w[:, None]).mean(1)).pvalue > 1e-3


@pytest.mark.slow
def test_regimes_can_be_read_from_the_filtered_factor():
    model = latent("ccp")
    fit = rj.evaluate(model, PARAMS, Y, names=["calm", "wild"])
    assert list(fit.classify("filtered_factor")) == list(np.where(fit.filtered_factor >= 0.94, "wild", "calm"))
    assert fit.classify().equals(fit.regimes) and list(fit.classify("filtered")) == list(fit.filtered.idxmax(axis=1))

    def accuracy(r):
        return np.mean(rj.evaluate(model, r.params["model"], r.y).classify("filtered_factor") == r.states)

    options = {"length": 256, "replications": 3, "covariance": None, "statistic": accuracy}
    study = rj.monte_carlo(model, PARAMS, classify="filtered_factor", **options)
    assert_allclose(study.accuracy(), study.statistics["statistic"])
    with pytest.raises(ValueError, match="needs a model with a LatentFactor"):
        rj.monte_carlo(model, PARAMS, classify="factor", estimators={"m": rj.MarkovBreaks()}, **options)
