"""The pure functions that every model has."""

import abc
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from regimejax._warnings import FitWarning
from regimejax.models.engine import Engine
from regimejax.models.inputs import Data, Dims, as_matrix, check_finite, whole_number
from regimejax.models.outputs import Filtered, Simulated, Smoothed
from regimejax.numerics.arrays import is_traced
from regimejax.parameters.declaration import Params, check_names, checked_params
from regimejax.runtime.programs import Program

Series = Float[ArrayLike, "T *columns"]


_STATIC = {"simulate": (0, 5), "path_quantiles": (0, 3), "path_draws": (0, 3, 5)}


class Structure(eqx.Module):
    """A model or a part of one. It holds settings only, and prints as the call that builds it."""

    # Equinox wraps each method, on every access, in a module that carries the arrays of `self`. There are none
    # here, and the wrapping took a third of a fit's time.
    __getattribute__ = object.__getattribute__

    @property
    def _reserved(self) -> tuple[str, ...]:
        """Names whose mere presence in the parameters changes this part, so that no other part may use them."""
        return ()

    @property
    def _is_linear(self) -> bool:
        """Whether this part's covariates enter through slopes, as opposed to a user's function."""
        return True

    def _settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _signature(self) -> tuple:
        """A key that is equal for equal structures."""
        values = self._settings().values()
        return (
            type(self),
            *(value._signature() if isinstance(value, Structure) else value for value in values),
        )

    def _replace(self, **changes: Any) -> Any:
        """A copy with some settings changed."""
        return type(self)(**self._settings() | changes)

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            text = getattr(value, "__name__", "function") if callable(value) else repr(value)
            if field.name == "parameters":
                shown.append(repr([parameter.name for parameter in value]))
            elif field.default is dataclasses.MISSING or field.name in ("regimes", "method", "k"):
                shown.append(text)
            elif value != field.default:
                shown.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"


def setting(default: Any = dataclasses.MISSING, check: Any = None, *args: Any) -> Any:
    """A static field whose value passes through `check(value, *args)` on the way in."""
    converter = (lambda value: value) if check is None else (lambda value: check(value, *args))
    return eqx.field(static=True, converter=converter, default=default)


class Refinement(NamedTuple):
    """A closer approximation to the same model."""

    model: "Model"
    label: str
    tolerance: float | None
    """The change in the log-likelihood beyond which a fit adopts it. None only reports the change."""
    affordable: bool = True
    """Whether a fit may spend the time to adopt it."""


def _method(name: str) -> tuple[Callable, tuple[int, ...]]:
    """A method of `Engine` as a function, and its static arguments."""

    def call(engine: Engine, *args: Any) -> Any:
        return getattr(engine, name)(*args)

    call.__name__ = call.__qualname__ = name
    return call, _STATIC.get(name, (0,))


@functools.cache
def compiled(name: str) -> Program:
    """A method of `Engine` for the library's own use, compiled once for each engine and shape."""
    return Program(*_method(name))


@functools.cache
def _transformable(name: str) -> Callable:
    """The same for the pure functions, which may be called inside the user's own transformations."""
    function, static = _method(name)
    return jax.jit(function, static_argnums=static)


def smooth(engine: Engine, params: Params, data: Data) -> Smoothed:
    """The smoother for the library's own use. Its paths may run on beyond the sample."""
    return compiled("smooth")(engine, params, engine.padded(data), None)


class _Keyed:
    """Lets `lru_cache` look a model up by its signature, which is faster than comparing modules."""

    def __init__(self, model: "Model") -> None:
        self.model, self.key = model, model._signature()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: Any) -> bool:
        return self.key == other.key


@functools.lru_cache(maxsize=512)
def _engine(keyed: _Keyed, dims: Dims) -> Engine:
    engine = keyed.model._build(dims)
    engine.identity = (keyed.key, tuple(dims))
    return engine


def require_model(model: Any) -> "Model":
    if not isinstance(model, Model):
        raise TypeError(
            f"expected a model such as RegimeModel(Regression(), Markov(2)) or MarkovBreaks(), not {model!r:.60}"
        )
    return model


def engine_of(model: "Model", dims: Dims) -> Engine:
    """The engine for a model and its data's columns. Equal models share one, and so share compiled code."""
    require_model(model)
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise RuntimeError("regimejax needs JAX's 64-bit mode; unset JAX_ENABLE_X64 or set it to 1")
    return _engine(_Keyed(model), dims)


