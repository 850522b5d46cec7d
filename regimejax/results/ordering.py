"""A user's `order` and `names`, and the words for what ordered a fit's regimes."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from regimejax._warnings import Diagnostic
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine
from regimejax.engines.labels import Key
from regimejax.estimation.labels.symmetries import Symmetries, is_in_order
from regimejax.parameters.declaration import Params
from regimejax.parameters.joint import Covariance
from regimejax.results.labels import Columns, axis_labels


def _keys(engine: Engine, columns: Columns) -> dict[str, Key]:
    """What may follow `order=`: a parameter that switches, for its first such entry, or one entry of it."""
    keys: dict[str, Key] = {}
    for d in engine.labels.orderable:
        labels, shared = axis_labels(engine, columns, d)[1:], np.broadcast_to(d.shared, d.shape)[0]
        for index in itertools.product(*map(range, d.shape[1:])):
            if not shared[index]:
                keys.setdefault(d.name, Key(d.name, index))
                if index and d.name not in engine.spec.transition_names:
                    entry = ", ".join(names[i] for names, i in zip(labels, index, strict=True))
                    keys[f"{d.name}[{entry}]"] = Key(d.name, index)
    return keys


def key_for(engine: Engine, sample: Sample, order: Any) -> Key | None:
    if order is None:
        return None
    if engine.regimes > 1 and not Symmetries(engine, {}).relabellings:
        raise ValueError(
            "this model's structure already names its regimes, as change points, breaks, an uneven `initial` and "
            "most parts of your own do, so they cannot be reordered; leave `order` out"
        )
    keys = _keys(engine, Columns.of(sample))
    if not isinstance(order, str) or order not in keys:
        choices = sorted(keys, key=lambda name: "[" in name)[:10]
        raise ValueError(f"order must name a parameter that switches, such as one of {choices}, not {order!r}")
    return keys[order]


def disorder(engine: Engine, params: Params, key: Key | None) -> list[Diagnostic]:
    """A warning if the order that was asked for could not be had."""
    if key is None or is_in_order(engine, params, key):
        return []
    cause = "because known regimes, fixed values, bounds, priors or thresholds already tie them to their places"
    text = f"the regimes are not in order of rising {key.name}, {cause}; change those, or leave `order` out"
    return [Diagnostic("regime_order", text)]


def _joint(engine: Engine, names: Mapping[str, Any]) -> list[str]:
    sizes = {chain.name: chain.regimes for chain in engine.spec.transition.chains}
    own = {chain: list(map(str, range(size))) for chain, size in sizes.items()} | dict(names)
    for chain, given in own.items():
        is_list = isinstance(given, list | tuple) and len(given) == sizes.get(chain)
        if not is_list or not all(isinstance(name, str) and name.strip() and "-" not in name for name in given):
            raise ValueError(
                f"names must give a chain a list of texts without hyphens, one for each of its regimes, which number "
                f"{sizes}; not {chain}={given!r:.60}"
            )
    return list(map("-".join, itertools.product(*own.values())))


def with_names(engine: Engine, sample: Sample, names: Any) -> Sample:
    """The sample with a user's names for the regimes."""
    if names is None:
        return sample
    if isinstance(names, Mapping) and engine.spec.transition.chains:
        names = _joint(engine, names)
    given = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str | dict | set) else ()
    counts = sorted({engine.spec.own_regimes if engine.spec.by_series else engine.regimes, engine.regimes})
    is_text = all(isinstance(name, str) and name.strip() for name in given)
    if not is_text or len(given) not in counts or len(set(given)) < len(given):
        raise ValueError(
            f"names must be a list of {' or '.join(map(str, counts))} different texts, one for each regime, "
            f"not {names!r:.80}"
        )
    return dataclasses.replace(sample, regime_names=tuple(map(str, given)))


def describe(symmetries: Symmetries, params: Params, errors: Params, order: str | None) -> str:
    """What put an estimate's regimes in their order."""
    engine = symmetries.engine
    if engine.spec.transition.consecutive:
        return "in order of time"
    possible = len(Symmetries(engine, {}).relabellings)
    if not possible:
        return "as the model names them"
    allowed = len(symmetries.relabellings)
    cause = "the fixed values"
    if allowed < len(Symmetries(engine, symmetries.fixed).relabellings):
        cause = "the bounds" if symmetries.bounds else "the priors"
        cause = cause if symmetries.possible is None else "the known regimes"
    if not allowed:
        return f"as {cause} name them"
    rest = f", where {cause} leave a choice" if allowed < possible else ""
    if order is not None:
        return f"by rising {order}{rest}"
    if chains := engine.spec.transition.chains:
        return f"each chain's by rising volatility, or else by its {' or '.join(c.moves[0] for c in chains)}{rest}"
    volatilities = engine.labels.volatilities(params)
    if volatilities is None or not np.ptp(volatilities):
        differing = (d.name for d in engine.labels.orderable if np.ptp(params[d.name], axis=0).any())
        return f"by rising {next(differing, 'number')}{rest}"
    scale = next((d.name for d in engine.labels.orderable if d.role == "scale"), None)
    if scale is None:
        are_correlations = all(d.constraint == Covariance(correlation=True) for d in engine.labels.switching)
        return f"by rising {'mean correlation' if are_correlations else 'volatility'}{rest}"
    gaps, noise = np.diff(params[scale], axis=0), np.hypot(errors[scale][1:], errors[scale][:-1])
    hint = ", which hardly differs; choose another with order=" if (np.abs(gaps) < 2 * noise).any() else ""
    return f"by rising {scale}{rest}{hint}"
