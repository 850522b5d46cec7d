"""The saved forms of a fit, of many fits and of a posterior."""

import collections
import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from regimejax._warnings import Diagnostic
from regimejax.data.sample import Sample
from regimejax.estimation.bayes.draws import Chains
from regimejax.models.base import Model, engine_of
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.validity import checked_params
from regimejax.parts.data import Data
from regimejax.results.record import Record
from regimejax.results.storage import archives, indexes, upgrades
from regimejax.results.storage.models import Missing, decode_model, encode_model

FIT, POSTERIOR, FITS = "regimejax.fit", "regimejax.posterior", "regimejax.fits"
VERSIONS = {FIT: 3, POSTERIOR: 3, FITS: 1}
"""A file gets the lowest version whose reader would not mistake it: 2 for several sequences, and 3 for exclusions,
known regimes, networks, penalties, Optax and fits without standard errors."""

Arrays = dict[str, Shaped[np.ndarray, "..."]]

_RECORD_ARRAYS = ("fixed", "covariance", "boundary", "unidentified", "starts", "history")
_RECORD_FIELDS = ("method", "covariance_type", "converged", "rows", "warnings")
_OPTIONAL_FIELDS = ("order", "starts_asked", "overlap", "penalty")  # absent from some files, as "regimes" is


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
    notes: list[Diagnostic]
    ordered: str | None


_POSTERIOR_FIELDS = ("priors", "own_priors", "notes", "ordered")


def _declarations(stored: Stored | StoredPosterior) -> tuple[Declaration, ...]:
    return engine_of(stored.model, stored.sample.data.dims).declarations


def _parameter_names(stored: Stored | StoredPosterior) -> list[str]:
    return [d.name for d in _declarations(stored)]


def _encoded_index(sample: Sample) -> tuple[dict[str, Any], Arrays]:
    if sample.data.sequences is None:
        description, labels = indexes.encode_index(sample.index)
        return description, {"data/index": labels}
    levels = [indexes.encode_index(level) for level in sample.index.levels]
    arrays = {f"data/level{number}": labels for number, (_, labels) in enumerate(levels)}
    arrays |= {"data/codes": np.array(sample.index.codes), "data/sequences": sample.data.sequences.numbers}
    return {"kind": "groups", "levels": [description for description, _ in levels]}, arrays


def _decoded_index(description: dict[str, Any], arrays: Arrays) -> pd.Index:
    if description["kind"] != "groups":
        return indexes.decode_index(description, arrays["data/index"])
    levels = [indexes.decode_index(each, arrays[f"data/level{n}"]) for n, each in enumerate(description["levels"])]
    return pd.MultiIndex(levels, arrays["data/codes"], names=[level.name for level in levels])


def _version(stored: Stored | StoredPosterior) -> int:
    is_marked = stored.sample.excluded is not None or stored.sample.data.possible is not None
    if is_marked or any(d.network for d in _declarations(stored)):
        return 3
    if isinstance(stored, Stored):
        record = stored.record
        if record.method == "optax" or record.penalty is not None or record.lacks_errors:
            return 3
    return 1 + (stored.sample.data.sequences is not None)


