"""The interface through which estimators and results see every model."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from regimejax._warnings import Diagnostic
from regimejax.engines.labels import Labels
from regimejax.engines.outputs import Filtered, Simulated, Smoothed, State
from regimejax.engines.predictive import Joint, Predictive
from regimejax.engines.specification import Specification
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parts.capabilities.common import Nested
from regimejax.parts.capabilities.observation import Moments
from regimejax.parts.data import Data, Dims, usable_rows
from regimejax.runtime.identity import Static

MAX_CELLS = 60_000_000
"""The most numbers that one of a filter's arrays may hold. Differentiating such a filter takes about 8 GB."""

_FEW_EDGES = 16
_MOST_CACHED = 8200


class Outlook(NamedTuple):
    """The closed forms that a model has for the periods after a state."""

    probabilities: Float[Array, "T K"] | None
    moments: Moments | None
    predictive: Predictive
    """Exact for the first `Specification.exact_horizon` periods."""
    paths: dict[str, Float[Array, "T ..."]]


class SecondMoments(NamedTuple):
    """What only some models know of the periods after a state. What is not known is None."""

    each: Float[Any, "T N N"]
    """The covariance in every period, where the predictive law is exact only in the first."""
    across: Float[Any, "T N N"]
    """What the covariance of the sum up to each period has beyond the sum of the periods' own."""


class Engine(Static, abc.ABC):
    """A model bound to the numbers of columns in its data. `capabilities.py` has what only some engines can do.

    Methods that take `Data` run inside a trace and trust their input. A state of None is the start of a
    sequence. Engines are cached and compared by identity, which is what compiled code is keyed on.
    """

    dims: Dims
    regimes: int
    lags: int
    declarations: tuple[Declaration, ...]
    spec: Specification
    labels: Labels
    rebuild: Callable[[], "Engine"]
    """Gives this engine in any process."""

    def __reduce__(self) -> tuple:
        self.check_current()
        return self.rebuild, ()

    def gains_from_lanes(self, length: int) -> bool:
        """Whether a row is too little work to fill a CPU's vector lanes, and so many samples fit its cache."""
        if self.spec.endogenous and not self.spec.transition.linear:
            return False  # a user's function of the shocks is integrated over them, which fills the lanes already
        edges = self.spec.edges
        return edges is not None and self.dims.y == 1 and edges <= _FEW_EDGES and edges * length <= _MOST_CACHED

    @abc.abstractmethod
    def check_size(self, length: int) -> None:
        """Refuse a sample whose filter would not fit in memory."""

    def with_holes(self, data: Data) -> Data:
        """On the host, the rows with what its likelihood gains from knowing of their missing cells."""
        return data

    @abc.abstractmethod
    def loglikelihood(self, params: Params, data: Data, interior: bool = False) -> Float[Array, ""]:
        """`interior` promises that no parameter is fixed, and may compile faster for it."""

    @abc.abstractmethod
    def filter(self, params: Params, data: Data, state: State | None) -> Filtered: ...

    def contributions(self, params: Params, data: Data) -> Float[Array, " T"]:
        """Each row's term in the log-likelihood, which may cost less than the whole filter does."""
        return self.filter(params, data, None).contributions

    @abc.abstractmethod
    def smooth(self, params: Params, data: Data, state: State | None) -> Smoothed: ...

    @abc.abstractmethod
    def predictive(self, params: Params, data: Data, state: State | None) -> Predictive:
        """Each row's distribution given the rows before it. It is NaN where lags or x are missing."""

    def joint(self, params: Params, data: Data, state: State | None) -> Joint:
        """The same for all the series together, where there are several. See `Specification.exact_joint`."""
        raise ValueError("this model has one series, and so no joint law")

    def by_regime(self, params: Params, data: Data) -> list[Predictive]:
        """Each row's distribution given the rows before it, were each regime to hold: for several series a `Joint`."""
        raise ValueError("this model's regimes have no laws of their own; use fit.volatility")

    def second_moments(self, params: Params, data: Data, state: State, added: Float[Array, " T"]) -> SecondMoments:
        """For rows that are all missing, of which a sum includes those in which `added` is one."""
        return SecondMoments(None, None)

    @abc.abstractmethod
    def outlook(self, params: Params, data: Data, state: State) -> Outlook:
        """Closed forms for the rows of `data`, whose y is all missing."""

    @abc.abstractmethod
    def simulate(self, params: Params, key: PRNGKeyArray, data: Data, state: State | None, assumed: bool) -> Simulated:
        """Draw y for the rows of `data`. If `assumed`, draw from the law that an approximate filter assumes."""

    @abc.abstractmethod
    def typical_transition(self, params: Params, z: Float[np.ndarray, " q"]) -> Float[np.ndarray, "K K"] | None:
        """The transition matrix at a constant z, averaged over the shocks, if there is one."""

    @abc.abstractmethod
    def nested(self) -> list[Nested]:
        """The simpler models that its own terms contain."""

    def too_few_events(self, params: Params, rows: int) -> str | None:
        """See `RareEvents`."""
        return None

    @abc.abstractmethod
    def diagnostics(self, params: Params) -> list[Diagnostic]:
        """Warnings about valid parameters that a fit should pass on."""


def counted_rows(engine: Engine, data: Data) -> Bool[Any, "*B T"]:
    """The rows that the filter takes in. It scores them all, but for those that go to learn a diffuse state."""
    rows = usable_rows(data, engine.lags)
    if not engine.spec.partial_rows and data.dims.y > 1:
        rows &= (data.y == data.y).all(-1)
    return rows


def has_overflowed(engine: Engine, y: Float[ArrayLike, "T N"]) -> bool:
    """Whether a simulation is not finite, apart from the months that a quarterly series lacks."""
    return not np.isfinite(np.delete(y, engine.spec.quarterly, axis=1)).all()


def padded_for_paths(engine: Engine, data: Data) -> Data:
    """The data at a length that shares compiled code, for a call whose paths or state are wanted."""
    return data if engine.spec.state_grows and data.sequences is None else data.padded()


def check_cells(cells: int, cause: str, remedy: str) -> None:
    """Refuse work beyond `MAX_CELLS`."""
    if cells > MAX_CELLS:
        raise ValueError(
            f"the state space is too large for memory: {cause} needs arrays of {cells:,} numbers, "
            f"beyond the limit of {MAX_CELLS:,}; {remedy}"
        )
