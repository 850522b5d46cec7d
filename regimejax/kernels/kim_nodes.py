"""Kim's filter with a normal law of the state at each quadrature node of a latent factor that sets the regime.

The state ends with the part of the factor's next innovation that the shocks explain. A step adds the whole innovation
to it, and takes the Kalman step for each old node and new regime. Moving to a new node then observes that innovation
exactly. The result is linear in the new node, so merging over the old ones is a product of matrices.

Beliefs have the nodes as an axis before the regimes, and pairs are at [node, new regime, old regime].
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax.kernels import diffuse, feedback, kim, kim_smoother
from regimejax.kernels.kim import Belief, Pairs, Sample, Scores, Taken
from regimejax.kernels.kim_smoother import Later, Laws
from regimejax.kernels.nodes import Grid, place
from regimejax.numerics.arrays import log_normalize, log_sum
from regimejax.numerics.matrices import applied, outer, product
from regimejax.numerics.special import log_normal_pdf

_LEAST_LOG = -1e300


class Process(NamedTuple):
    """The factor in each row, and how far its grid reaches."""

    persistence: Float[Array, " 1"]
    unexplained: Float[Array, " 1"]
    """The variance of the innovation that the shocks leave."""
    threshold: Float[Array, " #T"]
    sd: Float[Array, " #T"]
    """Of the factor, before any data are seen."""
    width: Float[Array, " 1"]
    evening: Float[Array, "2 #T"]
    """Log weights on the regimes, which can make those of row 0 equally likely."""


class OnNodes(NamedTuple):
    belief: Belief
    """Its unknown part has no axis of nodes."""
    nodes: Float[Array, "*T n 2"]
    grid: Grid


_BY_NODE = Belief(0, 0, 0, None, 0)  # type: ignore[arg-type]


def by_node(function: Any, belief: Belief) -> Any:
    return jax.vmap(function, in_axes=(_BY_NODE,))(belief)


class _Move(NamedTuple):
    """A row's step, up to the merging."""

    law: Pairs
    taken: Taken
    centre: Float[Array, "n 2 2"]
    variance: Float[Array, "n 2 2"]
    """Those of the new factor, given the pair and the row."""
    gain: Float[Array, "n 2 2 size"]
    grid: Grid
    extent: Float[Array, ""]
    """The longer side that the grid must cover, in the least standard deviation of a move."""
    entering: Float[Array, "2 n"]
    """The new nodes' log weights."""
    shares: Float[Array, "2 n 2*n"]
    """Those of the old nodes in each."""


def _with_innovation(row: Sample) -> Sample:
    system = feedback.extended(row.system, 1)
    system = system._replace(
        dynamics=system.dynamics.at[:, -1, -2].set(1.0),
        shocks=system.shocks.at[:, -1, -1].set(row.feedback.unexplained),
    )
    return row._replace(system=system, reach=None if row.reach is None else jnp.pad(row.reach, ((0, 0), (0, 1))))


def _by_new(values: Float[Array, "n #K 2 ..."]) -> Float[Array, "2 2*n ..."]:
    """For each new regime, with the old nodes on one axis."""
    values = jnp.broadcast_to(values, (len(values), 2, *values.shape[2:]))
    return jnp.swapaxes(values, 0, 1).reshape(2, 2 * len(values), *values.shape[3:])


def _grid_for(process: Process, log_weights: Array, centre: Array, variance: Array) -> tuple[Grid, Float[Array, ""]]:
    """It covers the factor's own law, and follows the factor beyond that after an outlier."""
    weights, (_, _, threshold, sd, width, _) = log_normalize(log_weights, (0, 1, 2))[1], process
    mean, least = (weights * centre).sum(), jnp.sqrt(variance.min())
    slack = (width - 1) * jnp.sqrt((weights * (variance + (centre - mean) ** 2)).sum() + 1e-12)
    low, high = jnp.minimum(-width * sd, mean - slack), jnp.maximum(width * sd, mean + slack)
    extent = jnp.maximum(jnp.minimum(threshold, high) - low, high - jnp.maximum(threshold, low)) / least
    return place(threshold, low, high, sd, len(centre), jnp.zeros(())), extent


def _move(before: OnNodes, row: Sample) -> _Move:
    """The row's system has the innovation."""
    process, belief, count = row.feedback, before.belief, len(before.nodes)
    law, taken = by_node(lambda own: kim.updated(own, row), feedback.resized(belief, belief.mean.shape[-1] + 1))
    shared, variance = kim.covariance_with(np.eye(law.mean.shape[-1])[-1], law.covariance, law.root)
    variance = jnp.maximum(variance, process.unexplained)
    centre = process.persistence * before.nodes[:, None] + law.mean[..., -1]
    log_weights = belief.log_shares[:, None] + taken.log_density.sum(1)
    grid, extent = _grid_for(process, log_weights, centre, variance)
    sd = jnp.sqrt(_by_new(variance))[:, None]
    gaps = (grid.nodes(count)[..., None] - _by_new(centre)[:, None]) * (1 / sd)
    entering, shares = log_normalize(_by_new(log_weights)[:, None] - jnp.log(sd) + log_normal_pdf(gaps), 2)
    entering += jnp.log(grid.weights(count)) + process.evening[:, None]
    return _Move(law, taken, centre, variance, shared / variance[..., None], grid, extent, entering, shares)


