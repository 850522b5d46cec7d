"""Regimes set by an autoregressive factor and a threshold (Chang, Choi and Park, 2017)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from regimejax.models.base import setting
from regimejax.models.engine import Nested, Symmetry
from regimejax.models.inputs import Dims, flag, one_of, whole_number
from regimejax.models.transitions.base import Context, LogMoves, Transition, without_feedback
from regimejax.models.transitions.time_varying import normal_quantile
from regimejax.numerics.arrays import is_traced, weighted
from regimejax.numerics.bivariate import log_bivariate_cdf, log_conditional_cdfs, truncated_moments
from regimejax.numerics.roots import bisect
from regimejax.numerics.special import log_normal_cdf, normal_hazard
from regimejax.parameters.baseline import Guess
from regimejax.parameters.constraints import Interval
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.joint import Simplex

MAX_NODES = 1024
EXACT_RHO_CAP = 0.99
EXACT_PERSISTENCE_CAP = 0.995

# Keeps |rho| = 1 on the general formula. It moves no probability by more than 1e-12.
_LEAST_VARIANCE = 1e-24


def threshold_at(params: Params, z: Float[Array, "q T"]) -> Float[Array, " #T"]:
    return params["threshold"] - params["threshold_coef"] @ z if len(z) else params["threshold"][None]


def persistence_of(params: Params) -> Any:
    return params.get("persistence", 1.0)


def factor_variance(params: Params, periods: Any) -> Any:
    """The variance of the factor after so many periods, before any data are seen."""
    return 1 / (1 - params["persistence"] ** 2) if "persistence" in params else 1.0 * periods


def innovation(params: Params, context: Context) -> tuple[Float[Array, "S T"], Float[Array, "#S T"]]:
    """The mean and variance of the factor's innovation, given the last row and the regimes."""
    rho = params["rho"]
    return rho * context.past_shocks[0, 0], jnp.maximum(1 - rho**2 * (1 - context.past_variance), _LEAST_VARIANCE)


def _standard_form(params: Params, context: Context) -> tuple[tuple[Array, ...], Array, Array]:
    """(a, b, r, s) such that the next regime is 0 when Y < b, given X < a, with w_t = mean + sd Y."""
    mean, variance = innovation(params, context)
    earlier = factor_variance(params, context.time)
    alpha = persistence_of(params)
    sd = jnp.sqrt(alpha**2 * earlier + variance)
    side = 1.0 - 2 * context.past[0]
    a = side * threshold_at(params, context.previous_z) / jnp.sqrt(jnp.maximum(earlier, 1.0))
    b = (threshold_at(params, context.z) - mean) / sd
    spread = jnp.sqrt(earlier)
    return (a, b, side * alpha * spread / sd, jnp.sqrt(variance) / sd), mean, sd


@jax.jit
def _to_markov(persistence: Array, threshold: Array) -> Float[Array, "2 2"]:
    s = jnp.sqrt(1 - persistence**2)
    side = jnp.array([1.0, -1.0])
    return jnp.exp(jnp.stack(log_conditional_cdfs(side * threshold * s, threshold * s, side * persistence, s), 1))


@jax.jit
def _from_markov(transition: Float[Array, "2 2"]) -> tuple[Array, Array]:
    """The long-run share fixes threshold / sd, and then the chance of leaving falls with the persistence."""
    limit = jax.scipy.special.ndtri(transition[1, 0] / (transition[0, 1] + transition[1, 0]))

    def halve(step: Array, angle: Array) -> Array:
        leaves_more = _to_markov(jnp.sin(angle), limit / jnp.cos(angle))[0, 1] > transition[0, 1]
        return angle + jnp.where(leaves_more, 1.0, -1.0) * (np.pi / 4) * 0.5**step

    angle = lax.fori_loop(0, 55, halve, jnp.zeros(()))
    return jnp.sin(angle), limit / jnp.cos(angle)


def _as_width(value: Any) -> float:
    if not isinstance(value, int | float) or not 4 <= value <= 40:
        raise ValueError(f"width must be a number of standard deviations between 4 and 40, not {value!r}")
    return float(value)


