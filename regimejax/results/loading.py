"""Opening saved results."""

import os
from typing import Any

import numpy as np

from regimejax._warnings import announce
from regimejax.data.sample import Sample
from regimejax.engines import launch
from regimejax.estimation.problem import Problem
from regimejax.models.base import Model, engine_of
from regimejax.parameters.declaration import Params
from regimejax.parameters.parameterization import parameterization_of
from regimejax.results.fit import Fit
from regimejax.results.many import Fits
from regimejax.results.posterior import Posterior
from regimejax.results.storage import formats
from regimejax.results.storage.models import holds_own_code
from regimejax.results.storage.upgrades import CORRECTED


def _check_code(path: str | os.PathLike, stored: formats.Stored | formats.StoredPosterior, params: Params) -> None:
    """A file holds none of a user's code, so only its log-likelihood can show that the code is still the same."""
    engine = engine_of(stored.model, stored.sample.data.dims)
    found = launch.loglikelihood(engine, params, stored.sample.included.data.padded())
    slack = 1e-5 if engine.spec.finite_state else 1e-2  # quadrature rules differ between releases
    if not np.isclose(found, stored.loglikelihood, 1e-7, slack):
        raise ValueError(
            f"this model does not give the log-likelihood saved in {path}; its functions differ from the ones used, "
            "so restore them and call load(path, model=model), or fit again"
        )


def _rebuilt(path: str | os.PathLike, stored: formats.Stored | formats.StoredPosterior, model: Model | None) -> Any:
    sample = stored.sample
    unflatten = parameterization_of(engine_of(stored.model, sample.data.dims).declarations, {})[0].unflatten
    params = stored.params if isinstance(stored, formats.Stored) else unflatten(stored.run.values[0, 0])
    if CORRECTED in (stored.record.warnings if isinstance(stored, formats.Stored) else stored.notes):
        announce([CORRECTED])
    elif model is not None or holds_own_code(stored.model):
        _check_code(path, stored, params)
    if isinstance(stored, formats.Stored):
        return Fit(stored.model, params, sample, stored.loglikelihood, stored.record)
    problem = Problem.of(stored.model, sample.included.data, unflatten(stored.fixed))
    given: dict | None = None if stored.own_priors else {}
    facts = (stored.priors, stored.notes, stored.ordered)
    return Posterior(stored.model, sample, problem, stored.run, given, *facts)


def opened(path: str | os.PathLike, model: Model | None) -> tuple[Any, Sample | None]:
    """A saved result, and its sample if it has just one."""
    stored = formats.read(path, model)
    if not isinstance(stored, dict):
        return _rebuilt(path, stored, model), stored.sample
    return Fits(
        {name: each if isinstance(each, str) else _rebuilt(path, each, model) for name, each in stored.items()}
    ), None


def load(path: str | os.PathLike, model: Model | None = None) -> Fit | Fits | Posterior:
    """Read the `Fit`, `Fits` or `Posterior` that `save` wrote, of up to 2 GiB unpacked.

    A file holds no code, and loading imports none. Define or import any part classes of your own first, and pass
    `model` if it has functions of your own.
    """
    return opened(path, model)[0]
