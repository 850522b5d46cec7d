"""A chain of its own for each of several parameters."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from regimejax.models.settings import MAX_REGIMES
from regimejax.models.transitions.markov import ChangePoint, Markov
from regimejax.numerics.arrays import safe_log
from regimejax.numerics.chains import orders_by_chain, stationary
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parts.capabilities.common import Doubting, Symmetry, diagnostics_of
from regimejax.parts.capabilities.transition import Relabelling
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.data import Dims
from regimejax.parts.structure import setting
from regimejax.parts.structured import Arithmetic, StructuredTransition, along_axes
from regimejax.parts.transition import Chain, Context, TransitionTraits


def _from_flag(items: Sequence[str]) -> tuple:
    pairs = (item.partition("=")[::2] for item in items)
    return tuple((name, Markov(int(value or 2)) if value.isdigit() or not value else value) for name, value in pairs)


_CHAINS = Flag(
    "parameters with a Markov chain each, as in: intercept sigma=3 ar=intercept (default: intercept sigma)",
    absent=_from_flag(["intercept", "sigma"]),
    convert=_from_flag,
    nargs="+",
    metavar="NAME[=K]",
)


@offered("independent")
class Independent(StructuredTransition, Relabelling, Doubting):
    """Independent chains, as in `Independent(intercept=Markov(2), sigma=Markov(2))`.

    Each named parameter of the observation has a row for every regime of its own chain, and any other has one row for
    all. The matrices are `intercept_transition`, `sigma_transition` and so on. The joint regimes have names such as
    "0-1", in which the first chain varies slowest, and `fit.chain_probabilities` has each chain's own.

    Args:
        **named: For each parameter a `Markov` or a `ChangePoint`, or the name of another whose chain it follows.
        chains: The same, as pairs of a name and a chain.
    """

    chains: Sequence[tuple[str, Any]] = setting(flag=_CHAINS)

    def __init__(self, chains: Sequence[tuple[str, Any]] = (), **named: Any) -> None:
        if not isinstance(chains, tuple | list) or not all(isinstance(each, tuple | list) for each in chains):
            raise TypeError("name each chain by its parameter, as in Independent(intercept=Markov(2), sigma=Markov(2))")
        self.chains = tuple((dict(chains) | named).items())

    def __check_init__(self) -> None:
        if not self.chains:
            raise ValueError("Independent needs a chain, as in Independent(intercept=Markov(2), sigma=Markov(2))")
        for name, chain in self.chains:
            if name not in self._own and not (isinstance(chain, str) and chain in self._own):
                raise ValueError(
                    f"{name}={chain!r:.60} cannot join independent chains, whose moves must be the same in every "
                    f"period and depend only on the last regime; use Markov, ChangePoint or a name that has one"
                )
        if (count := self.traits.regimes) > MAX_REGIMES:
            raise ValueError(f"these chains have {count:,} joint regimes, beyond the limit of {MAX_REGIMES}; use fewer")

    def __repr__(self) -> str:
        return f"Independent({', '.join(f'{name}={chain!r}' for name, chain in self.chains)})"

    @property
    def _own(self) -> dict[str, Markov | ChangePoint]:
        return {name: chain for name, chain in self.chains if isinstance(chain, Markov | ChangePoint)}

    @property
    def traits(self) -> TransitionTraits:
        def described(name: str, chain: Markov | ChangePoint) -> Chain:
            moved = (name, *(other for other, leader in self.chains if leader == name))
            own = tuple(f"{name}_{d.name}" for d in chain.declare(Dims(1, 0, 0)))
            return Chain(name, chain.regimes, moved, own, chain.traits.consecutive)

        return TransitionTraits(
            regimes=math.prod(chain.regimes for chain in self._own.values()),
            linear=True,
            gives_first_regime=any(chain.traits.gives_first_regime for chain in self._own.values()),
            chains=tuple(map(described, self._own, self._own.values())),
        )

    def declare(self, dims: Dims) -> Sequence[Declaration]:
        return [dataclasses.replace(d, name=f"{n}_{d.name}") for n, c in self._own.items() for d in c.declare(dims)]

    def _of(self, name: str, params: Params) -> Params:
        """A chain's parameters, under its own names for them."""
        return {d.name: params[f"{name}_{d.name}"] for d in self._own[name].declare(Dims(1, 0, 0))}

    def _log_matrices(self, params: Params, time: int) -> tuple[Float[Array, "n n"], ...]:
        def one(name: str, chain: Markov | ChangePoint) -> Array:
            past, none = np.arange(chain.regimes)[None, :, None], jnp.zeros((0, 1))
            context = Context(past, jnp.full(1, time), none, none, none[..., None, None], jnp.ones((1, 1)))
            return chain.log_moves(self._of(name, params), context)[..., 0].T

        return tuple(map(one, self._own, self._own.values()))

    def log_factors(self, params: Params) -> PyTree[Array]:
        return self._log_matrices(params, 1)

    def forward(self, factors: PyTree[Array], mass: Float[Array, " S"], arithmetic: Arithmetic) -> Float[Array, " S"]:
        return along_axes(factors, mass, arithmetic)

    def log_stationary(self, params: Params) -> Float[Array, " S"]:
        return safe_log(functools.reduce(jnp.kron, (stationary(jnp.exp(each)) for each in self.log_factors(params))))

    def log_first(self, params: Params) -> Float[Array, " S"]:
        """A chain that gives its first regime has that law in every row of its first matrix, and so as its limit."""
        return safe_log(functools.reduce(jnp.kron, (stationary(jnp.exp(m)) for m in self._log_matrices(params, 0))))

    def relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        if (orders := orders_by_chain(order, [chain.regimes for chain in self._own.values()])) is None:
            return None
        swaps = {}
        for (name, chain), own in zip(self._own.items(), orders, strict=True):
            if (np.diff(own) < 0).any():
                if not isinstance(chain, Markov) or (swap := chain.relabelling(own)) is None:
                    return None
                swaps[name] = swap
        return lambda params: (
            params | {f"{n}_{k}": v for n, swap in swaps.items() for k, v in swap(self._of(n, params)).items()}
        )

    def doubts(self, params: Params) -> list[str]:
        return [each for name, chain in self._own.items() for each in diagnostics_of(self._of(name, params), chain)]
