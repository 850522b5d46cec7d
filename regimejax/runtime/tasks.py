"""What a long computation is doing, and whether its caller still wants it."""

import contextlib
import contextvars
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

Result = TypeVar("Result")


class Cancelled(BaseException):
    """Ends work in the background whose caller has been interrupted."""


@dataclasses.dataclass
class Task:
    """Shared by all the threads of one call."""

    stage: str = "preparing"
    compiling: list[str] = dataclasses.field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.stage} (compiling)" if self.compiling else self.stage


current: contextvars.ContextVar[Task | None] = contextvars.ContextVar("task", default=None)
is_brief = contextvars.ContextVar("is_brief", default=False)
"""Whether the whole call is known to be over in a moment, so that its launches need no watching for Ctrl-C."""
_scopes: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("scopes", default=())


def briefly(work: Callable[[], Result]) -> Result:
    context = contextvars.copy_context()
    context.run(is_brief.set, True)
    return context.run(work)


def report(stage: str) -> None:
    if (task := current.get()) is not None:
        task.stage = stage


@contextlib.contextmanager
def cancelling() -> Iterator[None]:
    """Work that this block hands to other threads, with its context, is cancelled when the block ends."""
    ended = threading.Event()
    token = _scopes.set((*_scopes.get(), ended))
    try:
        yield
    finally:
        ended.set()
        _scopes.reset(token)


def stop_if_cancelled() -> None:
    if any(ended.is_set() for ended in _scopes.get()):
        raise Cancelled


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    marks = (current.get() or Task()).compiling
    marks.append("")
    try:
        yield
    finally:
        marks.pop()
