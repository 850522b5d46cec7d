"""How a model's regimes can be renumbered and its signs changed, with no change in the likelihood."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from regimejax.parameters.declaration import Declaration, Params
from regimejax.parts.capabilities.common import Symmetry
from regimejax.parts.capabilities.observation import Reflection

Order = Int[np.ndarray, " K"]

_MOST_PERMUTED = 6


class Key(NamedTuple):
    """The entry of each regime's parameter by which a user orders the regimes."""

    name: str
    entry: tuple[int, ...]


class Labels:
    """The symmetries of a model. This base has none: the structure names the regimes.

    Attributes:
        switching: The observation's parameters that have a row for each regime.
        orderable: The parameters by which regimes can be ordered.
    """

    def __init__(self, regimes: int, switching: tuple[Declaration, ...] = ()) -> None:
        self.regimes, self.switching = regimes, switching
        self.orderable = switching

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"] | None:
        """Each regime's typical scale, where regimes have their own."""
        return None

    def key_values(self, params: Params, key: Key) -> Float[np.ndarray, "own chains"]:
        """What must rise for the regimes to be in the order of a key."""
        return params[key.name][:, *key.entry][:, None]

    def preferred_order(self, params: Params, key: Key | None) -> Order | None:
        """The regimes by a key, or else from calm to turbulent. None if the structure names them."""
        return None

    def orders(self) -> Iterable[Order]:
        """Orders of the regimes from which all that could be symmetries can be composed."""
        identity = np.arange(self.regimes)
        if self.regimes <= _MOST_PERMUTED:
            return map(np.array, itertools.permutations(identity))
        pairs = itertools.combinations(identity, 2)
        return (np.select([identity == i, identity == j], [j, i], identity) for i, j in pairs)

    def relabelling(self, order: Order) -> Symmetry | None:
        """The map that makes regime `order[k]` regime k, if the model has that symmetry."""
        return None

    def reflections(self, fixed: Params) -> list[Reflection]:
        """The signs that the likelihood leaves open, each apart from the others, given what is fixed."""
        return []

    def distinct_regimes(self, params: Params) -> int:
        """How many of the regimes the data could tell apart at these parameters."""
        return self.regimes


def count_distinct(values: list[Float[np.ndarray, "K ..."]]) -> int:
    """How many regimes differ from all earlier ones in one of these parameters."""
    rows = np.concatenate([value.reshape(len(value), -1) for value in values], axis=1)
    same = np.isclose(rows[:, None], rows, rtol=1e-9, atol=0.0).all(2)
    return len(rows) - int(np.tril(same, -1).any(1).sum())
