"""Bounds on parameters, the panel's rising loadings, and profile likelihoods."""

import pickle

import jax
import numpy as np
import pytest
from cases import BY_NAME
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import regimejax as rj
from regimejax.estimation.problem import Problem
from regimejax.parts.data import as_data

pytestmark = pytest.mark.filterwarnings("ignore:on a boundary", "ignore:a small sample")

MODEL, GDP, NAN = rj.RegimeModel(rj.Regression(), rj.Markov(2)), rj.gdp_growth(), np.nan
ROWS = np.random.default_rng(0).normal(size=(60, 4))
RISING = rj.RegimeModel(rj.FactorPanel(rising_loadings=True), rj.Markov(3))
DESIGNS = {
    "single entries": (
        rj.RegimeModel(rj.Regression(lags=1, errors="t", shared="ar"), rj.Markov(2)),
        1,
        None,
        {"intercept": ([-3, NAN], [NAN, 0.1]), "coef": (-1e6, 1e6), "ar": ([[0.0], [0.1]], 0.5), "df": (4, NAN)},
    ),
    "scales": (MODEL, 1, {"sigma": [NAN, 2.0]}, {"sigma": (0.5, 3), "coef": ([[0], [NAN]], None)}),
    "probabilities": (
        rj.RegimeModel(rj.Regression(), rj.Markov(3)),
        1,
        {"transition": [[NAN, NAN, 0.05], [NAN] * 3, [NAN] * 3]},
        {"transition": (0.7 * np.eye(3) + 0.02, [[0.9, NAN, NAN], [0.1, NAN, 0.05], [NAN, NAN, 0.8]])},
    ),
    "weights": (
        rj.RegimeModel(rj.Regression(volatility=rj.GARCH()), rj.Markov(2)),
        1,
        None,
        {"alpha": (0.05, NAN), "beta": ([0.8, NAN], [0.9, 0.5])},
    ),
    "loadings": (RISING, 3, {"loading": [[NAN, 0.2, NAN], [0.5, NAN, NAN], [NAN] * 3]}, {"loading": (NAN, 2.0)}),
}


@pytest.mark.parametrize("name", DESIGNS)
@given(seed=st.integers(0, 10_000))
def test_every_vector_meets_the_bounds_and_comes_back(name, seed):
    model, series, fixed, bounds = DESIGNS[name]
    problem = Problem.of(model, as_data(ROWS[:, :series], ROWS[:, 3], None), fixed, bounds=bounds)
    parameterization = problem.parameterization
    params = problem.params(2 * np.random.default_rng(seed).normal(size=parameterization.size))
    for d in problem.engine.declarations:
        low, high = (np.asarray(end, float) for end in bounds.get(d.name, (NAN, NAN)))
        assert not ((params[d.name] < low) | (params[d.name] > high)).any(), d.name
        assert d.constraint.problem(params[d.name]) is None
    assert_allclose(params.get("transition", np.ones(1)).sum(-1), 1, atol=1e-12)
    assert (params.get("alpha", np.zeros((2, 1)))[:, 0] + params.get("beta", 0) < 1).all()
    again = problem.params(parameterization.pack(params, problem.constants, inward=False))
    assert_allclose(parameterization.flatten(again), parameterization.flatten(params), rtol=1e-7, atol=1e-9)


@pytest.fixture(scope="module")
def free():
    return rj.fit(MODEL, GDP)


@pytest.fixture(scope="module")
def bounded():
    return rj.fit(MODEL, GDP, bounds={"sigma": (0.5, NAN), "transition": (NAN, 0.93)})


