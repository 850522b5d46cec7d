"""Where a switching linear system starts, draws from it, and its moments ahead."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.kernels.kim import Belief, Sample, System, over_time
from regimejax.numerics.ahead import Ahead
from regimejax.numerics.arrays import categorical
from regimejax.numerics.matrices import applied, outer, root
from regimejax.numerics.stationary import stationary_law
from regimejax.parts.state_space import Initial

MeanAndCovariance = tuple[Float[Array, "T n"], Float[Array, "T n n"]]


def first_belief(initial: Initial, log_shares: Float[Array, " K"], system: System) -> Belief:
    """The belief before row 0. A simulation ignores the unknown part, and so starts a diffuse state at zero."""
    regimes, size, unknown, given = len(log_shares), system.constant.shape[1], None, None
    if initial.is_stationary:
        mean, covariance = stationary_law(*(each[..., 0] for each in system[:3]))
    elif initial.diffuse:
        mean, covariance = jnp.zeros(size), jnp.zeros((size, size))
        kinds = max(len(system.dynamics), len(system.loadings))
        unknown = jnp.broadcast_to(jnp.eye(size, initial.diffuse), (kinds, size, initial.diffuse))
    else:
        mean, covariance = jnp.asarray(initial.mean), jnp.zeros((size, size))
        given = jnp.broadcast_to(root(jnp.asarray(initial.covariance)), (regimes, size, size))
    mean, covariance = jnp.broadcast_to(mean, (regimes, size)), jnp.broadcast_to(covariance, (regimes, size, size))
    return Belief(log_shares, mean, covariance, unknown, given)


def largest_loadings(system: System) -> Float[Array, "N n 1"]:
    sizes = jnp.abs(lax.stop_gradient(system.loadings))
    return jnp.where(jnp.isfinite(sizes), sizes, 0.0).max((0, 3))[..., None]


def moments_ahead(
    ahead: Ahead, origin: tuple[Float[Array, "S n"], Float[Array, "S n n"]], system: System, length: int
) -> tuple[MeanAndCovariance, MeanAndCovariance]:
    """Those of the state and of y, along a chain without a matrix, given the state's in each of its first states.

    With z = (1, the state less its first mean), E[z z'; the chain's state] follows a linear recursion.
    """
    centre = ahead.start @ origin[0]
    z = jnp.pad(origin[0] - centre, ((0, 0), (1, 0)), constant_values=1.0)
    first = ahead.start[:, None, None] * (outer(z, z) + jnp.pad(origin[1], ((0, 0), (1, 0), (1, 0))))

    def mapped(second: Array, constant: Array, matrix: Array, noise: Array) -> Array:
        linear = (
            jnp.pad(jnp.concatenate([constant[..., None], matrix], -1), ((0, 0), (1, 0), (0, 0))).at[:, 0, 0].set(1.0)
        )
        return linear @ second @ linear.mT + second[:, :1, :1] * jnp.pad(noise, ((0, 0), (1, 0), (1, 0)))

    def moments(second: Array, shift: Array) -> tuple[Array, Array]:
        total = second.sum(0)
        return shift + total[1:, 0], total[1:, 1:] - jnp.outer(total[1:, 0], total[1:, 0])

    def step(second: Array, row: tuple[System, Array]) -> tuple[Array, tuple]:
        own = jax.tree.map(ahead.for_edges, row[0])
        second = mapped(second, own.constant + own.dynamics @ centre - centre, own.dynamics, own.shocks)
        level = own.level + own.loadings @ centre
        y = mapped(second, level - level[0], own.loadings, own.noise[..., None] * jnp.eye(level.shape[1]))
        return ahead.onto_states(second), (moments(second, centre), moments(y, level[0]))

    return over_time(step, first, (system, jnp.arange(length)))[1]


def simulated(
    start: Belief, sample: Sample, key: PRNGKeyArray
) -> tuple[Float[Array, "T N"], Int[Array, " T"], Float[Array, "T n"]]:
    """y, the regimes and the states."""
    keys, (series, length), size = jax.random.split(key, 5), sample.y.shape, start.mean.shape[-1]
    roots = jnp.moveaxis(root(jnp.moveaxis(sample.system.shocks, -1, 0)), 0, -1)
    system = sample.system._replace(shocks=roots, noise=jnp.sqrt(sample.system.noise))

    def step(last: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        (regime, state), (now, log_moves, uniform, shock, error) = last, row
        regime = categorical(jnp.exp(log_moves[:, regime]), uniform)
        own = jax.tree.map(lambda each: each[0] if len(each) == 1 else each[regime], now)
        state = own.constant + applied(own.dynamics, state) + applied(own.shocks, shock)
        return (regime, state), (own.level + applied(own.loadings, state) + own.noise * error, regime, state)

    regime = categorical(jnp.exp(start.log_shares), jax.random.uniform(keys[0]))
    state = start.mean[regime] + applied(root(start.whole_covariance)[regime], jax.random.normal(keys[1], (size,)))
    noises = jax.random.normal(keys[2], (length, size)).T, jax.random.normal(keys[3], (length, series)).T
    return over_time(
        step, (regime, state), (system, sample.log_moves, jax.random.uniform(keys[4], (length,)), *noises)
    )[1]
