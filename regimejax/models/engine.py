"""The interface through which estimators and results see every model."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from regimejax.models.inputs import Data, Dims, usable_rows
from regimejax.models.outputs import Filtered, Simulated, Smoothed
from regimejax.models.predictive import Predictive
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.joint import Covariance

Symmetry = Callable[[Params], Params]
"""A map of the parameters that leaves the likelihood unchanged."""

MAX_CELLS = 60_000_000
"""The most numbers that one of a filter's arrays may hold. Differentiating such a filter takes about 8 GB."""


GUESSED = 0.05
"""The `Engine.guessed_share` beyond which a row's law is called approximate."""

_MOST_PERMUTED = 6


@dataclasses.dataclass(frozen=True)
class Reflection:
    """A symmetry that negates some entries of one parameter, and with them the whole of any `partners`."""

    name: str
    entries: Bool[np.ndarray, "..."]
    partners: tuple[str, ...] = ()

    def __call__(self, params: Params) -> Params:
        negated = {name: -params[name] for name in self.partners}
        return params | negated | {self.name: np.where(self.entries, -params[self.name], params[self.name])}


class Key(NamedTuple):
    """The entry of each regime's parameter by which a user orders the regimes."""

    name: str
    entry: tuple[int, ...]


class Nested(NamedTuple):
    """A smaller model that this one contains, whose fit makes a good start. Absent parameters are passed over."""

    label: str
    held: Mapping[str, Any] = {}
    """The values at which parameters drop out."""
    tied: Mapping[str, tuple[int, ...]] = {}
    """The axes along which parameters are equal."""
    among: slice = slice(None)
    """The regimes to which the ties apply."""
    always: bool = True
    """False if it is worth fitting only where the likelihood has shown several optima."""


class Outlook(NamedTuple):
    """The closed forms that a model has for the periods after a state."""

    probabilities: Float[Array, "T K"] | None
    moments: tuple[Float[Array, "N T"], Float[Array, "N T"]] | None
    predictive: Predictive
    """Exact for the first `Engine.exact_horizon` periods."""
    paths: dict[str, Float[Array, "T ..."]]


