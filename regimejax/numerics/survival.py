"""The hazards of a negative binomial or Poisson count, in logs, and with derivatives by both parameters."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_LEAST_SUBTRACTED = 1e-3  # a tail below this is not taken from one, which would lose its digits
_TERMS = 80


def _tail_over_mass(count: int, q: Float[Array, " K"], u: Float[Array, " K"]) -> Float[Array, " K"]:
    """P(X >= count) / P(X = count), by the continued fraction of the incomplete beta function."""

    def nearer(rest: Array, m: Array) -> tuple[Array, None]:
        even = (m + 1) * (u - (m + 1) * q) / ((count + 2 * m + 1) * (count + 2 * m + 2))
        odd = (count + m) * (u + (count + m) * q) / ((count + 2 * m) * (count + 2 * m + 1))
        return 1 - odd / (1 + even / rest), None

    return 1 / lax.scan(nearer, jnp.ones_like(u), jnp.arange(_TERMS, dtype=float), reverse=True)[0]


def log_chances_of_count(
    mean: Float[Array, " K"], size: Float[Array, " K"] | None, count: int
) -> tuple[Float[Array, "K count"], Float[Array, "K count"]]:
    """log P(X > x | X >= x) and log P(X = x | X >= x), for x below `count`. Without a `size`, X is Poisson.

    Under both laws P(X = x + 1) / P(X = x) is (u + q x) / (x + 1), so no gamma function is needed.
    """
    if size is None:
        q, u, log_zero = jnp.zeros_like(mean), mean, -mean
    else:
        q, u, log_zero = mean / (mean + size), mean * size / (mean + size), -size * jnp.log1p(mean / size)
    x = jnp.arange(count, dtype=float)[:, None]
    log_mass = jnp.cumsum(jnp.vstack([log_zero, jnp.log((u + q * x) / (x + 1))]), 0)
    rest = -jnp.expm1(log_zero) - jnp.exp(log_mass[1:-1]).sum(0)
    is_far = (rest < _LEAST_SUBTRACTED) & (q * (count + 2) + u < count + 1)  # beyond which the fraction is slow
    far = log_mass[-1] + jnp.log(_tail_over_mass(count, jnp.where(is_far, q, 0.0), jnp.where(is_far, u, 0.0)))

    def earlier(log_beyond: Array, log_here: Array) -> tuple[Array, tuple[Array, Array]]:
        odds = log_beyond - log_here
        return jnp.logaddexp(log_beyond, log_here), (-jnp.logaddexp(0.0, -odds), -jnp.logaddexp(0.0, odds))

    log_tail = jnp.where(is_far, far, jnp.log(jnp.where(is_far, 1.0, rest)))
    stay, leave = lax.scan(earlier, log_tail, log_mass[:-1], reverse=True)[1]
    return stay.T, leave.T
