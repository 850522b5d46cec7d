"""Compiled code on disk. Whatever goes wrong here, the caller only has to compile.

An entry is machine code, so only files that this user wrote, in a folder closed to others, are ever loaded.
"""

import contextlib
import hashlib
import os
import pathlib
import pickle
import tempfile
import time
from typing import Any

LIMIT = 1_000_000_000
"""The most bytes kept. The entries that have gone unused for longest make room."""

_SUFFIX, _UNFINISHED = ".program", ".unfinished"
_ABANDONED = 3600  # seconds after which an unfinished file's writer is taken to have died
_DIGEST = hashlib.sha256().digest_size


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o077)


def folder() -> pathlib.Path | None:
    """The folder of entries, or None if the cache is off or cannot be made private."""
    setting = os.environ.get("REGIMEJAX_CACHE", "")
    if setting.lower() == "off":
        return None
    try:
        import platformdirs

        root = pathlib.Path(setting).expanduser() if setting else platformdirs.user_cache_path("regimejax", False)
        # The named folder may be one that is shared, or that holds other things, so ours lies within it.
        path = root / f"programs-{os.getuid() if hasattr(os, 'getuid') else 'own'}"
        root.mkdir(0o700, parents=True, exist_ok=True)
        path.mkdir(0o700, exist_ok=True)
        return path if _is_private(path.lstat()) else None
    except (OSError, RuntimeError):
        return None


def load(name: str) -> Any:
    """What `store` was given, or None."""
    if (where := folder()) is None:
        return None
    try:
        with open(path := where / f"{name}{_SUFFIX}", "rb") as file:
            content = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    digest, body = content[:_DIGEST], content[_DIGEST:]
    if digest != hashlib.sha256(name.encode() + body).digest():
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return pickle.loads(body)


def store(name: str, value: Any) -> None:
    """Write an entry under another name and then rename it, so that no reader sees half of one."""
    if (where := folder()) is None:
        return
    body = pickle.dumps(value)
    with contextlib.suppress(OSError):
        handle, temporary = tempfile.mkstemp(_UNFINISHED, dir=where)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(hashlib.sha256(name.encode() + body).digest() + body)
            os.replace(temporary, where / f"{name}{_SUFFIX}")
        finally:
            pathlib.Path(temporary).unlink(missing_ok=True)
    _trim(where)


def drop(name: str) -> None:
    if (where := folder()) is not None:
        with contextlib.suppress(OSError):
            (where / f"{name}{_SUFFIX}").unlink()


def _trim(where: pathlib.Path) -> None:
    entries = []
    for path in where.glob("*"):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif path.suffix == _UNFINISHED and status.st_mtime < time.time() - _ABANDONED:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > LIMIT:
            with contextlib.suppress(OSError):
                path.unlink()
