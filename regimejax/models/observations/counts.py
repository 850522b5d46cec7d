"""Counts and yes-or-no outcomes, whose mean is linear in x on the log or logit scale."""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from regimejax._warnings import Diagnostic
from regimejax.models.observations.links import LOG, LOGIT, Link
from regimejax.models.sharing import Shared, share, shared_setting
from regimejax.numerics.arrays import namespace
from regimejax.numerics.counts import (
    draw_poisson,
    log_factorial,
    log_negative_binomial,
    negative_binomial_cdf,
    poisson_cdf,
)
from regimejax.parameters.constraints import Positive
from regimejax.parameters.declaration import Declaration, Params, meaning
from regimejax.parameters.guess import DataScale
from regimejax.parts.capabilities.common import Nested, Nesting
from regimejax.parts.capabilities.observation import Exchangeable, Marginals, Misfitting, Restricted
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.data import Dims
from regimejax.parts.observation import Density, Observation, ObservationTraits
from regimejax.parts.rows import Rows
from regimejax.parts.structure import setting

Table = Float[Array, "K T"]

_EXPOSURE = Flag("the column of x to which the mean is proportional", metavar="COLUMN")
_OVERDISPERSED = 1.5  # times the variance, at which standard errors are a fifth too small


class _Whole(Observation, Marginals, Exchangeable, Restricted):
    shared: Shared = shared_setting()

    @abc.abstractmethod
    def _link(self) -> Link: ...

    def _others(self, regimes: int) -> list[Declaration]:
        return []

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(linear=True, whole_numbers=True)

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declaration]:
        link = self._link()
        index = meaning(link.declare(regimes, dims.x), "of the log odds" if link.is_logit else "of the log mean")
        return share([*index, *self._others(regimes)], self.shared, dims)

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"]:
        """They are left equal, so that the intercept orders the regimes."""
        return np.ones(len(params["intercept"]))


class _Count(_Whole):
    exposure: Any = setting(None, flag=_EXPOSURE, names_column=True)

    def _link(self) -> Link:
        return LOG._replace(exposure=self.exposure)

    def _mean(self, params: Params, rows: Rows) -> Table:
        return jnp.exp(self._link().linear(params, rows))

    def outside(self, y: Float[np.ndarray, "T N"], x: Float[np.ndarray, "T p"]) -> dict[str, Bool[np.ndarray, " T"]]:
        found = {"y is negative, which no count is": y[:, 0] < 0, "y is a fraction, which no count is": y[:, 0] % 1 > 0}
        if self.exposure is not None:
            found["the exposure is not positive; a row without any needs NaN in x too"] = x[:, self.exposure] <= 0
        return found


@offered("poisson")
class Poisson(_Count, Misfitting):
    """A Poisson count with the mean exp(intercept + coef . x_t), in which every parameter switches.

    Args:
        shared: What does not switch, as in `Regression`.
        exposure: The column of x, by position or in `fit` by name, to which the mean is proportional, such as a
            population. It enters as its logarithm, with its entry of `coef` held at one.
    """

    def density(self, params: Params, rows: Rows) -> Density:
        index = self._link().linear(params, rows)
        return Density(rows.y * index - jnp.exp(index) - log_factorial(rows.y))

    def draw(self, params: Params, rows: Rows, key: PRNGKeyArray) -> Table:
        return draw_poisson(key, self._mean(params, rows))

    def moments(self, params: Params, rows: Rows) -> tuple[Table, Table]:
        return self._mean(params, rows), self._mean(params, rows)

    def below(self, params: Params, rows: Rows, limit: Float[Array, "N T"]) -> tuple[Table, Table]:
        mean, count = self._mean(params, rows), jnp.floor(limit)
        return poisson_cdf(count, mean), mean * poisson_cdf(count - 1, mean)

    def misfits(
        self,
        params: Params,
        y: Float[np.ndarray, "T 1"],
        x: Float[np.ndarray, "T p"],
        smoothed: Float[np.ndarray, "T K"],
    ) -> list[str]:
        """A regime's squared residuals must exceed its variance by much, and by four of their standard errors."""
        mean = np.exp(np.minimum(self._link().index_at(params, x.T), 300.0))  # whose square cannot overflow
        squares, variance, squared_means = (np.vecdot(smoothed.T, each) for each in ((y.T - mean) ** 2, mean, mean**2))
        error = np.sqrt(2 * squared_means + variance)
        is_wide = (squares > _OVERDISPERSED * variance) & (squares - variance > 4 * error) & (variance > 1)
        if not is_wide.any():
            return []
        text = (
            f"overdispersed: within a regime the counts have {(squares[is_wide] / variance[is_wide]).max():,.1f} "
            "times a Poisson's variance, so standard errors and forecast intervals are too narrow; use "
            "NegativeBinomial, or more regimes"
        )
        return [Diagnostic("overdispersion", text)]


