"""The filter and smoother for a regression whose parameters are drawn afresh at Markov breaks.

Hypothesis i < k says that the last break was i periods ago, and hypothesis k merges all older ones. The k young
hypotheses do not depend on the filter, so they are computed age by age for all periods at once. Only the
probabilities and the merged hypothesis are scanned over time.

The textbook update V - V x x'V / f subtracts two numbers of the size of V, and a diffuse prior loses every digit
that way. So the young hypotheses hold V as U D U', whose update only multiplies and divides D. An average of two
such products has no smooth factors where a variance is zero, so the merged hypothesis holds V and uses Joseph's form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from regimejax.numerics.arrays import categorical, finite_max, log_normalize, log_sum, safe_log, weighted
from regimejax.numerics.special import LOG_ROOT_2PI, log_student_pdf


class Belief(NamedTuple):
    """A normal-gamma law: coefficients are N(mean, variance x spread), and 1 / variance is gamma.

    Trailing axes index hypotheses and periods. `df` is None when the variance is known.
    """

    mean: Float[Array, "r ..."]
    spread: Float[Array, "r r ..."]
    scale2: Float[Array, "..."]
    df: Float[Array, "..."] | None


class Rows(NamedTuple):
    """The data, with zeros in both y and x where a row is missing."""

    y: Float[Array, " *T"]
    x: Float[Array, "r *T"]
    observed: Bool[Array, " *T"]


class State(NamedTuple):
    """The log probability and the belief of each hypothesis after a row."""

    log_weights: Float[Array, " k+1"]
    beliefs: Belief
    factors: Float[Array, "r r k+1"]
    """Each young hypothesis's spread as U D U', with D on the diagonal and the unit triangle U above it."""


class Steps(NamedTuple):
    """The filter's output. Beliefs end in the axes (k + 1, T)."""

    contributions: Float[Array, " T"]
    predicted: Float[Array, "T k+1"]
    filtered: Float[Array, "T k+1"]
    newcomer: Float[Array, " T"]
    """The share of the merged hypothesis that has just come from the oldest young one."""
    before: Belief
    after: Belief
    state: State
    final: Bool[Array, " T"]
    """The rows that nothing follows but padding, which must not age their hypotheses into the merged one."""