def _averages(shares: Float[Array, "2 a b"], *values: Float[Array, "2 b ..."]) -> list[Float[Array, "2 a ..."]]:
    """`shares @ values` for each, by one product of matrices."""
    flat = [each.reshape(*each.shape[:2], math.prod(each.shape[2:])) for each in values]
    found = jnp.split(shares @ jnp.concatenate(flat, -1), np.cumsum([each.shape[-1] for each in flat])[:-1], -1)
    return [own.reshape(*own.shape[:2], *each.shape[2:]) for own, each in zip(found, values, strict=True)]


def _within_reach(move: _Move) -> tuple[Float[Array, "2 n 2*n"], Float[Array, "#K size d"] | None]:
    """The shares to merge by, and what stays unknown. As in Kim's step, regimes that differ in that are kept apart."""
    if move.law.unknown is None:
        return move.shares, None
    unknown, is_alike = kim.unknown_after(move.law.unknown[0])
    stays = np.tile(np.eye(2), len(move.centre))[:, None]
    shares = jnp.where(is_alike[..., None], move.shares, move.shares * stays)
    shares = jnp.where(shares.sum(2, keepdims=True) > 1e-100, shares, stays)
    return shares / shares.sum(2, keepdims=True), unknown


def _merged(move: _Move) -> tuple[Any, ...]:
    """The state's mean, covariance, unknown part and root at each new node, with the regimes first."""
    law, (shares, unknown) = move.law, _within_reach(move)
    nodes, loading = move.grid.nodes(len(move.centre))[..., None], np.eye(law.mean.shape[-1])[-1]
    if law.root is None:
        covariance, root = law.covariance - outer(move.gain, law.covariance[..., -1]), law.covariance[..., :0]
    else:
        covariance = diffuse.after_gain(law.covariance, move.gain, loading, jnp.zeros(()))
        root = kim.root_after(law.root, move.gain, loading)
    # Given an old node the mean is level + slope x the new one. A typical value is taken off, lest squares cancel.
    level, slope = (_by_new(each[..., :-1]) for each in (law.mean - move.gain * move.centre[..., None], move.gain))
    covariance, root = _by_new(covariance[..., :-1, :-1]), _by_new(root[..., :-1, :])
    typical = jax.lax.stop_gradient(_averages(shares.mean(1, keepdims=True), level, root))
    level, root = level - typical[0], root - typical[1]
    own, crossed = covariance + outer(level, level) + product(root, root.mT), outer(level, slope)
    level, slope, root, *squares = _averages(shares, level, slope, root, own, crossed + crossed.mT, outer(slope, slope))
    mean, w = level + slope * nodes, nodes[..., None]
    covariance = squares[0] + w * (squares[1] + w * squares[2]) - outer(mean, mean) - product(root, root.mT)
    kept = None if law.root is None else (root + typical[1])[..., :-1]
    return mean + typical[0], covariance, None if unknown is None else unknown[:, :-1], kept


def step(before: OnNodes, row: Sample) -> tuple[OnNodes, tuple[Scores, Float[Array, ""]]]:
    move = _move(before, _with_innovation(row))
    entering, informs = kim.among_possible(move.entering, row)
    contribution = log_sum(entering, (0, 1))
    mean, covariance, unknown, root = _merged(move)
    shares = entering - jnp.where(contribution == -jnp.inf, 0.0, contribution)
    found = (shares, mean, covariance, root, move.grid.nodes(len(before.nodes)))
    shares, mean, covariance, root, nodes = jax.tree.map(lambda each: jnp.swapaxes(each, 0, 1), found)
    after = OnNodes(Belief(shares, mean, covariance, unknown, root), nodes, move.grid)
    kept = jax.tree.map(lambda new, old: jnp.where(row.is_real, new, old), after, before)
    scores = Scores(jnp.where(informs, contribution, 0.0), move.taken.learns.any())
    return kept, (scores, jnp.where(row.is_real, move.extent, 0.0))


def scores(start: OnNodes, sample: Sample) -> tuple[Scores, Float[Array, " T"]]:
    """With each row's extent."""
    return kim.over_time(jax.checkpoint(step, prevent_cse=False), start, sample)[1]


