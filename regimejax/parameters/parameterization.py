"""The map between a model's parameters and the vector of free coordinates."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from regimejax.numerics.arrays import largest, namespace
from regimejax.parameters.bounds import Bounds, with_bounds
from regimejax.parameters.constraints import OPEN, Held, Positive, Real
from regimejax.parameters.declaration import Declaration, Ends, Params
from regimejax.parameters.fixed import fixed_pattern
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parameters.joint import Budget, Covariance, Simplex
from regimejax.parameters.penalty import Penalty
from regimejax.parameters.weights import LARGEST, Weight, as_column
from regimejax.runtime.identity import Static

Vector = Float[Any, " n"]

_INWARD = 0.03
_VANISHED = 1e-3
_PLAIN = (Real, Positive, Simplex)
_LARGEST_SELECTOR = 4096


class Constants(NamedTuple):
    """The numbers behind a parameterization. They are arguments of compiled code, so new values compile nothing."""

    data_scale: DataScale
    fixed: Params
    """For each parameter with fixed entries, their values, and zero elsewhere."""


class Range(NamedTuple):
    """What is known of a parameter that is yet to be placed, for the sake of those that share a constraint with it."""

    free: Bool[np.ndarray, "*shape"]
    low: Float[np.ndarray, "*shape"]
    high: Float[np.ndarray, "*shape"]

    @classmethod
    def of(cls, declaration: Declaration, free: Bool[np.ndarray, "*shape"]) -> "Range":
        limits = declaration.constraint.limits(declaration.shape)
        low, high = (np.clip(end, *limits) + np.zeros(free.shape) for end in declaration.bounds or limits)
        return cls(free, np.maximum(low, -LARGEST), np.minimum(high, LARGEST))

    def ends(self, fixed: Any) -> tuple[Any, Any]:
        if fixed is None:
            return self.low, self.high
        return namespace(fixed).where(self.free, self.low, fixed), namespace(fixed).where(self.free, self.high, fixed)


class Slot:
    """Where one parameter's entries sit in the vector."""

    def __init__(
        self, declaration: Declaration, free: Bool[np.ndarray, "*shape"], offset: int, ranges: Mapping[str, Range]
    ) -> None:
        self.declaration, self.free, self._ranges = declaration, free, ranges
        self.name, self.constraint = declaration.name, declaration.constraint
        structural = free.all() if declaration.pinned is None else (free == np.isnan(declaration.pinned)).all()
        self.unrestricted = structural and declaration.bounds is None
        """Whether nothing is fixed or bounded beyond what the structure says."""
        self._zeros, self._tied, self._all_free = (
            np.zeros(free.shape),
            bool(np.any(declaration.shared)),
            bool(free.all()),
        )
        self.is_plain = self._all_free and self.unrestricted and not self._tied and type(self.constraint) in _PLAIN
        """Whether its coordinates reach every value of its own that is clear of the folds, whatever the others'."""
        self.has_coordinate = free
        if isinstance(self.constraint, Simplex):
            self.has_coordinate = free & ~self.constraint.remainders(free)
        elif isinstance(self.constraint, Covariance):
            self.has_coordinate = free & np.tri(free.shape[-1], dtype=bool)
        self.groups = np.arange(free.size).reshape(free.shape)
        if free.ndim:
            self.groups = np.where(declaration.shared, self.groups[:1], self.groups)
        self.owners = np.unique(self.groups[self.has_coordinate])
        """The flat index of the first entry that uses each coordinate."""
        self.index = np.where(self.has_coordinate, np.searchsorted(self.owners, self.groups), len(self.owners))
        self._marks = self.constraint.marks(free).ravel()[self.owners]
        self.span = slice(offset, offset + len(self.owners))

    def spread(self, own: Vector) -> Any:
        """This slot's coordinates in the parameter's shape, with zeros for entries that have none."""
        xp, count = namespace(own), len(self.owners)
        if count == self.free.size:
            return own.reshape(self.free.shape)
        if xp is not np and count * self.free.size <= _LARGEST_SELECTOR:
            # The derivative of a gather is a scatter, which keeps XLA from fusing the optimiser's loop.
            return xp.where(self.index[..., None] == np.arange(count), own, 0.0).sum(-1)
        return xp.concatenate([own, np.zeros(1)])[self.index]

    def tie(self, value: Any) -> Any:
        """Replace tied entries by their mean."""
        if not self._tied:
            return value
        return namespace(value).where(self.declaration.shared, value.mean(0), value)

    def nearest_edge(self, own: Float[Any, "*B own"]) -> Float[Any, "*B own"]:
        return self.constraint.nearest_edge(own, self._marks)

    def at_floor(self, own: Vector) -> Bool[Any, " own"]:
        """Which coordinates are on a fold that no user has put there."""
        edge, bounds = self.nearest_edge(own), self.declaration.bounds
        near = abs(own - edge) < 0.01
        if bounds is None:
            return near
        return near & np.isinf(bounds.low).ravel()[self.owners] & (abs(namespace(own).sin(own)) < 0.5)

    def _ends_of(self, name: str, constants: Constants, known: Params) -> tuple[Any, Any]:
        """The least and the most that another parameter can still be."""
        return (known[name], known[name]) if name in known else self._ranges[name].ends(constants.fixed.get(name))

    def spent(self, budget: Budget, constants: Constants, known: Params) -> Any:
        """The least of each regime's budget that the other parameters can still take."""
        least = (self._ends_of(partner, constants, known)[0] for partner in budget.partners)
        return sum((each.reshape(len(each), -1).sum(1) for each in least), 0.0)

    def ends_of_weight(self, weight: Weight, constants: Constants, known: Params) -> tuple[Any, Any]:
        """In each regime, given what the other weights can still be."""
        others = {name: self._ends_of(name, constants, known) for name in weight.partners}
        lows, highs = ({name: as_column(ends[side]) for name, ends in others.items()} for side in (0, 1))
        return weight.rule.ends(self.name, lows, highs, known)

    def _range_of_weight(self, weight: Weight, constants: Constants, known: Params) -> tuple[Any, Any]:
        low, high = weight.rule.searched(*self.ends_of_weight(weight, constants, known))
        xp, own, count = namespace(low, high), self._ranges[self.name], len(self.free)
        low, high = xp.maximum(low, own.low.reshape(count, -1)), xp.minimum(high, own.high.reshape(count, -1))
        if self._tied:
            low, high = largest(low) + 0 * low, 0 * high - largest(-high)
        return low.reshape(self.free.shape), xp.maximum(high, low).reshape(self.free.shape)

    def held(self, constants: Constants, known: Params) -> Held:
        if self.is_plain:
            return Held(self.free, self._zeros, 0.0)
        d, fixed = self.declaration, self._zeros
        if self.name in constants.fixed:
            fixed = constants.fixed[self.name] / d.unit_in(constants.data_scale)
        spent: Any = 0.0
        if isinstance(self.constraint, Weight):
            return Held(self.free, fixed, spent, *self._range_of_weight(self.constraint, constants, known))
        if isinstance(self.constraint, Budget):
            spent = self.spent(self.constraint, constants, known)
            spent = largest(spent) if self._tied and self.constraint.partners else spent
        if d.bounds is None:
            return Held(self.free, fixed, spent)
        origin, unit = self.tie(d.origin_in(constants.data_scale, known) + self._zeros), d.unit_in(constants.data_scale)
        low, high = ((np.where(np.isinf(end), 0.0, end) - origin) / unit for end in d.bounds)
        xp = namespace(low)
        low, high = xp.where(np.isinf(d.bounds.low), -OPEN, low), xp.where(np.isinf(d.bounds.high), OPEN, high)
        return Held(self.free, fixed, spent, low, high)

    def with_fixed(self, value: Any, constants: Constants) -> Any:
        if self._all_free:
            return value
        return namespace(value, constants).where(self.free, value, constants.fixed[self.name])

    def natural(self, own: Vector, constants: Constants, known: Params) -> Any:
        value = self.constraint.forward(self.spread(own), self.held(constants, known))
        if self.declaration.unit is not None:
            value = value * self.declaration.unit(constants.data_scale)
        if self.declaration.origin is not None:
            value = value + self.tie(self.declaration.origin(constants.data_scale, known) + self._zeros)
        if self.declaration.bounds is not None:  # against rounding
            value = namespace(value).clip(value, *self.declaration.bounds)
        return self.with_fixed(value, constants)

    def coordinates(self, value: Any, constants: Constants, known: Params) -> Vector:
        d, value = self.declaration, self.with_fixed(value + self._zeros, constants)
        value = self.tie(value if d.origin is None else value - d.origin(constants.data_scale, known))
        u = self.constraint.inverse(
            value if d.unit is None else value / d.unit(constants.data_scale), self.held(constants, known)
        )
        return u.reshape(-1)[self.owners]


