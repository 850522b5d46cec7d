"""From the arguments of `backtest` to its forecasters."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from regimejax._warnings import announce
from regimejax.data.calendar.written import label
from regimejax.data.clock import Clock
from regimejax.data.sample import Sample, align
from regimejax.estimation.problem import Options
from regimejax.hypotheses.comparison import Criterion
from regimejax.hypotheses.ols import joined, ols_in_sample, ols_scores
from regimejax.hypotheses.premises import unlike_likelihoods
from regimejax.models.base import Model, blueprint_of, require_model
from regimejax.numerics.regression import Design
from regimejax.parameters.bounds import resolve_bounds
from regimejax.parameters.layout import resolve_fixed
from regimejax.parts.checks import one_of, whole_number, worker_count
from regimejax.results.ordering import key_for, with_names
from regimejax.runtime.executors import checked_executor, tracking
from regimejax.workflows.backtest.checkpoints import Checkpoint, Done
from regimejax.workflows.backtest.result import Backtest, Benchmarks, Run
from regimejax.workflows.backtest.windows import Candidate, Forecaster
from regimejax.workflows.fitting import bound
from regimejax.workflows.rivals import Rival

Kind = Literal["fixed", "rolling", "expanding"]


def _for_each(given: Any, name: str, labels: Sequence[str], default: Any) -> dict[str, Any]:
    """An argument that is one value for all models, or a dict with a value for some."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(labels, given)
    if unknown := [each for each in given if each not in labels]:
        raise ValueError(f"{name} names {unknown}, but the models' labels are {list(labels)}")
    return dict.fromkeys(labels, default) | dict(given)


def _is_choice(given: Any) -> bool:
    return isinstance(given, list | tuple) and len(given) > 0 and all(isinstance(each, Model) for each in given)


def _candidates(rival: Rival, sample: Sample, options: Options, order: Any, names: Any, lone: bool) -> list[Candidate]:
    found = []
    for model in rival.model if _is_choice(rival.model) else [rival.model]:
        own = sample if lone or blueprint_of(model).uses_z else sample.without_z()
        model, engine = bound(require_model(model), own)
        resolve_bounds(engine.declarations, rival.bounds, resolve_fixed(engine.declarations, rival.fixed))
        own = with_names(engine, own, names)
        found.append(Candidate(model, own, options._replace(order=key_for(engine, own, order))))
    return found


def _benchmarks(like: Candidate, clock: Clock, first: int, spans: Sequence[int]) -> Benchmarks:
    data, terms = like.sample.data, like.engine.terms
    design, periods = Design.of(data.y, data.x, like.engine.lags, data.position), range(first, len(clock.labels))
    scores = {"fixed OLS": ols_scores(design, terms, clock.rows(0, first), clock.rows(first))}
    for span in spans:
        each = [ols_scores(design, terms, clock.rows(t - span, t), clock.rows(t, t + 1)) for t in periods]
        order = np.argsort(np.concatenate([clock.rows(t, t + 1) for t in periods]))
        scores[f"rolling OLS({span})"] = joined(each, order)
    return Benchmarks(scores, ols_in_sample(design, terms, clock.rows(0, first)))


