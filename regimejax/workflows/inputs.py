"""The one check of a verb's arguments, and the one way from an estimate to a `Fit`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from regimejax._warnings import Diagnostic
from regimejax.data.checks import check_regressors, check_rows, check_sample
from regimejax.data.outlier import with_since
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine, counted_rows
from regimejax.engines.capabilities import Checking
from regimejax.estimation.mle import Estimate
from regimejax.estimation.problem import Options, Problem
from regimejax.models.base import Model, engine_of, require_model
from regimejax.models.sharing import with_columns, with_series
from regimejax.parameters.bounds import check_within, resolve_bounds
from regimejax.parameters.fixed import resolve_fixed
from regimejax.parameters.parameterization import parameterization_of
from regimejax.parameters.validity import checked_start
from regimejax.parts.outlier import DECAY, NO_JUMP
from regimejax.results import diagnostics
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit, with_warnings
from regimejax.results.known import with_possible
from regimejax.results.ordering import disorder, key_for, with_names
from regimejax.results.record import Record


class Request(NamedTuple):
    """The arguments of `fit` other than the data."""

    model: Model
    fixed: Mapping[str, Any] | None = None
    bounds: Mapping[str, Any] | None = None
    options: Options = Options()
    order: str | None = None
    names: Sequence[str] | Mapping[str, Sequence[str]] | None = None

    def with_model(self, given: Any) -> "Request":
        """Given a model, `(model, fixed)` or `(model, fixed, bounds)`, whose own replace this request's."""
        given = given if isinstance(given, tuple | list) else (given,)
        if not 1 <= len(given) <= 3:
            raise TypeError(f"expected a model, (model, fixed) or (model, fixed, bounds), not {given!r:.60}")
        return self._replace(**dict(zip(self._fields, given, strict=False)))

    def resolved(self, sample: Sample) -> "Task":
        """The request against a sample's columns, whatever they hold."""
        model = with_columns(with_series(require_model(self.model), sample.y_names), sample.x_names, sample.data.dims)
        engine, start = engine_of(model, sample.data.dims), self.options.start
        start = None if start is None else checked_start(engine.declarations, start)
        if self.fixed is not None or self.bounds is not None:
            limits = resolve_bounds(engine.declarations, self.bounds, resolve_fixed(engine.declarations, self.fixed))
            check_within(limits, start or {}, "start")
        options = self.options.checked(engine)._replace(start=start, order=key_for(engine, sample, self.order))
        sample = with_since(with_possible(engine, with_names(engine, sample, self.names)), engine.spec.outlier)
        return Task(self._replace(model=model, options=options), sample)

    def on(self, sample: Sample) -> "Task":
        """The same, once the sample has passed the checks that any use of it needs."""
        task = self.resolved(sample)
        check_sample(task.engine, sample)
        return task


class Task(NamedTuple):
    """A request that has been checked, with its sample."""

    request: Request
    sample: Sample

    @property
    def engine(self) -> Engine:
        return engine_of(self.request.model, self.sample.data.dims)

    def _unseen(self) -> dict[str, Any]:
        """An outlier's parameters that no row bears on, at the user's fixed values or else as if nothing happened."""
        engine, data = self.engine, self.sample.included.data
        if engine.spec.outlier is None or data.since is None:
            return {}
        is_seen = ~np.isnan(data.y) & counted_rows(engine, data)[:, None]
        last, found = np.where(is_seen, data.since[:, None], -1.0).max(0), {}
        fixed = resolve_fixed(engine.declarations, self.request.fixed)
        for d in (d for d in engine.declarations if d.name in NO_JUMP):
            given = fixed.get(d.name, np.full(d.shape, np.nan))
            is_held = np.isnan(given) & ((last if d.shape else last.max()) < (d.name == DECAY))
            if is_held.any():
                found[d.name] = np.where(is_held, NO_JUMP[d.name], given)
        return found

    def _of_unseen(self) -> list[Diagnostic]:
        if not (names := list(self._unseen())):
            return []
        text = f"no row that was estimated on shows {' or '.join(names)} from {self.engine.spec.outlier} on"
        return [Diagnostic("unseen_outlier", f"{text}, so that is held at no effect; to choose, pass fixed=")]

    def problem(self, length: int | None = None) -> Problem:
        """The estimation problem, once the cells that are not excluded have been shown to support it."""
        (model, fixed, bounds, options, *_), engine, sample = self.request, self.engine, self.sample.included
        if unseen := self._unseen():
            fixed = dict(fixed or {}) | unseen
            bounds = {name: ends for name, ends in (bounds or {}).items() if name not in unseen}
        slots = parameterization_of(engine.declarations, resolve_fixed(engine.declarations, fixed))[0].slots
        check_rows(engine, sample, sum(len(slot.owners) for slot in slots if slot.declaration.network is None))
        problem = Problem.of(model, sample.data, fixed, length, bounds, options.penalty)
        check_regressors(engine, sample, problem.design, problem.pooled)
        if isinstance(engine, Checking):
            engine.check(problem.params(problem.start(0, 0, dict(options.start or {}))), self.sample.data)
        return problem

    def as_fit(self, found: Estimate, with_errors: bool = True) -> Fit:
        """It keeps its warnings to itself. Those that bear only on standard errors can be left out."""
        engine, options, value = found.problem.engine, self.request.options, found.loglikelihood
        record = Record.of(found, options, self.request.order)
        result = Fit(found.problem.model, dict(found.params), self.sample, value, record)
        # An engine whose state grows with the rows is not padded when its paths are wanted.
        if found.solution.paths and (not engine.spec.state_grows or self.sample.data.sequences is not None):
            basis_of(result).included.smoothed = found.solution.paths
        search = diagnostics.of_estimate(found, self.sample, options if with_errors else None)
        unseen = self._of_unseen() if with_errors else []
        model = diagnostics.of_parameters(basis_of(if_learnt(result)), value)
        return with_warnings(result, [*search, *unseen, *model, *disorder(engine, found.params, options.order)])

    def fit_or_refusal(self, found: Estimate | ValueError, with_errors: bool = True) -> Fit | ValueError:
        """For one of many, whose refusal must stop no other."""
        try:
            return found if isinstance(found, ValueError) else self.as_fit(found, with_errors)
        except ValueError as error:
            return error


def if_learnt(result: Fit) -> Fit:
    """Each regime learns each entry of a diffuse state once, unless one of them cannot see it."""
    own = basis_of(result).included
    most = own.engine.spec.unscored * (own.engine.regimes + 1)
    if most and any(np.sum(own.counted[rows] & ~own.scored[rows]) > most for rows in own.sample.data.spans()):
        raise ValueError(
            "the diffuse state is never learnt in some regime, whose A and Z hide what another's show, so the rows "
            "have no likelihood; use start=(mean, covariance)"
        )
    return result
