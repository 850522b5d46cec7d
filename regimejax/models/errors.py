"""The generalised error distribution, and the skewed laws of Fernandez and Steel. All have a variance of one."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from regimejax.numerics.arrays import entrywise, is_traced, namespace
from regimejax.numerics.quadrature import legendre
from regimejax.numerics.special import log_gamma
from regimejax.parameters.constraints import Ratio
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parts.capabilities.common import Nested, Nesting, nested_in
from regimejax.parts.catalogue import offered
from regimejax.parts.data import Dims
from regimejax.parts.errors import ErrorLaw, Values
from regimejax.parts.laws import Normal, StudentT, Symmetric
from regimejax.parts.parameter import Declared


def _by_regime(name: str, regimes: int, first: float, constraint: Ratio) -> Declaration:
    """A parameter that drops out at the centre of its range."""

    def start(guess: Guess, _: Params) -> Float[np.ndarray, " K"]:
        return first * np.exp(guess.jitter(0.1, (regimes,)))

    return Declaration(name, (regimes,), ("regime",), start, constraint, neutral=constraint.centre)


def _log_width(power: Any) -> Any:
    """log c, where the density that is proportional to exp(-|z / c|^power) has a variance of one."""
    return 0.5 * (log_gamma(1 / power) - log_gamma(3 / power))


def _exponent(power: Any, errors: Any) -> Any:
    """|z / c|^power, with derivatives of zero at z = 0, which is where missing rows lie."""
    xp, is_zero = namespace(power, errors), errors == 0
    return xp.where(is_zero, 0.0, xp.exp(power * (xp.log(abs(xp.where(is_zero, 1.0, errors))) - _log_width(power))))


@offered("ged")
class GeneralisedError(Symmetric, Nesting):
    """A `shape` of 2 is the normal and one of 1 is Laplace's law. Lower values have heavier tails."""

    def declare(self, regimes: int, needs_variance: bool) -> Sequence[Declaration]:
        return [_by_regime("shape", regimes, 1.6, Ratio(2.0, 5.0))]

    @property
    def has_corners(self) -> bool:
        return True  # or nearly so: for a shape under 2 the curvature at zero is infinite

    def log_density(self, shape: Params, errors: Values) -> Values:
        power = shape["shape"]
        return -np.log(2.0) - log_gamma(1 + 1 / power) - _log_width(power) - _exponent(power, errors)

    def draw(self, shape: Params, key: PRNGKeyArray, size: tuple[int, ...]) -> Values:
        # Given a gamma variable of this order, the error is uniform on an interval about zero.
        (one, other), power = jax.random.split(key), jnp.asarray(shape["shape"])
        reach = jnp.exp(_log_width(power)) * jax.random.gamma(one, 1 + 1 / power, size) ** (1 / power)
        return reach * jax.random.uniform(other, size, minval=-1.0)

    def variance(self, shape: Params) -> Float[ArrayLike, "..."]:
        return 1.0

    def downside(self, shape: Params) -> tuple[Float[Any, "#K"], Float[Any, "#K"]]:
        power = shape["shape"]
        return -0.5 * namespace(power).exp(_log_width(power) + log_gamma(2 / power) - log_gamma(1 / power)), 0.5

    def below(self, shape: Params, limit: Values) -> tuple[Values, Values]:
        power = shape["shape"]
        exponent = _exponent(power, limit)
        beyond = 0.5 * gammaincc(1 / power, exponent)
        return jnp.where(limit < 0, beyond, 1 - beyond), self.downside(shape)[0] * gammaincc(2 / power, exponent)

    def has_exponential_moments(self, shape: Params) -> bool:
        return namespace(shape).min(shape["shape"]) >= 1

    def nested(self, dims: Dims) -> list[Nested]:
        return [Nested("normal tails", {"shape": 2.0})]


class _Standing(NamedTuple):
    """What makes a skewed law standard: its error is (u - mean) / sd, where u has its mode at zero."""

    mean: Any
    sd: Any
    base_sd: Any
    """That of the symmetric law as it is defined."""
    size: Any
    """That law's mean absolute value, once it has a variance of one."""


