"""Running compiled code on every core. Compiled calls release the interpreter's lock, so threads are enough."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from regimejax.runtime import settings

Result = TypeVar("Result")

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


@contextlib.contextmanager
def taking_turns(taking: bool = True) -> Iterator[None]:
    """Run Python in only one such thread at a time, or if not `taking` give up the turn for a while.

    NumPy releases the interpreter's lock at each small operation, and threads that trade it gain nothing.
    """
    if taking == (before := getattr(_own, "has_turn", False)):
        yield
        return
    (_turn.acquire if taking else _turn.release)()
    _own.has_turn = taking
    try:
        yield
    finally:
        (_turn.acquire if before else _turn.release)()
        _own.has_turn = before


def map_in_threads(function: Callable[[Any], Result], items: Iterable[Any], workers: int | None = None) -> list[Result]:
    """`[function(item) for item in items]`, with one thread a core or at most `workers`.

    An interruption returns at once. What each thread had begun then ends in the background.
    """
    workers = workers or cores()
    if workers == 1 or (isinstance(items, Sized) and len(items) <= 1):
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(carrying_settings(function), items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
