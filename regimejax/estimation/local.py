"""One local search for the maximum of a likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.estimation import effort, lbfgs
from regimejax.models.base import Model, Series, bind
from regimejax.numerics.arrays import is_traced
from regimejax.numerics.regression import Design, least_squares
from regimejax.parameters.baseline import Baseline
from regimejax.parameters.declaration import Params, check_names
from regimejax.parameters.layout import Frame, Layout, Vector, layout_of, resolve_fixed
from regimejax.parts.data import Data, as_data
from regimejax.runtime.programs import program

# (width, iterations). The first leaves the estimate just clear of a jump, so that rounding cannot push it over,
# and the second only evaluates the likelihood there.
_FINAL_STAGES = ((1e-6, 40), (1e-100, 0))
BLOCK = 16
_LARGEST_FUSED = 100  # up to this many coordinates, n^2 additions cost less than a scatter, which breaks up the loop


class Outcome(NamedTuple):
    """Where a search ended."""

    vector: Float[Any, " n"]
    loglikelihood: Float[Any, ""]
    status: Int[Any, ""]
    iterations: Int[Any, ""]


class Restraint(NamedTuple):
    """A subspace of the coordinates. It is an argument of the search, so a nested model compiles nothing more."""

    group: Int[Any, " n"]
    """Coordinates with the same group are equal."""
    weight: Float[Any, " n"]
    """One over the size of the group, or zero for a coordinate that is held."""
    held: Float[Any, " n"]
    """The values of those, and zero elsewhere."""

    @classmethod
    def none(cls, size: int) -> "Restraint":
        return cls(np.arange(size), np.ones(size), np.zeros(size))

    def project(self, vector: Vector) -> Vector:
        if isinstance(vector, np.ndarray):
            sums = np.bincount(self.group, vector, len(vector))[self.group]
        elif len(vector) <= _LARGEST_FUSED:
            sums = jnp.where(self.group[:, None] == self.group, vector, 0.0).sum(1)
        else:
            sums = jax.ops.segment_sum(vector, self.group, len(vector))[self.group]
        return sums * self.weight + self.held


def observations(data: Data) -> Float[Array, ""]:
    """The divisor that makes tolerances independent of the length of the sample."""
    return jnp.maximum((~jnp.isnan(data.y).all(1)).sum(), 1.0)


def likelihood_of(engine: Engine, layout: Layout) -> Callable[[Params, Data], Float[Array, ""]]:
    interior = bool(layout.free.all()) and not layout.bounds
    return functools.partial(sequences.loglikelihood_of_params, engine, interior=interior)


def finish(layout: Layout, found: Outcome) -> Outcome:
    collapsed = layout.collapsed(found.vector) & jnp.isfinite(found.loglikelihood)
    return found._replace(status=jnp.where(collapsed, lbfgs.COLLAPSED, found.status))


def search(
    engine: Engine,
    layout: Layout,
    start: Vector,
    frame: Frame,
    data: Data,
    restraint: Restraint | None = None,
    moving: Any = True,
) -> tuple[Outcome, Vector]:
    """Climb from a vector, which must meet the restraint, or stay there unless `moving`. Also returns the gradient.

    A likelihood with jumps is climbed in stages, blended over ever narrower widths and at last not at all.
    The gradient cannot vanish on a jump, so convergence is judged at the last blended stage.
    """
    count, limit = observations(data), 500 + 10 * min(layout.size, 500)

    def climb(vector: Vector, blend: Any, limit: Any) -> lbfgs.Minimum:
        def objective(vector: Vector) -> Array:
            params = layout.unpack(vector if restraint is None else restraint.project(vector), frame)
            return -likelihood_of(engine, layout)(params, data._replace(blend=blend)) / count

        return lbfgs.minimize(objective, vector, jnp.where(moving, limit, 0))

    if not engine.filtering.jumps:
        found = climb(start, None, limit)
    else:

        def stage(vector: Vector, setting: tuple[Array, Array]) -> tuple[Vector, lbfgs.Minimum]:
            found = climb(vector, *setting)
            return found.vector, found

        widths, limits = zip(*((blend, limit) for blend in effort.BLENDS), *_FINAL_STAGES, strict=True)
        vector, stages = lax.scan(stage, start, (jnp.array(widths), jnp.array(limits)))
        last_blended = stages.status[len(effort.BLENDS) - 1]
        found = lbfgs.Minimum(vector, stages.value[-1], last_blended, stages.iterations.sum(), stages.gradient[-1])
    outcome = Outcome(found.vector, -count * found.value, found.status, found.iterations)
    return finish(layout, outcome), -count * found.gradient


@program(0, 1, repeats=True)
def searches(
    engine: Engine,
    layout: Layout,
    starts: Float[Array, "block n"],
    count: Int[Array, ""],
    moving: Bool[Array, ""],
    frame: Frame,
    data: Data,
    restraint: Restraint,
) -> Float[Array, "block columns"]:
    """`search` from the first `count` starts in turn, as a table that `Reached.of` reads.

    A fit's climbs and its Hessian all come from this program, so that its gradient is compiled only once.
    """

    def one(row: Array, table: Array) -> Array:
        found, gradient = search(engine, layout, starts[row], frame, data, restraint, moving)
        entries = layout.flatten(layout.unpack(found.vector, frame))
        return lax.dynamic_update_index_in_dim(table, jnp.hstack([*found, gradient, entries]), row, 0)

    return lax.fori_loop(0, count, one, jnp.zeros((BLOCK, 2 * layout.size + 3 + len(layout.free))))


def in_block(starts: Float[np.ndarray, "count n"], moving: bool) -> tuple[Float[np.ndarray, "block n"], int, bool]:
    """The arguments of `searches` that describe up to a block of starts."""
    block = np.zeros((BLOCK, starts.shape[1]))
    block[: len(starts)] = starts
    return block, len(starts), moving


class Reached(NamedTuple):
    """One or several rows of the table of `searches`."""

    outcome: Outcome
    gradient: Float[np.ndarray, "*rows n"]
    entries: Float[np.ndarray, "*rows P"]

    @classmethod
    def of(cls, rows: Float[np.ndarray, "*rows columns"], size: int) -> "Reached":
        outcome = Outcome(rows[..., :size], rows[..., size], rows[..., size + 1], rows[..., size + 2])
        return cls(outcome, rows[..., size + 3 : 2 * size + 3], rows[..., 2 * size + 3 :])


def baseline_of(engine: Engine, data: Data) -> Baseline:
    design = Design.of(data.y, data.x, engine.lags, data.position)
    return Baseline.of(
        design, least_squares(design, None, engine.terms.intercept), data.z, engine.lags, engine.terms.intercept
    )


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
def _maximize(engine: Engine, layout: Layout, start: Params, fixed: Params, data: Data) -> Maximum:
    frame = Frame(baseline_of(engine, data), fixed)
    found, _ = search(engine, layout, layout.pack(start, frame, inward=True), frame, data)
    params = layout.unpack(found.vector, frame)
    return Maximum(params, found.loglikelihood, found.status == lbfgs.CONVERGED, found.iterations, found.status)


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
    """Climb from `start` to a local maximum of the likelihood, by L-BFGS. It works under `jit` and `vmap`.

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
    layout, values = layout_of(engine.declarations, known | {name: np.zeros(v.shape) for name, v in traced.items()})
    if is_traced(start, traced, data):
        return _maximize.transformable(engine, layout, start, values | traced, data)
    return jax.device_put(_maximize(engine, layout, start, values, data.on_host().padded()))
