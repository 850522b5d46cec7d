"""Markov breaks."""

import itertools

import jax
import mpmath
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import regimejax as rj

PARAMS = {
    "coef_mean": np.array([0.2, 0.5]),
    "coef_variance": np.array([0.3, 0.5]),
    "sigma": 1.2,
    "df": 5.0,
    "p00": 0.85,
    "p11": 0.3,
}
Y, X = np.random.default_rng(0).normal(size=(2, 12)) * [[2], [1]]
DESIGN = np.c_[np.ones(12), X]


@pytest.mark.parametrize("variance_breaks", [True, False])
def test_untruncated_smoother_equals_the_sum_over_break_sequences(variance_breaks):
    """With a lag, a missing row and a constant coefficient."""
    y = np.where(np.arange(7) == 3, np.nan, Y[:7])
    params = PARAMS | {"coef_mean": np.array([0.2, 0.5, -0.1]), "coef_variance": np.array([0.3, 0.0, 0.2])}
    if not variance_breaks:
        del params["df"]
    design = np.c_[DESIGN[:7], np.r_[np.nan, y[:-1]]]
    usable = np.where(np.isnan(design).any(1), np.nan, y)

    def segments(path):
        for start, stop in itertools.pairwise([*np.flatnonzero(path), 7]):
            found = oracles.conjugate_segment(
                usable[start:stop],
                design[start:stop],
                params["coef_mean"],
                params["coef_variance"],
                1.2,
                params.get("df"),
            )
            yield stop - start, found

    def log_joint(path):
        return oracles.chain([0, 1], [[0.85, 0.15], [0.7, 0.3]], path) + sum(found[0] for _, found in segments(path))

    total, smoothed, paths, weights = oracles.over_paths(2, 7, log_joint)
    coef, variance, spread = (
        np.array([[found[part] for length, found in segments(path) for _ in range(length)] for path in paths[64:]])
        for part in (1, 2, 3)
    )
    result = rj.MarkovBreaks(None, lags=1, variance_breaks=variance_breaks).smooth(params, y, X[:7])
    assert_allclose(result.loglikelihood, total, atol=1e-10)
    assert_allclose(result.smoothed, smoothed, atol=1e-10)
    assert_allclose(result.coef, np.tensordot(weights[64:], coef, 1), atol=1e-10)
    assert_allclose(result.variance, weights[64:] @ variance, atol=1e-9)
    assert_allclose(result.coef_sd**2, np.tensordot(weights[64:], spread + (coef - result.coef) ** 2, 1), atol=1e-9)
    ages = 6 - np.array([np.flatnonzero(path)[-1] for path in paths[64:]])
    assert_allclose(result.age[-1, :7], np.bincount(ages, weights[64:]), atol=1e-10)


@pytest.mark.parametrize("k", [1, 4])
@pytest.mark.slow
def test_special_cases(k):
    model = rj.MarkovBreaks(k)
    conjugate = oracles.conjugate_segment(Y, DESIGN, PARAMS["coef_mean"], PARAMS["coef_variance"], 1.2, 5.0)
    never = model.smooth(PARAMS | {"p00": 1.0, "p11": 0.0}, Y, X)
    assert_allclose(never.loglikelihood, conjugate[0])
    assert_allclose(never.coef, np.tile(conjugate[1], (12, 1)))
    independent = stats.t.logpdf(
        Y, 5, DESIGN @ PARAMS["coef_mean"], 1.2 * np.sqrt(1 + DESIGN**2 @ PARAMS["coef_variance"])
    )
    assert_allclose(model.smooth(PARAMS | {"p00": 0.0, "p11": 1.0}, Y, X).contributions, independent)


def test_merge_is_weighted_after_the_transition():
    """At k = 1 the merged mean must be the exact one, which the paper's weights miss unless p11 = 1 - p00."""
    y = np.r_[Y[:2], np.nan]
    assert_allclose(*(rj.MarkovBreaks(k).filter(PARAMS, y, X[:3]).filtered_coef[-1] for k in (1, 4)))


