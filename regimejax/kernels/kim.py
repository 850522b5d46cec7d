"""Kim's (1994) filter for a linear system whose matrices switch.

Each period takes a Kalman step for every pair of regimes, at [new, old], and then merges over the old one by matching
moments. A row's series are taken in one at a time, so nothing is inverted, and a missing cell is simply passed over.
An axis of regimes has length one wherever they do not differ, which spares work.

A given start is often vague, and subtracting from its huge variances would leave only rounding. So that part of the
covariance is carried apart, as a square root, in which the same subtractions lose half as many digits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.kernels import diffuse
from regimejax.numerics.arrays import log_normalize, log_sum
from regimejax.numerics.matrices import applied, is_covariance, outer, product
from regimejax.numerics.special import LOG_ROOT_2PI

Tree = TypeVar("Tree")

ROUNDING = 2e-14  # a forecast's variance this small beside its terms is zero
_MOST_UNROLLED = 6
_LARGEST_KEPT = 12  # a derivative recomputes the steps of a larger state, instead of keeping them


class System(NamedTuple):
    """x_t = constant + dynamics x_{t-1} + N(0, shocks), and y_t = level + loadings x_t + N(0, diag(noise)).

    The first axis is the regime of period t, and the last is time. Either has length one if nothing changes along it.

    Attributes:
        constant: c.
        dynamics: A.
        shocks: Q, which may be singular.
        level: d.
        loadings: Z.
        noise: The variances of the errors, which may be zero. Correlated errors belong in the state.
    """

    constant: Float[Array, "#K n #T"]
    dynamics: Float[Array, "#K n n #T"]
    shocks: Float[Array, "#K n n #T"]
    level: Float[Array, "#K N #T"]
    loadings: Float[Array, "#K N n #T"]
    noise: Float[Array, "#K N #T"]


def has_valid_variances(system: System) -> Bool[Array, ""]:
    return is_covariance(jnp.moveaxis(system.shocks, -1, 0)).all() & (system.noise >= 0).all()


class Belief(NamedTuple):
    """Each regime's log probability, and the state's normal law given that regime."""

    log_shares: Float[Array, "*T K"]
    mean: Float[Array, "*T K n"]
    covariance: Float[Array, "*T K n n"]
    unknown: Float[Array, "*T #K n d"] | None = None
    """What is left of a diffuse start."""
    root: Float[Array, "*T K n n"] | None = None
    """What is left of a given start. The whole covariance has its square added."""

    @property
    def whole_covariance(self) -> Float[Array, "*T K n n"]:
        return self.covariance if self.root is None else self.covariance + product(self.root, self.root.mT)


class Sample(NamedTuple):
    """A system with its data, time last."""

    system: System
    log_moves: Float[Array, "K K #T"]
    y: Float[Array, "N T"]
    seen: Bool[Array, "N T"]
    is_real: Bool[Array, " T"]
    """False for padding, which leaves the belief as it is."""
    reach: Float[Array, "N n 1"] | None = None
    """With a diffuse start, the largest size of each loading."""
    possible: Bool[Array, "K T"] | None = None
    """If some regimes are known, those that each row may be in."""
    feedback: Any = None
    """What an endogenous filter must know of each row's moves. `feedback.py` and `kim_nodes.py` have those."""


class Scores(NamedTuple):
    contributions: Float[Array, "*T"]
    learns: Bool[Array, "*T"]
    """Whether the row gives away part of a diffuse state, and so has no density."""


class Pairs(NamedTuple):
    """The state's law under each pair of regimes."""

    mean: Float[Array, "K K n"]
    covariance: Float[Array, "#K K n n"]
    unknown: Float[Array, "#K #K n d"] | None
    root: Float[Array, "#K K n n"] | None


class Taken(NamedTuple):
    """What taking in one series did."""

    log_density: Float[Array, "K K"]
    gain: Float[Array, "#K K n"]
    precision: Float[Array, "#K K"]
    error: Float[Array, "K K"]
    learns: Bool[Array, ""]


