"""`rj.parameterization` under fixed values, bounds and ties, and under transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bijections import assert_is_a_bijection
from cases import BY_NAME, LEVELS, MATRIX
from numpy import nan
from numpy.testing import assert_allclose
from scipy import special, stats

import regimejax as rj

PLAIN, TRUTH = rj.RegimeModel(rj.Regression(), rj.Markov(2)), LEVELS | {"transition": MATRIX}
THREE = {"intercept": [0.0, 1.0, 2.0], "sigma": [1.0, 2.0, 3.0]}
THREE["transition"] = [[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.0, 0.3, 0.7]]
GARCH = {
    "intercept": [0.0, 0.0],
    "omega": [0.1, 0.5],
    "alpha": [[0.05], [0.2]],
    "beta": [0.7, 0.7],
    "transition": MATRIX,
}
Y = np.random.default_rng(0).standard_t(5, 128)


def of(name, **options):
    case = BY_NAME[name]
    return case.model, case.draw(128), case.params, options


DESIGNS = {
    "rows": lambda: (
        rj.RegimeModel(rj.Regression(), rj.Markov(3)),
        {"y": Y},
        THREE,
        {
            "fixed": {"transition": [[nan] * 3, [nan, 0.7, nan], [0.0, nan, nan]]},
            "bounds": {"transition": (0.6 * np.eye(3), 0.9), "sigma": (0.5, [nan, nan, 4.0]), "intercept": (nan, 3.0)},
        },
    ),
    "shared memory": lambda: (
        rj.RegimeModel(rj.Regression(volatility=rj.GARCH(), shared=("intercept", "beta")), rj.Markov(2)),
        {"y": Y},
        GARCH,
        {"bounds": {"beta": (0.5, nan)}},
    ),
    "shared asymmetry": lambda: (
        rj.RegimeModel(rj.Regression(volatility=rj.GJR(), shared="gamma"), rj.Markov(2)),
        {"y": Y},
        GARCH | {"gamma": [-0.03, -0.03]},
        {"fixed": {"beta": [nan, 0.7]}},
    ),
    "sample start": lambda: (
        rj.RegimeModel(rj.Regression(volatility=rj.GJR(start="sample")), rj.Markov(2)),
        {"y": Y},
        GARCH | {"gamma": [-0.03, 1.5]},
        {},
    ),
    "variances": lambda: of("var", fixed={"covariance": [[[1.0, nan], [nan, nan]], np.full((2, 2), nan)]}),
    "rising": lambda: of("rising-panel", fixed={"loading": [[nan] * 3, [2.0, nan, nan]]}, bounds={"loading": (0.1, 5)}),
    "ball": lambda: of("system", fixed={"rho": [[[nan, 0.2], [nan, nan]]] * 2}),
    "long cycle": lambda: (
        rj.RegimeModel(rj.TrendCycle(cycle_lags=4), rj.Markov(2)),
        {"y": Y},
        {"intercept": [-1.0, 1.0], "cycle_ar": [0.9, -0.3, 0.2, -0.1], "sigma": 0.5, "transition": MATRIX},
        {},
    ),
    "four series": lambda: (
        rj.RegimeModel(rj.VAR(0, shared="covariance"), rj.Markov(2)),
        {"y": Y.reshape(-1, 4)},
        {"intercept": np.zeros((2, 4)), "covariance": [0.6 + 0.4 * np.eye(4)] * 2, "transition": MATRIX},
        {},
    ),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow_except("rows")
def test_restrictions_are_kept_by_a_bijection(design):
    model, data, valid, options = DESIGNS[design]()
    found = rj.parameterization(model, **data, **options)
    for params in assert_is_a_bijection(found, model, data, valid, spread=1.5):
        for name, held in options.get("fixed", {}).items():
            assert_allclose(np.where(np.isnan(held), nan, params[name]), held)


def test_it_reaches_what_the_search_keeps_clear_of():
    model = rj.RegimeModel(rj.Regression(errors="t"), rj.Markov(2))
    params = TRUTH | {"sigma": [1e-9, 1e7], "df": [1.001, 5000.0], "transition": [[1.0, 0.0], [1e-12, 1 - 1e-12]]}
    found = rj.parameterization(model, Y)
    vector = found.unconstrain(params)
    assert np.isfinite(vector).all()
    for name, value in found.constrain(vector).items():
        assert_allclose(value, params[name], rtol=1e-10, atol=2e-15)


def test_the_jacobian_carries_a_density_to_the_vector():
    """A uniform probability and an exponential scale, as densities of their coordinates, integrate to one."""
    fixed = {"intercept": 0.0, "sigma": [1.0, nan], "transition": [[nan, nan], [0.1, 0.9]]}
    found, grid = rj.parameterization(PLAIN, Y, fixed=fixed), np.arange(-30.0, 30.0, 0.2)
    assert found.names == ("sigma[1]", "transition[0, 1]")

    def log_density(vector):
        return found.log_jacobian(vector) - found.constrain(vector)["sigma"][1]

    values = jax.jit(jax.vmap(log_density))(np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2))
    assert_allclose(np.exp(special.logsumexp(values)) * 0.2**2, stats.expon.sf(0), rtol=1e-9)


def test_the_vector_does_not_depend_on_the_datas_units():
    one, other = (rj.parameterization(PLAIN, y) for y in (Y, 1e6 * Y + 3e6))
    assert_allclose(other.start, one.start, atol=1e-9)
    assert_allclose(other.constrain(one.start + 1)["sigma"], 1e6 * one.constrain(one.start + 1)["sigma"])


@pytest.mark.slow
def test_it_can_be_built_inside_a_transformation_and_passed_through_one():
    def build(y, level):
        return rj.parameterization(PLAIN, y, fixed={"intercept": [level, nan]})

    both = jax.jit(jax.vmap(build))(np.stack([Y, 2 * Y]), np.array([0.1, 0.2]))
    fixed = {"sigma": [0.4, 1.0]}
    first = jax.jit(lambda y: (found := rj.parameterization(PLAIN, y, fixed=fixed)).constrain(found.start))(Y)
    assert_allclose(first["sigma"], fixed["sigma"])
    assert both.names == build(Y, 0.1).names
    sigma = jax.vmap(lambda each: each.constrain(each.start)["sigma"])(both)
    assert_allclose(sigma, [build(k * Y, 0.1).constrain(both.start[0])["sigma"] for k in (1, 2)], rtol=1e-10)
    assert 0.3 * Y.std() < sigma[0, 0] < sigma[0, 1] < 3 * Y.std()
    assert_allclose(jax.vmap(lambda each: each.constrain(each.start)["intercept"][0])(both), [0.1, 0.2])


def test_bad_values_are_refused_or_give_nan():
    found = rj.parameterization(PLAIN, Y, bounds={"sigma": (0.5, nan)})
    with pytest.raises(ValueError, match=r"shape \(6,\), not \(5,\)"):
        found.constrain(np.zeros(5))
    for wrong, reason in (
        ({"sigma": [0.4, 1.0]}, "outside its bounds"),
        ({"transition": np.transpose(MATRIX)}, "transpose"),
    ):
        with pytest.raises(ValueError, match=reason):
            found.unconstrain(TRUTH | wrong)
        assert np.isnan(jax.jit(found.unconstrain)({k: jnp.array(v) for k, v in (TRUTH | wrong).items()})).all()
