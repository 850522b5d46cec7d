"""Running a filter as the model that it belongs to."""

import dataclasses
from typing import Any

from regimejax.engines.outputs import Filtered
from regimejax.models.base import Model
from regimejax.numerics.arrays import is_traced
from regimejax.parameters.declaration import Params


def run(model: Model, smoothing: bool, params: Params, **data: Any) -> Any:
    """The log-likelihood has a pass of its own, with a cheap derivative. A transformation drops whichever is unused."""
    found: Filtered = (model.smooth if smoothing else model.filter)(params, **data)
    if not is_traced(params, data):
        return found
    return dataclasses.replace(found, loglikelihood=model.loglikelihood(params, **data))
