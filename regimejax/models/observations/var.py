"""A vector autoregression whose coefficients and covariance switch."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.models.observations import autoregression
from regimejax.models.settings import lags_setting
from regimejax.models.sharing import Shared, share, shared_setting
from regimejax.numerics.matrices import cholesky, whiten
from regimejax.numerics.special import LOG_ROOT_2PI
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.joint import Covariance
from regimejax.parts.capabilities.observation import (
    Autoregressive,
    ClosedStep,
    ClosedSteps,
    ExactForecasts,
    Exchangeable,
    Moments,
    SeveralSeries,
)
from regimejax.parts.catalogue import offered
from regimejax.parts.data import Dims
from regimejax.parts.linear import LinearMean
from regimejax.parts.location import Located, LocationScale
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.rows import Rows

MAX_SERIES = 30
_FEW_SERIES = 3


def _log_density(
    residuals: Float[Array, "K N T"], covariance: Float[Array, "K N N"], seen: Bool[Array, "N T"]
) -> Float[Array, "K T"]:
    """The normal density of the observed part of each row, less the constant."""

    def under(matrices: Float[Array, "N N K #T"]) -> Array:
        factor, size = cholesky(matrices), len(matrices)
        if factor.shape[-1] == 1 and size > _FEW_SERIES:  # one product then serves all the rows
            shocks = jnp.einsum("ikj,kjt->ikt", whiten(factor, jnp.eye(size)[:, None]), residuals)
        else:
            shocks = whiten(factor, jnp.swapaxes(residuals, 0, 1))
        return -0.5 * (shocks**2).sum(0) - jnp.log(jnp.diagonal(factor)).sum(-1)

    matrices = jnp.moveaxis(covariance, 0, -1)[..., None]

    @jax.checkpoint
    def by_row() -> Array:
        # An unobserved series is given a unit variance, no covariances and a zero residual.
        return under(jnp.where((seen[:, None] & seen)[:, :, None], matrices, np.eye(len(seen))[..., None, None]))

    ragged = (seen.any(0) & ~seen.all(0)).any()
    return lax.cond(ragged, by_row, lambda: under(matrices))


@offered("var")
class VAR(LocationScale, SeveralSeries, Exchangeable, Autoregressive, ExactForecasts, ClosedSteps):
    """y_t = intercept + coef x_t + ar_1 y_{t-1} + ... + e_t with e_t ~ N(0, covariance), all switching.

    `ar[k, l, i, j]` is the effect of series j at lag l + 1 on series i in regime k. A row with some series
    missing contributes the density of the rest.

    Args:
        lags: The order of the autoregression.
        shared: What does not switch, as in `Regression`.
    """

    lags: int = lags_setting(1)
    shared: Shared = shared_setting()

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(lags=self.lags, partial_rows=True, linear=True)

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declaration]:
        if dims.y > MAX_SERIES:
            raise ValueError(
                f"a VAR takes at most {MAX_SERIES} series, but y has {dims.y} columns; see FactorPanel, or "
                "if the columns are independent sequences, stack them and pass groups="
            )
        covariance = Declaration(
            "covariance",
            (regimes, dims.y, dims.y),
            ("regime", "y", "y"),
            lambda guess, _: guess.covariances,
            Covariance(),
            unit=lambda data_scale: data_scale.noise[:, None] * data_scale.noise,
            collapses=True,
        )
        mean = LinearMean(regimes, dims.y, dims.x, self.lags).declare(single=False)
        return share([*mean, covariance], self.shared, dims)

    def density(self, params: Params, rows: Rows) -> Located:
        mean = LinearMean.of(rows)(params, rows.regressors)
        log = _log_density(rows.residuals(mean), params["covariance"], rows.seen) - LOG_ROOT_2PI * rows.seen.sum(0)
        return Located(log, mean=mean, scale=jnp.sqrt(jnp.diagonal(params["covariance"], axis1=1, axis2=2))[..., None])

    def emit(self, params: Params, density: Located, noise: Float[Array, "n T"]) -> Float[Array, "H N T"]:
        factor = jnp.moveaxis(cholesky(jnp.moveaxis(params["covariance"], 0, -1)), -1, 0)
        return density.mean + factor @ noise

    def series(self, params: Params, columns: int) -> int:
        return autoregression.series_in(params)

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"]:
        # The generalised variance does not depend on the units of the series.
        return np.exp(np.linalg.slogdet(params["covariance"])[1] / (2 * autoregression.series_in(params)))

    def resting_level(self, params: Params) -> Float[Array, "*N"]:
        return autoregression.resting_level(params, autoregression.series_in(params))

    def dynamics(
        self, params: Params, orthogonal: bool
    ) -> tuple[Float[np.ndarray, "K L N N"], Float[np.ndarray, "K N N"]] | None:
        covariance = params["covariance"]
        ar = params["ar"] if self.lags else np.zeros((len(covariance), 0, *covariance.shape[1:]))
        if orthogonal:
            return ar, np.linalg.cholesky(covariance)
        return ar, np.broadcast_to(np.eye(autoregression.series_in(params)), covariance.shape)

    def forecast_moments(
        self, params: Params, rows: Rows, start: Float[Array, " S"], moves: Float[Array, "K S T"]
    ) -> Moments | None:
        def mean_at(regressors: Float[Array, "r T"]) -> Float[Array, "K N T"]:
            return LinearMean.of(rows)(params, regressors)

        return autoregression.forecast_moments(mean_at, params, params["covariance"], rows, start, moves)

    def closed_step(self, balanced: bool) -> ClosedStep | None:
        if not balanced or set(self.shared) - {"covariance"}:
            return None

        def step(params: Params, rows: Rows, weights: Float[Array, "K T"]) -> Params:
            mean, products, counts = autoregression.weighted_fits(params, rows, weights, True)
            pooled = jnp.broadcast_to(products.sum(0) / counts.sum(), products.shape)
            return mean | {"covariance": pooled if self.shared else products / counts[:, None, None]}

        return step
