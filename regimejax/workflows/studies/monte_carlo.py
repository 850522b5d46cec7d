"""Simulation studies."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import numpy as np

from regimejax._warnings import announce
from regimejax.data.sample import Sample, align
from regimejax.engines.base import has_overflowed
from regimejax.models.base import Model, blueprint_of, engine_of, require_model
from regimejax.models.sharing import with_columns
from regimejax.parameters.declaration import Params
from regimejax.parameters.validity import checked_params
from regimejax.parts.checks import one_of, whole_number
from regimejax.parts.data import check_finite
from regimejax.parts.limits import MAX_NUMBERS, MAX_REPEATS, check_numbers
from regimejax.results.classification import Rule, checked_rule
from regimejax.results.labels import Columns
from regimejax.workflows.inputs import Request
from regimejax.workflows.running import Runner
from regimejax.workflows.studies.plan import Plan, Replication
from regimejax.workflows.studies.refits import Estimator
from regimejax.workflows.studies.runner import run
from regimejax.workflows.studies.sources import BLOCK, Fresh, Source
from regimejax.workflows.studies.study import Study

_PILOTS = 4  # the samples whose information at the truth all searches start from


def _carried_over(truth: Params, shapes: Mapping[str, tuple[int, ...]]) -> Params:
    """The true values that another model can start from. Axes that it has fewer or more of take their mean."""
    start = {}
    for name, shape in shapes.items():
        if name in truth and truth[name].ndim == len(shape):
            axes = tuple(axis for axis, size in enumerate(shape) if truth[name].shape[axis] != size)
            start[name] = np.broadcast_to(truth[name].mean(axes, keepdims=True), shape)
    return start


def estimator_for(source: Source, example: Sample, given: Any, at_truth: bool, starts: int | None) -> Estimator:
    """An estimator that has passed the checks of `fit` on an example of the source's samples."""
    request = Request(source.model).with_model(given)
    task = request.on(example if blueprint_of(request.model).uses_z else example.without_z())
    engine, problem = task.engine, task.problem()
    start = None
    if at_truth and engine is source.engine:
        start = source.params
    elif at_truth and engine.spec.regime_names == source.engine.spec.regime_names:
        shapes = {d.name: d.shape for d in engine.declarations}
        start = problem.params(problem.start(0, 0, _carried_over(source.params, shapes)))
    return Estimator(problem.model, engine.dims, problem.fixed, start, starts, bounds=problem.parameterization.bounds)


def monte_carlo(
    model: Model,
    params: Params,
    *,
    length: int | None = None,
    replications: int,
    x: Any = None,
    z: Any = None,
    estimators: Mapping[str, Any] | None = None,
    seed: int = 0,
    executor: Any = None,
    checkpoint: str | os.PathLike | None = None,
    start: Literal["truth", "search"] = "truth",
    starts: int | None = None,
    covariance: Literal["hessian", "opg", "sandwich"] | None = "hessian",
    statistic: Callable[[Replication], Any] | None = None,
    chunk: int | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    classify: Rule = "smoothed",
    groups: Any = None,
) -> Study:
    """Simulate many samples from a model, and fit one or several models to each.

    Args:
        model: The true model.
        params: Its true parameters.
        length: The rows in each sample. With `groups` it may be left out.
        groups: A label for each row, as in `fit`, to simulate and fit several sequences.
        replications: The number of samples. Sample i depends only on `seed` and i.
        x: Regressors: the same rows for every sample, or a JAX function `f(key, length)` that draws them.
        z: Covariates of the transitions, likewise. Models that take none are not given them.
        estimators: From labels to a model, `(model, fixed)` or `(model, fixed, bounds)`. The default is
            `{"model": model}`.
        seed: The seed of the study.
        executor: A `concurrent.futures` executor or a Dask client. By default all local cores are used.
        checkpoint: A file in which results accumulate. A study that was stopped resumes from it.
        start: "truth" runs one search from the true values, and "search" tries several starts as `fit` does.
            A model with other regimes than the true one is always searched.
        starts: The number of starts in a search, as in `fit`.
        covariance: As in `fit`, or None to skip standard errors.
        statistic: A function of one replication that returns a number or a dict of them. Its argument has `y`,
            `x`, `z` and `states`, and by estimator `params`, `standard_errors`, `loglikelihood` and `converged`.
        chunk: The replications in one task. It does not change the results.
        progress: Whether to show a progress bar. By default, in terminals and notebooks.
        workers: The most local threads to use, as in `fit`.
        classify: How each period's regime is inferred for `accuracy` and `confusion`, as in `Fit.classify`.
    """
    length = len(groups) if length is None and groups is not None else length
    length, seed = whole_number(length, "length", 1, MAX_NUMBERS // BLOCK), whole_number(seed, "seed", 0)
    replications = whole_number(replications, "replications", 1, MAX_REPEATS)
    at_truth = one_of(start, "start", "truth", "search") == "truth"
    covariance = one_of(covariance, "covariance", "hessian", "opg", "sandwich", None)
    require_model(model)
    makers = [value if callable(value) else None for value in (x, z)]
    x, z = (np.asarray(value(jax.random.key(0), length)) if callable(value) else value for value in (x, z))
    series = blueprint_of(model).series(params, x) or 1
    check_numbers(BLOCK * length * series, f"{BLOCK} samples of {length:,} periods at once", "lower `length`")
    sample = align(np.zeros((length, series)), x, z, groups)
    check_finite(sample.data, 0, 0, names=sample.columns)
    dims = (sample if blueprint_of(model).uses_z else sample.without_z()).data.dims
    model = with_columns(model, sample.x_names, dims)
    engine = engine_of(model, dims)
    engine.check_size(sample.data.work)
    truth = {name: np.array(value) for name, value in checked_params(engine.declarations, params).items()}
    source = Fresh(model, truth, sample.data, *makers)
    # Some starting values come from this sample, so it must be the same under every version of a checkpoint.
    example = sample.with_data(dataclasses.replace(source, conventional=False).draw(seed, np.arange(1))[0].data)
    if has_overflowed(engine, example.data.y):
        raise ValueError("the simulated series is not finite; the autoregression is explosive at these parameters")
    estimators = {"model": model} if estimators is None else estimators
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError("estimators must be a dict from labels to a model or a (model, fixed) pair")
    starts = None if starts is None else whole_number(starts, "starts", 1, MAX_REPEATS)
    chosen = {label: estimator_for(source, example, each, at_truth, starts) for label, each in estimators.items()}
    for each in chosen.values():
        classify = checked_rule(each.engine, classify, "classify")
    if covariance is not None:  # otherwise no Hessian is compiled
        pilots = [each.data for each in source.draw(seed, np.arange(_PILOTS))]
        chosen = {label: each.informed_by(source, pilots) for label, each in chosen.items()}
    plan = Plan(source, chosen, seed, covariance, statistic, classify)
    study = Study(
        plan, run(plan, replications, Runner(executor, workers, progress), checkpoint, chunk), Columns.of(sample)
    )
    announce(study.warnings)
    return study
