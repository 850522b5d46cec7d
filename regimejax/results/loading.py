"""Opening saved results."""

import os
from typing import Any

import numpy as np

from regimejax.estimation.problem import Problem
from regimejax.models.base import Model, compiled, engine_of
from regimejax.parameters.layout import layout_of
from regimejax.results import storage
from regimejax.results.fit import Fit
from regimejax.results.posterior import Posterior


def load(path: str | os.PathLike, model: Model | None = None) -> Any:
    """Read the `Fit` or `Posterior` that `save` wrote, of up to 2 GiB unpacked.

    Pass `model` if it has functions of your own, which files do not hold.
    """
    stored = storage.read(path, model)
    engine, data = engine_of(stored.model, stored.sample.data.dims), stored.sample.data
    unflatten = layout_of(engine.declarations, {})[0].unflatten
    if model is not None:
        params = stored.params if isinstance(stored, storage.Stored) else unflatten(stored.run.values[0, 0])
        slack = 1e-5 if engine.finite_state else 1e-2  # quadrature rules differ between releases
        if not np.isclose(compiled("loglikelihood")(engine, params, data.padded()), stored.loglikelihood, 1e-7, slack):
            raise ValueError(
                f"this model does not give the log-likelihood saved in {path}; its functions differ from the ones used"
            )
    if isinstance(stored, storage.Stored):
        return Fit(stored.model, stored.params, stored.sample, stored.loglikelihood, stored.record)
    problem = Problem.of(stored.model, data, unflatten(stored.fixed))
    given: dict[str, Any] | None = None if stored.own_priors else {}
    return Posterior(
        stored.model, stored.sample, problem, stored.run, given, stored.priors, stored.notes, stored.ordered
    )
