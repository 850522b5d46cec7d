"""Work that must not grow faster than the job. It is counted, not timed; `benchmarks/growth.py` has the times."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import regimejax as rj
from regimejax.engines import sequences
from regimejax.estimation.information.derivatives import scores
from regimejax.estimation.problem import Problem
from regimejax.hypotheses.ols import ols_scores
from regimejax.numerics.regression import Design
from regimejax.numerics.rolling import Weighted, rolling
from regimejax.parts.data import as_data
from regimejax.parts.observation import ObservationTraits
from regimejax.workflows.backtest import windows

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
PARAMS = {"intercept": [0.7, 0.0], "sigma": [1.0, 2.5], "transition": [[0.95, 0.05], [0.1, 0.9]]}

pytestmark = pytest.mark.filterwarnings("ignore::regimejax.FitWarning")


def firms(count, years):
    index = pd.MultiIndex.from_product([range(count), pd.period_range("1960", periods=years)], names=["firm", "day"])
    return pd.Series(np.random.default_rng(0).normal(size=len(index)), index)


def test_an_update_reads_the_sample_a_few_times_however_many_groups_it_has(monkeypatch):
    y, read, values = firms(100, 6), [], pd.MultiIndex.get_level_values
    is_new = np.arange(600) % 6 == 5
    fit = rj.evaluate(MODEL, PARAMS, y[~is_new], groups="firm")
    monkeypatch.setattr(pd.MultiIndex, "get_level_values", lambda own, n: read.append(len(own)) or values(own, n))
    updated = fit.update(y[is_new], groups="firm")
    assert sum(read) < 20 * len(y)
    pd.testing.assert_frame_equal(updated.filtered, rj.evaluate(MODEL, PARAMS, y, groups="firm").filtered)


@pytest.mark.slow
def test_a_factor_models_scores_do_without_a_state_for_each_series():
    y = np.random.default_rng(0).normal(size=(32, 11))
    y[5, 3] = np.nan
    problem = Problem.of(rj.RegimeModel(rj.DynamicFactor(), rj.Markov(2)), as_data(y, None, None), None)
    engine, vector, data = problem.engine, problem.start(0, 0), problem.data
    whole = jax.jit(lambda params: engine.filter(params, data, None))(params := problem.params(vector))
    assert_allclose(jax.jit(lambda params: sequences.contributions(engine, params, data))(params), whole.contributions)
    size = whole.state.hidden.mean.shape[1]
    traced = jax.make_jaxpr(scores.function, (0, 1))(engine, problem.parameterization, vector, problem.constants, data)
    assert f"[2,2,{size},{size}]" not in str(traced)
    assert f"[2,2,{size},{size}]" in str(jax.make_jaxpr(lambda params: engine.filter(params, data, None))(params))


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, "firm"])
def test_a_backtest_simulates_only_the_rows_that_it_forecasts(monkeypatch, groups):
    part = rj.CustomDensity(
        lambda p, regime, y, x: jax.scipy.stats.norm.logpdf(y, p["mean"][regime]),
        lambda p, regime, key, x: p["mean"][regime] + jax.random.normal(key),
        [rj.Parameter("mean", [1.0, -1.0])],
    )
    model, lengths, conditioned = rj.RegimeModel(part, rj.Markov(2)), [], windows.conditioned
    monkeypatch.setattr(windows, "conditioned", lambda *given: lengths.append(given[3].length) or conditioned(*given))
    y, fixed = firms(3, 32).iloc[:-1], {"mean": [1.0, -1.0], "transition": PARAMS["transition"]}
    y = y.drop(y.index[32:62]) if groups else y[0]  # the second firm begins in the test period
    found = rj.backtest(model, y, train=29, window="fixed", fixed=fixed, groups=groups)
    assert sum(lengths) == len(found.predictions)
    same = rj.evaluate(MODEL, PARAMS | {"intercept": [1.0, -1.0], "sigma": [1.0, 1.0]}, y, groups=groups)
    assert_allclose(found.probabilities, same.predicted.loc[found.probabilities.index])
    assert_allclose(found.predictions, same.predictions.loc[found.probabilities.index], atol=4 / np.sqrt(4096))


@given(st.integers(0, 10**6), st.integers(2, 900), st.booleans())
def test_rolling_least_squares_on_condensed_rows_equals_that_on_all_of_them(seed, span, intercept):
    """With gaps, a high level, an outlier that leaves, a dummy that comes and goes, and a copy of a regressor."""
    rng, spec, read = np.random.default_rng(seed), ObservationTraits(intercept=intercept), []
    y, x = 1e4 * intercept + rng.normal(size=(span + 9, 2)), rng.normal(size=(span + 9, 3))
    y[rng.random(y.shape) < 0.1], y[2, 0], x[:, 1], x[:, 2] = np.nan, 1e9, np.arange(span + 9) == 4, 2 * x[:, 0]
    whole, ends = Design.of(y, x, 0), range(span, span + 9)

    def between(first, stop):
        read.append(stop - first)
        return whole.rows(slice(first, stop))

    for end, window in zip(ends, rolling(between, ends, span), strict=True):
        rows = whole.rows(slice(end - span, end))
        found, right = (ols_scores(each, whole.rows([end]), spec) for each in (window, Weighted.of(rows)))
        # A series that has lost too many rows to gaps does not determine its own forecast.
        regressors = np.column_stack([np.full(span, intercept), rows.regressors])
        ranks = np.linalg.matrix_rank(rows.usable.T[:, :, None] * regressors)
        determined = ranks == np.linalg.matrix_rank(rows.usable.max(1)[:, None] * regressors)
        assert len(window.weights) < 300
        assert_allclose(found.mean[:, determined], right.mean[:, determined], 1e-7, 1e-7)
        assert_allclose(found.loglikelihood, right.loglikelihood, 1e-6)
    assert sum(read) < span + 40
