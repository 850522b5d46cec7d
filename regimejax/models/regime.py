"""The model that joins an observation to a transition."""

import dataclasses
from typing import Any

import numpy as np

from regimejax.engines.base import Engine
from regimejax.engines.feedback import CrossingEngine, PublishedEngine
from regimejax.engines.finite import FiniteEngine
from regimejax.engines.grid import SIZES, Belief, FactorQuadrature, GridEngine
from regimejax.engines.joined import Joined
from regimejax.engines.outputs import State
from regimejax.engines.pair import Pair, feedback_refusal
from regimejax.engines.state_space import StateSpaceEngine
from regimejax.engines.structured import StructuredEngine
from regimejax.engines.structured_system import StructuredSystemEngine
from regimejax.engines.system_nodes import NodesEngine
from regimejax.kernels.kim_nodes import OnNodes
from regimejax.models.base import Blueprint, Model, Refinement, blueprint_of, engine_of
from regimejax.models.transitions.durations import MAX_CAP, SemiMarkov
from regimejax.models.transitions.latent import MAX_NODES, exact_factor
from regimejax.models.transitions.markov import Markov
from regimejax.numerics.arrays import is_traced
from regimejax.parameters.declaration import Params
from regimejax.parameters.validity import checked_params
from regimejax.parts.capabilities.observation import SeveralSeries
from regimejax.parts.capabilities.transition import LatentVariable
from regimejax.parts.checks import flag
from regimejax.parts.data import Data, Dims
from regimejax.parts.observation import Observable, Observation
from regimejax.parts.state_space import LinearSystem
from regimejax.parts.structure import replace, setting
from regimejax.parts.structured import StructuredTransition
from regimejax.parts.transition import Transition

QUADRATURE_TOLERANCE = 1e-4


class RegimeModel(Model):
    """A regime-switching model, made of what is observed and of how the regimes change.

    Args:
        observation: `Regression`, `VAR`, `FactorPanel`, a `CustomObservation` or your own `parts.Observation`; or
            with a hidden state, `DynamicFactor`, `TrendCycle`, `DriftingRegression` or a `StateSpace`.
        transition: `Markov`, `ChangePoint`, `TimeVarying`, `LatentFactor`, `ShockDriven`, `DurationDependent`,
            `SemiMarkov`, `Independent`, a `CustomTransition` or your own `parts.Transition`.
        parallel: Filter with a tree of matrix products instead of a scan over time. The results are the same.
            It is meant for long series on an accelerator, and is slower on a CPU.
    """

    observation: Observable = setting()
    transition: Transition = setting()
    parallel: bool = setting(False, flag, "parallel")

    def __check_init__(self) -> None:
        observation, transition = self.observation, self.transition
        if not isinstance(observation, Observation | LinearSystem) or not isinstance(transition, Transition):
            raise TypeError(
                "RegimeModel takes an observation and then a transition, as in RegimeModel(Regression(), Markov(2)), "
                f"not {observation!r:.40} and {transition!r:.40}"
            )
        if reason := feedback_refusal(observation, transition):
            raise ValueError(f"{type(observation).__name__} cannot be joined to {type(transition).__name__}: {reason}")
        if self.parallel and isinstance(observation, LinearSystem):
            raise ValueError("Kim's filter has no parallel form; use parallel=False")
        if isinstance(transition, StructuredTransition):
            _check_structured(transition, self.parallel)
        if self.parallel and exact_factor(transition) is not None:
            raise ValueError("the exact latent filter has no parallel form; use parallel=False or method='ccp'")


def _check_structured(transition: StructuredTransition, parallel: bool) -> None:
    name, traits = type(transition).__name__, transition.traits
    if parallel:
        raise ValueError(f"the parallel filter multiplies matrices, which {name} never forms; use parallel=False")
    if traits.uses_z or traits.shock_lags or traits.regime_lags > 1 or isinstance(transition, LatentVariable):
        raise ValueError(
            f"{name} is structured, so its moves can depend only on its hidden state, and not on z, shocks or older "
            "regimes; put what it must remember in that state, or write a plain Transition"
        )


@dataclasses.dataclass
class _Blueprint(Blueprint):
    model: RegimeModel

    def build(self, dims: Dims) -> Engine:
        observation, is_structured = self.model.observation, isinstance(self.model.transition, StructuredTransition)
        factor = exact_factor(self.model.transition)
        if isinstance(observation, LinearSystem):
            parts = Joined(observation, self.model.transition, dims)
            if factor is not None:
                return NodesEngine(parts, factor)
            if parts.endogenous:
                return CrossingEngine(parts) if parts.contemporaneous else PublishedEngine(parts)
            return StructuredSystemEngine(parts) if is_structured else StateSpaceEngine(parts)
        assert isinstance(observation, Observation)
        pair = Pair(observation, self.model.transition, dims)
        if is_structured:
            return StructuredEngine(pair)
        return FiniteEngine(pair, self.model.parallel) if factor is None else GridEngine(pair, factor)

    @property
    def uses_z(self) -> bool:
        return self.model.transition.traits.uses_z

    @property
    def outlier(self) -> str | int | None:
        return self.model.observation.traits.outlier

    def series(self, params: Params, x: Any = None) -> int | None:
        observation, columns = self.model.observation, 0 if x is None else (*np.shape(x), 1)[1]
        return observation.series(params, columns) if isinstance(observation, SeveralSeries) else None

    def with_one_regime(self) -> Model:
        return replace(self.model, transition=Markov(1))

    def _with_settings(self, **changes: float) -> RegimeModel:
        return replace(self.model, transition=replace(self.model.transition, **changes))

    def resolved(self, params: Params, data: Data, state: State | None) -> Model:
        """The default grid is only the smallest. A filter that carries on keeps the grid of its state."""
        factor = exact_factor(self.model.transition)
        if factor is None or factor.nodes != SIZES[0]:
            return self.model
        if state is not None:
            if isinstance(chain := getattr(state, "chain", None), OnNodes):
                return self._with_settings(nodes=chain.nodes.shape[-2])
            belief = getattr(state, "hidden", None)  # the engine refuses a state that is not its own
            return self._with_settings(nodes=belief.nodes.shape[-1]) if isinstance(belief, Belief) else self.model
        if is_traced(params, data):
            return self.model
        engine = engine_of(self.model, data.dims)
        assert isinstance(engine, FactorQuadrature)
        needed = engine.nodes_needed(checked_params(engine.declarations, params), data)
        return self._with_settings(nodes=min(needed, MAX_NODES))

    def refinement(self, params: Params, data: Data) -> Refinement | None:
        """Twice the cap, or a wider and finer grid, of one of a few sizes so that fits share compiled code."""
        if isinstance(spells := self.model.transition, SemiMarkov) and spells.cap < MAX_CAP:
            cap = min(2 * spells.cap, MAX_CAP)
            return Refinement(self._with_settings(cap=cap), f"cap={cap}", None)
        engine = engine_of(self.model, data.dims)
        if not isinstance(engine, FactorQuadrature):
            return None
        least = max(1.3 * engine.factor.nodes, engine.nodes_needed(params, data))
        nodes = next((size for size in SIZES if size >= least), MAX_NODES)
        finer = self._with_settings(nodes=nodes, width=min(engine.factor.width + 0.5, 40.0))
        return Refinement(finer, f"{nodes} nodes", QUADRATURE_TOLERANCE, engine.factor.nodes < MAX_NODES)


blueprint_of.register(RegimeModel, _Blueprint)
