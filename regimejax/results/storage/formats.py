"""The saved forms of a fit and of a posterior."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from regimejax.data.sample import Sample
from regimejax.estimation.draws import Chains
from regimejax.models.base import Model, engine_of
from regimejax.parameters.declaration import Declaration, Params, checked_params
from regimejax.parts.data import Data
from regimejax.results.record import Record
from regimejax.results.storage import archives, indexes
from regimejax.results.storage.models import Missing, decode_model, encode_model

FIT, POSTERIOR = "regimejax.fit", "regimejax.posterior"
VERSIONS = {FIT: 2, POSTERIOR: 2}
"""Version 2 is written only for several sequences, which a reader of version 1 would take for one."""

_RECORD_ARRAYS = ("fixed", "covariance", "boundary", "unidentified", "starts", "history")
_RECORD_FIELDS = ("method", "covariance_type", "converged", "rows", "warnings")
_OPTIONAL_FIELDS = ("order", "starts_asked")  # absent from some files, as "regimes" is


@dataclasses.dataclass(frozen=True)
class Stored:
    """The arguments of `Fit`."""

    model: Model
    params: Params
    sample: Sample
    loglikelihood: float
    record: Record


@dataclasses.dataclass(frozen=True)
class StoredPosterior:
    """What a `Posterior` is rebuilt from."""

    model: Model
    sample: Sample
    fixed: Float[np.ndarray, " P"]
    run: Chains
    loglikelihood: float
    """At the first draw."""
    priors: dict[str, str]
    own_priors: bool
    notes: list[str]
    ordered: str | None


_POSTERIOR_FIELDS = ("priors", "own_priors", "notes", "ordered")


def _declarations(stored: Stored | StoredPosterior) -> tuple[Declaration, ...]:
    return engine_of(stored.model, stored.sample.data.dims).declarations


def _parameter_names(stored: Stored | StoredPosterior) -> list[str]:
    return [d.name for d in _declarations(stored)]


def _encoded_index(sample: Sample) -> tuple[dict[str, Any], dict[str, Shaped[np.ndarray, "..."]]]:
    if sample.data.sequences is None:
        description, labels = indexes.encode_index(sample.index)
        return description, {"data/index": labels}
    levels = [indexes.encode_index(level) for level in sample.index.levels]
    arrays = {f"data/level{number}": labels for number, (_, labels) in enumerate(levels)}
    arrays |= {"data/codes": np.array(sample.index.codes), "data/sequences": sample.data.sequences.numbers}
    return {"kind": "groups", "levels": [description for description, _ in levels]}, arrays


def _decoded_index(description: dict[str, Any], arrays: dict[str, Shaped[np.ndarray, "..."]]) -> pd.Index:
    if description["kind"] != "groups":
        return indexes.decode_index(description, arrays["data/index"])
    levels = [indexes.decode_index(each, arrays[f"data/level{n}"]) for n, each in enumerate(description["levels"])]
    return pd.MultiIndex(levels, arrays["data/codes"], names=[level.name for level in levels])


def _write(
    path: str | os.PathLike,
    kind: str,
    stored: Stored | StoredPosterior,
    facts: dict,
    arrays: dict[str, Shaped[np.ndarray, "..."]],
) -> None:
    sample = stored.sample
    index, labels = _encoded_index(sample)
    header = {
        "format": kind,
        "version": 1 if sample.data.sequences is None else VERSIONS[kind],
        "model": encode_model(stored.model),
        "parameters": _parameter_names(stored),
        "loglikelihood": stored.loglikelihood,
        "regimes": sample.regime_names,
        "columns": {name: indexes.encode_label(getattr(sample, f"{name}_names")) for name in "yxz"},
        "index": index | {"given": sample.labelled},
    }
    data = {f"data/{name}": getattr(sample.data, name) for name in "yxz"} | labels
    archives.write_archive(path, header | facts, data | arrays)


def write(path: str | os.PathLike, stored: Stored) -> None:
    facts = {name: getattr(stored.record, name) for name in (*_RECORD_FIELDS, *_OPTIONAL_FIELDS)}
    arrays = {f"params/{number}": stored.params[name] for number, name in enumerate(_parameter_names(stored))}
    arrays |= {f"estimation/{name}": getattr(stored.record, name) for name in _RECORD_ARRAYS}
    if stored.record.bounds is not None:
        arrays["estimation/bounds"] = stored.record.bounds
    _write(path, FIT, stored, {"estimation": facts}, arrays)


def write_posterior(path: str | os.PathLike, stored: StoredPosterior) -> None:
    facts = {name: getattr(stored, name) for name in _POSTERIOR_FIELDS}
    arrays = {f"sampling/{name}": values for name, values in stored.run._asdict().items()}
    _write(path, POSTERIOR, stored, {"sampling": facts}, arrays | {"sampling/fixed": stored.fixed})


def _decoded(
    header: dict[str, Any], arrays: dict[str, Shaped[np.ndarray, "..."]], given: Model | None
) -> Stored | StoredPosterior:
    model, loglikelihood = decode_model(header["model"], given), float(header["loglikelihood"])
    y, x, z = (indexes.decode_label(header["columns"][name]) for name in "yxz")
    index = _decoded_index(header["index"], arrays)
    data, regimes = Data.of(arrays[f"data/{name}"] for name in "yxz"), tuple(header.get("regimes", ()))
    sample = Sample(data.in_groups(arrays.get("data/sequences")), index, y, x, z, header["index"]["given"], regimes)
    if header["format"] == POSTERIOR:
        run = Chains(*(arrays[f"sampling/{name}"] for name in Chains._fields))
        facts = (header["sampling"][name] for name in _POSTERIOR_FIELDS)
        return StoredPosterior(model, sample, arrays["sampling/fixed"], run, loglikelihood, *facts)
    params = {name: arrays[f"params/{number}"] for number, name in enumerate(header["parameters"])}
    fields: dict[str, Any] = {name: header["estimation"][name] for name in _RECORD_FIELDS}
    fields |= {name: header["estimation"].get(name) for name in _OPTIONAL_FIELDS}
    fields |= {name: arrays[f"estimation/{name}"] for name in _RECORD_ARRAYS}
    fields |= {"warnings": tuple(fields["warnings"]), "bounds": arrays.get("estimation/bounds")}
    return Stored(model, params, sample, loglikelihood, Record(**fields))


def read(path: str | os.PathLike, model: Model | None) -> Stored | StoredPosterior:
    folders = ("data", "params", "estimation", "sampling")
    header, arrays = archives.read_archive(path, VERSIONS, folders, archives.MAX_BYTES)
    try:
        stored, names = _decoded(header, arrays, model), header["parameters"]
    except Missing as missing:
        if missing.name is None:
            raise ValueError(
                f"{path} was fitted with functions of your own, which a file does not hold; "
                "build the same model in Python and call load(path, model=model)"
            ) from None
        raise ValueError(
            f"{path} needs the class {missing.name!r:.80} as it was when saved, and a file holds no code; if it is "
            "yours, define or import it in Python and then call load(path), and otherwise upgrade regimejax"
        ) from None
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: it lacks a valid {error}; restore it or save it again") from error
    if isinstance(stored, Stored):
        checked_params(_declarations(stored), stored.params, f"{path}: params")
    if names != _parameter_names(stored):
        raise ValueError(f"this model declares its parameters in another order than the one saved in {path}: {names}")
    return stored
