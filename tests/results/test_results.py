"""Conventions, forecasts' labels, diagnostics, tables and plots."""

import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import regimejax as rj

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
PARAMS = {
    "intercept": np.array([0.7, -0.5]),
    "sigma": np.array([1.0, 3.0]),
    "transition": np.array([[0.95, 0.05], [0.2, 0.8]]),
}
LAGGED = rj.RegimeModel(rj.Regression(2), rj.Markov(2, (1.0, 0.0)))
WITH_LAGS = PARAMS | {"ar": np.array([[0.5, 0.1], [0.2, 0.0]])}
Y = 2 * np.random.default_rng(0).normal(size=40)
MONTHS = pd.date_range("2000-01-01", periods=40, freq="MS")


def test_rows_of_the_transition_matrix_are_moves_from_a_regime():
    result = MODEL.filter(PARAMS, Y)
    assert_allclose(result.predicted[1:], result.filtered[:-1] @ PARAMS["transition"])
    assert_allclose(result.predicted[0], [0.8, 0.2])


def test_lags_keep_their_rows_and_initial_describes_row_zero():
    y = np.where(np.arange(40) == 20, np.nan, Y)
    fit = rj.evaluate(LAGGED, WITH_LAGS, y)
    assert np.flatnonzero(fit.contributions == 0).tolist() == [0, 1, 20, 21, 22]
    assert fit.nobs == 35
    assert_allclose(fit.predicted[:3], [np.linalg.matrix_power(PARAMS["transition"], t)[0] for t in range(3)])
    assert np.flatnonzero(fit.predictions.isna()).tolist() == [0, 1, 21, 22]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [({}, "float64 True"), ({"JAX_ENABLE_X64": "0", "XLA_FLAGS": "--xla_backend_extra_options=a=1"}, "float32 False")],
)
@pytest.mark.slow
def test_import_sets_double_precision_and_one_flag_unless_the_user_has(settings, expected):
    code = (
        "import os, sys, regimejax, jax; assert not {'matplotlib', 'numpyro', 'arviz'} & set(sys.modules);"
        "print(jax.dtypes.canonicalize_dtype(float), 'small_while' in os.environ['XLA_FLAGS'])"
    )
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"} | settings
    assert (
        subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True).stdout.strip()
        == expected
    )


def test_the_filter_compiles_to_fused_loops():
    assert "xla_cpu_small_call" in jax.jit(jax.grad(MODEL.loglikelihood)).lower(PARAMS, Y).compile().as_text()


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (MONTHS, pd.Timestamp("2003-05-01")),
        (
            pd.DatetimeIndex(pd.date_range("2000-01-31", periods=41, freq="ME").delete(35).to_numpy()),
            pd.Timestamp("2003-06-30"),
        ),
        (pd.bdate_range(end="2024-03-08", periods=41).delete(30), pd.Timestamp("2024-03-11")),
        (pd.period_range("1990Q1", periods=40, freq="Q"), pd.Period("2000Q1")),
        (pd.Index(np.arange(1900, 2100, 5)), 2100),
        (pd.Index([f"row {i}" for i in range(40)]), 1),
    ],
)
def test_forecasts_continue_the_index(index, following):
    assert rj.evaluate(MODEL, PARAMS, pd.Series(Y, index)).forecast(2).mean.index[0] == following


def test_risk_measures_equal_those_of_the_mixture():
    fit = rj.evaluate(MODEL, PARAMS, Y)
    forecast = fit.forecast(3)
    weights = fit.filtered.iloc[-1] @ np.linalg.matrix_power(PARAMS["transition"], 3)
    law = stats.norm(PARAMS["intercept"], PARAMS["sigma"])
    limit = -forecast.value_at_risk(0.01).iloc[-1]
    assert_allclose(weights @ law.cdf(limit), 0.01)
    tails = [
        stats.norm.expect(loc=m, scale=s, ub=limit) for m, s in zip(PARAMS["intercept"], PARAMS["sigma"], strict=True)
    ]
    assert_allclose(forecast.expected_shortfall(0.99).iloc[-1], -weights @ tails / 0.01)
    assert forecast.simulated == ()
    assert len(forecast.plot().axes[0].collections) == 3


def test_a_forecast_bridges_missing_last_rows():
    whole = rj.evaluate(LAGGED, WITH_LAGS, Y[:38]).forecast(5)
    bridged = rj.evaluate(LAGGED, WITH_LAGS, np.r_[Y[:38], np.nan, np.nan]).forecast(3)
    pd.testing.assert_frame_equal(bridged.table(), whole.table()[2:])
    with pytest.warns(rj.FitWarning, match="ignores later values"):
        rj.evaluate(LAGGED, WITH_LAGS, np.r_[Y[:38], np.nan, 1.0]).forecast(3)


def test_update_takes_one_number_and_checks_its_dates(compilations):
    fit = rj.evaluate(MODEL, PARAMS, pd.Series(Y, MONTHS)).update(0.5)
    with compilations() as seen:
        later = fit.update(pd.Series([1.0], pd.DatetimeIndex(["2003-06-01"]))).update([2.0])
        assert later.filtered.index[-1] == pd.Timestamp("2003-07-01")
    assert seen == []
    assert_allclose(later.smoothed, rj.evaluate(MODEL, PARAMS, np.r_[Y, 0.5, 1.0, 2.0]).smoothed)
    with pytest.raises(ValueError, match="must follow the sample"):
        fit.update(pd.Series(Y, MONTHS)[-2:])
    with pytest.raises(ValueError, match="without x"):
        fit.update(1.0, x=1.0)


