"""Posterior draws after sampling: their labels, and whether their chains agree."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.engines.labels import Key
from regimejax.estimation.estimate import smoother_at
from regimejax.estimation.labels.symmetries import Symmetries, agreement
from regimejax.estimation.problem import Problem
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.common import Symmetry
from regimejax.parts.data import Data
from regimejax.runtime.batches import over_rows
from regimejax.runtime.programs import program

Draws = Float[np.ndarray, "chains draws P"]

_WITNESSES = 8  # the draws on which priors are tried for symmetry


class Chains(NamedTuple):
    """A sampler's output."""

    values: Draws
    diverging: Bool[np.ndarray, "chains draws"]
    steps: Float[np.ndarray, "chains draws"]
    acceptance: Float[np.ndarray, "chains draws"]
    energy: Float[np.ndarray, "chains draws"]


@program(0)
def _agreements(engine: Engine, draws: Params, data: Data, reference: Float[Array, "T K"]) -> Float[Array, "draws K K"]:
    return lax.map(lambda params: agreement(reference, sequences.smooth(engine, params, data).smoothed), draws)


class Relabelled(NamedTuple):
    values: Draws
    changes: float
    """How often a chain's labelling changed from one draw to the next."""
    symmetries: Symmetries
    """Those that the fixed values and the priors leave."""


def relabelled(problem: Problem, priors: Mapping[str, Any], values: Draws, mode: Params, key: Key | None) -> Relabelled:
    """The draws matched to the mode's labelling and then ordered all together.

    Ordering each draw alone would cut the posterior wherever the key's values overlap.
    """
    engine, parameterization = problem.engine, problem.parameterization
    flat = values.reshape(-1, values.shape[-1])
    draws = [parameterization.unflatten(row) for row in flat]

    def priors_treat_alike(symmetry: Symmetry) -> bool:
        return all(
            np.isclose(prior.log_prob(draw[name]).sum(), prior.log_prob(symmetry(draw)[name]).sum())
            for draw in draws[:: max(len(draws) // _WITNESSES, 1)]
            for name, prior in priors.items()
        )

    symmetries = Symmetries(engine, problem.fixed, priors_treat_alike, possible=problem.data.possible)
    if not (symmetries.relabellings or symmetries.reflections):
        return Relabelled(values, 0.0, symmetries)
    at_mode = smoother_at(problem, mode).smoothed * problem.counted[:, None]
    reference = np.pad(at_mode, ((0, problem.data.length - problem.rows), (0, 0)))
    agreements = over_rows(
        lambda rows: _agreements(engine, parameterization.unflatten(rows), problem.data, reference), flat
    )
    labellings = [symmetries.matched(draw, each, mode) for draw, each in zip(draws, agreements, strict=True)]
    matched = [labelling(draw) for labelling, draw in zip(labellings, draws, strict=True)]
    order = symmetries.ordered({name: np.mean([draw[name] for draw in matched], axis=0) for name in mode}, key)
    orders = np.reshape([labelling.order for labelling in labellings], (*values.shape[:2], -1))
    changes = float(np.diff(orders, axis=1).any(2).mean())
    ordered = np.reshape([parameterization.flatten(order(draw)) for draw in matched], values.shape)
    return Relabelled(ordered, changes, symmetries)


class Convergence(NamedTuple):
    """ArviZ's diagnostics, after Vehtari and others (2021): rank-normalised, split, and for R-hat also folded."""

    r_hat: Float[np.ndarray, " P"]
    ess: Float[np.ndarray, " P"]
    tail_ess: Float[np.ndarray, " P"]

    @classmethod
    def of(cls, values: Draws) -> "Convergence":
        from arviz_stats.base import array_stats

        axes, half = {"chain_axis": 0, "draw_axis": 1}, values.shape[1] // 2
        # R-hat compares chains, so a lone one is compared with itself.
        chains = values if len(values) > 1 else np.stack([values[0, :half], values[0, -half:]])
        with np.errstate(all="ignore"):
            return cls(
                array_stats.rhat(chains, **axes),
                array_stats.ess(values, **axes),
                array_stats.ess(values, method="tail", prob=(0.05, 0.95), **axes),
            )
