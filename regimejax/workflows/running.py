"""The one way in which a verb maps its work: on threads or an executor, with a progress bar and a checkpoint."""

import abc
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Int

from regimejax.parts.checks import worker_count
from regimejax.results.storage.archives import read_archive, write_archive
from regimejax.runtime.batches import threads_for
from regimejax.runtime.executors import Job, checked_executor, completed
from regimejax.runtime.progress import progress_bar

_PIECE = 1.0  # seconds


class Checkpoint(abc.ABC):
    """A file in which results accumulate. One that belongs to other work is refused, and left as it is."""

    kind: ClassVar[str]
    format: ClassVar[tuple[str, int]]
    path: str | os.PathLike

    @abc.abstractmethod
    def contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The header and the arrays, with all that is finished."""

    def read(self, *folders: str) -> tuple[dict[str, Any], dict[str, Any]] | None:
        return read_archive(self.path, dict([self.format]), folders) if os.path.exists(self.path) else None

    def save(self) -> None:
        header, arrays = self.contents()
        write_archive(self.path, dict(zip(("format", "version"), self.format, strict=True)) | header, arrays)

    def refuse_unless(self, same: Mapping[str, Any]) -> None:
        """Given whether each thing is the same as when the file was begun."""
        if others := ", ".join(name for name, is_same in same.items() if not is_same):
            raise ValueError(
                f"{self.path} belongs to a different {self.kind} (other {others}); name another file or delete it"
            )


class Runner:
    """It saves so often that 5% of the time goes on writing, and once more however the work ends."""

    def __init__(self, executor: Any, workers: int | None, progress: bool | None) -> None:
        self.executor = None if executor is None else checked_executor(executor)
        self.workers, self._progress = worker_count(workers), progress

    def counting(self, total: int, unit: str, done: int = 0, checkpoint: Checkpoint | None = None) -> Self:
        self._bar, self._checkpoint, self._due = progress_bar(total, unit, self._progress, done), checkpoint, 0.0
        self._began, self._finished = time.monotonic(), 0
        return self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._bar.close()
        if self._checkpoint is not None and self._due:
            self._checkpoint.save()

    def advance(self, count: int) -> None:
        self._bar.update(count)
        self._finished += count
        if self._checkpoint is not None and (began := time.monotonic()) >= self._due:
            self._checkpoint.save()
            self._due = began + max(20 * (time.monotonic() - began), 0.2)

    def paced(self, chunks: Iterable[Int[np.ndarray, " n"]]) -> Iterator[Int[np.ndarray, " m"]]:
        """The chunks in pieces that take a thread about a second, which is then all that an interruption loses."""
        for chunk in chunks:
            while len(chunk):
                seconds = (time.monotonic() - self._began) * threads_for(self.workers)
                piece, chunk = np.split(chunk, [1 + int(_PIECE * self._finished / max(seconds, 1e-3))])
                yield piece

    def run(self, job: Job, chunks: Iterable[Sized], store: Callable[[Any, Any], None]) -> None:
        """Store each chunk with its result, as they finish."""
        with completed(job, chunks, self.executor, self.workers) as results:
            for chunk, result in results:
                store(chunk, result)
                self.advance(len(chunk))
