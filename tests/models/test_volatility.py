"""The variance recursions, against the arch package, a sum over paths and simulation."""

import itertools

import jax
import numpy as np
import oracles
import pytest
from arch import arch_model
from arch.data import sp500
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import regimejax as rj
from regimejax.estimation.problem import Problem
from regimejax.parameters.validity import checked_params
from regimejax.parts import ErrorLaw
from regimejax.parts.catalogue import choices
from regimejax.parts.data import as_data

RETURNS = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()[:1500]
MATRIX = np.array([[0.9, 0.1], [0.3, 0.7]])
KINDS = {"GJR": rj.GJR, "EGARCH": rj.EGARCH, "TGARCH": rj.TGARCH}
ARCHS = {
    "GJR": {"o": 1},
    "EGARCH": {"vol": "EGARCH", "o": 1},
    "TGARCH": {"o": 1, "power": 1.0},
    "ARCH": {"p": 2, "q": 0},
}
WEIGHTS = {
    "GJR": {"omega": [0.1, 0.5], "alpha": [[0.05], [0.2]], "gamma": [0.2, -0.1], "beta": [0.7, 0.6]},
    "EGARCH": {"omega": [-0.1, 0.3], "alpha": [[0.2], [0.1]], "gamma": [-0.1, 0.05], "beta": [0.9, -0.3]},
    "TGARCH": {"omega": [0.1, 0.5], "alpha": [[0.05], [0.2]], "gamma": [0.2, 0.1], "beta": [0.7, 0.6]},
}


def model_of(volatility, regimes=1, **settings):
    return rj.RegimeModel(rj.Regression(volatility=volatility, **settings), rj.Markov(regimes))


def from_arch(name, values):
    """The arch package's TGARCH has the weight on any shock, and then what a fall adds."""
    params = {"omega": [values["omega"]], "alpha": [values.filter(like="alpha").tolist()], "transition": [[1.0]]}
    if name != "ARCH":
        gamma = values["gamma[1]"] + (values["alpha[1]"] if name == "TGARCH" else 0.0)
        params |= {"gamma": [gamma], "beta": [values["beta[1]"]]}
    return params | ({"df": [values["nu"]]} if "nu" in values else {})


@pytest.mark.slow_except("GJR")
@pytest.mark.filterwarnings("ignore:on a boundary")
@pytest.mark.parametrize("name", ARCHS)
def test_one_regime_equals_the_arch_package(name):
    errors = "normal" if name == "EGARCH" else "t"  # its EGARCH centres every law as if it were normal
    theirs = arch_model(RETURNS, mean="Zero", dist=errors, **ARCHS[name]).fit(disp="off", tol=1e-10)
    volatility = rj.ARCH(2, start="sample") if name == "ARCH" else KINDS[name](start="sample")
    model = model_of(volatility, intercept=False, errors=errors)
    params = from_arch(name, theirs.params)
    same = rj.evaluate(model, params | {"alpha": np.maximum(params["alpha"], 0.0)}, RETURNS)
    assert_allclose(same.loglikelihood, theirs.loglikelihood, atol=1e-6)
    assert_allclose(same.volatility, theirs.conditional_volatility, rtol=1e-7)
    steps = 5 if name in ("GJR", "ARCH") else 1
    assert_allclose(same.forecast(steps).variance, theirs.forecast(horizon=steps).variance.iloc[-1], rtol=1e-7)
    fit = rj.fit(model, RETURNS, starts=1)
    assert fit.converged
    assert_allclose(fit.loglikelihood, theirs.loglikelihood, atol=1e-3)


@pytest.mark.slow
def test_standard_errors_at_slight_corners_agree_with_the_arch_package():
    truth = {
        "intercept": [0.1],
        "omega": [0.01],
        "alpha": [[0.2]],
        "gamma": [-0.1],
        "beta": [0.9],
        "transition": [[1.0]],
    }
    y = np.asarray(model_of(rj.EGARCH(), errors="t").simulate(truth | {"df": [5.0]}, jax.random.key(0), 3000).y)
    for ours, theirs in (("hessian", "classic"), ("sandwich", "robust")):
        found = rj.fit(model_of(rj.EGARCH("sample")), y, starts=1, covariance=ours).standard_errors
        expected = arch_model(y, vol="EGARCH", o=1).fit(disp="off", cov_type=theirs).std_err
        # Its differences may straddle a corner in the mean, so only the other four are compared.
        assert_allclose([found[name].item() for name in ("omega", "alpha", "gamma", "beta")], expected[1:], rtol=0.05)


