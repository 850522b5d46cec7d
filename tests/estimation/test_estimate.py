"""The one estimator: that it is pure, and that a member of a batch owes nothing to the others."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import regimejax as rj
from regimejax.estimation.batch import Batch, Schedule
from regimejax.estimation.estimate import estimate
from regimejax.estimation.information.derivatives import pooled_inverse
from regimejax.estimation.problem import Problem
from regimejax.estimation.solution import COLLAPSED, CONVERGED, INDEFINITE, NOT_FINITE, Solution
from regimejax.parts.data import as_data
from regimejax.runtime.batches import take

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
TRUTH = {
    "intercept": np.array([0.7, -0.5]),
    "sigma": np.array([1.0, 3.0]),
    "transition": np.array([[0.9, 0.1], [0.15, 0.85]]),
}
ROWS = 256


def posed(samples, starts=None, lanes=16):
    problems = [Problem.of(MODEL, as_data(y, None, None), None) for y in samples]
    vectors = np.array([each.start(0, 0, own) for each, own in zip(problems, starts or [TRUTH] * 99, strict=False)])
    return Batch.of(problems, Schedule(lanes)), Solution.pending(problems[0].parameterization, vectors)


def drawn(count):
    return [MODEL.simulate(TRUTH, jax.random.key(seed), ROWS) for seed in range(count)]


def troubled():
    """A regular sample, and then a collapse, a saddle, swapped labels, a boundary and a start with no likelihood."""
    y, states = np.asarray(drawn(1)[0].y), np.asarray(drawn(1)[0].states)
    twins = {"intercept": y.mean(), "sigma": y.std(), "transition": np.eye(2) * 0.8 + 0.1}
    swapped = {"intercept": [-0.5, 0.7], "sigma": [3.0, 1.0], "transition": TRUTH["transition"]}
    spikes = np.random.default_rng(0).normal(size=ROWS) + 20 * (np.arange(ROWS) % 7 == 3)
    samples = [y, np.where(np.arange(ROWS) % 64 < 30, 0.7, y), y, y, spikes, y]
    batch, starts = posed(samples, [TRUTH, TRUTH, twins, swapped, TRUTH | {"intercept": [0.0, 20.0]}, TRUTH])
    starts.vector[-1] = np.nan
    return batch, starts, np.tile(np.eye(2)[states], (6, 1, 1))


def test_every_trouble_is_a_flag():
    batch, starts, reference = troubled()
    found = estimate(batch, starts, reference=reference)
    assert found.outcome.tolist() == [CONVERGED, COLLAPSED, INDEFINITE, CONVERGED, CONVERGED, NOT_FINITE]
    assert found.order[[0, 3]].tolist() == [[0, 1], [1, 0]]
    assert found.inference.boundary[[0, 3, 4]].sum(1).tolist() == [0, 0, 2]
    assert_allclose(found.occupancy.rows[4, :, 0], [ROWS - 37, 37])


@pytest.mark.slow
def test_it_gives_the_same_under_jit():
    batch, starts, reference = troubled()

    def pure(constants, data, starts):
        return estimate(dataclasses.replace(batch, constants=constants, data=data), starts, "sandwich", reference)

    traced, launched = jax.jit(pure)(batch.constants, batch.data, starts), pure(batch.constants, batch.data, starts)
    assert_array_equal(traced.outcome, launched.outcome)
    regular = np.flatnonzero(launched.outcome == CONVERGED)
    for field in ("entries", "order", "occupancy", "inference"):
        ours, theirs = (take(getattr(each, field), regular) for each in (traced, launched))
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-5, atol=1e-6), ours, theirs)
    assert jax.export.export(jax.jit(pure), platforms=["cuda"])(batch.constants, batch.data, starts).platforms == (
        "cuda",
    )


def test_a_member_is_the_same_to_the_bit_whatever_its_lane_and_its_neighbours():
    samples = [np.asarray(each.y) for each in drawn(40)]
    together = estimate(*posed(samples))
    hostile = [np.where(np.arange(ROWS) < 99, 0.7, samples[0]), 1e9 * samples[1], *samples[:-4:-1]]
    among_others, alone = estimate(*posed(hostile)), estimate(*posed(samples[-1:]))
    jax.tree.map(assert_array_equal, take(together, -1), take(among_others, 2))
    jax.tree.map(assert_array_equal, take(together, -1), take(alone, 0))
    without_lanes = estimate(*posed(samples[-1:], lanes=1))
    assert_allclose(without_lanes.inference.covariance, alone.inference.covariance, rtol=1e-8, atol=1e-14)


def test_known_information_shortens_the_searches_and_moves_no_optimum():
    batch, starts = posed([np.asarray(each.y) for each in drawn(32)])
    blind = estimate(batch, starts, None)
    informed = estimate(batch, starts, None, inverse_information=pooled_inverse(batch, starts.vector))
    assert_allclose(informed.loglikelihood, blind.loglikelihood, rtol=1e-10)
    assert informed.iterations.mean() < 0.85 * blind.iterations.mean()
