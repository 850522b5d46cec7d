"""NumPyro's NUTS kernel, run from the posterior mode in whitened coordinates."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo, constrain_fn, potential_energy

from regimejax.engines.base import Engine
from regimejax.estimation.bayes.draws import Chains
from regimejax.estimation.bayes.sites import Sites
from regimejax.estimation.optimisers.local import likelihood_of
from regimejax.estimation.problem import Problem
from regimejax.numerics.streams import generator_of, key_of
from regimejax.parameters.constraints import Real
from regimejax.parameters.declaration import Params
from regimejax.parameters.joint import Simplex
from regimejax.parameters.parameterization import Constants, Parameterization
from regimejax.parts.data import Data
from regimejax.runtime.programs import program
from regimejax.runtime.threads import map_in_threads

_STRIDE = 25  # iterations between updates of the progress bar
_LONG_RUN = 1000  # iterations
_DENSE_UP_TO = 40
_ENOUGH_TO_ADAPT = 150  # a shorter warmup would replace the whitening with noise
_GUIDE_BLEND = 0.15
_OVER_CORNERS = 0.1  # a difference must span many corners to feel their curvature
_MOST_LABELLINGS = 119  # all the others of five regimes


class Target(NamedTuple):
    """The numbers behind a posterior. They are arguments of compiled code, so another sample compiles nothing."""

    constants: Constants
    data: Data
    priors: dict[str, Any]
    template: dict[str, Float[Array, "..."]]
    """Unconstrained values of the sites, which give the shapes that a vector is cut into."""

    def params(self, parameterization: Parameterization, vector: Float[Array, " n"]) -> Params:
        sample = Sites(parameterization, self.constants, self.priors).sample
        return handlers.substitute(sample, constrain_fn(sample, (), {}, ravel_pytree(self.template)[1](vector)))()

    def potential(
        self, engine: Engine, parameterization: Parameterization, vector: Float[Array, " n"]
    ) -> Float[Array, ""]:
        params, likelihood = self.params(parameterization, vector), likelihood_of(engine, parameterization)
        value = likelihood(params, self.data)
        if engine.spec.is_discontinuous:
            # Leapfrog steps are valid under any force. That of the blended likelihood feels the jumps on average.
            guide = likelihood(params, self.data._replace(bandwidth=_GUIDE_BLEND))
            value = guide + lax.stop_gradient(value - guide)
        sample = Sites(parameterization, self.constants, self.priors).sample
        return potential_energy(sample, (), {}, ravel_pytree(self.template)[1](vector)) - value


def _unconstrained(
    sites: Sites, params: Params
) -> tuple[dict[str, Float[Array, "..."]], dict[str, Float[Array, "..."]]]:
    """The sites' unconstrained values near `params`, and a typical change in each."""
    values, scales = {}, {}
    for slot, prior, own in sites.at(params):
        for (name, value), distribution in zip(own.items(), prior.sites.values(), strict=True):
            if isinstance(slot.constraint, Simplex):
                value = (value + 1e-4) / (value + 1e-4).sum(-1, keepdims=True)
            # A value outside a user's prior begins in the middle of that prior's support instead.
            values[name] = jnp.nan_to_num(biject_to(distribution.support).inv(jnp.asarray(value)), posinf=0, neginf=0)
            unbounded = isinstance(slot.constraint, Real) and np.array_equal(values[name], value)
            unit = slot.declaration.unit_in(sites.constants.data_scale) if unbounded else 1.0
            scales[name] = jnp.asarray(unit + np.zeros(values[name].shape))
    return values, scales


@program(0, 1)
def _evaluate(
    engine: Engine, parameterization: Parameterization, target: Target, vector: Float[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    return jax.value_and_grad(lambda vector: target.potential(engine, parameterization, vector))(vector)


@program(0, 1)
def _params(engine: Engine, parameterization: Parameterization, target: Target, vector: Float[Array, " n"]) -> Params:
    return target.params(parameterization, vector)


def _kernel(
    potential: Callable, start: ParamInfo, key: PRNGKeyArray, warmup: int, accept: float
) -> tuple[Any, Callable]:
    """NumPyro's first state, and its transition, which exists only once a state has been made."""
    initialise, transition = hmc(potential, algo="NUTS")
    state = initialise(
        start,
        warmup,
        step_size=0.3,
        adapt_mass_matrix=warmup >= _ENOUGH_TO_ADAPT,
        dense_mass=len(start.z) <= _DENSE_UP_TO,
        target_accept_prob=accept,
        max_tree_depth=8,
        rng_key=key,
    )
    return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), state), transition


@program(0, 1)
def _begin(warmup: int, accept: float, start: ParamInfo, key: PRNGKeyArray) -> Any:
    return _kernel(jnp.sum, start, key, warmup, accept)[0]  # the start brings its potential, so none is evaluated


