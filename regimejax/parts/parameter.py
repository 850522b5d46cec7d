"""Parameters as users declare them."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from regimejax.parameters.constraints import Constraint, Held, Interval, Positive, Real
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess

_NAMED: dict[str, Constraint] = {
    "real": Real(),
    "positive": Positive(),
    "probability": Interval(0.0, 1.0),
    "correlation": Interval(-1.0, 1.0, inset=5e-4, closed=False),
}


def _frozen(values: Any) -> Any:
    return tuple(map(_frozen, values)) if isinstance(values, list) else values


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A parameter of a `CustomObservation`, a `CustomTransition` or a part of your own.

    Args:
        name: Its key in `params`.
        start: A plausible value, which also gives the shape. Further starts are scattered around it.
        constraint: "real", "positive", "probability", "correlation", or a pair (low, high).
        scale: The size of a large change in a real parameter. It sets the scatter of the starts and the width
            of the default prior. The default is the largest absolute starting value, or one if that is zero.
    """

    name: str
    start: Any
    constraint: str | tuple[float, float] = "real"
    scale: float | None = None

    def __post_init__(self) -> None:
        start = np.asarray(self.start, dtype=float)
        object.__setattr__(self, "start", _frozen(start.tolist()))
        object.__setattr__(self, "constraint", _frozen(self.constraint))
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"a parameter's name must be text, not {self.name!r}")
        if problem := _constraint_of(self).problem(start):
            raise ValueError(f"the start of {self.name!r} {problem}")
        if not np.isfinite(start).all():
            raise ValueError(f"the start of {self.name!r} must be finite")
        if self.scale is not None and not self.scale > 0:
            raise ValueError(f"the scale of {self.name!r} must be positive")


Declared = Parameter | Declaration
"""What a part's `declare` returns: a `Parameter`, or the result of a helper such as `for_each_regime`."""


def _constraint_of(parameter: Parameter) -> Constraint:
    match parameter.constraint:
        case str(name) if name in _NAMED:
            return _NAMED[name]
        case (low, high) if np.isfinite([low, high]).all() and low < high:
            return Interval(float(low), float(high), inset=1e-6 * (high - low))
    raise ValueError(f"constraint must be one of {list(_NAMED)} or a finite (low, high), not {parameter.constraint!r}")


def _declaration(parameter: Parameter) -> Declaration:
    start, constraint = np.asarray(parameter.start), _constraint_of(parameter)
    unit = 1.0
    if not isinstance(constraint, Interval):
        unit = parameter.scale or float(np.abs(start).max()) or 1.0
    held = Held(np.ones(start.shape, bool), np.zeros(start.shape))

    def scattered(guess: Guess, _: Params) -> Any:
        u = constraint.inverse(start / unit, held) + guess.jitter(0.3, start.shape)
        return unit * constraint.forward(u, held)

    axes = tuple(tuple(map(str, range(size))) for size in start.shape)
    origin = (lambda *_: start) if isinstance(constraint, Real) else None
    return Declaration(parameter.name, start.shape, axes, scattered, constraint, lambda _: unit, origin)


def for_each_regime(parameter: Parameter, regimes: int) -> Declared:
    """A parameter that switches: it gains a first axis of regimes, each of which starts near `parameter.start`."""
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
