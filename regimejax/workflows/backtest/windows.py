"""One forecaster's estimations, and its forecasts from each to the next."""

import dataclasses
import functools
import itertools
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from regimejax.data.clock import Clock
from regimejax.data.sample import Sample
from regimejax.engines import sequences
from regimejax.engines.base import Engine, counted_rows
from regimejax.engines.capabilities import guessed_rows
from regimejax.estimation.batch import Schedule
from regimejax.estimation.information.derivatives import inverse_of
from regimejax.estimation.labels.symmetries import Reference
from regimejax.estimation.mle import Estimate, estimate_or_refuse
from regimejax.estimation.precompile import schedule_of_one
from regimejax.estimation.problem import Options, Problem
from regimejax.estimation.solution import STATUS_NAMES
from regimejax.hypotheses.comparison import Criterion, ranking
from regimejax.hypotheses.ols import Scores
from regimejax.models.base import Model, engine_of
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.results import diagnostics
from regimejax.results.ordering import disorder
from regimejax.runtime.executors import completed
from regimejax.runtime.programs import program
from regimejax.runtime.sizes import rounded_rows
from regimejax.runtime.threads import taking_turns
from regimejax.workflows.fitting import as_fit, posed

_LENGTHS = 4
_MANY_WINDOWS = 64  # from which programs that fill the vector lanes repay their compilation

Fitted = tuple[Estimate, Sample]


@program(0)
def _score(
    engine: Engine, params: Params, data: Data
) -> tuple[Float[Array, "T N"], Float[Array, " T"], Float[Array, "T K"]]:
    def one(own: Data) -> tuple[Array, Array, Array]:
        filtered = engine.filter(params, own, None)
        return engine.predictive(params, own, None).moments()[0].T, filtered.contributions, filtered.predicted

    return sequences.by_row(one, data)


def _check_blind(engine: Engine, data: Data, tested: Bool[np.ndarray, " T"]) -> None:
    needed, counted = engine.terms.lookahead, counted_rows(engine, data)
    for rows in data.spans() if needed else ():
        if tested[rows][counted[rows]][:needed].any():
            raise ValueError(
                f"start='sample' uses the first {needed} observations, so with fewer in a window it would see the "
                "periods that it forecasts; raise `train`, or use start='unconditional'"
            )


class Candidate(NamedTuple):
    """A model that a forecaster may choose, with the data as that model takes them."""

    model: Model
    sample: Sample
    options: Options

    @property
    def engine(self) -> Engine:
        return engine_of(self.model, self.sample.data.dims)


class Span(NamedTuple):
    """A window estimates on the periods from `begin` to `end`, and forecasts those from there to `stop`."""

    begin: int
    end: int
    stop: int
    length: int | None
    """What they are padded to, if they are one sequence."""

    def data(self, whole: Data, clock: Clock) -> tuple[Data, Bool[np.ndarray, " T"]]:
        """Its rows, and which of them it forecasts."""
        rows = clock.rows(self.begin, self.stop)
        return whole.rows(rows), clock.periods[rows] >= self.end


class Chosen(NamedTuple):
    """What a window forecasts with."""

    number: int
    """The candidate's."""
    model: Model
    """That candidate, or a closer approximation to it."""
    params: Params


class Window(NamedTuple):
    """One estimation, and its forecasts up to the next."""

    scores: Scores
    probabilities: Float[np.ndarray, "T K"]
    row: dict[str, Any]
    like: dict[int, Params]
    """By the candidate's number, the estimates that converged."""
    chosen: Chosen | None = None
    doubtful: bool = False
    guessed: int = 0
    """How many of the forecasts lean on stand-ins for missing shocks."""


