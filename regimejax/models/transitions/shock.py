"""Regimes set by latent variables that respond to the current shocks (Kim, Piger and Startz; Charoensom).

w_t = mean + scale eta_t, and the regime is the interval between thresholds in which w_t falls.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from regimejax.models.settings import STATE_DEPENDENT
from regimejax.models.transitions.index import (
    by_previous,
    declare_index,
    linear_index,
    normal_quantile,
    without_feedback,
)
from regimejax.numerics.arrays import log_subtract, log_sum
from regimejax.numerics.bivariate import log_bivariate_cdf
from regimejax.numerics.quadrature import piecewise_normal
from regimejax.numerics.special import log_normal_cdf, normal_cdf
from regimejax.parameters.constraints import Interval
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parameters.joint import Ball
from regimejax.parts.capabilities.common import Nested, Nesting, Symmetry
from regimejax.parts.capabilities.transition import Relabelling, RespondsToShock, Shocks
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import flag
from regimejax.parts.data import Dims
from regimejax.parts.factor import LinearCrossing, shock_labels
from regimejax.parts.structure import setting
from regimejax.parts.transition import Context, LogMoves, Transition, TransitionTraits

LATENT_NAMES = ("latent_intercept", "latent_coef")
MAX_KNOTS = 20

Rule = tuple[Float[np.ndarray, "nodes ..."], Float[np.ndarray, " nodes"]]
"""Points and weights for standard normal shocks."""

_KNOTS = Flag("values of the shock at which rho changes", type=float, nargs="+", metavar="E")
_PIECES = Flag("the latent intercept also changes at the knots")
_RHO_NAMES = ("rho_intercept", "rho_coef")
_RHO_INSET = 5e-4


def as_knots(value: Any) -> tuple[float, ...]:
    try:
        knots = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        knots = np.array([np.nan])
    if knots.ndim != 1 or not np.isfinite(knots).all() or (np.diff(knots) <= 0).any() or len(knots) > MAX_KNOTS:
        raise ValueError(f"knots must be at most {MAX_KNOTS} finite numbers in rising order, not {value!r}")
    return tuple(knots.tolist())


def beyond(shock: Float[Array, "*shape"], knot: float, blend: Any) -> Float[Array, "*shape"]:
    """One above a knot and zero up to it, or a smooth step of width `blend`."""
    return 1.0 * (shock > knot) if blend is None else normal_cdf((shock - knot) / blend)


def row_by_row(function: Callable[[Context], LogMoves], context: Context) -> LogMoves:
    """Evaluate costly moves one period at a time, skipping those not needed, or just once if they are constant."""

    def at(row: tuple[Array, ...]) -> Context:
        time, z, previous_z, shocks, variance = (field[..., None] for field in row)
        return Context(context.past, time, z, previous_z, shocks, variance)

    over_time = (context.time, context.z, context.previous_z, context.past_shocks, context.past_variance)
    rows = tuple(jnp.moveaxis(field, -1, 0) for field in over_time)
    first = at(tuple(field[0] for field in rows))
    if len(context.time) == 1 or not (len(context.z) or len(context.past_shocks)):
        return function(first)
    shape = jax.eval_shape(lambda: function(first)).shape

    @jax.checkpoint
    def one(inputs: tuple[Array, tuple[Array, ...]]) -> Array:
        return lax.cond(inputs[0], lambda: function(at(inputs[1])), lambda: jnp.full(shape, -np.log(shape[0])))[..., 0]

    needed = jnp.ones(len(context.time), bool) if context.needed is None else context.needed
    return jnp.moveaxis(lax.map(one, (needed, rows)), 0, -1)


def rule_for_one_shock(knots: Sequence[float]) -> Rule:
    return piecewise_normal(tuple(knots), 10, 24 // min(len(knots) + 1, 3))


def average_over_shocks(given: Callable[[Shocks], LogMoves], rule: Rule) -> Float[Array, "K S 1"]:
    """Integrate one period's `given(shocks)` over a rule, whose points take the place of the time axis."""
    points, weights = rule
    shocks = jnp.asarray(points.reshape(len(weights), -1).T[:, None, None])
    return log_sum(given(shocks) + np.log(weights), -1)[..., None]


