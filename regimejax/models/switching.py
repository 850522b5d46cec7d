"""What the two engines of an observation and a transition have in common: memory, simulation and labels."""

import abc
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from regimejax.models.base import compiled
from regimejax.models.engine import Engine, Key, Nested, Outlook, Reflection, Symmetry, check_cells
from regimejax.models.inputs import Data, Dims
from regimejax.models.observations.base import Conditional, Memory, Observation
from regimejax.models.outputs import Filtered, Simulated
from regimejax.models.predictive import Mixture, Predictive
from regimejax.models.transitions.base import Context, Transition
from regimejax.numerics.arrays import pick, window
from regimejax.numerics.chains import histories, newest, widen
from regimejax.numerics.regression import lagged
from regimejax.parameters.declaration import Declaration, Params

MAX_STATES = 4096
MAX_PARAMETERS = 10_000
_LONG_RUN = 200_000


class State(NamedTuple):
    """All that the next row needs of the rows so far."""

    hidden: Any
    """The filter's belief about the regimes."""
    memory: Memory
    time: Int[Array, ""]
    z: Float[Array, " q"]
    shocks: Float[Array, "lags D H"]
    """The last shocks, oldest first, under each history of regimes that their row's density depends on."""
    shock_variance: Float[Array, " H"]


def count_distinct(values: list[Float[np.ndarray, "K ..."]]) -> int:
    """How many regimes differ from all earlier ones in one of these parameters."""
    rows = np.concatenate([value.reshape(len(value), -1) for value in values], axis=1)
    same = np.isclose(rows[:, None], rows, rtol=1e-9, atol=0.0).all(2)
    return len(rows) - int(np.tril(same, -1).any(1).sum())


