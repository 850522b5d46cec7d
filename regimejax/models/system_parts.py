"""The observation and the transition of a `ShockDrivenSystem`, over the K^N joint regimes of its series."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from regimejax.models.base import setting
from regimejax.models.engine import Nested
from regimejax.models.inputs import Data, Dims
from regimejax.models.observations import linear
from regimejax.models.observations.base import Conditional, Memory, Observation, present, recall, share
from regimejax.models.transitions.base import Context, LogMoves, without_feedback
from regimejax.models.transitions.custom import CustomTransition
from regimejax.models.transitions.shock import (
    LATENT_NAMES,
    Shocks,
    ShockTransition,
    average_over_shocks,
    row_by_row,
)
from regimejax.models.transitions.time_varying import (
    by_previous,
    declare_index,
    linear_index,
    normal_quantile,
)
from regimejax.numerics.arrays import lookup, pick
from regimejax.numerics.chains import histories
from regimejax.numerics.matrices import cholesky, whiten
from regimejax.numerics.quadrature import hermite, piecewise_normal
from regimejax.numerics.rectangle import FAR, MAX_DIMENSION, log_interval, log_rectangle, product_rule
from regimejax.numerics.special import log_normal_cdf, log_normal_pdf
from regimejax.parameters.baseline import Guess
from regimejax.parameters.constraints import Positive
from regimejax.parameters.declaration import Axis, Declaration, Params
from regimejax.parameters.joint import Ball, Covariance


def joint_labels(regimes: int, series: int) -> tuple[str, ...]:
    """Each joint regime as its series' regimes, such as "0-1". The first series varies slowest."""
    return tuple("-".join(map(str, column)) for column in histories(regimes, series).T)


def _correlation(name: str, leading: tuple[Axis, ...], series: int, start: Any) -> Declaration:
    shape = (*map(len, leading), series, series)
    pinned = np.broadcast_to(np.where(np.eye(series), 1.0, np.nan), shape)
    return Declaration(name, shape, (*leading, "y", "y"), start, Covariance(correlation=True), pinned=pinned)


class SystemObservation(Observation):
    """Each series has the mean and scale of its own regime, and the shocks are correlated."""

    each: int = setting()
    series: int = setting()
    lags: int = setting()
    shared: tuple = setting()
    switching_correlation: bool = setting()

    @property
    def _shocks(self) -> int:
        return self.series

    def _declare(self, dims: Dims, regimes: int) -> tuple[Declaration, ...]:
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
        )
        own = share([*linear.declare_mean(dims, self.each, self.lags, single=False), scales], self.shared, dims)
        leading = (joint_labels(self.each, dims.y),) if self.switching_correlation else ()
        return (*own, _correlation("correlation", leading, dims.y, correlation)) if dims.y > 1 else own

    def _level(self, params: Params) -> Float[Array, "*N"]:
        return linear.resting_level(params, self.series)

    def _factor(self, params: Params) -> Float[Array, "N N #J 1"]:
        matrices = params.get("correlation", jnp.ones((1, 1))).reshape(-1, self.series, self.series)
        return cholesky(jnp.moveaxis(matrices, 0, -1))[..., None]

    def _condition(self, params: Params, data: Data, memory: Memory, regimes: int) -> tuple[Conditional, Memory]:
        lags, unknown, after = recall(data, memory)
        table = histories(self.each, self.series)
        mean, scale = (
            jnp.stack([lookup(values[:, n], table[n]) for n in range(self.series)], axis=1)
            for values in (linear.linear_mean(params, data.x, lags, self.each), params["sigma"][..., None])
        )
        mean = mean + unknown
        observed = present(data, memory).all(0)
        factor = self._factor(params)
        shocks = whiten(factor, jnp.swapaxes(jnp.where(observed, data.y.T - mean, 0.0) / scale, 0, 1))
        density = log_normal_pdf(shocks).sum(0) - jnp.log(scale).sum(1) - jnp.log(jnp.diagonal(factor)).sum(-1)
        return Conditional(
            mean, scale, jnp.where(observed, density, 0.0), observed, shocks, 1.0 - observed[None]
        ), after

    def _emit(
        self, params: Params, law: Conditional, history: Int[Array, " T"], noise: Float[Array, "n T"]
    ) -> Float[Array, "N T"]:
        correlated = jnp.swapaxes((self._factor(params) * noise[:, None]).sum(1), 0, 1)
        return pick(law.mean + law.scale * correlated, history)


