"""A vector autoregression whose coefficients and covariance switch."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from regimejax.models.observations import autoregression, elliptical
from regimejax.models.settings import lags_setting
from regimejax.models.sharing import Shared, share, shared_setting
from regimejax.numerics.ahead import Ahead
from regimejax.numerics.matrices import standardised
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.joint import Covariance
from regimejax.parts.capabilities.common import Nested, Nesting
from regimejax.parts.capabilities.observation import (
    Autoregressive,
    ClosedStep,
    ClosedSteps,
    Covariances,
    Elliptical,
    ExactCovariances,
    Exchangeable,
    HeavyTails,
    SeveralSeries,
)
from regimejax.parts.catalogue import offered
from regimejax.parts.data import Dims
from regimejax.parts.laws import StudentT
from regimejax.parts.linear import LinearMean
from regimejax.parts.location import Located, LocationScale
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.outlier import Outlier, declare_outlier, fading_scale, outlier_setting
from regimejax.parts.rows import Rows


def _scales(params: Params) -> Float[Array, "K N 1"]:
    return jnp.sqrt(jnp.diagonal(params["covariance"], axis1=1, axis2=2))[..., None]


@offered("var")
class VAR(
    LocationScale,
    SeveralSeries,
    Elliptical,
    elliptical.MissingCells,
    Exchangeable,
    Autoregressive,
    ExactCovariances,
    ClosedSteps,
    HeavyTails,
    Nesting,
):
    """y_t = intercept + coef x_t + ar_1 y_{t-1} + ... + e_t with e_t ~ N(0, covariance), all switching.

    `ar[k, l, i, j]` is the effect of series j at lag l + 1 on series i in regime k. A row with some series
    missing contributes the density of the rest.

    Args:
        lags: The order of the autoregression.
        shared: What does not switch, as in `Regression`.
        errors: "normal", or "t" with degrees of freedom `df`, in which one draw scales all the series. `covariance` is
            then the scale matrix, and the errors' own is df / (df - 2) times it.
        outlier: A date from which one fading factor multiplies all the errors, as in `Regression`.
    """

    lags: int = lags_setting(1)
    shared: Shared = shared_setting()
    errors: elliptical.JointErrors = elliptical.errors_setting(optional=True)
    outlier: Outlier = outlier_setting()

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(lags=self.lags, partial_rows=True, linear=True, outlier=self.outlier)

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declaration]:
        elliptical.check_series("a VAR", dims)
        covariance = Declaration(
            "covariance",
            (regimes, dims.y, dims.y),
            ("regime", "y", "y"),
            lambda guess, _: guess.covariances,
            Covariance(),
            unit=lambda data_scale: data_scale.noise[:, None] * data_scale.noise,
            collapses=True,
            meanings=(f"of {self.errors} errors",),
            to_deviation=self._inflation,
        )
        mean = LinearMean(regimes, dims.y, dims.x, self.lags).declare(single=False)
        tails = StudentT().declare(regimes, needs_variance=False) if self.errors == "t" else ()
        return share([*mean, covariance, *tails, *declare_outlier(self.outlier)], self.shared, dims)

    def _df(self, params: Params) -> elliptical.Degrees:
        return params["df"] if self.errors == "t" else None

    def _inflation(self, params: Params) -> Float[Any, "#K 1 1"]:
        """The errors' covariance over `covariance`. A `df` that `params` lacks has dropped out."""
        variance: Any = StudentT().variance(params) if self.errors == "t" and "df" in params else np.ones(1)
        return variance[:, None, None]

    def density(self, params: Params, rows: Rows) -> Located:
        mean, df = LinearMean.of(rows)(params, rows.regressors), self._df(params)
        factor = fading_scale(params, rows.since)
        log = elliptical.log_density(rows.residuals(mean) / factor, params["covariance"], rows, df)
        if self.outlier is not None:
            log -= rows.seen.sum(0) * jnp.log(factor)
        return Located(log, mean=mean, scale=_scales(params) * factor, errors=elliptical.marginal_errors(df))

    def correlations(self, params: Params) -> Float[Array, "H N N"]:
        return standardised(params["covariance"])[0]

    def noise(self, params: Params, key: PRNGKeyArray, dims: Dims, length: int) -> Float[Array, "n T"]:
        return elliptical.noise(key, dims.y, length, self._df(params))

    def emit(self, params: Params, density: Located, noise: Float[Array, "n T"]) -> Float[Array, "H N T"]:
        errors = elliptical.errors_from(noise, params["covariance"])
        return density.mean + (errors if self.outlier is None else errors * density.scale / _scales(params))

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
            factor = np.linalg.cholesky(covariance)
            return ar, factor * np.where(factor == 0, 0.0, np.sqrt(self._inflation(params)))
        return ar, np.broadcast_to(np.eye(autoregression.series_in(params)), covariance.shape)

    def forecast_covariances(
        self, params: Params, rows: Rows, ahead: Ahead, added: Float[Array, " T"] | None
    ) -> Covariances | None:
        def mean_at(regressors: Float[Array, "r T"]) -> Float[Array, "K N T"]:
            return LinearMean.of(rows)(params, regressors)

        if not self.lags:
            return None
        errors = params["covariance"], self._inflation(params)
        return autoregression.forecast_covariances(mean_at, params, errors, rows, ahead, added)

    def least_df(self, params: Params) -> float:
        return StudentT().least_df(params) if self.errors == "t" else math.inf

    def nested(self, dims: Dims) -> list[Nested]:
        return StudentT().nested(dims) if self.errors == "t" else []

    def closed_step(self, balanced: bool) -> ClosedStep | None:
        if not balanced or self.errors == "t" or self.outlier is not None or set(self.shared) - {"covariance"}:
            return None

        def step(params: Params, rows: Rows, weights: Float[Array, "K T"]) -> Params:
            mean, products, counts = autoregression.weighted_fits(params, rows, weights, True)
            pooled = jnp.broadcast_to(products.sum(0) / counts.sum(), products.shape)
            return mean | {"covariance": pooled if self.shared else products / counts[:, None, None]}

        return step
