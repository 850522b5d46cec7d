"""The Poisson and negative binomial laws, for counts of any size.

JAX's own fail from about a million on: its incomplete beta function stops iterating too soon, its incomplete gamma
function iterates ever longer, and its Poisson draws are made in single precision. Expansions take over before that.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from regimejax.numerics.special import LOG_ROOT_2PI, log_gamma, log_normal_pdf, normal_cdf

Values = Float[Array, "..."]

_LARGE = 2e3  # an order from which the saddlepoint approximation is good to 1e-7
_LOPSIDED = 1e7  # beside such an order, a beta variable with a small one is as close to a gamma variable
_WIDEST = 40.0  # standard deviations, and less than the root of _LARGE
_ENDLESS = 1e50  # beyond any count, and short of overflow


def _stirling_remainder(x: Values) -> Values:
    """Good to rounding from 40 on."""
    inverse = 1 / x
    return (1 / 12 - (1 / 360 - inverse**2 / 1260) * inverse**2) * inverse


def log_factorial(count: Values) -> Values:
    """For whole numbers, at a fraction of the cost of `gammaln`."""
    table, large = jnp.array([math.lgamma(n + 1) for n in range(40)]), jnp.maximum(count, 40.0)
    stirling = (large + 0.5) * jnp.log(large) - large + LOG_ROOT_2PI + _stirling_remainder(large)
    is_whole = (count >= 0) & (count == jnp.floor(count))
    return jnp.where(is_whole, jnp.where(count < 40, table.take(count.astype(int), mode="clip"), stirling), jnp.nan)


def _rising_by_stirling(size: Values, count: Values) -> Values:
    leading = (size + count - 0.5) * jnp.log1p(count / size) - count
    return leading + _stirling_remainder(size + count) - _stirling_remainder(size)


def log_rising(size: Values, count: Values) -> Values:
    """log(Gamma(size + count) / (Gamma(size) size^count)), which tends to zero as the size grows.

    A difference of log-gammas then loses its digits, and JAX's `betaln` is good to only seven.
    """
    small, large = jnp.where(size < 40, size, 1.0), jnp.where(size < 40, 40.0, size)
    direct = log_gamma(small + count) - log_gamma(small) - count * jnp.log(small)
    return jnp.where(size < 40, direct, _rising_by_stirling(large, count))


def log_negative_binomial(count: Values, log_mean: Values, size: Values) -> Values:
    """The log probability of a count whose variance is mean + mean^2 / size.

    It has two forms, each of which keeps its digits where the other subtracts huge terms.
    """
    log_odds = log_mean - jnp.log(size)
    log_chance = -jax.nn.softplus(log_odds)
    usual = log_rising(size, count) - log_factorial(count) + count * log_mean + (count + size) * log_chance
    order = jnp.maximum(count, _LARGE) + 1
    ways = _rising_by_stirling(order, size - 1) + (size - 1) * jnp.log(order) - log_gamma(size)
    beyond_size = ways + size * log_chance - count * jax.nn.softplus(-log_odds)
    return jnp.where(count > jnp.maximum(size, _LARGE), beyond_size, usual)


def _cubic_term(t: Values) -> Values:
    """The g in t - log(1 + t) = t^2 (1 + t g) / 2."""
    is_near = jnp.abs(t) < 0.01
    far = jnp.where(is_near, 1.0, t)
    series = -2 / 3 + t * (1 / 2 + t * (-2 / 5 + t * (1 / 3 - t * 2 / 7)))
    return jnp.where(is_near, series, (2 * (far - jnp.log1p(far)) / far**2 - 1) / far)


def _saddlepoint(gap: Values, a: Values, b: Float[ArrayLike, "..."]) -> Values:
    """Lugannani and Rice's P(X <= x) for a beta variable with the orders a and b, where gap = (a + b) x - a.

    With an infinite b it is that of a gamma variable, and gap = x - a.
    """
    unit = jnp.sqrt(1 / a + 1 / b)
    score = jnp.clip(gap * unit, -_WIDEST, _WIDEST)
    gap = score / unit
    # Their 1 / root - 1 / score is rearranged, as both terms are infinite at the mean.
    lean = (_cubic_term(gap / a) / a**2 - _cubic_term(-gap / b) / b**2) / unit**3
    stretch = jnp.sqrt(1 + score * lean)
    root = score * stretch
    return normal_cdf(root) - jnp.exp(log_normal_pdf(root)) * lean / (stretch * (1 + stretch))


def _gamma_above(order: Values, x: Values) -> Values:
    return special.gammaincc(jnp.minimum(order, _LARGE), x)


def poisson_cdf(count: Values, mean: Values) -> Values:
    """P(y <= count), for a whole number of either sign."""
    order = jnp.clip(count, 0.0, _ENDLESS) + 1
    found = jnp.where(order < _LARGE, _gamma_above(order, mean), 1 - _saddlepoint(mean - order, order, jnp.inf))
    return jnp.where(count < 0, 0.0, found)


def negative_binomial_cdf(count: Values, mean: Values, size: Values) -> Values:
    """P(y <= count), which is an incomplete beta function."""
    order = jnp.clip(count, 0.0, _ENDLESS) + 1
    small, large, is_size_small = jnp.minimum(size, order), jnp.maximum(size, order), size < order
    is_usual = (small < _LARGE) & (large < _LOPSIDED)  # the others would keep the whole array iterating
    usual = special.betainc(jnp.where(is_usual, size, 1.0), jnp.where(is_usual, order, 1.0), size / (size + mean))
    odds = jnp.where(is_size_small, size / mean, mean / size)
    above = _gamma_above(small, (large + (small - 1) / 2) * jnp.log1p(odds))
    lopsided = jnp.where(is_size_small, 1 - above, above)
    both_large = _saddlepoint((order - mean) * size / (size + mean), size, order)
    return jnp.where(count < 0, 0.0, jnp.where(is_usual, usual, jnp.where(small < _LARGE, lopsided, both_large)))


def _poisson_quantile(score: Values, mean: Values) -> Values:
    """The count at a standard normal's quantile, by the Cornish-Fisher expansion for a large mean."""
    root = jnp.sqrt(mean)
    return jnp.floor(mean + root * score + (2 + score**2) / 6 - score * (2 + score**2) / (72 * root))


def draw_poisson(key: PRNGKeyArray, mean: Values) -> Values:
    is_large = mean > _LARGE
    large = _poisson_quantile(jax.random.normal(jax.random.fold_in(key, 1), mean.shape), mean)
    return jnp.where(is_large, large, jax.random.poisson(key, jnp.where(is_large, 0.0, mean)))
