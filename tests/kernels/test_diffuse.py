"""The exact diffuse start, against generalised least squares on the whole sample."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import regimejax as rj

LENGTH, ONE, MATRIX = 32, {"transition": [[1.0]]}, [[0.8, 0.2], [0.1, 0.9]]
TIME, NOISE = np.arange(LENGTH), np.random.default_rng(0).normal(size=(4, LENGTH))
DRIFTING = rj.RegimeModel(rj.DriftingRegression(), rj.Markov(1))
REGRESSORS = {
    "plain": 2 + NOISE[0],
    "dummy": 1.0 * (TIME >= 12),
    "ramp": 1 / (1 + np.exp(40 - 2.0 * TIME)),
    "jump": np.where(TIME < 12, 1e-8, 1.0) * NOISE[0],
    "rounding": np.where(TIME < 12, 1e-17, 1.0) * NOISE[0],
    "repeated": np.where(TIME < 5, 0.3, NOISE[0]),
    "years": 2000 + TIME / 4,
}


def by_least_squares(a, q, z, h, y, first):
    """The smoothed means and deviations under a flat prior, and the log density of the rows from `first` on."""
    size = len(a)
    powers = [np.linalg.matrix_power(a, t) for t in range(LENGTH + 1)]
    start = np.vstack(powers[1:])
    moved = np.block([[powers[t - s] if s <= t else 0 * a for s in TIME] for t in TIME])
    states = moved @ np.kron(np.eye(LENGTH), q) @ moved.T

    def given(rows):
        seen = (~np.isnan(y) & (TIME[:, None] < rows)).ravel()
        loadings = linalg.block_diag(*z)[seen]
        root = np.linalg.cholesky(loadings @ states @ loadings.T + np.diag(np.tile(h, LENGTH)[seen]))
        design, shared, target = (
            np.linalg.solve(root, v) for v in (loadings @ start, loadings @ states, y.ravel()[seen])
        )
        basis, triangle = np.linalg.qr(design)
        residual = target - basis @ (basis.T @ target)
        logs = np.log(np.diag(root)).sum() + np.log(np.abs(np.diag(triangle))).sum()
        spread = np.linalg.solve(triangle.T, (start - shared.T @ design).T)
        mean = spread.T @ (basis.T @ target) + shared.T @ target
        variance = np.diag(states) - (shared**2).sum(0) + (spread**2).sum(0)
        return mean, variance, -logs - 0.5 * (residual @ residual + seen.sum() * np.log(2 * np.pi))

    mean, variance, whole = given(LENGTH)
    return mean.reshape(-1, size), np.sqrt(variance).reshape(-1, size), whole - given(first)[2]


@pytest.mark.parametrize("name", REGRESSORS)
def test_drifting_coefficients_in_any_units_and_at_any_level(name):
    x = REGRESSORS[name]
    y = np.where(TIME == 1, np.nan, 1 + 3 * x + NOISE[1])
    loadings, drift = np.stack([np.ones(LENGTH), x], 1)[:, None], np.array([0.2, 0.1 / np.abs(x).max()])
    mean, sd, density = by_least_squares(np.eye(2), np.diag(drift**2), loadings, [1.0], y[:, None], 22)
    totals = []
    for level, unit, x_unit in ((0.0, 1.0, 1.0), (1e6, 1.0, 1e-7), (0.0, 1e5, 1e6)):
        scales = unit / np.array([1.0, x_unit])
        params = ONE | {"sigma": [unit], "drift": drift * scales}
        ours = rj.evaluate(DRIFTING, params, level + unit * y, x_unit * x)
        assert_allclose(((ours.coef - [level, 0]) / scales - mean) / sd, 0, atol=1e-4)
        assert_allclose(ours.coef_sd / scales, sd, rtol=1e-5)
        assert_allclose(ours.contributions[22:].sum() + 10 * np.log(unit), density, atol=1e-4)
        totals.append(ours.loglikelihood + ours.pit.count() * np.log(unit))
    assert_allclose(totals, totals[0], atol=1e-3)


@pytest.mark.slow
def test_the_row_that_first_shows_a_coefficient_is_not_scored():
    x, params = REGRESSORS["dummy"], {"sigma": [0.5, 2.0], "drift": [0.2, 0.1], "transition": MATRIX}
    model, y = rj.RegimeModel(rj.DriftingRegression(), rj.Markov(2)), 50 * x + NOISE[1]
    whole, early = rj.evaluate(model, params, y, x), rj.evaluate(model, params, y[:10], x[:10])
    assert np.flatnonzero(whole.pit.isna()).tolist() == np.flatnonzero(whole.contributions == 0).tolist() == [0, 1, 12]
    assert "3 observation(s)" in str(whole.summary())
    assert np.isinf(whole.filtered_coef_sd).sum().tolist() == [0, 12]
    assert np.isinf(whole.bands("filtered_coef")[0]).sum().tolist() == [0, 12]
    assert np.isinf(early.coef_sd).sum().tolist() == [0, 10]
    assert_allclose(early.update(y[10:], x[10:]).loglikelihood, whole.loglikelihood)
    assert np.isfinite(early.forecast(1, x=[0.0]).mean).all()
    with pytest.raises(ValueError, match="no observation has shown"):
        early.forecast(1, x=[1.0])

    def value(sigma):
        return model.loglikelihood(params | {"sigma": jnp.array([sigma, 2.0])}, y, x)

    assert_allclose(jax.grad(value)(0.5), (value(0.50001) - value(0.49999)) / 2e-5, rtol=1e-6)


def trend_and_late_level(p, regime, x):
    """A trend with a slope and a cycle, and a second series that adds a level of its own."""
    a = jnp.array([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, p["memory"][regime], 0], [0, 0, 0, 1.0]])
    z = jnp.array([[1.0, 0, 1, 0], [0.5, 0, 0, 1]])
    return 0.0, a, jnp.diag(jnp.array([0.1, 0.01, 1.0, 0.2])), 0.0, z, jnp.diag(jnp.array([0.3, 0.5]))


def two_series(memory):
    system = rj.StateSpace(trend_and_late_level, [rj.Parameter("memory", [0.5, 0.5])], "diffuse")
    y = np.stack([np.cumsum(NOISE[2]), np.where(TIME < 15, np.nan, NOISE[3])], 1)
    return rj.RegimeModel(system, rj.Markov(2)), {"memory": np.array(memory), "transition": MATRIX}, y


def test_a_series_that_starts_late():
    model, params, y = two_series([0.6, 0.6])
    _, a, q, _, z, h = map(np.asarray, trend_and_late_level(params, 0, None))
    mean, sd, density = by_least_squares(a, q, [z] * LENGTH, np.diag(h), y, 16)
    ours = rj.evaluate(model, params, y)
    assert np.flatnonzero(ours.contributions == 0).tolist() == [0, 1, 2, 3, 15]
    assert_allclose(ours.contributions[16:].sum(), density)
    assert_allclose(ours.latent_state, mean, atol=1e-8)
    assert_allclose(ours.latent_state_sd, sd, atol=1e-8)


def test_levels_do_not_matter_where_the_dynamics_switch():
    model, params, y = two_series([0.3, 0.8])
    plain, moved = rj.evaluate(model, params, y), rj.evaluate(model, params, y + np.array([1e5, -3e5]))
    assert np.flatnonzero(plain.contributions == 0).tolist() == [0, 1, 2, 3, 15]
    for name in ("contributions", "smoothed", "latent_state_sd"):
        assert_allclose(getattr(moved, name), getattr(plain, name), atol=1e-6, err_msg=name)
    assert_allclose(moved.latent_state - [1e5, 0, 0, -3.5e5], plain.latent_state, atol=1e-6)


def test_a_state_that_one_regime_never_sees_is_refused():
    def hidden(p, regime, x):
        return 0.0, 1.0, 1.0, 0.0, float(regime), p["noise"] ** 2

    model = rj.RegimeModel(rj.StateSpace(hidden, [rj.Parameter("noise", 1.0, "positive")], "diffuse"), rj.Markov(2))
    with pytest.raises(ValueError, match=r"never learnt.*start=\(mean, covariance\)"):
        rj.evaluate(model, {"noise": 1.0, "transition": MATRIX}, NOISE[0])


def test_likelihoods_of_different_rows_are_not_compared_silently():
    y, x = NOISE[0], NOISE[1]
    drifting = rj.evaluate(DRIFTING, ONE | {"sigma": [1.0], "drift": [0.1, 0.1]}, y, x)
    params = ONE | {"sigma": [1.0], "intercept": [0.0], "coef": [[0.0]]}
    constant = rj.evaluate(rj.RegimeModel(rj.Regression(), rj.Markov(1)), params, y, x)
    with pytest.warns(rj.FitWarning, match="leave different rows unscored"):
        rj.compare({"drifting": drifting, "constant": constant})


def test_missing_first_rows_change_nothing():
    def level_and_cycle(p, regime, x):
        a = jnp.array([[1.0, 0, 0], [0, p["memory"], -0.05], [0, 1, 0]])
        return 0.0, a, jnp.diag(jnp.array([0.1, 1.0, 0])), 0.0, jnp.array([1.0, 1, 0]), 0.3

    model = rj.RegimeModel(rj.StateSpace(level_and_cycle, [rj.Parameter("memory", 0.9)], "diffuse"), rj.Markov(1))
    plain, late = (model.smooth(ONE | {"memory": 0.9}, np.r_[np.full(n, np.nan), NOISE[0]]) for n in (0, 30))
    for name in ("contributions", "latent_state", "latent_state_sd"):
        assert_allclose(getattr(late, name)[30:], getattr(plain, name), rtol=1e-6, atol=1e-8, err_msg=name)


def level_in_loud_noise(p, regime, x):
    return 0.0, 0.98, 0.04, 0.0, 1.0, p["sigma"][regime] ** 2


@pytest.mark.parametrize(
    ("observation", "path", "more"),
    [
        (rj.DriftingRegression(), "coef", {"drift": [0.2]}),
        (rj.StateSpace(level_in_loud_noise, [rj.Parameter("sigma", [1.0, 2.0])]), "latent_state", {}),
    ],
    ids=["walk", "stationary"],
)
@pytest.mark.slow_except("walk")
def test_smoothed_bands_cover_where_the_regimes_noises_differ_widely(observation, path, more):
    model, params = rj.RegimeModel(observation, rj.Markov(2)), {"sigma": [0.1, 3.0], "transition": MATRIX} | more
    truth = model.simulate(params, jax.random.key(0), 4000)
    found = model.smooth(params, truth.y).paths
    assert found[f"{path}_sd"].min() > 0.03
    assert 0.92 < (np.abs(found[path] - truth.paths[path]) < 1.96 * found[f"{path}_sd"]).mean() < 0.98


@pytest.mark.slow
def test_the_smoother_stays_calm_on_a_long_series_without_noise():
    """An integrated moving average, on which Kim's own recursion explodes."""

    def system(p, regime, x):
        a, shock = jnp.array([[1.0, 1, 0], [0, 0.5, 1], [0, 0, 0]]), p["sigma"][regime] * jnp.array([0, 1, 0.4])
        return jnp.array([0, regime - 0.5, 0]), a, jnp.outer(shock, shock), 0.0, jnp.array([1.0, 1, 0]), 0.0

    model = rj.RegimeModel(rj.StateSpace(system, [rj.Parameter("sigma", [1.0, 2.0])], "diffuse"), rj.Markov(2))
    params = {"sigma": [0.7, 2.0], "transition": MATRIX}
    truth = model.simulate(params, jax.random.key(0), 2000)
    found = model.smooth(params, truth.y)
    errors = (found.latent_state - truth.latent_state)[5:]
    assert_allclose(errors[:, :2], 0, atol=1e-5)
    assert_allclose(np.mean(errors[:, 2] ** 2), np.mean(found.latent_state_sd[5:, 2] ** 2), rtol=0.2)
