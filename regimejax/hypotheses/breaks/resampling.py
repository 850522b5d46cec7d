"""The statistics' laws in the sample at hand, by a wild sieve bootstrap that holds x fixed.

An autoregression takes the serial correlation out of the residuals. Its innovations stay in their rows and get random
signs, which keeps any link between their size and the regressors, and the autoregression then colours them again.
Lags of y are rebuilt from the new errors.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from regimejax.hypotheses.breaks.statistics import Breaking
from regimejax.hypotheses.linear import Linear, standardised
from regimejax.numerics.streams import generator_of

Result = TypeVar("Result")

_CELLS = 1 << 18  # in the regressors of one batch of samples


def _autoregression(errors: Float[np.ndarray, " n"]) -> Float[np.ndarray, " lags+1"]:
    """The lag polynomial by Yule and Walker's equations, which is always stationary. BIC picks an order from one up."""
    from scipy.linalg import solve_toeplitz

    rows, most = len(errors), max(1, int(len(errors) ** (1 / 3)))
    covariances = np.array([errors[lag:] @ errors[: rows - lag] for lag in range(most + 1)])
    fitted = (solve_toeplitz(covariances[:order], covariances[1 : order + 1]) for order in range(1, most + 1))
    polynomials = [np.append(1.0, -each) for each in fitted]
    return min(polynomials, key=lambda p: rows * np.log(p @ covariances[: len(p)]) + len(p) * np.log(rows))


def bootstrapped(
    linear: Linear,
    breaking: Breaking,
    breaks: int,
    statistic: Callable[[Breaking], Result],
    replications: int,
    seed: int,
) -> list[Result]:
    """A statistic in samples that have the best-fitting `breaks` breaks, and no more."""
    from scipy.signal import lfilter

    edges = breaking.edges(breaks)
    errors = linear.y - np.concatenate(linear.fitted(edges))
    polynomial: Any = _autoregression(errors) if breaking.robust else np.ones(1)
    innovations, generator = lfilter(polynomial, 1.0, errors), generator_of("break tests", seed, breaks)
    found, batch = list[Result](), max(_CELLS // linear.regressors.size, 1)
    for first in range(0, replications, batch):
        signs = 2.0 * generator.integers(2, size=(min(batch, replications - first), breaking.rows)) - 1
        samples = standardised(*linear.redrawn(lfilter([1.0], polynomial, signs * innovations), edges))
        found += [statistic(breaking.with_data(*sample)) for sample in zip(*samples, strict=True)]
    return found
