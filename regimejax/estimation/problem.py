"""A likelihood to be maximised: a model's engine, its free coordinates and the data."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from regimejax.models.base import Model, engine_of
from regimejax.models.engine import Engine
from regimejax.models.inputs import Data
from regimejax.numerics.regression import Design, LeastSquares, least_squares
from regimejax.parameters.baseline import Baseline, Guess
from regimejax.parameters.declaration import Params
from regimejax.parameters.layout import Frame, Layout, layout_of, resolve_fixed


@dataclasses.dataclass(frozen=True)
class Problem:
    """Everything that a search needs, on the host."""

    model: Model
    engine: Engine
    layout: Layout
    fixed: Params
    """The fixed entries, with NaN where free."""
    frame: Frame
    data: Data
    """Padded, so that samples of similar lengths share compiled code."""
    rows: int
    """How many of those rows are the sample's."""

    @classmethod
    def of(cls, model: Model, data: Data, fixed: Mapping[str, Any] | None, length: int | None = None) -> "Problem":
        engine = engine_of(model, data.dims)
        resolved = resolve_fixed(engine.declarations, fixed)
        layout, values = layout_of(engine.declarations, resolved)
        design = Design.of(data.y, data.x, engine.lags)
        pooled = least_squares(design, None, engine.intercept)
        frame = Frame(Baseline.of(design, pooled, data.z, engine.lags, engine.intercept), values)
        problem = cls(model, engine, layout, resolved, frame, data.padded(length), data.length)
        vars(problem).update(design=design, pooled=pooled)
        return problem

    def __reduce__(self) -> tuple:
        """Engines and layouts belong to their process, so a copy builds its own."""
        return Problem.of, (self.model, self.data.rows(slice(self.rows)), self.fixed, self.data.length)

    def under(self, model: Model) -> "Problem":
        """The same problem for a closer approximation to the model."""
        engine = engine_of(model, self.engine.dims)
        layout = layout_of(engine.declarations, self.fixed)[0]
        return dataclasses.replace(self, model=model, engine=engine, layout=layout)

    @functools.cached_property
    def design(self) -> Design:
        return Design.of(self.data.y[: self.rows], self.data.x[: self.rows], self.engine.lags)

    @functools.cached_property
    def pooled(self) -> LeastSquares:
        return least_squares(self.design, None, self.engine.intercept)

    @functools.cached_property
    def counted(self) -> Bool[np.ndarray, " rows"]:
        return self.engine.counted_rows(self.data.y[: self.rows])

    def params(self, vector: np.ndarray) -> Params:
        return {name: np.asarray(value) for name, value in self.layout.unpack(vector, self.frame).items()}

    def start(self, number: int, seed: Any, given: Params | None = None) -> np.ndarray:
        """Starting vector `number`, which depends only on the data and the seed. `given` values take precedence."""
        engine = self.engine
        rng = np.random.default_rng([*np.atleast_1d(seed), number] if number > 1 else number)
        tied = {d.name for d in engine.declarations if np.any(d.shared)}
        groups = engine.groups or engine.regimes
        guess = Guess(
            self.design,
            self.pooled,
            self.frame.baseline,
            groups,
            engine.intercept,
            number,
            rng,
            engine.consecutive,
            self.fixed,
            tied,
        )
        return self.layout.pack(given or {}, self.frame, inward=True, guess=guess)
