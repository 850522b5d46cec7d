"""Durations, independent chains and the multifractal, each against the Markov chain on all of its hidden states."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import regimejax as rj
from regimejax import parts
from regimejax.kernels import structured
from regimejax.numerics.survival import log_chances_of_count

pytestmark = pytest.mark.filterwarnings("ignore:the cap cuts")

Y = np.random.default_rng(0).normal(size=40) * np.repeat([0.6, 2.0, 0.7, 1.5], 10) + np.tile([1, 1, 1, -1, -1], 8)
Y[13] = np.nan
LEVELS = {"intercept": np.array([0.8, -0.6]), "sigma": np.array([0.7, 1.8])}
SLOPES = {"stay_intercept": np.array([2.5, 0.2]), "stay_slope": np.array([-0.6, 0.4])}
LAGS = {"ar": np.array([[0.4, -0.2], [0.1, 0.3]])}
SLOW, FAST = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([[0.6, 0.3, 0.1], [0.2, 0.7, 0.1], [0.3, 0.3, 0.4]])
MEAN_FORM = rj.Regression(lags=2, form="mean")


def by_age(stay, exits=None):
    """The matrix over (regime, age), written out."""
    (regimes, cap), matrix = stay.shape, np.zeros((*stay.shape, *stay.shape))
    exits = 1 - np.eye(2) if exits is None else exits
    for regime, age in itertools.product(range(regimes), range(cap)):
        matrix[regime, age, :, 0] = (1 - stay[regime, age]) * exits[regime]
        matrix[regime, age, regime, min(age + 1, cap - 1)] = stay[regime, age]
    return matrix.reshape(regimes * cap, -1)


def logistic(cap):
    return special.expit(SLOPES["stay_intercept"][:, None] + SLOPES["stay_slope"][:, None] * np.arange(1, cap + 1))


def stationary(matrix):
    values, vectors = np.linalg.eig(matrix.T)
    return (vector := vectors[:, values.real.argmax()].real) / vector.sum()


class Twins(NamedTuple):
    model: rj.Model
    params: dict
    dense: rj.Model
    dense_params: dict
    regime: np.ndarray

    @property
    def is_in(self):
        return np.eye(self.regime.max() + 1)[self.regime]


def spells(observation, own, transition, moves, stay, exits=None, initial="stationary"):
    regime = np.repeat(np.arange(len(stay)), stay.shape[1])
    dense = {name: value[regime] for name, value in own.items()} | {"transition": by_age(stay, exits)}
    chain = rj.Markov(len(regime), initial)
    return Twins(
        rj.RegimeModel(observation, transition), own | moves, rj.RegimeModel(observation, chain), dense, regime
    )


def semi_markov():
    length, size, ages = np.array([4.0, 2.5, 6.0]), np.array([3.0, 0.5, 1.5]), np.arange(4)
    law = stats.nbinom(size[:, None], (size / (size + length - 1))[:, None])
    exits = np.array([[0, 0.3, 0.7], [0.6, 0, 0.4], [0.9, 0.1, 0]])
    own = {"intercept": np.array([0.8, -0.6, 0.0]), "sigma": np.array([0.7, 1.0, 2.0])}
    moves, first = {"length": length, "size": size, "exits": exits}, np.tile([1 / 3, 0, 0, 0], 3)
    transition = rj.SemiMarkov(3, 4, initial="fresh")
    return spells(rj.Regression(), own, transition, moves, law.sf(ages) / law.sf(ages - 1), exits, first)


def independent():
    observation = rj.Regression(lags=1, form="mean")
    model = rj.RegimeModel(observation, rj.Independent(intercept=rj.Markov(2), sigma=rj.Markov(3)))
    params = {"intercept": LEVELS["intercept"], "ar": np.array([[0.3]]), "sigma": np.array([0.5, 1.0, 2.0])}
    dense = {
        "intercept": params["intercept"].repeat(3),
        "ar": np.full((6, 1), 0.3),
        "sigma": np.tile(params["sigma"], 2),
    }
    params |= {"intercept_transition": SLOW, "sigma_transition": FAST}
    dense["transition"] = np.kron(SLOW, FAST)
    return Twins(model, params, rj.RegimeModel(observation, rj.Markov(6)), dense, np.arange(6))


def multifractal():
    flips = (1 - (1 - 0.6) ** (2.5 ** np.arange(-3.0, 1))) / 2
    matrix = functools.reduce(np.kron, [[[1 - p, p], [p, 1 - p]] for p in flips])
    high = np.array(list(itertools.product((0, 1), repeat=4)))
    dense = {"sigma": 1.2 * np.sqrt(np.where(high, 1.5, 0.5).prod(1)), "transition": matrix}
    params = {"multiplier": 1.5, "sigma": 1.2, "fastest": 0.6, "spacing": 2.5}
    scales = rj.RegimeModel(rj.Regression(intercept=False), rj.Markov(16))
    return Twins(rj.Multifractal(4), params, scales, dense, high.sum(1))


GARCH = {"omega": np.array([0.1, 0.6]), "alpha": np.array([[0.1], [0.2]]), "beta": np.array([0.7, 0.6])}
GARCH["intercept"] = LEVELS["intercept"]
TWINS = {
    "duration": spells(rj.Regression(), LEVELS, rj.DurationDependent(2, 5), SLOPES, logistic(5)),
    "mean form": spells(MEAN_FORM, LEVELS | LAGS, rj.DurationDependent(2, 5), SLOPES, logistic(5)),
    "lags beyond the cap": spells(MEAN_FORM, LEVELS | LAGS, rj.DurationDependent(2, 2), SLOPES, logistic(2)),
    "garch": spells(rj.Regression(volatility=rj.GARCH()), GARCH, rj.DurationDependent(2, 3), SLOPES, logistic(3)),
    "semi-markov": semi_markov(),
    "independent": independent(),
    "multifractal": multifractal(),
}


@functools.cache
def evaluated(name):
    twins = TWINS[name]
    return rj.evaluate(twins.model, twins.params, Y), rj.evaluate(twins.dense, twins.dense_params, Y)


@pytest.mark.slow_except("duration")
@pytest.mark.parametrize("name", TWINS)
def test_it_equals_its_dense_chain(name):
    (fit, dense), is_in = evaluated(name), TWINS[name].is_in
    assert_allclose(fit.loglikelihood, dense.loglikelihood, 1e-12)
    for each in ("predicted", "filtered", "smoothed"):
        assert_allclose(getattr(fit, each), getattr(dense, each) @ is_in, atol=1e-12, err_msg=each)
    for each in ("contributions", "predictions", "prediction_variance", "pit"):
        assert_allclose(getattr(fit, each), getattr(dense, each), atol=1e-11, err_msg=each)
    ahead, expected = fit.forecast(7), dense.forecast(7)
    assert_allclose(ahead.probabilities, expected.probabilities @ is_in, atol=1e-12)
    assert_allclose([ahead.mean, ahead.variance], [expected.mean, expected.variance], atol=1e-11)
    assert_allclose(ahead.cumulative().variance, expected.cumulative().variance, 1e-10)
    assert_allclose(ahead.quantile(0.05)[:1], expected.quantile(0.05)[:1], 1e-9)
    assert "moments" not in ahead.simulated


@pytest.mark.slow_except("duration")
@pytest.mark.parametrize("name", TWINS)
def test_its_drawn_paths_have_the_smoothed_law(name):
    (fit, dense), regime, count = evaluated(name), TWINS[name].regime, 4000
    ours, theirs = (
        pd.Index(fit.smoothed.columns).get_indexer(fit.sample_paths(count).T.stack()),
        dense.sample_paths(count),
    )
    ours, theirs = ours.reshape(count, -1), regime[theirs.to_numpy().T]
    shares = (ours[..., None] == np.arange(regime.max() + 1)).mean(0)
    assert (np.abs(shares - fit.smoothed) < 4.5 * np.sqrt(fit.smoothed * (1 - fit.smoothed) / count) + 1e-3).all(
        axis=None
    )
    # The number of switches depends on how the rows hang together.
    assert stats.ttest_ind(*((np.diff(each) != 0).sum(1) for each in (ours, theirs))).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["semi-markov", "independent", "multifractal"])
def test_its_likeliest_path_is_the_dense_chains(name):
    fit, dense = evaluated(name)
    found = fit.smoothed.columns.get_indexer(fit.most_likely_path())
    assert_array_equal(found, TWINS[name].regime[dense.most_likely_path()])


@pytest.mark.slow_except("0")
@pytest.mark.parametrize("lags", [0, 2])
def test_the_likeliest_regimes_sum_over_the_first_spells_age(lags):
    twins, rows = TWINS["mean form" if lags else "duration"], 8
    matrix, paths = twins.dense_params["transition"], np.array(list(itertools.product((0, 1), repeat=rows)))
    mass = stationary(matrix) * (twins.regime == paths[:, :1])
    for row in range(1, rows):
        mass = mass @ matrix * (twins.regime == paths[:, row, None])
    with np.errstate(divide="ignore"):
        priors = np.log(mass.sum(1))
    for y in np.random.default_rng(1).normal(0.2, 1.2, (25, rows)):
        errors = gaps = y - LEVELS["intercept"][paths]
        for lag in range(lags):
            errors = errors - LAGS["ar"][paths, lag] * np.roll(gaps, lag + 1, 1)
        heights = priors + stats.norm.logpdf(errors, 0, LEVELS["sigma"][paths])[:, lags:].sum(1)
        assert_array_equal(rj.evaluate(twins.model, twins.params, y).most_likely_path(), paths[heights.argmax()])


def test_four_lags_and_a_cap_of_nine_need_forty_states():
    assert len(rj.DurationDependent(2, 9).with_lags(4).states) == 40


def test_hazards_ages_and_remainders(tmp_path):
    """A chain whose cap is out of reach, with the same hazard from age 5 on, counts the ages that ours infers."""
    fit, stay = evaluated("duration")[0], np.pad(logistic(5), ((0, 0), (0, 295)), "edge")
    assert_allclose(fit.hazard().T, 1 - logistic(5))
    matrix, regime = by_age(stay), np.repeat([0, 1], 300)
    densities = np.nan_to_num(stats.norm.logpdf(Y[:, None], LEVELS["intercept"], LEVELS["sigma"]))[:, regime]
    long = rj.filters.hamilton_smoother(densities, matrix, np.abs(stationary(matrix)))
    staying = matrix * (regime[:, None] == regime)
    values = {"age": np.tile(np.arange(1, 301), 2), "remainder": np.linalg.solve(np.eye(600) - staying, staying.sum(1))}
    for name, value in values.items():
        assert_allclose(fit.paths[name], long.smoothed @ value, 1e-8)
        assert_allclose(fit.paths[f"filtered_{name}"], long.filtered @ value, 1e-8)
        last = long.filtered[-1].reshape(2, -1)
        assert_allclose(fit.spell()[f"expected {name}"], (last * value.reshape(2, -1)).sum(1) / last.sum(1), 1e-8)
        assert_allclose(fit.forecast(1).paths[name], long.filtered[-1] @ matrix @ value, 1e-8)
    assert fit.age.max() > 5
    assert_allclose(fit.durations, 1 + values["remainder"][[0, 300]])
    assert_allclose(fit.long_run_shares, stationary(matrix).reshape(2, -1).sum(1))
    assert "remainder" in fit.summary()
    assert len(fit.plot_hazard(tmp_path / "hazard.png").axes[0].lines) == 2


@pytest.mark.slow
def test_responses_follow_the_ages():
    own = LEVELS | {"ar": np.array([[0.9], [-0.5]])}
    twins = spells(rj.Regression(lags=1), own, rj.DurationDependent(2, 5), SLOPES, logistic(5))
    ours, dense = (rj.evaluate(*each, Y).impulse_responses(6, switching=True) for each in (twins[:2], twins[2:4]))
    shares = stationary(twins.dense_params["transition"]).reshape(2, 5, 1)
    expected = (dense.to_numpy().reshape(2, 5, 7) * shares).sum(1) / shares.sum(1)
    assert_allclose(ours.to_numpy().reshape(2, 7), expected, atol=1e-12)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.floats(-3, 5), st.one_of(st.none(), st.floats(-3, 3)))
def test_the_hazards_of_a_count_keep_their_digits(log_mean, log_size):
    mean, size = 10**log_mean, None if log_size is None else 10**log_size
    stay, leave = jax.jit(log_chances_of_count, static_argnums=2)(jnp.array([mean]), size and jnp.array([size]), 400)

    def at_least(x):
        if not x:
            return mpmath.mpf(1)
        if size is None:
            return mpmath.gammainc(x, 0, mean, regularized=True)
        return mpmath.betainc(x, size, 0, mpmath.mpf(mean) / (mpmath.mpf(mean) + size), regularized=True)

    with mpmath.workdps(60):
        for x in (0, 1, 30, 399):
            chance = at_least(x + 1) / at_least(x)
            assert_allclose(np.exp([stay[0, x], leave[0, x]]), [float(chance), float(1 - chance)], 1e-8, 1e-40)


@pytest.mark.slow_except("regression")
@pytest.mark.parametrize(
    ("observation", "own"),
    [(rj.Regression(), LEVELS), (rj.TrendCycle(), {"intercept": [-1.0, 1.0], "cycle_ar": [0.8, -0.3], "sigma": 0.9})],
    ids=["regression", "kim"],
)
def test_a_constant_hazard_is_markov(observation, own):
    markov = rj.RegimeModel(observation, rj.Markov(2)).filter(own | {"transition": SLOW}, Y)
    for transition, moves in (
        (rj.DurationDependent(2, 4), {"stay_intercept": special.logit([0.9, 0.8]), "stay_slope": [0.0, 0.0]}),
        (rj.SemiMarkov(2, 3), {"length": [10.0, 5.0], "size": [1.0, 1.0]}),
    ):
        found = rj.RegimeModel(observation, transition).filter(own | moves, Y)
        assert_allclose(found.contributions, markov.contributions, atol=1e-11)
        assert_allclose(found.filtered, markov.filtered, atol=1e-11)


def observed_state(params, regime, x):
    return params["push"][regime], 0.4, params["spread"][regime] ** 2, 0.0, 1.0, 0.0


@pytest.mark.slow
def test_kims_filter_is_exact_where_the_state_is_observed():
    own = [rj.Parameter("push", [0.0, 0.0]), rj.Parameter("spread", [1.0, 1.0], "positive")]
    system, y = rj.StateSpace(observed_state, own, start=([0.3], [[0.0]])), np.nan_to_num(Y)
    params = {"push": LEVELS["intercept"], "spread": LEVELS["sigma"]} | SLOPES
    kim = rj.evaluate(rj.RegimeModel(system, rj.DurationDependent(2, 5)), params, y)
    lagged = rj.RegimeModel(rj.Regression(lags=1), rj.DurationDependent(2, 5))
    exact = rj.evaluate(lagged, LEVELS | SLOPES | {"ar": [[0.4], [0.4]]}, np.r_[0.3, y])
    assert_allclose(kim.loglikelihood, exact.loglikelihood, 1e-12)
    for name in ("smoothed", "age", "filtered_remainder"):
        assert_allclose(getattr(kim, name), getattr(exact, name)[1:], atol=1e-10)
    assert_allclose(kim.spell(), exact.spell())
    assert_allclose(kim.forecast(5).variance, exact.forecast(5).variance, 1e-10)


@pytest.mark.slow
def test_mass_that_underflows_is_not_lost():
    """After the outlier the calm regime has a probability of e^-1800, and the later rows bring it back."""
    y, moves = np.r_[0.0, 0.0, 60.0, np.zeros(700)], np.array([[0.99, 0.01], [0.0, 1.0]])
    own = {"sigma": np.array([1.0, 30.0])}
    chains = rj.RegimeModel(rj.Regression(intercept=False), rj.Independent(sigma=rj.ChangePoint(2)))
    plain = rj.RegimeModel(rj.Regression(intercept=False), rj.ChangePoint(2))
    found = jax.value_and_grad(chains.loglikelihood)(own | {"sigma_transition": moves}, y)
    expected = jax.value_and_grad(plain.loglikelihood)(own | {"transition": moves}, y)
    assert_allclose(found[0], expected[0], 1e-12)
    assert_allclose(found[1]["sigma"], expected[1]["sigma"], 1e-9, 1e-9)


@pytest.mark.slow
def test_filtering_again_in_blocks_changes_nothing(monkeypatch):
    twins = TWINS["multifractal"]
    whole = jax.value_and_grad(twins.model.loglikelihood)(twins.params, Y)
    monkeypatch.setattr(structured, "_MOST_KEPT", 1)
    blocks = jax.value_and_grad(twins.model.loglikelihood)(twins.params, np.append(Y, np.nan))
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-10), blocks, whole)


@pytest.mark.slow
def test_each_chain_is_reported_apart(tmp_path):
    twins, names = TWINS["independent"], {"intercept": ["high", "low"]}
    fit = rj.evaluate(twins.model, twins.params | {"ar": 0.3}, Y, names=names)
    joint = fit.smoothed.to_numpy().reshape(-1, 2, 3)
    assert_allclose(fit.chain_probabilities["intercept"][["high", "low"]], joint.sum(2))
    assert_allclose(fit.chain_probabilities["sigma"], joint.sum(1))
    assert_allclose(fit.durations, 1 / (1 - np.r_[np.diag(SLOW), np.diag(FAST)]))
    assert_allclose(fit.long_run_shares["sigma"], stationary(FAST))
    ahead = fit.filtered_chain_probabilities["sigma"].iloc[-1] @ FAST
    assert_allclose(fit.forecast(1).paths["chain_probabilities"]["sigma"].iloc[0], ahead)
    assert {"intercept[low]", "ar[all, L1]", "sigma[2]", "intercept_transition[high, low]"} <= set(fit.table().index)
    assert len(fit.plot(tmp_path / "chains.png").axes) == 3


@pytest.mark.slow
def test_the_components_of_a_multifractal(tmp_path):
    fit, dense = evaluated("multifractal")
    values = np.where(list(itertools.product((0, 1), repeat=4)), 1.5, 0.5)
    assert_allclose(fit.components, dense.smoothed @ values)
    assert_allclose(fit.forecast(30).paths["components"], dense.forecast(30).probabilities @ values)
    assert len(fit.plot(tmp_path / "components.png").axes) == 3
    drawn = fit.model.simulate(fit.params, jax.random.key(0), 50_000)
    flips = (np.diff(drawn.components, axis=0) != 0).mean(0)
    assert_allclose(flips, (1 - 0.4 ** (2.5 ** np.arange(-3.0, 1))) / 2, atol=4 * np.sqrt(0.25 / 50_000))
    assert stats.kstest(drawn.y / (1.2 * np.sqrt(drawn.components.prod(1))), "norm").pvalue > 1e-3


class Phases(parts.StructuredTransition):
    """Regime 0 passes through two phases, and regime 1 has one."""

    traits = parts.TransitionTraits(regimes=2)
    states = np.array([0, 0, 1])

    def declare(self, dims):
        return [rj.Parameter("onward", [0.3, 0.3, 0.3], "probability")]

    def log_factors(self, params):
        return jnp.log1p(-params["onward"]), jnp.log(params["onward"])

    def forward(self, factors, mass, arithmetic):
        stay, onward = (arithmetic.times(mass, each) for each in factors)
        return arithmetic.add(stay, jnp.roll(onward, 1))

    def log_stationary(self, params):
        return jax.nn.log_softmax(-jnp.log(params["onward"]))


@pytest.mark.slow
def test_a_users_own_structure():
    onward, own = np.array([0.2, 0.5, 0.3]), LEVELS | LAGS
    matrix = np.diag(1 - onward) + np.roll(np.diag(onward), 1, 1)
    fit = rj.evaluate(rj.RegimeModel(MEAN_FORM, Phases()), own | {"onward": onward}, Y)
    params = {name: value[[0, 0, 1]] for name, value in own.items()} | {"transition": matrix}
    dense = rj.evaluate(rj.RegimeModel(MEAN_FORM, rj.Markov(3)), params, Y)
    assert_allclose(fit.loglikelihood, dense.loglikelihood, 1e-12)
    assert_allclose(fit.smoothed[1], dense.smoothed[2], atol=1e-12)
    assert_allclose(fit.forecast(5).variance, dense.forecast(5).variance, 1e-10)


class Short(Phases):
    def log_stationary(self, params):
        return jnp.zeros(2)


def test_a_users_start_must_cover_the_hidden_states():
    with pytest.raises(ValueError, match="for each of its"):
        rj.RegimeModel(rj.Regression(), Short()).filter(LEVELS | {"onward": [0.5] * 3}, Y)


@pytest.mark.slow
def test_many_components_are_moved_by_products_of_matrices_to_the_same_effect():
    model, y = rj.Multifractal(9), np.random.default_rng(0).standard_t(4, 40)
    params = {"multiplier": 1.4, "sigma": 1.2, "fastest": 0.6, "spacing": 1.8}
    by_products, in_logs = (
        jax.jit(jax.value_and_grad(each))(params)
        for each in (lambda p: model.loglikelihood(p, y), lambda p: model.filter(p, y).loglikelihood)
    )
    assert_allclose(jax.tree.leaves(by_products), jax.tree.leaves(in_logs), rtol=1e-9)
