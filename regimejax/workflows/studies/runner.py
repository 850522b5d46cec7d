"""Running a study in chunks: on threads or an executor, with a progress bar and a checkpoint."""

import functools
import os
from typing import Any

import numpy as np

from regimejax.parts.checks import whole_number, worker_count
from regimejax.runtime.batches import threads_for
from regimejax.runtime.executors import completed, tracking
from regimejax.workflows.studies.checkpoints import Checkpoint
from regimejax.workflows.studies.plan import Plan, Table
from regimejax.workflows.studies.sources import BLOCK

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
    workers, estimators = worker_count(workers), plan.estimators.values()
    lanes = min(each.schedule(plan.source).lanes for each in estimators)
    is_quick = lanes > 1 and all(each.start is not None for each in estimators)
    even = -(-replications // (2 * threads_for(workers) * lanes)) * lanes
    share = min(_QUICK_REFITS * lanes if is_quick else max(BLOCK, lanes), even)
    chunk = share if chunk is None else whole_number(chunk, "chunk", 1)
    save, table = None, {"done": np.zeros(replications, bool)}
    if checkpoint is not None:
        keeper = Checkpoint(checkpoint, plan, replications)
        plan, table = keeper.plan, keeper.table
        save = functools.partial(keeper.save, table)
    left = np.flatnonzero(~table["done"])
    chunks = np.split(left, np.flatnonzero(np.diff(left // chunk)) + 1) if len(left) else []
    with tracking(save, replications, replications - len(left), "fit", progress) as count:
        for numbers, part in completed(plan, chunks, executor, workers):
            for name, values in part.items():
                if name not in table:
                    table[name] = np.zeros((replications, *values.shape[1:]), values.dtype)
                table[name][numbers] = values
            table["done"][numbers] = True
            count(len(numbers))
    return table
