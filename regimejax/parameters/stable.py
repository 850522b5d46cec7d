"""The coefficients of stationary autoregressions."""

import dataclasses
import math

import numpy as np

from regimejax.numerics.arrays import namespace
from regimejax.numerics.stationary import is_stationary, shorter_predictors
from regimejax.parameters.constraints import Breaches, Held, Marks, Mask, Real, Values


@dataclasses.dataclass(frozen=True)
class Stable(Real):
    """Rows of coefficients of stationary autoregressions.

    A search is not kept to those by its map, so that single entries can be fixed. The likelihood is NaN elsewhere.
    """

    def breaches(self, value: Values) -> Breaches:
        is_explosive = ~(is_stationary(value) | namespace(value).isnan(value).any(-1))
        yield is_explosive.any(), "has a unit or explosive root, so there is no stationary start; it must be stationary"


@dataclasses.dataclass(frozen=True)
class Partials(Stable):
    """One such row, searched through its partial autocorrelations unless an entry is fixed.

    Where the likelihood stays finite up to a unit root, a search would stall against the NaN beyond. This map folds.
    """

    largest: float = 0.9999

    def forward(self, u: Values, held: Held) -> Values:
        if not held.free.all():
            return u
        xp, ar = namespace(u), u[:0]
        for partial in self.largest * xp.sin(u):
            ar = xp.append(ar - partial * ar[::-1], partial)
        return ar

    def inverse(self, value: Values, held: Held) -> Values:
        if not held.free.all():
            return value
        xp = namespace(value)
        partials = xp.nan_to_num(xp.diagonal(shorter_predictors(value)[0][1:]))
        return xp.arcsin(xp.clip(partials / self.largest, -1.0, 1.0))

    def marks(self, free: Mask) -> Marks:
        return np.full(free.shape, int(free.all()))

    def nearest_edge(self, u: Values, marks: Marks) -> Values:
        xp = namespace(u)
        return xp.where(marks > 0, (xp.floor(u / math.pi) + 0.5) * math.pi, np.inf)
