"""Portfolios that are held through a backtest."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import BY_NAME
from numpy.testing import assert_allclose
from scipy import stats

import regimejax as rj

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::regimejax.FitWarning")]
MODEL = rj.RegimeModel(rj.VAR(0, errors="t", shared="df"), rj.Markov(2))
OPTIONS = {"train": 260, "refit_every": 40, "starts": 2}


@pytest.fixture(scope="module")
def y():
    return pd.DataFrame(BY_NAME["var-t"].draw(340)["y"], pd.bdate_range("2020", periods=340), ["a", "b"])


@pytest.fixture(scope="module")
def tested(y):
    return rj.backtest(MODEL, y, **OPTIONS)


def test_a_period_has_the_portfolio_of_its_own_forecast(tested, y):
    estimates, held = tested.params.iloc[1], tested.portfolio("minimum-variance")
    fit = rj.fit(MODEL, y[:300], starts=2)
    assert_allclose(estimates, fit.table()["estimate"][estimates.index], rtol=1e-4, atol=1e-5)
    assert_allclose(tested.filtered[40:], fit.update(y[300:]).filtered[300:], atol=1e-4)
    forecast, day = fit.update(y[300:310]).forecast(1), y.index[310]
    assert_allclose(tested.prediction_covariance.loc[day], forecast.covariance, rtol=1e-4)
    own = forecast.portfolio("minimum-variance")
    assert_allclose(held.weights.loc[day], own.weights, rtol=1e-4)
    assert_allclose(
        [held.predictions[day], held.prediction_variance[day]], [own.mean.item(), own.variance.item()], 1e-3
    )
    for tail in ("lower", "upper"):
        assert_allclose(held.value_at_risk(0.01, tail)[day], own.value_at_risk(0.01, tail), rtol=1e-4)
        assert_allclose(held.expected_shortfall(0.01, tail)[day], own.expected_shortfall(0.01, tail), rtol=1e-4)


def test_a_rule_sees_only_the_rows_before_its_period(tested, y):
    changed = y.copy()
    changed.iloc[310:] *= -3
    one, other = (
        each.portfolio("minimum-variance").weights for each in (tested, rj.backtest(MODEL, changed, **OPTIONS))
    )
    assert_allclose(one[: y.index[310]], other[: y.index[310]], rtol=1e-9)
    assert not np.allclose(one.loc[y.index[311]], other.loc[y.index[311]])


def test_returns_turnover_and_drawdown_follow_their_definitions(tested, y):
    path = pd.DataFrame(np.random.default_rng(0).normal(size=y.shape), y.index, y.columns)
    path.iloc[270], path.iloc[271, 0] = 0.0, 0.0
    held, returns = tested.portfolio(path[["b", "a"]]), (path * y).sum(axis=1)[260:]
    assert_allclose(held.returns, returns)
    assert_allclose(held.turnover, path[260:].diff().abs().sum(axis=1))
    assert_allclose(held.drawdown, returns.cumsum().cummax().clip(lower=0) - returns.cumsum())
    assert_allclose(
        held.table().iloc[0], [80, returns.mean(), returns.std(), held.turnover.mean(), held.drawdown.max()]
    )
    assert held.value_at_risk().iloc[10] == 0 and np.isnan(held.pit.iloc[10])
    for tail, sign in (("lower", -1), ("upper", 1)):
        breaches = (sign * returns > held.value_at_risk(0.2, tail)).sum()
        assert (held.coverage(0.2, tail)[["breaches", "periods"]] == [breaches, 79]).all(axis=None)
        assert len(held.plot(level=0.2, tail=tail).axes[0].lines[-1].get_xdata()) == breaches
    assert pickle.loads(pickle.dumps(held)).pit.equals(tested.portfolio(path[260:].to_numpy()).pit)


def test_a_short_position_in_one_series_has_that_series_upper_tail(tested):
    short, nearly = tested.portfolio({"b": -2.0}), tested.portfolio([1e-9, -2.0])
    for held in (short, nearly):
        assert_allclose(held.expected_shortfall(0.05), 2 * tested.expected_shortfall(0.05, "upper")["b"], rtol=1e-7)
        assert_allclose(held.pit, 1 - tested.pit["b"], atol=1e-7)
    assert_allclose(short.coverage(0.1)["statistic"], tested.coverage(0.1, "upper").loc["b", "statistic"], rtol=1e-7)


def test_each_forecaster_has_its_own_portfolio_in_each_sequence(y):
    long = y.assign(firm=np.repeat([1, 2], 170)).set_axis(y.index[:170].append(y.index[:170]))
    long.iloc[160, 0] = np.nan
    models = {"one": rj.RegimeModel(rj.VAR(0), rj.Markov(1)), "two": MODEL}
    test = rj.backtest(models, long, groups="firm", train=140, window="fixed", starts=2)
    held = test.portfolio("long-minimum-variance")
    assert list(held.returns) == list(held.table().index) == ["one", "two"]
    assert (held.turnover["one"] < 1e-12).all() and (held.turnover["two"].iloc[[0, 30]] == 0).all()
    assert held.returns.isna().sum().tolist() == [1, 1] and held.coverage(0.2)["periods"].eq(59).all()
    assert test.prediction_covariance["two"].shape == (120, 2) and test.params.loc["one", "df[all]"].isna().all()


def test_a_window_without_a_fit_has_no_weights(y):
    broken = y.copy()
    broken.iloc[:100, 1] = 1.0
    test = rj.backtest(MODEL, broken, train=100, refit_every=120, starts=2)
    held = test.portfolio("minimum-variance")
    for values in (held.weights["a"], held.returns, held.value_at_risk(), held.prediction_variance, test.filtered[0]):
        assert values.isna().tolist() == [True] * 120 + [False] * 120


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("best", "minimum-variance"),
        (np.ones((5, 2)), r"shape \(80, 2\)"),
        (pd.DataFrame({"a": [1.0]}), "lack a number at 2020-12-30"),
        (pd.DataFrame({"c": [1.0]}), r"name \['c'\]"),
        (lambda mean, covariance: [np.nan, 1], "finite number(.|\n)*2020-12-30"),
    ],
)
def test_bad_weights_are_refused(tested, weights, message):
    with pytest.raises(ValueError, match=message):
        tested.portfolio(weights)


@pytest.mark.exhaustive
def test_the_ranks_of_a_rules_returns_are_uniform_under_the_true_model():
    case = BY_NAME["correlations"]
    test = rj.backtest(case.model, case.draw(4100)["y"], train=100, window="fixed", fixed=case.params)
    held = test.portfolio("minimum-variance")
    assert stats.kstest(held.pit, "uniform").pvalue > 0.001
    assert held.table()["sd"].item() < test.portfolio("equal").table()["sd"].item()
    for tail in ("lower", "upper"):
        assert (held.coverage(0.01, tail)["simulated_p_value"] > 0.001).all()
