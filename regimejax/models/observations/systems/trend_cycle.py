"""Lam's (1990) trend with a switching drift, plus an autoregressive cycle."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from regimejax.models.settings import MAX_LAGS, refuse_x
from regimejax.numerics.stationary import companion
from regimejax.parameters.constraints import Positive
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parameters.stable import Partials
from regimejax.parts.capabilities.observation import Exchangeable
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import whole_number
from regimejax.parts.data import Dims
from regimejax.parts.linear import LinearMean
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.rows import Rows
from regimejax.parts.state_space import LinearSystem, Shocked, System
from regimejax.parts.structure import setting


@offered("trend-cycle")
class TrendCycle(LinearSystem, Shocked, Exchangeable):
    """y_t = intercept + c_t - c_{t-1}, where y is a growth rate and only the trend's drift, `intercept`, switches.

    The path `cycle` is c, a stationary autoregression with the coefficients `cycle_ar` and shocks of size `sigma`.
    `LatentFactor` and `ShockDriven` respond to those shocks.

    Args:
        cycle_lags: The order of that autoregression.
    """

    cycle_lags: int = setting(2, whole_number, "cycle_lags", 1, MAX_LAGS, flag=Flag("the cycle's order", metavar="N"))

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(linear=True, shades_first=True, remembers_regimes=True)

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declaration]:
        refuse_x(self, dims)

        def ar(guess: Guess, _: Params) -> Any:
            """A cycle with one persistent root, and one that is less so."""
            roots = np.tanh(np.array([1.2, 0.4]) + guess.jitter(0.4, (2,)))[: self.cycle_lags]
            return np.pad(-np.poly(roots)[1:], (0, self.cycle_lags - len(roots)))

        def sigma(guess: Guess, _: Params) -> Any:
            return np.sqrt(guess.covariances.mean())

        return [
            *LinearMean(regimes, 1, 0, 0).declare(single=True),
            Declaration("cycle_ar", (self.cycle_lags,), ("lag",), ar, Partials(), spread=1.0, presets=12),
            Declaration("sigma", (), (), sigma, Positive(), lambda b: b.noise[0], collapses=True),
        ]

    def paths(self, dims: Dims) -> dict[str, int | slice]:
        return {"cycle": 0}

    def matrices(self, params: Params, rows: Rows) -> System:
        eye = np.eye(max(self.cycle_lags, 2))
        common = (0 * eye[0], companion(params["cycle_ar"], len(eye)), params["sigma"] ** 2 * np.diag(eye[0]))
        constant, dynamics, shocks, loadings = (jnp.asarray(a)[None, ..., None] for a in (*common, eye[:1] - eye[1:2]))
        return System(constant, dynamics, shocks, params["intercept"][:, None, None], loadings, jnp.zeros((1, 1, 1)))

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"]:
        return np.ones(len(params["intercept"]))
