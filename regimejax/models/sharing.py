"""The setting `shared`: which of an observation's parameters, or of its columns of x, do not switch."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from regimejax.models.base import Model, engine_of
from regimejax.parameters.declaration import Declaration
from regimejax.parts.catalogue import Flag
from regimejax.parts.data import Dims
from regimejax.parts.structure import S, Structure, notes_of, replace, setting, settings_of

Shared = Sequence[Any]
"""Names of parameters or of columns, and ("coef", column) pairs. One of them may stand alone."""

_FLAG = Flag("parameters or columns of x that do not switch", nargs="+", action="extend", metavar="NAME")


def _as_shared(value: Any) -> tuple:
    if isinstance(value, str) or not isinstance(value, Iterable):
        return (value,)
    items = tuple(tuple(item) if isinstance(item, list) else item for item in value)
    is_pair = len(items) == 2 and items[0] == "coef" and isinstance(items[1], int)
    return (items,) if is_pair else items


def shared_setting() -> Any:
    return setting((), _as_shared, flag=_FLAG, names_columns=True)


def share(declarations: Iterable[Declaration], shared: Shared, dims: Dims) -> tuple[Declaration, ...]:
    """The declarations with the ties that `shared` asks for."""
    declarations = tuple(declarations)
    switching = [d.name for d in declarations if d.switches]
    masks: dict[str, Any] = {d.name: False for d in declarations}
    for item in shared:
        if isinstance(item, str) and item in masks:
            masks[item] = item in switching
        elif isinstance(item, tuple) and len(item) == 2 and item[0] == "coef" and item[1] in range(dims.x):
            masks["coef"] = masks["coef"] | (np.arange(dims.x) == item[1])
        else:
            columns = f', ("coef", i) for i below {dims.x}, or in fit() the column names of x' if dims.x else ""
            raise ValueError(f"shared names {item!r}, which this model and data do not have; use {switching}{columns}")
    return tuple(dataclasses.replace(d, shared=masks[d.name]) for d in declarations)


def _with_positions(shared: Shared, columns: list[Any], parameters: Collection[str]) -> Shared:
    def resolve(item: Any) -> Any:
        if isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], str) and item[1] in columns:
            return (item[0], columns.index(item[1]))
        return ("coef", columns.index(item)) if item in columns and item not in parameters else item

    # "coef" beside one column can only mean the pair, since "coef" alone already covers every column.
    if len(shared) == 2 and shared[0] == "coef" and resolve(shared[1]) != shared[1] and shared[1] in columns:
        return (resolve(shared),)
    return tuple(map(resolve, shared))


def _changed(structure: S, change: Callable[[Any], Any], note: str = "names_columns") -> S:
    """With a change made to every setting in a model that has this note."""
    changes: dict[str, Any] = {}
    notes = notes_of(structure)
    for name, value in settings_of(structure).items():
        if isinstance(value, Structure) and (new := _changed(value, change, note)) is not value:
            changes[name] = new
        elif notes[name].get(note) and value and (shared := change(value)) != value:
            changes[name] = shared
    return replace(structure, **changes) if changes else structure


def with_columns(model: Model, x_names: Sequence[Any], dims: Dims) -> Model:
    """The model with names of x's columns replaced by their positions. A parameter's name wins over a column's."""
    if not x_names:
        return model
    model = _changed(
        model, lambda name: x_names.index(name) if isinstance(name, str) and name in x_names else name, "names_column"
    )

    def resolve(shared: Shared) -> Shared:
        unshared = engine_of(_changed(model, lambda _: ()), dims)
        return _with_positions(shared, list(x_names), [d.name for d in unshared.labels.switching])

    return _changed(model, resolve)


def with_series(model: Model, y_names: Sequence[Any]) -> Model:
    """The model with names of y's columns replaced by their positions."""

    def resolve(items: Shared) -> Shared:
        return tuple(y_names.index(item) if item in y_names and not isinstance(item, int) else item for item in items)

    return _changed(model, resolve, "names_series")
