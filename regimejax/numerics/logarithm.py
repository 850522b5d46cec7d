"""Logarithms from arithmetic alone. XLA calls the C library for each float64 `log`, which no loop can vectorise."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1 / 2)
_MANTISSA_BITS, _BIAS = 52, 1023
_TERMS = 10
_MANY = 512  # entries, below which the C library is as quick and leaves less to compile


@jax.custom_jvp
def series_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x to a relative 5e-16. Subnormal numbers count as zero, as they do throughout XLA.

    With x = m 2^e and m within a factor sqrt(2) of one, log m = 2 (s + s^3 / 3 + ...) for s = (m - 1) / (m + 1).
    """
    bits = lax.bitcast_convert_type(jnp.asarray(x, jnp.float64), jnp.int64)
    exponent = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    # Bits have no derivative, and inside a scan JAX drops the rule below once it has applied it. This zero has one.
    scale = lax.bitcast_convert_type((_BIAS - jnp.clip(exponent, -_BIAS + 1, _BIAS - 1)) << _MANTISSA_BITS, jnp.float64)
    mantissa += (x - lax.stop_gradient(x)) * scale
    s = (mantissa - 1) / (mantissa + 1)
    square, series = s * s, jnp.full_like(s, 2 / (2 * _TERMS + 1))
    for term in reversed(range(_TERMS)):
        series = series * square + 2 / (2 * term + 1)
    value = exponent.astype(jnp.int32) * math.log(2) + s * series
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


series_log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def series_log1p(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 + x), with the digits that the sum rounds away put back to first order."""
    total = 1 + x
    lost = jnp.where(x > 1, 1 - (total - x), x - (lax.max(total, 0.0) - 1))
    return series_log(total) + jnp.where((total > 0) & (total < jnp.inf), lost / total, 0.0)


series_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return series_log(x) if jnp.size(x) >= _MANY else jnp.log(x)


def log1p(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return series_log1p(x) if jnp.size(x) >= _MANY else jnp.log1p(x)
