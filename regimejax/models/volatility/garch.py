"""Recursions in the variance and in the standard deviation, whose weights keep them positive."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.models.settings import MAX_LAGS
from regimejax.models.volatility.recursion import Pending, Recursion, Start, start_setting
from regimejax.numerics.ahead import Ahead
from regimejax.numerics.arrays import namespace
from regimejax.parameters.constraints import Constraint, Interval, Positive
from regimejax.parameters.declaration import Declaration, Params, meaning
from regimejax.parameters.guess import Guess
from regimejax.parameters.joint import Budget
from regimejax.parameters.weights import Named, Weight, WeightRule
from regimejax.parts.capabilities.common import Nested
from regimejax.parts.capabilities.observation import Moments
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import whole_number
from regimejax.parts.data import Dims
from regimejax.parts.errors import ErrorLaw, Errors, shape_names
from regimejax.parts.structure import is_built_in, setting
from regimejax.parts.volatility import News, Volatility

_ORDER = Flag("an ARCH variance in each regime", "arch", metavar="ORDER")


def _scattered(name: str, shape: tuple[int, ...], total: float, constraint: Constraint, **more: Any) -> Declaration:
    """A weight whose starts, summed over any lags, lie around `total`."""

    def start(guess: Guess, _: Params) -> Any:
        return np.minimum(total * np.exp(guess.jitter(0.5, shape)), 0.8) / np.prod(shape[1:])

    return Declaration(name, shape, ("regime", "lag")[: len(shape)], start, constraint, **more)


class _Positive(Recursion):
    """A recursion in a power of the standard deviation."""

    _has_linear_impact: ClassVar[bool] = True
    _level_name: ClassVar[str] = "variance"
    _omega_spread: ClassVar[float] = 0.5
    """With a memory, omega is usually a few percent of the level."""

    @abc.abstractmethod
    def _weights(self, regimes: int, law: ErrorLaw) -> list[Declaration]: ...

    def _placed(self, law: ErrorLaw, params: Named) -> Params:
        """The parameters that have been placed so far, with the constants."""
        shape = {name: params[name] for name in shape_names(law) if name in params}
        return dict(params) | self.constants(Errors(law, shape))

    def _memory(self, regimes: int, law: ErrorLaw, if_stationary: Constraint) -> Declaration:
        def start(guess: Guess, params: Params) -> Any:
            slack = np.minimum(0.05 * np.exp(guess.jitter(1.0, (regimes,))), 0.8)
            return (1 - self._mean_impact(self._placed(law, params))[:, 0]) * (1 - slack)

        # Above one a regime's variance would explode even while another regime holds.
        constraint = Interval(0.0, 1.0) if self.start == "sample" else if_stationary
        return Declaration("beta", (regimes,), ("regime",), start, constraint)

    def declare(self, regimes: int, law: ErrorLaw) -> Sequence[Declaration]:
        def start(guess: Guess, params: Params) -> Any:
            slack = 1 - self._persistence(self._placed(law, params))
            return self._level_of(guess.covariances[:, 0, 0]) * (np.maximum(slack, 0.01) if self.lookahead else slack)

        floor = Positive(floor=1e-5, knee=0.05, squared=True)
        omega = Declaration("omega", (regimes,), ("regime",), start, floor, unit=lambda b: self._level_of(b.noise**2))
        omega = dataclasses.replace(omega, spread=self._omega_spread, heavy_tailed=True)
        return meaning([*self._weights(regimes, law), omega], f"of the {self._level_name}")


class _InSquares(_Positive):
    """A recursion that is linear in the squared residuals, once their signs are known."""

    def _impact(self, params: Params, level: Float[Array, " K"], news: News) -> Float[Array, "K q"]:
        return params["alpha"] * news.square[:, None]

    def _mean_impact(self, params: Params) -> Float[Any, "K q"]:
        return params["alpha"]

    def _crossed_impact(self, params: Params) -> Float[Array, "#J K q"]:
        """At [j, k], regime k's expected weight on a squared residual that is drawn in regime j."""
        return params["alpha"][None]

    def _alpha(self, regimes: int, order: int, total: float, partners: tuple[str, ...]) -> Declaration:
        constraint = Weight(WeightRule(("alpha",)), "alpha") if self.start == "sample" else Budget(partners)
        return _scattered("alpha", (regimes, order), total, constraint)

    def forecast_moments(
        self,
        params: Params,
        means: Float[Array, "#K T"],
        carry: Pending,
        start: Float[Array, " K"],
        moves: Float[Array, "K K T"],
    ) -> Moments | None:
        return self._moments_ahead(params, means, carry, Ahead.by_matrix(start, moves))

    def _moments_ahead(
        self, params: Params, means: Float[Array, "#K T"], carry: Pending, ahead: Ahead
    ) -> Moments | None:
        """In regime j, regime k's squared residual has the mean (mu_j - mu_k)^2 + h_j.

        So what is pending, with its expectation taken jointly with the chain's state, follows a linear recursion too.
        """
        omega, weights, beta = params["omega"], ahead.for_edges(self._crossed_impact(params)), self._beta(params)
        is_own = ahead.for_edges(np.eye(len(omega), dtype=bool))

        def step(joint: tuple[Array, Array], row: tuple[Any, Array]) -> tuple[tuple, tuple[Array, Array]]:
            (share, pending), mu = (ahead.onto_edges(row[0], each) for each in joint), ahead.for_edges(row[1])
            own, mean = jnp.where(is_own, pending[..., 0], 0.0).sum(1), share @ mu
            square = share[:, None] * (mu[:, None] - row[1]) ** 2 + own[:, None]
            later = weights * square[..., None] + jnp.pad(pending[..., 1:], ((0, 0), (0, 0), (0, 1)))
            later = later.at[..., 0].add(share[:, None] * omega + beta * pending[..., 0])
            return (ahead.onto_states(share), ahead.onto_states(later)), (mean, own.sum() + share @ (mu - mean) ** 2)

        first = (ahead.start, ahead.start[:, None, None] * carry.levels)
        mean, variance = lax.scan(step, first, (ahead.rows, means.T))[1]
        return mean[None], jnp.where(jnp.isfinite(variance), variance, jnp.inf)[None]