def test_bounds_that_bind_equal_fixing_those_entries(bounded):
    held = rj.fit(MODEL, GDP, fixed={"sigma": [0.5, NAN], "transition": [[0.93, 0.07], [0.07, 0.93]]})
    assert bounded.converged and "on a boundary" in " ".join(bounded.warnings)
    assert_allclose(bounded.loglikelihood, held.loglikelihood, atol=1e-7)
    table, other = bounded.table(), held.table()
    assert_array_equal(table["note"] == "boundary", other["note"] == "fixed")
    inside = table["note"] == ""
    assert_allclose(
        table.loc[inside, ["estimate", "std_error"]], other.loc[inside, ["estimate", "std_error"]], rtol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "em"])
def test_bounds_that_do_not_bind_change_nothing(free, method):
    bounds = {"intercept": (-1e6, 1e6), "sigma": (0.01, 100), "transition": (0.001, NAN)}
    fit = rj.fit(MODEL, GDP, bounds=bounds, method=method)
    assert_allclose(fit.table().iloc[:, :4], free.table().iloc[:, :4], rtol=2e-3)
    assert fit.warnings == free.warnings


@pytest.mark.slow
def test_a_bounded_regression_equals_scipys():
    x, y = ROWS[:, :2] + 50, 3 + ROWS[:, :2] @ [1.0, -1.0] + ROWS[:, 2]
    bounds = {"intercept": (NAN, 20.0), "coef": (0.0, [[0.5, NAN]])}
    fit = rj.fit(rj.RegimeModel(rj.Regression(), rj.Markov(1)), y, x, bounds=bounds)
    theirs = optimize.lsq_linear(np.c_[np.ones(60), x], y, ([-np.inf, 0, 0], [20, 0.5, np.inf]), "bvls")
    assert_allclose(np.append(fit.params["intercept"], fit.params["coef"]), theirs.x, atol=1e-4)
    assert_array_equal(np.append(fit.on_boundary["intercept"], fit.on_boundary["coef"]), theirs.active_mask != 0)


