"""What a fit stands on. It is kept apart from `Fit`, whose own plain attributes are public."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from regimejax.data.sample import Sample
from regimejax.engines import launch
from regimejax.engines.base import counted_rows
from regimejax.engines.outputs import Smoothed, State, first_rows
from regimejax.estimation.problem import Problem
from regimejax.models.base import Model, engine_of
from regimejax.parameters.declaration import Ends, Params
from regimejax.parameters.layout import Layout, layout_of
from regimejax.results.labels import Columns, Entry, entries, regime_labels
from regimejax.results.record import Record


class Forward(NamedTuple):
    """The filter's run over exactly the sample's rows."""

    state: State
    contributions: Float[np.ndarray, " T"]
    predicted: Float[np.ndarray, "T K"]
    filtered: Float[np.ndarray, "T K"]


class Shown(NamedTuple):
    """The entries that tables list."""

    labels: pd.Index
    positions: list[int]


class Basis:
    """A model at some parameters on a sample, and all that follows from them, computed when first wanted."""

    def __init__(self, model: Model, params: Params, sample: Sample, record: Record) -> None:
        self.model, self.params, self.sample, self.record = model, params, sample, record
        self.engine, self.columns = engine_of(model, sample.data.dims), Columns.of(sample)

    @functools.cached_property
    def layout(self) -> Layout:
        declarations, record = self.engine.declarations, self.record
        unflatten, bounds = layout_of(declarations, {})[0].unflatten, {}
        if record.bounds is not None:
            bounds = {name: Ends(*ends) for name, ends in unflatten(record.bounds).items() if np.isfinite(ends).any()}
        return layout_of(declarations, unflatten(record.fixed), bounds)[0]

    @property
    def fixed(self) -> Params:
        """The fixed entries, in the form that `fit` takes."""
        pattern = self.layout.unflatten(self.record.fixed)
        return {name: value for name, value in pattern.items() if not np.isnan(value).all()}

    @functools.cached_property
    def problem(self) -> Problem:
        return Problem.of(self.model, self.sample.data, self.fixed, bounds=self.layout.bounds)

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
    def counted(self) -> Bool[np.ndarray, " T"]:
        return counted_rows(self.engine, self.sample.data)

    @functools.cached_property
    def unscored(self) -> Bool[np.ndarray, " T"]:
        """The observed rows that go to learn a diffuse state."""
        return self.counted & (self.forward.contributions == 0 if self.engine.terms.unscored else False)

    @functools.cached_property
    def typical(self) -> Float[np.ndarray, "K K"] | None:
        """The transition matrix at the mean of z."""
        return self.engine.typical_transition(self.params, self.sample.data.z.mean(0))

    @functools.cached_property
    def smoothed(self) -> Smoothed:
        """A fit sets this, since its estimation has run the smoother already."""
        return launch.smooth_sample(self.engine, self.params, self.sample.data)

    @functools.cached_property
    def forward(self) -> Forward:
        """`update` sets this, so that it never has to smooth."""
        found = first_rows(self.smoothed, len(self.sample.index))
        return Forward(found.state, *map(np.asarray, (found.contributions, found.predicted, found.filtered)))
