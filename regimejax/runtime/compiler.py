"""XLA's options for our own programs.

JAX accepts options only on the outermost `jit`, so the pure functions, which users wrap in theirs, have none.
"""

import ctypes
import functools
import os
import sys
from typing import Any

import jax

QUICK, FULL = 0, 2
"""Levels of optimisation. The first compiles about four times faster, and runs about six times slower.

Level 3 would unroll a loop over 16 lanes before it could be vectorised.
"""

_LEVEL = "xla_backend_optimization_level"
_ALWAYS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # keeps small sums out of a library whose calls break up fused loops
    "xla_cpu_parallel_codegen_split_count": 2,  # each further piece costs more to set up than it saves
}
_SCALAR = {"xla_cpu_use_fusion_emitters": False}  # halves the time to compile, at the price of vector instructions
_BY_WORK: dict[str, dict[str, Any]] = {
    # Our own threads keep the cores busy, so XLA need not divide each loop among its own.
    "long rows": {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"},
    "matrix products": _SCALAR,  # which are vectorised all the same
    "small loops": _SCALAR | {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"},  # and these run no slower
}


@functools.cache
def _is_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def return_memory() -> None:
    """The GNU allocator keeps what the compiler has freed, in a heap for each of its threads, until it is asked."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def has_tiers() -> bool:
    """An accelerator gains little from a quick level, and a level in XLA_FLAGS is the user's choice."""
    return jax.default_backend() == "cpu" and _LEVEL not in os.environ.get("XLA_FLAGS", "")


def options(level: int, work: str = "small loops") -> dict[str, Any]:
    """Those for a level and a kind of work that this release of XLA has."""
    if jax.default_backend() != "cpu":
        return {}
    is_quick = level == QUICK or f"{_LEVEL}={QUICK}" in os.environ.get("XLA_FLAGS", "")
    wanted = _ALWAYS | _BY_WORK["small loops" if is_quick else work]
    known = wanted if _is_known(*wanted.items()) else dict(filter(_is_known, wanted.items()))
    return known | {_LEVEL: level} if has_tiers() else known
