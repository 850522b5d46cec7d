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
from regimejax.engines.base import Engine, check_cells
from regimejax.engines.capabilities import least_df
from regimejax.engines.outputs import Simulated, State
from regimejax.engines.predictive import Components
from regimejax.numerics.streams import key_of
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.observation import Moments
from regimejax.parts.data import Data
from regimejax.runtime.programs import program
from regimejax.runtime.sizes import draws_at_once, rounded_horizon

Wanted = tuple[Literal["filter", "smoother", "moments", "transform", "tail"], ...]


class Given(NamedTuple):
    """What `condition` may be told beside the rows."""

    before: State | Data | None = None
    """The rows that precede them, or the filter's state after those."""
    level: Any = None
    """That of the tail."""
    ties: Float[Any, "T N"] | None = None
    """Uniform numbers that spread a transform over an atom's mass, so that a count's is uniform too."""


class Conditioned(NamedTuple):
    """What was not wanted is None. The laws are those of each row given the rows before it."""

    regimes: Any = None
    """`Filtered`, or `Smoothed`. It has the likelihood, and says which rows are scored."""
    mean: Float[Any, "T N"] = None
    variance: Float[Any, "T N"] = None
    transform: Float[Any, "T N"] = None
    quantile: Float[Any, "T N"] = None
    mean_below: Float[Any, "T N"] = None


@program(0, 1)
def condition(engine: Engine, wanted: Wanted, params: Params, data: Data, given: Given) -> Conditioned:
    state = engine.filter(params, given.before, None).state if isinstance(given.before, Data) else given.before

    def laws(own: Data, ties: Array | None) -> Conditioned:
        predictive, found = engine.predictive(params, own, state), {}
        if "moments" in wanted:
            found["mean"], found["variance"] = predictive.moments()
        if ties is not None:
            found["transform"] = predictive.transform(own.y.T, ties.T)
        if "tail" in wanted:
            found["quantile"], found["mean_below"] = predictive.tail(jnp.asarray(given.level))
        return Conditioned(**{name: values.T for name, values in found.items()})

    found = Conditioned()
    if not {"moments", "transform", "tail"}.isdisjoint(wanted):
        found = sequences.by_row(laws, data, given.ties if "transform" in wanted else None)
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
    if given.ties is not None:
        given = given._replace(ties=np.pad(given.ties, ((0, padded.length - data.length), (0, 0))))
    regimes, *laws = condition(engine, wanted, params, padded, given)
    found = Conditioned(regimes, *(None if each is None else np.array(each[: data.length]) for each in laws))
    if "moments" in wanted and not engine.spec.exact_horizon and least_df(engine, params, 1).item() <= 2:
        found.variance[~np.isnan(found.variance)] = np.inf  # which no draws can show
    return found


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
    tail: Float[Any, "2 T N"] | None
    """The moments, and the quantile at a level with the mean below it, where the predictive law is exact."""
    paths: dict[str, Any]


@program(0)
def closed_forms(engine: Engine, params: Params, data: Data, state: State, level: Float[Array, ""]) -> ClosedForms:
    """One program serves a forecast and its quantiles. A level of zero asks for none."""
    outlook = engine.outlook(params, data, state)
    if not engine.spec.exact_horizon:
        return ClosedForms(outlook.probabilities, outlook.moments, None, None, outlook.paths)
    predictive = outlook.predictive
    assert isinstance(predictive, Components)

    def tail() -> Float[Array, "2 T N"]:
        return jnp.stack([each.T for each in predictive.tail(level)])

    found = lax.cond(level > 0, tail, lambda: jnp.zeros((2, *data.y.shape)))
    return ClosedForms(outlook.probabilities, outlook.moments, predictive.moments(), found, outlook.paths)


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
