"""NumPyro sites and default priors, derived from the declarations.

A site always has its parameter's whole shape. Entries that are fixed or tied are overwritten afterwards, so what
was drawn for them follows its prior and touches nothing else.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from regimejax.numerics.matrices import cholesky
from regimejax.numerics.stationary import is_stationary
from regimejax.parameters.constraints import DegreesOfFreedom, Interval, Positive, Ratio
from regimejax.parameters.declaration import Params
from regimejax.parameters.joint import Ball, Budget, Covariance, Simplex
from regimejax.parameters.parameterization import Constants, Slot
from regimejax.parameters.ranges import Rising
from regimejax.parameters.stable import Stable
from regimejax.parameters.weights import LARGEST, Weight


@dataclasses.dataclass(frozen=True)
class Prior:
    """The sites behind one parameter."""

    sites: dict[str, Any]
    """Distributions, by the suffix that their site's name gets."""
    text: Callable[[], str]
    join: Callable[..., Any] | None = None
    """From the sites' values to the parameter, unless the only site is the parameter."""
    split: Callable[[Any], tuple] | None = None
    """The inverse of `join`."""

    def value(self, drawn: list[Any]) -> Any:
        return drawn[0] if self.join is None else self.join(*drawn)


def _brief(values: Any) -> str:
    values = np.ravel(values)
    low, high = f"{values.min():.3g}", f"{values.max():.3g}"
    return low if low == high else f"{low} to {high}"


def given(slot: Slot, distribution: Any) -> Prior:
    """A user's distribution, repeated over the entries if it is smaller than the parameter."""
    shape = slot.declaration.shape
    if not isinstance(distribution, dist.Distribution):
        raise TypeError(f"priors[{slot.name!r}] must be a NumPyro distribution, not {distribution!r:.40}")
    events = len(distribution.event_shape)
    needed = {Simplex: 1, Covariance: 2}.get(type(slot.constraint), 0)
    try:
        if events < needed or distribution.event_shape != shape[len(shape) - events :]:
            raise ValueError
        expanded = distribution.expand(shape[: len(shape) - events])
    except ValueError:
        kind = (
            "",
            ", with a Dirichlet or the like for each row",
            ", with a distribution over whole matrices",
        )[needed]
        raise ValueError(
            f"priors[{slot.name!r}] has shape {distribution.shape()}, which does not fit {shape}{kind}"
        ) from None

    def text() -> str:
        arguments = (
            _brief(getattr(distribution, name)) for name in distribution.arg_constraints if hasattr(distribution, name)
        )
        return f"{type(distribution).__name__}({', '.join(arguments)}), given"

    return Prior({"": expanded}, text)


def _covariance(slot: Slot, constants: Constants) -> Prior:
    shape = slot.declaration.shape
    sd = jnp.sqrt(jnp.diagonal(slot.declaration.unit_in(constants.data_scale) + np.zeros(shape), axis1=-2, axis2=-1))
    sites = {"_sd": dist.LogNormal(jnp.log(sd), 1.0)}
    if shape[-1] > 1:
        sites["_factor"] = dist.LKJCholesky(shape[-1], 2.0).expand(shape[:-2])

    def join(sd: Any, factor: Any = 1.0) -> Any:
        scaled = sd[..., None] * factor
        return scaled @ jnp.swapaxes(scaled, -1, -2)

    def split(value: Any) -> tuple:
        sd = np.sqrt(np.diagonal(value, axis1=-2, axis2=-1))
        return sd, np.linalg.cholesky(value) / sd[..., None]

    def text() -> str:
        if slot.declaration.pinned is not None:
            return "correlations LKJ(2)"
        return f"correlations LKJ(2); standard deviations LogNormal(log({_brief(sd)}), 1)"

    return Prior(sites, text, join, split)


def _budget(slot: Slot, constraint: Budget, constants: Constants, known: Params) -> Prior:
    """Uniform over what the regime's other weights leave."""
    shape, room = slot.declaration.shape, constraint.room(slot.held(constants, known))
    free = np.concatenate([slot.free.reshape(shape[0], -1), np.ones((shape[0], 1))], axis=1)

    def join(shares: Any) -> Any:
        return (room * (shares * free / (shares * free).sum(1, keepdims=True))[:, :-1]).reshape(shape)

    def split(value: Any) -> tuple:
        shares = np.where(free[:, :-1], value.reshape(shape[0], -1) / room, 0.0)
        shares = np.where(free, np.concatenate([shares, 1 - shares.sum(1, keepdims=True)], axis=1), 0.5)
        return (shares / shares.sum(1, keepdims=True),)

    return Prior(
        {"_shares": dist.Dirichlet(np.ones(free.shape))},
        lambda: "uniform, given a stationary variance",
        join,
        split,
    )


