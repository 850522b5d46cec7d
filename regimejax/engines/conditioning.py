"""From parameters and data to all that results show. Every function here is pure.

A fit, an update, a backtest's window and a posterior draw all come through here, and differ only in the parameters.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from regimejax.engines import sequences
from regimejax.engines.base import Engine, SecondMoments, check_cells
from regimejax.engines.capabilities import least_df
from regimejax.engines.outputs import Simulated, State
from regimejax.engines.predictive import Components, Joint, sum_of
from regimejax.numerics.matrices import with_variances
from regimejax.numerics.streams import key_of
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.observation import Moments
from regimejax.parts.data import Data
from regimejax.runtime.programs import program
from regimejax.runtime.sizes import draws_at_once, rounded_horizon

Wanted = tuple[Literal["filter", "smoother", "moments", "covariance", "transform", "tail"], ...]


class Given(NamedTuple):
    """What `condition` may be told beside the rows."""

    before: State | Data | None = None
    """The rows that precede them, or the filter's state after those."""
    level: Any = None
    """That of the tail."""
    ties: Float[Any, "T N"] | None = None
    """Uniform numbers that spread a transform over an atom's mass, so that a count's is uniform too."""
    weights: Float[Any, "T N"] | None = None
    """With these, the laws are those of one series: the weighted sum of the several."""


class Conditioned(NamedTuple):
    """What was not wanted is None. The laws are those of each row given the rows before it."""

    regimes: Any = None
    """`Filtered`, or `Smoothed`. It has the likelihood, and says which rows are scored."""
    mean: Float[Any, "T N"] = None
    variance: Float[Any, "T N"] = None
    transform: Float[Any, "T N"] = None
    quantile: Float[Any, "T N"] = None
    mean_below: Float[Any, "T N"] = None
    mean_above: Float[Any, "T N"] = None
    covariance: Float[Any, "T N N"] = None

    @property
    def tail(self) -> Float[np.ndarray, "3 T N"]:
        return np.array([self.quantile, self.mean_below, self.mean_above])


def _covariance(engine: Engine, params: Params, data: Data, state: State | None) -> Float[Array, "T N N"]:
    """Where it comes from draws, it is given the series' own variances, which may be exact."""
    if engine.dims.y > 1 and engine.spec.exact_joint:
        return engine.joint(params, data, state).covariance()
    variance = engine.predictive(params, data, state).moments()[1].T
    if engine.dims.y == 1:
        return variance[..., None]
    return with_variances(engine.joint(params, data, state).covariance(), variance)


@program(0, 1)
def condition(engine: Engine, wanted: Wanted, params: Params, data: Data, given: Given) -> Conditioned:
    state = engine.filter(params, given.before, None).state if isinstance(given.before, Data) else given.before

    def laws(own: Data, ties: Array | None, weights: Array | None) -> Conditioned:
        if weights is None:
            predictive, y = engine.predictive(params, own, state), own.y.T
        else:
            predictive, y = engine.joint(params, own, state).combined(weights.T), sum_of(weights.T, own.y.T)
        found = {}
        if "moments" in wanted:
            found["mean"], found["variance"] = predictive.moments()
        if "covariance" in wanted:
            found["covariance"] = _covariance(engine, params, own, state).T
        if ties is not None:
            found["transform"] = predictive.transform(y, ties.T[: len(y)])
        if "tail" in wanted:
            found["quantile"], found["mean_below"], found["mean_above"] = predictive.tail(jnp.asarray(given.level))
        return Conditioned(**{name: values.T for name, values in found.items()})

    found = Conditioned()
    if not {"filter", "smoother"}.issuperset(wanted):
        found = sequences.by_row(laws, data, given.ties if "transform" in wanted else None, given.weights)
    if "smoother" in wanted:
        return found._replace(regimes=sequences.smooth(engine, params, data, state))
    return found._replace(regimes=sequences.filter(engine, params, data, state)) if "filter" in wanted else found


def conditioned(
    engine: Engine, wanted: Wanted, params: Params, data: Data, given: Given, length: int | None = None
) -> Conditioned:
    """`condition` on the host. The rows are padded to share compiled code, and the padding is cut off the laws."""
    if length is None and engine.spec.state_grows and data.sequences is None:
        length = data.length  # a padded row would add a hypothesis to the state
    padded = data.padded(length)
    ties, weights = (
        None if each is None else np.pad(each, ((0, padded.length - data.length), (0, 0)))
        for each in (given.ties, given.weights)
    )
    regimes, *laws = condition(engine, wanted, params, padded, given._replace(ties=ties, weights=weights))
    found = Conditioned(regimes, *(None if each is None else np.array(each[: data.length]) for each in laws))
    is_sampled = not engine.spec.exact_horizon or (engine.dims.y > 1 and not engine.spec.exact_joint)
    if is_sampled and {"moments", "covariance"} & set(wanted) and least_df(engine, params, 1).item() <= 2:
        for each in (each for each in (found.variance, found.covariance) if each is not None):
            each[each > 0], each[each < 0] = np.inf, -np.inf  # which no draws can show
    return found


