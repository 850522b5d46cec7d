"""Nelson's recursion in the logarithm of the variance."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax._warnings import Diagnostic
from regimejax.models.volatility.recursion import Recursion, Start, start_setting
from regimejax.numerics.arrays import namespace
from regimejax.parameters.constraints import Interval
from regimejax.parameters.declaration import Declaration, Params, meaning
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parts.catalogue import offered
from regimejax.parts.errors import ErrorLaw, Errors
from regimejax.parts.volatility import News

_UNIT = 0.2
_FURTHEST = 300.0  # a log variance beyond this gives its regime no weight, and would overflow


@offered("egarch")
class EGARCH(Recursion):
    """log h_t = omega + alpha (|z_{t-1}| - E|z|) + gamma z_{t-1} + beta log h_{t-1} in each regime.

    z is the regime's own residual over its own standard deviation. A negative `gamma` is leverage.

    Args:
        start: As in `GARCH`.
    """

    start: Start = start_setting()

    @property
    def has_corners(self) -> bool:
        return True

    def declare(self, regimes: int, law: ErrorLaw) -> Sequence[Declaration]:
        def alpha(guess: Guess, _: Params) -> Any:
            return 0.15 * np.exp(guess.jitter(0.4, (regimes, 1)))

        def gamma(guess: Guess, _: Params) -> Any:
            return guess.jitter(0.05, (regimes,))

        def beta(guess: Guess, _: Params) -> Any:
            return 1 - np.minimum(0.05 * np.exp(guess.jitter(1.0, (regimes,))), 0.8)

        def omega(guess: Guess, params: Params) -> Any:
            return (1 - params["beta"]) * np.log(guess.covariances[:, 0, 0])

        def origin(data_scale: DataScale, params: Params) -> Any:
            return (1 - params["beta"]) * 2 * namespace(data_scale).log(data_scale.noise)

        memory = Interval(-1.0, 1.0) if self.start == "sample" else Interval(-1.0, 1.0, inset=1e-5, closed=False)
        found = [
            Declaration("alpha", (regimes, 1), ("regime", "lag"), alpha, unit=lambda _: _UNIT),
            Declaration("gamma", (regimes,), ("regime",), gamma, unit=lambda _: _UNIT),
            Declaration("beta", (regimes,), ("regime",), beta, memory),
            Declaration("omega", (regimes,), ("regime",), omega, unit=lambda _: _UNIT, origin=origin),
        ]
        return meaning(found, "of the log variance")

    def constants(self, errors: Errors) -> Params:
        return {"mean size": -2 * errors.downside()[0]}

    def _level_of(self, variance: Float[Any, "..."]) -> Float[Any, "..."]:
        return namespace(variance).log(variance)

    def _variance_of(self, level: Float[Any, "..."]) -> Float[Any, "..."]:
        return namespace(level).exp(namespace(level).clip(level, -_FURTHEST, _FURTHEST))

    def _impact(self, params: Params, level: Float[Array, " K"], news: News) -> Float[Array, "K q"]:
        z = news.residual * self._variance_of(-0.5 * level)
        return (params["alpha"][:, 0] * (jnp.abs(z) - params["mean size"]) + params["gamma"] * z)[:, None]

    def _mean_impact(self, params: Params) -> Float[Any, "K q"]:
        return np.zeros(params["alpha"].shape)

    def _swing(self, params: Params) -> Float[np.ndarray, "K q"]:
        return np.hypot(0.6 * params["alpha"], params["gamma"][:, None])

    def later_df(self, params: Params, errors: Errors) -> float:
        """A variance that is exponential in an error has no moments, unless the error's tails are thin."""
        xp = namespace(params)
        responds = xp.any(params["alpha"][..., 0] + abs(params["gamma"]) > 0)
        has_none = responds & xp.logical_not(errors.law.has_exponential_moments(errors.shape))
        return xp.where(has_none, 0.0, super().later_df(params, errors))

    def doubts(self, params: Params) -> list[str]:
        found = super().doubts(params)
        if (params["alpha"] < 0).any():
            text = (
                "a negative alpha lets EGARCH's variance feed on its own errors, so it may never forget its start "
                "and the likelihood is erratic; use bounds={'alpha': (0, nan)}, or GJR()"
            )
            found.append(Diagnostic("negative_alpha", text))
        return found