def over_time(step: Any, carry: Any, inputs: Any, **options: Any) -> Any:
    """`lax.scan` along the last axis of the inputs. Those in which it has length one stay outside the loop."""
    leaves, tree = jax.tree.flatten(inputs)
    length = max(leaf.shape[-1] for leaf in leaves)
    moving = [jnp.moveaxis(leaf, -1, 0) if leaf.shape[-1] > 1 else None for leaf in leaves]

    def one(carry: Any, own: list) -> Any:
        now = [leaf[..., 0] if each is None else each for leaf, each in zip(leaves, own, strict=True)]
        return step(carry, jax.tree.unflatten(tree, now))

    return lax.scan(one, carry, moving, length, **options)


def _predicted(belief: Belief, system: System) -> Pairs:
    """The state's law in one period under each pair of regimes."""
    dynamics = system.dynamics[:, None]
    mean = system.constant[:, None] + applied(dynamics, belief.mean)
    covariance = product(product(dynamics, belief.covariance), dynamics.mT) + system.shocks[:, None]
    count, kinds = len(belief.mean), max(len(covariance), len(system.loadings), len(system.noise))
    covariance = jnp.broadcast_to(0.5 * (covariance + covariance.mT), (kinds, *covariance.shape[1:]))
    root = None if belief.root is None else jnp.broadcast_to(product(dynamics, belief.root), covariance.shape)
    return Pairs(jnp.broadcast_to(mean, (count, *mean.shape[1:])), covariance, _carried(belief, system), root)


def _carried(belief: Belief, system: System) -> Float[Array, "#K #K n d"] | None:
    if belief.unknown is None:
        return None
    found = diffuse.mapped(system.dynamics[:, None], belief.unknown)
    return jnp.broadcast_to(found, (len(belief.unknown), *belief.unknown.shape))


def covariance_with(
    loading: Float[Array, "*batch n"], covariance: Float[Array, "*batch n n"], root: Float[Array, "*batch n d"] | None
) -> tuple[Float[Array, "*batch n"], Float[Array, "*batch"]]:
    """That of the state with `loading @ state`, and the variance of the latter."""
    shared = applied(covariance, loading)
    variance = (shared * loading).sum(-1)
    if root is None:
        return shared, variance
    weights = applied(root.mT, loading)
    return shared + applied(root, weights), variance + (weights**2).sum(-1)


def root_after(
    root: Float[Array, "*batch n d"], gain: Float[Array, "*batch n"], loading: Float[Array, "*batch n"]
) -> Float[Array, "*batch n d"]:
    found = root - outer(gain, applied(root.mT, loading))
    return jnp.where(jnp.abs(found) >= ROUNDING * jnp.abs(root), found, 0.0)


def updated(belief: Belief, row: Sample) -> tuple[Pairs, Taken]:
    """The same given the row, and what each series did."""
    system, law = row.system, _predicted(belief, row.system)
    variances = jnp.abs(jnp.diagonal(lax.stop_gradient(law.covariance), axis1=-2, axis2=-1))
    if law.root is not None:
        variances += ROUNDING * (lax.stop_gradient(law.root) ** 2).sum(-1)

    def take(law: Pairs, series: tuple) -> tuple[Pairs, Taken]:
        (mean, covariance, unknown, root), (loading, noise, target, seen, reach) = law, series
        shared, variance = covariance_with(loading, covariance, root)
        variance, error = variance + noise, target - (mean * loading).sum(-1)
        size = (variances * loading**2).sum(-1)
        # A value that was already certain adds nothing, and if it is not as expected it is impossible.
        is_certain = variance <= ROUNDING * size
        contradicts = seen & (error**2 > 1e-12 * (target**2 + size))
        informs = seen & ~is_certain
        variance = jnp.where(informs, variance, 1.0)
        precision = jnp.where(informs, 1 / variance, 0.0)
        log_density = -0.5 * (jnp.log(variance) + error**2 * precision) - LOG_ROOT_2PI
        log_density = jnp.where(informs, log_density, jnp.where(contradicts, -jnp.inf, 0.0))
        gain, learns = shared * precision[..., None], jnp.array(False)
        if root is not None:
            covariance, root = diffuse.after_gain(covariance, gain, loading, noise), root_after(root, gain, loading)
        elif unknown is None:
            covariance -= outer(gain, shared)
        else:
            lesson = diffuse.lesson(unknown, loading, reach, seen)
            gain, learns = jnp.where(lesson.is_learnt[..., None], lesson.gain, gain), lesson.is_learnt.any()
            covariance, unknown = diffuse.after_gain(covariance, gain, loading, noise), lesson.rest
            log_density = jnp.where(learns, 0.0, log_density)
        after = Pairs(mean + gain * error[..., None], covariance, unknown, root)
        return after, Taken(log_density, gain, precision, error, learns)

    by_series = [jnp.swapaxes(each, 0, 1)[:, :, None] for each in (system.loadings, system.noise, row.y - system.level)]
    return lax.scan(take, law, (*by_series, row.seen, row.reach), unroll=len(row.y) <= _MOST_UNROLLED)


