"""Bootstrap standard errors and intervals."""

import os
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from regimejax._warnings import Diagnostic, announce, warn
from regimejax.engines.capabilities import Residuals
from regimejax.hypotheses.premises import caveats
from regimejax.parameters.declaration import Params
from regimejax.parameters.intervals import happening_once, interval_ends
from regimejax.parts.checks import one_of, probability, whole_number
from regimejax.parts.limits import MAX_REPEATS
from regimejax.results.estimates import basis_of, require_estimated
from regimejax.results.fit import Fit
from regimejax.results.labels import listed
from regimejax.results.tables.text import Block, Summary
from regimejax.workflows.running import Runner
from regimejax.workflows.studies.plan import Plan, Table
from regimejax.workflows.studies.refits import Estimator
from regimejax.workflows.studies.report import Report
from regimejax.workflows.studies.runner import run
from regimejax.workflows.studies.sources import Parametric, Source, Wild

_MOST_UNDETERMINED = 0.05
_MOST_OFF_CENTRE = 0.35  # the median bias, in standard errors, at which a 95% percentile interval covers under 90%
_LEAST_WILD_SHARE = 0.6


class Bootstrap:
    """What `bootstrap` returns.

    Attributes:
        estimates: The parameters of each refit, replication first.
        converged: Which refits succeeded. Only those enter the standard errors and intervals.
        standard_errors: In the shapes of the fit's parameters. They are NaN where `warnings` says why.
        warnings: Failures and limits, in words.
    """

    def __init__(self, fit: Fit, kind: str, plan: Plan, table: Table) -> None:
        self._fit, self._kind = fit, kind
        self._basis = basis = basis_of(fit)
        report = Report(plan, table, "model", basis.columns)
        self.estimates, self.converged = basis.parameterization.unflatten(report.refits.estimates), report.converged
        self.warnings = [*caveats(fit), *report.failures()]
        if isinstance(plan.source, Wild) and not plan.source.is_symmetric:
            text = "signs would make these skewed errors symmetric, so each regime's errors were resampled instead"
            self.warnings.append(
                Diagnostic("asymmetric_errors", f"{text}, which does not allow for heteroskedasticity")
            )
        if self.converged.sum() < 2:
            reasons = "; ".join(self.warnings) or "ask for more replications"
            raise ValueError(f"too few refits converged for a bootstrap: {reasons}")
        refits, free = report.refits, basis.parameterization.free
        undetermined = refits.undetermined[self.converged]
        self._draws = np.ma.masked_array(refits.estimates[self.converged], undetermined)
        if kind == "wild":
            assert isinstance(basis.engine, Residuals)
            means = basis.parameterization.flatten(basis.engine.mean_entries(basis.params, plan.source.data))
            self._withhold(
                free & ~means,
                "the wild bootstrap keeps the path of regimes and the size of each residual, so it gives no standard "
                "errors for {}; use kind='parametric' for those",
            )
        self._withhold(
            basis.record.boundary, "the bootstrap is not valid on a boundary, so it gives no standard errors for {}"
        )
        self._withhold(
            basis.record.unidentified | (undetermined.mean(0) > _MOST_UNDETERMINED),
            "the data do not determine {}, so the bootstrap gives no standard errors for them",
        )
        if kind == "wild":
            self._withhold(
                self._spread() < _LEAST_WILD_SHARE * basis.parameterization.flatten(fit.standard_errors),
                "flipping residuals hardly moves {}, which rest on few rows or on uncertain regimes, so it gives no "
                "standard errors for them; use kind='parametric'",
            )
        self.standard_errors = basis.parameterization.unflatten(self._spread())
        self._check_centring()

    @property
    def params(self) -> Params:
        """The parameters of the fit that was resampled."""
        return self._fit.params

    def _spread(self) -> Float[np.ndarray, " P"]:
        return np.ma.filled(self._draws.std(0, ddof=1), np.nan) * self._basis.parameterization.free

    def _withhold(self, entries: Bool[np.ndarray, " P"], reason: str) -> None:
        if (new := entries & ~np.ma.getmaskarray(self._draws).all(0)).any():
            self._draws[:, new] = np.ma.masked
            self.warnings.append(Diagnostic("no_standard_error", reason.format(listed(self._basis.entries, new))))

    def _check_centring(self) -> None:
        """A percentile interval doubles the estimator's bias. Twice the median's own noise is allowed on top."""
        values, noise = self._basis.parameterization.flatten(self._basis.params), 1.25 / np.sqrt(len(self._draws))
        gaps = np.abs(np.ma.filled(np.ma.median(self._draws, axis=0), np.nan) - values)
        has_percentiles = self._basis.parameterization.free & ~happening_once(self._basis.parameterization)
        if (biased := has_percentiles & (gaps > (_MOST_OFF_CENTRE + 2 * noise) * self._spread())).any():
            text = (
                f"the refits of {listed(self._basis.entries, biased)} are not centred on the estimate, so it is biased"
            )
            harm = "its percentile interval covers too seldom; see the table's bias"
            self.warnings.append(Diagnostic("biased_estimate", f"{text} and {harm}"))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's estimate, bias, standard error and percentile interval."""
        parameterization, half = self._basis.parameterization, 0.5 * probability(level)
        if (needed := round(1 / (0.5 - half)) - 1) > len(self._draws):
            warn(
                "few_draws",
                f"an interval at {level:g} needs {needed} refits, and with {len(self._draws)} it is too narrow",
            )
        values, ends = parameterization.flatten(self._basis.params), np.full((2, len(parameterization.free)), np.nan)
        for entry in np.flatnonzero(self._draws.count(0)):
            # Of B refits, the one of rank (B + 1) p has a chance p below it.
            ends[:, entry] = np.quantile(self._draws[:, entry].compressed(), [0.5 - half, 0.5 + half], method="weibull")
        # An estimate from one waiting time is so skewed that its 90% percentile interval would cover about 67%.
        once = happening_once(parameterization) & ~np.isnan(ends[0])
        own = interval_ends(parameterization, values, parameterization.flatten(self._fit.standard_errors), level)
        ends = np.where(once, own, ends)
        columns = {
            "estimate": values,
            "bias": np.ma.filled(self._draws.mean(0), np.nan) - values,
            "std_error": parameterization.flatten(self.standard_errors),
            "lower": ends[0],
            "upper": ends[1],
        }
        labels, positions = self._basis.shown
        return pd.DataFrame({name: column[positions] for name, column in columns.items()}, labels)

    def summary(self, level: float = 0.95) -> Summary:
        """The table, with how many refits stand behind it."""
        title = (
            f"{self._kind.capitalize()} bootstrap of {self._fit.model}: "
            f"{self.converged.sum()} of {len(self.converged)} refits"
        )
        return Summary(title, [Block.of(self.table(level), of_parameters=True)], self.warnings)


