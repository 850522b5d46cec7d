"""Transition probabilities that move with observed covariates (Filardo, 1994)."""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from regimejax.models.base import setting
from regimejax.models.engine import Nested, Symmetry
from regimejax.models.inputs import Dims, one_of, whole_number
from regimejax.models.transitions.base import MAX_REGIMES, Context, LogMoves, Transition
from regimejax.numerics.arrays import lookup
from regimejax.numerics.special import log_normal_cdf
from regimejax.parameters.baseline import Guess
from regimejax.parameters.declaration import Axis, Declaration, Params

normal_quantile = np.vectorize(statistics.NormalDist().inv_cdf, otypes=[float])


def declare_index(
    names: tuple[str, str],
    shape: tuple[int, ...],
    axes: tuple[Axis, ...],
    start: Callable[[Guess], Any],
    columns: int,
) -> list[Declaration]:
    """An intercept and, if z has columns, slopes on it. `start` gives the index at the mean of z."""
    level, slopes = names

    def origin(base: Any, params: Params) -> Any:
        return -(params[slopes] * base.z_mean).sum(-1) if columns else 0.0

    declarations = [Declaration(level, shape, axes, lambda g, p: start(g) + origin(g.baseline, p), origin=origin)]
    if columns:
        declarations.append(
            Declaration(
                slopes,
                (*shape, columns),
                (*axes, "z"),
                lambda g, _: g.jitter(0.5, (*shape, columns)) / g.baseline.z_scale,
                unit=lambda base: 1 / base.z_scale,
            )
        )
    return declarations


def linear_index(params: Params, names: tuple[str, str], context: Context) -> Float[Array, "K ... #T"]:
    """The intercept plus the slopes times z, for each previous regime."""
    index = params[names[0]][..., None]
    return index + params[names[1]] @ context.z if len(context.z) else index


def by_previous(values: Float[Array, "K ... #T"], previous: Int[Any, "S #T"]) -> Float[Array, "... S #T"]:
    """Values that depend on the previous regime, for each state."""
    if isinstance(previous, np.ndarray):
        return jnp.moveaxis(lookup(values, previous[:, 0]), 0, -2)
    chosen = (previous == np.arange(len(values))[:, None, None]).reshape(
        len(values), *[1] * (values.ndim - 2), *previous.shape
    )
    return jnp.where(chosen, values[..., None, :], 0.0).sum(0)


_NAMES = ("transition_intercept", "transition_coef")


class TimeVarying(Transition):
    """The move from i to j has the index `transition_intercept[i, j] + transition_coef[i, j] . z_t`.

    The last regime is the reference, with an index of zero. The chain starts from the stationary distribution
    at `z[0]`.

    Args:
        regimes: The number of regimes.
        link: "logit", or "probit" for two regimes, where the probability of regime 0 is Phi(index).
    """

    regimes: int = setting(2, whole_number, "regimes", 2, MAX_REGIMES)
    link: str = setting("logit", one_of, "link", "logit", "probit")

    def __check_init__(self) -> None:
        if self.link == "probit" and self.regimes != 2:
            raise ValueError(f"the probit link needs two regimes, not {self.regimes}; use link='logit'")

    @property
    def _regimes(self) -> int:
        return self.regimes

    def _declare(self, dims: Dims) -> tuple[Declaration, ...]:
        if not dims.z:
            raise ValueError("TimeVarying needs the covariates z; without them use Markov")

        def start(guess: Guess) -> Any:
            moves = guess.transition
            return normal_quantile(moves[:, :1]) if self.link == "probit" else np.log(moves[:, :-1] / moves[:, -1:])

        return tuple(declare_index(_NAMES, (self.regimes, self.regimes - 1), ("regime", "regime"), start, dims.z))

    def _log_moves(self, params: Params, context: Context, needed: Bool[Array, " T"] | None = None) -> LogMoves:
        index = by_previous(linear_index(params, _NAMES, context), context.past[0])
        if self.link == "probit":
            return log_normal_cdf(jnp.concatenate([index, -index]))
        return jax.nn.log_softmax(jnp.concatenate([index, jnp.zeros_like(index[:1])]), axis=0)

    def _nested(self, dims: Dims) -> list[Nested]:
        return [Nested("constant transitions", {"transition_coef": 0.0})]

    def _relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        def rebase(index: np.ndarray) -> np.ndarray:
            full = np.concatenate([index, np.zeros_like(index[:, :1])], axis=1)[order][:, order]
            return full[:, :-1] - full[:, -1:]

        return lambda params: {name: rebase(params[name]) for name in _NAMES}
