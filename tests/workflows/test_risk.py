"""Sums over periods and series, and backtests of the value at risk."""

import concurrent.futures
import json
import multiprocessing
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import BY_NAME, SAVED
from numpy.testing import assert_allclose
from own_parts import BareCounts, Counts
from scipy import stats

import regimejax as rj
from regimejax.cli import main
from regimejax.hypotheses.coverage import coverage_tests
from regimejax.workflows.backtest.windows import Forecaster

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
Y = rj.gdp_growth()
OPTIONS = {"train": 130, "refit_every": 24, "starts": 2}
pytestmark = pytest.mark.filterwarnings("ignore:breaches are too few", "ignore:a small sample", "ignore:on a boundary")


def assert_is_normal(forecast, mean, variance, draws=20_000):
    sd = np.sqrt(variance)
    assert_allclose(forecast.mean, mean, atol=1e-10)
    assert_allclose(forecast.variance, variance, rtol=1e-10)
    # The standard errors of a 5% quantile and of the mean below it are 2.11 and 2.47 over the root of the draws.
    assert (np.abs(forecast.value_at_risk(0.05) - (1.644854 * sd - mean)) < 4 * 2.11 * sd / np.sqrt(draws)).all()
    assert (np.abs(forecast.expected_shortfall(0.05) - (2.062713 * sd - mean)) < 4 * 2.47 * sd / np.sqrt(draws)).all()


def test_the_sum_of_an_autoregression_has_its_known_law():
    params = {"intercept": [0.5], "ar": [[0.6]], "sigma": [2.0], "transition": [[1.0]]}
    forecast = rj.evaluate(rj.RegimeModel(rj.Regression(lags=1), rj.Markov(1)), params, Y).forecast(4)
    total = forecast.cumulative()
    assert_is_normal(total, forecast.mean.cumsum(), 4 * np.cumsum(np.cumsum(0.6 ** np.arange(4)) ** 2))
    assert total.quantile(0.01).iloc[0] == forecast.quantile(0.01).iloc[0]
    assert total.simulated == ("quantiles",)
    assert total.plot().axes[0].lines[0].get_ydata()[-1] == 0


def test_a_portfolio_has_its_known_law():
    covariance, weights = np.array([[1.0, -0.8], [-0.8, 4.0]]), np.array([0.7, -0.3])
    params = {"intercept": [[1.0, -2.0]], "covariance": [covariance], "transition": [[1.0]]}
    data = pd.DataFrame({"a": Y, "b": Y.to_numpy()[::-1]})
    forecast = rj.evaluate(rj.RegimeModel(rj.VAR(0), rj.Markov(1)), params, data).forecast(3)
    one, periods = forecast.portfolio(weights), np.arange(1, 4)
    assert_is_normal(one, np.full(3, 1.3), np.full(3, weights @ covariance @ weights))
    assert_is_normal(one.cumulative(), 1.3 * periods, periods * (weights @ covariance @ weights))
    assert one.table().equals(forecast.portfolio({"b": -0.3, "a": 0.7}).table())
    assert_allclose(forecast.cumulative().portfolio(weights).quantile(0.1), one.cumulative().quantile(0.1))
    for bad in ([1.0], [0, 0], [1, np.nan], {"c": 1}, "ab"):
        with pytest.raises(ValueError, match="weights"):
            forecast.portfolio(bad)


@pytest.fixture(scope="module")
def tested():
    return rj.backtest(MODEL, Y, **OPTIONS)


@pytest.mark.slow
def test_each_period_has_the_forecast_of_its_own_window(tested):
    for row, end in ((130, 130), (160, 154), (201, 178)):
        fit = rj.evaluate(MODEL, rj.fit(MODEL, Y[:end]).params, Y[:row])
        forecast, date = fit.forecast(1), Y.index[row]
        assert_allclose(tested.value_at_risk(0.99)[date], forecast.value_at_risk(0.01).iloc[0], rtol=1e-4)
        assert_allclose(tested.expected_shortfall(0.05)[date], forecast.expected_shortfall().iloc[0], rtol=1e-4)
        assert_allclose(tested.prediction_variance[date], forecast.variance.iloc[0], rtol=1e-4)
        assert_allclose(tested.pit[date], fit.update(Y[row : row + 1]).pit[date], atol=1e-4)
    assert ((Y[130:] < tested.quantile(0.3)) == (tested.pit < 0.3)).all()
    assert pickle.loads(pickle.dumps(tested)).pit.equals(tested.pit)


