"""Running a study in chunks: on threads or an executor, with a progress bar and a checkpoint."""

import functools
import os

import numpy as np

from regimejax.parts.checks import whole_number
from regimejax.parts.limits import MAX_REPEATS, check_numbers
from regimejax.runtime.batches import threads_for
from regimejax.workflows.running import Runner
from regimejax.workflows.studies.checkpoints import StudyCheckpoint
from regimejax.workflows.studies.plan import Plan, Table, store
from regimejax.workflows.studies.sources import BLOCK

_MOST_CELLS = 1 << 22  # in the samples of one task
_QUICK_REFITS = 8  # for each lane in a task, so that few lanes idle at its end


def run(
    plan: Plan, replications: int, runner: Runner, checkpoint: str | os.PathLike | None = None, chunk: int | None = None
) -> Table:
    """The results of every replication. Only they accumulate; samples are dropped chunk by chunk."""
    replications = whole_number(replications, "replications", 1, MAX_REPEATS)
    workers, estimators = runner.workers, plan.estimators.values()
    entries = sum(len(each.parameterization.free) for each in estimators)
    check_numbers(2 * replications * entries, f"the estimates of {replications:,} replications", "run fewer at a time")
    lanes = min(each.schedule(plan.source).lanes for each in estimators)
    is_quick = lanes > 1 and all(each.start is not None for each in estimators)
    even = -(-replications // (2 * threads_for(workers) * lanes)) * lanes
    share = min(_QUICK_REFITS * lanes if is_quick else max(BLOCK, lanes), even)
    is_paced = chunk is None and not is_quick and runner.executor is None
    most = max(_MOST_CELLS // (plan.source.data.length * sum(plan.source.data.dims)), BLOCK)
    chunk = share if chunk is None else min(whole_number(chunk, "chunk", 1), most)
    keeper = None if checkpoint is None else StudyCheckpoint(checkpoint, plan, replications)
    plan, table = (plan, {"done": np.zeros(replications, bool)}) if keeper is None else (keeper.plan, keeper.table)
    left = np.flatnonzero(~table["done"])
    chunks = np.split(left, np.flatnonzero(np.diff(left // chunk)) + 1) if len(left) else []
    with runner.counting(replications, "fit", replications - len(left), keeper):
        runner.run(plan, runner.paced(chunks) if is_paced else chunks, functools.partial(store, table))
    return table
