"""Where a study's samples come from. A replication's random key depends only on the seed and its number."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.engines.capabilities import PathErrors, Residuals
from regimejax.engines.resampling import kept_rows, simulate_like
from regimejax.estimation.labels.symmetries import Symmetries
from regimejax.models.base import Model, blueprint_of, engine_of
from regimejax.numerics.streams import Stream, key_of
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data, as_matrix
from regimejax.runtime.programs import Program, program

BLOCK = 32
"""Samples are drawn in aligned blocks of this many, so that no result depends on how a study is divided."""

Draw = tuple[Data, Int[Any, "*B T"]]
Covariates = Callable[[PRNGKeyArray, int], Float[Array, "T ..."]] | None


class Drawn(NamedTuple):
    """One replication's sample, and its true regimes."""

    number: int
    data: Data
    states: Int[np.ndarray, " T"]


@program(0, 1, 2)
def _block_of(draw: Program, static: tuple, stream: Stream | None, arguments: tuple, seed: int, first: int) -> Draw:
    """Samples from the model have no stream, since releases have fixed their keys. They only ever split them."""

    def one(number: Array) -> Draw:
        key = jax.random.fold_in(jax.random.key(seed), number) if stream is None else key_of(stream, seed, number)
        return draw.function(*static, *arguments, key)

    return jax.vmap(one)(first + jnp.arange(BLOCK))


@program()
def _fresh(engine: Engine, makers: tuple[Covariates, ...], params: Params, data: Data, key: PRNGKeyArray) -> Draw:
    main, *keys = jax.random.split(key, 3)
    x, z = (
        given if make is None else as_matrix(make(key, data.length), name, data.length)
        for given, make, key, name in zip(data[1:3], makers, keys, "xz", strict=True)
    )
    drawn = sequences.simulate(engine, params, main, data._replace(x=x, z=z[:, : engine.dims.z]), None, False)
    return Data(drawn.y, x, z), drawn.states


@program()
def _like(engine: Engine, kept: int, params: Params, data: Data, key: PRNGKeyArray) -> Draw:
    y, states = simulate_like(engine, kept, params, key, data)
    return Data(y, data.x, data.z), states


@program(0)
def _errors_along(engine: Residuals, params: Params, data: Data, path: Int[Array, " T"]) -> PathErrors:
    return sequences.by_row(functools.partial(engine.errors_along, params), data, path)


@program()
def _wild(
    engine: Residuals, flips: bool, params: Params, data: Data, path: Array, errors: PathErrors, key: Array
) -> Draw:
    residuals = errors.residuals * jax.random.rademacher(key, (data.length, 1), float)
    if not flips:
        kinds = jnp.where(jnp.isnan(errors.residuals).all(1), -1, path)
        order = jnp.argsort(kinds)
        donors = order[
            jax.random.randint(key, kinds.shape, *(kinds[order].searchsorted(kinds, s) for s in ("left", "right")))
        ]
        residuals = errors.scale * (errors.residuals / errors.scale)[donors]
    return Data(
        sequences.by_row(functools.partial(engine.rebuilt, params), data, path, residuals), data.x, data.z
    ), path


@dataclasses.dataclass(frozen=True)
class Source(abc.ABC):
    """A model at its true parameters, and data of the shape to draw. It can be pickled."""

    model: Model
    params: Params
    data: Data
    conventional: bool = dataclasses.field(default=True, kw_only=True)
    """Whether to draw under the conventional labelling, so that relabelled parameters give the same samples."""
    outdated: bool = dataclasses.field(default=False, kw_only=True)
    """Whether a checkpoint was begun before a correction to these samples."""

    @property
    def engine(self) -> Engine:
        """Covariates that the true model has no use for are still drawn, for the estimators."""
        dims = self.data.dims
        return engine_of(self.model, dims if blueprint_of(self.model).uses_z else dims._replace(z=0))

    @abc.abstractmethod
    def _block(self, params: Params, seed: int, first: int) -> Draw: ...

    def _known(self, states: Int[np.ndarray, " T"]) -> Bool[np.ndarray, "T K"] | None:
        """A sample's own regimes are known wherever the observed one's were. The rows that it keeps keep theirs."""
        if (given := self.data.possible) is None:
            return None
        spec, is_kept = self.engine.spec, np.zeros(len(states), bool)
        for rows in self.data.spans():
            is_kept[rows][: kept_rows(self.engine, self.data._replace(sequences=None).rows(rows))] = True
        own = spec.membership.argmax(2)
        agrees = (own[:, states, None] == own[:, None]) | (spec.known_regimes(given) < 0)[..., None]
        return np.where(is_kept[:, None], given, agrees.all(0))

    def draw(self, seed: int, numbers: Int[np.ndarray, " n"]) -> list[Drawn]:
        """The replications with these numbers, in rising order."""
        own, params, order, drawn = self.data, self.params, np.arange(self.engine.regimes), []
        if self.conventional and self.data.possible is None:
            labelling = Symmetries(self.engine, {}).ordered(params)
            params, order = labelling(params), labelling.order
        for first in (np.unique(numbers // BLOCK) * BLOCK).tolist():
            data, states = self._block(params, seed, first)
            y, x, z, states = (values[:, : self.data.length] for values in (*data[:3], order[states]))
            places = (numbers[numbers // BLOCK * BLOCK == first] - first).tolist()
            drawn += [
                Drawn(
                    first + i,
                    Data(y[i], x[i], z[i], sequences=own.sequences, possible=self._known(states[i]), since=own.since),
                    states[i],
                )
                for i in places
            ]
        return drawn


@dataclasses.dataclass(frozen=True)
class Fresh(Source):
    """Whole samples from the model, with covariates that are fixed or drawn by the user's functions."""

    make_x: Covariates
    make_z: Covariates

    def _block(self, params: Params, seed: int, first: int) -> Draw:
        return _block_of(_fresh, (self.engine, (self.make_x, self.make_z)), None, (params, self.data), seed, first)


@dataclasses.dataclass(frozen=True)
class Parametric(Source):
    """Samples like an observed one: the same covariates, missing values and first lags."""

    def _block(self, params: Params, seed: int, first: int) -> Draw:
        # Padding changes the random numbers of several series, and an old checkpoint must get its own again.
        data = self.data.padded() if self.conventional else self.data
        return _block_of(_like, (self.engine, kept_rows(self.engine, self.data)), None, (params, data), seed, first)


@dataclasses.dataclass(frozen=True)
class Wild(Source):
    """The observed residuals along a path of regimes, with one random sign a period for all series.

    Signs would make a skewed law symmetric, so under one each row takes the error of a random row of its regime.
    """

    path: Int[np.ndarray, " T"]
    conventional: bool = dataclasses.field(default=False, kw_only=True)

    @functools.cached_property
    def _along(self) -> tuple[Params, Data, Int[np.ndarray, " T"], PathErrors]:
        data = self.data.padded()
        path = np.pad(self.path, (0, data.length - len(self.path)))
        return self.params, data, path, _errors_along(self.engine, self.params, data, path)

    @property
    def is_symmetric(self) -> bool:
        return bool(self._along[-1].is_symmetric.all())

    def _block(self, params: Params, seed: int, first: int) -> Draw:
        static, stream = (self.engine, self.is_symmetric or self.outdated), None if self.outdated else "wild bootstrap"
        return _block_of(_wild, static, stream, self._along, seed, first)
