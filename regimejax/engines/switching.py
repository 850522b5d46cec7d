"""What the engines of an observation and a transition have in common, whatever their filter."""

import abc
import math
from collections.abc import Callable
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from regimejax._warnings import Diagnostic, with_code
from regimejax.engines import launch, residuals, simulation
from regimejax.engines.base import Outlook, SecondMoments, check_cells, counted_rows
from regimejax.engines.capabilities import Domain, Gaps, Misfits, PathErrors, Residuals, Tails
from regimejax.engines.outputs import Filtered, Simulated, State
from regimejax.engines.pair import Conditional, Hidden, Pair, PairState, unknown_in
from regimejax.engines.pair_labels import labels_of
from regimejax.engines.predictive import Components, Correlated, Joint, Mixture, OwnLaws, Predictive, Sampled
from regimejax.engines.simulation import Origin
from regimejax.engines.specification import Specification
from regimejax.kernels.sums import covariances_across
from regimejax.numerics.ahead import Ahead
from regimejax.numerics.arrays import weighted
from regimejax.numerics.chains import newest, unbroken
from regimejax.numerics.streams import key_of
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.common import Nested, diagnostics_of, nested_in
from regimejax.parts.capabilities.observation import (
    Autoregressive,
    Elliptical,
    ExactCovariances,
    ExactForecasts,
    ForecastsAlongAnyChain,
    HeavyTails,
    KnowingHoles,
    Marginals,
    Misfitting,
    Moments,
    Recursive,
    Restricted,
)
from regimejax.parts.capabilities.transition import LatentPath, PersistentLatent
from regimejax.parts.data import Data
from regimejax.parts.location import LocationScale
from regimejax.parts.outlier import NEVER
from regimejax.parts.rows import Rows
from regimejax.parts.structure import is_built_in
from regimejax.parts.transition import Context
from regimejax.runtime.programs import program

_LONG_RUN = 200_000


def named_paths(name: str, path: LatentPath, prefix: str = "") -> dict[str, Float[Array, "T ..."]]:
    """The threshold depends on z alone, so it has no filtered version."""
    return {f"{prefix}{name}": path.mean, f"{prefix}{name}_sd": path.sd, "threshold": path.threshold}


def _exact_horizon(pair: Pair) -> float:
    if not isinstance(pair.observation, LocationScale | Marginals):
        return 0
    return 1 if pair.dynamic or pair.guesses_missing_shocks else math.inf


def means_ignore_the_past(pair: Pair) -> bool:
    """Only our own linear parts are known to have no other way to move their mean."""
    traits = pair.observation_traits
    return is_built_in(pair.observation.__class__) and traits.linear and not traits.lags


def _is_uncorrelated(pair: Pair) -> bool:
    has_one_mean = pair.regimes == 1 or all(np.all(d.shared) for d in pair.switching if d.in_mean)
    return has_one_mean and means_ignore_the_past(pair) and not pair.contemporaneous


