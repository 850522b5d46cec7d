"""Constraints that place each entry in a range, whose ends may be a user's bounds or the entries placed before it.

As in `constraints.py`, each map folds at each end.
"""

import dataclasses
from typing import Any

import numpy as np

from regimejax.numerics.arrays import largest, namespace
from regimejax.parameters.constraints import (
    OPEN,
    Breaches,
    Constraint,
    Held,
    Marks,
    Mask,
    Reach,
    Values,
    angle_of,
    nearest_quarter,
)
from regimejax.parameters.joint import Budget, Simplex

NEITHER, BELOW, ABOVE, BOTH = range(4)
"""The sides on which a range ends."""

_ROUNDING = 0.5  # how far from a lone end its fold is felt


def _place(u: Values, low: Any, high: Any, sides: Marks, knee: float) -> Values:
    """The value at a coordinate. It moves on the scale of asinh, so that even a very wide range is well scaled."""
    xp = namespace(u, low, high)
    a, b = xp.arcsinh(low / knee), xp.arcsinh(high / knee)
    rise = xp.sqrt(u**2 + _ROUNDING**2) - _ROUNDING
    one_sided = xp.where(sides == BELOW, a + rise, xp.where(sides == ABOVE, b - rise, u))
    return xp.maximum(knee * xp.sinh(xp.where(sides == BOTH, a + (b - a) * xp.sin(u) ** 2, one_sided)), low)


def _coordinate(value: Values, low: Any, high: Any, sides: Marks, knee: float) -> Values:
    xp = namespace(value, low, high)
    a, v, b = (xp.arcsinh(each / knee) for each in (low, xp.clip(value, low, high), high))
    rise = xp.maximum(xp.where(sides == BELOW, v - a, b - v), 0.0)
    one_sided = xp.where(sides == NEITHER, v, xp.sqrt(rise * (rise + 2 * _ROUNDING)))
    return xp.where(sides == BOTH, angle_of((v - a) / xp.where(b > a, b - a, 1.0)), one_sided)


def _nearest_end(u: Values, sides: Marks) -> Values:
    xp = namespace(u)
    return xp.where(sides == BOTH, nearest_quarter(u), xp.where(sides == NEITHER, np.inf, xp.zeros_like(u)))


@dataclasses.dataclass(frozen=True, eq=False)
class Boxed(Constraint):
    """A constraint on single entries, narrowed by a user's bounds."""

    inner: Constraint
    within: Reach
    has_low: Mask
    has_high: Mask

    def marks(self, free: Mask) -> Marks:
        return BELOW * (self.has_low | (self.within.low > -OPEN)) + ABOVE * (self.has_high | (self.within.high < OPEN))

    def _range(self, held: Held) -> tuple[Values, Values, Marks, float]:
        xp = namespace(held)
        low, high = (xp.clip(end, held.low, held.high) for end in (self.within.low, self.within.high))
        return low, high, self.marks(held.free), self.within.knee

    def forward(self, u: Values, held: Held) -> Values:
        return _place(u, *self._range(held))

    def inverse(self, value: Values, held: Held) -> Values:
        return _coordinate(value, *self._range(held))

    def nearest_edge(self, u: Values, marks: Marks) -> Values:
        return _nearest_end(u, marks)

    def breaches(self, value: Values) -> Breaches:
        return self.inner.breaches(value)

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return self.inner.limits(shape)

    def reach(self) -> Reach:
        return self.within


@dataclasses.dataclass(frozen=True, eq=False)
class Rising(Constraint):
    """Entries that are not negative and, unless the regimes share them, no smaller than those of the regime before."""

    shared: bool = False
    has_high: Mask | bool = False

    @property
    def is_regular_at_limits(self) -> bool:
        return True

    def marks(self, free: Mask) -> Marks:
        capped = ~free | self.has_high
        return BELOW + ABOVE * np.logical_or.accumulate(capped[::-1])[::-1]

    def _walk(self, given: Values, held: Held, forward: bool) -> Values:
        """Regime by regime, the values at the given coordinates, or the coordinates of the given values."""
        xp, sides = namespace(given, held), self.marks(held.free)
        lows, highs = (xp.where(held.free, end, held.fixed) for end in (held.low, held.high))
        last, found = 0.0, []
        for k, each in enumerate(given):
            low = xp.maximum(lows[k], 0.0 if self.shared else last)
            ends = (low, xp.maximum(-largest(-highs[k:]), low), sides[k], 1.0)
            found.append(_place(each, *ends) if forward else _coordinate(each, *ends))
            last = found[-1] if forward else xp.clip(each, *ends[:2])
        return xp.stack(found)

    def forward(self, u: Values, held: Held) -> Values:
        return self._walk(u, held, True)

    def inverse(self, value: Values, held: Held) -> Values:
        return self._walk(value, held, False)

    def nearest_edge(self, u: Values, marks: Marks) -> Values:
        return _nearest_end(u, marks)

    def breaches(self, value: Values) -> Breaches:
        yield (value < 0).any(), "cannot be negative"
        for k in range(1, len(value)):
            yield (value[k] < value[:k] * (1 - 1e-12)).any(), "cannot fall from one regime to the next"

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return 0.0, np.inf


def _share_out(given: Values, held: Held, placed: Mask, total: Values, spare: float, forward: bool) -> Values:
    """Share a total among each row's free entries, of which those not `placed` take the rest, and `spare` may be left.

    Each entry in turn must leave those after it no less than their lower bounds and no more than their upper ones.
    """
    xp = namespace(given, held, total)
    low, high = (xp.clip(end + 0 * held.fixed, 0.0, 1.0).reshape(given.shape) for end in (held.low, held.high))
    waiting, found = held.free.reshape(given.shape).copy(), []
    for k in range(given.shape[-1]):
        waiting[..., k] &= ~placed[..., k]
        least = xp.maximum(low[..., k], total - spare - (high * waiting).sum(-1))
        width = xp.maximum(xp.minimum(high[..., k], total - (low * waiting).sum(-1)) - least, 0.0)
        u = given[..., k] if forward else angle_of((given[..., k] - least) / xp.where(width > 0, width, 1.0))
        value = (least + width * xp.sin(u) ** 2) * placed[..., k]
        found.append(value if forward else u)
        total = total - value
    return xp.stack(found, -1)


@dataclasses.dataclass(frozen=True)
class BoxedSimplex(Simplex):
    """Rows of probabilities within a user's bounds."""

    def _walk(self, given: Values, held: Held, forward: bool) -> Values:
        return _share_out(given, held, held.free & ~self.remainders(held.free), 1 - held.fixed.sum(-1), 0.0, forward)

    def forward(self, u: Values, held: Held) -> Values:
        xp, placed = namespace(u, held), self._walk(u, held, True)
        rest = xp.maximum(1 - (placed + held.fixed).sum(-1, keepdims=True), 0.0)
        return xp.where(self.remainders(held.free), rest, placed)

    def inverse(self, value: Values, held: Held) -> Values:
        return self._walk(value, held, False)


@dataclasses.dataclass(frozen=True)
class BoxedBudget(Budget):
    """Weights within a user's bounds."""

    def _walk(self, given: Values, held: Held, forward: bool) -> Values:
        rows, placed = given.reshape(len(given), -1), held.free.reshape(len(given), -1)
        return _share_out(rows, held, placed, self.room(held)[:, 0], 1.0, forward).reshape(given.shape)

    def forward(self, u: Values, held: Held) -> Values:
        return self._walk(u, held, True)

    def inverse(self, value: Values, held: Held) -> Values:
        return self._walk(value, held, False)
