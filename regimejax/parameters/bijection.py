"""A smooth one-to-one map from all vectors to the inside of the parameters' range, for optimisers and samplers.

Each entry in turn is placed in the interval that the entries before it leave: by the logistic function if that has two
ends, by the exponential if it has one, and linearly if it has none. The Jacobian is then triangular, and its
determinant is the product of those slopes. One walk over the entries serves the map, its inverse and its Jacobian.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from regimejax.numerics.arrays import largest, namespace
from regimejax.numerics.stationary import shorter_predictors
from regimejax.parameters.constraints import Mask, Values
from regimejax.parameters.declaration import Params
from regimejax.parameters.joint import Ball, Budget, Covariance, Simplex
from regimejax.parameters.parameterization import Constants, Parameterization, Slot, Vector
from regimejax.parameters.ranges import Boxed, Rising
from regimejax.parameters.stable import Stable
from regimejax.parameters.weights import Weight

_ON_END = 1e-15  # of its interval: an entry on an end has no coordinate, and is taken to lie this far inside


class _Walk:
    """One parameter's entries, as they are placed. It is given their coordinates, or else their values."""

    def __init__(self, slot: Slot, constants: Constants, known: Params, given: Values, is_forward: bool) -> None:
        d, zeros = slot.declaration, np.zeros(slot.free.shape)
        self.slot, self.given, self.is_forward = slot, given, is_forward
        self.xp = namespace(given, constants, known)
        self.values = constants.fixed.get(slot.name, zeros) * ~slot.free
        """The entries that are fixed or placed, and zero elsewhere."""
        self.coordinates, self.log_slopes = zeros, zeros
        limits = slot.constraint.limits(d.shape)
        self.low, self.high = (np.clip(end, *limits) + zeros for end in d.bounds or limits)
        self._unit = d.unit_in(constants.data_scale) + zeros
        self._origin = slot.tie(d.origin_in(constants.data_scale, known) + zeros)

    def place(self, chosen: Mask | bool = True, low: Any = -np.inf, high: Any = np.inf) -> None:
        """Place the chosen entries between these ends, and within their own."""
        xp, shared, active = self.xp, self.slot.declaration.shared, chosen & self.slot.has_coordinate
        low, high = xp.where(low > self.low, low, self.low), xp.where(high < self.high, high, self.high)
        if np.any(shared):
            low, high = xp.where(shared, largest(low), low), xp.where(shared, -largest(-high), high)
        has_low, has_high = active & (low > -np.inf), active & (high < np.inf)
        low, high, has_both = xp.where(has_low, low, 0.0), xp.where(has_high, high, 0.0), has_low & has_high
        width, has_one = xp.where(has_both, high - low, self._unit), has_low ^ has_high
        if self.is_forward:
            u = xp.where(active, self.given, 0.0)
            rise = xp.exp(xp.where(has_one, xp.where(has_low, u, -u), 0.0))
            inside = xp.where(has_low, low + width * rise, high - width * rise)
            inside = xp.where(has_both, low + width * xp.exp(-xp.logaddexp(0.0, -u)), inside)
            value = xp.where(has_low | has_high, inside, self._origin + width * u)
        else:
            value = self.given
            above, below = (
                xp.where(has, gap / width, 1.0) for has, gap in ((has_low, value - low), (has_high, high - value))
            )
            logit = xp.log(xp.where(above > 0, above, _ON_END)) - xp.log(xp.where(below > 0, below, _ON_END))
            u = xp.where(has_low | has_high, logit, (value - self._origin) / width)
        bend = xp.where(has_both, -xp.logaddexp(0.0, u) - xp.logaddexp(0.0, -u), has_one * xp.where(has_low, u, -u))
        self.values, self.coordinates = xp.where(active, value, self.values), xp.where(active, u, self.coordinates)
        self.log_slopes = xp.where(active, xp.log(width) + bend, self.log_slopes)


def _share_out(walk: _Walk, total: Any, rows: tuple[int, ...], is_exact: bool) -> None:
    """Each entry of a row leaves the later ones enough for their lower ends, and of an exact sum not too much."""
    shape, slot = walk.slot.free.shape, walk.slot
    waiting, low, high = (each.reshape(rows) for each in (slot.free, walk.low, walk.high))
    for column in np.eye(waiting.shape[-1], dtype=bool):
        chosen = column & slot.has_coordinate.reshape(rows)
        waiting = waiting & ~chosen
        left = total - walk.values.reshape(rows).sum(-1, keepdims=True) + np.zeros(waiting.shape)
        least, most = ((left - (ends * waiting).sum(-1, keepdims=True)).reshape(shape) for ends in (high, low))
        walk.place(chosen.reshape(shape), least if is_exact else -np.inf, most)
    if is_exact:
        walk.values = walk.xp.where(waiting, walk.xp.maximum(1 - walk.values.sum(-1, keepdims=True), 0.0), walk.values)


def _rising(walk: _Walk) -> None:
    xp, free = walk.xp, walk.slot.free
    highs = xp.where(free, walk.high, walk.values)
    for k in range(len(free)):
        row = (np.indices(free.shape)[0] == k) & free
        walk.place(row, walk.values[k - 1] if k else 0.0, -largest(-highs[k:]))


def _in_ball(walk: _Walk) -> None:
    for column in np.eye(walk.slot.free.shape[-1], dtype=bool):
        radius = walk.xp.sqrt(1 - (walk.values**2).sum(-1, keepdims=True))
        walk.place(column, -radius, radius)