def refitting(fit: Fit, at_estimate: bool, starts: int | None = None) -> Estimator:
    """The estimator that repeats a fit on other samples."""
    basis = basis_of(fit)
    start = basis.params if at_estimate else None
    return Estimator(
        basis.model, basis.sample.data.dims, basis.fixed, start, starts, bounds=basis.parameterization.bounds
    )


def bootstrap(
    fit: Fit,
    replications: int = 499,
    *,
    kind: Literal["parametric", "wild"] = "parametric",
    start: Literal["estimate", "search"] = "estimate",
    seed: int = 0,
    executor: Any = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    workers: int | None = None,
) -> Bootstrap:
    """Refit a model to resampled data, which keep the sample's covariates, missing values and first lags.

    Args:
        fit: A fitted model.
        replications: The number of refits.
        kind: "parametric" simulates from the fit. "wild" keeps the most probable regimes and flips the sign of
            each period's residuals, all series together, which tolerates non-normal errors. It says nothing
            of parameters outside the mean. Under a skewed law it resamples the errors instead.
        start: "estimate" runs one search from the fit's parameters, and "search" tries several starts.
        seed, executor, checkpoint, progress, workers: As in `monte_carlo`.
    """
    fit, replications = require_estimated(fit), whole_number(replications, "replications", 1, MAX_REPEATS)
    data = basis_of(fit).sample.included.data
    source: Source = Parametric(basis_of(fit).model, basis_of(fit).params, data)
    if one_of(kind, "kind", "parametric", "wild") == "wild":
        if not basis_of(fit).engine.spec.has_residuals:
            raise ValueError("this model's mean is not a function of its regimes; use the parametric bootstrap")
        source = Wild(fit.model, basis_of(fit).params, data, basis_of(fit).included.probabilities.argmax(1))
    estimator = refitting(fit, one_of(start, "start", "estimate", "search") == "estimate").informed_by(source, [data])
    plan = Plan(source, {"model": estimator}, whole_number(seed, "seed", 0), "hessian")
    result = Bootstrap(fit, kind, plan, run(plan, replications, Runner(executor, workers, progress), checkpoint))
    announce(result.warnings)
    return result
