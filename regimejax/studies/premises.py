"""What tests and resampling require of the fits that they are given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from regimejax.estimation.attempts import smoothed_at
from regimejax.estimation.evidence import weigh
from regimejax.results.doubts import HIGHER, small_sample
from regimejax.results.fit import Fit


def require_estimated(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"expected the result of fit(), not {type(fit).__name__}")
    if fit._record.method == "given" or fit._record.rows != len(fit._sample.index):
        raise ValueError(
            "these parameters were not estimated on this sample, as after evaluate() or update(); call fit()"
        )
    return fit


def check_same_sample(fits: Mapping[str, Fit]) -> None:
    """Refuse fits whose likelihoods are of different observations."""
    (first, one), *others = fits.items()
    for name, other in others:
        mine, theirs = (fit._sample.data.y[fit._counted] for fit in (one, other))
        if not np.array_equal(mine, theirs, equal_nan=True):
            raise ValueError(
                f"{first} and {name} are fits to different samples ({one.nobs} and {other.nobs} observations), "
                "so their "
                "likelihoods cannot be compared; use the same y, and drop first rows from the model with fewer lags"
            )


def search_doubts(fit: Fit) -> list[str]:
    """Why a fit may not be the maximum that a test takes it for."""
    if not fit.converged:
        return [f"the fit of {fit.model} did not converge, so what is built on it may be wrong; see its warnings"]
    if any(HIGHER in message for message in fit.warnings):
        return [f"the fit of {fit.model} is at one optimum, and {HIGHER}, which would change what is built on it"]
    return []


def caveats(fit: Fit) -> list[str]:
    """The doubts about a fit that carry over to large-sample results built on it."""
    problem = fit._problem
    return small_sample(problem, weigh(problem, smoothed_at(problem, fit.params)), fit._sample) + search_doubts(fit)
