"""What an observation can do beyond its density and its draw. `location.py` has two more."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from regimejax.numerics.ahead import Ahead
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Holes
from regimejax.parts.rows import Rows

ClosedStep = Callable[[Params, Rows, Float[Array, "K T"]], Params]
Moments = tuple[Float[Array, "N T"], Float[Array, "N T"]]


class SeveralSeries(abc.ABC):
    """An observation of several columns of y. Without this, more than one is refused."""

    @abc.abstractmethod
    def series(self, params: Params, columns: int) -> int | None:
        """The number of series that these parameters describe, given the columns of x. None is a single series."""


class Elliptical(abc.ABC):
    """A `LocationScale` observation of several series, any weighted sum of whose errors has their law again.

    Covariances and portfolios are then exact. Without this they come from 4,096 draws of each row.
    """

    @abc.abstractmethod
    def correlations(self, params: Params) -> Float[Array, "H N N"]:
        """Those of the errors."""


class KnowingHoles(abc.ABC):
    """One of our own observations whose density costs less if it knows of the missing cells. See `known_holes`."""

    @abc.abstractmethod
    def holes(self, missing: Bool[np.ndarray, "T N"]) -> Holes: ...


def share_after_gaps(missing: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
    """Where nothing more is known of a recursion, the row after a missing one is in doubt."""
    return np.r_[False, missing].astype(float)


class Recursive(abc.ABC):
    """An observation that carries something from row to row, such as a variance. Its traits must say `recursive`.

    It reads `rows.carry`, runs `rows.scan`, and returns the last carry in its `Density`. It keeps nothing else
    between calls, so the library can call it on any stretch of rows, and can start a sequence afresh.
    """

    @abc.abstractmethod
    def start(self, params: Params) -> PyTree[Array]:
        """The carry before a sequence."""

    def start_from(self, params: Params, rows: Rows) -> PyTree[Array]:
        """If its traits have a `lookahead`, the carry before a sample with these rows. Simulations use `start`."""
        return rows.carry

    def guessed_share(self, params: Params, missing: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        """How much of each row's law, and the next one's, rests on stand-ins for missing rows."""
        return share_after_gaps(missing)


class Exchangeable(abc.ABC):
    """An observation that treats the regimes alike, so that swapping its parameters' rows only renames them.

    Fits, studies and posterior draws then get a common order. Without this they keep the order that they are found in.
    """

    @abc.abstractmethod
    def volatilities(self, params: Params) -> Float[np.ndarray, " K"]:
        """Each regime's typical scale, by which they are put in order."""


class Normalised(Exchangeable):
    """An exchangeable observation that pins one regime's parameters, so that a swap of their rows must be put right."""

    @abc.abstractmethod
    def normalised(self, params: Params) -> Params:
        """Equivalent parameters in which the pinned entries have their values again."""


@dataclasses.dataclass(frozen=True)
class Reflection:
    """A symmetry that negates some entries of one parameter.

    Attributes:
        name: The parameter.
        entries: Which entries, as a mask that broadcasts against it.
        partners: Other parameters that are negated whole.
        lean: A number that is positive under the conventional sign. By default, the sum of the entries.
    """

    name: str
    entries: Bool[np.ndarray, "..."]
    partners: tuple[str, ...] = ()
    lean: Callable[[Params], float] | None = None

    def __call__(self, params: Params) -> Params:
        negated = {name: -params[name] for name in self.partners}
        return params | negated | {self.name: np.where(self.entries, -params[self.name], params[self.name])}


class SignFree(abc.ABC):
    """An observation whose shock could change sign with some of its parameters, as a factor can with its loadings."""

    @abc.abstractmethod
    def reflections(self, regimes: int, together: bool) -> list[Reflection]:
        """The signs that are open, each apart from the others. If `together`, all regimes must change at once."""

    @abc.abstractmethod
    def without_signs(self, params: Params) -> Params:
        """The parameters with those signs settled in each regime, so that equal regimes look equal."""


class ClosedSteps(abc.ABC):
    """An observation whose step in EM has a closed form. Without this, the step climbs by L-BFGS."""

    @abc.abstractmethod
    def closed_step(self, balanced: bool) -> ClosedStep | None:
        """A function `(params, rows, weights)` that maximises the log density, weighted by regime and row.

        `balanced` is whether each row has all its series or none. None says that there is no closed form after all.
        """


