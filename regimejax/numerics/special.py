"""Normal and Student t functions with relative accuracy in the tails.

They replace `jax.scipy.special.log_ndtr` and differences of `gammaln`, which are several times slower to run
and to compile, above all under differentiation.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax.numerics import logarithm
from regimejax.numerics.arrays import is_traced, namespace

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_CENTRE = 5.0
_WALK = 7
_SERIES = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432)  # of 1 / x, 1 / x^3, ...
_FEW = 4  # degrees of freedom, as when each regime has one


def _scaled_tail_slowly(x: float) -> float:
    """Phi(-x) exp(x^2 / 2) from the standard library, or from Laplace's continued fraction."""
    if x < 3:
        return 0.5 * math.erfc(x / math.sqrt(2)) * math.exp(0.5 * x * x)
    fraction = x
    for k in range(200, 0, -1):
        fraction = x + k / fraction
    return 1 / (fraction * math.sqrt(2 * math.pi))


@functools.cache
def _tail_polynomial() -> list[float]:
    """(x + 5) Phi(-x) exp(x^2 / 2) as a polynomial in (x - 5) / (x + 5), highest power first."""

    def target(t: Any) -> Any:
        x = _CENTRE * (1 + t) / (1 - t)
        return (x + _CENTRE) * np.array([_scaled_tail_slowly(value) for value in x])

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(target, 21))[::-1].tolist()


@jax.jit
def scaled_tail(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Phi(-x) exp(x^2 / 2) for x >= 0, to about 1e-14."""
    inverse = 1 / (x + _CENTRE)
    t = 1 - 2 * _CENTRE * inverse
    first, *rest = _tail_polynomial()
    total = jnp.full_like(t, first)
    for coefficient in rest:
        total = total * t + coefficient
    return total * inverse


def scaled_normal_cdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Phi(x) exp(min(x, 0)^2 / 2), which neither underflows nor overflows."""
    tail = scaled_tail(jnp.abs(x))
    return jnp.where(x < 0, tail, 1 - tail * jnp.exp(-0.5 * x * x))


def log_normal_pdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log phi(x)."""
    return -0.5 * x * x - LOG_ROOT_2PI


@jax.custom_jvp
def normal_hazard(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """phi(x) / Phi(x), the derivative of log Phi."""
    return jnp.exp(log_normal_pdf(jnp.maximum(x, 0.0))) / scaled_normal_cdf(x)


@normal_hazard.defjvp
def _hazard_rule(
    primals: tuple[Float[Array, "..."]], tangents: tuple[Float[Array, "..."]]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    hazard = normal_hazard(primals[0])
    return hazard, -hazard * (primals[0] + hazard) * tangents[0]


@jax.custom_jvp
def log_normal_cdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log Phi(x), to an absolute 1e-14 above zero and a relative 1e-14 below."""
    return jnp.log(scaled_normal_cdf(x)) - 0.5 * jnp.minimum(x, 0.0) ** 2


@log_normal_cdf.defjvp
def _log_cdf_rule(
    primals: tuple[Float[Array, "..."]], tangents: tuple[Float[Array, "..."]]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    return log_normal_cdf(primals[0]), normal_hazard(primals[0]) * tangents[0]


def normal_cdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Phi(x)."""
    return 0.5 * jax.lax.erfc(-x / math.sqrt(2))


def _gamma_ratio_parts(df: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """(a, b) with Gamma((df + 1) / 2) / Gamma(df / 2) = sqrt(a) exp(b)."""
    x = 0.5 * df
    above = below = namespace(x).ones_like(x)
    # The asymptotic series is good to 1e-12 from 7 on; the recurrence walks there.
    for step in range(_WALK):
        above, below = above * (x + step), below * (x + step + 0.5)
    x = x + _WALK
    v = 1 / (x * x)
    series: Any = _SERIES[-1]
    for coefficient in _SERIES[-2::-1]:
        series = series * v + coefficient
    return x * (above / below) ** 2, series / x


_compact_gamma_ratio_parts = jax.custom_jvp(_gamma_ratio_parts)


@_compact_gamma_ratio_parts.defjvp
def _gamma_ratio_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """Two sums, which run more slowly than the products' own derivatives, but compile far faster in a Hessian."""
    (ratio, series), x, change = _compact_gamma_ratio_parts(*primals), 0.5 * primals[0], 0.5 * tangents[0]
    steps, powers = x[..., None] + np.arange(_WALK), 2.0 * np.arange(len(_SERIES)) + 1
    growth = (1 / (steps * (steps + 0.5))).sum(-1) + 1 / (x + _WALK)
    slope = -(powers * np.array(_SERIES) * jnp.exp(-(powers + 1) * jnp.log(x[..., None] + _WALK))).sum(-1)
    return (ratio, series), (ratio * growth * change, slope * change)


def log_student_pdf(
    squared: Float[Array, "..."], spread: Float[Array, "..."], df: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The log density of a Student t at a squared residual, where `spread` is df times the squared scale."""
    xp, is_compact = namespace(squared, spread, df), is_traced(df) and df.size <= _FEW
    ratio, series = _compact_gamma_ratio_parts(df) if is_compact else _gamma_ratio_parts(df)
    tail = (np.log1p if xp is np else logarithm.log1p)(squared / spread)
    return 0.5 * xp.log(ratio / (math.pi * spread)) + series - 0.5 * (df + 1) * tail


def log_gamma(x: Float[Any, "..."]) -> Float[Any, "..."]:
    """log Gamma(x), which on the host compiles nothing."""
    return np.vectorize(math.lgamma)(x) if namespace(x) is np else jax.lax.lgamma(x)


def student_cdf(x: Float[Array, "..."], df: Float[Array, "..."]) -> Float[Array, "..."]:
    """The distribution function of a standard Student t."""
    x, df = jnp.broadcast_arrays(x, df)
    tail = 0.5 * jax.scipy.special.betainc(0.5 * df, 0.5, df / (df + x * x))
    # That loses its digits as df grows, while this normal approximation errs by the inverse of df squared.
    nearly_normal = normal_cdf(-jnp.sqrt((df - 0.5) * jnp.log1p(x * x / df)))
    tail = jnp.where(df < 1e4, tail, nearly_normal)
    return jnp.where(x < 0, tail, 1 - tail)
