"""What a fit remembers of its estimation."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from regimejax._warnings import Diagnostic
from regimejax.estimation.mle import Estimate
from regimejax.estimation.problem import Options


@dataclasses.dataclass(frozen=True)
class Record:
    """Arrays run over all P entries of the parameters, in the order of the declarations."""

    method: str
    """One of "lbfgs", "em", and "given" for parameters that were typed in."""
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

    @classmethod
    def given(cls, values: Float[np.ndarray, " P"], rows: int) -> "Record":
        none, zeros = np.zeros(len(values), bool), np.zeros((len(values), len(values)))
        return cls("given", "none", True, rows, (), values, zeros, none, none, np.zeros((0, 4)), np.zeros(0))

    @classmethod
    def of(cls, estimate: Estimate, options: Options, order: str | None) -> "Record":
        inference, history, parameterization = (
            estimate.solution.inference,
            estimate.solution.history,
            estimate.problem.parameterization,
        )
        starts = [
            (each.loglikelihood, each.status, each.iterations, each.degenerate) for each in estimate.search.optima
        ]
        assert inference is not None and options.covariance is not None
        return cls(
            options.method,
            "opg" if inference.replaced else options.covariance,
            estimate.converged,
            estimate.problem.rows,
            (),
            np.where(parameterization.free, np.nan, estimate.solution.entries),
            inference.covariance,
            inference.boundary,
            inference.unidentified | inference.weak,
            np.array(starts, dtype=float),
            np.zeros(0) if history is None else history,
            order,
            options.starts,
            np.array(parameterization.ends()) if parameterization.bounds else None,
        )
