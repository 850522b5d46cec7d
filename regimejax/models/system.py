"""Several series, each with its own shock-driven regimes (Charoensom, 2024, section 3)."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from regimejax.models.base import Model, setting
from regimejax.models.engine import Engine, Key, Symmetry, check_cells
from regimejax.models.finite import FiniteEngine
from regimejax.models.inputs import Data, Dims, flag, whole_number
from regimejax.models.observations.base import MAX_LAGS, Shared, as_shared, with_positions
from regimejax.models.observations.var import series_in
from regimejax.models.outputs import Smoothed
from regimejax.models.predictive import Mixture, Points, Predictive, Tilted
from regimejax.models.switching import count_distinct
from regimejax.models.system_parts import SystemObservation, SystemTransition, joint_labels
from regimejax.models.transitions.custom import CustomTransition
from regimejax.numerics.arrays import categorical, pick
from regimejax.numerics.chains import histories
from regimejax.numerics.rectangle import MAX_DIMENSION
from regimejax.parameters.declaration import Declaration, Params

MAX_SERIES = 4
MAX_JOINT_REGIMES = 27
_POINTS = 4096


@functools.cache
def _even_points(dimension: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n dimension"]]:
    """A fixed Sobol' set: one uniform, and standard normals."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    points = qmc.Sobol(1 + dimension, scramble=False).random(_POINTS) + 0.5 / _POINTS
    return points[:, 0], ndtri(points[:, 1:])


def _series_first(name: str, value: Float[np.ndarray, "K ..."]) -> Float[np.ndarray, "N K ..."]:
    return np.moveaxis(value, 2 if name == "ar" else 1, 0)


class SystemEngine(FiniteEngine):
    """The finite engine over joint regimes."""

    observation: SystemObservation
    transition: SystemTransition

    def __init__(self, observation: SystemObservation, transition: SystemTransition, dims: Dims) -> None:
        super().__init__(observation, transition, dims)
        self.table = histories(transition.each, dims.y)
        self.whole_rows, self.groups = True, transition.each
        self.learnt_from_switches = tuple(d.name for d in self.declarations[len(self.own) :])
        self.has_marginals = transition.custom is None and not observation.switching_correlation
        """Whether each series' predictive law depends on its own regime alone, and so has a closed form."""
        if not self.has_marginals:
            self.exact_horizon = 0

    @property
    def regime_labels(self) -> tuple[Any, ...]:
        return joint_labels(self.transition.each, self.dims.y)

    def starts(self, length: int) -> int:
        return 4

    def check_size(self, length: int) -> None:
        super().check_size(length * self.dims.y)

    def regime_weights(self, probabilities: Float[np.ndarray, "T K"]) -> Float[np.ndarray, "T own chains"]:
        return np.einsum("tj,njk->tkn", probabilities, self.table[..., None] == np.arange(self.transition.each))

    def smooth(self, params: Params, data: Data, state: Any) -> Smoothed:
        result = super().smooth(params, data, state)
        own = jnp.einsum("tj,njk->tnk", result.smoothed, self.table[..., None] == np.arange(self.transition.each))
        return result._with_smoothed(result.smoothed, {"series_probabilities": own})

    def predictive(self, params: Params, data: Data, state: Any) -> Predictive:
        return self._marginals(params, data, state) if self.has_marginals else self._points(params, data, state)

    def _marginals(self, params: Params, data: Data, state: Any) -> Tilted:
        """A component for each pair of a series' own regimes, this period's and the last's."""
        each, series = self.transition.each, self.dims.y
        before, law, context = self._before(params, data, state)
        own = 1.0 * (self.table[..., None] == np.arange(each))
        previous = jnp.einsum("st,nsk->knt", jnp.exp(before), own)
        together = np.linspace(0, self.regimes - 1, each).round().astype(int)  # the joint regimes 0-0, 1-1, ...
        shape, factor = (each, each, series, data.length), self.observation._factor(params)[:, :, 0, 0]

        def flat(values: Array) -> Array:
            return jnp.broadcast_to(values, shape).reshape(-1, series, data.length)

        def tilt(error: Array) -> Array:
            return flat(previous * self.transition._own_moves(params, context, factor, error.reshape(shape)))

        centre, scale = (flat(values[together, None]) for values in (law.mean, law.scale))
        return Tilted(jnp.ones((each**2, data.length)), centre, scale, tilt, ())

    def _points(self, params: Params, data: Data, state: Any) -> Points:
        """One period simulated from each of a fixed, evenly spread set of points."""
        series = self.dims.y
        check_cells(_POINTS * series * data.length, f"predicting {data.length:,} periods", "use a shorter sample")
        before, law, context = self._before(params, data, state)

        def one(point: tuple[Array, Array]) -> Array:
            index = categorical(jnp.exp(before), point[0])
            shock, noise = point[1].reshape(2, series, 1) + jnp.zeros(data.length)
            earlier = context.past_shocks
            known = context._replace(
                past=jnp.asarray(context.past[..., 0])[:, index][:, None],
                past_shocks=pick(jnp.moveaxis(earlier, 2, 0), index)[:, :, None] if len(earlier) else earlier,
            )
            regime, _ = self.transition._draw(params, known, shock, noise, shock)
            return self.observation._emit(params, law, regime, shock)

        draws = jax.lax.map(one, _even_points(2 * series))
        shares = jnp.exp(before + self.transition._log_moves(params, context)).sum(1)
        outline = Mixture(shares, law.mean, law.scale, None)
        return Points(jnp.full((_POINTS, data.length), 1 / _POINTS), draws, law.scale[:1], outline)

    def distinct_regimes(self, params: Params) -> int:
        if self.observation.switching_correlation:
            return self.regimes
        by_series = [_series_first(d.name, params[d.name]) for d in self.switching]
        return int(np.prod([count_distinct([value[n] for value in by_series]) for n in range(self.dims.y)]))

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"] | None:
        return np.exp(np.log(params["sigma"][self.table, np.arange(self.dims.y)[:, None]]).mean(0))

    def _reversed(self, flipped: np.ndarray) -> Int[np.ndarray, " K"]:
        """The order of the joint regimes once some series' regimes are numbered backwards."""
        each = self.transition.each
        return each ** np.arange(self.dims.y)[::-1] @ np.where(flipped[:, None], each - 1 - self.table, self.table)

    @property
    def orderable(self) -> tuple[Declaration, ...]:
        return self.switching

    def key_values(self, params: Params, key: Key) -> Float[np.ndarray, "own chains"]:
        """Each series is ordered by its own entry, whichever series the key names."""
        value = params[key.name]
        if key.name == "ar":
            return np.diagonal(value[:, key.entry[0]], axis1=1, axis2=2)
        return value[:, :, *key.entry[1:]]

    def preferred_order(self, params: Params, key: Key | None) -> Int[np.ndarray, " K"] | None:
        rise = np.zeros(self.dims.y)
        for values in (*([] if key is None else [self.key_values(params, key)]), params["sigma"], params["intercept"]):
            rise = np.where(rise == 0, values[-1] - values[0], rise)
        return self._reversed(rise < 0)

    def orders(self) -> Iterable[Int[np.ndarray, " K"]]:
        return (self._reversed(np.array(flipped)) for flipped in itertools.product((False, True), repeat=self.dims.y))

    def relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        """The thresholds order a series' regimes, so they can only be reversed, which negates its latent variable."""
        flipped = self.table[:, order[0]] != 0
        if self.transition.custom or not np.array_equal(order, self._reversed(flipped)):
            return None
        signs = np.where(flipped, -1.0, 1.0)

        def one(name: str, value: np.ndarray) -> np.ndarray:
            if name == "correlation":
                return value[order] if value.ndim == 3 else value
            if name == "latent_correlation":
                return value * np.outer(signs, signs)
            shape = (-1, 1) if name == "ar" else (-1, *[1] * (value.ndim - 2))
            value = np.where(flipped.reshape(shape), value[::-1], value)
            return value * signs.reshape(shape) if name in ("latent_intercept", "latent_coef", "rho") else value

        return lambda params: {name: one(name, value) for name, value in params.items()}


