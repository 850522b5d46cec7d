"""The parameters of a dynamic factor model, with starts from the series' first principal component."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from regimejax.parameters.constraints import Positive
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parameters.stable import Stable

_DEPTH = 2.0  # of the low regime, in the factor's shocks


def _correlations(guess: Guess) -> Float[np.ndarray, " N"]:
    """Each series' correlation with the first principal component, most of them positive."""
    values, seen = guess.pooled.residuals / guess.data_scale.noise, guess.design.usable
    roots, axes = np.linalg.eigh(values.T @ values / np.maximum(seen.T @ seen, 1.0))
    leading = np.clip(axes[:, -1] * np.sqrt(roots[-1]), -1.0, 1.0)
    return leading if leading.sum() > 0 else -leading


def factor_parameters(
    series: int,
    regimes: int,
    factor_lags: int,
    error_lags: int,
    loading_lags: int,
    levels: bool,
    is_quarterly: Bool[np.ndarray, " N"],
) -> list[Declaration]:
    def monthly(data_scale: DataScale) -> Any:
        """A quarter's growth varies about twice as much as a month's."""
        return data_scale.noise / (1 + is_quarterly)

    def loading(guess: Guess, _: Params) -> Any:
        return 0.65 * _correlations(guess) * monthly(guess.data_scale) * np.exp(guess.jitter(0.15, (series,)))

    def intercept(guess: Guess, _: Params) -> Any:
        # Every fourth guess tries a rare regime that is high.
        depth = _DEPTH * np.exp(guess.jitter(0.3)) * (-1 if guess.number % 4 == 3 else 1)
        steps = np.linspace(-1, 0, regimes) * depth * (regimes > 1)
        return steps if levels else steps - 0.2 * steps[0]

    def sigma(guess: Guess, _: Params) -> Any:
        return np.sqrt(1 - 0.7 * _correlations(guess) ** 2) * monthly(guess.data_scale)

    def small(*shape: int) -> Any:
        return lambda guess, _: guess.jitter(0.1 / shape[-1], shape)

    pinned = np.append(np.full(regimes - 1, np.nan), 0.0) if levels else None
    found = [
        Declaration("intercept", (regimes,), ("regime",), intercept, pinned=pinned, role="level"),
        Declaration("loading", (series,), ("y",), loading, unit=monthly, spread=1.0),
    ]
    if loading_lags:
        shape = (series, loading_lags)
        found.append(
            Declaration(
                "lag_loading", shape, ("y", "lag"), lambda *_: 0.0, unit=lambda b: monthly(b)[:, None], spread=1.0
            )
        )
    if levels:
        found.append(
            Declaration(
                "level",
                (series,),
                ("y",),
                lambda guess, _: guess.data_scale.y_mean,
                unit=lambda data_scale: data_scale.noise,
                origin=lambda data_scale, _: data_scale.y_mean,
            )
        )
    if factor_lags:
        found.append(Declaration("factor_ar", (factor_lags,), ("lag",), small(factor_lags), Stable(), spread=0.5))
    if error_lags:
        shape = (series, error_lags)
        found.append(Declaration("error_ar", shape, ("y", "lag"), small(*shape), Stable(), spread=0.8 / error_lags))
    # The likelihood stays finite as one series' sigma vanishes, so this coordinate is linear near zero.
    return [*found, Declaration("sigma", (series,), ("y",), sigma, Positive(knee=0.3, is_deviation=True), unit=monthly)]
