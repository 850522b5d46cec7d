"""Draws of the parameters behind bands: from the estimates' covariance, a bootstrap or a posterior."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Bool, Float

from regimejax.numerics.streams import generator_of
from regimejax.parameters.declaration import Params
from regimejax.results.basis import Basis
from regimejax.results.posterior import Posterior

_STEP = 1e-6
_SAME = 0.05  # standard errors


@runtime_checkable
class Refits(Protocol):
    """A bootstrap."""

    params: Params
    estimates: Params
    standard_errors: Params
    converged: Bool[np.ndarray, " replications"]

    def summary(self) -> Any: ...


class Draws(NamedTuple):
    values: Float[np.ndarray, "draws P"]
    withheld: Bool[np.ndarray, " P"]
    """The entries whose uncertainty they do not show."""


def _from_covariance(basis: Basis, count: int, seed: int) -> Draws:
    """They are normal in the search's coordinates, so that every draw is a valid model."""
    parameterization, frame = basis.parameterization, basis.problem.constants
    withheld, covariance = np.isnan(np.diag(basis.record.covariance)), np.nan_to_num(basis.record.covariance)
    if not covariance.any():
        raise ValueError(
            "bands need standard errors, and these parameters have none, as after evaluate(), covariance=None or a "
            "failed fit; call fit(), or pass a posterior as source"
        )

    def entries(vector: np.ndarray) -> np.ndarray:
        return parameterization.flatten(parameterization.unpack(vector, frame))

    centre = parameterization.pack(basis.params, frame, inward=False)
    slopes = np.stack([entries(centre + h) - entries(centre - h) for h in _STEP * np.eye(parameterization.size)], 1) / (
        2 * _STEP
    )
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 0, scale, 1.0)
    inverse = np.linalg.pinv(slopes / scale[:, None], rcond=1e-7)
    inverse[np.abs(centre - parameterization.nearest_edges(centre)) < 1e-4] = 0.0
    variances, axes = np.linalg.eigh(inverse @ (covariance / np.outer(scale, scale)) @ inverse.T)
    noise = generator_of("responses", seed).standard_normal((count, parameterization.size))
    # The symmetric root does not depend on the signs of the axes, which rounding decides.
    vectors = centre + noise @ (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
    return Draws(np.array([entries(vector) for vector in vectors]), withheld)


def _stacked(basis: Basis, draws: Params, leading: int) -> Float[np.ndarray, "draws P"]:
    if {name: a.shape[leading:] for name, a in draws.items()} != {name: a.shape for name, a in basis.params.items()}:
        raise ValueError("source has other parameters than this fit; make it from the same model and data")
    parts = [draws[d.name] for d in basis.parameterization.declarations]
    return np.concatenate([a.reshape(np.prod(a.shape[:leading]), -1) for a in parts], axis=1)


def _from_posterior(basis: Basis, posterior: Posterior) -> Draws:
    values, theirs = _stacked(basis, posterior.samples, 2), posterior.smoothed.to_numpy()
    if len(theirs) != len(basis.sample.index):
        raise ValueError("source was sampled on other rows than this fit's; give both the same data")
    ours = basis.probabilities
    agreement = ours.T @ theirs
    kept = np.diag(agreement)
    if (agreement + agreement.T > kept[:, None] + kept + 1e-9).any():
        raise ValueError("the posterior numbers its regimes otherwise than this fit; give both the same order=")
    return Draws(values, np.zeros(values.shape[1], bool))


def parameter_draws(basis: Basis, source: Any, count: int, seed: int) -> Draws:
    if source is None:
        return _from_covariance(basis, count, seed)
    if isinstance(source, Posterior):
        return _from_posterior(basis, source)
    if not isinstance(source, Refits) or isinstance(source.converged, dict):
        raise TypeError(f"source must come from bootstrap() or sample_posterior(), not be a {type(source).__name__}")
    values = _stacked(basis, source.estimates, 1)[source.converged]
    gaps = basis.parameterization.flatten(source.params) - basis.parameterization.flatten(basis.params)
    if (np.abs(gaps) > _SAME * np.nanstd(values, axis=0) + 1e-9 * np.abs(values).max(0)).any():
        raise ValueError("source is the bootstrap of another fit, or of other regime numbers; call bootstrap() on this")
    return Draws(values, np.isnan(basis.parameterization.flatten(source.standard_errors)))
