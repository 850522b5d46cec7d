"""Normal laws of a row, each of which counts only where a correlated latent variable lies on one side of zero."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from regimejax.engines.predictive import Correlated, Joint, Mixture, Panel, Predictive, Standardised, sum_of
from regimejax.numerics.arrays import weighted
from regimejax.numerics.bivariate import log_bivariate_cdf
from regimejax.numerics.roots import invert
from regimejax.numerics.special import log_normal_pdf, normal_cdf
from regimejax.parts.laws import NORMAL

_FARTHEST = 38.0  # standard deviations, beyond which a normal's tail is zero


def _pdf(values: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.exp(log_normal_pdf(values))


@dataclasses.dataclass(frozen=True)
class Selected(Standardised, Joint):
    """Each component's error e counts where u > -limit, for a standard normal u. That makes it skew-normal."""

    correlation: Float[Array, "C N N #T"]
    limit: Float[Array, "C 1 T"]
    pull: Float[Array, "C N T"]
    """The correlation of u with e."""

    @classmethod
    def of(
        cls,
        normals: Correlated,
        weights: Float[Array, "C T"],
        limit: Float[Array, "C T"],
        shared: Float[Array, "C N T"],
    ) -> "Selected":
        """`shared` is the covariance of u with y."""
        limit, pull = jnp.clip(limit, -_FARTHEST, _FARTHEST)[:, None], shared / normals.scale
        return cls(weights, normals.centre, normals.scale, normals.correlation, limit, pull)

    @property
    def _rest(self) -> Float[Array, "C N T"]:
        return jnp.sqrt(jnp.maximum(1 - self.pull**2, 1e-24))

    def standard_moments(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        mass, edge = normal_cdf(self.limit), _pdf(self.limit)
        return mass, self.pull * edge, mass - self.pull**2 * self.limit * edge

    def _height(self, errors: Float[Array, "C N T"]) -> Float[Array, "C N T"]:
        return _pdf(errors) * normal_cdf((self.limit + self.pull * errors) / self._rest)

    def standard_below(self, limit: Float[Array, "C N T"]) -> tuple[Float[Array, "C N T"], Float[Array, "C N T"]]:
        end = jnp.clip(limit, -_FARTHEST, _FARTHEST)
        mass = jnp.exp(log_bivariate_cdf(end, self.limit, -self.pull, self._rest))
        at_edge = self.pull * _pdf(self.limit) * normal_cdf((end + self.pull * self.limit) / self._rest)
        return jnp.where(jnp.isnan(limit), jnp.nan, mass), at_edge - self._height(end)

    def quantile(self, level: Float[Array, ""]) -> Panel:
        def with_density(limit: Panel) -> tuple[Panel, Panel]:
            return self.below(limit)[0], self._sum(self._height((limit - self.centre) / self.scale) / self.scale)

        mean, variance = self.moments()
        return invert(with_density, level, mean, jnp.sqrt(variance))

    def covariance(self) -> Float[Array, "T N N"]:
        weights, gaps, shared = self.weights[:, None, None], self.centre - self.moments()[0], self.pull * self.scale

        def crossed(left: Array, right: Array) -> Array:
            return left[:, :, None] * right[:, None]

        limit = self.limit[:, None]
        whole = normal_cdf(limit) * (crossed(self.scale, self.scale) * self.correlation + crossed(gaps, gaps))
        cut = _pdf(limit) * (crossed(gaps, shared) + crossed(shared, gaps) - limit * crossed(shared, shared))
        return jnp.moveaxis(weighted(weights, whole + cut).sum(0), -1, 0)

    def combined(self, weights: Float[Array, "N #T"]) -> Predictive:
        own = Correlated(self.weights, self.centre, self.scale, NORMAL, self.correlation).combined(weights)
        assert isinstance(own, Mixture)
        pull = sum_of(weights, self.pull * self.scale) / own.scale
        return Selected(self.weights, own.centre, own.scale, jnp.ones((1, 1, 1, 1)), self.limit, pull)
