"""The model of several series, each with its own shock-driven regimes."""

import dataclasses
from typing import Any

from regimejax.engines.base import Engine
from regimejax.engines.joint import JointEngine
from regimejax.models.base import Blueprint, Model, blueprint_of
from regimejax.models.observations.autoregression import series_in
from regimejax.models.settings import STATE_DEPENDENT, lags_setting, regimes_setting
from regimejax.models.sharing import Shared, shared_setting
from regimejax.models.system.labels import SystemLabels
from regimejax.models.system.observation import SystemObservation
from regimejax.models.system.transition import SystemTransition
from regimejax.models.transitions.custom import CustomTransition
from regimejax.numerics.rectangle import MAX_DIMENSION
from regimejax.parameters.declaration import Params
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import flag
from regimejax.parts.data import Dims
from regimejax.parts.structure import setting

MAX_SERIES = 4
MAX_JOINT_REGIMES = 27

_SWITCHING = Flag("correlations depend on the regimes")


def _as_latent(value: Any) -> CustomTransition | None:
    if value is not None and not isinstance(value, CustomTransition):
        raise ValueError(f"latent must be None or a CustomTransition, not {value!r}")
    return value


@offered("system")
class ShockDrivenSystem(Model):
    """Series i has the mean and `sigma` of its own regime, which its latent variable w_i sets.

    y_t = mean + diag(sigma) L e_t, where L L' is `correlation` and the shocks e_t are independent. By default
    w_i = latent_intercept_i + z_t . latent_coef_i + rho_i . e_t + sqrt(1 - |rho_i|^2) eta_i, with parameters that
    belong to series i's previous regime, and w_i is cut into regimes at the quantiles of a standard normal.
    Probabilities are over the joint regimes, in which the first series varies slowest. A row with any series
    missing counts as missing.

    Args:
        regimes: The number of regimes of each series.
        lags: How many lags of all series enter each mean.
        shared: What does not switch, as in `Regression`.
        switching_correlation: Whether `correlation` has one matrix for each joint regime.
        correlated_latent: Whether the eta have a `latent_correlation` matrix. This allows up to three series.
        state_dependent: Whether `rho` depends on the previous regime.
        latent: A `CustomTransition` whose functions of all the shocks replace the default mean and scale of w.
    """

    regimes: int = regimes_setting(2, MAX_JOINT_REGIMES)
    lags: int = lags_setting(0)
    shared: Shared = shared_setting()
    switching_correlation: bool = setting(False, flag, "switching_correlation", flag=_SWITCHING)
    correlated_latent: bool = setting(False, flag, "correlated_latent", flag=Flag("correlated latent errors"))
    state_dependent: bool = setting(False, flag, "state_dependent", flag=STATE_DEPENDENT)
    latent: CustomTransition | None = setting(None, _as_latent)


@dataclasses.dataclass
class _Blueprint(Blueprint):
    model: ShockDrivenSystem

    def build(self, dims: Dims) -> Engine:
        model = self.model
        if dims.y > MAX_SERIES or model.regimes**dims.y > MAX_JOINT_REGIMES:
            raise ValueError(
                f"a system takes at most {MAX_SERIES} series and {MAX_JOINT_REGIMES} joint regimes, not {dims.y} "
                f"series of {model.regimes} regimes each; use fewer, or a VAR with one regime for all"
            )
        if model.correlated_latent and dims.y > MAX_DIMENSION:
            raise ValueError(f"correlated latent errors work for at most {MAX_DIMENSION} series, but y has {dims.y}")
        observation = SystemObservation(model.regimes, dims.y, model.lags, model.shared, model.switching_correlation)
        correlated = model.correlated_latent and dims.y > 1
        transition = SystemTransition(model.regimes, dims.y, model.state_dependent, correlated, model.latent)
        engine = JointEngine(observation, transition, dims)
        engine.labels = SystemLabels(observation, engine.pair.switching, model.latent is not None)
        return engine

    @property
    def uses_z(self) -> bool:
        return True

    def series(self, params: Params, x: Any = None) -> int | None:
        return series_in(params)


blueprint_of.register(ShockDrivenSystem, _Blueprint)
