"""Fitting one model to many series."""

import dataclasses
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from regimejax._warnings import announce
from regimejax.data.columns import by_name, own_rows, without_blank_end, without_blank_start
from regimejax.data.groups import split_off
from regimejax.data.sample import Sample, align
from regimejax.engines.base import Engine
from regimejax.estimation.batch import Schedule, alike
from regimejax.estimation.mle import estimate_or_refuse
from regimejax.estimation.problem import Options
from regimejax.models.base import Model
from regimejax.parts.checks import worker_count
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit
from regimejax.results.many import Fits, some_of
from regimejax.runtime.executors import completed
from regimejax.runtime.progress import progress_bar
from regimejax.runtime.sizes import rounded_rows
from regimejax.runtime.threads import taking_turns
from regimejax.workflows.fitting import Request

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

    def schedule(self, engine: Engine, sample: Sample) -> Schedule:
        usual = Schedule.for_many(engine, sample.data.padded(self.length(sample)))
        return usual._replace(lanes=usual.lanes if self.in_lanes else 1, optimised=True)

    @taking_turns()
    def run(self, wholes: dict[Any, Sample]) -> dict[Any, Fit | str]:
        results: dict[Any, Fit | str] = {}
        posed = []
        for name, whole in wholes.items():
            try:
                sample = without_blank_end(whole)
                posed.append((name, *self.request.posed(sample, self.length(sample))))
            except ValueError as error:
                results[name] = str(error)
        for group in alike([each[1] for each in posed]):
            names, problems, samples, options = zip(*(posed[member] for member in group), strict=True)
            estimates = estimate_or_refuse(problems, options[0], self.schedule(problems[0].engine, samples[0]))
            for name, found, sample, own in zip(names, estimates, samples, options, strict=True):
                try:
                    if isinstance(found, ValueError):
                        raise found
                    results[name] = _run_on(self.request.fitted(found, sample, own), wholes[name])
                except ValueError as error:
                    results[name] = str(error)
        return results


def _run_on(fit: Fit, whole: Sample) -> Fit:
    """The fit over any blank rows after its last value too."""
    basis = basis_of(fit)
    if whole.data.length == basis.sample.data.length:
        return fit
    whole = dataclasses.replace(whole, regime_names=basis.sample.regime_names)
    return Fit(fit.model, fit.params, whole, fit.loglikelihood, basis.record)


def _samples(ys: Any, x: Any, z: Any, groups: Any) -> dict[Any, Sample | str]:
    """Each series from its first value on. A refusal of them all is the caller's mistake, and is raised."""
    found: dict[Any, Sample | str] = {}
    if isinstance(ys, pd.DataFrame):
        ys, groups = split_off(ys, groups)
    for name, y in by_name(ys, "ys").items():
        try:
            sample = align(y, own_rows(x, "x", name, y), own_rows(z, "z", name, y), groups)
            named = dataclasses.replace(sample, y_names=(name,)) if sample.data.dims.y == 1 else sample
            found[name] = without_blank_start(named)
        except ValueError as error:
            found[name] = str(error)
    if not any(isinstance(each, Sample) for each in found.values()):
        raise ValueError(next(iter(found.values())))
    blank = (name for name, each in found.items() if isinstance(each, Sample) and np.isnan(each.data.y).all())
    return found | {name: f"{name!r} is empty: all its values are missing" for name in blank}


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
    method: Literal["lbfgs", "em"] = "lbfgs",
    covariance: Literal["hessian", "opg", "sandwich"] = "hessian",
    seed: int = 0,
    order: str | None = None,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    groups: Any = None,
) -> Fits:
    """Estimate one model on each of many series, as `fit` would, and several times faster.

    A series that cannot be fitted gets a row in the table that says why, and changes no other.

    Args:
        model: The model.
        ys: A table with a column for each series, or a dict of series by name. Missing values at the start and the
            end of a series are left out.
        x, z: As in `fit`: common to all the series, or dicts by name.
        executor, progress: As in `monte_carlo`.
        fixed, start, starts, method, covariance, seed, order, names, workers, bounds, groups: As in `fit`.
    """
    request = Request.of(model, fixed, bounds, Options(start, starts, method, covariance, seed), order, names)
    results: dict[Any, Any] = _samples(ys, x, z, groups)
    samples = {name: each for name, each in results.items() if isinstance(each, Sample)}
    if samples:
        example = max(samples.values(), key=lambda each: each.data.length)
        job = _Job(request, example.data.length, len(results) >= _MANY)
        size = 2 * job.schedule(request.checked(example)[1], example).lanes
        # Series of one padded length go together.
        queue = sorted(samples.items(), key=lambda item: -job.length(without_blank_end(item[1])))
        chunks = [dict(queue[first : first + size]) for first in range(0, len(queue), size)]
        with progress_bar(len(samples), "series", progress) as bar:
            for chunk, found in completed(job, chunks, executor, worker_count(workers)):
                results |= found
                bar.update(len(chunk))
    fits = Fits(results)
    announce(_doubts(fits, results))
    return fits


def _doubts(fits: Fits, results: dict[Any, Any]) -> list[str]:
    doubtful = [name for name in fits if results[name].warnings]
    kinds = {"could not be fitted": list(fits.failures), "have warnings": doubtful}
    return [
        f"{len(names)} of {len(results)} series {kind} ({some_of(names)}); see .table()"
        for kind, names in kinds.items()
        if names
    ]