def _as_latent(value: Any) -> CustomTransition | None:
    if value is not None and not isinstance(value, CustomTransition):
        raise ValueError(f"latent must be None or a CustomTransition, not {value!r}")
    return value


class ShockDrivenSystem(Model):
    """Series i has the mean and `sigma` of its own regime, which its latent variable w_i sets.

    y_t = mean + diag(sigma) L e_t, where L L' is `correlation` and the shocks e_t are independent. By default
    w_i = latent_intercept_i + z_t . latent_coef_i + rho_i . e_t + sqrt(1 - |rho_i|^2) eta_i, with parameters that
    belong to series i's previous regime, and w_i is cut into regimes at the quantiles of a standard normal.
    Probabilities are over the joint regimes, in which the first series varies slowest. A row with any series
    missing counts as missing.

    Args:
        regimes: The number of regimes of each series.
        lags: How many lags of all series enter each mean.
        shared: What does not switch, as in `Regression`.
        switching_correlation: Whether `correlation` has one matrix for each joint regime.
        correlated_latent: Whether the eta have a `latent_correlation` matrix. This allows up to three series.
        state_dependent: Whether `rho` depends on the previous regime.
        latent: A `CustomTransition` whose functions of all the shocks replace the default mean and scale of w.
    """

    regimes: int = setting(2, whole_number, "regimes", 2, MAX_JOINT_REGIMES)
    lags: int = setting(0, whole_number, "lags", 0, MAX_LAGS)
    shared: Shared = setting((), as_shared)
    switching_correlation: bool = setting(False, flag, "switching_correlation")
    correlated_latent: bool = setting(False, flag, "correlated_latent")
    state_dependent: bool = setting(False, flag, "state_dependent")
    latent: CustomTransition | None = setting(None, _as_latent)

    def _build(self, dims: Dims) -> Engine:
        if dims.y > MAX_SERIES or self.regimes**dims.y > MAX_JOINT_REGIMES:
            raise ValueError(
                f"a system takes at most {MAX_SERIES} series and {MAX_JOINT_REGIMES} joint regimes, "
                f"not {dims.y} series "
                f"of {self.regimes} regimes each; use fewer, or a VAR with one regime for all"
            )
        if self.correlated_latent and dims.y > MAX_DIMENSION:
            raise ValueError(f"correlated latent errors work for at most {MAX_DIMENSION} series, but y has {dims.y}")
        observation = SystemObservation(self.regimes, dims.y, self.lags, self.shared, self.switching_correlation)
        correlated = self.correlated_latent and dims.y > 1
        return SystemEngine(
            observation,
            SystemTransition(self.regimes, dims.y, self.state_dependent, correlated, self.latent),
            dims,
        )

    def _series(self, params: Params) -> int | None:
        return series_in(params)

    def _with_columns(self, x_names: Sequence[Any]) -> Model:
        return self._replace(shared=with_positions(self.shared, x_names))
