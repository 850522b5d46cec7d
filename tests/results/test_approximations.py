"""Bands, transforms, responses and benchmarks are exact, or say that they are not."""

import itertools

import jax
import numpy as np
import oracles
import pytest
from cases import BY_NAME
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import regimejax as rj
from regimejax.engines import launch
from regimejax.hypotheses.ols import ols_scores
from regimejax.kernels.exponential import exp
from regimejax.numerics.regression import Design
from regimejax.numerics.rolling import Weighted
from regimejax.parts.data import unobserved
from regimejax.results.estimates import basis_of
from regimejax.results.estimation_effect import Estimation, Null
from regimejax.results.residual_tests import tests as diagnostic_tests

GARCH = BY_NAME["student-garch"]
PERSISTENT = GARCH.params | {"alpha": np.full((2, 1), 0.2), "beta": np.full(2, 0.7)}


@pytest.mark.slow
def test_a_gap_just_before_the_end_makes_a_garch_forecast_approximate():
    y = GARCH.draw(64)["y"]
    early, late = (rj.evaluate(GARCH.model, PERSISTENT, np.where(np.arange(64) == t, np.nan, y)) for t in (20, 62))
    assert "4 row(s) after gaps use expected values" in early.summary()  # 0.2 x 0.7^n exceeds 0.05 up to n = 3
    assert early.forecast(1).simulated == ()
    with pytest.warns(rj.FitWarning, match="this forecast is approximate"):
        late.forecast(1)


def test_missing_last_rows_need_no_regressors_where_they_change_nothing():
    model, x = rj.RegimeModel(rj.Regression(), rj.Markov(1)), np.r_[np.arange(5.0), np.nan]
    params = {"intercept": [1.0], "coef": [[2.0]], "sigma": [1.0], "transition": [[1.0]]}
    assert rj.evaluate(model, params, x, x).forecast(1, [3.0]).mean.iloc[0] == 7


@pytest.mark.filterwarnings("ignore:df is at most 2")
@pytest.mark.slow
def test_simulation_does_not_hide_a_moment_that_does_not_exist():
    params = {"coef_mean": [0.0, 0.2], "coef_variance": [0.1, 0.01], "sigma": 1.0, "df": 0.9, "p00": 0.9, "p11": 0.2}
    with pytest.warns(rj.FitWarning, match="variance is infinite"):
        forecast = rj.evaluate(rj.MarkovBreaks(3, lags=1), params, np.sin(np.arange(9.0))).forecast(3, draws=500)
    assert np.isposinf(forecast.variance).all()
    with pytest.warns(rj.FitWarning, match="expected shortfall is infinite"):
        assert np.isposinf(forecast.expected_shortfall()).all()
    with pytest.warns(rj.FitWarning, match="too few for a quantile at 0.001"):
        forecast.quantile(0.001)


def test_an_impulse_is_one_standard_deviation_under_t_errors():
    model, y = rj.RegimeModel(rj.Regression(lags=1, errors="t"), rj.Markov(1)), np.sin(np.arange(20.0))
    params = {"intercept": [0.0], "ar": [[0.5]], "sigma": [2.0], "df": [3.0], "transition": [[1.0]]}
    responses = rj.evaluate(model, params, y).impulse_responses(1)
    assert_allclose(responses.iloc[:, 0], stats.t(3, scale=2).std() * np.array([1, 0.5]))
    heavy = rj.evaluate(model, params | {"df": [1.5]}, y)
    assert heavy.impulse_responses(1, orthogonal=False).iloc[0, 0] == 1
    with pytest.raises(ValueError, match="no standard deviation"):
        heavy.impulse_responses(1)


@pytest.mark.slow
def test_a_systems_transforms_equal_those_of_its_simulation_and_never_reach_the_ends():
    """With one matrix for each joint regime there is no closed form, but with equal matrices it is the same model."""
    case, y = BY_NAME["system"], BY_NAME["system"].draw(32)["y"]
    y[10], y[20] = (-16.0, 11.0), (14.0, -11.0)
    exact = rj.evaluate(case.model, case.params, y)
    params = case.params | {"correlation": np.tile(case.params["correlation"], (4, 1, 1))}
    simulated = rj.evaluate(rj.ShockDrivenSystem(switching_correlation=True), params, y)
    assert_allclose(simulated.pit, exact.pit, atol=0.01)
    far, true = (stats.norm.ppf(fit.pit.iloc[[10, 20]]) for fit in (simulated, exact))
    assert np.isfinite(far).all()
    assert (far * np.sign(true) > 4.5).all(), "beyond the reach of the draws, and on the right side"
    assert np.abs(stats.norm.ppf(exact.pit)).max() < 7
    assert (exact.forecast(2).simulated, simulated.forecast(2).simulated) == ((), ("moments", "quantiles"))


