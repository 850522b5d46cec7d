"""A likelihood to be maximised: a model's engine, its free coordinates and the data."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from regimejax.engines import launch
from regimejax.engines.base import Engine, counted_rows
from regimejax.engines.capabilities import allows_em
from regimejax.engines.labels import Key
from regimejax.estimation.labels.symmetries import Symmetries
from regimejax.models.base import Model, engine_of
from regimejax.numerics.regression import Design, LeastSquares, least_squares
from regimejax.parameters.baseline import Baseline, Guess
from regimejax.parameters.bounds import resolve_bounds
from regimejax.parameters.declaration import Params
from regimejax.parameters.layout import Frame, Layout, Vector, layout_of, resolve_fixed
from regimejax.parts.checks import one_of, whole_number, worker_count
from regimejax.parts.data import Data
from regimejax.runtime.programs import program
from regimejax.runtime.sizes import rounded_rows

UNMEASURED: Any = None
"""The baseline of a frame that `framed` is yet to fill in."""


def baseline_of(engine: Engine, data: Data) -> Baseline:
    design, intercept = Design.of(data.y, data.x, engine.lags, data.position), engine.terms.intercept
    return Baseline.of(design, least_squares(design, None, intercept), data.z, engine.lags, intercept)


@program(0, 1)
def framed(engine: Engine, layout: Layout, start: Params, frame: Frame, data: Data) -> tuple[Vector, Frame]:
    """A start in coordinates that suit a sample's scale, and the frame with that scale in it."""
    frame = frame._replace(baseline=baseline_of(engine, data))
    return layout.pack(start, frame, inward=True), frame


class Options(NamedTuple):
    """The choices that `fit` offers."""

    start: Mapping[str, Any] | None = None
    starts: int | None = None
    method: str = "lbfgs"
    covariance: str | None = "hessian"
    seed: Any = 0
    workers: int | None = None
    order: Key | None = None
    earlier: Params | None = None
    """An estimate on much the same rows, which a default search tries as well."""

    def checked(self, engine: Engine) -> "Options":
        if one_of(self.method, "method", "lbfgs", "em") == "em" and not allows_em(engine):
            raise ValueError(
                "EM needs Markov, ChangePoint or TimeVarying transitions, and no other hidden state; use method='lbfgs'"
            )
        return self._replace(
            starts=None if self.starts is None else whole_number(self.starts, "starts", 1),
            covariance=one_of(self.covariance, "covariance", "hessian", "opg", "sandwich"),
            seed=whole_number(self.seed, "seed", 0),
            workers=worker_count(self.workers),
        )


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
    def of(
        cls,
        model: Model,
        data: Data,
        fixed: Mapping[str, Any] | None,
        length: int | None = None,
        bounds: Mapping[str, Any] | None = None,
    ) -> "Problem":
        engine = engine_of(model, data.dims)
        resolved = resolve_fixed(engine.declarations, fixed)
        layout, values = layout_of(engine.declarations, resolved, resolve_bounds(engine.declarations, bounds, resolved))
        design = Design.of(data.y, data.x, engine.lags, data.position)
        pooled = least_squares(design, None, engine.terms.intercept)
        frame = Frame(Baseline.of(design, pooled, data.z, engine.lags, engine.terms.intercept), values)
        padded = data.padded(length or rounded_rows(data.length, runs_long=engine.terms.recursive))
        padded = padded.with_holes() if engine.filtering.knows_holes else padded
        problem = cls(model, engine, layout, resolved, frame, padded, data.length)
        vars(problem).update(design=design, pooled=pooled)
        return problem

    def __reduce__(self) -> tuple:
        """Engines and layouts belong to their process, so a copy builds its own."""
        data = self.data.rows(slice(self.rows))
        return Problem.of, (self.model, data, self.fixed, self.data.length, self.layout.bounds)

    def under(self, model: Model) -> "Problem":
        """The same problem for a closer approximation to the model."""
        engine = engine_of(model, self.engine.dims)
        layout = layout_of(engine.declarations, self.fixed, self.layout.bounds)[0]
        return dataclasses.replace(self, model=model, engine=engine, layout=layout)

    @functools.cached_property
    def kind(self) -> tuple:
        """Problems of one kind share their compiled code."""
        leaves, tree = jax.tree.flatten(self.data)
        return self.engine, self.layout, tree, *(leaf.shape for leaf in leaves)

    @functools.cached_property
    def unrestricted(self) -> "Problem":
        """The same without a user's fixed values and bounds."""
        fixed = resolve_fixed(self.engine.declarations, None)
        layout, values = layout_of(self.engine.declarations, fixed)
        return dataclasses.replace(self, layout=layout, fixed=fixed, frame=self.frame._replace(fixed=values))

    @functools.cached_property
    def used_coordinates(self) -> int:
        """How many the likelihood depends on. A user's function may ignore some, such as an absent regime's."""
        if self.engine.terms.linear_x and self.engine.terms.linear_z:
            return self.layout.size
        start = self.start(2, 0)
        vectors = start + 0.5 * np.eye(self.layout.size + 1, self.layout.size, -1)
        first, *moved = (launch.loglikelihood(self.engine, self.params(each), self.data) for each in vectors)
        return int(np.count_nonzero(np.array(moved) != first)) if np.isfinite(first) else self.layout.size

    @functools.cached_property
    def symmetries(self) -> Symmetries:
        return Symmetries(self.engine, self.fixed, bounds=self.layout.bounds)

    @functools.cached_property
    def design(self) -> Design:
        data = self.data.rows(slice(self.rows))
        return Design.of(data.y, data.x, self.engine.lags, data.position)

    @functools.cached_property
    def pooled(self) -> LeastSquares:
        return least_squares(self.design, None, self.engine.terms.intercept)

    @functools.cached_property
    def counted(self) -> Bool[np.ndarray, " rows"]:
        return counted_rows(self.engine, self.data)[: self.rows]

    def params(self, vector: Float[np.ndarray, " n"]) -> Params:
        return {name: np.asarray(value) for name, value in self.layout.unpack(vector, self.frame).items()}

    def guess(self, number: int, seed: Any) -> Guess:
        engine, seeds = self.engine, np.atleast_1d(seed).tolist()
        return Guess(
            self.design,
            self.pooled,
            self.frame.baseline,
            engine.chain.own,
            engine.terms.intercept,
            number,
            (*seeds, number) if number > 1 else number,
            engine.chain.consecutive,
            self.fixed,
            self.layout.tied,
            None if self.data.position is None else self.data.position[: self.rows],
        )

    def start(self, number: int, seed: Any, given: Params | None = None) -> Float[np.ndarray, " n"]:
        """Starting vector `number`, which depends only on the data and the seed. `given` values take precedence."""
        return self.layout.pack(given or {}, self.frame, inward=True, guess=self.guess(number, seed))
