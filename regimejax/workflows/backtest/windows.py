"""One forecaster's estimations, and its forecasts from each to the next."""

import dataclasses
import functools
import itertools
import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from regimejax._warnings import Diagnostic, has_code
from regimejax.data.clock import Clock
from regimejax.engines.base import Engine, counted_rows
from regimejax.engines.capabilities import guessed_rows
from regimejax.engines.conditioning import Given, Wanted, conditioned
from regimejax.estimation.batch import Schedule
from regimejax.estimation.information.derivatives import inverse_of
from regimejax.estimation.labels.symmetries import Reference
from regimejax.estimation.mle import Estimate, estimate_or_refuse
from regimejax.estimation.precompile import schedule_of_one
from regimejax.estimation.solution import STATUS_NAMES
from regimejax.hypotheses.comparison import Criterion, ranking
from regimejax.hypotheses.ols import Scores
from regimejax.models.base import Model, engine_of
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit
from regimejax.runtime.batches import concatenate
from regimejax.runtime.sizes import rounded_horizon, rounded_rows
from regimejax.runtime.threads import taking_turns
from regimejax.workflows.inputs import Task
from regimejax.workflows.running import Runner

_LENGTHS = 4
_MANY_WINDOWS = 64  # from which programs that fill the vector lanes repay their compilation

Fitted = tuple[Estimate, Fit]


def _check_blind(engine: Engine, data: Data, tested: Bool[np.ndarray, " T"]) -> None:
    needed, counted = engine.spec.lookahead, counted_rows(engine, data)
    if any(tested[rows][counted[rows]][:needed].any() for rows in data.spans()):
        raise ValueError(
            f"start='sample' uses the first {needed} observations, so with fewer in a window it would see the "
            "periods that it forecasts; raise `train`, or use start='unconditional'"
        )


class Span(NamedTuple):
    """A window estimates on the periods from `begin` to `end`, and forecasts those from there to `stop`."""

    begin: int
    end: int
    stop: int
    length: int | None
    """What they are padded to, if they are one sequence."""

    def data(self, whole: Data, clock: Clock) -> tuple[Data, Bool[np.ndarray, " T"]]:
        """Its rows, and which of them it forecasts. The regimes of those are never known."""
        rows = clock.rows(self.begin, self.stop)
        data, tested = whole.rows(rows), clock.periods[rows] >= self.end
        return data if data.possible is None else data._replace(possible=data.possible | tested[:, None]), tested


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
    scored: Bool[np.ndarray, " T"]
    row: dict[str, Any]
    like: dict[int, Params]
    """By the candidate's number, the estimates that converged."""
    chosen: Chosen | None = None
    warnings: tuple[Diagnostic, ...] = ()
    guessed: int = 0
    """How many of the forecasts lean on stand-ins for missing shocks."""


