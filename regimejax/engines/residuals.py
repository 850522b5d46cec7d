"""The residuals of an observation that has a mean and a scale, for the wild bootstrap."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from regimejax.engines.capabilities import PathErrors
from regimejax.engines.pair import Pair
from regimejax.engines.simulation import one_by_one, remember
from regimejax.numerics.arrays import pick
from regimejax.numerics.regression import lagged
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.parts.rows import Memory


def _history(pair: Pair, path: Int[Array, " T"]) -> Int[Array, " T"]:
    earlier = lagged(path[:, None], jnp.full((pair.span - 1, 1), path[0]))[..., 0].astype(int)
    return pair.history_of(jnp.concatenate([path[None], earlier]))


def errors_along(pair: Pair, params: Params, data: Data, path: Int[Array, " T"]) -> PathErrors:
    history, law = _history(pair, path), pair.condition(params, data, pair.fresh(params, data).memory).located
    scale = jnp.broadcast_to(law.scale, law.mean.shape)
    errors = jnp.nan_to_num((data.y.T - law.mean) / scale)
    is_symmetric = jnp.isclose(law.errors.log_density(errors), law.errors.log_density(-errors)).all((0, 1))
    return PathErrors(data.y - pick(law.mean, history).T, pick(scale, history).T, is_symmetric)


def rebuilt(
    pair: Pair, params: Params, data: Data, path: Int[Array, " T"], residuals: Float[Array, "T N"]
) -> Float[Array, "T N"]:
    def step(memory: Memory, row: tuple[Data, Array, Array]) -> tuple[Memory, Array]:
        now, index, residual = row
        mean = pair.condition(params, now, memory).located.mean[index, :, 0]
        now = now._replace(y=jnp.where(jnp.isnan(residual), now.y, mean + residual))
        return remember(pair, params, now, memory), now.y[0]

    return lax.scan(step, pair.fresh(params, data).memory, (one_by_one(data), _history(pair, path), residuals))[1]


def sensitivities(pair: Pair, params: Params, data: Data) -> tuple[Params, Params]:
    """The gradients of an irregular sum of all means, and of one of all scales."""

    def total(params: Params, of_scales: bool) -> Array:
        density = pair.condition(params, data, pair.fresh(params, data).memory).located
        values = jnp.nan_to_num(density.scale if of_scales else density.mean).ravel()
        return values @ jnp.sin(1.0 + jnp.arange(len(values)))

    return jax.grad(total)(params, False), jax.grad(total)(params, True)
