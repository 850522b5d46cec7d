"""Kim's (1993) regression with random-walk coefficients and a switching error variance."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from regimejax.models.observations.systems.starts import Start, initial_of, start_setting
from regimejax.models.settings import INTERCEPT
from regimejax.numerics.arrays import namespace
from regimejax.parameters.constraints import Positive
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parts.capabilities.common import Nested, Nesting
from regimejax.parts.capabilities.observation import Exchangeable
from regimejax.parts.catalogue import offered
from regimejax.parts.checks import flag
from regimejax.parts.data import Dims
from regimejax.parts.linear import scale_declaration
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.rows import Rows
from regimejax.parts.state_space import Initial, LinearSystem, System
from regimejax.parts.structure import setting

_TYPICAL_DRIFT = 0.1  # a period, beside the error


@offered("drifting")
class DriftingRegression(LinearSystem, Exchangeable, Nesting):
    """y_t = coef_t . (1, x_t) + sigma e_t, where `sigma` switches and each coefficient is a random walk.

    `drift` has the standard deviations of their steps, and a fit has the path `coef`. Fix a drift at zero to hold that
    coefficient constant.

    Args:
        intercept: Whether there is an intercept.
        start: "diffuse" knows nothing of the first coefficients, and leaves unscored the rows that go to learn them.
            A pair (mean, covariance) gives their law before row 0.
    """

    intercept: bool = setting(True, flag, "intercept", flag=INTERCEPT)
    start: Start = start_setting("diffuse")

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(intercept=self.intercept, linear=True)

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declaration]:
        if not (size := self.intercept + dims.x):
            raise ValueError("DriftingRegression has no coefficient to drift; pass x, or keep the intercept")

        def unit(data_scale: DataScale) -> Any:
            xp = namespace(data_scale)
            sizes = xp.concatenate([np.ones(int(self.intercept)), xp.hypot(data_scale.x_scale, data_scale.x_mean)])
            return _TYPICAL_DRIFT * data_scale.noise / sizes

        def start(guess: Guess, _: Params) -> Any:
            return unit(guess.data_scale) * np.exp(guess.jitter(1.0, (size,)))

        constraint = Positive(floor=1e-7, knee=1.0, allows_zero=True, is_deviation=True)
        drift = Declaration("drift", (size,), ("regressor",), start, constraint, unit, presets=8, heavy_tailed=True)
        # While anything drifts the likelihood stays finite as a sigma vanishes, so its coordinate is linear near zero.
        sigma, scale = scale_declaration("sigma", regimes), Positive(knee=0.01, is_deviation=True)
        return [dataclasses.replace(sigma, constraint=scale, collapses_with="drift", heavy_tailed=True), drift]

    def initial(self, dims: Dims) -> Initial:
        return initial_of(self.start, self.intercept + dims.x)

    def paths(self, dims: Dims) -> dict[str, int | slice]:
        return {"coef": slice(None)}

    def matrices(self, params: Params, rows: Rows) -> System:
        regressors = jnp.concatenate([jnp.ones((int(self.intercept), rows.length)), rows.regressors])
        common = (jnp.zeros(len(regressors)), jnp.eye(len(regressors)), jnp.diag(params["drift"] ** 2), jnp.zeros(1))
        constant, dynamics, shocks, level = (each[None, ..., None] for each in common)
        return System(constant, dynamics, shocks, level, regressors[None, None], params["sigma"][:, None, None] ** 2)

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"]:
        return params["sigma"]

    def nested(self, dims: Dims) -> list[Nested]:
        return [Nested("constant coefficients", {"drift": 0.0})]
