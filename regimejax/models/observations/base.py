"""What an observation part provides, and the declarations that several of them have in common."""

import abc
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from regimejax.models.base import Structure
from regimejax.models.engine import Nested, Reflection
from regimejax.models.inputs import Data, Dims
from regimejax.numerics.arrays import pick, window
from regimejax.numerics.regression import lagged
from regimejax.parameters.declaration import Declaration, Params

MAX_LAGS = 100

Shared = tuple[Any, ...]
ClosedStep = Callable[[Params, Data, Float[Array, "K T"]], Params]


class Memory(NamedTuple):
    """What an observation needs of the rows before the first."""

    y: Float[Array, "L N"]
    x: Float[Array, "Lx p"]
    """The last rows, oldest first."""
    variance: Any = None


class Conditional(NamedTuple):
    """The law of each row given the past and each of the H histories of regimes that it depends on."""

    mean: Float[Array, "H N T"]
    """NaN where lags or x are missing."""
    scale: Float[Array, "H N #T"]
    log_density: Float[Array, "H T"]
    observed: Bool[Array, " T"]
    shock: Float[Array, "D H T"]
    """The mean of the standardised shock given the row, which is zero where nothing is observed."""
    shock_variance: Float[Array, "#H T"]
    df: Float[Array, "H 1 1"] | None = None