def scales(name, params, residuals, regime, density):
    """A regime's standard deviation in each row, with expected impacts for the residuals that are missing."""
    w, a, g, b = (np.ravel(params[each])[regime] for each in ("omega", "alpha", "gamma", "beta"))
    n1, n2 = (integrate.quad(lambda z, n=n: z**n * density(z), -np.inf, 0)[0] for n in (1, 2))
    mean = {"GJR": a + g * n2, "EGARCH": 0.0, "TGARCH": -(a + g) * n1}[name]
    level, found = w / (1 - mean - b), []
    for e in residuals:
        found.append({"GJR": abs(level) ** 0.5, "EGARCH": np.exp(level / 2), "TGARCH": level}[name])
        z = e / found[-1]
        impact = {
            "GJR": (a + g * (e < 0)) * e**2,
            "EGARCH": a * (abs(z) + 2 * n1) + g * z,
            "TGARCH": a * max(e, 0) - g * min(e, 0),
        }[name]
        level = w + (mean * level if np.isnan(e) else impact) + b * level
    return found


@pytest.mark.slow_except("TGARCH")
@pytest.mark.parametrize("name", KINDS)
def test_two_regimes_equal_the_sum_over_paths(name):
    y, x = np.array([0.3, -1.2, 2.5, np.nan, -0.4, 0.9, -2.0, 0.1]), np.arange(8.0)[:, None] / 8
    params = WEIGHTS[name] | {"intercept": [0.2, -0.5], "coef": [[0.3], [0.1]], "ar": [[0.2], [-0.1]]}
    params = jax.tree.map(
        np.array, params | {"skew": [0.7, 1.4], "transition": MATRIX}, is_leaf=lambda a: type(a) is list
    )
    model, law = model_of(KINDS[name](), 2, lags=1, errors="skew-normal"), choices(ErrorLaw)["skew-normal"]()
    log_densities = []
    for k in range(2):
        mode = 2 / np.sqrt(2 * np.pi) * (params["skew"][k] - 1 / params["skew"][k])
        sd = np.sqrt(params["skew"][k] ** 2 + params["skew"][k] ** -2 - 1 - mode**2)

        def density(z, skew=params["skew"][k], mode=mode, sd=sd):
            u = sd * z + mode
            return 2 * sd / (skew + 1 / skew) * stats.norm.pdf(u * np.where(u < 0, skew, 1 / skew))

        assert_allclose(np.exp(law.log_density({"skew": params["skew"][k]}, 0.4)), density(0.4))
        residuals = oracles.regression_residuals(model.observation, params, y, x, [k] * 8)
        scale = np.array(scales(name, params, residuals, k, density))
        log_densities.append(np.nan_to_num(np.log(density(residuals / scale) / scale)))

    def log_joint(path):
        return oracles.chain(oracles.stationary(MATRIX), MATRIX, path) + np.array(log_densities)[path, range(8)].sum()

    total, smoothed, _, _ = oracles.over_paths(2, 8, log_joint)
    result = model.smooth(params, y, x)
    assert_allclose(result.loglikelihood, total, rtol=1e-8)
    assert_allclose(result.smoothed, smoothed, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_endogenous_transitions_without_feedback_equal_markov(name):
    own, y = WEIGHTS[name] | {"intercept": [0.2, -0.5]}, RETURNS[:60]
    observation = rj.Regression(volatility=KINDS[name]("sample"))
    expected = rj.RegimeModel(observation, rj.Markov(2)).loglikelihood(own | {"transition": [[0.5, 0.5]] * 2}, y)
    for transition, moves in (
        (rj.ShockDriven(), {"latent_intercept": [0.0, 0.0], "rho": [[0.0]] * 2}),
        (rj.LatentFactor(), {"persistence": 0.0, "threshold": 0.0, "rho": 0.0}),
    ):
        assert_allclose(rj.RegimeModel(observation, transition).loglikelihood(own | moves, y), expected, atol=1e-4)


@pytest.mark.slow
def test_gjr_has_exact_variances_under_a_common_mean():
    model = model_of(rj.GJR(), 2, errors="skew-normal", shared="intercept")
    params = WEIGHTS["GJR"] | {"intercept": [0.5, 0.5], "skew": [0.5, 1.6], "transition": MATRIX}
    fit = rj.evaluate(model, params, RETURNS[:50])
    forecast, keys = fit.forecast(6), jax.random.split(jax.random.key(0), 100_000)
    assert "moments" not in forecast.cumulative().simulated
    drawn = np.asarray(jax.vmap(lambda key: model.simulate(fit.params, key, 6, state=fit.state).y)(keys)) - 0.5
    for squares, variance in ((drawn**2, forecast.variance), (drawn.cumsum(1) ** 2, forecast.cumulative().variance)):
        assert (np.abs(squares.mean(0) - variance) < 4 * stats.sem(squares)).all()


EXPLOSIVE = {"omega": [0.3, 1.0], "alpha": [[0.1], [1.6]], "transition": [[0.97, 0.03], [0.5, 0.5]]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a small sample")
def test_an_explosive_regime_in_a_stationary_chain_is_estimated():
    model = model_of(rj.ARCH(1, start="sample"), 2, intercept=False)
    y = np.asarray(model.simulate(EXPLOSIVE, jax.random.key(0), 4200).y)  # which is padded with 920 rows
    fit = rj.fit(model, y)
    assert fit.converged
    for name, truth in EXPLOSIVE.items():
        assert (np.abs(fit.params[name] - truth) < 4 * fit.standard_errors[name]).all(), name
    with pytest.raises(ValueError, match="start='sample'"):
        model_of(rj.ARCH(1), 2, intercept=False).loglikelihood(EXPLOSIVE, y)


def test_the_sample_start_sees_only_the_first_75_observations():
    model = model_of(rj.ARCH(1, start="sample"), 2, intercept=False)
    y = np.r_[np.full(3, np.nan), RETURNS[:90]]
    whole = model.filter(EXPLOSIVE, y).contributions
    for row, is_seen in ((77, True), (78, False)):
        changed = model.filter(EXPLOSIVE, np.where(np.arange(93) == row, 5.0, y)).contributions
        assert (changed[3] != whole[3]) == is_seen
    assert_allclose(model.filter(EXPLOSIVE, y[3:]).contributions, whole[3:], rtol=1e-12)
    for cut in (70, 85):
        assert_allclose(rj.evaluate(model, EXPLOSIVE, y[:cut]).update(y[cut:]).contributions, whole, rtol=1e-12)
    with pytest.raises(ValueError, match="would see the periods that it forecasts"):
        rj.backtest(model, y, train=60, window="fixed")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("GJR", {"gamma": [0.6, 0.0]}, r"alpha \+ gamma E\[z\^2; z < 0\] \+ beta must be below one"),
        ("GJR", {"gamma": [-0.1, 0.0]}, r"alpha \+ gamma cannot be negative"),
        ("TGARCH", {"beta": [0.95, 0.5]}, "must be below one.*start='sample'"),
        ("TGARCH", {"gamma": [-0.01, 0.0]}, "cannot be negative"),
        ("EGARCH", {"beta": [1.0, 0.5]}, "strictly between -1 and 1"),
    ],
)
def test_parameters_out_of_range_are_refused(name, change, message):
    model = model_of(KINDS[name](), 2, intercept=False)
    with pytest.raises(ValueError, match=message):
        model.loglikelihood(WEIGHTS[name] | change | {"transition": MATRIX}, RETURNS[:20])
    with pytest.raises(ValueError, match=message):
        rj.fit(model, RETURNS, fixed=WEIGHTS[name] | change)


