"""Running a workflow's tasks on our own threads or on a user's executor, which may be a cluster's."""

import concurrent.futures
import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

from regimejax.runtime import tasks
from regimejax.runtime.batches import threads_for
from regimejax.runtime.threads import REFRESH, Threads, carrying_settings

Item = TypeVar("Item")

_MOST_REMEMBERED = 8
_MOST_SUBMITTED = 1024


class Job(Protocol):
    """What all the tasks of one workflow share."""

    @property
    def token(self) -> str:
        """The same in each of its copies, and in no other job."""

    def run(self, item: Any, /) -> Any: ...


_received: dict[str, Job] = {}


def run_remotely(job: Job, item: Any) -> Any:
    """`job.run` in another process. Each task brings copies of a notebook's functions, which would compile anew."""
    job = _received.setdefault(job.token, job)
    for token in list(_received)[:-_MOST_REMEMBERED]:
        _received.pop(token, None)
    return job.run(item)


def checked_executor(executor: Any) -> concurrent.futures.Executor:
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    if not isinstance(executor, concurrent.futures.Executor):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client, not {type(executor).__name__}"
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "JAX deadlocks in forked processes; build the pool with mp_context=multiprocessing.get_context('spawn')"
        )
    return executor


@contextlib.contextmanager
def completed(
    job: Job, items: Iterable[Item], executor: Any, workers: int | None
) -> Iterator[Iterator[tuple[Item, Any]]]:
    """Each item with its result, as they finish. What is unfinished when the block ends is cancelled."""
    threads, waiting = threads_for(workers), iter(items)
    pool, room = (Threads(threads), 2 * threads) if executor is None else (checked_executor(executor), _MOST_SUBMITTED)
    is_local = isinstance(pool, Threads | concurrent.futures.ThreadPoolExecutor)
    running: dict[concurrent.futures.Future, Item] = {}

    def results(task: Callable[[Job, Item], Any]) -> Iterator[tuple[Item, Any]]:
        while True:
            for item in itertools.islice(waiting, room - len(running)):
                running[pool.submit(task, job, item)] = item
            if not running:
                return
            done = concurrent.futures.wait(running, REFRESH, "FIRST_COMPLETED").done
            for future in sorted(done, key=lambda each: each.exception() is not None):  # lose no result to an error
                yield running.pop(future), future.result()

    with tasks.cancelling():
        try:
            yield results(carrying_settings(lambda job, item: job.run(item)) if is_local else run_remotely)
        finally:
            for future in running:
                future.cancel()