def test_a_steep_tilt_keeps_the_upper_tail_of_its_transforms():
    params = {"intercept": [0.0, 0.0], "sigma": [1.0, 1.0], "latent_intercept": [-1.03, 0.9], "rho": [[0.9995]] * 2}
    y = np.array([4.0, -4.0, 5.5, 0.3])
    pit = rj.evaluate(rj.RegimeModel(rj.Regression(), rj.ShockDriven()), params, y).pit
    assert_allclose(stats.norm.ppf(pit), y, atol=1e-6)


def test_the_grid_kernels_exponential_equals_numpys():
    x = np.r_[np.linspace(-708, 709, 20_001), np.linspace(-2, 2, 20_001)]
    value, slope = jax.jvp(exp, (x,), (np.full_like(x, 1.25),))
    assert (np.abs(value / np.exp(x) - 1) < 2e-15 * (1 + np.abs(x) / 8)).all()
    assert_allclose(slope, 1.25 * np.exp(x), rtol=1e-12)
    beyond = np.array([-709.0, -1e300, -np.inf, 710.0, 1e4, np.nan])
    assert_allclose(exp(beyond), [0, 0, 0, np.inf, np.inf, np.nan])


@pytest.mark.parametrize("method", ["exact", "ccp"])
@pytest.mark.slow
def test_a_factors_band_is_that_of_a_normal_cut_at_the_threshold(method):
    """With no persistence or feedback and regimes far apart, each period's factor is known only by its side."""
    params = {"intercept": [-50.0, 50.0], "sigma": [1.0, 1.0], "persistence": 0.0, "threshold": 0.7, "rho": 0.0}
    fit = rj.evaluate(rj.RegimeModel(rj.Regression(), rj.LatentFactor(method)), params, [-50.0, 50.0, np.nan])
    expected = stats.truncnorm([-np.inf, 0.7, -np.inf], [0.7, np.inf, np.inf]).ppf([[0.05], [0.95]])
    for name in ("factor", "filtered_factor"):
        assert_allclose(fit.bands(name, 0.9), expected, atol=1e-3)


@pytest.mark.slow
def test_the_exact_factors_bands_leave_their_share_on_each_side():
    case = BY_NAME["exact-latent"]
    drawn = case.model.simulate(case.params, jax.random.key(0), 20_000)
    fit = rj.evaluate(case.model, case.params, drawn.y)
    for name in ("factor", "filtered_factor"):
        lower, upper = fit.bands(name, 0.9)
        for side in (fit.filtered[1] > 0.5, fit.filtered[1] <= 0.5):
            for beyond in (np.asarray(drawn.factor) < lower, np.asarray(drawn.factor) > upper):
                shares = np.array([part.mean() for part in np.array_split(beyond[side].to_numpy(), 40)])
                assert abs(shares.mean() - 0.05) < 4 * stats.sem(shares)


@pytest.mark.slow
def test_a_coefficients_band_is_that_of_the_mixture_over_all_breaks():
    y = np.array([0.1, -0.3, 4.0, 3.1, 0.4])
    params = {"coef_mean": [0.0], "coef_variance": [9.0], "sigma": 0.7, "df": 4.0, "p00": 0.8, "p11": 0.3}
    weights, laws = [], []
    for tail in itertools.product((0, 1), repeat=4):
        path, log_weight, own = np.array([1, *tail]), 0.0, []
        for start, stop in itertools.pairwise([*np.flatnonzero(path), 5]):
            rows = stop - start
            found = oracles.conjugate_segment(y[start:stop], np.ones((rows, 1)), np.zeros(1), np.array([9.0]), 0.7, 4.0)
            log_weight, df = log_weight + found[0], 4.0 + rows
            own += [(df, found[1][0], np.sqrt(found[3][0] * (df - 2) / df))] * rows
        weights.append(np.exp(log_weight + oracles.chain([0, 1], [[0.8, 0.2], [0.7, 0.3]], path)))
        laws.append(own)
    mixture, fit = stats.t(*np.moveaxis(laws, -1, 0)), rj.evaluate(rj.MarkovBreaks(None), params, y)
    for level, band, filtered in zip(
        (0.05, 0.95), fit.bands("coef", 0.9), fit.bands("filtered_coef", 0.9), strict=True
    ):
        for ends, periods in ((band, slice(None)), (filtered, slice(-1, None))):
            shares = np.average(mixture.cdf(ends["intercept"].to_numpy()), axis=0, weights=weights)
            assert_allclose(shares[periods], level, atol=4 * np.sqrt(0.05 * 0.95 / 20_000))


@pytest.mark.slow
def test_draws_through_the_merged_hypothesis_have_the_smoothed_moments():
    case = BY_NAME["breaks"]
    fit = rj.evaluate(rj.MarkovBreaks(2), case.params, **case.draw(12))
    data = unobserved(12, 1, basis_of(fit).sample.data.x, None)._replace(y=basis_of(fit).sample.data.y)
    draws = np.asarray(launch.path_draws(basis_of(fit).engine, fit.params, data, "coef", jax.random.key(0), 20_000))
    squares = (draws - fit.coef.to_numpy()) ** 2
    assert (np.abs(draws.mean(0) - fit.coef) < 4 * stats.sem(draws)).all(axis=None)
    assert (np.abs(squares.mean(0) - fit.coef_sd**2) < 4 * stats.sem(squares)).all(axis=None)


