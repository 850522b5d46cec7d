"""An observation whose parameters follow several chains: its declarations, what it is shown, and their orders."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from regimejax.numerics.arrays import namespace
from regimejax.numerics.chains import joint_regimes
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parameters.joint import Budget
from regimejax.parameters.weights import Weight
from regimejax.parts.data import Dims
from regimejax.parts.observation import Observable
from regimejax.parts.parameter import declarations_of
from regimejax.parts.transition import Chain


def _bound_with(d: Declaration) -> Iterable[str]:
    if isinstance(d.constraint, Weight):
        return (*d.constraint.partners, *d.constraint.rule.needs)
    return d.constraint.partners if isinstance(d.constraint, Budget) else ()


class ByChain:
    """A parameter has a row for each regime of its chain, or one for all. The observation sees the joint regimes."""

    def __init__(self, observation: Observable, chains: Sequence[Chain], dims: Dims) -> None:
        self._observation, self._chains, self._dims = observation, chains, dims
        self._table = joint_regimes([chain.regimes for chain in chains])
        self._joint = declarations_of(observation, observation.declare(dims, self._table.shape[1]))
        self._switching = {d.name: d for d in self._joint if d.switches}
        self._place = {name: place for place, chain in enumerate(chains) for name in chain.moves}
        self._check()

    def _check(self) -> None:
        kind = type(self._observation).__name__
        for name in self._place:
            if name not in self._switching:
                raise ValueError(
                    f"{name!r} cannot have a chain, as {kind} has no such parameter by regime with these data; name "
                    f"some of {list(self._switching)}"
                )
            if np.all(self._switching[name].shared):
                raise ValueError(f"{name!r} has a chain, but {kind} shares it; take it out of one or the other")
        for d in self._switching.values():
            if d.pinned is not None and d.name not in self._place:
                raise ValueError(
                    f"{d.name} would be zero without a chain; give it one, as in {d.name}={self._chains[0].name!r}"
                )
            bound = [d.name, *(name for name in _bound_with(d) if name in self._switching)]
            if len({self._place.get(name) for name in bound}) > 1:
                leader = next(self._chains[self._place[name]].name for name in bound if name in self._place)
                raise ValueError(
                    f"{', '.join(bound)} share a constraint, and so need the same chain or none; name them all, as in "
                    f"{next(name for name in bound if name != leader)}={leader!r}"
                )
        if any(d.network for d in self._joint):
            raise ValueError(f"{kind} has a module, which no chain can divide among its regimes; use one Markov chain")

    def _rows(self, name: str) -> Int[np.ndarray, " K"]:
        return self._table[self._place[name]] if name in self._place else 0 * self._table[0]

    def expanded(self, params: Params) -> Params:
        """With a row for each joint regime."""
        return params | {name: params[name][self._rows(name)] for name in self._switching if name in params}

    def contracted(self, params: Params) -> Params:
        firsts = {name: np.unique(self._rows(name), return_index=True)[1] for name in self._switching}
        return params | {name: params[name][rows] for name, rows in firsts.items() if name in params}

    def _seen_by(self, place: int | None, params: Params) -> Params:
        """As if only this chain's parameters switched, with each other at its mean."""
        regimes, seen = 1 if place is None else self._chains[place].regimes, {}
        for name in (name for name in self._switching if name in params and self._place.get(name) != place):
            value = params[name]
            seen[name] = namespace(value).broadcast_to(value.mean(0), (regimes, *value.shape[1:]))
        return params | seen

    def _guess(self, place: int | None, guess: Guess) -> Guess:
        fixed = self._seen_by(place, guess.fixed)
        if place is None:
            return guess.of_chain(None, 1, fixed)
        chain = self._chains[place]
        return guess.of_chain(place, chain.regimes, fixed, self._switching[chain.moves[0]].role, chain.consecutive)

    def _on_chain(self, place: int | None, d: Declaration) -> Declaration:
        def start(guess: Guess, params: Params) -> Any:
            return d.start(self._guess(place, guess), self._seen_by(place, params))

        def origin(data_scale: DataScale, params: Params) -> Any:
            return d.origin_in(data_scale, self._seen_by(place, params))

        shared = True if place is None and d.switches else d.shared
        return dataclasses.replace(
            d, start=start, origin=d.origin and origin, shared=shared, chain=place or 0, to_deviation=None
        )

    def declarations(self) -> tuple[Declaration, ...]:
        """The observation's own. Each is taken from the same observation with as many regimes as its chain has."""
        sizes = {None: 1} | {place: chain.regimes for place, chain in enumerate(self._chains)}
        declared = {
            place: {d.name: d for d in declarations_of(self._observation, self._observation.declare(self._dims, size))}
            for place, size in sizes.items()
        }
        places = ((self._place.get(d.name), d.name) for d in self._joint)
        return tuple(self._on_chain(place, declared[place][name]) for place, name in places)

    def of_moves(self, declarations: Iterable[Declaration]) -> tuple[Declaration, ...]:
        """The transition's, each of which starts from its own chain's division of the rows."""
        places = {name: place for place, chain in enumerate(self._chains) for name in chain.parameters}
        return tuple(self._on_chain(places[d.name], d) if d.name in places else d for d in declarations)

    def permuted(self, orders: Sequence[Int[np.ndarray, " own"]], params: Params) -> Params:
        """The observation's parameters, with each chain's regimes in a new order."""
        return params | {name: params[name][orders[place]] for name, place in self._place.items()}

    def joint_order(self, orders: Sequence[Any]) -> Int[np.ndarray, " K"]:
        sizes = [chain.regimes for chain in self._chains]
        return np.arange(self._table.shape[1]).reshape(sizes)[np.ix_(*orders)].ravel()

    def orders(self) -> Iterable[Int[np.ndarray, " K"]]:
        """Those that swap two regimes of one chain."""
        for place, chain in enumerate(self._chains):
            for pair in map(list, itertools.combinations(range(chain.regimes), 2)):
                orders = [np.arange(each.regimes) for each in self._chains]
                orders[place][pair] = pair[::-1]
                yield self.joint_order(orders)

    def means(self, place: int, values: Float[np.ndarray, " K"]) -> Float[np.ndarray, " own"]:
        """Of values for the joint regimes, in each of one chain's."""
        return np.bincount(self._table[place], values) / np.bincount(self._table[place])