def test_stationarity_depends_on_the_skew():
    model = model_of(rj.GJR(), intercept=False, errors="skew-normal")
    params = {"omega": [0.1], "alpha": [[0.0]], "gamma": [0.38], "beta": [0.8], "transition": [[1.0]]}
    engine = Problem.of(model, as_data(RETURNS, None, None), None).engine
    assert checked_params(engine.declarations, params | {"skew": [2.0]})
    with pytest.raises(ValueError, match="below one"):
        checked_params(engine.declarations, params | {"skew": [0.5]})


RESTRICTIONS = [
    {},
    {"fixed": {"beta": [0.9, np.nan]}},
    {"fixed": {"gamma": [0.3, np.nan], "alpha": [[np.nan], [0.2]]}},
    {"bounds": {"gamma": (0.05, 0.3), "beta": (0.6, np.nan)}},
]
DESIGNS = list(itertools.product((rj.GJR, rj.TGARCH), ("unconditional", "sample"), ("t", "skew-ged"), ((), "gamma")))


@given(st.sampled_from(DESIGNS), st.sampled_from(RESTRICTIONS), st.integers(0, 10**6))
def test_every_vector_gives_valid_weights_and_comes_back(design, options, seed):
    kind, start, errors, shared = design
    model = model_of(kind(start), 2, errors=errors, shared=shared)
    problem = Problem.of(model, as_data(RETURNS[:50], None, None), options.get("fixed"), bounds=options.get("bounds"))
    params = problem.params(np.random.default_rng(seed).uniform(0.1, 1.2, problem.parameterization.size))
    checked_params(problem.engine.declarations, params)
    again = problem.params(problem.parameterization.pack(params, problem.constants, inward=False))
    for name, value in params.items():
        assert_allclose(again[name], value, rtol=1e-7, atol=1e-9, err_msg=name)
    for name, (low, high) in options.get("bounds", {}).items():
        assert not ((params[name] < low - 1e-12) | (params[name] > high + 1e-12)).any()