def _by_piece(level: Declaration, pieces: tuple[str, ...]) -> Declaration:
    """The latent intercept with an entry for each piece, which all start alike."""
    zeros = np.zeros((2, len(pieces)))
    return dataclasses.replace(
        level,
        shape=zeros.shape,
        axes=("regime", pieces),
        start=lambda guess, params: level.start(guess, params)[:, None] + zeros,
        origin=lambda data_scale, params: (level.origin_in(data_scale, params) + zeros.T).T,
    )


class ThresholdCrossing(Transition, RespondsToShock):
    """Two regimes, of which the second holds when a normal latent variable is positive."""

    @abc.abstractmethod
    def _latent(self, params: Params, context: Context, shocks: Shocks) -> tuple[Shocks, Shocks]:
        """The mean and scale of the latent variables."""

    def log_given(self, params: Params, context: Context, shocks: Shocks) -> Float[Array, "K S T"]:
        mean, scale = self._latent(params, context, shocks)
        return log_normal_cdf(np.array([-1.0, 1.0])[:, None, None] * (mean * (1 / scale))[0])

    def draw(
        self,
        params: Params,
        context: Context,
        shock: Float[Array, "D T"],
        noise: Float[Array, "n T"],
        latent: Float[Array, "D T"],
    ) -> tuple[Int[Array, " T"], Float[Array, "D T"]]:
        mean, scale = self._latent(params, context, shock[:, None, None])
        latent = mean[:, 0, 0] + scale[:, 0, 0] * noise
        return (latent[0] > 0).astype(int), latent