def variances_ahead(
    volatility: Volatility, params: Params, means: Float[Array, "#K T"], carry: Pending, ahead: Ahead
) -> Moments | None:
    """`forecast_moments` along a chain without a matrix, for those of our own recursions that have a closed form."""
    if not isinstance(volatility, _InSquares) or not is_built_in(type(volatility)):
        return None
    return volatility._moments_ahead(params, means, carry, ahead)  # noqa: SLF001


@offered("arch")
class ARCH(_InSquares):
    """h_t = omega + alpha_1 e_{t-1}^2 + ... + alpha_order e_{t-order}^2 in each regime, on its own residuals.

    Args:
        order: The number of lags.
        start: As in `GARCH`.
    """

    order: int = setting(1, whole_number, "order", 1, MAX_LAGS, flag=_ORDER)
    start: Start = start_setting()
    _omega_spread: ClassVar[float] = 2.5

    def _weights(self, regimes: int, law: ErrorLaw) -> list[Declaration]:
        return [self._alpha(regimes, self.order, 0.25, ())]

    def _beta(self, params: Params) -> Float[Any, " K"]:
        return namespace(params["alpha"]).zeros(len(params["alpha"]))


@offered("garch")
class GARCH(_InSquares):
    """h_t = omega + alpha e_{t-1}^2 + beta h_{t-1} in each regime, on its own residuals.

    Args:
        start: "unconditional" starts each regime at its long-run level, so each must be stationary. "sample" starts
            from an exponentially weighted mean over the first 75 residuals, as the arch package does. That looks
            ahead over those rows, and allows regimes that are integrated or explosive.
    """

    start: Start = start_setting()

    def _weights(self, regimes: int, law: ErrorLaw) -> list[Declaration]:
        return [self._alpha(regimes, 1, 0.08, ("beta",)), self._memory(regimes, law, Budget(("alpha",)))]

    def nested(self, dims: Dims) -> list[Nested]:
        return [*super().nested(dims), Nested("ARCH(1)", {"beta": 0.0}, always=False)]


def _rule(start: Start, costs: Callable[[Named], Named], needs: tuple[str, ...], text: str, signed: bool) -> WeightRule:
    if start == "sample":
        return WeightRule(("alpha", "gamma"), signed=signed)
    return WeightRule(("alpha", "gamma", "beta"), costs, needs, text, signed)


