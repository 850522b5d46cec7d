"""The right number, where a workflow once had a rule of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import regimejax as rj

pytestmark = pytest.mark.filterwarnings("ignore::regimejax.FitWarning")

ONE = {"transition": [[1.0]]}
MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
TRUTH = {"intercept": [0.7, 0.0], "sigma": [1.0, 2.5], "transition": [[0.95, 0.05], [0.1, 0.9]]}


def single(observation):
    return rj.RegimeModel(observation, rj.Markov(1))


@pytest.mark.slow
def test_units_do_not_decide_between_a_diffuse_model_and_another():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(120, 2))
    y, models = x.sum(1) + rng.normal(size=120), [single(rj.Regression()), single(rj.DriftingRegression())]
    tests = [rj.backtest(models, unit * y, x, train=100, window="fixed", starts=1) for unit in (1e-3, 1e3)]
    assert tests[0].windows["model"].equals(tests[1].windows["model"])


@pytest.mark.slow
def test_least_squares_is_ranked_on_the_models_own_cells():
    y = np.random.default_rng(0).normal(size=(240, 2))
    y[np.arange(240) % 3 != 2, 1] = np.nan
    aic = rj.backtest(single(rj.VAR(0)), y, train=180, window="fixed", starts=1).training["aic"]
    assert not abs(aic["model"] - aic["fixed OLS"]) > 1e-3


@pytest.mark.slow
def test_a_selected_fit_forecasts_from_the_newest_rows():
    y = np.random.default_rng(3).normal(size=250) * np.where(np.arange(250) // 50 % 2, 5.0, 1.0)
    y[-3:] = np.nan, -12.0, 14.0
    choice = rj.select(MODEL, y, regimes=2, lags=(0, 1), starts=2)
    assert {fit.nobs for fit in choice.fits.values()} == {247}
    fit = choice.fits[2, 0]
    assert_allclose(fit.forecast(1).variance, rj.evaluate(fit.model, fit.params, y).forecast(1).variance)


@pytest.mark.slow
def test_a_users_density_is_charged_only_for_the_regimes_that_it_has():
    own = rj.CustomDensity(
        lambda p, regime, y, x: jax.scipy.stats.expon.logpdf(y, scale=p["wait"][regime]),
        lambda p, regime, key, x: p["wait"][regime] * jax.random.exponential(key),
        [rj.Parameter("wait", [1.0, 3.0], "positive")],
    )
    y = np.random.default_rng(3).exponential(np.where(np.arange(300) // 50 % 2, 2.0, 1.0))
    table = rj.select(rj.RegimeModel(own, rj.Markov(2)), y, regimes=(1, 2), starts=2).table()
    assert_allclose(table.loc[(1, 0), "bic"], 600 * (np.log(y.mean()) + 1) + np.log(300))


@pytest.mark.slow
@pytest.mark.parametrize("chunk", [1, 8])
def test_a_statistic_that_a_replication_lacks_is_unknown(chunk):
    def statistic(replication):
        return {"first": replication.y[0]} | ({"sometimes": 5.0} if replication.y[0] > 0 else {})

    found = rj.monte_carlo(MODEL, TRUTH, length=250, replications=8, chunk=chunk, statistic=statistic).statistics
    assert 0 < (found["first"] > 0).sum() < 8
    assert_allclose(found["sometimes"], np.where(found["first"] > 0, 5.0, np.nan))


@pytest.mark.slow
def test_a_true_scale_is_converted_for_an_estimator_of_the_deviation():
    truth = {"intercept": [0.0], "sigma": [1.0], "df": [5.0]} | ONE
    estimators = {"skewed": single(rj.Regression(errors="skew-t"))}
    study = rj.monte_carlo(single(rj.Regression(errors="t")), truth, length=250, replications=2, estimators=estimators)
    assert_allclose(study.table().loc["skewed"].loc["sigma[0]", "truth"], np.sqrt(5 / 3))


@pytest.mark.slow
def test_wild_signs_are_independent_of_a_users_simulated_errors():
    model = single(rj.Regression())
    y = model.simulate({"intercept": [0.0], "sigma": [1.0]} | ONE, jax.random.key(0), 1000).y
    wild = rj.bootstrap(rj.fit(model, y, starts=1), 199, kind="wild")
    assert_allclose(wild.standard_errors["intercept"], np.std(y) / np.sqrt(1000), rtol=4 / np.sqrt(2 * 199))


@pytest.mark.slow
def test_the_wild_bootstrap_keeps_a_skewed_laws_shape():
    model, x = single(rj.Regression(errors="skew-normal")), np.random.default_rng(0).normal(size=600)
    truth = {"intercept": [0.0], "coef": [[1.0]], "sigma": [1.0], "skew": [2.5]} | ONE
    fit = rj.fit(model, model.simulate(truth, jax.random.key(0), 600, x).y, x, starts=1)
    wild = rj.bootstrap(fit, 192, kind="wild")
    assert_allclose(wild.standard_errors["coef"], fit.standard_errors["coef"], rtol=0.25)


@pytest.mark.slow
def test_a_counts_breaches_are_those_that_are_tested():
    y = np.random.default_rng(0).poisson(2.0, 1250)
    row = rj.backtest(single(rj.Poisson()), y, train=250, window="fixed", starts=1).coverage(0.05).iloc[0]
    assert abs(row["breaches"] - 50) < 4 * np.sqrt(50)


@pytest.mark.slow
def test_noise_of_zero_beside_a_drift_is_a_boundary_and_no_collapse():
    model = rj.RegimeModel(rj.DriftingRegression(), rj.Markov(2))
    truth = {"sigma": [0.05, 3.0], "drift": [1.0], "transition": [[0.97, 0.03], [0.06, 0.94]]}
    y = model.simulate(truth, jax.random.key(0), 300).y
    fit = rj.fit(model, y)
    assert fit.converged and fit.loglikelihood >= model.loglikelihood(truth, y)


def test_a_chain_that_starts_and_stays_in_one_regime_is_that_regimes_kalman_filter():
    import statsmodels.api as sm

    own = rj.StateSpace(
        lambda p, s, x: (p["drive"][s], 0.95, 0.01, 0.0, 1.0, 0.04), [rj.Parameter("drive", [0.0, 1.0])]
    )
    y = 0.3 * np.random.default_rng(0).normal(size=30)
    found = rj.RegimeModel(own, rj.ChangePoint(2)).loglikelihood({"drive": [0.0, 1.0], "transition": jnp.eye(2)}, y)
    expected = sm.tsa.SARIMAX(y, order=(1, 0, 0), measurement_error=True, tolerance=0).loglike([0.95, 0.04, 0.01])
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("level", [1e3, 5e3])
def test_a_vague_start_loses_no_digits(level):
    rng = np.random.default_rng(0)
    x, y = level * (1 + 0.01 * rng.normal(size=100).cumsum()), 0.01 * rng.normal(size=100)
    # Without drift, y is one normal vector, whose covariance the singular values give.
    axes, sizes, _ = np.linalg.svd(np.column_stack([np.ones(100), x]))
    variances = 1e-4 + 1e7 * np.pad(sizes, (0, 98)) ** 2
    expected = -0.5 * (np.log(2 * np.pi * variances) + (axes.T @ y) ** 2 / variances).sum()
    model = single(rj.DriftingRegression(start=(0.0, 1e7)))
    assert_allclose(model.loglikelihood({"sigma": [0.01], "drift": [0.0, 0.0]} | ONE, y, x), expected, rtol=1e-7)


def test_a_summary_gives_durations_along_z():
    z = np.cos(2 * np.pi * np.arange(4800) / 24)
    truth = {"intercept": [0.0, 6.0], "sigma": [0.5, 1.0], "transition_intercept": [[4.0], [-2.0]]}
    truth["transition_coef"] = [[[4.0]], [[3.0]]]
    model = rj.RegimeModel(rj.Regression(), rj.TimeVarying())
    drawn = model.simulate(truth, jax.random.key(0), len(z), z=z)
    text, calm = rj.evaluate(model, truth, drawn.y, z=z).summary(), np.asarray(drawn.states) == 0
    duration, share = map(float, text.splitlines()[-2].split()[1:3])
    assert "at the mean of z" in text
    assert_allclose([duration, share], [calm.sum() / (calm[1:] & ~calm[:-1]).sum(), calm.mean()], rtol=0.05)
