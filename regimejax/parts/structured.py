"""The protocol of a transition with many hidden states, which moves a distribution without forming its matrix."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from regimejax.kernels.structured import LOGS, PROBABILITIES, Arithmetic
from regimejax.numerics.arrays import categorical
from regimejax.numerics.chains import histories
from regimejax.parameters.declaration import Params
from regimejax.parts.transition import Context, LogMoves, Transition


class HiddenChain(abc.ABC):
    """A Markov chain on S hidden states, whose moves are the same in every period."""

    @property
    @abc.abstractmethod
    def states(self) -> Int[np.ndarray, " S"]:
        """The regime of each hidden state."""

    @abc.abstractmethod
    def log_factors(self, params: Params) -> PyTree[Array]:
        """The logs of the probabilities that `forward` needs, as an array or a tuple of arrays."""

    @abc.abstractmethod
    def forward(self, factors: PyTree[Array], mass: Float[Array, " S"], arithmetic: Arithmetic) -> Float[Array, " S"]:
        """The distribution one period later.

        It may rearrange the mass, multiply it by factors and add it up, the last two only through `arithmetic`. Mass
        must pass from one state to another by a single route. The move back is the transpose, which JAX derives.
        """

    @abc.abstractmethod
    def log_stationary(self, params: Params) -> Float[Array, " S"]:
        """The log probabilities of the states in the long run."""

    def log_first(self, params: Params) -> Float[Array, " S"]:
        """Those in row 0. If they are not the stationary ones, its traits must say `gives_first_regime`."""
        return self.log_stationary(params)

    def features(self, params: Params) -> dict[str, Float[Array | np.ndarray, "S ..."]]:
        """By name, values that each state has. Their expectations become the paths of fits and forecasts."""
        return {}

    def next_state(self, factors: PyTree[Array], state: Int[Array, ""], key: PRNGKeyArray) -> Int[Array, ""]:
        """A draw of the state after this one, given the factors as probabilities. By default it costs one `forward`."""
        mass = self.forward(factors, jax.nn.one_hot(state, len(self.states)), PROBABILITIES)
        return categorical(mass, jax.random.uniform(key))


class StructuredTransition(Transition, HiddenChain):
    """A chain on hidden states, each of which belongs to a regime. No filter forms its matrix.

    Filters, smoothers, paths, forecasts and gradients each cost a few calls of `forward` a row. It takes neither z nor
    shocks, and its hidden states do not count as regimes.
    """

    @property
    def states(self) -> Int[np.ndarray, " S"]:
        """The regime of each hidden state. By default the states are the regimes."""
        return np.arange(self.traits.regimes)

    def with_lags(self, lags: int) -> HiddenChain:
        """The chain that also remembers so many earlier regimes, and whose `states` are histories of regimes.

        By default it pairs every hidden state with every history.
        """
        return _Lagged(self, lags)

    def log_moves(self, params: Params, context: Context) -> LogMoves:
        """Nothing calls this, since the regimes alone need not be a Markov chain."""
        raise TypeError(f"{type(self).__name__} has no matrix of moves; see fit.transition_probabilities")


class _Lagged(HiddenChain):
    """Its states are pairs of the earlier regimes, which vary slowest, and a hidden state."""

    def __init__(self, transition: StructuredTransition, lags: int) -> None:
        self._own, self._lags, self._regimes = transition, lags, transition.traits.regimes
        self._pasts = self._regimes**lags

    @property
    def states(self) -> Int[np.ndarray, " S"]:
        return (np.arange(self._pasts)[:, None] + self._own.states * self._pasts).ravel()

    def log_factors(self, params: Params) -> PyTree[Array]:
        is_in = self._own.states == np.arange(self._regimes)[:, None, None]
        return self._own.log_factors(params), jnp.where(is_in, 0.0, -jnp.inf)

    def forward(self, factors: PyTree[Array], mass: Float[Array, " S"], arithmetic: Arithmetic) -> Float[Array, " S"]:
        own, is_in = factors
        without_oldest = arithmetic.sum(mass.reshape(self._pasts // self._regimes, self._regimes, -1), 1)
        by_past = arithmetic.times(without_oldest, is_in).reshape(self._pasts, -1)
        return jax.vmap(lambda each: self._own.forward(own, each, arithmetic))(by_past).ravel()

    def _as_ever(self, log_mass: Float[Array, " own"]) -> Float[Array, " S"]:
        """With each state's regime in all the earlier periods too."""
        is_unbroken = (histories(self._regimes, self._lags)[..., None] == self._own.states).all(0)
        return jnp.where(is_unbroken, log_mass, -jnp.inf).ravel()

    def log_stationary(self, params: Params) -> Float[Array, " S"]:
        return after_moves(self, params, self._as_ever(self._own.log_stationary(params)), self._lags)

    def log_first(self, params: Params) -> Float[Array, " S"]:
        if self._own.traits.gives_first_regime:
            return self._as_ever(self._own.log_first(params))
        return self.log_stationary(params)

    def features(self, params: Params) -> dict[str, Float[Array | np.ndarray, "S ..."]]:
        return {name: jnp.concatenate([values] * self._pasts) for name, values in self._own.features(params).items()}


def after_moves(chain: HiddenChain, params: Params, log_mass: Float[Array, " S"], moves: int) -> Float[Array, " S"]:
    if not moves:
        return log_mass
    factors = chain.log_factors(params)
    return jax.lax.scan(lambda mass, _: (chain.forward(factors, mass, LOGS), None), log_mass, length=moves)[0]


MOST_FUSED = 256
"""States whose filter XLA compiles to one kernel. With more, products of matrices are several times faster."""


def along_axes(
    matrices: tuple[Float[Array, "n n"], ...], mass: Float[Array, " S"], arithmetic: Arithmetic
) -> Float[Array, " S"]:
    """One move of independent chains, the first of which varies slowest. Each goes from its row to its column."""
    for matrix in matrices:
        # The chain that has moved goes to the back, so that each in turn is the first.
        if arithmetic is PROBABILITIES and len(mass) > MOST_FUSED:
            mass = (mass.reshape(len(matrix), -1).T @ matrix).ravel()
        else:
            mass = arithmetic.sum(arithmetic.times(mass.reshape(len(matrix), -1, 1), matrix[:, None]), 0).ravel()
    return mass
