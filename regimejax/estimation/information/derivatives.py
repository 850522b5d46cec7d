"""Exact derivatives of the log-likelihood with respect to the coordinates."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.estimation.batch import Batch
from regimejax.estimation.optimisers.local import observations, value_and_score
from regimejax.parameters.parameterization import Constants, Parameterization, Vector
from regimejax.parts.data import Data
from regimejax.runtime.programs import program

_MOST_COLUMNS = 16
_LEAST_INFORMATION = 1e-3  # for one observation, in any direction


class Derivatives(NamedTuple):
    """With respect to the n coordinates."""

    gradient: Float[Any, "M n"]
    information: Float[Any, "M n n"]
    """Minus the Hessian of the log-likelihood."""
    jacobian: Float[Any, "M n P"]
    """Of all P entries of the parameters."""


def _block(parameterization: Parameterization) -> int:
    """How many of the Hessian's columns one job computes. A large model's are shared out among the threads."""
    return -(-parameterization.size // -(-parameterization.size // _MOST_COLUMNS))


@program(0, 1)
def _columns(
    engine: Engine,
    parameterization: Parameterization,
    vector: Vector,
    first: Int[Array, ""],
    constants: Constants,
    data: Data,
) -> tuple:
    """Forward over reverse, one column at a time, so that memory does not grow with the number of parameters."""

    def column(offset: Array) -> tuple[Array, Array, Array]:
        direction = 1.0 * (jnp.arange(parameterization.size) == first + offset)
        score = functools.partial(value_and_score, engine, parameterization, constants=constants, data=data)
        (_, gradient), ((_, jacobian), second) = jax.jvp(score, (vector,), (direction,))
        return (gradient * direction).sum(), -second, jacobian

    return lax.map(column, jnp.arange(_block(parameterization)))


def derivatives(batch: Batch, vectors: Float[Any, "M n"]) -> Derivatives:
    firsts = np.arange(0, batch.parameterization.size, _block(batch.parameterization))
    owners = np.repeat(np.arange(len(batch)), len(firsts))
    blocks = batch.map(_columns, vectors[owners], np.tile(firsts, len(batch)), owners=owners)
    if batch.schedule.dry:
        return blocks
    gradient, second, jacobian = (
        a.reshape(len(batch), -1, *a.shape[2:])[:, : batch.parameterization.size] for a in blocks
    )
    return Derivatives(gradient, 0.5 * (second + second.mT), jacobian)


def inverse_of(information: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"] | None:
    """One observation's information made positive definite and inverted, for searches to start from.

    It is rounded first, so that they do not depend on the last digits of the Hessian's code.
    """
    if not np.isfinite(information).all():
        return None
    values, axes = np.linalg.eigh(information.astype(np.float32).astype(float))
    return axes / np.maximum(np.abs(values), _LEAST_INFORMATION) @ axes.T


def pooled_inverse(batch: Batch, vectors: Float[np.ndarray, "M n"]) -> Float[np.ndarray, "n n"] | None:
    """That of the members' mean, unless the likelihood is rough."""
    if batch.engine.spec.is_rough or not batch.parameterization.size:
        return None
    return inverse_of((derivatives(batch, vectors).information / observations(batch.data)[:, None, None]).mean(0))


@program(0, 1)
def scores(
    engine: Engine, parameterization: Parameterization, vector: Vector, constants: Constants, data: Data
) -> Float[Array, "n T"]:
    """The gradient of each period's contribution."""

    def contributions(vector: Vector) -> Array:
        return sequences.contributions(engine, parameterization.unpack(vector, constants), data)

    return lax.map(lambda direction: jax.jvp(contributions, (vector,), (direction,))[1], jnp.eye(parameterization.size))


@program(0, 1)
def outer_products(
    engine: Engine, parameterization: Parameterization, vector: Vector, constants: Constants, data: Data
) -> tuple[Array, Array]:
    """The sum of the outer products of the periods' scores, and that of the sequences' if there are several."""
    each = totals = scores.function(engine, parameterization, vector, constants, data).T
    if data.position is not None:
        numbers = jnp.cumsum(data.position == 0) - 1
        totals = jnp.where(numbers[-1] > 0, jax.ops.segment_sum(each, numbers, data.length), each)
    return each.T @ each, totals.T @ totals
