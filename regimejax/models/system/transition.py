"""The transition of a `ShockDrivenSystem`, over the K^N joint regimes of its series."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.models.system.observation import declare_correlation
from regimejax.models.transitions.custom import CustomTransition, mean_and_scale
from regimejax.models.transitions.index import (
    by_previous,
    declare_index,
    linear_index,
    normal_quantile,
    without_feedback,
)
from regimejax.models.transitions.shock import LATENT_NAMES, Rule, average_over_shocks, row_by_row, rule_for_one_shock
from regimejax.numerics.chains import histories
from regimejax.numerics.matrices import cholesky
from regimejax.numerics.quadrature import hermite, piecewise_normal
from regimejax.numerics.rectangle import FAR, MAX_DIMENSION, log_interval, log_rectangle, product_rule
from regimejax.numerics.special import log_normal_cdf
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parameters.joint import Ball
from regimejax.parts.capabilities.common import Nested, Nesting
from regimejax.parts.capabilities.transition import Shocks
from regimejax.parts.data import Dims
from regimejax.parts.joint import JointTransition
from regimejax.parts.parameter import Declared
from regimejax.parts.structure import setting
from regimejax.parts.transition import Context, LogMoves, TransitionTraits


class SystemTransition(JointTransition, Nesting):
    """Each series has a latent variable, cut into its regimes at the quantiles of a standard normal."""

    each: int = setting()
    series: int = setting()
    state_dependent: bool = setting()
    correlated: bool = setting()
    custom: CustomTransition | None = setting()

    @property
    def traits(self) -> TransitionTraits:
        regimes = self.each**self.series
        if self.custom:
            return dataclasses.replace(self.custom.traits, regimes=regimes)
        return TransitionTraits(regimes=regimes, uses_z=True, linear=True)

    @property
    def own_regimes(self) -> int:
        return self.each

    def _thresholds(self) -> Float[np.ndarray, " K+1"]:
        return np.array([-FAR, *normal_quantile(np.arange(1, self.each) / self.each), FAR])

    def declare(self, dims: Dims) -> Sequence[Declared]:
        shape = (self.each, self.series)

        def level(guess: Guess) -> Any:
            centres = normal_quantile((np.arange(self.each) + 0.5) / self.each)
            return 2 * centres[:, None] + guess.jitter(0.3, shape)

        def rho(guess: Guess, _: Params) -> Any:
            return 0.8 * np.tanh(guess.jitter(0.5, (self.series,))) * np.eye(self.series)

        declarations: list[Declared] = []
        if self.custom:
            declarations += self.custom.declare(dims)
        else:
            declarations += declare_index(LATENT_NAMES, shape, ("regime", "y"), level, dims.z)
            axes = ("regime", "y", "y")
            declarations.append(
                Declaration("rho", (*shape, self.series), axes, rho, Ball(), shared=not self.state_dependent)
            )
        if self.correlated:
            declarations.append(
                declare_correlation("latent_correlation", (), self.series, lambda *_: np.eye(self.series))
            )
        return declarations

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
            return mean_and_scale(self.custom, params, context, self._own_past(context), shocks, system=True)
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

    def log_given(self, params: Params, context: Context, shocks: Shocks) -> Float[Array, "K S T"]:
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

    def own_moves(
        self, params: Params, context: Context, factor: Float[Array, "N N"], errors: Float[Array, "to from N T"]
    ) -> Float[Array, "to from N T"]:
        """A series' latent variable has variance one, and correlation c = rho_n . factor_n with its error."""
        c = (params["rho"] * factor).sum(-1)[..., None]
        mean = linear_index(params, LATENT_NAMES, context) + c * errors
        edges = self._thresholds()[:, None, None, None]
        return jnp.exp(log_interval(*((edge - mean) / jnp.sqrt(1 - c**2) for edge in (edges[:-1], edges[1:]))))

    def nested(self, dims: Dims) -> list[Nested]:
        independent = Nested("independent latent errors", {"latent_correlation": np.eye(self.series)})
        if self.custom:
            return [independent]
        constant = Nested("a rho that does not depend on the regime", tied={"rho": (0,)})
        return [*without_feedback("latent_coef"), constant, independent]

    def _rule(self) -> Rule:
        knots = self.traits.knots
        if self.series == 1:
            return rule_for_one_shock(knots)
        if knots:
            return product_rule(piecewise_normal(knots, {2: 16, 3: 7, 4: 5}[self.series], 1, 5.5), self.series)
        return product_rule(hermite({2: 32, 3: 10, 4: 7}[self.series]), self.series)

    def log_moves(self, params: Params, context: Context) -> LogMoves:
        def by_quadrature(row: Context) -> Array:
            return average_over_shocks(lambda shocks: self.log_given(params, row, shocks), self._rule())

        def jointly_normal(row: Context) -> Array:
            index, rho = self._linear(params, row)
            scale = jnp.sqrt(1 - (rho**2).sum(1))
            errors = (params["latent_correlation"] if self.correlated else jnp.eye(self.series))[..., None, None]
            covariance = (rho[:, None] * rho).sum(2) + scale[:, None] * errors * scale
            lower, upper = self._limits(index[:, None], 1.0)
            return log_rectangle(lower, upper, cholesky(covariance)[:, :, None])

        normal = self.custom is None and self.series <= MAX_DIMENSION
        return row_by_row(jointly_normal if normal else by_quadrature, context)

    def noise(self, key: PRNGKeyArray, length: int) -> Float[Array, "n T"]:
        return jax.random.normal(key, (self.series, length))

    def draw(
        self,
        params: Params,
        context: Context,
        shock: Float[Array, "D T"],
        noise: Float[Array, "n T"],
        latent: Float[Array, "D T"],
    ) -> tuple[Int[Array, " T"], Float[Array, "D T"]]:
        mean, scale = self._latent(params, context, shock[:, None, None])
        errors = cholesky(params["latent_correlation"]) @ noise if self.correlated else noise
        latent = mean[:, 0, 0] + scale[:, 0, 0] * errors
        own = (latent > self._thresholds()[1:-1, None, None]).sum(0)
        return own.T @ self.each ** np.arange(self.series)[::-1], latent