class Parameterization(Static):
    """Slots for some declarations and a pattern of fixed entries, with any penalty. See `parameterization_of`."""

    def __init__(
        self,
        declarations: tuple[Declaration, ...],
        free: Mapping[str, Bool[np.ndarray, "..."]],
        penalty: Penalty | None,
    ) -> None:
        self.declarations, self.penalty = declarations, penalty
        self.slots: list[Slot] = []
        self.size = 0
        self.bounds: Bounds = {d.name: d.bounds for d in declarations if d.bounds is not None}
        ranges = {d.name: Range.of(d, free[d.name]) for d in declarations if isinstance(d.constraint, Budget | Weight)}
        needed = {name for d in declarations if isinstance(d.constraint, Weight) for name in d.constraint.rule.needs}
        for declaration in sorted(declarations, key=lambda d: (d.name not in needed, d.origin is not None)):
            self.slots.append(Slot(declaration, free[declaration.name], self.size, ranges))
            self.size = self.slots[-1].span.stop
        self.tied = {d.name for d in declarations if np.any(d.shared)}
        self.free = self.flatten({slot.name: slot.free for slot in self.slots})
        self.is_weight = self.flatten({d.name: np.full(d.shape, d.network is not None) for d in declarations})
        """Which entries belong to networks."""
        self.identity = (self.free.tobytes(), _as_bytes(self.bounds), penalty and penalty.identity)
        """What tells it from the other parameterizations of its engine, which a compiled program must be given too."""

    def unpack(self, vector: Vector, constants: Constants) -> Params:
        """The parameters at a vector."""
        params: Params = {}
        for slot in self.slots:
            params[slot.name] = slot.natural(vector[slot.span], constants, params)
        return {d.name: params[d.name] for d in self.declarations}

    def pack(self, params: Params, constants: Constants, inward: bool, guess: Guess | None = None) -> Vector:
        """The vector nearest to `params`, with any that are absent drawn from `guess`.

        `inward` moves it off the folds, where the gradient is zero and a search could not begin.
        """
        known: Params = {}
        pieces = []
        for slot in self.slots:
            value = params.get(slot.name)
            if value is None:
                assert guess is not None
                value = slot.declaration.start(guess, known)
            own = slot.coordinates(value, constants, known)
            edge = slot.nearest_edge(own)
            on_fold = abs(own - edge) < _INWARD
            is_clear = isinstance(own, np.ndarray) and not on_fold.any()
            pieces.append(namespace(own).where(on_fold, edge + _INWARD, own) if inward and not is_clear else own)
            if is_clear and slot.is_plain:
                known[slot.name] = value + np.zeros(slot.free.shape)
            elif slot is not self.slots[-1]:
                known[slot.name] = slot.natural(pieces[-1], constants, known)
        return namespace(pieces).concatenate(pieces)

    def flatten(self, params: Mapping[str, Any]) -> Any:
        """All entries, free or not, in the order of the declarations."""
        xp = namespace(dict(params))
        return xp.concatenate([xp.asarray(params[d.name]).ravel() for d in self.declarations])

    def unflatten(self, entries: Any) -> Params:
        """The inverse of `flatten`, along the last axis."""
        params, start = {}, 0
        for d in self.declarations:
            stop = start + math.prod(d.shape)
            params[d.name], start = entries[..., start:stop].reshape((*entries.shape[:-1], *d.shape)), stop
        return params

    def ends(self) -> Ends:
        """The user's bounds of all entries, flattened."""
        unbounded = {d.name: Ends(np.full(d.shape, -np.inf), np.full(d.shape, np.inf)) for d in self.declarations}
        every = unbounded | dict(self.bounds)
        return Ends(*(self.flatten({name: ends[side] for name, ends in every.items()}) for side in (0, 1)))

    def attainable(self, entries: Float[np.ndarray, "... P"]) -> Ends:
        """`ends`, narrowed for each probability by the rest of its row. `entries` supplies those that are fixed."""
        low, high = (self.unflatten(np.where(self.free, end, entries)) for end in self.ends())
        for d in self.declarations:
            if isinstance(d.constraint, Simplex):
                least, most = np.maximum(low[d.name], 0.0), np.minimum(high[d.name], 1.0)
                low[d.name] = np.maximum(least, 1 - (most.sum(-1, keepdims=True) - most))
                high[d.name] = np.minimum(most, 1 - (least.sum(-1, keepdims=True) - least))
        shape = (*entries.shape[:-1], -1)
        return Ends(*(np.concatenate([each.reshape(shape) for each in side.values()], -1) for side in (low, high)))

    def nearest_edges(self, vector: Float[Any, "*B n"]) -> Float[Any, "*B n"]:
        """For each coordinate, the nearest point at which its parameter is on a bound."""
        edges = [slot.nearest_edge(vector[..., slot.span]) for slot in self.slots]
        return namespace(vector).concatenate(edges, axis=-1)

    def collapsed(self, vector: Vector, constants: Constants) -> Bool[Any, ""]:
        """Whether a variance has fallen to the floor that keeps the likelihood finite."""
        found: Any = np.False_
        for slot in (slot for slot in self.slots if slot.declaration.collapses):
            at_floor = slot.at_floor(vector[slot.span]).any()
            for other in (other for other in self.slots if other.name == slot.declaration.collapses_with):
                value = other.natural(vector[other.span], constants, {}) / other.declaration.unit_in(
                    constants.data_scale
                )
                at_floor = at_floor & (value < _VANISHED).all()
            found = found | at_floor
        for slot in (slot for slot in self.slots if slot.declaration.collapses_above):
            value = slot.natural(vector[slot.span], constants, {})
            found = found | (slot.free & (value > slot.constraint.limits(())[1] - _VANISHED)).any()
        return found

    def on_boundary(self, vector: Vector, at_edge: Bool[Any, " n"], constants: Constants) -> Params:
        """Which entries lie on a bound, given which coordinates do."""
        xp = namespace(vector)
        snapped = self.unpack(xp.where(at_edge, self.nearest_edges(vector), vector), constants)
        flags = {}
        for slot in self.slots:
            flag = slot.spread(at_edge[slot.span].astype(float)) > 0
            if isinstance(slot.constraint, Simplex):
                value, (low, high) = snapped[slot.name], slot.declaration.bounds or (0.0, np.inf)
                at_end = (value < np.maximum(low, 0.0) + 1e-14) | (value > high - 1e-14)
                alone = (slot.free & ~at_end).sum(-1, keepdims=True) == 1
                flag = slot.free & flag.any(-1, keepdims=True) & (at_end | alone)
            elif isinstance(slot.constraint, Covariance):
                flag = flag | flag.mT
            flags[slot.name] = xp.asarray(flag)
        return flags