def _covariance(walk: _Walk) -> None:
    """The variances come first. Cholesky's recursion then gives each covariance's range, a column at a time."""
    xp, size = walk.xp, walk.slot.free.shape[-1]
    eye, lower = np.eye(size, dtype=bool), np.tri(size, k=-1, dtype=bool)
    walk.place(eye)
    left, explained = xp.diagonal(walk.values, axis1=-2, axis2=-1), np.zeros((size, size))
    for j in range(size - 1):
        pivot = xp.sqrt(left[..., j, None])
        radius = (pivot * xp.sqrt(left))[..., None]
        walk.place(lower & eye[j], explained - radius, explained + radius)
        column = lower[:, j] * (walk.values - explained)[..., j] / pivot
        left, explained = left - column**2, explained + column[..., None] * column[..., None, :]
    walk.values = xp.where(lower.T, xp.swapaxes(walk.values, -1, -2), walk.values)


def _stationary(walk: _Walk) -> None:
    """Through the partial autocorrelations r_k, whose Jacobian is the product of (1 - r_k)^[k/2] (1 + r_k)^[(k-1)/2].

    A row of several lags with a fixed or bounded entry has no such map, and is left to be any numbers.
    """
    xp, order = walk.xp, walk.slot.free.shape[-1]
    is_open = walk.slot.free & np.isinf(walk.low) & np.isinf(walk.high)
    whole = is_open.all(-1, keepdims=True) | (order == 1)
    if not walk.is_forward:
        predictors = shorter_predictors(xp.where(whole, walk.given, 0.0))[0]
        walk.given = xp.where(whole, xp.stack([predictors[k + 1][..., k] for k in range(order)], -1), walk.given)
    walk.place(True, np.where(whole, -1.0, -np.inf), np.where(whole, 1.0, np.inf))
    partials, lags = xp.where(whole, walk.values, 0.0), np.arange(1, order + 1)
    ar = partials[..., :1]
    for k in range(1, order):
        ar = xp.concatenate([ar - partials[..., k, None] * ar[..., ::-1], partials[..., k, None]], -1)
    walk.values = xp.where(whole, ar, walk.values)
    falls, rises = xp.log1p(-partials * (lags > 1)), xp.log1p(partials * (lags > 2))
    walk.log_slopes = walk.log_slopes + lags // 2 * falls + (lags - 1) // 2 * rises


def _walked(slot: Slot, constants: Constants, known: Params, given: Values, is_forward: bool) -> _Walk:
    walk, shape = _Walk(slot, constants, known, given, is_forward), slot.free.shape
    match slot.constraint.inner if isinstance(slot.constraint, Boxed) else slot.constraint:
        case Simplex():
            _share_out(walk, 1.0, shape, is_exact=True)
        case Budget() as budget:
            spent = slot.spent(budget, constants, known)
            _share_out(walk, 1 - walk.xp.reshape(spent, (-1, 1)), (shape[0], -1), is_exact=False)
        case Weight() as weight:
            ends = slot.ends_of_weight(weight, constants, known)
            walk.place(True, *(end.reshape(-1, *[1] * (len(shape) - 1)) for end in ends))
        case Rising(shared=False):
            _rising(walk)
        case Ball():
            _in_ball(walk)
        case Covariance():
            _covariance(walk)
        case Stable():
            _stationary(walk)
        case _:
            walk.place()
    return walk


def _in_order(parameterization: Parameterization, pieces: Params) -> list:
    return [pieces[d.name] for d in parameterization.declarations]


def positions(parameterization: Parameterization) -> list[int]:
    """For each coordinate, the place among all entries of the one that it sets. They follow the declarations."""
    places = parameterization.unflatten(np.arange(len(parameterization.free)))
    own = {slot.name: places[slot.name].ravel()[slot.owners] for slot in parameterization.slots}
    return np.concatenate(_in_order(parameterization, own)).tolist()


class Constrained(NamedTuple):
    params: Params
    log_jacobian: Float[Any, ""]


@np.errstate(all="ignore")  # in the branches that are not taken
def constrain(parameterization: Parameterization, constants: Constants, vector: Vector) -> Constrained:
    counts = {slot.name: len(slot.owners) for slot in parameterization.slots}
    ends = np.cumsum(_in_order(parameterization, counts)).tolist()
    own = {
        d.name: vector[end - counts[d.name] : end] for d, end in zip(parameterization.declarations, ends, strict=True)
    }
    known, total = Params(), 0.0
    for slot in parameterization.slots:
        walk = _walked(slot, constants, known, slot.spread(own[slot.name]), True)
        is_owner: Bool[np.ndarray, "..."] = slot.groups == np.arange(slot.free.size).reshape(slot.free.shape)
        known[slot.name], total = walk.values, total + (walk.log_slopes * is_owner).sum()
    return Constrained({d.name: known[d.name] for d in parameterization.declarations}, total)


@np.errstate(all="ignore")
def unconstrain(parameterization: Parameterization, constants: Constants, params: Params) -> Vector:
    """For valid parameters. Entries that are fixed are not read, and those that are shared are averaged."""
    known, pieces = Params(), Params()
    for slot in parameterization.slots:
        value = slot.with_fixed(slot.tie(params[slot.name]), constants)
        pieces[slot.name] = _walked(slot, constants, known, value, False).coordinates.reshape(-1)[slot.owners]
        known[slot.name] = value
    return namespace(pieces).concatenate(_in_order(parameterization, pieces))
