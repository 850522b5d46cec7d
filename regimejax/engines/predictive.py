"""The marginal distribution of each series at each period, given what came before.

These objects live inside a trace. Results have the shape (N, T).
"""

import abc
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from regimejax.numerics.arrays import weighted
from regimejax.numerics.quadrature import legendre, piece_edges
from regimejax.numerics.roots import bisect
from regimejax.numerics.special import log_normal_pdf
from regimejax.numerics.streams import key_of
from regimejax.parts.errors import Errors
from regimejax.runtime.sizes import draws_at_once

Panel = Float[Array, "N T"]
_Integrals = tuple[Float[Array, "C N T"], Float[Array, "..."]]

DRAWS = 4096
"""Behind each row's law, where it has no closed form."""

_HAIR = 1e-9  # of a standard deviation: enough to step over an atom


class Predictive(abc.ABC):
    @abc.abstractmethod
    def moments(self) -> tuple[Panel, Panel]:
        """The mean and variance. The variance is infinite where it does not exist."""

    @abc.abstractmethod
    def transform(self, values: Panel, ties: Panel) -> Panel:
        """The probability integral transform. At an atom, the uniform `ties` spread it over the atom's mass."""

    @abc.abstractmethod
    def tail(self, level: Float[Array, ""]) -> tuple[Panel, Panel]:
        """The quantile, and the mean below it. An atom at the quantile counts for as much as fills the level."""


