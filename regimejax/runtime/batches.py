"""Running one compiled program on any number of jobs, in chunks of a fixed size."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int, Shaped

from regimejax.runtime.programs import Program, program
from regimejax.runtime.threads import cores, map_in_threads

MODES = ("threads", "vmap", "shard")


def mode() -> str:
    """Whether chunks go to a CPU's threads, to one device that wants them wide, or to several."""
    if chosen := os.environ.get("REGIMEJAX_BATCH", ""):
        if chosen not in MODES:
            raise ValueError(f"REGIMEJAX_BATCH must be one of {MODES} or unset, not {chosen!r}")
        return chosen
    if jax.default_backend() == "cpu":
        return "threads"
    return "shard" if jax.local_device_count() > 1 else "vmap"


def threads_for(workers: int | None) -> int:
    """An accelerator is parallel in itself."""
    return (workers or cores()) if mode() == "threads" else 1


def take(tree: Any, index: Any) -> Any:
    """Some members of a batch, or one."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [values[index] for values in leaves])


def stack(members: list) -> Any:
    columns = zip(*map(jax.tree_util.tree_leaves, members), strict=True)
    return jax.tree.unflatten(jax.tree.structure(members[0]), map(np.array, columns))


def concatenate(parts: list) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


@program(0, 1, 2)
def _sharded(each: Program, static: tuple, devices: int, shared: Any, jobs: Any, active: Bool[Any, " C"]) -> Any:
    """Each device runs its own loops, so it waits only for the slowest job of its own chunk."""
    mesh, split = jax.sharding.Mesh(jax.local_devices()[:devices], "batch"), jax.sharding.PartitionSpec("batch")
    specifications: Any = {"in_specs": (jax.sharding.PartitionSpec(), split, split), "out_specs": split}
    run = jax.shard_map(lambda *own: each.function(*static, *own), mesh=mesh, **specifications, check_vma=False)
    return run(shared, jobs, active)


def map_in_chunks(
    each: Program,
    static: tuple,
    shared: Any,
    jobs: Callable[[Int[np.ndarray, " C"]], Any],
    count: int,
    sizes: tuple[int, int],
    workers: int | None,
    optimised: bool,
) -> Any:
    """The results of `count` jobs, from launches of `each(*static, shared, jobs(numbers), active)`.

    `sizes` are the jobs in every launch, and the most of them that are active. The rest are copies, so one program
    serves any count. With a count of zero it is only compiled.
    """
    devices, threads = jax.local_device_count() if mode() == "shard" else 1, threads_for(workers)
    size, most = sizes
    share, leading = min(most, max(-(-count // (devices * threads)), 1)), static
    if devices > 1:
        each, leading = _sharded, (each, static, devices)

    def launch(first: int) -> Any:
        places = np.arange(devices * size)
        numbers = first + places // size * share + places % size
        active = (places % size < share) & (numbers < count)
        arguments = (*leading, shared, jobs(np.where(active, numbers, first)), active)
        if not count:
            return each.prepare(*arguments, optimised=optimised)
        results = each(*arguments, optimised=optimised)
        return take(results, active if devices > 1 else slice(min(share, count - first)))

    return concatenate(map_in_threads(launch, range(0, max(count, 1), devices * share), threads))


def over_rows(
    launch: Callable[[Shaped[np.ndarray, "size ..."]], Any], rows: Shaped[np.ndarray, "rows ..."], size: int = 100
) -> Any:
    """A launch's results for any number of rows, from launches of `size` rows each."""
    filled = np.resize(rows, (-(-len(rows) // size), size, *rows.shape[1:]))
    return take(concatenate(list(map(launch, filled))), slice(len(rows)))
