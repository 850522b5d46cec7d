"""One local search, for users' own transformations, with the derivatives of its maximum."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.engines.capabilities import is_valid
from regimejax.estimation.batch import Batch
from regimejax.estimation.optimisers.local import observations, optimise
from regimejax.estimation.problem import UNMEASURED, measured
from regimejax.estimation.solution import CONVERGED, Solution
from regimejax.models.base import Model, Series, bind
from regimejax.numerics.arrays import is_traced
from regimejax.parameters.declaration import Params, with_modules
from regimejax.parameters.fixed import resolve_traced
from regimejax.parameters.guess import DataScale
from regimejax.parameters.parameterization import Constants, Parameterization, Vector, parameterization_of
from regimejax.parameters.validity import are_valid, nan_unless
from regimejax.parts.data import Data, as_data
from regimejax.runtime.batches import take
from regimejax.runtime.programs import program

_STATIONARY = 1e-4  # the largest score, for each observation, at which a point still counts as a maximum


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _optimum(
    engine: Engine, parameterization: Parameterization, start: Vector, scale: DataScale, fixed: Params, data: Data
) -> Solution:
    starts, constants, samples = jax.tree.map(lambda a: jnp.asarray(a)[None], (start, Constants(scale, fixed), data))
    return take(optimise(Batch(engine, parameterization, constants, samples), starts), 0)


@_optimum.defjvp
def _implicit_rule(engine: Engine, parameterization: Parameterization, primals: tuple, tangents: tuple) -> tuple:
    """The score g(v, a) vanishes at the maximum v for all fixed values and data a, so dv = -(dg/dv)^-1 (dg/da) da.

    The start and the units of the coordinates do not move the maximum. A bound is a fold of its coordinate, where the
    score vanishes whatever a is, so an estimate on one stays there. The rule takes v from the function itself and is
    linear in the tangents, so it serves both modes and every order. Away from a maximum it gives NaN.
    """
    found, (_, scale, *given), moved = _optimum(engine, parameterization, *primals), primals, tangents[2:]

    def outputs(vector: Vector, fixed: Params, data: Data) -> tuple[Array, Array]:
        params = parameterization.unpack(vector, Constants(scale, fixed))
        return sequences.loglikelihood(engine, params, data), parameterization.flatten(params)

    def score(*arguments: Any) -> Vector:
        return jax.grad(outputs, has_aux=True)(*arguments)[0]

    gradient, pull = jax.jvp(functools.partial(score, found.vector), tuple(given), moved)
    hessian = jax.jacfwd(score)(found.vector, *given)
    is_ignored = (hessian == 0).all(0)  # by a user's function
    step = -jnp.linalg.solve(hessian - jnp.diag(1.0 * is_ignored), pull)
    value, entries = jax.jvp(outputs, (found.vector, *given), (step, *moved))[1]
    is_maximum = (found.status == CONVERGED) & (jnp.abs(gradient) <= _STATIONARY * observations(given[1])).all()
    step, value, entries = nan_unless(is_maximum, (step, value, entries))
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, found)
    return found, still._replace(vector=step, entries=entries, loglikelihood=value)


@program(0, 1, repeats=True)
def _maximize(engine: Engine, parameterization: Parameterization, start: Params, fixed: Params, data: Data) -> Maximum:
    start, constants, sample = lax.stop_gradient((start, Constants(UNMEASURED, fixed), data))
    vector, constants = measured.function(engine, parameterization, start, constants, sample)
    valid = is_valid(engine, start, sample) & are_valid(engine.declarations, parameterization.unpack(vector, constants))
    found = _optimum(engine, parameterization, nan_unless(valid, vector), constants.data_scale, fixed, data)
    params, value = nan_unless(valid, (parameterization.unflatten(found.entries), found.loglikelihood))
    return Maximum(params, value, found.status == CONVERGED, found.iterations, found.status)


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
    """Search from `start` for a local maximum of the likelihood, by L-BFGS. It works under any transformation.

    Unlike `fit`, it tries no other start, leaves the regimes in the order that it finds them, and reports failure
    only through `.converged` and `.status`.

    `params` and `loglikelihood` are differentiable in y, x, z and `fixed`, by the implicit function theorem. Their
    derivatives are NaN if the search did not end where the score vanishes.

    `fixed` is as in `fit`. Under `jit` or `vmap` a NaN in a traced array cannot be seen, so fix part of a parameter
    with a list such as `[value, np.nan]`.
    """
    if isinstance(x, Mapping) and fixed is None:  # the call maximize(model, start, y, fixed)
        x, fixed = None, x
    data = as_data(y, x, z, groups)
    engine, start = bind(model, start, data, role="start")
    pattern, values = resolve_traced(engine.declarations, fixed)
    parameterization = parameterization_of(engine.declarations, pattern)[0]
    if is_traced(start, values, data):
        found = _maximize.transformable(engine, parameterization, start, values, data)
    else:
        found = jax.device_put(_maximize(engine, parameterization, start, values, data.on_host().padded()))
    return dataclasses.replace(found, params=with_modules(engine.declarations, found.params))
