"""What fits of durations, independent chains and the multifractal order, warn of and refuse."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import regimejax as rj

pytestmark = pytest.mark.filterwarnings("ignore:the cap cuts")

Y = np.random.default_rng(0).normal(size=40)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a small sample")
def test_each_chain_is_ordered_apart():
    model = rj.RegimeModel(rj.Regression(), rj.Independent(intercept=rj.Markov(2), sigma=rj.Markov(2)))
    truth = {"intercept": [3.0, -3.0], "sigma": [2.0, 0.5], "intercept_transition": [[0.9, 0.1], [0.2, 0.8]]}
    truth["sigma_transition"] = [[0.98, 0.02], [0.04, 0.96]]
    y = np.asarray(model.simulate(truth, jax.random.key(0), 600).y)
    fit = rj.fit(model, y, start=truth)
    assert_allclose(np.r_[fit.params["intercept"], fit.params["sigma"]], [-3, 3, 0.5, 2], atol=0.3)
    assert_allclose(np.diag(fit.params["intercept_transition"]), [0.8, 0.9], atol=0.08)
    for other in (rj.fit(model, y), rj.fit(model, y, start=truth, method="em")):
        assert_allclose(other.table()["estimate"], fit.table()["estimate"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a small sample")
def test_exact_zeros_do_not_win_in_silence():
    noise, rows = np.random.default_rng(0).normal(size=300), np.arange(300)
    fit = rj.fit(rj.Multifractal(1), noise * (rows % 3 > 0))
    assert fit.starts["degenerate"].any()
    assert fit.params["multiplier"] < 1.9
    with pytest.warns(rj.FitWarning) as caught:
        rj.fit(rj.Multifractal(1), noise * (rows % 30 > 15))
    assert any("set exact zeros to NaN" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_cap_that_matters_gets_a_warning():
    y, params = (
        np.tile(np.repeat([3.0, -3.0], 20), 3),
        {"intercept": [0.8, -0.6], "sigma": [0.7, 1.8], "length": [20.0, 20.0]},
    )
    for cap, codes in ((10, ["low_cap"]), (60, [])):
        fit = rj.evaluate(rj.RegimeModel(rj.Regression(), rj.SemiMarkov(2, cap, "poisson")), params, y)
        assert [each.code for each in fit.warnings] == codes


@pytest.mark.slow
def test_few_switches_and_a_slow_component_are_small_samples():
    def codes(model, truth, length):
        y = model.simulate(truth, jax.random.key(0), length).y
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rj.FitWarning)
            return {each.code for each in rj.fit(model, y, start=truth).warnings}

    spells, truth = rj.RegimeModel(rj.Regression(), rj.SemiMarkov(2, 40)), {"intercept": [-3, 3], "sigma": [1, 1]}
    for length, is_small in ((5.0, False), (25.0, True)):
        found = codes(spells, truth | {"length": [length] * 2, "size": [3, 3]}, 500)
        assert ("small_sample" in found) == is_small
    for spacing, is_small in ((2.0, False), (60.0, True)):
        truth = {"multiplier": 1.8, "sigma": 1.0, "fastest": 0.2, "spacing": spacing}
        assert ("small_sample" in codes(rj.Multifractal(2), truth, 1000)) == is_small


def fitting(observation, transition, **data):
    return lambda: rj.fit(rj.RegimeModel(observation, transition), Y, **data)


TWO = rj.Markov(2)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: rj.DurationDependent(2, 10**6), "limit of 5,000"),
        (lambda: rj.SemiMarkov(1, 10), "regimes must be"),
        (lambda: rj.Multifractal(20), "limit of 14"),
        (lambda: rj.Independent(), "needs a chain"),
        (lambda: rj.Independent(TWO), "name each chain"),
        (lambda: rj.Independent(intercept=rj.ShockDriven()), "cannot join"),
        (lambda: rj.Independent(intercept=TWO, ar="sigma"), "cannot join"),
        (lambda: rj.Independent(intercept=rj.Markov(9), sigma=rj.Markov(9)), "81 joint regimes"),
        (lambda: rj.RegimeModel(rj.Regression(), rj.SemiMarkov(2, 9), parallel=True), "never forms"),
        (fitting(rj.Regression(), rj.SemiMarkov(4, 5000)), "20,000 hidden states"),
        (fitting(rj.Regression(), rj.SemiMarkov(2, 9), z=np.arange(40.0)), "does not use z"),
        (fitting(rj.Regression(), rj.Independent(coef=TWO)), "no such parameter"),
        (fitting(rj.Regression(shared="sigma"), rj.Independent(sigma=TWO)), "shares it"),
        (fitting(rj.Regression(volatility=rj.GARCH()), rj.Independent(alpha=TWO)), "beta='alpha'"),
        (lambda: rj.fit(rj.Multifractal(2), Y, np.arange(40.0)), "takes no x"),
        (lambda: rj.fit(rj.Multifractal(14), np.tile(Y, 100)), "too large for memory"),
    ],
)
def test_refusals_give_the_reason(call, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        call()
