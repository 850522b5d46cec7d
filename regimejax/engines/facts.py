"""What an engine states about itself. Estimators decide from these facts, and never ask which engine it is."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from regimejax.numerics.arrays import namespace
from regimejax.numerics.chains import histories


@dataclasses.dataclass(frozen=True, kw_only=True)
class Terms:
    """How a row's density depends on the data."""

    intercept: bool
    dynamic: bool
    """Whether past values of y enter it."""
    recursive: bool = False
    """Whether its scale follows a recursion."""
    lookahead: int = 0
    """How many of a sample's first rows the start of that recursion depends on."""
    uncorrelated: bool = False
    """Whether its mean owes nothing to the past or to the regimes, so that future rows are uncorrelated."""
    unscored: int = 0
    """How many first observed rows go to learn a diffuse state, and are not scored. Later ones may join them."""
    quarterly: tuple[int, ...] = ()
    """The columns of y that are observed only in every third row."""
    x_lags: int = 0
    whole_rows: bool = False
    """Whether a row with any series missing counts as missing."""
    linear_x: bool = True
    linear_z: bool = True
    """Whether x, and z, enter through slopes beside any intercept, as opposed to a user's function."""
    whole_numbers: bool = False
    """Whether y is a count, so that the likelihood is a probability."""
    continuous: bool = True
    """Whether the likelihood is known to be a density. A user's own law may be either."""
    has_residuals: bool = False
    """Whether y is a mean that the regimes determine, plus an error."""
    is_markov_regression: bool = False
    """Whether this is a linear regression with normal errors and constant transition probabilities."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Chain:
    """What the regimes are, and how they change."""

    names: tuple[int | str, ...]
    own: int
    """How many regimes have parameters of their own. With several chains, the names are all their combinations."""
    count: int = 1
    by_series: bool = False
    """Whether each series has a chain of its own."""
    consecutive: bool = False
    """Whether the regimes follow one another once, in order."""
    endogenous: bool = False
    shock_driven: bool = False
    """Whether the regime responds to the shock of its own period."""
    latent: str | None = None
    """The name of the path that sets the regime by crossing a threshold, if the filter follows one."""
    shades_first: bool = False
    transition_names: tuple[str, ...] = ()
    """The parameters that govern only how the regimes change."""
    learnt_from_switches: bool = False
    """Whether those are so many that its switches, not its rows, are what a sample lacks."""
    extends_start: bool = False
    """Whether the observation looks at regimes before row 0 of which the transition's start says nothing."""
    rows_are_classified: bool = True
    """Whether estimates depend on knowing which rows are a regime's, and not only on how many there are."""
    few_rows_remedy: str = (
        "if they are outliers, name them in exclude=, give them a dummy with a shared coefficient or use errors='t'; "
        "otherwise use fewer regimes or a longer sample"
    )

    @functools.cached_property
    def membership(self) -> Bool[np.ndarray, "chains K own"]:
        """Whether each regime has each chain in each of its own."""
        return histories(self.own, self.count)[..., None] == np.arange(self.own)

    def weights(self, probabilities: Float[Any, "*T K"]) -> Float[Any, "*T own chains"]:
        """Each row's weight in each chain's own regimes."""
        if self.count == 1:
            return probabilities[..., None]
        return namespace(probabilities).einsum("...j,njk->...kn", probabilities, self.membership)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Filtering:
    """How exact and how costly the filter is, and how smooth its likelihood."""

    finite_state: bool = False
    is_truncated: bool = False
    """Whether the model itself sets a limit, whose effect a summary reports and a fit does not remove."""
    state_grows: bool = False
    """Whether the state has a hypothesis for every row, and so would get one for each padded row too."""
    exact_horizon: float = math.inf
    """For how many periods ahead the predictive law has a closed form."""
    edges: int | None = None
    """The terms in each row's sum over moves, if that is all that a row costs."""
    knows_holes: bool = False
    """Whether its likelihood is cheaper when it is told which series have holes. See `Data.holes`."""
    jumps: bool = False
    """Whether the likelihood is discontinuous. `Data.blend` then smooths it."""
    corners: bool = False
    """Whether its gradient is."""
    corners_are_slight: bool = False
    """Whether those add nothing to its expected curvature, so that the Hessian between them can be relied on."""

    @property
    def is_rough(self) -> bool:
        return self.jumps or self.corners
