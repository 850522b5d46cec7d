"""The model that joins an observation to a transition."""

from collections.abc import Sequence
from typing import Any

from regimejax.models.base import Model, Refinement, engine_of, setting
from regimejax.models.engine import Engine
from regimejax.models.exact import SIZES, Belief, ExactEngine
from regimejax.models.finite import FiniteEngine
from regimejax.models.inputs import Data, Dims, flag
from regimejax.models.observations.base import Observation, with_positions
from regimejax.models.transitions.base import Transition
from regimejax.models.transitions.latent import MAX_NODES, LatentFactor
from regimejax.models.transitions.markov import ChangePoint, Markov
from regimejax.numerics.arrays import is_traced
from regimejax.parameters.declaration import Params, checked_params

QUADRATURE_TOLERANCE = 1e-4


class RegimeModel(Model):
    """A regime-switching model, made of what is observed and of how the regimes change.

    Args:
        observation: `Regression`, `VAR`, `FactorPanel` or a `CustomObservation`.
        transition: `Markov`, `ChangePoint`, `TimeVarying`, `LatentFactor`, `ShockDriven` or a `CustomTransition`.
        parallel: Filter with a tree of matrix products instead of a scan over time. The results are the same.
            It is meant for long series on an accelerator, and is slower on a CPU.
    """

    observation: Observation = setting()
    transition: Transition = setting()
    parallel: bool = setting(False, flag, "parallel")

    def __check_init__(self) -> None:
        if not isinstance(self.observation, Observation) or not isinstance(self.transition, Transition):
            raise TypeError(
                "RegimeModel takes an observation and then a transition, as in RegimeModel(Regression(), Markov(2)), "
                f"not {self.observation!r:.40} and {self.transition!r:.40}"
            )
        if self.transition._endogenous and (
            reason := self.observation._refuses_feedback(self.transition._contemporaneous)
        ):
            names = (type(part).__name__ for part in (self.observation, self.transition))
            raise ValueError(f"{' cannot be joined to '.join(names)}: {reason}")
        if self.parallel and self._on_grid:
            raise ValueError("the exact latent filter has no parallel form; use parallel=False or method='ccp'")

    @property
    def _on_grid(self) -> bool:
        return isinstance(self.transition, LatentFactor) and self.transition.method == "exact"

    @property
    def _uses_z(self) -> bool:
        return not isinstance(self.transition, Markov | ChangePoint)

    def _build(self, dims: Dims) -> Engine:
        if isinstance(self.transition, LatentFactor) and self._on_grid:
            return ExactEngine(self.observation, self.transition, dims)
        return FiniteEngine(self.observation, self.transition, dims, self.parallel)

    def _series(self, params: Params) -> int | None:
        return self.observation._series(params)

    def _with_columns(self, x_names: Sequence[Any]) -> Model:
        shared = getattr(self.observation, "shared", ())
        if (resolved := with_positions(shared, x_names)) == shared:
            return self
        return self._replace(observation=self.observation._replace(shared=resolved))

    def _with_nodes(self, nodes: int, **changes: Any) -> "RegimeModel":
        return self._replace(transition=self.transition._replace(nodes=nodes, **changes))

    def _resolved(self, params: Params, data: Data, state: Any) -> Model:
        """The default grid is only the smallest. A filter that carries on keeps the grid of its state."""
        if not self._on_grid or getattr(self.transition, "nodes", None) != SIZES[0]:
            return self
        if state is not None:
            belief = getattr(state, "hidden", None)
            return self._with_nodes(belief.nodes.shape[-1]) if isinstance(belief, Belief) else self
        if is_traced(params, data):
            return self
        engine = engine_of(self, data.dims)
        assert isinstance(engine, ExactEngine)
        return self._with_nodes(min(engine.nodes_needed(checked_params(engine.declarations, params), data), MAX_NODES))

    def _refinement(self, params: Params, data: Data) -> Refinement | None:
        """A wider and finer grid, of one of a few sizes so that fits share compiled code."""
        engine = engine_of(self, data.dims)
        if not isinstance(engine, ExactEngine):
            return None
        least = max(1.3 * engine.transition.nodes, engine.nodes_needed(params, data))
        nodes = next((size for size in SIZES if size >= least), MAX_NODES)
        finer = self._with_nodes(nodes, width=min(engine.transition.width + 0.5, 40.0))
        return Refinement(finer, f"{nodes} nodes", QUADRATURE_TOLERANCE, engine.transition.nodes < MAX_NODES)
