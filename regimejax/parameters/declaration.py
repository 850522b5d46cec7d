"""The one place where a model says what a parameter is."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from regimejax.parameters.constraints import Constraint, Real
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parameters.networks import Network

Params = dict[str, Any]
"""Arrays on their natural scale, by name."""

Axis = str | tuple[str, ...]
"""What an axis runs over, or its labels themselves."""
_AXES = ("regime", "y", "x", "z", "lag", "regressor")


class Ends(NamedTuple):
    """The least and the most that each entry may be, on its natural scale."""

    low: Float[np.ndarray, "*shape"]
    high: Float[np.ndarray, "*shape"]


@dataclasses.dataclass(frozen=True, eq=False)
class Declaration:
    """A parameter's name, shape, constraint, labels, ties, units and starting value.

    Every built-in part declares its parameters in this way. A value is `origin + unit * standardised`, and a search
    moves the standardised part, so a fit does not depend on the data's units. `unit` and `origin` are called inside
    traces too, so write them with plain arithmetic.

    Args:
        name: Its key in `params`.
        shape: Its shape.
        axes: What each axis runs over: "regime", "y", "x", "z", "lag", or a tuple of labels. It switches if the first
            is "regime".
        start: A NumPy function `f(guess, params)` that gives a starting value, from a `Guess` and the parameters that
            have been started before it.
        constraint: The set in which it lies, such as `Positive()`.
        unit: A function of the `DataScale` that gives the size of a large change. The default is one.
        origin: For a `Real` parameter, a function `f(data_scale, params)` that gives a typical value. It may read the
            parameters that have no origin, as an intercept reads its slopes.
        shared: Which entries are the same in all regimes: a boolean for all, or a mask of the other axes.
        pinned: An array of the entries that the model fixes, with NaN elsewhere.
        collapses: Whether the likelihood can grow without limit at this parameter's lower bound.
        collapses_with: Another parameter without whose vanishing it cannot.
        collapses_above: Whether it can at the upper end of an `Interval`.
        happens_once: Whether this is a transition matrix each of whose moves a sample can show only once.
        spread: The width of the default prior, in units.
        heavy_tailed: Whether it can be so many times its unit that its default prior needs a heavy tail.
        meanings: What it is, if its name does not settle that. Two of one name are the same quantity if they share one.
        to_deviation: For a scale, a function of the parameters that gives the factor to a standard deviation.
        role: "level", "slope" or "scale", for its place in y = level + slopes . regressors + scale x error.
        presets: How many listed values its first starts step through.
        neutral: A value inside its range at which it drops out, and leaves a model that lacks it.
        network, bounds, chain: The library sets these: for a `Parameter` that is a module, for the `bounds` of one
            fit, and for the place of the chain that it follows, among several.
    """

    name: str
    shape: tuple[int, ...]
    axes: tuple[Axis, ...]
    start: Callable[[Guess, Params], Any]
    constraint: Constraint = dataclasses.field(default_factory=Real)
    unit: Callable[[DataScale], Any] | None = None
    origin: Callable[[DataScale, Params], Any] | None = None
    shared: Any = False
    pinned: Float[np.ndarray, "*shape"] | None = None
    collapses: bool = False
    collapses_with: str | None = None
    happens_once: bool = False
    spread: float = 2.5
    heavy_tailed: bool = False
    meanings: tuple[str, ...] = ()
    to_deviation: Callable[[Params], Any] | None = None
    role: Literal["level", "slope", "scale", "other"] = "other"
    presets: int = 1
    neutral: float | None = None
    network: Network | None = None
    bounds: Ends | None = None
    collapses_above: bool = False
    chain: int = 0

    def __post_init__(self) -> None:
        is_shaped = isinstance(self.shape, tuple) and isinstance(self.axes, tuple) and len(self.axes) == len(self.shape)
        if not is_shaped or any(
            axis not in _AXES if isinstance(axis, str) else len(axis) != size
            for axis, size in zip(self.axes, self.shape, strict=True)
        ):
            raise ValueError(
                f"the shape and axes of {self.name!r} must be tuples of one length, such as (2,) and ('regime',), in "
                f"which each axis is one of {list(_AXES)} or a tuple of its labels; not {self.shape} and {self.axes}"
            )
        if not callable(self.start) or not isinstance(self.constraint, Constraint):
            raise TypeError(
                f"{self.name!r} needs a function f(guess, params) as its start, and a constraint such as "
                "parts.Positive(); for a start that is a number, use Parameter"
            )

    @property
    def switches(self) -> bool:
        """Whether it has a row for each regime."""
        return self.axes[:1] == ("regime",)

    @property
    def in_mean(self) -> bool:
        return self.role in ("level", "slope")

    def unit_in(self, data_scale: DataScale) -> Float[Any, "..."] | float:
        return 1.0 if self.unit is None else self.unit(data_scale)

    def origin_in(self, data_scale: DataScale, params: Params) -> Float[Any, "..."] | float:
        return 0.0 if self.origin is None else self.origin(data_scale, params)


def meaning(declarations: Iterable[Declaration], *meanings: str) -> list[Declaration]:
    return [dataclasses.replace(d, meanings=meanings) for d in declarations]


def translated(params: Params, theirs: Iterable[Declaration], ours: Iterable[Declaration]) -> Params:
    """One model's parameters as another's. Those that it lacks, or that mean something else there, are NaN."""
    found, by_name = {}, {d.name: d for d in theirs}
    for d in ours:
        other, value = by_name.get(d.name), np.full(d.shape, np.nan)
        if other is not None and other.shape == d.shape:
            if not (d.meanings and other.meanings) or set(d.meanings) & set(other.meanings):
                value = params[d.name]
            elif d.to_deviation is not None and other.to_deviation is not None:
                with np.errstate(invalid="ignore"):
                    ratio = other.to_deviation(params) / d.to_deviation(params)
                value = params[d.name] * np.where((ratio > 0) & (ratio < np.inf), ratio, np.nan)
        found[d.name] = value
    return found


def with_modules(
    declarations: Iterable[Declaration], params: Params, place: Callable[[Any], Any] = lambda weights: weights
) -> Params:
    """The parameters as users see them, with a module in place of each network's weights, once `place`d."""
    modules = {
        d.name: d.network.module(place(params[d.name]))
        for d in declarations
        if d.network is not None and d.name in params and not isinstance(params[d.name], eqx.Module)
    }
    return params | modules if modules else params


def with_weights(declarations: Iterable[Declaration], params: Params) -> Params:
    """The inverse of `with_modules`."""
    weights = {
        d.name: d.network.weights(params[d.name], d.name)
        for d in declarations
        if d.network is not None and d.name in params
    }
    return params | weights if weights else params
