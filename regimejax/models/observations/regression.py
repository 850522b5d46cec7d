"""One series with a switching mean, autoregression and variance."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from regimejax.models.base import setting
from regimejax.models.engine import Nested
from regimejax.models.inputs import Data, Dims, flag, one_of, whole_number
from regimejax.models.observations import linear, volatility
from regimejax.models.observations.base import (
    MAX_LAGS,
    ClosedStep,
    Conditional,
    Memory,
    Observation,
    Shared,
    as_shared,
    present,
    recall,
    share,
)
from regimejax.models.observations.volatility import Volatility
from regimejax.numerics.arrays import pick
from regimejax.numerics.chains import widen
from regimejax.numerics.regression import lagged
from regimejax.numerics.special import log_normal_pdf, log_student_pdf
from regimejax.parameters.constraints import DegreesOfFreedom, Positive
from regimejax.parameters.declaration import Declaration, Params


def check_single(part: Any, dims: Dims) -> None:
    if dims.y != 1:
        raise ValueError(
            f"{type(part).__name__} describes one series, but y has {dims.y} columns; pass one column, with time "
            "as the first axis, or use VAR, FactorPanel or ShockDrivenSystem"
        )


def single_series(
    data: Data,
    memory: Memory,
    mean: Float[Array, "H T"],
    scale: Float[Array, "H #T"],
    df: Float[Array, "H 1"] | None,
) -> Conditional:
    """The law of one series with normal errors, or Student t ones if `df` is given."""
    observed = present(data, memory)[0]
    shock = jnp.where(observed, data.y[:, 0] - mean, 0.0) * (1 / scale)
    standard = log_normal_pdf(shock) if df is None else log_student_pdf(shock**2, df, df)
    log_density = jnp.where(observed, standard - jnp.log(scale), 0.0)
    unseen = 1.0 - observed[None]
    tails = None if df is None else df[..., None]
    return Conditional(mean[:, None], scale[:, None], log_density, observed, shock[None], unseen, tails)


def _recursion(value: Any) -> Volatility | None:
    if value is not None and not isinstance(value, Volatility):
        raise ValueError(f"volatility must be None, ARCH(order) or GARCH(), not {value!r}")
    return value


class Regression(Observation):
    """y_t = intercept + coef . x_t + ar . (y_{t-1}, ...) + sigma e_t, with every parameter switching.

    Args:
        lags: The order of the autoregression.
        form: "intercept" as above, or "mean" for Hamilton's autoregression, in which each lag enters as its
            deviation from the mean (intercept + coef . x) of its own regime.
        intercept: Whether there is an intercept.
        shared: What does not switch: parameter names, `("coef", column)`, or in `fit` column names of x.
        errors: "normal", or "t" with switching degrees of freedom `df`. `sigma` is then a scale.
        volatility: `ARCH(order)` or `GARCH()` replaces `sigma` with a recursion for the variance.
    """

    lags: int = setting(0, whole_number, "lags", 0, MAX_LAGS)
    form: str = setting("intercept", one_of, "form", "intercept", "mean")
    intercept: bool = setting(True, flag, "intercept")
    shared: Shared = setting((), as_shared)
    errors: str = setting("normal", one_of, "errors", "normal", "t")
    volatility: Volatility | None = setting(None, _recursion)

    @property
    def _regime_lags(self) -> int:
        return self.lags if self.form == "mean" else 0

    @property
    def _x_lags(self) -> int:
        return self._regime_lags

    @property
    def _has_intercept(self) -> bool:
        return self.intercept

    @property
    def _dynamic(self) -> bool:
        return self.lags > 0 or self.volatility is not None

    def _refuses_feedback(self, contemporaneous: bool) -> str | None:
        return None if self.errors == "normal" else "endogenous transitions need normal errors, not Student t"

    def _declare(self, dims: Dims, regimes: int) -> tuple[Declaration, ...]:
        check_single(self, dims)
        declarations = linear.declare_mean(
            dims, regimes, self.lags, single=True, intercept=self.intercept, mean_form=self.form == "mean"
        )
        if self.volatility is None:
            declarations.append(
                Declaration(
                    "sigma",
                    (regimes,),
                    ("regime",),
                    lambda guess, _: np.sqrt(guess.covariances[:, 0, 0]),
                    Positive(),
                    unit=lambda base: base.noise,
                    collapses=True,
                )
            )
        else:
            declarations += self.volatility._declare(regimes)
        if self.errors == "t":
            # A variance recursion needs the variance to exist; otherwise the mean is enough.
            tails = DegreesOfFreedom(0.0, 1.05) if self.volatility is None else DegreesOfFreedom(2.0, 2.05)
            declarations.append(
                Declaration("df", (regimes,), ("regime",), lambda g, _: 8 * np.exp(g.jitter(0.4, (regimes,))), tails)
            )
        return share(declarations, self.shared, dims)

    def _memory(self, params: Params, dims: Dims, simulating: bool) -> Memory:
        memory = super()._memory(params, dims, simulating)
        return memory if self.volatility is None else memory._replace(variance=volatility.starting_point(params))

    def _level(self, params: Params) -> Float[Array, "*N"]:
        if self.form == "mean":
            return jnp.mean(params.get("intercept", 0.0))
        return linear.resting_level(params, 1)

    def _mean(
        self, params: Params, data: Data, memory: Memory, lags: Float[Array, "L T 1"], regimes: int
    ) -> Float[Array, "H T"]:
        if not self._regime_lags:
            return linear.linear_mean(params, data.x, lags, regimes)[:, 0]
        length = self.lags + 1
        mean = widen(linear.linear_mean(params, data.x, lags[:0], regimes)[:, 0], regimes, 0, length)
        for lag, x in enumerate(lagged(data.x, memory.x)):
            deviation = lags[lag, :, 0] - linear.linear_mean(params, x, lags[:0], regimes)[:, 0]
            ar = widen(params["ar"][:, lag, None], regimes, 0, length)
            mean = mean + ar * widen(deviation, regimes, lag + 1, length)
        return mean

    def _condition(self, params: Params, data: Data, memory: Memory, regimes: int) -> tuple[Conditional, Memory]:
        lags, unknown, after = recall(data, memory)
        mean = self._mean(params, data, memory, lags, regimes) + unknown
        df = params["df"][:, None] if self.errors == "t" else None
        if self.volatility is None:
            scale = params["sigma"][:, None]
        else:
            observed = present(data, memory)[0]
            # A regime's own residual is the one under the history that never leaves it.
            own = mean[:: max(len(mean) - 1, 1) // max(regimes - 1, 1)]
            squares = jnp.where(observed, data.y[:, 0] - own, 0.0) ** 2
            variance, recent = volatility.variances(params, squares, observed, memory.variance, data.end)
            scale, after = (
                jnp.sqrt(variance if df is None else variance * (df - 2) / df),
                after._replace(variance=recent),
            )
        scale, df = jax.tree.map(lambda a: widen(a, regimes, 0, self._regime_lags + 1), (scale, df))
        return single_series(data, memory, mean, scale, df), after

    def _noise(self, params: Params, key: PRNGKeyArray, dims: Dims, length: int) -> Float[Array, "n T"]:
        if self.errors == "normal":
            return jax.random.normal(key, (1, length))
        return jax.random.t(key, params["df"][:, None], (len(params["df"]), length))

    def _emit(
        self, params: Params, law: Conditional, history: Int[Array, " T"], noise: Float[Array, "n T"]
    ) -> Float[Array, "N T"]:
        # Student t noise has a row for each regime.
        return super()._emit(params, law, history, pick(noise, history // (len(law.mean) // len(noise))))

    def _volatilities(self, params: Params) -> Float[np.ndarray, " K"] | None:
        return params["sigma"] if self.volatility is None else np.sqrt(volatility.long_run_variance(params))

    def _nested(self, dims: Dims) -> list[Nested]:
        found = [Nested("normal errors", {"df": np.inf})] if self.errors == "t" else []
        if self.volatility is not None:
            found.append(Nested("a constant variance in each regime", {"alpha": 0.0, "beta": 0.0}))
            found.append(Nested("ARCH(1)", {"beta": 0.0}, always=False))
        return found

    def _least_df(self, params: Params) -> float:
        return float(np.min(params["df"])) if self.errors == "t" else math.inf

    def _guessed_share(self, params: Params, missing: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        if self.volatility is None or not missing.any():
            return super()._guessed_share(params, missing)
        return volatility.guessed_share(params, missing)

    def _forecast_moments(
        self,
        params: Params,
        data: Data,
        memory: Memory,
        start: Float[Array, " S"],
        moves: Float[Array, "K S T"],
    ) -> tuple[Float[Array, "N T"], Float[Array, "N T"]] | None:
        regimes = len(moves)

        def condition(data: Data, memory: Memory) -> Conditional:
            return self._condition(params, data, memory, regimes)[0]

        if self.volatility is not None:
            if self.lags:
                return None
            return volatility.forecast_moments(
                params, condition(data, memory).mean[:, 0], memory.variance, start, moves
            )
        df = params.get("df")
        variance = params["sigma"] ** 2 * (1.0 if df is None else jnp.where(df > 2, df / (df - 2), 1.0))
        mean, total = linear.autoregressive_moments(
            condition, params, variance[:, None, None], data, memory, start, moves
        )
        return mean, total if df is None else jnp.where((df > 2).all(), total, jnp.inf)

    def _closed_step(self, balanced: bool) -> ClosedStep | None:
        if self.errors == "t" or self.volatility or self._regime_lags or set(self.shared) - {"sigma"}:
            return None

        def step(params: Params, data: Data, weights: Float[Array, "K T"]) -> Params:
            mean, products, counts = linear.weighted_fits(params, data, weights, self.lags)
            squares = products[:, 0, 0]
            variance = jnp.full_like(counts, squares.sum() / counts.sum()) if self.shared else squares / counts
            return mean | {"sigma": jnp.sqrt(variance)}

        return step
