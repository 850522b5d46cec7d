"""The entry points that turn a model and data into a `Fit`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from regimejax._warnings import announce
from regimejax.data.checks import check_regressors, check_rows, check_sample
from regimejax.data.frequency import frequency_doubts
from regimejax.data.sample import Sample, align
from regimejax.engines import launch
from regimejax.engines.base import Engine
from regimejax.engines.capabilities import Checking, check_values_on, coarseness
from regimejax.estimation.mle import Estimate, estimate_one
from regimejax.estimation.optimisers import em
from regimejax.estimation.problem import Options, Problem
from regimejax.models.base import Model, blueprint_of, engine_of, require_model
from regimejax.models.sharing import with_columns, with_series
from regimejax.parameters.bounds import check_within, resolve_bounds
from regimejax.parameters.declaration import Params, as_values, check_names, check_values, checked_params
from regimejax.parameters.layout import layout_of, resolve_fixed
from regimejax.parts.checks import one_of, whole_number, worker_count
from regimejax.results.diagnostics import all_doubts
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit
from regimejax.results.ordering import disorder, key_for, with_names
from regimejax.results.record import Record


def _resolved(model: Model, sample: Sample) -> tuple[Model, Engine]:
    model = with_columns(with_series(require_model(model), sample.y_names), sample.x_names, sample.data.dims)
    return model, engine_of(model, sample.data.dims)


def bound(model: Model, sample: Sample) -> tuple[Model, Engine]:
    """The model with its column names resolved, and its engine, once the sample has passed the basic checks."""
    model, engine = _resolved(model, sample)
    check_sample(engine, sample)
    return model, engine


def prepared(model: Model, y: Any, x: Any, z: Any, groups: Any) -> tuple[Model, Engine, Sample]:
    """The same from a user's arguments."""
    require_model(model)
    sample = align(y, x, z, groups)
    return *bound(model, sample), sample


def posed(
    model: Model,
    sample: Sample,
    fixed: Mapping[str, Any] | None,
    length: int | None = None,
    bounds: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
) -> Problem:
    """The estimation problem, once the sample has been shown to support it."""
    engine = engine_of(model, sample.data.dims)
    check_rows(engine, sample, layout_of(engine.declarations, resolve_fixed(engine.declarations, fixed))[0].size)
    problem = Problem.of(model, sample.data, fixed, length, bounds)
    check_regressors(engine, sample, problem.design, problem.pooled)
    if isinstance(engine, Checking):
        engine.check(problem.params(problem.start(0, 0, dict(start or {}))), sample.data)
    return problem


def _checked_start(engine: Engine, start: Mapping[str, Any]) -> Params:
    check_names(engine.declarations, start, "start", complete=False)
    values = {
        d.name: as_values(d, start[d.name], "start", broadcast=True) for d in engine.declarations if d.name in start
    }
    for name, value in values.items():
        if np.isnan(value).any():
            raise ValueError(f"start[{name!r}] holds NaN; give numbers, or leave the parameter out")
    check_values(engine.declarations, values, "start")
    return values


class Request(NamedTuple):
    """The arguments of `fit` other than the data."""

    model: Model
    fixed: Mapping[str, Any] | None
    bounds: Mapping[str, Any] | None
    options: Options
    order: str | None
    names: Sequence[str] | None

    @classmethod
    def of(cls, model: Model, fixed: Any, bounds: Any, given: Options, order: Any, names: Any) -> "Request":
        start, starts, method, covariance, seed = given[:5]
        options = Options(
            start,
            None if starts is None else whole_number(starts, "starts", 1),
            one_of(method, "method", "lbfgs", "em"),
            one_of(covariance, "covariance", "hessian", "opg", "sandwich"),
            whole_number(seed, "seed", 0),
        )
        return cls(require_model(model), fixed, bounds, options, order, names)

    def checked(self, sample: Sample) -> tuple[Model, Engine, Sample, Options]:
        """The request against a sample's columns, whatever they hold."""
        model, engine = _resolved(self.model, sample)
        if self.options.method == "em" and not em.applies_to(engine):
            raise ValueError(
                "EM needs Markov, ChangePoint or TimeVarying transitions, and no other hidden state; use method='lbfgs'"
            )
        given = None if self.options.start is None else _checked_start(engine, self.options.start)
        if self.fixed is not None or self.bounds is not None:
            limits = resolve_bounds(engine.declarations, self.bounds, resolve_fixed(engine.declarations, self.fixed))
            check_within(limits, given or {}, "start")
        options = self.options._replace(start=given, order=key_for(engine, sample, self.order))
        return model, engine, with_names(engine, sample, self.names), options

    def posed(self, sample: Sample, length: int | None = None) -> tuple[Problem, Sample, Options]:
        model, engine, sample, options = self.checked(sample)
        check_sample(engine, sample)
        return posed(model, sample, self.fixed, length, self.bounds, options.start), sample, options

    def fitted(self, found: Estimate, sample: Sample, options: Options) -> Fit:
        return _if_learnt(as_fit(found, sample, options, self.order))