def merged(
    shares: Float[Array, "*batch C"], mean: Float[Array, "*batch C n"], covariance: Float[Array, "*#batch C n n"]
) -> tuple[Float[Array, "*batch n"], Float[Array, "*batch n n"]]:
    """The mean and covariance of a mixture."""
    centre = (shares[..., None] * mean).sum(-2)
    gaps = mean - centre[..., None, :]
    return centre, (shares[..., None, None] * (covariance + outer(gaps, gaps))).sum(-3)


def unknown_after(unknown: Float[Array, "#K #K n d"]) -> tuple[Float[Array, "#K n d"], Bool[Array, "#K 1"]]:
    """What staying in each regime leaves unknown, and whether every old regime leaves the same."""
    staying = jnp.moveaxis(jnp.diagonal(unknown), -1, 0)
    return staying, diffuse.are_alike(unknown, staying[:, None]).all(1, keepdims=True)


def collapsed(shares: Float[Array, "K K"], law: Pairs) -> tuple[Any, ...]:
    """The law in each new regime. Where the old regimes leave different things unknown, it is that of staying."""
    if law.root is not None:
        # A mean square is the square of the mean plus the spread about it, so this loses nothing.
        root = (shares[..., None, None] * law.root).sum(1)
        gaps = law.root - root[:, None]
        return *merged(shares, law.mean, law.covariance + product(gaps, gaps.mT)), None, root
    if law.unknown is None:
        return merged(shares, law.mean, law.covariance)
    staying, is_alike = unknown_after(law.unknown)
    if len(staying) > 1:
        shares = jnp.where(is_alike, shares, jnp.eye(len(shares)))
    # The state in an impossible regime would otherwise be zero with no variance, as if known.
    shares = jnp.where(shares.any(1, keepdims=True), shares, jnp.eye(len(shares)))
    return *merged(shares, law.mean, law.covariance), staying


def among_possible(entering: Float[Array, "K ..."], row: Sample) -> tuple[Float[Array, "K ..."], Bool[Array, ""]]:
    """The new regimes' log weights given any that is known, and whether the row says anything."""
    if row.possible is None:
        return entering, row.seen.any()
    is_possible = row.possible.reshape(-1, *[1] * (entering.ndim - 1))
    return jnp.where(is_possible, entering, -jnp.inf), row.seen.any() | ~row.possible.all()


def settled(
    belief: Belief, row: Sample, law: Pairs, log_weights: Float[Array, "K K"], learns: Bool[Array, ""]
) -> tuple[Belief, Scores]:
    """The belief after a row, from each pair's law, and its log density of the new regime and the row."""
    entering, shares = log_normalize(belief.log_shares + log_weights, 1)
    entering, informs = among_possible(entering, row)
    contribution = log_normalize(entering, 0)[0]
    after = Belief(entering - jnp.where(contribution == -jnp.inf, 0.0, contribution), *collapsed(shares, law))
    kept = jax.tree.map(lambda new, old: jnp.where(row.is_real, new, old), after, belief)
    return kept, Scores(jnp.where(informs, contribution, 0.0), learns)