@pytest.mark.slow
def test_a_lower_bound_stops_a_collapse_and_uneven_bounds_name_the_regimes():
    y = np.where(np.arange(202) // 25 % 2, GDP, 0.0)
    fit = rj.fit(MODEL, y, bounds={"sigma": ([0.5, 0.3], [NAN, 0.4])})
    assert fit.converged and fit.params["sigma"][0] > fit.params["sigma"][1] == pytest.approx(0.3)
    assert "as the bounds name them" in fit.summary()
    with pytest.warns(rj.FitWarning) as caught:
        rj.fit(MODEL, y, bounds={"sigma": (NAN, 5.0)})
    assert any("collapsed" in str(each.message) for each in caught)


def test_bounds_are_saved(bounded, tmp_path):
    bounded.save(tmp_path / "fit")
    for copy in (rj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(bounded))):
        assert copy.summary() == bounded.summary()
        assert "Bounds on" in copy.summary() and copy.table().loc["sigma[1]", "lower"] >= 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_refits_keep_the_bounds(bounded, tmp_path):
    refits = rj.bootstrap(bounded, 20).estimates
    assert refits["sigma"].min() >= 0.5 and refits["transition"].max() <= 0.93
    options = {"length": 100, "replications": 4, "checkpoint": tmp_path / "study"}
    study = rj.monte_carlo(MODEL, bounded.params, estimators={"a": (MODEL, None, {"sigma": (0.8, NAN)})}, **options)
    assert study.estimates["a"]["sigma"].min() >= 0.8
    with pytest.raises(ValueError, match="other bounds"):
        rj.monte_carlo(MODEL, bounded.params, estimators={"a": MODEL}, **options)
    with pytest.raises(ValueError, match="edge of its range"):
        rj.wald(bounded, {"sigma[1]": 0.4})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"rho": (0, 1)}}, "does not have"),
        ({"bounds": {"sigma": 1.0}}, "must be a pair"),
        ({"bounds": {"sigma": ([1, 2, 3], 4)}}, r"the shape \(2,\)"),
        ({"bounds": {"sigma": ("a", 4)}}, "must be one number"),
        ({"bounds": {"sigma": (2, 1)}}, "no room"),
        ({"bounds": {"sigma": (NAN, -1)}}, "no room"),
        ({"bounds": {"transition": (0.6, NAN)}}, "must sum to one"),
        ({"bounds": {"sigma": (1, 2)}, "fixed": {"sigma": [0.5, NAN]}}, "fixed outside"),
        ({"bounds": {"sigma": (1, 2)}, "start": {"sigma": [0.5, 1.5]}}, "outside its bounds"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        rj.fit(MODEL, GDP, **options)


def test_a_covariance_refuses_bounds_and_loadings_may_not_fall():
    with pytest.raises(ValueError, match="cannot have bounds"):
        rj.fit(rj.RegimeModel(rj.VAR(0), rj.Markov(2)), ROWS, bounds={"covariance": (0.1, NAN)})
    case = BY_NAME["rising-panel"]
    with pytest.raises(ValueError, match="cannot fall"):
        case.model.loglikelihood(case.params | {"loading": case.params["loading"][::-1]}, ROWS[:, :3])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:another optimum")
def test_rising_loadings_end_where_a_constrained_search_does():
    plain, rising = (rj.RegimeModel(rj.FactorPanel(rising_loadings=on), rj.Markov(2)) for on in (False, True))
    truth = {
        "intercept": np.zeros((2, 4)),
        "loading": [[-0.3, 1.0, 1.0, 0.8], [1.0, 0.6, 3.0, 3.0]],
        "sigma": [1.0] * 4,
    }
    y = plain.simulate(truth | {"transition": [[0.95, 0.05], [0.1, 0.9]]}, jax.random.key(0), 600).y
    fit = rj.fit(rising, y)
    assert_array_equal(fit.on_boundary["loading"], [[True, False, False, False], [False, True, False, False]])
    table = fit.table().filter(like="loading", axis=0).dropna()
    assert_allclose(table["upper"] - table["estimate"], 1.959964 * table["std_error"], rtol=1e-6)
    loss = jax.jit(
        jax.value_and_grad(lambda v: -plain.loglikelihood(fit.params | {"loading": v.reshape(2, 4).cumsum(0)}, y))
    )
    theirs = optimize.minimize(loss, np.ones(8), jac=True, bounds=[(0, None)] * 8, options={"ftol": 1e-14})
    assert_allclose(fit.params["loading"], theirs.x.reshape(2, 4).cumsum(0), atol=1e-4)


def test_a_profile_equals_its_closed_form():
    y, count = ROWS[:12, 0], 12
    profile = rj.fit(rj.RegimeModel(rj.Regression(), rj.Markov(1)), y).profile("intercept")
    values = profile.loglikelihood.index.to_numpy()
    expected = -count / 2 * np.log(2 * np.pi * np.e * (y.var() + (values - y.mean()) ** 2))
    assert_allclose(profile.loglikelihood, expected, rtol=1e-9)
    half = y.std() * np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / count))
    assert_allclose(profile.interval(), [y.mean() - half, y.mean() + half], atol=0.01 * half)


@pytest.mark.slow
def test_a_profile_ends_where_the_likelihood_ratio_rejects(free, tmp_path):
    profile = free.profile("transition[0, 0]")
    for end in profile.interval(0.9):
        held = rj.fit(MODEL, GDP, fixed={"transition": [[end, NAN], [NAN, NAN]]}, start=free.params)
        assert_allclose(rj.likelihood_ratio(held, free).p_value, 0.1, atol=0.001)
    assert profile.plot(tmp_path / "profile.png").axes[0].get_xlabel() == "transition[0, 0]"
    narrow = free.profile("sigma[1]", [1.05, 1.1])
    with pytest.warns(rj.FitWarning, match="wider range"):
        assert narrow.interval() == (pytest.approx(0, abs=1e-3), np.inf)