@dataclasses.dataclass(frozen=True)
class Forecaster:
    """One model, or several of which each window takes the best, and when to estimate."""

    candidates: list[Candidate]
    fixed: Mapping[str, Any] | None
    bounds: Mapping[str, Any] | None
    criterion: Criterion
    window: str
    clock: Clock
    first: int
    """The first period to forecast."""
    step: int
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    @functools.cached_property
    def largest(self) -> Candidate:
        return max(self.candidates, key=lambda each: each.engine.regimes)

    @functools.cached_property
    def cuts(self) -> list[int]:
        total = len(self.clock.labels)
        return [self.first, total] if self.window == "fixed" else [*range(self.first, total, self.step), total]

    def _length(self, rows: int) -> int:
        """A few lengths serve all windows, so that they share compiled code."""
        longest = np.linspace(self.cuts[1], self.cuts[1 if self.window == "rolling" else -1], _LENGTHS + 1)[1:]
        return next(size for size in map(rounded_rows, longest.round().astype(int).tolist()) if size >= rows)

    @functools.cached_property
    def spans(self) -> list[Span]:
        found = []
        for end, stop in itertools.pairwise(self.cuts):
            begin = end - self.first if self.window == "rolling" else 0
            is_single = self.largest.sample.data.sequences is None
            found.append(Span(begin, end, stop, self._length(stop - begin) if is_single else None))
        return found

    @functools.cached_property
    def _lanes(self) -> list[Schedule | None]:
        """For each candidate, if its windows are to share the vector lanes."""
        found = [
            Schedule.for_many(each.engine, each.sample.data.rows(slice(self.spans[-1].length)))
            for each in self.candidates
        ]
        return [each if each.lanes > 1 and len(self.spans) >= _MANY_WINDOWS else None for each in found]

    @property
    def _block(self) -> int:
        """How many windows follow one leader. The blocks are aligned, so no result depends on how they are run."""
        return 2 * min(each.lanes if each else 1 for each in self._lanes)

    def _posed(self, number: int, span: Span) -> tuple[Problem, Sample] | ValueError:
        candidate = self.candidates[number]
        engines = [each.engine for each in self.candidates]
        spare = max(each.lags for each in engines) - engines[number].lags
        try:
            for each, engine in zip(self.candidates, engines, strict=True):
                if engine.terms.lookahead:
                    _check_blind(engine, *span.data(each.sample.data, self.clock))
            seen = candidate.sample.rows(self.clock.rows(span.begin, span.end)).sparing(spare)
            return posed(candidate.model, seen, self.fixed, span.length, self.bounds), seen
        except ValueError as error:
            return error

    def _estimates(
        self, number: int, spans: list[Span], like: Params | None, leader: Fitted | ValueError | None = None
    ) -> list[Fitted | ValueError]:
        """One candidate's in some windows. Each also starts from an earlier one's estimate and information."""
        options, inverse = self.candidates[number].options, None
        results: list[Any] = [self._posed(number, span) for span in spans]
        places = [place for place, each in enumerate(results) if not isinstance(each, ValueError)]
        if not (problems := [results[place][0] for place in places]):
            return results
        schedule, references = self._lanes[number] or schedule_of_one(problems[0], options), None
        if isinstance(leader, tuple) and leader[0].converged and (known := leader[0].solution.inference) is not None:
            options = options._replace(earlier=leader[0].params)
            inverse = inverse_of(known.information / leader[0].problem.counted.sum())
        if like is not None and options.order is None:
            references = [Reference(None, like)]
        for place, found in zip(
            places, estimate_or_refuse(problems, options, schedule, references, inverse), strict=True
        ):
            results[place] = found if isinstance(found, ValueError) else (found, results[place][1])
        return results

    def _best(self, estimates: dict[int, Fitted]) -> int:
        if len(estimates) == 1:
            return next(iter(estimates))
        fits = [as_fit(*each, self.candidates[number].options) for number, each in estimates.items()]
        return list(estimates)[ranking(fits, self.criterion)[0]]

    def scored(self, span: Span, chosen: Chosen) -> tuple[Scores, Float[np.ndarray, "T K"]]:
        data, tested = span.data(self.candidates[chosen.number].sample.data, self.clock)
        outputs = _score(engine_of(chosen.model, data.dims), chosen.params, data.padded(span.length))
        mean, values, predicted = (np.asarray(a)[: data.length][tested] for a in outputs)
        return Scores(mean, values), predicted @ np.eye(predicted.shape[1], self.largest.engine.regimes)

    @taking_turns()
    def run(self, task: tuple[list[int], dict[int, Params]]) -> dict[int, Window]:
        """Windows of one block by their numbers, with the estimates whose labels they are to match."""
        (numbers, like), by_candidate = task, []
        first = numbers[0] // self._block * self._block
        for number in range(len(self.candidates)):
            leader = self._estimates(number, [self.spans[first]], like.get(number))
            rest = self._estimates(number, [self.spans[n] for n in numbers if n != first], like.get(number), leader[0])
            by_candidate.append(leader * (first in numbers) + rest)
        return {n: self._window(self.spans[n], each) for n, *each in zip(numbers, *by_candidate, strict=True)}

    def _window(self, span: Span, results: list[Fitted | ValueError]) -> Window:
        estimates = {number: each for number, each in enumerate(results) if not isinstance(each, ValueError)}
        row: dict[str, Any] = {"converged": False, "loglikelihood": np.nan}
        if isinstance(error := results[0], ValueError) and not estimates:
            if len(self.spans) == 1:
                raise error
            count, engine = len(self.clock.rows(span.end, span.stop)), self.largest.engine
            mean, values, shares = (np.full((count, n), np.nan) for n in (engine.dims.y, 1, engine.regimes))
            return Window(Scores(mean, values[:, 0]), shares, row | {"status": str(error), "nparams": np.nan}, {})
        number = self._best(estimates)
        (found, seen), candidate = estimates[number], self.candidates[number]
        (model, sample, options), engine = candidate, found.problem.engine
        chosen = Chosen(number, found.problem.model, found.params)
        notes = diagnostics.collapses(found, seen) + diagnostics.few_rows(engine, found.occupancy, seen)
        notes += diagnostics.higher_optima(found)
        status = [
            STATUS_NAMES[found.solution.outcome],
            *found.notes,
            *notes,
            *disorder(engine, found.params, options.order),
        ]
        row |= {"converged": found.converged and not found.notes, "loglikelihood": float(found.solution.loglikelihood)}
        row |= {"status": "; ".join(status), "nparams": found.problem.layout.size}
        if len(self.candidates) > 1:
            row["model"] = repr(model)
        data, tested = span.data(sample.data, self.clock)
        guessed = guessed_rows(engine, found.params, data)[tested].sum()
        return Window(
            *self.scored(span, chosen),
            row,
            {number: each.params for number, (each, _) in estimates.items() if each.converged},
            chosen,
            bool(found.converged and notes),
            int(guessed),
        )

    def remaining(self, done: dict[int, Window], executor: Any, workers: int | None) -> Iterator[dict[int, Window]]:
        """The windows that `done` lacks, some at a time, each of which the caller is to add to it."""
        # Windows run alone until one gives the labels to match. That also spares the threads compiling at once.
        like: dict[int, Params] = {}
        for number in range(len(self.spans)):
            if number not in done:
                yield self.run(([number], {}))
            if like := done[number].like:
                break
        left = (number for number in range(len(self.spans)) if number not in done)
        tasks = [(list(numbers), like) for _, numbers in itertools.groupby(left, lambda number: number // self._block)]
        yield from (windows for _, windows in completed(self, tasks, executor, workers))
