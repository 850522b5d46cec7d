"""What the transitions with an index that is linear in z have in common."""

import statistics
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from regimejax.numerics.arrays import lookup
from regimejax.parameters.declaration import Axis, Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parts.capabilities.common import Nested
from regimejax.parts.transition import Context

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

    def origin(data_scale: Any, params: Params) -> Any:
        return -(params[slopes] * data_scale.z_mean).sum(-1) if columns else 0.0

    declarations = [Declaration(level, shape, axes, lambda g, p: start(g) + origin(g.data_scale, p), origin=origin)]
    if columns:
        declarations.append(
            Declaration(
                slopes,
                (*shape, columns),
                (*axes, "z"),
                lambda g, _: g.jitter(0.5, (*shape, columns)) / g.data_scale.z_scale,
                unit=lambda data_scale: 1 / data_scale.z_scale,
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


def without_feedback(slopes: str, correlations: tuple[str, ...] = ("rho",)) -> list[Nested]:
    """The models nested in a transition that has a correlation with the shock, and slopes on z."""
    exogenous = dict.fromkeys(correlations, 0.0)
    return [
        Nested("constant, exogenous transitions", exogenous | {slopes: 0.0}),
        Nested("rho = 0", exogenous),
        Nested("no z", {slopes: 0.0}),
    ]
