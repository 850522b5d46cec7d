"""What tests and resampling require of the fits that they are given."""

from collections.abc import Iterable, Mapping

import numpy as np

from regimejax._warnings import announce
from regimejax.engines.base import Engine
from regimejax.estimation.batch import Batch
from regimejax.estimation.estimate import smooth
from regimejax.estimation.labels.occupancy import occupancy_of
from regimejax.results.diagnostics import HIGHER, small_sample
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit
from regimejax.runtime.batches import take


def unlike_likelihoods(engines: Iterable[tuple[str, Engine]]) -> list[str]:
    """A warning if some of these named likelihoods are probabilities, and others densities."""
    terms = [(name, engine.terms) for name, engine in engines]
    counts = [name for name, each in terms if each.whole_numbers]
    densities = [name for name, each in terms if each.continuous]
    if not (counts and densities):
        return []
    return [
        f"{counts[0]} gives counts a probability and {densities[0]} gives them a density, which can exceed one, so "
        "their likelihoods may not be comparable; compare models of counts with one another"
    ]


def check_same_sample(fits: Mapping[str, Fit]) -> None:
    """Refuse fits whose likelihoods are of different observations, and doubt those of different kinds."""
    (first, one), *others = fits.items()
    for name, other in others:
        mine, theirs = (each.sample.data.y[each.counted] for each in map(basis_of, (one, other)))
        if not np.array_equal(mine, theirs, equal_nan=True):
            raise ValueError(
                f"{first} and {name} are fits to different samples ({one.nobs} and {other.nobs} observations), "
                "so their likelihoods cannot be compared; "
                "use the same y, and drop first rows from the model with fewer lags"
            )
        if not np.array_equal(*(each.unscored[each.counted] for each in map(basis_of, (one, other)))):
            message = (
                f"{first} and {name} leave different rows unscored for a diffuse start, so their likelihoods are not "
                "comparable; compare their forecasts with backtest()"
            )
            announce([message])
    announce(unlike_likelihoods((name, basis_of(fit).engine) for name, fit in fits.items()))


def _sequence_sizes(fit: Fit) -> list[int]:
    """How many rows count in each sequence that has any. Rows that only supply lags may differ between models."""
    basis = basis_of(fit)
    sizes = [int(basis.counted[span].sum()) for span in basis.sample.data.spans()]
    return [size for size in sizes if size]


def check_same_sequences(one: Fit, other: Fit) -> None:
    if _sequence_sizes(one) != _sequence_sizes(other):
        raise ValueError("the two fits divide their rows into different sequences; give both the same groups=")


def search_doubts(fit: Fit) -> list[str]:
    """Why a fit may not be the maximum that a test takes it for."""
    if not fit.converged:
        return [f"the fit of {fit.model} did not converge, so what is built on it may be wrong; see its warnings"]
    if any(HIGHER in message for message in fit.warnings):
        return [f"the fit of {fit.model} is at one optimum, and {HIGHER}, which would change what is built on it"]
    return []


def caveats(fit: Fit) -> list[str]:
    """The doubts about a fit that carry over to large-sample results built on it."""
    problem = basis_of(fit).problem
    batch = Batch.of([problem])
    occupancy = occupancy_of(batch, batch.map(smooth, problem.layout.flatten(fit.params)[None]).smoothed)
    return small_sample(problem, take(occupancy, 0), basis_of(fit).sample) + search_doubts(fit)