def backtest(
    model: Model | Sequence[Model] | Mapping[str, Any],
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    train: Any,
    window: Kind | Mapping[str, Kind] = "expanding",
    refit_every: int | Mapping[str, int] = 1,
    ols_windows: Sequence[int] | None = None,
    fixed: Mapping[str, Any] | None = None,
    starts: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    order: str | Mapping[str, str] | None = None,
    names: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    workers: int | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    criterion: Criterion = "bic",
    executor: Any = None,
    checkpoint: str | os.PathLike | None = None,
    groups: Any = None,
) -> Backtest:
    """Forecast each period after `train` from the rows before it, given that period's x and z.

    With several models, `window`, `refit_every`, `order` and `names` may each be a dict by label.

    Args:
        model: A model; a list of them, of which each window takes the best; or a dict from labels to either, to
            `(model, fixed)` or to `(model, fixed, bounds)`, whose own then replace the arguments of those names. In a
            dict, models that take no z are not given it.
        y, x, z, fixed, bounds, starts, seed, names, workers: As in `fit`.
        train: The rows of the first estimation window, or the date of its last row.
        window: "fixed" estimates once, "expanding" on all earlier rows, and "rolling" on the last `train` rows.
        refit_every: The periods between estimations. The filter takes in every row regardless.
        ols_windows: The lengths of the rolling least squares benchmarks. The default is `train` rows. Least
            squares on the first window is always included. They have the first model's lags.
        progress, executor, checkpoint: As in `monte_carlo`, with a window in place of a replication.
        order: As in `fit`, for every window. By default the regimes of later windows are matched to the first's.
        groups: As in `fit`. Windows then move through the dates of all sequences together, or without dates through
            the rows of each, and `train` and `refit_every` count those.
        criterion: What chooses among a list of models: "aic", "bic" or "msc", as in `compare`.
    """
    lone, criterion = not isinstance(model, Mapping), one_of(criterion, "criterion", *get_args(Criterion))
    models = dict(model) if isinstance(model, Mapping) else {"model": (model, fixed, bounds)}
    if not models or any(
        not isinstance(name, str) or name.startswith(("fixed OLS", "rolling OLS(")) for name in models
    ):
        raise ValueError(
            "the dict of models needs at least one, and labels that are text and not those of the benchmarks"
        )
    sample, labels = align(y, x, z, groups), list(models)
    clock = Clock.of(sample)
    first = clock.first_test_period(train)
    spans = [
        whole_number(n, "each of ols_windows", 2, first) for n in ((first,) if ols_windows is None else ols_windows)
    ]
    options = Options(starts=None if starts is None else whole_number(starts, "starts", 1), seed=seed, workers=1)
    windows, steps = _for_each(window, "window", labels, "expanding"), _for_each(refit_every, "refit_every", labels, 1)
    orders, regime_names = _for_each(order, "order", labels, None), _for_each(names, "names", labels, None)
    forecasters = {}
    for name, given in models.items():
        own = given if isinstance(given, tuple) and not _is_choice(given) else (given,)
        rival = Rival.of(own, fixed, bounds)
        candidates = _candidates(
            rival, sample, options, orders[name], regime_names[name], lone and not _is_choice(model)
        )
        kind, step = one_of(windows[name], "window", *get_args(Kind)), whole_number(steps[name], "refit_every", 1)
        forecasters[name] = Forecaster(candidates, rival.fixed, rival.bounds, criterion, kind, clock, first, step)
    workers, executor = worker_count(workers), checked_executor(executor)
    keeper = None if checkpoint is None else Checkpoint(checkpoint, forecasters)
    done: Done = {name: {} for name in forecasters} if keeper is None else keeper.resume()
    total, finished = sum(len(each.spans) for each in forecasters.values()), sum(map(len, done.values()))
    with tracking(None if keeper is None else lambda: keeper.save(done), total, finished, "window", progress) as count:
        for name, forecaster in forecasters.items():
            for some in forecaster.remaining(done[name], executor, workers):
                done[name] |= some
                count(len(some))
    runs = {name: Run.of(each, done[name], workers) for name, each in forecasters.items()}
    leader, test = forecasters[labels[0]], sample.rows(clock.rows(first))
    subject = leader.candidates[0].model if lone and len(leader.candidates) == 1 else ", ".join(labels)
    title = (
        f"One-step forecasts of {subject}, {label(clock.labels[first])} to {label(clock.labels[-1])}, "
        f"{' or '.join(dict.fromkeys(windows.values()))} window"
    )
    benchmarks = _benchmarks(leader.candidates[0], clock, first, spans)
    result = Backtest(title, pd.DataFrame(test.data.y, test.index, list(test.y_names)), runs, benchmarks, lone)
    engines = [
        (str(c.model) if lone else name, c.engine) for name, each in forecasters.items() for c in each.candidates
    ]
    result.warnings += unlike_likelihoods(engines)
    announce(result.warnings)
    return result
