"""The JAX settings that a `with` block changes for its own thread alone, and that our code depends on."""

import contextlib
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