def step(belief: Belief, row: Sample) -> tuple[Belief, Scores, Float[Array, "K K"]]:
    """One row, and its log density under each pair of regimes."""
    law, taken = updated(belief, row)
    log_density = taken.log_density.sum(0)
    after, found = settled(belief, row, law, row.log_moves + log_density, taken.learns.any())
    return after, found, among_possible(log_density, row)[0]


def sparing_memory(function: Callable, start: Belief) -> Callable:
    return function if start.mean.shape[-1] <= _LARGEST_KEPT else jax.checkpoint(function, prevent_cse=False)


def scores(start: Belief, sample: Sample) -> Scores:
    return over_time(sparing_memory(lambda belief, row: step(belief, row)[:2], start), start, sample)[1]


def with_start(start: Tree, beliefs: Tree) -> Tree:
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, beliefs)


def forward(start: Belief, sample: Sample) -> tuple[Scores, Belief]:
    """The same, and the T + 1 beliefs before and after the rows."""

    def one(belief: Belief, row: Sample) -> tuple[Belief, tuple[Scores, Belief]]:
        after, found, _ = step(belief, row)
        return after, (found, after)

    found, beliefs = over_time(one, start, sample)[1]
    return found, with_start(start, beliefs)


def is_scored(sample: Sample, found: Scores, unknown: int, observed: Any) -> Bool[Array, " T"]:
    """After `observed` earlier rows, and a start with so many `unknown` entries.

    The first rows are left out even if they teach nothing, lest a parameter at zero change their number.
    """
    before = observed + jnp.cumsum(sample.seen.any(0)) - sample.seen.any(0)
    return (before >= unknown) & ~found.learns


def log_predicted(beliefs: Belief, sample: Sample) -> Float[Array, "K T"]:
    """Each regime's log probability given the rows before each period."""
    return log_sum(beliefs.log_shares[:-1].T + sample.log_moves, 1)


def before_and_after(beliefs: Belief) -> tuple[Belief, Belief]:
    return jax.tree.map(lambda each: each[:-1], beliefs), jax.tree.map(lambda each: each[1:], beliefs)


def time_last(tree: Any) -> Any:
    return jax.tree.map(lambda each: jnp.moveaxis(each, 0, -1), tree)


def forecasts(
    beliefs: Belief, sample: Sample, whole: bool = False
) -> tuple[Float[Array, "T K K N"], Float[Array, "T K K N *N"]]:
    """The mean and variance of each series under each pair of regimes, given the beliefs before the rows.

    If `whole`, their covariance takes the variances' place.
    The mean is NaN where it depends on an unknown part of the state.
    """

    def crossed(left: Array, right: Array) -> Array:
        return left @ right.mT if whole else (left * right).sum(-1)

    def one(_: None, period: tuple[Belief, Sample]) -> tuple[None, tuple[Array, Array]]:
        belief, row = period
        (mean, covariance, unknown, root), loadings = _predicted(belief, row.system), row.system.loadings[:, None]
        centre = row.system.level[:, None] + applied(loadings, mean)
        noise = row.system.noise[:, None]
        variance = crossed(product(loadings, covariance), loadings) + (
            noise[..., None] * jnp.eye(noise.shape[-1]) if whole else noise
        )
        if root is not None:
            variance += crossed(product(loadings, root), product(loadings, root))
        if unknown is not None and row.reach is not None:
            centre = jnp.where(diffuse.shows(unknown[:, :, None], loadings, row.reach), jnp.nan, centre)
        return None, (centre, jnp.broadcast_to(variance, centre.shape + centre.shape[-1:] * whole))

    return over_time(one, None, (time_last(beliefs), sample))[1]
