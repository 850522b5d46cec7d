"""The engine for a linear system whose matrices switch, by Kim's filter."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from regimejax._warnings import Diagnostic
from regimejax.engines.base import Outlook, SecondMoments, check_cells
from regimejax.engines.capabilities import Checking, FiniteState, PathQuantiles, Systems
from regimejax.engines.joined import Joined
from regimejax.engines.labels import count_distinct
from regimejax.engines.outputs import Filtered, Simulated, Smoothed, State, with_smoothed
from regimejax.engines.pair_labels import labels_of
from regimejax.engines.predictive import Components, Correlated, Joint, Mixture, Predictive
from regimejax.engines.specification import Specification
from regimejax.engines.systems import first_belief, largest_loadings, simulated
from regimejax.kernels import diffuse, finite, kim, kim_smoother, paths
from regimejax.kernels.kim import Belief, Sample, System
from regimejax.numerics.arrays import is_traced, namespace, safe_log
from regimejax.numerics.matrices import applied, product, standardised
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.common import Nested, diagnostics_of, nested_in
from regimejax.parts.data import Data, has_holes
from regimejax.parts.laws import NORMAL
from regimejax.parts.outlier import first_since, since_of
from regimejax.parts.rows import Memory, Rows
from regimejax.parts.state_space import Condensing, LinearSystem
from regimejax.parts.transition import Context
from regimejax.runtime.programs import program

Paths = dict[str, Float[Array, "T ..."]]
Laws = dict[str, tuple[Float[Array, "T K *columns"], Float[Array, "T K *columns"]]]
"""Each path's mean and variance in each regime. The variance is infinite while a diffuse entry is unknown."""


class SystemState(NamedTuple):
    """All that the next row needs of the rows so far."""

    hidden: Belief
    memory: Memory
    time: Int[Array, ""]
    z: Float[Array, " q"]
    observed: Int[Array, ""]
    """How many rows had a value."""
    chain: PyTree[Array] = None
    """What is known of a structured transition's hidden state, or of a latent factor."""


class Run(NamedTuple):
    sample: Sample
    contributions: Float[Array, " T"]
    beliefs: Belief
    is_scored: Bool[Array, " T"]
    """Whether the row has a law, and would be scored if it had a value."""
    state: SystemState
    lacks_x: Bool[Array, " T"]
    chain: PyTree[Array] = None
    """What else a structured or endogenous transition's filter found."""

    @property
    def log_predicted(self) -> Float[Array, "K T"]:
        return kim.log_predicted(self.beliefs, self.sample)


def _averaged(laws: Laws, shares: Float[Array, "T K"], prefix: str) -> dict[str, Float[Array, "T ..."]]:
    found: dict[str, Array] = {}
    for name, (mean, variance) in laws.items():
        weights = shares.reshape(*shares.shape, *[1] * (mean.ndim - 2))
        centre = (weights * mean).sum(1)
        total = jnp.where(weights > 0, weights * (variance + (mean - centre[:, None]) ** 2), 0.0).sum(1)
        found |= {prefix + name: centre, f"{prefix}{name}_sd": jnp.sqrt(jnp.maximum(total, 0.0))}
    return found


def _normals(weights: Float[Array, "T C"], mean: Float[Array, "T C N"], variance: Float[Array, "T C N"]) -> Mixture:
    scale = jnp.sqrt(jnp.maximum(variance, 1e-200))
    return Mixture(weights.T, jnp.moveaxis(mean, 0, -1), jnp.moveaxis(scale, 0, -1), NORMAL)


