"""Declarations, constraints, ties and fixed entries. None of this compiles anything."""

import itertools

import numpy as np
import pytest
from cases import BY_NAME, CASES
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import regimejax as rj
from regimejax.estimation.labels.symmetries import Symmetries
from regimejax.estimation.problem import Problem
from regimejax.models.base import blueprint_of, engine_of
from regimejax.parameters.intervals import confidence_interval
from regimejax.parameters.stable import Stable
from regimejax.parameters.validity import checked_params
from regimejax.parts.data import as_data

NAN = np.nan


def problem_of(model, fixed=None, y=1, x=0, z=0):
    rng = np.random.default_rng(0)
    data = as_data(*(50 + 3 * rng.normal(size=(60, count)) for count in (y, x, z)))
    return Problem.of(model, data, fixed)


def in_order(engine, params, fixed):
    return Symmetries(engine, fixed).ordered(params)(params)


@pytest.mark.parametrize("name", BY_NAME)
@settings(max_examples=10)
@given(seed=st.integers(0, 10_000))
def test_every_vector_is_valid_and_packs_back(name, seed):
    case = BY_NAME[name]
    problem = problem_of(case.model, None, blueprint_of(case.model).series(case.params) or 1, case.x, case.z)
    parameterization = problem.parameterization
    params = problem.params(np.random.default_rng(seed).normal(size=parameterization.size) + 0.5)
    # No map keeps these stationary. The likelihood turns a search back instead.
    mapped = [d for d in parameterization.declarations if type(d.constraint) is not Stable]
    checked_params(mapped, {d.name: params[d.name] for d in mapped})
    again = problem.params(parameterization.pack(params, problem.constants, inward=False))
    assert_allclose(parameterization.flatten(again), parameterization.flatten(params), rtol=1e-6, atol=1e-9)


@given(st.sampled_from(CASES), st.integers(0, 30))
def test_every_start_is_valid(case, number):
    problem = problem_of(case.model, None, blueprint_of(case.model).series(case.params) or 1, case.x, case.z)
    assert checked_params(problem.parameterization.declarations, problem.params(problem.start(number, 0)))


@given(st.integers(0, 10_000))
def test_ties_and_fixed_entries_hold_at_every_vector(seed):
    model = rj.RegimeModel(rj.Regression(1, shared=("beta", ("coef", 1)), volatility=rj.GARCH()), rj.Markov(3))
    transition = [[NAN, NAN, 0.0], [0.2, NAN, NAN], [0.0, 0.3, NAN]]
    problem = problem_of(model, {"transition": transition, "alpha": [[NAN], [0.4], [NAN]], "ar": 0.5}, x=2)
    assert problem.parameterization.size == 3 + 4 + 2 + 1 + 3 + 2
    params = checked_params(
        problem.parameterization.declarations, problem.params(np.random.default_rng(seed).normal(size=15))
    )
    assert_allclose(params["transition"].sum(1), 1)
    assert params["transition"][[0, 1, 2, 2], [2, 0, 0, 1]].tolist() == [0.0, 0.2, 0.0, 0.3]
    assert np.ptp(params["coef"][:, 1]) == np.ptp(params["beta"]) == 0 < np.ptp(params["coef"][:, 0])
    assert params["alpha"][1, 0] == 0.4
    assert (params["ar"] == 0.5).all()


def test_covariances_can_be_fixed_at_zero():
    fixed = {"covariance": [[[NAN, 0], [0, NAN]], [[2.0, NAN], [NAN, NAN]]]}
    problem = problem_of(rj.RegimeModel(rj.VAR(0), rj.Markov()), fixed, y=2)
    covariance = problem.params(np.full(problem.parameterization.size, 0.7))["covariance"]
    assert problem.parameterization.size == 4 + 4 + 2
    assert covariance[0, 0, 1] == 0
    assert covariance[1, 0, 0] == 2.0
    assert np.linalg.eigvalsh(covariance).min() > 0


@pytest.mark.parametrize(
    "name", ["markov", "time-varying", "var", "published-latent", "panel", "shock-piecewise", "system"]
)
@pytest.mark.slow_except("markov")
def test_relabelling_changes_no_likelihood_and_ordering_undoes_it(name):
    case = BY_NAME[name]
    data = case.draw(12)
    engine = engine_of(case.model, as_data(data["y"], data.get("x"), data.get("z")).dims)
    reference = case.model.smooth(case.params, **data)
    symmetries = {
        order: engine.labels.relabelling(np.array(order)) for order in itertools.permutations(range(engine.regimes))
    }
    assert sum(each is not None for each in symmetries.values()) == engine.regimes
    for order, symmetry in symmetries.items():
        if symmetry is not None:
            swapped = case.model.smooth(symmetry(case.params), **data)
            assert_allclose(swapped.loglikelihood, reference.loglikelihood, rtol=1e-9)
            assert_allclose(swapped.smoothed, reference.smoothed[:, np.array(order)], atol=1e-8)
            for key, value in in_order(engine, symmetry(case.params), {}).items():
                assert_allclose(value, case.params[key], atol=1e-12)


def test_fixed_values_name_the_regimes_unless_they_are_symmetric():
    case = BY_NAME["exact-latent"]
    engine = problem_of(case.model).engine
    backwards = case.params | {"sigma": np.array([3.0, 1.0])}
    assert_array_equal(in_order(engine, backwards, {"rho": np.array(-0.6)})["sigma"], [3, 1])
    assert_array_equal(in_order(engine, backwards, {"rho": np.array(0.0)})["sigma"], [1, 3])


@given(st.floats(1e-6, 1 - 1e-6), st.floats(1e-9, 3))
def test_intervals_stay_within_their_limits(value, margin):
    low, high = np.array([0.0, 0.0, -np.inf]), np.array([1.0, np.inf, np.inf])
    lower, upper = confidence_interval(np.full(3, value), np.full(3, margin), low, high)
    assert ((low <= lower) & (lower <= value) & (value <= upper) & (upper <= high)).all()
    assert_allclose(upper[2] - lower[2], 2 * margin, rtol=1e-6)