def test_coverage_and_its_plot_count_the_same_breaches(tested):
    count = (-Y[130:] > tested.value_at_risk(0.1)).sum()
    with pytest.warns(rj.FitWarning, match="read simulated_p_value"):
        assert (tested.coverage(0.1)["breaches"] == count).all()
    lines = tested.plot(level=0.1).axes[0].lines
    assert_allclose(lines[1].get_ydata(), tested.quantile(0.1))
    assert len(lines[2].get_ydata()) == count


def test_the_statistics_follow_their_definitions():
    rng, level = np.random.default_rng(0), 0.1
    sd = np.exp(np.sin(np.arange(600) / 20))
    y, quantile = sd * rng.standard_t(4, 600), stats.norm.ppf(level) * sd**0.5
    ranks, hits = stats.norm.cdf(y / sd**0.5), y < quantile
    table = coverage_tests(y, quantile, ranks, level)
    kupiec = 2 * (stats.binom.logpmf(hits.sum(), 600, hits.mean()) - stats.binom.logpmf(hits.sum(), 600, level))
    markov = stats.chi2_contingency(pd.crosstab(hits[:-1], hits[1:]), correction=False, lambda_=0).statistic
    design = np.column_stack([np.ones(596), quantile[4:], y[3:-1] ** 2, *(hits[4 - i : -i] for i in range(1, 5))])
    dynamic = (sm.OLS(hits[4:] - level, design).fit().fittedvalues ** 2).sum() / (level * (1 - level))
    depth = (hits * (level - ranks) / level).mean()
    shortfall = np.sqrt(600) * (depth - level / 2) / np.sqrt(level / 3 - level**2 / 4)
    assert_allclose(table["statistic"], [kupiec, markov, kupiec + markov, dynamic, shortfall])
    assert_allclose(table["p_value"].iloc[2:4], stats.chi2.sf([kupiec + markov, dynamic], [2, 7]))


@pytest.mark.parametrize("rank", [0.5, 1e-9])
def test_no_breach_and_nothing_but_breaches_give_numbers(rank):
    table = coverage_tests(np.full(250, stats.norm.ppf(rank)), np.full(250, -2.33), np.full(250, rank), 0.01)
    assert np.isfinite(table.to_numpy()).all()
    # With no breach, the counts that are at least as unlikely by the likelihood ratio are 0 and those from 7.
    exact = stats.binom.pmf(0, 250, 0.01) + stats.binom.sf(6, 250, 0.01) if rank == 0.5 else 0.0
    assert abs(table["simulated_p_value"].iloc[0] - exact) < 0.025


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
@pytest.mark.parametrize("name", ["var", "exact-latent", "shock-linear", "breaks", "untruncated"])
@pytest.mark.exhaustive_except("var", "shock", "latent")
def test_every_engine_gives_the_distributions_of_its_fit(name):
    case = BY_NAME["breaks" if name == "untruncated" else name]
    model, data = rj.MarkovBreaks(None) if name == "untruncated" else case.model, case.draw(56)
    data["y"][40] = np.nan
    test = rj.backtest({"a": model, "b": model}, **data, train=24, window="fixed", fixed=case.params)
    expected = np.reshape(rj.evaluate(model, case.params, **data).pit.to_numpy()[24:], (32, -1))
    assert_allclose(np.reshape(test.pit["b"].to_numpy(), (32, -1)), expected, atol=1e-4)
    below = np.reshape(data["y"][24:] < test.quantile(0.3)["a"].to_numpy(), (32, -1))
    assert (below == (expected < 0.3)).all()
    assert test.coverage(0.3).loc["b", "periods"].eq(np.isfinite(expected[:, 0]).sum()).all()


