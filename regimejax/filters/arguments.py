"""The checks that the public filters share."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.numerics.arrays import is_traced
from regimejax.numerics.chains import stationary
from regimejax.parameters.constraints import Breaches
from regimejax.parameters.joint import Simplex
from regimejax.runtime.programs import Program
from regimejax.runtime.settings import check_usable

Result = TypeVar("Result")


def as_array(values: Any, name: str) -> Float[Any, "..."]:
    """Real numbers, in NumPy unless they are traced."""
    check_usable()
    try:
        return jnp.asarray(values, float) if is_traced(values) else np.asarray(values, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of real numbers, not {values!r:.60}") from None


def shaped(values: Any, name: str, shapes: Iterable[tuple[int, ...]], reason: str) -> Float[Any, "..."]:
    """An array of one of these shapes."""
    array, shapes = as_array(values, name), list(shapes)
    if array.shape not in shapes:
        raise ValueError(f"{name} must have the shape {' or '.join(map(str, shapes))}, {reason}, not {array.shape}")
    return array


def table(values: Any, name: str, columns: str, what: str) -> Float[Any, "T n"]:
    array = as_array(values, name)
    if array.ndim != 2 or not array.size:
        raise ValueError(
            f"{name} must have the shape (T, {columns}), with a row for each period and a column for each {what}, "
            f"not {array.shape}"
        )
    return array


def finite(name: str, values: Float[Any, "..."]) -> tuple[Bool[Any, ""], str]:
    return ~(abs(values) < np.inf).all(), f"{name} holds NaN or an infinity; use finite numbers"


def refuse(breaches: Breaches) -> None:
    """Raise for the first rule that is plainly broken. Of values that are traced, `holds` must say."""
    for broken, text in breaches:
        if not is_traced(broken) and broken:
            raise ValueError(text)


def holds(inputs: Any) -> Bool[Array, ""]:
    """Inside a trace, whether some arrays break none of their own `breaches`."""
    return ~jnp.stack([broken for broken, _ in lax.stop_gradient(inputs).breaches()]).any()


def launched(program: Program[Result], *arguments: Any) -> Result:
    if is_traced(arguments):
        return program.transformable(*arguments)
    return jax.device_put(program(*arguments))


class Chain(NamedTuple):
    """A Markov chain, as a user gives it."""

    transition: Float[Any, "*T K K"]
    initial: Float[Any, " K"] | None

    @classmethod
    def of(cls, transition: Any, initial: Any, length: int, regimes: int, source: str) -> "Chain":
        reason = f"since {source} gives {length} periods and {regimes} regimes"
        chain = cls(
            shaped(transition, "transition", [(regimes, regimes), (length, regimes, regimes)], reason),
            None if initial is None else shaped(initial, "initial", [(regimes,)], reason),
        )
        refuse(Chain._make(None if is_traced(each) else each for each in chain).breaches())
        return chain

    def breaches(self) -> Breaches:
        for name, values in self._asdict().items():
            if values is not None:
                yield finite(name, values)
                yield from ((broken, f"{name} {rule}") for broken, rule in Simplex().breaches(values))

    @property
    def matrices(self) -> Float[Array, "#T K K"]:
        """With rows that sum exactly to one."""
        matrices = jnp.reshape(self.transition, (-1, *self.transition.shape[-2:]))
        return matrices / matrices.sum(-1, keepdims=True)

    @property
    def first(self) -> Float[Array, " K"]:
        """The probabilities of row 0's regime."""
        return stationary(self.matrices[0]) if self.initial is None else self.initial / self.initial.sum()
