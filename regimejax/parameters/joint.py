"""Constraints that bind several entries together: probabilities, GARCH weights and covariance matrices."""

import dataclasses
import functools
from typing import Any

import numpy as np

from regimejax.numerics.arrays import namespace
from regimejax.parameters.constraints import (
    Breaches,
    Constraint,
    Held,
    Marks,
    Mask,
    Positive,
    Values,
    angle_of,
    nearest_quarter,
)

ROW_SUM_TOLERANCE = 1e-3
"""Wide enough for rounded tables and for finite differences in one entry."""


def _break_stick(u: Values) -> tuple[Values, Values]:
    """Pieces of a unit stick along the last axis, each sin^2 u of what is left, and the final remainder."""
    xp = namespace(u)
    taken, kept = xp.sin(u) ** 2, xp.cos(u) ** 2
    left = [xp.ones_like(u[..., 0])]
    for column in range(u.shape[-1]):
        left.append(left[-1] * kept[..., column])
    return taken * xp.stack(left[:-1], -1), left[-1][..., None]


def _stick_angles(pieces: Values, remainder: Values) -> Values:
    xp = namespace(pieces, remainder)
    left = pieces[..., ::-1].cumsum(-1)[..., ::-1] + remainder
    return angle_of(pieces / xp.where(left > 0, left, 1.0))


@functools.lru_cache(maxsize=64)
def _remainders(pattern: bytes, shape: tuple[int, ...]) -> Mask:
    free, size = np.frombuffer(pattern, bool).reshape(shape), shape[-1]
    rank = (np.arange(1.0, size + 1) + (size * np.eye(size) if free.ndim == 2 else 0)) * free
    return free & (rank == rank.max(-1, keepdims=True))


@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """Rows of probabilities. One free entry of each row, the diagonal if possible, takes the remainder."""

    @property
    def plain_within(self) -> float:
        return 1.0

    def remainders(self, free: Mask) -> Mask:
        return _remainders(free.tobytes(), free.shape)

    def forward(self, u: Values, held: Held) -> Values:
        xp = namespace(u, held.fixed)
        pieces, remainder = _break_stick(u)
        shares = xp.where(self.remainders(held.free), remainder, pieces)
        return shares if held.free.all() else shares * xp.maximum(1 - held.fixed.sum(-1, keepdims=True), 0.0)

    def inverse(self, value: Values, held: Held) -> Values:
        last = self.remainders(held.free)
        return _stick_angles(value * (held.free & ~last), (value * last).sum(-1, keepdims=True))

    def nearest_edge(self, u: Values, marks: Marks) -> Values:
        return nearest_quarter(u)

    def breaches(self, value: Values) -> Breaches:
        yield ((value < 0) | (value > 1)).any(), "must hold probabilities between 0 and 1"
        total = namespace(value).nansum(value, -1)
        is_off = ((total > 1 + ROW_SUM_TOLERANCE) | (value.sum(-1) < 1 - ROW_SUM_TOLERANCE)).any()
        rule = "must have rows that sum to one"
        if isinstance(value, np.ndarray) and is_off and value.ndim == 2 and np.allclose(value.sum(0), 1):
            rule += "; its columns do, so transpose it (entry [i, j] is the move from i to j)"
        yield is_off, rule

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return 0.0, 1.0


@dataclasses.dataclass(frozen=True)
class Budget(Constraint):
    """Non-negative weights whose sum in each regime, with those of the `partners`, stays below one."""

    partners: tuple[str, ...] = ()
    cap: float = 1 - 1e-5

    @property
    def plain_within(self) -> float:
        return 2.0

    def room(self, held: Held) -> Values:
        """What each regime has left for the free entries, as a column."""
        xp = namespace(held)
        return xp.maximum(1 - held.spent - _rows(held.fixed).sum(1), 0.0)[:, None] * self.cap

    def forward(self, u: Values, held: Held) -> Values:
        return (_break_stick(_rows(u))[0] * self.room(held)).reshape(u.shape)

    def inverse(self, value: Values, held: Held) -> Values:
        xp = namespace(value, held)
        pieces = _rows(value * held.free)
        slack = xp.maximum(self.room(held) - pieces.sum(1, keepdims=True), 0.0)
        return _stick_angles(pieces, slack).reshape(value.shape)

    def nearest_edge(self, u: Values, marks: Marks) -> Values:
        return nearest_quarter(u)

    def breaches(self, value: Values) -> Breaches:
        yield (value < 0).any(), "cannot be negative"

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return 0.0, 1.0


def _rows(value: Values) -> Values:
    return value.reshape(len(value), -1)


_SCALE = Positive()
_LARGEST_CORRELATION = 1 - 1e-7
_MOST_WRITTEN_OUT = 8  # series, beyond which a product for each column is slow to compile