@pytest.mark.slow
def test_truncated_smoother_converges_to_the_exact_one():
    x = np.random.default_rng(1).normal(size=100)
    params = PARAMS | {"p00": 0.95}
    y = rj.MarkovBreaks().simulate(params, jax.random.key(0), 100, x).y
    exact = rj.MarkovBreaks(None).smooth(params, y, x)
    gaps = [np.abs(rj.MarkovBreaks(k).smooth(params, y, x).coef - exact.coef).mean() for k in (3, 20, 100)]
    assert gaps[0] > 2 * gaps[1] > 0
    assert gaps[2] < 1e-12


@pytest.mark.slow
def test_untruncated_filter_continues_from_its_state():
    model = rj.MarkovBreaks(None)
    later = model.filter(PARAMS, Y[6:], X[6:], state=model.filter(PARAMS, Y[:6], X[:6]).state)
    assert_allclose(later.contributions, model.filter(PARAMS, Y, X).contributions[6:])


@pytest.mark.slow
def test_forecasts_return_to_the_prior():
    forecast = rj.evaluate(rj.MarkovBreaks(4), PARAMS, Y, X).forecast(200, np.ones(200))
    assert_allclose(forecast.paths["coef"].iloc[-1], PARAMS["coef_mean"])
    assert_allclose(forecast.paths["variance"].iloc[-1], 1.2**2 * 5 / 3)
    assert_allclose(forecast.quantile(0.01).iloc[-1], stats.t.ppf(0.01, 5, 0.7, 1.2 * np.sqrt(1.8)))
    assert_allclose(forecast.probabilities["break"].iloc[-1], 0.15 / 0.85)


def test_a_variance_that_does_not_exist_is_infinite_and_said_to_be():
    with pytest.warns(rj.FitWarning, match="df is at most 2"):
        fit = rj.evaluate(rj.MarkovBreaks(4), PARAMS | {"df": 0.9}, Y, X)
    assert np.isposinf(fit.filtered_variance).all()
    assert np.isfinite(fit.coef).all(axis=None)
    assert not fit.coef_sd.isna().any(axis=None)


@pytest.mark.slow
def test_summary_and_plot():
    fit = rj.evaluate(rj.MarkovBreaks(4), PARAMS, Y, X)
    gain = rj.MarkovBreaks(8).loglikelihood(PARAMS, Y, X) - fit.loglikelihood
    assert f"k = 8 changes the log-likelihood by {gain:+.3f}" in fit.summary()
    assert f"{0.15 / 0.85:.4f}" in fit.summary()
    assert [axes.get_ylabel() for axes in fit.plot().axes[1:3]] == ["coefficient:\nintercept", "coefficient:\nx0"]


def test_a_fit_smooths_exactly_the_sample():
    assert_allclose(rj.evaluate(rj.MarkovBreaks(4), PARAMS, Y, X).coef, rj.MarkovBreaks(4).smooth(PARAMS, Y, X).coef)


def precise_loglikelihood(y, design, variances, sigma, df):
    """One segment's multivariate t density, in 60 digits."""
    with mpmath.workdps(60):
        x, y, count = mpmath.matrix(design), mpmath.matrix(y), len(y)
        matrix = mpmath.mpf(sigma) ** 2 * (mpmath.eye(count) + x * mpmath.diag(variances) * x.T)
        squares = (y.T * mpmath.lu_solve(matrix, y))[0]
        constant = mpmath.loggamma((df + count) / 2) - mpmath.loggamma(df / 2) - count / 2 * mpmath.log(df * mpmath.pi)
        return float(constant - mpmath.log(mpmath.det(matrix)) / 2 - (df + count) / 2 * mpmath.log1p(squares / df))


@pytest.mark.parametrize("variances", [[1e13, 0.05, 0.0], [1e14, 1e12, 1e13]])
@pytest.mark.parametrize("k", [4, 12])
@pytest.mark.slow
def test_a_diffuse_prior_costs_no_precision(k, variances):
    """The dummy first moves after the hypothesis has been merged, if k is 4."""
    x = np.c_[X, np.arange(12) >= 7]
    params = PARAMS | {"coef_mean": np.zeros(3), "coef_variance": np.array(variances), "p00": 1.0, "p11": 0.0}
    expected = precise_loglikelihood(Y, np.c_[np.ones(12), x], variances, 1.2, 5.0)
    assert_allclose(rj.MarkovBreaks(k).loglikelihood(params, Y, x), expected, rtol=1e-11)
