"""The protocol of a transition: the law of the next regime."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from regimejax.numerics.chains import stationary
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Dims
from regimejax.parts.parameter import Declared
from regimejax.parts.structure import Structure

LogMoves = Float[Array, "K S #T"]


class Chain(NamedTuple):
    """One of several chains that make up a transition's regimes.

    Attributes:
        name: What results call it.
        regimes: Its number of regimes.
        moves: The observation's parameters that have a row for each of those.
        parameters: The transition's parameters that govern it.
        consecutive: Whether its regimes follow one another once, in order.
    """

    name: str
    regimes: int
    moves: tuple[str, ...]
    parameters: tuple[str, ...] = ()
    consecutive: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class TransitionTraits:
    """What the library must know of a transition before it sees any data.

    Attributes:
        regimes: The number of regimes.
        regime_lags: How many past regimes it sees.
        shock_lags: How many past shocks it sees. With any, the observation must allow `Feedback`.
        integrates_missing_shocks: Whether it allows for `past_variance`, so that a missing shock is integrated
            out. Otherwise that shock is taken as zero, and forecasts are simulated.
        uses_z: Whether it takes z. Otherwise z is refused.
        linear: Whether z enters only through slopes beside an intercept, so that collinear columns are refused.
        matrix: The name of the parameter that is its constant transition matrix, if it has one.
        consecutive: Whether the regimes follow one another once, in order.
        stationary: Whether the regimes have expected durations and long-run shares.
        learnt_from_switches: Whether its parameters are so many that a fit should warn if switches are few.
        knots: The values of the current shock at which its moves jump, under `RespondsToShock`.
        signed_by_shock: The parameters whose signs, changed together with the shock's, leave its moves as they are.
        gives_first_regime: Whether its moves at time 0 are the law of the first regime, whatever came before. An
            observation that looks further back then sees that regime there too.
        chains: If its regimes are all the combinations of several chains', those, from the one that varies slowest.
            Any parameter of the observation that none of them moves is then shared.
    """

    regimes: int
    regime_lags: int = 1
    shock_lags: int = 0
    integrates_missing_shocks: bool = False
    uses_z: bool = False
    linear: bool = False
    matrix: str | None = None
    consecutive: bool = False
    stationary: bool = True
    learnt_from_switches: bool = False
    knots: tuple[float, ...] = ()
    signed_by_shock: tuple[str, ...] = ()
    gives_first_regime: bool = False
    chains: tuple[Chain, ...] = ()


class Context(NamedTuple):
    """What is known before each period. A filter asks about S states at once, and a simulation about one.

    Attributes:
        past: Each state's earlier regimes, newest first.
        time: The number of each period in its sequence, from zero.
        z: The covariates.
        previous_z: Those of the period before.
        past_shocks: The means of the earlier shocks given the data, newest first.
        past_variance: The variance of the last shock given the data.
        blend: The width over which a search smooths the jumps at the knots. None leaves them sharp.
        needed: The periods whose moves will be used, or None for all. The others may hold any finite values.
    """

    past: Int[Array | np.ndarray, "regime_lags S #T"]
    time: Int[Array, " T"]
    z: Float[Array, "q T"]
    previous_z: Float[Array, "q T"]
    past_shocks: Float[Array, "shock_lags D S T"]
    past_variance: Float[Array, "#S T"]
    blend: Float[Array, ""] | float | None = None
    needed: Bool[Array, " T"] | None = None


class Transition(Structure):
    """The law of the next regime. Its fields are its settings, as in a dataclass. Draws follow from its moves."""

    @property
    @abc.abstractmethod
    def traits(self) -> TransitionTraits:
        """Its number of regimes and the like, as a property or a class attribute."""

    @abc.abstractmethod
    def declare(self, dims: Dims) -> Sequence[Declared]:
        """Its parameters, given the numbers of columns."""

    @abc.abstractmethod
    def log_moves(self, params: Params, context: Context) -> LogMoves:
        """At [j, state, t], log P(s_t = j | state, rows before t). Constant moves need only one t."""

    def start(self, params: Params, context: Context) -> Float[Array, " S"]:
        """The probabilities of the states before a sequence. By default they are stationary under its first moves."""
        moves = jnp.exp(checked_moves(self, params, context))[..., 0]
        regimes, states = moves.shape
        if states == regimes:
            return stationary(moves.T)
        source, target = np.indices((states, states))
        width = states // regimes
        can_follow = target % width == source // regimes
        return stationary(jnp.where(can_follow, moves[target // width, source], 0.0))


def checked_moves(transition: Transition, params: Params, context: Context) -> LogMoves:
    """A transition's `log_moves`, refused if they have the wrong shape."""
    moves, shape = transition.log_moves(params, context), (transition.traits.regimes, context.past.shape[1])
    if jnp.ndim(moves) != 3 or moves.shape[:2] != shape:
        raise ValueError(
            f"{transition.__class__.__name__}.log_moves returned shape {jnp.shape(moves)}, where ({shape[0]}, "
            f"{shape[1]}, periods or 1) is needed: the next regime, then the states of context.past, then time"
        )
    return moves