def bind(
    model: "Model", params: Params, data: Data, continued: bool = False, role: str = "params"
) -> tuple[Engine, Params]:
    """The engine and the parameters as float arrays, after every check that tracing allows."""
    engine = engine_of(model, data.dims)
    engine.check_size(data.length)
    if not is_traced(data):
        check_finite(data, engine.lags, engine.x_lags, continued)
    if not is_traced(params):
        params = checked_params(engine.declarations, params, role)
        if problem := engine.check_accuracy(params, data.length):
            warnings.warn(problem, FitWarning, stacklevel=4)
        return engine, params
    check_names(engine.declarations, params, role, complete=True)
    params = {name: jnp.asarray(value, float) for name, value in params.items()}
    for d in engine.declarations:
        if (shape := params[d.name].shape) != d.shape:
            raise ValueError(f"{role}[{d.name!r}] has shape {shape}, but this model and data need {d.shape}")
    return engine, params


def as_data(y: Any, x: Any, z: Any) -> Data:
    matrix = as_matrix(y, "y")
    return Data(matrix, as_matrix(x, "x", len(matrix)), as_matrix(z, "z", len(matrix)))


def unobserved(length: int, series: int, x: Any, z: Any) -> Data:
    """Rows for which y is yet to be drawn or forecast."""
    return Data(np.full((length, series), np.nan), as_matrix(x, "x", length), as_matrix(z, "z", length))


class Model(Structure):
    """A regime-switching model. Its methods are pure, and work under `jit`, `grad`, `hessian` and `vmap`.

    `params` is a dict of arrays on their natural scale. `y` has one row a period, and NaN marks a missing
    value. Row t of `x` enters the mean of period t, and row t of `z` governs the move into it. Invalid values
    raise an error, except under a transformation, where they cannot be seen and give NaN.
    """

    @abc.abstractmethod
    def _build(self, dims: Dims) -> Engine: ...

    def _series(self, params: Params) -> int | None:
        """The number of series that the parameters describe, or None if y is always a single series."""
        return None

    def _with_columns(self, x_names: Sequence[Any]) -> "Model":
        """The model with the names of x's columns replaced by their positions."""
        return self

    @property
    def _uses_z(self) -> bool:
        return True

    def _resolved(self, params: Params, data: Data, state: Any) -> "Model":
        """The model with any numerical setting that was left to the library chosen for these parameters."""
        return self

    def _refinement(self, params: Params, data: Data) -> Refinement | None:
        return None

    def _call(self, method: str, params: Params, y: Any, x: Any, z: Any, *state: Any) -> Any:
        data = as_data(y, x, z)
        engine, params = bind(
            self._resolved(params, data, state[0] if state else None),
            params,
            data,
            continued=any(s is not None for s in state),
        )
        if is_traced(params, data, state):
            return _transformable(method)(engine, params, data, *state)
        padded = engine.padded(Data(*map(np.asarray, data[:3])))
        result = compiled(method)(engine, params, padded, *state)
        return jax.device_put(result._first(data.length) if state else result)

    def loglikelihood(
        self, params: Params, y: Series, x: Series | None = None, z: Series | None = None
    ) -> Float[Array, ""]:
        """The log-likelihood, conditional on the first `lags` rows."""
        return self._call("loglikelihood", params, y, x, z)

    def filter(
        self,
        params: Params,
        y: Series,
        x: Series | None = None,
        z: Series | None = None,
        *,
        state: Any = None,
    ) -> Filtered:
        """Predicted and filtered regime probabilities. Pass an earlier result's `state` to continue from it."""
        return self._call("filter", params, y, x, z, state)

    def smooth(
        self,
        params: Params,
        y: Series,
        x: Series | None = None,
        z: Series | None = None,
        *,
        state: Any = None,
    ) -> Smoothed:
        """What `filter` returns, with regime probabilities and latent paths given all the rows."""
        return self._call("smooth", params, y, x, z, state)

    def simulate(
        self,
        params: Params,
        key: PRNGKeyArray,
        length: int,
        x: Series | None = None,
        z: Series | None = None,
        *,
        state: Any = None,
    ) -> Simulated:
        """Draw `length` periods: from the model's start, or after the rows that led to a filter's `state`."""
        if np.ndim(key) == 0 and not jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key):
            raise TypeError(f"key must be a JAX random key such as jax.random.key(0), not {key!r}")
        series = self._series(params)
        data = unobserved(whole_number(length, "length", 1), series or 1, x, z)
        if not is_traced(data.x) and not np.isfinite(data.x).all():
            raise ValueError("x holds NaN or an infinity, but simulation needs it in every row")
        if not is_traced(data):
            check_finite(data, 0, 0)
        model = self if state is None else self._resolved(params, data, state)
        engine = engine_of(model, data.dims)
        if is_traced(params):
            engine, params = bind(model, params, data)
        else:
            params = checked_params(engine.declarations, params)
        launch = _transformable("simulate") if is_traced(params, key, data, state) else compiled("simulate")
        result = launch(engine, params, key, data, state, False)
        result = result if series else dataclasses.replace(result, y=result.y[:, 0])
        return jax.tree.map(jnp.asarray, result)
