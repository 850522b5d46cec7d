"""What estimation makes of a sample, as arrays that survive `jit` and `vmap`."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from regimejax.engines.outputs import Smoothed
from regimejax.numerics.arrays import namespace
from regimejax.parameters.parameterization import Parameterization

PENDING = -1
CONVERGED, ITERATION_LIMIT, STALLED, NOT_FINITE, COLLAPSED, INDEFINITE = range(6)
STATUS_NAMES = ("converged", "iteration limit", "stalled", "not finite", "collapsed variance", "indefinite Hessian")


class Occupancy(NamedTuple):
    """What the smoothed probabilities show without any derivative."""

    weights: Float[Any, "*M T own chains"]
    """Each row's weight in each regime, which is zero where the row does not count."""
    rows: Float[Any, "*M own chains"]
    effective_rows: Float[Any, "*M own chains"]
    """Their sum, and that times the squared correlation between the regime and its smoothed probability."""
    thin: Bool[Any, "*M own chains"]
    """The regimes that hold only a few rows."""
    empty: Bool[Any, "*M P"]
    """The free entries of regimes that hold none."""
    sparse: Bool[Any, "*M P"]
    """Switching coefficients of a regressor that moves in hardly any of their regime's rows."""


class Inference(NamedTuple):
    """The information in the n coordinates, and the covariance of all P entries, which is NaN for those flagged."""

    information: Float[Any, "*M n n"]
    """Minus the Hessian, unless it was `replaced`."""
    covariance: Float[Any, "*M P P"]
    boundary: Bool[Any, "*M P"]
    unidentified: Bool[Any, "*M P"]
    """Entries that move along a direction in which the likelihood is flat, or on which no rows bear."""
    weak: Bool[Any, "*M P"]
    """Entries that the data pin down far less than the derivatives at the estimate suggest."""
    indefinite: Bool[Any, "*M"]
    at_maximum: Bool[Any, "*M"]
    """Whether Newton's decrement, the gain that one more step promises, is negligible."""
    replaced: Bool[Any, "*M"]
    """Whether the outer product of scores stands in for a Hessian that kinks or discontinuities have spoilt."""


class Solution(NamedTuple):
    """One sample's estimate, or with a first axis those of M samples. A start is a solution that is still pending.

    The optimiser fills in the fields up to `degenerate`, and the rest of `estimate` those after `history`.
    """

    vector: Float[Any, "*M n"]
    entries: Float[Any, "*M P"]
    """The parameters on their natural scale."""
    loglikelihood: Float[Any, "*M"]
    """Less any penalty."""
    gradient: Float[Any, "*M n"]
    status: Int[Any, "*M"]
    """Why the optimiser stopped."""
    iterations: Int[Any, "*M"]
    degenerate: Bool[Any, "*M"]
    """Whether a regime owes its likelihood to a vanishing variance on a few rows."""
    history: Any = None
    """The log-likelihood at each iteration of EM or Optax."""
    paths: Smoothed | None = None
    occupancy: Occupancy | None = None
    order: Int[Any, "*M K"] | None = None
    """For each regime of the reference, the one that agrees with it most."""
    inference: Inference | None = None

    @classmethod
    def pending(cls, parameterization: Parameterization, starts: Float[Any, "M n"]) -> "Solution":
        count = np.zeros(len(starts), int)
        entries, value = np.zeros((len(starts), len(parameterization.free))), np.full(len(starts), -np.inf)
        return cls(starts, entries, value, np.zeros(starts.shape), count + PENDING, count, count > 0)

    @property
    def outcome(self) -> Int[Any, "*M"]:
        """`status`, corrected by the information. It is zero for a regular maximum."""
        xp, status = namespace(self.status), self.status
        if self.inference is not None:
            irregular = xp.where(status == CONVERGED, INDEFINITE, status)
            status = xp.where(self.inference.at_maximum & (status != NOT_FINITE), CONVERGED, status)
            status = xp.where(self.inference.indefinite, irregular, status)
        return xp.where(self.degenerate, COLLAPSED, status)

    @property
    def undetermined(self) -> Bool[Any, "*M P"]:
        """The entries whose values say more about the start than about the data."""
        assert self.occupancy is not None
        found = self.occupancy.empty | self.occupancy.sparse
        return found if self.inference is None else found | self.inference.unidentified
