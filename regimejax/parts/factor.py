"""What engines need to know of our own latent variables. It is not part of the public protocols."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxtyping import Array, Float

from regimejax.parameters.declaration import Declaration, Params
from regimejax.parts.data import Dims
from regimejax.parts.transition import Context


@dataclasses.dataclass(frozen=True)
class Factor(abc.ABC):
    """w_t = persistence w_{t-1} + innovation, with regime 1 from a threshold upward, and the grid to carry it on."""

    unit_root: bool
    starts_evenly: bool
    """Whether both regimes are equally likely in row 0, whatever the threshold."""
    nodes: int
    """On each side of the threshold."""
    width: float
    """How many of the factor's standard deviations the grid reaches, at least."""

    @abc.abstractmethod
    def persistence(self, params: Params) -> Float[Any, ""]: ...

    @abc.abstractmethod
    def correlation(self, params: Params) -> Float[Any, ""]:
        """Of the innovation with the previous period's shock."""

    @abc.abstractmethod
    def variance(self, params: Params, periods: Any) -> Float[Any, "..."]:
        """After so many periods, before any data are seen."""

    @abc.abstractmethod
    def innovation(self, params: Params, context: Context) -> tuple[Float[Array, "S T"], Float[Array, "#S T"]]:
        """Its mean and variance, given the last row and the regimes."""

    @abc.abstractmethod
    def threshold(self, params: Params, z: Float[Any, "q T"]) -> Float[Any, " #T"]: ...


class SeveralShocks(abc.ABC):
    """One of our own transitions, whose latent variable is linear in any number of a system's shocks."""

    @abc.abstractmethod
    def declare_for(self, dims: Dims, shocks: int) -> Sequence[Declaration]:
        """Its parameters, with an entry of `rho` for each shock."""

    def refuses_system(self, shocks: int) -> str | None:
        return None


class LinearCrossing(SeveralShocks):
    """Such a transition that responds to the shocks of its own period."""

    @abc.abstractmethod
    def crossing(self, params: Params, context: Context) -> tuple[Float[Array, "D S #T"], Float[Array, "S #T"]]:
        """The latent variable's correlation with each shock, and its mean."""


def shock_labels(shocks: int) -> tuple[str, ...]:
    return tuple(f"e{number}" for number in range(shocks))
