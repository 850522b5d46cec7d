"""What a fit stands on. It is kept apart from `Fit`, whose own plain attributes are public."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax.data.sample import Sample
from regimejax.estimation.problem import Problem
from regimejax.models.base import Model
from regimejax.parameters.declaration import Ends, Params
from regimejax.parameters.parameterization import Parameterization, parameterization_of
from regimejax.results.evaluation import Evaluation
from regimejax.results.labels import Columns, Entry, entries, regime_labels
from regimejax.results.record import Record


class Shown(NamedTuple):
    """The entries that tables list."""

    labels: pd.Index
    positions: list[int]


class Basis(Evaluation):
    """An evaluation, with the record of the estimation that led to it."""

    def __init__(self, model: Model, params: Params, sample: Sample, record: Record) -> None:
        super().__init__(model, params, sample)
        self.record, self.columns = record, Columns.of(sample)

    def __reduce__(self) -> tuple:
        return Basis, (self.model, self.params, self.sample, self.record)

    @functools.cached_property
    def parameterization(self) -> Parameterization:
        declarations, record = self.engine.declarations, self.record
        unflatten, bounds = parameterization_of(declarations, {})[0].unflatten, {}
        if record.bounds is not None:
            bounds = {name: Ends(*ends) for name, ends in unflatten(record.bounds).items() if np.isfinite(ends).any()}
        return parameterization_of(declarations, unflatten(record.fixed), bounds)[0]

    @property
    def fixed(self) -> Params:
        """The fixed entries, in the form that `fit` takes."""
        pattern = self.parameterization.unflatten(self.record.fixed)
        return {name: value for name, value in pattern.items() if not np.isnan(value).all()}

    @functools.cached_property
    def problem(self) -> Problem:
        return Problem.of(self.model, self.sample.included.data, self.fixed, bounds=self.parameterization.bounds)

    @functools.cached_property
    def parameter_count(self) -> int:
        return self.problem.used_coordinates if self.record.unidentified.any() else self.parameterization.size

    @property
    def regimes(self) -> pd.Index:
        return pd.Index(regime_labels(self.engine, self.columns), name="regime")

    @functools.cached_property
    def entries(self) -> list[Entry]:
        return entries(self.engine, self.columns)

    @functools.cached_property
    def shown(self) -> Shown:
        shown = [entry for entry in self.entries if entry.shown]
        return Shown(pd.Index([entry.label for entry in shown], name="parameter"), [entry.position for entry in shown])

    @functools.cached_property
    def typical(self) -> Float[np.ndarray, "K K"] | None:
        """The transition matrix at the mean of z."""
        return self.engine.typical_transition(self.params, self.sample.data.z.mean(0))
