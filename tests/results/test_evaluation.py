"""Paths over several draws."""

import numpy as np
from numpy.testing import assert_allclose

from regimejax.results.evaluation import averaged


def test_averaged_paths_have_the_moments_of_their_mixture():
    rng = np.random.default_rng(0)
    means, deviations = rng.normal(size=(3, 5)), rng.uniform(0.5, 1.0, (3, 5))
    found = averaged({"coef": mean, "coef_sd": sd} for mean, sd in zip(means, deviations, strict=True))
    points = np.r_[means - deviations, means + deviations]  # two for each draw, with its mean and variance
    assert_allclose([found["coef"], found["coef_sd"]], [points.mean(0), points.std(0)])
