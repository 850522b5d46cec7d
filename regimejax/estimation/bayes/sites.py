"""A regimejax model as a NumPyro model."""

import functools
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.engines.capabilities import check_domain
from regimejax.estimation.bayes import priors as prior_rules
from regimejax.estimation.bayes.priors import Prior
from regimejax.estimation.problem import data_scale_of
from regimejax.models.base import Model, engine_of
from regimejax.numerics.arrays import is_traced
from regimejax.numerics.streams import key_of
from regimejax.parameters.declaration import Params
from regimejax.parameters.fixed import resolve_fixed
from regimejax.parameters.guess import DataScale
from regimejax.parameters.joint import Budget
from regimejax.parameters.parameterization import Constants, Parameterization, Slot, parameterization_of
from regimejax.parameters.ranges import Rising
from regimejax.parameters.stable import Stable
from regimejax.parameters.validity import check_names
from regimejax.parameters.weights import Weight
from regimejax.parts.data import Data, as_data, check_finite, unobserved
from regimejax.runtime.programs import program

_MOST_TRIES = 100_000

# ArviZ 1.x imports NumPyro lazily. A later `import numpyro.distributions` then builds that package twice, and the
# copy that remains lacks its submodules, one of which `numpyro.factor` needs.
for _name, _module in list(sys.modules.items()):
    _package, _, _child = _name.rpartition(".")
    if _package == dist.__name__:
        vars(dist).setdefault(_child, _module)


class WholeSeries(dist.Distribution):
    """The distribution of a whole sample, with the regimes integrated out."""

    support: ClassVar = dist.constraints.real

    def __init__(self, engine: Engine, params: Params, data: Data, shape: tuple[int, ...]) -> None:
        self.engine, self.params, self.data = engine, params, data
        super().__init__(event_shape=shape, validate_args=False)

    def log_prob(self, value: Float[Array, "*event"]) -> Float[Array, ""]:
        return sequences.loglikelihood(self.engine, self.params, self.data._replace(y=value.reshape(self.data.y.shape)))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        data = self.data.with_mean_x()
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        draws = jax.vmap(lambda key: sequences.simulate(self.engine, self.params, key, data, None, True).y)(keys)
        draws = jnp.where(jnp.isnan(self.data.x).any(1, keepdims=True), jnp.nan, draws)
        return draws.reshape(*sample_shape, *self.event_shape)


