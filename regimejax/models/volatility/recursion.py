"""What our recursions share: level_t = omega + the impacts of past residuals + beta level_{t-1}.

The level is the variance, its square root or its logarithm.
"""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from regimejax._warnings import Diagnostic
from regimejax.numerics.arrays import namespace
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.common import Nested, Nesting
from regimejax.parts.catalogue import Flag
from regimejax.parts.checks import one_of
from regimejax.parts.data import Dims
from regimejax.parts.rows import Rows
from regimejax.parts.structure import is_built_in, setting
from regimejax.parts.volatility import News, Volatility

Start = Literal["unconditional", "sample"]

_FIRST_ROWS, _DECAY = 75, 0.94  # of the sample start, as in the arch package
_LEAST_SLACK = 1e-5
_HIGHEST = 1e100  # keeps an explosive regime finite through missing rows, such as padding
_FLAG = Flag("where the variance recursion starts", "variance_start")


def start_setting() -> Any:
    return setting("unconditional", one_of, "start", "unconditional", "sample", flag=_FLAG, optional=True)


class Pending(NamedTuple):
    levels: Float[Array, "K q"]
    """The next level, and then what past residuals will add to each later one."""
    waiting: Bool[Array, ""] | None
    """Under a sample start, whether the first observed row is yet to come."""


