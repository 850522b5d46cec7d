"""Running compiled code on every core. Compiled calls release the interpreter's lock, so threads are enough.

Neither compiled code nor the compiler can be interrupted. So what may take long runs in threads of our own, while the
caller waits for it. After Ctrl-C the caller goes on at once, and the threads end at their next launch.
"""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, TypeVar

from regimejax.runtime import settings, tasks

Result = TypeVar("Result")

REFRESH = 0.2
"""The longest that a wait lasts. A signal that reaches another thread, or comes on Windows, does not end one."""

_turn, _own = threading.Lock(), threading.local()


@functools.cache
def cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    from joblib.externals.loky import cpu_count

    return int(cpu_count())


def carrying_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, to be run in another thread under this one's JAX settings and context variables."""
    values, context = settings.current(), contextvars.copy_context()

    def carried(*arguments: Any) -> Result:
        with settings.applied(values):
            return context.copy().run(function, *arguments)

    return carried


def _set_turn(wanted: bool) -> None:
    if wanted != getattr(_own, "has_turn", False):
        (_turn.acquire if wanted else _turn.release)()
        _own.has_turn = wanted


@contextlib.contextmanager
def taking_turns(taking: bool = True) -> Iterator[None]:
    """Run Python in only one such thread at a time, or if not `taking` give up the turn for a while.

    NumPy releases the interpreter's lock at each small operation, and threads that trade it gain nothing.
    """
    before = getattr(_own, "has_turn", False)
    try:
        _set_turn(taking)
        yield
    finally:
        _set_turn(before)


class Threads(concurrent.futures.Executor):
    """A pool whose threads do not hold up the interpreter's exit, as those of a `ThreadPoolExecutor` do."""

    def __init__(self, most: int) -> None:
        self._spare, self._lock = most, threading.Lock()
        self._waiting: collections.deque[tuple[concurrent.futures.Future, Callable]] = collections.deque()

    def submit(self, function: Callable[..., Result], /, *arguments: Any, **named: Any) -> concurrent.futures.Future:
        future: concurrent.futures.Future = concurrent.futures.Future()
        with self._lock:
            self._waiting.append((future, functools.partial(function, *arguments, **named)))
            if self._spare:
                self._spare -= 1
                threading.Thread(target=self._work, name="regimejax", daemon=True).start()
        return future

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._spare += 1
                    return
                future, call = self._waiting.popleft()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except BaseException as error:  # the caller raises it
                    future.set_exception(error)


def _result_of(future: concurrent.futures.Future) -> Any:
    while not concurrent.futures.wait([future], REFRESH).done:
        pass
    return future.result()


def _in_threads(function: Callable[[Any], Result], items: Iterable[Any], count: int) -> list[Result]:
    futures: list[concurrent.futures.Future] = []
    with tasks.cancelling():
        pool, carried = Threads(count), carrying_settings(function)
        try:
            futures.extend(pool.submit(carried, item) for item in items)
            return list(map(_result_of, futures))
        finally:
            for future in futures:
                future.cancel()


def map_in_threads(function: Callable[[Any], Result], items: Iterable[Any], workers: int | None = None) -> list[Result]:
    """`[function(item) for item in items]`, with one thread a core or at most `workers`."""
    workers = workers or cores()
    if workers == 1 or (isinstance(items, Sized) and len(items) <= 1):
        return [function(item) for item in items]
    return _in_threads(function, items, workers)


def interruptibly(work: Callable[[], Result]) -> Result:
    """`work()`, kept out of the main thread, which is the one that receives Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        return work()
    return _in_threads(lambda _: work(), [None], 1)[0]
