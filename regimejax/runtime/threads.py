"""Running compiled code on every core. Compiled calls release the interpreter's lock, so threads are enough.

Neither compiled code nor the compiler can be interrupted. So what may take long runs in threads of our own, while the
caller waits for it. After Ctrl-C the caller goes on at once, and the threads end at their next launch.
"""

import atexit
import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from regimejax.runtime import settings, tasks

Result = TypeVar("Result")

REFRESH = 0.2
"""The longest that a wait lasts. A signal that reaches another thread, or comes on Windows, does not end one."""

_NAME = "regimejax"
_GRACE = 1.0  # seconds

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
    """A pool for whose threads the interpreter need not wait at its exit, as it must for a `ThreadPoolExecutor`."""

    def __init__(self, most: int) -> None:
        self._spare, self._lock = most, threading.Lock()
        self._waiting: collections.deque[tuple[concurrent.futures.Future, Callable]] = collections.deque()

    def submit(self, function: Callable[..., Result], /, *arguments: Any, **named: Any) -> concurrent.futures.Future:
        future: concurrent.futures.Future = concurrent.futures.Future()
        with self._lock:
            self._waiting.append((future, functools.partial(function, *arguments, **named)))
            if self._spare:
                self._spare -= 1
                threading.Thread(target=self._work, name=_NAME, daemon=True).start()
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


def left_behind() -> list[threading.Thread]:
    """Once no call is under way, the threads that an interrupted one left in their last launch."""
    return [each for each in threading.enumerate() if each.name == _NAME]


@atexit.register
def _let_launches_end() -> None:
    """A launch that returns while the interpreter shuts down aborts the process.

    Only a process that is dying of Ctrl-C anyway runs that risk, and only with a long launch.
    """
    is_dying = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    deadline = time.monotonic() + _GRACE
    while left_behind() and not (is_dying and time.monotonic() > deadline):
        time.sleep(0.01)


def _in_threads(function: Callable[[Any], Result], items: Sequence[Any], count: int) -> list[Result]:
    """Each thread takes the next item. After an error they take no more, and that of the earliest item is raised."""
    numbers, results, errors = iter(range(len(items))), dict[int, Result](), dict[int, BaseException]()

    def work() -> None:
        while not errors and (number := next(numbers, None)) is not None:
            try:
                tasks.stop_if_cancelled()
                results[number] = function(items[number])
            except BaseException as error:
                errors[number] = error

    with tasks.cancelling():
        pool = Threads(count)
        futures = [pool.submit(carrying_settings(work)) for _ in range(min(count, len(items)))]
        while concurrent.futures.wait(futures, REFRESH).not_done:
            pass
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(items))]


def map_in_threads(function: Callable[[Any], Result], items: Sequence[Any], workers: int | None = None) -> list[Result]:
    """`[function(item) for item in items]`, with one thread a core or at most `workers`."""
    workers = workers or cores()
    if workers == 1 or len(items) <= 1:
        return [function(item) for item in items]
    return _in_threads(function, items, workers)


def is_main() -> bool:
    """Whether this is the thread that receives Ctrl-C."""
    return threading.current_thread() is threading.main_thread()


def interruptibly(work: Callable[[], Result]) -> Result:
    """`work()`, kept out of the main thread."""
    if not is_main():
        return work()
    return _in_threads(lambda _: work(), [None], 1)[0]
