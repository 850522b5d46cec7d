"""The half of a `Fit` that concerns its parameters."""

import functools
import math
import statistics
from typing import Any

import numpy as np
import pandas as pd

from regimejax.data.sample import Sample
from regimejax.estimation.lbfgs import STATUS_NAMES
from regimejax.estimation.problem import Problem
from regimejax.models.base import Model, compiled, engine_of
from regimejax.numerics.chains import stationary
from regimejax.parameters.constraints import confidence_interval, waiting_interval
from regimejax.parameters.declaration import Params
from regimejax.parameters.layout import Layout, layout_of
from regimejax.results.labels import Columns, Entry, entries, regime_labels
from regimejax.results.record import Record


def probability(value: Any, name: str = "level") -> float:
    """A validated number strictly between zero and one."""
    if np.ndim(value) != 0 or isinstance(value, str) or not 0 < value < 1:
        raise ValueError(f"{name} must be one number strictly between 0 and 1, such as 0.05 or 0.95, not {value!r}")
    return float(value)


def critical_value(level: float) -> float:
    """The half-width of a central interval of a standard normal."""
    return statistics.NormalDist().inv_cdf(0.5 + 0.5 * probability(level))


def happening_once(layout: Layout) -> np.ndarray:
    """Which entries are the chances of moves that a sample can show only once."""
    return layout.flatten({d.name: np.full(d.shape, d.happens_once) for d in layout.declarations})


