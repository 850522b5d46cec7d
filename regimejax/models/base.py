"""The pure functions that every model has, and the way from a model to its engine."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from regimejax._warnings import announce, warn
from regimejax.engines import launch
from regimejax.engines.base import Engine, check_cells, has_overflowed, padded_for_paths
from regimejax.engines.capabilities import check_domain, check_values_on, coarseness
from regimejax.engines.conditioning import Given, Wanted, condition, conditioned
from regimejax.engines.forecast import Forecasted, forecast, with_infinite_variances
from regimejax.engines.outputs import Filtered, Simulated, Smoothed, State, first_rows
from regimejax.numerics.arrays import is_traced
from regimejax.parameters.declaration import Params
from regimejax.parameters.validity import checked_params, nan_unless, traced_params
from regimejax.parts.checks import random_key, whole_number
from regimejax.parts.data import Data, Dims, as_data, as_matrix, check_finite, unobserved
from regimejax.parts.limits import MAX_DRAWS, MAX_HORIZON, MAX_LENGTH, check_numbers
from regimejax.parts.structure import Structure, signature
from regimejax.runtime.identity import is_opaque
from regimejax.runtime.readings import Readings, readings_of
from regimejax.runtime.settings import check_usable

Series = Float[ArrayLike, "T *columns"]


class Refinement(NamedTuple):
    """A closer approximation to the same model."""

    model: "Model"
    label: str
    tolerance: float | None
    """The change in the log-likelihood beyond which a fit adopts it. None only reports the change."""
    affordable: bool = True
    """Whether a fit may spend the time to adopt it."""


class Blueprint(abc.ABC):
    """How the library builds and tunes one model. It stands apart, since a model's own attributes are public."""

    model: "Model"

    @abc.abstractmethod
    def build(self, dims: Dims) -> Engine: ...

    @property
    @abc.abstractmethod
    def uses_z(self) -> bool: ...

    @property
    def outlier(self) -> str | int | None:
        return None

    def series(self, params: Params, x: Any = None) -> int | None:
        """The number of series that the parameters describe with this x, or None if y is always a single series."""
        return None

    def resolved(self, params: Params, data: Data, state: State | None) -> "Model":
        """The model with any numerical setting that was left to the library chosen for these parameters."""
        return self.model

    def with_one_regime(self) -> "Model":
        """The same model without switching, and so without z."""
        raise ValueError(f"{self.model} has no form with one regime; leave 1 out of `regimes`, or pass regimes=None")

    def refinement(self, params: Params, data: Data) -> Refinement | None:
        return None


@functools.singledispatch
def blueprint_of(model: object) -> Blueprint:
    """Each kind of model registers its blueprint here."""
    raise _not_a_model(model)


def _not_a_model(value: object) -> TypeError:
    return TypeError(
        f"expected a model such as RegimeModel(Regression(), Markov(2)) or MarkovBreaks(), not {value!r:.60}"
    )


def require_model(model: object) -> "Model":
    if not isinstance(model, Model):
        raise _not_a_model(model)
    return model


class _Keyed:
    """Lets `lru_cache` look a model up by its signature, which is faster than comparing modules."""

    def __init__(self, model: "Model") -> None:
        self.model, self.key = model, signature(model)
        self.holds_users_code = is_opaque(self.key)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: Any) -> bool:
        return self.key == other.key


_last_keyed: list[_Keyed | None] = [None]
"""One call asks for its model's engine many times."""


@functools.lru_cache(maxsize=512)
def _engine(keyed: _Keyed, dims: Dims, readings: Readings | None) -> Engine:
    engine = blueprint_of(keyed.model).build(dims)
    engine.identity, engine.readings = (keyed.key, tuple(dims)), readings
    engine.rebuild = functools.partial(engine_of, keyed.model, dims)
    return engine


def engine_of(model: "Model", dims: Dims) -> Engine:
    """The engine for a model and its data's columns. Equal models share one, and so share compiled code.

    A model is no longer the same once a value that its user's code reads has changed.
    """
    require_model(model)
    check_usable()
    last = _last_keyed[0]
    keyed = _last_keyed[0] = last if last is not None and last.model is model else _Keyed(model)
    return _engine(keyed, dims, readings_of(model) if keyed.holds_users_code else None)


