"""The protocol of an error law: the distribution of a regression's error before it is scaled."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from regimejax._warnings import Diagnostic
from regimejax.numerics.arrays import is_traced
from regimejax.parameters.declaration import Params
from regimejax.parts.parameter import Declared
from regimejax.parts.structure import Structure

Values = Float[Array, "*shape"]

_STEP = 1 / 32
_PLACES = np.arange(-4.0, 3.0, _STEP)
# The exp-sinh rule on the half line. Its nodes run from 1e-19 to 4e6, and so reach far into a heavy tail.
_DISTANCES = np.exp(0.5 * np.pi * np.sinh(_PLACES))
_WEIGHTS = _STEP * 0.5 * np.pi * np.cosh(_PLACES) * _DISTANCES
_TOLERANCE = 1e-3


class ErrorLaw(Structure):
    """A law with mean zero, for `Regression(errors=...)`. Its methods work entry by entry.

    Each is given `shape`, the law's own parameters by name, which broadcast against the errors.
    """

    def declare(self, regimes: int, needs_variance: bool) -> Sequence[Declared]:
        """Its parameters, each with one number for each regime. Under a `Volatility` the variance must exist."""
        return ()

    @abc.abstractmethod
    def log_density(self, shape: Params, errors: Values) -> Values:
        """The log density."""

    @abc.abstractmethod
    def draw(self, shape: Params, key: PRNGKeyArray, size: tuple[int, ...]) -> Values:
        """Independent errors."""

    @property
    def has_corners(self) -> bool:
        """Whether the log density has a corner, as Laplace's has at zero. See `ObservationTraits`."""
        return False

    @property
    def is_symmetric(self) -> bool:
        """Whether the density is the same at e and -e. Saying so spares some recursions work."""
        return False

    def variance(self, shape: Params) -> Float[ArrayLike, "..."]:
        """The variance. By default the density is integrated, which needs it to be smooth apart from zero."""
        return _whole_moments(self, shape)[2]

    def below(self, shape: Params, limit: Values) -> tuple[Values, Values]:
        """P(e <= limit) and E[e; e <= limit]. By default the density is integrated over the nearer tail."""
        side = jnp.where(limit < 0, -1.0, 1.0)
        mass, first, _ = _tail_moments(self, shape, limit, side)
        return jnp.where(limit < 0, mass, 1 - mass), -side * first

    def downside(self, shape: Params) -> tuple[Float[Any, "#K"], Float[Any, "#K"]]:
        """E[z; z < 0] and E[z^2; z < 0], where z is the error over its standard deviation. By default, integrals."""
        falls, rises = (
            _WEIGHTS[:, None] * jnp.exp(self.log_density(shape, side * _DISTANCES[:, None])) for side in (-1, 1)
        )
        variance = _DISTANCES**2 @ (falls + rises)
        first, second = -(_DISTANCES @ falls) / jnp.sqrt(variance), _DISTANCES**2 @ falls / variance
        return (first, second) if is_traced(first) else (np.asarray(first), np.asarray(second))

    def has_exponential_moments(self, shape: Params) -> bool:
        """Whether its tails fall at least as fast as Laplace's. By default they do if all moments exist."""
        return self.least_df(shape) == math.inf

    def least_df(self, shape: Params) -> float:
        """The order below which all moments exist. By default they all do."""
        return math.inf

    def doubts(self, shape: Params) -> list[str]:
        """Warnings for a fit to pass on. By default, that the density does not integrate to one or has a mean."""
        mass, first, second = np.asarray(_whole_moments(self, shape))
        if np.all(np.abs(mass - 1) < _TOLERANCE) and np.all(np.abs(first) < _TOLERANCE * np.sqrt(second)):
            return []
        text = (
            f"the density of {self} integrates to {np.round(mass, 4)} with a mean of {np.round(first, 4)}, where an "
            "error law needs one and zero; correct its log_density, or if it jumps write its variance and below"
        )
        return [Diagnostic("invalid_error_law", text)]


def _tail_moments(law: ErrorLaw, shape: Params, start: ArrayLike, side: ArrayLike) -> Float[Array, "3 *shape"]:
    """The integrals of 1, e and e^2 from `start` outward."""
    size = np.broadcast_shapes(np.shape(start), *(np.shape(value) for value in shape.values()))

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        errors = jnp.broadcast_to(start + side * node[0], size)
        mass = node[1] * jnp.exp(law.log_density(shape, errors))
        return total + jnp.stack([mass, mass * errors, mass * errors**2]), None

    return lax.scan(add, jnp.zeros((3, *size)), (_DISTANCES, _WEIGHTS))[0]


def _whole_moments(law: ErrorLaw, shape: Params) -> Float[Array, "3 *shape"]:
    return _tail_moments(law, shape, 0.0, -1.0) + _tail_moments(law, shape, 0.0, 1.0)


class Errors(NamedTuple):
    """An error law at some values of its parameters.

    Attributes:
        law: The law.
        shape: Its parameters.
    """

    law: ErrorLaw
    shape: Params

    def log_density(self, errors: Values) -> Values:
        """The log density."""
        return self.law.log_density(self.shape, errors)

    def variance(self) -> Float[ArrayLike, "..."]:
        """The variance, which is infinite where there is none."""
        return self.law.variance(self.shape)

    def below(self, limit: Values) -> tuple[Values, Values]:
        """P(e <= limit) and E[e; e <= limit]."""
        return self.law.below(self.shape, limit)

    def downside(self) -> tuple[Float[Any, "#K"], Float[Any, "#K"]]:
        """E[z; z < 0] and E[z^2; z < 0], where z is the error over its standard deviation."""
        return self.law.downside(self.shape)


@functools.lru_cache(maxsize=64)
def shape_names(law: ErrorLaw) -> tuple[str, ...]:
    return tuple(each.name for each in law.declare(1, False))