def interval_ends(
    layout: Layout, values: np.ndarray, errors: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Confidence intervals that respect the constraints, for flattened entries along the last axis."""
    low, high = (
        layout.flatten(
            {d.name: np.broadcast_to(d.constraint.limits(d.shape)[side], d.shape) for d in layout.declarations}
        )
        for side in (0, 1)
    )
    lower, upper = confidence_interval(values, critical_value(level) * errors, low, high)
    if any(d.happens_once for d in layout.declarations):
        once = happening_once(layout) & (errors > 0)
        stays = layout.flatten(
            {d.name: np.eye(d.shape[0]) > 0 if d.happens_once else np.zeros(d.shape, bool) for d in layout.declarations}
        )
        least, most = waiting_interval(np.where(stays, 1 - values, values), errors, level)
        lower = np.where(once, np.where(stays, 1 - most, least), lower)
        upper = np.where(once, np.where(stays, 1 - least, most), upper)
    return lower, upper


class Estimates:
    """Parameters with their uncertainty, and the sample that they describe.

    Attributes:
        model: The model. For the exact latent filter it has the number of nodes that the fit chose.
        params: The estimates, as NumPy arrays by name.
        loglikelihood: The log-likelihood at `params`.
        converged: Whether the search ended at a regular maximum.
        warnings: All that was doubtful about the estimation, in words.
    """

    def __init__(self, model: Model, params: Params, sample: Sample, loglikelihood: float, record: Record) -> None:
        self.model, self.params, self.loglikelihood = model, params, loglikelihood
        self.converged, self.warnings = bool(record.converged), list(record.warnings)
        self._sample, self._record = sample, record
        self._engine = engine_of(model, sample.data.dims)

    @functools.cached_property
    def _layout(self) -> Layout:
        everything = layout_of(self._engine.declarations, {})[0]
        return layout_of(self._engine.declarations, everything.unflatten(self._record.fixed))[0]

    @property
    def _fixed(self) -> Params:
        """The fixed entries, in the form that `fit` takes."""
        return {
            name: value
            for name, value in self._layout.unflatten(self._record.fixed).items()
            if not np.isnan(value).all()
        }

    @functools.cached_property
    def _problem(self) -> Problem:
        return Problem.of(self.model, self._sample.data, self._fixed)

    @property
    def _columns(self) -> Columns:
        return Columns.of(self._sample)

    @property
    def _regimes(self) -> pd.Index:
        return pd.Index(regime_labels(self._engine, self._columns), name="regime")

    @functools.cached_property
    def _entries(self) -> list[Entry]:
        return entries(self._engine, self._columns)

    @functools.cached_property
    def _shown(self) -> tuple[pd.Index, list[int]]:
        shown = [entry for entry in self._entries if entry.shown]
        return pd.Index([entry.label for entry in shown], name="parameter"), [entry.position for entry in shown]

    @functools.cached_property
    def _counted(self) -> np.ndarray:
        return self._engine.counted_rows(self._sample.data.y)

    @property
    def nobs(self) -> int:
        """The number of periods in the likelihood, which leaves out missing rows and the first `lags`."""
        return int(self._counted.sum())

    @property
    def nparams(self) -> int:
        """The number of freely estimated parameters."""
        return self._layout.size

    @property
    def aic(self) -> float:
        """-2 log L + 2 nparams."""
        return -2 * self.loglikelihood + 2 * self.nparams

    @property
    def bic(self) -> float:
        """-2 log L + nparams log nobs."""
        return -2 * self.loglikelihood + self.nparams * math.log(max(self.nobs, 1))

    @property
    def standard_errors(self) -> Params:
        """In the shapes of `params`. They are zero for fixed entries, and NaN where `warnings` says why."""
        return self._layout.unflatten(np.sqrt(np.maximum(np.diag(self._record.covariance), 0.0)))

    @property
    def on_boundary(self) -> Params:
        """Which entries lie on the edge of their range, in the shapes of `params`."""
        return self._layout.unflatten(self._record.boundary.copy())

    @property
    def covariance(self) -> pd.DataFrame:
        """The sampling covariance of the entries that `table()` lists."""
        labels, positions = self._shown
        return pd.DataFrame(self._record.covariance[np.ix_(positions, positions)], labels, labels)

    @property
    def starts(self) -> pd.DataFrame:
        """Where each start ended. A degenerate one is chosen only if all are."""
        values = self._record.starts
        columns = {
            "loglikelihood": values[:, 0],
            "status": [STATUS_NAMES[int(status)] for status in values[:, 1]],
            "iterations": values[:, 2].astype(int),
            "degenerate": values[:, 3] > 0,
        }
        return pd.DataFrame(columns).rename_axis("start")

    @property
    def history(self) -> pd.Series:
        """The log-likelihood at each iteration of EM from the best start. It is empty for other methods."""
        return pd.Series(self._record.history, name="loglikelihood").rename_axis("iteration")

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's estimate, standard error, confidence interval and note.

        Intervals are formed on the log or logit scale where a parameter has limits, and so stay within them.
        """
        layout, record = self._layout, self._record
        values, errors = layout.flatten(self.params), layout.flatten(self.standard_errors)
        lower, upper = interval_ends(layout, values, errors, level)
        notes = np.select(
            [~layout.free, record.boundary, record.unidentified], ["fixed", "boundary", "unidentified"], ""
        )
        labels, positions = self._shown
        columns = {"estimate": values, "std_error": errors, "lower": lower, "upper": upper, "note": notes}
        return pd.DataFrame({name: column[positions] for name, column in columns.items()}, labels)

    @functools.cached_property
    def _typical(self) -> np.ndarray | None:
        return self._engine.typical_transition(self.params, self._sample.data.z.mean(0))

    def _by_regime(self, name: str, function: Any) -> pd.Series:
        if self._typical is None:
            raise ValueError(f"a factor with a unit root has no {name}")
        with np.errstate(divide="ignore"):
            return pd.Series(function(self._typical), self._regimes, name=name)

    @property
    def durations(self) -> pd.Series:
        """The expected number of periods that each regime lasts, at the mean of z."""
        return self._by_regime("expected duration", lambda moves: 1 / (moves * (1 - np.eye(len(moves)))).sum(1))

    @property
    def long_run_shares(self) -> pd.Series:
        """The share of time spent in each regime in the long run, at the mean of z."""
        return self._by_regime("long-run share", stationary)

    def _approximation_check(self) -> tuple[str, float] | None:
        """What a closer approximation that the fit did not adopt would add to the log-likelihood."""
        if not self._engine.is_truncated:
            return None
        data = self._sample.data.padded()
        if (finer := self.model._refinement(self.params, data)) is None:
            return None
        engine = engine_of(finer.model, data.dims)
        return finer.label, float(compiled("loglikelihood")(engine, self.params, data)) - self.loglikelihood
