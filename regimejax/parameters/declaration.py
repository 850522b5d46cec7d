"""The one place where a model says what a parameter is."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from regimejax.parameters.constraints import Constraint, Real
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parameters.joint import Budget
from regimejax.parameters.weights import Weight

Params = dict[str, Any]
"""Arrays on their natural scale, by name."""

Axis = str | tuple[str, ...]
"""What an axis runs over: "regime", "y", "x", "z", "lag", "regressor", or its labels themselves."""


class Ends(NamedTuple):
    """The least and the most that each entry may be, on its natural scale."""

    low: Float[np.ndarray, "*shape"]
    high: Float[np.ndarray, "*shape"]


@dataclasses.dataclass(frozen=True, eq=False)
class Declaration:
    """A parameter's name, shape, constraint, labels, ties, units and starting value.

    A value is `origin + unit * standardised`, and the constraint applies to the standardised part. Origins may
    depend on parameters that have none, which centres the regressors without touching the data.
    """

    name: str
    shape: tuple[int, ...]
    axes: tuple[Axis, ...]
    start: Callable[[Guess, Params], Any]
    """A starting value, from a guess and the parameters that have been started before it."""
    constraint: Constraint = dataclasses.field(default_factory=Real)
    unit: Callable[[DataScale], Any] | None = None
    origin: Callable[[DataScale, Params], Any] | None = None
    shared: Any = False
    """Which entries are the same all along the first axis: a boolean for all, or a mask of the other axes."""
    pinned: Float[np.ndarray, "*shape"] | None = None
    """Entries that the structure fixes, with NaN elsewhere."""
    collapses: bool = False
    """Whether the likelihood can grow without limit at this parameter's bound."""
    collapses_with: str | None = None
    """Another parameter without whose vanishing it cannot."""
    happens_once: bool = False
    """Whether this is a transition matrix each of whose moves a sample can show only once."""
    spread: float = 2.5
    """The width of the default prior, in units."""
    heavy_tailed: bool = False
    """Whether it can be so many times its unit that its default prior needs a heavy tail."""
    meanings: tuple[str, ...] = ()
    """What it is, if its name does not settle that. Two of one name are the same quantity if they share one."""
    to_deviation: Callable[[Params], Any] | None = None
    """For a scale, the factor that makes it a standard deviation."""
    role: Literal["level", "slope", "scale", "other"] = "other"
    """Its place in y = level + slopes . regressors + scale x error."""
    presets: int = 1
    """How many listed values its first starts step through."""
    neutral: float | None = None
    """A value inside its range at which it drops out, and leaves a model that lacks it."""
    bounds: Ends | None = None
    """A user's, for one estimation. Only a parameterization's declarations have them."""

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


def as_values(declaration: Declaration, value: Any, role: str, broadcast: bool) -> Float[np.ndarray, "*shape"]:
    """A user's value for a parameter as an array of the declared shape."""
    name, shape = declaration.name, declaration.shape
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{role}[{name!r}] must be numbers of shape {shape}, not {value!r}") from None
    if array.shape != shape and not (broadcast and array.ndim == 0):
        raise ValueError(f"{role}[{name!r}] has shape {array.shape}, but this model and data need {shape}")
    if np.isinf(array).any():
        raise ValueError(f"{role}[{name!r}] holds an infinity; use finite numbers")
    return np.broadcast_to(array, shape)


def check_names(declarations: Iterable[Declaration], given: Any, role: str, complete: bool) -> None:
    """Refuse names that the model does not have and, if `complete`, the absence of any that it has."""
    names = [declaration.name for declaration in declarations]
    if not isinstance(given, Mapping):
        raise TypeError(f"{role} must be a dict with keys among {names}, not {type(given).__name__}")
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{role} names {unknown}, which this model does not have; its parameters are {names} "
            "(coefficients of x and z exist only when x and z are passed)"
        )
    if complete and (absent := [name for name in names if name not in given]):
        raise ValueError(f"{role} lacks {absent}; this model needs {names}")


def check_values(
    declarations: Iterable[Declaration], values: Mapping[str, Float[np.ndarray, "..."]], role: str
) -> None:
    """Refuse values outside their constraints. NaN entries are not judged."""
    rules = []
    for declaration in declarations:
        name, constraint = declaration.name, declaration.constraint
        if name not in values:
            continue
        if problem := constraint.problem(values[name]):
            raise ValueError(f"{role}[{name!r}] {problem}, but is {np.array2string(values[name], threshold=20)}")
        pinned = declaration.pinned
        if pinned is not None and (np.abs(values[name] - pinned) > 1e-3).any():
            raise ValueError(f"{role}[{name!r}] must keep the entries that the model fixes: {pinned.tolist()}")
        if isinstance(constraint, Budget):
            group = [key for key in (name, *constraint.partners) if key in values]
            total = sum(np.nansum(values[key].reshape(len(values[key]), -1), 1) for key in group)
            if np.any(total >= 1):
                raise ValueError(
                    f"in {role}, {' + '.join(group)} must be below one in each regime, but is {total}; lower them, "
                    "or allow it with start='sample'"
                )
        elif isinstance(constraint, Weight):
            rules.append(constraint.rule)
    # A rule needs other parameters to be valid, so it comes last.
    for rule in dict.fromkeys(rules):
        if problem := rule.problem(values):
            raise ValueError(f"in {role}, {problem}")


def checked_start(declarations: tuple[Declaration, ...], start: Any) -> Params:
    """Valid values for some of the parameters."""
    check_names(declarations, start, "start", complete=False)
    values = {d.name: as_values(d, start[d.name], "start", broadcast=True) for d in declarations if d.name in start}
    for name, value in values.items():
        if np.isnan(value).any():
            raise ValueError(f"start[{name!r}] holds NaN; give numbers, or leave the parameter out")
    check_values(declarations, values, "start")
    return values


def checked_params(declarations: tuple[Declaration, ...], params: Any, role: str = "params") -> Params:
    """A complete, valid set of parameters as NumPy arrays."""
    check_names(declarations, params, role, complete=True)
    values = {d.name: as_values(d, params[d.name], role, broadcast=False) for d in declarations}
    for name, value in values.items():
        if np.isnan(value).any():
            raise ValueError(f"{role}[{name!r}] holds NaN; use finite numbers")
    check_values(declarations, values, role)
    return values
