"""The results of a simulation study."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from regimejax._warnings import announce
from regimejax.hypotheses.mixtures import critical_value
from regimejax.hypotheses.nulls import reference_for
from regimejax.parameters.declaration import translated
from regimejax.parameters.intervals import interval_ends
from regimejax.parts.checks import probability
from regimejax.results.diagnostics import discontinuity
from regimejax.results.labels import Columns, entries
from regimejax.results.tables.text import Block, Summary
from regimejax.runtime.readings import check_all
from regimejax.workflows.studies.plan import STATISTIC, Plan, Table
from regimejax.workflows.studies.report import Report


def _mean(values: Shaped[np.ndarray, "replications *columns"], counted: Any = True) -> Float[np.ndarray, "*columns"]:
    """Column means over the counted rows, and NaN where there are none."""
    counted = np.broadcast_to(counted, values.shape)
    total = counted.sum(0)
    return np.where(total > 0, np.where(counted, values, 0.0).sum(0) / np.maximum(total, 1), np.nan)


class Study:
    """What `monte_carlo` returns. Dicts are by the estimators' labels, and arrays have the replication first.

    Attributes:
        estimates: Each estimator's parameters, with the regimes matched to the true ones.
        standard_errors: In the same shapes. They are NaN where `fit` would have none, or if none were asked for.
        loglikelihood: The maximised log-likelihoods.
        converged: Which fits succeeded. The others stay in every array, and are left out of the averages.
            So are fits to a sample in which a regime never occurred.
        status: The same in words.
        confusion: Counts of periods by true regime and by the regime that `classify` infers.
        statistics: The values of the user's statistic, by name. They are NaN where it left one out.
        warnings: Failures and doubts, in words.
    """

    def __init__(self, plan: Plan, table: Table, columns: Columns) -> None:
        self._plan = dataclasses.replace(plan, statistic=None)  # which may not pickle
        self._columns, self._readings = columns, [each.engine.readings for each in plan.estimators.values()]
        self._readings.append(plan.source.engine.readings)
        reports = {label: Report(plan, table, label, columns) for label in plan.estimators}
        self._refits = refits = {label: report.refits for label, report in reports.items()}
        parameterizations = {label: estimator.parameterization for label, estimator in plan.estimators.items()}
        self.estimates = {label: parameterizations[label].unflatten(fit.estimates) for label, fit in refits.items()}
        self.standard_errors = {label: parameterizations[label].unflatten(fit.errors) for label, fit in refits.items()}
        self.loglikelihood = {label: fit.loglikelihood for label, fit in refits.items()}
        self.converged = {label: report.converged for label, report in reports.items()}
        self.status = {label: report.status for label, report in reports.items()}
        self.confusion = {label: fit.confusion for label, fit in refits.items()}
        self.statistics = {name.removeprefix(STATISTIC): a for name, a in table.items() if name.startswith(STATISTIC)}
        self.warnings = [each for report in reports.values() for each in (*report.failures(), *report.diagnostics())]

    def _table(self, label: str, level: float) -> pd.DataFrame:
        estimator, source, fit = self._plan.estimators[label], self._plan.source, self._refits[label]
        parameterization, good = estimator.parameterization, self.converged[label]
        known = source.engine.declarations if estimator.has_regimes_of(source) else ()
        truth = parameterization.flatten(translated(source.params, known, parameterization.declarations))
        estimates, errors = fit.estimates[good], fit.errors[good]
        lower, upper = interval_ends(parameterization, estimates, errors, probability(level))
        has_interval = errors > 0
        determined = ~fit.undetermined[good]
        mean = _mean(estimates, determined)
        can_be_zero = parameterization.flatten(
            {
                d.name: np.broadcast_to(np.less(d.constraint.limits(d.shape)[0], 0), d.shape)
                for d in parameterization.declarations
            }
        )
        columns = {
            "truth": truth,
            "mean": mean,
            "bias": mean - truth,
            "sd": np.sqrt(_mean((estimates - mean) ** 2, determined)),
            "rmse": np.sqrt(_mean((estimates - truth) ** 2, determined)),
            "mean_std_error": _mean(errors, has_interval),
            "coverage": _mean((lower <= truth) & (truth <= upper), has_interval & ~np.isnan(truth)),
            "rejects_zero": _mean((lower > 0) | (upper < 0), has_interval & can_be_zero),
            "intervals": has_interval.sum(0),
        }
        shown = [
            entry
            for entry in entries(estimator.engine, self._columns)
            if entry.shown and parameterization.free[entry.position]
        ]
        positions = [entry.position for entry in shown]
        index = pd.Index([entry.label for entry in shown], name="parameter")
        return pd.DataFrame({name: values[positions] for name, values in columns.items()}, index)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """For each estimator and parameter, over the fits that converged: the mean, bias, spread and RMSE, and how
        often the interval at `level` covers the truth or excludes zero, among the `intervals` fits that have one."""
        return pd.concat({label: self._table(label, level) for label in self._refits}, names=["estimator"])

    def accuracy(self, label: str = "model") -> Float[np.ndarray, " replications"]:
        """For each replication, the share of periods whose inferred regime is the true one."""
        counts = self.confusion[label]
        if not self._plan.estimators[label].has_regimes_of(self._plan.source):
            return np.full(len(counts), np.nan)
        return np.trace(counts, axis1=1, axis2=2) / counts.sum((1, 2))

    def rejection_rate(self, restricted: str, unrestricted: str, size: float = 0.05) -> float:
        """How often the likelihood ratio test of one estimator within another rejects, where both converged."""
        small, large = (self._plan.estimators[label] for label in (restricted, unrestricted))
        if (small.engine.lags, small.engine.spec.unscored) != (large.engine.lags, large.engine.spec.unscored):
            raise ValueError(
                "the two estimators condition on different rows; give them equal lags and starts, and use `fixed`"
            )
        good = self.converged[restricted] & self.converged[unrestricted]
        if not good.any():
            raise ValueError("no replication has converged fits of both estimators")
        check_all(self._readings)
        (example,) = self._plan.source.draw(self._plan.seed, np.flatnonzero(good)[:1])
        params = small.parameterization.unflatten(self._refits[restricted].estimates[example.number])
        null, alternative = (each.problem(each.sees(example.data)) for each in (small, large))
        reference = reference_for(null, params, alternative, are_uncorrelated=False)
        if isinstance(reference, str):
            raise ValueError(
                f"this likelihood ratio has no standard distribution, as {reference}; use likelihood_ratio(), "
                "which bootstraps it"
            )
        announce(
            discontinuity(
                large.engine, "this chi-squared test rejects a true null too often; likelihood_ratio() bootstraps"
            )
        )
        ratios = 2 * (self.loglikelihood[unrestricted] - self.loglikelihood[restricted])[good]
        return float(np.mean(ratios > critical_value(probability(size, "size"), *reference)))

    def summary(self, level: float = 0.95) -> Summary:
        """The tables of all estimators, with their failures, their classification and the user's statistics."""
        source = self._plan.source
        overview = {
            label: {
                "converged": int(good.sum()),
                "failed": int((~good).sum()),
                "mean log-likelihood": _mean(self.loglikelihood[label], good).item(),
                "regimes classified correctly": _mean(self.accuracy(label), good).item(),
            }
            for label, good in self.converged.items()
        }
        blocks = [Block.of(pd.DataFrame.from_dict(overview, "index").rename_axis("estimator"))]
        blocks += [Block.of(self._table(label, level).rename_axis(label), of_parameters=True) for label in self._refits]
        scalars = {name: values for name, values in self.statistics.items() if values.ndim == 1}
        if scalars:
            blocks.append(Block.of(pd.DataFrame(scalars).agg(["mean", "std", "median"]).T.rename_axis("statistic")))
        count = len(next(iter(self.converged.values())))
        return Summary(f"{count} samples of {source.data.length} periods from {source.model}", blocks, self.warnings)
