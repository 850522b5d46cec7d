"""Models as JSON."""

import dataclasses
from typing import Any

import numpy as np

from regimejax.models.base import Structure
from regimejax.models.breaks import MarkovBreaks
from regimejax.models.custom import Parameter
from regimejax.models.observations.panel import FactorPanel
from regimejax.models.observations.regression import Regression
from regimejax.models.observations.var import VAR
from regimejax.models.observations.volatility import ARCH, GARCH
from regimejax.models.regime import RegimeModel
from regimejax.models.system import ShockDrivenSystem
from regimejax.models.transitions.latent import LatentFactor
from regimejax.models.transitions.markov import ChangePoint, Markov
from regimejax.models.transitions.shock import ShockDriven
from regimejax.models.transitions.time_varying import TimeVarying

_OBSERVATIONS = (Regression, VAR, FactorPanel, ARCH, GARCH)
_TRANSITIONS = (Markov, ChangePoint, TimeVarying, LatentFactor, ShockDriven)
BUILT_IN: dict[str, Any] = {
    kind.__name__: kind for kind in (RegimeModel, MarkovBreaks, ShockDrivenSystem, *_OBSERVATIONS, *_TRANSITIONS)
}


class NeedsModel(Exception):
    """The description holds a user's functions, so no model can be built from it."""


def encode_model(value: Any) -> Any:
    """A model as nested dicts of its class and settings. A function leaves only a mark."""
    if isinstance(value, Structure):
        return {
            "class": type(value).__name__,
            "settings": {k: encode_model(v) for k, v in value._settings().items()},
        }
    if isinstance(value, Parameter):
        return {
            "class": "Parameter",
            "settings": {k: encode_model(v) for k, v in dataclasses.asdict(value).items()},
        }
    if isinstance(value, tuple):
        return [encode_model(item) for item in value]
    return {"class": "function"} if callable(value) else value.item() if isinstance(value, np.generic) else value


def decode_model(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if value["class"] not in BUILT_IN:
        raise NeedsModel
    return BUILT_IN[value["class"]](**{name: decode_model(setting) for name, setting in value["settings"].items()})
