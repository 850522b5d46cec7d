"""The marginal distribution of each series at each period, given what came before.

These objects live inside a trace. Results have the shape (N, T).
"""

import abc
import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from regimejax.numerics.arrays import weighted
from regimejax.numerics.quadrature import legendre, piece_edges
from regimejax.numerics.roots import bisect
from regimejax.numerics.special import log_normal_pdf, log_student_pdf, normal_cdf, student_cdf

Panel = Float[Array, "N T"]


@dataclasses.dataclass(frozen=True)
class Predictive(abc.ABC):
    """A weighted sum of C components."""

    weights: Float[Array, "C T"]
    centre: Float[Array, "C N T"]
    scale: Float[Array, "C N #T"]

    @abc.abstractmethod
    def standard_moments(self) -> tuple[Array | float, Array | float, Array | float]:
        """The integrals of 1, e and e^2 over each standardised component."""

    @abc.abstractmethod
    def standard_below(self, limit: Float[Array, "C N T"]) -> tuple[Array, Array]:
        """The integrals of 1 and e up to a standardised limit."""

    def _sum(self, values: Array) -> Panel:
        return weighted(self.weights[:, None], values).sum(0)

    def moments(self) -> tuple[Panel, Panel]:
        """The mean and variance. The variance is infinite where it does not exist."""
        mass, first, second = self.standard_moments()
        mean = self._sum(mass * self.centre + first * self.scale)
        gap = self.centre - mean
        return mean, self._sum(mass * gap**2 + 2 * gap * first * self.scale + second * self.scale**2)

    def below(self, limit: Panel) -> tuple[Panel, Panel]:
        """P(y <= limit) and E[y; y <= limit]."""
        mass, first = self.standard_below((limit - self.centre) / self.scale)
        return self._sum(mass), self._sum(mass * self.centre + first * self.scale)

    def quantile(self, level: Float[Array, ""]) -> Panel:
        shares = self.weights[:, None] / self.weights.sum(0)
        middle = weighted(shares, self.centre).sum(0)
        spread = weighted(shares, self.scale + jnp.abs(self.centre - middle)).sum(0)
        return bisect(lambda limit: self.below(limit)[0], level, middle, spread, 56, 64.0)

    def transform(self, values: Panel) -> Panel:
        """The probability integral transform."""
        return jnp.clip(self.below(values)[0], 0.0, 1.0)


@dataclasses.dataclass(frozen=True)
class Mixture(Predictive):
    """Normal components, or Student t ones if `df` is given."""

    df: Float[Array, "C 1 #T"] | None

    def standard_moments(self) -> tuple[Array | float, Array | float, Array | float]:
        if self.df is None:
            return 1.0, 0.0, 1.0
        return 1.0, 0.0, jnp.where(self.df > 2, self.df / (self.df - 2), jnp.inf)

    def standard_below(self, limit: Float[Array, "C N T"]) -> tuple[Array, Array]:
        if self.df is None:
            return normal_cdf(limit), -jnp.exp(log_normal_pdf(limit))
        density = jnp.exp(log_student_pdf(limit**2, self.df, self.df))
        first = jnp.where(self.df > 1, -(self.df + limit**2) / (self.df - 1) * density, -jnp.inf)
        return student_cdf(limit, self.df), first


@dataclasses.dataclass(frozen=True)
class Tilted(Predictive):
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

    def standard_moments(self) -> tuple[Array | float, Array | float, Array | float]:
        mass, first, second = self._integrals(jnp.full(self.centre.shape, jnp.inf))
        return mass, first, second

    def standard_below(self, limit: Float[Array, "C N T"]) -> tuple[Array, Array]:
        mass, first, _ = self._integrals(limit)
        return mass, first

    def transform(self, values: Panel) -> Panel:
        """Each tail is integrated apart, as a steep tilt's quadrature error would swamp one minus the other."""
        limit = (values - self.centre) / self.scale
        lower, upper = (self._sum(self._integrals(limit, above)[0]) for above in (False, True))
        return lower / (lower + upper)


@dataclasses.dataclass(frozen=True)
class Points(Predictive):
    """Equal point masses at the centres. The scale only sets the width of a quantile's search."""

    outline: Mixture
    """A smooth law of about the same shape."""

    def standard_moments(self) -> tuple[Array | float, Array | float, Array | float]:
        return 1.0, 0.0, 0.0

    def standard_below(self, limit: Float[Array, "C N T"]) -> tuple[Array, Array]:
        return jnp.where(jnp.isnan(limit), jnp.nan, limit >= 0), jnp.zeros(())

    def transform(self, values: Panel) -> Panel:
        """The points fix it to within half of one's mass. The outline decides the rest, and so the far tails."""
        counted, slack = self.below(values)[0], 0.5 / len(self.weights)
        return jnp.clip(self.outline.transform(values), counted - slack, counted + slack)
