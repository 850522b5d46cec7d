"""The finite engine over the joint regimes of several series, each of which has a chain of its own."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax.engines.base import check_cells
from regimejax.engines.finite import FiniteEngine
from regimejax.engines.outputs import Smoothed, State, with_smoothed
from regimejax.engines.pair import Pair
from regimejax.engines.predictive import DRAWS, Joint, Mixture, Points, Predictive, Tilted
from regimejax.numerics.arrays import categorical, pick
from regimejax.numerics.chains import joint_names, unbroken
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data, Dims
from regimejax.parts.joint import JointObservation, JointTransition
from regimejax.parts.laws import NORMAL


@functools.cache
def _even_points(dimension: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n dimension"]]:
    """A fixed Sobol' set: one uniform, and standard normals."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    points = qmc.Sobol(1 + dimension, scramble=False).random(DRAWS) + 0.5 / DRAWS
    return points[:, 0], ndtri(points[:, 1:])


class JointEngine(FiniteEngine):
    def __init__(self, observation: JointObservation, transition: JointTransition, dims: Dims) -> None:
        super().__init__(Pair(observation, transition, dims))
        self._observation, self._transition = observation, transition
        own = transition.own_regimes
        self._has_marginals = transition.traits.linear and observation.has_common_factor
        """Whether each series' predictive law depends on its own regime alone, and so has a closed form."""
        horizon = self.spec.exact_horizon if self._has_marginals else 0
        self.spec = dataclasses.replace(
            self.spec,
            transition=dataclasses.replace(self.spec.transition, learnt_from_switches=True),
            regime_names=joint_names([own] * dims.y),
            own_regimes=own,
            chains=dims.y,
            by_series=True,
            exact_horizon=horizon,
            edges=None,
        )

    def check_size(self, length: int) -> None:
        super().check_size(length * self.dims.y)

    def smooth(self, params: Params, data: Data, state: State | None) -> Smoothed:
        result = super().smooth(params, data, state)
        own = jnp.einsum("tj,njk->tnk", result.smoothed, self.spec.membership)
        return with_smoothed(result, result.smoothed, {"series_probabilities": own})

    def predictive(self, params: Params, data: Data, state: State | None) -> Predictive:
        return self._marginals(params, data, state) if self._has_marginals else self._points(params, data, state)

    def joint(self, params: Params, data: Data, state: State | None) -> Joint:
        return self._points(params, data, state)

    def _marginals(self, params: Params, data: Data, state: State | None) -> Tilted:
        """A component for each pair of a series' own regimes, this period's and the last's."""
        own, series = self.spec.own_regimes, self.dims.y
        before, law, context = self._before(params, data, state)
        previous = jnp.einsum("st,nsk->knt", jnp.exp(before), 1.0 * self.spec.membership)
        shape, factor = (own, own, series, data.length), self._observation.factors(params)[:, :, 0, 0]

        def flat(values: Array) -> Array:
            return jnp.broadcast_to(values, shape).reshape(-1, series, data.length)

        def tilt(error: Array) -> Array:
            return flat(previous * self._transition.own_moves(params, context, factor, error.reshape(shape)))

        # The joint regimes 0-0, 1-1, ... hold every series' every mean and scale.
        centre, scale = (flat(unbroken(values, own)[:, None]) for values in (law.located.mean, law.located.scale))
        return Tilted(jnp.ones((own**2, data.length)), centre, scale, tilt, ())

    def _points(self, params: Params, data: Data, state: State | None) -> Points:
        """One period simulated from each of a fixed, evenly spread set of points."""
        series = self.dims.y
        check_cells(DRAWS * series * data.length, f"predicting {data.length:,} periods", "use a shorter sample")
        before, law, context = self._before(params, data, state)

        def one(point: tuple[Array, Array]) -> Array:
            index = categorical(jnp.exp(before), point[0])
            shock, noise = point[1].reshape(2, series, 1) + jnp.zeros(data.length)
            earlier = context.past_shocks
            known = context._replace(
                past=jnp.asarray(context.past[..., 0])[:, index][:, None],
                past_shocks=pick(jnp.moveaxis(earlier, 2, 0), index)[:, :, None] if len(earlier) else earlier,
            )
            regime, _ = self._transition.draw(params, known, shock, noise, shock)
            return pick(self._observation.emit(params, law.located, shock), regime)

        draws = jax.lax.map(one, _even_points(2 * series))
        shares = jnp.exp(before + self.pair.log_moves(params, context)).sum(1)
        outline = Mixture(shares, law.located.mean, law.located.scale, NORMAL)
        return Points(jnp.full((DRAWS, data.length), 1 / DRAWS), draws, law.located.scale[:1], outline)
