"""A user's `bounds`: checked, and turned into narrower constraints."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from regimejax.parameters.constraints import Constraint
from regimejax.parameters.declaration import Declaration, Ends, Params
from regimejax.parameters.joint import Budget, Simplex
from regimejax.parameters.ranges import Boxed, BoxedBudget, BoxedSimplex, Rising
from regimejax.parameters.validity import check_names
from regimejax.parameters.weights import Weight

Bounds = Mapping[str, Ends]
"""For each parameter that has any, with an infinity for an open side."""


def _narrowed(declaration: Declaration, ends: Ends) -> Constraint:
    constraint, has_low, has_high = declaration.constraint, np.isfinite(ends.low), np.isfinite(ends.high)
    if (reach := constraint.reach()) is not None:
        return Boxed(constraint, reach, has_low, has_high)
    if isinstance(constraint, Simplex):
        return BoxedSimplex()
    if isinstance(constraint, Budget):
        return BoxedBudget(constraint.partners, constraint.cap)
    if isinstance(constraint, Weight):
        return constraint
    if isinstance(constraint, Rising):
        return Rising(constraint.shared, has_high)
    raise ValueError(
        f"{declaration.name!r} cannot have bounds, since the range of each of its entries depends on the others; "
        "hold it with `fixed` instead"
    )


def with_bounds(declaration: Declaration, ends: Ends) -> Declaration:
    return dataclasses.replace(declaration, constraint=_narrowed(declaration, ends), bounds=ends)


def _side(declaration: Declaration, value: Any, open_end: float) -> Float[np.ndarray, "*shape"]:
    try:
        values = np.asarray(value, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape not in ((), declaration.shape):
        raise ValueError(
            f"each side of bounds[{declaration.name!r}] must be one number or have the shape {declaration.shape}, "
            f"with NaN where it is open, not {value!r:.60}"
        )
    return np.where(np.isnan(values), open_end, values) + np.zeros(declaration.shape)


def _ends(d: Declaration, given: Any, fixed: Float[np.ndarray, "*shape"]) -> Ends:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(f"bounds[{d.name!r}] must be a pair (low, high), such as (0, nan), not {given!r:.60}")
    low, high = _side(d, given[0], -np.inf), _side(d, given[1], np.inf)
    if np.any(d.shared):
        low, high = np.where(d.shared, low.max(0), low), np.where(d.shared, high.min(0), high)
    if ((fixed < low) | (fixed > high)).any():
        raise ValueError(f"entries of {d.name!r} are fixed outside its bounds; leave their bounds open with NaN")
    # A bound that the model already keeps, or that is on a fixed entry, changes nothing.
    least, most, free = *d.constraint.limits(d.shape), np.isnan(fixed)
    if (free & (np.maximum(low, least) >= np.minimum(high, most))).any():
        raise ValueError(
            f"bounds[{d.name!r}] leave no room: each low must be below its high, within the parameter's own range "
            f"of {np.min(least):g} to {np.max(most):g}; to hold a value, use `fixed`"
        )
    return Ends(np.where(free & (low > least), low, -np.inf), np.where(free & (high < most), high, np.inf))


def _no_room_for_weights(
    weight: Weight, declarations: tuple[Declaration, ...], bounds: Bounds, fixed: Params
) -> str | None:
    """The rule is put to the values nearest zero that the bounds allow."""
    nearest = dict(fixed)
    for d in (d for d in declarations if d.name in weight.rule.names and d.name in bounds):
        forced, held = np.clip(0.0, *bounds[d.name]), fixed.get(d.name, np.full(d.shape, np.nan))
        nearest[d.name] = np.where(np.isnan(held) & (forced != 0), forced, held)
    return next((words() for broken, words in weight.rule.breaches(nearest) if broken), None)


def _check_together(declarations: tuple[Declaration, ...], bounds: Bounds, fixed: Params) -> None:
    """Refuse bounds that each entry could meet alone, but not all at once."""

    def extreme(d: Declaration, side: int) -> np.ndarray:
        ends = bounds[d.name][side] if d.name in bounds else np.full(d.shape, (-np.inf, np.inf)[side])
        held = fixed.get(d.name, np.nan)
        return np.where(np.isnan(held), np.clip(ends, *d.constraint.limits(d.shape)), held)

    for d in (d for d in declarations if d.name in bounds):
        low, high, problem = extreme(d, 0), extreme(d, 1), None
        if isinstance(d.constraint, Simplex):
            is_free = (low < high).any(-1)
            if np.any(is_free & ((low.sum(-1) >= 1) | (high.sum(-1) <= 1))):
                problem = "each row must sum to one"
        elif isinstance(d.constraint, Budget):
            group = [each for each in declarations if each.name in (d.name, *d.constraint.partners)]
            if np.any(sum(extreme(each, 0).reshape(len(low), -1).sum(1) for each in group) >= d.constraint.cap):
                problem = f"{' + '.join(each.name for each in group)} must be below one"
        elif isinstance(d.constraint, Weight):
            problem = _no_room_for_weights(d.constraint, declarations, bounds, fixed)
        elif isinstance(d.constraint, Rising) and np.any(np.maximum.accumulate(low) > high):
            problem = "it cannot fall from one regime to the next"
        if problem:
            raise ValueError(f"bounds[{d.name!r}] leave no room, since {problem}; widen them")


def resolve_bounds(declarations: tuple[Declaration, ...], given: Mapping[str, Any] | None, fixed: Params) -> Bounds:
    """Validated bounds, given the output of `resolve_fixed`."""
    if given is None:
        return {}
    check_names(declarations, given, "bounds", complete=False)
    found = {}
    for d in (d for d in declarations if d.name in given):
        ends = _ends(d, given[d.name], fixed.get(d.name, np.full(d.shape, np.nan)))
        if np.isfinite(ends).any():
            _narrowed(d, ends)
            found[d.name] = ends
    _check_together(declarations, found, fixed)
    return found


def check_within(bounds: Bounds, values: Params, role: str) -> None:
    for name, (low, high) in bounds.items():
        if name in values and ((values[name] < low) | (values[name] > high)).any():
            raise ValueError(f"{role}[{name!r}] lies outside its bounds; move it inside, or leave it out")