@dataclasses.dataclass(frozen=True)
class Forecaster:
    """One model, or several of which each window takes the best, and when to estimate."""

    candidates: list[Task]
    criterion: Criterion
    window: str
    clock: Clock
    first: int
    """The first period to forecast."""
    step: int
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    like: Mapping[int, Params] = dataclasses.field(default_factory=dict)
    """By the candidate's number, the estimates whose labels the windows match."""

    @functools.cached_property
    def largest(self) -> Task:
        return max(self.candidates, key=lambda each: each.engine.regimes)

    @functools.cached_property
    def spans(self) -> list[Span]:
        total, is_rolling = len(self.clock.labels), self.window == "rolling"
        cuts = [self.first, total] if self.window == "fixed" else [*range(self.first, total, self.step), total]
        # A few lengths serve all windows, so that they share compiled code.
        longest = np.linspace(cuts[1], cuts[1 if is_rolling else -1], _LENGTHS + 1)[1:]
        lengths, found = list(map(rounded_rows, longest.round().astype(int).tolist())), []
        for end, stop in itertools.pairwise(cuts):
            begin, is_single = (end - self.first) * is_rolling, self.largest.sample.data.sequences is None
            found.append(Span(begin, end, stop, next(n for n in lengths if n >= stop - begin) if is_single else None))
        return found

    @functools.cached_property
    def _lanes(self) -> list[Schedule | None]:
        """For each candidate, if its windows are to share the vector lanes."""
        rows = slice(self.spans[-1].length)
        found = [Schedule.for_many(each.engine, each.sample.data.rows(rows)) for each in self.candidates]
        return [each if each.lanes > 1 and len(self.spans) >= _MANY_WINDOWS else None for each in found]

    @property
    def _block(self) -> int:
        """How many windows follow one leader. The blocks are aligned, so no result depends on how they are run."""
        return 2 * min(each.lanes if each else 1 for each in self._lanes)

    def task(self, number: int, span: Span) -> Task:
        """A candidate on a window's rows, less those that another candidate would lose to its lags."""
        candidate = self.candidates[number]
        spare = max(each.engine.lags for each in self.candidates) - candidate.engine.lags
        return candidate._replace(sample=candidate.sample.rows(self.clock.rows(span.begin, span.end)).sparing(spare))

    def _estimates(self, number: int, spans: list[Span], leader: Any = None) -> list[Fitted | ValueError]:
        """One candidate's in some windows. Each also starts from an earlier one's estimate and information."""
        options, inverse = self.candidates[number].request.options, None
        tasks, problems, results = [self.task(number, span) for span in spans], {}, dict[int, Any]()
        for place, (task, span) in enumerate(zip(tasks, spans, strict=True)):
            try:
                for each in (each for each in self.candidates if each.engine.spec.lookahead):
                    _check_blind(each.engine, *span.data(each.sample.data, self.clock))
                problems[place] = task.problem(span.length)
            except ValueError as error:
                results[place] = error
        if problems:
            schedule = self._lanes[number] or schedule_of_one(next(iter(problems.values())), options)
            if isinstance(leader, tuple) and leader[0].converged:
                options = options._replace(earlier=leader[0].params)
                # Windows that end before an outlier hold its parameters.
                is_alike = all(
                    each.parameterization.size == leader[0].problem.parameterization.size for each in problems.values()
                )
                if (inference := leader[0].solution.inference) is not None and is_alike:
                    inverse = inverse_of(inference.information / leader[0].problem.counted.sum())
            references = [Reference(None, self.like[number])] if number in self.like and not options.order else None
            found = estimate_or_refuse(list(problems.values()), options, schedule, references, inverse)
            for place, estimate in zip(problems, found, strict=True):
                fit = tasks[place].fit_or_refusal(estimate, with_errors=False)
                results[place] = fit if isinstance(fit, ValueError) else (estimate, fit)
        return [results[place] for place in range(len(spans))]

    def conditioned(
        self,
        span: Span,
        chosen: Chosen,
        wanted: Wanted,
        level: float | None = None,
        weights: Float[np.ndarray, "rows N"] | None = None,
    ) -> dict[str, Any]:
        """By name, the laws of the rows that the window forecasts, and what the filter says of those."""
        sample, rows = self.candidates[chosen.number].sample, self.clock.rows(span.begin, span.stop)
        (data, tested), engine = span.data(sample.data, self.clock), engine_of(chosen.model, sample.data.dims)

        def laws(data: Data, before: Data | None, rows: np.ndarray, kept: np.ndarray, length: int | None) -> dict:
            given = Given(
                before,
                level,
                sample.ties[rows] if "transform" in wanted else None,
                None if weights is None else weights[rows],
            )
            found = conditioned(engine, wanted, chosen.params, data, given, length)._asdict()
            if (regimes := found.pop("regimes")) is not None:
                widened = np.eye(engine.regimes, self.largest.engine.regimes)
                found |= {name: getattr(regimes, name) @ widened for name in ("predicted", "filtered")}
                found |= {name: getattr(regimes, name) for name in ("contributions", "scored")}
            return {name: values[kept] for name, values in found.items() if values is not None}

        # Several sequences go in one launch, unless each row's law is simulated and so costs more than a launch does.
        if engine.spec.state_grows or (data.sequences is not None and engine.spec.exact_horizon):
            return laws(data, None, rows, np.flatnonzero(tested), span.length)
        parts, whole, places = [], data._replace(sequences=None), np.arange(data.length)
        for own in (places[each] for each in data.spans() if tested[each].any()):
            old, new = own[~tested[own]], own[tested[own]]
            before = whole.rows(old).padded(span.length) if len(old) else None
            length = rounded_horizon(max(self.spans[0].stop - self.first, len(new)))
            parts.append(laws(whole.rows(new), before, rows[new], np.arange(len(new)), length))
        return concatenate(parts)

    def scores(self, span: Span, chosen: Chosen) -> tuple[Scores, Float[np.ndarray, "T K"], Bool[np.ndarray, " T"]]:
        found = self.conditioned(span, chosen, ("filter", "moments"))
        return Scores(found["mean"], found["contributions"]), found["predicted"], found["scored"]

    @taking_turns()
    def run(self, numbers: list[int]) -> dict[int, Window]:
        """Windows of one block, by their numbers."""
        first, by_candidate = numbers[0] // self._block * self._block, []
        for number in range(len(self.candidates)):
            leader = self._estimates(number, [self.spans[first]])
            rest = self._estimates(number, [self.spans[n] for n in numbers if n != first], leader[0])
            by_candidate.append(leader * (first in numbers) + rest)
        return {n: self._window(self.spans[n], each) for n, *each in zip(numbers, *by_candidate, strict=True)}

    def _window(self, span: Span, results: list[Fitted | ValueError]) -> Window:
        estimates = {number: each for number, each in enumerate(results) if not isinstance(each, ValueError)}
        (data, tested), engine = span.data(self.largest.sample.data, self.clock), self.largest.engine
        if isinstance(error := results[0], ValueError) and not estimates:
            if len(self.spans) == 1:
                raise error
            mean, values, shares = (np.full((tested.sum(), n), np.nan) for n in (engine.dims.y, 1, engine.regimes))
            row = {"converged": False, "loglikelihood": np.nan, "status": str(error), "nparams": np.nan}
            return Window(Scores(mean, values[:, 0]), shares, counted_rows(engine, data)[tested], row, {})
        number = list(estimates)[ranking([fit for _, fit in estimates.values()], self.criterion)[0]]
        (found, fit), like = estimates[number], {n: each.params for n, (each, _) in estimates.items() if each.converged}
        is_sound = found.converged and not has_code(fit.warnings, "coarse_quadrature")
        row = {"converged": is_sound, "loglikelihood": fit.loglikelihood}
        row |= {"status": "; ".join([STATUS_NAMES[found.solution.outcome], *fit.warnings]), "nparams": fit.nparams}
        if len(self.candidates) > 1:
            row["model"] = repr(self.candidates[number].request.model)
        chosen, guessed = (
            Chosen(number, fit.model, basis_of(fit).params),
            guessed_rows(found.problem.engine, basis_of(fit).params, data),
        )
        return Window(
            *self.scores(span, chosen), row, like, chosen, tuple(fit.warnings) * is_sound, int(guessed[tested].sum())
        )

    def finish(self, done: dict[int, Window], runner: Runner) -> None:
        """Add the windows that `done` lacks."""
        # Windows run alone until one gives the labels to match. That also spares the threads compiling at once.
        for number in range(len(self.spans)):
            if number not in done:
                done |= self.run([number])
                runner.advance(1)
            if like := done[number].like:
                break
        left = (number for number in range(len(self.spans)) if number not in done)
        blocks = [list(numbers) for _, numbers in itertools.groupby(left, lambda number: number // self._block)]
        runner.run(dataclasses.replace(self, like=like), blocks, lambda _, windows: done.update(windows))