def _weight(slot: Slot, constraint: Weight, constants: Constants, known: Params) -> Prior:
    """Uniform over its range, or where stationarity sets no end to that, about exponential."""
    held, is_open = slot.held(constants, known), constraint.rule.costs is None
    width = held.high - held.low

    def split(value: Any) -> tuple:
        return (np.clip((value - held.low) / np.maximum(width, 1e-300), 1e-6, 1 - 1e-6),)

    text = "its excess over its least value about Exponential(mean 0.5)" if is_open else "uniform, given stationarity"
    sites = {"_share": dist.Beta(np.ones(slot.free.shape), 2 * LARGEST if is_open else 1.0)}
    return Prior(sites, lambda: text, lambda share: held.low + width * share, split)


def _ratio(slot: Slot, constraint: Ratio) -> Prior:
    centre, sd, above = constraint.centre, np.log(constraint.furthest) / 4, constraint.above
    law, text = dist.LogNormal(np.full(slot.free.shape, np.log(centre)), sd), f"LogNormal(log({centre:g}), {sd:.2f})"
    if not above:
        return Prior({"": law}, lambda: text)
    return Prior({"_excess": law}, lambda: f"{above:g} + {text}", lambda a: above + a, lambda a: (a - above,))


def _ball(slot: Slot, constraint: Ball, constants: Constants, known: Params) -> Prior:
    radius = constraint.radius(slot.held(constants, known))

    def join(raw: Any) -> Any:
        return radius * raw / jnp.sqrt(1 + ((raw * slot.free) ** 2).sum(-1, keepdims=True))

    def split(value: Any) -> tuple:
        inside = value * slot.free / radius
        return (inside / np.sqrt(1 - (inside**2).sum(-1, keepdims=True)),)

    sites = {"_raw": dist.Normal(np.zeros(slot.declaration.shape), 1.0)}
    return Prior(sites, lambda: "v / sqrt(1 + |v|^2) for each row, with v standard normal", join, split)


def _rising(slot: Slot, constants: Constants) -> Prior:
    width = slot.declaration.unit_in(constants.data_scale._replace(noise=constants.data_scale.y_scale)) + np.zeros(
        slot.free.shape
    )
    fixed = constants.fixed.get(slot.name, np.zeros(slot.free.shape))

    def join(rises: Any) -> Any:
        rows: list[Any] = [0.0]
        for rise, free, held in zip(rises, slot.free, fixed, strict=True):
            rows.append(jnp.where(free, rows[-1] + rise, held))
        return jnp.stack(rows[1:])

    def split(value: Any) -> tuple:
        return (np.maximum(np.diff(value, axis=0, prepend=0.0), 1e-3 * width),)

    text = "the first, and each rise from regime to regime, HalfNormal({})"
    return Prior({"_rises": dist.HalfNormal(width)}, lambda: text.format(_brief(width)), join, split)


