"""The state of JAX that our code depends on. A `with` block changes these settings for its own thread alone."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

import jax

_MANAGERS: dict[str, Any] = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_device": jax.default_device,
    "jax_default_prng_impl": jax.default_prng_impl,
    "jax_threefry_partitionable": jax.threefry_partitionable,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
    "jax_disable_jit": jax.disable_jit,
    "jax_debug_nans": jax.debug_nans,
    "jax_log_compiles": jax.log_compiles,
}


_forks: list[bool] = []
"""For each fork on the way to this process, whether JAX had started by then. Its threads do not survive one."""


def _note_fork() -> None:
    """JAX has no public way to ask whether it has started. Should this one go, a refusal is better than a hang."""
    _forks.append(bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", True)))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def check_usable() -> None:
    """Refuse to compute where JAX would hang, or would round to single precision."""
    if any(_forks):
        raise RuntimeError(
            "this process was forked from one that had used JAX, which would hang here; start workers with "
            "multiprocessing.get_context('spawn'), or pass mp_context= that context to the pool"
        )
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            "regimejax needs JAX's 64-bit mode; unset JAX_ENABLE_X64 or set it to 1, or call within "
            "`with jax.enable_x64(True):`"
        )


def current() -> tuple:
    return tuple(getattr(jax.config, name) for name in _MANAGERS)


def is_interpreted() -> bool:
    return bool(getattr(jax.config, "jax_disable_jit", False))


@contextlib.contextmanager
def applied(values: tuple) -> Iterator[None]:
    """Give this thread the settings that `current` returned in another."""
    with contextlib.ExitStack() as stack:
        for manager, value, own in zip(_MANAGERS.values(), values, current(), strict=True):
            if value != own:
                stack.enter_context(manager(value))
        yield
