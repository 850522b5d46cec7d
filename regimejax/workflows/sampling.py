"""The entry points of Bayesian estimation. NumPyro is imported only when one of them is called."""

import functools
import importlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from regimejax._warnings import Diagnostic, announce, has_code
from regimejax.data.exclusion import sample_of
from regimejax.estimation.bayes.draws import relabelled
from regimejax.estimation.mle import Estimate, estimate_one
from regimejax.estimation.problem import Options
from regimejax.estimation.refinement import coarse_for_draws
from regimejax.models.base import Model, require_model
from regimejax.parameters.declaration import Params
from regimejax.parameters.validity import check_names
from regimejax.parts.checks import probability, whole_number
from regimejax.parts.limits import MAX_CHAINS, MAX_DRAWS, check_numbers
from regimejax.results import diagnostics, ordering
from regimejax.results.evaluation import Evaluation
from regimejax.results.posterior import Posterior, require
from regimejax.runtime.progress import progress_bar
from regimejax.workflows.inputs import Request

_PULL = 3.0  # in posterior standard deviations


def numpyro_model(
    model: Model, priors: Mapping[str, Any] | None = None, fixed: Mapping[str, Any] | None = None
) -> Callable[..., Float[Array, "..."]]:
    """An ordinary NumPyro model, `f(y, x=None, z=None, groups=None)`, for `MCMC`, `SVI` and `Predictive`.

    Each parameter is a site under its own name, and the sample is the site "y". `f(y, predict=True)` draws new
    samples instead of conditioning on y, which then only sets the shape and the scale of the default priors.
    `f(shape=(T,))` does so without data, at unit scale. Regimes are not reordered.

    Args:
        model: The model.
        priors: NumPyro distributions by parameter name, to replace the defaults.
        fixed: As in `fit`.
    """
    require("numpyro")
    function = importlib.import_module("regimejax.estimation.bayes.sites").regime_model
    given: Any = functools.partial(function, model, priors, fixed)  # which pickles, as a closure would not
    given.__name__ = function.__name__
    return given


def _pulled(found: Estimate, mean: Params, spread: Params, loglikelihood: float) -> Iterator[Diagnostic]:
    """Default priors are meant to be weak, so they should leave the posterior near the maximum of the likelihood."""
    far = [name for name in mean if (np.abs(mean[name] - found.params[name]) > _PULL * spread[name] + 1e-9).any()]
    if far and found.solution.loglikelihood - loglikelihood > 0.5 * (_PULL**2 + found.problem.parameterization.size):
        text = (
            f"the prior has pulled {', '.join(far)} far from the maximum of the likelihood; give a wider one in priors="
        )
        yield Diagnostic("prior_conflict", text)


def sample_posterior(
    model: Model,
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    seed: int = 0,
    target_accept: float | None = None,
    progress: bool | None = None,
    order: str | None = None,
    names: Sequence[str] | None = None,
    workers: int | None = None,
    groups: Any = None,
    exclude: Any = None,
    known: Any = None,
) -> Posterior:
    """Sample the parameters' posterior with NUTS, starting near its mode. The regimes are integrated out.

    Args:
        model, y, x, z, fixed, order, names, workers, groups, exclude, known: As in `fit`.
        priors: NumPyro distributions by parameter name. The defaults are proper, weakly informative and scaled
            to the data, and the summary prints them.
        chains: The number of chains. They run on all cores.
        draws: The draws kept from each chain.
        warmup: The iterations of each chain that tune the sampler and are discarded.
        seed: The seed.
        target_accept: The acceptance rate that tunes the step size. Raise it if there are divergences. The
            default is 0.9, or 0.6 where the likelihood has jumps.
        progress: Whether to show a progress bar. By default, in terminals and notebooks.
    """
    require("numpyro")
    shape = (
        whole_number(chains, "chains", 1, MAX_CHAINS),
        whole_number(warmup, "warmup", 0, MAX_DRAWS),
        whole_number(draws, "draws", 4, MAX_DRAWS),
    )
    request = Request(require_model(model), fixed, None, Options(seed=seed, workers=workers), order, names)
    task, priors = request.on(sample_of(y, x, z, groups, exclude, known)), {} if priors is None else priors
    engine, sample, options = task.engine, task.sample, task.request.options._replace(covariance=None)
    check_names(engine.declarations, priors, "priors", complete=False)
    usual = 0.6 if engine.spec.is_discontinuous else 0.9
    accept, problem = probability(usual if target_accept is None else target_accept, "target_accept"), task.problem()
    if not problem.parameterization.size:
        raise ValueError("every parameter is fixed, so there is nothing to sample; use evaluate()")
    total = shape[0] * (shape[1] + shape[2])
    check_numbers(total * len(problem.parameterization.free), f"{total:,} draws", "lower `chains`, `warmup` or `draws`")
    found, nuts = estimate_one(problem, options, progress), importlib.import_module("regimejax.estimation.bayes.nuts")
    problem, key = found.problem, options.order
    with progress_bar(total, "draw", progress) as bar:
        run, described, mode = nuts.sample(
            problem, found.params, priors, shape, accept, options.seed, bar.update, workers
        )
    values, changes, symmetries = relabelled(problem, priors, run.values, mode, key)
    mean, spread = (problem.parameterization.unflatten(each) for each in (values.mean((0, 1)), values.std((0, 1))))
    centre = Evaluation(problem.model, mean, sample)
    height = float(centre.included.smoothed.loglikelihood)
    notes = [*diagnostics.of_estimate(found, sample, None), *diagnostics.of_parameters(centre, height)]
    notes += ordering.disorder(engine, mean, key) + coarse_for_draws(problem, values)
    if changes > 0.05:
        text = (
            "the regimes trade places from draw to draw, so the data hardly tell them apart and their summaries overlap"
        )
        notes.append(Diagnostic("label_switching", f"{text}; use fewer regimes, or name them by `fixed` or priors"))
    if not (priors or has_code(notes, "collapsed_variance", "few_rows", "higher_optimum", "label_switching")):
        notes += _pulled(found, mean, spread, height)
    ordered = ordering.describe(symmetries, mean, spread, order) if engine.spec.own_regimes > 1 else None
    posterior = Posterior(
        problem.model, sample, problem, run._replace(values=values), priors, described, notes, ordered
    )
    announce(posterior.warnings)
    return posterior
