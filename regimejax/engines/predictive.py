"""The distribution of each series at each period given what came before, and where it is known that of all together.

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
from regimejax.numerics.roots import bisect, invert
from regimejax.numerics.special import log_normal_pdf
from regimejax.numerics.streams import key_of
from regimejax.parts.errors import Errors
from regimejax.parts.laws import NORMAL
from regimejax.runtime.sizes import draws_at_once

Panel = Float[Array, "N T"]
Tail = tuple[Panel, Panel, Panel]
"""The quantile, and the means below and above it. An atom at the quantile counts for as much as fills each side."""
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
    def tail(self, level: Float[Array, ""]) -> Tail: ...


class Joint(Predictive):
    """A law that also knows how the series move together."""

    @abc.abstractmethod
    def covariance(self) -> Float[Array, "T N N"]: ...

    @abc.abstractmethod
    def combined(self, weights: Float[Array, "N #T"]) -> Predictive:
        """The law of a weighted sum of the series."""


def _spread(weights: Float[Array, "C T"], gaps: Float[Array, "C N T"]) -> Float[Array, "T N N"]:
    return jnp.einsum("cit,cjt->tij", weighted(weights[:, None], gaps), jnp.where(weights[:, None] > 0, gaps, 0.0))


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

    def _middle_and_spread(self) -> tuple[Panel, Panel]:
        shares = self.weights[:, None] / self.weights.sum(0)
        middle = weighted(shares, self.centre).sum(0)
        return middle, weighted(shares, self.scale + jnp.abs(self.centre - middle)).sum(0)

    def quantile(self, level: Float[Array, ""]) -> Panel:
        return bisect(lambda limit: self.below(limit)[0], level, *self._middle_and_spread(), 56, 64.0)

    def _sides(self, level: Float[Array, ""], quantile: Panel, first: Panel) -> Tail:
        return quantile, first / level, (self.moments()[0] - first) / (1 - level)

    def tail(self, level: Float[Array, ""]) -> Tail:
        quantile = self.quantile(level)
        return self._sides(level, quantile, self.below(quantile)[1])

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

    def quantile(self, level: Float[Array, ""]) -> Panel:
        def with_density(limit: Panel) -> tuple[Panel, Panel]:
            heights = jnp.exp(self.errors.log_density((limit - self.centre) / self.scale)) / self.scale
            return self.below(limit)[0], self._sum(heights)

        return invert(with_density, level, *self._middle_and_spread())


@dataclasses.dataclass(frozen=True)
class Correlated(Mixture, Joint):
    """Components that are elliptical, as the normal and Student's t are."""

    correlation: Float[Array, "C N N #T"]

    def covariance(self) -> Float[Array, "T N N"]:
        sizes = self.scale[:, None] * self.scale[:, :, None] * self.correlation
        inflation = jnp.broadcast_to(self.errors.variance(), (len(self.weights), 1, 1))[..., None]
        within = weighted(self.weights[:, None, None], sizes * jnp.where(sizes == 0, 0.0, inflation)).sum(0)
        return jnp.moveaxis(within, -1, 0) + _spread(self.weights, self.centre - self.moments()[0])

    def combined(self, weights: Float[Array, "N #T"]) -> Predictive:
        held = weights * self.scale
        if self.correlation.shape[-1] == 1:
            moved = self.correlation[..., 0] @ held
        else:
            moved = (self.correlation * held[:, None]).sum(2)
        scale = jnp.sqrt(jnp.maximum((held * moved).sum(1, keepdims=True), 1e-200))
        return Mixture(self.weights, sum_of(weights, self.centre), scale, self.errors)


def sum_of(weights: Float[Array, "N #T"], values: Float[Array, "*C N T"]) -> Float[Array, "*C 1 T"]:
    """A series without weight may be unknown."""
    return (weights * jnp.where(weights == 0, 0.0, values)).sum(-2, keepdims=True)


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

    def tail(self, level: Float[Array, ""]) -> Tail:
        quantile = self.quantile(level) + self._hair()
        if self.whole_numbers:
            quantile = jnp.floor(quantile)
        mass, first = self.below(quantile)
        return self._sides(level, quantile, first - (mass - level) * quantile)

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
class Points(Standardised, Joint):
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

    def covariance(self) -> Float[Array, "T N N"]:
        return _spread(self.weights, self.centre - self.moments()[0])

    def combined(self, weights: Float[Array, "N #T"]) -> Predictive:
        sums = sum_of(weights, self.centre)
        mean, scale = sums.mean(0, keepdims=True), sums.std(0, keepdims=True)
        return Points(self.weights, sums, scale, Mixture(jnp.ones_like(self.weights[:1]), mean, scale, NORMAL))


@dataclasses.dataclass(frozen=True)
class Sampled(Joint):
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

    def _nearby(self) -> Panel:
        """A value about which to take moments, so that squares do not cancel."""
        return weighted(self.weights[:, None], self.draw(key_of("one-step draws", 0, 1))).sum(0)

    def covariance(self) -> Float[Array, "T N N"]:
        def products(draws: Array) -> Float[Array, "1+N C N T"]:
            gaps = draws - near
            return jnp.concatenate([gaps[None], jnp.swapaxes(gaps, 0, 1)[:, :, None] * gaps])

        near = self._nearby()
        found = self._average(products)
        return jnp.moveaxis(found[1:] - found[0] * found[0][:, None], -1, 0) * DRAWS / (DRAWS - 1)

    def combined(self, weights: Float[Array, "N #T"]) -> Predictive:
        return Sampled(self.weights, lambda key: sum_of(weights, self.draw(key)))

    def moments(self) -> tuple[Panel, Panel]:
        near = self._nearby()
        first, second = self._average(lambda draws: jnp.stack([draws - near, (draws - near) ** 2]))
        return near + first, (second - first**2) * DRAWS / (DRAWS - 1)

    def transform(self, values: Panel, ties: Panel) -> Panel:
        """A value's rank among the draws, with ties broken at random."""

        def compare(draws: Array) -> Array:
            return jnp.where(jnp.isnan(draws - values), jnp.nan, jnp.stack([draws < values, draws == values]))

        lower, equal = self._average(compare)
        return (DRAWS * lower + ties * (DRAWS * equal + 1)) / (DRAWS + 1)

    def tail(self, level: Float[Array, ""]) -> Tail:
        draws = jax.vmap(self.draw)(jax.random.split(key_of("one-step draws"), DRAWS))
        shares = jnp.broadcast_to(self.weights[:, None] / DRAWS, draws.shape).reshape(-1, *draws.shape[2:])
        draws, shares = lax.sort_key_val(draws.reshape(shares.shape), shares, 0)
        quantile = jnp.take_along_axis(draws, (jnp.cumsum(shares, 0)[:-1] < level).sum(0, keepdims=True), 0)[0]
        short, excess = ((shares * jnp.maximum(side * (draws - quantile), 0.0)).sum(0) for side in (-1, 1))
        return quantile, quantile - short / level, quantile + excess / (1 - level)
