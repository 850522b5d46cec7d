"""The order, names and signs of regimes, in fits, refits and posterior draws."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from cases import BY_NAME
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import regimejax as rj
from regimejax.estimation.bayes.draws import relabelled
from regimejax.estimation.labels.symmetries import Symmetries
from regimejax.estimation.problem import Problem
from regimejax.models.base import engine_of
from regimejax.parameters.fixed import resolve_fixed
from regimejax.parts.data import Dims, as_data
from regimejax.results.estimates import basis_of
from regimejax.results.ordering import key_for

NAN = np.nan
MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
STATES = np.tile(np.repeat([0, 1], 32), 4)
NAMES = ["slump", "boom"]


def two_means(scales=(1.0, 1.1)):
    """The high regime comes first, and is slightly the calmer."""
    noise = np.random.default_rng(0).normal(size=256)
    for regime, scale in enumerate(scales):
        noise[regime == STATES] *= scale / noise[regime == STATES].std()
    return pd.Series(np.where(STATES, -3.0, 3.0) + noise, pd.period_range("1960Q1", periods=256, freq="Q"))


def test_order_overrides_the_default_and_the_summary_says_which_ruled():
    default, chosen = rj.fit(MODEL, two_means()), rj.fit(MODEL, two_means(), order="intercept")
    assert_allclose(chosen.params["intercept"], default.params["intercept"][::-1])
    assert_allclose(chosen.standard_errors["sigma"], default.standard_errors["sigma"][::-1], rtol=1e-6)
    assert chosen.params["intercept"][0] < 0
    assert "by rising sigma, which hardly differs" in default.summary()
    assert "by rising intercept" in chosen.summary()
    assert "by rising sigma\n" in rj.fit(MODEL, two_means((1.0, 2.0))).summary()


@pytest.mark.slow
def test_an_order_that_cannot_be_had_is_refused_or_reported():
    y = two_means()
    with pytest.raises(ValueError, match=r"one of \['intercept', 'transition'\], not 'sigma'"):
        rj.fit(rj.RegimeModel(rj.Regression(shared="sigma"), rj.Markov()), y, order="sigma")
    with pytest.raises(ValueError, match="already names its regimes"):
        rj.fit(rj.RegimeModel(rj.Regression(), rj.ChangePoint(2)), y, order="intercept")
    with pytest.warns(rj.FitWarning, match="not in order of rising intercept"):
        fit = rj.fit(MODEL, y, fixed={"intercept": [3.0, NAN]}, order="intercept")
    assert "as the fixed values name them" in fit.summary()


@pytest.mark.slow
def test_order_may_name_one_entry_and_applies_to_each_series_of_a_system():
    for name, order, expected in (("var", "intercept[y1]", [0, 1]), ("var", "intercept", [1, 0])):
        fit = rj.evaluate(BY_NAME[name].model, BY_NAME[name].params, np.zeros((4, 2)))
        key = key_for(basis_of(fit).engine, basis_of(fit).sample, order)
        assert Symmetries(basis_of(fit).engine, {}).ordered(fit.params, key).order.tolist() == expected
    case = BY_NAME["system"]
    fit = rj.evaluate(case.model, case.params | {"intercept": np.array([[1.0, -1.0], [0.0, 2.0]])}, np.zeros((4, 2)))
    labelling = Symmetries(basis_of(fit).engine, {}).ordered(
        fit.params, key_for(basis_of(fit).engine, basis_of(fit).sample, "intercept")
    )
    assert_array_equal(labelling(fit.params)["intercept"], [[0, -1], [1, 2]])


@pytest.mark.slow
def test_names_reach_every_table_and_plot_and_are_saved(tmp_path):
    rj.fit(MODEL, two_means(), order="intercept", names=NAMES).save(tmp_path / "named")
    fit = rj.load(tmp_path / "named").update(0.5)
    assert {"sigma[boom]", "transition[slump, boom]"} <= set(fit.table().index)
    for labels in (fit.smoothed.columns, fit.filtered.columns, fit.durations.index, fit.forecast(1).probabilities):
        assert list(labels) == NAMES
    assert fit.regimes.iloc[0] == fit.most_likely_path().iloc[0] == fit.episodes()["regime"][0] == "boom"
    assert ("slump", "boom") in fit.transition_probabilities
    assert [line.get_label() for line in fit.plot(regime="slump").axes[-1].lines] == ["slump"]
    assert "by rising intercept" in fit.summary()
    fit = rj.load(tmp_path / "named")
    assert rj.wald(fit, {"sigma[boom]": 1.0}).statistic == rj.wald(fit, {"sigma[1]": 1.0}).statistic
    assert rj.bootstrap(fit, 39).table().loc["intercept[slump]", "upper"] < 0


@pytest.mark.slow
def test_names_for_systems_and_breaks_and_names_that_do_not_fit():
    system, breaks = BY_NAME["system"], BY_NAME["breaks"]
    fit = rj.evaluate(system.model, system.params, np.zeros((4, 2)), names=["low", "high"])
    assert list(fit.smoothed) == ["low-low", "low-high", "high-low", "high-high"]
    assert ("y1", "high") in fit.series_probabilities
    assert "sigma[high, y0]" in fit.table().index
    assert list(rj.evaluate(breaks.model, breaks.params, **breaks.draw(4), names=["same", "new"]).smoothed)[1] == "new"
    for names in ("ab", ["a"], ["a", "a"], [1, 0]):
        with pytest.raises(ValueError, match="2 different texts"):
            rj.fit(MODEL, two_means(), names=names)


@pytest.mark.slow
def test_a_backtest_keeps_one_labelling_though_the_variances_cross():
    y = two_means((1.0, 1.0))
    y[128:] += np.where(STATES[128:], 0.0, 1.0) * np.random.default_rng(1).normal(size=128)
    y[:128] += np.where(STATES[:128], 0.5, 0.0) * np.random.default_rng(2).normal(size=128)
    assert rj.fit(MODEL, y[:128]).params["intercept"][0] > 0 > rj.fit(MODEL, y[:-1]).params["intercept"][0]
    for order, high in ((None, 0), ("intercept", 1)):
        chances = rj.backtest(MODEL, y, train=128, refit_every=32, order=order).probabilities
        agrees = (chances[high] > 0.5).to_numpy() == (STATES[127:-1] == 0)
        assert (agrees.reshape(4, 32).mean(1) > 0.9).all(), "a window with its labels swapped would agree near 0"


@given(st.permutations(range(7)))
def test_any_relabelling_is_undone_by_matching(order):
    """Regime 0 is named by a fixed value, so only the rest may move."""
    order = np.array([0, *(1 + np.array(order))])
    engine = engine_of(rj.RegimeModel(rj.Regression(), rj.Markov(8)), Dims(1, 0, 0))
    params = {"intercept": np.arange(8.0), "sigma": np.ones(8), "transition": np.eye(8)}
    symmetries = Symmetries(engine, {"intercept": np.r_[0.0, np.full(7, NAN)]})
    moved, agreement = engine.labels.relabelling(order)(params), np.eye(8)[:, order]
    assert_array_equal(symmetries.matched(moved, agreement, params)(moved)["intercept"], params["intercept"])
    moved["sigma"] = np.r_[2.0, np.ones(7)]
    assert_array_equal(symmetries.ordered(moved)(moved)["intercept"], params["intercept"])


def test_a_cycle_of_regimes_can_only_be_rotated():
    engine = engine_of(rj.RegimeModel(rj.Regression(), rj.Markov(3)), Dims(1, 0, 0))
    fixed = resolve_fixed(engine.declarations, {"transition": np.where(np.roll(np.eye(3), -1, 1), 0.0, NAN)})
    assert sorted(each.order.tolist() for each in Symmetries(engine, fixed).relabellings) == [[1, 2, 0], [2, 0, 1]]


@pytest.mark.parametrize(("rho", "reflections"), [(NAN, 1), (0.0, 2), (-0.6, 0)])
def test_a_panels_symmetries_depend_on_what_is_fixed(rho, reflections):
    """Without feedback each regime has its own sign, and a fixed rho needs a reflection to go with a swap."""
    case = BY_NAME["panel"]
    params, y = case.params | {"rho": np.array(np.nan_to_num(rho, nan=-0.6))}, case.draw(12)["y"]
    symmetries = Symmetries(engine_of(case.model, Dims(3, 0, 0)), {} if np.isnan(rho) else {"rho": np.array(rho)})
    assert (len(symmetries.relabellings), len(symmetries.reflections)) == (1, reflections)
    for symmetry in (*symmetries.relabellings, *symmetries.reflections):
        moved = symmetry(params)
        assert_allclose(case.model.loglikelihood(moved, y), case.model.loglikelihood(params, y))
        jax.tree.map(assert_allclose, symmetries.ordered(moved)(moved), params)


@pytest.mark.filterwarnings("ignore:R-hat exceeds")
@pytest.mark.slow
def test_posterior_draws_are_ordered_once_and_not_one_by_one():
    y = two_means()
    posterior = rj.sample_posterior(MODEL, y, chains=2, draws=400, warmup=100, order="intercept", names=NAMES)
    assert 0.05 < (np.diff(posterior.samples["sigma"]) > 0).mean() < 0.5
    assert (posterior.samples["intercept"][..., 0] < 0).all()
    assert_allclose(posterior.table().loc["intercept[slump]", "sd"], 1.1 / np.sqrt(128), rtol=0.15)
    assert list(posterior.smoothed) == NAMES
    assert "by rising intercept" in posterior.summary()


@pytest.mark.parametrize("name", ["panel", "system", "time-varying"])
@pytest.mark.slow
def test_draws_that_did_switch_are_put_back(name):
    case = BY_NAME[name]
    data = case.draw(64)
    problem = Problem.of(case.model, as_data(data["y"], data.get("x"), data.get("z")), None)
    symmetries, parameterization = Symmetries(problem.engine, {}), problem.parameterization
    pairs = itertools.product([dict, *symmetries.relabellings], [dict, *symmetries.reflections])
    draws = np.array([[parameterization.flatten(first(second(case.params))) for first, second in pairs]])
    values, changes, _ = relabelled(problem, {}, draws, symmetries.relabellings[-1](case.params), None)
    assert_allclose(values, parameterization.flatten(case.params) + np.zeros_like(draws), atol=1e-12)
    assert changes > 0


@pytest.mark.slow
def test_a_study_says_when_it_cannot_put_a_users_regimes_back():
    own = [rj.Parameter("level", [3.0, -3.0])]
    model = rj.RegimeModel(rj.CustomObservation(lambda p, s, *_: p["level"][s[0]], lambda *_: 1.0, own), rj.Markov())
    truth = {"level": [-3.0, 3.0], "transition": [[0.9, 0.1], [0.1, 0.9]]}
    with pytest.warns(rj.FitWarning, match="in 2 fits of 'model' the regimes have traded places"):
        rj.monte_carlo(model, truth, length=128, replications=2, start="search", starts=1, covariance=None)