@program(0, 1, 2, 3)
def _stride(
    engine: Engine,
    parameterization: Parameterization,
    warmup: int,
    accept: float,
    target: Target,
    centre: Float[Array, " n"],
    root: Float[Array, "n n"],
    state: Any,
) -> tuple[Any, Chains]:
    def potential(white: Array) -> Array:
        return target.potential(engine, parameterization, centre + root @ white)

    here = ParamInfo(state.z, state.potential_energy, state.z_grad)
    transition = _kernel(potential, here, state.rng_key, warmup, accept)[1]

    def step(state: Any, _: None) -> tuple[Any, Chains]:
        state = transition(state)
        values = parameterization.flatten(target.params(parameterization, centre + root @ state.z))
        return state, Chains(values, state.diverging, state.num_steps, state.accept_prob, state.energy)

    return lax.scan(step, state, length=_STRIDE)


def _labellings(problem: Problem, params: Params) -> list[Params]:
    """The estimate under other numberings of its regimes and other signs, between which a user's priors may choose."""
    symmetries = problem.symmetries
    numbered = [params, *(each(params) for each in symmetries.relabellings[:_MOST_LABELLINGS])]
    for reflection in symmetries.reflections[:4]:
        numbered += [reflection(each) for each in numbered]
    return numbered


def _laplace(
    evaluate: Callable, centre: Float[np.ndarray, " n"], scale: Float[np.ndarray, " n"], width: float
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
    """The mode by a few damped Newton steps, and a square root of the inverse Hessian there.

    Differences of the gradient are accurate enough to choose coordinates, and need nothing more compiled.
    They are taken over `width` times the scale.
    """
    for _ in range(12):
        value, gradient = evaluate(centre)
        shifts = width * np.diag(scale)
        hessian = np.nan_to_num([(evaluate(centre + shift)[1] - gradient) * scale / width for shift in shifts])
        curvatures, axes = np.linalg.eigh(0.5 * (hessian + hessian.T))
        root = scale[:, None] * axes / np.sqrt(np.maximum(np.abs(curvatures), 0.1))
        step = -root @ (root.T @ gradient)
        if -step @ gradient < 0.05:
            break
        step /= max(np.abs(step / scale).max() / 2, 1.0)
        centre = next(
            (centre + step * 0.5**n for n in range(12) if evaluate(centre + step * 0.5**n)[0] < value), centre
        )
    return centre, root


def sample(
    problem: Problem,
    estimate: Params,
    priors: Mapping[str, Any],
    shape: tuple[int, int, int],
    accept: float,
    seed: int,
    advance: Callable[[int], Any],
    workers: int | None,
) -> tuple[Chains, dict[str, str], Params]:
    """Run chains of the given (chains, warmup, draws). Also returns the priors in words, and the mode."""
    (chains, warmup, draws), engine, parameterization = shape, problem.engine, problem.parameterization
    near = problem.params(parameterization.pack(estimate, problem.constants, inward=True))
    sites = Sites(parameterization, problem.constants, priors)
    candidates = [_unconstrained(sites, params) for params in (_labellings(problem, near) if priors else [near])]
    optimised, data = chains * (warmup + draws) >= _LONG_RUN, problem.data
    if optimised and engine.is_costly:  # filtering the padding would take longer than compiling for this length
        data = data.rows(slice(problem.rows))
    target = jax.tree.map(np.asarray, Target(problem.constants, data, dict(priors), candidates[0][0]))

    def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _evaluate(engine, parameterization, target, vector)
        return float(value) if np.isfinite(value) else np.inf, np.asarray(gradient)

    vectors = [[np.asarray(ravel_pytree(part)[0]) for part in candidate] for candidate in candidates]
    centre, scale = min(vectors, key=lambda pair: round(evaluate(pair[0])[0], 4))
    if not np.isfinite(evaluate(centre)[0]):
        raise ValueError(
            "the posterior density is zero near the maximum likelihood estimate; check the priors' supports"
        )
    centre, root = _laplace(evaluate, centre, scale, _OVER_CORNERS if engine.spec.has_kinks else 1e-4)
    rng = generator_of("sampler", seed)

    def begin(key: Array) -> Any:
        tries = (rng.normal(size=len(centre)) * 0.5**n for n in range(60))
        white = next(white for white in tries if np.isfinite(evaluate(centre + root @ white)[0]))
        value, gradient = evaluate(centre + root @ white)
        return _begin(warmup, accept, ParamInfo(white, np.float64(value), root.T @ gradient), key)

    keys = jax.random.split(key_of("sampler", seed), chains)
    states: Any = [begin(key) for key in np.asarray(jax.random.key_data(keys))]
    stride = functools.partial(
        _stride, engine, parameterization, warmup, accept, target, centre, root, optimised=optimised
    )
    strides = []
    for done in range(0, warmup + draws, _STRIDE):
        states, parts = zip(*map_in_threads(stride, states, workers), strict=True)
        strides.append(jax.tree.map(lambda *each: np.stack(each), *parts))
        advance(chains * min(_STRIDE, warmup + draws - done))
    run = jax.tree.map(lambda *each: np.concatenate(each, axis=1)[:, warmup : warmup + draws], *strides)
    described = {slot.name: prior.text() for slot, prior, _ in sites.at(near)}
    mode = _params(engine, parameterization, target, centre)
    return run, described, mode
