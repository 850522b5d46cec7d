"""What a long computation is doing, and whether its caller still wants it."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator


class Cancelled(BaseException):
    """Ends work in the background whose caller has been interrupted."""


@dataclasses.dataclass
class Task:
    """Shared by all the threads of one call."""

    stage: str = "preparing"
    compiling: list[str] = dataclasses.field(default_factory=list)
    cancelled: bool = False

    def __str__(self) -> str:
        return f"{self.stage} (compiling)" if self.compiling else self.stage


current: contextvars.ContextVar[Task | None] = contextvars.ContextVar("task", default=None)


def report(stage: str) -> None:
    if (task := current.get()) is not None:
        task.stage = stage


def stop_if_cancelled() -> None:
    if (task := current.get()) is not None and task.cancelled:
        raise Cancelled


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    marks = (current.get() or Task()).compiling
    marks.append("")
    try:
        yield
    finally:
        marks.pop()