@dataclasses.dataclass(frozen=True)
class Components(Predictive):
    """A weighted sum of C components."""

    weights: Float[Array, "C T"]
    centre: Float[Array, "C N T"]
    scale: Float[Array, "C N #T"]

    @abc.abstractmethod
    def standard_moments(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """The integrals of 1, e and e^2 over each standardised component."""

    @abc.abstractmethod
    def below(self, limit: Panel) -> tuple[Panel, Panel]:
        """P(y <= limit) and E[y; y <= limit]."""

    def _sum(self, values: Float[Array, "C N T"]) -> Panel:
        return weighted(self.weights[:, None], values).sum(0)

    def moments(self) -> tuple[Panel, Panel]:
        mass, first, second = self.standard_moments()
        mean = self._sum(mass * self.centre + first * self.scale)
        gap = self.centre - mean
        return mean, self._sum(mass * gap**2 + 2 * gap * first * self.scale + second * self.scale**2)

    def quantile(self, level: Float[Array, ""]) -> Panel:
        shares = self.weights[:, None] / self.weights.sum(0)
        middle = weighted(shares, self.centre).sum(0)
        spread = weighted(shares, self.scale + jnp.abs(self.centre - middle)).sum(0)
        return bisect(lambda limit: self.below(limit)[0], level, middle, spread, 56, 64.0)

    def tail(self, level: Float[Array, ""]) -> tuple[Panel, Panel]:
        quantile = self.quantile(level)
        return quantile, self.below(quantile)[1] / level

    def transform(self, values: Panel, ties: Panel) -> Panel:
        return jnp.clip(self.below(values)[0], 0.0, 1.0)


class Standardised(Components):
    """Components that are centre + scale x e."""

    @abc.abstractmethod
    def standard_below(self, limit: Float[Array, "C N T"]) -> _Integrals:
        """The integrals of 1 and e up to a standardised limit."""

    def below(self, limit: Panel) -> tuple[Panel, Panel]:
        mass, first = self.standard_below((limit - self.centre) / self.scale)
        return self._sum(mass), self._sum(mass * self.centre + first * self.scale)


@dataclasses.dataclass(frozen=True)
class Mixture(Standardised):
    """Components that share an error law, each with its own parameters."""

    errors: Errors

    def standard_moments(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        return 1.0, 0.0, self.errors.variance()

    def standard_below(self, limit: Float[Array, "C N T"]) -> _Integrals:
        return self.errors.below(limit)


@dataclasses.dataclass(frozen=True)
class OwnLaws(Components):
    """Components with any laws, which may have atoms. Their centres and scales are their means and deviations."""

    own_below: Callable[[Panel], tuple[Float[Array, "C N T"], Float[Array, "C N T"]]]
    whole_numbers: bool = False

    def standard_moments(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        return 1.0, 0.0, 1.0

    def below(self, limit: Panel) -> tuple[Panel, Panel]:
        unknown = 0 * self.centre
        mass, first = self.own_below(jnp.nan_to_num(limit))
        return self._sum(mass + unknown) + 0 * limit, self._sum(first + unknown)

    def _hair(self) -> Panel:
        return jnp.full((1, 1), 0.5) if self.whole_numbers else _HAIR * self._sum(self.scale)

    def tail(self, level: Float[Array, ""]) -> tuple[Panel, Panel]:
        quantile = self.quantile(level) + self._hair()
        if self.whole_numbers:
            quantile = jnp.floor(quantile)
        mass, first = self.below(quantile)
        return quantile, (first - (mass - level) * quantile) / level

    def transform(self, values: Panel, ties: Panel) -> Panel:
        before, through = self.below(values - self._hair())[0], self.below(values)[0]
        return jnp.clip(before + ties * (through - before), 0.0, 1.0)


@dataclasses.dataclass(frozen=True)
class Tilted(Standardised):
    """Normal components, each multiplied by a function of its own shock that may jump at the knots."""

    tilt: Callable[[Float[Array, "C N T"]], Float[Array, "C N T"]]
    knots: tuple[float, ...]

    def _integrals(self, limit: Float[Array, "C N T"], above: bool = False) -> Float[Array, "3 C N T"]:
        edges = piece_edges(self.knots)
        points, weights = legendre(8, 24)

        def add(total: Array, node: tuple[Array, ...]) -> tuple[Array, None]:
            low, high, point, weight = node
            cut = jnp.clip(limit, low, high)
            first, width = (cut, high - cut) if above else (low, cut - low)
            shock = first + width * point
            mass = weight * width * jnp.exp(log_normal_pdf(shock)) * self.tilt(shock)
            return total + jnp.stack([mass, mass * shock, mass * shock**2]), None

        nodes = jnp.broadcast_arrays(edges[:-1, None], edges[1:, None], points, weights)
        return lax.scan(add, jnp.zeros((3, *limit.shape)), tuple(a.ravel() for a in nodes))[0]

    def standard_moments(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        mass, first, second = self._integrals(jnp.full(self.centre.shape, jnp.inf))
        return mass, first, second

    def standard_below(self, limit: Float[Array, "C N T"]) -> _Integrals:
        mass, first, _ = self._integrals(limit)
        return mass, first

    def transform(self, values: Panel, ties: Panel) -> Panel:
        """Each tail is integrated apart, as a steep tilt's quadrature error would swamp one minus the other."""
        limit = (values - self.centre) / self.scale
        lower, upper = (self._sum(self._integrals(limit, above)[0]) for above in (False, True))
        return lower / (lower + upper)


@dataclasses.dataclass(frozen=True)
class Points(Standardised):
    """Equal point masses at the centres. The scale only sets the width of a quantile's search."""

    outline: Mixture
    """A smooth law of about the same shape."""

    def standard_moments(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        return 1.0, 0.0, 0.0

    def standard_below(self, limit: Float[Array, "C N T"]) -> _Integrals:
        return jnp.where(jnp.isnan(limit), jnp.nan, limit >= 0), jnp.zeros(())

    def transform(self, values: Panel, ties: Panel) -> Panel:
        """The points fix it to within half of one's mass. The outline decides the rest, and so the far tails."""
        counted, slack = self.below(values)[0], 0.5 / len(self.weights)
        return jnp.clip(self.outline.transform(values, ties), counted - slack, counted + slack)


@dataclasses.dataclass(frozen=True)
class Sampled(Predictive):
    """Components that are known only through their draws."""

    weights: Float[Array, "C T"]
    draw: Callable[[PRNGKeyArray], Float[Array, "C N T"]]

    def _average(self, function: Callable[[Float[Array, "C N T"]], Float[Array, "n C N T"]]) -> Float[Array, "n N T"]:
        size = draws_at_once(jax.eval_shape(self.draw, jax.random.key(0)).size, most=64)
        keys = jax.random.split(key_of("one-step draws"), (DRAWS // size, size))

        def add(total: Array, batch: PRNGKeyArray) -> tuple[Array, None]:
            return total + jax.vmap(lambda key: function(self.draw(key)))(batch).sum(0), None

        shape = jax.eval_shape(lambda: function(self.draw(keys[0, 0]))).shape
        return weighted(self.weights[:, None], lax.scan(add, jnp.zeros(shape), keys)[0] / DRAWS).sum(1)

    def moments(self) -> tuple[Panel, Panel]:
        # Moments are taken about a nearby value, so that squares do not cancel.
        near = weighted(self.weights[:, None], self.draw(key_of("one-step draws", 0, 1))).sum(0)
        first, second = self._average(lambda draws: jnp.stack([draws - near, (draws - near) ** 2]))
        return near + first, (second - first**2) * DRAWS / (DRAWS - 1)

    def transform(self, values: Panel, ties: Panel) -> Panel:
        """A value's rank among the draws, with ties broken at random."""

        def compare(draws: Array) -> Array:
            return jnp.where(jnp.isnan(draws - values), jnp.nan, jnp.stack([draws < values, draws == values]))

        lower, equal = self._average(compare)
        return (DRAWS * lower + ties * (DRAWS * equal + 1)) / (DRAWS + 1)

    def tail(self, level: Float[Array, ""]) -> tuple[Panel, Panel]:
        draws = jax.vmap(self.draw)(jax.random.split(key_of("one-step draws"), DRAWS))
        shares = jnp.broadcast_to(self.weights[:, None] / DRAWS, draws.shape).reshape(-1, *draws.shape[2:])
        draws, shares = lax.sort_key_val(draws.reshape(shares.shape), shares, 0)
        quantile = jnp.take_along_axis(draws, (jnp.cumsum(shares, 0)[:-1] < level).sum(0, keepdims=True), 0)[0]
        return quantile, quantile - (shares * jnp.maximum(quantile - draws, 0.0)).sum(0) / level
