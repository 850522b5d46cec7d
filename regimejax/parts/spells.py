"""The protocol of a chain whose chance of leaving a regime depends on how long that regime has lasted."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from regimejax.kernels.structured import Arithmetic
from regimejax.numerics.arrays import log_sum, safe_log
from regimejax.numerics.chains import histories, stationary, unbroken
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parameters.joint import Simplex
from regimejax.parts.capabilities.common import Symmetry
from regimejax.parts.capabilities.transition import Relabelling
from regimejax.parts.data import Dims
from regimejax.parts.parameter import Declared
from regimejax.parts.structured import HiddenChain, StructuredTransition, after_moves
from regimejax.parts.transition import TransitionTraits

LogChances = Float[Array, "K cap"]


class Spells(StructuredTransition, Relabelling):
    """A chain on pairs of a regime and its age. Give it the settings `regimes` and `cap`, and the two methods below.

    Age is 1 in a spell's first period, and from `cap` on the chance of leaving stays the same. With three regimes or
    more, the parameter `exits[i, j]` is the chance that a spell of regime i is followed by one of j. If its traits say
    `gives_first_regime`, row 0 opens a spell, in each regime equally.
    """

    regimes: int
    cap: int

    @abc.abstractmethod
    def declare_hazards(self) -> Sequence[Declared]:
        """The parameters of the hazards, each with a row for every regime."""

    @abc.abstractmethod
    def log_chances(self, params: Params) -> tuple[LogChances, LogChances]:
        """The log chances of staying, and of leaving, after a period at each age from 1 to `cap`."""

    @property
    def traits(self) -> TransitionTraits:
        """By default the start is stationary, over the ages too."""
        return TransitionTraits(regimes=self.regimes, linear=True, learnt_from_switches=True)

    def declare(self, dims: Dims) -> Sequence[Declared]:
        """Those of the hazards, and any `exits`."""
        is_other = 1 - np.eye(self.regimes)

        def start(guess: Guess, _: Params) -> Any:
            return guess.transition * is_other / (guess.transition * is_other).sum(1, keepdims=True)

        pinned = np.where(is_other, np.nan, 0.0)
        exits = Declaration("exits", is_other.shape, ("regime", "regime"), start, Simplex(), pinned=pinned)
        return [*self.declare_hazards(), *[exits] * (self.regimes > 2)]

    def relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        """The rows of the hazards' parameters change places, if they are all declared by regime."""
        if not all(isinstance(d, Declaration) and d.switches for d in self.declare_hazards()):
            return None
        return lambda params: {k: v[order][:, order] if k == "exits" else v[order] for k, v in params.items()}

    def with_lags(self, lags: int) -> "Ages":
        """The earlier regimes reveal the small ages, so only spells that outlast them need states of their own."""
        return Ages(self, lags)

    @property
    def states(self) -> Int[np.ndarray, " S"]:
        """Each regime at age 1, and then each regime's later ages."""
        return self.with_lags(0).states

    def log_factors(self, params: Params) -> PyTree[Array]:
        """The chances by age, and the exits."""
        return self.with_lags(0).log_factors(params)

    def forward(self, factors: PyTree[Array], mass: Float[Array, " S"], arithmetic: Arithmetic) -> Float[Array, " S"]:
        """What stays grows one period older, and what leaves enters another regime at age 1."""
        return self.with_lags(0).forward(factors, mass, arithmetic)

    def log_stationary(self, params: Params) -> Float[Array, " S"]:
        """An age's share is the rate at which its regime is entered, times the chance of lasting so long."""
        return self.with_lags(0).log_stationary(params)


class _Factors(NamedTuple):
    stay: Float[Array, "K older+1"]
    leave: Float[Array, "K older+1"]
    """From the age at which a history is first unbroken."""
    moves: Float[Array, "K H"]
    """To the next regime: from a broken history, or from an unbroken one given that it ends."""