class SwitchingEngine(Engine):
    """An observation joined to a transition."""

    def __init__(self, observation: Observation, transition: Transition, dims: Dims) -> None:
        self.observation, self.transition, self.dims = observation, transition, dims
        self.regimes = transition._regimes
        self.lags, self.x_lags, self.intercept = (
            observation._lags,
            observation._x_lags,
            observation._has_intercept,
        )
        self.consecutive, self.dynamic = transition._consecutive, observation._dynamic
        self.span = observation._regime_lags + 1
        """How many regimes a row's density depends on."""
        self.depth = max(transition._memory, observation._regime_lags + transition._shock_lags)
        """How many regimes the state holds."""
        if self.regimes**self.depth > MAX_STATES:
            raise ValueError(
                f"the state space is too large: a history of {self.depth} periods of {self.regimes} regimes has "
                f"{self.regimes}^{self.depth} values, beyond the limit of {MAX_STATES}; use fewer lags or regimes, "
                "or form='intercept'"
            )
        self.states = self.regimes**self.depth
        self.own = observation._declare(dims, self.regimes)
        self.switching = tuple(d for d in self.own if d.axes[:1] == ("regime",))
        """The observation's parameters that have a row for each regime."""
        self.declarations = (*self.own, *transition._declare(dims))
        names = [d.name for d in self.declarations]
        self.transition_names = tuple(names[len(self.own) :])
        self.linear_in = ("x",) * observation._is_linear + ("z",) * transition._is_linear
        taken = set(self.transition_names) & set(observation._reserved) | {d.name for d in self.own} & set(
            transition._reserved
        )
        if repeated := sorted(taken | {name for name in names if names.count(name) > 1}):
            raise ValueError(
                f"the names {repeated} are declared twice or belong to the model's other part; rename yours"
            )
        if (count := sum(math.prod(d.shape) for d in self.declarations)) > MAX_PARAMETERS:
            raise ValueError(
                f"the model has {count:,} parameters, beyond the limit of {MAX_PARAMETERS:,}; "
                "is time the first axis of y and x?"
            )
        if observation._dynamic or not transition._averages_missing_shocks:
            self.exact_horizon = 1

    def check_size(self, length: int) -> None:
        width = max(self.regimes * self.states, self.regimes**self.span * self.dims.y)
        check_cells(length * width, f"{length:,} periods of {width:,} terms", "use fewer rows, lags or regimes")

    @abc.abstractmethod
    def _hidden(self, params: Params, state: State) -> Any:
        """The belief before row 0."""

    @abc.abstractmethod
    def _weights(self, params: Params, data: Data, state: Any) -> tuple[Float[Array, "H T"], Conditional]:
        """The predicted probability of each history that a row's density depends on, and that density."""

    def _fresh(self, params: Params, data: Data, simulating: bool = False) -> State:
        count = self.regimes**self.span
        shocks = jnp.zeros((self.transition._shock_lags, self.observation._shocks, count))
        memory = self.observation._memory(params, self.dims, simulating)
        return State(None, memory, jnp.zeros((), int), jnp.asarray(data.z[0]), shocks, jnp.ones(count))

    def _resting(self, z: Float[Array, " q"], time: int) -> Context:
        """One period at a constant z, with nothing known of past shocks."""
        past = histories(self.regimes, self.transition._memory)[..., None]
        shocks = jnp.zeros((self.transition._shock_lags, self.observation._shocks, past.shape[1], 1))
        return Context(past, jnp.full(1, time), z[:, None], z[:, None], shocks, jnp.ones((1, 1)))

    def _start(self, params: Params, state: State) -> Float[Array, " S"]:
        """The probabilities of the state before row 0. Regimes that nothing looks at are uniform."""
        start = self.transition._start(params, self._resting(state.z, 0))
        return widen(start, self.regimes, 0, self.depth) * (len(start) / self.states)

    def _prepare(self, params: Params, data: Data, state: State | None) -> tuple[Conditional, Context, State, State]:
        """Each row's density and context, the state before the rows, and the state after them but for its belief."""
        if state is None:
            state = self._fresh(params, data)
            state = state._replace(hidden=self._hidden(params, state))
        elif not isinstance(state, State) or state.shocks.shape[::2] != (
            self.transition._shock_lags,
            self.regimes**self.span,
        ):
            raise ValueError("state must be the `.state` that this model's filter returned")
        law, memory = self.observation._condition(params, data, state.memory, self.regimes)
        lags, count = self.transition._shock_lags, self.regimes**self.span
        shocks = jnp.concatenate([jnp.moveaxis(state.shocks, 0, -1), law.shock], -1)
        past_shocks = [
            jax.vmap(lambda a, lag=lag: widen(a, self.regimes, lag, self.depth))(shocks[..., lags - 1 - lag : -1 - lag])
            for lag in range(lags)
        ]
        variance = jnp.concatenate([state.shock_variance[: len(law.shock_variance), None], law.shock_variance], -1)
        context = Context(
            histories(self.regimes, self.depth)[: self.transition._memory, :, None],
            state.time + jnp.arange(data.length),
            data.z.T,
            lagged(data.z, state.z[None])[0].T,
            jnp.stack(past_shocks) if lags else jnp.zeros((0, len(law.shock), 1, data.length)),
            widen(variance[:, :-1], self.regimes, 0, self.depth) if lags and len(variance) > 1 else variance[:1, :-1],
            data.blend,
        )
        recent, z = jnp.moveaxis(window(shocks, data.end, lags, axis=-1), -1, 0), jnp.asarray(data.z)[data.end - 1]
        after = State(None, memory, state.time + data.end, z, recent, variance[:, data.end] + jnp.zeros(count))
        return law, context, state, after

    def _result(
        self,
        contributions: Array,
        law: Conditional,
        predicted: Array,
        filtered: Array,
        state: State,
        paths: dict,
    ) -> Filtered:
        # Rows that are missing contribute zero but for rounding, which is removed.
        contributions = jnp.where(law.observed, contributions, 0.0)
        named = {name if name == "threshold" else f"filtered_{name}": path for name, path in paths.items()}
        predicted, filtered = (newest(p, self.regimes).T for p in (predicted, filtered))
        return Filtered(contributions.sum(), contributions, predicted, filtered, state, named)

    def predictive(self, params: Params, data: Data, state: Any) -> Predictive:
        weights, law = self._weights(params, data, state)
        return Mixture(weights, law.mean, law.scale, law.df)

    def outlook(self, params: Params, data: Data, state: Any) -> Outlook:
        predictive = self.predictive(params, data, state)
        if not self.transition._averages_missing_shocks:
            return Outlook(None, None, predictive, {})
        result = self.filter(params, data, state)
        paths = {name.removeprefix("filtered_"): path for name, path in result.paths.items()}
        return Outlook(result.predicted, self._moments(params, data, state), predictive, paths)

    def _moments(self, params: Params, data: Data, state: State) -> tuple[Array, Array] | None:
        return None

    def flip_residuals(
        self, params: Params, data: Data, path: Int[Array, " T"], signs: Float[Array, " T"]
    ) -> Float[Array, "T N"]:
        earlier = lagged(path[:, None], jnp.full((self.span - 1, 1), path[0]))[..., 0].astype(int)
        history = self._history(jnp.concatenate([path[None], earlier]))
        law, _, state, _ = self._prepare(params, data, None)
        flipped = signs[:, None] * (data.y - pick(law.mean, history).T)

        def step(memory: Memory, row: tuple[Data, Array, Array]) -> tuple[Memory, Array]:
            now, index, residual = row
            mean = self.observation._condition(params, now, memory, self.regimes)[0].mean[index, :, 0]
            now = now._replace(y=jnp.where(jnp.isnan(residual), now.y, mean + residual))
            return self.observation._condition(params, now, memory, self.regimes)[1], now.y[0]

        return lax.scan(step, state.memory, (Data(*(a[:, None] for a in data[:3])), history, flipped))[1]

    def mean_entries(self, params: Params, data: Data) -> Params:
        if self.observation._is_linear:
            return super().mean_entries(params, data)
        by_mean, by_scale = compiled("sensitivities")(self, params, data.padded())
        return {name: np.asarray((by_mean[name] != 0) & (by_scale[name] == 0)) for name in params}

    def sensitivities(self, params: Params, data: Data) -> tuple[Params, Params]:
        """The gradients of an irregular sum of all means, and of one of all scales."""

        def total(params: Params, field: str) -> Array:
            values = jnp.nan_to_num(getattr(self._prepare(params, data, None)[0], field)).ravel()
            return values @ jnp.sin(1.0 + jnp.arange(len(values)))

        return jax.grad(total)(params, "mean"), jax.grad(total)(params, "scale")

    def least_df(self, params: Params) -> float:
        return self.observation._least_df(params)

    def guessed_share(self, params: Params, counted: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        # Rows before the first that counts are no gap: the recursions start there.
        missing = ~counted & np.logical_or.accumulate(counted)
        share = self.observation._guessed_share(params, missing)
        if not self.transition._averages_missing_shocks:
            recent = np.convolve(missing, np.r_[0, np.ones(self.transition._shock_lags)])[: len(share)]
            share = np.maximum(share, recent > 0)
        return share

    def distinct_regimes(self, params: Params) -> int:
        if not self.switching:
            return self.regimes
        plain = self.observation._without_signs(params)
        return count_distinct([plain[d.name] for d in self.switching])

    def nested(self) -> list[Nested]:
        found = [*self.transition._nested(self.dims), *self.observation._nested(self.dims)]
        scales = [d.name for d in self.switching if d.name not in ("intercept", "coef", "ar")]
        slopes = ["coef", "ar"]
        for label, names in (
            ("a shared variance", scales),
            ("shared slopes", slopes),
            ("shared slopes and variance", slopes + scales),
            ("a shared mean", ["intercept", *slopes]),
        ):
            found.append(Nested(label, tied=dict.fromkeys(names, (0,)), always=False))
        if self.regimes > 2:
            merged = {d.name: (0,) for d in self.switching}
            found.append(Nested("one regime fewer", tied=merged, among=slice(-2, None), always=False))
        own_functions = not self.switching
        return [each for each in found if each.always or not own_functions]

    def _history(self, regimes: Int[Array, "n T"]) -> Int[Array, " T"]:
        """The index of the history that a row's density depends on."""
        return regimes[: self.span].T @ self.regimes ** np.arange(self.span)[::-1]

    @abc.abstractmethod
    def _draw_hidden(self, hidden: Any, key: PRNGKeyArray) -> tuple[Int[Array, ""], Float[Array, "D 1"] | None]:
        """A state drawn from a belief, and the latent variable if the belief holds it."""

    def simulate(self, params: Params, key: PRNGKeyArray, data: Data, state: Any, assumed: bool) -> Simulated:
        observation, transition = self.observation, self.transition
        keys = jax.random.split(key, 5)
        if state is None:
            state = self._fresh(params, data, simulating=True)
            index, latent = jax.random.choice(keys[0], self.states, p=self._start(params, state)), None
        else:
            index, latent = self._draw_hidden(state.hidden, keys[0])
        past = jnp.asarray(histories(self.regimes, self.depth))[:, index, None]
        lags, count = transition._shock_lags, observation._shocks
        shocks = [pick(state.shocks[-1 - lag].T[..., None], self._history(past[lag:])) for lag in range(lags)]
        context = Context(
            past[: transition._memory, None],
            state.time[None],
            jnp.asarray(data.z[0])[:, None],
            state.z[:, None],
            jnp.stack(shocks)[:, :, None] if lags else jnp.zeros((0, count, 1, 1)),
            state.shock_variance[self._history(past)][None] if lags else jnp.ones((1, 1)),
        )
        if latent is None:
            latent = transition._latent_before(params, context, keys[1]) + jnp.zeros((count, 1))
        forgets = assumed and self.finite_state and transition._latent_name == "factor"

        def step(carry: tuple[Context, Array, Array, Memory], row: tuple) -> tuple[tuple, tuple]:
            (context, past, latent, memory), (now, noise, eta, key) = carry, row
            context = context._replace(z=now.z.T)
            if forgets:
                latent = transition._latent_before(params, context, key)
            regime, latent = transition._draw(params, context, noise[:count], eta, latent)
            past = jnp.concatenate([regime[None], past])
            law, _ = observation._condition(params, now, memory, self.regimes)
            y = observation._emit(params, law, self._history(past), noise).T
            _, memory = observation._condition(params, now._replace(y=y), memory, self.regimes)
            shocks = jnp.concatenate([noise[None, :count, None], context.past_shocks])[:lags]
            context = Context(
                past[: transition._memory, None],
                context.time + 1,
                now.z.T,
                now.z.T,
                shocks,
                jnp.zeros((1, 1)),
            )
            return (context, past[:-1], latent, memory), (y[0], regime[0], latent[:, 0], noise[:count, 0])

        noises = (
            observation._noise(params, keys[2], self.dims, data.length),
            transition._noise(keys[3], data.length),
        )
        rows = Data(*(jnp.asarray(a)[:, None] for a in data[:3]))
        inputs = (
            rows,
            *(a.T[..., None] for a in noises),
            jax.random.split(keys[4], data.length) if forgets else None,
        )
        y, regimes, latents, drawn = lax.scan(step, (context, past, latent, state.memory), inputs)[1]
        paths = {}
        if name := transition._latent_name:
            paths = {name: latents, "shocks": drawn} if count > 1 else {name: latents[:, 0], "shocks": drawn[:, 0]}
        return Simulated(y, regimes, paths)

    def resting_moves(self, params: Params, z: Float[Array, " q"]) -> Float[Array, "K K"]:
        context = self._resting(z, 1)
        shares = self.transition._start(params, context) + 1e-300
        flows = newest((jnp.exp(self.transition._log_moves(params, context))[..., 0] * shares).T, self.regimes)
        return flows / flows.sum(1, keepdims=True)

    def typical_transition(self, params: Params, z: Float[np.ndarray, " q"]) -> Float[np.ndarray, "K K"] | None:
        if (matrix := self.transition._matrix(params)) is not None or getattr(self.transition, "unit_root", False):
            return matrix
        if self.transition._averages_missing_shocks:
            return np.asarray(compiled("resting_moves")(self, params, z))
        # Lagged shocks carry information from one move to the next, so the frequencies are simulated.
        rows = Data(*(np.tile(row, (_LONG_RUN, 1)) for row in (np.full(self.dims.y, np.nan), np.zeros(self.dims.x), z)))
        path = np.asarray(compiled("simulate")(self, params, jax.random.key(0), rows, None, False).states)
        counts = np.bincount(path[:-1] * self.regimes + path[1:], minlength=self.regimes**2).reshape(self.regimes, -1)
        counts = counts + (counts.sum(1, keepdims=True) == 0)
        return counts / counts.sum(1, keepdims=True)

    def doubts(self, params: Params) -> list[str]:
        return self.transition._doubts(params)

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"] | None:
        return self.observation._volatilities(params)

    @property
    def orderable(self) -> tuple[Declaration, ...]:
        matrices = (d for d in self.declarations if d.name == "transition" and d.axes == ("regime", "regime"))
        return (*self.switching, *matrices)

    def preferred_order(self, params: Params, key: Key | None) -> Int[np.ndarray, " K"] | None:
        if (volatilities := self.volatilities(params)) is None:
            return None
        # Ties in volatility fall to the intercept, and then to whatever else switches.
        others = [params[d.name].reshape(self.regimes, -1) for d in self.switching]
        keys = [volatilities, *(column for values in others for column in values.T)]
        if key is not None:
            keys.insert(0, self.key_values(params, key)[:, 0])
        return np.lexsort(keys[::-1])

    def relabelling(self, order: Int[np.ndarray, " K"]) -> Symmetry | None:
        moved = self.transition._relabelling(order)
        if moved is None or not self.switching:
            return None
        return lambda params: params | {d.name: params[d.name][order] for d in self.switching} | moved(params)

    def reflections(self, fixed: Params) -> list[Reflection]:
        feedback = self.transition._endogenous and not np.all(fixed.get("rho", np.nan) == 0)
        return self.observation._reflections(self.own, feedback)
