"""No two streams of random numbers share a key."""

import typing

import jax
import numpy as np
from scipy import stats

from regimejax.numerics.streams import Stream, generator_of, hashed_uniforms, key_of

STREAMS = typing.get_args(Stream)


def test_keys_differ_from_one_another_and_from_a_users():
    ours = [key_of(stream, seed, number) for stream in STREAMS for seed in (0, 1) for number in (0, 1)]
    children = [each for seed in (0, 1) for each in jax.random.split(jax.random.key(seed), 4)]
    theirs = [jax.random.key(0), jax.random.key(1), *children, *(k for c in children for k in jax.random.split(c))]
    assert len({tuple(jax.random.key_data(key).tolist()) for key in (*ours, *theirs)}) == len(ours) + len(theirs)


def test_generators_differ_from_one_another_and_from_a_users():
    ours = [generator_of(stream, seed, number) for stream in STREAMS for seed in (0, 1) for number in (0, 1)]
    assert len({each.random() for each in (*ours, np.random.default_rng(0), np.random.default_rng(1))}) == len(ours) + 2


def test_hashed_uniforms_are_independent_and_outlast_new_rows():
    y, position, seeds = np.zeros((5000, 2)), np.arange(5000), np.zeros(5000, int)
    found = hashed_uniforms(y, position, seeds)
    assert stats.kstest(found.ravel(), "uniform").pvalue > 1e-3
    correlations = np.corrcoef([found[1:, 0], found[:-1, 0], found[1:, 1]])
    assert np.abs(correlations - np.eye(3)).max() < 4 / np.sqrt(5000)
    assert (hashed_uniforms(y[:99], position[:99], seeds[:99]) == found[:99]).all()
