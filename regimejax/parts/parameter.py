"""Parameters as users declare them."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import numpy as np

from regimejax.parameters.constraints import Constraint, Held, Interval, Positive, Real
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.described import PicklesNetworks
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parameters.networks import Network, module_key

_NAMED: dict[str, Constraint] = {
    "real": Real(),
    "positive": Positive(),
    "probability": Interval(0.0, 1.0),
    "correlation": Interval(-1.0, 1.0, inset=5e-4, closed=False),
}
_FAR = 1e3
_TINY = _FAR**-0.5  # a standard deviation whose square is that far below one


def _frozen(values: Any) -> Any:
    return tuple(map(_frozen, values)) if isinstance(values, list) else values


@dataclasses.dataclass(frozen=True, eq=False)
class Parameter(PicklesNetworks):
    """A parameter of a `CustomObservation`, a `CustomTransition` or a part of your own.

    Args:
        name: Its key in `params`.
        start: A plausible value, which also gives the shape. Further starts are scattered around it. An Equinox
            module makes its weights the parameter, which your functions and a fit's `params` then hold as a module.
        constraint: "real", "positive", "probability", "correlation", or a pair (low, high).
        scale: The size of a large change in a real parameter. It sets the scatter of the starts and the width
            of the default prior. The default is the largest absolute starting value, or one if that is zero.
        unit: For a real or positive parameter that is in the data's units, a function from their `DataScale` to a
            positive number, such as `lambda data: data.noise[0]`. `start` and `scale` are then multiples of that.
    """

    name: str
    start: Any
    constraint: str | tuple[float, float] = "real"
    scale: float | None = None
    unit: Callable[[DataScale], Any] | None = dataclasses.field(default=None, metadata={"optional": True})

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"a parameter's name must be text, not {self.name!r}")
        object.__setattr__(self, "constraint", _frozen(self.constraint))
        if isinstance(self.start, eqx.Module):
            start = Network(self.start).start
            if self.constraint != "real" or self.unit is not None:
                raise ValueError(f"{self.name!r} is a module, whose weights take no constraint and no unit")
        else:
            start = np.asarray(self.start, dtype=float)
            object.__setattr__(self, "start", _frozen(start.tolist()))
        if self.unit is not None and not (callable(self.unit) and self.constraint in ("real", "positive")):
            raise ValueError(
                f"the unit of {self.name!r} must be a function such as lambda data: data.noise[0], and its "
                "constraint 'real' or 'positive'"
            )
        if problem := _constraint_of(self).problem(start):
            raise ValueError(f"the start of {self.name!r} {problem}")
        if not np.isfinite(start).all():
            raise ValueError(f"the start of {self.name!r} must be finite")
        if self.scale is not None and not self.scale > 0:
            raise ValueError(f"the scale of {self.name!r} must be positive")

    def _key(self) -> tuple:
        start = module_key(self.start) if isinstance(self.start, eqx.Module) else self.start
        return self.name, start, self.constraint, self.scale, self.unit

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameter) and self._key() == other._key()


Declared = Parameter | Declaration
"""What a part's `declare` returns: each a `Parameter` or a `Declaration`."""


def _constraint_of(parameter: Parameter) -> Constraint:
    match parameter.constraint:
        case str(name) if name in _NAMED:
            return _NAMED[name]
        case (low, high) if np.isfinite([low, high]).all() and low < high:
            return Interval(float(low), float(high), inset=1e-6 * (high - low))
    raise ValueError(f"constraint must be one of {list(_NAMED)} or a finite (low, high), not {parameter.constraint!r}")


def _numbered(shape: tuple[int, ...]) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(map(str, range(size))) for size in shape)


def _network(parameter: Parameter) -> Declaration:
    network, spread = Network(parameter.start), parameter.scale or 1.0
    shape, size = network.start.shape, parameter.scale or float(np.sqrt(np.mean(network.start**2))) or 1.0

    def scattered(guess: Guess, _: Params) -> Any:
        return network.start + guess.jitter(0.3 * size, shape)

    return Declaration(parameter.name, shape, _numbered(shape), scattered, spread=2.5 * spread, network=network)


@dataclasses.dataclass(frozen=True)
class _Size:
    """The unit of a parameter that says nothing of the data's."""

    size: float

    def __call__(self, _: DataScale) -> float:
        return self.size


def far_from_start(declarations: Iterable[Declaration], params: Params, data_scale: DataScale) -> list[str]:
    """The parameters without a unit that are a thousand times as large as they were declared, or as small.

    A positive one may truly be zero, so being small counts only where the data are small too.
    """
    found, is_tiny = [], data_scale.noise.min() < _TINY
    for d in declarations:
        if isinstance(d.unit, _Size):
            ratios = np.abs(params[d.name]) / d.unit.size
            if (ratios > _FAR).any() or (is_tiny and isinstance(d.constraint, Positive) and (ratios < 1 / _FAR).any()):
                found.append(d.name)
    return found


def _declaration(parameter: Parameter) -> Declaration:
    if isinstance(parameter.start, eqx.Module):
        return _network(parameter)
    start, constraint = np.asarray(parameter.start), _constraint_of(parameter)
    size = 1.0
    if not isinstance(constraint, Interval):
        size = parameter.scale or float(np.abs(start).max()) or 1.0
    held, of_data = Held(np.ones(start.shape, bool), np.zeros(start.shape)), parameter.unit or (lambda _: 1.0)

    def unit(data_scale: DataScale) -> Any:
        return size * of_data(data_scale)

    def scattered(guess: Guess, _: Params) -> Any:
        u = constraint.inverse(start / size, held) + guess.jitter(0.3, start.shape)
        return unit(guess.data_scale) * constraint.forward(u, held)

    origin = (lambda data_scale, _: start * of_data(data_scale)) if isinstance(constraint, Real) else None
    measure = _Size(size) if parameter.unit is None and not isinstance(constraint, Interval) else unit
    return Declaration(parameter.name, start.shape, _numbered(start.shape), scattered, constraint, measure, origin)


def for_each_regime(parameter: Parameter, regimes: int) -> Declared:
    """A parameter that switches: it gains a first axis of regimes, each of which starts near `parameter.start`."""
    if isinstance(parameter.start, eqx.Module):
        raise ValueError(
            f"{parameter.name!r} is a module, which has no axis of regimes; give it an output for each regime, or "
            "declare one module for each"
        )
    start = np.broadcast_to(parameter.start, (regimes, *np.shape(parameter.start)))
    declaration = _declaration(dataclasses.replace(parameter, start=start))
    return dataclasses.replace(declaration, axes=("regime", *declaration.axes[1:]))


def declarations_of(part: object, declared: Any) -> tuple[Declaration, ...]:
    """What a part's `declare` returned, in the one form that the library uses."""
    found = tuple(declared) if isinstance(declared, Iterable) else (None,)
    if not all(isinstance(each, Parameter | Declaration) for each in found):
        raise TypeError(
            f"{type(part).__name__}.declare must return a flat list of Parameter objects and the results of helpers "
            f"such as declare_scale, as in [*declare_mean(...), Parameter(...)], not {declared!r:.60}"
        )
    return tuple(_declaration(each) if isinstance(each, Parameter) else each for each in found)