class Marginals(abc.ABC):
    """An observation that knows each series' law in closed form, though it is not `LocationScale`, as a count's is.

    Without either, predictions and transforms come from 4,096 draws of each row, and forecasts are simulated.
    """

    @abc.abstractmethod
    def moments(self, params: Params, rows: Rows) -> tuple[Float[Array, "H *N T"], Float[Array, "H *N T"]]:
        """The mean and variance of each row given those before it."""

    @abc.abstractmethod
    def below(
        self, params: Params, rows: Rows, limit: Float[Array, "N T"]
    ) -> tuple[Float[Array, "H *N T"], Float[Array, "H *N T"]]:
        """P(y <= limit) and E[y; y <= limit], likewise."""


class Restricted(abc.ABC):
    """An observation under which some values are impossible, as a negative count is. They are refused by row."""

    @abc.abstractmethod
    def outside(self, y: Float[np.ndarray, "T N"], x: Float[np.ndarray, "T p"]) -> dict[str, Bool[np.ndarray, " T"]]:
        """By what is wrong with them, the rows that it cannot take. NaN marks what is missing."""


class Misfitting(abc.ABC):
    """An observation that can tell when the data contradict it so plainly that a fit should warn."""

    @abc.abstractmethod
    def misfits(
        self,
        params: Params,
        y: Float[np.ndarray, "T N"],
        x: Float[np.ndarray, "T p"],
        smoothed: Float[np.ndarray, "T K"],
    ) -> list[str]:
        """The warnings, given the rows that count and their regimes' probabilities."""


class ExactForecasts(abc.ABC):
    """A dynamic observation whose mean and variance have a closed form at every horizon, under exogenous moves."""

    @abc.abstractmethod
    def forecast_moments(
        self, params: Params, rows: Rows, start: Float[Array, " S"], moves: Float[Array, "K S T"]
    ) -> Moments | None:
        """Those of future rows, given the probabilities of the states before them and of the moves. None simulates."""


class Covariances(NamedTuple):
    """The first two moments of future rows."""

    mean: Float[Array, "T N"]
    each: Float[Array, "T N N"]
    sums: Float[Array, "T N N"] | None
    """The covariance of the sum of the rows up to each."""


class ForecastsAlongAnyChain(ExactForecasts):
    """One of our own observations, whose closed form needs no matrix of moves."""

    @abc.abstractmethod
    def moments_ahead(self, params: Params, rows: Rows, ahead: Ahead) -> Moments | None: ...

    def forecast_moments(
        self, params: Params, rows: Rows, start: Float[Array, " S"], moves: Float[Array, "K S T"]
    ) -> Moments | None:
        return self.moments_ahead(params, rows, Ahead.by_matrix(start, moves))


class ExactCovariances(ForecastsAlongAnyChain):
    """One of our own autoregressions, whose closed form extends to covariances and to sums of rows."""

    @abc.abstractmethod
    def forecast_covariances(
        self, params: Params, rows: Rows, ahead: Ahead, added: Float[Array, " T"] | None
    ) -> Covariances | None:
        """`added` is one in the rows that a sum includes, or None if sums are not wanted."""

    def moments_ahead(self, params: Params, rows: Rows, ahead: Ahead) -> Moments | None:
        found = self.forecast_covariances(params, rows, ahead, None)
        return found and (found.mean.T, jnp.diagonal(found.each, axis1=1, axis2=2).T)


class Autoregressive(abc.ABC):
    """An observation that is linear in its lags. It gets impulse responses, and simulations that start at rest."""

    @abc.abstractmethod
    def resting_level(self, params: Params) -> Float[Array, "*N"]:
        """A typical value for the lags before a simulation. Without this they are zero."""

    @abc.abstractmethod
    def dynamics(
        self, params: Params, orthogonal: bool
    ) -> tuple[Float[np.ndarray, "K L N N"], Float[np.ndarray, "K N N"]] | None:
        """Each regime's coefficients on the lags, and the impact of orthogonal shocks or of those of size one."""


class HeavyTails(abc.ABC):
    """An observation whose moments may not exist, which no sample of draws could show."""

    @abc.abstractmethod
    def least_df(self, params: Params) -> float:
        """The order below which all moments of y exist, given the rows before it."""

    def later_df(self, params: Params) -> float:
        """The same two or more periods ahead."""
        return self.least_df(params)