def default(slot: Slot, constants: Constants, known: Params) -> Prior:
    """A proper, weakly informative prior in the data's units, which treats the regimes alike."""
    d, constraint, base = slot.declaration, slot.constraint, constants.data_scale
    zeros = np.zeros(d.shape)
    unit = d.unit_in(base) + zeros
    match constraint:
        case Covariance():
            return _covariance(slot, constants)
        case Budget():
            return _budget(slot, constraint, constants, known)
        case Weight():
            return _weight(slot, constraint, constants, known)
        case Ratio():
            return _ratio(slot, constraint)
        case Ball():
            return _ball(slot, constraint, constants, known)
        case Rising():
            return _rising(slot, constants)
        case Simplex() if len(d.shape) == 2 and (d.pinned is None or np.diag(d.pinned).any()):
            return Prior(
                {"": dist.Dirichlet(1 + 2 * np.eye(d.shape[0]))},
                lambda: "each row Dirichlet(3 to stay, 1 to move)",
            )
        case Simplex():
            return Prior({"": dist.Dirichlet(1 + zeros)}, lambda: "Dirichlet(1)")
        case Interval():
            low, high = constraint.low + constraint.inset, constraint.high - constraint.inset
            return Prior({"": dist.Uniform(low + zeros, high)}, lambda: f"Uniform({low:g}, {high:g})")
        case DegreesOfFreedom():
            least = constraint.least
            sites = {"_excess": dist.Gamma(2 + zeros, 0.1)}
            return Prior(
                sites,
                lambda: f"{least:g} + Gamma(2, rate 0.1)",
                lambda a: least + a,
                lambda a: (np.minimum(a - least, 50),),
            )
        case Positive(squared=True) if d.heavy_tailed:
            width = unit**0.5 * d.spread / 2.5
            squared = dist.TransformedDistribution(dist.HalfCauchy(width), dist.transforms.PowerTransform(2.0))
            return Prior({"": squared}, lambda: f"its square root HalfCauchy({_brief(width)})")
        case Positive() if d.heavy_tailed:
            return Prior({"": dist.HalfCauchy(unit)}, lambda: f"HalfCauchy({_brief(unit)})")
        case Positive(squared=True):
            mean = unit * (d.spread / 2.5) ** 2
            return Prior(
                {"": dist.Gamma(0.5, 0.5 / mean)},
                lambda: f"its square root HalfNormal({_brief(np.sqrt(mean))})",
            )
        case Positive():
            return Prior({"": dist.LogNormal(jnp.log(unit), 1.0)}, lambda: f"LogNormal(log({_brief(unit)}), 1)")
    # A coefficient may explain all of y's variation, so its width follows y's scale and not the residuals'.
    width = d.spread * (d.unit_in(base._replace(noise=base.y_scale)) + zeros)
    centre = slot.tie(d.origin_in(base, known) + zeros)

    def text() -> str:
        level = d.origin_in(base, {name: 0 * value for name, value in known.items()})
        where = " at the means of the regressors" if d.in_mean else " when the parameters that shift it are zero"
        where = "" if np.allclose(level, centre, rtol=1e-12, atol=0) else where
        where = ", given stationarity" if isinstance(constraint, Stable) else where
        return f"Normal({_brief(level)}, {_brief(width)}){where}"

    return Prior({"": dist.Normal(centre, width)}, text)


def restricted(slot: Slot, value: Any, constants: Constants) -> Any:
    """A drawn value with the parameter's ties and fixed entries imposed."""
    d = slot.declaration
    if np.any(d.shared):
        value = jnp.where(d.shared, value[:1], value)
    if slot.free.all():
        return value
    fixed = constants.fixed[slot.name]
    if isinstance(slot.constraint, Simplex):
        total = jnp.where(slot.free.any(-1, keepdims=True), (value * slot.free).sum(-1, keepdims=True), 1.0)
        value = value / total * (1 - fixed.sum(-1, keepdims=True))
    elif isinstance(slot.constraint, Covariance):
        drawn = jnp.diagonal(value, axis1=-2, axis2=-1)
        ratio = jnp.sqrt(jnp.diagonal(jnp.where(slot.free, value, fixed), axis1=-2, axis2=-1) / drawn)
        value = value * ratio[..., None] * ratio[..., None, :]
    return jnp.where(slot.free, value, fixed)


def within_limits(slot: Slot, value: Any) -> Any:
    low, high = slot.constraint.limits(slot.declaration.shape)
    return (value >= low) & (value <= high)


def is_valid(slot: Slot, value: Any, constants: Constants, known: Params) -> Any:
    """Whether a value from a user's prior, whose support may be too wide, meets the constraint."""
    valid = jnp.all(within_limits(slot, value))
    if isinstance(slot.constraint, Budget):
        partners = (known.get(name, constants.fixed.get(name)) for name in slot.constraint.partners)
        valid &= jnp.all(sum(a.reshape(len(a), -1).sum(1) for a in (value, *partners) if a is not None) < 1)
    elif isinstance(slot.constraint, Weight):
        held = slot.held(constants, known)
        valid &= jnp.all(((value >= held.low) & (value <= held.high)) | ~slot.free)
    elif isinstance(slot.constraint, Rising):
        valid &= jnp.all(value[1:] >= value[:-1])
    elif isinstance(slot.constraint, Stable):
        valid &= jnp.all(is_stationary(value))
    elif isinstance(slot.constraint, Ball):
        valid &= jnp.all((value**2).sum(-1) < 1)
    elif isinstance(slot.constraint, Covariance):
        valid &= jnp.all(jnp.isfinite(cholesky(jnp.moveaxis(value, (-2, -1), (0, 1)))))
    return valid
