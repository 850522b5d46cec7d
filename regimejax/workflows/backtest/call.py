"""From the arguments of `backtest` to its forecasters."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, get_args

from regimejax._warnings import announce
from regimejax.data.calendar.written import label
from regimejax.data.clock import Clock
from regimejax.data.exclusion import sample_of
from regimejax.estimation.method import Optimiser
from regimejax.estimation.problem import Options
from regimejax.hypotheses.comparison import Criterion
from regimejax.hypotheses.ols import Benchmarks
from regimejax.hypotheses.premises import unlike_likelihoods
from regimejax.models.base import Model, blueprint_of
from regimejax.parameters.declaration import Params
from regimejax.parts.checks import one_of, whole_number
from regimejax.workflows.backtest.checkpoints import BacktestCheckpoint, Done
from regimejax.workflows.backtest.record import Record
from regimejax.workflows.backtest.result import Backtest
from regimejax.workflows.backtest.windows import Forecaster
from regimejax.workflows.inputs import Request
from regimejax.workflows.running import Runner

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
    exclude: Any = None,
    method: Literal["lbfgs", "em"] | Optimiser | Mapping[str, Any] = "lbfgs",
    steps: int | Mapping[str, int] | None = None,
    penalty: Callable[[Params], Any] | Mapping[str, Any] | None = None,
    known: Any = None,
) -> Backtest:
    """Forecast each period after `train` from the rows before it, given that period's x and z.

    With several models, `window`, `refit_every`, `order`, `names`, `method`, `steps` and `penalty` may each be a
    dict by label.

    Args:
        model: A model; a list of them, of which each window takes the best; or a dict from labels to either, to
            `(model, fixed)` or to `(model, fixed, bounds)`, whose own then replace the arguments of those names. In a
            dict, models that take no z are not given it.
        y, x, z, fixed, bounds, starts, method, steps, penalty, seed, names, workers: As in `fit`.
        train: The rows of the first estimation window, or the date of its last row.
        window: "fixed" estimates once, "expanding" on all earlier rows, and "rolling" on the last `train` rows.
        refit_every: The periods between estimations. The filter takes in every row regardless.
        ols_windows: The lengths of the rolling least squares benchmarks. The default is `train` rows. Least
            squares on the first window is always included. They have the first model's lags.
        progress, executor, checkpoint: As in `monte_carlo`, with a window in place of a replication.
        order: As in `fit`, for every window. By default the regimes of later windows are matched to the first's.
        groups: As in `fit`. Windows then move through the dates of all sequences together, or without dates through
            the rows of each, and `train` and `refit_every` count those.
        exclude: As in `fit`, for every window and benchmark. Those periods are still forecast and scored.
        known: As in `fit`, for the rows that a window estimates on. It never sees those of the rows that it forecasts.
            If regimes are announced late, as recessions are, it still sees them before anyone could have.
        criterion: What chooses among a list of models: "aic", "bic" or "msc", as in `compare`.
    """
    lone, criterion = not isinstance(model, Mapping), one_of(criterion, "criterion", *get_args(Criterion))
    models: dict[str, Any] = dict(model) if isinstance(model, Mapping) else {"model": model}
    if not models or any(
        not isinstance(name, str) or name.startswith(("fixed OLS", "rolling OLS(")) for name in models
    ):
        raise ValueError(
            "the dict of models needs at least one, and labels that are text and not those of the benchmarks"
        )
    sample, labels = sample_of(y, x, z, groups, exclude, known), list(models)
    clock, runner = Clock.of(sample), Runner(executor, workers, progress)
    first = clock.first_test_period(train)
    spans = [
        whole_number(n, "each of ols_windows", 2, first) for n in ((first,) if ols_windows is None else ols_windows)
    ]
    windows, refits = _for_each(window, "window", labels, "expanding"), _for_each(refit_every, "refit_every", labels, 1)
    orders, regime_names = _for_each(order, "order", labels, None), _for_each(names, "names", labels, None)
    methods, most_steps = _for_each(method, "method", labels, "lbfgs"), _for_each(steps, "steps", labels, None)
    penalties, forecasters = _for_each(penalty, "penalty", labels, None), {}
    for name, given in models.items():
        # Only L-BFGS has a use for a window's information, from which the next ones start.
        covariance = "hessian" if methods[name] == "lbfgs" else None
        options = Options(
            None, starts, methods[name], covariance, seed, 1, steps=most_steps[name], penalty=penalties[name]
        )
        request = Request(given, fixed, bounds, options, orders[name], regime_names[name])
        request = request.with_model(given) if isinstance(given, tuple) and not (lone or _is_choice(given)) else request
        choices: Any = request.model if _is_choice(request.model) else [request.model]
        candidates = []
        for each in choices:
            takes_z = each is model or blueprint_of(each).uses_z
            candidates.append(request._replace(model=each).on(sample if takes_z else sample.without_z()))
        kind, step = one_of(windows[name], "window", *get_args(Kind)), whole_number(refits[name], "refit_every", 1)
        forecasters[name] = Forecaster(candidates, criterion, kind, clock, first, step)
    done: Done = {name: {} for name in forecasters}
    keeper = None if checkpoint is None else BacktestCheckpoint(checkpoint, forecasters, done)
    total, finished = sum(len(each.spans) for each in forecasters.values()), sum(map(len, done.values()))
    with runner.counting(total, "window", finished, keeper):
        for name, forecaster in forecasters.items():
            forecaster.finish(done[name], runner)
    records = {name: Record(each, done[name], runner.workers) for name, each in forecasters.items()}
    leader, *others = forecasters[labels[0]].candidates
    subject, kinds = leader.request.model if lone and not others else ", ".join(labels), dict.fromkeys(windows.values())
    dates = f"{label(clock.labels[first])} to {label(clock.labels[-1])}"
    title = f"One-step forecasts of {subject}, {dates}, {' or '.join(kinds)} window"
    benchmarks = Benchmarks(leader.engine, leader.sample, clock, first, spans)
    result = Backtest(title, sample.rows(clock.rows(first)), records, benchmarks, lone)
    named = ((name, task) for name, each in forecasters.items() for task in each.candidates)
    result.warnings += unlike_likelihoods((str(t.request.model) if lone else name, t.engine) for name, t in named)
    announce(result.warnings)
    return result
