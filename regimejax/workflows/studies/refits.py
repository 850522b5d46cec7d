"""Fitting one estimator to a block of samples, and the arrays that a study keeps of those fits."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from regimejax.engines.base import Engine
from regimejax.estimation import solution as statuses
from regimejax.estimation.batch import Batch, Schedule
from regimejax.estimation.estimate import estimate
from regimejax.estimation.information.derivatives import pooled_inverse
from regimejax.estimation.labels.occupancy import entries_of, hardly_more_than_exact
from regimejax.estimation.labels.symmetries import Reference, Symmetries
from regimejax.estimation.mle import Estimate, estimate_each
from regimejax.estimation.precompile import compile_together
from regimejax.estimation.problem import UNMEASURED, Options, Problem, measured
from regimejax.estimation.solution import CONVERGED, Solution
from regimejax.models.base import Model, engine_of
from regimejax.parameters.bounds import Bounds
from regimejax.parameters.declaration import Params
from regimejax.parameters.parameterization import Constants, Parameterization, parameterization_of
from regimejax.parts.data import Data, Dims
from regimejax.results import diagnostics
from regimejax.results.classification import classified
from regimejax.runtime.batches import concatenate, stack, take
from regimejax.workflows.studies.sources import Drawn, Fresh, Source

ABSENT = len(statuses.STATUS_NAMES)
STATUS_NAMES = (*statuses.STATUS_NAMES, "a regime never occurred")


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
    """Its own x and z, where they differ from those behind the samples, and any further rows of y for its lags."""
    bounds: Bounds = dataclasses.field(default_factory=dict)
    inverse_information: Float[np.ndarray, "n n"] | None = None
    """That expected at `start`, for one observation."""

    @property
    def engine(self) -> Engine:
        return engine_of(self.model, self.dims)

    @property
    def parameterization(self) -> Parameterization:
        return parameterization_of(self.engine.declarations, self.fixed, self.bounds)[0]

    def problem(self, data: Data, length: int | None = None) -> Problem:
        """For data that it `sees`."""
        return Problem.of(self.model, data, self.fixed, length, self.bounds)

    def schedule(self, source: Source) -> Schedule:
        return Schedule.for_many(self.engine, source.data)

    def length(self, source: Source) -> int | None:
        """A study in lanes runs for long at one length, so padding would cost more than it saves."""
        return source.data.length if isinstance(source, Fresh) and self.schedule(source).lanes > 1 else None

    def at_start(self, source: Source, samples: Sequence[Data]) -> tuple[Batch, Float[np.ndarray, "M n"]]:
        """Samples that it `sees`, and `start` in the coordinates of each."""
        schedule, count = self.schedule(source), len(samples)
        if schedule.lanes == 1:
            problems = list(map(self.problem, samples))
            return Batch.of(problems, schedule), np.array([each.start(0, 0, self.start) for each in problems])
        parameterization, values = parameterization_of(self.engine.declarations, self.fixed, self.bounds)
        start, constants = take(stack([(self.start, Constants(UNMEASURED, values))]), np.zeros(count, int))
        batch = Batch(
            self.engine,
            parameterization,
            constants,
            stack([each.padded(self.length(source)) for each in samples]),
            schedule,
        )
        vectors, constants = batch.map(measured, start)
        return dataclasses.replace(batch, constants=constants), vectors

    def informed_by(self, source: Source, samples: Sequence[Data]) -> "Estimator":
        """With the information that these samples show at `start`, from which its searches then begin."""
        if self.start is None:
            return self
        batch, vectors = self.at_start(source, list(map(self.sees, samples)))
        compile_together(batch, Options())
        return dataclasses.replace(self, inverse_information=pooled_inverse(batch, vectors))

    def sees(self, data: Data) -> Data:
        if self.observed is None:
            return data._replace(z=data.z[:, : self.dims.z])
        before, beside = np.split(self.observed.y, [self.observed.length - data.length])
        y = np.concatenate([before, np.where(np.isnan(data.y), beside, data.y)])
        if data.possible is None or self.observed.possible is None:
            return self.observed._replace(y=y)
        return self.observed._replace(
            y=y, possible=np.concatenate([self.observed.possible[: len(before)], data.possible])
        )

    def has_regimes_of(self, source: Source) -> bool:
        return self.engine.spec.regime_names == source.engine.spec.regime_names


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
        engine, parameterization, status = estimator.engine, estimator.parameterization, self.status.copy()
        absent = (engine.spec.weights(self.confusion.sum(2)) == 0) & engine.spec.has_own
        for i in np.flatnonzero(absent.any((1, 2))):
            if entries_of(engine, parameterization, absent[i]).any() or (
                parameterization.size and not engine.labels.orderable
            ):
                status[i] = ABSENT
        return status


def _kept(
    solution: Solution, parameterization: Parameterization, states: Int[np.ndarray, "M T"], regimes: int, classify: str
) -> Refits:
    """What a study keeps of solutions from one start each."""
    assert solution.paths is not None and solution.occupancy is not None
    (count, rows), found = states.shape, solution.paths.smoothed.shape[-1]
    errors = np.where(parameterization.free, np.nan, np.zeros(solution.entries.shape))
    if solution.inference is not None:
        errors = np.sqrt(np.maximum(solution.inference.covariance.diagonal(axis1=1, axis2=2), 0.0))
    cells = (np.arange(count)[:, None] * regimes + states) * found + classified(solution.paths, classify)[:, :rows]
    confusion = np.bincount(cells.ravel(), minlength=count * regimes * found).reshape(count, regimes, found)
    coarse, unsure = np.zeros((2, count), bool)
    flags = (coarse, solution.undetermined, solution.occupancy.thin.any((1, 2)), unsure)
    return Refits(
        np.array(solution.entries), errors, np.array(solution.loglikelihood), solution.outcome, confusion, *flags
    )


def _needs_host(batch: Batch, solution: Solution) -> Bool[np.ndarray, " M"]:
    """Whether it may want a second run or other labels, or has a spurious regime to rule out."""
    assert solution.occupancy is not None and solution.order is not None
    is_swapped = (solution.order != np.arange(batch.engine.regimes)).any(1)
    has_few_rows = solution.occupancy.rows.min((1, 2)) < hardly_more_than_exact(batch.engine)
    return (solution.status != CONVERGED) | is_swapped | has_few_rows


def refit(
    estimator: Estimator, source: Source, kind: str | None, classify: str, seed: int, drawn: Sequence[Drawn]
) -> Refits:
    """Fit some samples, with standard errors of the given kind and the regimes matched to the truth.

    Searches start from the known information. One that ends in any trouble is made again just as `fit` would make it.
    """
    samples, schedule = [estimator.sees(each.data) for each in drawn], estimator.schedule(source)
    parameterization, regimes, inverse = (
        estimator.parameterization,
        source.engine.regimes,
        estimator.inverse_information,
    )
    states = np.pad([each.states for each in drawn], ((0, 0), (samples[0].length - source.data.length, 0)), "edge")
    indicators, everyone = np.eye(regimes).take(states, 0), list(range(len(drawn)))
    options = Options(estimator.start, estimator.starts if estimator.start is None else 1, covariance=kind)

    def one_row(member: int, found: Estimate) -> Refits:
        kept = _kept(stack([found.solution]), parameterization, states[member, None], regimes, classify)
        unsure = len(found.search.optima) > 1 and (
            found.search.mostly_collapsed or any(diagnostics.higher_optima(found))
        )
        return kept._replace(coarse=np.array([bool(found.notes)]), unsure=np.array([unsure]))

    def by_the_host(members: list[int], inverse: np.ndarray | None) -> Refits:
        problems = [estimator.problem(samples[i], estimator.length(source)) for i in members]
        seeded = [options._replace(seed=(seed, drawn[i].number)) for i in members]
        truths = [Reference(indicators[i], source.params) for i in members if estimator.has_regimes_of(source)] or None
        return concatenate(list(map(one_row, members, estimate_each(problems, seeded, schedule, truths, inverse))))

    if schedule.lanes > 1 and estimator.start is not None and not Symmetries(estimator.engine, {}).reflections:
        batch, starts = estimator.at_start(source, samples)
        reference = np.pad(indicators, ((0, 0), (0, batch.data.length - states.shape[1]), (0, 0)))
        solution = estimate(batch, Solution.pending(parameterization, starts), kind, reference, inverse)
        kept, flagged = _kept(solution, parameterization, states, regimes, classify), _needs_host(batch, solution)
    else:
        kept, flagged = by_the_host(everyone, inverse), np.zeros(len(drawn), bool)
    if inverse is not None:
        flagged |= (kept.status != CONVERGED) | kept.thin | kept.undetermined.any(1)
    if flagged.any():
        for field, again in zip(kept, by_the_host(np.flatnonzero(flagged).tolist(), None), strict=True):
            field[flagged] = again
    return kept
