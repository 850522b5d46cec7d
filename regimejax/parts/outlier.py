"""A scale that jumps at a date and then fades (Lenza and Primiceri, 2022)."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax.parameters.constraints import Interval, Ratio
from regimejax.parameters.declaration import Axis, Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parts.catalogue import Flag
from regimejax.parts.data import Data
from regimejax.parts.structure import setting

Outlier = str | int | None

NEVER = -1e9
"""The `since` of a sample that the date lies far beyond."""
DECAY = "outlier_decay"
NO_JUMP = {"outlier_size": 1.0, "error_outlier_size": 1.0, DECAY: 0.0}

_FLAG = Flag("the date at which the errors' scale jumps, and then fades", type=str, metavar="DATE")
_SIZES, _DECAYS = (15.0, 15.0, 5.0, 40.0), (0.3, 0.7, 0.85, 0.1)


def _as_outlier(value: Any) -> Outlier:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if hasattr(value, "year") or isinstance(value, np.datetime64):
        return str(value)
    raise ValueError(f'outlier must be one date, such as "2020Q2", or the number of a row, not {value!r:.60}')


def outlier_setting() -> Any:
    return setting(None, _as_outlier, flag=_FLAG, optional=True)


def declare_size(name: str, shape: tuple[int, ...] = (), axes: tuple[Axis, ...] = ()) -> Declaration:
    def start(guess: Guess, _: Params) -> Any:
        return 1 + _SIZES[guess.number % 4] * np.exp(guess.jitter(0.3, shape))

    return Declaration(name, shape, axes, start, Ratio(5.0, 2e3, above=1.0, closed=True), neutral=1.0, presets=4)


def declare_outlier(outlier: Outlier) -> list[Declaration]:
    if outlier is None:
        return []
    decay = Declaration(DECAY, (), (), lambda guess, _: _DECAYS[guess.number % 4], Interval(0.0, 0.999))
    return [declare_size("outlier_size"), decay]


def since_of(outlier: str | int, data: Data) -> Float[Any, " T"]:
    """How many rows after the outlier each row lies."""
    if data.since is not None:
        return data.since
    if isinstance(outlier, str):
        raise ValueError(
            f"outlier={outlier!r} is a date, but this call sees no dates; give the model the number of that row, "
            "counted from zero, or use fit() or evaluate() on a dated y"
        )
    return (np.arange(data.length) if data.position is None else data.position) - float(outlier)


def first_since(outlier: Outlier, data: Data) -> Float[Any, ""] | None:
    return None if outlier is None else since_of(outlier, data)[0]


def fading_scale(params: Params, since: Float[Array, " T"] | None, size: str = "outlier_size") -> Any:
    """What multiplies a standard deviation in each row, with time last. Without an outlier it is one."""
    if since is None:
        return 1.0
    decay = params[DECAY]
    # The first two powers are written out, so that a decay of zero has its derivatives.
    later = jnp.exp(jnp.maximum(since, 2.0) * jnp.log(decay + 1e-30))
    left = jnp.where(since < 1, 1.0 * (since == 0), jnp.where(since == 1, decay, later))
    return 1 + (params[size][..., None] - 1) * left
