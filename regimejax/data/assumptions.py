"""What models assume of the data, and a likelihood cannot check by itself."""

import math

import numpy as np
from jaxtyping import Bool

from regimejax._warnings import Diagnostic
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine
from regimejax.numerics import serial

_WANDERING = 0.975
_WANDERING_RETURNS = 0.9  # a model of the variance is for returns, which have next to no autocorrelation
_FAR_BETTER = 10.0  # in log-likelihood, which under a true model has a chance of about exp(-10)


def wandering(engine: Engine, sample: Sample, scored: Bool[np.ndarray, " T"], loglikelihood: float) -> list[Diagnostic]:
    """A warning if a series is a level, and its last value predicts it far better than the model does."""
    if engine.spec.whole_numbers:
        return []
    y, position = np.where(scored, sample.data.y.T, np.nan), sample.data.position
    least = _WANDERING_RETURNS if engine.spec.recursive else _WANDERING
    names = [name for name, own in zip(sample.y_names, y, strict=True) if serial.persistence(own, position) > least]
    if not names:
        return []
    walk = 0.0
    for own in y[~np.isnan(y).all(1)]:
        changes = own - serial.earlier(own, 1, position)
        variance = np.nanvar(own) if np.isnan(changes).all() else min(np.nanmean(changes**2), np.nanvar(own))
        walk -= 0.5 * (~np.isnan(own)).sum() * math.log(2 * math.pi * math.e * max(variance, 1e-300))
    if not walk > loglikelihood + _FAR_BETTER:
        return []
    text = (
        f"{names[0]!r} wanders like a price or another level, and a random walk predicts it better than this model, "
        f"by {walk - loglikelihood:,.0f} in log-likelihood; model its returns, growth or differences, or add lags"
    )
    return [Diagnostic("unit_root", text)]


def short_for_lookahead(engine: Engine, sample: Sample) -> list[Diagnostic]:
    """Each sequence adds its own bias to the score, so the bias outgrows the standard errors as they multiply."""
    count, rows = len(sample.data.spans()), int((~np.isnan(sample.data.y)).any(1).sum())
    if not engine.spec.lookahead or count == 1 or rows / count > max(engine.spec.lookahead, 10 * count):
        return []
    text = (
        f"each of these {count} sequences of about {rows / count:.0f} rows starts its variance from its own later "
        "residuals, and that look ahead biases the recursion's weights; use start='unconditional'"
    )
    return [Diagnostic("lookahead", text)]
