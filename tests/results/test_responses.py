"""Impulse responses, variance decompositions, identification by volatility, and bands."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from cases import BY_NAME
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import VAR

import regimejax as rj
from regimejax.estimation.batch import Batch
from regimejax.estimation.optimisers.local import optimise
from regimejax.estimation.problem import Problem
from regimejax.estimation.starts import splits
from regimejax.parts.data import as_data
from regimejax.results.responses.identification import unmixed

CASE = BY_NAME["var"]
IMPACT = np.array([[1.0, -0.4], [0.5, 0.8]])


def given_params(params, model=CASE.model):
    return rj.evaluate(model, params, CASE.draw(256)["y"])


def with_ratios(ratios):
    return CASE.params | {"covariance": np.array([IMPACT @ IMPACT.T, IMPACT * ratios @ IMPACT.T])}


def arrays(table):
    """By regime, horizon, impulse and response."""
    return table.to_numpy().reshape(*table.index.levshape, *table.columns.levshape)


@functools.cache
def fitted():
    return rj.fit(CASE.model, **CASE.draw(256), start=CASE.params)


def test_switching_responses_are_the_mean_gap_between_simulated_paths():
    rng, count = np.random.default_rng(0), 200_000
    ar, moves = rng.uniform(-0.5, 0.5, (3, 2, 2, 2)), rng.dirichlet([1, 1, 1], 3)
    covariance = np.array([[[1.0, 0.3], [0.3, 0.5]], [[6.0, -2.0], [-2.0, 4.0]], np.eye(2)])
    params = {"intercept": np.ones((3, 2)), "ar": ar, "covariance": covariance, "transition": moves}
    found = arrays(given_params(params, rj.RegimeModel(rj.VAR(2), rj.Markov(3))).impulse_responses(6, switching=True))
    for first in range(3):
        regime, gaps = np.full(count, first), [np.zeros((2, 2)), np.linalg.cholesky(covariance[first])]
        for horizon in range(1, 7):
            regime = (rng.random((count, 1)) > moves.cumsum(1)[regime, :-1]).sum(1)
            gaps.append(ar[regime, 0] @ gaps[-1] + ar[regime, 1] @ gaps[-2])
            assert (np.abs(gaps[-1].mean(0) - found[first, horizon].T) < 4.5 * gaps[-1].std(0) / count**0.5).all()


def test_regimes_that_never_end_respond_as_if_held():
    fit = given_params(CASE.params | {"transition": [[1 - 1e-12, 1e-12], [1e-12, 1 - 1e-12]]})
    assert_allclose(fit.impulse_responses(5, switching=True), fit.impulse_responses(5), atol=1e-9)


@pytest.mark.slow
def test_one_regime_has_statsmodels_shares_and_errors():
    y = CASE.draw(2048)["y"]
    fit, theirs = rj.fit(rj.RegimeModel(rj.VAR(2), rj.Markov(1)), y), VAR(y).fit(2)
    assert_allclose(arrays(fit.variance_decomposition(5))[0], theirs.fevd(6).decomp.transpose(1, 2, 0), atol=1e-5)
    lower, upper = map(arrays, fit.response_bands(2, draws=20_000))
    assert_allclose((upper - lower)[0].mT / 3.92, theirs.irf(2).stderr(orth=True), rtol=0.05, atol=1e-9)


@given(st.integers(0, 10_000), st.integers(2, 6))
def test_unmixing_gives_back_both_covariances_in_any_units(seed, size):
    rng = np.random.default_rng(seed)
    factors, units = np.tril(rng.normal(size=(2, size, size))) + 3 * np.eye(size), 10 ** rng.uniform(-4, 4, (size, 1))
    impact, ratios = unmixed(factors)
    assert_allclose([impact @ impact.T, impact * ratios @ impact.T], factors @ factors.mT, atol=1e-8)
    assert (np.diag(impact) > 0).all()
    assert_allclose(unmixed(units * factors)[0] / units, impact, atol=1e-6)


def test_volatility_identifies_the_true_shocks():
    fit = given_params(with_ratios([9.0, 0.5]))
    assert_allclose(fit.relative_variances(), [9.0, 0.5])
    found = arrays(fit.impulse_responses(1, identification="heteroskedasticity"))
    assert_allclose(found[:, 0].mT, [IMPACT, IMPACT * np.sqrt([9.0, 0.5])])
    assert_allclose(found[0, 1].T, CASE.params["ar"][0, 0] @ IMPACT)
    shares = arrays(fit.variance_decomposition(3, "heteroskedasticity"))
    assert_allclose(shares[0, 0].T, IMPACT**2 / (IMPACT**2).sum(1, keepdims=True))
    assert_allclose(shares.sum(2), 1)


def test_what_cannot_be_answered_says_why():
    with pytest.warns(rj.FitWarning, match="do not tell apart the shocks to y0 and y1"):
        given_params(with_ratios([4.0, 4.4])).impulse_responses(identification="heteroskedasticity")
    with pytest.raises(ValueError, match="same factor"):
        given_params(with_ratios([4.0, 4.0])).relative_variances()
    fit = given_params(CASE.params)
    with pytest.raises(ValueError, match="bands need standard errors"):
        fit.response_bands()
    with pytest.raises(ValueError, match="identification"):
        fit.variance_decomposition(4, "sign")
    with pytest.raises(ValueError, match="write identification='heteroskedasticity' by name"):
        fit.impulse_responses(2, "heteroskedasticity")
    with pytest.raises(TypeError, match="bootstrap"):
        fit.response_bands(source=fit)
    with pytest.raises(ValueError, match="explosive"):
        given_params(CASE.params | {"ar": 9 * CASE.params["ar"]}).impulse_responses(2000)
    params = {"intercept": [0.0, 1.0], "ar": [[0.5], [0.1]], "sigma": [1.0, 2.0]}
    params |= {"latent_intercept": [-1.0, 1.0], "rho": [[0.5], [0.5]]}
    driven = rj.evaluate(rj.RegimeModel(rj.Regression(lags=1), rj.ShockDriven()), params, np.sin(np.arange(20.0)))
    with pytest.raises(ValueError, match="a shock also moves the regime"):
        driven.impulse_responses(switching=True)


@pytest.mark.slow
def test_bands_hold_the_estimate_and_are_drawn():
    fit = fitted()
    for options in ({}, {"switching": True}, {"identification": "heteroskedasticity"}):
        centre, (lower, upper) = fit.impulse_responses(2, **options), fit.response_bands(2, draws=200, **options)
        assert ((lower <= centre) & (centre <= upper)).all(axis=None)
        pd.testing.assert_index_equal(lower.index, centre.index)
    figure = fit.plot_responses(4)
    assert [len(axes.collections) for axes in figure.axes] == [2] * 4
    assert_allclose(figure.axes[1].lines[2].get_ydata(), fit.impulse_responses(4).loc[1, ("y1", "y0")])
    assert len(given_params(CASE.params).plot_responses(4, impulse="y1").axes) == 2


@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
@pytest.mark.exhaustive
def test_the_three_sources_of_bands_agree():
    y = np.array(CASE.model.simulate(CASE.params, jax.random.key(1), 1024).y)
    fit = rj.fit(CASE.model, y, start=CASE.params)
    posterior = rj.sample_posterior(CASE.model, y, chains=1, draws=400, warmup=200)
    lower, upper = fit.response_bands(1, level=0.8)
    for source in (rj.bootstrap(fit, 399), posterior):
        for ours, theirs in zip((lower, upper), fit.response_bands(1, level=0.8, source=source), strict=True):
            assert ((ours - theirs).abs() <= 0.25 * (upper - lower)).all(axis=None)
    swapped = {name: value[::-1] for name, value in fit.params.items()}
    swapped["transition"] = swapped["transition"][:, ::-1]
    with pytest.raises(ValueError, match="same order="):
        rj.evaluate(CASE.model, swapped, y).response_bands(source=posterior)
    wild = rj.bootstrap(fit, 39, kind="wild")
    with pytest.raises(ValueError, match="bootstrap of another fit"):
        rj.evaluate(CASE.model, swapped, y).response_bands(source=wild)
    with pytest.warns(rj.FitWarning, match="covariance.*too narrow"):
        fit.response_bands(1, source=wild)


@pytest.mark.slow
def test_good_splits_start_near_a_higher_optimum_than_most_random_starts_end_at():
    y = 100 * np.log(macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]).diff()[1:].to_numpy()
    model = rj.RegimeModel(rj.VAR(2), rj.Markov(3))
    problem = Problem.of(model, as_data(y, None, None), None)
    assert splits.apply_to(problem)
    ends = optimise(
        Batch.of([problem]), np.array([problem.start(number, 0) for number in range(10)]), np.zeros(10, int)
    )
    starts = [model.loglikelihood(problem.params(each), y) for each in splits.good_starts(problem, 0)]
    assert min(starts) > np.quantile(ends.loglikelihood, 0.75)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_bands_outlast_a_few_draws_of_df_without_a_variance():
    model = rj.RegimeModel(rj.Regression(lags=1, errors="t"), rj.Markov(1))
    truth = {"intercept": [0.0], "ar": [[0.5]], "sigma": [1.0], "df": [3.0], "transition": [[1.0]]}
    fit = rj.fit(model, model.simulate(truth, jax.random.key(0), 300).y, starts=1)
    (lower, upper), centre = fit.response_bands(4), fit.impulse_responses(4)
    assert ((lower < centre) & (centre < upper) & np.isfinite(upper)).all(axis=None)


@pytest.mark.slow
def test_cumulative_bands_come_from_summed_draws():
    case = BY_NAME["var"]
    fit = rj.fit(case.model, case.draw(case.length)["y"], start=case.params)
    summed = fit.impulse_responses(6, cumulative=True)
    assert_allclose(summed, fit.impulse_responses(6).groupby("regime").cumsum())
    (lower, upper), (low, high) = fit.response_bands(6, cumulative=True), fit.response_bands(6)
    assert ((lower <= summed) & (summed <= upper)).all(axis=None)
    # Errors at different horizons partly cancel, so summing the ends of each band would be too wide.
    ratios = ((upper - lower) / (high - low).groupby("regime").cumsum()).xs(6, level="horizon")
    assert (ratios < 1.01).all(axis=None) and (ratios < 0.9).any(axis=None)
    line = fit.plot_responses(6, cumulative=True, level=None).axes[0].lines[1]
    assert_allclose(line.get_ydata(), summed.iloc[:7, 0])


@pytest.mark.slow
def test_bands_do_not_depend_on_the_signs_of_eigenvectors(monkeypatch):
    """Rounding decides those signs, and must not amount to a new seed."""
    bands, eigh = fitted().response_bands(2, draws=50), np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: (eigh(matrix)[0], -eigh(matrix)[1]))
    assert_allclose(fitted().response_bands(2, draws=50), bands, atol=1e-10)
