"""The container of every saved file: a zip of one JSON header and NumPy arrays, with no pickle."""

import contextlib
import errno
import json
import math
import os
import shutil
import stat
import tempfile
import uuid
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from typing import IO, Any

import numpy as np
from jaxtyping import Shaped

MAX_BYTES = 2 * 1024**3
"""The most that the members which `load` reads may hold once unpacked."""

_MOST_LINKS = 40
_IRREPLACEABLE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.EXDEV, errno.ENAMETOOLONG)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, TypeError, ValueError, RuntimeError)


def _create(folder: str, mode: int) -> IO[bytes]:
    name = os.path.join(folder, f".{uuid.uuid4().hex[:12]}.tmp")
    return open(name, "xb", opener=lambda name, flags: os.open(name, flags, mode))


def _put_in_place(temporary: str, target: str, earlier: os.stat_result | None) -> None:
    if earlier is not None:
        with contextlib.suppress(OSError, AttributeError):  # only root may give a file away
            os.chown(temporary, earlier.st_uid, earlier.st_gid)
        os.chmod(temporary, stat.S_IMODE(earlier.st_mode))
    try:
        os.replace(temporary, target)
    except OSError as error:
        if error.errno not in _IRREPLACEABLE:
            raise
        shutil.copyfile(temporary, target)


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path`, and its mode, only once it is whole and on disk.

    A pipe or a device cannot be replaced, and is written to directly. Nor can a mounted file, or one in a folder
    that takes no others, and the whole is copied into that.
    """
    earlier = os.stat(path) if os.path.exists(path) else None
    if isinstance(path, int) or (earlier is not None and not stat.S_ISREG(earlier.st_mode)):
        with open(path, "wb") as file:
            yield file
        return
    target = os.fsdecode(path)
    for _ in range(_MOST_LINKS):  # `realpath` would make a relative name absolute, which may be too long
        if os.path.islink(target):
            target = os.path.join(os.path.dirname(target), os.readlink(target))
    if not os.path.isdir(folder := os.path.dirname(target) or os.curdir):
        raise FileNotFoundError(f"cannot write {target}: the folder {folder} does not exist")
    mode = 0o666 if earlier is None else 0o600
    try:
        temporary = _create(folder, mode)
    except OSError as error:
        if error.errno not in _IRREPLACEABLE:
            raise
        temporary = _create(tempfile.gettempdir(), 0o600)
    try:
        with temporary:
            yield temporary
            temporary.flush()
            os.fsync(temporary.fileno())
        _put_in_place(temporary.name, target, earlier)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary.name)


class _Forward:
    """A file that can only be written on. A device such as /dev/null claims to seek, and never moves."""

    def __init__(self, file: IO[bytes]) -> None:
        self.write, self.flush = file.write, file.flush


def write_archive(
    path: str | os.PathLike, header: Mapping[str, Any], arrays: Mapping[str, Shaped[np.ndarray, "..."]]
) -> None:
    with replacing(path) as file:
        sink: Any = file if stat.S_ISREG(os.fstat(file.fileno()).st_mode) else _Forward(file)
        with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("header.json", json.dumps(header, indent=1))
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _read_array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Shaped[np.ndarray, "..."]:
    """A member, whose own header may not claim more than the archive says that it holds."""
    with archive.open(info) as member:
        while member.read(1 << 20):  # the checksum is verified at the end, and before anything is parsed
            pass
        member.seek(0)
        is_first_version = np.lib.format.read_magic(member) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if math.prod(shape) * dtype.itemsize > info.file_size:
            raise ValueError("an array is larger than its member")
        member.seek(0)
        return np.lib.format.read_array(member)


class _TooLarge(Exception):
    pass


def read_archive(
    path: str | os.PathLike, versions: Mapping[str, int], folders: Collection[str], limit: float = math.inf
) -> tuple[dict[str, Any], dict[str, Shaped[np.ndarray, "..."]]]:
    """The header and the arrays in these folders, of a file in one of these formats, up to that format's version."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = [each for each in archive.infolist() if each.filename.partition("/")[0] in folders]
                if sum(each.file_size for each in (archive.getinfo("header.json"), *members)) > limit:
                    raise _TooLarge
                header = json.loads(archive.read("header.json"))
                if header["version"] <= (newest := versions[header["format"]]):
                    return header, {each.filename[:-4]: _read_array(archive, each) for each in members}
        except _TooLarge:
            raise ValueError(
                f"{path} unpacks to over {limit / 1024**3:g} GiB, the most that load() reads; "
                "it is damaged, or else keep a result this large with pickle"
            ) from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated, damaged, or not a {next(iter(versions))} file; restore it or save it again"
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads up to {newest}; upgrade regimejax"
    )