@dataclasses.dataclass(frozen=True)
class Covariance(Constraint):
    """Positive definite matrices, built from standard deviations and partial correlations.

    With the diagonal pinned at one they are correlation matrices.
    """

    correlation: bool = False

    def forward(self, u: Values, held: Held) -> Values:
        xp = namespace(u, held.fixed)
        size = u.shape[-1]
        eye = np.eye(size, dtype=bool)
        partial = xp.where(np.tri(size, k=-1, dtype=bool), _LARGEST_CORRELATION * xp.sin(u), 0.0)
        kept = xp.sqrt(1 - partial**2)
        if size > _MOST_WRITTEN_OUT:
            factor = (partial + eye) * xp.exp(xp.log(kept) @ np.tri(size, k=-1).T)
        else:
            left = [xp.ones_like(u[..., 0])]
            for column in range(size - 1):
                left.append(left[-1] * kept[..., column])
            factor = (partial + eye) * xp.stack(left, -1)
        variances = xp.where(held.free, _SCALE.forward(u, held) ** 2, held.fixed)
        factor = factor * xp.sqrt(xp.where(eye, variances, 0.0).sum(-1))[..., None]
        return factor @ xp.swapaxes(factor, -1, -2)

    def inverse(self, value: Values, held: Held) -> Values:
        xp = namespace(value)
        eye = np.eye(value.shape[-1], dtype=bool)
        sd = xp.sqrt(xp.diagonal(value, axis1=-2, axis2=-1))[..., None]
        factor = xp.linalg.cholesky(value / sd / xp.swapaxes(sd, -1, -2) + 1e-12 * eye)
        left = xp.sqrt(xp.cumsum(factor[..., ::-1] ** 2, -1)[..., ::-1])
        partial = factor / xp.where(left > 0, left, 1.0) / _LARGEST_CORRELATION
        return xp.where(eye, _SCALE.inverse(sd, held), xp.arcsin(xp.clip(partial, -1.0, 1.0)))

    def nearest_edge(self, u: Values, marks: Marks) -> Values:
        xp = namespace(u)
        return xp.where(marks == 1, 0.0, (xp.floor(u / np.pi) + 0.5) * np.pi)

    def marks(self, free: Mask) -> Marks:
        return np.broadcast_to(np.eye(free.shape[-1], dtype=int), free.shape)

    def breaches(self, value: Values) -> Breaches:
        xp, eye = namespace(value), np.eye(value.shape[-1], dtype=bool)
        diagonal = xp.diagonal(value, axis1=-2, axis2=-1)
        yield (diagonal <= 0).any(), "must have a positive diagonal"
        if self.correlation:
            yield (abs(diagonal - 1) > ROW_SUM_TOLERANCE).any(), "must have ones on its diagonal"
        is_partial = xp.isnan(value).any((-2, -1))
        is_regular = (xp.isnan(value) | eye).all((-2, -1)) | ((value == 0) | eye).all((-2, -1))
        rule = "can have only variances fixed, all its covariances fixed at zero, or every entry fixed"
        yield (is_partial & ~is_regular).any(), rule
        scaled = value / xp.sqrt(diagonal[..., None]) / xp.sqrt(diagonal[..., None, :])
        scaled = xp.where(is_partial[..., None, None], eye, scaled)
        is_wrong = (abs(scaled - scaled.mT) > 1e-2).any() | (xp.linalg.eigvalsh(scaled) <= 0).any()
        yield is_wrong, "must be symmetric and positive definite"

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return (-1.0, 1.0) if self.correlation else (np.where(np.eye(shape[-1]), 0.0, -np.inf), np.inf)


@dataclasses.dataclass(frozen=True)
class Ball(Constraint):
    """Rows whose squares sum to less than one: the correlations of one variable with several independent ones."""

    cap: float = 0.9995

    def radius(self, held: Held) -> Values:
        return self.cap * namespace(held).sqrt(1 - (held.fixed**2).sum(-1, keepdims=True))

    def forward(self, u: Values, held: Held) -> Values:
        xp = namespace(u, held)
        left = [xp.ones_like(u[..., 0])]
        for column in range(u.shape[-1] - 1):
            left.append(left[-1] * xp.cos(u[..., column]))
        return xp.sin(u) * xp.stack(left, -1) * self.radius(held)

    def inverse(self, value: Values, held: Held) -> Values:
        xp = namespace(value, held)
        squares = (value * held.free) ** 2
        slack = xp.maximum(self.radius(held) ** 2 - squares.sum(-1, keepdims=True), 0.0)
        return xp.sign(value) * _stick_angles(squares, slack)

    def nearest_edge(self, u: Values, marks: Marks) -> Values:
        return (namespace(u).floor(u / np.pi) + 0.5) * np.pi

    def breaches(self, value: Values) -> Breaches:
        yield (namespace(value).nansum(value**2, -1) >= 1).any(), "must have rows whose squares sum to less than one"

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return -1.0, 1.0