class SystemEngine(PathQuantiles, Checking, Systems):
    """Kim's filter as it is for exogenous moves. The engines for other moves replace some of its steps."""

    def __init__(self, parts: Joined[LinearSystem]) -> None:
        seen, moving, dims = parts.observation_traits, parts.transition_traits, parts.dims
        self.parts, self.dims, self.declarations = parts, dims, parts.declarations
        self.regimes, self.lags, self.labels = parts.regimes, 0, labels_of(parts)
        self.initial, self._paths = parts.observation.initial(dims), parts.observation.paths(dims)
        self.spec = Specification(
            **vars(dataclasses.replace(seen, partial_rows=True)),
            transition=moving,
            dynamic=True,
            unscored=self.initial.diffuse,
            **parts.regime_fields,
            transition_names=parts.transition_names,
            extends_start=parts.extends_start,
            offers_outlier=parts.offers_outlier,
            few_rows_remedy="if they are outliers, name them in exclude=; otherwise use fewer regimes or more rows",
            finite_state=isinstance(self, FiniteState),
            endogenous=parts.endogenous,
            shock_driven=parts.contemporaneous,
            exact_horizon=1,
            exact_joint=True,
            knows_holes=isinstance(parts.observation, Condensing),
        )
        self.is_costly = True
        example = Data.of(jax.ShapeDtypeStruct((1, count), float) for count in dims)._replace(since=np.zeros(1))
        shapes = {d.name: jax.ShapeDtypeStruct(d.shape, float) for d in self.declarations}
        self._size = jax.eval_shape(self._sample, shapes, example).system.constant.shape[1]

    def check_size(self, length: int) -> None:
        width = self.regimes * max(self._size**2, self.regimes * self.dims.y)
        check_cells(length * width, f"{length:,} periods of a state of {self._size}", "use fewer rows, series or lags")

    def check(self, params: Params, data: Data) -> None:
        x = np.asarray(data.x)
        complete = x[~np.isnan(x).any(1)]
        if not self.spec.linear and not is_traced(data.y):
            lacking, observed = np.isnan(x).any(1), ~np.isnan(data.y).all(1)
            for rows in data.spans() if lacking.any() else ():
                if (matters := lacking[rows] & np.logical_or.accumulate(observed[rows][::-1])[::-1]).any():
                    row = rows.start + matters.argmax()
                    raise ValueError(f"x is NaN in row {row}, where it may move the state; fill it in")
        if len(complete):
            self.parts.observation.check(params, complete if self.dims.x else complete[:1], self.regimes)

    def passes(self, params: Params, data: Data) -> Bool[Array, ""]:
        if self.spec.linear or not self._size:  # whose constraints leave no invalid system
            return jnp.array(True)
        return kim.has_valid_variances(self._sample(params, data).system)

    def distinct_systems(self, params: Params, data: Data) -> int:
        system = _matrices(self, params, data)
        return count_distinct([np.broadcast_to(np.nan_to_num(m), (self.regimes, *m.shape[1:])) for m in system])

    def matrices(self, params: Params, data: Data) -> System:
        """The observation's own, without what the filter adds."""
        return self.parts.observation.matrices(params, Rows(data, self._memory(data), self.regimes))

    def _memory(self, data: Data) -> Memory:
        since = first_since(self.spec.outlier, data)
        return Memory(jnp.zeros((0, self.dims.y)), jnp.zeros((0, self.dims.x)), since=since)

    def _sample(
        self, params: Params, data: Data, state: SystemState | None = None, holes: tuple[int, ...] | None = None
    ) -> Sample:
        """Given `holes`, it is good for the likelihood alone."""
        observation = self.parts.observation
        rows = Rows(data, self._memory(data) if state is None else state.memory, self.regimes)
        if holes is not None and isinstance(observation, Condensing):
            system = observation.condensed(params, rows, holes)
        else:
            system = observation.matrices(params, rows)
        system, is_real = self._extended(params, rows, system), jnp.arange(data.length) < data.end
        moves, feedback = self._moves(params, self._context(data, state))
        reach = largest_loadings(system) if self.initial.diffuse else None
        possible = None if data.possible is None else data.possible.T
        return Sample(system, moves, rows.residuals(0.0), rows.seen, is_real, reach, possible, feedback)

    def _extended(self, params: Params, rows: Rows, system: System) -> System:
        """With any entries that the filter adds to the end of the state."""
        return system

    def _moves(self, params: Params, context: Context) -> tuple[Float[Array, "K K #T"], PyTree[Array]]:
        """The log moves as far as they are known beforehand, and what the filter needs to find the rest."""
        return self.parts.log_moves(params, context), None

    def _context(self, data: Data, state: SystemState | None) -> Context:
        time, last_z = (0, data.z[0]) if state is None else (state.time, state.z)
        return Context(
            np.arange(self.regimes)[None, :, None],
            time + jnp.arange(data.length),
            data.z.T,
            jnp.concatenate([last_z[None], data.z[:-1]]).T,
            jnp.zeros((0, 1, 1, data.length)),
            jnp.zeros((1, data.length)),
        )

    def for_moves(self, params: Params) -> Params:
        """The parameters as the transition is given them."""
        return params

    def _log_start(self, params: Params, z: Float[Array, " q"]) -> Float[Array, " K"]:
        return safe_log(self.parts.start(self.for_moves(params), z))

    def _fresh(self, params: Params, data: Data, sample: Sample) -> SystemState:
        z, zero = jnp.asarray(data.z[0]), jnp.zeros((), int)
        belief = first_belief(self.initial, self._log_start(params, z), sample.system)
        return SystemState(belief, self._memory(data), zero, z, zero)

    def _resumed(self, state: State | None) -> SystemState | None:
        if state is None or (isinstance(state, SystemState) and state.hidden.mean.shape == (self.regimes, self._size)):
            return state
        raise ValueError("state must be the `.state` that this model's filter returned")

    def _uncondensed(self, data: Data) -> Bool[Any, " N"]:
        """The series that have holes, or begin so late that an outlier scales their first values."""
        found, outlier, xp = has_holes(data.y), self.spec.outlier, namespace(data.y)
        if outlier is None:
            return found
        assert isinstance(self.parts.observation, Condensing)
        position = np.arange(data.length) if data.position is None else data.position
        seen, lags = ~xp.isnan(data.y), self.parts.observation.first_values()
        has_lags = xp.roll(seen, lags, 0) & (position >= lags)[:, None]
        return found | (seen & ~has_lags & (since_of(outlier, data) >= 0)[:, None]).any(0)

    def with_holes(self, data: Data) -> Data:
        if not self.spec.knows_holes:
            return data
        return data._replace(holes=tuple(() if each else None for each in self._uncondensed(data)))

    def _scores(self, params: Params, before: SystemState, sample: Sample) -> kim.Scores:
        return kim.scores(before.hidden, sample)

    def _forward(self, params: Params, before: SystemState, sample: Sample) -> tuple[kim.Scores, Belief, Sample, Any]:
        """With the sample as the filter took it, and the run of any chain of its own."""
        return *kim.forward(before.hidden, sample), sample, None

    def _terms(self, params: Params, data: Data, holes: tuple[int, ...] | None) -> Float[Array, " T"]:
        sample = self._sample(params, data, None, holes)
        scores = self._scores(params, self._fresh(params, data, sample), sample)
        return jnp.where(kim.is_scored(sample, scores, self.initial.diffuse, 0), scores.contributions, 0.0)

    def contributions(self, params: Params, data: Data) -> Float[Array, " T"]:
        if not self.spec.knows_holes:
            return self._terms(params, data, None)
        if isinstance(data.holes, tuple):
            return self._terms(params, data, tuple(i for i, each in enumerate(data.holes) if each is not None))
        monthly = np.delete(np.arange(self.dims.y), self.spec.quarterly)
        whole = jax.checkpoint(lambda params: self._terms(params, data, None))
        return lax.cond(
            self._uncondensed(data)[monthly].any(), whole, lambda params: self._terms(params, data, ()), params
        )

    def loglikelihood(self, params: Params, data: Data, interior: bool = False) -> Float[Array, ""]:
        return self.contributions(params, data).sum()

    def _run(self, params: Params, data: Data, state: State | None) -> Run:
        before = self._resumed(state)
        sample = self._sample(params, data, before)
        before = self._fresh(params, data, sample) if before is None else before
        scores, beliefs, sample, chain = self._forward(params, before, sample)
        is_scored = kim.is_scored(sample, scores, self.initial.diffuse, before.observed)
        observed = before.observed + sample.seen.any(0).sum()
        last = jax.tree.map(lambda each: each[-1], beliefs)
        memory, z = before.memory.after(data, None), jnp.asarray(data.z)[data.end - 1]
        after = SystemState(last, memory, before.time + data.end, z, observed)
        contributions = jnp.where(is_scored, scores.contributions, 0.0)
        return Run(sample, contributions, beliefs, is_scored, after, jnp.isnan(data.x).any(1), chain)

    def _spoilt(self, run: Run) -> Float[Array, "T 1 1"]:
        """NaN from the first row in which a stand-in for a missing x may have moved the state."""
        is_spoilt = (jnp.cumsum(run.lacks_x) > 0) & (not self.spec.linear)
        return jnp.where(is_spoilt, jnp.nan, 0.0)[:, None, None]

    def _laws(
        self,
        run: Run,
        mean: Float[Array, "T K n"],
        covariance: Float[Array, "T K n n"],
        is_unknown: Bool[Array, "..."],
    ) -> Laws:
        variance = jnp.where(is_unknown, jnp.inf, jnp.diagonal(covariance, axis1=-2, axis2=-1))
        mean, variance = mean + self._spoilt(run), variance + self._spoilt(run)
        return {name: (mean[..., entries], variance[..., entries]) for name, entries in self._paths.items()}

    def _filtered_laws(self, run: Run) -> tuple[Float[Array, "T K"], Laws]:
        after = kim.before_and_after(run.beliefs)[1]
        is_unknown = jnp.array(False) if after.unknown is None else diffuse.entries(after.unknown)
        return jnp.exp(after.log_shares), self._laws(run, after.mean, after.whole_covariance, is_unknown)

    def _filtered(self, run: Run) -> Filtered:
        shares, laws = self._filtered_laws(run)
        latent = _averaged(laws, shares, "filtered_")
        scored, predicted = run.is_scored & run.sample.seen.any(0), jnp.exp(run.log_predicted).T
        return Filtered(run.contributions.sum(), run.contributions, scored, predicted, shares, run.state, latent)

    def filter(self, params: Params, data: Data, state: State | None) -> Filtered:
        return self._filtered(self._run(params, data, state))

    def _kernel(self, run: Run) -> finite.Kernel:
        return kim_smoother.chain_of(run.beliefs, run.sample)

    def _edges(self, run: Run) -> Float[Array, "K K T"]:
        return finite.smooth(self._kernel(run))[1]

    def _given_all(self, run: Run) -> tuple[Float[Array, "K K T"], kim_smoother.Laws, Paths]:
        """The pairs' probabilities, the state's law before any mending, and the transition's paths."""
        edges = self._edges(run)
        return edges, kim_smoother.smoothed(run.beliefs, run.sample, edges), {}

    def _smoothed(self, run: Run) -> tuple[Float[Array, "T K"], Laws, Paths]:
        sample, (edges, found, latent) = run.sample, self._given_all(run)
        found = kim_smoother.mended_if_needed(run.beliefs, sample, edges, found, self.initial.is_stationary)
        mean, covariance, is_unknown = found.mean, found.covariance, found.is_unknown[:, None]
        laws = self._laws(run, mean, covariance, is_unknown)
        if self.dims.y > 1:
            level, loadings, noise = (jnp.moveaxis(each, -1, 0) for each in sample.system[3:])
            seen, variance = sample.seen.T[:, None], (product(loadings, covariance) * loadings).sum(-1) + noise
            variance = jnp.where(((loadings != 0) & is_unknown[:, :, None]).any(-1), jnp.inf, variance)
            lost = self._spoilt(run) + jnp.where(run.lacks_x, jnp.nan, 0.0)[:, None, None]
            centre = jnp.where(seen, sample.y.T[:, None], level + applied(loadings, mean) + lost)
            laws["nowcast"] = centre, jnp.where(seen, 0.0, variance + lost)
        return edges.sum(1).T, laws, latent

    def _with_smoothed(self, run: Run, paths: Paths) -> Smoothed:
        shares, laws, latent = self._smoothed(run)
        return with_smoothed(self._filtered(run), shares, _averaged(laws, shares, "") | latent | paths)

    def smooth(self, params: Params, data: Data, state: State | None) -> Smoothed:
        run = self._run(params, data, state)
        moves = jnp.exp(run.sample.log_moves) + jnp.zeros(data.length)
        if state is None and self.spec.extends_start and self.spec.transition.gives_first_regime:
            moves = moves.at[..., 0].set(jnp.exp(run.log_predicted[:, :1]))  # as every engine reports row 0
        return self._with_smoothed(run, {"transition_probabilities": moves.T})

    def path_quantiles(
        self, params: Params, data: Data, name: str, levels: Float[Array, " L"]
    ) -> Float[Array, "L T ..."]:
        run = self._run(params, data, None)
        shares, laws = self._filtered_laws(run) if name.startswith("filtered_") else self._smoothed(run)[:2]
        law = laws[name.removeprefix("filtered_")]
        mean, variance = map(jnp.atleast_3d, law)
        is_unknown = jnp.isinf(variance)
        found = jax.vmap(_normals(shares, mean, jnp.where(is_unknown, 1.0, variance)).quantile)(levels).mT
        found = jnp.where(is_unknown.any(1), jnp.where(levels < 0.5, -jnp.inf, jnp.inf)[:, None, None], found)
        return found.reshape(len(levels), data.length, *law[0].shape[2:])

    def _forecasts(self, run: Run, whole: bool) -> tuple[Float[Array, "T K C N"], Float[Array, "T K C N *N"]]:
        """For each new regime and each of the laws that the filter kept before it."""
        return kim.forecasts(kim.before_and_after(run.beliefs)[0], run.sample, whole)

    def _mixed(self, run: Run, normals: Correlated) -> Components:
        """The law of each row, from those normal ones, which have no weights yet."""
        weights = jnp.exp(run.beliefs.log_shares[:-1].T + run.sample.log_moves)
        return dataclasses.replace(normals, weights=weights.reshape(len(normals.centre), -1))

    def _predictive(self, run: Run, data: Data, jointly: bool = False) -> Any:
        (mean, variance), correlation = self._forecasts(run, jointly), jnp.ones((1, 1, 1, 1))
        if jointly:
            variance = variance.reshape(data.length, -1, self.dims.y, self.dims.y)
            correlation, variance = jnp.moveaxis(standardised(variance)[0], 0, -1), jnp.diagonal(variance, 0, 2, 3)
        mean, variance = (each.reshape(data.length, -1, self.dims.y) for each in (mean, variance))
        unknown = jnp.where(run.is_scored & ~run.lacks_x, 0.0, jnp.nan)[:, None, None] + self._spoilt(run)
        own = _normals(jnp.ones(mean.shape[:2]), mean + unknown, variance)
        return self._mixed(run, Correlated(own.weights, own.centre, own.scale, own.errors, correlation))

    def predictive(self, params: Params, data: Data, state: State | None) -> Predictive:
        return self._predictive(self._run(params, data, state), data)

    def joint(self, params: Params, data: Data, state: State | None) -> Joint:
        return self._predictive(self._run(params, data, state), data, jointly=True)

    def second_moments(self, params: Params, data: Data, state: State, added: Float[Array, " T"]) -> SecondMoments:
        return SecondMoments(self.joint(params, data, state).covariance() if self.dims.y > 1 else None, None)

    def by_regime(self, params: Params, data: Data) -> list[Predictive]:
        law: Any = (self.predictive if self.dims.y == 1 else self.joint)(params, data, None)
        pairs = law.weights.reshape(self.regimes, -1, data.length) + 1e-300
        masses = jnp.broadcast_to(law.standard_moments()[0], law.centre.shape)[:, 0].reshape(pairs.shape)
        given = (pairs / (pairs * masses).sum(1, keepdims=True) * each[:, None, None] for each in np.eye(self.regimes))
        return [dataclasses.replace(law, weights=each.reshape(law.weights.shape)) for each in given]

    def outlook(self, params: Params, data: Data, state: State) -> Outlook:
        """With nothing observed, merging loses neither the mean nor the variance."""
        run = self._run(params, data, state)
        predictive, result = self._predictive(run, data), self._filtered(run)
        latent = {name.removeprefix("filtered_"): path for name, path in result.paths.items()}
        return Outlook(result.predicted, predictive.moments(), predictive, latent)

    def _drawn(self, params: Params, before: SystemState, sample: Sample, key: PRNGKeyArray) -> tuple[Array, ...]:
        return simulated(before.hidden, sample, key)

    def _simulated(
        self, params: Params, key: PRNGKeyArray, data: Data, before: SystemState | None, assumed: bool
    ) -> tuple[Float[Array, "T N"], Int[Array, " T"], Float[Array, "T n"], Paths]:
        """y, the regimes, the states and the transition's paths."""
        sample = self._sample(params, data, before)
        y, regimes, states = self._drawn(params, before or self._fresh(params, data, sample), sample, key)
        return y, regimes, states, {}

    def simulate(self, params: Params, key: PRNGKeyArray, data: Data, state: State | None, assumed: bool) -> Simulated:
        y, regimes, states, latent = self._simulated(params, key, data, self._resumed(state), assumed)
        if state is None and not assumed and self.spec.quarterly:
            is_quarterly = np.isin(np.arange(self.dims.y), self.spec.quarterly)
            y = jnp.where(is_quarterly & (np.arange(data.length)[:, None] % 3 != 2), jnp.nan, y)
        return Simulated(y, regimes, {name: states[:, entries] for name, entries in self._paths.items()} | latent)

    def typical_transition(self, params: Params, z: Float[np.ndarray, " q"]) -> Float[np.ndarray, "K K"] | None:
        traits = self.parts.transition_traits
        if traits.matrix is not None:
            return params[traits.matrix]
        return np.asarray(_resting_moves(self, params, z)) if traits.stationary else None

    def nested(self) -> list[Nested]:
        return nested_in(self.dims, self.parts.transition, self.parts.observation)

    def diagnostics(self, params: Params) -> list[Diagnostic]:
        return diagnostics_of(params, self.parts.observation, self.parts.transition)


class StateSpaceEngine(SystemEngine, FiniteState):
    """One whose filter knows only the regimes, so that they have whole paths."""

    def most_likely_path(self, params: Params, data: Data) -> Int[Array, " T"]:
        return paths.most_likely(self._kernel(self._run(params, data, None)), 1, data.end)

    def sample_paths(self, params: Params, data: Data, key: PRNGKeyArray, draws: int) -> Int[Array, "draws T"]:
        return paths.sample(self._kernel(self._run(params, data, None)), key, draws)


_matrices = program(0)(SystemEngine.matrices)


@program(0)
def _resting_moves(engine: SystemEngine, params: Params, z: Float[Array, " q"]) -> Float[Array, "K K"]:
    return jnp.exp(engine.parts.log_moves(engine.for_moves(params), engine.parts.resting(z, 1)))[..., 0].T
