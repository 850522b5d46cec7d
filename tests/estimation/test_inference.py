"""The bootstrap, tests, comparisons and backtests."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from cases import BY_NAME
from numpy.testing import assert_allclose
from scipy import stats

import regimejax as rj
from regimejax.hypotheses import mixtures
from regimejax.results.estimates import basis_of
from regimejax.workflows.studies.sources import Parametric, Wild

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
ONE = rj.RegimeModel(rj.Regression(), rj.Markov(1))
TRUTH = {"intercept": [0.7, -0.5], "sigma": [1.0, 3.0], "transition": [[0.9, 0.1], [0.15, 0.85]]}


@pytest.fixture(scope="module")
def y():
    return np.asarray(MODEL.simulate(TRUTH, jax.random.key(0), 512).y)


@pytest.fixture(scope="module")
def fit(y):
    return rj.fit(MODEL, y)


def test_mixture_gives_the_published_critical_values():
    assert_allclose(
        [mixtures.critical_value(0.05, 0, q) for q in range(1, 6)], [2.71, 4.23, 5.44, 6.50, 7.48], atol=0.02
    )
    assert_allclose(
        [mixtures.critical_value(0.05, q, q) for q in range(1, 6)], [5.14, 8.02, 10.53, 12.87, 15.09], atol=0.02
    )


@pytest.mark.slow
def test_parametric_bootstrap_is_near_the_hessian(fit):
    result = rj.bootstrap(fit, 200)
    for name in ("intercept", "sigma"):
        # 200 refits measure a standard error to 5%.
        assert_allclose(result.standard_errors[name], fit.standard_errors[name], rtol=0.2)
    table = result.table()
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_wild_bootstrap_leaves_the_transitions_out(fit):
    with pytest.warns(rj.FitWarning, match="wild bootstrap keeps"):
        result = rj.bootstrap(fit, 39, kind="wild")
    assert np.isnan(result.standard_errors["transition"]).all()
    assert (result.standard_errors["intercept"] > 0).all()
    assert "kind='parametric'" in result.summary()


@pytest.mark.slow
def test_resamples_keep_what_they_should():
    case = BY_NAME["var"]
    y = case.draw(20)["y"]
    y[8] = np.nan
    data, path = basis_of(rj.evaluate(case.model, case.params, y)).sample.data, np.arange(20) % 2

    def residuals(y):
        return (
            y[1:] - case.params["intercept"][path[1:]] - np.einsum("tij,tj->ti", case.params["ar"][path[1:], 0], y[:-1])
        )

    ratios = residuals(Wild(case.model, case.params, data, path).draw(0, np.arange(1))[0].data.y) / residuals(y)
    ratios = ratios[~np.isnan(ratios[:, 0])]
    assert_allclose(np.abs(ratios), 1)
    assert_allclose(ratios[:, 0], ratios[:, 1])
    assert np.ptp(ratios) > 1
    drawn = np.array([each.data.y for each in Parametric(case.model, case.params, data).draw(0, np.arange(32))])
    assert (drawn[:, 0] == y[0]).all()
    assert (np.isnan(drawn) == np.isnan(y)).all()


def test_regular_restrictions_are_chi_squared(fit, y):
    restricted = rj.fit(rj.RegimeModel(rj.Regression(shared="intercept"), rj.Markov()), y)
    ratio = rj.likelihood_ratio(restricted, fit)
    assert_allclose(ratio.p_value, stats.chi2.sf(2 * (fit.loglikelihood - restricted.loglikelihood), 1))
    assert_allclose(ratio.critical_value(), stats.chi2.isf(0.05, 1))
    equal = rj.wald(fit, lambda p: p["intercept"][0] - p["intercept"][1])
    contrast = np.array([1, -1])
    assert_allclose(
        equal.statistic, (contrast @ fit.params["intercept"]) ** 2 / (contrast @ fit.covariance.iloc[:2, :2] @ contrast)
    )
    row = fit.table().loc["transition[0, 0]"]
    for null in ({"transition[0, 0]": 0.8}, {"transition": [[0.8, 0.2], [np.nan, np.nan]]}):
        test = rj.wald(fit, null)
        assert_allclose((test.statistic, test.df), (((row["estimate"] - 0.8) / row["std_error"]) ** 2, 1))
    with pytest.raises(ValueError, match="pass it first"):
        rj.likelihood_ratio(fit, restricted)


@pytest.mark.slow
def test_the_number_of_regimes_is_never_referred_to_chi_squared(fit, y):
    test = rj.likelihood_ratio(rj.fit(ONE, y), fit, replications=19, starts=2)
    assert (test.p_value, test.df, len(test.draws)) == (0.05, None, 19)
    assert "bootstrap" in test.distribution
    with pytest.raises(ValueError, match="fewer regimes"):
        rj.wald(fit, lambda p: jax.numpy.array([p["intercept"][0] - p["intercept"][1], p["sigma"][0] - p["sigma"][1]]))
    with pytest.raises(ValueError, match="edge of its range"):
        rj.wald(fit, {"transition[0, 1]": 0.0})


@pytest.mark.filterwarnings("ignore:on a boundary", "ignore:a small sample")
@pytest.mark.exhaustive
def test_zero_variances_of_coefficients_get_the_mixture():
    data, model = BY_NAME["breaks"].draw(128), rj.MarkovBreaks(5)
    free = rj.fit(model, **data, starts=2)
    constant = rj.fit(model, **data, starts=2, fixed={"coef_variance": [0, np.nan], "coef_mean": [0, np.nan]})
    assert_allclose(rj.likelihood_ratio(constant, free).critical_value(), 5.14, atol=0.01)
    test, row = rj.wald(free, {"coef_variance[intercept]": 0}), free.table().loc["coef_variance[intercept]"]
    assert_allclose(test.p_value, stats.norm.sf(row["estimate"] / row["std_error"]))


def test_vuong_and_compare(fit, y):
    one = rj.fit(ONE, y)
    differences = fit.contributions - one.contributions
    assert_allclose(rj.vuong(fit, one, lags=0).statistic, np.sqrt(512) * differences.mean() / differences.std(ddof=0))
    robust = sm.OLS(differences, np.ones(512)).fit(cov_type="HAC", cov_kwds={"maxlags": 4})
    assert_allclose(rj.vuong(one, fit, lags=4).statistic, -robust.tvalues.iloc[0])
    table = rj.compare({"one": one, "two": fit})
    assert table["bic"].idxmin() == table["msc"].idxmin() == "two"
    # With one regime the criterion is Hurvich and Tsai's corrected AIC for a regression.
    assert_allclose(table.loc["one", "msc"], -2 * one.loglikelihood + 512 * 513 / 509)
    with pytest.raises(ValueError, match="different samples"):
        rj.compare(one, rj.fit(ONE, y[1:]))


@pytest.mark.exhaustive
def test_expanding_backtest_equals_separate_fits_and_compiles_for_few_lengths(y, compilations):
    model = rj.RegimeModel(rj.Regression(intercept=False), rj.Markov())
    with compilations() as seen:
        result = rj.backtest(model, y[:350], train=150, starts=2)
    assert 0 < sum("search" in name for name in seen) <= 5
    assert len(result.windows) == 200
    alone = rj.fit(model, y[:300])
    assert_allclose(result.loglikelihood.loc[300, "model"], alone.update(y[300]).contributions.iloc[-1], atol=1e-5)


@pytest.mark.parametrize("window", ["fixed", "rolling"])
@pytest.mark.slow
def test_backtest_benchmarks_equal_ols(y, window):
    x = np.sin(np.arange(140.0))
    result = rj.backtest(ONE, y[:140], x, train=100, window=window, refit_every=10, ols_windows=[24])
    for name, rows in (("fixed OLS", slice(100)), ("rolling OLS(24)", slice(106, 130))):
        ols = sm.OLS(y[rows], sm.add_constant(x[rows])).fit()
        assert_allclose(
            result.loglikelihood.loc[130, name], stats.norm.logpdf(y[130], ols.params @ [1, x[130]], np.sqrt(ols.scale))
        )
    rows = slice(100) if window == "fixed" else slice(30, 130)
    assert_allclose(result.predictions[130], np.polyval(np.polyfit(x[rows], y[rows], 1), x[130]), atol=1e-5)
    assert_allclose(
        result.table().loc["fixed OLS", "difference"],
        (result.loglikelihood["model"] - result.loglikelihood["fixed OLS"]).sum(),
    )


@pytest.mark.slow
def test_a_window_that_cannot_be_fitted_has_its_own_status(y):
    with pytest.warns(rj.FitWarning):
        result = rj.backtest(ONE, np.r_[y[:20], np.zeros(20), y[:20]], train=20, window="rolling", refit_every=10)
    assert result.windows["converged"].tolist() == [True, True, False, True]
    assert "is constant" in result.windows["status"][2]
    assert result.table().loc["model", "periods"] == 30