def predict(belief: Belief, x: Float[Array, "r ..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The centre x'b and the inflation f = 1 + x'V x of the predictive distribution."""
    return (belief.mean * x).sum(0), 1 + jnp.maximum(((belief.spread * x).sum(1) * x).sum(0), 0.0)


def _unpack(factors: Float[Array, "r r ..."]) -> tuple[Float[Array, "r r ..."], Float[Array, "r ..."]]:
    """U and the diagonal of D."""
    eye = np.eye(len(factors), dtype=bool).reshape(*factors.shape[:2], *[1] * (factors.ndim - 2))
    return jnp.where(eye, 1.0, factors), jnp.where(eye, factors, 0.0).sum(0)


def _multiplied_out(belief: Belief) -> Belief:
    """A belief that holds the factors of its spread, with the spread itself instead."""
    upper, diagonal = _unpack(belief.spread)
    return belief._replace(spread=((upper * diagonal)[:, None] * upper).sum(2))


def _shrink_factors(
    factors: Float[Array, "r r ..."], x: Float[Array, "r ..."]
) -> tuple[Float[Array, "r r ..."], Float[Array, "r ..."], Float[Array, "..."]]:
    """The factors after a row, V x / f and f, by Bierman's (1977) sweep over the columns of U."""
    upper, diagonal = _unpack(factors)
    gain, inflation = jnp.zeros_like(diagonal), jnp.ones(factors.shape[2:])
    columns = []
    for j in range(len(factors)):
        projected = (upper[:, j] * x).sum(0)
        grown = inflation + diagonal[j] * projected**2
        on_diagonal = (np.arange(len(factors)) == j).reshape(-1, *[1] * inflation.ndim)
        above = upper[:, j] - gain * (projected / inflation)
        columns.append(jnp.where(on_diagonal, diagonal[j] * inflation / grown, above))
        gain, inflation = gain + upper[:, j] * (diagonal[j] * projected), grown
    return jnp.stack(columns, axis=1) if columns else factors, gain / inflation, inflation


def _shrink_spread(
    spread: Float[Array, "r r"], x: Float[Array, " r"]
) -> tuple[Float[Array, "r r"], Float[Array, " r"], Float[Array, ""]]:
    """V after a row, k = V x / f and f. Joseph's form is (I - k x') V (I - k x')' + k k'."""
    gain = (spread * x).sum(1)
    inflation = 1 + (gain * x).sum()
    step = gain / inflation
    once = spread - step[:, None] * gain
    twice = once - (once * x).sum(1)[:, None] * step + step[:, None] * step
    return 0.5 * (twice + twice.T), step, inflation


def _update(belief: Belief, row: Rows, shrink: Callable) -> tuple[Belief, Float[Array, "..."]]:
    """The conjugate update and the row's log density. V is never inverted, so it may hold zeros."""
    spread, step, inflation = shrink(belief.spread, row.x)
    error = row.y - (belief.mean * row.x).sum(0)
    mean = belief.mean + step * error
    if belief.df is None:
        variance = belief.scale2 * inflation
        density = -0.5 * (error**2 / variance + jnp.log(variance)) - LOG_ROOT_2PI
        return Belief(mean, spread, belief.scale2, None), jnp.where(row.observed, density, 0.0)
    squares = belief.df * belief.scale2
    density = log_student_pdf(error**2, squares * inflation, belief.df)
    df = belief.df + row.observed
    return Belief(mean, spread, (squares + error**2 / inflation) / df, df), jnp.where(row.observed, density, 0.0)


def _merge(shares: Float[Array, " 2"], young: Belief, old: Belief) -> Belief:
    """Average b, V, 1 / s^2 and the degrees of freedom. If both are impossible, the old belief stays."""
    new, kept = shares[0], jnp.where(shares[0] == 0, 1.0, shares[1])
    mixed = jax.tree.map(lambda a, b: new * a + kept * b, young, old)
    return mixed._replace(scale2=1 / (new / young.scale2 + kept / old.scale2))


def _each(tree: Any, function: Any) -> Any:
    return jax.tree.map(function, tree)


def _young(prior: Belief, held: Belief, rows: Rows) -> tuple[Belief, Float[Array, "k T"], Belief, Belief]:
    """Beliefs before and after each row, and its density, for ages 0 to k - 1.

    `held` has the k young beliefs from before the first row. The first result is the belief that reaches age k
    at each row. All of them hold factors in place of their spread, which for the diagonal prior is the same thing.
    """

    @jax.checkpoint
    def step(before: Belief, earlier: Belief) -> tuple[Belief, tuple[Array, Belief, Belief]]:
        after, density = _update(before, rows, _shrink_factors)
        aged = jax.tree.map(lambda e, a: jnp.concatenate([e[..., None], a[..., :-1]], -1), earlier, after)
        return aged, (density, before, after)

    first = _each(prior, lambda a: jnp.broadcast_to(a[..., None], (*a.shape, len(rows.y))))
    oldest, (density, before, after) = lax.scan(step, first, _each(held, lambda a: jnp.moveaxis(a, -1, 0)))
    return oldest, density, *_each((before, after), lambda a: jnp.moveaxis(a, 0, -2))


def _rates(
    p00: Float[Array, ""], p11: Float[Array, ""], size: int
) -> tuple[Float[Array, " k+1"], Float[Array, " k+1"]]:
    """The probabilities of a break and of none next period, by hypothesis."""
    just_broke = jnp.arange(size) == 0
    return jnp.where(just_broke, p11, 1 - p00), jnp.where(just_broke, 1 - p11, p00)


def run(
    prior: Belief,
    p00: Float[Array, ""],
    p11: Float[Array, ""],
    rows: Rows,
    state: State,
    fresh: Bool[Array, ""],
    end: Any,
) -> Steps:
    """Filter from `state`. If `fresh`, the first row is a break. Rows from `end` on are padding."""
    size = len(state.log_weights)
    young = _each(state.beliefs._replace(spread=state.factors), lambda a: a[..., :-1])
    oldest, density, before, after = _young(prior, young, rows)
    factors = jnp.concatenate([after.spread[..., end - 1], prior.spread[..., None]], -1)
    oldest, before, after = map(_multiplied_out, (oldest, before, after))
    log_break, log_hold = _each(_rates(p00, p11, size), safe_log)
    certain_break = jnp.where(jnp.arange(size) == 0, 0.0, -jnp.inf)

    def step(carry: tuple[Array, Belief], inputs: tuple[Rows, Belief, Array, Array]) -> tuple[tuple, tuple]:
        (weights, merged), (row, arriving, young_density, first) = carry, inputs
        held = weights + log_hold
        old, shares = log_normalize(held[-2:], 0)
        predicted = jnp.concatenate([log_sum(weights + log_break, 0)[None], held[:-2], old[None]])
        predicted = jnp.where(first, certain_break, predicted)
        merged_before = _merge(shares, arriving, merged)
        merged, old_density = _update(merged_before, row, _shrink_spread)
        joint = predicted + jnp.concatenate([young_density, old_density[None]])
        shift = finite_max(joint, 0)
        return (joint - shift, merged), (predicted, joint, shift[0], shares[0], merged_before, merged)

    inputs = _each((rows, oldest, density, fresh & (jnp.arange(len(rows.y)) == 0)), lambda a: jnp.moveaxis(a, -1, 0))
    carry = (state.log_weights, _each(state.beliefs, lambda a: a[..., -1]))
    _, (predicted, joint, shifts, newcomer, *merged) = lax.scan(step, carry, inputs)
    # The carry is scaled by its maximum, so each period's sum also holds the previous period's excess.
    sums, filtered = log_normalize(joint, 1)
    excess = jnp.concatenate([jnp.zeros(1), (sums - shifts)[:-1]])
    before, after = jax.tree.map(
        lambda young, old: jnp.concatenate([young, jnp.moveaxis(old, 0, -1)[..., None, :]], -2),
        [before, after],
        merged,
    )
    last = State(joint[end - 1] - sums[end - 1], _each(after, lambda a: a[..., end - 1]), factors)
    final = jnp.arange(len(rows.y)) >= end - 1
    return Steps(sums - excess, log_normalize(predicted, 1)[1], filtered, newcomer, before, after, last, final)


def smooth(
    steps: Steps, p00: Float[Array, ""], p11: Float[Array, ""], moments: Float[Array, "T m k+1"]
) -> tuple[Float[Array, "T k+1"], Float[Array, "T m"]]:
    """The probability of each hypothesis, and the mean of `moments`, given all the rows, in O(T k).

    `moments` are expectations under each hypothesis given the rows so far. If the next period is a break they
    are final; if not, the parameters are next period's, whose smoothed moments are already known. That is exact
    without truncation. The merged hypothesis passes the same moments back to both of its sources.
    """
    size = steps.filtered.shape[1]
    to_break = steps.filtered * _rates(p00, p11, size)[0]
    total = to_break.sum(1, keepdims=True)
    break_shares = to_break / jnp.where(total == 0, 1.0, total)

    def pass_back(later: Array, newcomer: Array) -> Array:
        shares = jnp.stack([newcomer, 1 - newcomer])
        return jnp.concatenate([later[..., 1:-1], weighted(shares, later[..., -1:])], -1)

    def step(later: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], Any]:
        shares, newcomer, current, final, filtered = row
        ends_here = jnp.where(final, filtered, shares * later[0][0])
        probabilities = ends_here + jnp.where(final, 0.0, pass_back(later[0], newcomer))
        sums = weighted(ends_here, current) + jnp.where(final, 0.0, pass_back(later[1], newcomer))
        return (probabilities, sums), (probabilities, sums.sum(1))

    rows = (break_shares, jnp.roll(steps.newcomer, -1), moments, steps.final, steps.filtered)
    return lax.scan(step, (jnp.zeros(size), jnp.zeros(moments.shape[1:])), rows, reverse=True)[1]


def _draw_coefficients(beliefs: Belief, age: Int[Array, " n"], key: PRNGKeyArray) -> Float[Array, "n r"]:
    """Each coefficient from its own marginal law under the given hypotheses, by Bailey's polar method."""
    radius, angle = jax.random.uniform(key, (2, len(age), 1))
    squared = -2 * jnp.log1p(-radius)
    if beliefs.df is not None:
        df = beliefs.df[age, None]
        squared = df * jnp.expm1(squared / df)
    scale = jnp.sqrt(jnp.maximum(jnp.diagonal(beliefs.spread), 0.0) * beliefs.scale2[:, None])
    return beliefs.mean.T[age] + scale[age] * jnp.sqrt(squared) * jnp.cos(2 * np.pi * angle)


def coefficient_draws(
    steps: Steps, p00: Float[Array, ""], p11: Float[Array, ""], key: PRNGKeyArray, count: int, smoothed: bool
) -> Float[Array, "count T r"]:
    """Draws from each coefficient's law in each period, given the rows so far or, if `smoothed`, all of them.

    They follow the moves that `smooth` averages over: a segment's coefficients are drawn where it ends.
    """
    periods, size = steps.filtered.shape
    weights = steps.filtered
    if smoothed:
        weights = jnp.where(steps.final[:, None], weights, weights * _rates(p00, p11, size)[0])

    def step(later: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
        (later_age, later_draw), (weight, newcomer, final, beliefs, key) = later, row
        first, second = jax.random.split(key)
        for_age, for_merge = jax.random.uniform(first, (2, count))
        ends_here = (later_age == 0) | final | (not smoothed)
        stays_merged = (later_age == size - 1) & (for_merge >= newcomer)
        age = jnp.where(ends_here, categorical(weight[:, None], for_age), later_age - 1 + stays_merged)
        draw = jnp.where(ends_here[:, None], _draw_coefficients(beliefs, age, second), later_draw)
        return (age, draw), draw

    beliefs = _each(steps.after, lambda a: jnp.moveaxis(a, -1, 0))
    rows = (weights, jnp.roll(steps.newcomer, -1), steps.final, beliefs, jax.random.split(key, periods))
    last = (jnp.zeros(count, int), jnp.zeros((count, len(steps.after.mean))))
    return jnp.swapaxes(lax.scan(step, last, rows, reverse=True)[1], 0, 1)