class Cut(dist.Distribution):
    """A prior whose draws come from the part of it that is valid. A factor cuts its density to match."""

    def __init__(self, whole: dist.Distribution, draw: Callable[[PRNGKeyArray], Float[Array, "*event"]]) -> None:
        self.whole, self.draw = whole, draw
        super().__init__(event_shape=whole.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.whole.support

    def log_prob(self, value: Float[Array, "*event"]) -> Float[Array, ""]:
        return self.whole.log_prob(value)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        draws = jax.vmap(self.draw)(jax.random.split(key, int(np.prod(sample_shape))))
        return draws.reshape((*sample_shape, *self.event_shape))


def _first_accepted(
    propose: Callable[[PRNGKeyArray], tuple[Float[Array, "*event"], Bool[Array, "..."]]], key: PRNGKeyArray
) -> Float[Array, "*event"]:
    """Rejection sampling, entry by entry if `propose` judges them apart. What is never accepted is NaN."""

    def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, value, done = state
        new, accepted = propose(jax.random.fold_in(key, tries))
        return tries + 1, jnp.where(accepted & ~done, new, value), done | accepted

    value, done = jax.eval_shape(propose, key)
    nothing = (jnp.zeros((), int), jnp.full(value.shape, jnp.nan), jnp.zeros(done.shape, bool))
    return lax.while_loop(lambda state: (state[0] < _MOST_TRIES) & ~state[2].all(), again, nothing)[1]


class Sites:
    """The NumPyro sites of a model's parameters."""

    def __init__(self, parameterization: Parameterization, constants: Constants, priors: Mapping[str, Any]) -> None:
        check_names(parameterization.declarations, priors, "priors", complete=False)
        if held := [slot.name for slot in parameterization.slots if slot.name in priors and not slot.free.any()]:
            raise ValueError(f"{held} cannot have a prior and be fixed as well; drop one of the two")
        self.parameterization, self.constants, self.priors = parameterization, constants, priors

    def _prior(self, slot: Slot, known: Params) -> tuple[Prior, list[str]]:
        """A parameter's prior and its sites' names. A site that is the parameter itself takes its name."""
        prior = (
            prior_rules.given(slot, self.priors[slot.name])
            if slot.name in self.priors
            else prior_rules.default(slot, self.constants, known)
        )
        plain = slot.free.all() and not np.any(slot.declaration.shared)
        return prior, [slot.name + (suffix or ("" if plain else "_draw")) for suffix in prior.sites]

    def _bound_together(self, slot: Slot, known: Params) -> list[Slot]:
        """A slot, and those yet to be drawn with which it shares a constraint."""
        partners = slot.constraint.partners if isinstance(slot.constraint, Budget | Weight) else ()
        later = (each for each in self.parameterization.slots if each.name in partners and each.name not in known)
        return [slot, *(each for each in later if each.free.any())]

    def _may_stray(self, slot: Slot) -> bool:
        """Whether its prior can break its constraint: a user's, an autoregression's or a rise's to a fixed entry."""
        if slot.name in self.priors or isinstance(slot.constraint, Stable):
            return True
        return isinstance(slot.constraint, Rising) and not slot.free.all()

    def _within_limits(self, slot: Slot, whole: dist.Distribution, key: PRNGKeyArray) -> Float[Array, "*event"]:
        """Independent entries are redrawn one by one, since all of many would seldom be valid at once."""
        if whole.event_shape:
            return whole.sample(key)

        def propose(key: PRNGKeyArray) -> tuple[Array, Array]:
            value = whole.sample(key)
            return value, prior_rules.within_limits(slot, value) | ~slot.free

        return _first_accepted(propose, key)

    def _valid_draw(self, group: list[Slot], known: Params, key: PRNGKeyArray) -> Float[Array, "*event"]:
        """A value of the first slot's only site, from a valid draw of the whole group."""

        def propose(key: PRNGKeyArray) -> tuple[Array, Array]:
            seen, drawn, valid = dict(known), [], jnp.ones((), bool)
            for slot, own in zip(group, jax.random.split(key, len(group)), strict=True):
                prior = self._prior(slot, seen)[0]
                (whole,) = prior.sites.values()
                drawn.append(self._within_limits(slot, whole, own))
                value = prior_rules.restricted(slot, prior.value(drawn[-1:]), self.constants)
                # An entry that was never accepted ends the search, and leaves its NaN to be reported.
                valid &= prior_rules.is_valid(slot, value, self.constants, seen) | jnp.isnan(value).any()
                seen[slot.name] = value
            return drawn[0], valid

        return _first_accepted(propose, key)

    def sample(self) -> Params:
        """Draw every parameter, inside a NumPyro model."""
        known: Params = {}
        for slot in self.parameterization.slots:
            if not slot.free.any():
                known[slot.name] = numpyro.deterministic(slot.name, jnp.asarray(self.constants.fixed[slot.name]))
                continue
            prior, names = self._prior(slot, known)
            sites = [each.to_event() for each in prior.sites.values()]
            group = self._bound_together(slot, known)
            if any(map(self._may_stray, group)):
                sites = [Cut(sites[0], functools.partial(self._valid_draw, group, dict(known)))]
            drawn = [numpyro.sample(name, each) for name, each in zip(names, sites, strict=True)]
            value = prior_rules.restricted(slot, prior.value(drawn), self.constants)
            if self._may_stray(slot):
                numpyro.factor(
                    f"{slot.name}_constraint",
                    jnp.where(prior_rules.is_valid(slot, value, self.constants, known), 0.0, -jnp.inf),
                )
            known[slot.name] = value if names == [slot.name] else numpyro.deterministic(slot.name, value)
        return known

    def at(self, params: Params) -> Iterator[tuple[Slot, Prior, dict[str, Any]]]:
        """Each free parameter's prior, and values of its sites that give `params`."""
        known: Params = {}
        for slot in self.parameterization.slots:
            value = params[slot.name]
            if slot.free.any():
                prior, names = self._prior(slot, known)
                yield (
                    slot,
                    prior,
                    dict(zip(names, (value,) if prior.split is None else prior.split(value), strict=False)),
                )
            known[slot.name] = value


@program(0, 1)
def prior_draws(
    engine: Engine,
    parameterization: Parameterization,
    constants: Constants,
    priors: dict[str, Any],
    seed: int,
    numbers: Int[Array, " draws"],
) -> Float[Array, "draws P"]:
    def one(number: Array) -> Array:
        key = key_of("prior", seed, number)
        return parameterization.flatten(numpyro.handlers.seed(Sites(parameterization, constants, priors).sample, key)())

    return jax.vmap(one)(numbers)


def _unit_data_scale(engine: Engine) -> DataScale:
    (n, p, q), zeros, ones = engine.dims, np.zeros, np.ones
    return DataScale(zeros(n), ones(n), ones(n), zeros(p), ones(p), ones((engine.lags, n)), zeros(q), ones(q))


def regime_model(
    model: Model,
    priors: Mapping[str, Any] | None,
    fixed: Mapping[str, Any] | None,
    /,
    y: Any = None,
    x: Any = None,
    z: Any = None,
    *,
    shape: Any = None,
    predict: bool = False,
    groups: Any = None,
) -> Array:
    """A NumPyro model, once its first three arguments are given."""
    if y is None and shape is None:
        raise ValueError("pass y, with predict=True to draw new samples like it, or else the shape of a sample")
    shape = np.shape(y) if y is not None else tuple(np.atleast_1d(shape).tolist())
    data = unobserved(shape[0], (*shape, 1)[1], x, z) if y is None else as_data(y, x, z)
    engine, data = engine_of(model, data.dims), data.in_groups(groups)
    if not is_traced(data):
        check_finite(data, engine.lags, engine.spec.x_lags)
        check_domain(engine, data)
    parameterization, values = parameterization_of(engine.declarations, resolve_fixed(engine.declarations, fixed))
    constants = Constants(_unit_data_scale(engine) if y is None else data_scale_of(engine, data), values)
    params = Sites(parameterization, constants, priors or {}).sample()
    observed = None if predict or y is None else jnp.reshape(data.y, shape)
    return numpyro.sample("y", WholeSeries(engine, params, data, shape), obs=observed)
