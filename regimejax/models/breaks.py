"""A regression whose coefficients and variance are drawn afresh at random breaks (Smith)."""

from typing import Any

import numpy as np

from regimejax.models.base import Model, Refinement, setting
from regimejax.models.breaks_engine import BreaksEngine
from regimejax.models.engine import Engine
from regimejax.models.inputs import Data, Dims, flag, whole_number
from regimejax.models.observations.base import MAX_LAGS
from regimejax.models.observations.regression import check_single
from regimejax.numerics.arrays import namespace
from regimejax.parameters.baseline import Baseline, Guess
from regimejax.parameters.constraints import DegreesOfFreedom, Interval, Positive
from regimejax.parameters.declaration import Declaration, Params


def _declare(model: "MarkovBreaks", size: int) -> tuple[Declaration, ...]:
    def joined(first: float, x: Any, lags: Any) -> Any:
        return namespace(x, lags).concatenate([np.full(int(model.intercept), first), x, lags])

    def scales(base: Baseline) -> Any:
        return joined(1.0, base.x_scale, base.lag_scale[:, 0])

    def mean_squares(base: Baseline) -> Any:
        # V_0 is diagonal, so centring a regressor would change the model. Its unit counts the mean in.
        centres = joined(0.0, base.x_mean, base.y_mean + np.zeros(model.lags))
        return scales(base) ** 2 + centres**2

    def coefficients(guess: Guess, _: Params) -> Any:
        return np.concatenate([guess.pooled.intercept[: int(model.intercept)], guess.pooled.slopes[0]])

    def variances(guess: Guess, _: Params) -> Any:
        return 0.2 * np.exp(guess.jitter(1.0, (size,))) / mean_squares(guess.baseline)

    def choice(first: float, *others: float) -> Any:
        return lambda guess, _: (first, *others)[guess.number % (1 + len(others))]

    probability = Interval(0.0, 1.0)
    declarations = [
        Declaration(
            "coef_mean",
            (size,),
            ("regressor",),
            coefficients,
            unit=lambda base: base.noise / scales(base),
            origin=lambda base, _: base.y_mean * (np.arange(size) == 0) * model.intercept,
        ),
        Declaration(
            "coef_variance",
            (size,),
            ("regressor",),
            variances,
            Positive(floor=0.0, knee=0.5, squared=True),
            unit=lambda base: 1 / mean_squares(base),
        ),
        Declaration(
            "sigma",
            (),
            (),
            lambda g, _: 0.7 * g.baseline.noise[0],
            Positive(),
            lambda b: b.noise[0],
            collapses=True,
        ),
        Declaration("df", (), (), choice(5.0, 8.0, 3.5), DegreesOfFreedom(0.0, 0.5)),
        Declaration("p00", (), (), choice(0.95, 0.85, 0.99, 0.9), probability),
        Declaration("p11", (), (), choice(0.2, 0.8, 0.05, 0.5, 0.9), probability),
    ]
    unused = ["df"] * (not model.variance_breaks) + ["coef_mean", "coef_variance"] * (size == 0)
    return tuple(d for d in declarations if d.name not in unused)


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

    k: int | None = setting(25, lambda value: None if value is None else whole_number(value, "k", 1))
    lags: int = setting(0, whole_number, "lags", 0, MAX_LAGS)
    intercept: bool = setting(True, flag, "intercept")
    variance_breaks: bool = setting(True, flag, "variance_breaks")

    def _build(self, dims: Dims) -> Engine:
        check_single(self, dims)
        if dims.z:
            raise ValueError("MarkovBreaks has constant break probabilities and does not use z; pass regressors as x")
        declarations = _declare(self, self.intercept + dims.x + self.lags)
        return BreaksEngine(self.k, self.lags, self.intercept, dims, declarations)

    @property
    def _uses_z(self) -> bool:
        return False

    def _refinement(self, params: Params, data: Data) -> Refinement | None:
        if self.k is None or self.k >= data.end:
            return None
        return Refinement(self._replace(k=2 * self.k), f"k = {2 * self.k}", None)
