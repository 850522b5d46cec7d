"""Many series that share one factor, whose mean switches (Chauvet, 1998; Kim and Nelson, 1998)."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from regimejax.models.observations.systems.factor_starts import factor_parameters
from regimejax.models.settings import MAX_LAGS, refuse_x
from regimejax.numerics.regression import lagged
from regimejax.numerics.stationary import companion, shorter_predictors
from regimejax.parameters.declaration import Declaration, Params, meaning
from regimejax.parts.capabilities.observation import Normalised, Reflection, SeveralSeries, SignFree
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import flag, one_of, whole_number
from regimejax.parts.data import Dims
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.outlier import Outlier, declare_outlier, declare_size, fading_scale, outlier_setting
from regimejax.parts.rows import Rows
from regimejax.parts.state_space import Condensing, LinearSystem, Shocked, System
from regimejax.parts.structure import setting

QUARTER = np.array([1, 2, 3, 2, 1]) / 3
"""A quarter's growth is this sum over the last five months' growth (Mariano and Murasawa, 2003)."""

_FORM = Flag("'mean' switches the factor's mean, and 'intercept' its intercept")
_QUARTERLY = Flag("the series that are quarterly", nargs="+", action="extend", metavar="COLUMN")


def _order(default: int, name: str, text: str) -> Any:
    return setting(default, whole_number, name, 0, MAX_LAGS, flag=Flag(text, metavar="N"))


def _as_columns(value: Any) -> tuple:
    items = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else value
    return tuple(int(item) if isinstance(item, np.integer) else item for item in items)


def _spread(weights: Float[Array, "N m ..."], filters: Float[Any, "N w ..."]) -> Float[Array, "N m ..."]:
    """Each series' weights on the factor's lags, once a filter over its own lags is applied to it."""
    size = weights.shape[1]
    shifted = (jnp.einsum("ab,nb...->na...", np.eye(size, k=-lag), weights) for lag in range(filters.shape[1]))
    return sum((filters[:, lag, None] * each for lag, each in enumerate(shifted)), jnp.zeros(()))


def _error_variances(params: Params, rows: Rows) -> Float[Array, "N #T"]:
    """Those of each series' own shocks."""
    return (params["sigma"][:, None] * fading_scale(params, rows.since, "error_outlier_size")) ** 2


def _lean(params: Params) -> float:
    """Positive if the series on the whole rise with the factor, in whatever units they are."""
    total = params["loading"] + np.sum(params.get("lag_loading", np.zeros((1, 0))), axis=1)
    return float((total / np.hypot(total, params["sigma"])).sum())