class Engine(abc.ABC):
    """A model bound to the numbers of columns in its data.

    Methods that take `Data` run inside a trace and trust their input. A state of None is the start of the
    sample. Engines are cached and compared by identity, which is what compiled code is keyed on.
    """

    identity: tuple
    """The model's signature and the dims, which name this engine's compiled code on disk."""
    dims: Dims
    regimes: int
    declarations: tuple[Declaration, ...]
    lags: int
    x_lags: int = 0
    intercept: bool

    groups: int | None = None
    """Into how many groups a starting guess divides the rows, if not one for each regime."""
    whole_rows: bool = False
    """Whether a row with any series missing counts as missing."""
    consecutive: bool = False
    """Whether the regimes follow one another once, in order."""
    blends: tuple[float, ...] = ()
    """The widths over which a search smooths a discontinuous likelihood, widest first."""
    exact_horizon: float = math.inf
    transition_names: tuple[str, ...] = ()
    """The parameters that govern only how the regimes change."""
    linear_in: tuple[str, ...] = ("x", "z")
    """Which inputs enter through slopes beside any intercept, and so must not be collinear."""
    finite_state: bool = False
    is_costly: bool = False
    """Whether even a few searches outlast the full optimisation of their code. The runtime reads it too."""
    is_truncated: bool = False
    """Whether the model itself sets a limit, whose effect a summary reports and a fit does not remove."""
    shock_driven: bool = False
    """Whether the regime responds to the current shock, so that the engine has a `switching_curve`."""
    supports_em: bool = False
    dynamic: bool = False
    """Whether past values of y enter a row's density."""
    learnt_from_switches: tuple[str, ...] = ()
    """The parameters of a transition that has so many that its switches, not its rows, are what a sample lacks."""
    rows_are_classified: bool = True
    """Whether estimates depend on knowing which rows are a regime's, and not only on how many there are."""
    few_rows_remedy: str = (
        "if they are outliers, set them to NaN, give them a dummy with a shared coefficient or use errors='t'; "
        "otherwise use fewer regimes or a longer sample"
    )

    @property
    def same_optimum(self) -> float:
        """How far apart the log-likelihoods of two searches may be at one optimum. Jumps roughen the top."""
        return 0.03 if self.blends else 1e-3

    @property
    def full_covariance(self) -> bool:
        """Whether the series' errors have an unrestricted covariance, which must then have full rank."""
        return any(isinstance(d.constraint, Covariance) for d in self.declarations)

    @property
    def regime_labels(self) -> tuple[Any, ...]:
        return tuple(range(self.regimes))

    def padded(self, data: Data) -> Data:
        """The data at a length that shares compiled code, for a call whose paths or state are wanted."""
        return data.padded()

    def counted_rows(self, y: Float[np.ndarray, "T N"]) -> Bool[np.ndarray, " T"]:
        """The rows that contribute to the likelihood."""
        rows = usable_rows(y, self.lags)
        return rows & ~np.isnan(y).any(1) if self.whole_rows else rows

    def regime_weights(self, probabilities: Float[np.ndarray, "T K"]) -> Float[np.ndarray, "T own chains"]:
        """Each row's weight in the regimes that have parameters of their own, for each chain of regimes."""
        return probabilities[:, :, None]

    def nested(self) -> list[Nested]:
        return []

    def starts(self, length: int) -> int:
        """How many starts a fit tries at first."""
        return 4

    @abc.abstractmethod
    def check_size(self, length: int) -> None:
        """Refuse a sample whose filter would not fit in memory."""

    @abc.abstractmethod
    def loglikelihood(self, params: Params, data: Data) -> Float[Array, ""]: ...

    def interior_loglikelihood(self, params: Params, data: Data) -> Float[Array, ""]:
        """The log-likelihood where no parameter is fixed, which may compile faster for knowing it."""
        return self.loglikelihood(params, data)

    @abc.abstractmethod
    def filter(self, params: Params, data: Data, state: Any) -> Filtered: ...

    @abc.abstractmethod
    def smooth(self, params: Params, data: Data, state: Any) -> Smoothed: ...

    @abc.abstractmethod
    def predictive(self, params: Params, data: Data, state: Any) -> Predictive:
        """Each row's distribution given the rows before it. It is NaN where lags or x are missing."""

    @abc.abstractmethod
    def outlook(self, params: Params, data: Data, state: Any) -> Outlook:
        """Closed forms for the rows of `data`, whose y is all missing."""

    @abc.abstractmethod
    def simulate(self, params: Params, key: PRNGKeyArray, data: Data, state: Any, assumed: bool) -> Simulated:
        """Draw y for the rows of `data`. If `assumed`, draw from the law that an approximate filter assumes."""

    @abc.abstractmethod
    def typical_transition(self, params: Params, z: Float[np.ndarray, " q"]) -> Float[np.ndarray, "K K"] | None:
        """The transition matrix at a constant z, averaged over the shocks, if there is one."""

    def doubts(self, params: Params) -> list[str]:
        """Warnings about valid parameters that a fit should pass on."""
        return []

    def check_accuracy(self, params: Params, length: int) -> str | None:
        """A warning if a numerical approximation is plainly too coarse at these parameters."""
        return None

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"] | None:
        """Each regime's typical scale, where regimes have their own."""
        return None

    @property
    def orderable(self) -> tuple[Declaration, ...]:
        """The parameters by which regimes can be ordered."""
        return ()

    def key_values(self, params: Params, key: Key) -> Float[np.ndarray, "own chains"]:
        """What must rise for the regimes to be in the order of a key."""
        value = params[key.name]
        return (np.diag(value) if key.name in self.transition_names else value[:, *key.entry])[:, None]

    def preferred_order(self, params: Params, key: Key | None) -> Int[np.ndarray, " K"] | None:
        """The regimes by a key, or else from calm to turbulent. None if the structure names them."""
        return None

    def orders(self) -> Iterable[Int[np.ndarray, " K"]]:
        """Orders of the regimes from which all that could be symmetries can be composed."""
        identity = np.arange(self.regimes)
        if self.regimes <= _MOST_PERMUTED:
            return map(np.array, itertools.permutations(identity))
        pairs = itertools.combinations(identity, 2)
        return (np.select([identity == i, identity == j], [j, i], identity) for i, j in pairs)

    def relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        """The map that makes regime `order[k]` regime k, if the model has that symmetry."""
        return None

    def reflections(self, fixed: Params) -> list[Reflection]:
        """The signs that the likelihood leaves open, each apart from the others, given what is fixed."""
        return []

    @property
    def is_markov_regression(self) -> bool:
        """Whether this is a linear regression with normal errors and constant transition probabilities."""
        return False

    def distinct_regimes(self, params: Params) -> int:
        """How many of the regimes the data could tell apart at these parameters."""
        return self.regimes

    def flip_residuals(
        self, params: Params, data: Data, path: Int[Array, " T"], signs: Float[Array, " T"]
    ) -> Float[Array, "T N"]:
        """y rebuilt along a path of regimes, with each period's residuals multiplied by its sign."""
        raise ValueError("this model's mean is not a function of its regimes; use the parametric bootstrap")

    def mean_entries(self, params: Params, data: Data) -> Params:
        """Which entries govern the mean alone, and so can be judged by flipping residuals."""
        return {d.name: np.full(d.shape, d.name in ("intercept", "coef", "ar")) for d in self.declarations}

    def least_df(self, params: Params) -> float:
        """The order below which all moments of y exist."""
        return math.inf

    def guessed_share(self, params: Params, counted: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        """How much of each row's law, and the next one's, rests on stand-ins for the shocks of missing rows."""
        return np.zeros(len(counted) + 1)

    def path_quantiles(
        self, params: Params, data: Data, name: str, levels: Float[Array, " L"]
    ) -> Float[Array, "L T ..."] | None:
        """The quantiles of a latent path in each period, unless they have to be simulated."""
        return None

    def path_draws(
        self, params: Params, data: Data, name: str, key: PRNGKeyArray, count: int
    ) -> Float[Array, "L T ..."]:
        """Draws from a latent path's law in each period, for those that have no `path_quantiles`."""
        raise NotImplementedError

    def most_likely_path(self, params: Params, data: Data) -> Int[Array, " T"]:
        raise NotImplementedError

    def sample_paths(self, params: Params, data: Data, key: PRNGKeyArray, draws: int) -> Int[Array, "draws T"]:
        raise NotImplementedError

    def posterior(self, params: Params, data: Data) -> tuple[Float[Array, ""], Any]:
        """EM's expectation step: the log-likelihood, and the weights that the next two methods take."""
        raise NotImplementedError

    def expected_loglikelihood(self, params: Params, data: Data, weights: Any) -> Float[Array, ""]:
        raise NotImplementedError

    def closed_steps(self, balanced: bool) -> dict[tuple[str, ...], Callable[[Params, Data, Any], Params]]:
        """The blocks of parameters that EM can update in closed form, if all their entries are free."""
        return {}


def check_cells(cells: int, cause: str, remedy: str) -> None:
    """Refuse work beyond `MAX_CELLS`."""
    if cells > MAX_CELLS:
        raise ValueError(
            f"the state space is too large for memory: {cause} needs arrays of {cells:,} numbers, "
            f"beyond the limit of {MAX_CELLS:,}; {remedy}"
        )