@pytest.mark.slow
def test_a_profile_stops_at_a_bound(bounded):
    with pytest.warns(rj.FitWarning, match="open below"):
        low, high = bounded.profile("sigma[0]").interval()
    assert low == 0.5 < high < 0.7


def test_a_profile_needs_one_estimated_entry(free):
    with pytest.raises(ValueError, match=r"one of \['sigma\[0\]', 'sigma\[1\]'\]"):
        free.profile("sigma")
    with pytest.raises(ValueError, match="finite numbers from"):
        free.profile("sigma[0]", [-1.0])
    with pytest.raises(ValueError, match="not estimated"):
        rj.evaluate(MODEL, free.params, GDP).profile("sigma[0]")


@pytest.mark.slow
def test_a_bound_on_a_probability_limits_the_rest_of_its_row():
    fit = rj.fit(MODEL, GDP, bounds={"transition": (0.9 * np.eye(2), NAN)})
    table = fit.table()
    stay, leave = table.loc["transition[0, 0]"], table.loc["transition[0, 1]"]
    assert stay["lower"] == 0.9
    assert_allclose([leave["lower"], leave["upper"]], [1 - stay["upper"], 0.1])
    with pytest.warns(rj.FitWarning):
        assert_allclose(fit.profile("transition[0, 1]").interval()[1], 0.1, atol=1e-5)


@pytest.mark.slow
def test_a_profile_does_not_follow_the_regimes_into_each_others_places(free):
    with pytest.warns(rj.FitWarning, match="the regimes change places"):
        wide = free.profile("sigma[1]", np.linspace(0.3, 2, 18))
    assert_allclose(wide.interval(), free.profile("sigma[1]").interval(), atol=1e-3)
    assert free.profile("transition[0,0]", [0.9]).loglikelihood.index.name == "transition[0, 0]"


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [{"sigma": (0.39, 1.2)}, {"sigma": (0.5, 2)}, {"transition": (0.03, NAN)}], ids=str)
def test_em_does_not_stick_to_a_bound(bounds):
    start = {"intercept": [0.8, 0.7], "sigma": [0.5, 1.2], "transition": [[0.97, 0.03], [0.03, 0.97]]}
    em, other = (rj.fit(MODEL, GDP, bounds=bounds, start=start, method=method) for method in ("em", "lbfgs"))
    assert_allclose(em.loglikelihood, other.loglikelihood, atol=1e-4)


@pytest.mark.slow
def test_a_backtests_bounds_hold_for_models_that_give_none():
    models = {"plain": MODEL, "pair": (MODEL, {}), "own": (MODEL, None, {})}
    result = rj.backtest(models, GDP, train=180, window="fixed", bounds={"sigma": (0.6, NAN)})
    plain, pair, own = result.training["loglikelihood"].iloc[:3]
    assert plain == pair < own - 1
    with pytest.warns(rj.FitWarning) as caught:
        rj.backtest(MODEL, GDP[:12], train=4, window="rolling")
    assert any("no window could be fitted, so there are no forecasts: too few" in str(each.message) for each in caught)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_a_bound_that_chooses_the_sign_of_a_factor_keeps_the_maximum():
    rng = np.random.default_rng(0)
    factor = -2.5 * (np.arange(250) % 60 < 10) + rng.normal(size=250)
    y = factor[:, None] * [0.8, -0.7, -0.8] + 0.6 * rng.normal(size=(250, 3))
    model = rj.RegimeModel(rj.DynamicFactor(error_lags=0), rj.Markov(2))
    truth = {"intercept": [-2.5, 0.0], "loading": [0.8, -0.7, -0.8], "level": [0.0] * 3, "sigma": [0.6] * 3}
    fit = rj.fit(model, y, bounds={"loading": ([0.0, np.nan, np.nan], np.nan)}, starts=4)
    assert fit.loglikelihood >= model.loglikelihood(truth | {"transition": [[0.9, 0.1], [0.02, 0.98]]}, y)
