"""A likelihood to be maximised: a model's engine, its free coordinates and the data."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from regimejax.engines import launch
from regimejax.engines.base import Engine, counted_rows
from regimejax.engines.labels import Key
from regimejax.estimation.labels.symmetries import Symmetries
from regimejax.estimation.method import checked_method
from regimejax.models.base import Model, engine_of
from regimejax.numerics.regression import Design, LeastSquares, least_squares
from regimejax.parameters.bounds import resolve_bounds
from regimejax.parameters.declaration import Params
from regimejax.parameters.fixed import resolve_fixed
from regimejax.parameters.guess import DataScale, Guess
from regimejax.parameters.parameterization import Constants, Parameterization, Vector, parameterization_of
from regimejax.parameters.penalty import Penalty
from regimejax.parts.capabilities.common import Symmetry
from regimejax.parts.checks import one_of, whole_number, worker_count
from regimejax.parts.data import Data
from regimejax.parts.limits import MAX_REPEATS
from regimejax.parts.outlier import since_of
from regimejax.runtime.programs import program
from regimejax.runtime.sizes import rounded_rows

UNMEASURED: Any = None
"""The data's scale, in constants that `measured` is yet to fill in."""
_OUTLYING = 12  # rows
_MOST_WEIGHTS = 500  # beyond which a network's Hessian costs more than its training, and is all but singular


def data_scale_of(engine: Engine, data: Data) -> DataScale:
    design, intercept = Design.of(data.y, data.x, engine.lags, data.position), engine.spec.intercept
    return DataScale.of(design, least_squares(design, None, intercept), data.z, engine.lags, intercept)


@program(0, 1)
def measured(
    engine: Engine, parameterization: Parameterization, start: Params, constants: Constants, data: Data
) -> tuple[Vector, Constants]:
    """A start in coordinates that suit a sample's scale, and the constants with that scale in them."""
    constants = constants._replace(data_scale=data_scale_of(engine, data))
    return parameterization.pack(start, constants, inward=True), constants


class Options(NamedTuple):
    """The choices that `fit` offers."""

    start: Mapping[str, Any] | None = None
    starts: int | None = None
    method: Any = "lbfgs"
    covariance: str | None = "hessian"
    seed: Any = 0
    workers: int | None = None
    order: Key | None = None
    earlier: Params | None = None
    """An estimate on much the same rows, which a default search tries as well."""
    steps: int | None = None
    penalty: Callable[[Params], Any] | None = None

    def checked(self, engine: Engine) -> "Options":
        if self.penalty is not None and self.covariance == "opg":
            raise ValueError("the outer product of scores cannot see a penalty; use covariance='hessian' or 'sandwich'")
        weights = sum(d.shape[0] for d in engine.declarations if d.network is not None)
        covariance = None if weights > _MOST_WEIGHTS and self.covariance == "hessian" else self.covariance
        return self._replace(
            method=checked_method(engine, self.method, self.steps, self.penalty is not None),
            starts=None if self.starts is None else whole_number(self.starts, "starts", 1, MAX_REPEATS),
            covariance=one_of(covariance, "covariance", "hessian", "opg", "sandwich", None),
            seed=whole_number(self.seed, "seed", 0),
            workers=worker_count(self.workers),
        )


