"""One forecaster's estimations, and its forecasts from each to the next."""

import dataclasses
import functools
import itertools
import uuid
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from regimejax.data.sample import Sample
from regimejax.engines import sequences
from regimejax.engines.base import Engine, counted_rows
from regimejax.engines.capabilities import guessed_rows
from regimejax.estimation.attempts import smoothed_at
from regimejax.estimation.mle import STATUS_NAMES, Estimate, Options, estimate
from regimejax.estimation.symmetries import Reference
from regimejax.hypotheses.comparison import Criterion, ranking
from regimejax.models.base import Model, engine_of
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.results import doubts
from regimejax.results.fitting import as_fit, posed
from regimejax.results.ordering import disorder
from regimejax.runtime.programs import program
from regimejax.runtime.sizes import rounded_rows
from regimejax.runtime.threads import cores, map_in_threads
from regimejax.studies.backtest.clock import Clock
from regimejax.studies.backtest.ols import Scores
from regimejax.studies.executors import completed

_LENGTHS = 4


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

    @property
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

    def _estimate(
        self, candidate: Candidate, rows: Int[np.ndarray, " rows"], length: int | None, like: Params | None
    ) -> tuple[Estimate, Sample]:
        spare = max(each.engine.lags for each in self.candidates) - candidate.engine.lags
        seen = candidate.sample.rows(rows).sparing(spare)
        problem, reference = posed(candidate.model, seen, self.fixed, length, self.bounds), None
        if like is not None and candidate.options.order is None:
            reference = Reference(smoothed_at(problem, like), like)
        return estimate(problem, candidate.options, reference), seen

    def _estimates(
        self, rows: Int[np.ndarray, " rows"], length: int | None, like: dict[int, Params]
    ) -> dict[int, tuple[Estimate, Sample]]:
        """Those of the candidates that can be fitted. If none can, it raises the first refusal."""
        found, refusals = {}, []
        for number, candidate in enumerate(self.candidates):
            try:
                found[number] = self._estimate(candidate, rows, length, like.get(number))
            except ValueError as error:
                refusals.append(error)
        if not found:
            raise refusals[0]
        return found

    def _best(self, estimates: dict[int, tuple[Estimate, Sample]]) -> int:
        if len(estimates) == 1:
            return next(iter(estimates))
        fits = [as_fit(*each, self.candidates[number].options) for number, each in estimates.items()]
        return list(estimates)[ranking(fits, self.criterion)[0]]

    def scored(self, span: Span, chosen: Chosen) -> tuple[Scores, Float[np.ndarray, "T K"]]:
        data, tested = span.data(self.candidates[chosen.number].sample.data, self.clock)
        outputs = _score(engine_of(chosen.model, data.dims), chosen.params, data.padded(span.length))
        mean, values, predicted = (np.asarray(a)[: data.length][tested] for a in outputs)
        return Scores(mean, values), np.pad(predicted, ((0, 0), (0, self.largest.engine.regimes - predicted.shape[1])))

    def run(self, task: tuple[int, dict[int, Params]]) -> Window:
        """One window by its number, with the estimates whose labels it is to match."""
        span, like, regimes = self.spans[task[0]], task[1], self.largest.engine.regimes
        begin, end, stop, length = span
        row: dict[str, Any] = {"converged": False, "loglikelihood": np.nan}
        try:
            for candidate in self.candidates:
                _check_blind(candidate.engine, *span.data(candidate.sample.data, self.clock))
            estimates = self._estimates(self.clock.rows(begin, end), length, like)
        except ValueError as error:
            if len(self.spans) == 1:
                raise
            count = len(self.clock.rows(end, stop))
            mean, values, shares = (np.full((count, n), np.nan) for n in (self.largest.engine.dims.y, 1, regimes))
            return Window(Scores(mean, values[:, 0]), shares, row | {"status": str(error), "nparams": np.nan}, {})
        number = self._best(estimates)
        (found, seen), candidate = estimates[number], self.candidates[number]
        (model, sample, options), engine = candidate, candidate.engine
        chosen = Chosen(number, found.problem.model, found.params)
        notes = doubts.collapses(found, seen) + doubts.few_rows(engine, found.evidence, seen)
        notes += doubts.higher_optima(found)
        status = [STATUS_NAMES[found.status], *found.notes, *notes, *disorder(engine, found.params, options.order)]
        row |= {"converged": found.converged and not found.notes, "loglikelihood": found.best.loglikelihood}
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

    def finish(self, done: dict[int, Window], each: Callable[[], Any], executor: Any, workers: int | None) -> None:
        """Add the windows that `done` lacks, and call `each` after every one."""

        def keep(number: int, window: Window) -> None:
            done[number] = window
            each()

        # Windows run alone until one gives the labels to match. That also spares the threads compiling at once.
        like: dict[int, Params] = {}
        for number in range(len(self.spans)):
            if number not in done:
                keep(number, self.run((number, {})))
            if like := done[number].like:
                break
        tasks = [(number, like) for number in range(len(self.spans)) if number not in done]
        if executor is None:
            map_in_threads(lambda task: keep(task[0], self.run(task)), tasks, workers)
        else:
            for task, window in completed(self, tasks, executor, workers or cores()):
                keep(task[0], window)
