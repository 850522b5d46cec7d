"""Names for the entries of parameters, and pandas objects for arrays that run over time."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from regimejax.data.sample import Sample
from regimejax.engines.base import Engine
from regimejax.parameters.declaration import Declaration
from regimejax.parameters.joint import Covariance

Labelled: TypeAlias = pd.Series | pd.DataFrame
"""A Series for one column of values, and a DataFrame for several."""


class Columns(NamedTuple):
    """The column names of y, x and z, and any names of the regimes."""

    y: tuple
    x: tuple
    z: tuple
    regimes: tuple = ()

    @classmethod
    def of(cls, sample: Sample) -> "Columns":
        return cls(sample.y_names, sample.x_names, sample.z_names, sample.regime_names)


def own_labels(engine: Engine, columns: Columns) -> tuple:
    """The labels of the regimes that parameters belong to. In a system those are each series' own."""
    if not engine.spec.by_series:
        return regime_labels(engine, columns)
    return columns.regimes if len(columns.regimes) == engine.spec.own_regimes else tuple(range(engine.spec.own_regimes))


def chain_labels(engine: Engine, columns: Columns) -> dict[Any, tuple]:
    """By name, the labels of any chains' own regimes. Joint names such as "low-calm" give them."""
    if engine.spec.by_series:
        return dict.fromkeys(columns.y, own_labels(engine, columns))
    chains = engine.spec.transition.chains
    numbers = {chain.name: tuple(range(chain.regimes)) for chain in chains}
    if not (chains and columns.regimes):
        return numbers
    parts = [tuple(name.split("-")) if len(chains) > 1 else (name,) for name in columns.regimes]
    names = [tuple(dict.fromkeys(each)) for each in zip(*parts, strict=False)]
    is_product = (
        list(map(len, names)) == [chain.regimes for chain in chains] and list(itertools.product(*names)) == parts
    )
    return dict(zip(numbers, names, strict=True)) if is_product else numbers


def labels_along(engine: Engine, columns: Columns, chain: int) -> tuple:
    """Those of the regimes that one chain's parameters belong to."""
    if engine.spec.transition.chains:
        return list(chain_labels(engine, columns).values())[chain]
    return own_labels(engine, columns)


def chain_index(engine: Engine, columns: Columns) -> pd.MultiIndex:
    pairs = [(chain, regime) for chain, own in chain_labels(engine, columns).items() for regime in own]
    return pd.MultiIndex.from_arrays(
        [pd.Index(each, tupleize_cols=False) for each in zip(*pairs, strict=True)], names=["chain", "regime"]
    )


def with_chains(engine: Engine, paths: Mapping[str, Any], **probabilities: Float[Any, "T K"]) -> dict[str, Any]:
    """The paths, and under these names each independent chain's own probabilities, side by side."""
    if not engine.spec.transition.chains:
        return dict(paths)
    is_in = np.concatenate(engine.spec.membership, 1)[:, engine.spec.has_own.T.ravel()]
    return dict(paths) | {name: np.asarray(joint) @ is_in for name, joint in probabilities.items()}


def regime_labels(engine: Engine, columns: Columns) -> tuple:
    """The labels of the regimes that probabilities belong to. In a system those are the joint ones."""
    if len(columns.regimes) == engine.regimes:
        return columns.regimes
    if columns.regimes:
        return tuple(map("-".join, itertools.product(columns.regimes, repeat=engine.dims.y)))
    return engine.spec.regime_names


def _lags(count: int) -> list[str]:
    return [f"L{lag + 1}" for lag in range(count)]


def regressor_names(engine: Engine, columns: Columns) -> list[Any]:
    names = [*columns.x, *_lags(engine.lags)]
    return ["intercept", *names] if engine.spec.intercept else names


def axis_labels(engine: Engine, columns: Columns, declaration: Declaration) -> list[list[str]]:
    """The labels along each axis of a parameter."""
    labels = []
    for axis, size in zip(declaration.axes, declaration.shape, strict=True):
        known: dict[Any, Any] = columns._asdict() | {"lag": _lags(size)}
        known["regime"] = labels_along(engine, columns, declaration.chain)[:size]
        known[engine.spec.regime_names] = regime_labels(engine, columns)
        known["regressor"] = regressor_names(engine, columns)
        labels.append([str(each) for each in known.get(axis, axis)])
    return labels


