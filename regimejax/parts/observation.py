"""The protocol of an observation: the law of y given the regimes, the past and x."""

import abc
import dataclasses
from collections.abc import Sequence

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from regimejax.parameters.declaration import Params
from regimejax.parts.data import Dims
from regimejax.parts.parameter import Declared
from regimejax.parts.rows import Rows
from regimejax.parts.structure import Structure


@dataclasses.dataclass(frozen=True, kw_only=True)
class ObservationTraits:
    """What the library must know of an observation before it sees any data.

    Attributes:
        lags: How many past values of y it sees. The likelihood conditions on that many first rows.
        x_lags: How many past values of x it sees.
        regime_lags: How many past regimes its density depends on.
        recursive: Whether it carries something of its own from row to row. See `Recursive`.
        lookahead: How many of a sample's first rows the start of that carry depends on.
        has_corners: Whether its log density has corners in the parameters, as `abs(y - mean)` has. The Hessian then
            misleads, so standard errors come from the outer product of scores.
        has_slight_corners: Whether its scale has corners in the parameters of the mean. They add nothing to the
            expected curvature, so the Hessian serves, but the maximum may lie on one.
        partial_rows: Whether it gives the density of a row's `seen` series when others are missing. Otherwise such
            a row counts as missing.
        intercept: Whether it has a free level, so that the search may centre x.
        linear: Whether x and the lags enter only through the slopes of `declare_mean`. Collinear ones are then
            refused, and tests can tell where a null hypothesis lies.
        normal_regression: Whether each regime is a linear regression of one series with normal errors of constant
            variance, for which the Markov switching criterion is defined.
        whole_numbers: Whether y takes only those, so that its quantiles must too.
        quarterly: The columns of y that are observed only in every third row.
        shades_first: Whether, of two regimes, plots shade regime 0, as they should a recession.
        shocks: How many shocks a transition sees, under `Feedback`.
        regimes_share_parameters: Whether the same few parameters describe every regime, so that one with few rows is
            no cause for doubt.
        outlier: A date, or the number of a row, from which `Rows.since` counts.
        remembers_regimes: Whether its state sums over all past regimes, so that a filter that merges their paths
            is biased in samples of any length.
    """

    lags: int = 0
    x_lags: int = 0
    regime_lags: int = 0
    recursive: bool = False
    lookahead: int = 0
    has_corners: bool = False
    has_slight_corners: bool = False
    partial_rows: bool = False
    intercept: bool = True
    linear: bool = False
    normal_regression: bool = False
    whole_numbers: bool = False
    quarterly: tuple[int, ...] = ()
    shades_first: bool = False
    shocks: int = 1
    regimes_share_parameters: bool = False
    outlier: str | int | None = None
    remembers_regimes: bool = False


@dataclasses.dataclass(frozen=True)
class Density:
    """What `Observation.density` returns.

    Attributes:
        log: The log density, or log probability, of each row under each history of regimes.
        carry: What a `Recursive` part hands on to the rows after these.
    """

    log: Float[Array, "H T"]
    carry: PyTree[Array] = None


class Observable(Structure):
    """What a `RegimeModel` observes: an `Observation` or a `LinearSystem`. Its fields are its settings."""

    @property
    def traits(self) -> ObservationTraits:
        """Its lags and the like. Replace this with a property or a class attribute."""
        return ObservationTraits()

    @abc.abstractmethod
    def declare(self, dims: Dims, regimes: int) -> Sequence[Declared]:
        """Its parameters, given the numbers of columns and of regimes."""


class Observation(Observable):
    """The law of y given the regimes, the past and x.

    Its arrays have a first axis of H histories. Those are the K regimes, or with `regime_lags` all
    K^(regime_lags + 1) sequences (s_t, s_{t-1}, ...), in which s_t varies slowest. For a single series the axis
    of N series may be left out.
    """

    @abc.abstractmethod
    def density(self, params: Params, rows: Rows) -> Density:
        """The density of each row given those before it, written in JAX."""

    @abc.abstractmethod
    def draw(self, params: Params, rows: Rows, key: PRNGKeyArray) -> Float[Array, "H *N T"]:
        """A draw from each of those densities, independent from row to row."""
