"""A model at some parameters on a sample. A fit, a backtest's window and each posterior draw have one."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from regimejax.data.outlier import with_since
from regimejax.data.sample import Sample
from regimejax.engines import launch
from regimejax.engines.base import counted_rows
from regimejax.engines.conditioning import Conditioned, Given, conditioned
from regimejax.engines.outputs import Filtered, Smoothed, first_rows
from regimejax.models.base import Model, blueprint_of, engine_of
from regimejax.parameters.declaration import Params


class Evaluation:
    """Each of its properties is computed when it is first wanted."""

    def __init__(self, model: Model, params: Params, sample: Sample) -> None:
        self._model, self.params, self.engine = model, params, engine_of(model, sample.data.dims)
        self.sample = with_since(sample, self.engine.spec.outlier)

    @property
    def model(self) -> Model:
        """For more work with it, which must be with the same model as the work so far."""
        self.engine.check_current()
        return self._model

    @functools.cached_property
    def _without_excluded(self) -> "Evaluation":
        return Evaluation(self.model, self.params, self.sample.included)

    @property
    def included(self) -> "Evaluation":
        """The same with any excluded cells missing. The likelihood, and all that is built on it, is this one's."""
        return self if self.sample.excluded is None else self._without_excluded

    @functools.cached_property
    def counted(self) -> Bool[np.ndarray, " T"]:
        return counted_rows(self.engine, self.sample.data)

    @functools.cached_property
    def scored(self) -> Bool[np.ndarray, " T"]:
        """The rows whose observed cells are in the likelihood. Only under a diffuse start must the filter say."""
        return np.asarray(self.filtered.scored) if self.engine.spec.unscored else self.counted

    @functools.cached_property
    def smoothed(self) -> Smoothed:
        """A fit sets this, since its estimation has run the smoother already. It may run on beyond the sample."""
        return conditioned(self.engine, ("smoother",), self.params, self.sample.data, Given()).regimes

    @functools.cached_property
    def filtered(self) -> Filtered:
        """Over exactly the sample's rows. `update` sets this, so that it never has to smooth."""
        return first_rows(self.smoothed, self.sample.data.length)

    @property
    def probabilities(self) -> Float[np.ndarray, "T K"]:
        """The smoothed ones."""
        return np.asarray(self.smoothed.smoothed)[: self.sample.data.length]

    def refined(self) -> tuple[str, float] | None:
        """The label and the log-likelihood of a closer approximation to the model, if one fits in memory."""
        data = self.sample.included.data.padded()
        if (finer := blueprint_of(self.model).refinement(self.params, data)) is None:
            return None
        try:
            (engine := engine_of(finer.model, data.dims)).check_size(data.work)
        except ValueError:
            return None
        return finer.label, float(launch.loglikelihood(engine, self.params, data))

    @functools.cached_property
    def one_step(self) -> Conditioned:
        given = Given(ties=self.sample.ties)
        return conditioned(self.engine, ("moments", "transform"), self.params, self.sample.data, given)


def averaged(paths: Iterable[Mapping[str, Any]]) -> dict[str, Float[np.ndarray, "T ..."]]:
    """The means of several draws' paths. A path's `_sd` adds the spread between the draws to that within them."""
    count, sums, squares = 0, dict[str, Any](), dict[str, Any]()
    for each in paths:
        count += 1
        for name, path in each.items():
            sums[name] = sums.get(name, 0.0) + np.asarray(path)
            squares[name] = squares.get(name, 0.0) + np.asarray(path) ** 2
    means = {name: total / count for name, total in sums.items()}
    for name in (name for name in sums if f"{name}_sd" in sums and count > 1):
        between = np.maximum(squares[name] / count - means[name] ** 2, 0.0)
        means[f"{name}_sd"] = np.sqrt(squares[f"{name}_sd"] / count + between)
    return means
