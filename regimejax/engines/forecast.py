"""A forecast's probabilities and moments, as a differentiable function of the parameters and the data."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from regimejax.engines.base import Engine
from regimejax.engines.capabilities import least_df
from regimejax.engines.outputs import State
from regimejax.numerics.arrays import namespace
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.runtime.programs import program

_AT_ONCE = 256  # paths, whose intermediate values a derivative computes again instead of keeping


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forecasted:
    """Each regime's probability, and the mean and variance of y, in the periods after a sample.

    `simulated` says whether any of them comes from random paths.
    """

    probabilities: Float[Array, "horizon K"]
    mean: Float[Array, "horizon *N"]
    variance: Float[Array, "horizon *N"]
    simulated: bool = dataclasses.field(metadata={"static": True})


def _simulated(engine: Engine, params: Params, future: Data, state: State, keys: PRNGKeyArray) -> Forecasted:
    """Averages, over random paths of y, of each period's law given the path before it.

    A path's regimes jump as the parameters move, which differentiating the path would miss. So the paths are held
    still, and each is weighted by its density over that density's present value. The weight is one, and its derivatives
    are those of the likelihood ratio, so the averages have consistent derivatives of every order.
    """
    still = lax.stop_gradient((params, future, state))

    @jax.checkpoint
    def along(key: PRNGKeyArray) -> tuple[Array, ...]:
        rows = future._replace(y=engine.simulate(still[0], key, *still[1:], True).y)
        run = engine.filter(params, rows, state)
        through = jnp.cumsum(run.contributions - lax.stop_gradient(run.contributions))[:, None]
        before = jnp.concatenate([jnp.zeros((1, 1)), through[:-1]])
        if not engine.spec.exact_horizon:
            return before, run.predicted, through, rows.y, jnp.zeros_like(rows.y)
        mean, variance = engine.predictive(params, rows, state).moments()
        return before, run.predicted, before, mean.T, variance.T

    before, predicted, log_weights, means, variances = lax.map(along, keys, batch_size=min(len(keys), _AT_ONCE))
    weights = jax.nn.softmax(log_weights, axis=0)
    mean = (weights * means).sum(0)
    variance = (weights * (variances + (means - mean) ** 2)).sum(0)
    return Forecasted((jax.nn.softmax(before, axis=0) * predicted).sum(0), mean, variance, True)


@program(0, 1)
def forecast(
    engine: Engine, draws: int, params: Params, data: Data, future: Data, key: PRNGKeyArray | None
) -> Forecasted:
    """For the rows of `future`, whose y is missing. It uses every closed form that the model has."""
    state = engine.filter(params, data, None).state
    outlook, is_near = engine.outlook(params, future, state), future.length <= engine.spec.exact_horizon
    if is_near:
        mean, variance = outlook.moments or outlook.predictive.moments()
        return Forecasted(engine.filter(params, future, state).predicted, mean.T, variance.T, False)
    if outlook.moments is not None and outlook.probabilities is not None:
        return Forecasted(outlook.probabilities, outlook.moments[0].T, outlook.moments[1].T, False)
    if key is None:
        raise ValueError(
            f"this model's moments have no closed form over {future.length} period(s), so they are simulated; pass "
            "key=jax.random.key(0)"
        )
    found = _simulated(engine, params, future, state, jax.random.split(key, draws))
    return found if outlook.probabilities is None else dataclasses.replace(found, probabilities=outlook.probabilities)


def with_infinite_variances(engine: Engine, params: Params, found: Forecasted) -> Forecasted:
    """Paths cannot show that a variance does not exist, so the parts must say."""
    if not found.simulated:
        return found
    try:
        least = least_df(engine, params, len(found.mean))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "a traced forecast must ask whether the variance exists, so write your part's least_df, later_df and "
            "has_exponential_moments with jax.numpy, and without float() or if"
        ) from error
    return dataclasses.replace(found, variance=namespace(found).where(least > 2, found.variance, np.inf))
