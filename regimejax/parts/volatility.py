"""The protocol of a volatility: a recursion for a regression's variance, run in each regime on its own residuals."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.observation import share_after_gaps
from regimejax.parts.errors import ErrorLaw, Errors
from regimejax.parts.parameter import Declared
from regimejax.parts.structure import Structure


class News(NamedTuple):
    """One period's outcome in each regime. In a missing row, expected values stand in.

    Attributes:
        residual: y less the regime's mean.
        square: Its square.
        variance: The variance that the recursion gave for this period.
        seen: Whether the row was observed.
    """

    residual: Float[Array, " K"]
    square: Float[Array, " K"]
    variance: Float[Array, " K"]
    seen: Bool[Array, ""]


class Volatility(Structure):
    """A recursion for `Regression(volatility=...)`, written for one period and all K regimes at once.

    What it carries from one period to the next is by default just the next variance.
    """

    @abc.abstractmethod
    def declare(self, regimes: int, law: ErrorLaw) -> Sequence[Declared]:
        """Its parameters, each with a row for each regime."""

    @abc.abstractmethod
    def long_run_variance(self, params: Params) -> Float[Array, " K"]:
        """Each regime's variance were it to last for ever. It starts the recursion, and orders the regimes."""

    @abc.abstractmethod
    def advance(self, params: Params, carry: PyTree[Array], news: News) -> PyTree[Array]:
        """The carry after one more period."""

    @property
    def has_corners(self) -> bool:
        """Whether its response to a residual has a corner, as `abs` has."""
        return False

    @property
    def lookahead(self) -> int:
        """How many of a sample's first rows `start_from` uses. With none it is not called."""
        return 0

    def constants(self, errors: Errors) -> Params:
        """Whatever it needs of the errors' law, computed once. The other methods find these among `params`."""
        return {}

    def at_rest(self, params: Params, variance: Float[Array, " K"]) -> PyTree[Array]:
        """The carry before a sequence, after a long spell at this variance."""
        return variance

    def start_from(
        self, params: Params, carry: PyTree[Array], residuals: Float[Array, "K T"], seen: Bool[Array, " T"]
    ) -> PyTree[Array]:
        """The carry before a sample with these residuals, in place of the one at rest."""
        return carry

    def later_df(self, params: Params, errors: Errors) -> float:
        """The order below which y has moments two or more periods ahead. By default, as one period ahead."""
        return errors.law.least_df(errors.shape)

    def doubts(self, params: Params) -> list[str]:
        """Warnings for a fit to pass on."""
        return []

    def variance(self, params: Params, carry: PyTree[Array]) -> Float[Array, " K"]:
        """The next period's variance."""
        return carry

    def guessed_share(self, params: Params, missing: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        """As in `Recursive`."""
        return share_after_gaps(missing)

    def forecast_moments(
        self,
        params: Params,
        means: Float[Array, "#K T"],
        carry: PyTree[Array],
        start: Float[Array, " K"],
        moves: Float[Array, "K K T"],
    ) -> tuple[Float[Array, "1 T"], Float[Array, "1 T"]] | None:
        """As in `ExactForecasts`, given each regime's mean, or one for all. By default forecasts are simulated."""
        return None
