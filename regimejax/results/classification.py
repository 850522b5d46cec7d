"""Rules that assign each period to one regime."""

from typing import Any, Literal, get_args

import numpy as np
from jaxtyping import Int

from regimejax.engines.base import Engine
from regimejax.engines.outputs import Smoothed
from regimejax.parts.checks import one_of

Rule = Literal["smoothed", "filtered", "predicted", "factor", "filtered_factor"]


def checked_rule(engine: Engine, rule: Any, name: str) -> Rule:
    rule = one_of(rule, name, *get_args(Rule))
    if rule.endswith("factor") and engine.spec.latent not in ("factor", "latent_factor"):
        raise ValueError(f"{name}={rule!r} needs a model with a LatentFactor; use 'smoothed' or 'filtered'")
    return rule


def classified(found: Smoothed, rule: str) -> Int[np.ndarray, "*M T"]:
    if rule.endswith("factor"):
        own = rule.replace("factor", "latent_factor")  # as it is called beside a dynamic factor
        return np.asarray(found.paths[own if own in found.paths else rule] >= found.paths["threshold"]).astype(int)
    return np.argmax(getattr(found, rule), -1)
