"""The public protocols: parts written against them alone, and the defaults that stand in for their capabilities."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hmmlearn.hmm import PoissonHMM
from numpy.testing import assert_allclose
from own_parts import MANUALS_TEXT, BareCounts, Counts, Laplace, Leverage, LocalLevel, OwnStudent, Sticky
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import regimejax as rj
from regimejax import parts

MATRIX = np.array([[0.9, 0.1], [0.2, 0.8]])
SHARES = np.array([2, 1]) / 3
RATES = {"rate": np.array([2.0, 9.0]), "transition": MATRIX}
ONE_REGIME = {"transition": np.ones((1, 1))}
Y = np.random.default_rng(0).standard_t(5, size=32)


def test_the_manuals_observation_is_short_and_uses_only_public_names():
    assert len(MANUALS_TEXT.splitlines()) < 40
    imports = [line for line in MANUALS_TEXT.splitlines() if "regimejax" in line]
    assert imports == ["import regimejax as rj", "from regimejax import parts"]


def test_the_manuals_observation_equals_a_sum_over_paths():
    level, slope, spread, y = np.array([0.5, -1.0]), np.array([0.4, -0.2]), np.array([0.6, 2.0]), Y[:8]
    total = 0.0
    for path in map(np.array, itertools.product((0, 1), repeat=7)):
        densities = stats.laplace.pdf(y[1:], level[path] + slope[path] * y[:-1], spread[path])
        total += SHARES[path[0]] * MATRIX[path[:-1], path[1:]].prod() * densities.prod()
    params = {"intercept": level, "ar": slope[:, None], "spread": spread, "transition": MATRIX}
    assert_allclose(rj.RegimeModel(Laplace(lags=1), rj.Markov(2)).loglikelihood(params, y), np.log(total), rtol=1e-12)


@pytest.mark.slow
def test_a_likelihood_with_corners_ends_at_the_median():
    y = np.random.default_rng(1).laplace(3.0, 2.0, size=401)
    fit = rj.fit(rj.RegimeModel(Laplace(), rj.Markov(1)), y)
    spread = np.abs(y - np.median(y)).mean()
    assert fit.converged
    assert_allclose(fit.loglikelihood, stats.laplace.logpdf(y, np.median(y), spread).sum(), atol=1e-3)
    # Both estimates have the asymptotic variance spread^2 / n.
    assert_allclose(fit.standard_errors["intercept"], spread / np.sqrt(len(y)), rtol=0.02)
    assert_allclose(fit.standard_errors["spread"], spread / np.sqrt(len(y)), rtol=0.2)


@pytest.fixture(scope="module")
def counts():
    return np.asarray(rj.RegimeModel(BareCounts(), rj.Markov(2)).simulate(RATES, jax.random.key(0), 1024).y)


def test_counts_equal_hmmlearn(counts):
    other = PoissonHMM(2)
    other.startprob_, other.transmat_, other.lambdas_ = SHARES, MATRIX, RATES["rate"][:, None]
    result = rj.RegimeModel(BareCounts(), rj.Markov(2)).smooth(RATES, counts)
    assert_allclose(result.loglikelihood, other.score(counts[:, None].astype(int)), rtol=1e-12)
    assert_allclose(result.smoothed, other.predict_proba(counts[:, None].astype(int)), atol=1e-10)


@pytest.mark.slow
def test_the_least_observation_gets_a_fit(counts):
    fit = rj.fit(rj.RegimeModel(BareCounts(), rj.Markov(2)), counts)
    assert fit.converged
    assert (np.abs(fit.params["rate"] - RATES["rate"]) < 4 * fit.standard_errors["rate"]).all()
    with pytest.raises(ValueError, match="use the parametric bootstrap"):
        rj.bootstrap(fit, 4, kind="wild")


@pytest.mark.parametrize("kind", [BareCounts, Counts])
@pytest.mark.slow
def test_predictions_of_counts(kind, counts):
    exact = kind is Counts
    counts = counts if exact else counts[:32]
    fit = rj.evaluate(rj.RegimeModel(kind(), rj.Markov(2)), RATES, counts)
    weights, rates = fit.predicted.to_numpy(), RATES["rate"]
    mean = weights @ rates
    # Five standard errors of 4,096 draws at the higher rate.
    assert_allclose(counts - fit.residuals, mean, atol=1e-10 if exact else 0.25)
    assert_allclose(fit.prediction_variance, mean + weights @ rates**2 - mean**2, rtol=1e-10 if exact else 0.12)
    assert stats.kstest(fit.pit, "uniform").pvalue > 1e-3

    forecast = fit.forecast(3)
    assert forecast.simulated != exact
    below = forecast.probabilities.to_numpy() @ stats.poisson.cdf(np.arange(40), rates[:, None])
    assert_allclose(forecast.quantile(0.7), (below < 0.7).sum(1), atol=1e-6 if exact else 1)


def test_a_carry_can_hold_a_kalman_filter():
    y = np.where(np.isin(np.arange(32), (7, 8, 20)), np.nan, Y.cumsum())
    other = UnobservedComponents(y, "llevel", loglikelihood_burn=0)
    other.ssm.initialize_known(np.zeros(1), np.full((1, 1), 10.0))
    expected = other.filter([0.7**2, 1.3**2])
    model, params = rj.RegimeModel(LocalLevel(), rj.Markov(1)), {"noise": [0.7], "drift": [1.3]} | ONE_REGIME
    fit = rj.evaluate(model, params, y[:21]).update(y[21:])
    assert_allclose(fit.contributions, expected.llf_obs, atol=1e-8)
    assert_allclose(fit.forecast(1).variance, expected.get_forecast(1).var_pred_mean, rtol=1e-8)


@pytest.mark.slow
def test_a_transition_equals_the_matrix_that_it_implies():
    own, usual = (rj.RegimeModel(rj.Regression(), part) for part in (Sticky(3), rj.Markov(3)))
    levels = {"intercept": [-2.0, 0.0, 2.0], "sigma": [1.0, 0.5, 2.0]}
    given = levels | {"stay": 0.7}, levels | {"transition": 0.15 + 0.55 * np.eye(3)}
    one, other = (rj.evaluate(model, params, Y) for model, params in zip((own, usual), given, strict=True))
    assert_allclose(one.smoothed, other.smoothed, atol=1e-12)
    assert_allclose(one.forecast(3).table(), other.forecast(3).table(), rtol=1e-9)
    assert_allclose(one.durations, 1 / 0.3)
    states = np.asarray(own.simulate(given[0], jax.random.key(0), 4096).states)
    assert stats.binomtest(int((states[1:] == states[:-1]).sum()), 4095, 0.7).pvalue > 1e-3


@pytest.mark.slow
def test_an_error_laws_defaults_equal_the_closed_forms():
    params = {"intercept": [0.5, -1.0], "sigma": [0.6, 2.0], "df": [4.0, 9.0], "transition": MATRIX}
    one, other = (
        rj.evaluate(rj.RegimeModel(rj.Regression(errors=law), rj.Markov(2)), params, Y) for law in (OwnStudent(), "t")
    )
    assert_allclose(one.contributions, other.contributions, rtol=1e-10)
    assert_allclose(one.pit, other.pit, atol=1e-8)
    assert_allclose(one.forecast(2).table(), other.forecast(2).table(), rtol=1e-6)
    assert_allclose(one.forecast(2).expected_shortfall(0.01), other.forecast(2).expected_shortfall(0.01), rtol=1e-6)


@pytest.mark.slow
def test_an_error_law_that_is_no_density_is_doubted():
    class Unscaled(parts.ErrorLaw):
        def log_density(self, shape, errors):
            return -(errors**2) / 2

        def draw(self, shape, key, size):
            return jax.random.normal(key, size)

    with pytest.warns(rj.FitWarning, match=r"integrates to 2\.5066"):
        rj.fit(rj.RegimeModel(rj.Regression(errors=Unscaled()), rj.Markov(1)), np.tile(Y, 8))


@pytest.mark.slow
def test_a_volatility_equals_its_recursion_in_a_loop():
    params = {"intercept": [0.1], "base": [0.3], "fear": [0.4], "memory": [0.5]} | ONE_REGIME
    variances = [0.3 / (1 - 0.2 - 0.5)]
    for residual in Y - 0.1:
        variances.append(0.3 + 0.4 * min(residual, 0) ** 2 + 0.5 * variances[-1])
    fit = rj.evaluate(rj.RegimeModel(rj.Regression(volatility=Leverage()), rj.Markov(1)), params, Y)
    assert_allclose(fit.contributions, stats.norm.logpdf(Y, 0.1, np.sqrt(variances[:-1])), rtol=1e-12)
    # Half of the next shocks are bad news.
    assert_allclose(fit.forecast(2, draws=200_000).variance, [variances[-1], 0.3 + 0.7 * variances[-1]], rtol=0.02)


def with_methods(base, **methods):
    return type("Mine", (base,), methods)()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"density": lambda self, params, rows: jnp.zeros((2, rows.length))}, "must return a Density"),
        ({"density": lambda self, params, rows: parts.Density(jnp.zeros((rows.length, 2)))}, "regimes first"),
        ({"declare": lambda self, dims, regimes: {"rate": 1.0}}, "flat list of Parameter"),
        ({"declare": lambda self, dims, regimes: [rj.Parameter("transition", 0.0)]}, "declared twice"),
        ({"traits": parts.ObservationTraits(recursive=True)}, "inherit from Recursive"),
        ({"draw": lambda self, params, rows, key: jnp.zeros(rows.length)}, r"Mine\.draw returned shape"),
    ],
)
def test_an_observation_that_breaks_the_protocol_is_told_how(methods, message):
    model = rj.RegimeModel(with_methods(BareCounts, **methods), rj.Markov(2))
    with pytest.raises((TypeError, ValueError), match=message):
        model.loglikelihood(RATES, np.ones(5))
        model.simulate(RATES, jax.random.key(0), 5)


def test_other_misuses_are_told_how():
    with pytest.raises(TypeError, match=r"abstract.*density"):
        parts.Observation()
    with pytest.raises(TypeError, match="'lags' of Laplace is a list"):
        Laplace(lags=[1])
    with pytest.raises(ValueError, match="no normal shock"):
        rj.RegimeModel(BareCounts(), rj.ShockDriven())
    with pytest.raises(ValueError, match="describes one series"):
        rj.RegimeModel(BareCounts(), rj.Markov(2)).loglikelihood(RATES, np.ones((5, 2)))
    flat = with_methods(Sticky, log_moves=lambda self, params, context: jnp.zeros((2, 2)))
    with pytest.raises(ValueError, match=r"Mine\.log_moves returned shape"):
        rj.RegimeModel(BareCounts(), flat).loglikelihood({"rate": [1.0, 2.0], "stay": 0.5}, np.ones(5))
    shared = with_methods(OwnStudent, declare=lambda *_: [rj.Parameter("df", 8.0)])
    with pytest.raises(ValueError, match="for each regime"):
        rj.fit(rj.RegimeModel(rj.Regression(errors=shared), rj.Markov(2)), Y)


def test_parts_are_frozen_and_equal_by_their_settings():
    assert Laplace(lags=2) == Laplace(2) != Laplace(1)
    assert repr(rj.RegimeModel(Laplace(2), Sticky())) == "RegimeModel(Laplace(lags=2), Sticky())"
    with pytest.raises((dataclasses.FrozenInstanceError, AttributeError)):
        Laplace().lags = 3


@pytest.mark.slow
def test_a_part_reads_only_the_parameters_that_it_declared():
    names = ("intercept", "coef", "ar", "sigma", "df", "beta")
    sticky = with_methods(Sticky, declare=lambda *_: [rj.Parameter(name, 0.5) for name in ("stay", *names)])
    observation, params = rj.Regression(intercept=False, volatility=rj.ARCH()), {"omega": [1.0, 3.0], "stay": 0.8}
    params |= {"alpha": [[0.2], [0.4]]}
    plain = rj.evaluate(rj.RegimeModel(observation, Sticky()), params, Y)
    crowded = rj.evaluate(rj.RegimeModel(observation, sticky), params | dict.fromkeys(names, 0.3), Y)
    assert_allclose(crowded.loglikelihood, plain.loglikelihood, rtol=1e-12)
    assert_allclose(crowded.forecast(1).table(), plain.forecast(1).table(), rtol=1e-9)


PAIR = [rj.Parameter("pair", [1.0, 2.0], "positive")]


@pytest.mark.parametrize(
    ("observation", "regimes"),
    [
        (rj.StateSpace(lambda p, regime, x: (0.0, 0.5, 1.0, 0.0, 1.0, p["pair"][regime]), PAIR), 3),
        (rj.StateSpace(lambda p, regime, x: (0.0, 0.5, 1.0, x[2], 1.0, p["pair"][regime]), PAIR), 2),
        (rj.CustomDensity(lambda p, regime, y, x: -jnp.exp(p["pair"])[regime] * y, lambda *_: 1.0, PAIR), 3),
    ],
)
def test_an_index_beyond_the_end_is_refused(observation, regimes):
    params = {"pair": [1.0, 2.0], "transition": np.full((regimes, regimes), 1 / regimes)}
    with pytest.raises(ValueError, match="function takes entry 2 of an array of length 2"):
        rj.evaluate(rj.RegimeModel(observation, rj.Markov(regimes)), params, np.arange(9.0), np.ones((9, 2)))


def test_computed_indexes_pass_and_constants_are_left_alone():
    base = np.array([-1.0, 1.0])

    def log_density(p, regime, y, x):
        moved = base
        moved += p["pair"]
        return jax.scipy.stats.norm.logpdf(y, moved[regime] + p["pair"][x.astype(int)[0] - 2000])

    model = rj.RegimeModel(rj.CustomDensity(log_density, lambda *_: 1.0, PAIR), rj.Markov(2))
    value = model.loglikelihood({"pair": [1.0, 2.0], "transition": np.full((2, 2), 0.5)}, [0.5], [2001.0])
    assert_allclose(value, np.log(stats.norm.pdf(0.5, [2.0, 5.0]).mean()))
    assert base.tolist() == [-1.0, 1.0]


class BareNormal(parts.ErrorLaw):
    def log_density(self, shape, errors):
        return jax.scipy.stats.norm.logpdf(errors)

    def draw(self, shape, key, size):
        return jax.random.normal(key, size)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
@pytest.mark.parametrize("volatility", [rj.GJR(), rj.TGARCH(), rj.EGARCH()], ids=str)
def test_a_law_without_parameters_goes_with_any_recursion(volatility):
    own, ours = (
        rj.fit(
            rj.RegimeModel(rj.Regression(errors=law, volatility=volatility), rj.Markov(1)), rj.gdp_growth(), starts=1
        )
        for law in (BareNormal(), "normal")
    )
    assert_allclose(own.loglikelihood, ours.loglikelihood, atol=1e-3)
