"""Fitting one model to many series."""

import dataclasses
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from regimejax._warnings import Code, Diagnostic, announce
from regimejax.data.columns import samples_of, without_blank_end
from regimejax.data.sample import Sample
from regimejax.estimation.batch import Schedule, alike
from regimejax.estimation.method import Optimiser
from regimejax.estimation.mle import estimate_or_refuse
from regimejax.estimation.problem import Options
from regimejax.models.base import Model, blueprint_of, require_model
from regimejax.parameters.declaration import Params
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit
from regimejax.results.many import Fits, some_of
from regimejax.runtime.sizes import rounded_rows
from regimejax.runtime.threads import taking_turns
from regimejax.workflows.inputs import Request, Task
from regimejax.workflows.running import Runner

_MANY = 32  # series, from which programs that fill the vector lanes repay their compilation


@dataclasses.dataclass(frozen=True)
class _Job:
    request: Request
    longest: int
    in_lanes: bool
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def length(self, sample: Sample) -> int:
        """A few padded lengths serve all the series, so that they share compiled code."""
        length = self.longest
        while length // 4 >= sample.data.length:
            length //= 4
        return rounded_rows(length)

    def schedule(self, task: Task) -> Schedule:
        usual = Schedule.for_many(task.engine, task.sample.data.padded(self.length(task.sample)))
        return usual._replace(lanes=usual.lanes if self.in_lanes else 1, optimised=True)

    @taking_turns()
    def run(self, wholes: dict[Any, Sample]) -> dict[Any, Fit | str]:
        results, ready = dict[Any, Fit | str](), []
        for name, whole in wholes.items():
            try:
                task = self.request.on(without_blank_end(whole))
                ready.append((name, task, task.problem(self.length(task.sample))))
            except ValueError as error:
                results[name] = str(error)
        for group in alike([each[2] for each in ready]):
            names, tasks, problems = zip(*(ready[member] for member in group), strict=True)
            estimates = estimate_or_refuse(problems, tasks[0].request.options, self.schedule(tasks[0]))
            for name, fit in zip(names, map(Task.fit_or_refusal, tasks, estimates), strict=True):
                results[name] = _run_on(fit, wholes[name]) if isinstance(fit, Fit) else str(fit)
        return results


def _run_on(fit: Fit, whole: Sample) -> Fit:
    """The fit over any blank rows after its last value too."""
    basis = basis_of(fit)
    if whole.data.length == basis.sample.data.length:
        return fit
    data = whole.data._replace(possible=basis.sample.data.padded(whole.data.length).possible)
    whole = dataclasses.replace(whole, data=data, regime_names=basis.sample.regime_names, known=None)
    return Fit(fit.model, basis.params, whole, fit.loglikelihood, basis.record)


def fit_many(
    model: Model,
    ys: Any,
    x: Any = None,
    z: Any = None,
    *,
    executor: Any = None,
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    starts: int | None = None,
    method: Literal["lbfgs", "em"] | Optimiser = "lbfgs",
    covariance: Literal["hessian", "opg", "sandwich"] | None = "hessian",
    seed: int = 0,
    order: str | None = None,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    groups: Any = None,
    exclude: Any = None,
    steps: int | None = None,
    penalty: Callable[[Params], Any] | None = None,
    known: Any = None,
) -> Fits:
    """Estimate one model on each of many series, as `fit` would, and several times faster.

    A series that cannot be fitted gets a row in the table that says why, and changes no other.

    Args:
        model: The model.
        ys: A table with a column for each series, or a dict of series by name. Missing values at the start and the
            end of a series are left out.
        x, z, exclude, known: As in `fit`: common to all the series, or dicts by name.
        executor, progress: As in `monte_carlo`.
        fixed, start, starts, method, steps, penalty, covariance, seed, order, names, workers, bounds, groups: As in
            `fit`.
    """
    options = Options(start, starts, method, covariance, seed, steps=steps, penalty=penalty)
    request = Request(require_model(model), fixed, bounds, options, order, names)
    runner = Runner(executor, workers, progress)
    results = dict[Any, Any](samples_of(ys, x, z, groups, exclude, known, blueprint_of(model).outlier))
    if samples := {name: each for name, each in results.items() if isinstance(each, Sample)}:
        example = max(samples.values(), key=lambda each: each.data.length)
        job = _Job(request, example.data.length, len(results) >= _MANY)
        size = 2 * job.schedule(request.resolved(dataclasses.replace(example, known=None))).lanes
        # Series of one padded length go together.
        queue = sorted(samples.items(), key=lambda item: -job.length(without_blank_end(item[1])))
        with runner.counting(len(samples), "series"):
            chunks = [dict(queue[n : n + size]) for n in range(0, len(queue), size)]
            runner.run(job, chunks, lambda _, found: results.update(found))
    fits = Fits(results)
    kinds: list[tuple[Code, str, list]] = [
        ("failed_fits", "could not be fitted", list(fits.failures)),
        ("doubtful_fits", "have warnings", [name for name in fits if results[name].warnings]),
    ]
    for code, what, some in (kind for kind in kinds if kind[2]):
        announce([Diagnostic(code, f"{len(some)} of {len(results)} series {what} ({some_of(some)}); see .table()")])
    return fits