@pytest.mark.slow
def test_egarch_with_t_errors_has_no_later_moments():
    params = WEIGHTS["EGARCH"] | {"df": [8.0, 8.0], "transition": MATRIX}
    fit = rj.evaluate(model_of(rj.EGARCH(), 2, intercept=False, errors="t"), params, RETURNS[:50])
    with pytest.warns(rj.FitWarning, match="variance is infinite"):
        forecast = fit.forecast(3)
    with pytest.warns(rj.FitWarning, match="shortfall is infinite"):
        shortfall = forecast.cumulative().expected_shortfall()
    assert np.isinf(forecast.variance).tolist() == np.isinf(shortfall).tolist() == [False, True, True]
    assert np.isfinite(forecast.cumulative().value_at_risk()).all()


@pytest.mark.slow
def test_an_overflow_is_reported():
    model = model_of(rj.ARCH(1, start="sample"), intercept=False)
    params = {"omega": [1.0], "alpha": [[1e12]], "transition": [[1.0]]}
    with pytest.warns(rj.FitWarning, match="overflowed"):
        model.simulate(params, jax.random.key(0), 64)
    with pytest.warns(rj.FitWarning):
        forecast = rj.evaluate(model, params, RETURNS[:50]).forecast(40, draws=100)
    assert not forecast.variance.isna().any()
    with pytest.raises(ValueError, match="overflowed"):
        forecast.quantile(0.1)


@pytest.mark.filterwarnings("ignore:on a boundary")
@pytest.mark.exhaustive
def test_leverage_and_skew_are_ordinary_restrictions():
    small, large = model_of(rj.GARCH(), errors="t"), model_of(rj.GJR(), errors="skew-t")
    test = rj.likelihood_ratio(rj.fit(small, RETURNS), rj.fit(large, RETURNS))
    assert test.distribution == "chi-squared(2)"


@pytest.mark.slow
@pytest.mark.users_flags  # its long chains repay optimisation
# In decimals, EGARCH's omega and beta lie on a curved ridge, along which the chains mix slowly and rightly say so.
@pytest.mark.filterwarnings("ignore:the effective sample size", "ignore:R-hat exceeds", "ignore:.* diverged")
@pytest.mark.filterwarnings("ignore:on a boundary")
@pytest.mark.parametrize(("name", "start"), [("EGARCH", "unconditional"), ("TGARCH", "sample")])
def test_units_change_nothing_and_the_posterior_surrounds_the_fit(name, start):
    model = model_of(KINDS[name](start), intercept=False)
    fit, small = rj.fit(model, RETURNS), rj.fit(model, RETURNS / 100)
    assert_allclose(small.loglikelihood - len(RETURNS) * np.log(100), fit.loglikelihood, atol=1e-4)
    draws = rj.sample_posterior(model, RETURNS / 100, chains=2, draws=4000).samples
    for each in ("gamma", "beta"):
        assert abs(draws[each].mean() - fit.params[each].item()) < 2 * draws[each].std()


def test_the_plot_shows_the_volatility(tmp_path):
    fit = rj.evaluate(model_of(rj.ARCH(1, start="sample"), 2, intercept=False), EXPLOSIVE, RETURNS[:90])
    panel = fit.plot(tmp_path / "fit.png").axes[1]
    assert "volatility" in panel.get_ylabel()
    assert_allclose(panel.lines[0].get_ydata() ** 2, fit.prediction_variance)
