"""Calvet and Fisher's Markov-switching multifractal."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from regimejax.engines.base import Engine
from regimejax.engines.pair import Pair
from regimejax.engines.structured import StructuredEngine
from regimejax.models.base import Blueprint, Model, blueprint_of
from regimejax.models.settings import refuse_x
from regimejax.numerics.arrays import categorical, namespace
from regimejax.numerics.chains import histories
from regimejax.parameters.constraints import Interval, Positive, Ratio
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parts.capabilities.transition import RareEvents
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import whole_number
from regimejax.parts.data import Dims, check_single
from regimejax.parts.location import Located, LocationScale, single_series
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.rows import Rows
from regimejax.parts.structure import setting
from regimejax.parts.structured import MOST_FUSED, Arithmetic, StructuredTransition, along_axes
from regimejax.parts.transition import TransitionTraits

MAX_COMPONENTS = 14

_FEWEST_REDRAWS = 15
_TOGETHER = 3  # components to one small matrix, which fills the vector lanes as two entries would not
_K = Flag("the number of volatility components (default: 5)", name="components", absent=5, metavar="K")
_STUCK = ((0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0))
"""How many slow components might stay high, and how many low, all through a sample. Each gives `sigma` an optimum."""


class _Scales(LocationScale):
    """In regime j, j of the components are high."""

    k: int = setting()

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(intercept=False, linear=True, regimes_share_parameters=True)

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declaration]:
        def multiplier(guess: Guess, _: Params) -> Any:
            return 1 + np.tanh(1.1 * self.k**-0.5 * np.exp(guess.jitter(0.15)))

        def sigma(guess: Guess, params: Params) -> Any:
            (high, low), m = _STUCK[guess.number % len(_STUCK)], params["multiplier"]
            return guess.data_scale.noise[0] / np.sqrt(m**high * (2 - m) ** low if high + low < self.k else 1.0)

        between = Interval(1.0, 2.0, inset=1e-4, closed=False)
        return (
            Declaration("multiplier", (), (), multiplier, between, collapses_above=True),
            Declaration("sigma", (), (), sigma, Positive(), lambda scale: scale.noise[0], presets=len(_STUCK)),
        )

    def density(self, params: Params, rows: Rows) -> Located:
        high, m = np.arange(self.k + 1)[:, None], params["multiplier"]
        scale = params["sigma"] * jnp.exp(0.5 * (high * jnp.log(m) + (self.k - high) * jnp.log(2 - m)))
        return single_series(rows, jnp.zeros_like(scale), scale)


class _Components(StructuredTransition, RareEvents):
    """A state says which components are high. The slowest is its first binary digit."""

    k: int = setting()

    @property
    def traits(self) -> TransitionTraits:
        return TransitionTraits(regimes=self.k + 1, linear=True)

    @property
    def states(self) -> Int[np.ndarray, " S"]:
        return histories(2, self.k).sum(0)

    def declare(self, dims: Dims) -> Sequence[Declaration]:
        def fastest(guess: Guess, _: Params) -> Any:
            return 1 / (1 + np.exp(3 - 0.5 * self.k + guess.jitter(1.0)))

        def spacing(guess: Guess, params: Params) -> Any:
            """So that the slowest is redrawn about once in the sample."""
            redraws = -np.log1p(-params["fastest"]) * len(guess.labels) * np.exp(guess.jitter(1.0))
            return np.clip(redraws ** (1 / (self.k - 1)), 1.2, 30.0)

        return [
            Declaration("fastest", (), (), fastest, Interval(0.0, 1.0, inset=1e-6, closed=False)),
            *[Declaration("spacing", (), (), spacing, Ratio(2.0, 200.0, above=1.0))] * (self.k > 1),
        ]

    def _redraws(self, params: Params) -> Float[Any, " k"]:
        """Each component's chance of being redrawn in a period."""
        xp = namespace(params)
        return -xp.expm1(xp.log1p(-params["fastest"]) * params.get("spacing", 1.0) ** np.arange(1.0 - self.k, 1.0))

    def too_few_events(self, params: Params, rows: int) -> str | None:
        if (count := rows * self._redraws(params)[0]) >= _FEWEST_REDRAWS:
            return None
        return f"the slowest component is redrawn about {count:.1f} times in so many rows, which says little of `sigma`"

    def log_factors(self, params: Params) -> PyTree[Array]:
        flips = 0.5 * self._redraws(params)[:, None, None]

        def together(own: np.ndarray) -> Float[Array, "n n"]:
            digits = histories(2, len(own))
            return jnp.where(digits[:, None] == digits[..., None], jnp.log1p(-flips[own]), jnp.log(flips[own])).sum(0)

        size = _TOGETHER + (2**self.k > MOST_FUSED)
        return tuple(map(together, np.array_split(np.arange(self.k), -(-self.k // size))))

    def forward(self, factors: PyTree[Array], mass: Float[Array, " S"], arithmetic: Arithmetic) -> Float[Array, " S"]:
        return along_axes(factors, mass, arithmetic)

    def log_stationary(self, params: Params) -> Float[Array, " S"]:
        return jnp.full(2**self.k, -self.k * np.log(2))

    def features(self, params: Params) -> dict[str, Float[Array | np.ndarray, "S ..."]]:
        return {"components": jnp.where(histories(2, self.k).T, params["multiplier"], 2 - params["multiplier"])}

    def next_state(self, factors: PyTree[Array], state: Int[Array, ""], key: PRNGKeyArray) -> Int[Array, ""]:
        """From the state in which all are low, a move says which components flip."""
        uniforms = jax.random.uniform(key, (len(factors),))
        flips = tuple(categorical(matrix[0], uniform) for matrix, uniform in zip(factors, uniforms, strict=True))
        return state ^ jnp.ravel_multi_index(flips, tuple(map(len, factors)), mode="clip")


@offered("multifractal")
class Multifractal(Model):
    """Volatility that is the product of k components, which last from days to years (Calvet and Fisher).

    y_t = sigma sqrt(M_1 ... M_k) e_t, with normal errors and no mean. Each M is `multiplier` or 2 less that. In each
    period component i is redrawn, at even odds, with the chance 1 - (1 - fastest)^(spacing^(i - k)).

    The reported regime is the number of components that are high, from 0 to k. `fit.components` has the expectation of
    each, from the slowest to the fastest.

    Args:
        k: The number of components. The filter has 2^k hidden states, and costs k 2^k a row.
    """

    k: int = setting(check=lambda value: whole_number(value, "k", 1, MAX_COMPONENTS), flag=_K)


@dataclasses.dataclass
class _Blueprint(Blueprint):
    model: Multifractal

    def build(self, dims: Dims) -> Engine:
        check_single(self.model, dims)
        refuse_x(self.model, dims, "subtract the mean first")
        if dims.z:
            raise ValueError("Multifractal does not use z; leave it out")
        return StructuredEngine(Pair(_Scales(self.model.k), _Components(self.model.k), dims))

    @property
    def uses_z(self) -> bool:
        return False


blueprint_of.register(Multifractal, _Blueprint)
