"""A regression whose coefficients and variance are drawn afresh at random breaks (Smith)."""

import dataclasses
from typing import Any

import numpy as np

from regimejax.engines.base import Engine
from regimejax.engines.breaks import BreaksEngine
from regimejax.models.base import Blueprint, Model, Refinement, blueprint_of
from regimejax.models.settings import INTERCEPT, lags_setting
from regimejax.numerics.arrays import namespace
from regimejax.parameters.constraints import Constraint, DegreesOfFreedom, Interval, Positive
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import flag, whole_number
from regimejax.parts.data import Data, Dims, check_single
from regimejax.parts.limits import MAX_HORIZON
from regimejax.parts.structure import replace, setting

_K = Flag("the age at which breaks are merged; 0 never merges", convert=lambda k: k or None, metavar="K")


def _as_k(value: Any) -> int | None:
    return None if value is None else whole_number(value, "k", 1, MAX_HORIZON)


def _stepping(name: str, starts: tuple[float, ...], constraint: Constraint) -> Declaration:
    """A number whose starts step through a list."""
    return Declaration(name, (), (), lambda g, _: starts[g.number % len(starts)], constraint, presets=len(starts))


def _declare(model: "MarkovBreaks", size: int) -> tuple[Declaration, ...]:
    def joined(first: float, x: Any, lags: Any) -> Any:
        return namespace(x, lags).concatenate([np.full(int(model.intercept), first), x, lags])

    def scales(data_scale: DataScale) -> Any:
        return joined(1.0, data_scale.x_scale, data_scale.lag_scale[:, 0])

    def mean_squares(data_scale: DataScale) -> Any:
        # V_0 is diagonal, so centring a regressor would change the model. Its unit counts the mean in.
        centres = joined(0.0, data_scale.x_mean, data_scale.y_mean + np.zeros(model.lags))
        return scales(data_scale) ** 2 + centres**2

    def coefficients(guess: Guess, _: Params) -> Any:
        return np.concatenate([guess.pooled.intercept[: int(model.intercept)], guess.pooled.slopes[0]])

    def variances(guess: Guess, _: Params) -> Any:
        return 0.2 * np.exp(guess.jitter(1.0, (size,))) / mean_squares(guess.data_scale)

    declarations = []
    if size:
        mean = Declaration(
            "coef_mean",
            (size,),
            ("regressor",),
            coefficients,
            unit=lambda data_scale: data_scale.noise / scales(data_scale),
            origin=lambda data_scale, _: data_scale.y_mean * (np.arange(size) == 0) * model.intercept,
        )
        spread = Positive(floor=0.0, knee=0.5, squared=True)
        variance = Declaration(
            "coef_variance", (size,), ("regressor",), variances, spread, lambda b: 1 / mean_squares(b)
        )
        declarations += [mean, variance]
    declarations.append(
        Declaration(
            "sigma", (), (), lambda g, _: 0.7 * g.data_scale.noise[0], Positive(), lambda b: b.noise[0], collapses=True
        )
    )
    if model.variance_breaks:
        declarations.append(_stepping("df", (5.0, 8.0, 3.5), DegreesOfFreedom(0.0, 0.5)))
    probability = Interval(0.0, 1.0)
    declarations.append(_stepping("p00", (0.95, 0.85, 0.99, 0.9), probability))
    declarations.append(_stepping("p11", (0.2, 0.8, 0.05, 0.5, 0.9), probability))
    return tuple(declarations)


@offered("breaks")
class MarkovBreaks(Model):
    """y_t = coef_t . (1, x_t, lags of y) + sqrt(variance_t) e_t, where both are drawn afresh at each break.

    After a break, 1 / variance is gamma with mean 1 / sigma^2 and `df` degrees of freedom, and the coefficients
    are N(coef_mean, variance x diag(coef_variance)). Fix an entry of `coef_variance` at zero to hold that
    coefficient constant. Regime 1 is a break, and regime 0 is none; `p00` and `p11` are the chances that each
    repeats. Row 0 is a break.

    Args:
        k: Breaks more than k periods old are merged into one hypothesis. None keeps them all, at O(T^2) cost.
        lags: How many lags of y are regressors.
        intercept: Whether there is an intercept.
        variance_breaks: If False, the variance is always sigma^2 and there is no `df`.
    """

    k: int | None = setting(25, _as_k, flag=_K, show=repr)
    lags: int = lags_setting(0)
    intercept: bool = setting(True, flag, "intercept", flag=INTERCEPT)
    variance_breaks: bool = setting(True, flag, "variance_breaks", flag=Flag("a constant variance"))


@dataclasses.dataclass
class _Blueprint(Blueprint):
    model: MarkovBreaks

    def build(self, dims: Dims) -> Engine:
        model = self.model
        check_single(model, dims)
        if dims.z:
            raise ValueError("MarkovBreaks has constant break probabilities and does not use z; pass regressors as x")
        declarations = _declare(model, model.intercept + dims.x + model.lags)
        return BreaksEngine(model.k, model.lags, model.intercept, dims, declarations)

    @property
    def uses_z(self) -> bool:
        return False

    def refinement(self, params: Params, data: Data) -> Refinement | None:
        k = self.model.k
        if k is None or k >= data.end:
            return None
        return Refinement(replace(self.model, k=2 * k), f"k = {2 * k}", None)


blueprint_of.register(MarkovBreaks, _Blueprint)
