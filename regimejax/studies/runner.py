"""Running a study in chunks: on threads or an executor, with a progress bar and a checkpoint."""

import concurrent.futures
import contextlib
import itertools
import os
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from regimejax.models.inputs import whole_number, worker_count
from regimejax.runtime import batches
from regimejax.runtime.progress import progress_bar
from regimejax.runtime.threads import carrying_settings, cores
from regimejax.studies.checkpoints import Checkpoint
from regimejax.studies.plan import Plan, Table, run_remotely
from regimejax.studies.sources import BLOCK


@contextlib.contextmanager
def _pool(executor: Any, threads: int) -> Iterator[tuple[concurrent.futures.Executor, int]]:
    """An executor, and how many chunks to keep in it."""
    if executor is None:
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            yield pool, 2 * threads
        return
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
    yield executor, 1024


def _completed(plan: Plan, chunks: list[np.ndarray], executor: Any, threads: int) -> Iterator[tuple[np.ndarray, Table]]:
    is_local = executor is None or isinstance(executor, concurrent.futures.ThreadPoolExecutor)
    task = carrying_settings(Plan.run) if is_local else run_remotely
    waiting = iter(chunks)
    running: dict[concurrent.futures.Future, np.ndarray] = {}
    with _pool(executor, threads) as (pool, room):
        try:
            while True:
                for chunk in itertools.islice(waiting, room - len(running)):
                    running[pool.submit(task, plan, chunk)] = chunk
                if not running:
                    return
                for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                    yield running.pop(future), future.result()
        finally:
            for future in running:
                future.cancel()


def run(
    plan: Plan,
    replications: int,
    executor: Any,
    checkpoint: str | os.PathLike | None,
    chunk: int | None,
    progress: bool | None,
    workers: int | None,
) -> Table:
    """The results of every replication. Only they accumulate; samples are dropped chunk by chunk."""
    replications = whole_number(replications, "replications", 1)
    threads, share = worker_count(workers) or cores(), BLOCK
    if batches.mode() == "threads":
        share = min(BLOCK, -(-replications // (2 * threads)))
    else:
        threads = 1  # the devices are parallel in themselves, and want whole blocks
    chunk = share if chunk is None else whole_number(chunk, "chunk", 1)
    keeper, table = None, {"done": np.zeros(replications, bool)}
    if checkpoint is not None:
        keeper = Checkpoint(checkpoint, plan, replications)
        plan, table = keeper.plan, keeper.table
    left = np.flatnonzero(~table["done"])
    chunks = np.split(left, np.flatnonzero(np.diff(left // chunk)) + 1) if len(left) else []
    due = 0.0
    try:
        with progress_bar(replications, "fit", progress, replications - len(left)) as bar:
            for numbers, part in _completed(plan, chunks, executor, threads):
                for name, values in part.items():
                    if name not in table:
                        table[name] = np.zeros((replications, *values.shape[1:]), values.dtype)
                    table[name][numbers] = values
                table["done"][numbers] = True
                bar.update(len(numbers))
                if keeper is not None and (began := time.monotonic()) >= due:
                    keeper.save(table)
                    due = began + max(20 * (time.monotonic() - began), 0.2)  # at most 5% of the time goes on writing
    finally:
        if keeper is not None and len(left):
            keeper.save(table)
    return table
