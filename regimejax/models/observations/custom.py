"""Observations written by the user, as functions of one period."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from regimejax.models.functions import check_indexes, function_setting, over_cases, parameters_setting, shapes_of
from regimejax.models.settings import MAX_LAGS
from regimejax.numerics.chains import histories
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.observation import SeveralSeries
from regimejax.parts.checks import whole_number
from regimejax.parts.data import Dims
from regimejax.parts.location import Feedback, Located, single_series
from regimejax.parts.observation import Density, Observation, ObservationTraits
from regimejax.parts.parameter import Parameter
from regimejax.parts.rows import Rows
from regimejax.parts.structure import setting


class CustomObservation(Feedback):
    """y_t = mean + scale e_t for a standard normal e_t, where you write both functions in JAX.

    Each is called for one period as `f(params, regimes, lags, x)` and returns a number. `regimes` is
    (s_t, ..., s_{t - regime_lags}), `lags` is (y_{t-1}, ..., y_{t - lags}) and `x` is row t of x.

    Args:
        mean: The conditional mean.
        scale: The conditional standard deviation, which must be positive.
        parameters: A `Parameter` for each entry of `params` that the functions use.
        lags: How many past values of y the functions see.
        regime_lags: How many past regimes they see.
    """

    mean: Callable = function_setting("mean")
    scale: Callable = function_setting("scale")
    parameters: Sequence[Parameter] = parameters_setting()
    lags: int = setting(0, whole_number, "lags", 0, MAX_LAGS)
    regime_lags: int = setting(0, whole_number, "regime_lags", 0, MAX_LAGS)

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(lags=self.lags, regime_lags=self.regime_lags)

    def declare(self, dims: Dims, regimes: int) -> Sequence[Parameter]:
        return self.parameters

    def density(self, params: Params, rows: Rows) -> Located:
        table = histories(rows.regimes, self.regime_lags + 1)
        count = table.shape[1]
        cases = (jnp.repeat(table, rows.length, axis=1), jnp.tile(rows.lags[:, 0], count), jnp.tile(rows.x, count))
        mean, scale = (
            over_cases(function, name, (), params, *cases).reshape(count, -1)
            for name, function in (("mean", self.mean), ("scale", self.scale))
        )
        return single_series(rows, mean, scale)


class CustomDensity(Observation, SeveralSeries):
    """Any law for a row of y, from two JAX functions of one period. It takes exogenous transitions.

    In both, `regime` is a Python integer and `x` is row t of x. `y` is a number, or for several series a vector, and a
    row with any of them missing counts as missing. Predictions come from 4,096 draws of each row.

    Args:
        log_density: `f(params, regime, y, x)`, the log density or log probability of the row.
        draw: `f(params, regime, key, x)`, a draw of the row from a JAX random key.
        parameters: A `Parameter` for each entry of `params` that the functions use.
    """

    log_density: Callable = function_setting("log_density")
    draw_row: Callable = function_setting("draw")
    parameters: Sequence[Parameter] = parameters_setting()

    def __init__(self, log_density: Callable, draw: Callable, parameters: Sequence[Parameter]) -> None:
        self.log_density, self.draw_row, self.parameters = log_density, draw, parameters

    def series(self, params: Params, columns: int) -> int | None:
        def drawn(params: Params, x: Array) -> Array:
            return jnp.asarray(self.draw_row(params, 0, jax.random.key(0), x))

        count = eqx.filter_eval_shape(drawn, shapes_of(self.parameters), jax.ShapeDtypeStruct((columns,), float)).size
        return count if count > 1 else None

    def declare(self, dims: Dims, regimes: int) -> Sequence[Parameter]:
        if (count := self.series({}, dims.x) or 1) != dims.y:
            raise ValueError(f"your draw function returns {count} number(s) for a period, but y has {dims.y} series")
        return self.parameters

    def density(self, params: Params, rows: Rows) -> Density:
        # A row that is not seen must be a possible one, or its derivative could be NaN.
        seen = rows.seen.all(0)
        y = jnp.where(seen, rows.y, rows.y[:, seen.argmax(), None])

        def in_regime(regime: int) -> Array:
            def one(params: Params, y: Array, x: Array) -> Array:
                return self.log_density(params, regime, y[0] if len(y) == 1 else y, x)

            check_indexes(one, "log_density", params, y[:, 0], rows.x[:, 0])
            return over_cases(one, "log_density", (), params, y, rows.x)

        return Density(jnp.stack([in_regime(regime) for regime in range(rows.regimes)]))

    def draw(self, params: Params, rows: Rows, key: PRNGKeyArray) -> Float[Array, "K N T"]:
        def in_regime(regime: int) -> Array:
            def one(params: Params, key: PRNGKeyArray, x: Array) -> Array:
                return self.draw_row(params, regime, key, x)

            return over_cases(one, "draw", (len(rows.seen),), params, jax.random.split(key, rows.length), rows.x)

        return jnp.stack([in_regime(regime) for regime in range(rows.regimes)])
