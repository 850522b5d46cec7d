"""The studies behind the checkpoints in fixtures/saved, each of which holds their first 6 replications."""

import jax
import numpy as np

import regimejax as rj

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
TRUTH = {"intercept": [0.7, 0.0], "sigma": [1.0, 3.0], "transition": [[0.9, 0.1], [0.15, 0.85]]}
BACKWARDS = {"intercept": [0.0, 0.7], "sigma": [3.0, 1.0], "transition": [[0.85, 0.15], [0.1, 0.9]]}


def restricted(path, replications, intercept=(0.7, np.nan), centre=np.mean):
    def statistic(replication):
        return centre(replication.y)

    statistic.__qualname__ = "<lambda>"
    estimators = {"free": MODEL, "null": (MODEL, {"intercept": intercept})}
    options = {"estimators": estimators, "statistic": statistic, "checkpoint": path}
    return rj.monte_carlo(MODEL, TRUTH, length=256, replications=replications, **options)


def backwards(path, replications):
    """The turbulent regime comes first, and each sample is searched."""
    options = {"start": "search", "starts": 2, "covariance": None, "statistic": lambda r: r.y.mean()}
    return rj.monte_carlo(MODEL, BACKWARDS, length=256, replications=replications, checkpoint=path, **options)


def lagged(path, replications):
    """The start of `ar` comes from the first sample."""
    estimators = {"lagged": rj.RegimeModel(rj.Regression(lags=1), rj.Markov(2))}
    options = {"estimators": estimators, "covariance": None, "checkpoint": path}
    return rj.monte_carlo(MODEL, BACKWARDS, length=256, replications=replications, **options)


def resampled(path, replications):
    y = MODEL.simulate(TRUTH, jax.random.key(0), 256).y
    return rj.bootstrap(rj.fit(MODEL, y), replications, checkpoint=path)


STUDIES = {"restricted": restricted, "backwards": backwards, "lagged": lagged, "resampled": resampled}