def _encoded(kind: str, stored: Stored | StoredPosterior, facts: dict, arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    sample = stored.sample
    index, labels = _encoded_index(sample)
    header = {
        "format": kind,
        "version": _version(stored),
        "codes": [each.code for each in (stored.record.warnings if isinstance(stored, Stored) else stored.notes)],
        "model": encode_model(stored.model),
        "parameters": _parameter_names(stored),
        "loglikelihood": stored.loglikelihood,
        "regimes": sample.regime_names,
        "columns": {name: indexes.encode_label(getattr(sample, f"{name}_names")) for name in "yxz"},
        "index": index | {"given": sample.labelled},
    }
    data = {f"data/{name}": getattr(sample.data, name) for name in "yxz"} | labels
    if sample.excluded is not None:
        data["data/excluded"] = sample.excluded
    if sample.data.possible is not None:
        data["data/possible"] = sample.data.possible
    if sample.data.since is not None:
        data["data/since"] = sample.data.since
    return header | facts, data | arrays


def _encoded_fit(stored: Stored) -> tuple[dict[str, Any], Arrays]:
    facts = {name: getattr(stored.record, name) for name in (*_RECORD_FIELDS, *_OPTIONAL_FIELDS)}
    arrays = {f"params/{number}": stored.params[name] for number, name in enumerate(_parameter_names(stored))}
    arrays |= {f"estimation/{name}": getattr(stored.record, name) for name in _RECORD_ARRAYS}
    if stored.record.bounds is not None:
        arrays["estimation/bounds"] = stored.record.bounds
    return _encoded(FIT, stored, {"estimation": facts}, arrays)


def write(path: str | os.PathLike, stored: Stored) -> None:
    archives.write_archive(path, *_encoded_fit(stored))


def write_many(path: str | os.PathLike, stored: Mapping[Any, Any]) -> None:
    """Each series' `Stored`, with its arrays in a numbered folder, or else the reason why it has none."""
    series, arrays = [], Arrays()
    for number, (name, each) in enumerate(stored.items()):
        header, own = (each, {}) if isinstance(each, str) else _encoded_fit(each)
        series.append([indexes.encode_label(name), header])
        arrays |= {f"series/{number}/{member}": values for member, values in own.items()}
    archives.write_archive(path, {"format": FITS, "version": VERSIONS[FITS], "series": series}, arrays)


def write_posterior(path: str | os.PathLike, stored: StoredPosterior) -> None:
    facts = {name: getattr(stored, name) for name in _POSTERIOR_FIELDS}
    arrays = {f"sampling/{name}": values for name, values in stored.run._asdict().items()}
    arrays["sampling/fixed"] = stored.fixed
    archives.write_archive(path, *_encoded(POSTERIOR, stored, {"sampling": facts}, arrays))


def _decoded(header: dict[str, Any], arrays: Arrays, given: Model | None) -> Stored | StoredPosterior:
    model, loglikelihood = decode_model(header["model"], given), float(header["loglikelihood"])
    y, x, z = (indexes.decode_label(header["columns"][name]) for name in "yxz")
    index = _decoded_index(header["index"], arrays)
    data, regimes = Data.of(arrays[f"data/{name}"] for name in "yxz"), tuple(header.get("regimes", ()))
    if "data/possible" in arrays:
        data = data._replace(possible=arrays["data/possible"].astype(bool))
    data = data._replace(since=arrays.get("data/since"))
    sample = Sample(data.in_groups(arrays.get("data/sequences")), index, y, x, z, header["index"]["given"], regimes)
    if "data/excluded" in arrays:
        sample = sample.excluding(arrays["data/excluded"].astype(bool))

    def warnings(texts: list[str]) -> list[Diagnostic]:
        is_outdated = "codes" not in header and engine_of(model, data.dims).spec.extends_start
        return upgrades.with_codes(texts, header.get("codes")) + [upgrades.CORRECTED] * is_outdated

    if header["format"] == POSTERIOR:
        run = Chains(*(arrays[f"sampling/{name}"] for name in Chains._fields))
        facts = {name: header["sampling"][name] for name in _POSTERIOR_FIELDS}
        facts["notes"] = warnings(facts["notes"])
        return StoredPosterior(model, sample, arrays["sampling/fixed"], run, loglikelihood, **facts)
    params = {name: arrays[f"params/{number}"] for number, name in enumerate(header["parameters"])}
    fields: dict[str, Any] = {name: header["estimation"][name] for name in _RECORD_FIELDS}
    fields |= {name: header["estimation"].get(name) for name in _OPTIONAL_FIELDS}
    fields |= {name: arrays[f"estimation/{name}"] for name in _RECORD_ARRAYS}
    fields |= {"warnings": tuple(warnings(fields["warnings"])), "bounds": arrays.get("estimation/bounds")}
    return Stored(model, params, sample, loglikelihood, Record(**fields))


def read(path: str | os.PathLike, model: Model | None) -> Stored | StoredPosterior | dict[Any, Any]:
    folders = ("data", "params", "estimation", "sampling", "series")
    header, arrays = archives.read_archive(path, VERSIONS, folders, archives.MAX_BYTES)
    if header["format"] != FITS:
        return _checked(path, header, arrays, model)
    by_number: dict[str, Arrays] = collections.defaultdict(dict)
    try:
        for member, values in arrays.items():
            _, number, own = member.split("/", 2)
            by_number[number][own] = values
        series = [(indexes.decode_label(name), each) for name, each in header["series"]]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: it lacks its list of series; restore it or save it again") from error
    return {
        name: each if isinstance(each, str) else _checked(path, each, by_number[str(number)], model)
        for number, (name, each) in enumerate(series)
    }


def _checked(path: str | os.PathLike, header: Any, arrays: Arrays, model: Model | None) -> Stored | StoredPosterior:
    try:
        stored, names = _decoded(header, arrays, model), header["parameters"]
    except Missing as missing:
        if missing.name is None:
            raise ValueError(
                f"{path} was fitted with functions or modules of your own, which a file does not hold; "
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
