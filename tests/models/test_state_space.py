"""Kim's filter and its four models, against statsmodels' Kalman filter, a sum over paths and `Regression`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import BY_NAME
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import regimejax as rj
from regimejax.cli import inputs, main
from regimejax.numerics.stationary import is_stationary, shorter_predictors
from regimejax.parameters.constraints import Held
from regimejax.parameters.stable import Partials

ONE, MATRIX = {"transition": [[1.0]]}, np.array([[0.8, 0.2], [0.1, 0.9]])
UNUSED = [rj.Parameter("unused", 0.0)]
QUARTER = np.array([1, 2, 3, 2, 1]) / 3


def with_holes(length, series, seed=0):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((length, series)) < 0.2, np.nan, rng.normal(size=(length, series)))
    y[7] = np.nan
    return y


def statsmodels_smoother(system, y, start=None):
    """Its start is dated at row 0, and ours a period earlier."""
    c, a, q, d, z, h = system
    other = KalmanSmoother(y.shape[1], len(c), len(c), tolerance=0)
    other.bind(np.ascontiguousarray(y))
    names = ("state_intercept", "transition", "state_cov", "obs_intercept", "design", "obs_cov", "selection")
    for name, value in zip(names, (c, a, q, d, z, h, np.eye(len(c))), strict=True):
        other[name] = value
    if start is None:
        other.initialize_stationary()
    elif start == "diffuse":
        other.initialize_diffuse()
    else:
        other.initialize_known(c + a @ start[0], a @ start[1] @ a.T + q)
    return other.smooth()


SINGULAR = (
    np.array([0.3, 0.0, -0.2]),
    np.array([[0.6, 0.2, 0.1], [1.0, 0.0, 0.0], [0.0, -0.3, 0.5]]),
    np.array([[1.0, 0.0, 0.5], [0.0, 0.0, 0.0], [0.5, 0.0, 0.8]]),
    np.array([1.0, -1.0]),
    np.array([[1.0, 0.5, 0.0], [0.3, 0.0, -1.0]]),
    np.array([[0.4, 0.2], [0.2, 0.1]]),
)


@pytest.mark.slow_except("None")
@pytest.mark.parametrize("start", [None, (np.array([1.0, 2.0, 3.0]), np.diag([4.0, 0.0, 1.0]))], ids=str)
def test_one_regime_equals_statsmodels(start):
    model = rj.RegimeModel(rj.StateSpace(lambda *_: SINGULAR, UNUSED, start or "stationary"), rj.Markov(1))
    y = with_holes(30, 2)
    ours, theirs = rj.evaluate(model, ONE | {"unused": 0.0}, y), statsmodels_smoother(SINGULAR, y, start)
    assert_allclose([ours.loglikelihood, *ours.contributions], [theirs.llf, *theirs.llf_obs], atol=1e-8)
    assert_allclose(ours.filtered_latent_state, theirs.filtered_state.T, atol=1e-8)
    assert_allclose(ours.latent_state, theirs.smoothed_state.T, atol=1e-8)
    assert_allclose(ours.filtered_latent_state_sd**2, np.diagonal(theirs.filtered_state_cov), atol=1e-8)
    assert_allclose(ours.latent_state_sd**2, np.diagonal(theirs.smoothed_state_cov), atol=1e-8)
    assert_allclose(ours.predictions, SINGULAR[3] + (SINGULAR[4] @ theirs.predicted_state[:, :-1]).T, atol=1e-8)


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e5, 1e-4)])
def test_a_diffuse_start_equals_the_exact_one_in_any_units(units):
    rng = np.random.default_rng(0)
    x = 2 + rng.normal(size=30)
    y = 50 + np.cumsum(0.1 * rng.normal(size=30)) * x + rng.normal(size=30)
    y[[1, 12]] = np.nan
    system = (np.zeros(2), np.eye(2), np.diag([0.04, 0.01]), np.zeros(1), np.array([[np.ones(30), x]]), np.eye(1))
    theirs, scales = statsmodels_smoother(system, y[:, None], "diffuse"), units[0] / np.array([1.0, units[1]])
    params = ONE | {"sigma": [units[0]], "drift": [0.2, 0.1] * scales}
    ours = rj.evaluate(rj.RegimeModel(rj.DriftingRegression(), rj.Markov(1)), params, y * units[0], x * units[1])
    assert_allclose(ours.loglikelihood + 26 * np.log(units[0]), theirs.llf_obs[3:].sum(), atol=1e-8)
    assert_allclose(ours.coef / scales, theirs.smoothed_state.T, atol=1e-8)
    assert_allclose((ours.coef_sd / scales) ** 2, np.diagonal(theirs.smoothed_state_cov), rtol=1e-8)
    assert ours.pit.isna().tolist()[:4] == [True, True, True, False]


def no_state(params, regime, x):
    empty = jnp.zeros((0, 0))
    mean = params["intercept"][regime] + params["coef"][regime] @ x
    return jnp.zeros(0), empty, empty, mean, jnp.zeros((1, 0)), params["sigma"][regime] ** 2


@pytest.mark.slow_except("ChangePoint")
@pytest.mark.parametrize("transition", [rj.Markov(2), rj.ChangePoint(2), rj.TimeVarying()], ids=str)
def test_no_state_equals_a_regression(transition):
    own = {"intercept": [0.5, -1.0], "coef": [[1.0], [0.3]], "sigma": [1.0, 2.0]}
    rng = np.random.default_rng(0)
    data, moves = {"y": with_holes(30, 1)[:, 0], "x": rng.normal(size=30)}, {"transition": MATRIX}
    if isinstance(transition, rj.ChangePoint):
        moves = {"transition": [[0.9, 0.1], [0.0, 1.0]]}
    elif isinstance(transition, rj.TimeVarying):
        data["z"] = rng.normal(size=30)
        moves = {"transition_intercept": [[1.0], [-1.0]], "transition_coef": [[[0.5]], [[-0.2]]]}
    system = rj.StateSpace(no_state, [rj.Parameter(*each) for each in own.items()])
    ours, plain = (
        rj.evaluate(rj.RegimeModel(each, transition), own | moves, **data) for each in (system, rj.Regression())
    )
    for name in (
        "loglikelihood",
        "contributions",
        "predicted",
        "filtered",
        "smoothed",
        "pit",
        "transition_probabilities",
    ):
        assert_allclose(getattr(ours, name), getattr(plain, name), atol=1e-10, err_msg=name)
    assert ours.most_likely_path().equals(plain.most_likely_path())


def over_paths(case, y):
    """The exact log-likelihood, smoothed probabilities, and the state's smoothed mean and standard deviation."""
    systems = [[np.atleast_1d(v) if i % 3 == 0 else np.atleast_2d(v) for i, v in enumerate(each)] for each in case]
    found = []
    for before, *path in itertools.product(range(2), repeat=len(y) + 1):
        c, a, q = systems[before][:3]
        start = np.linalg.solve(np.eye(len(c)) - a, c), linalg.solve_discrete_lyapunov(a, q)
        log_density, mean, variance = oracles.kalman_along(systems, path, y[:, None], *start)
        found.append(
            (log_density + oracles.chain(oracles.stationary(MATRIX), MATRIX, [before, *path]), path, mean, variance)
        )
    logs, paths, means, variances = map(np.array, zip(*found, strict=True))
    weights = np.exp(logs) / np.exp(logs).sum()
    mean = np.tensordot(weights, means, 1)
    return (
        np.log(np.exp(logs).sum()),
        weights @ paths,
        mean,
        np.sqrt(np.abs(np.tensordot(weights, variances + (means - mean) ** 2, 1))),
    )


