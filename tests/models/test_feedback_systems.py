"""Systems whose shocks move the regimes, against `Regression`, one large normal law, and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import BY_NAME
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import regimejax as rj
from regimejax.numerics.matrices import root

pytestmark = pytest.mark.filterwarnings("ignore::regimejax.FitWarning")

LEVELS = [rj.Parameter("intercept", [0.0, 1.0]), rj.Parameter("sigma", [1.0, 1.0], "positive")]
OBSERVED = rj.StateSpace(lambda p, j, x: (0.0, 0.0, p["sigma"][j], p["intercept"][j], 1.0, 0.0), LEVELS, shocks=1)
LATENT = {"persistence": 0.75, "threshold": -0.6, "rho": 0.6}
SLOPED = LATENT | {"threshold_coef": [0.5]}
INDEX = {"latent_intercept": [-0.5, 1.2]}
TRANSITIONS = {
    "published": (rj.LatentFactor("ccp"), SLOPED),
    "published, uniform": (rj.LatentFactor("ccp", initial="uniform"), LATENT),
    "published, unit root": (rj.LatentFactor("ccp", unit_root=True), {"threshold": -0.6, "rho": 0.6}),
    "nodes": (rj.LatentFactor(nodes=48), SLOPED),
    "nodes, uniform": (rj.LatentFactor(nodes=48, initial="uniform"), LATENT),
    "nodes, unit root": (rj.LatentFactor(nodes=96, unit_root=True), {"threshold": -0.6, "rho": 0.6}),
    "shock": (rj.ShockDriven(state_dependent=True), INDEX | {"rho": [[0.6], [-0.8]]}),
    "shock, rho on z": (
        rj.ShockDriven(rho_on_z=True),
        INDEX | {"latent_coef": [[0.3], [-0.2]], "rho_intercept": [[0.5]] * 2, "rho_coef": [[[0.4]]] * 2},
    ),
}


@pytest.mark.slow_except("shock")
@pytest.mark.exhaustive_except("shock", "published", "nodes")
@pytest.mark.parametrize(
    "name", [pytest.param(name, id=name if "," not in name else f"variant{n}") for n, name in enumerate(TRANSITIONS)]
)
def test_with_the_shock_observed_each_filter_is_that_of_a_regression(name):
    (transition, own), rng = TRANSITIONS[name], np.random.default_rng(0)
    params, y = own | {"intercept": [-0.5, 1.0], "sigma": [1.2, 0.7]}, rng.normal(0.5, 1.0, 24)
    z = rng.normal(size=24) if any("coef" in each for each in own) else None
    y[9], y[15] = np.nan, -14.0
    known = np.where(np.arange(24) == 5, 0, np.nan)
    ours, theirs = (
        rj.evaluate(rj.RegimeModel(each, transition), params, y, z=z, known=known)
        for each in (OBSERVED, rj.Regression())
    )
    tolerance = 1e-4 if "nodes" in name else 1e-9  # the two grids differ
    over_time = ("contributions", "predicted", "filtered", "smoothed", "pit", "predictions", "prediction_variance")
    for each in (*over_time, *theirs.paths):
        # Row 5's regime is known, so row 6 has no law given the other one.
        found, expected = (getattr(fit, each).drop([6] * each.startswith("transition")) for fit in (ours, theirs))
        assert_allclose(found, expected, tolerance, tolerance, err_msg=each)
    if "factor" in theirs.paths:
        assert_allclose(ours.bands("factor"), theirs.bands("factor"), atol=5e-3)
    if "nodes" not in name:
        assert_array_equal(ours.most_likely_path(), theirs.most_likely_path())
    ahead, expected = (each.forecast(3, z=None if z is None else z[:3]) for each in (ours, theirs))
    assert_allclose(ahead.probabilities, expected.probabilities, atol=tolerance)
    assert_allclose(ahead.table().iloc[0], expected.table().iloc[0], atol=max(tolerance, 1e-7))
    # Later quantiles come from 20,000 paths, whose errors here are about 0.02.
    assert_allclose(ahead.table(), expected.table(), atol=0.1)


C, A = np.array([0.3, -0.1]), np.array([[0.7, 0.2], [0.0, -0.4]])
M, Z, H = np.array([[1.0, 0.0], [0.5, 0.8]]), np.array([[1.0, 0.3], [0.2, 1.0]]), np.array([[0.5, 0.1], [0.1, 0.8]])
RHO, ROWS = np.array([0.6, -0.5]), 10


def alike(start):
    return rj.StateSpace(lambda p, j, x: (C, A, M, 0.0, Z, H), [rj.Parameter("unused", 0.0)], start, shocks=2)


def with_holes():
    y = np.random.default_rng(1).normal(size=(ROWS, 2))
    y[4], y[6, 0] = np.nan, np.nan
    return y


def as_one_normal(variance, y):
    """Given y, the law of the first state, all the shocks and some spare normals; and the states as maps of those."""
    size = 2 + 2 * (ROWS + 1) + ROWS + 1
    shocks, spare = np.eye(size)[2 : -ROWS - 1].reshape(ROWS + 1, 2, size), np.eye(size)[-ROWS - 1 :]
    prior, means, maps = np.diag([variance] * 2 + [1.0] * (size - 2)), [np.zeros(2)], [np.eye(2, size)]
    for shock in shocks[1:]:
        means.append(C + A @ means[-1])
        maps.append(A @ maps[-1] + M @ shock)
    means, maps, seen = np.array(means[1:]), np.array(maps[1:]), ~np.isnan(y).ravel()
    shown, noise = (Z @ maps).reshape(-1, size)[seen], np.kron(np.eye(ROWS), H)[np.ix_(seen, seen)]
    errors = (y - means @ Z.T).ravel()[seen]
    covariance = np.linalg.inv(np.linalg.inv(prior) + shown.T @ np.linalg.solve(noise, shown))
    return covariance @ shown.T @ np.linalg.solve(noise, errors), covariance, means, maps, shocks, spare


def deviations(maps, covariance):
    return np.sqrt(((maps @ covariance) * maps).sum(-1))


@pytest.mark.slow
@pytest.mark.parametrize("variance", [2.0, 1e12, np.inf])
def test_the_filter_on_nodes_is_exact_when_the_regimes_are_alike(variance):
    """The state and the factor are then jointly normal, so the state is normal at each node.

    That makes the filter exact. The smoother is Kim's, which takes later rows to bear on a node only through the next.
    """
    start, y = (0.0, variance) if variance < np.inf else "diffuse", with_holes()
    params = {"unused": 0.0, "persistence": 0.7, "threshold": 0.4, "rho": RHO}
    fit, plain = (
        rj.evaluate(rj.RegimeModel(alike(start), transition), own, y)
        for transition, own in ((rj.LatentFactor(), params), (rj.Markov(1), {"unused": 0.0, "transition": [[1.0]]}))
    )
    assert_allclose(fit.contributions, plain.contributions, atol=1e-6)
    assert_allclose(fit.filtered_latent_state[1:], plain.filtered_latent_state[1:], atol=1e-6)
    mean, covariance, means, maps, shocks, spare = as_one_normal(min(variance, 1e14), y)
    factor = [spare[0] / np.sqrt(1 - 0.7**2)]
    for shock, own in zip(shocks, spare[1:], strict=False):
        factor.append(0.7 * factor[-1] + RHO @ shock + np.sqrt(1 - RHO @ RHO) * own)
    factor = np.array(factor[1:])
    for row in range(1, ROWS):
        so_far = as_one_normal(min(variance, 1e14), np.where(np.arange(ROWS)[:, None] <= row, y, np.nan))
        centre, sd = factor[row] @ so_far[0], deviations(factor[row], so_far[1])
        assert_allclose([fit.filtered_factor[row], fit.filtered_factor_sd[row]], [centre, sd], atol=1e-5)
        assert_allclose(fit.filtered[1][row], stats.norm.sf(0.4, centre, sd), atol=1e-6)
    for name, centre, own in (("factor", factor @ mean, factor), ("latent_state", means + maps @ mean, maps)):
        sd = deviations(own, covariance)
        errors = np.abs([np.asarray(fit.paths[name]) - centre, np.asarray(fit.paths[f"{name}_sd"]) - sd]) / sd
        assert errors[:, -1].max() < 1e-5
        assert errors.max() < 0.04  # as the manual says


@pytest.mark.slow
def test_one_known_switch_cuts_the_law_of_every_earlier_state():
    """With alike regimes and certain moves before it, the last row's latent variable is all that is not normal."""
    y, z = with_holes(), 1.0 * (np.arange(ROWS) < ROWS - 1)
    params = {"unused": 0.0, "latent_intercept": [0.3] * 2, "latent_coef": [[30.0]] * 2, "rho": [RHO] * 2}
    model, known = rj.RegimeModel(alike((0.0, 2.0)), rj.ShockDriven()), np.where(z, np.nan, 0)
    fit, free = (rj.evaluate(model, params, y, z=z, known=each) for each in (known, None))
    mean, covariance, means, maps, shocks, spare = as_one_normal(2.0, y)
    latent = RHO @ shocks[-1] + np.sqrt(1 - RHO @ RHO) * spare[0]
    centre, sd = 0.3 + latent @ mean, deviations(latent, covariance)
    cut, slopes = stats.truncnorm(-np.inf, -centre / sd), maps @ covariance @ latent / sd
    assert_allclose(fit.loglikelihood - free.loglikelihood, stats.norm.logcdf(-centre / sd))
    assert_allclose(fit.latent_state, means + maps @ mean + slopes * cut.mean(), atol=1e-9)
    assert_allclose(fit.latent_state_sd**2, deviations(maps, covariance) ** 2 - slopes**2 * (1 - cut.var()), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("transition", [rj.ShockDriven(), rj.LatentFactor()], ids=["shock", "nodes"])
def test_covariances_and_a_portfolios_quantile_agree_with_simulation(transition):
    case = BY_NAME["crossing-system"]
    params = {name: case.params[name] for name in ("push", "size")}
    params |= LATENT | {"rho": RHO} if isinstance(transition, rj.LatentFactor) else INDEX | {"rho": [RHO] * 2}
    fit = rj.evaluate(rj.RegimeModel(case.model.observation, transition), params, with_holes())
    keys, forecast = jax.random.split(jax.random.key(0), 100_000), fit.forecast(3)
    drawn = np.asarray(jax.vmap(lambda key: fit.model.simulate(params, key, 3, state=fit.state).y)(keys))
    gaps = drawn - forecast.mean.to_numpy()
    products = gaps[..., None] * gaps[:, :, None]
    assert (np.abs(products.mean(0) - forecast.covariance.to_numpy().reshape(3, 2, 2)) < 4 * stats.sem(products)).all()
    held = forecast.portfolio([1.0, -2.0])
    short = np.maximum(held.quantile(0.05).iloc[0] - drawn[:, 0] @ [1.0, -2.0], 0) / 0.05 - held.quantile(0.05).iloc[0]
    assert abs((drawn[:, 0] @ [1.0, -2.0] < held.quantile(0.05).iloc[0]).mean() - 0.05) < 4 * np.sqrt(
        0.0475 / len(keys)
    )
    assert abs(short.mean() - held.expected_shortfall(0.05).iloc[0]) < 4 * stats.sem(short)
    assert_allclose(fit.shock_shares(), [0.36, 0.25, 0.39])


def test_a_simulation_has_the_stated_correlations():
    case = BY_NAME["crossing-system"]
    drawn = case.model.simulate(case.params, jax.random.key(0), 40_000)
    surprise = drawn.latent[1:] - case.params["latent_intercept"][drawn.states[:-1]]
    assert_allclose(np.corrcoef(surprise, drawn.shocks[1:].T)[0], [1, 0.5, -0.3], atol=0.02)
    state = np.asarray(drawn.latent_state)
    assert_allclose(state[1:] - state[:-1] * [0.6, -0.3], drawn.shocks[1:] * case.params["size"], atol=1e-12)


@pytest.mark.slow
def test_a_dynamic_factor_keeps_its_name_beside_the_latent_one(tmp_path):
    case = BY_NAME["published-factor"]
    fit = rj.evaluate(case.model, case.params, **case.draw(64))
    assert_array_equal(fit.classify("factor"), fit.latent_factor >= fit.threshold)
    lines = [[line.get_label() for line in axes.lines] for axes in fit.plot(tmp_path / "fit.png").axes]
    assert ["threshold" in each for each in lines] == [False] * 4 + [True, False]


def test_rounding_in_a_known_state_draws_no_noise():
    rounded = jnp.array([[1e-34, 1e-17, 0.0], [1e-17, -1e-17, 0.0], [0.0, 0.0, 4.0]])
    assert_allclose(root(rounded), np.diag([0.0, 0.0, 2.0]), atol=1e-12)


@pytest.mark.parametrize(
    ("observation", "transition", "message"),
    [
        (BY_NAME["own-system"].model.observation, rj.LatentFactor(), "give shocks="),
        (rj.TrendCycle(), rj.ShockDriven((0.0,)), "leave knots out"),
        (alike("stationary"), rj.ShockDriven(rho_on_z=True), "only one shock"),
        (rj.DriftingRegression(), rj.ShockDriven(), "StateSpace with shocks="),
    ],
)
def test_what_cannot_be_joined_is_refused(observation, transition, message):
    with pytest.raises(ValueError, match=message):
        rj.RegimeModel(observation, transition)