class Ages(HiddenChain):
    """Its states are the histories of regimes, at the ages that those show, and then each regime's older ages."""

    def __init__(self, spells: Spells, lags: int) -> None:
        table = histories(spells.regimes, lags + 1)
        self._spells, self._lags, self._regimes, self._newest = spells, lags, spells.regimes, table[0]
        self._run = np.cumprod(table == table[0], 0).sum(0)
        self._is_unbroken, self._older = self._run > lags, max(spells.cap - lags - 1, 1)
        self._regime = np.r_[table[0], np.repeat(np.arange(self._regimes), self._older)]
        self._age = np.r_[self._run, np.tile(lags + 2 + np.arange(self._older), self._regimes)]
        self.is_oldest = self._age == self._age.max()
        """Which states stand for their own age and all beyond it."""

    @property
    def states(self) -> Int[np.ndarray, " S"]:
        return np.r_[np.arange(len(self._run)), np.repeat(np.flatnonzero(self._is_unbroken), self._older)]

    def log_chances(self, params: Params) -> tuple[Float[Array, "K ages"], Float[Array, "K ages"]]:
        """At every age that has a state."""
        found, shape = self._spells.log_chances(params), (self._regimes, self._spells.cap)
        if len(found) != 2 or any(jnp.shape(each) != shape for each in found):
            raise ValueError(
                f"{type(self._spells).__name__}.log_chances must return two arrays of shape {shape}, for staying and "
                "for leaving: regimes first, and then the ages from 1 to cap"
            )
        stay, leave = (jnp.pad(each, ((0, 0), (0, self._age.max() - shape[1])), "edge") for each in found)
        return stay, leave

    def _exits(self, params: Params) -> Float[Array, "K K"]:
        exits = jnp.asarray(params["exits"] if self._regimes > 2 else 1.0) * (1 - np.eye(self._regimes))
        return exits / exits.sum(1, keepdims=True)

    def log_factors(self, params: Params) -> PyTree[Array]:
        (stay, leave), young = self.log_chances(params), (self._newest, self._run - 1)
        leaving = safe_log(self._exits(params)).T[:, self._newest] + jnp.where(self._is_unbroken, 0.0, leave[young])
        stays_young = (np.arange(self._regimes)[:, None] == self._newest) & ~self._is_unbroken
        return _Factors(stay[:, self._lags :], leave[:, self._lags :], jnp.where(stays_young, stay[young], leaving))

    def forward(self, factors: PyTree[Array], mass: Float[Array, " S"], arithmetic: Arithmetic) -> Float[Array, " S"]:
        (times, add, total), regimes, count = arithmetic, self._regimes, len(self._run)
        lasting = jnp.column_stack([unbroken(mass[:count], regimes), mass[count:].reshape(regimes, -1)])
        stayed, left = times(lasting, factors.stay), total(times(lasting, factors.leave), 1)
        older = jnp.column_stack([stayed[:, :-2], add(stayed[:, -2], stayed[:, -1])])
        moving = jnp.where(self._is_unbroken, jnp.repeat(left, count // regimes), mass[:count])
        return jnp.concatenate([total(times(factors.moves, moving).reshape(count, regimes), 1), older.ravel()])

    def _spread(self, log_mass: Float[Array | np.ndarray, "K ages"]) -> Float[Array, " S"]:
        """A law of the regime and its age, shared equally among the histories that agree with it."""
        alike = np.bincount(kind := self._age * self._regimes + self._regime)[kind]
        found = jnp.asarray(log_mass)[self._regime, self._age - 1] - np.log(alike)
        return found - log_sum(found, 0)

    def log_stationary(self, params: Params) -> Float[Array, " S"]:
        stay, leave = self.log_chances(params)
        reaches = jnp.cumsum(jnp.pad(stay[:, :-1], ((0, 0), (1, 0))), 1)
        visits = jnp.column_stack([reaches[:, :-1], reaches[:, -1] - leave[:, -1]])
        entries = safe_log(stationary(self._exits(params)))[:, None] if self._regimes > 2 else 0.0
        return after_moves(self, params, self._spread(entries + visits), self._lags)

    def log_first(self, params: Params) -> Float[Array, " S"]:
        if not self._spells.traits.gives_first_regime:
            return self.log_stationary(params)
        return self._spread(np.where(np.arange(self._age.max()), -np.inf, np.zeros((self._regimes, 1))))

    def features(self, params: Params) -> dict[str, Float[Array | np.ndarray, "S ..."]]:
        """The `remainder` is the expected number of periods that the spell lasts after this one."""
        stay, leave = self.log_chances(params)

        def younger(remainder: Array, stay: Array) -> tuple[Array, Array]:
            return (stay + jnp.logaddexp(0.0, remainder),) * 2

        remainders = lax.scan(younger, stay[:, -1] - leave[:, -1], stay.T, reverse=True)[1]
        return {"age": 1.0 * self._age, "remainder": jnp.exp(remainders[self._age - 1, self._regime])}
