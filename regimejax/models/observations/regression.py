"""One series with a switching mean, autoregression and variance."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from regimejax.models import errors as _laws  # noqa: F401  (it adds their names to the catalogue)
from regimejax.models.observations import autoregression, rebound
from regimejax.models.settings import INTERCEPT, MAX_LAGS, lags_setting
from regimejax.models.sharing import Shared, share, shared_setting
from regimejax.models.volatility.garch import variances_ahead
from regimejax.models.volatility.recursion import linear_variances
from regimejax.numerics.ahead import Ahead
from regimejax.numerics.chains import unbroken, widen
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parts.capabilities.common import Doubting, Nested, Nesting, nested_in
from regimejax.parts.capabilities.observation import (
    Autoregressive,
    ClosedStep,
    ClosedSteps,
    Covariances,
    ExactCovariances,
    HeavyTails,
    Moments,
    Normalised,
    Recursive,
)
from regimejax.parts.catalogue import Flag, choices, offered
from regimejax.parts.checks import flag, one_of, whole_number
from regimejax.parts.data import Dims
from regimejax.parts.errors import ErrorLaw, Errors, shape_names
from regimejax.parts.laws import Normal
from regimejax.parts.linear import LinearMean, scale_declaration
from regimejax.parts.location import Feedback, Located, single_series
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.outlier import Outlier, declare_outlier, fading_scale, outlier_setting
from regimejax.parts.parameter import declarations_of
from regimejax.parts.rows import Rows
from regimejax.parts.structure import setting
from regimejax.parts.volatility import News, Volatility

_FORM = Flag("'mean' is Hamilton's autoregression")
_REBOUND = Flag("for how many periods a recession's row adds to later growth", metavar="N")


def _as_errors(value: Any) -> str | ErrorLaw:
    return value if isinstance(value, ErrorLaw) else one_of(value, "errors", *choices(ErrorLaw))


def _as_volatility(value: Any) -> Volatility | None:
    if value is not None and not isinstance(value, Volatility):
        raise ValueError(f"volatility must be None or a recursion such as ARCH(order) or GARCH(), not {value!r}")
    return value


@functools.cache
def _named_law(name: str) -> ErrorLaw:
    return choices(ErrorLaw)[name]()


def _by_regime(part: ErrorLaw | Volatility, declared: Any) -> tuple[Declaration, ...]:
    declarations = declarations_of(part, declared)
    for d in declarations:
        if isinstance(part, Volatility) and d.network is not None:
            continue
        if not d.switches or (isinstance(part, ErrorLaw) and len(d.shape) > 1):
            raise ValueError(
                f"{type(part).__name__} must declare {d.name!r} for each regime, as in "
                f"for_each_regime(Parameter({d.name!r}, 1.0), regimes); name it in shared=... if it should not switch"
            )
    return declarations


@offered("regression")
class Regression(
    Feedback, Recursive, Normalised, Autoregressive, ExactCovariances, ClosedSteps, HeavyTails, Nesting, Doubting
):
    """y_t = intercept + coef . x_t + ar . (y_{t-1}, ...) + sigma e_t, with every parameter switching.

    Args:
        lags: The order of the autoregression.
        form: "intercept" as above, or "mean" for Hamilton's autoregression, in which each lag enters as its
            deviation from the mean (intercept + coef . x) of its own regime.
        intercept: Whether there is an intercept.
        shared: What does not switch: parameter names, `("coef", column)`, or in `fit` column names of x.
        errors: "normal"; "t", with degrees of freedom `df`, under which `sigma` is a scale and not a standard
            deviation; "ged", with `shape`; "skew-normal", "skew-t" or "skew-ged", which add `skew`; or your own
            `parts.ErrorLaw`.
        volatility: `ARCH(order)`, `GARCH()`, `GJR()`, `EGARCH()`, `TGARCH()` or your own `parts.Volatility`
            replaces `sigma` with a recursion for the variance.
        outlier: A date such as "2020Q2", or the number of a row. j rows from it on, the error is multiplied by
            1 + (`outlier_size` - 1) `outlier_decay`^j. A recursion for the variance sees the error without that factor.
        rebound_lags: Each of so many past periods adds its own regime's `rebound` to the mean, so that growth bounces
            back after a recession. `rebound` is zero in the last regime, and regime 0 has the lowest intercept.
    """

    lags: int = lags_setting(0)
    form: Literal["intercept", "mean"] = setting("intercept", one_of, "form", "intercept", "mean", flag=_FORM)
    intercept: bool = setting(True, flag, "intercept", flag=INTERCEPT)
    shared: Shared = shared_setting()
    errors: str | ErrorLaw = setting("normal", _as_errors, flag=Flag("the distribution of the errors"))
    volatility: Volatility | None = setting(None, _as_volatility)
    outlier: Outlier = outlier_setting()
    rebound_lags: int = setting(0, whole_number, "rebound_lags", 0, MAX_LAGS, flag=_REBOUND, optional=True)

    def __check_init__(self) -> None:
        if self.rebound_lags and (not self.intercept or "rebound" in self.shared):
            raise ValueError("a rebound needs an intercept, and cannot be shared; change that, or drop rebound_lags")

    @property
    def _law(self) -> ErrorLaw:
        return _named_law(self.errors) if isinstance(self.errors, str) else self.errors

    @property
    def _is_plain(self) -> bool:
        return isinstance(self._law, Normal) and self.volatility is None and self.outlier is None

    @property
    def _mean_lags(self) -> int:
        return self.lags if self.form == "mean" else 0

    @property
    def _regime_lags(self) -> int:
        return self._mean_lags + self.rebound_lags

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(
            lags=self.lags,
            x_lags=self._mean_lags,
            regime_lags=self._regime_lags,
            recursive=self.volatility is not None,
            lookahead=0 if self.volatility is None else self.volatility.lookahead,
            has_corners=self._law.has_corners,
            has_slight_corners=self.volatility is not None and self.volatility.has_corners,
            intercept=self.intercept,
            linear=True,
            normal_regression=self._is_plain and not self.rebound_lags,
            shades_first=self.rebound_lags > 0,
            outlier=self.outlier,
        )

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declaration]:
        mean = LinearMean(regimes, 1, dims.x, self.lags, self.intercept)
        declarations = mean.declare(single=True, mean_form=self.form == "mean")
        if self.rebound_lags:
            declarations.append(rebound.declare(regimes, self.rebound_lags))
        if self.volatility is None:
            sigma, law = scale_declaration("sigma", regimes), f"the scale of {self._law}"
            declarations.append(dataclasses.replace(sigma, meanings=(law,), to_deviation=self._error_deviation))
        else:
            declarations += _by_regime(self.volatility, self.volatility.declare(regimes, self._law))
        declarations += _by_regime(self._law, self._law.declare(regimes, self.volatility is not None))
        return share([*declarations, *declare_outlier(self.outlier)], self.shared, dims)

    def _error_deviation(self, params: Params) -> Float[np.ndarray, "#K"]:
        """A parameter of the law that `params` lacks is taken to have dropped out, as `df` has under normal errors."""
        absent = {name: value for each in nested_in(Dims(1, 0, 0), self._law) for name, value in each.held.items()}
        shape = {name: np.minimum((absent | params).get(name, np.nan), 1e12) for name in shape_names(self._law)}
        return np.sqrt(self._law.variance(shape))

    def _errors(self, params: Params, column: bool = False) -> Errors:
        """With a value of each parameter for each regime, as a row or a column."""
        names = shape_names(self._law)
        return Errors(self._law, {name: params[name][:, None] if column else params[name] for name in names})

    def _with_constants(self, params: Params) -> Params:
        assert self.volatility is not None
        return params | self.volatility.constants(self._errors(params))

    def _mean(self, params: Params, rows: Rows, regressors: Float[Array, "r T"]) -> Float[Array, "H T"]:
        linear, regimes = LinearMean.of(rows, intercept=self.intercept), rows.regimes
        level, length = linear.without_lags(), self._regime_lags + 1
        bounce = functools.partial(rebound.added, params, self.rebound_lags)
        if not self._mean_lags:
            return bounce(linear(params, regressors)[:, 0])
        x, lags = regressors[: rows.columns], regressors[rows.columns :]
        mean = widen(bounce(level(params, x)[:, 0]), regimes, 0, length)
        for lag, earlier in enumerate(rows.earlier_x):
            deviation = lags[lag] - bounce(level(params, earlier)[:, 0])
            ar = widen(params["ar"][:, lag, None], regimes, 0, length)
            mean = mean + ar * widen(deviation, regimes, lag + 1, length)
        return mean

    def density(self, params: Params, rows: Rows) -> Located:
        mean, errors, carry = self._mean(params, rows, rows.regressors), self._errors(params, column=True), None
        if self.volatility is None:
            scale = params["sigma"][:, None]
        else:
            residuals = _own_residuals(params, rows, mean)
            variance, carry = _variances(self.volatility, self._with_constants(params), rows, residuals)
            scale = jnp.sqrt(variance * (1 / errors.variance()))
        if self.outlier is not None:
            scale = scale * fading_scale(params, rows.since)

        def by_history(values: Array) -> Array:
            return widen(values, rows.regimes, 0, self._regime_lags + 1)

        errors = Errors(errors.law, {name: by_history(values) for name, values in errors.shape.items()})
        return single_series(rows, mean, by_history(scale), errors, carry)

    def noise(self, params: Params, key: PRNGKeyArray, dims: Dims, length: int) -> Float[Array, "n T"]:
        """One row of errors, or one for each regime if their law has parameters."""
        law, shape = self._errors(params, column=True)
        return law.draw(shape, key, (max(map(len, shape.values()), default=1), length))

    def emit(self, params: Params, density: Located, noise: Float[Array, "n T"]) -> Float[Array, "H N T"]:
        return density.mean + density.scale * jnp.repeat(noise, len(density.mean) // len(noise), axis=0)[:, None]

    def refuses_feedback(self, contemporaneous: bool) -> str | None:
        if isinstance(self._law, Normal):
            return None
        return f"endogenous transitions need normal errors, not errors={self.errors!r}"

    def start(self, params: Params) -> PyTree[Array]:
        if self.volatility is None:
            return None
        params = self._with_constants(params)
        return self.volatility.at_rest(params, self.volatility.long_run_variance(params))

    def start_from(self, params: Params, rows: Rows) -> PyTree[Array]:
        assert self.volatility is not None
        residuals = _own_residuals(params, rows, self._mean(params, rows, rows.regressors))
        return self.volatility.start_from(self._with_constants(params), rows.carry, residuals, rows.seen[0])

    def guessed_share(self, params: Params, missing: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        if self.volatility is None:
            return np.zeros(len(missing) + 1)
        return self.volatility.guessed_share(self._with_constants(params), missing)

    def normalised(self, params: Params) -> Params:
        return rebound.normalised(params, self.rebound_lags) if self.rebound_lags else params

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"]:
        if self.rebound_lags:
            return np.ones(len(params["rebound"]))  # which leaves the order to the intercept
        if self.volatility is None:
            return params["sigma"]
        return np.sqrt(self.volatility.long_run_variance(self._with_constants(params)))

    def resting_level(self, params: Params) -> Float[Array, "*N"]:
        if not self.intercept:
            return jnp.zeros(())
        return jnp.mean(params["intercept"]) if self.form == "mean" else autoregression.resting_level(params, 1)

    def dynamics(
        self, params: Params, orthogonal: bool
    ) -> tuple[Float[np.ndarray, "K L N N"], Float[np.ndarray, "K N N"]] | None:
        if not self.lags or self.volatility is not None:
            return None
        impact = np.ones_like(params["sigma"])
        if orthogonal:
            impact = params["sigma"] * np.sqrt(self._errors(params).variance())
        return params["ar"][..., None, None], impact[:, None, None]

    def forecast_covariances(
        self, params: Params, rows: Rows, ahead: Ahead, added: Float[Array, " T"] | None
    ) -> Covariances | None:
        def mean_at(regressors: Float[Array, "r T"]) -> Float[Array, "H 1 T"]:
            return self._mean(params, rows, regressors)[:, None]

        if self.volatility is not None or not self.lags:
            return None
        errors = params["sigma"][:, None, None] ** 2, jnp.reshape(self._errors(params).variance(), (-1, 1, 1))
        return autoregression.forecast_covariances(mean_at, params, errors, rows, ahead, added)

    def moments_ahead(self, params: Params, rows: Rows, ahead: Ahead) -> Moments | None:
        if self.volatility is None or self.lags:
            return super().moments_ahead(params, rows, ahead)
        if self.outlier is not None or self.rebound_lags:
            return None
        means = self._mean(params, rows, rows.regressors)
        if all(name in self.shared for name in ("intercept", "coef") if name in params):
            means = means[:1]
        params = self._with_constants(params)
        if ahead.moves is not None:
            return self.volatility.forecast_moments(params, means, rows.carry, ahead.start, ahead.moves)
        return variances_ahead(self.volatility, params, means, rows.carry, ahead)

    def closed_step(self, balanced: bool) -> ClosedStep | None:
        if not self._is_plain or self._regime_lags or set(self.shared) - {"sigma"}:
            return None

        def step(params: Params, rows: Rows, weights: Float[Array, "K T"]) -> Params:
            mean, products, counts = autoregression.weighted_fits(params, rows, weights, self.intercept)
            squares = products[:, 0, 0]
            variance = jnp.full_like(counts, squares.sum() / counts.sum()) if self.shared else squares / counts
            return mean | {"sigma": jnp.sqrt(variance)}

        return step

    def least_df(self, params: Params) -> float:
        return self._law.least_df(self._errors(params).shape)

    def later_df(self, params: Params) -> float:
        if self.volatility is None:
            return self.least_df(params)
        return self.volatility.later_df(params, self._errors(params))

    def nested(self, dims: Dims) -> list[Nested]:
        return nested_in(dims, self._law, self.volatility) + [rebound.WITHOUT] * bool(self.rebound_lags)

    def doubts(self, params: Params) -> list[str]:
        found = self._law.doubts(self._errors(params).shape)
        return found if self.volatility is None else found + self.volatility.doubts(self._with_constants(params))


def _own_residuals(params: Params, rows: Rows, mean: Float[Array, "H T"]) -> Float[Array, "K T"]:
    """What feeds each regime's recursion: the residual under the history that never leaves it, less any outlier."""
    residuals = rows.residuals(unbroken(mean, rows.regimes))
    return residuals if rows.since is None else residuals / fading_scale(params, rows.since)


def _variances(
    volatility: Volatility, params: Params, rows: Rows, residuals: Float[Array, "K T"]
) -> tuple[Float[Array, "K T"], PyTree[Array]]:
    """Each regime's variance in each row, and the recursion's carry after them."""
    if (found := linear_variances(volatility, params, rows, residuals)) is not None:
        return found

    def step(carry: PyTree[Array], period: tuple[Array, Array, Array]) -> tuple[PyTree[Array], Array]:
        residual, square, seen = period
        variance = volatility.variance(params, carry)
        news = News(residual, jnp.where(seen, square, variance), variance, seen)
        return volatility.advance(params, carry, news), variance

    return rows.scan(step, (residuals, residuals**2, rows.seen[0]))
