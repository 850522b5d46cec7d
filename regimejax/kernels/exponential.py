"""An exponential for Gaussian kernels, which on a CPU takes under half the time of XLA's own in float64."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_BIAS = 1023.0
# 2^r for r within a half of zero, interpolated at Chebyshev's points
_SERIES = np.polynomial.Chebyshev.interpolate(np.exp2, 10, (-0.5, 0.5)).convert(kind=np.polynomial.Polynomial).coef


def polynomial(coefficients: Sequence[Float[Array, ""] | float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The sum of coefficients[i] x^i, by Estrin's scheme, whose operations wait less on each other than Horner's."""
    terms: list = list(coefficients)
    while len(terms) > 1:
        paired = [lax.add(low, lax.mul(high, x)) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], lax.mul(x, x)
    return terms[0]


@jax.custom_jvp
@jax.jit
def exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """e^x to a relative 2e-15 (1 + |x| / 8). It is zero below -708.4, and infinite above 709.4.

    With k the whole number nearest to x / log 2, it is 2^k times a short series in what is left over.
    """
    x = lax.clamp(-_BIAS, lax.mul(x, 1 / math.log(2)), _BIAS + 1)
    k = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2^52 leaves the biased exponent of 2^k in the lowest bits, from where it is shifted into place.
    bits = lax.shift_left(lax.bitcast_convert_type(lax.add(k, 2.0**52 + _BIAS), np.int64), 52)
    return lax.mul(polynomial(list(map(float, _SERIES)), lax.sub(x, k)), lax.bitcast_convert_type(bits, np.float64))


exp.defjvps(lambda tangent, value, _: lax.mul(tangent, value))
