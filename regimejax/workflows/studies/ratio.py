"""The likelihood ratio test."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from regimejax._warnings import announce, warn
from regimejax.estimation.solution import COLLAPSED, NOT_FINITE
from regimejax.hypotheses import nulls
from regimejax.hypotheses.premises import caveats, check_same_sequences, common_rows, search_caveats
from regimejax.hypotheses.verdict import Verdict, asymptotic, bootstrapped
from regimejax.parts.checks import whole_number
from regimejax.parts.limits import MAX_REPEATS
from regimejax.results.estimates import basis_of, require_estimated
from regimejax.results.fit import Fit
from regimejax.workflows.running import Runner
from regimejax.workflows.studies.bootstrap import refitting
from regimejax.workflows.studies.plan import Plan
from regimejax.workflows.studies.runner import run
from regimejax.workflows.studies.sources import Parametric


def likelihood_ratio(
    restricted: Fit,
    unrestricted: Fit,
    *,
    bootstrap: bool = False,
    replications: int = 199,
    starts: int | None = None,
    seed: int = 0,
    executor: Any = None,
    progress: bool | None = None,
    workers: int | None = None,
) -> Verdict:
    """Test a model against a larger one that contains it.

    The statistic is referred to a chi-squared distribution where that is valid, and to a mixture of them for
    zeros in `coef_variance`. For the number of regimes, breaks against none, other boundaries and models with knots
    it is always bootstrapped, by simulating from the restricted fit and refitting both.

    Args:
        restricted: The fit under the null hypothesis.
        unrestricted: The larger fit, to the same sample.
        bootstrap: Whether to bootstrap even where a standard distribution holds.
        replications: The number of bootstrap samples.
        starts: The starts in each refit of the larger model. By default, as in its original fit.
        seed, executor, progress, workers: As in `monte_carlo`.
    """
    small, large = require_estimated(restricted), require_estimated(unrestricted)
    common_rows({"the restricted model": small, "the unrestricted one": large}, must_be_all=True)
    check_same_sequences(small, large)
    uncorrelated = nulls.uncorrelated(basis_of(large).record.covariance, nulls.vanishing(basis_of(large).problem))
    reference = nulls.reference_for(
        basis_of(small).problem, basis_of(small).params, basis_of(large).problem, uncorrelated
    )
    if basis_of(large).engine.spec.is_discontinuous and not isinstance(reference, str):
        reference = "the likelihood jumps at the knots"
    statistic = 2 * (large.loglikelihood - small.loglikelihood)
    if statistic < -0.01:
        raise ValueError(
            f"the larger model has the lower log-likelihood, by {-statistic / 2:.3g}; either it does not contain the "
            "other (use vuong), or its search needs more starts"
        )
    statistic = max(statistic, 0.0)
    if not bootstrap and not isinstance(reference, str):
        announce(caveats(large) + search_caveats(small))
        return asymptotic("Likelihood ratio", statistic, *reference)
    announce(search_caveats(large) + search_caveats(small))
    starts = basis_of(large).record.starts_asked if starts is None else whole_number(starts, "starts", 1, MAX_REPEATS)
    draws = _ratios(small, large, replications, starts, seed, Runner(executor, workers, progress))
    return bootstrapped("Likelihood ratio", statistic, draws, reference if isinstance(reference, str) else "")


def _ratios(
    small: Fit, large: Fit, replications: int, starts: int | None, seed: int, runner: Runner
) -> Float[np.ndarray, " replications"]:
    """Likelihood ratios under the null. A refit that collapses counts as infinite, which cannot favour rejection."""
    own, other = basis_of(small).sample.included.data, basis_of(large).sample.included.data
    if own.length > other.length or ((own.y != other.y[-own.length :]) & ~np.isnan(own.y)).any():
        raise ValueError(
            "the bootstrap needs both models fitted to the same rows; "
            "give them equal lags and fix the extra ones at zero"
        )
    estimators = {"small": refitting(small, True), "large": refitting(large, False, starts)}
    estimators["large"] = dataclasses.replace(estimators["large"], observed=other)
    plan = Plan(Parametric(small.model, basis_of(small).params, own), estimators, whole_number(seed, "seed", 0), None)
    table = run(plan, replications, runner)
    null, alternative = plan.refits(table, "small"), plan.refits(table, "large")
    useless = (NOT_FINITE, COLLAPSED)
    failed = np.isin(null.status, useless) | np.isin(alternative.status, useless)
    if failed.any():
        text = f"{failed.sum()} of {len(failed)} bootstrap refits collapsed or failed"
        warn("failed_fits", f"{text}; they count as exceeding the statistic")
    ratios = np.full(len(failed), np.inf)
    ratios[~failed] = np.maximum(2 * (alternative.loglikelihood[~failed] - null.loglikelihood[~failed]), 0.0)
    return ratios
