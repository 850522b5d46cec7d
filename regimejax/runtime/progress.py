"""Showing the progress of long computations."""

import concurrent.futures
import contextlib
import os
import sys
import time
from collections.abc import Callable
from typing import Any

from regimejax.runtime import tasks
from regimejax.runtime.threads import REFRESH, Result, Threads, carrying_settings

_DELAY = 2.0


def _is_shown(show: bool | None) -> bool:
    if show is not None:
        return show
    if os.environ.get("TQDM_DISABLE"):
        return False
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


def progress_bar(total: int, unit: str, show: bool | None, done: int = 0) -> Any:
    """A bar that by default appears in terminals and notebooks, once the work has taken two seconds."""
    from tqdm import tqdm

    delay = 0 if show else _DELAY
    return tqdm(total=total, initial=done, unit=unit, disable=not _is_shown(show), delay=delay, leave=bool(show))


def watched(work: Callable[[], Result], show: bool | None) -> Result:
    """Do work of unknown length, with a line that says what it is doing, shown when `progress_bar` would be."""
    task, line, began = tasks.Task(), None, time.monotonic()

    def run() -> Result:
        tasks.current.set(task)
        return work()

    with tasks.cancelling(), contextlib.ExitStack() as stack:
        future = Threads(1).submit(carrying_settings(run))
        while True:
            seconds = time.monotonic() - began
            if line is None and (show or seconds > _DELAY) and _is_shown(show):
                from tqdm import tqdm

                line = stack.enter_context(tqdm(bar_format="{desc}", leave=False))
            if line is not None:
                line.set_description_str(f"regimejax: {task}, {seconds:.0f} s")
            if concurrent.futures.wait([future], REFRESH).done:
                return future.result()
