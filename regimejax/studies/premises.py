"""What tests and resampling require of the fits that they are given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from regimejax.estimation.attempts import probabilities
from regimejax.estimation.evidence import weigh
from regimejax.results.doubts import small_sample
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


def caveats(fit: Fit) -> list[str]:
    """The doubts about a fit that carry over to large-sample results built on it."""
    problem = fit._problem
    smoothed = np.asarray(probabilities(problem.engine, fit.params, problem.data))[: problem.rows]
    found = small_sample(problem, weigh(problem, smoothed), fit._sample)
    if not fit.converged:
        found.append("the fit did not converge, so what is built on it may be wrong; see its warnings")
    return found
