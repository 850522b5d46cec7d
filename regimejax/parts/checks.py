"""Checks on settings and arguments. Each returns the value that it has accepted."""

import numbers
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from regimejax.parts.limits import MAX_WORKERS


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    """A validated integer setting."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name}={value} is beyond the limit of {most:,}; lower it")
    return int(value)


def one_of(value: Any, name: str, *choices: Any) -> Any:
    """A validated setting with few possible values."""
    for choice in choices:
        if np.ndim(value) == 0 and value == choice:
            return choice
    raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def flag(value: Any, name: str) -> bool:
    """A validated boolean setting."""
    return one_of(value, name, True, False)


def worker_count(value: Any) -> int | None:
    """A validated cap on threads."""
    return None if value is None else whole_number(value, "workers", 1, MAX_WORKERS)


def random_key(key: Any) -> PRNGKeyArray:
    """A key of JAX's, in its new form or its old."""
    dtype = getattr(key, "dtype", np.dtype(int))
    if not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and (np.ndim(key) != 1 or dtype != np.uint32):
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), not {key!r:.60}")
    return key


def probability(value: Any, name: str = "level") -> float:
    """A validated number strictly between zero and one."""
    if np.ndim(value) != 0 or isinstance(value, str) or not 0 < value < 1:
        raise ValueError(f"{name} must be one number strictly between 0 and 1, such as 0.05 or 0.95, not {value!r}")
    return float(value)
