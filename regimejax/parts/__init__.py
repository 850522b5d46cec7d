"""The protocols against which the parts of a model are written, by us and by users.

A model joins an `Observation` to a `Transition`, and a `Regression` also takes an `ErrorLaw` and a `Volatility`.
Each needs only a few methods. A part that can do more says so by also inheriting from a capability.
"""

from regimejax.parameters.constraints import DegreesOfFreedom, Interval, Positive, Ratio, Real
from regimejax.parameters.declaration import Declaration
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parameters.joint import Ball, Budget, Covariance, Simplex
from regimejax.parameters.ranges import Rising
from regimejax.parameters.stable import Partials, Stable
from regimejax.parameters.weights import Weight, WeightRule
from regimejax.parts.capabilities.common import Doubting, Nested, Nesting
from regimejax.parts.capabilities.observation import (
    Autoregressive,
    ClosedSteps,
    Elliptical,
    ExactForecasts,
    Exchangeable,
    HeavyTails,
    Marginals,
    Misfitting,
    Normalised,
    Recursive,
    Reflection,
    Restricted,
    SeveralSeries,
    SignFree,
)
from regimejax.parts.capabilities.transition import (
    ClosedMoves,
    LatentPath,
    LatentVariable,
    PersistentLatent,
    Relabelling,
    RespondsToShock,
)
from regimejax.parts.data import Dims
from regimejax.parts.errors import ErrorLaw, Errors
from regimejax.parts.linear import declare_mean, declare_scale, linear_mean
from regimejax.parts.location import Feedback, Located, LocationScale, single_series
from regimejax.parts.observation import Density, Observable, Observation, ObservationTraits
from regimejax.parts.parameter import for_each_regime
from regimejax.parts.rows import Rows
from regimejax.parts.spells import Spells
from regimejax.parts.state_space import Condensing, Initial, LinearSystem, System
from regimejax.parts.structured import Arithmetic, HiddenChain, StructuredTransition, along_axes
from regimejax.parts.transition import Chain, Context, Transition, TransitionTraits
from regimejax.parts.volatility import News, Volatility

__all__ = [
    "Arithmetic",
    "Autoregressive",
    "Ball",
    "Budget",
    "Chain",
    "ClosedMoves",
    "ClosedSteps",
    "Condensing",
    "Context",
    "Covariance",
    "DataScale",
    "Declaration",
    "DegreesOfFreedom",
    "Density",
    "Dims",
    "Doubting",
    "Elliptical",
    "ErrorLaw",
    "Errors",
    "ExactForecasts",
    "Exchangeable",
    "Feedback",
    "Guess",
    "HeavyTails",
    "HiddenChain",
    "Initial",
    "Interval",
    "LatentPath",
    "LatentVariable",
    "LinearSystem",
    "Located",
    "LocationScale",
    "Marginals",
    "Misfitting",
    "Nested",
    "Nesting",
    "News",
    "Normalised",
    "Observable",
    "Observation",
    "ObservationTraits",
    "Partials",
    "PersistentLatent",
    "Positive",
    "Ratio",
    "Real",
    "Recursive",
    "Reflection",
    "Relabelling",
    "RespondsToShock",
    "Restricted",
    "Rising",
    "Rows",
    "SeveralSeries",
    "SignFree",
    "Simplex",
    "Spells",
    "Stable",
    "StructuredTransition",
    "System",
    "Transition",
    "TransitionTraits",
    "Volatility",
    "Weight",
    "WeightRule",
    "along_axes",
    "declare_mean",
    "declare_scale",
    "for_each_regime",
    "linear_mean",
    "single_series",
]