def test_the_filter_is_exact_for_one_period_and_where_the_state_is_seen():
    """An autoregression that is observed without error leaves nothing to merge."""
    case = [(1.0, 0.7, 0.5, 0.0, 1.0, 0.0), (-1.0, -0.2, 2.0, 0.0, 1.0, 0.0)]
    model = rj.RegimeModel(rj.StateSpace(lambda p, regime, x: case[regime], UNUSED), rj.Markov(2))
    y = np.array([0.3, 2.1, -1.0, -2.2, 0.4, 1.9])
    ours, exact = model.smooth({"unused": 0.0, "transition": MATRIX}, y), over_paths(case, y)
    assert_allclose(ours.loglikelihood, exact[0], rtol=1e-10)
    assert_allclose(ours.smoothed[:, 1], exact[1], atol=1e-10)
    assert_allclose(ours.latent_state[:, 0], y, atol=1e-10)


@pytest.mark.slow
def test_the_approximation_is_near_the_sum_over_paths():
    """The state's error is judged beside its own uncertainty. The manual has the measured errors."""
    case = [(0.5, 0.7, 0.5, 0.0, 1.0, 0.3), (-0.5, 0.3, 1.0, 0.0, 1.0, 1.0)]
    model = rj.RegimeModel(rj.StateSpace(lambda p, regime, x: case[regime], UNUSED), rj.Markov(2))
    y = np.array([0.3, 2.1, np.nan, -2.2, 0.4, 1.9, 1.2])
    ours, exact = model.smooth({"unused": 0.0, "transition": MATRIX}, y), over_paths(case, y)
    assert_allclose([ours.loglikelihood, *ours.smoothed[:, 1]], [exact[0], *exact[1]], atol=0.1)
    assert (np.abs(ours.latent_state - exact[2]) < 0.25 * exact[3]).all()
    assert_allclose(ours.latent_state_sd, exact[3], rtol=0.1)
    assert_allclose(model.loglikelihood({"unused": 0.0, "transition": MATRIX}, y[:1]), over_paths(case, y[:1])[0])