def bind(
    model: "Model", params: Params, data: Data, continued: bool = False, role: str = "params"
) -> tuple[Engine, Params]:
    """The engine and the parameters as float arrays, after every check that tracing allows."""
    engine = engine_of(model, data.dims)
    engine.check_size(data.work)
    if not is_traced(data):
        check_finite(data, engine.lags, engine.spec.x_lags, continued)
        check_domain(engine, data)
    if not is_traced(params):
        params = checked_params(engine.declarations, params, role)
        check_values_on(engine, params, data)
        announce(coarseness(engine, params, data.length))
        return engine, params
    return engine, traced_params(engine.declarations, params, role)


def _check_fresh(data: Data, state: State | None) -> None:
    if state is not None and data.sequences is not None:
        raise ValueError(
            "every sequence in `groups` starts afresh, so there is no `state` to continue; drop one of them"
        )


def _with_horizon(horizon: int, y: Any, x: Any, z: Any) -> tuple[Data, Data, Data]:
    """The sample, the periods after it, and both together."""
    y = as_matrix(y, "y")
    rows, blank = len(y), np.full((horizon, y.shape[1]), np.nan)
    for name, values in (("x", x), ("z", z)):
        if values is not None and (count := len(as_matrix(values, name))) != rows + horizon:
            raise ValueError(
                f"{name} has {count} rows where {rows + horizon} are needed: one for each of the {rows} in y, and then "
                f"one for each of the {horizon} to forecast"
            )
    whole = as_data((jnp if is_traced(y) else np).concatenate([y, blank]), x, z)
    if not is_traced(whole.x) and np.isnan(whole.x[rows:]).any():
        raise ValueError("x holds NaN in the periods to forecast, each of which needs it; fill it in")
    return whole.rows(slice(rows)), whole.rows(slice(rows, None)), whole