@dataclasses.dataclass(frozen=True)
class Problem:
    """Everything that a search needs, on the host."""

    model: Model
    engine: Engine
    parameterization: Parameterization
    fixed: Params
    """The fixed entries, with NaN where free."""
    constants: Constants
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
        penalty: Callable[[Params], Any] | None = None,
    ) -> "Problem":
        engine = engine_of(model, data.dims)
        resolved = resolve_fixed(engine.declarations, fixed)
        parameterization, values = parameterization_of(
            engine.declarations,
            resolved,
            resolve_bounds(engine.declarations, bounds, resolved),
            None if penalty is None else Penalty(penalty, engine.declarations),
        )
        design = Design.of(data.y, data.x, engine.lags, data.position)
        pooled = least_squares(design, None, engine.spec.intercept)
        constants = Constants(DataScale.of(design, pooled, data.z, engine.lags, engine.spec.intercept), values)
        padded = data.padded(length or rounded_rows(data.length, runs_long=engine.spec.recursive))
        padded = engine.with_holes(padded)
        problem = cls(model, engine, parameterization, resolved, constants, padded, data.length)
        vars(problem).update(design=design, pooled=pooled)
        return problem

    def __reduce__(self) -> tuple:
        """Engines and parameterizations belong to their process, so a copy builds its own."""
        self.engine.check_current()
        data, bounds, penalty = (
            self.data.rows(slice(self.rows)),
            self.parameterization.bounds,
            self.parameterization.penalty,
        )
        return Problem.of, (self.model, data, self.fixed, self.data.length, bounds, penalty and penalty.function)

    def under(self, model: Model) -> "Problem":
        """The same problem for a closer approximation to the model."""
        self.engine.check_current()
        engine = engine_of(model, self.engine.dims)
        own = self.parameterization
        parameterization = parameterization_of(engine.declarations, self.fixed, own.bounds, own.penalty)[0]
        return dataclasses.replace(self, model=model, engine=engine, parameterization=parameterization)

    @functools.cached_property
    def kind(self) -> tuple:
        """Problems of one kind share their compiled code."""
        leaves, tree = jax.tree.flatten(self.data)
        return self.engine, self.parameterization, tree, *(leaf.shape for leaf in leaves)

    @functools.cached_property
    def unrestricted(self) -> "Problem":
        """The same without a user's fixed values and bounds."""
        fixed = resolve_fixed(self.engine.declarations, None)
        parameterization, values = parameterization_of(self.engine.declarations, fixed)
        return dataclasses.replace(
            self, parameterization=parameterization, fixed=fixed, constants=self.constants._replace(fixed=values)
        )

    @functools.cached_property
    def used_coordinates(self) -> int:
        """How many the likelihood depends on. A user's function may ignore some, such as an absent regime's."""
        if (self.engine.spec.linear and self.engine.spec.transition.linear) or self.has_network:
            return self.parameterization.size
        start = self.start(2, 0)
        vectors = start + 0.5 * np.eye(self.parameterization.size + 1, self.parameterization.size, -1)
        first, *moved = (launch.loglikelihood(self.engine, self.params(each), self.data) for each in vectors)
        return int(np.count_nonzero(np.array(moved) != first)) if np.isfinite(first) else self.parameterization.size

    @functools.cached_property
    def symmetries(self) -> Symmetries:
        keeps = None if self.parameterization.penalty is None else self._keeps_penalty
        return Symmetries(self.engine, self.fixed, keeps, self.parameterization.bounds, self.data.possible)

    def _keeps_penalty(self, symmetry: Symmetry) -> bool:
        """It is tried at two points that have nothing special about them."""
        noise = np.random.default_rng(0).normal(0.0, 0.2, (2, self.parameterization.size))
        points = map(self.params, self.start(2, 0) + noise)
        return all(np.isclose(self.penalty_at(symmetry(each)), self.penalty_at(each), 1e-9, 0.0) for each in points)

    def penalty_at(self, params: Params) -> float:
        return 0.0 if self.parameterization.penalty is None else float(self.parameterization.penalty(params))

    @property
    def has_network(self) -> bool:
        return bool(self.parameterization.is_weight.any())

    @functools.cached_property
    def design(self) -> Design:
        data = self.data.rows(slice(self.rows))
        return Design.of(data.y, data.x, self.engine.lags, data.position)

    @functools.cached_property
    def pooled(self) -> LeastSquares:
        return least_squares(self.design, None, self.engine.spec.intercept)

    @functools.cached_property
    def counted(self) -> Bool[np.ndarray, " rows"]:
        return counted_rows(self.engine, self.data)[: self.rows]

    def params(self, vector: Float[np.ndarray, " n"]) -> Params:
        return {name: np.asarray(value) for name, value in self.parameterization.unpack(vector, self.constants).items()}

    @functools.cached_property
    def _ordinary(self) -> tuple[Design, LeastSquares, DataScale]:
        """What starts are made from. An outlier's first rows would swamp the rest, and so are left out."""
        engine, data = self.engine, self.data.rows(slice(self.rows))
        if engine.spec.outlier is None:
            return self.design, self.pooled, self.constants.data_scale
        since = since_of(engine.spec.outlier, data)
        is_hit = (since >= 0) & (since < min(_OUTLYING, self.rows // len(data.spans()) // 8))
        design = Design.of(np.where(is_hit[:, None], np.nan, data.y), data.x, engine.lags, data.position)
        if (2 * design.usable.sum(0) < self.design.usable.sum(0)).any():
            design = self.design
        pooled = least_squares(design, None, engine.spec.intercept)
        return design, pooled, DataScale.of(design, pooled, data.z, engine.lags, engine.spec.intercept)

    def guess(self, number: int, seed: Any) -> Guess:
        engine, seeds = self.engine, np.atleast_1d(seed).tolist()
        return Guess(
            *self._ordinary,
            engine.spec.own_regimes,
            engine.spec.intercept,
            number,
            (*seeds, number) if number > 1 else number,
            engine.spec.transition.consecutive,
            self.fixed,
            self.parameterization.tied,
            None if self.data.position is None else self.data.position[: self.rows],
            None if self.data.possible is None else engine.spec.known_regimes(self.data.possible[: self.rows]),
        )

    def start(self, number: int, seed: Any, given: Params | None = None) -> Float[np.ndarray, " n"]:
        """Starting vector `number`, which depends only on the data and the seed. `given` values take precedence."""
        return self.parameterization.pack(given or {}, self.constants, inward=True, guess=self.guess(number, seed))
