"""A transition written by the user."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax.models.functions import function_setting, over_cases, parameters_setting
from regimejax.models.settings import MAX_LAGS
from regimejax.models.transitions.shock import (
    ThresholdCrossing,
    as_knots,
    average_over_shocks,
    beyond,
    row_by_row,
    rule_for_one_shock,
)
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.transition import Shocks
from regimejax.parts.checks import whole_number
from regimejax.parts.data import Dims
from regimejax.parts.parameter import Parameter
from regimejax.parts.structure import setting
from regimejax.parts.transition import Context, LogMoves, TransitionTraits


def _pieces(
    shock: Float[Array, "*shape"], knots: Sequence[float], blend: Any
) -> list[tuple[Float[Array, "*shape"], Float[Array, "*shape"]]]:
    """For each piece, a smooth weight and the shock pushed smoothly inside it."""
    steps = [jnp.ones_like(shock), *(beyond(shock, knot, blend) for knot in knots), jnp.zeros_like(shock)]
    pieces = []
    for m in range(len(knots) + 1):
        inside = shock
        if m:
            low = knots[m - 1] + 1e-12
            inside = low + blend * jax.nn.softplus((inside - low) / blend)
        if m < len(knots):
            high = knots[m] - 1e-12
            inside = high - blend * jax.nn.softplus((high - inside) / blend)
        pieces.append((steps[m] - steps[m + 1], inside))
    return pieces


class CustomTransition(ThresholdCrossing):
    """The regime is 1 when mean + scale eta_t is positive, where you write both functions in JAX.

    Each is called for one period as `f(params, regimes, shocks, z)` and returns a number. `regimes` is
    (s_{t-1}, ..., s_{t - regime_lags}), `shocks` is (e_t, ..., e_{t - shock_lags}) and `z` is row t of z. A
    lagged shock that is missing, or that precedes the sample, is zero. In a `ShockDrivenSystem`, `regimes`
    and `shocks` have a column for each series, and the functions return a number for each.

    Args:
        mean: The mean of the latent variable.
        scale: Its standard deviation, which must be positive.
        parameters: A `Parameter` for each entry of `params` that the functions use.
        regime_lags: How many past regimes the functions see.
        shock_lags: How many past shocks they see.
        knots: Values of the current shock at which the functions jump or kink. Integrals are split there,
            and the search smooths over them.
    """

    mean: Callable = function_setting("mean")
    scale: Callable = function_setting("scale")
    parameters: Sequence[Parameter] = parameters_setting()
    regime_lags: int = setting(1, whole_number, "regime_lags", 1, MAX_LAGS)
    shock_lags: int = setting(0, whole_number, "shock_lags", 0, MAX_LAGS)
    knots: Sequence[float] = setting((), as_knots)

    @property
    def traits(self) -> TransitionTraits:
        return TransitionTraits(
            regimes=2, regime_lags=self.regime_lags, shock_lags=self.shock_lags, uses_z=True, knots=tuple(self.knots)
        )

    def declare(self, dims: Dims) -> Sequence[Parameter]:
        return self.parameters

    def _latent(self, params: Params, context: Context, shocks: Shocks) -> tuple[Shocks, Shocks]:
        return mean_and_scale(self, params, context, context.past[:, None], shocks, system=False)

    def log_moves(self, params: Params, context: Context) -> LogMoves:
        rule = rule_for_one_shock(self.knots)

        def one(row: Context) -> Array:
            return average_over_shocks(lambda shocks: self.log_given(params, row, shocks), rule)

        return row_by_row(one, context)


def _evaluate(
    own: CustomTransition, params: Params, context: Context, past: Any, shocks: Shocks, system: bool
) -> Float[Array, "2 D K S T"]:
    """The stacked mean and scale, given each series' past regimes with the shape (memory, D, S, T)."""
    series = len(shocks)
    parts = [
        past[:, :, None],
        shocks[None],
        context.past_shocks[:, :, None],
        context.z[:, None, None, None],
    ]
    cases = np.broadcast_shapes(*(part.shape[2:] for part in parts if len(part)))
    regimes, current, earlier, z = (
        jnp.broadcast_to(part, (*part.shape[:2], *cases)).reshape(*part.shape[:2], -1)
        if len(part)
        else jnp.zeros((*part.shape[:2], int(np.prod(cases))))
        for part in parts
    )
    inputs = [regimes, jnp.concatenate([current, earlier])]
    inputs, shape = (inputs, (series,)) if system else ([a[:, 0] for a in inputs], ())
    values = [over_cases(getattr(own, name), name, shape, params, *inputs, z[:, 0]) for name in ("mean", "scale")]
    # A scale that is not positive would otherwise give valid-looking probabilities.
    values[1] = jnp.where(values[1] > 0, values[1], jnp.nan)
    return jnp.stack(values).reshape(2, series, *cases)


def mean_and_scale(
    own: CustomTransition, params: Params, context: Context, past: Any, shocks: Shocks, system: bool
) -> tuple[Shocks, Shocks]:
    """The user's functions for one series or a system, smoothed over the knots if the search asks for that."""
    if context.blend is None or not own.knots:
        total: Any = _evaluate(own, params, context, past, shocks, system)
    else:
        total = 0.0
        for choice in itertools.product(*(_pieces(shock, own.knots, context.blend) for shock in shocks)):
            weights, inside = (jnp.stack(field) for field in zip(*choice, strict=True))
            total = total + weights.prod(0) * _evaluate(own, params, context, past, inside, system)
    return total[0], total[1]
