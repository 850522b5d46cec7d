"""The bivariate normal distribution function, in logs, with relative accuracy in the tails.

Every case reduces to J(h, p, k), the integral of phi(z) Phi(p + k z) over z > h, with |k| <= 1. Its integrand
is log-concave with a curvature between one and two, so one short Gauss-Legendre rule serves all arguments.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from regimejax.numerics.arrays import log_subtract
from regimejax.numerics.quadrature import half_legendre
from regimejax.numerics.special import (
    log_normal_cdf,
    log_normal_pdf,
    normal_hazard,
    scaled_normal_cdf,
)

Values = Float[Array, "..."]

_NODES = 16
_DROP = 27.0  # the rule ends where the integrand has fallen by this many logs
_LOG_ZERO = -1e6  # below this, rounding in the logs would swamp the ratios that the derivatives need


def _log_falling_tail(h: Values, y: Values, k: Values, slope: Values, curvature: Values) -> Values:
    """log J for an integrand that falls from h on, given y = p + k h and the log integrand's shape there."""
    span = 2 * _DROP / (slope + jnp.sqrt(slope**2 + 2 * _DROP * curvature))
    nodes, weights = (a.reshape(-1, *[1] * h.ndim) for a in half_legendre(_NODES))
    t = span * nodes
    below, moved = jnp.minimum(y, 0.0), y + k * t
    moved_below = jnp.minimum(moved, 0.0)
    exponent = -t * (h + 0.5 * t) - 0.5 * (moved_below - below) * (moved_below + below)
    total = (weights * jnp.exp(exponent) * scaled_normal_cdf(moved)).sum(0)
    return log_normal_pdf(h) - 0.5 * below**2 + jnp.log(span * total)


def _log_integral(h: Values, p: Values, k: Values, log_whole: Values) -> Values:
    """log J. Where the integrand still rises at h, J is the whole integral less the tail on the other side."""
    y = p + k * h
    hazard = normal_hazard(y)
    slope = k * hazard - h
    side = jnp.where(slope <= 0, 1.0, -1.0)
    # The curvature of log Phi grows as its argument falls, so only then may the starting value bound it.
    curvature = 1 + jnp.where(side * k < 0, k * k * jnp.clip(hazard * (y + hazard), 0.0, 1.0), 0.0)
    tail = _log_falling_tail(side * h, y, side * k, jnp.abs(slope), curvature)
    return jnp.where(slope <= 0, tail, log_subtract(log_whole, tail))


@jax.custom_jvp
@jax.jit
def log_bivariate_cdf(a: Values, b: Values, r: Values, s: Values) -> Values:
    """log P(X < a, Y < b) for standard normals with correlation r.

    `s` is sqrt(1 - r^2) > 0, passed in because callers know it more precisely than r tells. Write
    Y = r X + s Z. For |r| <= s we integrate over X, and otherwise over Z, which keeps |k| <= 1.
    """
    a, b, r, s = jnp.broadcast_arrays(jnp.minimum(a, b), jnp.maximum(a, b), r, s)
    moderate = jnp.abs(r) <= math.sqrt(0.5)
    corner = (b - r * a) / s
    divisor = jnp.where(moderate, s, r)
    integral = _log_integral(
        h=jnp.where(moderate, -a, jnp.sign(r) * corner),
        p=b / divisor,
        k=jnp.where(moderate, r, -s * jnp.sign(r)) / divisor,
        log_whole=log_normal_cdf(b * jnp.sign(divisor)),
    )
    box = log_normal_cdf(corner) + log_normal_cdf(a)
    strong = jnp.where(r > 0, jnp.logaddexp(box, integral), log_subtract(box, integral))
    result = jnp.where(moderate, integral, strong)
    return jnp.where(result < _LOG_ZERO, -jnp.inf, result)


@log_bivariate_cdf.defjvp
def _rule(primals: tuple[Values, ...], tangents: tuple[Values, ...]) -> tuple[Values, Values]:
    """dPhi2/da = phi(a) Phi((b - r a) / s), likewise for b, and dPhi2/dr is the density. s moves with r."""
    a, b, r, s = primals
    value = log_bivariate_cdf(a, b, r, s)
    zero = value == -jnp.inf
    given_a, given_b = (jnp.where(zero, 0.0, (v - r * u) / s) for u, v in ((a, b), (b, a)))
    divisor = jnp.where(zero, jnp.inf, value)

    def cdf_term(u: Values, given: Values) -> Values:
        return jnp.exp(log_normal_pdf(u) + log_normal_cdf(given) - divisor)

    density = jnp.exp(log_normal_pdf(a) + log_normal_pdf(given_a) - divisor) / s
    return value, cdf_term(a, given_a) * tangents[0] + cdf_term(b, given_b) * tangents[1] + density * tangents[2]


def log_conditional_cdfs(a: Values, b: Values, r: Values, s: Values) -> tuple[Values, Values]:
    """log P(Y < b | X < a) and log P(Y > b | X < a).

    The smaller is integrated and the larger is one minus it, so both keep their relative accuracy.
    """
    lower_is_small = b < -r * normal_hazard(jax.lax.stop_gradient(a))
    sign = jnp.where(lower_is_small, 1.0, -1.0)
    small = log_bivariate_cdf(a, sign * b, sign * r, s) - log_normal_cdf(a)
    large = jnp.log1p(-jnp.exp(small))
    return jnp.where(lower_is_small, small, large), jnp.where(lower_is_small, large, small)


def truncated_moments(a: Values, b: Values, r: Values, s: Values) -> tuple[Values, Values]:
    """The mean and variance of Y given X < a and Y < b.

    Tilting by exp(u Y) moves the limits to (a - r u, b - u), so both are derivatives of log Phi2 along it.
    """

    def cumulant(u: Values) -> Values:
        return 0.5 * u * u + log_bivariate_cdf(a - r * u, b - u, r, s)

    def mean(u: Values) -> Values:
        return jax.jvp(cumulant, (u,), (jnp.ones_like(u),))[1]

    return jax.jvp(mean, (jnp.zeros(()),), (jnp.ones(()),))
