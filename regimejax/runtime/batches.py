"""Running one compiled program on many arguments: starts, replications and chains."""

import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Shaped

from regimejax.runtime import settings
from regimejax.runtime.programs import Program, program
from regimejax.runtime.threads import map_in_threads

MODES = ("threads", "vmap", "shard")
_BRIEF = 0.003  # seconds


def mode() -> str:
    """`vmap` makes every search wait for the slowest, which only an accelerator's parallelism repays."""
    if chosen := os.environ.get("REGIMEJAX_BATCH", ""):
        if chosen not in MODES:
            raise ValueError(f"REGIMEJAX_BATCH must be one of {MODES} or unset, not {chosen!r}")
        return chosen
    if jax.default_backend() == "cpu":
        return "threads"
    return "shard" if jax.local_device_count() > 1 else "vmap"


@program(0, 1)
def _in_turn(each: Program, static: tuple, active: Bool[Array, " B"], block: tuple) -> Any:
    one = jax.jit(lambda arguments: each.function(*static, *arguments))  # so that finding its shapes traces it for good
    shapes = jax.eval_shape(one, jax.tree.map(lambda a: a[0], block))
    idle = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return lax.map(lambda row: lax.cond(row[0], lambda: one(row[1]), lambda: idle), (active, block))


@program(0, 1, 2)
def _at_once(each: Program, static: tuple, devices: int, block: tuple) -> Any:
    every = jax.vmap(lambda arguments: each.function(*static, *arguments))
    if devices == 1:
        return every(block)
    # Each device runs its own loops, so it waits only for the slowest of its own share.
    mesh, split = jax.sharding.Mesh(jax.local_devices()[:devices], "batch"), jax.sharding.PartitionSpec("batch")
    return jax.shard_map(every, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(block)


def _stacked(arguments: list[tuple], size: int) -> tuple:
    """Arrays with the members as their first axis, filled up with copies of the first."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *arguments, *[arguments[0]] * (size - len(arguments)))


def _on_threads(each: Program, static: tuple, arguments: Iterator[tuple], workers: int | None, hot: bool) -> list:
    """Brief launches are only queued, while this thread makes the next arguments: threads would cost them more."""
    first = next(arguments, None)
    if first is None:
        return []
    members = itertools.chain([first], arguments)
    if workers == 1 or settings.is_interpreted():
        return [each(*static, *one, hot=hot) for one in members]
    executable, began = each.ready((*static, *first), hot)[0], time.perf_counter()
    if executable.is_final and executable.pace < _BRIEF:
        queued = [code.begin(*own) for code, own in (each.ready((*static, *one), hot) for one in members)]
        results = jax.tree.map(np.asarray, queued)
        executable.pace = (time.perf_counter() - began) / len(results)
        return results

    def timed(one: tuple) -> tuple[Any, float]:
        began = time.perf_counter()
        return each(*static, *one, hot=hot), time.perf_counter() - began

    results, seconds = zip(*map_in_threads(timed, members, workers), strict=True)
    executable.pace = float(np.median(seconds))
    return list(results)


def run_each(
    each: Program, static: tuple, arguments: Iterable[tuple], width: int = 1, workers: int | None = 1, hot: bool = False
) -> list:
    """`each(*static, *one)` for each tuple of arguments.

    On threads, up to `workers` launch them one by one. A `width` above one instead promises many such calls of up to
    that many members, each of which then takes a single launch.
    """
    how = mode()
    if how == "threads" and width == 1:
        return _on_threads(each, static, iter(arguments), workers, hot)
    members = list(arguments)
    if not members:
        return []
    if how == "threads":
        block = _in_turn(each, static, np.arange(width) < len(members), _stacked(members, width), hot=True)
    elif len(members) == 1:
        return [each(*static, *members[0], hot=hot)]
    else:
        devices = jax.local_device_count() if how == "shard" else 1
        share = 1 << (-(-len(members) // devices) - 1).bit_length()
        block = _at_once(each, static, devices, _stacked(members, devices * share), hot=hot or width > 1)
    leaves, tree = jax.tree.flatten(block)
    return [jax.tree.unflatten(tree, [leaf[i] for leaf in leaves]) for i in range(len(members))]


def over_rows(
    launch: Callable[[Shaped[np.ndarray, "size ..."]], Any], rows: Shaped[np.ndarray, "rows ..."], size: int = 100
) -> Any:
    """A launch's results for any number of rows, from launches of `size` rows each."""
    filled = np.resize(rows, (-(-len(rows) // size), size, *rows.shape[1:]))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *map(launch, filled))