FACTOR = {
    "intercept": [-2.0, 0.0],
    "loading": [0.8, -0.5, 0.4],
    "lag_loading": [[0.1], [0.2], [-0.1]],
    "level": [0.5, 1.0, -0.2],
    "factor_ar": [0.4, 0.2],
    "error_ar": [[0.5, -0.2], [-0.3, 0.1], [0.1, 0.4]],
    "sigma": [0.5, 0.8, 1.0],
    "transition": MATRIX,
}


def ragged(length=30):
    """One series starts late, one lacks its last month, and the third is quarterly."""
    y = np.random.default_rng(1).normal(size=(length, 3))
    y[:5, 0] = y[-1:, 1] = y[0::3, 2] = y[1::3, 2] = y[-1, 2] = np.nan
    return pd.DataFrame(y, pd.date_range("2001-01", periods=length, freq="MS"), ["a", "b", "gdp"])


@pytest.mark.slow_except("mean")
@pytest.mark.parametrize("form", ["mean", "intercept"])
def test_the_small_state_gives_the_likelihood_of_the_whole_one(form):
    model, y = rj.RegimeModel(rj.DynamicFactor(2, 2, form, 1, (2,)), rj.Markov(2)), ragged().to_numpy().copy()
    assert_allclose(model.loglikelihood(FACTOR, y), model.filter(FACTOR, y).loglikelihood, rtol=1e-10)
    y[12, 1] = np.nan
    assert_allclose(model.loglikelihood(FACTOR, y), model.filter(FACTOR, y).loglikelihood, rtol=1e-10)


