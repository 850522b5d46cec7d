"""What the joint engine needs of parts that give each series a chain of its own. They are not public protocols."""

import abc

from jaxtyping import Array, Float

from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.transition import RespondsToShock
from regimejax.parts.location import Feedback
from regimejax.parts.transition import Context, Transition


class JointObservation(Feedback):
    """Each series has the mean and scale of its own regime, and there is a shock for each."""

    @property
    @abc.abstractmethod
    def has_common_factor(self) -> bool:
        """Whether all joint regimes have the same `factors`."""

    @abc.abstractmethod
    def factors(self, params: Params) -> Float[Array, "N N #K 1"]:
        """The matrices that turn the shocks into the series' standardised errors."""


class JointTransition(Transition, RespondsToShock):
    """Its regimes are all combinations of the series' own, in which the first series varies slowest."""

    @property
    @abc.abstractmethod
    def own_regimes(self) -> int:
        """How many regimes each series has."""

    @abc.abstractmethod
    def own_moves(
        self, params: Params, context: Context, factor: Float[Array, "N N"], errors: Float[Array, "to from N T"]
    ) -> Float[Array, "to from N T"]:
        """The chance of each series' own move, given only its own standardised error. For a `linear` transition."""
