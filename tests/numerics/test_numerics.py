import itertools

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import stationary as by_eigenvector
from scipy import special, stats

from regimejax.numerics import bivariate, chains, rectangle
from regimejax.numerics.special import log_normal_cdf, log_student_pdf, student_cdf

conditional = jax.jit(bivariate.log_conditional_cdfs)


def exact_conditional(a, b, r):
    """log(Phi2(a, b; r) / Phi(a)) by mpmath, with the range cut wherever the integrand changes quickly."""
    with mpmath.workdps(20):
        s = mpmath.sqrt(1 - mpmath.mpf(r) ** 2)
        cuts = (
            [a - 3.0**n for n in range(-7, 4)]
            + [b / r + n * float(s) for n in (-8, -3, 0, 3, 8)]
            + [r * b + n for n in (-9, -6, -3, 0, 3, 6, 9)]
        )
        cuts = sorted({cut for cut in (*cuts, *range(-9, 10, 3)) if -45 < cut < a} | {-45, a})

        def integrand(x):
            return mpmath.npdf(x) * mpmath.ncdf((b - r * x) / s)

        top = max(map(integrand, cuts))
        return float(
            mpmath.log(
                top
                * mpmath.quad(lambda x: integrand(x) / top, cuts, method="gauss-legendre", maxdegree=4)
                / mpmath.ncdf(a)
            )
        )


@pytest.mark.parametrize("r", [-0.9999, -0.9, -0.3, 0.7, 0.72, 0.9999])
@pytest.mark.slow_except("-0.9999")
def test_transition_probabilities_equal_mpmath(r):
    s = np.sqrt(1 - r * r)
    pairs = [
        (a, np.clip(b, -15, 15))
        for a in (-15.0, -3.0, 0.4, 15.0)
        for b in (-15.0, 15.0, r * a - 5 * s, r * a + 0.3 * s)
    ]
    ours = conditional(*np.transpose(pairs), np.full(len(pairs), r), np.full(len(pairs), s))[0]
    exact = np.array([exact_conditional(a, b, r) for a, b in pairs])
    assert_allclose(np.exp(ours), np.exp(exact), rtol=0, atol=1e-9)
    sizeable = exact > np.log(1e-30)
    assert_allclose(ours[sizeable], exact[sizeable], rtol=0, atol=1e-4)


@given(st.floats(-15, 15), st.floats(-15, 15), st.floats(-0.9999, 0.9999))
def test_bivariate_cdf_is_symmetric_and_splits_its_margin(a, b, r):
    s = np.sqrt(1 - r * r)
    below, above, swapped = np.asarray(
        bivariate.log_bivariate_cdf(*np.array([[a, a, b], [b, -b, a], [r, -r, r], [s, s, s]]))
    )
    assert_allclose(np.logaddexp(below, above), special.log_ndtr(a), rtol=1e-10, atol=1e-10)
    assert below == swapped


def test_truncated_moments_equal_simulation():
    x, noise = np.random.default_rng(0).normal(size=(2, 1_000_000))
    y = 0.8 * x + 0.6 * noise
    kept = y[(x < 0.3) & (y < -0.2)]
    mean, variance = jax.jit(bivariate.truncated_moments)(0.3, -0.2, 0.8, 0.6)
    assert abs(mean - kept.mean()) < 4 * stats.sem(kept)
    assert abs(variance - kept.var()) < 4 * stats.sem((kept - mean) ** 2)


def test_log_normal_cdf_and_student_density_equal_scipy():
    x = np.r_[np.linspace(-60, 10, 701), -1e6]
    assert_allclose(jax.jit(log_normal_cdf)(x), special.log_ndtr(x), rtol=1e-13, atol=1e-14)
    df = np.array([0.3, 1.0, 2.5, 30.0, 500.0, 1e5])
    assert_allclose(jax.jit(log_student_pdf)(4.0, df, df), stats.t.logpdf(2.0, df), atol=1e-10)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.slow_except("2")
def test_rectangles_equal_scipy_and_sum_to_one(size):
    covariance = np.array([[1.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 1.0]])[:size, :size]
    edges = np.array([-rectangle.FAR, -0.7, 0.9, rectangle.FAR])
    cells = np.array(list(itertools.product(range(3), repeat=size))).T
    ours = np.exp(jax.jit(rectangle.log_rectangle)(edges[cells], edges[cells + 1], np.linalg.cholesky(covariance)))
    law = stats.multivariate_normal(cov=covariance, seed=0)
    law.abseps, law.releps = 1e-7, 0
    assert_allclose(ours, [law.cdf(edges[cell + 1], lower_limit=edges[cell]) for cell in cells.T], atol=2e-5)
    assert_allclose(ours.sum(), 1, atol=1e-12)


@given(st.integers(1, 6), st.integers(0, 1000))
def test_stationary_distribution_equals_the_eigenvector(size, seed):
    matrix = np.random.default_rng(seed).dirichlet(np.ones(size), size)
    assert_allclose(chains.stationary(matrix), by_eigenvector(matrix), atol=1e-12)


def test_stationary_distribution_of_awkward_chains():
    assert_allclose(chains.stationary(np.array([[1.0, 1e-18], [3e-18, 1.0]])), [0.75, 0.25])
    assert chains.stationary(np.array([[0.9, 0.1], [0.0, 1.0]])).tolist() == [0.0, 1.0]
    assert_allclose(chains.stationary(np.eye(3)), 1 / 3)


def test_students_distribution_function_holds_for_any_degrees_of_freedom():
    x, df = np.r_[np.linspace(-8, 8, 33), -1e-3][:, None], np.geomspace(1, 1e16, 33)
    assert_allclose(student_cdf(x, df), stats.t.cdf(x, df), rtol=1e-6)


def test_the_student_densitys_derivatives_in_df_equal_the_polygamma_functions():
    df = np.array([0.3, 2.5, 30.0])

    def slope(df):
        return jax.grad(lambda df: log_student_pdf(0.0, 1.0, df).sum())(df)

    for order, found in enumerate(jax.jit(lambda df: jax.jvp(slope, (df,), (np.ones(3),)))(df)):
        expected = (special.polygamma(order, (df + 1) / 2) - special.polygamma(order, df / 2)) / 2 ** (order + 1)
        assert_allclose(found, expected, rtol=1e-9)
