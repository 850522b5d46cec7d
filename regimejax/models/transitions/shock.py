"""Regimes set by latent variables that respond to the current shocks (Kim, Piger and Startz; Charoensom).

w_t = mean + scale eta_t, and the regime is the interval between thresholds in which w_t falls.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from regimejax.models.base import setting
from regimejax.models.engine import Nested, Symmetry
from regimejax.models.inputs import Dims, flag
from regimejax.models.transitions.base import Context, LogMoves, Transition, without_feedback
from regimejax.models.transitions.time_varying import (
    by_previous,
    declare_index,
    linear_index,
    normal_quantile,
)
from regimejax.numerics.arrays import log_subtract, log_sum
from regimejax.numerics.bivariate import log_bivariate_cdf
from regimejax.numerics.special import log_normal_cdf, normal_cdf
from regimejax.parameters.baseline import Guess
from regimejax.parameters.constraints import Interval
from regimejax.parameters.declaration import Declaration, Params

BLENDS = (0.3, 0.1, 0.03, 0.01, 0.003)
LATENT_NAMES = ("latent_intercept", "latent_coef")
MAX_KNOTS = 20

Shocks = Float[Array, "D #K #S #T"]


def as_knots(value: Any) -> tuple[float, ...]:
    try:
        knots = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        knots = np.array([np.nan])
    if knots.ndim != 1 or not np.isfinite(knots).all() or (np.diff(knots) <= 0).any() or len(knots) > MAX_KNOTS:
        raise ValueError(f"knots must be at most {MAX_KNOTS} finite numbers in rising order, not {value!r}")
    return tuple(knots.tolist())


def beyond(shock: Array, knot: float, blend: Any) -> Array:
    """One above a knot and zero up to it, or a smooth step of width `blend`."""
    return 1.0 * (shock > knot) if blend is None else normal_cdf((shock - knot) / blend)


def row_by_row(function: Any, context: Context, needed: Bool[Array, " T"] | None) -> LogMoves:
    """Evaluate costly moves one period at a time, skipping those not needed, or just once if they are constant."""

    def at(row: tuple[Array, ...]) -> Context:
        return Context(context.past, *(field[..., None] for field in row))

    rows = tuple(jnp.moveaxis(field, -1, 0) for field in context[1:6])
    first = at(tuple(field[0] for field in rows))
    if len(context.time) == 1 or not (len(context.z) or len(context.past_shocks)):
        return function(first)
    shape = jax.eval_shape(lambda: function(first)).shape

    @jax.checkpoint
    def one(inputs: tuple[Array, tuple[Array, ...]]) -> Array:
        return lax.cond(inputs[0], lambda: function(at(inputs[1])), lambda: jnp.full(shape, -np.log(shape[0])))[..., 0]

    return jnp.moveaxis(lax.map(one, (jnp.ones(len(context.time), bool) if needed is None else needed, rows)), 0, -1)


def average_over_shocks(given: Any, rule: tuple[np.ndarray, np.ndarray]) -> Float[Array, "K S 1"]:
    """Integrate one period's `given(shocks)` over a rule, whose points take the place of the time axis."""
    points, weights = rule
    return log_sum(given(jnp.asarray(points.reshape(len(weights), -1).T[:, None, None])) + np.log(weights), -1)[
        ..., None
    ]


class ShockTransition(Transition):
    """A transition that looks at the shock of the period that it moves into."""

    @property
    def _contemporaneous(self) -> bool:
        return True

    @property
    def _latent_name(self) -> str | None:
        return "latent"

    @property
    def _regimes(self) -> int:
        return 2

    @property
    def _knots(self) -> tuple[float, ...]:
        return getattr(self, "knots", ())

    @abc.abstractmethod
    def _latent(self, params: Params, context: Context, shocks: Shocks) -> tuple[Shocks, Shocks]:
        """The mean and scale of the latent variables."""

    def _log_given(self, params: Params, context: Context, shocks: Shocks) -> Float[Array, "K S T"]:
        """log P(s_t = j | state, shocks), where the shocks are those that y_t implies under regime j."""
        mean, scale = self._latent(params, context, shocks)
        return log_normal_cdf(np.array([-1.0, 1.0])[:, None, None] * (mean * (1 / scale))[0])

    def _draw(
        self, params: Params, context: Context, shock: Float[Array, "D T"], noise: Array, latent: Array
    ) -> tuple[Int[Array, " T"], Float[Array, "D T"]]:
        mean, scale = self._latent(params, context, shock[:, None, None])
        latent = mean[:, 0, 0] + scale[:, 0, 0] * noise
        return (latent[0] > 0).astype(int), latent