class LatentFactor(Transition):
    """The regime is 1 when w_t = persistence w_{t-1} + v_t reaches the threshold, and 0 below it.

    v_t has correlation `rho` with the previous period's shock to y. With z, the threshold of period t is
    `threshold - z_t . threshold_coef`.

    Args:
        method: "exact" carries the factor's density on a grid. "ccp" is the filter of Chang, Choi and Park,
            which is faster but forgets the factor's history, and biases `rho` toward -1 or 1.
        unit_root: Whether the factor is a random walk from zero, with no `persistence` to estimate.
        nodes: The exact filter's nodes on each side of the threshold. `fit` adds more if they are needed.
        width: How many of the factor's standard deviations the grid reaches, at least.
    """

    method: str = setting("exact", one_of, "method", "exact", "ccp")
    unit_root: bool = setting(False, flag, "unit_root")
    nodes: int = setting(32, whole_number, "nodes", 4, MAX_NODES)
    width: float = setting(6.0, _as_width)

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
    def _regimes(self) -> int:
        return 2

    @property
    def _shock_lags(self) -> int:
        return 1

    @property
    def _latent_name(self) -> str | None:
        return "factor"

    @property
    def _reserved(self) -> tuple[str, ...]:
        return ("persistence",)

    def _declare(self, dims: Dims) -> tuple[Declaration, ...]:
        exact = self.method == "exact"

        def spread(guess: Guess, params: Params) -> float:
            return np.sqrt(factor_variance(params, len(guess.labels) / 8))

        def persistence(guess: Guess, _: Params) -> float:
            return guess.rng.choice([0.5, 0.8, 0.9, 0.95, 0.98]) if guess.number else 0.9

        def slopes(guess: Guess, params: Params) -> Any:
            return 0.5 * spread(guess, params) * guess.jitter(1.0, (dims.z,)) / guess.baseline.z_scale

        def origin(base: Any, params: Params) -> Any:
            return (params["threshold_coef"] * base.z_mean).sum() if dims.z else 0.0

        def threshold(guess: Guess, params: Params) -> Any:
            calm = np.clip(np.mean(guess.labels == 0), 0.05, 0.95)
            return spread(guess, params) * normal_quantile(calm) + origin(guess.baseline, params)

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

    def _log_moves(self, params: Params, context: Context, needed: Bool[Array, " T"] | None = None) -> LogMoves:
        """The published filter's: w_{t-1} is taken to be its unconditional normal, cut at the threshold."""
        return jnp.stack(log_conditional_cdfs(*_standard_form(params, context)[0]))

    def _start(self, params: Params, context: Context) -> Float[Array, " S"]:
        limit = threshold_at(params, context.z) / jnp.sqrt(factor_variance(params, 1))
        return jnp.exp(log_normal_cdf(jnp.concatenate([limit, -limit])))

    def _latent_before(self, params: Params, context: Context, key: PRNGKeyArray) -> Float[Array, "D T"]:
        a = _standard_form(params, context)[0][0]
        target = log_normal_cdf(a) + jnp.log1p(-jax.random.uniform(key, a.shape))

        def newton(_: Array, x: Array) -> Array:
            # log Phi is concave, so this converges from any start, even where Phi itself underflows.
            return x - (log_normal_cdf(x) - target) / normal_hazard(x)

        below = lax.fori_loop(0, 30, newton, jnp.minimum(a, 0.0))
        return (1.0 - 2 * context.past[0]) * below * jnp.sqrt(factor_variance(params, context.time))

    def _draw(
        self, params: Params, context: Context, shock: Float[Array, "D T"], noise: Array, latent: Array
    ) -> tuple[Int[Array, " T"], Float[Array, "D T"]]:
        mean, variance = innovation(params, context)
        factor = persistence_of(params) * latent + mean + jnp.sqrt(variance) * noise
        return (factor[0] >= threshold_at(params, context.z)).astype(int), factor

    def _paths(self, params: Params, context: Context, edges: Float[Array, "K S T"]) -> dict[str, Array]:
        (a, b, r, s), mean, sd = _standard_form(params, context)
        side = np.array([1.0, -1.0])[:, None, None]
        first, second = truncated_moments(a, side * b, side * r, s)
        centres = mean + sd * side * first
        factor = weighted(edges, centres).sum((0, 1))
        variance = weighted(edges, sd**2 * jnp.maximum(second, 0.0) + (centres - factor) ** 2).sum((0, 1))
        threshold = threshold_at(params, context.z) + jnp.zeros_like(factor)
        return {"factor": factor, "factor_sd": jnp.sqrt(variance), "threshold": threshold}

    def _path_quantiles(
        self, params: Params, context: Context, edges: Float[Array, "K S T"], levels: Float[Array, " L"]
    ) -> Float[Array, "L T"]:
        """Along each edge the factor is one of two correlated normals, both cut at their thresholds."""
        (a, b, r, s), mean, sd = _standard_form(params, context)
        side = np.array([1.0, -1.0])[:, None, None]
        whole = log_bivariate_cdf(a, side * b, side * r, s)
        paths = self._paths(params, context, edges)

        def below(limit: Float[Array, " T"]) -> Float[Array, " T"]:
            outer = log_bivariate_cdf(a, jnp.minimum(side * b, side * (limit - mean) / sd), side * r, s)
            share = jnp.exp(jnp.where(whole > -jnp.inf, outer - whole, 0.0))
            return weighted(edges, jnp.where(side > 0, share, 1 - share)).sum((0, 1))

        return lax.map(lambda level: bisect(below, level, paths["factor"], paths["factor_sd"], 26, 8.0), levels)

    def _nested(self, dims: Dims) -> list[Nested]:
        return without_feedback("threshold_coef")

    def _relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        sign = 1.0 if order[0] == 0 else -1.0
        return lambda p: {name: sign * p[name] for name in ("threshold", "threshold_coef", "rho") if name in p}