@offered("gjr")
class GJR(_InSquares):
    """h_t = omega + (alpha + gamma [e_{t-1} < 0]) e_{t-1}^2 + beta h_{t-1} in each regime, on its own residuals.

    `gamma` is what a fall adds to the weight, and may be as low as minus `alpha`.

    Args:
        start: As in `GARCH`.
    """

    start: Start = start_setting()

    def constants(self, errors: Errors) -> Params:
        is_known = not errors.law.is_symmetric and len(errors.shape) == len(shape_names(errors.law))
        return {"share of falls": errors.downside()[1] if is_known else 0.5}

    def _weights(self, regimes: int, law: ErrorLaw) -> list[Declaration]:
        def costs(params: Named) -> Named:
            return {"alpha": 1.0, "gamma": self._placed(law, params)["share of falls"], "beta": 1.0}

        needs = () if law.is_symmetric else shape_names(law)
        rule = _rule(self.start, costs, needs, "alpha + gamma E[z^2; z < 0] + beta", signed=True)
        return [
            _scattered("alpha", (regimes, 1), 0.04, Weight(rule, "alpha")),
            _scattered("gamma", (regimes,), 0.08, Weight(rule, "gamma"), neutral=0.0),
            self._memory(regimes, law, Weight(rule, "beta")),
        ]

    def _impact(self, params: Params, level: Float[Array, " K"], news: News) -> Float[Array, "K q"]:
        return ((params["alpha"][:, 0] + jnp.where(news.residual < 0, params["gamma"], 0.0)) * news.square)[:, None]

    def _mean_impact(self, params: Params) -> Float[Any, "K q"]:
        return params["alpha"] + (params["gamma"] * params["share of falls"])[:, None]

    def _crossed_impact(self, params: Params) -> Float[Array, "#J K q"]:
        return params["alpha"] + jnp.reshape(params["share of falls"], (-1, 1, 1)) * params["gamma"][:, None]

    def _moments_ahead(
        self, params: Params, means: Float[Array, "#K T"], carry: Pending, ahead: Ahead
    ) -> Moments | None:
        """Regimes with different means disagree on a residual's sign, which leaves no closed form."""
        return super()._moments_ahead(params, means, carry, ahead) if len(means) == 1 else None


@offered("tgarch")
class TGARCH(_Positive):
    """sd_t = omega + alpha max(e_{t-1}, 0) - gamma min(e_{t-1}, 0) + beta sd_{t-1} in each regime (Zakoian).

    Args:
        start: As in `GARCH`. The sample start is a mean of absolute residuals.
    """

    start: Start = start_setting()
    _level_name: ClassVar[str] = "standard deviation"

    @property
    def has_corners(self) -> bool:
        return True

    def constants(self, errors: Errors) -> Params:
        is_known = len(errors.shape) == len(shape_names(errors.law))
        return {"mean fall": -errors.downside()[0] if is_known else 0.4}

    def _weights(self, regimes: int, law: ErrorLaw) -> list[Declaration]:
        def costs(params: Named) -> Named:
            fall = self._placed(law, params)["mean fall"]
            return {"alpha": fall, "gamma": fall, "beta": 1.0}

        rule = _rule(self.start, costs, shape_names(law), "(alpha + gamma) E|z| / 2 + beta", signed=False)
        return [
            _scattered("alpha", (regimes, 1), 0.06, Weight(rule, "alpha")),
            _scattered("gamma", (regimes,), 0.12, Weight(rule, "gamma")),
            self._memory(regimes, law, Weight(rule, "beta")),
        ]

    def _level_of(self, variance: Float[Any, "..."]) -> Float[Any, "..."]:
        return variance**0.5

    def _variance_of(self, level: Float[Any, "..."]) -> Float[Any, "..."]:
        return level**2

    def _mean_level(self, residuals: Float[Array, "K T"], weights: Float[Array, " T"]) -> Float[Array, " K"]:
        return (jnp.abs(residuals) * weights).sum(1)

    def start_from(
        self, params: Params, carry: Pending, residuals: Float[Array, "K T"], seen: Bool[Array, " T"]
    ) -> Pending:
        """The mean absolute residual stands for the last residual's size as well as for the last level."""
        return super().start_from(params | {"mean fall": 0.5}, carry, residuals, seen)

    def _impact(self, params: Params, level: Float[Array, " K"], news: News) -> Float[Array, "K q"]:
        return (jnp.where(news.residual < 0, -params["gamma"], params["alpha"][:, 0]) * news.residual)[:, None]

    def _mean_impact(self, params: Params) -> Float[Any, "K q"]:
        return ((params["alpha"][:, 0] + params["gamma"]) * params["mean fall"])[:, None]

    def _swing(self, params: Params) -> Float[np.ndarray, "K q"]:
        return 2 * super()._swing(params)
