"""A mean that is linear in x on the log or logit scale: its parameters, their units and their starts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from regimejax.numerics.arrays import namespace
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parts.rows import Rows

_STEEPEST = 0.5  # the most that a start lets a regressor move the index, for each of its standard deviations


class Link(NamedTuple):
    is_logit: bool
    exposure: Any = None
    """The position of a column of x that enters as its logarithm, with a coefficient of one."""

    def linear(self, params: Params, rows: Rows) -> Float[Array, "K T"]:
        return self.index_at(params, rows.x)

    def index_at(self, params: Params, x: Float[Any, "p T"]) -> Float[Any, "K T"]:
        xp = namespace(params, x)
        index = params["intercept"][:, None] + xp.zeros(x.shape[1])
        if not len(x):
            return index
        if self.exposure is not None:
            x = xp.where(np.arange(len(x))[:, None] == self.exposure, xp.log(x[self.exposure]), x)
        return index + params["coef"] @ x

    def _of(self, mean: Any) -> Any:
        """The index at a mean, which is kept inside its range."""
        xp = namespace(mean)
        if not self.is_logit:
            return xp.log(xp.where(mean > 0, mean, 1.0))
        chance = xp.clip(xp.where(mean > 0, mean, 0.5), 1e-3, 1 - 1e-3)
        return xp.log(chance / (1 - chance))

    def _unit(self, data_scale: DataScale) -> Any:
        """About what moves the mean by y's own noise."""
        xp = namespace(data_scale)
        return (
            1.0
            if self.is_logit
            else xp.minimum(data_scale.noise / xp.where(data_scale.y_mean > 0, data_scale.y_mean, 1.0), 1.0)
        )

    def _at_centre(self, data_scale: DataScale, params: Params) -> Any:
        """What x adds to the index at its means."""
        xp, centres = namespace(data_scale, params), data_scale.x_mean
        if self.exposure is not None:
            own = np.arange(len(centres)) == self.exposure
            centres = xp.where(own, xp.log(xp.where(centres > 0, centres, 1.0)), centres)
        return (params["coef"] * centres).sum(1) if len(centres) else 0.0

    def declare(self, regimes: int, columns: int) -> list[Declaration]:
        if self.exposure is not None and self.exposure not in range(columns):
            raise ValueError(
                f"exposure names {self.exposure!r}, which x does not have; pass it as a column of x, and give its "
                "position, or in fit() its name"
            )

        def level(guess: Guess, params: Params) -> Any:
            """Each group of rows has its own mean, drawn a little toward that of all."""
            weights, overall = guess.weights * guess.design.usable[:, 0], guess.data_scale.y_mean
            means = 0.8 * (weights @ guess.design.y[:, 0]) / weights.sum(1) + 0.2 * overall
            return self._of(means) - self._at_centre(guess.data_scale, params)

        def slopes(guess: Guess, _: Params) -> Any:
            mean, steepest = guess.data_scale.y_mean, _STEEPEST / guess.data_scale.x_scale
            linear = guess.slopes(np.full((regimes, 1), np.nan))[:, 0]
            return np.clip(linear / (mean * (1 - mean) if self.is_logit else mean), -steepest, steepest)

        def origin(data_scale: DataScale, params: Params) -> Any:
            return self._of(data_scale.y_mean) - self._at_centre(data_scale, params)

        found = [Declaration("intercept", (regimes,), ("regime",), level, unit=self._unit, origin=origin, role="level")]
        if not columns:
            return found
        pinned = None
        if self.exposure is not None:
            pinned = np.where(np.arange(columns) == self.exposure, 1.0, np.full((regimes, 1), np.nan))

        def unit(data_scale: DataScale) -> Any:
            return self._unit(data_scale) / data_scale.x_scale

        shape, axes = (regimes, columns), ("regime", "x")
        return [*found, Declaration("coef", shape, axes, slopes, unit=unit, pinned=pinned, role="slope")]


LOG, LOGIT = Link(is_logit=False), Link(is_logit=True)
