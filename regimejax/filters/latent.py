"""The filters for two regimes that a latent autoregressive factor sets, seen through any densities and shocks."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from regimejax.engines.grid import SIZES, GridEngine
from regimejax.engines.outputs import Filtered, Smoothed
from regimejax.filters import through_model
from regimejax.filters.arguments import finite, refuse, shaped, table
from regimejax.models.base import engine_of
from regimejax.models.regime import RegimeModel
from regimejax.models.transitions.latent import LatentFactor
from regimejax.numerics.arrays import is_traced, namespace
from regimejax.parameters.declaration import Params
from regimejax.parameters.validity import nan_unless
from regimejax.parts.capabilities.observation import SeveralSeries
from regimejax.parts.data import Dims
from regimejax.parts.location import Feedback, Located
from regimejax.parts.parameter import Declared
from regimejax.parts.rows import Rows

_IMPOSSIBLE = -1e290  # stands in for minus infinity, which no data may hold


class _GivenDensities(Feedback, SeveralSeries):
    """An observation whose y holds the two shocks, and whose x holds the two log densities."""

    def series(self, params: Params, columns: int) -> int:
        return 2

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declared]:
        return ()

    def density(self, params: Params, rows: Rows) -> Located:
        shock, unused = rows.residuals(0.0)[None], jnp.zeros((2, 2, rows.length))
        return Located(rows.x, mean=unused, scale=unused, shock=shock, shock_variance=1.0 - rows.seen[:1])


def _run(smoothing: bool, log_densities: Any, shocks: Any, numbers: dict[str, Any], method: Any, nodes: Any) -> Any:
    densities = table(log_densities, "log_densities", "2", "regime")
    length, reason = max(densities.shape) if len(densities) == 2 else len(densities), "with time first"
    densities = shaped(densities, "log_densities", [(length, 2)], f"{reason} and two regimes")
    shocks = shaped(shocks, "shocks", [(length, 2)], "like log_densities")
    threshold, z = shaped(numbers.pop("threshold"), "threshold", [(), (length,)], "one or one for each period"), None
    transition = LatentFactor(method, numbers["persistence"] is None, SIZES[0] if nodes is None else nodes)
    if transition.unit_root:
        del numbers["persistence"]
    params = {name: shaped(value, name, [()], "which is one number") for name, value in numbers.items()}
    params["threshold"] = threshold
    if threshold.ndim:
        params, z = params | {"threshold": 0.0, "threshold_coef": -np.ones(1)}, threshold[:, None]
    xp = namespace(densities, shocks)
    is_ambiguous = xp.isnan(densities).any() | (xp.isnan(shocks).any(1)[:, None] & (densities != 0)).any()
    missing = "a missing row must have zeros in log_densities and NaN in shocks, and no other row may hold NaN"
    refuse(iter([finite("threshold", threshold), (is_ambiguous, missing)]))
    model, x = RegimeModel(_GivenDensities(), transition), xp.where(densities == -np.inf, _IMPOSSIBLE, densities)
    found = through_model.run(model, smoothing, params, y=shocks, x=x, z=z)
    if not is_traced(found):
        return found
    engine, valid = engine_of(model, Dims(2, 2, threshold.ndim)), ~is_ambiguous
    if isinstance(engine, GridEngine) and is_traced(params):
        valid &= engine.least_nodes(jax.tree.map(jnp.asarray, params), length) <= transition.nodes
    return nan_unless(valid, found)


def latent_factor_filter(
    log_densities: Float[ArrayLike, "T 2"],
    shocks: Float[ArrayLike, "T 2"],
    persistence: Float[ArrayLike, ""] | None,
    threshold: Float[ArrayLike, "*T"],
    rho: Float[ArrayLike, ""],
    method: Literal["exact", "ccp"] = "exact",
    *,
    nodes: int | None = None,
) -> Filtered:
    """The filter of `LatentFactor`: the regime is 1 when w_t = persistence w_{t-1} + v_t reaches the threshold.

    The result has the paths `filtered_factor` and `filtered_factor_sd`.

    Args:
        log_densities: With the shape (T, 2), each row's log density in each regime. Give a missing row zeros.
        shocks: With the same shape, each row's standard normal shock in each regime. Give a missing row NaN.
        persistence: A number between -1 and 1, or None for a random walk from zero.
        threshold: One number, or one for each period.
        rho: The correlation of v_t with the shock of row t - 1.
        method: "exact" carries the factor's density on a grid, and "ccp" is the filter of Chang, Choi and Park.
        nodes: The grid's nodes on each side of the threshold. By default a plain call takes as many as it needs. A
            transformation cannot choose, so it takes 32, and gives NaN where they are plainly too few.
    """
    numbers = {"persistence": persistence, "threshold": threshold, "rho": rho}
    return _run(False, log_densities, shocks, numbers, method, nodes)


def latent_factor_smoother(
    log_densities: Float[ArrayLike, "T 2"],
    shocks: Float[ArrayLike, "T 2"],
    persistence: Float[ArrayLike, ""] | None,
    threshold: Float[ArrayLike, "*T"],
    rho: Float[ArrayLike, ""],
    method: Literal["exact", "ccp"] = "exact",
    *,
    nodes: int | None = None,
) -> Smoothed:
    """What `latent_factor_filter` returns, with `smoothed` and the paths `factor` and `factor_sd`."""
    numbers = {"persistence": persistence, "threshold": threshold, "rho": rho}
    return _run(True, log_densities, shocks, numbers, method, nodes)
