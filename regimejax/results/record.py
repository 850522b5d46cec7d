"""What a fit remembers of its estimation."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from regimejax._warnings import Diagnostic
from regimejax.estimation.information.covariance import ON_EDGE
from regimejax.estimation.method import name_of
from regimejax.estimation.mle import Estimate
from regimejax.estimation.problem import Options


@dataclasses.dataclass(frozen=True)
class Record:
    """Arrays run over all P entries of the parameters, in the order of the declarations."""

    method: str
    """One of "lbfgs", "em", "optax", and "given" for parameters that were typed in."""
    covariance_type: str
    converged: bool
    rows: int
    """How many first rows of the sample the estimation saw, or zero if it saw any others."""
    warnings: tuple[Diagnostic, ...]
    fixed: Float[np.ndarray, " P"]
    """The fixed entries, with NaN for the others."""
    covariance: Float[np.ndarray, "P P"]
    boundary: Bool[np.ndarray, " P"]
    unidentified: Bool[np.ndarray, " P"]
    starts: Float[np.ndarray, "starts 4"]
    """Each start's log-likelihood, status, iterations, and whether it was degenerate."""
    history: Float[np.ndarray, " iterations"]
    order: str | None = None
    starts_asked: int | None = None
    """The `order` and `starts` that `fit` was given."""
    bounds: Float[np.ndarray, "2 P"] | None = None
    """The lower and upper bounds, if it was given any."""
    overlap: tuple[int, int] | None = None
    """If it saw others: how many of this sample's scored rows were among its own, and how many it had in all."""
    penalty: float | None = None
    """Its value at the estimate, if the fit had one."""

    @property
    def lacks_errors(self) -> bool:
        """Whether the fit was told to compute no standard errors."""
        return self.covariance_type == "none" and self.method != "given"

    @classmethod
    def given(cls, values: Float[np.ndarray, " P"], rows: int) -> "Record":
        none, zeros = np.zeros(len(values), bool), np.zeros((len(values), len(values)))
        return cls("given", "none", True, rows, (), values, zeros, none, none, np.zeros((0, 4)), np.zeros(0))

    @classmethod
    def of(cls, estimate: Estimate, options: Options, order: str | None) -> "Record":
        problem, solution = estimate.problem, estimate.solution
        parameterization, inference = problem.parameterization, solution.inference
        starts = [
            (each.loglikelihood, each.status, each.iterations, each.degenerate) for each in estimate.search.optima
        ]
        if inference is None:
            kind, free = "none", parameterization.free
            at_edge = np.abs(solution.vector - parameterization.nearest_edges(solution.vector)) < ON_EDGE
            boundary = parameterization.flatten(
                parameterization.on_boundary(solution.vector, at_edge, problem.constants)
            )
            covariance, unidentified = np.where(np.outer(free, free), np.nan, 0.0), solution.undetermined & ~boundary
        else:
            kind, covariance = "opg" if inference.replaced else str(options.covariance), inference.covariance
            boundary, unidentified = inference.boundary, inference.unidentified | inference.weak
        return cls(
            name_of(options.method),
            kind,
            estimate.converged,
            problem.rows,
            (),
            np.where(parameterization.free, np.nan, solution.entries),
            covariance,
            boundary,
            unidentified,
            np.array(starts, dtype=float),
            np.zeros(0) if solution.history is None else solution.history,
            order,
            options.starts,
            np.array(parameterization.ends()) if parameterization.bounds else None,
            penalty=None if options.penalty is None else problem.penalty_at(estimate.params),
        )
