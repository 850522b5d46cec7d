"""Transition probabilities that move with observed covariates (Filardo, 1994)."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from regimejax.models.settings import regimes_setting
from regimejax.models.transitions.index import by_previous, declare_index, linear_index, normal_quantile
from regimejax.numerics.special import log_normal_cdf
from regimejax.parameters.declaration import Declaration, Params, meaning
from regimejax.parameters.guess import Guess
from regimejax.parts.capabilities.common import Nested, Nesting, Symmetry
from regimejax.parts.capabilities.transition import Relabelling
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import one_of
from regimejax.parts.data import Dims
from regimejax.parts.structure import setting
from regimejax.parts.transition import Context, LogMoves, Transition, TransitionTraits

_NAMES = ("transition_intercept", "transition_coef")


@offered("time-varying")
class TimeVarying(Transition, Relabelling, Nesting):
    """The move from i to j has the index `transition_intercept[i, j] + transition_coef[i, j] . z_t`.

    The last regime is the reference, with an index of zero. The chain starts from the stationary distribution
    at `z[0]`.

    Args:
        regimes: The number of regimes.
        link: "logit", or "probit" for two regimes, where the probability of regime 0 is Phi(index).
    """

    regimes: int = regimes_setting(2)
    link: Literal["logit", "probit"] = setting("logit", one_of, "link", "logit", "probit", flag=Flag("the link"))

    def __check_init__(self) -> None:
        if self.link == "probit" and self.regimes != 2:
            raise ValueError(f"the probit link needs two regimes, not {self.regimes}; use link='logit'")

    @property
    def traits(self) -> TransitionTraits:
        return TransitionTraits(regimes=self.regimes, uses_z=True, linear=True)

    def declare(self, dims: Dims) -> Sequence[Declaration]:
        if not dims.z:
            raise ValueError("TimeVarying needs the covariates z; without them use Markov")

        def start(guess: Guess) -> Any:
            moves = guess.transition
            return normal_quantile(moves[:, :1]) if self.link == "probit" else np.log(moves[:, :-1] / moves[:, -1:])

        index = declare_index(_NAMES, (self.regimes, self.regimes - 1), ("regime", "regime"), start, dims.z)
        return meaning(index, self.link)

    def log_moves(self, params: Params, context: Context) -> LogMoves:
        index = by_previous(linear_index(params, _NAMES, context), context.past[0])
        if self.link == "probit":
            return log_normal_cdf(jnp.concatenate([index, -index]))
        return jax.nn.log_softmax(jnp.concatenate([index, jnp.zeros_like(index[:1])]), axis=0)

    def nested(self, dims: Dims) -> list[Nested]:
        return [Nested("constant transitions", {"transition_coef": 0.0})]

    def relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        def rebase(index: np.ndarray) -> np.ndarray:
            full = np.concatenate([index, np.zeros_like(index[:, :1])], axis=1)[order][:, order]
            return full[:, :-1] - full[:, -1:]

        return lambda params: {name: rebase(params[name]) for name in _NAMES}
