"""Opening saved results."""

import os

import numpy as np

from regimejax.data.sample import Sample
from regimejax.engines import launch
from regimejax.estimation.problem import Problem
from regimejax.models.base import Model, engine_of
from regimejax.parameters.declaration import Params
from regimejax.parameters.layout import layout_of
from regimejax.results.fit import Fit
from regimejax.results.posterior import Posterior
from regimejax.results.storage import formats
from regimejax.results.storage.models import holds_own_code


def _check_code(path: str | os.PathLike, stored: formats.Stored | formats.StoredPosterior, params: Params) -> None:
    """A file holds none of a user's code, so only its log-likelihood can show that the code is still the same."""
    engine = engine_of(stored.model, stored.sample.data.dims)
    found = launch.loglikelihood(engine, params, stored.sample.data.padded())
    slack = 1e-5 if engine.filtering.finite_state else 1e-2  # quadrature rules differ between releases
    if not np.isclose(found, stored.loglikelihood, 1e-7, slack):
        raise ValueError(
            f"this model does not give the log-likelihood saved in {path}; its functions differ from the ones used, "
            "so restore them and call load(path, model=model), or fit again"
        )


def opened(path: str | os.PathLike, model: Model | None) -> tuple[Fit | Posterior, Sample]:
    """A saved result, and its sample."""
    stored = formats.read(path, model)
    sample = stored.sample
    unflatten = layout_of(engine_of(stored.model, sample.data.dims).declarations, {})[0].unflatten
    params = stored.params if isinstance(stored, formats.Stored) else unflatten(stored.run.values[0, 0])
    if model is not None or holds_own_code(stored.model):
        _check_code(path, stored, params)
    if isinstance(stored, formats.Stored):
        return Fit(stored.model, params, sample, stored.loglikelihood, stored.record), sample
    problem = Problem.of(stored.model, sample.data, unflatten(stored.fixed))
    given: dict | None = None if stored.own_priors else {}
    facts = (stored.priors, stored.notes, stored.ordered)
    return Posterior(stored.model, sample, problem, stored.run, given, *facts), sample


def load(path: str | os.PathLike, model: Model | None = None) -> Fit | Posterior:
    """Read the `Fit` or `Posterior` that `save` wrote, of up to 2 GiB unpacked.

    A file holds no code, and loading imports none. Define or import any part classes of your own first, and pass
    `model` if it has functions of your own.
    """
    return opened(path, model)[0]
