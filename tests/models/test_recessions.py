"""The fading outlier and the rebound, against sums over paths, and the outlier's date through every verb."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from cases import BY_NAME, COMOVING, MATRIX
from numpy.testing import assert_allclose
from scipy import stats

import regimejax as rj

pytestmark = pytest.mark.filterwarnings("ignore::regimejax.FitWarning")

JUMP = {"outlier_size": 9.0, "outlier_decay": 0.6}
PLAIN = {"intercept": [-2.0, 1.0], "sigma": [1.0, 0.7], "transition": MATRIX}
QUARTERS = pd.period_range("1990Q1", periods=140, freq="Q")


def model(outlier, **settings):
    return rj.RegimeModel(rj.Regression(outlier=outlier, **settings), rj.Markov(2))


def scale(length, row, size=9.0):
    since = np.arange(length) - row
    return np.where(since < 0, 1.0, 1 + (size - 1) * 0.6 ** np.maximum(since, 0))


def growth():
    """2020Q2 is row 121."""
    return pd.Series(np.array(model(121).simulate(PLAIN | JUMP, jax.random.key(0), 140).y), QUARTERS)


@pytest.mark.slow_except("mean")
@pytest.mark.parametrize("form", ["mean", "intercept"])
def test_the_likelihood_is_the_sum_over_paths(form):
    y, params = np.random.default_rng(0).normal(size=7), PLAIN | JUMP | {"ar": [[0.4], [0.2]], "rebound": [0.5, 0.0]}
    p, start = {name: np.array(value) for name, value in params.items()}, oracles.stationary(MATRIX)

    def log_joint(path):
        regimes = path[2:]
        mean = p["intercept"][regimes] + p["rebound"][path[1:-1]] + p["rebound"][path[:-2]]
        errors = y[1:] - mean[1:] - p["ar"][regimes[1:], 0] * (y - mean * (form == "mean"))[:-1]
        sd = (p["sigma"][regimes] * scale(7, 3))[1:]
        return oracles.chain(start, np.array(MATRIX), path) + stats.norm.logpdf(errors, scale=sd).sum()

    total, smoothed, *_ = oracles.over_paths(2, 7, log_joint, presample=2)
    found = model(3, lags=1, form=form, rebound_lags=2).smooth(params, y)
    assert_allclose(found.loglikelihood, total, rtol=1e-12)
    assert_allclose(found.smoothed, smoothed, atol=1e-12)


@pytest.mark.slow
def test_a_var_and_a_garch_are_those_of_the_rescaled_series():
    y, factor = np.random.default_rng(0).normal(size=(30, 2)), scale(30, 11)
    y[12, 0] = np.nan
    var = {"intercept": np.zeros((2, 2)), "covariance": BY_NAME["outlier-var"].params["covariance"], "df": [5.0, 9.0]}
    garch = {"omega": [0.1, 0.5], "alpha": [[0.1], [0.2]], "beta": [0.8, 0.5]}
    for make, params, own in (
        (lambda row: rj.VAR(0, errors="t", outlier=row), var, y),
        (lambda row: rj.Regression(intercept=False, volatility=rj.GARCH(), outlier=row), garch, y[:, :1]),
    ):
        params = params | {"transition": MATRIX}
        found = rj.RegimeModel(make(11), rj.Markov(2)).loglikelihood(params | JUMP, own)
        plain = rj.RegimeModel(make(None), rj.Markov(2)).loglikelihood(params, own / factor[:, None])
        assert_allclose(found, plain - np.log(factor) @ np.isfinite(own).sum(1), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 6])
def test_a_dynamic_factors_likelihood_is_that_of_one_normal_law(first):
    """A series that begins after the outlier cannot be taken out of the state."""
    y, sizes = np.random.default_rng(0).normal(size=(10, 3)), [4.0, 1.0, 20.0]
    y[:first, 2] = np.nan
    p = {name: np.array(value) for name, value in COMOVING.items()} | {"intercept": np.zeros(1)}
    covariance = np.kron(np.diag(scale(10, 4) ** 2), np.outer(p["loading"], p["loading"]))
    for series, (ar, sigma, size) in enumerate(zip(p["error_ar"][:, 0], p["sigma"], sizes, strict=True)):
        shocks, lags = sigma * scale(10, 4, size), np.subtract.outer(np.arange(10), np.arange(10))
        shocks[0] /= np.sqrt(1 - ar**2)
        responses = np.tril(ar ** np.abs(lags)) * shocks
        covariance[series::3, series::3] += responses @ responses.T
    expected = oracles.observed_normal(y.ravel(), np.tile(p["level"], 10), covariance)
    one = rj.RegimeModel(rj.DynamicFactor(error_lags=1, outlier=4), rj.Markov(1))
    params = p | JUMP | {"error_outlier_size": sizes, "transition": [[1.0]]}
    traced = jax.jit(lambda y: one.loglikelihood(params, y))(y)
    assert_allclose([one.loglikelihood(params, y), traced, one.filter(params, y).loglikelihood], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("date", "index"),
    [
        ("2020Q2", QUARTERS),
        ("2020Q2", QUARTERS.to_timestamp()),
        ("2020Q2", QUARTERS.to_timestamp(how="end").normalize()),
        ("2020Q2", QUARTERS.astype(str)),
        (pd.Timestamp("2020-04-01"), QUARTERS.to_timestamp()),
    ],
)
def test_a_date_is_found_within_before_and_after_a_sample(date, index):
    y = growth().set_axis(index)
    for first, stop in ((0, 140), (123, 140), (100, 119)):
        dated = rj.evaluate(model(date), PLAIN | JUMP, y.iloc[first:stop])
        counted = rj.evaluate(model(121 - first), PLAIN | JUMP, y.to_numpy()[first:stop])
        assert_allclose(dated.contributions, counted.contributions, rtol=1e-12)
        assert_allclose(dated.forecast(5).variance, counted.forecast(5).variance, rtol=1e-12)
    whole = rj.evaluate(model(date), PLAIN | JUMP, y.iloc[100:])
    assert_allclose(dated.update(y.iloc[119:]).filtered, whole.filtered, atol=1e-12)
    assert_allclose(dated.apply(y.iloc[100:]).loglikelihood, whole.loglikelihood, rtol=1e-12)


@pytest.mark.slow
def test_a_forecast_continues_the_fading():
    one = rj.RegimeModel(rj.Regression(lags=1, outlier="2020Q2"), rj.Markov(1))
    params = {"intercept": [0.0], "ar": [[0.5]], "sigma": [2.0], "transition": [[1.0]]} | JUMP
    expected = np.convolve(4 * scale(140, 121)[123:127] ** 2, 0.25 ** np.arange(4))[:4]
    assert_allclose(rj.evaluate(one, params, growth()[:123]).forecast(4).variance, expected)


@pytest.mark.slow
def test_each_sequence_and_each_of_many_series_finds_the_date_for_itself(tmp_path):
    y = growth()
    pieces = {"whole": y, "late": y[123:], "early": y[60:110]}
    fit = rj.evaluate(model("2020Q2"), PLAIN | JUMP, pd.concat(pieces, names=["firm", "date"]), groups="firm")
    apart = [rj.evaluate(fit.model, fit.params, each).loglikelihood for each in pieces.values()]
    assert_allclose(fit.contributions.groupby("firm", sort=False).sum(), apart)
    ragged = pd.DataFrame({"a": y, "b": y[30:]})
    for outlier in ("2020Q2", 121):
        fits = rj.fit_many(model(outlier), ragged, start=PLAIN | JUMP)
        fits["b"].save(tmp_path / "b")
        expected = rj.fit(model("2020Q2"), y[30:], start=PLAIN | JUMP).loglikelihood
        assert_allclose([fits["b"].loglikelihood, rj.load(tmp_path / "b").contributions.sum()], expected, rtol=1e-9)


@pytest.mark.slow
def test_windows_before_the_date_hold_its_parameters_and_later_ones_estimate_them():
    y = growth()[:127]
    test = rj.backtest(model("2020Q2"), y, train=119, window="rolling")
    sizes, decays = test.params["outlier_size"], test.params["outlier_decay"]
    assert (sizes[:3] == 1).all()
    assert (decays[:4] == 0).all()
    fit = rj.fit(model("2020Q2"), y[7:126])
    assert_allclose(test.windows["loglikelihood"].iloc[-1], fit.loglikelihood, rtol=1e-8)
    assert_allclose(test.filtered.iloc[-1], fit.update(y[126:]).filtered.iloc[-1], atol=1e-4)
    early, plain = rj.fit(model("2020Q2"), y[:119]), rj.fit(model(None), y[:119])
    assert_allclose([early.loglikelihood, early.nparams], [plain.loglikelihood, plain.nparams], rtol=1e-9)
    assert "unseen_outlier" in {each.code for each in early.warnings}
    assert rj.fit(model("2020Q2"), y[:119], fixed=JUMP).params["outlier_size"] == 9


@pytest.mark.slow
def test_the_bootstrap_and_the_ratio_test_keep_the_date():
    y = growth()
    y.iloc[121:123] = -25.0, 14.0
    fit, plain = (rj.fit(model(each, shared="sigma"), y) for each in ("2020Q2", None))
    assert rj.bootstrap(fit, 32).table().loc["outlier_size", "upper"] > fit.params["outlier_size"] > 10
    assert rj.likelihood_ratio(plain, fit, replications=19, starts=2).p_value == 0.05


def test_the_warning_of_a_regime_with_few_rows_names_both_remedies():
    y = np.random.default_rng(0).normal(size=100)
    y[50] = -30
    (warning,) = (each for each in rj.fit(model(None, shared="sigma"), y).warnings if each.code == "few_rows")
    assert "outlier=" in warning
    assert "exclude=" in warning


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: model("2020Q2").loglikelihood(PLAIN | JUMP, y), "sees no dates"),
        (lambda y: rj.fit(model("2020Q2"), y.to_numpy()), "no such row"),
        (lambda y: rj.fit(model("spring"), y), "no such row"),
        (lambda y: rj.fit(model("2020-05"), y.to_timestamp()), "no such row"),
        (lambda y: rj.fit(model(2020), y), "write '2020'"),
        (lambda y: model(["2020Q2"]), "one date"),
        (lambda y: model(3).loglikelihood(PLAIN | JUMP | {"outlier_size": 0.5}, y), "at least 1"),
        (lambda y: rj.Regression(intercept=False, rebound_lags=2), "needs an intercept"),
        (
            lambda y: rj.fit(rj.RegimeModel(rj.Regression(rebound_lags=2), rj.Independent(intercept=rj.Markov(2))), y),
            "rebound='intercept'",
        ),
    ],
)
def test_mistakes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(growth())


def test_a_rebound_keeps_the_recession_first_from_a_start_that_has_it_last():
    bouncing, truth = model(None, rebound_lags=2), PLAIN | {"rebound": [0.5, 0.0]}
    y = np.array(bouncing.simulate(truth, jax.random.key(0), 140).y)
    swapped = {"intercept": [2.0, -1.0], "rebound": [-0.5, 0.0], "sigma": [0.7, 1.0], "transition": np.flip(MATRIX)}
    assert_allclose(bouncing.loglikelihood(swapped, y), bouncing.loglikelihood(truth, y))
    one, other = (rj.fit(bouncing, y, start=start, starts=1, order="intercept").params for start in (truth, swapped))
    assert one["intercept"][0] < one["intercept"][1]
    for name in truth:
        assert_allclose(other[name], one[name], atol=1e-4)
