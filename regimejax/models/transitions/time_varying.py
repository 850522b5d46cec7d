"""Transition probabilities that move with observed covariates (Filardo, 1994)."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from regimejax.models.settings import regimes_setting
from regimejax.models.transitions.index import by_previous, declare_index, linear_index, normal_quantile
from regimejax.numerics.special import log_normal_cdf
from regimejax.parameters.declaration import Params, meaning
from regimejax.parameters.guess import Guess
from regimejax.parameters.networks import NO_ACTIVATION
from regimejax.parts.capabilities.common import Nested, Nesting, Symmetry
from regimejax.parts.capabilities.transition import Relabelling
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import one_of
from regimejax.parts.data import Dims
from regimejax.parts.parameter import Declared, Parameter
from regimejax.parts.structure import setting
from regimejax.parts.transition import Context, LogMoves, Transition, TransitionTraits

_NAMES = ("transition_intercept", "transition_coef")


def _ends_in_a_line(network: Any) -> bool:
    """Whether its outputs are known to be those of a linear layer."""
    is_plain_mlp = type(network) is eqx.nn.MLP and network.final_activation is NO_ACTIVATION
    return type(network) is eqx.nn.Linear or (is_plain_mlp and type(network.layers[-1]) is eqx.nn.Linear)


def _last_layer(network: Any) -> eqx.nn.Linear:
    return network.layers[-1] if type(network) is eqx.nn.MLP else network


@offered("time-varying")
class TimeVarying(Transition, Relabelling, Nesting):
    """The move from i to j has the index `transition_intercept[i, j] + transition_coef[i, j] . z_t`.

    The last regime is the reference, with an index of zero. The chain starts from the stationary distribution
    at `z[0]`.

    Args:
        regimes: The number of regimes.
        link: "logit", or "probit" for two regimes, where the probability of regime 0 is Phi(index).
        network: An Equinox module that gives the indexes in place of those lines, and is the parameter `network`.
            It maps a row of z to K (K - 1) numbers: the indexes of the moves from regime 0, then from regime 1, and
            so on.
    """

    regimes: int = regimes_setting(2)
    link: Literal["logit", "probit"] = setting("logit", one_of, "link", "logit", "probit", flag=Flag("the link"))
    network: eqx.Module | None = setting(None, optional=True)

    def __check_init__(self) -> None:
        if self.link == "probit" and self.regimes != 2:
            raise ValueError(f"the probit link needs two regimes, not {self.regimes}; use link='logit'")
        if self.network is not None and not (isinstance(self.network, eqx.Module) and callable(self.network)):
            raise TypeError(f"network must be an Equinox module such as eqx.nn.MLP(...), not {self.network!r:.60}")

    @property
    def traits(self) -> TransitionTraits:
        return TransitionTraits(regimes=self.regimes, uses_z=True, linear=self.network is None)

    def declare(self, dims: Dims) -> Sequence[Declared]:
        if not dims.z:
            raise ValueError("TimeVarying needs the covariates z; without them use Markov")
        if self.network is not None:
            self._check_network(dims.z)
            return [Parameter("network", self.network)]

        def start(guess: Guess) -> Any:
            moves = guess.transition
            return normal_quantile(moves[:, :1]) if self.link == "probit" else np.log(moves[:, :-1] / moves[:, -1:])

        index = declare_index(_NAMES, (self.regimes, self.regimes - 1), ("regime", "regime"), start, dims.z)
        return meaning(index, self.link)

    def _check_network(self, columns: int) -> None:
        shape = (self.regimes, self.regimes - 1)
        need = f"the network must map a row of z, of shape ({columns},), to {shape[0] * shape[1]} logits"
        try:
            found = eqx.filter_eval_shape(lambda f, row: f(row), self.network, jax.ShapeDtypeStruct((columns,), float))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{need}, but on such a row it fails: {error}") from error
        if getattr(found, "shape", None) not in (shape, (shape[0] * shape[1],)):
            raise ValueError(
                f"{need}, but returns the shape {getattr(found, 'shape', None)}; it serves one number of regimes, so "
                "give select() that number, or build another for these"
            )

    def _index(self, params: Params, context: Context) -> Float[Array, "K K-1 T"]:
        if self.network is None:
            return linear_index(params, _NAMES, context)
        return jax.vmap(params["network"], 1, -1)(context.z).reshape(self.regimes, self.regimes - 1, -1)

    def log_moves(self, params: Params, context: Context) -> LogMoves:
        index = by_previous(self._index(params, context), context.past[0])
        if self.link == "probit":
            return log_normal_cdf(jnp.concatenate([index, -index]))
        return jax.nn.log_softmax(jnp.concatenate([index, jnp.zeros_like(index[:1])]), axis=0)

    def nested(self, dims: Dims) -> list[Nested]:
        return [Nested("constant transitions", {"transition_coef": 0.0})] if self.network is None else []

    def relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        def rebase(index: np.ndarray) -> np.ndarray:
            full = np.concatenate([index, np.zeros_like(index[:, :1])], axis=1)[order][:, order]
            return full[:, :-1] - full[:, -1:]

        def in_network(params: Params) -> Params:
            def moved(values: np.ndarray) -> np.ndarray:
                return rebase(values.reshape(self.regimes, self.regimes - 1, -1)).reshape(values.shape)

            return {"network": eqx.tree_at(_last_layer, params["network"], replace_fn=lambda a: jax.tree.map(moved, a))}

        if self.network is None:
            return lambda params: {name: rebase(params[name]) for name in _NAMES}
        return in_network if _ends_in_a_line(self.network) else None
