"""The observation of a `ShockDrivenSystem`, over the K^N joint regimes of its series."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax.models.observations import autoregression
from regimejax.models.sharing import Shared, share
from regimejax.numerics.arrays import lookup
from regimejax.numerics.chains import histories, joint_names
from regimejax.numerics.matrices import cholesky, whiten
from regimejax.numerics.special import log_normal_pdf
from regimejax.parameters.constraints import Positive
from regimejax.parameters.declaration import Axis, Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parameters.joint import Covariance
from regimejax.parts.capabilities.observation import Autoregressive, SeveralSeries
from regimejax.parts.data import Dims
from regimejax.parts.joint import JointObservation
from regimejax.parts.linear import LinearMean
from regimejax.parts.location import Located
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.rows import Rows
from regimejax.parts.structure import setting


def declare_correlation(name: str, leading: tuple[Axis, ...], series: int, start: Any) -> Declaration:
    shape = (*map(len, leading), series, series)
    pinned = np.broadcast_to(np.where(np.eye(series), 1.0, np.nan), shape)
    return Declaration(name, shape, (*leading, "y", "y"), start, Covariance(correlation=True), pinned=pinned)


class SystemObservation(JointObservation, SeveralSeries, Autoregressive):
    """Each series has the mean and scale of its own regime, and the shocks are correlated."""

    each: int = setting()
    count: int = setting()
    lags: int = setting()
    shared: Shared = setting()
    switching_correlation: bool = setting()

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(lags=self.lags, linear=True, shocks=self.count)

    @property
    def has_common_factor(self) -> bool:
        return not self.switching_correlation

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declaration]:
        def sigma(guess: Guess, _: Params) -> Any:
            return np.sqrt(np.diagonal(guess.covariances, axis1=1, axis2=2))

        def correlation(guess: Guess, _: Params) -> Any:
            products = guess.covariances.mean(0)
            return products / np.sqrt(np.outer(np.diag(products), np.diag(products)))

        scales = Declaration(
            "sigma",
            (self.each, dims.y),
            ("regime", "y"),
            sigma,
            Positive(),
            lambda b: b.noise,
            collapses=True,
            role="scale",
        )
        mean = LinearMean(self.each, dims.y, dims.x, self.lags).declare(single=False)
        own = share([*mean, scales], self.shared, dims)
        if dims.y == 1:
            return own
        leading = (joint_names([self.each] * dims.y),) if self.switching_correlation else ()
        return (*own, declare_correlation("correlation", leading, dims.y, correlation))

    def factors(self, params: Params) -> Float[Array, "N N #K 1"]:
        matrices = params["correlation"] if self.count > 1 else jnp.ones((1, 1))
        return cholesky(jnp.moveaxis(matrices.reshape(-1, self.count, self.count), 0, -1))[..., None]

    def density(self, params: Params, rows: Rows) -> Located:
        table = histories(self.each, self.count)
        mean, scale = (
            jnp.stack([lookup(values[:, n], table[n]) for n in range(self.count)], axis=1)
            for values in (LinearMean.of(rows, self.each)(params, rows.regressors), params["sigma"][..., None])
        )
        factor = self.factors(params)
        shocks = whiten(factor, jnp.swapaxes(rows.residuals(mean) / scale, 0, 1))
        log = log_normal_pdf(shocks).sum(0) - jnp.log(scale).sum(1) - jnp.log(jnp.diagonal(factor)).sum(-1)
        return Located(log, mean=mean, scale=scale, shock=shocks, shock_variance=1.0 - rows.seen[:1])

    def emit(self, params: Params, density: Located, noise: Float[Array, "n T"]) -> Float[Array, "H N T"]:
        correlated = jnp.swapaxes((self.factors(params) * noise[:, None]).sum(1), 0, 1)
        return density.mean + density.scale * correlated

    def series(self, params: Params, columns: int) -> int:
        return self.count

    def resting_level(self, params: Params) -> Float[Array, "*N"]:
        return autoregression.resting_level(params, self.count)

    def dynamics(
        self, params: Params, orthogonal: bool
    ) -> tuple[Float[np.ndarray, "K L N N"], Float[np.ndarray, "K N N"]] | None:
        """Only a lone series has a system of lags for each of its regimes."""
        if self.count > 1 or not self.lags:
            return None
        sigma = params["sigma"][..., None]
        return params["ar"], sigma if orthogonal else np.ones_like(sigma)