@pytest.mark.slow
def test_one_regime_equals_statsmodels_mixed_frequency_model():
    y, ar = ragged(), np.array([0.5, -0.3, 0.1])
    y.iloc[12, 1] = np.nan
    other = sm.tsa.DynamicFactorMQ(y.to_period(), k_endog_monthly=2, standardize=False)
    # Its weights for a quarter are three times ours.
    theirs = other.smooth(np.r_[0.8, -0.5, 0.4 / 3, 0.6, 1.0, ar, np.square([0.5, 0.8, 1 / 3])])
    params = {name: FACTOR[name] for name in ("loading", "sigma")} | {"error_ar": ar[:, None], "factor_ar": [0.6]}
    model = rj.RegimeModel(rj.DynamicFactor(1, 1, quarterly="gdp", levels=False), rj.Markov(1))
    ours = rj.evaluate(model, params | ONE | {"intercept": [0.0]}, y)
    assert_allclose(ours.loglikelihood, theirs.llf, rtol=1e-8)
    assert_allclose(ours.factor, theirs.smoothed_state[0], atol=1e-7)
    filled, forecast = theirs.get_prediction(information_set="smoothed"), ours.forecast(3)
    assert_allclose(ours.nowcast, filled.predicted_mean, atol=1e-7)
    assert_allclose(ours.bands("nowcast")[1].iloc[-1, 1:], filled.conf_int().iloc[-1, 4:], atol=1e-6)
    assert forecast.nowcast.equals(ours.nowcast[-1:])
    assert_allclose(forecast.mean, theirs.forecast(3), atol=1e-7)
    assert_allclose(forecast.variance, np.diagonal(theirs.get_forecast(3).var_pred_mean, axis1=1, axis2=2), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:a small sample")
@pytest.mark.exhaustive
def test_a_default_factor_fit_takes_any_units_and_a_quarterly_series(tmp_path, capsys):
    case, model = BY_NAME["dynamic-factor"], rj.RegimeModel(rj.DynamicFactor(error_lags=1, quarterly=2), rj.Markov(2))
    drawn = model.simulate(case.params, jax.random.key(0), 600)
    y = pd.DataFrame(np.asarray(drawn.y) * [1e-3, 50.0, 1.0], ragged(600).index, ["a", "b", "gdp"])
    y.iloc[:100, 1] = np.nan
    y.to_csv(tmp_path / "y.csv")
    flags = f"--observation factor --error-lags 1 --quarterly gdp --save {tmp_path}/fit --plot {tmp_path}/fit.png"
    assert main(f"fit {tmp_path}/y.csv -y a b gdp {flags}".split()) == 0
    fit = rj.load(tmp_path / "fit")
    assert fit.converged
    assert (fit.regimes == np.asarray(drawn.states)).mean() > 0.9
    assert (
        np.abs(fit.params["loading"] - case.params["loading"] * [1e-3, 50, 1]) < 4 * fit.standard_errors["loading"]
    ).all()
    lower, upper = fit.bands("factor", 0.9)
    assert 0.85 < ((lower < np.asarray(drawn.factor)) & (np.asarray(drawn.factor) < upper)).mean() < 0.95


@given(st.lists(st.floats(-1.5, 1.5), min_size=1, max_size=4))
def test_the_shorter_predictors_solve_the_normal_equations(ar):
    largest = np.abs(np.roots([1, *-np.array(ar)])).max()
    if abs(largest - 1) > 1e-3:
        assert is_stationary(np.array(ar)) == (largest < 1)
    if largest < 0.95:
        moves = np.vstack([ar, np.eye(len(ar))[:-1]])
        covariances = linalg.solve_discrete_lyapunov(moves, np.diag(np.eye(len(ar))[0]))[0]
        predictors, variances = shorter_predictors(np.array(ar))
        for lags in range(1, len(ar)):
            expected = linalg.solve_toeplitz(covariances[:lags], covariances[1 : lags + 1])
            assert_allclose(predictors[lags, :lags], expected, atol=1e-7)
            assert_allclose(variances[lags], covariances[0] - expected @ covariances[1 : lags + 1], rtol=1e-7)


def changed(position, value):
    return lambda *_: (*SINGULAR[:position], value, *SINGULAR[position + 1 :])


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (lambda *_: SINGULAR[:5], "six of c, A, Q, d, Z, H"),
        (changed(0, np.zeros(2)), r"c with the shape \(2,\), where a state of 3 and 2 series need \(3,\)"),
        (changed(2, np.ones(3)), "Q with the shape"),
        (changed(4, SINGULAR[4].T), "returned d with the shape|returned Z"),
        (changed(2, np.diag([1.0, -1e-6, 1.0])), "Q in regime 0 is not positive semi-definite"),
        (changed(5, np.array([[1.0, 2.0], [2.0, 1.0]])), "H in regime 0 is not positive semi-definite"),
        (changed(5, np.array([[1.0, 0.5], [0.0, 1.0]])), "H in regime 0 is not symmetric"),
        (changed(1, np.eye(3)), "A in regime 0 has a unit or explosive root.*start='diffuse'"),
    ],
)
def test_a_bad_system_is_refused_before_compiling(system, message, compilations):
    model, y = rj.RegimeModel(rj.StateSpace(system, UNUSED), rj.Markov(1)), with_holes(30, 2)
    for call in (lambda: rj.fit(model, y), lambda: model.loglikelihood(ONE | {"unused": 0.0}, y)):
        with compilations() as seen, pytest.raises(ValueError, match=message):
            call()
        assert not {"searches", "loglikelihood", "smooth"} & {name.removeprefix("jit(").rstrip(")") for name in seen}


def test_a_system_is_checked_at_every_row_of_x():
    system = rj.StateSpace(lambda p, regime, x: (0.0, 0.5, 1.0, 0.0, 1.0, x[0]), UNUSED)
    model, params, y = rj.RegimeModel(system, rj.Markov(1)), ONE | {"unused": 0.0}, np.sin(np.arange(30.0))
    fit, x = rj.evaluate(model, params, y, np.ones(30)), np.where(np.arange(30) == 11, -0.25, 1.0)
    for call in (lambda: rj.evaluate(model, params, y, x), lambda: fit.update(y, x), lambda: fit.forecast(30, x=x)):
        with pytest.raises(ValueError, match=r"H in regime 0 is not positive semi-definite.*x is \[-0.25\]"):
            call()


