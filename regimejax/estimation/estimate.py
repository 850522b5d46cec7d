"""The one estimator. A fit, a study's replication, a bootstrap draw and a backtest's window all pass through it."""

from typing import Any

from jaxtyping import Array, Float

from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.engines.outputs import Smoothed, first_rows
from regimejax.estimation.batch import Batch
from regimejax.estimation.information.inference import inference_at
from regimejax.estimation.labels.occupancy import occupancy_of
from regimejax.estimation.labels.symmetries import agreement
from regimejax.estimation.optimisers.local import optimise
from regimejax.estimation.problem import Problem
from regimejax.estimation.solution import PENDING, Solution
from regimejax.parameters.declaration import Params
from regimejax.parameters.parameterization import Constants, Parameterization
from regimejax.parts.data import Data
from regimejax.runtime.batches import take
from regimejax.runtime.programs import program


@program(0, 1)
def smooth(
    engine: Engine, parameterization: Parameterization, entries: Float[Array, " P"], _: Constants, data: Data
) -> Smoothed:
    return sequences.smooth(engine, parameterization.unflatten(entries), data)


def smoother_at(problem: Problem, params: Params) -> Any:
    """`Smoothed` on the host, for one sample, from the program that its fit has compiled."""
    return first_rows(
        take(Batch.of([problem]).map(smooth, problem.parameterization.flatten(params)[None]), 0), problem.rows
    )


def estimate(
    batch: Batch,
    starts: Solution,
    covariance: str | None = "hessian",
    reference: Float[Any, "M T K"] | None = None,
    inverse_information: Float[Any, "n n"] | None = None,
) -> Solution:
    """Maximise each member's likelihood, and say what the maximum is worth. It is pure, and raises nothing.

    Args:
        batch: The samples.
        starts: One for each. Those that are not pending stay where they are, so a solution can be resubmitted.
        covariance: As in `fit`, or None for no inference.
        reference: The probabilities of the regimes whose labels the solution's should have.
        inverse_information: What the members' is expected to be, for one observation. Searches start from it.
    """
    solution = starts
    if solution.paths is None:
        solution = batch.where(
            starts.status == PENDING,
            lambda part, own: optimise(part, own.vector, inverse_information=inverse_information),
            starts,
            starts,
        )
        paths = batch.map(smooth, solution.entries)
        solution = solution._replace(paths=paths, occupancy=occupancy_of(batch, paths.smoothed))
        if reference is not None:
            # Centring a column changes no assignment's rank, and keeps a large regime from being every row's choice.
            shares = agreement(reference, paths.smoothed)
            solution = solution._replace(order=(shares - shares.mean(1, keepdims=True)).argmax(2))
    return solution if covariance is None else solution._replace(inference=inference_at(batch, solution, covariance))
