"""The GED and the skewed laws, against SciPy, fGarch's printed values and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from own_parts import OwnStudent
from scipy import integrate, stats

import regimejax as rj
from regimejax.parts import ErrorLaw, Errors
from regimejax.parts.catalogue import choices

SHAPES = {
    "ged": {"shape": 1.4},
    "skew-normal": {"skew": 0.85},
    "skew-t": {"df": 6.0, "skew": 0.85},
    "skew-ged": {"shape": 1.4, "skew": 0.85},
}
HARD = {
    "ged": {"shape": 0.6},
    "skew-normal": {"skew": 4.0},
    "skew-t": {"df": 3.1, "skew": 2.0},
    "skew-ged": {"shape": 0.8, "skew": 0.4},
}
EVERY = [*SHAPES.items(), *HARD.items()]


def errors_of(name, shape):
    return Errors(choices(ErrorLaw)[name](), {key: np.array([value]) for key, value in shape.items()})


def unit_law(shape):
    family, arguments = stats.norm, ()
    if "df" in shape:
        family, arguments = stats.t, (shape["df"],)
    elif "shape" in shape:
        family, arguments = stats.gennorm, (shape["shape"],)
    return family(*arguments, scale=1 / family(*arguments).std())


def integrator(shape):
    """The integral of z^power up to a limit, from the definition of the skewing."""
    law, skew = unit_law(shape), shape.get("skew", 1.0)
    size = 2 * integrate.quad(lambda z: z * law.pdf(z), 0, np.inf)[0]
    mean, sd = size * (skew - 1 / skew), np.sqrt((1 - size**2) * (skew**2 + skew**-2) + 2 * size**2 - 1)

    def density(z):
        u = sd * z + mean
        return 2 * sd / (skew + 1 / skew) * law.pdf(u * skew if u < 0 else u / skew)

    def integral(power, limit):
        mode = min(-mean / sd, limit)
        return sum(
            integrate.quad(lambda z: z**power * density(z), *ends)[0] for ends in ((-np.inf, mode), (mode, limit))
        )

    return density, integral


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("skew-normal", (0.222094664636, 0.269431944475)),
        ("skew-t", (0.193923065646, 0.243191524036)),
        ("skew-ged", (0.189507525265, 0.233216117931)),
    ],
)
def test_densities_equal_fgarch(name, printed):
    assert_allclose(np.exp(errors_of(name, SHAPES[name]).log_density(np.array([-1.0, 1.0]))), printed, atol=1e-12)


@pytest.mark.slow_except("skew-ged-shape7")
@pytest.mark.parametrize(("name", "shape"), EVERY)
def test_tails_and_downside_equal_quadrature(name, shape):
    errors, (density, integral) = errors_of(name, shape), integrator(shape)
    limits = np.array([-7.0, -0.3, 0.1, 2.5])
    assert_allclose(np.exp(errors.log_density(limits)), [density(z) for z in limits], rtol=1e-8)
    expected = [[integral(power, limit) for limit in limits] for power in (0, 1)]
    assert_allclose(jax.jit(errors.below)(limits), expected, rtol=1e-6, atol=1e-9)
    assert_allclose(np.hstack(errors.downside()), [integral(1, 0.0), integral(2, 0.0)], rtol=1e-7)


@pytest.mark.slow_except("skew-t-shape6")
@pytest.mark.parametrize(("name", "shape"), EVERY)
def test_draws_quantiles_and_shortfalls_agree(name, shape):
    model = rj.RegimeModel(rj.Regression(errors=name), rj.Markov(1))
    params = {"intercept": [1.0], "sigma": [2.0], "transition": [[1.0]]} | {k: [v] for k, v in shape.items()}
    y = np.asarray(model.simulate(params, jax.random.key(0), 40_000).y)
    forecast = rj.evaluate(model, params, y[:20]).forecast(1)
    assert_allclose([forecast.mean.iloc[0], forecast.variance.iloc[0]], [1.0, 4.0])
    for level in (0.01, 0.3):
        quantile, shortfall = forecast.quantile(level).iloc[0], forecast.expected_shortfall(level).iloc[0]
        for values, expected in ((y < quantile, level), (np.maximum(quantile - y, 0) / level - quantile, shortfall)):
            assert abs(values.mean() - expected) < 4 * stats.sem(values)


@given(st.floats(0.11, 9.0), st.floats(2.1, 200.0))
def test_reversing_the_skew_mirrors_the_law(skew, df):
    one, other = (errors_of("skew-t", {"df": df, "skew": each}).downside() for each in (skew, 1 / skew))
    assert_allclose(one[0], other[0], rtol=1e-9)
    assert_allclose(one[1] + other[1], 1.0, rtol=1e-9)


def test_the_downside_is_smooth_where_the_skew_vanishes():
    law = choices(ErrorLaw)["skew-ged"]()

    def downside(point):
        return jnp.hstack(law.downside({"shape": point[:1], "skew": point[1:]}))

    point, steps = np.array([1.4, 1.0]), 1e-6 * np.eye(2)
    differences = [(downside(point + step) - downside(point - step)) / 2e-6 for step in steps]
    assert_allclose(jax.jit(jax.jacfwd(downside))(point).T, differences, atol=1e-6)


def test_a_users_law_gets_its_downside_by_default():
    shape = {"df": np.array([4.0, 9.0])}
    own, ours = OwnStudent().downside(shape), choices(ErrorLaw)["t"]().downside(shape)
    assert_allclose(own, np.broadcast_arrays(*ours), rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("ged", {"shape": 0.0}, "positive"),
        ("skew-normal", {"skew": -1.0}, "positive"),
        ("skew-t", {"df": 2.0}, "exceed 2"),
    ],
)
def test_shapes_out_of_range_are_refused(name, change, message):
    params = {"sigma": [1.0], "transition": [[1.0]]} | {k: [v] for k, v in (SHAPES[name] | change).items()}
    with pytest.raises(ValueError, match=message):
        rj.RegimeModel(rj.Regression(intercept=False, errors=name), rj.Markov(1)).loglikelihood(params, np.ones(5))
