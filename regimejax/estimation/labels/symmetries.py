"""A model's symmetries, and choosing among the labellings that they leave open."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from regimejax.engines.base import Engine
from regimejax.engines.labels import Key, Order
from regimejax.parameters.bounds import Bounds
from regimejax.parameters.declaration import Params
from regimejax.parameters.fixed import fixed_pattern
from regimejax.parts.capabilities.common import Symmetry
from regimejax.parts.capabilities.observation import Reflection


@dataclasses.dataclass(frozen=True)
class Labelling:
    """Symmetries to apply in turn. Together they make regime `order[k]` regime k."""

    order: Order
    steps: tuple[Symmetry, ...] = ()

    def __call__(self, params: Params) -> Params:
        for step in self.steps:
            params = step(params)
        return params


class Reference(NamedTuple):
    """The labelling to match: how it divides the rows among the regimes, and its parameters' signs."""

    probabilities: Float[np.ndarray, "T K"] | None
    """If None, it divides them as its parameters do."""
    params: Params


def agreement(reference: Float[Any, "*M T K"], probabilities: Float[Any, "*M T K"]) -> Float[Any, "*M K K"]:
    """At [i, j], the mean probability of regime j in the rows of the reference's regime i."""
    # A product with ones is several times faster than a sum along the rows.
    return reference.mT @ probabilities / (reference.mT @ np.ones((reference.shape[-2], 1)) + 1e-9)


def best_assignment(shares: Float[np.ndarray, "K K"]) -> Order:
    """The order with the most agreement. Ties leave the regimes where they are."""
    merit = np.where(np.isnan(shares), 0.0, shares) + 1e-9 * np.eye(len(shares))
    favourites = merit.argmax(1)
    if len(set(favourites.tolist())) == len(favourites):
        return favourites
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(merit, maximize=True)[1]


class Symmetries:
    """An engine's symmetries that keep the fixed entries, bounds and known regimes, and that `keeps` accepts."""

    def __init__(
        self,
        engine: Engine,
        fixed: Params,
        keeps: Callable[[Symmetry], bool] | None = None,
        bounds: Bounds | None = None,
        possible: Bool[np.ndarray, "T K"] | None = None,
    ) -> None:
        self.possible = possible
        self.engine, self.fixed, self.bounds, self._keeps = engine, fixed, bounds or {}, keeps
        self._identity = Labelling(np.arange(engine.regimes))
        self._known: dict[bytes, Labelling | None] = {self._identity.order.tobytes(): self._identity}
        self.reflections = [each for each in engine.labels.reflections(fixed) if self.allows(each)]

    def _keeps_bounds(self, symmetry: Symmetry) -> bool:
        """A change of sign turns a lower bound into an upper one."""
        zeros = {d.name: np.zeros(d.shape) for d in self.engine.declarations}
        with np.errstate(invalid="ignore"):
            one, other = (symmetry(zeros | {name: ends[side] for name, ends in self.bounds.items()}) for side in (0, 1))
        return all(np.array_equal(np.sort([one[name], other[name]], 0), ends) for name, ends in self.bounds.items())

    def allows(self, symmetry: Symmetry) -> bool:
        order = symmetry.order if isinstance(symmetry, Labelling) else self._identity.order
        if self.possible is not None and (self.possible[:, order] != self.possible).any():
            return False
        if self.bounds and not self._keeps_bounds(symmetry):
            return False
        if self.fixed:
            pattern = fixed_pattern(self.engine.declarations, self.fixed)
            moved = symmetry(pattern)
            if not all(np.array_equal(moved[name], pattern[name], equal_nan=True) for name in pattern):
                return False
        return self._keeps is None or self._keeps(symmetry)

    def _relabelling(self, order: Order) -> Labelling | None:
        if order.tobytes() not in self._known:
            candidates = []
            if (swap := self.engine.labels.relabelling(order)) is not None:
                # A swap that negates a fixed entry may be put right by a reflection.
                repaired = [Labelling(order, (swap, each)) for each in self.engine.labels.reflections(self.fixed)]
                candidates = [Labelling(order, (swap,)), *repaired]
            self._known[order.tobytes()] = next(filter(self.allows, candidates), None)
        return self._known[order.tobytes()]

    @functools.cached_property
    def relabellings(self) -> list[Labelling]:
        """The allowed ones among `Labels.orders`, without the identity."""
        found = map(self._relabelling, self.engine.labels.orders())
        return [each for each in found if each is not None and each.steps]

    def _nearest(self, ideal: Order, merit: Float[np.ndarray, "K K"]) -> Labelling:
        """The ideal order if it is allowed, and otherwise the allowed one with the most `merit[k, order[k]]`."""
        if (direct := self._relabelling(ideal)) is not None:
            return direct
        best, places = self._identity, self._identity.order
        while True:
            moves = [Labelling(best.order[each.order], best.steps + each.steps) for each in self.relabellings]
            better = max(moves, key=lambda each: merit[places, each.order].sum(), default=best)
            if not merit[places, better.order].sum() > merit[places, best.order].sum() + 1e-9:
                return best
            best = better

    def _signed(self, labelling: Labelling, params: Params, like: Params) -> Labelling:
        """Add the reflections that make the signs those of `like`, or else make the entries' sum positive."""
        if not self.reflections:
            return labelling
        moved = labelling(params)

        def is_opposed(each: Reflection) -> bool:
            value = moved[each.name]
            has_target = np.shape(like.get(each.name, 0.0)) == value.shape
            if not has_target and each.lean is not None:
                return each.lean(moved) < 0
            target = like[each.name] if has_target else 1.0
            return bool((value * target * each.entries).sum() < 0)

        return Labelling(labelling.order, (*labelling.steps, *filter(is_opposed, self.reflections)))

    def ordered(self, params: Params, key: Key | None = None) -> Labelling:
        """The conventional labelling: by a user's key, or else from calm to turbulent."""
        signs = self._signed(self._identity, params, {})
        ideal = self.engine.labels.preferred_order(signs(params), key)
        if ideal is None:
            return signs
        found = self._nearest(ideal, -((self._identity.order[:, None] - np.argsort(ideal)) ** 2.0))
        return self._signed(Labelling(found.order, signs.steps + found.steps), params, {})

    def matched(self, params: Params, shares: Float[np.ndarray, "K K"], like: Params) -> Labelling:
        """The labelling with the most `agreement` with a reference, and with the signs of `like`."""
        return self._signed(self._nearest(best_assignment(shares), shares), params, like)


def is_in_order(engine: Engine, params: Params, key: Key) -> bool:
    return bool((np.diff(engine.labels.key_values(params, key), axis=0) >= 0).all())
