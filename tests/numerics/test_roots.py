"""Quantiles by Newton's method, where it is most likely to go astray."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from regimejax.engines.predictive import Mixture
from regimejax.parts.errors import Errors
from regimejax.parts.laws import StudentT


@jax.jit
def quantile(weights, centres, scales, df, level):
    errors = Errors(StudentT(), {"df": df[:, None, None]})
    return Mixture(weights, centres[:, None], scales[:, None], errors).quantile(jnp.asarray(level))[0]


@given(st.integers(0, 10_000), st.sampled_from([1e-9, 1e-4, 0.05, 0.5, 0.99, 1 - 1e-6]))
def test_a_mixture_of_distant_narrow_and_heavy_components_has_its_level_below_the_quantile(seed, level):
    rng = np.random.default_rng(seed)
    weights, df = rng.dirichlet([0.3] * 3, 8).T, rng.choice([0.7, 2.5, 30, 500], 3)
    centres, scales = rng.normal(size=(3, 8)) * 10 ** rng.uniform(-2, 2, 8), 10 ** rng.uniform(-2, 2, (3, 8))
    centres[:, -1] = np.nan
    found = np.asarray(quantile(weights, centres, scales, df, level))
    mass = (weights * stats.t(df[:, None], centres, scales).cdf(found)).sum(0)
    assert_allclose(mass[:-1], level, atol=1e-7 * min(level, 1 - level), rtol=1e-14)
    assert np.isnan(found[-1])
