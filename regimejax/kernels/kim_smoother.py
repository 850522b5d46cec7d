"""The law of a switching system's state given all the rows, from the beliefs of Kim's filter."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.kernels import diffuse, finite, kim
from regimejax.kernels.kim import Belief, Sample, System, Taken, merged, over_time, time_last
from regimejax.numerics.matrices import applied, outer, product

_VAGUE, _NEGLIGIBLE = 1e4, 1e-9


class Laws(NamedTuple):
    """The state in each regime."""

    mean: Float[Array, "*T K n"]
    covariance: Float[Array, "*T K n n"]
    is_unknown: Bool[Array, "*T n"]
    """The entries of a diffuse state that no row gives away."""


def chain_of(beliefs: Belief, sample: Sample) -> finite.Kernel:
    """A hidden chain with the same filtered probabilities. Its smoother is Kim's."""
    predicted = kim.log_predicted(beliefs, sample)
    is_possible = (predicted > -jnp.inf) & sample.is_real
    node = beliefs.log_shares[1:].T - jnp.where(is_possible, predicted, 0.0)
    return finite.Kernel(beliefs.log_shares[0], sample.log_moves, jnp.where(is_possible, node, 0.0))


def _next_shares(edge: Float[Array, "K K"]) -> Float[Array, "K K"]:
    """The probability of each next regime, at [this, next]."""
    return (edge / jnp.maximum(edge.sum(0), 1e-300)).T


Later = tuple[Float[Array, "*batch n"], Float[Array, "*batch n n"]]
"""The gradient of the later rows' log density by the state's mean, and their information."""
LastLesson = Callable[[kim.Pairs, Sample], tuple[Float[Array, "#K K n"], Taken]]
"""For a filter that takes in one more observation after each row's series, its loading and what it did."""


def _untaken(later: Later, series: tuple[Array, Taken]) -> tuple[Later, None]:
    (score, information), (loading, taken) = later, series
    pull = applied(information, taken.gain)
    own = taken.precision + (pull * taken.gain).sum(-1)
    information += own[..., None, None] * outer(loading, loading) - outer(loading, pull) - outer(pull, loading)
    surprise = taken.error * taken.precision - (taken.gain * score).sum(-1)
    return (score + loading * surprise[..., None], information), None


def carried_back(later: Later, row: Sample, taken: Taken) -> Later:
    """For each pair of regimes, from after a row to after the one before it."""
    by_series = (jnp.swapaxes(row.system.loadings, 0, 1)[:, :, None], taken)
    score, information = lax.scan(_untaken, later, by_series, reverse=True)[0]
    back = row.system.dynamics[:, None].mT
    return applied(back, score), product(product(back, information), back.mT)


def given_later(belief: Belief, later: Later) -> tuple[Float[Array, "*batch n"], Float[Array, "*batch n n"]]:
    spread = belief.whole_covariance
    return belief.mean + applied(spread, later[0]), spread - product(product(spread, later[1]), spread)


def smoothed(beliefs: Belief, sample: Sample, edges: Float[Array, "K K T"], last: LastLesson | None = None) -> Laws:
    """From `forward`'s beliefs and the pairs' probabilities.

    Kim's own recursion inverts the predicted covariance. This one carries back the gradient and the information of
    the later rows, as de Jong's does, and mixes them over the next regime.
    """

    def step(later: Later, period: tuple) -> tuple[Later, tuple[Array, Array]]:
        (before, after, row, edge), count = period, len(later[0])
        pairs, (law, taken) = jax.tree.map(lambda a: jnp.repeat(a[:, None], count, 1), later), kim.updated(before, row)
        if last is not None:
            pairs = _untaken(pairs, last(law, row))[0]
        score, information = carried_back(pairs, row, taken)
        # Doubt about the next regime spreads the scores, which counts against the information.
        score, information = merged(_next_shares(edge), jnp.swapaxes(score, 0, 1), -jnp.swapaxes(information, 0, 1))
        return (score, -information), given_later(after, later)

    before, after = (time_last(each) for each in kim.before_and_after(beliefs))
    nothing = jnp.zeros_like(beliefs.mean[0]), jnp.zeros_like(beliefs.covariance[0])
    mean, covariance = over_time(step, nothing, (before, after, sample, edges), reverse=True)[1]
    return Laws(mean, covariance, jnp.zeros(mean[:, 0].shape, bool))