@offered("negative-binomial")
class NegativeBinomial(_Count, Nesting):
    """A count with the mean m = exp(intercept + coef . x_t) and the variance m + dispersion m^2, all switching.

    Args:
        shared: What does not switch, as in `Regression`.
        exposure: As in `Poisson`.
    """

    def _others(self, regimes: int) -> list[Declaration]:
        def unit(data_scale: DataScale) -> Any:
            xp = namespace(data_scale)
            mean = xp.where(data_scale.y_mean > 0, data_scale.y_mean, 1.0)
            return xp.maximum(data_scale.noise**2, mean) / mean**2

        def start(guess: Any, _: Params) -> Any:
            return 0.2 * unit(guess.data_scale) * np.exp(guess.jitter(0.7, (regimes,)))

        constraint = Positive(1e-3, 0.3, squared=True, is_excess=True)
        return [Declaration("dispersion", (regimes,), ("regime",), start, constraint, unit, heavy_tailed=True)]

    def density(self, params: Params, rows: Rows) -> Density:
        index, size = self._link().linear(params, rows), 1 / params["dispersion"][:, None]
        return Density(log_negative_binomial(rows.y, index, size))

    def draw(self, params: Params, rows: Rows, key: PRNGKeyArray) -> Table:
        (one, other), mean, dispersion = jax.random.split(key), self._mean(params, rows), params["dispersion"][:, None]
        rate = mean * dispersion * jax.random.gamma(other, 1 / dispersion, mean.shape)
        return draw_poisson(one, rate)

    def moments(self, params: Params, rows: Rows) -> tuple[Table, Table]:
        mean = self._mean(params, rows)
        return mean, mean + params["dispersion"][:, None] * mean**2

    def below(self, params: Params, rows: Rows, limit: Float[Array, "N T"]) -> tuple[Table, Table]:
        mean, size, count = self._mean(params, rows), 1 / params["dispersion"][:, None], jnp.floor(limit)
        # A count's probability times the count is that of one less, in the law with one more size and the same odds.
        weighted = negative_binomial_cdf(count - 1, mean + mean / size, size + 1)
        return negative_binomial_cdf(count, mean, size), mean * weighted

    def nested(self, dims: Dims) -> list[Nested]:
        return [Nested("Poisson counts", {"dispersion": 0.0})]


@offered("bernoulli")
class Bernoulli(_Whole):
    """An outcome of zero or one, where one has the log odds intercept + coef . x_t, in which every parameter switches.

    Args:
        shared: What does not switch, as in `Regression`.
    """

    def _link(self) -> Link:
        return LOGIT

    def _chance(self, params: Params, rows: Rows) -> Table:
        return jax.nn.sigmoid(LOGIT.linear(params, rows))

    def outside(self, y: Float[np.ndarray, "T N"], x: Float[np.ndarray, "T p"]) -> dict[str, Bool[np.ndarray, " T"]]:
        return {"y is neither zero nor one": abs(y[:, 0] * (1 - y[:, 0])) > 0}

    def density(self, params: Params, rows: Rows) -> Density:
        return Density(jax.nn.log_sigmoid((2 * rows.y - 1) * LOGIT.linear(params, rows)))

    def draw(self, params: Params, rows: Rows, key: PRNGKeyArray) -> Table:
        return (jax.random.uniform(key, (rows.length,)) < self._chance(params, rows)).astype(float)

    def moments(self, params: Params, rows: Rows) -> tuple[Table, Table]:
        chance = self._chance(params, rows)
        return chance, chance * (1 - chance)

    def below(self, params: Params, rows: Rows, limit: Float[Array, "N T"]) -> tuple[Table, Table]:
        chance = self._chance(params, rows)
        return (limit >= 0) * (1 - chance) + (limit >= 1) * chance, (limit >= 1) * chance