class Entry(NamedTuple):
    """One number in the parameters."""

    label: str
    position: int
    """Its place among all entries, in the order of the declarations."""
    shown: bool
    """False for a copy of another entry, for one that the structure pins, and for a network's weight."""


def entries(engine: Engine, columns: Columns) -> list[Entry]:
    """Every entry, labelled like `coef[0, market]`. The first of a shared group has `all` for its regime."""
    found: list[Entry] = []
    for d in engine.declarations:
        labels = axis_labels(engine, columns, d)
        shared = np.broadcast_to(d.shared, d.shape)
        for index in itertools.product(*map(range, d.shape)):
            parts = [names[i] for names, i in zip(labels, index, strict=True)]
            copy = bool(shared[index]) and index[0] > 0
            if shared[index] and not copy:
                parts[0] = "all"
            copy |= isinstance(d.constraint, Covariance) and index[-1] > index[-2]
            hidden = d.network is not None or (d.pinned is not None and not np.isnan(d.pinned[index]))
            found.append(
                Entry(
                    f"{d.name}[{', '.join(filter(None, parts))}]" if parts else d.name, len(found), not (copy or hidden)
                )
            )
    return found


def listed(labelled: list[Entry], flags: Bool[np.ndarray, " P"]) -> str:
    """The first few labels of the flagged entries."""
    labels = [entry.label for entry in labelled if entry.shown and flags[entry.position]]
    return ", ".join(labels[:8]) + (f" and {len(labels) - 8} more" if len(labels) > 8 else "")


def by_series(values: Float[np.ndarray, "T N"], index: pd.Index, names: tuple) -> Labelled:
    """A Series for one series and a DataFrame for several, from values of shape (T, N)."""
    if len(names) == 1:
        return pd.Series(values[:, 0], index, name=names[0])
    return pd.DataFrame(values, index, list(names))


def by_period_and_series(matrices: Float[np.ndarray, "T N N"], index: pd.Index, names: tuple) -> pd.DataFrame:
    """A matrix for each period, one below another. With `groups` the index has those first."""
    series, periods = pd.Index(list(names), name="series"), index.repeat(len(names))
    levels = [*map(periods.get_level_values, range(index.nlevels)), series[np.tile(np.arange(len(names)), len(index))]]
    return pd.DataFrame(np.array(matrices).reshape(-1, len(names)), pd.MultiIndex.from_arrays(levels), series)


def by_regime(values: Any, index: pd.Index, engine: Engine, columns: Columns) -> pd.DataFrame:
    return pd.DataFrame(np.array(values)[: len(index)], index, pd.Index(regime_labels(engine, columns), name="regime"))


def labelled_paths(paths: Mapping[str, Any], index: pd.Index, engine: Engine, columns: Columns) -> dict[str, Labelled]:
    """A model's latent paths as pandas objects."""
    labelled: dict[str, Labelled] = {}
    for name, path in paths.items():
        values = np.array(path)[: len(index)]
        if values.ndim == 1:
            labelled[name] = pd.Series(values, index, name=name)
        elif values.ndim == 2:
            heads = pd.RangeIndex(values.shape[1], name="age" if name.endswith("age") else "entry")
            if "coef" in name:
                heads = regressor_names(engine, columns)
            elif "nowcast" in name:
                heads = list(columns.y)
            elif name.endswith("chain_probabilities") and engine.spec.transition.chains:
                heads = chain_index(engine, columns)
            elif name.endswith("components"):
                heads = pd.RangeIndex(1, values.shape[1] + 1, name="component")
            labelled[name] = pd.DataFrame(values, index, heads)
        else:
            moves = name == "transition_probabilities"
            levels = [regime_labels(engine, columns)] * 2 if moves else [list(columns.y), own_labels(engine, columns)]
            heads = pd.MultiIndex.from_product(levels, names=["from", "to"] if moves else ["series", "regime"])
            labelled[name] = pd.DataFrame(values.reshape(len(index), -1), index, heads)
    return labelled
