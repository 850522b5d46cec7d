"""Volatilities of their own for several series, whose correlations switch (Pelletier, 2006)."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from regimejax.models.observations import correlation_starts, elliptical
from regimejax.models.volatility.garch import GARCH, GJR
from regimejax.models.volatility.recursion import linear_variances
from regimejax.numerics import logarithm
from regimejax.numerics.ahead import Ahead
from regimejax.parameters.constraints import DegreesOfFreedom, Positive
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.joint import Covariance
from regimejax.parts.capabilities.common import Nested, Nesting
from regimejax.parts.capabilities.observation import (
    Elliptical,
    Exchangeable,
    ForecastsAlongAnyChain,
    HeavyTails,
    Moments,
    Recursive,
    SeveralSeries,
)
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.data import Dims
from regimejax.parts.laws import NORMAL, StudentT
from regimejax.parts.location import Located, LocationScale
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.rows import Rows
from regimejax.parts.structure import setting

_MAX_SERIES = 60


def _as_volatility(value: Any) -> GARCH | GJR | None:
    if value not in (None, GARCH(), GJR()):
        raise ValueError(f"the volatility of Correlations must be GARCH(), GJR() or None, not {value!r}")
    return value


@offered("correlations")
class Correlations(
    LocationScale,
    SeveralSeries,
    Elliptical,
    elliptical.MissingCells,
    Recursive,
    Exchangeable,
    ForecastsAlongAnyChain,
    HeavyTails,
    Nesting,
):
    """y_it = intercept_i + sqrt(h_it) z_it, where only the `correlation` of z switches.

    z has unit variances. The regimes are in order of their mean correlation. A row with some series missing
    contributes the density of the rest.

    Args:
        volatility: `GARCH()` or `GJR()` gives each series' h a recursion of its own, which starts at its long-run
            level. None gives each a constant standard deviation `sigma`.
        errors: "normal", or "t" with one `df` above 2 for all series and regimes.
    """

    volatility: GARCH | GJR | None = setting(GARCH(), _as_volatility, without=Flag("no recursion", "constant_variance"))
    errors: elliptical.JointErrors = elliptical.errors_setting(optional=False)

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(recursive=self.volatility is not None, partial_rows=True, linear=True)

    def series(self, params: Params, columns: int) -> int:
        if np.ndim(params.get("intercept", 0.0)) != 1:
            raise ValueError("params['intercept'] must have one number for each series")
        return len(params["intercept"])

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declaration]:
        if dims.y < 2:
            raise ValueError("Correlations needs y with a column for each of several series; use Regression for one")
        if dims.x:
            raise ValueError("Correlations has constant means, and takes no x; use VAR(0), or fit it to residuals")
        elliptical.check_series("Correlations", dims, _MAX_SERIES)
        starts, shape = correlation_starts.Starts(self.volatility), (regimes, dims.y, dims.y)

        def own(name: str, **more: Any) -> Declaration:
            return Declaration(name, (dims.y,), ("y",), starts.of(name), unit=lambda scale: scale.noise, **more)

        found = [own("intercept", origin=lambda data_scale, _: data_scale.y_mean, role="level")]
        if self.volatility is None:
            found.append(own("sigma", constraint=Positive(), role="scale"))
        else:
            # The recursions are written for several regimes at once, and serve several series just as well.
            by_regime = self.volatility.declare(dims.y, NORMAL.law)
            found += [dataclasses.replace(d, shape=(dims.y,), axes=("y",), start=starts.of(d.name)) for d in by_regime]
        found.append(
            Declaration(
                "correlation",
                shape,
                ("regime", "y", "y"),
                starts.correlations,
                Covariance(correlation=True),
                pinned=np.broadcast_to(np.where(np.eye(dims.y), 1.0, np.nan), shape),
                collapses=True,
            )
        )
        if self.errors == "t":
            tails = DegreesOfFreedom(2.0, 2.05)
            found.append(Declaration("df", (), (), lambda guess, _: 8 * np.exp(guess.jitter(0.3)), tails))
        return found

    def _df(self, params: Params) -> elliptical.Degrees:
        return jnp.reshape(params["df"], 1) if self.errors == "t" else None

    def _of_recursion(self, params: Params) -> Params:
        assert self.volatility is not None
        return params | {"alpha": params["alpha"][:, None]} | self.volatility.constants(NORMAL)

    def start(self, params: Params) -> PyTree[Array]:
        if self.volatility is None:
            return None
        params = self._of_recursion(params)
        return self.volatility.at_rest(params, self.volatility.long_run_variance(params))

    def _variances(self, params: Params, rows: Rows) -> tuple[Float[Array, "N #T"], PyTree[Array]]:
        if self.volatility is None:
            return params["sigma"][:, None] ** 2, None
        residuals = rows.residuals(params["intercept"][:, None])
        found = linear_variances(self.volatility, self._of_recursion(params), rows, residuals)
        assert found is not None
        return found

    def density(self, params: Params, rows: Rows) -> Located:
        (variance, carry), df = self._variances(params, rows), self._df(params)
        square = variance if df is None else variance * (1 - 2 / df)
        residuals = rows.residuals(params["intercept"][:, None]) * lax.rsqrt(square)
        log = elliptical.log_density(residuals[None], params["correlation"], rows, df)
        log -= 0.5 * jnp.where(rows.seen, logarithm.log(square), 0.0).sum(0)
        mean = jnp.broadcast_to(params["intercept"][:, None], (rows.regimes, *rows.seen.shape))
        scale = jnp.broadcast_to(jnp.sqrt(square), (rows.regimes, *square.shape))
        return Located(log, carry, mean=mean, scale=scale, errors=elliptical.marginal_errors(df))

    def correlations(self, params: Params) -> Float[Array, "H N N"]:
        return params["correlation"]

    def noise(self, params: Params, key: PRNGKeyArray, dims: Dims, length: int) -> Float[Array, "n T"]:
        return elliptical.noise(key, dims.y, length, self._df(params))

    def emit(self, params: Params, density: Located, noise: Float[Array, "n T"]) -> Float[Array, "H N T"]:
        return density.mean + density.scale * elliptical.errors_from(noise, params["correlation"])

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"]:
        """Those of the mean of z, which rise with the mean correlation."""
        return np.sqrt(np.mean(params["correlation"], (1, 2)))

    def moments_ahead(self, params: Params, rows: Rows, ahead: Ahead) -> Moments | None:
        """In rows that are missing a recursion runs on its expected values, which no regime alters."""
        shape = rows.seen.shape
        return jnp.broadcast_to(params["intercept"][:, None], shape), self._variances(params, rows)[0] + jnp.zeros(
            shape
        )

    def guessed_share(self, params: Params, missing: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        if self.volatility is None:
            return np.zeros(len(missing) + 1)
        return self.volatility.guessed_share(self._of_recursion(params), missing)

    def least_df(self, params: Params) -> float:
        return params["df"] if self.errors == "t" else math.inf

    def nested(self, dims: Dims) -> list[Nested]:
        found = [*StudentT().nested(dims)] if self.errors == "t" else []
        if self.volatility is not None:
            found.append(Nested("constant variances", {"alpha": 0.0, "gamma": 0.0, "beta": 0.0}))
        return [each._replace(always=False) for each in found]