class _Skewed(ErrorLaw, Nesting):
    """A symmetric law whose right half is stretched by `skew`, and whose left half is shrunk by it."""

    @property
    @abc.abstractmethod
    def _base(self) -> Symmetric: ...

    def declare(self, regimes: int, needs_variance: bool) -> Sequence[Declared]:
        return [*self._base.declare(regimes, True), _by_regime("skew", regimes, 1.0, Ratio(1.0, 10.0))]

    @property
    def has_corners(self) -> bool:
        return self._base.has_corners

    def _standing(self, shape: Params) -> _Standing:
        xp, skew, size = namespace(shape), shape["skew"], -2 * self._base.downside(shape)[0]
        variance = (1 - size**2) * (skew**2 + skew**-2) + 2 * size**2 - 1
        return _Standing(size * (skew - 1 / skew), xp.sqrt(variance), xp.sqrt(self._base.variance(shape)), size)

    def log_density(self, shape: Params, errors: Values) -> Values:
        skew, (mean, sd, base_sd, _) = shape["skew"], self._standing(shape)
        u = sd * errors + mean
        folded = u * jnp.where(u < 0, base_sd * skew, base_sd / skew)
        return jnp.log(2 * sd * base_sd / (skew + 1 / skew)) + self._base.log_density(shape, folded)

    def draw(self, shape: Params, key: PRNGKeyArray, size: tuple[int, ...]) -> Values:
        (one, other), skew, (mean, sd, base_sd, _) = jax.random.split(key), shape["skew"], self._standing(shape)
        is_left = jax.random.uniform(other, size) < 1 / (1 + skew**2)
        u = jnp.abs(self._base.draw(shape, one, size)) / base_sd * jnp.where(is_left, -1 / skew, skew)
        return (u - mean) / sd

    def variance(self, shape: Params) -> Float[ArrayLike, "..."]:
        return 1.0

    def below(self, shape: Params, limit: Values) -> tuple[Values, Values]:
        """Each limit's own side of the mode is integrated outward."""
        skew, (mean, sd, base_sd, _) = shape["skew"], self._standing(shape)
        u = sd * limit + mean
        is_left = u < 0
        stretch = jnp.where(is_left, 1 / skew, skew)
        share = 2 * stretch / (skew + 1 / skew)
        mass, first = self._base.below(shape, -jnp.abs(u) * base_sd / stretch)
        mass, first = share * mass, share * stretch * first / base_sd
        return jnp.where(is_left, mass, 1 - mass), (first + jnp.where(is_left, -mean, mean) * mass) / sd

    def downside(self, shape: Params) -> tuple[Float[Any, "#K"], Float[Any, "#K"]]:
        return entrywise(self._downside, shape) if is_traced(shape) else self._downside(shape)

    def _downside(self, shape: Params) -> tuple[Float[Any, "#K"], Float[Any, "#K"]]:
        """The mean lies in the longer half. The moments beyond it are that half's, less a short integral.

        Incomplete beta and gamma functions would give that too, but have no derivatives in their orders.
        """
        xp, skew, (_, sd, base_sd, size) = namespace(shape), shape["skew"], self._standing(shape)
        ratio = xp.where(skew < 1, skew, 1 / skew)
        cut = size * (1 - ratio**2)
        nodes, weights = (each[:, None] for each in legendre(24))
        points = cut * nodes**3  # crowded toward zero, where the density may have a corner
        masses = 3 * cut * nodes**2 * weights * base_sd * xp.exp(self._base.log_density(shape, points * base_sd))
        first = 0.5 * (size - cut) + (masses * (cut - points)).sum(0)
        second = 0.5 * (1 + cut**2) - cut * size - (masses * (cut - points) ** 2).sum(0)
        share, unit = 2 / (1 + ratio**2), 1 / (ratio * sd)
        return -share * unit * first, xp.where(skew < 1, share * unit**2 * second, 1 - share * unit**2 * second)

    def has_exponential_moments(self, shape: Params) -> bool:
        return self._base.has_exponential_moments(shape)

    def least_df(self, shape: Params) -> float:
        return self._base.least_df(shape)

    def doubts(self, shape: Params) -> list[str]:
        return []

    def nested(self, dims: Dims) -> list[Nested]:
        return [Nested("symmetric errors", {"skew": 1.0}), *nested_in(dims, self._base)]


@offered("skew-normal")
class SkewNormal(_Skewed):
    """The skewed normal."""

    @property
    def _base(self) -> Symmetric:
        return Normal()


@offered("skew-t")
class SkewT(_Skewed):
    """The skewed Student t, with more than two degrees of freedom."""

    @property
    def _base(self) -> Symmetric:
        return StudentT()


@offered("skew-ged")
class SkewGeneralisedError(_Skewed):
    """The skewed generalised error distribution."""

    @property
    def _base(self) -> Symmetric:
        return GeneralisedError()
