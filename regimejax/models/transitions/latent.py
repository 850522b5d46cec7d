"""Regimes set by an autoregressive factor and a threshold (Chang, Choi and Park, 2017)."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from regimejax.models.settings import INITIAL
from regimejax.models.transitions.index import normal_quantile, without_feedback
from regimejax.numerics.arrays import is_traced, weighted
from regimejax.numerics.bivariate import log_bivariate_cdf, log_conditional_cdfs, truncated_moments
from regimejax.numerics.roots import bisect
from regimejax.numerics.special import log_normal_cdf, normal_hazard
from regimejax.parameters.constraints import Interval
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parameters.joint import Ball, Simplex
from regimejax.parts.capabilities.common import Nested, Nesting, Symmetry
from regimejax.parts.capabilities.transition import LatentPath, PersistentLatent, Relabelling
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import flag, one_of, whole_number
from regimejax.parts.data import Dims
from regimejax.parts.factor import Factor, SeveralShocks, shock_labels
from regimejax.parts.structure import setting
from regimejax.parts.transition import Context, LogMoves, Transition, TransitionTraits

MAX_NODES = 1024
EXACT_RHO_CAP = 0.99
EXACT_PERSISTENCE_CAP = 0.995

# Keeps |rho| = 1 on the general formula. It moves no probability by more than 1e-12.
_LEAST_VARIANCE = 1e-24

_FILTER = Flag("the filter", "filter")
_NODES = Flag("the exact filter's nodes on each side", metavar="N")


class _Process(Factor):
    def persistence(self, params: Params) -> Float[Any, ""]:
        return 1.0 if self.unit_root else params["persistence"]

    def correlation(self, params: Params) -> Float[Any, ""]:
        return params["rho"]

    def variance(self, params: Params, periods: Any) -> Float[Any, "..."]:
        return 1.0 * periods if self.unit_root else 1 / (1 - params["persistence"] ** 2)

    def innovation(self, params: Params, context: Context) -> tuple[Float[Array, "S T"], Float[Array, "#S T"]]:
        rho = params["rho"]
        return rho * context.past_shocks[0, 0], jnp.maximum(1 - rho**2 * (1 - context.past_variance), _LEAST_VARIANCE)

    def threshold(self, params: Params, z: Float[Any, "q T"]) -> Float[Any, " #T"]:
        return params["threshold"] - params["threshold_coef"] @ z if len(z) else params["threshold"][None]

    def standard_form(
        self, params: Params, context: Context
    ) -> tuple[tuple[Float[Array, "#S #T"], ...], Float[Array, "#S #T"], Float[Array, "#S #T"]]:
        """(a, b, r, s) such that the next regime is 0 when Y < b, given X < a, with w_t = mean + sd Y."""
        mean, variance = self.innovation(params, context)
        earlier = self.variance(params, context.time)
        alpha = self.persistence(params)
        if self.starts_evenly:  # row 0's factor then owes nothing to the regime before it
            is_first = context.time == 0
            alpha, variance = jnp.where(is_first, 0.0, alpha), jnp.where(is_first, self.variance(params, 1), variance)
        sd = jnp.sqrt(alpha**2 * earlier + variance)
        side = 1.0 - 2 * context.past[0]
        a = side * self.threshold(params, context.previous_z) / jnp.sqrt(jnp.maximum(earlier, 1.0))
        b = (self.threshold(params, context.z) - mean) / sd
        spread = jnp.sqrt(earlier)
        return (a, b, side * alpha * spread / sd, jnp.sqrt(variance) / sd), mean, sd


@jax.jit
def _to_markov(persistence: Float[Array, ""], threshold: Float[Array, ""]) -> Float[Array, "2 2"]:
    s = jnp.sqrt(1 - persistence**2)
    side = jnp.array([1.0, -1.0])
    return jnp.exp(jnp.stack(log_conditional_cdfs(side * threshold * s, threshold * s, side * persistence, s), 1))


@jax.jit
def _from_markov(transition: Float[Array, "2 2"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The long-run share fixes threshold / sd, and then the chance of leaving falls with the persistence."""
    limit = jax.scipy.special.ndtri(transition[1, 0] / (transition[0, 1] + transition[1, 0]))

    def halve(step: Array, angle: Array) -> Array:
        leaves_more = _to_markov(jnp.sin(angle), limit / jnp.cos(angle))[0, 1] > transition[0, 1]
        return angle + jnp.where(leaves_more, 1.0, -1.0) * (np.pi / 4) * 0.5**step

    angle = lax.fori_loop(0, 55, halve, jnp.zeros(()))
    return jnp.sin(angle), limit / jnp.cos(angle)