class SwitchingEngine(Residuals, Gaps, Tails, Domain, Misfits, Generic[Hidden]):
    """A `Pair` with a filter, whose belief has the type `Hidden`."""

    def __init__(self, pair: Pair) -> None:
        seen, moving = pair.observation_traits, pair.transition_traits
        self.pair, self.dims, self.declarations = pair, pair.dims, pair.declarations
        self.regimes, self.lags, self.labels = pair.regimes, seen.lags, labels_of(pair)
        slight = seen.has_slight_corners and any(d.in_mean for d in pair.own) and not seen.has_corners
        self.spec = Specification(
            **vars(seen),
            transition=moving,
            dynamic=pair.dynamic,
            uncorrelated=_is_uncorrelated(pair),
            continuous=isinstance(pair.observation, LocationScale),
            has_residuals=isinstance(pair.observation, LocationScale),
            is_markov_regression=seen.normal_regression and moving.matrix is not None,
            **pair.regime_fields,
            endogenous=pair.endogenous,
            shock_driven=pair.contemporaneous,
            latent=pair.transition.latent_name if isinstance(pair.transition, PersistentLatent) else None,
            transition_names=pair.transition_names,
            extends_start=pair.extends_start,
            offers_outlier=pair.offers_outlier,
            exact_horizon=_exact_horizon(pair),
            exact_joint=isinstance(pair.observation, Elliptical) and isinstance(pair.observation, LocationScale),
            has_kinks=seen.has_corners or slight,
            kinks_are_slight=slight,
        )

    @abc.abstractmethod
    def _first_belief(self, params: Params, z: Float[Array, " q"]) -> Hidden:
        """The belief before row 0."""

    def _draw_origin(self, hidden: Hidden, key: PRNGKeyArray) -> Origin:
        """A draw from a belief, for `simulate` to go on from. An engine that simulates otherwise needs none."""
        raise NotImplementedError

    @abc.abstractmethod
    def _weights(self, params: Params, data: Data, state: State | None) -> tuple[Float[Array, "H T"], Conditional]:
        """The predicted probability of each history that a row's density depends on, and that density."""

    def _ahead(self, params: Params, data: Data, state: State) -> tuple[Ahead, Conditional] | None:
        """The chain's moves over rows that are all missing, if those owe nothing to y, and the rows' density."""
        return None

    def _moments(self, params: Params, data: Data, state: State) -> Moments | None:
        """The mean and variance at every horizon, where the predictive law is exact only at the first."""
        observation = self.pair.observation
        if not self.pair.dynamic or not isinstance(observation, ExactForecasts):
            return None
        if (found := self._ahead(params, data, state)) is None:
            return None
        ahead, rows = found[0], found[1].rows
        if ahead.moves is not None:
            return observation.forecast_moments(params, rows, ahead.start, ahead.moves)
        if isinstance(observation, ForecastsAlongAnyChain) and is_built_in(observation.__class__):
            return observation.moments_ahead(params, rows, ahead)
        return None

    def second_moments(self, params: Params, data: Data, state: State, added: Float[Array, " T"]) -> SecondMoments:
        pair = self.pair
        if not self.spec.exact_horizon or (moving := self._ahead(params, data, state)) is None:
            return SecondMoments(None, None)
        ahead, law = moving
        if not pair.dynamic or means_ignore_the_past(pair):
            means = self._mixed(params, jnp.ones((pair.histories, data.length)), law)
            assert isinstance(means, Components)
            return SecondMoments(None, covariances_across(ahead, means.centre, added))
        if not isinstance(pair.observation, ExactCovariances):
            return SecondMoments(None, None)
        found = pair.observation.forecast_covariances(params, law.rows, ahead, added)
        if found is None or found.sums is None:
            return SecondMoments(None, None)
        own = jnp.cumsum(weighted(added[:, None, None], found.each), 0)
        return SecondMoments(found.each, jnp.where(jnp.isfinite(own), found.sums - own, 0.0))

    def _prepare(
        self, params: Params, data: Data, state: State | None
    ) -> tuple[Conditional, Context, PairState[Hidden], PairState[None]]:
        """Each row's density and context, the state before the rows, and the state after them but for its belief."""
        if state is None:
            fresh = self.pair.fresh(params, data)
            state = fresh.believing(self._first_belief(params, fresh.z))
        before = self.pair.resumed(state)
        law, context, after = self.pair.advance(params, data, before)
        return law, context, before, after

    def _result(
        self,
        contributions: Float[Array, " T"],
        law: Conditional,
        predicted: Float[Array, "H T"],
        filtered: Float[Array, "H T"],
        state: State,
        paths: dict[str, Float[Array, "T ..."]],
    ) -> Filtered:
        # Rows that say nothing contribute zero but for rounding, which is removed.
        contributions = jnp.where(law.observed | (law.log_density < 0).any(0), contributions, 0.0)
        predicted, filtered = (newest(p, self.regimes).T for p in (predicted, filtered))
        return Filtered(contributions.sum(), contributions, law.observed, predicted, filtered, state, paths)

    def check_size(self, length: int) -> None:
        width = max(self.regimes * self.pair.states, self.pair.histories * self.dims.y)
        check_cells(length * width, f"{length:,} periods of {width:,} terms", "use fewer rows, lags or regimes")

    def with_holes(self, data: Data) -> Data:
        if isinstance(observation := self.pair.observation, KnowingHoles):
            return data._replace(holes=observation.holes(np.isnan(data.y)))
        return data

    def predictive(self, params: Params, data: Data, state: State | None) -> Predictive:
        return self._mixed(params, *self._weights(params, data, state))

    def joint(self, params: Params, data: Data, state: State | None) -> Joint:
        return self._mixed_jointly(params, *self._weights(params, data, state))

    def by_regime(self, params: Params, data: Data) -> list[Predictive]:
        law, mixed = self._prepare(params, data, None)[0], self._mixed if self.dims.y == 1 else self._mixed_jointly
        lasting = unbroken(jnp.eye(self.pair.histories), self.regimes)
        return [mixed(params, jnp.repeat(each[:, None], data.length, 1), law) for each in lasting]

    def _sampled(self, params: Params, weights: Float[Array, "H T"], rows: Rows) -> Sampled:
        def draw(key: PRNGKeyArray) -> Float[Array, "H N T"]:
            return self.pair.by_series(self.pair.observation.draw(params, rows, key), rows, "draw") + unknown_in(rows)

        return Sampled(weights, draw)

    def _mixed_jointly(self, params: Params, weights: Float[Array, "H T"], law: Conditional) -> Joint:
        if not (self.spec.exact_joint and isinstance(observation := self.pair.observation, Elliptical)):
            return self._sampled(params, weights, law.rows)
        own = law.located
        return Correlated(weights, own.mean, own.scale, own.errors, observation.correlations(params)[..., None])

    def _mixed(self, params: Params, weights: Float[Array, "H T"], law: Conditional) -> Predictive:
        pair, observation, rows = self.pair, self.pair.observation, law.rows
        if isinstance(observation, LocationScale):
            return Mixture(weights, law.located.mean, law.located.scale, law.located.errors)
        if not isinstance(observation, Marginals):
            return self._sampled(params, weights, rows)

        def below(limit: Array) -> tuple[Array, Array]:
            mass, first = (pair.by_series(each, rows, "below") for each in observation.below(params, rows, limit))
            return mass, first

        mean, variance = (pair.by_series(each, rows, "moments") for each in observation.moments(params, rows))
        return OwnLaws(
            weights, mean + unknown_in(rows), jnp.sqrt(variance), below, pair.observation_traits.whole_numbers
        )

    def outlook(self, params: Params, data: Data, state: State) -> Outlook:
        predictive = self.predictive(params, data, state)
        if self.pair.guesses_missing_shocks:
            return Outlook(None, None, predictive, {})
        result = self.filter(params, data, state)
        paths = {name.removeprefix("filtered_"): path for name, path in result.paths.items()}
        return Outlook(result.predicted, self._moments(params, data, state), predictive, paths)

    def simulate(self, params: Params, key: PRNGKeyArray, data: Data, state: State | None, assumed: bool) -> Simulated:
        pair = self.pair
        before = pair.fresh(params, data, simulating=True) if state is None else pair.resumed(state)

        def origin(key: PRNGKeyArray) -> Origin:
            if state is None:
                return jax.random.choice(key, pair.states, p=pair.start(params, before.z)), None
            return self._draw_origin(state.hidden, key)

        # A filter with a finite state knows a latent variable only through the regime.
        return simulation.simulate(pair, params, key, data, before, origin, assumed and self.spec.finite_state)

    def typical_transition(self, params: Params, z: Float[np.ndarray, " q"]) -> Float[np.ndarray, "K K"] | None:
        traits = self.pair.transition_traits
        if traits.matrix is not None:
            return params[traits.matrix]
        if not traits.stationary:
            return None
        if not self.pair.guesses_missing_shocks:
            return np.asarray(_resting_moves(self, params, z))
        # Lagged shocks carry information from one move to the next, so the frequencies are simulated.
        rows = Data.of(np.tile(row, (_LONG_RUN, 1)) for row in (np.full(self.dims.y, np.nan), np.zeros(self.dims.x), z))
        rows = rows._replace(since=np.full(_LONG_RUN, NEVER))
        path = np.asarray(launch.simulate(self, params, key_of("long run"), rows, None, False).states)
        counts = np.bincount(path[:-1] * self.regimes + path[1:], minlength=self.regimes**2).reshape(self.regimes, -1)
        counts = counts + (counts.sum(1, keepdims=True) == 0)
        return counts / counts.sum(1, keepdims=True)

    def outside(self, data: Data) -> dict[str, Bool[np.ndarray, " T"]]:
        observation = self.pair.observation
        return observation.outside(data.y, data.x) if isinstance(observation, Restricted) else {}

    def misfits(self, params: Params, data: Data, smoothed: Callable[[], Float[np.ndarray, "T K"]]) -> list[Diagnostic]:
        observation = self.pair.observation
        if not isinstance(observation, Misfitting):
            return []
        rows = counted_rows(self, data)
        own = (np.compress(rows, each, axis=0) for each in (data.y, data.x, smoothed()))
        return with_code("misfit", observation.misfits(params, *own))

    def nested(self) -> list[Nested]:
        return nested_in(self.dims, self.pair.transition, self.pair.observation)

    def diagnostics(self, params: Params) -> list[Diagnostic]:
        return diagnostics_of(params, self.pair.observation, self.pair.transition)

    def errors_along(self, params: Params, data: Data, path: Int[Array, " T"]) -> PathErrors:
        return residuals.errors_along(self.pair, params, data, path)

    def rebuilt(
        self, params: Params, data: Data, path: Int[Array, " T"], errors: Float[Array, "T N"]
    ) -> Float[Array, "T N"]:
        return residuals.rebuilt(self.pair, params, data, path, errors)

    def mean_entries(self, params: Params, data: Data) -> Params:
        if self.spec.linear:
            return {d.name: np.full(d.shape, d.in_mean) for d in self.declarations}
        by_mean, by_scale = _sensitivities(self, params, data.padded())
        return {name: np.asarray((by_mean[name] != 0) & (by_scale[name] == 0)) for name in params}

    def dynamics(
        self, params: Params, orthogonal: bool
    ) -> tuple[Float[np.ndarray, "K L N N"], Float[np.ndarray, "K N N"]] | None:
        observation = self.pair.observation
        return observation.dynamics(params, orthogonal) if isinstance(observation, Autoregressive) else None

    def least_df(self, params: Params, later: bool) -> float:
        observation = self.pair.observation
        if not isinstance(observation, HeavyTails):
            return math.inf
        return observation.later_df(params) if later else observation.least_df(params)

    def guessed_share(self, params: Params, counted: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        # Rows before the first that counts are no gap: the recursions start there.
        missing = ~counted & np.logical_or.accumulate(counted)
        share, observation = np.zeros(len(missing) + 1), self.pair.observation
        if isinstance(observation, Recursive) and missing.any():
            share = observation.guessed_share(params, missing)
        if self.pair.guesses_missing_shocks:
            recent = np.convolve(missing, np.r_[0, np.ones(self.pair.shock_lags)])[: len(share)]
            share = np.maximum(share, recent > 0)
        return share


@program(0)
def _resting_moves(engine: SwitchingEngine, params: Params, z: Float[Array, " q"]) -> Float[Array, "K K"]:
    pair = engine.pair
    context = pair.resting(z, 1)
    shares = pair.transition.start(params, context) + 1e-300
    flows = newest((jnp.exp(pair.log_moves(params, context))[..., 0] * shares).T, pair.regimes)
    return flows / flows.sum(1, keepdims=True)


@program(0)
def _sensitivities(engine: SwitchingEngine, params: Params, data: Data) -> tuple[Params, Params]:
    return residuals.sensitivities(engine.pair, params, data._replace(sequences=None))
