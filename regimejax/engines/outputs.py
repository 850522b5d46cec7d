"""What the pure functions return. Each is a pytree."""

import dataclasses
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from regimejax.parts.rows import Memory


class State(Protocol):
    """All that the next row needs of the rows so far. It is a pytree, which only its own model can read."""

    @property
    def hidden(self) -> PyTree[Array]:
        """The filter's belief."""

    @property
    def memory(self) -> Memory:
        """The last rows, and whatever the observation carries."""

    @property
    def time(self) -> Int[Array, ""]:
        """How many rows of the sequence have passed."""


class _WithPaths:
    """Makes the entries of `paths`, which differ between models, available as attributes."""

    paths: dict[str, Float[Array, "T ..."]]

    def __getattr__(self, name: str) -> Float[Array, "T ..."]:
        paths = self.__dict__.get("paths", {})
        if name in paths:
            return paths[name]
        raise AttributeError(f"this {type(self).__name__} has no {name!r}; its model's paths are {sorted(paths)}")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Filtered(_WithPaths):
    """Regime probabilities given the rows before each period (`predicted`) and up to it (`filtered`).

    `contributions` sum to `loglikelihood`, and are zero in the rows that are not `scored`.
    `filter(..., state=result.state)` continues with later rows. With `groups`, `state` is None.
    """

    loglikelihood: Float[Array, ""]
    contributions: Float[Array, " T"]
    scored: Bool[Array, " T"]
    predicted: Float[Array, "T K"]
    filtered: Float[Array, "T K"]
    state: State
    paths: dict[str, Float[Array, "T ..."]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Smoothed(Filtered):
    """All that `Filtered` has, with regime probabilities and latent paths given the whole sample."""

    smoothed: Float[Array, "T K"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Simulated(_WithPaths):
    """A simulated series, its regimes, and the latent paths that the model has."""

    y: Float[Array, "T *N"]
    states: Int[Array, " T"]
    paths: dict[str, Float[Array, "T ..."]]


Result = TypeVar("Result", bound=Filtered)


def first_rows(result: Result, rows: int) -> Result:
    """Without the rows that padding added."""
    over_time = {name: value for name, value in vars(result).items() if name not in ("loglikelihood", "state")}
    return dataclasses.replace(result, **jax.tree.map(lambda values: values[:rows], over_time))


def continued(old: Filtered, new: Filtered, rows: int) -> Filtered:
    """A filter's run, followed by the first rows of its next. The paths are left out."""
    names = ("contributions", "scored", "predicted", "filtered")
    joined: Any = {name: np.concatenate([getattr(old, name), getattr(new, name)[:rows]]) for name in names}
    return Filtered(old.loglikelihood + new.loglikelihood, **joined, state=new.state, paths={})


def with_smoothed(result: Filtered, smoothed: Float[Array, "T K"], paths: dict[str, Float[Array, "T ..."]]) -> Smoothed:
    fields: Any = vars(result) | {"paths": result.paths | paths, "smoothed": smoothed}
    return Smoothed(**fields)
