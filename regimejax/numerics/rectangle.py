"""Normal probabilities of intervals and, for up to three correlated variables, of rectangles."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax.numerics.arrays import log_subtract, log_sum
from regimejax.numerics.quadrature import hermite
from regimejax.numerics.special import log_normal_cdf, normal_cdf

Values = Float[Array, "..."]

FAR = 1e3
"""Stands for an infinite limit, whose derivatives would be NaN."""

MAX_DIMENSION = 3
_NODES = {2: 32, 3: 12}
_DEEPEST = 30.0  # conditioning values are drawn no further out, where Phi underflows


def _reflect(lower: Values, upper: Values) -> tuple[Values, Values, Values]:
    """Mirror an interval into the lower tail, where Phi has relative accuracy."""
    flip = lower + upper > 0
    return jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper), jnp.where(flip, -1.0, 1.0)


def log_interval(lower: Values, upper: Values) -> Values:
    """log P(lower < Z < upper) for a standard normal."""
    lower, upper, _ = _reflect(lower, upper)
    return log_subtract(log_normal_cdf(upper), log_normal_cdf(lower))


def _interval_quantile(lower: Values, upper: Values, node: Values) -> Values:
    """The Phi(node) quantile of a standard normal cut to an interval."""
    lower, upper, sign = _reflect(lower, upper)
    lower, upper = jnp.maximum(lower, -_DEEPEST - 1), jnp.maximum(upper, -_DEEPEST)
    below = normal_cdf(lower) * normal_cdf(-node) + normal_cdf(upper) * normal_cdf(node)
    return sign * jax.scipy.special.ndtri(jnp.minimum(below, 1 - 1e-16))


def log_rectangle(
    lower: Float[Array, "n ..."], upper: Float[Array, "n ..."], factor: Float[Array, "n n ..."]
) -> Values:
    """log P(lower < F Z < upper) for independent standard normals Z and a lower triangular F.

    Variables are conditioned on one after another (Genz's separation of variables), with a Gauss-Hermite rule
    for each but the last. All terms are positive, so small probabilities do not cancel.
    """
    n = lower.shape[0]
    if n == 1:
        return log_interval(lower[0] / factor[0, 0], upper[0] / factor[0, 0])
    rule, weights = hermite(_NODES[n])
    trailing = [1] * max(lower.ndim - 1, factor.ndim - 2)
    chosen: list[Values] = []
    total = jnp.zeros(())
    for i in range(n):
        centre = sum(factor[i, j] * value for j, value in enumerate(chosen))
        low, high = (lower[i] - centre) / factor[i, i], (upper[i] - centre) / factor[i, i]
        total = total + log_interval(low, high)
        if i < n - 1:
            shape = (-1, *[1] * i, *trailing)
            chosen.append(_interval_quantile(low, high, jnp.asarray(rule.reshape(shape))))
            total = total + np.log(weights).reshape(shape)
    return log_sum(total, tuple(range(n - 1)))


def product_rule(
    rule: tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]], n: int
) -> tuple[Float[np.ndarray, "count n"], Float[np.ndarray, " count"]]:
    """The n-dimensional product of a rule: points (count, n) and weights (count)."""
    index = np.array(list(itertools.product(range(len(rule[0])), repeat=n)))
    return rule[0][index], rule[1][index].prod(1)