class Recursion(Volatility, Nesting):
    start: eqx.AbstractVar[Start]
    _has_linear_impact: ClassVar[bool] = False
    """Whether an observed residual's impact owes nothing to the level."""

    @abc.abstractmethod
    def _impact(self, params: Params, level: Float[Array, " K"], news: News) -> Float[Array, "K q"]:
        """What an observed residual adds to each of the next levels."""

    @abc.abstractmethod
    def _mean_impact(self, params: Params) -> Float[Any, "K q"]:
        """The expected impact, for each unit of the level."""

    def _beta(self, params: Params) -> Float[Any, " K"]:
        return params["beta"]

    def _level_of(self, variance: Float[Any, "..."]) -> Float[Any, "..."]:
        return variance

    def _variance_of(self, level: Float[Any, "..."]) -> Float[Any, "..."]:
        return level

    def _mean_level(self, residuals: Float[Array, "K T"], weights: Float[Array, " T"]) -> Float[Array, " K"]:
        return self._level_of((residuals**2 * weights).sum(1))

    def _persistence(self, params: Params) -> Float[Any, " K"]:
        return self._mean_impact(params).sum(1) + self._beta(params)

    @property
    def lookahead(self) -> int:
        return _FIRST_ROWS if self.start == "sample" else 0

    def long_run_variance(self, params: Params) -> Float[Array, " K"]:
        """A regime that is not stationary counts as only just so."""
        slack = 1 - self._persistence(params)
        if self.lookahead:
            slack = namespace(slack).maximum(slack, _LEAST_SLACK)
        return self._variance_of(params["omega"] / slack)

    def _after(self, params: Params, level: Float[Array, " K"]) -> Float[Array, "K q"]:
        """What is pending after a long spell at this level."""
        impacts = jnp.cumsum(self._mean_impact(params)[:, ::-1], 1)[:, ::-1] * level[:, None]
        return _added_to_first(impacts, params["omega"] + self._beta(params) * level)

    def at_rest(self, params: Params, variance: Float[Array, " K"]) -> Pending:
        level = self._level_of(variance)
        if not self.lookahead:
            return Pending(self._after(params, level), None)
        # A regime that is not stationary starts where it would settle without shocks.
        calm = params["omega"] / jnp.maximum(1 - self._beta(params), 0.01)
        return Pending(self._after(params, jnp.where(self._persistence(params) < 1, level, calm)), jnp.array(False))

    def start_from(
        self, params: Params, carry: Pending, residuals: Float[Array, "K T"], seen: Bool[Array, " T"]
    ) -> Pending:
        rank = jnp.cumsum(seen)
        weights = jnp.where(seen & (rank <= _FIRST_ROWS), _DECAY**rank, 0.0)
        varies = ((residuals != 0) & (weights > 0)).any(1, keepdims=True)
        weights = jnp.where(seen.any(), weights, 1.0)
        level = self._mean_level(jnp.where(varies, residuals, 1.0), weights / weights.sum())
        return Pending(jnp.where(varies, self._after(params, level), carry.levels), seen.any())

    def variance(self, params: Params, carry: Pending) -> Float[Array, " K"]:
        return self._variance_of(carry.levels[:, 0])

    def advance(self, params: Params, carry: Pending, news: News) -> Pending:
        level = carry.levels[:, 0]
        expected = self._mean_impact(params) * level[:, None]
        if self.lookahead:
            expected = jnp.minimum(expected, _HIGHEST)
        levels = jnp.where(news.seen, self._impact(params, level, news), expected)
        if levels.shape[1] > 1:
            levels += jnp.pad(carry.levels[:, 1:], ((0, 0), (0, 1)))
        levels = _added_to_first(levels, params["omega"] + self._beta(params) * level)
        if carry.waiting is None:
            return Pending(levels, None)
        waiting = carry.waiting & ~news.seen
        return Pending(jnp.where(waiting, carry.levels, levels), waiting)

    def _linear_variances(
        self, params: Params, rows: Rows, residuals: Float[Array, "K T"]
    ) -> tuple[Float[Array, "K T"], Pending] | None:
        if not self._has_linear_impact or rows.carry.levels.shape[1] > 1 or self.lookahead:
            return None
        seen, unused = rows.seen, rows.carry.levels[:, 0]

        def impact(residual: Array) -> Array:
            return self._impact(params, unused, News(residual, residual**2, unused, jnp.array(True)))[:, 0]

        def step(carry: Pending, row: tuple[Array, Array]) -> tuple[Pending, Array]:
            return Pending(row[0][:, None] * carry.levels + row[1][:, None], None), carry.levels[:, 0]

        slopes = self._beta(params)[:, None] + jnp.where(seen, 0.0, self._mean_impact(params))
        shifts = params["omega"][:, None] + jnp.where(seen, jax.vmap(impact, 1, 1)(residuals), 0.0)
        levels, carry = rows.scan(step, (slopes, shifts))
        return self._variance_of(levels), carry

    def guessed_share(self, params: Params, missing: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        """The largest weight, in any regime's level, of the residuals that missing rows lack."""
        from scipy.signal import lfilter

        gaps, weights = np.r_[missing, False].astype(float), zip(self._swing(params), self._beta(params), strict=True)
        return np.max([lfilter(np.r_[0, alpha], [1, -abs(beta)], gaps) for alpha, beta in weights], axis=0)

    def _swing(self, params: Params) -> Float[np.ndarray, "K q"]:
        """The typical size of an impact, as a share of the variance."""
        return np.asarray(self._mean_impact(params))

    def doubts(self, params: Params) -> list[str]:
        persistence = np.asarray(self._persistence(params))
        if (persistence < 1).any():
            return []
        text = (
            f"the variance is not stationary in any regime (its persistence is {np.round(persistence, 4)}), so its "
            "forecasts grow without limit; trust only short horizons, or use start='unconditional'"
        )
        return [Diagnostic("explosive", text)]

    def nested(self, dims: Dims) -> list[Nested]:
        return [Nested("a constant variance in each regime", {"alpha": 0.0, "gamma": 0.0, "beta": 0.0})]


def linear_variances(
    volatility: Volatility, params: Params, rows: Rows, residuals: Float[Array, "K T"]
) -> tuple[Float[Array, "K T"], Pending] | None:
    """What `advance` gives row by row, if each level is the last times a slope plus a shift that are known at once.

    Only that product and sum then stay in the loop, which more than doubles its speed.
    """
    if not (isinstance(volatility, Recursion) and is_built_in(type(volatility))):
        return None
    return volatility._linear_variances(params, rows, residuals)  # noqa: SLF001


def _added_to_first(columns: Float[Array, "K q"], values: Float[Array, " K"]) -> Float[Array, "K q"]:
    return columns + values[:, None] * (np.arange(columns.shape[1]) == 0)
