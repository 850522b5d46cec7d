"""Transitions with a constant matrix: Markov chains and change points."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from regimejax.models.base import setting
from regimejax.models.engine import Symmetry
from regimejax.models.inputs import Dims, one_of, whole_number
from regimejax.models.transitions.base import MAX_REGIMES, Context, LogMoves, Transition, refuse_z
from regimejax.numerics.arrays import lookup, safe_log
from regimejax.numerics.chains import stationary
from regimejax.parameters.baseline import Guess
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.joint import Simplex


def _exactly(rows: Float[Array, "*rows K"]) -> Float[Array, "*rows K"]:
    """Rows scaled to sum to one. Missing periods then add nothing to the gradient with respect to any entry."""
    return rows / rows.sum(-1, keepdims=True)


class _Chain(Transition):
    """A constant `transition` matrix, whose entry [i, j] is the move from i to j."""

    @abc.abstractmethod
    def _first(self, params: Params) -> Float[Any, " K"] | None:
        """The distribution of the regime of row 0, or None for the stationary one."""

    def _log_moves(self, params: Params, context: Context, needed: Bool[Array, " T"] | None = None) -> LogMoves:
        moves = safe_log(jnp.moveaxis(lookup(_exactly(params["transition"]), context.past[0]), -1, 0))
        if (first := self._first(params)) is None:
            return moves
        return jnp.where(context.time == 0, safe_log(_exactly(jnp.asarray(first)))[:, None, None], moves)

    def _start(self, params: Params, context: Context) -> Float[Array, " S"]:
        if self._first(params) is None:
            return stationary(_exactly(params["transition"]))
        return jnp.full(self._regimes, 1 / self._regimes)

    def _matrix(self, params: Params) -> Float[np.ndarray, "K K"] | None:
        return params["transition"]

    def _closed_step(self, params: Params, edges: Float[Array, "K K T"]) -> Params:
        counts = edges[..., 1:].sum(-1).T
        total = counts.sum(1, keepdims=True)
        found = {
            "transition": jnp.where(total > 0, counts / total, params["transition"]),
            "initial": edges[..., 0].sum(1),
        }
        return {name: found[name] for name in self._closed_names}


def _as_initial(value: Any) -> str | tuple[float, ...]:
    if isinstance(value, str):
        return one_of(value, "initial", "stationary", "uniform", "estimated")
    vector = np.asarray(value, dtype=float)
    if vector.ndim != 1 or np.isnan(vector).any() or Simplex().problem(vector):
        raise ValueError(
            f"initial must be 'stationary', 'uniform', 'estimated' or probabilities that sum to one, not {value!r}"
        )
    return tuple((vector / vector.sum() if abs(vector.sum() - 1) > 1e-12 else vector).tolist())


class Markov(_Chain):
    """A Markov chain: `transition[i, j]` is the probability of moving from regime i to regime j.

    Args:
        regimes: The number of regimes.
        initial: The distribution of the regime of row 0: "stationary", "uniform", a vector of probabilities, or
            "estimated", which adds the parameter `initial`.
    """

    regimes: int = setting(2, whole_number, "regimes", 1, MAX_REGIMES)
    initial: str | tuple[float, ...] = setting("stationary", _as_initial)

    def __check_init__(self) -> None:
        if not isinstance(self.initial, str) and len(self.initial) != self.regimes:
            raise ValueError(f"initial has {len(self.initial)} probabilities, but there are {self.regimes} regimes")

    @property
    def _regimes(self) -> int:
        return self.regimes

    def _declare(self, dims: Dims) -> tuple[Declaration, ...]:
        refuse_z(self, dims)
        size = self.regimes
        matrix = Declaration("transition", (size, size), ("regime", "regime"), lambda g, _: g.transition, Simplex())
        if self.initial != "estimated":
            return (matrix,)
        return matrix, Declaration("initial", (size,), ("regime",), lambda *_: np.full(size, 1 / size), Simplex())

    @property
    def _reserved(self) -> tuple[str, ...]:
        return ("initial",)

    def _first(self, params: Params) -> Float[Any, " K"] | None:
        if not isinstance(self.initial, str):
            return np.array(self.initial)
        return np.full(self.regimes, 1 / self.regimes) if self.initial == "uniform" else params.get("initial")

    def _relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        if not isinstance(self.initial, str) and not np.array_equal(np.array(self.initial)[order], self.initial):
            return None
        return lambda p: (
            {"transition": p["transition"][order][:, order]}
            | ({"initial": p["initial"][order]} if self.initial == "estimated" else {})
        )

    @property
    def _closed_names(self) -> tuple[str, ...]:
        # A stationary start depends on the matrix, and the textbook step, which ignores that, can lose likelihood.
        if self.initial == "stationary":
            return ()
        return ("transition", "initial") if self.initial == "estimated" else ("transition",)

    def _doubts(self, params: Params) -> list[str]:
        if self.initial == "stationary" and (stationary(params["transition"]) == 0).any():
            return [
                "the chain never returns to some regime, so the stationary start rules that regime out; "
                "use Markov(initial='uniform'), a vector, or ChangePoint"
            ]
        return []


class ChangePoint(_Chain):
    """Regimes that never recur: the chain starts in regime 0, and each regime is followed only by the next.

    Args:
        regimes: The number of regimes, one more than the number of change points. The sample may end in any.
    """

    regimes: int = setting(check=lambda value: whole_number(value, "regimes", 1, MAX_REGIMES))

    @property
    def _regimes(self) -> int:
        return self.regimes

    @property
    def _consecutive(self) -> bool:
        return True

    def _declare(self, dims: Dims) -> tuple[Declaration, ...]:
        refuse_z(self, dims)
        size = self.regimes
        pinned = np.where(np.eye(size) + np.eye(size, k=1), np.nan, 0.0)
        pinned[-1, -1] = 1.0

        def start(guess: Guess, _: Params) -> Any:
            leave = 1 / (1.0 + np.bincount(guess.labels, minlength=size)[:, None])
            return (1 - leave) * np.eye(size) + leave * np.eye(size, k=1)

        axes = ("regime", "regime")
        return (Declaration("transition", (size, size), axes, start, Simplex(), pinned=pinned, happens_once=True),)

    def _first(self, params: Params) -> Float[Any, " K"] | None:
        return np.eye(self.regimes)[0]

    @property
    def _closed_names(self) -> tuple[str, ...]:
        return ("transition",)