@offered("factor")
class DynamicFactor(LinearSystem, Shocked, Condensing, SeveralSeries, Normalised, SignFree):
    """y_it = level_i + loading_i f_t + e_it, where the factor f has a switching mean and each e_i is an autoregression.

    Pass growth rates in any units. Series may start late or end early, and any cell may be missing. The factor's shock
    has a variance of one, and its sign makes the series rise with it on the whole, so that regime 0 is the low one. Its
    `intercept` is zero in the last regime, where each series grows at its `level`. A fit has the paths `factor` and
    `nowcast`, which is y with its missing cells filled in. `LatentFactor` and `ShockDriven` respond to the factor's
    shock, and the former's own path is then called `latent_factor`.

    Args:
        factor_lags: The order of the factor's autoregression, `factor_ar`. With any, the likelihood rises, but the low
            regime often shrinks to a few sharp drops.
        error_lags: The order of each series' own autoregression, `error_ar`, whose shocks have the size `sigma`.
        form: "mean" makes `intercept` the factor's mean in each regime, and "intercept" the constant of its
            autoregression. Without `factor_lags` they are the same.
        loading_lags: How many lags of the factor enter each series, with the coefficients `lag_loading`.
        quarterly: The columns of y, by position or in `fit` by name, that hold a quarter's growth in its third month.
        levels: If False, there is no `level` and every regime has a free `intercept`, for series that are demeaned.
        outlier: A date from which fading factors multiply the shocks, as in `Regression`. The factor's shock jumps by
            `outlier_size` and each series' own by its `error_outlier_size`, and all share `outlier_decay`.
    """

    factor_lags: int = _order(0, "factor_lags", "the order of the factor's autoregression")
    error_lags: int = _order(2, "error_lags", "the order of each series' own autoregression")
    form: Literal["mean", "intercept"] = setting("mean", one_of, "form", "mean", "intercept", flag=_FORM)
    loading_lags: int = _order(0, "loading_lags", "how many lags of the factor enter each series")
    quarterly: Sequence[Any] = setting((), _as_columns, flag=_QUARTERLY, names_series=True)
    levels: bool = setting(True, flag, "levels", flag=Flag("the series are demeaned"))
    outlier: Outlier = outlier_setting()

    @property
    def traits(self) -> ObservationTraits:
        quarterly = tuple(sorted(set(self.quarterly), key=str))
        return ObservationTraits(
            partial_rows=True,
            linear=True,
            intercept=self.levels,
            quarterly=quarterly,
            shades_first=True,
            outlier=self.outlier,
        )

    def series(self, params: Params, columns: int) -> int:
        if np.ndim(params.get("loading", 0.0)) != 1:
            raise ValueError("params['loading'] must have one number for each series")
        return len(params["loading"])

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declaration]:
        refuse_x(self, dims)
        if dims.y < 2:
            raise ValueError("DynamicFactor needs y with a column for each of several series; for one, use Regression")
        if unknown := [each for each in self.quarterly if each not in range(dims.y)]:
            raise ValueError(
                f"quarterly names {unknown}, which y does not have; give positions below {dims.y}, or in fit() the "
                "names of y's columns"
            )
        orders = (self.factor_lags, self.error_lags, self.loading_lags)
        intercept, *rest = factor_parameters(dims.y, regimes, *orders, self.levels, self._is_quarterly(dims.y))
        if self.outlier is not None:
            rest += [*declare_outlier(self.outlier), declare_size("error_outlier_size", (dims.y,), ("y",))]
        forms = [self.form] if self.factor_lags else ["mean", "intercept"]
        return [*meaning([intercept], *(f"the factor's {form}, levels={self.levels}" for form in forms)), *rest]

    def paths(self, dims: Dims) -> dict[str, int | slice]:
        return {"factor": 0}

    def _is_quarterly(self, series: int) -> Bool[np.ndarray, " N"]:
        return np.isin(np.arange(series), self.quarterly)

    def _factor_block(self, params: Params, size: int) -> tuple[Float[Array, "n n"], Float[np.ndarray, " n"]]:
        """The dynamics of the factor's last `size` values, and the entries that its shock moves.

        In the mean form its deviations from the means follow those values in the state.
        """
        ar = params.get("factor_ar", jnp.zeros(0))
        if self.form == "intercept" or not self.factor_lags:
            return companion(ar, size), np.eye(size)[0]
        hit = np.isin(np.arange(size + self.factor_lags), (0, size)).astype(float)
        dynamics = block_diag(np.eye(size, k=-1), companion(ar, self.factor_lags))
        return dynamics.at[0, size:].set(ar), hit

    def _error_block(
        self, params: Params, rows: Rows, chosen: Int[np.ndarray, " chosen"], weights: Float[np.ndarray, " months"]
    ) -> tuple[Float[Array, "n n"], Float[Array, "n #T"], Float[np.ndarray, "N n"]]:
        """The dynamics, shocks' variances and loadings of these series' errors, which they show with these weights."""
        series, size = len(params["sigma"]), max(self.error_lags, len(weights))
        each = companion(params.get("error_ar", jnp.zeros((series, 0)))[chosen], size)
        dynamics = (each[:, :, None] * np.eye(len(chosen))[:, None, :, None]).reshape(len(chosen) * size, -1)
        variances = (_error_variances(params, rows)[chosen, None] * np.eye(size, 1)).reshape(len(dynamics), -1)
        return dynamics, variances, np.kron(np.eye(series)[:, chosen], np.pad(weights, (0, size - len(weights))))

    def _innovations(
        self, params: Params, rows: Rows, is_apart: Bool[np.ndarray, " N"]
    ) -> tuple[Float[Array, "N lags #T"], Float[Array, "N #T"]]:
        """For series whose errors are not in the state, the coefficients that predict those from their own past, and
        the variance that is left. A series' first few values have fewer lags to go on."""
        if not (self.error_lags and is_apart.any()):
            return jnp.zeros((len(is_apart), 0, 1)), is_apart[:, None] * _error_variances(params, rows)
        predictors, variances = shorter_predictors(params["error_ar"])
        earlier = jnp.minimum(jnp.cumsum(rows.seen, 1) - rows.seen, self.error_lags)
        has = (earlier == np.arange(self.error_lags + 1)[:, None, None]) & is_apart[:, None]
        variances = variances[..., None] * _error_variances(params, rows)
        return (has[:, :, None] * predictors[..., None]).sum(0), (has * variances).sum(0)

    def first_values(self) -> int:
        return self.error_lags

    def matrices(self, params: Params, rows: Rows) -> System:
        return self.condensed(params, rows, tuple(range(len(rows.seen))))

    def condensed(self, params: Params, rows: Rows, with_holes: tuple[int, ...]) -> System:
        """A monthly series without holes is quasi-differenced, which takes its errors out of the state."""
        series = len(rows.seen)
        is_quarterly = self._is_quarterly(series)
        is_held = np.isin(np.arange(series), with_holes) & ~is_quarterly & (self.error_lags > 0)
        ar, noise = self._innovations(params, rows, ~is_quarterly & ~is_held)
        reach = 1 + self.loading_lags + max(ar.shape[1], 4 if is_quarterly.any() else 0)
        size = max(reach, self.factor_lags if self.form == "intercept" else 0)
        weights = jnp.column_stack([params["loading"], params.get("lag_loading", jnp.zeros((series, 0)))])
        weights = jnp.pad(weights, ((0, 0), (0, size - weights.shape[1])))
        if is_quarterly.any():
            weights = _spread(weights, np.where(is_quarterly[:, None], QUARTER, np.eye(5)[0]))
        weights = _spread(weights[..., None], jnp.concatenate([jnp.ones((series, 1, ar.shape[2])), -ar], axis=1))
        level = params.get("level", jnp.zeros(series))[:, None]
        if ar.shape[1]:
            past = lagged(rows.residuals(level).T, jnp.zeros((ar.shape[1], series)))
            level = level + (ar * jnp.transpose(past, (2, 0, 1))).sum(1)

        dynamics, hit = self._factor_block(params, size)
        own_shocks, shown = [], np.zeros((series, len(hit) - size))
        for chosen, own in ((is_held, np.ones(1)), (is_quarterly, QUARTER)):
            if chosen.any():
                block, variances, seen_in = self._error_block(params, rows, np.flatnonzero(chosen), own)
                dynamics, shown = block_diag(dynamics, block), np.hstack([shown, seen_in])
                own_shocks.append(variances)
        hit = np.pad(hit, (0, len(dynamics) - len(hit)))
        shocks = jnp.asarray(np.outer(hit, hit))[..., None] * fading_scale(params, rows.since) ** 2
        if own_shocks:
            variances = jnp.concatenate(own_shocks)
            shocks += np.eye(len(hit))[..., None] * jnp.pad(variances, ((len(hit) - len(variances), 0), (0, 0)))
        loadings = jnp.concatenate([weights, jnp.broadcast_to(shown[..., None], (*shown.shape, weights.shape[2]))], 1)
        constant = params["intercept"][:, None, None] * np.eye(len(dynamics), 1)
        return System(constant, dynamics[None, ..., None], shocks[None], level[None], loadings[None], noise[None])

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"]:
        return np.ones(len(params["intercept"]))

    def normalised(self, params: Params) -> Params:
        if not self.levels:
            return params
        intercept, total = params["intercept"], params["loading"]
        shift = intercept[-1] / (1 - params["factor_ar"].sum() if self.factor_lags and self.form == "intercept" else 1)
        if self.loading_lags:
            total = total + params["lag_loading"].sum(1)
        level = params["level"] + np.where(self._is_quarterly(len(total)), QUARTER.sum(), 1.0) * total * shift
        return params | {"intercept": np.append(intercept[:-1] - intercept[-1], 0.0), "level": level}

    def reflections(self, regimes: int, together: bool) -> list[Reflection]:
        partners = ("intercept", "lag_loading") if self.loading_lags else ("intercept",)
        return [Reflection("loading", np.ones(1, bool), partners, _lean)]

    def without_signs(self, params: Params) -> Params:
        return params
