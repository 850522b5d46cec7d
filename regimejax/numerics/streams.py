"""Streams of random numbers. Each use has its own, apart from the others and from what a user draws with that seed.

`fold_in(key(0), i)` is `split(key(0))[i]`, and `default_rng([0, 0])` is `default_rng(0)`. So a stream that began at
the bare seed would repeat the very numbers behind a user's simulated data.
"""

import zlib
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, UInt64

Stream = Literal[
    "forecast",
    "regime paths",
    "bands",
    "one-step draws",
    "long run",
    "sampler",
    "prior",
    "posterior predictive",
    "prior predictive",
    "wild bootstrap",
    "switching test",
    "break tests",
    "coverage tests",
    "responses",
    "identification",
]


def _tag(stream: Stream) -> int:
    """Its top bit is set, which no count of replications reaches."""
    return zlib.crc32(stream.encode()) | 1 << 31


def key_of(stream: Stream, seed: Any = 0, number: Any = 0) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), _tag(stream)), number)


def generator_of(stream: Stream, seed: int = 0, number: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, number, _tag(stream)])


def _mixed(values: UInt64[np.ndarray, "*shape"]) -> UInt64[np.ndarray, "*shape"]:
    """The last step of Steele, Lea and Flood's SplitMix, after which each bit depends on all the others."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(factor)
    return values ^ (values >> np.uint64(31))


def hashed_uniforms(
    y: Float[np.ndarray, "T N"], position: Int[np.ndarray, " T"], seeds: Int[np.ndarray, " T"]
) -> Float[np.ndarray, "T N"]:
    """A uniform number for each cell, from its row's seed and its own sequence's values up to it.

    So it is kept as rows are added or sequences reordered, and differs from sample to sample.
    """
    bits = (np.nan_to_num(y, nan=-1.0) + 0.0).view(np.uint64)
    cells = (position[:, None] * y.shape[1] + np.arange(1, y.shape[1] + 1)).astype(np.uint64)
    terms = _mixed(bits + _mixed(cells))
    sums = terms.cumsum(0)
    own = sums - (sums - terms)[np.arange(len(y)) - position]
    return (_mixed(own + seeds[:, None].astype(np.uint64)) >> np.uint64(11)) / 2.0**53