def fit(
    model: Model,
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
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
) -> Fit:
    """Estimate a model by maximum likelihood.

    The search works in the data's own units, and starts from splits of the data and from the fits of nested models.
    Anything doubtful is raised as a `FitWarning` and kept in `fit.warnings`.

    Args:
        model: The model.
        y: The series, oldest row first, as pandas, Polars, NumPy or lists. NaN marks a missing value.
        x: Regressors in the mean, without a constant.
        z: Covariates of the transitions. Row t governs the move into period t.
        groups: A label for each row, or the name of a column of y or a level of its index. Each run of a label is an
            independent sequence with the same parameters, and results are indexed by group and then by date.
        fixed: Values at which to hold parameters. In an array, NaN leaves an entry free.
        bounds: A pair (low, high) for some parameters, each side given as `fixed` is. NaN leaves a side open. An
            estimate on a bound is flagged, and has no standard error.
        start: Starting values for some or all parameters. Unless `starts` is given, this is the only start.
        starts: How many starts to try. By default the more optima they find, the more are added.
        method: "lbfgs", or "em" for models with exogenous transitions.
        covariance: "hessian", "opg" (the outer product of scores) or "sandwich" (robust, and clustered by sequence).
        seed: The seed of the random starts.
        order: The parameter that rises from one regime to the next, such as "intercept" or "coef[market]". By
            default it is the volatility, or the intercept if that is shared. Regimes that `fixed`, `bounds`,
            `ChangePoint` or a part of your own has named keep their order.
        names: A name for each regime, in that order, for all tables and plots.
        progress: Whether to show what the fit is doing. By default, in terminals and notebooks after two seconds.
        workers: The most threads to use. By default there is one for each core that the process may use.
    """
    request = Request.of(model, fixed, bounds, Options(start, starts, method, covariance, seed), order, names)
    problem, sample, options = request.posed(align(y, x, z, groups))
    options = options._replace(workers=worker_count(workers))
    result = request.fitted(estimate_one(problem, options, progress), sample, options)
    announce(result.warnings)
    return result


def _if_learnt(result: Fit) -> Fit:
    """Each regime learns each entry of a diffuse state once, unless one of them cannot see it."""
    basis = basis_of(result)
    most = basis.engine.terms.unscored * (basis.engine.regimes + 1)
    if most and any(basis.unscored[rows].sum() > most for rows in basis.sample.data.spans()):
        raise ValueError(
            "the diffuse state is never learnt in some regime, whose A and Z hide what another's show, so the rows "
            "have no likelihood; use start=(mean, covariance)"
        )
    return result


def as_fit(found: Estimate, sample: Sample, options: Options, order: str | None = None) -> Fit:
    """A fit that keeps its warnings to itself."""
    engine = found.problem.engine
    doubts = all_doubts(found, sample, options.covariance) + disorder(engine, found.params, options.order)
    solution, record = found.solution, Record.of(found, options, order, doubts)
    result = Fit(found.problem.model, dict(found.params), sample, float(solution.loglikelihood), record)
    # An engine whose state grows with the rows is not padded when its paths are wanted.
    if solution.paths is not None and (not engine.filtering.state_grows or sample.data.sequences is not None):
        basis_of(result).smoothed = solution.paths
    return result


def evaluate(
    model: Model,
    params: Params,
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    names: Sequence[str] | None = None,
    groups: Any = None,
) -> Fit:
    """A `Fit` at parameters that you supply, with nothing estimated and the regimes left in your order."""
    model, engine, sample = prepared(model, y, x, z, groups)
    sample = with_names(engine, sample, names)
    params = {name: np.array(value) for name, value in checked_params(engine.declarations, params).items()}
    check_values_on(engine, params, sample.data)
    model, engine = bound(blueprint_of(model).resolved(params, sample.data, None), sample)
    loglikelihood = float(launch.loglikelihood(engine, params, sample.data.padded()))
    if not np.isfinite(loglikelihood):
        raise ValueError(
            f"the log-likelihood at these parameters is {loglikelihood}; they cannot have produced this sample"
            + launch.impossible_row(engine, params, sample.data.padded())
        )
    doubts = engine.doubts(params) + coarseness(engine, params, sample.data.length) + frequency_doubts(engine, sample)
    announce(doubts)
    values = np.concatenate([value.ravel() for value in params.values()])
    return _if_learnt(Fit(model, params, sample, loglikelihood, Record.given(values, sample.data.length, doubts)))
