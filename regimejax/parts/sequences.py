"""Independent sequences that lie end to end in one sample, and how they are stacked for a filter.

Sequences of similar lengths share a bucket, in which each is padded to the longest. Buckets are cut so that padding at
most doubles the work, and their sizes are rounded so that similar samples share compiled code.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from regimejax.runtime.sizes import rounded_count, rounded_rows

_FREE_CELLS = 20_000  # padding that costs less than compiling another bucket


class Bucket(NamedTuple):
    starts: Int[Any, " G"]
    lengths: Int[Any, " G"]
    """Zero for a sequence that only fills the bucket."""
    offsets: Int[Any, " L"]
    """0, 1, 2 and so on."""


class Sequences(NamedTuple):
    position: Int[Any, " T"]
    """Each row's number in its own sequence."""
    place: Int[Any, " T"]
    """Its cell, when the buckets are flattened and joined."""
    buckets: tuple[Bucket, ...]

    @classmethod
    def of(cls, first: Bool[np.ndarray, " T"]) -> "Sequences":
        """From the rows that begin one."""
        starts = np.flatnonzero(first)
        lengths = np.diff(starts, append=len(first))
        waiting, origins, buckets, cells = np.argsort(-lengths, kind="stable"), np.zeros(len(starts), int), [], 0
        while len(waiting):
            longest, own = lengths[waiting[0]], lengths[waiting]
            count = int(np.count_nonzero(np.cumsum(2 * own - longest) + _FREE_CELLS >= 0))
            chosen, waiting = waiting[:count], waiting[count:]
            width = rounded_count(int(longest)) if longest > 128 else rounded_rows(int(longest))
            filled = (0, rounded_count(count) - count)
            buckets.append(Bucket(np.pad(starts[chosen], filled), np.pad(lengths[chosen], filled), np.arange(width)))
            origins[chosen] = cells + width * np.arange(count)
            cells += width * rounded_count(count)
        position = np.arange(len(first)) - np.repeat(starts, lengths)
        return cls(position, np.repeat(origins, lengths) + position, tuple(buckets))

    @property
    def numbers(self) -> Int[np.ndarray, " T"]:
        """Each row's sequence."""
        return np.cumsum(np.asarray(self.position) == 0) - 1

    @property
    def cells(self) -> int:
        return sum(len(each.starts) * len(each.offsets) for each in self.buckets)

    def padded(self, extra: int) -> "Sequences":
        position = np.pad(self.position, (0, extra), constant_values=1)
        return Sequences(position, np.pad(self.place, (0, extra)), self.buckets)


def beginnings(labels: Any, length: int) -> Bool[np.ndarray, " T"]:
    """The rows at which a user's `groups` change."""
    if isinstance(labels, jax.core.Tracer):
        raise TypeError("groups sets the shapes of compiled code, so it cannot be traced; close over it instead")
    values = np.asarray(labels)
    if values.shape not in ((length,), (length, 1)):
        raise ValueError(f"groups must hold one label for each of the {length} rows, not the shape {values.shape}")
    values = values.ravel()
    try:
        missing = (values != values) | (np.equal(values, np.array(None)) if values.dtype == object else False)
        is_missing = bool(np.any(missing))
    except TypeError:  # pandas' NA has no truth value
        is_missing = True
    if is_missing:
        raise ValueError("groups has missing labels; give every row the label of its sequence")
    return np.append(True, values[1:] != values[:-1])
