"""The entry points of Bayesian estimation. NumPyro is imported only when one of them is called."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from regimejax._warnings import announce
from regimejax.engines import launch
from regimejax.estimation.bayes.draws import relabelled
from regimejax.estimation.mle import estimate_one
from regimejax.estimation.problem import Options, Problem
from regimejax.models.base import Model, blueprint_of, engine_of
from regimejax.parameters.declaration import check_names
from regimejax.parts.checks import whole_number, worker_count
from regimejax.results import diagnostics, ordering
from regimejax.results.estimates import probability
from regimejax.results.posterior import Posterior, require
from regimejax.runtime.progress import progress_bar
from regimejax.workflows.fitting import posed, prepared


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
    return importlib.import_module("regimejax.estimation.bayes.sites").as_numpyro(model, priors, fixed)


def _grid_doubts(problem: Problem, values: Float[np.ndarray, "chains draws P"]) -> list[str]:
    """Whether a closer approximation would reweight the draws."""
    draws = [
        problem.layout.unflatten(row)
        for row in values.reshape(-1, values.shape[-1])[:: max(values[..., 0].size // 40, 1)]
    ]
    finer = blueprint_of(problem.model).refinement(draws[0], problem.data)
    if finer is None or finer.tolerance is None or not finer.affordable:
        return []
    own, closer = (
        np.array([launch.loglikelihood(engine, draw, problem.data) for draw in draws])
        for engine in (problem.engine, engine_of(finer.model, problem.engine.dims))
    )
    if not (size := np.abs(own - closer).mean()) > 0.05:
        return []
    return [f"the quadrature is off by {size:.2g} in the average draw's log-likelihood; use {finer.label}"]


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
) -> Posterior:
    """Sample the parameters' posterior with NUTS, starting near its mode. The regimes are integrated out.

    Args:
        model, y, x, z, fixed, order, names, workers, groups: As in `fit`.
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
        whole_number(chains, "chains", 1),
        whole_number(warmup, "warmup", 0),
        whole_number(draws, "draws", 4),
    )
    priors, seed = {} if priors is None else priors, whole_number(seed, "seed", 0)
    model, engine, sample = prepared(model, y, x, z, groups)
    check_names(engine.declarations, priors, "priors", complete=False)
    sample, key = ordering.with_names(engine, sample, names), ordering.key_for(engine, sample, order)
    accept = probability(
        (0.6 if engine.filtering.jumps else 0.9) if target_accept is None else target_accept, "target_accept"
    )
    problem = posed(model, sample, fixed)
    if not problem.layout.size:
        raise ValueError("every parameter is fixed, so there is nothing to sample; use evaluate()")
    options = Options(covariance=None, seed=seed, workers=worker_count(workers), order=key)
    found = estimate_one(problem, options, progress)
    nuts = importlib.import_module("regimejax.estimation.bayes.nuts")
    with progress_bar(shape[0] * (warmup + draws), "draw", progress) as bar:
        run, described, mode = nuts.sample(
            found.problem, found.params, priors, shape, accept, seed, bar.update, workers
        )
    problem = found.problem
    values, changes, symmetries = relabelled(problem, priors, run.values, mode, key)
    mean, spread = (problem.layout.unflatten(each) for each in (values.mean((0, 1)), values.std((0, 1))))
    notes = [
        *diagnostics.collapses(found, sample),
        *diagnostics.few_rows(engine, found.occupancy, sample),
        *diagnostics.higher_optima(found),
        *ordering.disorder(engine, mean, key),
        *found.notes,
        *_grid_doubts(problem, values),
    ]
    if changes > 0.05:
        notes.append(
            "the regimes trade places from draw to draw, so the data hardly tell them apart and their summaries "
            "overlap; use fewer regimes, or name them by `fixed` or priors"
        )
    ordered = ordering.describe(symmetries, mean, spread, order) if engine.regimes > 1 else None
    posterior = Posterior(
        problem.model, sample, problem, run._replace(values=values), priors, described, notes, ordered
    )
    announce(posterior.warnings)
    return posterior
