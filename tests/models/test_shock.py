"""Shock-driven switching: linear, piecewise, free-form and in systems."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import BY_NAME
from numpy.testing import assert_allclose
from scipy import special, stats

import regimejax as rj

Y = np.array([0.3, 2.9, -0.4, np.nan, -3.9, 1.3, -0.5])
KNOTS = (-0.8, 0.5)
LEVELS = {"intercept": np.array([0.7, 0.0]), "sigma": np.array([1.0, 2.6])}
PIECEWISE = LEVELS | {
    "latent_intercept": np.array([-1.5, 1.1]),
    "rho": np.array([[-0.1, 0.4, -0.95], [-0.6, -0.7, 0.2]]),
}
MODEL = rj.RegimeModel(rj.Regression(), rj.ShockDriven(KNOTS, state_dependent=True))


def slope(params, regimes, shocks):
    return params["rho"][regimes[0], jnp.searchsorted(jnp.array(KNOTS), shocks[0])]


FREE_FORM = rj.CustomTransition(
    lambda params, regimes, shocks, z: (
        params["latent_intercept"][regimes[0]] + slope(params, regimes, shocks) * shocks[0]
    ),
    lambda params, regimes, shocks, z: jnp.sqrt(1 - slope(params, regimes, shocks) ** 2),
    [rj.Parameter("latent_intercept", [-1.0, 1.0]), rj.Parameter("rho", np.zeros((2, 3)), "correlation")],
    knots=KNOTS,
)


def assert_same(one, other, atol):
    for name in ("loglikelihood", "predicted", "smoothed"):
        assert_allclose(getattr(one, name), getattr(other, name), atol=atol, rtol=0, err_msg=name)


def test_without_feedback_it_is_markov():
    high = special.ndtr(PIECEWISE["latent_intercept"])
    markov = rj.RegimeModel(rj.Regression(), rj.Markov()).smooth(LEVELS | {"transition": np.c_[1 - high, high]}, Y)
    assert_same(MODEL.smooth(PIECEWISE | {"rho": np.zeros((2, 3))}, Y), markov, 1e-11)


def test_closed_form_transitions_equal_quadrature():
    def high(e, i):
        rho = PIECEWISE["rho"][i, np.searchsorted(KNOTS, e)]
        return special.ndtr((PIECEWISE["latent_intercept"][i] + rho * e) / np.sqrt(1 - rho**2))

    expected = [oracles.average_over_shock(lambda e, i=i: high(e, i), KNOTS) for i in (0, 1)]
    assert_allclose(MODEL.smooth(PIECEWISE, Y).transition_probabilities[2, :, 1], expected, atol=1e-11)


@pytest.mark.slow
def test_free_form_and_a_system_of_one_give_the_same_numbers():
    built_in = MODEL.smooth(PIECEWISE, Y)
    assert_same(rj.RegimeModel(rj.Regression(), FREE_FORM).smooth(PIECEWISE, Y), built_in, 1e-9)
    as_columns = PIECEWISE | {name: value[:, None] for name, value in LEVELS.items()}
    assert_same(rj.ShockDrivenSystem(latent=FREE_FORM).smooth(as_columns, Y), built_in, 1e-9)
    linear = PIECEWISE | {"rho": PIECEWISE["rho"][:, :1]}
    system = {name: value[:, None] for name, value in linear.items()}
    assert_same(
        rj.ShockDrivenSystem(state_dependent=True).smooth(system, Y),
        rj.RegimeModel(rj.Regression(), rj.ShockDriven(state_dependent=True)).smooth(linear, Y),
        1e-11,
    )


def test_lagged_shocks_and_regimes_equal_the_sum_over_paths():
    spec, z = rj.Regression(1, "mean"), np.linspace(-1, 1, 7)[:, None]
    params = LEVELS | {"ar": np.array([[0.4], [-0.2]]), "base": np.array([[-1.5, -0.8], [0.3, 1.1]])}

    def index(params, regimes, shocks, z):
        return params["base"][regimes[0], regimes[1]] - 0.7 * shocks[0] + 0.4 * shocks[1] ** 2 + 0.3 * z[0]

    def marginal(regimes, earlier, t):
        return special.ndtr(index(params, regimes, (0.0, earlier), z[t]) / np.hypot(0.8, 0.7))

    moves = np.zeros((2, 2, 2, 2))
    for a, b in np.ndindex(2, 2):
        moves[a, b, :, a] = 1 - marginal((a, b), 0.0, 0), marginal((a, b), 0.0, 0)
    start = oracles.stationary(moves.reshape(4, 4)).reshape(2, 2)

    def log_joint(path):
        shocks, densities = oracles.regression_shocks(spec, params, Y, None, path[2:])
        total = np.log(start[path[1], path[0]]) + densities.sum()
        for t, earlier in enumerate(np.r_[0.0, shocks[:-1]]):
            past = (path[t + 1], path[t])
            high = (
                special.ndtr(index(params, past, (shocks[t], earlier), z[t]) / 0.8)
                if densities[t]
                else marginal(past, earlier, t)
            )
            total += np.log(high if path[t + 2] else 1 - high)
        return total

    own = rj.CustomTransition(
        index, lambda *_: 0.8, [rj.Parameter("base", np.zeros((2, 2)))], regime_lags=2, shock_lags=1
    )
    result = rj.RegimeModel(spec, own).smooth(params, Y, z=z)
    total, smoothed, _, _ = oracles.over_paths(2, 7, log_joint, presample=2)
    assert_allclose(result.loglikelihood, total, atol=1e-9)
    assert_allclose(result.smoothed, smoothed, atol=1e-9)


@pytest.mark.filterwarnings("ignore:the likelihood jumps")
@pytest.mark.slow
def test_search_crosses_the_jumps_from_any_seed():
    case = BY_NAME["shock-piecewise"]
    y = case.draw(400)["y"]
    fits = [rj.fit(case.model, y, seed=seed) for seed in (0, 1)]
    assert_allclose(fits[0].loglikelihood, fits[1].loglikelihood, atol=0.03)
    assert_allclose(fits[0].loglikelihood, case.model.loglikelihood(fits[0].params, y), rtol=1e-12)
    assert fits[0].loglikelihood > case.model.loglikelihood(case.params, y)
    curve = fits[0].plot_switching().axes[0].lines[0]
    e, rho, level = curve.get_xdata()[100], fits[0].params["rho"][0, 0], fits[0].params["latent_intercept"][0]
    assert_allclose(curve.get_ydata()[100], special.ndtr((level + rho * e) / np.sqrt(1 - rho**2)))


CORRELATION = np.array([[1.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 1.0]])


def system_params(regimes, series, rng):
    return {
        "intercept": rng.normal(size=(regimes, series)),
        "sigma": rng.uniform(0.7, 2, (regimes, series)),
        "correlation": CORRELATION[::-1, ::-1][:series, :series],
        "latent_intercept": np.linspace(-0.6, 0.6, regimes)[:, None] + 0.2 * rng.normal(size=(regimes, series)),
        "rho": rng.uniform(-0.45, 0.45, (regimes, series, series)),
        "latent_correlation": CORRELATION[:series, :series],
    }


@pytest.mark.parametrize(("regimes", "series"), [(2, 3), (3, 2)])
@pytest.mark.slow
def test_system_transitions_sum_to_one_and_match_frequencies(regimes, series):
    model = rj.ShockDrivenSystem(regimes, correlated_latent=True, state_dependent=True)
    params, size = system_params(regimes, series, np.random.default_rng(0)), regimes**series
    drawn = model.simulate(params, jax.random.key(0), 100_000)
    matrix = np.asarray(model.smooth(params, drawn.y[:3]).transition_probabilities[1])
    assert_allclose(matrix.sum(1), 1, atol=1e-12)
    states = np.asarray(drawn.states)
    counts = np.bincount(states[:-1] * size + states[1:], minlength=size**2).reshape(size, size)
    assert stats.chisquare(counts.ravel(), (counts.sum(1, keepdims=True) * matrix).ravel(), ddof=size - 1).pvalue > 1e-3


@pytest.mark.slow
def test_system_equals_the_sum_over_paths():
    rng = np.random.default_rng(1)
    params = system_params(2, 2, rng) | {"ar": 0.3 * rng.normal(size=(2, 1, 2, 2))}
    params["correlation"] = np.array([[[1, r], [r, 1]] for r in (0.5, -0.2, 0.1, 0.8)])
    y, own = rng.normal(size=(4, 2)), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])

    def orthant(mean, covariance, j):
        signs = 2 * own[j] - 1
        return stats.multivariate_normal.cdf(signs * mean, cov=np.outer(signs, signs) * covariance)

    kernel = np.zeros((4, 4, 4))
    for t, i, j in np.ndindex(4, 4, 4):
        level, rho = params["latent_intercept"][own[i], [0, 1]], params["rho"][own[i], [0, 1]]
        scale = np.sqrt(1 - (rho**2).sum(1))
        errors = np.outer(scale, scale) * params["latent_correlation"]
        if t == 0:
            kernel[t, i, j] = orthant(level, errors + rho @ rho.T, j)
            continue
        mean = params["intercept"][own[j], [0, 1]] + params["ar"][own[j], 0, [0, 1]] @ y[t - 1]
        root = params["sigma"][own[j], [0, 1]][:, None] * np.linalg.cholesky(params["correlation"][j])
        shocks = np.linalg.solve(root, y[t] - mean)
        kernel[t, i, j] = stats.multivariate_normal.pdf(y[t], mean, root @ root.T) * orthant(
            level + rho @ shocks, errors, j
        )
    total, smoothed, _, _ = oracles.over_paths(
        4, 4, lambda path: oracles.chain(oracles.stationary(kernel[0]), kernel, path)
    )
    model = rj.ShockDrivenSystem(lags=1, switching_correlation=True, correlated_latent=True, state_dependent=True)
    result = model.smooth(params, y)
    assert_allclose(result.loglikelihood, total, atol=1e-6)
    assert_allclose(result.smoothed, smoothed, atol=1e-6)
    assert_allclose(result.series_probabilities[:, 1, 1], smoothed[:, 1] + smoothed[:, 3], atol=1e-6)
    gradient, step = jax.jit(jax.grad(model.loglikelihood))(params, y), 1e-6 * (1 - np.eye(2))
    up, down = (
        model.smooth(params | {"latent_correlation": params["latent_correlation"] + s * step}, y) for s in (1, -1)
    )
    assert_allclose(2 * (gradient["latent_correlation"] * step).sum(), up.loglikelihood - down.loglikelihood, rtol=1e-5)


@pytest.mark.slow
def test_a_users_function_of_all_the_shocks_equals_the_built_in_system():
    params = system_params(2, 2, np.random.default_rng(2))

    def loadings(params, regimes):
        return params["rho"][regimes[0], jnp.arange(2)]

    own = rj.CustomTransition(
        lambda p, regimes, shocks, z: (
            p["latent_intercept"][regimes[0], jnp.arange(2)] + loadings(p, regimes) @ shocks[0]
        ),
        lambda p, regimes, shocks, z: jnp.sqrt(1 - (loadings(p, regimes) ** 2).sum(1)),
        [rj.Parameter(name, params[name]) for name in ("latent_intercept", "rho")],
    )
    y = np.c_[Y, Y[::-1]]
    built_in = rj.ShockDrivenSystem(correlated_latent=True, state_dependent=True).smooth(params, y)
    assert_same(rj.ShockDrivenSystem(correlated_latent=True, latent=own).smooth(params, y), built_in, 1e-7)


@pytest.mark.slow
def test_long_run_shares_average_over_lagged_shocks():
    own = rj.CustomTransition(
        lambda p, r, e, z: p["level"][r[0]] + e[1], lambda *_: 1.0, [rj.Parameter("level", [0, 0])], shock_lags=1
    )
    fit = rj.evaluate(rj.RegimeModel(rj.Regression(), own), LEVELS | {"level": [-2.0, 1.0]}, Y)
    # The lagged shock is independent of the regime that it accompanied, so it just adds to the latent noise.
    assert_allclose(fit.durations, 1 / special.ndtr(np.array([-2.0, -1.0]) / np.sqrt(2)), rtol=0.04)


@pytest.mark.slow
def test_intercepts_by_piece_and_a_correlation_on_z_equal_the_sum_over_paths():
    rng, z = np.random.default_rng(1), np.linspace(-1, 2, 7)[:, None]
    shapes = {"latent_intercept": (2, 3), "latent_coef": (2, 1), "rho_intercept": (2, 3), "rho_coef": (2, 3, 1)}
    params = LEVELS | {name: 0.6 * rng.normal(size=shape) for name, shape in shapes.items()}

    def high(e, i, t):
        piece = np.searchsorted(KNOTS, e)
        rho = np.tanh(params["rho_intercept"][i, piece] + params["rho_coef"][i, piece, 0] * z[t, 0])
        index = params["latent_intercept"][i, piece] + params["latent_coef"][i, 0] * z[t, 0]
        return special.ndtr((index + rho * e) / np.sqrt(1 - rho**2))

    moves = np.array(
        [[oracles.average_over_shock(lambda e, i=i, t=t: high(e, i, t), KNOTS) for i in (0, 1)] for t in range(7)]
    )
    start = oracles.stationary(np.c_[1 - moves[0], moves[0]])

    def log_joint(path):
        shocks, densities = oracles.regression_shocks(rj.Regression(), params, Y, None, path[1:])
        chances = [moves[t, i] if np.isnan(Y[t]) else high(shocks[t], i, t) for t, i in enumerate(path[:-1])]
        return np.log(start[path[0]] * np.where(path[1:], chances, 1 - np.array(chances)).prod()) + densities.sum()

    total, smoothed, _, _ = oracles.over_paths(2, 7, log_joint, presample=1)
    result = rj.RegimeModel(rj.Regression(), rj.ShockDriven(KNOTS, True, True, True)).smooth(params, Y, z=z)
    assert_allclose(result.loglikelihood, total, atol=1e-9)
    assert_allclose(result.smoothed, smoothed, atol=1e-9)
    assert_allclose(result.transition_probabilities[..., 1], moves, atol=1e-9)


def test_options_that_lack_what_they_need_are_refused():
    with pytest.raises(ValueError, match="needs knots"):
        rj.ShockDriven(piece_intercepts=True)
    with pytest.raises(ValueError, match="needs the covariates z"):
        rj.fit(rj.RegimeModel(rj.Regression(), rj.ShockDriven(rho_on_z=True)), rj.gdp_growth())