@offered("shock")
class ShockDriven(ThresholdCrossing, LinearCrossing, Relabelling, Nesting):
    """The regime is 1 when latent_intercept + z_t . latent_coef + rho e_t + sqrt(1 - rho^2) eta_t is positive.

    e_t is the current shock to y, and all three parameters belong to the previous regime. In a state space model
    the shocks are those of the state, and each row of `rho` has an entry for each.

    Args:
        knots: Values of the shock at which `rho` changes. `rho[i, m]` belongs to previous regime i and the
            m-th piece from the left. Without knots this is the model of Kim, Piger and Startz.
        state_dependent: Whether `rho` depends on the previous regime. If not, its two rows are equal.
        piece_intercepts: Whether `latent_intercept` also changes at the knots, and so has the shape of `rho`.
        rho_on_z: Whether the correlation is tanh(rho_intercept + z_t . rho_coef), with those two in place of `rho`.
    """

    knots: Sequence[float] = setting((), as_knots, flag=_KNOTS)
    state_dependent: bool = setting(False, flag, "state_dependent", flag=STATE_DEPENDENT)
    piece_intercepts: bool = setting(False, flag, "piece_intercepts", flag=_PIECES, optional=True)
    rho_on_z: bool = setting(False, flag, "rho_on_z", flag=Flag("rho depends on z"), optional=True)

    def __check_init__(self) -> None:
        if self.piece_intercepts and not self.knots:
            raise ValueError("piece_intercepts needs knots to divide the shock into pieces, such as knots=(0.0,)")

    @property
    def _correlations(self) -> tuple[str, ...]:
        return _RHO_NAMES if self.rho_on_z else ("rho",)

    @property
    def traits(self) -> TransitionTraits:
        return TransitionTraits(
            regimes=2,
            uses_z=True,
            linear=True,
            learnt_from_switches=self.rho_on_z,
            knots=tuple(self.knots),
            signed_by_shock=() if self.knots else self._correlations,
        )

    def refuses_system(self, shocks: int) -> str | None:
        if self.knots:
            return "the state's shocks are not seen, so the response to them must be linear; leave knots out"
        return "rho_on_z allows only one shock; leave it out" if self.rho_on_z and shocks > 1 else None

    def declare_for(self, dims: Dims, shocks: int) -> Sequence[Declaration]:
        def start(guess: Guess, _: Params) -> Any:
            return np.tanh(guess.jitter(0.6, (shocks,)) + guess.jitter(0.4, (2, shocks))) / shocks**0.5

        axes = ("regime", shock_labels(shocks))
        rho = Declaration("rho", (2, shocks), axes, start, Ball(), shared=not self.state_dependent)
        return [rho if d.name == "rho" and shocks > 1 else d for d in self.declare(dims)]

    def crossing(self, params: Params, context: Context) -> tuple[Float[Array, "D S #T"], Float[Array, "S #T"]]:
        index, rho = self._coefficients(params, context)
        return rho, index[0]

    def declare(self, dims: Dims) -> Sequence[Declaration]:
        ends = [f"{knot:g}" for knot in self.knots]
        pieces = (*(f"e<={end}" for end in ends), f"e>{ends[-1]}" if ends else "")
        shape, axes = (2, len(pieces)), ("regime", pieces)

        def index_start(guess: Guess) -> Any:
            return normal_quantile(guess.transition[:, 1])

        def rho_start(guess: Guess) -> Any:
            return guess.jitter(0.6) + guess.jitter(0.4, shape)

        index = declare_index(LATENT_NAMES, (2,), ("regime",), index_start, dims.z)
        if self.piece_intercepts:
            index[0] = _by_piece(index[0], pieces)
        if self.rho_on_z and not dims.z:
            raise ValueError("rho_on_z needs the covariates z; pass them, or leave rho_on_z out")
        if self.rho_on_z:
            rho = declare_index(_RHO_NAMES, shape, axes, rho_start, dims.z)
        else:
            correlation = Interval(-1.0, 1.0, inset=_RHO_INSET, closed=False)
            rho = [Declaration("rho", shape, axes, lambda guess, _: np.tanh(rho_start(guess)), correlation)]
        return (*index, *(dataclasses.replace(each, shared=not self.state_dependent) for each in rho))

    def _coefficients(self, params: Params, context: Context) -> tuple[Float[Array, "#M S #T"], Float[Array, "M S #T"]]:
        index = params["latent_intercept"].reshape(2, -1, 1)
        if len(context.z):
            index = index + (params["latent_coef"] @ context.z)[:, None]
        if self.rho_on_z:
            limit = np.arctanh(1 - _RHO_INSET)
            rho = jnp.tanh(jnp.clip(linear_index(params, _RHO_NAMES, context), -limit, limit))
        else:
            rho = params["rho"][..., None]
        return by_previous(index, context.past[0]), by_previous(rho, context.past[0])

    def _latent(self, params: Params, context: Context, shocks: Shocks) -> tuple[Shocks, Shocks]:
        index, rho = self._coefficients(params, context)
        steps = [beyond(shocks, knot, context.blend) for knot in self.knots]

        def in_piece(values: Float[Array, "#M S #T"]) -> Shocks:
            found = values[0] + jnp.zeros((1, 1, 1, 1))
            for m in range(len(values) - 1):
                found = found + steps[m] * (values[m + 1] - values[m])
            return found

        return in_piece(index) + in_piece(rho) * shocks, in_piece(jnp.sqrt(1 - rho**2))

    def log_moves(self, params: Params, context: Context) -> LogMoves:
        """The sum over the pieces of P(w on one side, e in the piece), a difference of two values of Phi2."""
        index, rho = self._coefficients(params, context)
        side = np.array([-1.0, 1.0])[:, None, None]
        if not self.knots:
            return log_normal_cdf(side * index[0])
        # Pieces to the right of zero are mirrored, so that each difference is between lower tails.
        edges = np.array([-40.0, *np.clip(self.knots, -39.0, 39.0), 40.0])
        mirror = np.where(edges[:-1] + edges[1:] > 0, -1.0, 1.0)
        ends = np.sort(mirror * np.stack([edges[:-1], edges[1:]]), axis=0)[..., None, None, None]
        r = -side * (mirror[:, None, None] * rho)[:, None]
        low, high = log_bivariate_cdf(side * index[:, None], jnp.asarray(ends), r, jnp.sqrt(1 - r**2))
        return log_sum(log_subtract(high, low), 0)

    def nested(self, dims: Dims) -> list[Nested]:
        correlations = self._correlations
        levels = {"latent_intercept": (1,)} if self.piece_intercepts else {}
        in_pieces = [
            Nested("one rho", tied=dict.fromkeys(correlations, (0, 1))),
            Nested("no knots", tied=dict.fromkeys(correlations, (1,)) | levels),
        ]
        return [
            *without_feedback("latent_coef", correlations),
            *(in_pieces if self.knots else ()),
            Nested("a rho that does not depend on the regime", tied=dict.fromkeys(correlations, (0,))),
            Nested("one intercept for all pieces", tied=levels),
            Nested("a rho that does not depend on z", {"rho_coef": 0.0} if self.rho_on_z else {}),
        ]

    def relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        sign = 1.0 if order[0] == 0 else -1.0
        return lambda params: {name: sign * value[order] for name, value in params.items()}
