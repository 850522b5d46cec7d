"""How hard to search a likelihood, decided from what its engine says of itself."""

import math

import numpy as np

from regimejax.engines.base import Engine

_FEWEST_STARTS = 4
_WORK_PER_ROUND = 1.5e6  # about a quarter of a second


def same_optimum(engine: Engine) -> float:
    """How far apart the log-likelihoods of two searches may be at one optimum. A rough top has many."""
    return 0.03 if engine.spec.is_rough else 1e-3


def first_round(engine: Engine, length: int) -> int:
    """How many starts a fit tries at first.

    With more regimes the best optimum may draw only a few percent of the starts, so cheap models get many.
    """
    regimes, edges = engine.regimes, engine.spec.edges
    if edges is None:
        presets = max(d.presets for d in engine.declarations)
        return max(_FEWEST_STARTS, presets + presets % 2)  # an even number keeps two threads busy
    endogenous = engine.spec.endogenous
    dynamic = engine.spec.dynamic or engine.spec.regime_lags > 0 or engine.spec.outlier is not None
    if regimes == 1:
        return _FEWEST_STARTS if dynamic else 1
    if regimes == 2 and engine.dims == (1, 0, 0) and not (dynamic or endogenous):
        return _FEWEST_STARTS
    size = sum(math.prod(d.shape) for d in engine.declarations)
    work = length * edges * (1 + size / 10) * engine.dims.y * (10 if endogenous or engine.spec.recursive else 1)
    return int(np.clip(_WORK_PER_ROUND / work, min(_FEWEST_STARTS * regimes, 24), 128 if regimes > 2 else 24))
