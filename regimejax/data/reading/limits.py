"""Bounds on the size of a file, far above a century of daily returns on a hundred portfolios."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

MAX_BYTES = 512 * 2**20
MAX_ROWS = 5_000_000
MAX_CELLS = 100_000_000


class RefusedError(ValueError):
    """A file is sound, but beyond a limit or of a kind that is not read."""


def check_bytes(size: int, what: str = "the file") -> None:
    if size > MAX_BYTES:
        raise RefusedError(f"{what} is larger than the limit of {MAX_BYTES / 2**20:g} MiB")


def check_grid(rows: int, cells: int) -> None:
    """Rows and cells can cost far more memory than their bytes."""
    if rows > MAX_ROWS:
        raise RefusedError(f"the file has more than the limit of {MAX_ROWS:,} rows")
    if cells > MAX_CELLS:
        raise RefusedError(f"the file has more than the limit of {MAX_CELLS:,} cells")


@contextmanager
def opening(what: str) -> Iterator[None]:
    """Report a file that a library cannot parse, for which they raise errors of many kinds."""
    try:
        # Their warnings are about styles, extensions and text, which have no bearing on the values.
        with warnings.catch_warnings(action="ignore"):
            yield
    except (RefusedError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"the {what} is damaged, cut short or protected by a password ({error})") from error
