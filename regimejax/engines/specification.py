"""What an engine states about itself. Estimators decide from this, and never ask which engine it is."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from regimejax.numerics.arrays import namespace
from regimejax.numerics.chains import joint_regimes
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.transition import TransitionTraits


@dataclasses.dataclass(frozen=True, kw_only=True)
class Specification(ObservationTraits):
    """The observation's traits, the transition's, and what follows from joining them to a filter."""

    transition: TransitionTraits

    # How a row's density depends on the data
    dynamic: bool
    """Whether past values of y enter it."""
    uncorrelated: bool = False
    """Whether its mean owes nothing to the past or to the regimes, so that future rows are uncorrelated."""
    unscored: int = 0
    """How many first observed rows go to learn a diffuse state, and are not scored. Later ones may join them."""
    continuous: bool = True
    """Whether the likelihood is known to be a density. A user's own law may be either."""
    has_residuals: bool = False
    """Whether y is a mean that the regimes determine, plus an error."""
    is_markov_regression: bool = False
    """Whether this is a linear regression with normal errors and constant transition probabilities."""

    # What the regimes are, and how they change
    regime_names: tuple[int | str, ...]
    own_regimes: int
    """How many regimes have parameters of their own, in the chain with the most. The names are all combinations."""
    chains: int = 1
    by_series: bool = False
    """Whether each series has a chain of its own."""
    has_ages: bool = False
    """Whether the filter follows the age of each spell."""
    takes_known: bool = True
    """Whether the filter heeds `Data.possible`."""
    endogenous: bool = False
    shock_driven: bool = False
    """Whether the regime responds to the shock of its own period."""
    latent: str | None = None
    """The name of the path that sets the regime by crossing a threshold, if the filter follows one."""
    transition_names: tuple[str, ...] = ()
    """The parameters that govern only how the regimes change."""
    extends_start: bool = False
    """Whether the observation looks at regimes before row 0 of which the transition's start says nothing."""
    rows_are_classified: bool = True
    """Whether estimates depend on knowing which rows are a regime's, and not only on how many there are."""
    offers_outlier: bool = False
    """Whether the observation has a setting `outlier` that is not in use."""
    few_rows_remedy: str = (
        "if they are outliers, name them in exclude=, set them to NaN, give them a dummy with a shared coefficient or "
        "use errors='t'; otherwise use fewer regimes or a longer sample"
    )

    # How exact and how costly the filter is, and how smooth its likelihood
    finite_state: bool = False
    is_truncated: bool = False
    """Whether the model itself sets a limit, whose effect a summary reports and a fit does not remove."""
    state_grows: bool = False
    """Whether the state has a hypothesis for every row, and so would get one for each padded row too."""
    exact_horizon: float = math.inf
    """For how many periods ahead the predictive law has a closed form."""
    exact_joint: bool = False
    """Whether the law of several series together has one too."""
    edges: int | None = None
    """The terms in each row's sum over moves, if that is all that a row costs."""
    knows_holes: bool = False
    """Whether its likelihood is cheaper when it is told which series have holes. See `Data.holes`."""
    has_kinks: bool = False
    """Whether the likelihood's gradient is discontinuous."""
    kinks_are_slight: bool = False
    """Whether those add nothing to its expected curvature, so that the Hessian between them can be relied on."""

    @property
    def is_discontinuous(self) -> bool:
        """Whether the likelihood itself is. A search then smooths it over `Data.bandwidth`."""
        return bool(self.transition.knots)

    @property
    def is_rough(self) -> bool:
        return self.is_discontinuous or self.has_kinks

    @functools.cached_property
    def membership(self) -> Bool[np.ndarray, "chains K own"]:
        """Whether each regime has each chain in each of its own."""
        if self.regimes_share_parameters:
            return np.ones((1, len(self.regime_names), 1), bool)
        sizes = [chain.regimes for chain in self.transition.chains] or [self.own_regimes] * self.chains
        return joint_regimes(sizes)[..., None] == np.arange(self.own_regimes)

    @functools.cached_property
    def has_own(self) -> Bool[np.ndarray, "own chains"]:
        """Whether each chain has so many regimes."""
        return np.transpose(self.membership.any(1))

    def known_regimes(self, possible: Bool[np.ndarray, "T K"]) -> Int[np.ndarray, "chains T"]:
        """Each chain's regime in the rows where only one is possible, and -1 elsewhere."""
        own = possible @ self.membership
        return np.where(own.sum(2) == 1, own.argmax(2), -1)

    def weights(self, probabilities: Float[Any, "*T K"]) -> Float[Any, "*T own chains"]:
        """Each row's weight in each chain's own regimes."""
        if self.chains == 1 and not self.regimes_share_parameters:
            return probabilities[..., None]
        return namespace(probabilities).einsum("...j,njk->...kn", probabilities, self.membership)