@pytest.mark.exhaustive
def test_counts_have_uniform_transforms_in_a_backtest():
    params = {"rate": [1.0, 4.0], "transition": [[0.9, 0.1], [0.2, 0.8]]}
    exact, drawn = (rj.RegimeModel(kind(), rj.Markov(2)) for kind in (Counts, BareCounts))
    y = np.asarray(exact.simulate(params, jax.random.key(0), 300).y)
    test = rj.backtest(exact, y, train=100, window="rolling", fixed=params, ols_windows=())
    assert stats.kstest(test.pit, "uniform").pvalue > 1e-3
    other = rj.backtest(drawn, y, train=100, window="fixed", fixed=params, ols_windows=())
    assert (np.abs(other.quantile(0.8) - test.quantile(0.8)) < 1e-6).mean() > 0.8


def assert_same(one, other):
    for name in ("loglikelihood", "probabilities", "windows"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name))
    assert_allclose(one.value_at_risk(), other.value_at_risk(), rtol=1e-6)


@pytest.mark.slow
def test_windows_that_share_the_lanes_equal_single_fits_however_they_are_run():
    truth = {"intercept": [0.7, -0.5], "sigma": [1.0, 3.0], "transition": [[0.9, 0.1], [0.15, 0.85]]}
    y = np.asarray(MODEL.simulate(truth, jax.random.key(0), 320).y)
    test, again = (rj.backtest(MODEL, y, train=250, window="rolling", workers=workers) for workers in (1, 3))
    pd.testing.assert_frame_equal(test.loglikelihood, again.loglikelihood, check_exact=True)
    for number in (0, 1, 32, 69):
        fit = rj.fit(MODEL, y[number : number + 250])
        assert_allclose(test.windows["loglikelihood"][number], fit.loglikelihood, rtol=1e-10)
        assert_allclose(test.probabilities.iloc[number], fit.forecast(1).probabilities.iloc[0], atol=1e-5)


def test_a_stopped_backtest_resumes(tested, tmp_path, monkeypatch):
    run, seen, path = Forecaster.run, [], tmp_path / "test"

    def stopping(self, numbers):
        seen.append(numbers)
        if seen == [[0], [1], [2]]:
            raise KeyboardInterrupt
        return run(self, numbers)

    monkeypatch.setattr(Forecaster, "run", stopping)
    with pytest.raises(KeyboardInterrupt):
        rj.backtest(MODEL, Y, **OPTIONS, checkpoint=path, workers=1)
    assert_same(rj.backtest(MODEL, Y, **OPTIONS, checkpoint=path), tested)
    assert seen == [[0], [1], [2], [2]]
    before = path.read_bytes()
    for y, change, name in ((Y + 1e-9, {}, "data"), (Y, {"refit_every": 12}, "refit_every"), (Y, {"seed": 1}, "seed")):
        with pytest.raises(ValueError, match=f"different backtest .other {name}"):
            rj.backtest(MODEL, y, **OPTIONS | change, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_format_still_resumes(tested, tmp_path, monkeypatch, version):
    (tmp_path / "old").write_bytes((SAVED / f"v{version}-markov.backtest").read_bytes())
    monkeypatch.delattr(Forecaster, "run")
    resumed = rj.backtest(MODEL, np.round(Y, 6), **OPTIONS, checkpoint=tmp_path / "old")
    assert_allclose(resumed.value_at_risk(), tested.value_at_risk(), rtol=1e-4)
    assert [each.code for each in resumed.warnings] == [each.code for each in tested.warnings]


@pytest.mark.slow
def test_other_processes_give_the_same_backtest(tested):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(rj.backtest(MODEL, Y, **OPTIONS, executor=pool), tested)


def test_the_command_equals_the_library(tested, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Y.to_csv("y.csv")
    files = "--csv a.csv --json a.json --plot a.png --checkpoint a.test"
    assert main(f"backtest y.csv --train 130 --refit-every 24 --starts 2 --level 0.1 {files}".split()) == 0
    assert "Kupiec" in capsys.readouterr().out
    assert_allclose(pd.read_csv("a.csv")["value_at_risk"], tested.value_at_risk(0.1), rtol=1e-6)
    found = json.loads((tmp_path / "a.json").read_text())["coverage"]
    assert_allclose([each["p_value"] for each in found], tested.coverage(0.1)["p_value"], rtol=1e-4)
    assert main(["backtest", "y.csv", "--train", "5000"]) == 2
    assert "train must be" in capsys.readouterr().err