def test_other_mistakes_are_refused_by_name():
    for transition in (rj.LatentFactor(), rj.ShockDriven()):
        with pytest.raises(ValueError, match=r"DriftingRegression cannot be joined to .* StateSpace with shocks="):
            rj.RegimeModel(rj.DriftingRegression(), transition)
    with pytest.raises(ValueError, match="covariance of start is not positive semi-definite"):
        rj.DriftingRegression(start=(0.0, -1.0))
    cycle, y = rj.RegimeModel(rj.TrendCycle(), rj.Markov(1)), ragged()
    with pytest.raises(ValueError, match=r"cycle_ar.* has a unit or explosive root"):
        rj.fit(cycle, y["b"], fixed={"cycle_ar": [1.3, -0.3 + 1e-9]})
    with pytest.raises(ValueError, match="takes no x"):
        rj.fit(cycle, y["b"], np.arange(30.0))
    with pytest.raises(ValueError, match="'gdp' is quarterly, but has values at both"):
        rj.fit(rj.RegimeModel(rj.DynamicFactor(quarterly="gdp"), rj.Markov(2)), y.ffill())
    with pytest.raises(ValueError, match=r"quarterly names \['GNP'\]"):
        rj.fit(rj.RegimeModel(rj.DynamicFactor(quarterly="GNP"), rj.Markov(2)), y)


@given(st.lists(st.floats(-1.5, 1.5), min_size=1, max_size=5))
def test_partial_autocorrelations_give_stationary_cycles_and_come_back(angles):
    constraint, angles = Partials(largest=0.95), np.array(angles)
    held = Held(np.ones(len(angles), bool), 0 * angles)
    ar = constraint.forward(angles, held)
    assert np.abs(np.roots(np.append(1, -ar))).max() < 1
    assert_allclose(constraint.inverse(ar, held), angles, atol=1e-6)


def monthly_and_quarterly():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(31, 3)), columns=["a", "b", "gdp"])
    y.loc[y.index % 3 != 2, "gdp"] = np.nan
    return y.set_axis(pd.date_range("2000-01", periods=31, freq="MS"))


@pytest.mark.slow
def test_a_sum_takes_each_quarter_once():
    model = rj.RegimeModel(rj.DynamicFactor(error_lags=0, quarterly="gdp"), rj.Markov(2))
    params = {"intercept": [-1.0, 0.0], "level": [0.2, 0.3, 0.5], "loading": [1.0, 0.5, 0.3], "sigma": [1.0, 1.0, 0.5]}
    forecast = rj.evaluate(model, params | {"transition": MATRIX}, monthly_and_quarterly()).forecast(5, draws=20000)
    total, quarters = forecast.cumulative(), forecast.mean["gdp"].iloc[[1, 4]]
    assert_allclose(total.mean["a"], forecast.mean["a"].cumsum())
    assert_allclose(total.mean["gdp"], [0, *[quarters.iloc[0]] * 3, quarters.sum()])
    assert_allclose(total.variance["gdp"].iloc[:2], [0, forecast.variance["gdp"].iloc[1]], rtol=0.05)
    assert_allclose(forecast.portfolio({"gdp": 2.0}).cumulative().mean, 2 * total.mean["gdp"])
    with pytest.raises(ValueError, match="mixes months and quarters"):
        forecast.portfolio([1, 1, 1]).cumulative()
    with pytest.warns(rj.FitWarning, match="month 2 of each calendar quarter"):
        rj.evaluate(model, params | {"transition": MATRIX}, monthly_and_quarterly().shift(-1))


def test_the_command_line_takes_a_quarterly_change_over_three_months(tmp_path):
    growth = monthly_and_quarterly()
    np.exp(growth.cumsum() / 100).rename_axis("date").to_csv(tmp_path / "levels.csv")
    options = {"y": ["a", "b", "gdp"], "transform": "log-growth", "quarterly": ["gdp"]}
    growth.iloc[2, 2] = np.nan
    assert_allclose(inputs.data(str(tmp_path / "levels.csv"), options).y, growth[1:])


@pytest.mark.slow
def test_a_switching_cycle_says_that_its_filter_biases_it_and_so_do_its_tests():
    model = rj.RegimeModel(rj.TrendCycle(1), rj.Markov(2))
    truth = {"intercept": [-2.0, 1.0], "cycle_ar": [0.6], "sigma": 0.6, "transition": [[0.9, 0.1], [0.1, 0.9]]}
    y = model.simulate(truth, jax.random.key(0), 384).y
    fit = rj.fit(model, y, start=truth)
    assert [each.code for each in fit.warnings] == ["approximate_filter"]
    with pytest.warns(rj.FitWarning, match="merges paths"):
        rj.wald(fit, {"cycle_ar": 0.6})
    assert not rj.bootstrap(fit, 19, interval="calibrated").warnings