_Packed = tuple[tuple[str, bytes], ...]


def _as_bytes(bounds: Bounds) -> _Packed:
    return tuple((name, np.array(ends, float).tobytes()) for name, ends in bounds.items())


@functools.lru_cache(maxsize=512)
def _cached_parameterization(
    declarations: tuple[Declaration, ...], pattern: tuple[bytes, ...], packed: _Packed, penalty: Penalty | None
) -> Parameterization:
    free = {d.name: np.frombuffer(b, bool).reshape(d.shape) for d, b in zip(declarations, pattern, strict=True)}
    bounds = {name: np.frombuffer(values).reshape(2, *free[name].shape) for name, values in packed}
    return Parameterization(
        tuple(with_bounds(d, Ends(*bounds[d.name])) if d.name in bounds else d for d in declarations), free, penalty
    )


def parameterization_of(
    declarations: tuple[Declaration, ...],
    fixed: Mapping[str, Float[np.ndarray, "..."]],
    bounds: Bounds | None = None,
    penalty: Penalty | None = None,
) -> tuple[Parameterization, Params]:
    """That for the outputs of `resolve_fixed` and `resolve_bounds`, and the fixed values for its constants.

    Equal patterns give the same object, which is what compiled code is cached by.
    """
    pattern = tuple(np.isnan(value).tobytes() for value in fixed_pattern(declarations, fixed).values())
    parameterization = _cached_parameterization(declarations, pattern, _as_bytes(bounds or {}), penalty)
    return parameterization, {name: np.nan_to_num(value) for name, value in fixed.items()}
