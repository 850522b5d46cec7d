"""The protocol of a linear system with a continuous hidden state, whose matrices the regimes switch."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax.kernels.kim import System
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Dims
from regimejax.parts.observation import Observable
from regimejax.parts.rows import Rows

__all__ = ["Condensing", "Initial", "LinearSystem", "System"]


class Initial(NamedTuple):
    """The state's law before row 0. With nothing given, each regime has its own stationary law.

    Attributes:
        mean: A mean for all regimes.
        covariance: Its covariance.
        diffuse: How many first entries of the state are unknown, the rest being zero. As many first observed rows
            are not scored, nor is any later one that first shows part of them.
    """

    mean: Float[np.ndarray, " n"] | None = None
    covariance: Float[np.ndarray, "n n"] | None = None
    diffuse: int = 0

    @property
    def is_stationary(self) -> bool:
        """Whether nothing is given."""
        return self.mean is None and not self.diffuse


class LinearSystem(Observable):
    """An observation for Kim's filter. It takes no lags."""

    @abc.abstractmethod
    def matrices(self, params: Params, rows: Rows) -> System:
        """Its matrices in each regime. They may depend on `rows.x`."""

    @abc.abstractmethod
    def paths(self, dims: Dims) -> dict[str, int | slice]:
        """The entries of the state that a fit shows, by name."""

    def initial(self, dims: Dims) -> Initial:
        """Where the state starts."""
        return Initial()

    def check(self, params: Params, x: Float[np.ndarray, "rows p"], regimes: int) -> None:
        """Raise a ValueError if the system is not valid at these parameters and rows of x. It runs on the host."""


class Condensing(abc.ABC):
    """A `LinearSystem` that needs a smaller state for series with no holes: no missing value between two others."""

    @abc.abstractmethod
    def condensed(self, params: Params, rows: Rows, with_holes: tuple[int, ...]) -> System:
        """A system with the same likelihood, for a whole sample in which only these or quarterly series have any."""

    def first_values(self) -> int:
        """How many of each series' first values `condensed` takes to be stationary, which an outlier would upset."""
        return 0


class Shocked:
    """One of our own systems, whose standard normal shocks an endogenous transition can respond to."""

    def impacts(self, params: Params, rows: Rows, system: System) -> Float[Array, "#K n D #T"]:
        """Their effect on the state of `system`. The entries that they move have no other noise.

        By default there is one shock, which is all the noise of the first entry.
        """
        return system.shocks[:, :, :1] / jnp.sqrt(system.shocks[:, :1, :1])

    def refuses_feedback(self) -> str | None:
        return None
