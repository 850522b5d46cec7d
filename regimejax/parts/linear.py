"""The mean that is linear in x and in lags, with coefficients that switch, and the scale that goes with it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax.numerics.arrays import namespace
from regimejax.parameters.constraints import Positive
from regimejax.parameters.declaration import Axis, Declaration, Params, meaning
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parts.data import Dims
from regimejax.parts.parameter import Declared
from regimejax.parts.rows import Rows


@dataclasses.dataclass(frozen=True)
class LinearMean:
    """intercept + coef x + ar lags in each regime, as far as those terms exist."""

    regimes: int
    series: int
    columns: int
    lags: int
    intercept: bool = True

    @classmethod
    def of(cls, rows: Rows, regimes: int | None = None, intercept: bool = True) -> "LinearMean":
        series = len(rows.seen)
        lags = (len(rows.regressors) - rows.columns) // series
        return cls(regimes or rows.regimes, series, rows.columns, lags, intercept)

    def without_lags(self) -> "LinearMean":
        return dataclasses.replace(self, lags=0)

    def slopes(self, params: Params) -> Float[Any, "K N r"]:
        """`coef` and `ar` side by side, in the order of the regressors."""
        xp, regimes, series = namespace(params), self.regimes, self.series
        blocks = [xp.zeros((regimes, series, 0))]
        if self.columns:
            blocks.append(params["coef"].reshape(regimes, series, -1))
        if self.lags:
            by_lag = params["ar"].reshape(regimes, -1, series, series)
            blocks.append(xp.swapaxes(by_lag, 1, 2).reshape(regimes, series, -1))
        return xp.concatenate(blocks, axis=-1)

    def split(self, slopes: Float[Any, "K N r"]) -> Params:
        """The inverse of `slopes`, in the shapes of several series."""
        found = {}
        if self.columns:
            found["coef"] = slopes[..., : self.columns]
        if self.lags:
            by_series = slopes[..., self.columns :].reshape(self.regimes, self.series, -1, self.series)
            found["ar"] = namespace(slopes).swapaxes(by_series, 1, 2)
        return found

    def __call__(self, params: Params, regressors: Float[Array, "r T"]) -> Float[Array, "K N T"]:
        mean = jnp.zeros((self.regimes, self.series, regressors.shape[1]))
        if self.intercept:
            mean = mean + params["intercept"].reshape(self.regimes, self.series, 1)
        if len(regressors):
            mean = mean + self.slopes(params) @ regressors
        return mean

    def declare(self, single: bool, mean_form: bool = False) -> list[Declaration]:
        """A `single` series has no axes for y. In the `mean_form` the intercept is the level of y, lags apart."""
        regimes, series = self.regimes, self.series
        own: tuple[int, ...] = () if single else (series,)
        y_axis: tuple[Axis, ...] = () if single else ("y",)
        beside_level = self.without_lags() if mean_form else self

        def level_origin(data_scale: DataScale, params: Params) -> Any:
            centres = namespace(data_scale).concatenate([data_scale.x_mean, *[data_scale.y_mean] * beside_level.lags])
            return (data_scale.y_mean - (beside_level.slopes(params) * centres).sum(-1)).reshape(regimes, *own)

        def level_start(guess: Guess, params: Params) -> Any:
            return guess.levels(beside_level.slopes(params)).reshape(regimes, *own)

        def held_levels(guess: Guess) -> Any:
            """The intercepts that cannot adjust to the slopes, so that the slopes must adjust to them."""
            levels = np.full((regimes, series), np.nan)
            if not self.intercept or (mean_form and self.lags):
                return levels
            if "intercept" in guess.tied:
                levels[:] = guess.pooled.intercept
            fixed = guess.fixed.get("intercept", levels).reshape(levels.shape)
            return np.where(np.isnan(fixed), levels, fixed)

        def slope(name: str, shape: tuple[int, ...], axes: tuple[Axis, ...], unit: Callable) -> Declaration:
            return Declaration(
                name,
                (regimes, *shape),
                ("regime", *axes),
                lambda guess, _: self.split(guess.slopes(held_levels(guess)))[name].reshape(regimes, *shape),
                unit=lambda data_scale: unit(data_scale).reshape(shape),
                role="slope",
            )

        declarations = []
        if self.intercept:
            declarations.append(
                Declaration(
                    "intercept",
                    (regimes, *own),
                    ("regime", *y_axis),
                    level_start,
                    unit=lambda data_scale: data_scale.noise,
                    origin=level_origin,
                    role="level",
                )
            )
        if self.columns:
            shape, axes = (*own, self.columns), (*y_axis, "x")
            declarations.append(
                slope("coef", shape, axes, lambda data_scale: data_scale.noise[:, None] / data_scale.x_scale)
            )
        # With lags, the level of y and the constant of its autoregression are different numbers.
        forms = ["of the mean", "of the autoregression"]
        if self.lags:
            forms = forms[:1] if mean_form else forms[1:]
        declarations = meaning(declarations, *forms)
        if self.lags:
            shape, axes = (self.lags, *own, *own), ("lag", *y_axis, *y_axis)
            declarations.append(
                slope("ar", shape, axes, lambda data_scale: data_scale.noise[:, None] / data_scale.lag_scale[:, None])
            )
        return declarations


def declare_mean(dims: Dims, regimes: int, lags: int = 0) -> list[Declared]:
    """The parameters of one series' `linear_mean`: `intercept`, `coef` if there is an x, and `ar` if there are lags.

    They start from the data, and are searched in its units.
    """
    return list(LinearMean(regimes, 1, dims.x, lags).declare(single=True))


def linear_mean(params: Params, rows: Rows) -> Float[Array, "K T"]:
    """intercept + coef . x_t + ar . (y_{t-1}, ...) in each regime, for one series."""
    return LinearMean.of(rows)(params, rows.regressors)[:, 0]


def scale_declaration(name: str, regimes: int) -> Declaration:
    return Declaration(
        name,
        (regimes,),
        ("regime",),
        lambda guess, _: np.sqrt(guess.covariances[:, 0, 0]),
        Positive(),
        unit=lambda data_scale: data_scale.noise,
        collapses=True,
        role="scale",
    )


def declare_scale(name: str, regimes: int) -> Declared:
    """A positive scale of one series for each regime, in the data's units. A fit warns if it collapses to zero."""
    return scale_declaration(name, regimes)