class SystemTransition(ShockTransition):
    """Each series has a latent variable, cut into its regimes at the quantiles of a standard normal."""

    each: int = setting()
    series: int = setting()
    state_dependent: bool = setting()
    correlated: bool = setting()
    custom: CustomTransition | None = setting()

    @property
    def _regimes(self) -> int:
        return self.each**self.series

    @property
    def _memory(self) -> int:
        return self.custom.regime_lags if self.custom else 1

    @property
    def _shock_lags(self) -> int:
        return self.custom.shock_lags if self.custom else 0

    @property
    def _averages_missing_shocks(self) -> bool:
        return not self._shock_lags

    @property
    def _knots(self) -> tuple[float, ...]:
        return self.custom.knots if self.custom else ()

    @property
    def _is_linear(self) -> bool:
        return self.custom is None

    def _thresholds(self) -> Float[np.ndarray, " K+1"]:
        return np.array([-FAR, *normal_quantile(np.arange(1, self.each) / self.each), FAR])

    def _declare(self, dims: Dims) -> tuple[Declaration, ...]:
        shape = (self.each, self.series)

        def level(guess: Guess) -> Any:
            centres = normal_quantile((np.arange(self.each) + 0.5) / self.each)
            return 2 * centres[:, None] + guess.jitter(0.3, shape)

        def rho(guess: Guess, _: Params) -> Any:
            return 0.8 * np.tanh(guess.jitter(0.5, (self.series,))) * np.eye(self.series)

        if self.custom:
            declarations = list(self.custom._declare(dims))
        else:
            declarations = declare_index(LATENT_NAMES, shape, ("regime", "y"), level, dims.z)
            axes = ("regime", "y", "y")
            declarations.append(
                Declaration("rho", (*shape, self.series), axes, rho, Ball(), shared=not self.state_dependent)
            )
        if self.correlated:
            declarations.append(_correlation("latent_correlation", (), self.series, lambda *_: np.eye(self.series)))
        return tuple(declarations)

    def _own_past(self, context: Context) -> Int[Any, "memory N S #T"]:
        places = self.each ** np.arange(self.series)[::-1, None, None]
        return context.past[:, None] // places % self.each

    def _linear(self, params: Params, context: Context) -> tuple[Float[Array, "N S #T"], Float[Array, "N N S #T"]]:
        previous = self._own_past(context)[0]
        index, rho = (
            jnp.stack([by_previous(values[:, n], previous[n]) for n in range(self.series)])
            for values in (linear_index(params, LATENT_NAMES, context), params["rho"][..., None])
        )
        return index, rho

    def _latent(self, params: Params, context: Context, shocks: Shocks) -> tuple[Shocks, Shocks]:
        if self.custom:
            return self.custom._blended(params, context, self._own_past(context), shocks, system=True)
        index, rho = self._linear(params, context)
        return index[:, None] + (rho[:, :, None] * shocks).sum(1), jnp.sqrt(1 - (rho**2).sum(1))[:, None]

    def _limits(self, mean: Shocks, scale: Any) -> tuple[Shocks, Shocks]:
        """The standardised interval of each latent variable, for each next joint regime."""
        table = histories(self.each, self.series)[..., None, None]
        lower, upper = (
            jnp.where(np.abs(edge) == FAR, edge, (edge - mean) / scale)
            for edge in (self._thresholds()[table], self._thresholds()[table + 1])
        )
        return lower, upper

    def _log_given(self, params: Params, context: Context, shocks: Shocks) -> Float[Array, "K S T"]:
        """With correlated latent errors this is a rectangle's probability, not a product of intervals'."""
        mean, scale = self._latent(params, context, shocks)
        if not self.correlated and self.each == 2:
            return log_normal_cdf((2.0 * histories(2, self.series)[..., None, None] - 1) * mean / scale).sum(0)
        limits = self._limits(mean, scale)
        if not self.correlated:
            return log_interval(*limits).sum(0)
        factor = cholesky(params["latent_correlation"])
        # One period at a time, recomputed for the gradient, keeps the quadrature's arrays small.
        one = jax.checkpoint(lambda row: log_rectangle(row[0], row[1], factor))
        return jnp.moveaxis(jax.lax.map(one, tuple(jnp.moveaxis(a, -1, 0) for a in limits)), 0, -1)

    def _own_moves(
        self, params: Params, context: Context, factor: Float[Array, "N N"], errors: Float[Array, "to from N T"]
    ) -> Float[Array, "to from N T"]:
        """The chance of each series' own move, given only its own standardised error u = (factor e)_n.

        Its latent variable has variance one, and correlation c = rho_n . factor_n with u.
        """
        c = (params["rho"] * factor).sum(-1)[..., None]
        mean = linear_index(params, LATENT_NAMES, context) + c * errors
        edges = self._thresholds()[:, None, None, None]
        return jnp.exp(log_interval(*((edge - mean) / jnp.sqrt(1 - c**2) for edge in (edges[:-1], edges[1:]))))

    def _nested(self, dims: Dims) -> list[Nested]:
        independent = Nested("independent latent errors", {"latent_correlation": np.eye(self.series)})
        if self.custom:
            return [independent]
        constant = Nested("a rho that does not depend on the regime", tied={"rho": (0,)})
        return [*without_feedback("latent_coef"), constant, independent]

    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        if self.series == 1:
            return piecewise_normal(self._knots, 10, 24 // min(len(self._knots) + 1, 3))
        if self._knots:
            return product_rule(piecewise_normal(self._knots, {2: 16, 3: 7, 4: 5}[self.series], 1, 5.5), self.series)
        return product_rule(hermite({2: 32, 3: 10, 4: 7}[self.series]), self.series)

    def _log_moves(self, params: Params, context: Context, needed: Bool[Array, " T"] | None = None) -> LogMoves:
        def by_quadrature(row: Context) -> Array:
            return average_over_shocks(lambda shocks: self._log_given(params, row, shocks), self._rule())

        def jointly_normal(row: Context) -> Array:
            index, rho = self._linear(params, row)
            scale = jnp.sqrt(1 - (rho**2).sum(1))
            errors = params.get("latent_correlation", jnp.eye(self.series))[..., None, None]
            covariance = (rho[:, None] * rho).sum(2) + scale[:, None] * errors * scale
            lower, upper = self._limits(index[:, None], 1.0)
            return log_rectangle(lower, upper, cholesky(covariance)[:, :, None])

        normal = self.custom is None and self.series <= MAX_DIMENSION
        return row_by_row(jointly_normal if normal else by_quadrature, context, needed)

    def _noise(self, key: PRNGKeyArray, length: int) -> Float[Array, "n T"]:
        return jax.random.normal(key, (self.series, length))

    def _draw(
        self, params: Params, context: Context, shock: Float[Array, "D T"], noise: Array, latent: Array
    ) -> tuple[Int[Array, " T"], Float[Array, "D T"]]:
        mean, scale = self._latent(params, context, shock[:, None, None])
        errors = cholesky(params["latent_correlation"]) @ noise if self.correlated else noise
        latent = mean[:, 0, 0] + scale[:, 0, 0] * errors
        own = (latent > self._thresholds()[1:-1, None, None]).sum(0)
        return own.T @ self.each ** np.arange(self.series)[::-1], latent
