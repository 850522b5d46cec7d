"""Kim's filter when the system's shocks move the regimes.

The state is followed by some combinations of its standard normal shocks, so that the filter knows their law. Each
filter here changes only the weights of Kim's pairs of regimes, and what the new regime says of the state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax.kernels import finite, kim
from regimejax.kernels.kim import Belief, Pairs, Sample, Scores, System, Taken
from regimejax.numerics.matrices import outer
from regimejax.numerics.special import log_normal_cdf, normal_hazard

SIDES = np.array([-1.0, 1.0])
"""Regime 1 holds when a latent variable is positive."""


class Weights(NamedTuple):
    """For each pair of regimes, at [new, old]."""

    moves: Float[Array, "K K *T"]
    """The log probability of the new regime, given the old one and the earlier rows."""
    joint: Float[Array, "K K *T"]
    """The log density of the new regime and the row."""


Step = Callable[[Belief, Sample], tuple[Belief, Scores, Weights]]


def extended(system: System, count: int) -> System:
    """With more entries at the end of the state, which are zero. A negative count cuts entries off."""

    def padded(values: Array, *axes: int) -> Array:
        return jax.lax.pad(jnp.asarray(values), 0.0, [(0, count * (axis in axes), 0) for axis in range(values.ndim)])

    return system._replace(
        constant=padded(system.constant, 1),
        dynamics=padded(system.dynamics, 1, 2),
        shocks=padded(system.shocks, 1, 2),
        loadings=padded(system.loadings, 2),
    )


def resized(belief: Belief, size: int) -> Belief:
    """With entries cut from the end of the state, or added as zeros."""

    def fitted(values: Array | None, *axes: int) -> Any:
        if values is None:
            return None
        pads = [(0, size - length if axis - values.ndim in axes else 0, 0) for axis, length in enumerate(values.shape)]
        return jax.lax.pad(jnp.asarray(values), 0.0, pads)

    squares = (fitted(each, -2, -1) for each in (belief.covariance, belief.root))
    return Belief(belief.log_shares, fitted(belief.mean, -1), next(squares), fitted(belief.unknown, -2), next(squares))


def with_shocks(system: System, impacts: Float[Array, "#K n D #T"], mix: Float[Array, "m D"]) -> System:
    """With `mix @ e` at the end of the state, where `impacts @ e` is part of the state's noise."""
    size, found = impacts.shape[1], extended(system, len(mix))
    shared = (impacts[:, :, None] * mix[..., None]).sum(3)
    shocks = found.shocks.at[:, :size, size:].set(shared).at[:, size:, :size].set(jnp.swapaxes(shared, 1, 2))
    return found._replace(shocks=shocks.at[:, size:, size:].set((mix @ mix.T)[..., None]))


def start_with_shocks(belief: Belief, mix: Float[Array, "m D"]) -> Belief:
    """Before row 0 they are independent of the rest."""
    size = belief.mean.shape[-1]
    found = resized(belief, size + len(mix))
    return found._replace(covariance=found.covariance.at[:, size:, size:].set(mix @ mix.T))


def innovation(belief: Belief, unexplained: Float[Array, ""]) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The mean and variance of a factor's next innovation: the state's last entry, plus independent noise."""
    variance = belief.covariance[..., -1, -1] + (0.0 if belief.root is None else (belief.root[..., -1, :] ** 2).sum(-1))
    return belief.mean[..., -1], jnp.maximum(variance, 0.0) + unexplained


def step_after(belief: Belief, row: Sample, moves: Float[Array, "K K"]) -> tuple[Belief, Scores, Weights]:
    """The usual step, with moves that were found from the belief (Chang, Maih and Tan)."""
    after, found, log_density = kim.step(belief, row._replace(log_moves=moves))
    return after, found, Weights(moves, moves + log_density)


class Crossing(NamedTuple):
    """The new regime is 1 if intercept + rho . e + N(0, 1 - |rho|^2) is positive. Both belong to the old regime."""

    intercept: Float[Array, "K #T"]
    rho: Float[Array, "K D #T"]


def crossed(law: Pairs, row: Sample) -> tuple[Float[Array, "1 K n"], Taken]:
    """What the new regime says of a state that ends with its shocks, as one more observation.

    The latent variable is cut at zero. A normal observation with this error and precision has the same effect on the
    state's first two moments.
    """
    (intercept, rho), size = row.feedback, law.mean.shape[-1]
    loading = jnp.pad(rho, ((0, 0), (size - rho.shape[1], 0)))[None]
    shared, variance = kim.covariance_with(loading, law.covariance, law.root)
    sd = jnp.sqrt(jnp.maximum(variance, 0.0) + 1 - (rho**2).sum(-1))
    limit = SIDES[:, None] * (intercept + (law.mean * loading).sum(-1)) / sd
    excess = jnp.maximum(normal_hazard(limit) + limit, 1e-12)
    precision = jnp.minimum(normal_hazard(limit) * excess, 1.0) / sd**2
    error, gain = SIDES[:, None] * sd / excess, shared * precision[..., None]
    return loading, Taken(log_normal_cdf(limit), gain, precision, error, jnp.array(False))


def crossing_step(belief: Belief, row: Sample) -> tuple[Belief, Scores, Weights]:
    """The regime responds to the shocks of its own period, so it is weighed after the Kalman step."""
    law, taken = kim.updated(belief, row)
    loading, last = crossed(law, row)
    shared = kim.covariance_with(loading, law.covariance, law.root)[0]
    law = law._replace(
        mean=law.mean + last.gain * last.error[..., None], covariance=law.covariance - outer(last.gain, shared)
    )
    joint = last.log_density + taken.log_density.sum(0)
    after, found = kim.settled(belief, row, law, joint, taken.learns.any())
    moves = log_normal_cdf(SIDES[:, None] * row.feedback.intercept)
    return after, found, Weights(moves, kim.among_possible(joint, row)[0])


def forward(step: Step, start: Belief, sample: Sample) -> tuple[Scores, Belief, Weights]:
    """With the T + 1 beliefs before and after the rows."""

    def one(belief: Belief, row: Sample) -> tuple[Belief, tuple]:
        after, found, weights = step(belief, row)
        return after, (found, after, weights)

    found, beliefs, weights = kim.over_time(kim.sparing_memory(one, start), start, sample)[1]
    return found, kim.with_start(start, beliefs), kim.time_last(weights)


def chain_of(log_start: Float[Array, " K"], weights: Weights) -> finite.Kernel:
    """The hidden chain whose edges are the pairs' joint weights. It has the filter's own probabilities."""
    return finite.Kernel(log_start, weights.joint, jnp.zeros_like(weights.joint[:, 0]))