class Model(Structure):
    """A regime-switching model. Its methods are pure, and work under `jit`, `grad`, `hessian` and `vmap`.

    `params` is a dict of arrays on their natural scale. `y` has one row a period, and NaN marks a missing
    value. Row t of `x` enters the mean of period t, and row t of `z` governs the move into it. `groups` holds a
    label for each row, and each run of a label is an independent sequence; there is then no `state`. Invalid values
    raise an error, except under a transformation, where they give NaN.
    """

    def _total(self, params: Params, data: Data) -> Float[Array, ""]:
        engine, params = bind(blueprint_of(self).resolved(params, data, None), params, data)
        if is_traced(params, data):
            return launch.traced_loglikelihood(engine, params, data)
        data = padded_for_paths(engine, data.on_host())
        data = engine.with_holes(data)
        return jax.device_put(launch.loglikelihood(engine, params, data))

    def _over_rows(self, wanted: Wanted, params: Params, data: Data, state: State | None) -> Any:
        _check_fresh(data, state)
        engine, params = bind(blueprint_of(self).resolved(params, data, state), params, data, state is not None)
        if is_traced(params, data, state):
            found = condition.transformable(engine, wanted, params, data, Given(state)).regimes
            return nan_unless(launch.validity(engine, params, data), found)
        found = conditioned(engine, wanted, params, data.on_host(), Given(state)).regimes
        return jax.device_put(first_rows(found, data.length))

    def loglikelihood(
        self, params: Params, y: Series, x: Series | None = None, z: Series | None = None, *, groups: Any = None
    ) -> Float[Array, ""]:
        """The log-likelihood, conditional on the first `lags` rows."""
        return self._total(params, as_data(y, x, z, groups))

    def filter(
        self,
        params: Params,
        y: Series,
        x: Series | None = None,
        z: Series | None = None,
        *,
        state: State | None = None,
        groups: Any = None,
    ) -> Filtered:
        """Predicted and filtered regime probabilities. Pass an earlier result's `state` to continue from it."""
        return self._over_rows(("filter",), params, as_data(y, x, z, groups), state)

    def smooth(
        self,
        params: Params,
        y: Series,
        x: Series | None = None,
        z: Series | None = None,
        *,
        state: State | None = None,
        groups: Any = None,
    ) -> Smoothed:
        """What `filter` returns, with regime probabilities and latent paths given all the rows."""
        return self._over_rows(("smoother",), params, as_data(y, x, z, groups), state)

    def forecast(
        self,
        params: Params,
        horizon: int,
        y: Series,
        x: Series | None = None,
        z: Series | None = None,
        *,
        key: PRNGKeyArray | None = None,
        draws: int = 4096,
    ) -> Forecasted:
        """The regimes' `probabilities`, and the `mean` and `variance` of y, in the `horizon` periods after y.

        `x` and `z` have a row for each of y's and then one for each of those periods. Moments without a closed form are
        averaged over `draws` paths, which need a `key`. Their derivatives are then random too, and allow for the change
        in the regimes' probabilities.
        """
        horizon, draws = whole_number(horizon, "horizon", 1, MAX_HORIZON), whole_number(draws, "draws", 2, MAX_DRAWS)
        (data, future, whole), key = _with_horizon(horizon, y, x, z), None if key is None else random_key(key)
        engine, params = bind(blueprint_of(self).resolved(params, data, None), params, whole)
        if key is not None:
            check_cells(draws * future.y.size, f"{draws:,} draws of {horizon:,} periods", "lower `draws`")
        if is_traced(params, whole, key):
            found = with_infinite_variances(
                engine, params, forecast.transformable(engine, draws, params, data, future, key)
            )
            found = nan_unless(launch.validity(engine, params, whole), found)
        else:
            found = forecast(engine, draws, params, padded_for_paths(engine, data.on_host()), future.on_host(), key)
            if np.isnan(found.mean).any():
                raise ValueError(
                    "the forecast is not finite, as the sample is impossible or the model explosive at these "
                    "parameters, or the rows have not shown all of a diffuse state or all the lags"
                )
            found = with_infinite_variances(engine, params, found)
        if np.ndim(y) == 1:
            found = dataclasses.replace(found, mean=found.mean[:, 0], variance=found.variance[:, 0])
        return jax.tree.map(jnp.asarray, found)

    def simulate(
        self,
        params: Params,
        key: PRNGKeyArray,
        length: int,
        x: Series | None = None,
        z: Series | None = None,
        *,
        state: State | None = None,
        groups: Any = None,
    ) -> Simulated:
        """Draw `length` periods: from the model's start, or after the rows that led to a filter's `state`."""
        key, blueprint = random_key(key), blueprint_of(self)
        series = blueprint.series(params, x)
        data = unobserved(whole_number(length, "length", 1, MAX_LENGTH), series or 1, x, z).in_groups(groups)
        _check_fresh(data, state)
        if not is_traced(data.x) and not np.isfinite(data.x).all():
            raise ValueError("x holds NaN or an infinity, but simulation needs it in every row")
        if not is_traced(data):
            check_finite(data, 0, 0)
        model = self if state is None else blueprint.resolved(params, data, state)
        engine = engine_of(model, data.dims)
        width = engine.dims.y + engine.regimes ** (2 if engine.dims.z else 1)
        check_numbers(length * width, f"{length:,} periods of {engine.regimes} regimes", "lower `length`")
        if is_traced(params):
            engine, params = bind(model, params, data)
        else:
            if not is_traced(data):
                check_domain(engine, data)
            params = checked_params(engine.declarations, params)
            check_values_on(engine, params, data)
        if is_traced(params, key, data, state):
            result = launch.simulate.transformable(engine, params, key, data, state, False)
            result = nan_unless(launch.validity(engine, params, data), result)
        else:
            result = launch.simulate(engine, params, key, data, state, False)
        if not is_traced(result.y) and has_overflowed(engine, result.y):
            message = "the simulation overflowed, as these parameters are explosive; lower them, or draw fewer periods"
            warn("explosive", message)
        result = result if series else dataclasses.replace(result, y=result.y[:, 0])
        return jax.tree.map(jnp.asarray, result)
