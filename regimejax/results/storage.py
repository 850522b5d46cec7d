"""The saved forms of a fit and of a posterior."""

import dataclasses
import os
from typing import Any

import numpy as np
from jaxtyping import Float

from regimejax.data.sample import Sample
from regimejax.estimation.draws import Chains
from regimejax.models.base import Model, engine_of
from regimejax.models.inputs import Data
from regimejax.parameters.declaration import Declaration, Params, checked_params
from regimejax.results import archives, encoding, index_encoding
from regimejax.results.record import Record

FIT, POSTERIOR = "regimejax.fit", "regimejax.posterior"
VERSIONS = {FIT: 1, POSTERIOR: 1}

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


def _write(
    path: str | os.PathLike, kind: str, stored: Stored | StoredPosterior, facts: dict, arrays: dict[str, np.ndarray]
) -> None:
    sample = stored.sample
    index, labels = index_encoding.encode_index(sample.index)
    header = {
        "format": kind,
        "version": VERSIONS[kind],
        "model": encoding.encode_model(stored.model),
        "parameters": _parameter_names(stored),
        "loglikelihood": stored.loglikelihood,
        "regimes": sample.regime_names,
        "columns": {name: index_encoding.encode_label(getattr(sample, f"{name}_names")) for name in "yxz"},
        "index": index | {"given": sample.labelled},
    }
    data = {f"data/{name}": getattr(sample.data, name) for name in "yxz"} | {"data/index": labels}
    archives.write_archive(path, header | facts, data | arrays)


def write(path: str | os.PathLike, stored: Stored) -> None:
    facts = {name: getattr(stored.record, name) for name in (*_RECORD_FIELDS, *_OPTIONAL_FIELDS)}
    arrays = {f"params/{number}": stored.params[name] for number, name in enumerate(_parameter_names(stored))}
    arrays |= {f"estimation/{name}": getattr(stored.record, name) for name in _RECORD_ARRAYS}
    _write(path, FIT, stored, {"estimation": facts}, arrays)


def write_posterior(path: str | os.PathLike, stored: StoredPosterior) -> None:
    facts = {name: getattr(stored, name) for name in _POSTERIOR_FIELDS}
    arrays = {f"sampling/{name}": values for name, values in stored.run._asdict().items()}
    _write(path, POSTERIOR, stored, {"sampling": facts}, arrays | {"sampling/fixed": stored.fixed})


def _adopt(described: Any, given: Any) -> Any:
    """The described model, with the parts that hold a user's functions taken from `given`."""
    try:
        return encoding.decode_model(described)
    except encoding.NeedsModel:
        if type(given).__name__ != described["class"]:
            raise
    if described["class"] not in encoding.BUILT_IN:
        return given
    return type(given)(**{name: _adopt(value, getattr(given, name)) for name, value in described["settings"].items()})


def _decoded(header: dict[str, Any], arrays: dict[str, np.ndarray], given: Model | None) -> Stored | StoredPosterior:
    model, loglikelihood = _adopt(header["model"], given), float(header["loglikelihood"])
    y, x, z = (index_encoding.decode_label(header["columns"][name]) for name in "yxz")
    index = index_encoding.decode_index(header["index"], arrays["data/index"])
    data, regimes = Data(*(arrays[f"data/{name}"] for name in "yxz")), tuple(header.get("regimes", ()))
    sample = Sample(data, index, y, x, z, header["index"]["given"], regimes)
    if header["format"] == POSTERIOR:
        run = Chains(*(arrays[f"sampling/{name}"] for name in Chains._fields))
        facts = (header["sampling"][name] for name in _POSTERIOR_FIELDS)
        return StoredPosterior(model, sample, arrays["sampling/fixed"], run, loglikelihood, *facts)
    params = {name: arrays[f"params/{number}"] for number, name in enumerate(header["parameters"])}
    fields: dict[str, Any] = {name: header["estimation"][name] for name in _RECORD_FIELDS}
    fields |= {name: header["estimation"].get(name) for name in _OPTIONAL_FIELDS}
    fields |= {name: arrays[f"estimation/{name}"] for name in _RECORD_ARRAYS}
    fields["warnings"] = tuple(fields["warnings"])
    return Stored(model, params, sample, loglikelihood, Record(**fields))


def read(path: str | os.PathLike, model: Model | None) -> Stored | StoredPosterior:
    folders = ("data", "params", "estimation", "sampling")
    header, arrays = archives.read_archive(path, VERSIONS, folders, archives.MAX_BYTES)
    try:
        stored, names = _decoded(header, arrays, model), header["parameters"]
    except encoding.NeedsModel:
        raise ValueError(
            f"{path} was fitted with functions of your own, which a file does not hold; "
            "build the same model in Python and call load(path, model=model)"
        ) from None
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: it lacks a valid {error}; restore it or save it again") from error
    if isinstance(stored, Stored):
        checked_params(_declarations(stored), stored.params, f"{path}: params")
    if names != _parameter_names(stored):
        raise ValueError(f"this model declares its parameters in another order than the one saved in {path}: {names}")
    return stored
