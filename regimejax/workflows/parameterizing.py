"""A model's free parameters as one unconstrained vector, so that any optimiser or sampler can drive it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from regimejax.data.exclusion import sample_of
from regimejax.engines.base import Engine
from regimejax.estimation.problem import Problem, data_scale_of
from regimejax.estimation.starts.images import suited_start
from regimejax.models.base import Model, engine_of, require_model
from regimejax.numerics.arrays import is_traced
from regimejax.parameters import bijection
from regimejax.parameters.bounds import check_within, resolve_bounds
from regimejax.parameters.declaration import Params, with_modules
from regimejax.parameters.fixed import resolve_traced
from regimejax.parameters.parameterization import Constants, Parameterization, parameterization_of
from regimejax.parameters.validity import are_valid, checked_params, nan_unless, traced_params
from regimejax.parts.data import Data, as_data
from regimejax.results.labels import Columns, entries
from regimejax.runtime.settings import check_usable
from regimejax.workflows.inputs import Request


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bijection:
    """A smooth one-to-one map between all vectors of n numbers and the inside of the parameters' range.

    It is a pytree, and its methods work under `jit`, `grad`, `hessian` and `vmap`.

    Attributes:
        start: The vector of `fit`'s first start. If the data or `fixed` were traced, it is a start that owes them only
            its units.
        names: The entry that each coordinate sets, as `fit.table()` labels it. Entries that follow from the others have
            none: the probability of staying, the upper half of a covariance matrix, and the copies of a shared entry.
    """

    start: Float[Array, " n"]
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    _slots: Parameterization = dataclasses.field(metadata={"static": True}, repr=False)
    _constants: Constants = dataclasses.field(repr=False)
    _engine: Engine = dataclasses.field(metadata={"static": True}, repr=False)

    def __reduce__(self) -> tuple:
        pattern = self._slots.unflatten(np.where(self._slots.free, np.nan, 0.0))
        return _rebuilt, (self.start, self.names, pattern, self._slots.bounds, self._constants, self._engine)

    def _constrained(self, vector: Any) -> bijection.Constrained:
        check_usable()
        vector = jnp.asarray(vector, float) if is_traced(vector) else np.asarray(vector, float)
        if vector.shape != (self._slots.size,):
            raise ValueError(f"the vector must have the shape ({self._slots.size},), not {vector.shape}")
        return jax.tree.map(jnp.asarray, bijection.constrain(self._slots, self._constants, vector))

    def constrain(self, vector: Float[ArrayLike, " n"]) -> Params:
        """All the parameters, fixed or free, on their natural scale."""
        params, declarations = self._constrained(vector).params, self._slots.declarations
        return with_modules(declarations, {d.name: params[d.name] for d in declarations})

    def unconstrain(self, params: Params) -> Float[Array, " n"]:
        """The inverse of `constrain`. An entry on the edge of its range is taken to be just inside it."""
        check_usable()
        slots = self._slots
        if not is_traced(params):
            params = checked_params(slots.declarations, params)
            check_within(slots.bounds, params, "params")
            return jnp.asarray(bijection.unconstrain(slots, self._constants, params))
        params, (low, high) = traced_params(slots.declarations, params), slots.ends()
        valid = (
            are_valid(slots.declarations, params) & ((low <= (flat := slots.flatten(params))) & (flat <= high)).all()
        )
        return nan_unless(valid, bijection.unconstrain(slots, self._constants, params))

    def log_jacobian(self, vector: Float[ArrayLike, " n"]) -> Float[Array, ""]:
        """The log of the absolute determinant of the derivative of the entries in `names` with respect to the vector.

        Add it to a log density of those entries to get that of the vector.
        """
        return self._constrained(vector).log_jacobian


def _rebuilt(start: Any, names: Any, pattern: Params, bounds: Any, constants: Constants, engine: Engine) -> Bijection:
    return Bijection(start, names, parameterization_of(engine.declarations, pattern, bounds)[0], constants, engine)


def _first_start(problem: Problem) -> Float[np.ndarray, " n"]:
    return bijection.unconstrain(
        problem.parameterization, problem.constants, problem.params(suited_start(problem, 0, 0))
    )


def _names(engine: Engine, columns: Columns, slots: Parameterization) -> tuple[str, ...]:
    labelled = entries(engine, columns)
    return tuple(labelled[position].label for position in bijection.positions(slots))


def _in_a_trace(model: Model, data: Data, fixed: Any, bounds: Any) -> Bijection:
    """Starts are found in NumPy, which cannot see these data. Coordinates have no units, so other data can stand in."""
    engine, rng = engine_of(model, data.dims), np.random.default_rng(0)
    pattern, values = resolve_traced(engine.declarations, fixed)
    slots = parameterization_of(engine.declarations, pattern, resolve_bounds(engine.declarations, bounds, pattern))[0]
    other = Problem.of(model, Data.of(rng.uniform(0.1, 1.0, (data.length, count)) for count in data.dims), None)
    start = np.zeros(len(slots.free))
    start[bijection.positions(other.parameterization)] = _first_start(other)
    names = _names(engine, Columns(*(tuple(range(count)) for count in data.dims)), slots)
    constants = Constants(data_scale_of(engine, data), values)
    return Bijection(jnp.asarray(start[bijection.positions(slots)]), names, slots, constants, engine)


def parameterization(
    model: Model,
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
) -> Bijection:
    """The map between a model's free parameters and an unconstrained vector, with `fixed` and `bounds` as in `fit`.

    The data set only the vector's units, so that a step of one is large but not absurd in every coordinate.
    Under `jit` or `vmap` a NaN in a JAX array cannot be seen, so fix part of a parameter with a list or a NumPy array.
    """
    if is_traced(y, x, z, fixed):
        return _in_a_trace(require_model(model), as_data(y, x, z), fixed, bounds)
    task = Request(require_model(model), fixed, bounds).on(sample_of(y, x, z, None, None))
    problem = task.problem()
    names = _names(task.engine, Columns.of(task.sample), problem.parameterization)
    return Bijection(
        jnp.asarray(_first_start(problem)), names, problem.parameterization, problem.constants, task.engine
    )