@program(0)
def variances_by_regime(engine: Engine, params: Params, data: Data) -> Float[Array, "T K N"]:
    """Each row's variance given the rows before it, were each regime to hold."""

    def variances(own: Data) -> Array:
        return jnp.stack([law.moments()[1].T for law in engine.by_regime(params, own)], 1)

    return sequences.by_row(variances, data)


@program(0)
def covariances_by_regime(engine: Engine, params: Params, data: Data) -> Float[Any, "T K N N"]:
    def covariances(own: Data) -> Array:
        return jnp.stack([law.covariance() for law in engine.by_regime(params, own) if isinstance(law, Joint)], 1)

    return sequences.by_row(covariances, data)


@program(0)
def contributions_of_draws(
    engine: Engine, draws: Params, data: Data
) -> tuple[Float[Array, "draws T"], Bool[Array, "draws T"]]:
    """With the rows that are scored."""

    def one(params: Params) -> tuple[Array, Array]:
        found = condition.function(engine, ("filter",), params, data, Given()).regimes
        return found.contributions, found.scored

    return lax.map(one, draws)


def impossible_row(engine: Engine, params: Params, data: Data) -> str:
    """A clause that names the first row without a finite likelihood."""
    rows = np.flatnonzero(~np.isfinite(condition(engine, ("filter",), params, data, Given()).regimes.contributions))
    return f" (the first row with no finite density is row {rows[0]})" if len(rows) else ""


class ClosedForms(NamedTuple):
    """Those of a forecast, over the padded horizon."""

    probabilities: Float[Any, "T K"] | None
    moments: Moments | None
    """At every horizon."""
    near: Moments | None
    tail: Float[Any, "3 T N"] | None
    """The moments, and the quantile at a level with the means on each side of it, where the predictive law is exact."""
    paths: dict[str, Any]


@program(0)
def closed_forms(engine: Engine, params: Params, data: Data, state: State, level: Float[Array, ""]) -> ClosedForms:
    """One program serves a forecast and its quantiles. A level of zero asks for none."""
    outlook = engine.outlook(params, data, state)
    if not engine.spec.exact_horizon:
        return ClosedForms(outlook.probabilities, outlook.moments, None, None, outlook.paths)
    predictive = outlook.predictive
    assert isinstance(predictive, Components)

    def tail() -> Float[Array, "3 T N"]:
        return jnp.stack([each.T for each in predictive.tail(level)])

    found = lax.cond(level > 0, tail, lambda: jnp.zeros((3, *data.y.shape)))
    return ClosedForms(outlook.probabilities, outlook.moments, predictive.moments(), found, outlook.paths)


@program(0)
def second_moments(
    engine: Engine, params: Params, data: Data, state: State, added: Float[Array, " T"]
) -> SecondMoments:
    return engine.second_moments(params, data, state, added)


@program(0, 1)
def _continue(
    engine: Engine, draws: int, params: Params, data: Data, state: State, seed: int, batch: Int[Array, ""]
) -> Simulated:
    keys = jax.random.split(key_of("forecast", seed, batch), draws)
    result = jax.vmap(lambda key: engine.simulate(params, key, data, state, True))(keys)
    return Simulated(result.y, result.states, {})


def continuations(engine: Engine, origins: list[tuple[Params, State]], data: Data, draws: int, seed: int) -> Simulated:
    """Simulated paths over the rows of `data`, draw first, shared equally among some parameters and their states."""
    check_cells(draws * data.y.size, f"{draws:,} draws of {data.length:,} periods", "lower `draws`")
    padded, each = data.padded(rounded_horizon(data.length)), -(-draws // len(origins))
    size = draws_at_once(padded.y.size, 4096 if len(origins) == 1 else 64)
    firsts, batches = range(0, each, size), list[Simulated]()
    for params, state in origins:
        for first in firsts:
            found = _continue(engine, size, params, padded, state, seed, len(batches))
            batches.append(jax.tree.map(lambda a, count=each - first: a[:count, : data.length], found))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
