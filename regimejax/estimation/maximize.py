"""One local search, for users' own transformations."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from regimejax.engines.base import Engine
from regimejax.estimation.batch import Batch
from regimejax.estimation.optimisers.local import optimise
from regimejax.estimation.problem import UNMEASURED, measured
from regimejax.estimation.solution import CONVERGED
from regimejax.models.base import Model, Series, bind
from regimejax.numerics.arrays import is_traced
from regimejax.parameters.declaration import Params, check_names
from regimejax.parameters.parameterization import Constants, Parameterization, parameterization_of, resolve_fixed
from regimejax.parts.data import Data, as_data
from regimejax.runtime.batches import take
from regimejax.runtime.programs import program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Maximum:
    """The end of one local search.

    `status` is 0 if it converged, 1 at the iteration limit, 2 if it stalled, 3 if the likelihood at the start
    was not finite, and 4 if a variance collapsed to its floor.
    """

    params: Params
    loglikelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


@program(0, 1, repeats=True)
def _maximize(engine: Engine, parameterization: Parameterization, start: Params, fixed: Params, data: Data) -> Maximum:
    vector, constants = measured.function(engine, parameterization, start, Constants(UNMEASURED, fixed), data)
    vectors, all_constants, samples = jax.tree.map(lambda a: jnp.asarray(a)[None], (vector, constants, data))
    found = take(optimise(Batch(engine, parameterization, all_constants, samples), vectors), 0)
    params = parameterization.unflatten(found.entries)
    return Maximum(params, found.loglikelihood, found.status == CONVERGED, found.iterations, found.status)


def maximize(
    model: Model,
    start: Params,
    y: Series,
    x: Series | None = None,
    z: Series | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    groups: Any = None,
) -> Maximum:
    """Search from `start` for a local maximum of the likelihood, by L-BFGS. It works under `jit` and `vmap`.

    Unlike `fit`, it tries no other start, leaves the regimes in the order that it finds them, and reports failure
    only through `.converged` and `.status`. `fixed` is as in `fit`; a traced value fixes its whole parameter.
    """
    if isinstance(x, Mapping) and fixed is None:  # the call maximize(model, start, y, fixed)
        x, fixed = None, x
    data = as_data(y, x, z, groups)
    fixed = {} if fixed is None else fixed
    engine, start = bind(model, start, data, role="start")
    check_names(engine.declarations, fixed, "fixed", complete=False)
    traced = {
        d.name: jnp.broadcast_to(fixed[d.name], d.shape) for d in engine.declarations if is_traced(fixed.get(d.name))
    }
    known = resolve_fixed(engine.declarations, {name: fixed[name] for name in fixed if name not in traced})
    parameterization, values = parameterization_of(
        engine.declarations, known | {name: np.zeros(v.shape) for name, v in traced.items()}
    )
    if is_traced(start, traced, data):
        return _maximize.transformable(engine, parameterization, start, values | traced, data)
    return jax.device_put(_maximize(engine, parameterization, start, values, data.on_host().padded()))
