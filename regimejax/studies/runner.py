"""Running a study in chunks: on threads or an executor, with a progress bar and a checkpoint."""

import os
from typing import Any

import numpy as np

from regimejax.parts.checks import whole_number
from regimejax.runtime.progress import progress_bar
from regimejax.studies.checkpoints import Checkpoint
from regimejax.studies.executors import completed, now_and_then, threads_for
from regimejax.studies.plan import Plan, Table
from regimejax.studies.sources import BLOCK

_QUICK_REFITS = 8  # for each lane in a task, so that few lanes idle at its end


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
    threads = threads_for(workers)
    lanes = min(each.schedule(plan.source).lanes for each in plan.estimators.values())
    is_quick = lanes > 1 and all(each.start is not None for each in plan.estimators.values())
    share = min(
        _QUICK_REFITS * lanes if is_quick else max(BLOCK, lanes), -(-replications // (2 * threads * lanes)) * lanes
    )
    chunk = share if chunk is None else whole_number(chunk, "chunk", 1)
    keeper, table = None, {"done": np.zeros(replications, bool)}
    if checkpoint is not None:
        keeper = Checkpoint(checkpoint, plan, replications)
        plan, table = keeper.plan, keeper.table
    left = np.flatnonzero(~table["done"])
    chunks = np.split(left, np.flatnonzero(np.diff(left // chunk)) + 1) if len(left) else []

    def save() -> None:
        if keeper is not None and len(left):
            keeper.save(table)

    maybe_save = now_and_then(save)
    try:
        with progress_bar(replications, "fit", progress, replications - len(left)) as bar:
            for numbers, part in completed(plan, chunks, executor, threads):
                for name, values in part.items():
                    if name not in table:
                        table[name] = np.zeros((replications, *values.shape[1:]), values.dtype)
                    table[name][numbers] = values
                table["done"][numbers] = True
                bar.update(len(numbers))
                maybe_save()
    finally:
        save()
    return table
