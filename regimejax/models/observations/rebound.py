"""Growth that bounces back after a recession (Kim, Morley and Piger, 2005)."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from regimejax.numerics.chains import widen
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parts.capabilities.common import Nested

WITHOUT = Nested("no rebound", {"rebound": 0.0})


def declare(regimes: int, lags: int) -> Declaration:
    """The same number in every regime would only shift the intercept, so the last regime's is zero."""

    def start(guess: Guess, _: Params) -> Any:
        return guess.jitter(0.5 / lags, (regimes,)) * guess.data_scale.noise

    pinned = np.append(np.full(regimes - 1, np.nan), 0.0)
    return Declaration(
        "rebound", (regimes,), ("regime",), start, unit=lambda data: data.noise / lags**0.5, pinned=pinned, role="slope"
    )


def added(params: Params, lags: int, mean: Float[Array, "K T"]) -> Float[Array, "H T"]:
    """Each regime's mean, with the rebound of each history of so many earlier regimes."""
    if not lags:
        return mean
    regimes, each = len(mean), params["rebound"][:, None]
    return widen(mean, regimes, 0, lags + 1) + sum(widen(each, regimes, lag + 1, lags + 1) for lag in range(lags))


def normalised(params: Params, lags: int) -> Params:
    """The last entry is set and not subtracted, since it is zero even where the others are unknown."""
    last = params["rebound"][-1]
    rebound = np.append(params["rebound"][:-1] - last, 0.0)
    return params | {"rebound": rebound, "intercept": params["intercept"] + lags * last}