def _given_next(
    covariance: Float[Array, "n n"],
    unknown: Float[Array, "n d"],
    dynamics: Float[Array, "n n"],
    shocks: Float[Array, "n n"],
    root: Float[Array, "n n"] | None,
) -> tuple[Float[Array, "n n"], Float[Array, "n n"], Bool[Array, " n"]]:
    """The state's regression on the next one: its slopes, the covariance around it, and the entries left unknown.

    The next state's entries are taken in one at a time, as exact observations of this state and the shocks.
    """
    size = len(dynamics)
    joint = jax.scipy.linalg.block_diag(covariance, shocks)
    loadings = jnp.concatenate([dynamics, jnp.eye(size)], axis=1)
    sizes = loadings**2 @ jnp.abs(jnp.diagonal(joint))

    def take(law: tuple, entry: tuple) -> tuple[tuple, None]:
        (slopes, joint, unknown, root), (loading, own, size) = law, entry
        lesson = diffuse.lesson(unknown, loading, jnp.abs(loading), True)
        shared, variance = kim.covariance_with(loading, joint, root)
        informs = variance > kim.ROUNDING * jnp.maximum(size, loading**2 @ jnp.diagonal(joint))
        usual = jnp.where(informs, shared / jnp.where(informs, variance, 1.0), 0.0)
        gain = jnp.where(lesson.is_learnt, lesson.gain, usual)
        joint = diffuse.after_gain(joint, gain, loading, jnp.zeros(()))
        root = None if root is None else kim.root_after(root, gain, loading)
        return (slopes + outer(gain, own - loading @ slopes), joint, lesson.rest, root), None

    if root is not None:
        sizes += kim.ROUNDING * dynamics**2 @ (root**2).sum(1)
    first = (
        jnp.zeros((2 * size, size)),
        joint,
        *jax.tree.map(lambda a: jnp.pad(a, ((0, size), (0, 0))), (unknown, root)),
    )
    slopes, joint, unknown, root = lax.scan(take, first, (loadings, jnp.eye(size), sizes))[0]
    joint = joint if root is None else joint + product(root, root.T)
    return slopes[:size], joint[:size, :size], diffuse.entries(unknown[:size])


def _one_back(
    later: Laws, belief: Belief, system: System, edge: Float[Array, "K K"]
) -> tuple[Laws, Float[Array, "K n"]]:
    """Kim's own step, with the next period's system, and the variances that even the next state would leave.

    Pairs of regimes are at [this, next].
    """
    count, size = belief.mean.shape
    unknown = jnp.zeros((1, size, 1)) if belief.unknown is None else belief.unknown
    root = None if belief.root is None else belief.root[:, None]
    matrices = (belief.covariance[:, None], unknown[:, None], system.dynamics, system.shocks, root)
    by_pair = jax.tree.map(lambda each: jnp.broadcast_to(each, (count, count, *each.shape[-2:])), matrices)
    slopes, around, is_lost = jax.vmap(jax.vmap(_given_next))(*by_pair)
    expected = system.constant + applied(system.dynamics, belief.mean[:, None])
    mean = belief.mean[:, None] + applied(slopes, later.mean - expected)
    covariance = around + product(product(slopes, later.covariance), slopes.mT)
    is_lost |= ((slopes != 0) & later.is_unknown).any(-1)
    is_unknown = (is_lost & diffuse.entries(unknown)[:, None]).any((0, 1))
    least = jnp.diagonal(around, axis1=-2, axis2=-1).min(1)
    return Laws(*merged(_next_shares(edge), mean, covariance), is_unknown), least


def mended(beliefs: Belief, sample: Sample, edges: Float[Array, "K K T"], laws: Laws) -> Laws:
    """The same, with Kim's own recursion in the rows where it does better. In general it can explode.

    After a vague start `smoothed` subtracts squares of huge variances. Where the regimes' variances differ widely, its
    mixing can leave too little variance, or less than none. For random walks Kim's cannot explode, and is closer.
    """
    after = kim.before_and_after(beliefs)[1]
    variances = jnp.diagonal(after.whole_covariance, axis1=2, axis2=3).max(1)
    shocks = jnp.diagonal(sample.system.shocks[..., -1], axis1=1, axis2=2).max(0)
    usual = jnp.maximum(variances[-1], shocks)
    # An entry that is known exactly has a variance of rounding alone, which may wander by any factor.
    is_vague = ((variances > _VAGUE * usual) & (variances > _NEGLIGIBLE * usual.max())).any(1)
    is_walk = (sample.system.dynamics == jnp.eye(len(usual))[..., None]).all()
    if after.unknown is not None:
        laws = laws._replace(is_unknown=diffuse.entries(after.unknown).any(1))
        is_vague |= laws.is_unknown.any(1)

    def step(later: Laws, period: tuple) -> tuple[Laws, Laws]:
        is_preferred, has_next, own, belief, system, edge = period
        kims, least = _one_back(later, belief, system, edge)
        variance = jnp.diagonal(own.covariance, axis1=-2, axis2=-1)
        is_too_small = (variance < 0.5 * least) & (least > _NEGLIGIBLE * usual) & (shocks > 0)
        is_mended = has_next & (is_preferred | is_too_small.any())
        found = jax.tree.map(lambda new, old: jnp.where(is_mended, new, old), kims, own)
        return found, found

    following = jax.tree.map(lambda each: jnp.roll(each, -1, -1), (sample.system, edges))
    has_next = jnp.append(sample.is_real[1:], False)
    periods = (is_vague | is_walk, has_next, time_last(laws), time_last(after), *following)
    return over_time(step, jax.tree.map(lambda each: each[-1], laws), periods, reverse=True)[1]


def mended_if_needed(
    beliefs: Belief, sample: Sample, edges: Float[Array, "K K T"], laws: Laws, starts_stationary: bool
) -> Laws:
    variances_switch = len(sample.system.shocks) > 1 or len(sample.system.noise) > 1
    if sample.system.constant.shape[1] and (variances_switch or not starts_stationary):
        return mended(beliefs, sample, edges, laws)
    return laws


def state_laws(beliefs: Belief, sample: Sample, edges: Float[Array, "K K T"], starts_stationary: bool) -> Laws:
    return mended_if_needed(beliefs, sample, edges, smoothed(beliefs, sample, edges), starts_stationary)
