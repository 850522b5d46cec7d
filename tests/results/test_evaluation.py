"""What `condition` gives, and paths over several draws."""

import numpy as np
from numpy.testing import assert_allclose

import regimejax as rj
from regimejax.results.estimates import basis_of
from regimejax.results.evaluation import averaged

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
PARAMS = {"intercept": np.array([0.9, -0.2]), "sigma": np.array([0.5, 1.2]), "transition": [[0.9, 0.1], [0.3, 0.7]]}


def test_a_prediction_has_the_moments_of_the_mixture_over_regimes():
    fit = rj.evaluate(MODEL, PARAMS, rj.gdp_growth())
    mean, square = (
        fit.predicted @ PARAMS["intercept"],
        fit.predicted @ (PARAMS["intercept"] ** 2 + PARAMS["sigma"] ** 2),
    )
    assert_allclose([fit.predictions, fit.prediction_variance], [mean, square - mean**2])


def test_the_padding_after_several_sequences_is_not_scored():
    fit = rj.evaluate(MODEL, PARAMS, rj.gdp_growth(), groups=np.arange(202) // 101)
    padded = basis_of(fit).smoothed
    assert len(padded.scored) > padded.scored.sum() == 202
    assert_allclose(padded.loglikelihood, fit.loglikelihood)


def test_averaged_paths_have_the_moments_of_their_mixture():
    rng = np.random.default_rng(0)
    means, deviations = rng.normal(size=(3, 5)), rng.uniform(0.5, 1.0, (3, 5))
    found = averaged({"coef": mean, "coef_sd": sd} for mean, sd in zip(means, deviations, strict=True))
    points = np.r_[means - deviations, means + deviations]  # two for each draw, with its mean and variance
    assert_allclose([found["coef"], found["coef_sd"]], [points.mean(0), points.std(0)])