def forward(start: OnNodes, sample: Sample) -> tuple[Scores, OnNodes]:
    """With the T + 1 beliefs before and after the rows."""

    def one(before: OnNodes, row: Sample) -> tuple[OnNodes, tuple[Scores, OnNodes]]:
        after, (found, _) = step(before, row)
        return after, (found, after)

    found, beliefs = kim.over_time(jax.checkpoint(one, prevent_cse=False), start, sample)[1]
    return found, kim.with_start(start, beliefs)


def within_regimes(log_shares: Float[Array, "*T n 2"]) -> Float[Array, "*T n 2"]:
    """Each node's share of its regime. Those of an impossible regime are equal."""
    return log_normalize(jnp.maximum(log_shares, _LEAST_LOG), -2)[1]


def by_regime(belief: Belief) -> Belief:
    """The same belief with the nodes merged."""
    mean, covariance, root = jax.tree.map(
        lambda a: jnp.swapaxes(a, 0, 1), (belief.mean, belief.covariance, belief.root)
    )
    found = kim.collapsed(within_regimes(belief.log_shares).T, Pairs(mean, covariance, None, root))
    return Belief(log_sum(belief.log_shares, 0), *found)._replace(unknown=belief.unknown)


class Smoothed(NamedTuple):
    mass: Float[Array, "T n 2"]
    edges: Float[Array, "2 2 T"]
    laws: Laws


def _given_move(move: _Move, flows: Float[Array, "2 2*n n"], later: Later) -> Later:
    """What the later rows and the new node say of the state after a row's series, for each pair.

    Both are linear in the new node and in its score, so those two are mixed over the new nodes first.
    """
    count, size = later[0].shape[::2]
    nodes, pad = move.grid.nodes(count)[..., None], ((0, 0), (0, 0), (0, 1), (0, 1))
    both, information = jnp.concatenate([later[0].swapaxes(0, 1), nodes], -1), jnp.pad(later[1].swapaxes(0, 1), pad)
    shares = flows / jnp.maximum(flows.sum(2, keepdims=True), 1e-300)
    mean, squares = (
        jnp.swapaxes(each.reshape(2, count, 2, *each.shape[2:]), 0, 1)
        for each in _averages(shares, both, outer(both, both) - information)
    )
    last, precision = np.eye(size + 1)[-1], (1 / move.variance)[..., None]
    slopes = jnp.concatenate([-move.gain[..., :-1], precision], -1)
    back = jnp.concatenate(
        [jnp.broadcast_to(np.eye(size, size + 1), (*slopes.shape[:-1], size, size + 1)), slopes[..., None, :]], -2
    )
    spread = product(product(back, squares - outer(mean, mean)), back.mT)
    return applied(back, mean) - last * move.centre[..., None] * precision, outer(last, last * precision) - spread


def smoothed(beliefs: OnNodes, sample: Sample) -> Smoothed:
    """From `forward`'s beliefs. It is `kim_smoother.smoothed`, with the nodes in place of the regimes."""

    def one(carry: tuple[Array, Later], period: tuple[OnNodes, Belief, Sample]) -> tuple[tuple, tuple]:
        (mass, later), (before, after, row) = carry, period
        means, covariances = (jnp.swapaxes(each, 0, 1) for each in kim_smoother.given_later(after, later))
        law = kim.merged(within_regimes(jnp.log(mass)).T, means, covariances)
        move = _move(before, row := _with_innovation(row))
        flows = (mass.T[..., None] * move.shares).mT
        pairs = _given_move(move, flows, later)
        score, information = jax.vmap(lambda own, taken: kim_smoother.carried_back(own, row, taken))(pairs, move.taken)
        edges = jnp.moveaxis(flows.sum(2).reshape(2, -1, 2), 0, -1)
        total = edges.sum(2)
        score, information = score[..., :-1].swapaxes(1, 2), information[..., :-1, :-1].swapaxes(1, 2)
        score, information = kim.merged(edges / jnp.maximum(total, 1e-300)[..., None], score, -information)
        kept = jax.tree.map(lambda new, old: jnp.where(row.is_real, new, old), (total, (score, -information)), carry)
        return kept, (mass, jnp.where(row.is_real, edges.sum(0).T, jnp.diag(mass.sum(0))), *law)

    before, after = jax.tree.map(lambda a: a[:-1], beliefs), jax.tree.map(lambda a: a[1:], beliefs.belief)
    last = jax.tree.map(lambda each: each[-1], after)
    first = jnp.exp(last.log_shares), (jnp.zeros_like(last.mean), jnp.zeros_like(last.covariance))
    periods = (*kim.time_last((before, after)), sample)
    mass, edges, mean, covariance = kim.over_time(one, first, periods, reverse=True)[1]
    return Smoothed(mass, kim.time_last(edges), Laws(mean, covariance, jnp.zeros(mean[:, 0].shape, bool)))