def test_future_regressors_are_asked_for_and_matched_by_name():
    x = pd.DataFrame({"a": Y[::-1], "b": Y**2})
    fit = rj.evaluate(MODEL, PARAMS | {"coef": np.array([[1.0, 0.0], [1.0, 0.0]])}, pd.Series(Y), x)
    with pytest.raises(ValueError, match=r"pass x with 3 rows.*'a', 'b'"):
        fit.forecast(3)
    zero, one = (fit.forecast(1, pd.DataFrame({"b": [9.0], "a": [a]})).mean.iloc[0] for a in (0.0, 1.0))
    assert_allclose(one - zero, 1)


def test_episodes():
    y = pd.Series(np.where((np.arange(40) >= 10) & (np.arange(40) < 14), 9.0, 0.7), MONTHS)
    table = rj.evaluate(MODEL, PARAMS, y).episodes()
    assert table[["regime", "periods"]].to_numpy().tolist() == [[0, 10], [1, 4], [0, 26]]
    assert (table.loc[1, "start"], table.loc[1, "end"]) == (MONTHS[10], MONTHS[13])


def test_diagnostics_equal_scipy_and_statsmodels():
    fit = rj.evaluate(MODEL, PARAMS, Y)
    assert_allclose(
        fit.pit, (fit.predicted * stats.norm.cdf(Y[:, None], PARAMS["intercept"], PARAMS["sigma"])).sum(axis=1)
    )
    scores, table = stats.norm.ppf(fit.pit), fit.diagnostics(5)
    assert_allclose(table.iloc[0], stats.jarque_bera(scores))
    assert_allclose(table.iloc[2:], [acorr_ljungbox(values, [5]).iloc[0] for values in (scores, scores**2)])
    assert len(fit.plot_diagnostics().axes) == 4


def test_names_stay_text_in_every_format(tmp_path):
    name = r"<b>&_%$\input{x}$"
    fit = rj.evaluate(
        MODEL, PARAMS | {"coef": np.zeros((2, 1))}, pd.Series(Y, name=name), pd.Series(Y[::-1], name=name)
    )
    for summary in (fit.summary(), rj.table({name: fit})):
        assert name in summary
        assert "&lt;b&gt;&amp;" in summary._repr_html_()
        assert name not in summary.to_html()
        assert r"\input" not in summary.to_latex()
        assert r"\&\_\%\$" in summary.to_latex()
    fit.plot(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def test_table_of_several_fits():
    fits = {"plain": rj.evaluate(MODEL, PARAMS, Y), "lags": rj.evaluate(LAGGED, WITH_LAGS, Y)}
    frame = rj.table(fits).to_frame()
    assert frame.loc["ar[0, L1]", ("lags", "estimate")] == 0.5
    assert np.isnan(frame.loc["ar[0, L1]", ("plain", "estimate")])


def test_an_overlay_is_matched_by_date():
    fit = rj.evaluate(MODEL, PARAMS, pd.Series(Y, MONTHS))
    marks = pd.Series([0, 1, 0, 0, 1, 0], pd.period_range("1999Q4", periods=6, freq="Q"), name="recession")
    (shading,) = fit.plot(overlay=marks).axes[-1].collections
    assert (shading.get_label(), len(shading.get_paths())) == ("recession", 2)
    with pytest.raises(ValueError, match="zeros and ones"):
        fit.plot(overlay=Y)


def test_new_rows_may_not_skip_periods_or_run_backwards():
    x = pd.DataFrame({"a": np.arange(46.0)}, pd.date_range("2000-01-01", periods=46, freq="MS"))
    fit = rj.evaluate(MODEL, PARAMS | {"coef": np.zeros((2, 1))}, pd.Series(Y, MONTHS), x[:40])
    assert fit.update(0.3, x.iloc[40]).filtered.index[-1] == fit.forecast(2, x[40:42]).mean.index[0] == x.index[40]
    with pytest.raises(ValueError, match="not the forecast's, which are 2003-05-01"):
        fit.forecast(2, x[42:44])
    with pytest.raises(ValueError, match="missing before 2003-07-01"):
        fit.update(0.3, x.iloc[42])
    with pytest.raises(ValueError, match="not sorted"):
        fit.forecast(2, x[40:42][::-1])


def test_simulation_maps_over_covariates():
    params, keys = PARAMS | {"coef": np.ones((2, 1))}, jax.random.split(jax.random.key(0), 2)
    drawn = jax.vmap(lambda key, x: MODEL.simulate(params, key, 20, x).y)(keys, Y.reshape(2, 20))
    assert_allclose(drawn[1], MODEL.simulate(params, keys[1], 20, Y[20:]).y)


def test_the_plot_shows_the_regime_that_an_overlay_matches():
    fit = rj.evaluate(MODEL, PARAMS, Y)
    for options, label in (({}, "regime 1"), ({"regime": 0}, "regime 0"), ({"overlay": fit.regimes == 0}, "regime 0")):
        assert [line.get_label() for line in fit.plot(**options).axes[-1].lines] == [label]
