"""XLA's options for our own programs.

JAX accepts options only on the outermost `jit`, so the pure functions, which users wrap in theirs, have none.
"""

import functools
import os
from typing import Any

import jax

QUICK, FULL = 0, 3
"""Levels of optimisation. The first compiles about four times faster, and runs about six times slower."""

_LEVEL = "xla_backend_optimization_level"
_SPLIT = "xla_cpu_parallel_codegen_split_count"
_PRESET = "xla_cpu_opt_preset"
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # halves the time to compile, on releases that still have it
    "xla_cpu_experimental_ynn_fusion_type": "",  # keeps small sums out of a library whose calls break up fused loops
    _PRESET: "CPU_OPT_PRESET_FAST_COMPILE",  # loops with small bodies also run faster under it
    _SPLIT: 2,  # each further piece costs more to set up than it saves
}


@functools.cache
def _known_options() -> dict[str, Any]:
    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return {}
    if known(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if known({name: value})}


def has_tiers() -> bool:
    """An accelerator gains little from a quick level, and a level in XLA_FLAGS is the user's choice."""
    return jax.default_backend() == "cpu" and _LEVEL not in os.environ.get("XLA_FLAGS", "")


def options(level: int, costly: bool = False) -> dict[str, Any]:
    """A `costly` program has matrix products in its loop, which run a sixth slower under the preset."""
    if level == QUICK:
        return _known_options() | {_LEVEL: QUICK}
    return {name: value for name, value in _known_options().items() if not (costly and name == _PRESET)}
