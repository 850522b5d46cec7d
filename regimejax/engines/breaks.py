"""The engine for a regression that is drawn afresh at random breaks."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax._warnings import Diagnostic
from regimejax.engines.base import Outlook, check_cells
from regimejax.engines.capabilities import PathDraws, Tails
from regimejax.engines.labels import Labels
from regimejax.engines.outputs import Filtered, Simulated, Smoothed, State, with_smoothed
from regimejax.engines.pair import unknown_in
from regimejax.engines.predictive import Mixture, Predictive
from regimejax.engines.specification import Specification
from regimejax.kernels import breaks
from regimejax.kernels.breaks import Belief, Steps
from regimejax.numerics.arrays import weighted
from regimejax.numerics.matrices import cholesky
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parts.capabilities.common import Nested
from regimejax.parts.data import Data, Dims
from regimejax.parts.errors import Errors
from regimejax.parts.laws import NORMAL, StudentT
from regimejax.parts.rows import Memory, Rows
from regimejax.parts.transition import TransitionTraits


class BreaksState(NamedTuple):
    """All that the next row needs of the rows so far."""

    hidden: breaks.State
    memory: Memory
    time: Int[Array, ""]


def _moments(belief: Belief, prior: Belief) -> Float[Array, "2*r+1 ..."]:
    """Under each belief: the coefficients less their prior mean, the squares of those, and the error variance."""
    variance = belief.scale2
    if belief.df is not None:
        exists = belief.df > 2
        variance = jnp.where(exists, variance * belief.df / jnp.where(exists, belief.df - 2, 1.0), jnp.inf)
    gap = belief.mean - prior.mean[:, None, None]
    spread = jnp.moveaxis(jnp.diagonal(belief.spread), -1, 0)
    return jnp.concatenate([gap, gap**2 + weighted(spread, variance), variance[None]])


def _named(moments: Float[Array, "T 2*r+1"], prior: Belief, prefix: str = "") -> dict[str, Float[Array, "T ..."]]:
    gap, squares = jnp.split(moments[:, :-1], 2, axis=1)
    paths = {
        "coef": prior.mean + gap,
        "coef_sd": jnp.sqrt(jnp.maximum(squares - gap**2, 0.0)),
        "variance": moments[:, -1],
    }
    return {prefix + name: path for name, path in paths.items()}


def _two_regimes(ages: Float[Array, "T k+1"]) -> Float[Array, "T 2"]:
    return jnp.stack([ages[:, 1:].sum(1), ages[:, 0]], axis=1)


def _draw(belief: Belief, key: PRNGKeyArray, count: int) -> tuple[Float[Array, "count r"], Float[Array, " count"]]:
    """Coefficients and error variances from a belief."""
    first, second = jax.random.split(key)
    variance = belief.scale2 * jnp.ones(count)
    if belief.df is not None:
        variance = variance * belief.df / jax.random.chisquare(first, belief.df, (count,))
    if not (size := len(belief.mean)):
        return jnp.zeros((count, 0)), variance
    # A constant coefficient has a row of zeros, which the tiny diagonal keeps out of the other rows.
    factor = cholesky(belief.spread + 1e-200 * jnp.eye(size))
    return belief.mean + jnp.sqrt(variance)[:, None] * (jax.random.normal(second, (count, size)) @ factor.T), variance


class _BreaksLabels(Labels):
    def distinct_regimes(self, params: Params) -> int:
        something_breaks = "df" in params or (params.get("coef_variance", np.zeros(1)) > 1e-12).any()
        return 2 if something_breaks and (params["p00"] < 1 - 1e-12 or params["p11"] > 1e-12) else 1


class BreaksEngine(PathDraws, Tails):
    """The MB(k) filter behind the interface of every other model."""

    def __init__(
        self, k: int | None, lags: int, intercept: bool, dims: Dims, declarations: tuple[Declaration, ...]
    ) -> None:
        self.k, self.lags, self.dims, self.declarations = k, lags, dims, declarations
        self.regimes, self.labels, self.size = 2, _BreaksLabels(2), intercept + dims.x + lags
        self.spec = Specification(
            lags=lags,
            intercept=intercept,
            linear=True,
            transition=TransitionTraits(regimes=2, linear=True),
            dynamic=lags > 0,
            regime_names=("no break", "break"),
            own_regimes=2,
            rows_are_classified=False,
            few_rows_remedy="the law of a break is hard to estimate from so few; fix some of it, or use ChangePoint",
            is_truncated=True,
            takes_known=False,
            state_grows=k is None,
            exact_horizon=1 if lags else math.inf,
        )

    def nested(self) -> list[Nested]:
        return [
            Nested("constant coefficients", {"coef_variance": 0.0}, always=False),
            Nested("a constant variance", {"df": np.inf}, always=False),
        ]

    def check_size(self, length: int) -> None:
        k = self.k or length
        check_cells(length * k * (self.size**2 + 2), f"{length:,} periods of {k:,} hypotheses", "use a smaller k")

    def _prior(self, params: Params) -> Belief:
        mean, variance = (params.get(name, jnp.zeros(0)) for name in ("coef_mean", "coef_variance"))
        return Belief(mean, variance * jnp.eye(self.size), params["sigma"] ** 2, params.get("df"))

    def _extended(self, params: Params, hidden: breaks.State, size: int) -> breaks.State:
        """Add impossible hypotheses, which hold the prior, up to `size`."""
        extra = size - len(hidden.log_weights)

        def extend(held: Array, prior: Array) -> Array:
            return jnp.concatenate([held, jnp.broadcast_to(prior[..., None], (*prior.shape, extra))], -1)

        weights = jnp.concatenate([hidden.log_weights, jnp.full(extra, -jnp.inf)])
        prior = self._prior(params)
        return breaks.State(weights, jax.tree.map(extend, hidden.beliefs, prior), extend(hidden.factors, prior.spread))

    def _fresh(self, params: Params, level: float = math.nan) -> BreaksState:
        beliefs = jax.tree.map(lambda a: a[..., None], self._prior(params))
        memory = Memory(jnp.full((self.lags, 1), level), jnp.zeros((0, self.dims.x)))
        return BreaksState(breaks.State(jnp.zeros(1), beliefs, beliefs.spread), memory, jnp.zeros((), int))

    def _regressors(self, rows: Rows) -> Float[Array, "r T"]:
        return jnp.concatenate([jnp.ones((int(self.spec.intercept), rows.length)), rows.regressors])

    def _run(self, params: Params, data: Data, state: State | None) -> tuple[Steps, State, State]:
        if state is None:
            state = self._fresh(params)
        elif not isinstance(state, BreaksState) or (self.k and len(state.hidden.log_weights) != self.k + 1):
            raise ValueError("state must be the `.state` that this model's filter returned")
        given, memory = Rows(data, state.memory, 2), state.memory.after(data, None)
        observed = given.seen[0]
        y = jnp.where(observed, data.y[:, 0] + unknown_in(given), 0.0)
        rows = breaks.Rows(y, jnp.where(observed, self._regressors(given), 0.0), observed)
        size = len(state.hidden.log_weights) + data.length if self.k is None else self.k + 1
        hidden = self._extended(params, state.hidden, size)
        steps = breaks.run(self._prior(params), params["p00"], params["p11"], rows, hidden, state.time == 0, data.end)
        steps = steps._replace(contributions=jnp.where(observed, steps.contributions, 0.0))
        return steps, state, BreaksState(steps.state, memory, state.time + data.end)

    def loglikelihood(self, params: Params, data: Data, interior: bool = False) -> Float[Array, ""]:
        return self._run(params, data, None)[0].contributions.sum()

    def _filtered(self, params: Params, data: Data, steps: Steps, before: State, after: State) -> Filtered:
        prior = self._prior(params)
        moments = weighted(steps.filtered.T, _moments(steps.after, prior)).sum(1).T
        paths = _named(moments, prior, "filtered_") | {"filtered_age": steps.filtered}
        probabilities = _two_regimes(steps.predicted), _two_regimes(steps.filtered)
        scored = Rows(data, before.memory, 2).seen[0]
        return Filtered(steps.contributions.sum(), steps.contributions, scored, *probabilities, after, paths)

    def filter(self, params: Params, data: Data, state: State | None) -> Filtered:
        return self._filtered(params, data, *self._run(params, data, state))

    def smooth(self, params: Params, data: Data, state: State | None) -> Smoothed:
        steps, before, after = self._run(params, data, state)
        prior = self._prior(params)
        ages, moments = breaks.smooth(
            steps, params["p00"], params["p11"], jnp.moveaxis(_moments(steps.after, prior), -1, 0)
        )
        paths = _named(moments, prior) | {"break_probability": ages[:, 0], "age": ages}
        return with_smoothed(self._filtered(params, data, steps, before, after), _two_regimes(ages), paths)

    def path_draws(
        self, params: Params, data: Data, name: str, key: PRNGKeyArray, count: int
    ) -> Float[Array, "L T ..."]:
        steps = self._run(params, data, None)[0]
        return breaks.coefficient_draws(steps, params["p00"], params["p11"], key, count, name == "coef")

    def least_df(self, params: Params, later: bool) -> float:
        return params.get("df", math.inf)

    def _mixture(self, weights: Float[Array, "C T"], beliefs: Belief, data: Data, memory: Memory) -> Mixture:
        rows = Rows(data, memory, 2)
        centre, inflation = breaks.predict(beliefs, self._regressors(rows)[:, None])
        errors = NORMAL if beliefs.df is None else Errors(StudentT(), {"df": beliefs.df[:, None]})
        scale = jnp.sqrt(beliefs.scale2 * inflation)
        return Mixture(weights, (centre + unknown_in(rows))[:, None], scale[:, None], errors)

    def predictive(self, params: Params, data: Data, state: State | None) -> Predictive:
        steps, state, _ = self._run(params, data, state)
        return self._mixture(steps.predicted.T, steps.before, data, state.memory)

    def outlook(self, params: Params, data: Data, state: State) -> Outlook:
        """Each hypothesis keeps its belief until the next break, after which the prior holds. Nothing is merged."""
        p00, p11, prior = params["p00"], params["p11"], self._prior(params)
        now = jnp.exp(state.hidden.log_weights)
        survivors = (now * jnp.where(jnp.arange(len(now)) == 0, 1 - p11, p00))[:, None] * p00 ** jnp.arange(data.length)
        weights = jnp.concatenate([survivors, jnp.maximum(1 - survivors.sum(0, keepdims=True), 0.0)])
        beliefs = jax.tree.map(lambda a: a[..., None], self._extended(params, state.hidden, len(weights)).beliefs)

        def next_chance(last: Array, _: None) -> tuple[Array, Array]:
            chance = last * p11 + (1 - last) * (1 - p00)
            return chance, chance

        _, chance = lax.scan(next_chance, now[0], length=data.length)
        paths = _named(weighted(weights, _moments(beliefs, prior)).sum(1).T, prior)
        return Outlook(
            jnp.stack([1 - chance, chance], 1),
            None,
            self._mixture(weights, beliefs, data, state.memory),
            paths,
        )

    def simulate(self, params: Params, key: PRNGKeyArray, data: Data, state: State | None, assumed: bool) -> Simulated:
        keys = jax.random.split(key, 5)
        state = self._fresh(params, 0.0) if state is None else state
        age = jax.random.categorical(keys[0], state.hidden.log_weights)
        coef, variance = _draw(jax.tree.map(lambda a: a[..., age], state.hidden.beliefs), keys[1], 1)
        first = (state.time == 0) & (jnp.arange(data.length) == 0)

        def step(carry: tuple[Array, tuple[Array, Array], Array], row: tuple) -> tuple[tuple, tuple]:
            (broke, current, lags), (x, fresh, uniform, noise, first) = carry, row
            broke = first | (uniform < jnp.where(broke, params["p11"], 1 - params["p00"]))
            coef, variance = current = jax.tree.map(lambda new, old: jnp.where(broke, new, old), fresh, current)
            y = jnp.concatenate([jnp.ones(int(self.spec.intercept)), x, lags]) @ coef + jnp.sqrt(variance) * noise
            return (broke, current, jnp.concatenate([y[None], lags])[:-1]), (y, broke, coef, variance)

        shape = (data.length,)
        noises = jax.random.uniform(keys[2], shape), jax.random.normal(keys[3], shape)
        rows = (data.x, _draw(self._prior(params), keys[4], data.length), *noises, first)
        y, broke, coef, variance = lax.scan(step, (age == 0, (coef[0], variance[0]), state.memory.y[::-1, 0]), rows)[1]
        return Simulated(y[:, None], broke.astype(int), {"coef": coef, "variance": variance})

    def typical_transition(self, params: Params, z: Float[np.ndarray, " q"]) -> Float[np.ndarray, "K K"] | None:
        p00, p11 = params["p00"], params["p11"]
        return np.array([[p00, 1 - p00], [1 - p11, p11]])

    def diagnostics(self, params: Params) -> list[Diagnostic]:
        if params.get("df", np.inf) > 2:
            return []
        text = (
            "df is at most 2, so a freshly drawn error variance has no mean; variances that depend on it are infinite"
        )
        return [Diagnostic("infinite_moment", text)]
