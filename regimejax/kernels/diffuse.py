"""The part of a state that is wholly unknown, for an exact diffuse start.

The state is a normal vector plus any combination of the columns of a matrix. An observation that depends on those
columns gives one of them away, and says nothing else. No large variance stands in for infinity, so neither the units
nor the level of the data matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.numerics.matrices import applied, outer, product

Unknown = Float[Array, "*batch n d"]
"""A column that has been learnt is zero."""

_ROUNDING = 1e-12
# To learn from less would leave a variance so large that rounding spoils later rows.
_BESIDE_TERMS, _BESIDE_SAMPLE = 1e-6, 1e-11


class Lesson(NamedTuple):
    """What one observation does to the unknown part."""

    is_learnt: Bool[Array, "*batch"]
    gain: Float[Array, "*batch n"]
    rest: Unknown


def _cleaned(values: Unknown, terms: Unknown) -> Unknown:
    return jnp.where(jnp.abs(values) > _ROUNDING * terms, values, 0.0)


def mapped(matrix: Float[Array, "*batch n n"], unknown: Unknown) -> Unknown:
    """The unknown part of `matrix @ state`, in reduced echelon form.

    Otherwise a run of missing rows would shrink the columns, and turn them all toward the largest root's direction.
    """

    def reduce(found: Unknown, own: Bool[Array, " d"]) -> tuple[Unknown, None]:
        column = applied(found, own)
        is_pivot = jnp.arange(column.shape[-1]) == jnp.abs(column).argmax(-1)[..., None]
        pivot = (column * is_pivot).sum(-1, keepdims=True)
        column, weights = column / jnp.where(pivot != 0, pivot, 1.0), applied(found.mT, is_pivot)
        return jnp.where(own, column[..., None], _cleaned(found - outer(column, weights), jnp.abs(found))), None

    found, count = _cleaned(product(matrix, unknown), product(jnp.abs(matrix), jnp.abs(unknown))), unknown.shape[-1]
    return lax.scan(reduce, found, jnp.eye(count, dtype=bool))[0]


def entries(unknown: Unknown) -> Bool[Array, "*batch n"]:
    return (unknown != 0).any(-1)


def _strengths(
    unknown: Unknown, loading: Float[Array, "*batch n"], reach: Float[Array, "*batch n"]
) -> Float[Array, "*batch d"]:
    """How clearly a series shows each column, from zero to one. `reach` has its largest loadings in the sample."""
    columns, loading, reach = lax.stop_gradient((unknown.mT, loading, reach))
    weights = jnp.abs(applied(columns, loading))
    terms, most = applied(jnp.abs(columns), jnp.abs(loading)), applied(jnp.abs(columns), reach)
    is_clear = (weights > _BESIDE_TERMS * terms) & (weights > _BESIDE_SAMPLE * most)
    return jnp.where(is_clear, weights / jnp.where(is_clear, most, 1.0), 0.0)


def shows(
    unknown: Unknown, loading: Float[Array, "*batch n"], reach: Float[Array, "*batch n"]
) -> Bool[Array, "*batch"]:
    return (_strengths(unknown, loading, reach) > 0).any(-1)


def lesson(
    unknown: Unknown, loading: Float[Array, "*batch n"], reach: Float[Array, " n"], seen: Bool[Array, ""] | bool
) -> Lesson:
    """Eliminate the column that the series shows most clearly, so that exactly one goes."""
    strengths = _strengths(unknown, loading, reach)
    is_learnt = seen & (strengths > 0).any(-1)
    chosen = is_learnt[..., None] & (jnp.arange(unknown.shape[-1]) == strengths.argmax(-1)[..., None])
    weights = jnp.where(strengths > 0, applied(unknown.mT, loading), 0.0)
    pivot = jnp.where(is_learnt, (weights * chosen).sum(-1), 1.0)
    gain = applied(unknown, chosen) / pivot[..., None]
    return Lesson(is_learnt, gain, _cleaned(unknown - outer(gain, weights), jnp.abs(unknown)))


def after_gain(
    covariance: Float[Array, "*batch n n"],
    gain: Float[Array, "*batch n"],
    loading: Float[Array, "*batch n"],
    noise: Float[Array, "*batch"],
) -> Float[Array, "*batch n n"]:
    """Joseph's form of the update. It holds for any gain, and keeps its digits when a huge variance falls."""
    half = covariance - outer(gain, applied(covariance, loading))
    whole = half - outer(applied(half, loading) - noise[..., None] * gain, gain)
    return 0.5 * (whole + whole.mT)


def are_alike(one: Unknown, other: Unknown) -> Bool[Array, "*batch"]:
    """Whether they plainly leave the same unknown: by the same columns, or as all of the same entries."""
    is_equal = (jnp.abs(one - other) <= _ROUNDING * jnp.abs(other)).all((-2, -1))
    is_whole = entries(other).sum(-1) <= entries(other.mT).sum(-1)
    return is_equal | (is_whole & (entries(other) | ~entries(one)).all(-1))