class Observation(Structure):
    """The distribution of y given the regimes, the past and x."""

    @property
    def _lags(self) -> int:
        return getattr(self, "lags", 0)

    @property
    def _reserved(self) -> tuple[str, ...]:
        return ("intercept", "coef", "ar", *["beta"] * (getattr(self, "volatility", None) is not None))

    @property
    def _x_lags(self) -> int:
        return 0

    @property
    def _regime_lags(self) -> int:
        """How many earlier regimes the density depends on."""
        return 0

    @property
    def _has_intercept(self) -> bool:
        return True

    @property
    def _dynamic(self) -> bool:
        """Whether past values of y enter the density."""
        return self._lags > 0

    @property
    def _shocks(self) -> int:
        return 1

    def _refuses_feedback(self, contemporaneous: bool) -> str | None:
        """Why this observation's shock cannot drive the regimes, if it cannot."""
        return None

    def _series(self, params: Params) -> int | None:
        return None

    @abc.abstractmethod
    def _declare(self, dims: Dims, regimes: int) -> tuple[Declaration, ...]: ...

    @abc.abstractmethod
    def _condition(self, params: Params, data: Data, memory: Memory, regimes: int) -> tuple[Conditional, Memory]: ...

    def _memory(self, params: Params, dims: Dims, simulating: bool) -> Memory:
        """Before a sample the lags are missing. Before a simulation they are at a typical level."""
        level = self._level(params) if simulating and self._lags else jnp.nan
        return Memory(level + jnp.zeros((self._lags, dims.y)), jnp.zeros((self._x_lags, dims.x)))

    def _level(self, params: Params) -> Float[Array, "*N"]:
        return jnp.zeros(())

    def _noise(self, params: Params, key: PRNGKeyArray, dims: Dims, length: int) -> Float[Array, "n T"]:
        """The random numbers behind y. The shocks come first."""
        return jax.random.normal(key, (dims.y, length))

    def _emit(
        self, params: Params, law: Conditional, history: Int[Array, " T"], noise: Float[Array, "n T"]
    ) -> Float[Array, "N T"]:
        return pick(law.mean, history) + pick(law.scale, history) * noise

    def _volatilities(self, params: Params) -> Float[np.ndarray, " K"] | None:
        """Each regime's typical scale, or None if the regimes cannot be reordered."""
        return None

    def _unexplained(self, params: Params) -> float:
        """The least variance that the shock keeps once a complete row is seen."""
        return 0.0

    def _reflections(self, declarations: tuple[Declaration, ...], feedback: bool) -> list[Reflection]:
        return []

    def _without_signs(self, params: Params) -> Params:
        """The parameters with the signs settled that a regime's density does not depend on."""
        return params

    def _nested(self, dims: Dims) -> list[Nested]:
        return []

    def _least_df(self, params: Params) -> float:
        return math.inf

    def _guessed_share(self, params: Params, missing: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        return np.zeros(len(missing) + 1)

    def _forecast_moments(
        self,
        params: Params,
        data: Data,
        memory: Memory,
        start: Float[Array, " S"],
        moves: Float[Array, "K S T"],
    ) -> tuple[Float[Array, "N T"], Float[Array, "N T"]] | None:
        """The mean and variance of a dynamic model at every horizon, under exogenous moves."""
        return None

    def _closed_step(self, balanced: bool) -> ClosedStep | None:
        """The maximiser of EM's expected log density, given each regime's weight on each row."""
        return None


def recall(data: Data, memory: Memory) -> tuple[Float[Array, "L T N"], Float[Array, " T"], Memory]:
    """The lags of y with zeros for NaN, a series that is NaN where lags or x are missing, and the next memory.

    Adding that series to a mean marks it as unknown without letting NaN into any derivative.
    """
    lags = lagged(data.y, memory.y)
    unknown = jnp.isnan(data.x).any(1) | jnp.isnan(lags).any((0, 2)) | jnp.isnan(lagged(data.x, memory.x)).any((0, 2))
    y, x = (
        window(jnp.concatenate([old, new]), data.end, len(old)) for old, new in zip(memory[:2], data[:2], strict=True)
    )
    return zero_for_nan(lags), jnp.where(unknown, jnp.nan, 0.0), memory._replace(y=y, x=x)


def present(data: Data, memory: Memory) -> Bool[Array, "N T"]:
    """Which values enter the likelihood: those that are observed and whose lags all are."""
    return ~jnp.isnan(data.y.T) & ~jnp.isnan(lagged(data.y, memory.y)).any((0, 2))


def zero_for_nan(values: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(jnp.isnan(values), 0.0, values)


def as_shared(value: Any) -> Shared:
    """`shared` as a tuple of names and ("coef", column) pairs."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return (value,)
    items = tuple(tuple(item) if isinstance(item, list) else item for item in value)
    is_pair = len(items) == 2 and items[0] == "coef" and isinstance(items[1], int)
    return (items,) if is_pair else items


PARAMETER_NAMES = (
    "intercept",
    "coef",
    "ar",
    "sigma",
    "df",
    "omega",
    "alpha",
    "beta",
    "covariance",
    "loading",
)


def with_positions(shared: Shared, x_names: Sequence[Any]) -> Shared:
    """Replace column names of x by ("coef", position). A parameter's name wins over a column's."""
    names = list(x_names)

    def resolve(item: Any) -> Any:
        if isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], str) and item[1] in names:
            return (item[0], names.index(item[1]))
        return ("coef", names.index(item)) if item in names and item not in PARAMETER_NAMES else item

    # "coef" beside one column can only mean the pair, since "coef" alone already covers every column.
    if len(shared) == 2 and shared[0] == "coef" and resolve(shared[1]) != shared[1] and shared[1] in names:
        return (resolve(shared),)
    return tuple(map(resolve, shared))


def share(declarations: Iterable[Declaration], shared: Shared, dims: Dims) -> tuple[Declaration, ...]:
    """The declarations with the ties that `shared` asks for."""
    by_name = {d.name: d for d in declarations}
    switching = [name for name, d in by_name.items() if d.axes[0] == "regime"]
    masks: dict[str, Any] = dict.fromkeys(by_name, False)
    for item in shared:
        if isinstance(item, str) and item in by_name:
            masks[item] = item in switching
        elif isinstance(item, tuple) and len(item) == 2 and item[0] == "coef" and item[1] in range(dims.x):
            masks["coef"] = masks["coef"] | (np.arange(dims.x) == item[1])
        else:
            columns = f', ("coef", i) for i below {dims.x}, or in fit() the column names of x' * (dims.x > 0)
            raise ValueError(f"shared names {item!r}, which this model and data do not have; use {switching}{columns}")
    return tuple(Declaration(**vars(d) | {"shared": masks[name]}) for name, d in by_name.items())
