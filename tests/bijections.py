"""The check of a parameterization, against autodiff and the model's own idea of what is valid."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from regimejax.data.sample import align
from regimejax.models.base import engine_of
from regimejax.parameters.declaration import with_weights
from regimejax.parameters.parameterization import parameterization_of
from regimejax.parameters.validity import checked_params
from regimejax.results.labels import Columns, entries


def assert_is_a_bijection(found, model, data, valid, spread=2.0):
    """Returns the parameters at some random vectors."""
    sample = align(data["y"], data.get("x"), data.get("z"))
    engine = engine_of(model, sample.data.dims)
    labels = {entry.label: entry.position for entry in entries(engine, Columns.of(sample))}
    flatten, named = parameterization_of(engine.declarations, {})[0].flatten, np.array([labels[n] for n in found.names])

    def flat(vector):
        return flatten(with_weights(engine.declarations, found.constrain(vector)))

    @jax.jit
    def traced(vector):
        return flat(vector), jax.jacfwd(flat)(vector)[named], found.log_jacobian(vector)

    assert_allclose(flat(found.unconstrain(valid)), flatten(checked_params(engine.declarations, valid)), 1e-10, 1e-12)
    vectors = found.start + spread * np.random.default_rng(0).normal(size=(6, len(found.names)))
    for vector in vectors:
        # `unconstrain` refuses parameters that are invalid or out of bounds.
        assert_allclose(found.unconstrain(found.constrain(vector)), vector, atol=1e-6)
        values, jacobian, log_jacobian = traced(vector)
        assert_allclose(values, flat(vector), rtol=1e-9, atol=1e-12)
        assert_allclose([log_jacobian, found.log_jacobian(vector)], np.linalg.slogdet(jacobian)[1], atol=1e-7)
    return [found.constrain(vector) for vector in vectors]
