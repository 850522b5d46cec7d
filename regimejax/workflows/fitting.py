"""The entry points that turn a model and data into a `Fit`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from regimejax._warnings import announce
from regimejax.data.exclusion import sample_of
from regimejax.engines.capabilities import coarseness
from regimejax.estimation.method import Optimiser
from regimejax.estimation.mle import estimate_one
from regimejax.estimation.problem import Options
from regimejax.models.base import Model, blueprint_of, require_model
from regimejax.parameters.declaration import Params
from regimejax.parameters.validity import checked_params
from regimejax.results import diagnostics
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit, evaluated, with_warnings
from regimejax.results.record import Record
from regimejax.workflows.inputs import Request, if_learnt

Names = Sequence[str] | Mapping[str, Sequence[str]] | None


def fit(
    model: Model,
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    starts: int | None = None,
    method: Literal["lbfgs", "em"] | Optimiser = "lbfgs",
    covariance: Literal["hessian", "opg", "sandwich"] | None = "hessian",
    seed: int = 0,
    order: str | None = None,
    names: Names = None,
    progress: bool | None = None,
    workers: int | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    groups: Any = None,
    exclude: Any = None,
    steps: int | None = None,
    penalty: Callable[[Params], Any] | None = None,
    known: Any = None,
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
        exclude: Dates such as "2020", a slice or list of them, or a boolean mask of rows or cells. They are missing
            while estimating, and so from the likelihood, but present in the probabilities and forecasts.
        known: The regime in some rows, by number or name, with NaN elsewhere; or a dict of those by chain. They fix the
            labels, and the likelihood is then the joint one of y and of these regimes.
        fixed: Values at which to hold parameters. In an array, NaN leaves an entry free.
        bounds: A pair (low, high) for some parameters, each side given as `fixed` is. NaN leaves a side open. An
            estimate on a bound is flagged, and has no standard error.
        start: Starting values for some or all parameters. Unless `starts` is given, this is the only start.
        starts: How many starts to try. By default the more optima they find, the more are added.
        method: "lbfgs", "em" for models with exogenous transitions, or an Optax optimiser such as `optax.adam(0.05)`.
        steps: The most steps that an Optax optimiser takes from each start. The default is 2,000.
        penalty: A JAX function of the parameters, whose value is taken off the log-likelihood during the search.
        covariance: "hessian", "opg" (the outer product of scores), "sandwich" (robust, and clustered by sequence), or
            None for no standard errors.
        seed: The seed of the random starts.
        order: The parameter that rises from one regime to the next, such as "intercept" or "coef[market]". By
            default it is the volatility, or the intercept if that is shared. Regimes that `fixed`, `bounds`,
            `known`, `ChangePoint` or a part of your own has named keep their order.
        names: A name for each regime, in that order, for all tables and plots. Under `Independent`, a dict of
            those by chain.
        progress: Whether to show what the fit is doing. By default, in terminals and notebooks after two seconds.
        workers: The most threads to use. By default there is one for each core that the process may use.
    """
    options = Options(start, starts, method, covariance, seed, workers, steps=steps, penalty=penalty)
    task = Request(require_model(model), fixed, bounds, options, order, names).on(
        sample_of(y, x, z, groups, exclude, known)
    )
    result = task.as_fit(estimate_one(task.problem(), task.request.options, progress))
    announce(result.warnings)
    return result


def evaluate(
    model: Model,
    params: Params,
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    names: Names = None,
    groups: Any = None,
    exclude: Any = None,
    known: Any = None,
) -> Fit:
    """A `Fit` at parameters that you supply, with nothing estimated and the regimes left in your order."""
    task = Request(require_model(model), names=names).on(sample_of(y, x, z, groups, exclude, known))
    params = {name: np.array(value) for name, value in checked_params(task.engine.declarations, params).items()}
    model, rows = blueprint_of(task.request.model).resolved(params, task.sample.data, None), task.sample.data.length
    record = Record.given(np.concatenate([value.ravel() for value in params.values()]), rows)
    basis = basis_of(result := if_learnt(evaluated(model, params, task.sample, record)))
    announce(
        found := [*diagnostics.of_parameters(basis, result.loglikelihood), *coarseness(basis.engine, params, rows)]
    )
    return with_warnings(result, found)