@given(st.floats(-1e3, 1e3), st.floats(0.1, 10), st.integers(0, 100))
def test_least_squares_drops_regressors_that_stand_still_or_move_together(level, scale, seed):
    y, moving = np.random.default_rng(seed).normal(size=(2, 21))
    still, twin = np.r_[np.full(20, level), level + 1], np.r_[scale * moving[:20] + level, 50.0]
    traits = rj.parts.ObservationTraits()

    def last_row(y, x):
        design = Design.of(y[:, None], x, 0)
        return ols_scores(Weighted.of(design.rows(slice(20))), design.rows([20]), traits)

    full, plain = last_row(y, np.c_[still, moving, twin]), last_row(y, moving[:, None])
    assert_allclose(full.mean, plain.mean, atol=1e-8)
    assert_allclose(full.loglikelihood, plain.loglikelihood)
    assert np.isnan(last_row(still, y[:, None]).loglikelihood)


@pytest.mark.parametrize("estimated_on", [200, 100, 50])
@pytest.mark.exhaustive
def test_diagnostics_keep_their_size_when_an_autoregression_is_estimated(estimated_on):
    """Least squares is the maximum likelihood here. The textbook p-values reject far too seldom, or too often."""
    from scipy.signal import lfilter

    rng, rejected, samples = np.random.default_rng(0), [], 300
    for _ in range(samples):
        y = lfilter([1.0], [1.0, -0.3], rng.normal(size=201))
        design = np.c_[np.ones(200), y[:-1]]
        residuals = y[1:] - design @ np.linalg.lstsq(design[:estimated_on], y[1 : estimated_on + 1])[0]
        z = residuals / residuals[:estimated_on].std()
        estimation = Estimation(np.c_[design * z[:, None], z**2 - 1], 2 - 200 / estimated_on, np.ones((1, 3), bool))
        rejected.append(diagnostic_tests(stats.norm.cdf(z)[:, None], ("y",), 2, estimation)["p_value"] < 0.1)
    assert (np.abs(np.mean(rejected, axis=0) - 0.1) < 4 * np.sqrt(0.1 * 0.9 / samples)).all()


def diagnosed_variance_model(rng, parameters):
    """The log variance is linear in x. Its scores share the squares' heavy tails, so some rows have much leverage."""
    y, x = rng.normal(size=300), np.c_[np.ones(300), rng.normal(size=(300, parameters - 1))]
    slopes = np.zeros(parameters)
    for _ in range(8):  # Newton's method
        squares = y**2 * np.exp(-x @ slopes)
        slopes += np.linalg.solve((x.T * squares) @ x, x.T @ (squares - 1))
    z = y * np.exp(-x @ slopes / 2)
    estimation = Estimation((z**2 - 1)[:, None] * x, 1.0, np.ones((1, parameters), bool))
    return diagnostic_tests(stats.norm.cdf(z)[:, None], ("y",), 10, estimation)["p_value"]


@pytest.mark.slow
def test_diagnostics_keep_their_size_down_to_the_fewest_rows_that_draw_no_warning():
    rng, samples = np.random.default_rng(0), 300
    rejected = [diagnosed_variance_model(rng, 15) < 0.1 for _ in range(samples)]
    assert (np.abs(np.mean(rejected, axis=0) - 0.1) < 3 * np.sqrt(0.1 * 0.9 / samples)).all()
    with pytest.warns(rj.FitWarning, match="under 20 rows for each parameter"):
        diagnosed_variance_model(rng, 16)


@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
@pytest.mark.slow
def test_diagnostics_keep_their_size_in_a_panel_with_more_parameters_than_rows():
    model = rj.RegimeModel(rj.FactorPanel(), rj.Markov())
    truth = {
        "intercept": np.outer([1, -1], np.ones(25)),
        "loading": np.outer([1, 2], np.ones(25)),
        "sigma": np.ones(25),
    }
    truth["transition"] = np.array([[0.9, 0.1], [0.1, 0.9]])
    fit = rj.fit(model, model.simulate(truth, jax.random.key(0), 96).y, start=truth)
    assert fit.nparams > fit.nobs
    with pytest.warns(rj.FitWarning, match="allow only for its own"):
        table = fit.diagnostics()
    assert (table["p_value"] < 0.05).mean() < 0.25  # the series share one shock, so reject together


def test_a_simulated_null_does_not_depend_on_how_its_moments_are_rotated():
    """Rounding can turn or flip singular vectors, and that must not amount to a new seed."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(200, 3))
    moments = rng.normal(size=(200, 4)) + scores @ rng.normal(size=(3, 4))
    null = Null(Estimation(scores, 1.0, np.ones((1, 3), bool)), 0, np.ones(200, bool))
    assert_allclose(null.portmanteau(moments @ rng.normal(size=(4, 4))), null.portmanteau(moments), rtol=1e-8)
