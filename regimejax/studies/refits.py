"""Fitting one estimator to a block of samples, and the arrays that a study keeps of those fits."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from regimejax.engines import launch
from regimejax.engines.base import Engine
from regimejax.estimation import mle
from regimejax.estimation.evidence import entries_of
from regimejax.estimation.mle import Estimate, Options
from regimejax.estimation.problem import Problem
from regimejax.estimation.symmetries import Reference
from regimejax.models.base import Model, engine_of
from regimejax.parameters.bounds import Bounds
from regimejax.parameters.declaration import Params
from regimejax.parameters.layout import Layout, layout_of
from regimejax.parts.data import Data, Dims
from regimejax.results import doubts
from regimejax.results.classification import classified
from regimejax.runtime import batches
from regimejax.studies.sources import BLOCK, Drawn, Source

ABSENT = len(mle.STATUS_NAMES)
STATUS_NAMES = (*mle.STATUS_NAMES, "a regime never occurred")


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A model to fit to each sample. It can be pickled."""

    model: Model
    dims: Dims
    fixed: Params
    start: Params | None
    """Where one local search begins, or None for a search from several starts."""
    starts: int | None = None
    observed: Data | None = None
    """Its own x and z, where they differ from those behind the samples, and any earlier rows of y for its lags."""
    bounds: Bounds = dataclasses.field(default_factory=dict)

    @property
    def engine(self) -> Engine:
        return engine_of(self.model, self.dims)

    @property
    def layout(self) -> Layout:
        return layout_of(self.engine.declarations, self.fixed, self.bounds)[0]

    def problem(self, data: Data) -> Problem:
        """For data that it `sees`."""
        return Problem.of(self.model, data, self.fixed, bounds=self.bounds)

    def sees(self, data: Data) -> Data:
        if self.observed is None:
            return data._replace(z=data.z[:, : self.dims.z])
        return self.observed._replace(y=np.concatenate([self.observed.y[: -data.length], data.y]))

    def has_regimes_of(self, source: Source) -> bool:
        return self.engine.chain.names == source.engine.chain.names


class Refits(NamedTuple):
    """One estimator's results, replication first."""

    estimates: Float[np.ndarray, "B P"]
    errors: Float[np.ndarray, "B P"]
    loglikelihood: Float[np.ndarray, " B"]
    status: Int[np.ndarray, " B"]
    confusion: Int[np.ndarray, "B true estimated"]
    """Counts of periods by their true regime and the one inferred."""
    coarse: Bool[np.ndarray, " B"]
    """Whether the model's approximation is too coarse at the estimate."""
    undetermined: Bool[np.ndarray, "B P"]
    thin: Bool[np.ndarray, " B"]
    """Whether an estimated regime holds only a few rows."""
    unsure: Bool[np.ndarray, " B"]
    """Whether most starts collapsed, or a higher optimum may exist."""

    def outcomes(self, estimator: Estimator, source: Source) -> Int[np.ndarray, " B"]:
        """`status`, with what only a study can know: that a sample holds nothing of a regime to be estimated."""
        if not estimator.has_regimes_of(source):
            return self.status
        engine, layout, status = estimator.engine, estimator.layout, self.status.copy()
        absent = engine.chain.weights(self.confusion.sum(2)) == 0
        for i in np.flatnonzero(absent.any((1, 2))):
            if entries_of(engine, layout, absent[i]).any() or (layout.size and not engine.labels.orderable):
                status[i] = ABSENT
        return status


def _kept(estimate: Estimate, states: Int[np.ndarray, " T"], regimes: int, classify: str) -> tuple:
    """One replication's row of `Refits`."""
    problem = estimate.problem
    layout, found = problem.layout, problem.engine.regimes
    errors = np.where(layout.free, np.nan, 0.0)
    if estimate.inference is not None:
        errors = np.sqrt(np.maximum(estimate.inference.covariance.diagonal(), 0.0))
    inferred = estimate.smoothed.argmax(1)
    if classify != "smoothed":
        whole = launch.smooth(problem.engine, estimate.params, problem.data, None)
        inferred = classified(whole, classify)[: problem.rows]
    pairs = np.bincount(states * found + inferred, minlength=regimes * found)
    return (
        layout.flatten(estimate.params),
        errors,
        estimate.best.loglikelihood,
        estimate.status,
        pairs.reshape(regimes, found),
        bool(estimate.notes),
        estimate.undetermined,
        estimate.evidence.thin.any(),
        len(estimate.search.attempts) > 1
        and (doubts.mostly_collapsed(estimate) or bool(doubts.higher_optima(estimate))),
    )


def _runs_in_blocks(engine: Engine) -> bool:
    """Whether programs for a whole block repay their compilation. Otherwise a refit runs those of `fit`.

    Where the likelihood is rough, only the very program that `fit` runs is sure to stop at the same point.
    """
    return not engine.filtering.is_rough and (engine.terms.is_markov_regression or batches.mode() != "threads")


def refit(
    estimator: Estimator, source: Source, kind: str | None, classify: str, seed: int, drawn: Sequence[Drawn]
) -> Refits:
    """Fit up to a block of samples, with standard errors of the given kind and the regimes matched to the truth."""
    samples, regimes = [estimator.sees(each.data) for each in drawn], source.engine.regimes
    options = Options(starts=estimator.starts, covariance=kind, workers=1)
    if estimator.start is not None:
        options = options._replace(start=estimator.start, starts=1)
    width = BLOCK if _runs_in_blocks(estimator.engine) else 1
    if estimator.start is not None and width > 1:
        launched = [source.launched(data) for data in samples]
        searches = mle.climb_each(estimator.model, launched, estimator.fixed, estimator.bounds, estimator.start, BLOCK)
    else:
        searches = [
            mle.search(estimator.problem(data), options._replace(seed=(seed, each.number)))
            for data, each in zip(samples, drawn, strict=True)
        ]
    references: list[Reference | None] = [None] * len(drawn)
    paths = [each.states for each in drawn]
    if earlier := samples[0].length - len(paths[0]):
        paths = [np.pad(path, (earlier, 0), mode="edge") for path in paths]
    if estimator.has_regimes_of(source):
        indicators = np.eye(regimes)
        references = [Reference(indicators.take(path, 0), source.params) for path in paths]
    estimates = mle.conclude(searches, options, references, width)
    rows = [_kept(estimate, path, regimes, classify) for estimate, path in zip(estimates, paths, strict=True)]
    return Refits(*map(np.array, zip(*rows, strict=True)))
