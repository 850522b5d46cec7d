"""Local searches for the maxima of a batch's likelihoods."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.estimation.batch import Batch
from regimejax.estimation.optimisers.lbfgs import Descent, Inverse
from regimejax.estimation.optimisers.queue import run_queue
from regimejax.estimation.solution import COLLAPSED, Solution
from regimejax.numerics.arrays import namespace, stored
from regimejax.parameters.declaration import Params
from regimejax.parameters.parameterization import Constants, Parameterization, Vector
from regimejax.parts.data import Data
from regimejax.runtime.programs import program

BANDWIDTHS = (0.3, 0.1, 0.03, 0.01, 0.003)
"""Those over which a search smooths a discontinuous likelihood, widest first."""

# (bandwidth, iterations). The first leaves the estimate just clear of a discontinuity, so that rounding cannot push
# it over, and the second only evaluates the likelihood there.
_FINAL_STAGES = ((1e-6, 40), (1e-100, 0))
_JOBS_A_LANE = 8
_MOST_QUEUED = 1 << 16  # numbers in the copies of the data that wait for one lane
_LARGEST_FUSED = 100  # up to this many coordinates, n^2 additions cost less than a scatter, which breaks up the loop
_LARGEST_IDENTITY = 200  # up to here an identity matrix costs little, and spares a search with another its own program


class Restriction(NamedTuple):
    """A linear restriction on the coordinates. It is an argument of the search, so a nested model compiles nothing."""

    group: Int[Any, " n"]
    """Coordinates with the same group are equal."""
    weight: Float[Any, " n"]
    """One over the size of the group, or zero for a coordinate that is held."""
    held: Float[Any, " n"]
    """The values of those, and zero elsewhere."""

    @classmethod
    def none(cls, *shape: int) -> "Restriction":
        return cls(np.arange(shape[-1]) + np.zeros(shape, int), np.ones(shape), np.zeros(shape))

    def along(self, vector: Vector) -> Vector:
        """The part of a direction that keeps to it."""
        if isinstance(vector, np.ndarray):
            return np.bincount(self.group, vector, len(vector))[self.group] * self.weight
        if len(vector) <= _LARGEST_FUSED:
            return jnp.where(self.group[:, None] == self.group, vector, 0.0).sum(1) * self.weight
        return jax.ops.segment_sum(vector, self.group, len(vector))[self.group] * self.weight


def observations(data: Data) -> Float[Array, "*M"]:
    """The divisor that makes tolerances independent of the length of the sample."""
    return (data.y == data.y).any(-1).sum(-1).clip(1).astype(float)


def likelihood_of(engine: Engine, parameterization: Parameterization) -> Callable[[Params, Data], Float[Array, ""]]:
    interior = bool(parameterization.free.all()) and not parameterization.bounds
    return functools.partial(sequences.loglikelihood_of_params, engine, interior=interior)


@functools.partial(jax.jit, static_argnums=(0, 1))
def value_and_score(
    engine: Engine, parameterization: Parameterization, vector: Vector, constants: Constants, data: Data
) -> tuple:
    """((log-likelihood less any penalty, entries), gradient). The search and the Hessian share one trace of it."""

    def value(vector: Vector) -> tuple[Array, Array]:
        params = jax.tree.map(stored, parameterization.unpack(vector, constants))
        total = likelihood_of(engine, parameterization)(params, data)
        if parameterization.penalty is not None:
            total -= parameterization.penalty(params)
        return total, parameterization.flatten(params)

    return jax.value_and_grad(value, has_aux=True)(vector)


def with_collapse(parameterization: Parameterization, constants: Constants, found: Solution) -> Solution:
    xp = namespace(found.vector)
    collapsed = parameterization.collapsed(found.vector, constants) & xp.isfinite(found.loglikelihood)
    return found._replace(status=xp.where(collapsed, COLLAPSED, found.status), degenerate=collapsed)


@program(0, 1, 2, repeats=True)
def _search(
    engine: Engine,
    parameterization: Parameterization,
    lanes: int,
    inverse: Inverse,
    jobs: tuple,
    active: Bool[Array, " C"],
) -> Solution:
    """A discontinuous likelihood is searched in stages, smoothed over ever narrower bandwidths and at last not at all.

    The gradient cannot vanish on a discontinuity, so convergence is judged at the last of the `BANDWIDTHS`.
    """
    starts, limits, restrictions, all_constants, samples = jobs
    counts = observations(samples)

    def stage(vectors: Array, setting: tuple[Any, Any]) -> tuple[Array, Descent]:
        def advance(search: Descent, job: tuple) -> Descent:
            restriction, constants, data, count = job[2:]

            def objective(vector: Vector) -> tuple:
                (value, entries), score = value_and_score(
                    engine, parameterization, vector, constants, data._replace(bandwidth=setting[0])
                )
                return (-value / count, entries), -restriction.along(score) / count

            return search.advanced(objective, inverse)

        own = (vectors, jnp.minimum(limits, setting[1]), restrictions, all_constants, samples, counts)
        found = run_queue(
            lambda job: Descent.at(job[0], jnp.zeros(len(parameterization.free)), job[1]),
            advance,
            own,
            active.sum(),
            lanes,
        )
        return found.vector, found

    if engine.spec.is_discontinuous:
        widths, most = zip(*((each, limits.max()) for each in BANDWIDTHS), *_FINAL_STAGES, strict=True)
        stages = lax.scan(stage, starts, (jnp.array(widths), jnp.array(most)))[1]
        last, judged = (jax.tree.map(lambda a, i=i: a[i], stages) for i in (-1, len(BANDWIDTHS) - 1))
        last = last._replace(iterations=stages.iterations.sum(0))
    else:
        last = judged = stage(starts, (None, limits))[1]

    def solution(last: Descent, judged: Descent, count: Array, constants: Constants) -> Solution:
        values = (-count * last.value, -count * last.gradient, judged.status(), last.iterations, False)
        return with_collapse(parameterization, constants, Solution(last.vector, last.kept, *values))

    return jax.vmap(solution)(last, judged, counts, all_constants)


def optimise(
    batch: Batch,
    starts: Float[Any, "J n"],
    owners: Int[np.ndarray, " J"] | None = None,
    restrictions: Restriction | None = None,
    inverse_information: Float[Any, "n n"] | None = None,
    limit: int | None = None,
) -> Solution:
    """A search from each start, which must meet its restriction, on the member that owns it. By default each owns one.

    Searches that are restricted cannot be given an inverse information, which would lead them out of their subspace.
    """
    size, lanes = batch.parameterization.size, batch.schedule.lanes
    limits = np.full(len(starts), 500 + 10 * min(size, 500) if limit is None else limit)
    jobs = (starts, limits, restrictions or Restriction.none(*starts.shape))
    inverse = np.eye(size) if inverse_information is None and size <= _LARGEST_IDENTITY else inverse_information
    queued = min(max(_MOST_QUEUED // (batch.data.length * sum(batch.data.dims)), 1), _JOBS_A_LANE)
    owners = np.arange(len(batch)) if owners is None else owners
    # Searches differ in length, so threads without lanes take them one at a time.
    most = 1 if lanes == 1 and limit is None and batch.schedule.workers != 1 else lanes * queued
    return batch.launch(_search, (lanes,), inverse, jobs, owners, lanes * queued, most)


def evaluate(batch: Batch, vectors: Float[Any, "M points n"]) -> Solution:
    """The log-likelihood and its gradient at each member's points, from the program that has searched."""
    members, points, size = vectors.shape
    found = optimise(batch, vectors.reshape(members * points, size), np.repeat(np.arange(members), points), limit=0)
    return jax.tree.map(lambda a: a.reshape(members, points, *a.shape[1:]), found)
