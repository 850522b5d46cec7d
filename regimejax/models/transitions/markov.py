"""Transitions with a constant matrix: Markov chains and change points."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from regimejax._warnings import Diagnostic
from regimejax.models.settings import INITIAL, MAX_REGIMES, REGIMES, regimes_setting
from regimejax.numerics.arrays import lookup, safe_log
from regimejax.numerics.chains import stationary
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parameters.joint import Simplex
from regimejax.parts.capabilities.common import Doubting, Symmetry
from regimejax.parts.capabilities.transition import ClosedMoves, Relabelling
from regimejax.parts.catalogue import offered
from regimejax.parts.checks import one_of, whole_number
from regimejax.parts.data import Dims
from regimejax.parts.structure import setting
from regimejax.parts.transition import Context, LogMoves, Transition, TransitionTraits

MoveStep = Callable[[Params, Float[Array, "K K T"]], Params]


def _exactly(rows: Float[Array, "*rows K"]) -> Float[Array, "*rows K"]:
    """Rows scaled to sum to one. Missing periods then add nothing to the gradient with respect to any entry."""
    return rows / rows.sum(-1, keepdims=True)


class _Chain(Transition, ClosedMoves):
    """A constant `transition` matrix, whose entry [i, j] is the move from i to j."""

    @abc.abstractmethod
    def _first(self, params: Params) -> Float[Any, " K"] | None:
        """The distribution of the regime of row 0, or None for the stationary one."""

    def log_moves(self, params: Params, context: Context) -> LogMoves:
        moves = safe_log(jnp.moveaxis(lookup(_exactly(params["transition"]), context.past[0]), -1, 0))
        if (first := self._first(params)) is None:
            return moves
        return jnp.where(context.time == 0, safe_log(_exactly(jnp.asarray(first)))[:, None, None], moves)

    def start(self, params: Params, context: Context) -> Float[Array, " S"]:
        if self._first(params) is None:
            return stationary(_exactly(params["transition"]))
        regimes = len(params["transition"])
        return jnp.full(regimes, 1 / regimes)


def _counted_moves(params: Params, weights: Float[Array, "K K T"]) -> Params:
    """EM's step for the matrix. A regime that is never left from keeps its row."""
    counts = weights[..., 1:].sum(-1).T
    total = counts.sum(1, keepdims=True)
    return {"transition": jnp.where(total > 0, counts / total, params["transition"])}


def _counted_moves_and_start(params: Params, weights: Float[Array, "K K T"]) -> Params:
    return _counted_moves(params, weights) | {"initial": weights[..., 0].sum(1)}


def _as_initial(value: Any) -> str | tuple[float, ...]:
    if isinstance(value, str):
        return one_of(value, "initial", "stationary", "uniform", "estimated")
    vector = np.asarray(value, dtype=float)
    if vector.ndim != 1 or np.isnan(vector).any() or Simplex().problem(vector):
        raise ValueError(
            f"initial must be 'stationary', 'uniform', 'estimated' or probabilities that sum to one, not {value!r}"
        )
    return tuple((vector / vector.sum() if abs(vector.sum() - 1) > 1e-12 else vector).tolist())


@offered("markov")
class Markov(_Chain, Relabelling, Doubting):
    """A Markov chain: `transition[i, j]` is the probability of moving from regime i to regime j.

    Args:
        regimes: The number of regimes.
        initial: The distribution of the regime of row 0: "stationary", "uniform", a vector of probabilities, or
            "estimated", which adds the parameter `initial`.
    """

    regimes: int = regimes_setting(1)
    initial: Literal["stationary", "uniform", "estimated"] | Sequence[float] = setting(
        "stationary", _as_initial, flag=INITIAL
    )

    def __check_init__(self) -> None:
        if not isinstance(self.initial, str) and len(self.initial) != self.regimes:
            raise ValueError(f"initial has {len(self.initial)} probabilities, but there are {self.regimes} regimes")

    @property
    def traits(self) -> TransitionTraits:
        is_given = self.initial != "stationary"
        return TransitionTraits(regimes=self.regimes, linear=True, matrix="transition", gives_first_regime=is_given)

    def declare(self, dims: Dims) -> Sequence[Declaration]:
        size = self.regimes
        matrix = Declaration("transition", (size, size), ("regime", "regime"), lambda g, _: g.transition, Simplex())
        if self.initial != "estimated":
            return (matrix,)
        return matrix, Declaration("initial", (size,), ("regime",), lambda *_: np.full(size, 1 / size), Simplex())

    def _first(self, params: Params) -> Float[Any, " K"] | None:
        if not isinstance(self.initial, str):
            return np.array(self.initial)
        if self.initial == "uniform":
            return np.full(self.regimes, 1 / self.regimes)
        return params["initial"] if self.initial == "estimated" else None

    def relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        if not isinstance(self.initial, str) and not np.array_equal(np.array(self.initial)[order], self.initial):
            return None

        def relabel(params: Params) -> Params:
            moved = {"transition": params["transition"][order][:, order]}
            if self.initial == "estimated":
                moved["initial"] = params["initial"][order]
            return moved

        return relabel

    def closed_step(self) -> MoveStep | None:
        # A stationary start depends on the matrix, and the textbook step, which ignores that, can lose likelihood.
        if self.initial == "stationary":
            return None
        return _counted_moves_and_start if self.initial == "estimated" else _counted_moves

    def doubts(self, params: Params) -> list[str]:
        matrix = params["transition"]
        if self.initial == "stationary" and not matrix.all() and not stationary(matrix).all():
            text = (
                "the chain never returns to some regime, so the stationary start rules that regime out; "
                "use Markov(initial='uniform'), a vector, or ChangePoint"
            )
            return [Diagnostic("unreachable_regime", text)]
        return []


@offered("change-point")
class ChangePoint(_Chain):
    """Regimes that never recur: the chain starts in regime 0, and each regime is followed only by the next.

    Args:
        regimes: The number of regimes, one more than the number of change points. The sample may end in any.
    """

    regimes: int = setting(check=lambda value: whole_number(value, "regimes", 1, MAX_REGIMES), flag=REGIMES)

    @property
    def traits(self) -> TransitionTraits:
        return TransitionTraits(
            regimes=self.regimes, linear=True, matrix="transition", consecutive=True, gives_first_regime=True
        )

    def declare(self, dims: Dims) -> Sequence[Declaration]:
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

    def closed_step(self) -> MoveStep | None:
        return _counted_moves
