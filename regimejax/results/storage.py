"""The saved form of a fit: a zip of one JSON header and NumPy arrays, with no pickle."""

import contextlib
import dataclasses
import io
import json
import os
import pathlib
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from regimejax.data.sample import Sample
from regimejax.models.base import Model, engine_of
from regimejax.models.inputs import Data
from regimejax.parameters.declaration import Params, checked_params
from regimejax.results import encoding
from regimejax.results.record import Record

FORMAT = "regimejax.fit"
VERSION = 1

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


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    target = pathlib.Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write_archive(path: str | os.PathLike, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.json", json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: str | os.PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays of a file of this kind, whose version is at most `version`."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read("header.json"))
                if header["format"] != kind:
                    raise KeyError("format")
                if header["version"] <= version:
                    names = [name for name in archive.namelist() if name.endswith(".npy")]
                    return header, {name[:-4]: np.lib.format.read_array(_checked(archive, name)) for name in names}
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"{path} is truncated, damaged, or not a {kind} file; restore it or save it again"
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads up to {version}; upgrade regimejax"
    )


def _checked(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """A member, read whole so that its checksum is verified before anything is parsed."""
    return io.BytesIO(archive.read(name))


def write(path: str | os.PathLike, stored: Stored) -> None:
    sample, record = stored.sample, stored.record
    index, labels = encoding.encode_index(sample.index)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": encoding.encode_model(stored.model),
        "parameters": list(stored.params),
        "loglikelihood": stored.loglikelihood,
        "estimation": {name: getattr(record, name) for name in (*_RECORD_FIELDS, *_OPTIONAL_FIELDS)},
        "regimes": sample.regime_names,
        "columns": {name: encoding.encode_label(getattr(sample, f"{name}_names")) for name in "yxz"},
        "index": index | {"given": sample.labelled},
    }
    arrays = {f"params/{number}": value for number, value in enumerate(stored.params.values())}
    arrays |= {f"data/{name}": getattr(sample.data, name) for name in "yxz"} | {"data/index": labels}
    write_archive(path, header, arrays | {f"estimation/{name}": getattr(record, name) for name in _RECORD_ARRAYS})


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


def read(path: str | os.PathLike, model: Model | None) -> Stored:
    header, arrays = read_archive(path, FORMAT, VERSION)
    try:
        model = _adopt(header["model"], model)
        y, x, z = (encoding.decode_label(header["columns"][name]) for name in "yxz")
        index = encoding.decode_index(header["index"], arrays["data/index"])
        data, regimes = Data(*(arrays[f"data/{name}"] for name in "yxz")), tuple(header.get("regimes", ()))
        sample = Sample(data, index, y, x, z, header["index"]["given"], regimes)
        params = {name: arrays[f"params/{number}"] for number, name in enumerate(header["parameters"])}
        fields: dict[str, Any] = {name: header["estimation"][name] for name in _RECORD_FIELDS} | {
            name: arrays[f"estimation/{name}"] for name in _RECORD_ARRAYS
        }
        fields |= {name: header["estimation"].get(name) for name in _OPTIONAL_FIELDS}
        record = dataclasses.replace(Record(**fields), warnings=tuple(fields["warnings"]))
        loglikelihood = float(header["loglikelihood"])
    except encoding.NeedsModel:
        raise ValueError(
            f"{path} was fitted with functions of your own, which a file does not hold; "
            "build the same model in Python and call load(path, model=model)"
        ) from None
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: it lacks a valid {error}; restore it or save it again") from error
    assert model is not None
    declarations = engine_of(model, sample.data.dims).declarations
    checked_params(declarations, params, f"{path}: params")
    if list(params) != [d.name for d in declarations]:
        raise ValueError(
            f"this model declares its parameters in another order than the one saved in {path}: {list(params)}"
        )
    return Stored(model, params, sample, loglikelihood, record)
