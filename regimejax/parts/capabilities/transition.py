"""What a transition can do beyond its moves."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.common import Symmetry
from regimejax.parts.transition import Context

Shocks = Float[Array, "D #K #S #T"]


class Relabelling(abc.ABC):
    """A transition whose regimes can be renumbered. Without this they keep the order that they are found in."""

    @abc.abstractmethod
    def relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        """The map of its own parameters that makes regime `order[k]` regime k, or None if there is none."""


class ClosedMoves(abc.ABC):
    """A transition whose step in EM has a closed form. Without this, the step climbs by L-BFGS."""

    @abc.abstractmethod
    def closed_step(self) -> Callable[[Params, Float[Array, "K K T"]], Params] | None:
        """A function `(params, weights)` that maximises the log moves, weighted by next regime, last regime and row."""


class RareEvents(abc.ABC):
    """One of our own transitions, some of whose parameters rest on events that its regimes do not show."""

    @abc.abstractmethod
    def too_few_events(self, params: Params, rows: int) -> str | None:
        """What so many rows are expected to hold too seldom for large-sample theory."""


class LatentVariable(abc.ABC):
    """A transition that is drawn through a continuous variable, which simulations then report."""

    @property
    def latent_name(self) -> str:
        """What results call that variable."""
        return "latent"

    def noise(self, key: PRNGKeyArray, length: int) -> Float[Array, "n T"]:
        """Its random numbers for a simulation. By default, one normal a period."""
        return jax.random.normal(key, (1, length))

    @abc.abstractmethod
    def draw(
        self,
        params: Params,
        context: Context,
        shock: Float[Array, "D T"],
        noise: Float[Array, "n T"],
        latent: Float[Array, "D T"],
    ) -> tuple[Int[Array, " T"], Float[Array, "D T"]]:
        """The next regime and the variable behind it, given the current shock and the variable's last value."""


class RespondsToShock(LatentVariable):
    """A transition that sees the shock of the period that it moves into. Its `log_moves` integrate that shock out."""

    @abc.abstractmethod
    def log_given(self, params: Params, context: Context, shocks: Shocks) -> Float[Array, "K S T"]:
        """log P(s_t = j | state, shocks), where the shocks are those that y_t implies under regime j."""


class LatentPath(NamedTuple):
    """A latent variable in each period.

    Attributes:
        mean: Its mean.
        sd: Its standard deviation.
        threshold: The value at which the regime changes.
    """

    mean: Float[Array, " T"]
    sd: Float[Array, " T"]
    threshold: Float[Array, " T"]


class PersistentLatent(LatentVariable):
    """A transition whose latent variable depends on its own last value. Fits report its path, with bands."""

    @abc.abstractmethod
    def latent_before(self, params: Params, context: Context, key: PRNGKeyArray) -> Float[Array, "D T"]:
        """A draw of the variable before a period, given only the regime then."""

    @abc.abstractmethod
    def path(self, params: Params, context: Context, edges: Float[Array, "K S T"]) -> LatentPath:
        """Its path, given the probability of each move."""

    @abc.abstractmethod
    def path_quantiles(
        self, params: Params, context: Context, edges: Float[Array, "K S T"], levels: Float[Array, " L"]
    ) -> Float[Array, "L T"]:
        """Its quantiles in each period, likewise."""