class ShockDriven(ShockTransition):
    """The regime is 1 when latent_intercept + z_t . latent_coef + rho e_t + sqrt(1 - rho^2) eta_t is positive.

    e_t is the current shock to y, and all three parameters belong to the previous regime.

    Args:
        knots: Values of the shock at which `rho` changes. `rho[i, m]` belongs to previous regime i and the
            m-th piece from the left. Without knots this is the model of Kim, Piger and Startz.
        state_dependent: Whether `rho` depends on the previous regime. If not, its two rows are equal.
    """

    knots: tuple[float, ...] = setting((), as_knots)
    state_dependent: bool = setting(False, flag, "state_dependent")

    def _declare(self, dims: Dims) -> tuple[Declaration, ...]:
        shape = (2, len(self.knots) + 1)

        def start(guess: Guess, _: Params) -> Any:
            return np.tanh(guess.jitter(0.6) + guess.jitter(0.4, shape))

        ends = [f"{knot:g}" for knot in self.knots]
        pieces = (*(f"e<={end}" for end in ends), f"e>{ends[-1]}" if ends else "")
        correlation = Interval(-1.0, 1.0, inset=5e-4, closed=False)
        rho = Declaration("rho", shape, ("regime", pieces), start, correlation, shared=not self.state_dependent)
        index = declare_index(LATENT_NAMES, (2,), ("regime",), lambda g: normal_quantile(g.transition[:, 1]), dims.z)
        return (*index, rho)

    def _coefficients(self, params: Params, context: Context) -> tuple[Float[Array, "S #T"], Float[Array, "M S #T"]]:
        index = by_previous(linear_index(params, LATENT_NAMES, context), context.past[0])
        return index, by_previous(params["rho"][..., None], context.past[0])

    def _latent(self, params: Params, context: Context, shocks: Shocks) -> tuple[Shocks, Shocks]:
        index, rho = self._coefficients(params, context)
        pieces = (rho, jnp.sqrt(1 - rho**2))
        slope, scale = (values[0] + jnp.zeros((1, 1, 1, 1)) for values in pieces)
        for m, knot in enumerate(self.knots):
            step = beyond(shocks, knot, context.blend)
            slope, scale = (now + step * (v[m + 1] - v[m]) for now, v in zip((slope, scale), pieces, strict=True))
        return index + slope * shocks, scale

    def _log_moves(self, params: Params, context: Context, needed: Bool[Array, " T"] | None = None) -> LogMoves:
        """The sum over the pieces of P(w on one side, e in the piece), a difference of two values of Phi2."""
        index, rho = self._coefficients(params, context)
        side = np.array([-1.0, 1.0])[:, None, None]
        if not self.knots:
            return log_normal_cdf(side * index)
        # Pieces to the right of zero are mirrored, so that each difference is between lower tails.
        edges = np.array([-40.0, *np.clip(self.knots, -39.0, 39.0), 40.0])
        mirror = np.where(edges[:-1] + edges[1:] > 0, -1.0, 1.0)
        ends = np.sort(mirror * np.stack([edges[:-1], edges[1:]]), axis=0)[..., None, None, None]
        r = -side * (mirror[:, None, None] * rho)[:, None]
        low, high = log_bivariate_cdf(side * index, jnp.asarray(ends), r, jnp.sqrt(1 - r**2))
        return log_sum(log_subtract(high, low), 0)

    def _nested(self, dims: Dims) -> list[Nested]:
        return [
            *without_feedback("latent_coef"),
            Nested("one rho", tied={"rho": (0, 1)}),
            Nested("no knots", tied={"rho": (1,)}),
            Nested("a rho that does not depend on the regime", tied={"rho": (0,)}),
        ]

    def _relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        sign = 1.0 if order[0] == 0 else -1.0
        return lambda p: {name: sign * p[name][order] for name in (*LATENT_NAMES, "rho") if name in p}