def _on_either_side(noise: Float[Array, "*#shape"], limit: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
    """A standard normal cut at a limit, above it if the noise is positive and otherwise below."""
    side = jnp.where(noise > 0, -1.0, 1.0)
    share = jnp.exp(log_normal_cdf(side * noise) + np.log(2) + log_normal_cdf(side * limit))
    return side * jax.scipy.special.ndtri(jnp.maximum(share, 1e-300))


def _as_width(value: Any) -> float:
    if not isinstance(value, int | float) or not 4 <= value <= 40:
        raise ValueError(f"width must be a number of standard deviations between 4 and 40, not {value!r}")
    return float(value)


@offered("latent")
class LatentFactor(Transition, PersistentLatent, SeveralShocks, Relabelling, Nesting):
    """The regime is 1 when w_t = persistence w_{t-1} + v_t reaches the threshold, and 0 below it.

    v_t has correlation `rho` with the previous period's shock to y. With z, the threshold of period t is
    `threshold - z_t . threshold_coef`. In a state space model the shocks are those of the state, and if there are
    several, `rho` has an entry for each.

    Args:
        method: "exact" carries the factor's density on a grid. "ccp" is the filter of Chang, Choi and Park,
            which is faster but forgets the factor's history, and biases `rho` toward -1 or 1.
        unit_root: Whether the factor is a random walk from zero, with no `persistence` to estimate.
        nodes: The exact filter's nodes on each side of the threshold. `fit` adds more if they are needed.
        width: How many of the factor's standard deviations the grid reaches, at least.
        initial: The regime of row 0 is "stationary", as the factor's own law implies, or "uniform", with equal chances.
    """

    method: Literal["exact", "ccp"] = setting("exact", one_of, "method", "exact", "ccp", flag=_FILTER, show=repr)
    unit_root: bool = setting(False, flag, "unit_root", flag=Flag("a random walk factor"))
    nodes: int = setting(32, whole_number, "nodes", 4, MAX_NODES, flag=_NODES)
    width: float = setting(6.0, _as_width)
    initial: Literal["stationary", "uniform"] = setting(
        "stationary", one_of, "initial", "stationary", "uniform", flag=INITIAL, optional=True
    )

    @staticmethod
    def to_markov(persistence: ArrayLike, threshold: ArrayLike) -> Float[Array, "2 2"]:
        """The one-step transition matrix of the regimes that a stationary factor and a threshold imply."""
        if not is_traced(persistence) and not np.abs(persistence) < 1:
            raise ValueError(f"persistence must lie strictly between -1 and 1, not {persistence}")
        return _to_markov(jnp.asarray(persistence, float), jnp.asarray(threshold, float))

    @staticmethod
    def from_markov(transition: ArrayLike) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The (persistence, threshold) whose one-step transition matrix is `transition`."""
        if not is_traced(transition):
            matrix = np.asarray(transition, float)
            if matrix.shape != (2, 2) or Simplex().problem(matrix) or not (matrix > 0).all():
                raise ValueError("transition must be a 2 x 2 matrix of positive probabilities whose rows sum to one")
        return _from_markov(jnp.asarray(transition, float))

    @property
    def traits(self) -> TransitionTraits:
        return TransitionTraits(
            regimes=2,
            shock_lags=1,
            integrates_missing_shocks=True,
            uses_z=True,
            linear=True,
            stationary=not self.unit_root,
            signed_by_shock=("rho",),
        )

    @property
    def latent_name(self) -> str:
        return "factor"

    @property
    def _process(self) -> _Process:
        return _process_of(self)

    def declare_for(self, dims: Dims, shocks: int) -> Sequence[Declaration]:
        def start(guess: Guess, _: Params) -> Any:
            return guess.rng.uniform(-0.8, 0.8, shocks) * (guess.number > 1) / shocks**0.5

        ball = Ball(EXACT_RHO_CAP) if self.method == "exact" else Ball()
        rho = Declaration("rho", (shocks,), (shock_labels(shocks),), start, ball)
        return [rho if d.name == "rho" and shocks > 1 else d for d in self.declare(dims)]

    def declare(self, dims: Dims) -> Sequence[Declaration]:
        exact = self.method == "exact"

        def spread(guess: Guess, params: Params) -> float:
            return np.sqrt(self._process.variance(params, len(guess.labels) / 8))

        def persistence(guess: Guess, _: Params) -> float:
            return guess.rng.choice([0.5, 0.8, 0.9, 0.95, 0.98]) if guess.number else 0.9

        def slopes(guess: Guess, params: Params) -> Any:
            return 0.5 * spread(guess, params) * guess.jitter(1.0, (dims.z,)) / guess.data_scale.z_scale

        def origin(base: Any, params: Params) -> Any:
            return (params["threshold_coef"] * base.z_mean).sum() if dims.z else 0.0

        def threshold(guess: Guess, params: Params) -> Any:
            calm = np.clip(np.mean(guess.labels == 0), 0.05, 0.95)
            return spread(guess, params) * normal_quantile(calm) + origin(guess.data_scale, params)

        def rho(guess: Guess, _: Params) -> float:
            return guess.rng.uniform(0.2, 0.8) * (-1) ** guess.number if guess.number > 1 else 0.0

        stationary = Interval(-1.0, 1.0, 1 - EXACT_PERSISTENCE_CAP if exact else 1e-5, closed=False)
        feedback = Interval(-1.0, 1.0, 1 - EXACT_RHO_CAP if exact else 1e-5, closed=not exact)
        declarations = [] if self.unit_root else [Declaration("persistence", (), (), persistence, stationary)]
        declarations.append(Declaration("threshold", (), (), threshold, origin=origin, spread=5.0))
        if dims.z:
            declarations.append(
                Declaration("threshold_coef", (dims.z,), ("z",), slopes, unit=lambda b: 1 / b.z_scale, spread=5.0)
            )
        return (*declarations, Declaration("rho", (), (), rho, feedback))

    def log_moves(self, params: Params, context: Context) -> LogMoves:
        """The published filter's: w_{t-1} is taken to be its unconditional normal, cut at the threshold."""
        moves = jnp.stack(log_conditional_cdfs(*self._process.standard_form(params, context)[0]))
        return jnp.where(context.time == 0, np.log(0.5), moves) if self.initial == "uniform" else moves

    def start(self, params: Params, context: Context) -> Float[Array, " S"]:
        limit = self._process.threshold(params, context.z) / jnp.sqrt(self._process.variance(params, 1))
        return jnp.exp(log_normal_cdf(jnp.concatenate([limit, -limit])))

    def latent_before(self, params: Params, context: Context, key: PRNGKeyArray) -> Float[Array, "D T"]:
        a = self._process.standard_form(params, context)[0][0]
        target = log_normal_cdf(a) + jnp.log1p(-jax.random.uniform(key, a.shape))

        def newton(_: Array, x: Array) -> Array:
            # log Phi is concave, so this converges from any start, even where Phi itself underflows.
            return x - (log_normal_cdf(x) - target) / normal_hazard(x)

        below = lax.fori_loop(0, 30, newton, jnp.minimum(a, 0.0))
        return (1.0 - 2 * context.past[0]) * below * jnp.sqrt(self._process.variance(params, context.time))

    def draw(
        self,
        params: Params,
        context: Context,
        shock: Float[Array, "D T"],
        noise: Float[Array, "n T"],
        latent: Float[Array, "D T"],
    ) -> tuple[Int[Array, " T"], Float[Array, "D T"]]:
        mean, variance = self._process.innovation(params, context)
        factor = self._process.persistence(params) * latent + mean + jnp.sqrt(variance) * noise
        threshold = self._process.threshold(params, context.z)
        if self.initial == "uniform":
            sd = jnp.sqrt(self._process.variance(params, 1))
            factor = jnp.where(context.time == 0, sd * _on_either_side(noise, threshold / sd), factor)
        return (factor[0] >= threshold).astype(int), factor

    def path(self, params: Params, context: Context, edges: Float[Array, "K S T"]) -> LatentPath:
        (a, b, r, s), mean, sd = self._process.standard_form(params, context)
        side = np.array([1.0, -1.0])[:, None, None]
        first, second = truncated_moments(a, side * b, side * r, s)
        centres = mean + sd * side * first
        factor = weighted(edges, centres).sum((0, 1))
        variance = weighted(edges, sd**2 * jnp.maximum(second, 0.0) + (centres - factor) ** 2).sum((0, 1))
        threshold = self._process.threshold(params, context.z) + jnp.zeros_like(factor)
        return LatentPath(factor, jnp.sqrt(variance), threshold)

    def path_quantiles(
        self, params: Params, context: Context, edges: Float[Array, "K S T"], levels: Float[Array, " L"]
    ) -> Float[Array, "L T"]:
        """Along each edge the factor is one of two correlated normals, both cut at their thresholds."""
        (a, b, r, s), mean, sd = self._process.standard_form(params, context)
        side = np.array([1.0, -1.0])[:, None, None]
        whole = log_bivariate_cdf(a, side * b, side * r, s)
        path = self.path(params, context, edges)

        def below(limit: Float[Array, " T"]) -> Float[Array, " T"]:
            outer = log_bivariate_cdf(a, jnp.minimum(side * b, side * (limit - mean) / sd), side * r, s)
            share = jnp.exp(jnp.where(whole > -jnp.inf, outer - whole, 0.0))
            return weighted(edges, jnp.where(side > 0, share, 1 - share)).sum((0, 1))

        return lax.map(lambda level: bisect(below, level, path.mean, path.sd, 26, 8.0), levels)

    def nested(self, dims: Dims) -> list[Nested]:
        return without_feedback("threshold_coef")

    def relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        sign = 1.0 if order[0] == 0 else -1.0
        return lambda params: {name: sign * value for name, value in params.items() if name != "persistence"}


def _process_of(part: LatentFactor) -> _Process:
    return _Process(part.unit_root, part.initial == "uniform", part.nodes, part.width)


def exact_factor(transition: Transition) -> Factor | None:
    """The factor that a transition asks to have carried on a grid, if it has one."""
    if isinstance(transition, LatentFactor) and transition.method == "exact":
        return _process_of(transition)
    return None
