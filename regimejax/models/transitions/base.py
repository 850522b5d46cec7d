"""What a transition part provides, and what it is told about each period."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from regimejax.models.base import Structure
from regimejax.models.engine import Nested, Symmetry
from regimejax.models.inputs import Dims
from regimejax.numerics.arrays import categorical
from regimejax.numerics.chains import stationary
from regimejax.numerics.special import normal_cdf
from regimejax.parameters.declaration import Declaration, Params

MAX_REGIMES = 64

LogMoves = Float[Array, "K S #T"]


class Context(NamedTuple):
    """What is known before each period. A filter has an axis of S states; a simulation has one state."""

    past: Int[Any, "memory S #T"]
    """The earlier regimes, newest first."""
    time: Int[Array, " T"]
    z: Float[Array, "q T"]
    previous_z: Float[Array, "q T"]
    past_shocks: Float[Array, "lags D S T"]
    """The means of the earlier shocks given the data, newest first."""
    past_variance: Float[Array, "#S T"]
    """The variance of the last shock given the data."""
    blend: Any = None


class Transition(Structure):
    """The law of the next regime."""

    @property
    @abc.abstractmethod
    def _regimes(self) -> int: ...

    @property
    def _memory(self) -> int:
        """How many earlier regimes it looks at."""
        return 1

    @property
    def _shock_lags(self) -> int:
        """How many earlier shocks it looks at."""
        return 0

    @property
    def _contemporaneous(self) -> bool:
        """Whether it looks at the shock of the period that it moves into."""
        return False

    @property
    def _endogenous(self) -> bool:
        return self._contemporaneous or self._shock_lags > 0

    @property
    def _consecutive(self) -> bool:
        return False

    @property
    def _averages_missing_shocks(self) -> bool:
        """Whether a missing shock is integrated out exactly, as opposed to set to zero."""
        return True

    @property
    def _latent_name(self) -> str | None:
        """What a simulation calls the continuous variable behind the regime."""
        return None

    @abc.abstractmethod
    def _declare(self, dims: Dims) -> tuple[Declaration, ...]: ...

    @abc.abstractmethod
    def _log_moves(self, params: Params, context: Context, needed: Bool[Array, " T"] | None = None) -> LogMoves:
        """log P(s_t = j | state, rows before t). Periods that are not `needed` may hold any finite values."""

    def _start(self, params: Params, context: Context) -> Float[Array, " S"]:
        """The probabilities of the regimes before row 0: by default, stationary under that row's moves."""
        moves = jnp.exp(self._log_moves(params, context))[..., 0]
        regimes, states = moves.shape
        if states == regimes:
            return stationary(moves.T)
        source, target = np.indices((states, states))
        width = states // regimes
        return stationary(jnp.where(target % width == source // regimes, moves[target // width, source], 0.0))

    def _matrix(self, params: Params) -> Float[np.ndarray, "K K"] | None:
        """The transition matrix, if it is a parameter."""
        return None

    def _noise(self, key: PRNGKeyArray, length: int) -> Float[Array, "n T"]:
        return jax.random.normal(key, (1, length))

    def _latent_before(self, params: Params, context: Context, key: PRNGKeyArray) -> Float[Array, "D T"]:
        """A draw of the latent variable before a period, given only the regime then."""
        return jnp.zeros((1, 1))

    def _draw(
        self, params: Params, context: Context, shock: Float[Array, "D T"], noise: Array, latent: Array
    ) -> tuple[Int[Array, " T"], Float[Array, "D T"]]:
        """The next regime, and the latent variable behind it."""
        return categorical(jnp.exp(self._log_moves(params, context)[:, 0]), normal_cdf(noise[0])), latent

    def _paths(self, params: Params, context: Context, edges: Float[Array, "K S T"]) -> dict[str, Array]:
        """Latent paths, given each edge's probability."""
        return {}

    def _path_quantiles(
        self, params: Params, context: Context, edges: Float[Array, "K S T"], levels: Float[Array, " L"]
    ) -> Float[Array, "L T"]:
        """The quantiles of the latent path, for a part that has one."""
        raise NotImplementedError

    def _nested(self, dims: Dims) -> list[Nested]:
        return []

    def _relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        """The map of this part's parameters that makes regime `order[k]` regime k."""
        return None

    def _closed_step(self, params: Params, edges: Float[Array, "K K T"]) -> Params:
        """The maximiser of EM's expected log moves, for the parameters in `_closed_names`."""
        raise NotImplementedError

    @property
    def _closed_names(self) -> tuple[str, ...]:
        return ()

    def _doubts(self, params: Params) -> list[str]:
        return []


def without_feedback(slopes: str) -> list[Nested]:
    """The models nested in a transition that has `rho` and slopes on z."""
    return [
        Nested("constant, exogenous transitions", {"rho": 0.0, slopes: 0.0}),
        Nested("rho = 0", {"rho": 0.0}),
        Nested("no z", {slopes: 0.0}),
    ]


def refuse_z(part: Transition, dims: Dims) -> None:
    if dims.z:
        raise ValueError(
            f"{type(part).__name__} has constant transition probabilities and does not use z; "
            "use TimeVarying, or pass regressors as x"
        )
