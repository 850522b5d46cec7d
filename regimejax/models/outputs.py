"""What the pure functions return. Each is a pytree."""

import dataclasses
from typing import Any, Self

import jax
from jaxtyping import Array, Float, Int


class _WithPaths:
    """Makes the entries of `paths`, which differ between models, available as attributes."""

    paths: dict[str, Float[Array, "T ..."]]

    def __getattr__(self, name: str) -> Any:
        paths = self.__dict__.get("paths", {})
        if name in paths:
            return paths[name]
        raise AttributeError(f"this {type(self).__name__} has no {name!r}; its model's paths are {sorted(paths)}")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Filtered(_WithPaths):
    """Regime probabilities given the rows before each period (`predicted`) and up to it (`filtered`).

    `contributions` sum to `loglikelihood`. `filter(..., state=result.state)` continues with later rows.
    """

    loglikelihood: Float[Array, ""]
    contributions: Float[Array, " T"]
    predicted: Float[Array, "T K"]
    filtered: Float[Array, "T K"]
    state: Any
    paths: dict[str, Float[Array, "T ..."]]

    def _first(self, rows: int) -> Self:
        """Without the rows that padding added."""
        over_time = {name: value for name, value in vars(self).items() if name not in ("loglikelihood", "state")}
        return dataclasses.replace(self, **jax.tree.map(lambda values: values[:rows], over_time))

    def _with_smoothed(self, smoothed: Float[Array, "T K"], paths: dict[str, Array]) -> "Smoothed":
        return Smoothed(
            self.loglikelihood,
            self.contributions,
            self.predicted,
            self.filtered,
            self.state,
            self.paths | paths,
            smoothed,
        )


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
